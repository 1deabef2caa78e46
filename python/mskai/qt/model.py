"""The display's view model: its state, and the view of the signal store that it draws. Does not import Qt."""

import math
import threading
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..messages.reports import BearingReport, FieldOfView, StatusReport
from ..signals.store import MAX_REORDER_DELAY_S, Clock, SignalEntry, SignalStore
from ..util import validation
from ..util.angles import wrap_signed_deg
from .history import BearingHistory
from .markers import BearingMarker, build_bearing_markers, select_track_color
from .scales import AngleScale, FrequencyScale, format_flags

# Resource limits.
_MAX_FAULT_COUNT = 8
_MAX_FREQUENCY_HZ = 1e13
_LOCK_TIMEOUT_S = 1.0
# The remaining numbers are empirical.
MAX_READOUT_COLUMNS = 4  # more markers are listed in a table
_MAX_OUTAGE_GAP_S = 1.0  # fault statuses this close, with no bearing between them, are drawn as one outage
_LAYOUT_HOLD_S = 15  # the table and the frequency range outlast their signals, so that bursts do not move the layout
_PRIMARY_HOLD_S = 0.5  # a primary bearing outlasts the occasional frames that fading makes unusable
_MIN_PERSISTENT_FLAG_S = 3.0  # fading raises flags briefly; one that lasts this long is shown even on usable bearings
_UNSELECTED_OPACITY = 0.35
# A station sends these reasons once, and drops no frames. Each stays active until a bearing has its key again.
_MISSING_KEY_BY_REASON = {"no_fix": "latitude", "no_heading": "heading_deg"}

_FrequencyExtent = tuple[float, float, float]  # lowest edge, highest edge and narrowest bandwidth, in hertz


class CalibrationNotice(NamedTuple):
    """The result of the latest calibration, as shown in the banner."""

    is_successful: bool
    text: str


class DisplayLayout(NamedTuple):
    """The part of the view state that rarely changes, and that determines the cached background."""

    angle_scale: AngleScale = AngleScale.HALF_CIRCLE
    frequency_scale: FrequencyScale | None = None
    has_table: bool = False
    has_tracks: bool = False
    has_elevation: bool = False
    calibration_notice: CalibrationNotice | None = None


class ViewState(NamedTuple):
    """Everything that one repaint draws, except the history."""

    layout: DisplayLayout
    markers: list[BearingMarker]
    multipath_markers: list[BearingMarker]
    selected_marker: BearingMarker | None  # as it was when the user selected its signal
    warnings: list[str]
    heading_deg: float | None  # only on the compass scale
    broadside_deg: float | None  # only for a linear array on a full circle
    last_bearing_age_s: float  # infinite before the first bearing
    rx_freq: float | None  # the radio's center frequency in hertz

    def is_in_selection(self, marker: BearingMarker) -> bool:
        """Test whether `marker` belongs to the selected signal. Without a selection, every marker does."""
        return self.selected_marker is None or marker.signal_id == self.selected_marker.signal_id


class FrequencyAutoscaler:
    """Computes a frequency scale that covers all bands shown in the last `hold_s` seconds."""

    def __init__(self, hold_s: float) -> None:
        self._hold_s = hold_s
        self._extents: dict[int, _FrequencyExtent] = {}  # by integer second

    def update_scale(self, markers: list[BearingMarker], now_s: float) -> FrequencyScale | None:
        """Add the bands of `markers` and return the scale, or None if no marker has a frequency."""
        bands = [(marker.freq_hz, marker.bandwidth_hz) for marker in markers if not math.isnan(marker.freq_hz)]
        if not bands:
            return None
        extents = [(freq_hz - width_hz / 2, freq_hz + width_hz / 2, width_hz) for freq_hz, width_hz in bands]
        self._extents = {second: extent for second, extent in self._extents.items() if second >= now_s - self._hold_s}
        self._extents[int(now_s)] = _merge_extents([*extents, self._extents.get(int(now_s), extents[0])])
        return FrequencyScale.from_extent(*_merge_extents(self._extents.values()))


