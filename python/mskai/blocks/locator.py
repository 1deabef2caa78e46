"""The DOA Locator block."""

import math
import os
import threading
from time import monotonic, thread_time
from typing import Any

import pmt

from ..geolocation.decimation import ReportDecimator
from ..geolocation.locator import Locator
from ..io.logs.resume import LogTail
from ..messages.reports import BearingReport, Fix, parse_status_report
from ..util import validation
from ..util.rate_limit import RateLimitedLogger
from .support import pmt_reader
from .support.message_block import PeriodicTimer, ReportSink
from .support.pmt_reader import decode_doa_metadata
from .support.pmt_writer import DOA_PORT, encode_report

_CMD_PORT, _FIX_PORT, _SYSTEM_PORT = map(pmt.intern, ("cmd", "fix", "system"))
# Every drive begins without a fix, so advice is delayed by this interval. It covers the signals with most reports.
_ADVICE_INTERVAL_S, _MAX_ADVICE_COUNT = 10.0, 3
# Resource limits. Solutions take this fraction of one core on average, and unused time accumulates up to a maximum.
_CPU_FRACTION, _MAX_CPU_CREDIT_S = 0.04, 0.5
# Overdue solutions may exceed that, up to this fraction of each interval. They occur a few times for each signal.
_OVERDUE_CPU_FRACTION, _MIN_OVERDUE_BUDGET_S = 0.4, 0.01
_MAX_CPU_DEBT_S = 1.0
_FINAL_SOLUTION_TIMEOUT_S = 15.0


