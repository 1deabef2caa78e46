"""The JSON state that the map page polls: the station's route, pose and alerts, and a view of the signal store."""

import cmath
import json
import math
import time
import uuid
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ..messages.band import Band
from ..messages.reports import BearingReport, FieldOfView, Fix, MessageDict, parse_status_report
from ..navigation.geodesy import Pose, Position, compute_offset_m, is_bounded_number
from ..signals.monitoring import TuningHistory
from ..signals.store import Clock, PrimaryBearing, SignalEntry, SignalStore, select_strongest_entry
from ..util.angles import wrap_azimuth_deg, wrap_signed_deg

# Resource limits.
MAX_ROUTE_POINTS = 2000
SIGNAL_RETENTION_S = 3600.0  # for a signal whose frequency is not monitored
_NEIGHBOUR_COUNT = 4  # signals on each side of a fix's frequency that are compared with it
# The remaining numbers are empirical.
_MIN_ROUTE_STEP_M = 10.0  # above the position noise of a stationary GPS receiver
_MAX_ROUTE_STEP_M = 500.0  # a longer step is a GPS outage or another station, and starts a new segment
_BEARING_RETENTION_S = 900.0  # monitored time for which an inactive signal stays listed
_NO_BEARING_RETENTION_S = 10.0  # the same for a signal without a primary bearing, which may be a false alarm
_SIGNAL_ACTIVE_TIMEOUT_S = 2.0
_ALERT_HOLD_S = 4.0  # time for which an alert outlasts its cause; longer than a typical frame
_IDLE_TIMEOUT_S = 5.0  # a shorter gap in messages or bearings raises no alert
_HEADING_TIMEOUT_S = 3.0
_CALIBRATION_TIMEOUT_S = 60.0  # a radio may deliver no samples while it calibrates; a KrakenSDR takes about 21 s

_NO_GPS_ALERT = "No GPS", "The station's position is unknown."
_NO_HEADING_ALERT = "No heading", "Keep driving to get the GPS course."
_NO_SIGNAL_ALERT = "No signal", "Listening."
_NO_SAMPLES_ALERT = "No data", "The radio delivers no samples."
_NO_BEARING_ALERT = "No bearing", "The signal's direction is unreliable."
_LATENCY_ALERT = "Not live", "The bearings are recorded or delayed."
_ALERTS_BY_CAUSE = {  # a cause is a flag of a frame or the reason of a status
    "calibrating": ("Calibrating", "The radio is calibrating. Bearings resume afterwards."),
    "stale_calibration": ("No calibration", "Wait for the radio, or calibrate the receivers."),
    "clipped": ("Overload", "Lower the gain."),
    "bad_samples": ("Bad samples", "Check the radio."),
}
_FIX_KEYS = ("fix_id", "latitude", "longitude", "major_m", "minor_m", "major_azimuth_deg", "num_places", "flags")

Alert = tuple[str, str]  # title and description
MapTarget = dict[str, Any]  # one row of the page's list


class RouteHistory:
    """The route of a station in bounded memory. At capacity, the older half of the points is decimated by 2."""

    def __init__(self) -> None:
        self._points: list[tuple[int, Position]] = []  # with the index of the segment

    def add_position(self, position: Position) -> None:
        """Append `position`, unless it is within 10 m of the previous point."""
        segment_index = 0
        if self._points:
            segment_index, previous_position = self._points[-1]
            step_m = previous_position.compute_distance_m(position)
            if step_m < _MIN_ROUTE_STEP_M:
                return
            segment_index += step_m > _MAX_ROUTE_STEP_M
        self._points.append((segment_index, position))
        if len(self._points) > MAX_ROUTE_POINTS:
            half_count = MAX_ROUTE_POINTS // 2
            self._points = self._points[:half_count:2] + self._points[half_count:]

    def get_segments(self) -> list[list[list[float]]]:
        """Return each continuous segment as [latitude, longitude] pairs, rounded to about 1 m. Thread-safe."""
        segments = defaultdict(list)
        for segment_index, position in self._points.copy():
            segments[segment_index].append([round(position.latitude, 5), round(position.longitude, 5)])
        return list(segments.values())


