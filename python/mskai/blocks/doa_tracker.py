"""The DOA Tracker block."""

import math
import struct
import threading
from collections.abc import Iterable
from time import monotonic
from typing import Any

from ..messages.reports import BearingReport, StatusReport, parse_status_report
from ..tracking.tracker import Tracker
from .support.message_block import PeriodicTimer, ReportRelay
from .support.pmt_reader import decode_doa_metadata
from .support.pmt_writer import DOA_PORT, STATUS_PORT

# Empirical: a loaded computer can pause for this long, which must not end the tracks.
_MIN_STALL_TIMEOUT_S = 1.0


class doa_tracker(ReportRelay):
    """Smooths the bearings of single frames into one track for each emitter.

    In each interval of stream time, the block publishes one `doa` message for each track, with one angle, `track_id`,
    `rate_deg_s` and `unheard_s`. Downstream of a station, it tracks azimuths from true north. Input statuses are
    forwarded unchanged. A `track_ended` status follows each track's last message and summarizes the transmission.
    All tracks end when the flowgraph stops.

    Args:
        interval_s: Time between two messages of a track, from 0.001 to 3600.
        forget_s: Monitored time for which a track lives without a detection, from 0.001 to 3600. From 3 upward, it is
            extended for a periodic beacon. If no message arrives for this long, or for 60 s during a scan, the stream
            has stalled and all tracks end.

    Raises:
        TypeError: An argument is not a number.
        ValueError: An argument is out of range.

    Example:
        `mskai.doa_tracker(forget_s=10)` keeps one track through the pauses of a conversation.
    """

    def __init__(self, interval_s: float = 0.1, forget_s: float = 3.0) -> None:
        self._tracker = Tracker(interval_s, forget_s)
        super().__init__("doa_tracker")
        self._lock = threading.Lock()
        self._stall_timer = PeriodicTimer("mskai tracker", self._end_tracks_if_stalled)
        self._last_message_time_s = math.inf

    def start(self) -> bool:
        """Start a run, and the timer that detects a stalled stream."""
        self._last_message_time_s = monotonic()
        self._stall_timer.start()
        return super().start()

    def _finish_run(self) -> None:
        self._stall_timer.stop()
        self._publish_reports(self._tracker.end_tracks())

    def _decode_doa(self, metadata: Any) -> BearingReport:
        return decode_doa_metadata(metadata)

    def _process_doa(self, record: BearingReport, message: Any) -> None:
        self._process_report(record)

    def _process_status(self, record: dict[str, Any], message: Any) -> None:
        if "reason" in record and "ok" not in record:  # A calibrator's status has `ok`, and describes no frames.
            self._process_report(parse_status_report(record))
        self.message_port_pub(STATUS_PORT, message)

    def _process_report(self, report: BearingReport | StatusReport) -> None:
        with self._lock:
            self._publish_reports(self._tracker.process_report(report))
            self._last_message_time_s = monotonic()

    def _end_tracks_if_stalled(self) -> None:
        with self._lock:
            silent_s = monotonic() - self._last_message_time_s
            has_timed_out = silent_s > max(self._tracker.stall_timeout_s, _MIN_STALL_TIMEOUT_S)
            if has_timed_out and not (self.nmsgs(DOA_PORT) or self.nmsgs(STATUS_PORT)):
                self._last_message_time_s = math.inf
                self._publish_reports(self._tracker.end_tracks())

    def _publish_reports(self, reports: Iterable[BearingReport | StatusReport]) -> None:
        for report in reports:
            try:
                self._publish_report(report)
            except (struct.error, OverflowError) as error:  # Another sender's value overflows its PMT type.
                self._log_invalid_message("doa", error)