class locator(ReportSink):
    """Locates each transmitter from the bearings of one moving station or of several fixed ones.

    Connect `doa` and `status` from a station, before any tracker. In each interval the block publishes a dict on `fix`
    for every transmitter, also while it is silent: the estimated position, and the region that contains the transmitter
    with 95% probability. Poor bearings give a wide region. If a signal has no fix, the log gives the reason.
    `(reset . #t)` at `cmd` deletes all bearings.

    Args:
        range_m: Maximum distance from a transmitter to the nearest position at which it was received.
        interval_s: Time between two messages of a fix. In a fast replay, this is stream time.
        forget_s: Age at which a bearing expires, for a transmitter that moves. None keeps all bearings.
        resume_log: File of a `doa_log` with the same inputs as this block. Its last bearings are read when the block is
            created, so that a restart keeps the fixes. The file need not exist.
        resume_s: Maximum age of the bearings that are read from `resume_log`.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range.

    Example:
        `mskai.locator(forget_s=20)` follows a boat from three stations on the shore.
    """

    def __init__(
        self,
        range_m: float = 20000,
        interval_s: float = 1.0,
        forget_s: float | None = None,
        resume_log: str | os.PathLike[str] | None = None,
        resume_s: float = 3600,
    ) -> None:
        log_tail = LogTail(resume_log, resume_s)
        self._locator = Locator(range_m, forget_s)
        self._interval_s = validation.validate_number("interval_s", interval_s, 0.001, 3600, "seconds")
        super().__init__("locator")
        self.message_port_register_out(_FIX_PORT)
        self.message_port_register_in(_CMD_PORT)
        self.set_msg_handler(_CMD_PORT, self._handle_cmd)
        self.set_msg_handler(_SYSTEM_PORT, self._handle_done)
        self._rate_limited_log = RateLimitedLogger(self._log.warn)
        self._lock = threading.Lock()
        self._timer = PeriodicTimer("mskai locator", self._handle_timer)
        self._logged_advice: dict[int, str] = {}
        self._is_running = False
        self._cpu_credit_s = _MAX_CPU_CREDIT_S
        # On the monotonic clock:
        self._last_timer_s = self._last_publication_s = self._last_advice_s = -math.inf
        # On the locator's clock, which follows the stream:
        self._last_timer_stream_s = self._last_publication_stream_s = 0.0
        self._resume_fixes(log_tail)

    def _resume_fixes(self, log_tail: LogTail) -> None:
        for report in log_tail.read_reports(self._log.warn, ReportDecimator().accept_json_line):
            self._locator.process_report(report)
        self._locator.begin_log()
        if self._locator.signal_count:
            self._locator.advance_clock(log_tail.age_s)
            self._log.info(f"resumed {len(self._locator.compute_fixes(_FINAL_SOLUTION_TIMEOUT_S))} fixes from the log")

    def start(self) -> bool:
        """Start the timer that repeats the fixes."""
        self._last_timer_s = self._last_publication_s = self._last_advice_s = monotonic()
        self._is_running = True
        self._timer.start()
        return super().start()

    def _finish_run(self) -> None:
        """Publish the solution that `mskai locate` gives for the same reports."""
        self._timer.stop()
        if self._is_running:
            self._is_running = False
            with self._lock:
                self._publish_fixes(self._locator.compute_fixes(_FINAL_SOLUTION_TIMEOUT_S))
                self._log_advice()

    def _handle_done(self, message: Any) -> None:
        """The scheduler ends the downstream blocks before it calls `stop`, so they would miss the final fixes."""
        self.stop()
        self.system_handler(message)

    def _decode_doa(self, metadata: Any) -> BearingReport:
        return decode_doa_metadata(metadata)

    def _process_doa(self, record: BearingReport, message: Any) -> None:
        # A queued reset would otherwise also delete the bearings that were sent after it.
        for _ in range(self.nmsgs(_CMD_PORT)):
            self._handle_cmd(self.delete_head_nowait(_CMD_PORT))
        with self._lock:
            self._locator.process_report(record)
            if self._locator.current_time_s - self._last_publication_stream_s >= self._interval_s:
                self._refresh_fixes()

    def _process_status(self, record: dict[str, Any], message: Any) -> None:
        if "reason" in record:
            with self._lock:
                self._locator.process_report(parse_status_report(record))

    def _handle_cmd(self, message: Any) -> None:
        try:
            command = pmt_reader.parse_command(message)
            for name in command:
                validation.validate_choice("the locator's command", name, ["reset"])
            if validation.validate_boolean("reset", command.get("reset", False)):
                with self._lock:
                    self._locator.reset()
                    self._logged_advice = {}
        except (TypeError, ValueError) as error:
            self._rate_limited_log.log_warning("cmd", f"{error}; nothing was changed")

    def _handle_timer(self) -> None:
        with self._lock:
            now_s = monotonic()
            # The stream has stalled, or its reports have no time.
            if self._locator.current_time_s == self._last_timer_stream_s and not self.nmsgs(DOA_PORT):
                self._locator.advance_clock(now_s - self._last_timer_s)
            self._last_timer_s, self._last_timer_stream_s = now_s, self._locator.current_time_s
            if now_s - self._last_publication_s >= self._interval_s:
                self._refresh_fixes()
            if now_s - self._last_advice_s >= _ADVICE_INTERVAL_S:
                self._log_advice()

    def _refresh_fixes(self) -> None:
        """Solve as many signals as a token bucket of CPU time allows, and publish all fixes."""
        elapsed_s = monotonic() - self._last_publication_s
        self._cpu_credit_s = min(self._cpu_credit_s + _CPU_FRACTION * elapsed_s, _MAX_CPU_CREDIT_S)
        overdue_budget_s = max(_OVERDUE_CPU_FRACTION * elapsed_s, _MIN_OVERDUE_BUDGET_S)
        start_s = thread_time()
        fixes = self._locator.refresh_fixes(self._cpu_credit_s, overdue_budget_s)
        self._cpu_credit_s = max(self._cpu_credit_s - (thread_time() - start_s), -_MAX_CPU_DEBT_S)
        self._publish_fixes(fixes)

    def _publish_fixes(self, fixes: list[Fix]) -> None:
        self._last_publication_s, self._last_publication_stream_s = monotonic(), self._locator.current_time_s
        for fix in fixes:
            self.message_port_pub(_FIX_PORT, encode_report(fix))

    def _log_advice(self) -> None:
        self._last_advice_s = monotonic()
        advice = dict(list(self._locator.get_advice().items())[:_MAX_ADVICE_COUNT])
        for key, text in advice.items():
            # The frequency before the colon drifts, so only the rest is compared.
            if self._logged_advice.get(key, "").partition(": ")[2] != text.partition(": ")[2]:
                self._log.warn(text)
        self._logged_advice = advice