class StationStatus:
    """The station's pose, route and active alerts. Attributes are replaced atomically, so any thread may read them.

    Args:
        max_age_s: Latency above which bearings are reported as not live.
        clock: Returns monotonic time in seconds. It must be the clock of the signal store.

    Attributes:
        route: Positions recorded by `extend_route`.
        last_position: Latest known position, which persists through a GPS outage.
        last_message_time_s: Arrival time of the latest bearing or status.
        mounting_deg: Heading of the array, clockwise from the front of the vehicle.
        tuning: The present and the past tuned frequencies.
        run_id: Random id that tells the page when signal ids and fix ids have restarted.
    """

    def __init__(self, max_age_s: float, clock: Clock = time.monotonic) -> None:
        self.route = RouteHistory()
        self.last_position: Position | None = None
        self.last_message_time_s = -math.inf
        self.mounting_deg = 0.0
        self.tuning = TuningHistory()
        self.run_id = uuid.uuid4().hex
        self._max_age_s = max_age_s
        self._clock = clock
        self._pose, self._pose_time_s = Pose(None, None), -math.inf
        self._has_station_pose = False  # the pose comes from update_pose, not from the reports
        self._signal_time_s = self._bearing_time_s = -math.inf
        self._alert_times_s = dict.fromkeys([*_ALERTS_BY_CAUSE.values(), _LATENCY_ALERT], -math.inf)

    def process_entry(self, entry: SignalEntry) -> None:
        """Update the alerts from a new entry of the store, and also the pose unless `update_pose` supplies it."""
        report = entry.report
        self.process_frame_report(report)
        # A gap in the stream delays only the report before it, so the next report on time ends the alert.
        is_live = entry.latency_s <= self._max_age_s
        self._alert_times_s[_LATENCY_ALERT] = -math.inf if is_live else self.last_message_time_s
        detection_time_s = _get_playback_time_s(entry)
        if entry.has_primary_bearing:
            self._bearing_time_s = max(self._bearing_time_s, detection_time_s)
        # A coasting track carries the pose of its latest detection, which must not replace a newer one.
        if not self._has_station_pose and detection_time_s >= self._pose_time_s:
            heading_deg = report.heading_deg if is_bounded_number(report.heading_deg, 360) else None
            self._set_pose(Pose(entry.position, heading_deg), detection_time_s)

    def process_frame_report(self, report: BearingReport) -> None:
        """Update the alerts from the flags of `report`, which may be a frame that a tracker does not forward."""
        self.last_message_time_s = self._clock()
        self._signal_time_s = max(self._signal_time_s, self.last_message_time_s - abs(report.unheard_s or 0.0))
        if not report.unheard_s:  # a coasting track carries the tuning of its latest detection
            self.tuning.add_report(report, self.last_message_time_s)
        for flag in report.flags:
            self._raise_alert(flag)

    def process_status(self, status: MessageDict) -> None:
        """Update the alerts and the pose from the `reason` of a status message."""
        self.last_message_time_s = self._clock()
        reason = str(status.get("reason"))
        self._raise_alert(reason)
        if reason == "calibrating":
            self._alert_times_s[_ALERTS_BY_CAUSE["stale_calibration"]] = -math.inf
        if "reason" in status and is_bounded_number(status.get("rx_freq"), math.inf):
            self.tuning.add_report(parse_status_report(status), self.last_message_time_s)
        if reason == "no_fix" and not self._has_station_pose:
            self._pose = self._pose._replace(position=None)
        if reason == "no_heading" and not self._has_station_pose:
            self._pose = self._pose._replace(heading_deg=None)

    def update_pose(self, pose: Pose, mounting_deg: float) -> None:
        """Set the array's pose and mounting angle from the Station block, which has them even without a signal.

        The pose is ignored until it first has a position, because in a replay only the reports carry one.
        """
        self._has_station_pose = self._has_station_pose or pose.position is not None
        self.mounting_deg = mounting_deg
        if self._has_station_pose:
            self._set_pose(pose, self._clock())

    def extend_route(self) -> None:
        """Append the latest known position to the route."""
        if self.last_position:
            self.route.add_position(self.last_position)

    def get_station_state(self) -> dict[str, Any] | None:
        """Return the position and the vehicle's heading under the page's keys, or None without a position."""
        position, heading_deg, _ = self._pose
        if position is None:
            return None
        if heading_deg is None or self._clock() - self._pose_time_s > _HEADING_TIMEOUT_S:
            return {"at": position, "heading_deg": None}
        return {"at": position, "heading_deg": wrap_azimuth_deg(heading_deg - self.mounting_deg)}

    def get_alerts(self) -> list[Alert]:
        """Return the active alerts: receiver faults first, then missing signals, then a missing pose."""
        now_s = self._clock()
        alerts = [alert for alert, time_s in self._alert_times_s.items() if now_s - time_s < _ALERT_HOLD_S]
        calibration_alert, idle_s = _ALERTS_BY_CAUSE["calibrating"], now_s - self.last_message_time_s
        if self._alert_times_s[calibration_alert] == self.last_message_time_s and idle_s < _CALIBRATION_TIMEOUT_S:
            alerts = [calibration_alert]
        elif idle_s > _IDLE_TIMEOUT_S:
            alerts.append(_NO_SAMPLES_ALERT)
        elif now_s - self._bearing_time_s > _IDLE_TIMEOUT_S and not alerts:
            has_signal = self._signal_time_s > max(now_s - _ALERT_HOLD_S, self._bearing_time_s + 1)
            alerts.append(_NO_BEARING_ALERT if has_signal else _NO_SIGNAL_ALERT)
        if self._pose.position is None:
            alerts.append(_NO_GPS_ALERT)
        elif self._pose.heading_deg is None:
            alerts.append(_NO_HEADING_ALERT)
        return alerts

    def _set_pose(self, pose: Pose, time_s: float) -> None:
        self._pose, self._pose_time_s = pose, time_s
        self.last_position = pose.position or self.last_position

    def _raise_alert(self, cause: str) -> None:
        if cause in _ALERTS_BY_CAUSE:
            self._alert_times_s[_ALERTS_BY_CAUSE[cause]] = self.last_message_time_s