class DisplayModel:
    """The display's state. The block's thread writes it and the GUI thread reads it, both under `lock`.

    Args:
        history_s: Time span of the history plot.
        stale_after_s: Age at which a bearing has faded out.
        clock: Returns monotonic time in seconds.
    """

    def __init__(self, history_s: float, stale_after_s: float, clock: Clock = time.monotonic) -> None:
        self.lock = threading.RLock()
        self.clock = clock
        self.history = BearingHistory(history_s)
        self.north_up = False
        self.calibration_notice: CalibrationNotice | None = None
        self.selected_marker: BearingMarker | None = None
        self._stale_after_s = stale_after_s
        self._store = SignalStore(stale_after_s, self._process_entry, clock)
        self._track_colors: dict[int, int] = {}
        self._has_lock_timed_out = False
        self._field_of_view = FieldOfView()
        self._heading_deg: float | None = None
        self._rx_freq: float | None = None
        # Time of the latest occurrence of each event.
        self._bearing_time_s = self._track_time_s = self._table_time_s = -math.inf
        self._fault_time_s = self._elevation_time_s = -math.inf
        self._faults: dict[str, tuple[str, float]] = {}  # text and time, by reason
        self._missing_pose_times_s: dict[str, float] = {}  # by reason
        self._flag_start_times_s: dict[str, float] = {}
        self._is_azimuth_missing = False
        self._autoscaler = FrequencyAutoscaler(_LAYOUT_HOLD_S)
        self._frequency_scale: FrequencyScale | None = None

    def add_bearings(self, report: BearingReport) -> None:
        """Add a `doa` report.

        Raises:
            ValueError: An angle or the band of `report` is outside the range that can be drawn.
        """
        _validate_report(report)
        self._run_locked(lambda: self._process_report(report, self.clock()))

    def add_status(self, status: StatusReport) -> None:
        """Add a `status` report: a fault, the end of a track, or a lost position or heading."""
        self._run_locked(lambda: self._process_status(status, self.clock()))

    def build_view_state(self) -> ViewState:
        """Build the state to draw at the current time. Call it from the GUI thread."""
        with self.lock:
            now_s = self.clock()
            if entries := self._select_entries(now_s):
                self._is_azimuth_missing = any(entry.report.azimuth_deg is None for entry in entries)
            is_north_up = self.north_up and not self._is_azimuth_missing
            markers, multipath_markers = build_bearing_markers(
                entries, self._track_colors, now_s, self._stale_after_s, is_north_up
            )
            selection = self.selected_marker
            persistent_flags = [
                flag
                for flag, start_time_s in self._flag_start_times_s.items()
                if markers and self._bearing_time_s - start_time_s > _MIN_PERSISTENT_FLAG_S
            ]
            faults = [text for text, time_s in self._faults.values() if now_s - time_s < self._stale_after_s]
            faults += [format_flags([reason]) for reason in self._missing_pose_times_s]
        layout = self._update_layout(markers, is_north_up, now_s)
        selected_markers = markers
        if selection:
            selected_markers = [marker for marker in markers if marker.signal_id == selection.signal_id]
            markers = [marker if marker.signal_id == selection.signal_id else _dim_marker(marker) for marker in markers]
        flags = dict.fromkeys([flag for marker in selected_markers for flag in marker.flags] + persistent_flags)
        warnings = [format_flags([flag]) for flag in flags] + faults
        if self.north_up and not is_north_up:
            warnings.append("north unknown")
        heading_deg = self._heading_deg if is_north_up and markers else None
        rotation_deg = heading_deg if is_north_up else 0.0
        broadside_deg = None
        if layout.angle_scale.is_full_circle and not self._field_of_view.has_full_azimuth and rotation_deg is not None:
            broadside_deg = rotation_deg + self._field_of_view.broadside_deg
        age_s = now_s - self._bearing_time_s
        return ViewState(
            layout, markers, multipath_markers, selection, warnings, heading_deg, broadside_deg, age_s, self._rx_freq
        )

    def _select_entries(self, now_s: float) -> list[SignalEntry]:
        """Return the current entries. A signal's recent primary frame takes priority over a newer unusable one."""
        entries: list[SignalEntry] = []
        full_band_frame: tuple[SignalEntry, ...] = ()
        primary_frames = self._store.get_primary_frames()
        for key, frame in self._store.get_current_frames().items():
            report = frame[-1].report
            if report.track_id is None:
                primary_frame = primary_frames.get(key, frame)
                frame = primary_frame if now_s - primary_frame[-1].arrival_time_s < _PRIMARY_HOLD_S else frame
            if report.track_id is None and report.freq_hz is None:
                full_band_frame = frame  # without bands, only the latest tuning is shown
            else:
                entries += frame
        return [*full_band_frame, *entries]

    def _update_layout(self, markers: list[BearingMarker], is_north_up: bool, now_s: float) -> DisplayLayout:
        if len(markers) > MAX_READOUT_COLUMNS:
            self._table_time_s = now_s
        if markers:
            self._frequency_scale = self._autoscaler.update_scale(markers, now_s)
        # The half circle has broadside at the top, so a linear array with another broadside needs the full circle.
        array_scale = AngleScale.HALF_CIRCLE if self._field_of_view == FieldOfView() else AngleScale.FULL_CIRCLE
        return DisplayLayout(
            angle_scale=AngleScale.COMPASS if is_north_up else array_scale,
            frequency_scale=self._frequency_scale,
            has_table=now_s - self._table_time_s < _LAYOUT_HOLD_S,
            has_tracks=now_s - self._track_time_s < self.history.span_s,
            has_elevation=now_s - self._elevation_time_s < max(_LAYOUT_HOLD_S, self._stale_after_s),
            calibration_notice=self.calibration_notice,
        )

    def _run_locked(self, update: Callable[[], None]) -> None:
        """Call `update` under the lock, or drop the update if the lock is not acquired within the timeout."""
        # Ctrl-C can interrupt a repaint. Its handler then joins the block's thread while the lock is still held.
        self._has_lock_timed_out = not self.lock.acquire(timeout=0 if self._has_lock_timed_out else _LOCK_TIMEOUT_S)
        if self._has_lock_timed_out:
            return
        try:
            update()
        finally:
            self.lock.release()

    def _process_report(self, report: BearingReport, now_s: float) -> None:
        self._set_field_of_view(FieldOfView.from_report(report))
        self._update_tuning(report)
        for reason, time_s in list(self._missing_pose_times_s.items()):
            if getattr(report, _MISSING_KEY_BY_REASON[reason]) is not None and now_s - time_s > MAX_REORDER_DELAY_S:
                del self._missing_pose_times_s[reason]
        if report.track_id is not None and report.track_id not in self._track_colors:
            self._assign_track_color(report.track_id)
        self._store.add_report(report)

    def _process_entry(self, entry: SignalEntry) -> None:
        report, now_s = entry.report, entry.arrival_time_s
        if report.elevation_deg:
            self._elevation_time_s = now_s
        if not entry.is_coasting:
            self.history.add_bearings(entry, None if report.track_id is None else self._track_colors[report.track_id])
            self._bearing_time_s = now_s
            self._faults.pop("settling", None)
        if report.track_id is not None:
            self._track_time_s = now_s
        else:
            self._flag_start_times_s = {flag: self._flag_start_times_s.get(flag, now_s) for flag in report.flags}
        if report.heading_deg is not None and math.isfinite(report.heading_deg):
            self._heading_deg = report.heading_deg

    def _assign_track_color(self, track_id: int) -> None:
        """Release the colours of tracks that have left the store, and assign one to the new track `track_id`."""
        frames = self._store.get_current_frames()
        colors = {other_id: color for other_id, color in self._track_colors.items() if ("track", other_id) in frames}
        self._track_colors = colors | {track_id: select_track_color(track_id, colors.values())}

    def _update_tuning(self, report: BearingReport | StatusReport) -> None:
        # A track's report can describe an earlier tuning.
        if report.track_id is None and report.rx_freq and 0 < report.rx_freq < _MAX_FREQUENCY_HZ:
            if self._rx_freq not in (None, report.rx_freq):
                self._faults.pop("discontinuity", None)  # the retune explains it
            self._rx_freq = report.rx_freq

    def _set_field_of_view(self, field_of_view: FieldOfView) -> None:
        if field_of_view != self._field_of_view:  # the previous array's angles are invalid on the new dial
            self._field_of_view = field_of_view
            self._store.clear_current_frames()

    def _process_status(self, status: StatusReport, now_s: float) -> None:
        self._update_tuning(status)
        # A status selects the dial before the first bearing. A station's statuses have the default field of view.
        field_of_view = FieldOfView.from_report(status)
        if field_of_view != FieldOfView() and math.isfinite(field_of_view.broadside_deg):
            self._set_field_of_view(field_of_view)
        if status.reason == "track_ended":
            if status.track_id is not None:
                self._store.end_track(status.track_id)
        elif status.reason in _MISSING_KEY_BY_REASON:
            self._missing_pose_times_s[status.reason] = now_s
        elif status.reason == "no_signal":
            self._faults.pop("settling", None)
        else:
            self._add_fault(status, now_s)

    def _add_fault(self, status: StatusReport, now_s: float) -> None:
        self._faults[status.reason] = _format_fault(status), now_s
        if len(self._faults) > _MAX_FAULT_COUNT:
            del self._faults[next(iter(self._faults))]
        is_same_outage = self._bearing_time_s < self._fault_time_s and now_s - self._fault_time_s < _MAX_OUTAGE_GAP_S
        self.history.add_fault(self._fault_time_s if is_same_outage else now_s, now_s)
        self._fault_time_s = now_s


