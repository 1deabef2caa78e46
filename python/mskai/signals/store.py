"""The store of recent reports. The Qt display, the web page and the exports are views of it."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from ..messages.band import Band
from ..messages.reports import BearingReport, Fix
from ..messages.source import SourceEstimate, extract_source_estimates
from ..navigation.geodesy import Position, parse_position
from ..util import validation
from ..util.angles import wrap_azimuth_deg
from .resolver import SignalReport, SignalResolver

MAX_STORED_ITEMS = 2048  # resource limit for each table of a store; the least recently updated item is evicted
# Empirical. Statuses and bearings wait in separate queues, so a bearing can arrive after the end of its track.
MAX_REORDER_DELAY_S = 1.0
_MIN_COASTING_S = 0.3  # empirical: three default intervals of the tracker
_TIME_TOLERANCE_S = 1e-4  # above the resolution of a Unix time in a double, and below any interval of the tracker
# Empirical substitutes for values that a report from another sender may omit.
_DEFAULT_UNCERTAINTY_DEG = 5.0
_DEFAULT_POWER_DB = -90.0
# Empirical. The locator repeats each fix in each interval, and withdraws a fix by omitting it.
_MAX_MISSED_FIX_INTERVALS = 3
_MIN_FIX_TIMEOUT_S = 5.0

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")
Clock = Callable[[], float]
EmitterKey = tuple[str, int]  # ("track", track_id), or ("signal", signal_id) for a report without a track


class PrimaryBearing(NamedTuple):
    """One usable, direct-path bearing, with a finite direction, uncertainty and power."""

    azimuth_deg: float | None  # None if the heading is unknown
    relative_deg: float  # clockwise from the array's heading, in [0, 360)
    uncertainty_deg: float
    power_db: float
    snr_db: float  # NaN if unknown


class SignalEntry(NamedTuple):
    """One report in the store. Times are on the store's monotonic clock, except `unix_time`.

    Attributes:
        report: The report as received.
        signal_id: Id of the signal that the report is associated with.
        band: Band of that signal, including all its tones.
        sources: The report's valid sources that belong to the signal.
        arrival_time_s: Time at which the store received the report.
        latency_s: Age of the report on arrival.
        last_detection_time_s: Time of the latest detection. It stays constant while a track coasts.
        unix_time: The same instant as a Unix time.
        detection_interval_s: Time between the two latest detections, or 0 after the first.
    """

    report: BearingReport
    signal_id: int
    band: Band
    sources: Sequence[SourceEstimate]
    arrival_time_s: float
    latency_s: float
    last_detection_time_s: float
    unix_time: float
    detection_interval_s: float

    @property
    def key(self) -> EmitterKey:
        """Key of the track or signal whose previous frame this entry replaces."""
        return _get_emitter_key(self.report, self.signal_id)

    @property
    def is_coasting(self) -> bool:
        """Whether the bearing is the prediction of a track without a recent detection."""
        return (self.report.unheard_s or 0) > _MIN_COASTING_S

    @property
    def has_primary_bearing(self) -> bool:
        """Whether any source is usable and not multipath."""
        return any(source.is_primary for source in self.sources)

    @property
    def position(self) -> Position | None:
        """Position of the station, or None if the report has no valid one."""
        return parse_position(self.report.latitude, self.report.longitude)

    @property
    def power_db(self) -> float:
        """Power of the strongest primary bearing, or of the strongest source if none is primary."""
        sources = [source for source in self.sources if source.is_primary] or self.sources
        return max(map(_get_power_db, sources), default=_DEFAULT_POWER_DB)

    def extract_primary_bearings(self) -> list[PrimaryBearing]:
        """Return the primary bearings whose angles are finite, with defaults for missing values."""
        heading_deg, bearings = self.report.heading_deg, []
        for source in self.sources:
            if source.azimuth_deg is None or heading_deg is None:
                relative_deg = wrap_azimuth_deg(source.angle_deg)
            else:  # a track can be behind a linear array, where angle_deg is its mirror image
                relative_deg = wrap_azimuth_deg(source.azimuth_deg - heading_deg)
            has_invalid_azimuth = source.azimuth_deg is None and self.report.azimuth_deg is not None
            if not source.is_primary or has_invalid_azimuth or math.isnan(relative_deg):
                continue
            errors_deg = source.uncertainty_deg, source.std_deg, _DEFAULT_UNCERTAINTY_DEG
            error_deg = next(error for error in errors_deg if not math.isnan(error))
            power_db = _get_power_db(source)
            bearings.append(PrimaryBearing(source.azimuth_deg, relative_deg, error_deg, power_db, source.snr_db))
        return bearings


# The entries of one track or signal in one frame. A signal with several tones has several.
FrameEntries = tuple[SignalEntry, ...]


class SignalStore:
    """Holds the latest frame of each track or signal, its latest frame with a primary bearing, and the latest fixes.

    All methods are thread-safe.

    Args:
        retention_s: Time after its arrival at which a frame expires.
        process_entry: Called with each new entry, under the store's lock. It must not call the store.
        clock: Returns monotonic time in seconds.
        unix_clock: Returns the Unix time, from which the latency of a report is computed.
    """

    def __init__(
        self,
        retention_s: float,
        process_entry: Callable[[SignalEntry], None] | None = None,
        clock: Clock = time.monotonic,
        unix_clock: Clock = time.time,
    ) -> None:
        self.clock = clock
        self._unix_clock = unix_clock
        self._retention_s = retention_s
        self._process_entry = process_entry
        self._resolver = SignalResolver()
        # The resolver gives all reports of a buffered frame one time, so their individual times are queued here.
        self._arrivals: deque[tuple[BearingReport, float]] = deque(maxlen=MAX_STORED_ITEMS)
        self._lock = threading.Lock()
        # Each table is ordered from the least to the most recently updated item.
        self._current_frames: dict[EmitterKey, FrameEntries] = {}
        self._primary_frames: dict[EmitterKey, FrameEntries] = {}
        self._end_times_s: dict[EmitterKey, float] = {}
        self._fixes: dict[int, tuple[Fix, float, float]] = {}  # with the arrival time and the repetition interval

    def add_report(self, report: BearingReport) -> None:
        """Associate `report` with a signal and store it. It replaces the previous frame of its track or signal.

        A report that holds only splatter or tones of another report is dropped. A band report without `signal_id` is
        stored when its frame is complete, or at the next read.
        """
        with self._lock:
            now_s = self.clock()
            self._arrivals.append((report, now_s))
            self._insert_reports(self._resolver.process_report(report, now_s))

    def end_track(self, track_id: int) -> None:
        """Remove a track from the current frames. A report of it that is still queued does not restore it."""
        with self._lock:
            self._current_frames.pop(("track", track_id), None)
            _insert_newest(self._end_times_s, ("track", track_id), self.clock())

    def clear_current_frames(self) -> None:
        """Remove all current frames, and allow track ids to be reused. Signal ids, primary frames and fixes remain."""
        with self._lock:
            self._insert_reports(self._resolver.flush())
            self._current_frames.clear()
            self._end_times_s.clear()

    def get_current_frames(self) -> dict[EmitterKey, FrameEntries]:
        """Return the latest frame of each signal and of each track that has not ended, in order of arrival."""
        return self._copy_unexpired(self._current_frames)

    def get_primary_frames(self) -> dict[EmitterKey, FrameEntries]:
        """Return the latest frame with a primary bearing of each signal and track, even if the track has ended."""
        return self._copy_unexpired(self._primary_frames)

    def add_fix(self, fix: Fix) -> None:
        """Store `fix` in place of the previous one with its `fix_id`.

        Raises:
            ValueError: A field is not finite or out of range.
        """
        _validate_fix(fix)
        with self._lock:
            now_s = self.clock()
            _, previous_time_s, _ = self._fixes.get(fix.fix_id, (fix, now_s, 0.0))
            _insert_newest(self._fixes, fix.fix_id, (fix, now_s, now_s - previous_time_s))

    def get_active_fixes(self, last_message_time_s: float) -> list[Fix]:
        """Return the fixes that the locator has not withdrawn, sorted by `fix_id`.

        Args:
            last_message_time_s: Arrival time of the latest bearing or status. Fixes age only while messages arrive, so
                they remain after the radio has stopped.
        """
        with self._lock:
            items = list(self._fixes.values())
        now_s = max([last_message_time_s, *(arrival_time_s for _, arrival_time_s, _ in items)])
        fixes = [
            fix
            for fix, arrival_time_s, interval_s in items
            if now_s - arrival_time_s <= max(_MAX_MISSED_FIX_INTERVALS * interval_s, _MIN_FIX_TIMEOUT_S)
        ]
        return sorted(fixes, key=lambda fix: fix.fix_id)

    def _insert_reports(self, signal_reports: list[SignalReport]) -> None:
        for signal_report in signal_reports:
            report = signal_report.report
            key = _get_emitter_key(report, signal_report.signal_id)
            frame = self._current_frames.get(key, ())
            entry = self._create_entry(signal_report, frame[-1] if frame else None)
            frame = (*frame, entry) if frame and _is_same_frame(report, frame[-1].report) else (entry,)
            if entry.arrival_time_s - self._end_times_s.get(key, -math.inf) >= MAX_REORDER_DELAY_S:
                _insert_newest(self._current_frames, key, frame)
            if any(frame_entry.has_primary_bearing for frame_entry in frame):
                _insert_newest(self._primary_frames, key, frame)
            if self._process_entry:
                self._process_entry(entry)

    def _create_entry(self, signal_report: SignalReport, previous: SignalEntry | None) -> SignalEntry:
        report, arrival_time_s = signal_report.report, self._pop_arrival_time_s(signal_report.report)
        arrival_unix_time = self._unix_clock() - (self.clock() - arrival_time_s)
        latency_s = 0.0 if report.unix_time is None else max(arrival_unix_time - report.unix_time, 0.0)
        age_s = latency_s + abs(report.unheard_s or 0.0)
        detection_time_s, unix_time, interval_s = arrival_time_s - age_s, arrival_unix_time - age_s, 0.0
        if previous and _has_same_detection(report, detection_time_s, previous):
            detection_time_s, unix_time = previous.last_detection_time_s, previous.unix_time
            interval_s = previous.detection_interval_s
        elif previous:
            interval_s = detection_time_s - previous.last_detection_time_s
        return SignalEntry(
            report=report,
            signal_id=signal_report.signal_id,
            band=signal_report.band,
            sources=extract_source_estimates(report, signal_report.source_indices),
            arrival_time_s=arrival_time_s,
            latency_s=latency_s,
            last_detection_time_s=detection_time_s,
            unix_time=unix_time,
            detection_interval_s=interval_s,
        )

    def _pop_arrival_time_s(self, report: BearingReport) -> float:
        """Dequeue the arrival time of `report`, and those of the earlier reports that the resolver dropped."""
        while self._arrivals[0][0] is not report:
            self._arrivals.popleft()
        return self._arrivals.popleft()[1]

    def _copy_unexpired(self, frames: dict[EmitterKey, FrameEntries]) -> dict[EmitterKey, FrameEntries]:
        with self._lock:
            self._insert_reports(self._resolver.flush())
            expiry_time_s = self.clock() - self._retention_s
            for key in [key for key, frame in frames.items() if frame[-1].arrival_time_s <= expiry_time_s]:
                del frames[key]
            return frames.copy()


def select_strongest_entry(frame: FrameEntries) -> SignalEntry:
    """Return the strongest entry of `frame` with a primary bearing, or the strongest entry if none has one."""
    return frame[0] if len(frame) == 1 else max(frame, key=lambda entry: (entry.has_primary_bearing, entry.power_db))


def _get_power_db(source: SourceEstimate) -> float:
    return _DEFAULT_POWER_DB if math.isnan(source.power_db) else source.power_db


def _get_emitter_key(report: BearingReport, signal_id: int) -> EmitterKey:
    return ("signal", signal_id) if report.track_id is None else ("track", report.track_id)


def _is_same_frame(report: BearingReport, previous: BearingReport) -> bool:
    """Test whether `report` is a further band of the frame of `previous`. Bands arrive in ascending frequency."""
    is_higher = (report.freq_hz or 0) > (previous.freq_hz or 0)
    return report.track_id is None and report.offset == previous.offset and is_higher


def _has_same_detection(report: BearingReport, detection_time_s: float, previous: SignalEntry) -> bool:
    """Test whether `report` stems from the same detection as `previous`.

    The reports' timestamps are preferred to `detection_time_s`, which includes the jitter of message delivery.
    """
    previous_report = previous.report
    if not report.unheard_s or previous_report.unheard_s is None:
        return _is_same_frame(report, previous_report)
    increase_s = report.unheard_s - previous_report.unheard_s
    timestamps = (report.elapsed_s, previous_report.elapsed_s), (report.unix_time, previous_report.unix_time)
    for time_s, previous_time_s in timestamps:
        if time_s is not None and previous_time_s is not None:
            return abs(time_s - previous_time_s - increase_s) < _TIME_TOLERANCE_S
    return detection_time_s - previous.last_detection_time_s < increase_s


def _insert_newest(table: dict[_Key, _Value], key: _Key, value: _Value) -> None:
    """Insert an item at the end of `table`, and evict the first item if the table exceeds its capacity."""
    table.pop(key, None)
    table[key] = value
    if len(table) > MAX_STORED_ITEMS:
        del table[next(iter(table))]


def _validate_fix(fix: Fix) -> None:
    validation.validate_number("latitude", fix.latitude, -90, 90, "degrees")
    validation.validate_number("longitude", fix.longitude, -180, 180, "degrees")
    for name in "major_m", "minor_m", "major_azimuth_deg", "freq_hz", "bandwidth_hz", "unix_time":
        value = getattr(fix, name) or 0.0
        if not math.isfinite(value):
            raise ValueError(validation.format_argument_error(name, value, "finite"))
        if name.endswith("_m") and value < 0:
            raise ValueError(validation.format_argument_error(name, value, "at least 0 metres"))