def serialize_map_state(status: StationStatus, store: SignalStore) -> str:
    """Serialize the state of the page.

    Args:
        status: Source of the alerts and the pose.
        store: Source of the signals and the fixes.

    Returns:
        JSON object with the keys `run_id`, `rx_freq`, `notices`, `station` and `targets`.
    """
    now_s = store.clock()
    signals = _list_signals(store, status.tuning, now_s)
    fixes_by_signal: dict[int | None, list[Fix]] = defaultdict(list)
    for fix in store.get_active_fixes(status.last_message_time_s):
        fixes_by_signal[_find_signal_id(fix, signals)].append(fix)
    targets = [_build_live_fix_target(fix) for fix in fixes_by_signal[None]]
    for entries in signals:
        targets += _build_signal_targets(entries, fixes_by_signal[entries[0].signal_id], status, now_s)
    state = {
        "run_id": status.run_id,
        "rx_freq": status.tuning.rx_freq,
        "notices": status.get_alerts(),
        "station": status.get_station_state(),
        "targets": targets,
    }
    return json.dumps(state, separators=(",", ":"))


def build_fix_target(fix: Fix) -> MapTarget:
    """Build the page's row for `fix`, without a bearing."""
    fields = {key: getattr(fix, key) for key in _FIX_KEYS} | {"rings": fix.split_region_rings()}
    fields |= {"first_unix_time": _round_finite(fix.first_unix_time), "unix_time": _round_finite(fix.unix_time)}
    return {"key": f"fix {fix.fix_id}", "freq_hz": fix.freq_hz, "bandwidth_hz": fix.bandwidth_hz, "fix": fields}


