"""The transmissions of the tracks that a log contains.

A track appears as its `doa` messages, its `track_ended` status, or both. The two use different ports, so either can
come first. In the logs of older releases, `track_ended` has no values, and is missing where the flowgraph stopped.
"""

import math
from collections.abc import Iterator

from ..messages.reports import BearingReport, StatusReport
from .transmission import Transmission

# Resource limit. Ids restart in every run, so a track is kept until its id is reused or this limit is reached.
_MAX_OPEN_TRACKS = 4096
# Numerical tolerance of logged times.
_TIME_TOLERANCE_S = 1e-3

# Transmissions, each with the index of its flowgraph run.
RunTransmissions = Iterator[tuple[int, Transmission]]


class _LoggedTrack:
    """The messages of one track, reduced to what its transmission needs."""

    def __init__(self, run_index: int) -> None:
        self.end_status: StatusReport | None = None
        self._may_be_suspended = False
        self._run_index = run_index
        self._last_report_time_s = -math.inf
        self._interval_s = math.inf
        self._first_report: BearingReport | None = None
        self._last_detected_report: BearingReport | None = None
        self._detection_count, self._power_sum_db, self._snr_sum_db = 0, 0.0, 0.0

    def is_same_track(self, report: BearingReport | StatusReport, run_index: int, is_scan: bool) -> bool:
        """Test whether a message with this track's id belongs to it, and not to a later run."""
        self._may_be_suspended = is_scan and run_index == self._run_index
        if isinstance(report, StatusReport):
            return self.end_status is None and self._is_matching_end_status(report)
        return report.elapsed_s is None or self._is_continued_at(report.elapsed_s)

    def add_report(self, report: BearingReport, time_s: float) -> None:
        """Add a track report. One without a new detection only advances the time."""
        if self._first_report and time_s > self._last_report_time_s:
            self._interval_s = min(self._interval_s, time_s - self._last_report_time_s)
        self._last_report_time_s = time_s
        self._first_report = self._first_report or report
        last = self._last_detected_report
        if last is None or _get_detection_time_s(report) > _get_detection_time_s(last) + _TIME_TOLERANCE_S / 10:
            self._last_detected_report = report
            self._detection_count += 1
            self._power_sum_db += report.power_db[0]
            self._snr_sum_db += report.snr_db[0]

    def iter_transmissions(self) -> RunTransmissions:
        """Yield the track's transmission, unless the log has only an end status without values."""
        transmission = Transmission.from_end_status(self.end_status) if self.end_status else Transmission()
        if self._first_report and self._last_detected_report:
            reported = self._summarize_reports(self._first_report, self._last_detected_report)
            transmission = transmission.fill_missing_fields(reported)
        if transmission != Transmission():
            yield self._run_index, transmission

    def _is_continued_at(self, time_s: float) -> bool:
        last_s = self._last_report_time_s
        max_gap_s = math.inf if self._may_be_suspended else 3 * self._interval_s + 1
        if self._first_report and not last_s - _TIME_TOLERANCE_S <= time_s <= last_s + max_gap_s:
            return False
        status = self.end_status
        if status is None or status.elapsed_s is None:
            return True
        start_s = -math.inf if status.start_s is None else status.start_s
        return start_s - _TIME_TOLERANCE_S <= time_s <= status.elapsed_s + _TIME_TOLERANCE_S

    def _is_matching_end_status(self, status: StatusReport) -> bool:
        """In a fast replay the status can precede the track's reports by any time, so `start_s` is compared too."""
        if status.elapsed_s is None or self._is_continued_at(status.elapsed_s):
            return True
        start_s = -math.inf if status.start_s is None else status.start_s
        first_time_s = _get_detection_time_s(self._first_report) if self._first_report else math.inf
        return status.elapsed_s > self._last_report_time_s and start_s <= first_time_s + _TIME_TOLERANCE_S

    def _summarize_reports(self, first: BearingReport, last: BearingReport) -> Transmission:
        return Transmission.from_values(
            None if first.unix_time is None else first.unix_time - (first.unheard_s or 0.0),
            _get_detection_time_s(first),
            _get_detection_time_s(last) - _get_detection_time_s(first),
            last.rx_freq if last.freq_hz is None else last.freq_hz,
            last.bandwidth_hz,
            last.angles_deg[0],
            last.azimuth_deg[0] if last.azimuth_deg else None,
            last.uncertainty_deg[0],
            self._power_sum_db / self._detection_count,
            self._snr_sum_db / self._detection_count,
        )


class LoggedTrackCollector:
    """Groups the track messages of a log by track."""

    def __init__(self) -> None:
        self._open_tracks: dict[int | None, _LoggedTrack] = {}  # By id, least recently updated first.

    def process_report(self, report: BearingReport | StatusReport, run_index: int, is_scan: bool) -> RunTransmissions:
        """Add a track report with `elapsed_s`, or a `track_ended` status, and yield any track that it completes.

        If `is_scan` is true, the reports of a track can have gaps of any length.
        """
        track = self._open_tracks.pop(report.track_id, None)
        if track and not track.is_same_track(report, run_index, is_scan):
            yield from track.iter_transmissions()
            track = None
        track = self._open_tracks[report.track_id] = track or _LoggedTrack(run_index)
        if isinstance(report, StatusReport):
            track.end_status = report
        elif report.elapsed_s is not None:
            track.add_report(report, report.elapsed_s)
        if len(self._open_tracks) > _MAX_OPEN_TRACKS:
            yield from self._open_tracks.pop(next(iter(self._open_tracks))).iter_transmissions()

    def flush_tracks(self) -> RunTransmissions:
        """Yield the transmissions of all open tracks, at the end of the log."""
        tracks, self._open_tracks = self._open_tracks, {}
        for track in tracks.values():
            yield from track.iter_transmissions()


def _get_detection_time_s(report: BearingReport) -> float:
    return (report.elapsed_s or 0.0) - (report.unheard_s or 0.0)
