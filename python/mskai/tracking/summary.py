"""The transmissions in a log, in chronological order.

A log can contain several runs of a flowgraph, and the stream time restarts with each. A run that contains tracks is
summarized from those. The frames of any other run pass through a tracker here.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ..io.upgrade import LogTimestampUpgrader
from ..messages.band import Band
from ..messages.reports import TRACK_ENDED, BearingReport, StatusReport
from ..signals.monitoring import TuningHistory, is_valid_frame
from .logged_tracks import LoggedTrackCollector, RunTransmissions
from .tracker import Tracker
from .transmission import Transmission

# Empirical: the tracks and frames of one run lag each other in a log by less than this.
_MAX_LAG_S = 10.0
# Resource limit: a run with this many transmissions and no logged track is assumed to have none.
_MAX_PENDING_TRANSMISSIONS = 2000
# Resource limit: size of the sorting heap. A transmission that outlasts this many others is listed late.
_MAX_UNSORTED_TRANSMISSIONS = 50_000
# Resource limit: reports that are buffered to restore the order of the bearings and the statuses.
_MAX_UNSORTED_REPORTS = 20_000


@dataclass
class LoggedRun:
    """One run of a flowgraph.

    Attributes:
        history: Its tunings, on the clock of `elapsed_s`.
        start_unix_time: The date at which `elapsed_s` was 0, or None if unknown.
        has_timestamps: False if some frames had no time.
    """

    history: TuningHistory = field(default_factory=lambda: TuningHistory(max_dwell_count=None))
    start_unix_time: float | None = None
    has_timestamps: bool = True

    def is_in_span(self, band: Band) -> bool:
        """Test whether any tuning of the run received `band`."""
        tunings = [Band(tuning_hz, 0.0, is_configured=False) for tuning_hz in self.history.select_tunings(band)]
        radius_hz = self.history.sample_rate / 2 if band.width_hz else 0.0
        return any(band.is_same_signal(t) or abs(band.centre_hz - t.centre_hz) < radius_hz for t in tunings)


class TransmissionSummarizer:
    """Lists the transmissions in one sequence of reports. Use a new instance for each sequence.

    Args:
        forget_s: In a log of frames, a longer pause ends a transmission.
        sample_rate: Sample rate in hertz, for logs without timestamps.

    Attributes:
        frame_report_count: Number of frame reports that were read.
        runs: The runs so far, by index. The last can be empty.
    """

    def __init__(self, forget_s: float = 3.0, sample_rate: float | None = None) -> None:
        self._timestamp_upgrader = LogTimestampUpgrader(sample_rate)
        self.frame_report_count = 0
        self._tracker = Tracker(forget_s=forget_s)
        self._logged_tracks = LoggedTrackCollector()
        self._pending: deque[Transmission] = deque()  # From this run's frames. Discarded if the run has tracks.
        self.runs = [LoggedRun()]
        self._run_index = 0
        self._unsorted_reports: list[tuple[float, int, BearingReport | StatusReport]] = []  # A heap, by time.
        self._report_numbers = itertools.count()
        self._rx_freqs: set[float | None] = set()  # Up to two of this run, with None for an invalid frame.
        self._has_logged_tracks = False
        self._latest_by_kind: dict[str, BearingReport | StatusReport] = {}  # In this run.

    @property
    def has_missing_timestamps(self) -> bool:
        """True if some frames had no time, so that their transmissions have no start and no duration."""
        return not all(run.has_timestamps for run in self.runs)

    def iter_transmissions(self, reports: Iterable[BearingReport | StatusReport]) -> Iterator[Transmission]:
        """Summarize a log.

        Args:
            reports: The reports in the order of the log.

        Yields:
            The transmissions by date, and then those without a date by run and start.
        """
        heap: list[tuple[float, int, float, int, Transmission]] = []
        run_start_dates: dict[int, float] = {}
        for sequence_number, (run_index, transmission) in enumerate(self.iter_run_transmissions(reports)):
            unix_time, start_s = transmission.unix_time, transmission.start_s
            date = math.inf if unix_time is None else unix_time
            if unix_time is not None and start_s is not None:
                # The dates of a replay are arrival times, so only the stream time gives the order within a run.
                date = run_start_dates.setdefault(run_index, unix_time - start_s) + start_s
            if not self.runs[run_index].has_timestamps:
                transmission = transmission._replace(start_s=None, duration_s=None, on_air_s=None)
            heapq.heappush(heap, (date, run_index, start_s or 0.0, sequence_number, transmission))
            if len(heap) > _MAX_UNSORTED_TRANSMISSIONS:
                yield heapq.heappop(heap)[-1]
        yield from (entry[-1] for entry in sorted(heap))

    def iter_run_transmissions(self, reports: Iterable[BearingReport | StatusReport]) -> RunTransmissions:
        """Yield the transmissions of `iter_transmissions` unsorted, each after its index in `runs`."""
        yield from self._process_reports(reports)
        yield from self._end_run()
        yield from self._logged_tracks.flush_tracks()

    def _process_reports(self, reports: Iterable[BearingReport | StatusReport]) -> RunTransmissions:
        for report in reports:
            if isinstance(report, StatusReport) and report.reason != TRACK_ENDED:
                if report.elapsed_s is not None and (report.rx_freq or is_valid_frame(report)):
                    if self._is_run_start("status", report):
                        yield from self._end_run()
                    self._latest_by_kind["status"] = report
                    self._enqueue_report(report)
                continue
            is_time_assumed = self._timestamp_upgrader.fill_timestamps(report)
            kind = "end_status" if isinstance(report, StatusReport) else "frame" if report.track_id is None else "track"
            if self._is_run_start(kind, report):
                yield from self._end_run()
            self._latest_by_kind[kind] = report
            if is_time_assumed:
                self.runs[-1].has_timestamps = False
            if kind != "end_status":
                self._enqueue_report(report)
            if kind != "frame":
                self._has_logged_tracks = True
                yield from self._logged_tracks.process_report(report, self._run_index, len(self._rx_freqs) > 1)
                continue
            self.frame_report_count += 1
            while not self._has_logged_tracks and len(self._pending) > _MAX_PENDING_TRANSMISSIONS:
                yield self._run_index, self._pending.popleft()

    def _enqueue_report(self, report: BearingReport | StatusReport) -> None:
        """Buffer `report`, and process the reports that a bearing has now passed by more than the ports' lag."""
        time_s = -math.inf
        if report.elapsed_s is not None and math.isfinite(report.elapsed_s):
            time_s = report.elapsed_s - (getattr(report, "unheard_s", None) or 0.0)
        if report.rx_freq and len(self._rx_freqs) < 2:
            self._rx_freqs.add(report.rx_freq if is_valid_frame(report) else None)
        heapq.heappush(self._unsorted_reports, (time_s, next(self._report_numbers), report))
        self._process_sorted_reports(time_s - _MAX_LAG_S if isinstance(report, BearingReport) else -math.inf)

    def _process_sorted_reports(self, max_time_s: float) -> None:
        heap, run = self._unsorted_reports, self.runs[-1]
        while heap and (heap[0][0] <= max_time_s or len(heap) > _MAX_UNSORTED_REPORTS):
            time_s, _, report = heapq.heappop(heap)
            if math.isfinite(time_s) and run.has_timestamps:
                run.history.add_report(report, time_s)
                if run.start_unix_time is None and report.unix_time is not None:
                    run.start_unix_time = report.unix_time - (report.elapsed_s or 0.0)
            if not self._has_logged_tracks and report.track_id is None:
                self._collect_end_statuses(self._tracker.process_report(report))

    def _is_run_start(self, kind: str, report: BearingReport | StatusReport) -> bool:
        if report.elapsed_s is None:
            return False
        if last := self._latest_by_kind.get(kind):
            backward_step_s = (last.elapsed_s or 0.0) - report.elapsed_s
            return backward_step_s > 1 or (backward_step_s > 0 and report.offset < last.offset)
        return any(_is_different_run(report, other) for other in self._latest_by_kind.values())

    def _end_run(self) -> RunTransmissions:
        self._process_sorted_reports(math.inf)
        self._collect_end_statuses(self._tracker.end_tracks())
        if not self._has_logged_tracks:
            yield from ((self._run_index, transmission) for transmission in self._pending)
        self._pending.clear()
        self._latest_by_kind.clear()
        self._has_logged_tracks = False
        self._rx_freqs.clear()
        self._run_index += 1
        self.runs.append(LoggedRun())

    def _collect_end_statuses(self, reports: Iterable[BearingReport | StatusReport]) -> None:
        statuses = (report for report in reports if isinstance(report, StatusReport))
        self._pending.extend(map(Transmission.from_end_status, statuses))


def _is_different_run(new: BearingReport | StatusReport, old: BearingReport | StatusReport) -> bool:
    """Test whether two reports of different kinds, such as a track and a frame, are from different runs."""
    if new.elapsed_s is None or old.elapsed_s is None:
        return False
    if new.unix_time is not None and old.unix_time is not None:  # Compare the start dates of their streams.
        return abs((new.unix_time - new.elapsed_s) - (old.unix_time - old.elapsed_s)) > _MAX_LAG_S
    is_bearing_pair = isinstance(new, BearingReport) and isinstance(old, BearingReport)
    return is_bearing_pair and new.elapsed_s < old.elapsed_s - _MAX_LAG_S