def _get_playback_time_s(entry: SignalEntry) -> float:
    """Return the time of the latest detection, delayed by the latency so that a replay is shown as it plays."""
    return entry.last_detection_time_s + entry.latency_s


def _compute_age_s(entry: SignalEntry, now_s: float) -> float:
    return now_s - _get_playback_time_s(entry)


def _list_signals(store: SignalStore, tuning: TuningHistory, now_s: float) -> list[list[SignalEntry]]:
    """Return the entries to show for each signal, in order of frequency. A signal ages only while it is monitored."""
    entries_by_signal = defaultdict(list)
    for frames, retention_s in (
        (store.get_current_frames(), _NO_BEARING_RETENTION_S),
        (store.get_primary_frames(), _BEARING_RETENTION_S),
    ):
        for entry in map(select_strongest_entry, frames.values()):
            if tuning.compute_monitored_time_s(entry.band, _get_playback_time_s(entry), now_s) < retention_s:
                entries_by_signal[entry.signal_id].append(entry)
    signals = [_select_entries(entries, now_s) for entries in entries_by_signal.values()]
    return sorted(signals, key=_get_centre_frequency_hz)


def _get_centre_frequency_hz(entries: list[SignalEntry]) -> float:
    return entries[0].band.centre_hz


def _select_entries(entries: list[SignalEntry], now_s: float) -> list[SignalEntry]:
    """Select one signal's active tracks, or else its latest entry, preferring one with a primary bearing."""
    primary_entries = [entry for entry in entries if entry.has_primary_bearing]
    latest_entry = max(primary_entries or entries, key=_get_playback_time_s)
    # A change between true and relative angles, as at a loss of the GPS, replaces each track by a new one.
    active_tracks = {
        entry.report.track_id: entry
        for entry in primary_entries
        if entry.report.track_id is not None
        and _compute_age_s(entry, now_s) <= _SIGNAL_ACTIVE_TIMEOUT_S
        and (entry.report.azimuth_deg is None) == (latest_entry.report.azimuth_deg is None)
    }
    if active_tracks:
        return [active_tracks[track_id] for track_id in sorted(active_tracks)]
    return [latest_entry]


def _build_live_fix_target(fix: Fix) -> MapTarget:
    """Build the row for `fix`. The row has the age of the fix, unless a signal supplies its own."""
    target = build_fix_target(fix)
    target["age_s"] = target["fix"]["age_s"] = (
        None if fix.unix_time is None else max(round(time.time() - fix.unix_time), 0)
    )
    return target


def _find_signal_id(fix: Fix, signals: Sequence[list[SignalEntry]]) -> int | None:
    """Return the id of the signal whose band best matches that of `fix`, or None. `signals` is sorted by frequency."""
    # A fix does not state whether its band was configured, so all bands are compared as detected ones.
    band = Band(fix.freq_hz or 0.0, fix.bandwidth_hz or 0.0, is_configured=False)
    index = bisect_left(signals, band.centre_hz, key=_get_centre_frequency_hz)
    distances_hz = {
        entry.signal_id: band.compute_distance_hz(entry.band._replace(is_configured=False))
        for entry, *_ in signals[max(index - _NEIGHBOUR_COUNT, 0) : index + _NEIGHBOUR_COUNT]
    }
    nearest_id = min(distances_hz, key=distances_hz.__getitem__, default=None)
    return None if nearest_id is None or distances_hz[nearest_id] == math.inf else nearest_id


