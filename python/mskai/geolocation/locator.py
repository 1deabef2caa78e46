"""Position fixes for every signal in a stream of reports."""

import itertools
import math
from time import thread_time

import numpy as np

from ..messages.band import Band
from ..messages.reports import BearingReport, Fix, StatusReport
from ..messages.timestamps import get_report_time_s
from ..navigation.geodesy import Position, parse_position
from ..signals.monitoring import TuningHistory
from ..signals.resolver import SignalReport, SignalResolver
from ..util import validation
from .decimation import ReportDecimator
from .heading_bias import MAX_REFERENCE_SIGNAL_COUNT, HeadingBiasEstimator
from .signal_locator import SignalLocator
from .stations import StationAssociator

# Resource limits. The estimator reports up to 256 signals in one tuning.
MAX_SIGNAL_COUNT = 512
_MAX_CACHED_ID_COUNT = _MAX_REJECTED_SIGNAL_COUNT = 4096
# At the limit, a new signal replaces one that has been silent for this long: received in one cell, and in several.
_MIN_EVICTION_SILENCE_S, _MIN_MULTI_CELL_EVICTION_SILENCE_S = 30.0, 600.0
# Rejected signals are not looked up for this long after a failed eviction, since each lookup scans all signals.
_EVICTION_INTERVAL_S = 1.0
# The band of an id is looked up again at this interval, in case two signals have drifted onto one band.
_BAND_LOOKUP_INTERVAL_REPORTS = 32
# A track without a detection for longer is coasting, so its bearing is not a measurement.
_MAX_TRACK_AGE_S = 0.2
# A solution is overdue once the number of changed segments reaches this fraction of those that it used.
_OVERDUE_RELATIVE_CHANGE = 0.6
# Keys of `Locator.get_advice` that are not a signal's number.
_MISSING_POSE_KEY, _SIGNAL_LIMIT_KEY = 0, -1
_NO_POSITION = "the bearings have no position. They must pass a DOA Station with a latitude and longitude, or a GPS fix"
_NO_AZIMUTH = "the bearings have no azimuth_deg. The DOA Station needs a heading, which a GPS gives only on the move"


