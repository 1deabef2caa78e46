"""Cursor-on-Target (CoT) events for ATAK and WinTAK: a sensor field of view per bearing, and a point per fix."""

from collections.abc import Callable, Sequence
from datetime import datetime, timezone
from time import monotonic
from time import time as unix_now
from xml.etree import ElementTree

from ..messages.reports import Fix
from .bearings import ExportedBearing
from .kraken import format_azimuth

MAX_SENSOR_EVENTS = 16  # resource limit
# Empirical timing.
_REPEAT_INTERVAL_S = 1.0
_SENSOR_STALE_S = 2.5  # covers one lost datagram
_FIX_STALE_S = 15.0  # covers a short network outage
_UNKNOWN_VALUE = "9999999.0"  # defined by the CoT schema
_FOV_PER_UNCERTAINTY = 4  # derived: two standard deviations to each side, as on the display
_MIN_FOV_DEG, _MAX_FOV_DEG = 1.0, 359.0  # the schema excludes 360


def build_sensor_event(name: str, sensor_id: int, bearing: ExportedBearing, range_m: float, unix_time: float) -> bytes:
    """Build the XML event for one bearing.

    Args:
        name: Station name.
        sensor_id: With `name`, forms the uid. An event replaces the previous event with its uid.
        bearing: Bearing with an azimuth.
        range_m: Length of the field of view.
        unix_time: Time of the event.
    """
    root = _create_event(
        f"mskai.{name}.{sensor_id}", "b-m-p-s-p-loc", unix_time, _SENSOR_STALE_S, *bearing.position, _UNKNOWN_VALUE
    )
    detail = ElementTree.SubElement(root, "detail")
    ElementTree.SubElement(detail, "contact", callsign=name)
    fov_deg = min(max(_FOV_PER_UNCERTAINTY * bearing.uncertainty_deg, _MIN_FOV_DEG), _MAX_FOV_DEG)
    azimuth = format_azimuth(bearing.heading_deg + bearing.relative_deg)
    ElementTree.SubElement(detail, "sensor", azimuth=azimuth, fov=f"{round(fov_deg, 2):g}", range=f"{range_m:.0f}")
    if bearing.band.centre_hz > 0:
        ElementTree.SubElement(detail, "remarks").text = f"{bearing.band.centre_hz / 1e6:.4f} MHz"
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)


def build_fix_event(name: str, fix: Fix, unix_time: float) -> bytes:
    """Build the XML event for `fix`: an unknown ground object whose circular error is the semi-major axis."""
    major, minor = f"{fix.major_m:.1f}", f"{fix.minor_m:.1f}"
    root = _create_event(
        f"mskai.{name}.fix-{fix.fix_id}", "a-u-G", unix_time, _FIX_STALE_S, fix.latitude, fix.longitude, major
    )
    detail = ElementTree.SubElement(root, "detail")
    callsign = f"{fix.freq_hz / 1e6:.4f} MHz" if fix.freq_hz else f"Fix {fix.fix_id}"
    ElementTree.SubElement(detail, "contact", callsign=callsign)
    shape = ElementTree.SubElement(detail, "shape")
    ElementTree.SubElement(shape, "ellipse", major=major, minor=minor, angle=format_azimuth(fix.major_azimuth_deg))
    remarks = f"Located by {name} from {fix.num_places} positions, within {fix.major_m:.0f} m"
    ElementTree.SubElement(detail, "remarks").text = ", ".join([remarks, *filter(str.isidentifier, fix.flags)])
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)


def _create_event(
    uid: str, event_type: str, unix_time: float, stale_s: float, latitude: float, longitude: float, error_m: str
) -> ElementTree.Element:
    header = {"version": "2.0", "uid": uid, "type": event_type, "how": "m-g"}
    root = ElementTree.Element(
        "event",
        header,
        time=_format_iso_time(unix_time),
        start=_format_iso_time(unix_time),
        stale=_format_iso_time(unix_time + stale_s),
    )
    coordinates = {"lat": f"{latitude:.7f}", "lon": f"{longitude:.7f}"}
    ElementTree.SubElement(root, "point", coordinates, hae=_UNKNOWN_VALUE, ce=error_m, le=_UNKNOWN_VALUE)
    return root


def _format_iso_time(unix_time: float) -> str:
    return datetime.fromtimestamp(unix_time, timezone.utc).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class CotPublisher:
    """Sends each bearing and fix at most once per second. Sensor ids are reused, as TAK announces each new uid.

    Args:
        send_event: Transmits one event without blocking.
        name: Station name.
        range_m: Length of each field of view.
    """

    def __init__(self, send_event: Callable[[bytes], None], name: str, range_m: float) -> None:
        self._send_event, self._name, self._range_m = send_event, name, range_m
        self._sensor_ids: dict[object, int] = {}  # by the bearing's source_key
        self._send_times_s: dict[tuple[str, int], float] = {}  # within the last repeat interval

    def send_due_events(self, bearings: Sequence[ExportedBearing], fixes: Sequence[Fix] = ()) -> None:
        """Send the fixes, and the first `MAX_SENSOR_EVENTS` bearings with an azimuth, that are due for repetition."""
        now_s = monotonic()
        self._send_times_s = {
            key: time_s for key, time_s in self._send_times_s.items() if now_s - time_s < _REPEAT_INTERVAL_S
        }
        for fix in fixes:
            if self._acquire_send_slot(("fix", fix.fix_id), now_s):
                self._send_event(build_fix_event(self._name, fix, unix_now()))
        bearings_by_key = {bearing.source_key: bearing for bearing in bearings if bearing.azimuth_deg is not None}
        source_keys = list(bearings_by_key)[:MAX_SENSOR_EVENTS]
        self._sensor_ids = {
            source_key: sensor_id for source_key, sensor_id in self._sensor_ids.items() if source_key in source_keys
        }
        for source_key in source_keys:
            if source_key not in self._sensor_ids:
                self._sensor_ids[source_key] = min(
                    set(range(1, MAX_SENSOR_EVENTS + 1)) - set(self._sensor_ids.values())
                )
            sensor_id = self._sensor_ids[source_key]
            if self._acquire_send_slot(("sensor", sensor_id), now_s):
                self._send_event(
                    build_sensor_event(self._name, sensor_id, bearings_by_key[source_key], self._range_m, unix_now())
                )

    def _acquire_send_slot(self, key: tuple[str, int], now_s: float) -> bool:
        """Return whether `key` is due, and if so record it as sent."""
        if key in self._send_times_s:
            return False
        self._send_times_s[key] = now_s
        return True