def _build_signal_targets(
    entries: list[SignalEntry], fixes: list[Fix], status: StationStatus, now_s: float
) -> list[MapTarget]:
    """Build one signal's rows. Bearings are paired with fixes by greedy nearest-neighbour assignment in azimuth."""
    first_entry = entries[0]
    signal_id = first_entry.signal_id
    bearings = [(entry, bearing) for entry in entries for bearing in entry.extract_primary_bearings()]
    residuals = [
        (_compute_residual_deg(entry, bearing, fix), index, fix.fix_id)
        for index, (entry, bearing) in enumerate(bearings)
        for fix in fixes
        if len(fixes) == 1 or (entry.position and bearing.azimuth_deg is not None)
    ]
    unpaired_fixes = {fix.fix_id: fix for fix in fixes}
    paired_targets: dict[int, MapTarget] = {}
    for _, index, fix_id in sorted(residuals):
        if index not in paired_targets and fix_id in unpaired_fixes:
            paired_targets[index] = _build_live_fix_target(unpaired_fixes.pop(fix_id))

    targets = [_build_live_fix_target(fix) for fix in unpaired_fixes.values()]
    for index, (entry, bearing) in enumerate(bearings):
        targets.append(
            paired_targets.get(index, {"key": f"signal {signal_id} {index}"})
            | _build_activity_fields(entry, bearing.snr_db, now_s)
            | {"bearing": _build_bearing_fields(entry, bearing, status.mounting_deg)}
        )
    if not bearings:
        snr_db = max(filter(math.isfinite, first_entry.report.snr_db), default=None)
        activity = _build_activity_fields(first_entry, snr_db, now_s)
        targets = [target | activity for target in targets or [{"key": f"signal {signal_id} 0"}]]
    signal_fields = {
        "signal": signal_id,
        "freq_hz": first_entry.band.centre_hz,
        "bandwidth_hz": first_entry.band.width_hz,
        "is_monitored": first_entry.report.rx_freq in (None, status.tuning.rx_freq)
        or status.tuning.is_monitored_at(first_entry.band, status.tuning.rx_freq),
    }
    return [target | signal_fields for target in targets]


def _compute_residual_deg(entry: SignalEntry, bearing: PrimaryBearing, fix: Fix) -> float:
    """Return the absolute angle between `bearing` and the direction to `fix`, or 180 if the pose is unknown."""
    position = entry.position
    if position is None or bearing.azimuth_deg is None:
        return 180.0
    offset_m = compute_offset_m(position, Position(fix.latitude, fix.longitude))
    return abs(wrap_signed_deg(math.degrees(cmath.phase(offset_m)) - bearing.azimuth_deg))


def _build_activity_fields(entry: SignalEntry, snr_db: float | None, now_s: float) -> MapTarget:
    age_s = max(_compute_age_s(entry, now_s), 0.0)
    return {"snr_db": _round_finite(snr_db), "age_s": _round_finite(age_s), "on_air": age_s <= _SIGNAL_ACTIVE_TIMEOUT_S}


def _build_bearing_fields(entry: SignalEntry, bearing: PrimaryBearing, mounting_deg: float) -> dict[str, Any]:
    mirror_deg = FieldOfView.from_report(entry.report).compute_mirror_angle_deg(bearing.relative_deg)
    return {
        "from": entry.position,
        "azimuth_deg": _round_finite(bearing.azimuth_deg),
        "relative_deg": _round_finite(bearing.relative_deg + mounting_deg),  # from the front of the vehicle
        "uncertainty_deg": _round_finite(bearing.uncertainty_deg),
        "to_mirror_deg": None if mirror_deg is None else _round_finite(mirror_deg - bearing.relative_deg),
    }


def _round_finite(value: float | None) -> float | None:
    """Round `value` to one decimal. Return None for a non-finite value, which JSON cannot represent."""
    return round(value, 1) if value is not None and math.isfinite(value) else None
