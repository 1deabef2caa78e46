"""The tracker that the DOA Tracker block and `mskai estimate --track` run: frame reports in, track reports out."""

import itertools
import math
from collections.abc import Iterable, Iterator
from time import monotonic

from ..messages.reports import BearingReport, StatusReport
from ..messages.timestamps import FrameIntervalEstimator, get_report_timestamp
from ..signals.monitoring import TuningHistory
from ..signals.resolver import SignalReport, SignalResolver
from ..util import validation
from .detection import compute_report_heading_deg
from .management import TrackManager
from .pulses import PulseDetector
from .reporting import build_track_ended_status, build_track_report
from .track import Track

# Resource limits. Eviction is batched, because a frequency-hopping signal needs a new entry in every frame.
_MAX_SIGNALS = 512
_EVICTION_BATCH_SIZE = 32
# Empirical: tracks from true north coast through a heading outage of up to this length, as in a sharp turn.
_MAX_HEADING_OUTAGE_S = 0.8
# Empirical: a status can arrive this much ahead of earlier bearings, because the two use different ports.
_MAX_REORDER_DELAY_S = 0.25
# Empirical: a larger backward step of the time starts a new stream.
_MAX_BACKWARD_STEP_S = 1.0
# Numerical tolerance, in intervals: a time that is rounded to just before an interval belongs to that interval.
_INTERVAL_TOLERANCE = 1e-6
# Empirical: a KrakenSDR sends nothing for 4 s after a retune, and for much longer if it repeats its calibration.
_RETUNE_STALL_TIMEOUT_S = 60.0
# A `forget_s` below the default is a request to separate pulses, so it is not extended for a periodic beacon.
_DEFAULT_FORGET_S = 3.0

_Reports = Iterator[BearingReport | StatusReport]