class Locator:
    """Locates the transmitters of every signal. Not thread-safe.

    Args:
        range_m: Maximum distance from a transmitter to the nearest position at which it was received.
        forget_s: Age at which a bearing expires, or None to keep all bearings. With one station, a bearing ages only
            while its frequency is monitored.

    Attributes:
        missing_pose_reason: Which key the reports lack, until one in the current log has a position and an azimuth.
    """

    def __init__(self, range_m: float = 20000, forget_s: float | None = None) -> None:
        self._range_m = validation.validate_number("range_m", range_m, 10, 1e6, "metres")
        if forget_s is not None:
            forget_s = validation.validate_number("forget_s", forget_s, 0.01, 1e9, "seconds")
        self._forget_s = forget_s
        self._fix_ids = itertools.count(1)
        self._signal_numbers = itertools.count(1)
        self._stations = StationAssociator(0.0)
        self.reset()

    def reset(self) -> None:
        """Delete all bearings. No `fix_id` is reused."""
        self._stations = StationAssociator(self.current_time_s)
        self._resolver = SignalResolver()
        self._bias_estimator = HeadingBiasEstimator()
        self._signals: list[SignalLocator] = []
        self._signals_by_id: dict[int, SignalLocator] = {}
        self._rejected_ids: set[int] = set()
        self._next_eviction_time_s = 0.0
        self.begin_log()

    def begin_log(self) -> None:
        """Treat the following reports as coming from other stations, with their own clocks and heading biases."""
        self._store_reports(self._resolver.flush())
        self._stations.begin_log()
        self._decimator = ReportDecimator()
        self._history = TuningHistory()
        self.missing_pose_reason: str | None = None
        self._has_pose = False

    @property
    def signal_count(self) -> int:
        """The number of signals, as of the last solution or later."""
        return len(self._signals)

    @property
    def current_time_s(self) -> float:
        """The stations' time, from 0."""
        return self._stations.current_time_s

    def advance_clock(self, duration_s: float) -> None:
        """Account for time that no report has shown."""
        self._stations.current_time_s += duration_s

    def process_report(self, report: BearingReport | StatusReport) -> None:
        """Store a report's bearings, or advance the clock to a status. This never solves for a position."""
        if isinstance(report, StatusReport):
            self._stations.process_status_time(get_report_time_s(report))
            self._history.add_report(report, self.current_time_s)
            return
        if (report.unheard_s or 0.0) > _MAX_TRACK_AGE_S or not self._decimator.accept_report(report):
            return
        position = parse_position(report.latitude, report.longitude)
        if position is None or report.azimuth_deg is None:
            if not self._has_pose:
                self.missing_pose_reason = _NO_AZIMUTH if position else _NO_POSITION
            return
        self.missing_pose_reason, self._has_pose = None, True
        self._store_reports(self._resolver.process_report(report, self.current_time_s))

    def compute_fixes(self, timeout_s: float = math.inf) -> list[Fix]:
        """Solve every signal from its stored bearings. The result does not depend on earlier calls, but for `fix_id`.

        Args:
            timeout_s: CPU time after which the remaining signals keep their previous solutions.

        Returns:
            The fixes in order of `fix_id`.
        """
        deadline_s = thread_time() + timeout_s
        self._update_stores()
        self._signals.sort(key=lambda signal: signal.number)
        dominant_signals = self._find_dominant_signals()
        self._bias_estimator = HeadingBiasEstimator()
        references = [s for s in self._rank_signals() if s.bearing_store and not dominant_signals[s]]
        if len(references) > 1:
            for signal in references[:MAX_REFERENCE_SIGNAL_COUNT]:
                signal.measure_biases(self._bias_estimator)
        for signal in sorted(self._signals, key=lambda signal: signal.has_fix):
            if thread_time() < deadline_s:
                signal.update_fixes(self._bias_estimator, bool(dominant_signals[signal]), is_incremental=False)
        return self._collect_fixes(dominant_signals)

    def refresh_fixes(self, budget_s: float, overdue_budget_s: float) -> list[Fix]:
        """Solve signals in rotation within a CPU time budget. The others keep their previous solutions.

        Args:
            budget_s: CPU time after which no further solution starts.
            overdue_budget_s: The same for signals whose bearings have changed much, which are solved first.

        Returns:
            The fixes in order of `fix_id`.
        """
        start_s = thread_time()
        self._update_stores()
        dominant_signals = self._find_dominant_signals()
        stale_signals = [signal for signal in self._signals if signal.is_stale]
        overdue_signals = [s for s in stale_signals if s.relative_change >= _OVERDUE_RELATIVE_CHANGE]
        for signals, limit_s in (overdue_signals, overdue_budget_s), (stale_signals, budget_s):
            for signal in signals:
                if signal.is_stale and thread_time() - start_s < limit_s:
                    signal.update_fixes(self._bias_estimator, bool(dominant_signals[signal]), is_incremental=True)
                    self._signals.remove(signal)
                    self._signals.append(signal)
        return self._collect_fixes(dominant_signals)

    def get_advice(self) -> dict[int, str]:
        """Return warnings about the last solutions, most important first, under keys that stay with their subject."""
        if not self._signals and self.missing_pose_reason:
            return {_MISSING_POSE_KEY: f"no fix: {self.missing_pose_reason}"}
        advice = {}
        if count := len(self._rejected_ids):
            advice[_SIGNAL_LIMIT_KEY] = (
                f"too many signals: {count} ignored, since the locator keeps at most {MAX_SIGNAL_COUNT}. "
                "List the frequencies of interest in the estimator's bands"
            )
        dominant_signals = self._find_dominant_signals()
        for signal in self._rank_signals():
            if signal.advice and not dominant_signals[signal]:
                subject = f"{signal.band.centre_hz / 1e6:.3f} MHz" if signal.band.centre_hz else "the signal"
                advice[signal.number] = (
                    f"{'uncertain' if signal.has_fix else 'no'} fix for {subject}: {signal.advice.value}"
                )
        return advice

    def _store_reports(self, signal_reports: list[SignalReport]) -> None:
        for report, _, signal_id, band, _, source_indices in signal_reports:
            assert report.azimuth_deg  # `process_report` has checked the pose
            position = Position(report.latitude or 0.0, report.longitude or 0.0)
            cell, offset_m = self._stations.assign_position_cell(position, get_report_time_s(report), report)
            self._history.add_report(report, self.current_time_s)
            sources = [
                index
                for index in source_indices
                if math.isfinite(report.azimuth_deg[index] + report.angles_deg[index])
                and not report.is_multipath(index)
            ]
            if sources and (signal := self._find_signal(signal_id, band)):
                signal.record_detection(band, report.unix_time, self.current_time_s)
                self._expire_bearings(signal)
                signal.bearing_store.add_report(report, sources, cell, offset_m, self.current_time_s)

    def _update_stores(self) -> None:
        """Store the frame that the resolver has buffered, and delete expired bearings."""
        self._store_reports(self._resolver.flush())
        for signal in self._signals:
            self._expire_bearings(signal)

    def _expire_bearings(self, signal: SignalLocator) -> None:
        def compute_age_s(time_s: float) -> float:
            # The history describes one receiver, from the start of the current log.
            start_s = min(max(time_s, self._history.start_time_s), self.current_time_s)
            if self._stations.station_count != 1:
                return self.current_time_s - time_s
            return start_s - time_s + self._history.compute_monitored_time_s(signal.band, start_s, self.current_time_s)

        signal.is_stale |= signal.bearing_store.expire_segments(compute_age_s)

    def _rank_signals(self) -> list[SignalLocator]:
        return sorted(self._signals, key=lambda signal: (-signal.bearing_store.report_count, signal.number))

    def _find_dominant_signals(self) -> dict[SignalLocator, list[SignalLocator]]:
        """For each signal, list those on its frequencies that have more reports. It may be a fragment of one."""
        signals = self._rank_signals()
        centres_hz = np.array([signal.band.centre_hz for signal in signals])
        widths_hz = np.array([signal.band.width_hz for signal in signals])
        overlaps = np.abs(centres_hz[:, None] - centres_hz) < np.maximum(widths_hz[:, None], widths_hz) / 2
        dominant_signals: dict[SignalLocator, list[SignalLocator]] = {signal: [] for signal in signals}
        for index, other_index in zip(*np.nonzero(np.tril(overlaps, -1)), strict=True):
            if signals[other_index].bearing_store:
                dominant_signals[signals[index]].append(signals[other_index])
        return dominant_signals

    def _collect_fixes(self, dominant_signals: dict[SignalLocator, list[SignalLocator]]) -> list[Fix]:
        fixes_by_signal = {signal: signal.get_fixes() for signal in self._signals}
        fixes = [
            fix
            for signal, own_fixes in fixes_by_signal.items()
            for fix in own_fixes
            if not any(_is_duplicate(fix, other) for s in dominant_signals[signal] for other in fixes_by_signal[s])
        ]
        return sorted(fixes, key=lambda fix: fix.fix_id)

    def _find_signal(self, signal_id: int, band: Band) -> SignalLocator | None:
        """Return the signal on `band`, which may be new, or None if the limit is reached.

        Bearings are kept for hours and come from several stations, so the band decides and the id is only a cache key.
        """
        signal = self._signals_by_id.get(signal_id)
        if signal_id in self._rejected_ids and self.current_time_s < self._next_eviction_time_s:
            return None
        if signal and signal.is_on_band(band) and signal.bearing_store.report_count % _BAND_LOOKUP_INTERVAL_REPORTS:
            return signal
        matches = [signal for signal in self._signals if signal.is_on_band(band)]
        signal = max(matches, key=lambda s: (s.bearing_store.report_count, -s.number), default=None)
        if signal is None:
            if len(self._signals) >= MAX_SIGNAL_COUNT and not self._evict_silent_signal():
                if len(self._rejected_ids) < _MAX_REJECTED_SIGNAL_COUNT:
                    self._rejected_ids.add(signal_id)
                self._next_eviction_time_s = self.current_time_s + _EVICTION_INTERVAL_S
                return None
            signal = SignalLocator(next(self._signal_numbers), band, self._forget_s, self._range_m, self._fix_ids)
            self._signals.append(signal)
            self._rejected_ids.discard(signal_id)
        if len(self._signals_by_id) >= _MAX_CACHED_ID_COUNT:
            self._signals_by_id.clear()
        self._signals_by_id[signal_id] = signal
        return signal

    def _evict_silent_signal(self) -> bool:
        """Active signals are never evicted, or each would evict another before it had a fix."""
        silent_signals = [
            signal
            for signal in self._signals
            if self.current_time_s - signal.last_detection_time_s
            > (_MIN_MULTI_CELL_EVICTION_SILENCE_S if len(signal.bearing_store) > 1 else _MIN_EVICTION_SILENCE_S)
        ]
        if silent_signals:
            self._signals.remove(min(silent_signals, key=lambda s: (s.bearing_store.report_count, s.number)))
            self._signals_by_id.clear()
        return bool(silent_signals)


def _is_duplicate(fix: Fix, other: Fix) -> bool:
    distance_m = Position(fix.latitude, fix.longitude).compute_distance_m(Position(other.latitude, other.longitude))
    return distance_m < fix.major_m + other.major_m
