"""The Station block."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pmt

from ..messages.reports import StatusReport
from ..navigation.geodesy import Pose
from ..navigation.gpsd import GpsdClient
from ..navigation.pose import GpsFixQueue, SiteConfig
from ..util.network import parse_address
from ..util.rate_limit import RateLimitedLogger
from .support import pmt_reader
from .support.message_block import ReportRelay
from .support.pmt_reader import decode_doa_metadata, decode_pmt_dict
from .support.pmt_writer import DOA_PORT, STATUS_PORT
from .support.setters import generate_setters

_CMD_PORT, _GPS_PORT = map(pmt.intern, ("cmd", "gps"))
_ANGLES, _UNCERTAINTY, _ELAPSED = map(pmt.intern, ("angles_deg", "uncertainty_deg", "elapsed_s"))
_AZIMUTH, _HEADING, _LATITUDE, _LONGITUDE = map(pmt.intern, ("azimuth_deg", "heading_deg", "latitude", "longitude"))
_WARNINGS_BY_REASON = {
    "no_fix": "gpsd has no recent fix, so bearings are forwarded without a position",
    "no_heading": (
        "the heading is unknown, so bearings are forwarded without azimuth_deg. Drive at 2 m/s or more, or connect a "
        "compass to gpsd. A magnetic compass also needs a fix"
    ),
}


@generate_setters(["latitude", "longitude", "heading_deg"])
class station(ReportRelay):
    """Adds the array's position and heading, and the bearings from true north (`azimuth_deg`), to `doa` messages.

    With gpsd, the heading's error is added to `uncertainty_deg` in quadrature. Unknown values are omitted. Other keys
    and all statuses are forwarded unchanged. When gpsd loses its fix or heading, the block sends a status with the
    reason `no_fix` or `no_heading`.

    The first three arguments can change at run time, through their setters from any thread, or as a pair or dict on the
    `cmd` port. An invalid value is logged and ignored. The `gps` port accepts the simulated source's fixes, which then
    replace gpsd's.

    Args:
        latitude: Degrees, north positive. None, or 0 with a longitude of 0, means unknown.
        longitude: Degrees, east positive.
        heading_deg: Direction of the array's 0 degrees, clockwise from true north or, with `gpsd`, from the front of
            the vehicle. None means unknown.
        gpsd: `"host:port"` of a gpsd that supplies position and heading, usually `"127.0.0.1:2947"`.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range, or only one of `latitude` and `longitude` is set.

    Example:
        `mskai.station(52.0, 4.0, heading_deg=90)` converts an angle of +20 to an azimuth of 110.
    """

    def __init__(
        self,
        latitude: float | None = None,
        longitude: float | None = None,
        heading_deg: float | None = 0.0,
        gpsd: str | None = None,
    ) -> None:
        self._site = SiteConfig().apply_changes(
            {"latitude": latitude, "longitude": longitude, "heading_deg": heading_deg}
        )
        if (latitude is None) != (longitude is None):
            raise ValueError("a position needs both latitude and longitude: give both, or neither")
        address = None if gpsd in (None, "") else parse_address("gpsd", gpsd, "127.0.0.1:2947")
        super().__init__("station")
        self.message_port_register_in(_CMD_PORT)
        self.set_msg_handler(_CMD_PORT, self._handle_cmd)
        self.message_port_register_in(_GPS_PORT)
        self.set_msg_handler(_GPS_PORT, self._handle_gps)
        self._fix_queue: GpsFixQueue | None = None
        self._warning_log = RateLimitedLogger(self._log.warn)
        self._gpsd = GpsdClient(address, partial(self._warning_log.log_warning, "gpsd")) if address else None
        self._site_lock = threading.Lock()
        self._missing_flags = False, False  # position, heading
        self.latest_doa_message: Any = None  # unmodified; polled by the map feed
        if address and latitude is not None:
            self._log.warn("latitude and longitude are not used, since gpsd gives the position")
        elif latitude == longitude == 0:
            self._log.warn("latitude 0, longitude 0 means an unknown position: set the station's coordinates")

    def configure(self, **changes: float | None) -> None:
        """Set any of `latitude`, `longitude` and `heading_deg` atomically. If one is invalid, log it and set none."""
        self._apply_changes(lambda: changes)

    def set_position(self, latitude: float | None, longitude: float | None) -> None:
        """Set both coordinates atomically, so that no bearing has one old and one new coordinate."""
        self.configure(latitude=latitude, longitude=longitude)

    def get_pose_and_mounting_angle(self) -> tuple[Pose, float]:
        """Return the array's current pose, and its heading in degrees from the front of the vehicle. Thread-safe."""
        site = self._site
        if self._fix_queue:
            return site.compute_array_pose(self._fix_queue.latest_pose), site.heading_deg or 0.0
        if self._gpsd is None:
            return site.fixed_pose, 0.0
        return site.compute_array_pose(self._gpsd.get_pose()), site.heading_deg or 0.0

    def start(self) -> bool:
        """Discard the previous run's simulated fixes, and connect to gpsd."""
        self._missing_flags = False, False
        self.latest_doa_message = None
        if self._fix_queue:
            self._fix_queue = GpsFixQueue()  # elapsed_s restarts, so the previous run's fixes would be in the future
            for _ in range(self.nmsgs(_GPS_PORT)):  # including those still queued
                self.delete_head_nowait(_GPS_PORT)
        if self._gpsd:
            self._gpsd.start()
        return super().start()

    def _finish_run(self) -> None:
        if self._gpsd:
            self._gpsd.stop()

    def _handle_cmd(self, message: Any) -> None:
        self._apply_changes(lambda: pmt_reader.parse_command(message))

    def _handle_gps(self, message: Any) -> None:
        fix_queue = self._fix_queue or GpsFixQueue()
        try:
            fix_queue.add_fix(decode_pmt_dict(message))
        except ValueError as error:
            self._warning_log.log_warning(
                "gps", f"ignored a message on 'gps': {error}. Connect the simulated source's gps output"
            )
        else:
            self._fix_queue = fix_queue

    def _apply_changes(self, read_changes: Callable[[], dict[str, Any]]) -> None:
        try:
            with self._site_lock:
                self._site = self._site.apply_changes(read_changes())
        except (TypeError, ValueError) as error:
            # An exception would terminate a Qt program whose slider called a setter.
            setting = str(error).partition(" ")[0]  # each message starts with the parameter name
            self._warning_log.log_warning(setting, f"{error}; nothing was changed")

    def _decode_doa(self, metadata: Any) -> Sequence[float]:
        """Decode only the angles, which is faster and leaves the other keys unvalidated."""
        angles = pmt.dict_ref(metadata, _ANGLES, pmt.PMT_NIL)
        if pmt.is_f64vector(angles) and (values := list(pmt.f64vector_elements(angles))):
            return values
        return decode_doa_metadata(metadata).angles_deg

    def _process_doa(self, angles: Sequence[float], message: Any) -> None:
        for _ in range(self.nmsgs(_CMD_PORT)):  # a backlog of bearings must not delay heading commands
            self._handle_cmd(self.delete_head_nowait(_CMD_PORT))
        self.latest_doa_message = message
        metadata = pmt.car(message)
        pose = self._update_pose(metadata)
        position, azimuths_deg = pose.position, pose.compute_azimuths_deg(angles)
        # Unknown values are deleted, so that those of an upstream station are not attributed to this one.
        if azimuths_deg is None:
            metadata = pmt.dict_delete(metadata, _AZIMUTH)
            metadata = pmt.dict_delete(metadata, _HEADING)
        else:
            metadata = _add_heading_uncertainty(metadata, pose) if pose.heading_error_deg else metadata
            metadata = pmt.dict_add(metadata, _AZIMUTH, pmt.init_f64vector(len(azimuths_deg), azimuths_deg))
            metadata = pmt.dict_add(metadata, _HEADING, pmt.from_double(pose.heading_deg))
        if position is None:
            metadata = pmt.dict_delete(metadata, _LATITUDE)
            metadata = pmt.dict_delete(metadata, _LONGITUDE)
        else:
            metadata = pmt.dict_add(metadata, _LATITUDE, pmt.from_double(position.latitude))
            metadata = pmt.dict_add(metadata, _LONGITUDE, pmt.from_double(position.longitude))
        pmt_reader.cache_serialization(metadata)
        self.message_port_pub(DOA_PORT, pmt.cons(metadata, pmt.cdr(message)))

    def _process_status(self, record: dict[str, Any], message: Any) -> None:
        if "reason" in record:
            self._update_pose(message)
        self.message_port_pub(STATUS_PORT, message)

    def _update_pose(self, metadata: Any) -> Pose:
        """Return the array's pose for a message. Send a status at its offset if the fix or heading was just lost."""
        for _ in range(self.nmsgs(_GPS_PORT)):  # these fixes precede the samples of this message
            self._handle_gps(self.delete_head_nowait(_GPS_PORT))
        if self._fix_queue:
            elapsed_s = pmt.dict_ref(metadata, _ELAPSED, pmt.PMT_NIL)
            vehicle_pose = self._fix_queue.update_pose(pmt.to_double(elapsed_s) if pmt.is_real(elapsed_s) else None)
        elif self._gpsd:
            vehicle_pose = self._gpsd.get_pose()
        else:
            return self._site.fixed_pose
        missing_flags = vehicle_pose.position is None, vehicle_pose.heading_deg is None
        if missing_flags != self._missing_flags:
            for reason, is_missing, was_missing in zip(
                _WARNINGS_BY_REASON, missing_flags, self._missing_flags, strict=True
            ):
                if is_missing and not was_missing:
                    self._warning_log.log_warning(reason, _WARNINGS_BY_REASON[reason])
                    self._publish_report(_create_status(metadata, reason))
        self._missing_flags = missing_flags
        return self._site.compute_array_pose(vehicle_pose)


def _add_heading_uncertainty(metadata: Any, pose: Pose) -> Any:
    uncertainties = pmt.dict_ref(metadata, _UNCERTAINTY, pmt.PMT_NIL)
    if not pmt.is_f64vector(uncertainties):
        return metadata
    total_uncertainties_deg = pose.add_heading_uncertainty(pmt.f64vector_elements(uncertainties))
    return pmt.dict_add(
        metadata, _UNCERTAINTY, pmt.init_f64vector(len(total_uncertainties_deg), total_uncertainties_deg)
    )


def _create_status(metadata: Any, reason: str) -> StatusReport:
    offset, unix_time, elapsed_s = (
        pmt.dict_ref(metadata, pmt.intern(key), pmt.PMT_NIL) for key in ("offset", "unix_time", "elapsed_s")
    )
    return StatusReport(
        reason,
        offset=pmt.to_uint64(offset) if pmt.is_uint64(offset) else 0,
        frames=0,
        unix_time=pmt.to_double(unix_time) if pmt.is_real(unix_time) else None,
        elapsed_s=pmt.to_double(elapsed_s) if pmt.is_real(elapsed_s) else None,
    )