class Tracker:
    """Keeps one track for each emitter, and reports every track at the end of each interval of stream time.

    A status advances the time and shows what is monitored. A track whose signal is not monitored is suspended: it does
    not age, and is not reported. All public methods are generators, which act only when iterated.

    Args:
        interval_s: Time between two reports of a track, from 0.001 to 3600.
        forget_s: Monitored time for which a track lives without a detection, from 0.001 to 3600.

    Raises:
        TypeError: An argument is not a number.
        ValueError: An argument is out of range.
    """

    def __init__(self, interval_s: float = 0.1, forget_s: float = _DEFAULT_FORGET_S) -> None:
        self.interval_s = validation.validate_number("interval_s", interval_s, 0.001, 3600, "seconds")
        self.forget_s = validation.validate_number("forget_s", forget_s, 0.001, 3600, "seconds")
        self._track_ids = itertools.count(1)
        self._start_stream("", 0.0)

    @property
    def stall_timeout_s(self) -> float:
        """The time without any report after which the stream has stalled."""
        return max(self.forget_s, _RETUNE_STALL_TIMEOUT_S if self._history.is_interrupted else 0.0)

    def process_report(self, report: BearingReport | StatusReport) -> _Reports:
        """Process one report of the estimator, in order of arrival.

        Args:
            report: A frame's bearings or a status. Without a timestamp, its time of arrival is used.

        Yields:
            The track reports and `track_ended` statuses of the intervals that are now complete.
        """
        clock_name, time_s = get_report_timestamp(report) or ("arrival", monotonic())
        if isinstance(report, BearingReport):
            yield from self._process_bearings(report, clock_name, time_s)
            return
        if not self._clock_name:  # The silence before the first bearing shows the tunings and the frame interval.
            self._history.add_report(report, time_s)
        elif clock_name == self._clock_name:
            self._history.add_report(report, time_s)
            self._advance_stream_time(time_s, report.frames)
            yield from self._close_intervals(self._stream_time_s - _MAX_REORDER_DELAY_S)

    def flush(self) -> _Reports:
        """Yield the reports up to and including the current interval, at the end of a stream. No track is ended."""
        self._dispatch_reports(self._resolver.flush())
        for manager in self._managers.values():
            manager.initiate_burst_track()
        if self._interval_index <= self._compute_interval_index(self._stream_time_s):
            yield from self._close_intervals(self._stream_time_s + self.interval_s)

    def end_tracks(self) -> _Reports:
        """Yield the reports of `flush`, then `track_ended` for every track, and reset the tracker for a new stream."""
        yield from self.flush()
        time_s = max(self._stream_time_s, self._last_output_time_s)
        for manager in self._managers.values():
            yield from self._build_end_statuses(manager.tracks, time_s)
        self._start_stream("", 0.0)

    def _start_stream(self, clock_name: str, time_s: float) -> None:
        if not clock_name or self._history.end_time_s > time_s + _MAX_BACKWARD_STEP_S:
            self._history: TuningHistory = TuningHistory()
        # These outlive the managers, since a beacon's first tracks end before its period is known.
        self._pulse_detectors: dict[tuple[int, bool], PulseDetector] = {}
        self._clock_name = clock_name
        self._resolver = SignalResolver()
        self._managers: dict[tuple[int, bool], TrackManager] = {}  # By signal id, and whether the heading is known.
        self._min_frame_interval_s = math.inf  # Between two frames with bearings.
        self._frame_interval_estimator = FrameIntervalEstimator()
        self._last_output_time_s = time_s
        self._frame_time_s = time_s  # Of the latest bearings.
        self._stream_time_s = time_s  # The latest time that any report covers.
        self._offset = 0
        self._interval_index = self._compute_interval_index(time_s)  # The first interval that is not yet reported.

    def _advance_stream_time(self, time_s: float, frame_count: int) -> None:
        last_frame_time_s = self._frame_interval_estimator.estimate_last_frame_time_s(time_s, frame_count)
        self._stream_time_s = max(self._stream_time_s, last_frame_time_s)

    def _process_bearings(self, report: BearingReport, clock_name: str, time_s: float) -> _Reports:
        has_restarted = time_s < self._frame_time_s and report.offset < self._offset
        has_stepped_back = time_s < self._stream_time_s - _MAX_BACKWARD_STEP_S
        if has_restarted or has_stepped_back or clock_name != self._clock_name:
            if self._clock_name:
                yield from self.end_tracks()
            self._start_stream(clock_name, time_s)
        self._history.add_report(report, time_s)
        if time_s > self._frame_time_s:
            self._dispatch_reports(self._resolver.flush())
            self._min_frame_interval_s = min(self._min_frame_interval_s, time_s - self._frame_time_s)
            if self._compute_interval_index(time_s) > self._interval_index:
                yield from self._close_intervals(time_s)
            self._frame_time_s = time_s
            self._advance_stream_time(time_s, 1)
        self._offset = report.offset
        self._dispatch_reports(self._resolver.process_report(report, self._frame_time_s))

    def _dispatch_reports(self, signal_reports: Iterable[SignalReport]) -> None:
        for signal_report in signal_reports:
            heading_deg = compute_report_heading_deg(signal_report.report)
            if manager := self._select_manager(signal_report.signal_id, has_heading=heading_deg is not None):
                for owner, sources in manager.route_sources(signal_report).items():
                    owner.process_report(signal_report, sources, self._min_frame_interval_s, heading_deg)

    def _select_manager(self, signal_id: int, has_heading: bool) -> TrackManager | None:
        """Return the signal's manager, created if necessary, or None in a short heading outage or at the limit."""
        if other := self._managers.get((signal_id, not has_heading)):
            outage_s = self._frame_time_s - other.last_report_time_s
            if not has_heading and other.tracks and outage_s <= _MAX_HEADING_OUTAGE_S:
                return None
            if has_heading and not other.tracks:  # The signal's first frames preceded the first heading.
                del self._managers[signal_id, False]
        key = signal_id, has_heading
        if key not in self._managers:
            if len(self._managers) == _MAX_SIGNALS and not self._evict_managers():
                return None
            self._managers[key] = TrackManager(
                self._frame_time_s,
                self._track_ids,
                self.forget_s,
                self._history,
                self._select_pulse_detector(key),
                self._managers.values(),
            )
        return self._managers[key]

    def _select_pulse_detector(self, key: tuple[int, bool]) -> PulseDetector | None:
        """Return the signal's detector, created if necessary. At the limit, the least recently selected is evicted."""
        if self.forget_s < _DEFAULT_FORGET_S:
            return None
        self._pulse_detectors[key] = self._pulse_detectors.pop(key, PulseDetector())
        if len(self._pulse_detectors) > _MAX_SIGNALS:
            del self._pulse_detectors[next(iter(self._pulse_detectors))]
        return self._pulse_detectors[key]

    def _evict_managers(self) -> bool:
        """Delete the least recently used managers without a track. Return False if every manager has a track."""
        idle = sorted(
            (manager.last_report_time_s, key) for key, manager in self._managers.items() if not manager.tracks
        )
        for _, key in idle[:_EVICTION_BATCH_SIZE]:
            del self._managers[key]
        return bool(idle)

    def _compute_interval_index(self, time_s: float) -> int:
        return math.floor(time_s / self.interval_s + _INTERVAL_TOLERANCE)

    def _close_intervals(self, time_s: float) -> _Reports:
        """Report each interval that has ended by `time_s`."""
        while self._interval_index < self._compute_interval_index(time_s):
            self._dispatch_reports(self._resolver.flush())
            if not self._managers:
                self._interval_index = self._compute_interval_index(time_s)
                return
            self._interval_index += 1
            yield from self._report_tracks(round(self._interval_index * self.interval_s, 9))

    def _report_tracks(self, time_s: float) -> _Reports:
        # A track with a detection in this interval is reported, even if the interval is longer than forget_s.
        timeout_s = max(self.forget_s, self.interval_s * (1 + 2 * _INTERVAL_TOLERANCE))
        self._last_output_time_s = time_s
        tracks = []
        for (signal_id, has_heading), manager in list(self._managers.items()):
            yield from self._build_end_statuses(manager.close_interval(time_s, timeout_s), time_s)
            other = self._managers.get((signal_id, not has_heading))
            if other and other.tracks and other.last_report_time_s > manager.last_report_time_s:
                # The heading was lost or acquired, so the tracks in the other reference frame replace these.
                yield from self._build_end_statuses(manager.tracks, time_s)
                manager.tracks = []
            if manager.tracks and not manager.is_suspended(time_s, self.interval_s):
                tracks += manager.tracks
            if manager.is_expired(time_s, timeout_s):
                del self._managers[signal_id, has_heading]
        for track in sorted(tracks, key=lambda track: track.centre_hz):
            yield build_track_report(track, time_s, self._offset)

    def _build_end_statuses(self, tracks: list[Track], time_s: float) -> list[StatusReport]:
        return [build_track_ended_status(track, time_s, self._offset, self._history) for track in tracks]