def _validate_report(report: BearingReport) -> None:
    """Raise ValueError if `report` cannot be drawn."""
    field_of_view, angles_deg = FieldOfView.from_report(report), report.angles_deg
    centre_deg = field_of_view.broadside_deg
    if not abs(centre_deg) <= 360:
        raise ValueError(validation.format_argument_error("broadside_deg", centre_deg, "an angle from -360 to 360"))
    half_width_deg = 180 if field_of_view.has_full_azimuth else 90
    # The field of view of a linear array can cross 180 degrees, and its limits are subject to rounding.
    max_angle_deg = 360 if centre_deg else 180
    is_in_view = all(
        abs(angle) <= max_angle_deg and abs(wrap_signed_deg(angle - centre_deg)) <= half_width_deg + 1e-6
        for angle in angles_deg
    )
    if len(angles_deg) > validation.MAX_CHANNELS or not is_in_view:
        low_deg, high_deg = centre_deg - half_width_deg, centre_deg + half_width_deg
        expected = f"1 to {validation.MAX_CHANNELS} angles from {low_deg:g} to {high_deg:g}"
        raise ValueError(validation.format_argument_error("angles_deg", angles_deg, expected))
    if not all(0 <= azimuth <= 360 for azimuth in report.azimuth_deg or ()):
        raise ValueError(validation.format_argument_error("azimuth_deg", report.azimuth_deg, "angles from 0 to 360"))
    if not (abs(report.freq_hz or 0) <= _MAX_FREQUENCY_HZ and 0 <= (report.bandwidth_hz or 0) <= _MAX_FREQUENCY_HZ):
        band, expected = (report.freq_hz, report.bandwidth_hz), f"a band below {_MAX_FREQUENCY_HZ:g} Hz"
        raise ValueError(validation.format_argument_error("freq_hz and bandwidth_hz", band, expected))


def _merge_extents(extents: Iterable[_FrequencyExtent]) -> _FrequencyExtent:
    low_edges_hz, high_edges_hz, widths_hz = zip(*extents, strict=True)
    return min(low_edges_hz), max(high_edges_hz), min(widths_hz)


def _dim_marker(marker: BearingMarker) -> BearingMarker:
    return marker._replace(opacity=_UNSELECTED_OPACITY * marker.opacity)


def _format_fault(status: StatusReport) -> str:
    reason, channels = format_flags([status.reason]), status.channels
    if not channels:
        return reason
    return f"{reason}: channel{'s' * (len(channels) > 1)} {' '.join(map(str, channels))}"
