"""The Frequency Scanner block."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import pmt

from ..messages.reports import BearingReport, StatusReport, parse_status_report
from ..scanning.plan import ScanPlan
from ..scanning.schedule import ScanSchedule
from ..util import validation
from ..util.rate_limit import RateLimitedLogger
from .support import pmt_reader
from .support.message_block import PeriodicTimer, ReportSink

_CMD_PORT, _COMMAND_PORT, _FREQ_PORT = map(pmt.intern, ("cmd", "command", "freq"))


class scanner(ReportSink):
    """Retunes a radio through a list of channels or a frequency range, paced by the estimator's `doa` and `status`.

    Each retune is published as `{freq: Hz}` on `command` and as `(freq . Hz)` on `freq`. Connect one of them to the
    radio, and `freq` to the `cmd` ports of the estimator and the calibrator. On the scanner's `cmd` port,
    `(hold . Hz)` stops the scan at a tuning that receives that frequency, and `(hold . nil)` resumes it.

    Args:
        sample_rate: Sample rate of the estimator's input in Hz. The central 80% of the span is used.
        frequencies_hz: Channel frequencies, which are kept away from DC and the span's edges.
        start_hz: Lower end of a range, instead of `frequencies_hz`.
        stop_hz: Upper end of the range. If it equals `start_hz`, the radio stays tuned to exactly that frequency.
        dwell_s: Duration of valid frames at each tuning. Settling and calibration do not count.
        max_dwell_s: If set, a dwell extends up to this duration while a scanned channel has a primary bearing.
        retune_timeout_s: Time without a valid frame after which a tuning is logged and skipped for this sweep.
        extra_command: Further keys and values for each dict on `command`.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range, or not exactly one of a list and a range is given.

    Example:
        `mskai.scanner(2.4e6, start_hz=430e6, stop_hz=440e6)`
    """

    def __init__(
        self,
        sample_rate: float,
        frequencies_hz: Sequence[float] | None = None,
        start_hz: float | None = None,
        stop_hz: float | None = None,
        dwell_s: float = 1.0,
        max_dwell_s: float | None = None,
        retune_timeout_s: float = 15.0,
        extra_command: Mapping[str, Any] | None = None,
    ) -> None:
        self._plan = ScanPlan(sample_rate, frequencies_hz, start_hz, stop_hz)
        self._extra_command = _encode_extra_command(extra_command)
        logger = RateLimitedLogger(lambda text: self._log.warn(text))
        self._schedule = ScanSchedule(self._plan, dwell_s, max_dwell_s, retune_timeout_s, self._publish_retune, logger)
        super().__init__("scanner")
        self._lock = threading.Lock()
        self._timer = PeriodicTimer("mskai scanner", self._check_timeout)
        self.message_port_register_in(_CMD_PORT)
        self.set_msg_handler(_CMD_PORT, self._handle_command)
        for port in _COMMAND_PORT, _FREQ_PORT:
            self.message_port_register_out(port)

    def start(self) -> bool:
        """Log the plan, and start the timer that detects timeouts."""
        self._log.info(f"tunings: {', '.join(f'{freq_hz / 1e6:.10g}' for freq_hz in self._plan.tunings_hz)} MHz")
        self._schedule.start_stream()
        self._timer.start()
        return super().start()

    def _finish_run(self) -> None:
        self._timer.stop()

    def _decode_doa(self, metadata: Any) -> BearingReport:
        return pmt_reader.decode_doa_metadata(metadata)

    def _process_doa(self, record: BearingReport, message: Any) -> None:
        self._process_report(record)

    def _process_status(self, record: dict[str, Any], message: Any) -> None:
        if "ok" not in record:  # A calibrator's status describes no frames.
            self._process_report(parse_status_report(record))

    def _process_report(self, report: BearingReport | StatusReport) -> None:
        with self._lock:
            self._schedule.process_report(report)

    def _check_timeout(self) -> None:
        with self._lock:
            self._schedule.check_timeout(bool(self.active_senders))

    def _handle_command(self, message: Any) -> None:
        try:
            for name, value in pmt_reader.parse_command(message).items():
                validation.validate_choice("a command", name, ["hold"])
                with self._lock:
                    self._schedule.set_hold(value)
        except (TypeError, ValueError) as error:
            self._log.error(f"{error}; the message was ignored")

    def _publish_retune(self, freq_hz: float) -> None:
        command = self._extra_command
        # gr-uhd tags a commanded retune only on request, and other radios reject that key.
        if "usrp_source" in pmt.write_string(self.message_subscribers(_COMMAND_PORT)):
            command = pmt.dict_add(command, pmt.intern("tag"), pmt.PMT_T)
        # The estimator is told first, so that it attributes no sample of the new tuning to the old one.
        self.message_port_pub(_FREQ_PORT, pmt.cons(_FREQ_PORT, pmt.from_double(freq_hz)))
        self.message_port_pub(_COMMAND_PORT, pmt.dict_add(command, _FREQ_PORT, pmt.from_double(freq_hz)))


def _encode_extra_command(extra_command: Any) -> Any:
    """Convert None or a mapping with string keys to a PMT dict. Values that are already PMTs are kept."""
    command = pmt.make_dict()
    try:
        for key, value in ({} if extra_command is None else extra_command).items():
            encoded_value = value if isinstance(value, pmt.pmt_base) else pmt.to_pmt(value)
            command = pmt.dict_add(command, pmt.intern(key), encoded_value)
    except (AttributeError, TypeError, ValueError):
        allowed = "None or a dict such as {'gain': 30.0}"
        raise TypeError(validation.format_argument_error("extra_command", extra_command, allowed)) from None
    return command
