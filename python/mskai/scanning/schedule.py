"""The scanner's state machine, which decides from the estimator's reports when to retune."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..messages.band import get_report_band
from ..messages.reports import BearingReport, StatusReport
from ..signals.monitoring import is_valid_frame
from ..util import validation
from ..util.rate_limit import RateLimitedLogger
from .plan import ScanPlan

# Input limits.
_MIN_DURATION_S, _MAX_DURATION_S = 1e-3, 1e6
# Empirical: a signal counts as present for this long after its last bearing, which bridges a fade.
_HANG_TIME_S = 0.25
# Empirical: synthesizer steps as a fraction of the sample rate, and float32 rounding as a fraction of the frequency.
_SPAN_TOLERANCE, _RELATIVE_TOLERANCE = 1e-3, 2e-7
# Empirical: the longest wait for a first report, since the estimator does not settle after a retune that precedes it.
_START_DELAY_S = 5.0
# Derived: the capacity of the estimator's input buffer with two channels.
_MAX_BUFFERED_SAMPLES = 2**22


@dataclass
class _Dwell:
    """Progress at one requested center frequency, which is None before the first request.

    `progress_clock_s` is the real time of the request or of the last valid frame. The other times are the stream's.
    """

    freq_hz: float | None
    progress_clock_s: float
    start_time_s: float = -math.inf
    latest_time_s: float = -math.inf
    invalid_start_time_s: float = math.inf
    signal_time_s: float = -math.inf
    valid_frame_count: int = 0
    frame_period_s: float = math.inf
    previous_run: tuple[float, int] = (math.nan, 0)  # Start time and frame count of the last valid report.
    rejection_cause: str = "the estimator sent no report"


class ScanSchedule:
    """Steps through a plan, and stays at each tuning until the estimator has reported enough valid frames there.

    Args:
        plan: The tunings.
        dwell_s: Duration of valid frames at each tuning.
        max_dwell_s: Longest duration while a signal is present, or None for `dwell_s`.
        retune_timeout_s: Time without a valid frame after which a tuning is skipped.
        retune: Called with each center frequency to request, in Hz.
        logger: Receives a warning for each skipped tuning.
        clock: Returns monotonic time in seconds.

    Raises:
        TypeError: A duration is not a number.
        ValueError: A duration is out of range.
    """

    def __init__(
        self,
        plan: ScanPlan,
        dwell_s: float,
        max_dwell_s: float | None,
        retune_timeout_s: float,
        retune: Callable[[float], None],
        logger: RateLimitedLogger,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._plan, self._retune, self._logger, self._clock = plan, retune, logger, clock
        self._dwell_s = self._max_dwell_s = _validate_duration("dwell_s", dwell_s)
        if max_dwell_s is not None:
            self._max_dwell_s = _validate_duration("max_dwell_s", max_dwell_s, self._dwell_s)
        self._retune_timeout_s = _validate_duration("retune_timeout_s", retune_timeout_s)
        self._held_freq_hz: float | None = None
        self._tuning_index = 0
        self.start_stream()

    def start_stream(self) -> None:
        """Begin a new stream. The first request follows its first report, or `_START_DELAY_S` without one."""
        self._dwell = _Dwell(None, self._clock())

    def set_hold(self, freq_hz: float | None) -> None:
        """Stay at a tuning that receives `freq_hz`, or resume for None. Raises as `ScanPlan.select_tuning` does."""
        self._held_freq_hz = None if freq_hz is None else self._plan.select_tuning(freq_hz)
        if self._dwell.freq_hz not in (None, self._requested_freq_hz):
            self._start_dwell()

    def process_report(self, report: BearingReport | StatusReport) -> None:
        """Count the frames of one estimator report, and retune if the dwell is complete or has timed out."""
        time_s = report.offset / self._plan.sample_rate if report.elapsed_s is None else report.elapsed_s
        # Reports arrive through two queues, so one can predate the request.
        if report.track_id is not None or not self._dwell.start_time_s <= time_s < math.inf:
            return
        if self._dwell.freq_hz is None:
            self._start_dwell()
        dwell = self._dwell
        dwell.latest_time_s = max(dwell.latest_time_s, time_s)
        if cause := self._find_rejection_cause(report):
            dwell.rejection_cause, dwell.invalid_start_time_s = cause, min(dwell.invalid_start_time_s, time_s)
            self.check_timeout()
            return
        self._count_valid_frames(report, time_s)
        is_signal_present = dwell.latest_time_s - dwell.signal_time_s <= _HANG_TIME_S
        required_s = self._max_dwell_s if is_signal_present else self._dwell_s
        if not self._is_stationary and required_s <= dwell.valid_frame_count * dwell.frame_period_s < math.inf:
            self._advance_tuning()

    def check_timeout(self, has_estimator: bool = True) -> None:
        """Skip the tuning if it has timed out. Call this periodically, since a radio may send nothing.

        Args:
            has_estimator: Whether a running estimator is connected. Otherwise the first request is not delayed.
        """
        dwell = self._dwell
        waited_s = self._clock() - dwell.progress_clock_s
        if dwell.freq_hz is None:
            if waited_s >= min(_START_DELAY_S, self._retune_timeout_s) or not has_estimator:
                self._start_dwell()
            return
        # A simulation can run faster than real time, with full buffers between the retune and its first report.
        stream_waited_s = (
            dwell.latest_time_s - dwell.invalid_start_time_s - _MAX_BUFFERED_SAMPLES / self._plan.sample_rate
        )
        if max(waited_s, stream_waited_s) < self._retune_timeout_s or (self._is_stationary and dwell.valid_frame_count):
            return
        self._logger.log_warning(
            str(dwell.freq_hz),
            f"{'retrying' if self._is_stationary else 'skipped'} the tuning {dwell.freq_hz:.10g} Hz, which gave no "
            f"valid frame within retune_timeout_s={self._retune_timeout_s:g}: {dwell.rejection_cause}",
        )
        self._advance_tuning()

    @property
    def _is_stationary(self) -> bool:
        return self._held_freq_hz is not None or len(self._plan.tunings_hz) == 1

    @property
    def _requested_freq_hz(self) -> float:
        return self._held_freq_hz or self._plan.tunings_hz[self._tuning_index]

    def _advance_tuning(self) -> None:
        self._tuning_index = (self._tuning_index + 1) % len(self._plan.tunings_hz)
        self._start_dwell()

    def _start_dwell(self) -> None:
        self._dwell = _Dwell(self._requested_freq_hz, self._clock(), self._dwell.latest_time_s)
        self._retune(self._requested_freq_hz)

    def _find_rejection_cause(self, report: BearingReport | StatusReport) -> str | None:
        """Return why the frames of `report` do not monitor the requested frequency, or None if they do."""
        tolerance_hz = _SPAN_TOLERANCE * self._plan.sample_rate + _RELATIVE_TOLERANCE * self._requested_freq_hz
        if report.rx_freq is None or not abs(report.rx_freq - self._requested_freq_hz) <= tolerance_hz:
            return (
                f"the estimator reports rx_freq={report.rx_freq}. Check the radio's tuning range. If the radio sends "
                "no rx_freq tags, connect the scanner's freq port to the estimator's cmd port"
            )
        if is_valid_frame(report):
            return None
        if isinstance(report, StatusReport):
            return f"the estimator's status is {report.reason}"
        return "the bearings are flagged stale_calibration"

    def _count_valid_frames(self, report: BearingReport | StatusReport, time_s: float) -> None:
        dwell = self._dwell
        dwell.progress_clock_s, dwell.invalid_start_time_s = self._clock(), math.inf
        dwell.rejection_cause = _Dwell.rejection_cause
        if (
            isinstance(report, BearingReport)
            and report.primary_indices
            and (report.freq_hz is None or self._plan.is_scanned(get_report_band(report)))
        ):
            dwell.signal_time_s = max(dwell.signal_time_s, time_s)
        previous_time_s, previous_count = dwell.previous_run
        if time_s == previous_time_s:  # Another band of the same frame.
            return
        # No report gives the hop. Invalid frames between two reports can only increase this quotient.
        if time_s > previous_time_s:
            dwell.frame_period_s = min(dwell.frame_period_s, (time_s - previous_time_s) / previous_count)
        frame_count = max(1, report.frames) if isinstance(report, StatusReport) else 1
        dwell.valid_frame_count += frame_count
        dwell.previous_run = time_s, frame_count


def _validate_duration(name: str, value: float, min_duration_s: float = _MIN_DURATION_S) -> float:
    return validation.validate_number(name, value, min_duration_s, _MAX_DURATION_S, "seconds")
