"""Timestamps: of a sample, of a live stream by the system clock, and of a report."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..util import validation
from .columns import TIMESTAMP_DTYPE
from .reports import BearingReport, StatusReport, Timestamp

# Derived: the years 1980 to 2200. A radio whose clock was never set counts from power-up, which is below this range.
_UNIX_TIME_RANGE_S = range(315_532_800, 7_258_118_400)
# Empirical: samples arrive in bursts, so the stream time may differ this much from the system clock without a resync.
_MAX_CLOCK_DRIFT_S = 0.2
# Empirical: the tag that explains a pause is processed within this time of the arrival of its sample.
_MAX_PAUSE_AGE_S = 1.0
# Numerical limit: a double resolves about 0.1 ms at this time.
_MAX_TIME_S = 1e12


def parse_rx_time(value: Any) -> Timestamp:
    """Validate the value of an `rx_time` tag.

    Args:
        value: Integer seconds and fractional seconds, as a tuple or a list.

    Returns:
        The timestamp, with the fraction in [0, 1).

    Raises:
        TypeError: `value` is not a pair of numbers.
        ValueError: A part is negative or too large.
    """
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(validation.format_argument_error("rx_time", value, "a tuple of whole seconds and a fraction"))
    seconds, fraction = divmod(validation.validate_number("the fraction of rx_time", value[1], 0, 1e15), 1)
    return validation.validate_integer("the seconds of rx_time", value[0], 0, 2**62) + int(seconds), fraction


def is_unix_timestamp(timestamp: Timestamp) -> bool:
    """Test whether `timestamp` is Unix time, and not the time since the radio's power-up."""
    return timestamp[0] in _UNIX_TIME_RANGE_S


def convert_to_unix_times(timestamps: np.ndarray) -> np.ndarray:
    """Convert an array of `TIMESTAMP_DTYPE` to seconds, with NaN where `is_unix_timestamp` is false."""
    seconds = timestamps["seconds"]
    is_unix_time = (seconds >= _UNIX_TIME_RANGE_S.start) & (seconds < _UNIX_TIME_RANGE_S.stop)
    return np.where(is_unix_time, seconds + timestamps["fraction"], np.nan)


class SampleClock:
    """Converts sample offsets to times, from the last `rx_time` tag and the sample rate.

    Args:
        start: Offset of the stream's first sample.
    """

    def __init__(self, start: int = 0) -> None:
        self._sample_rate: float | None = None
        self._offset = start
        self._timestamp: Timestamp | None = None
        self._elapsed_offset, self._elapsed_s = start, 0.0

    def set_sample_rate(self, offset: int, sample_rate: float | None) -> None:
        """Use `sample_rate`, in hertz, from the sample `offset` on. The first known rate also applies before it."""
        if self._sample_rate is not None and sample_rate != self._sample_rate:
            self._offset, self._timestamp = offset, self.compute_timestamp(offset)
            self._elapsed_offset, self._elapsed_s = offset, self.compute_elapsed_s(offset) or 0.0
        self._sample_rate = sample_rate

    def compute_timestamp(self, offset: int) -> Timestamp | None:
        """Return the `rx_time` of the sample at `offset`, or None if a necessary timestamp or rate is unknown."""
        timestamp: Timestamp = self.compute_timestamps(np.array([offset]))[0].item()
        return None if timestamp[0] < 0 else timestamp

    def compute_timestamps(self, offsets: np.ndarray) -> np.ndarray:
        """Return the `rx_time` of the samples at `offsets` as `TIMESTAMP_DTYPE`, with -1 seconds if unknown."""
        timestamps: np.ndarray = np.zeros(len(offsets), TIMESTAMP_DTYPE)
        if self._timestamp is None or self._sample_rate is None:
            timestamps["seconds"] = -1
            if self._timestamp is not None:
                timestamps[offsets == self._offset] = self._timestamp
            return timestamps
        # The remainder of a floating-point division is exact, so the fraction keeps its resolution in a long stream.
        seconds, remainder = np.divmod(offsets - self._offset, self._sample_rate)
        carry, timestamps["fraction"] = np.divmod(self._timestamp[1] + remainder / self._sample_rate, 1)
        timestamps["seconds"] = self._timestamp[0] + (seconds + carry).astype(np.int64)
        timestamps[timestamps["seconds"] < 0] = 0, 0.0
        return timestamps

    def compute_elapsed_s(self, offset: Any) -> Any:
        """Return the seconds from the stream's start to `offset`, including gaps, or None without a sample rate.

        `offset` is an integer or an array of integers.
        """
        if self._sample_rate is None:
            return None
        return self._elapsed_s + (offset - self._elapsed_offset) / self._sample_rate

    def add_gap(self, duration_s: float) -> None:
        """Advance both clocks by `duration_s`, for samples that were lost."""
        self._elapsed_s += duration_s
        if self._timestamp:
            carry, fraction = divmod(self._timestamp[1] + duration_s, 1)
            self._timestamp = self._timestamp[0] + int(carry), fraction

    def set_timestamp(self, offset: int, timestamp: Timestamp) -> bool:
        """Set the `rx_time` of the sample at `offset`.

        Returns:
            True if `timestamp` is within half a sample of the prediction. False if samples may have been lost.
        """
        expected = self.compute_timestamp(offset)
        self._offset, self._timestamp = offset, timestamp
        if expected is None or self._sample_rate is None:
            return False
        gap_s = (timestamp[0] - expected[0]) + (timestamp[1] - expected[1])
        if abs(gap_s) * self._sample_rate < 0.5:
            return True
        # A backward step, or a step to or from Unix time, is a clock adjustment and not a gap.
        if gap_s > 0 and is_unix_timestamp(timestamp) == is_unix_timestamp(expected):
            self._elapsed_s += gap_s
        return False


class WallClock:
    """Gives Unix times to a live stream whose radio has none.

    The times advance with the stream, never decrease, and lie between the start of the run and the last arrival.

    Args:
        now: Returns the current Unix time.
    """

    def __init__(self, now: Callable[[], float] = time.time) -> None:
        self._get_unix_time = now
        self._arrival_time = self._last_unix_time = now()
        self._start_unix_time: float | None = None  # Unix time at which `elapsed_s` was 0.
        self._pause_s = self._pause_end_time = 0.0

    def record_arrival(self, newest_elapsed_s: float | None) -> None:
        """Record that the sample with the stream time `newest_elapsed_s`, or None if unknown, has just arrived."""
        self._arrival_time = self._get_unix_time()
        if newest_elapsed_s is None:
            return
        start_unix_time = self._arrival_time - newest_elapsed_s
        if self._start_unix_time is None or abs(start_unix_time - self._start_unix_time) > _MAX_CLOCK_DRIFT_S:
            if self._start_unix_time is not None and start_unix_time > self._start_unix_time:
                self._pause_s, self._pause_end_time = start_unix_time - self._start_unix_time, self._arrival_time
            self._start_unix_time = start_unix_time

    def pop_pause_s(self) -> float:
        """Return the duration of a pause in the arrivals that has just ended, or 0. Each pause is returned once."""
        pause_s, self._pause_s = self._pause_s, 0.0
        return pause_s if self._arrival_time - self._pause_end_time < _MAX_PAUSE_AGE_S else 0.0

    def convert_to_unix_times(self, elapsed_s: np.ndarray | None) -> np.ndarray | float:
        """Return the Unix times of the ascending stream times `elapsed_s`, or the last arrival's if unknown."""
        if elapsed_s is None or self._start_unix_time is None:
            self._last_unix_time = self._arrival_time
            return self._arrival_time
        unix_times = np.minimum(np.maximum(self._start_unix_time + elapsed_s, self._last_unix_time), self._arrival_time)
        self._last_unix_time = float(unix_times[-1])
        return unix_times


def get_report_timestamp(report: BearingReport | StatusReport) -> tuple[str, float] | None:
    """Select the best clock of a report.

    `elapsed_s` is preferred, because the date of a computer without a real-time clock jumps. Then come `unix_time`
    and `rx_time`. A value that is not finite, or too large to resolve milliseconds, is skipped.

    Returns:
        The key of the clock and the time on it in seconds, or None if the report has no valid time.
    """
    if report.elapsed_s is not None and abs(report.elapsed_s) < _MAX_TIME_S:
        return "elapsed_s", report.elapsed_s
    if report.unix_time is not None and abs(report.unix_time) < _MAX_TIME_S:
        return "unix_time", report.unix_time
    if isinstance(report, BearingReport) and report.rx_time and abs(sum(report.rx_time)) < _MAX_TIME_S:
        return "rx_time", sum(report.rx_time)
    return None


def get_report_time_s(report: BearingReport | StatusReport) -> float | None:
    """Return the time of `report` in seconds on the clock that `get_report_timestamp` selects, or None."""
    timestamp = get_report_timestamp(report)
    return timestamp[1] if timestamp else None


class FrameIntervalEstimator:
    """Estimates the frame interval, to find the time of the last frame that a status covers.

    The estimator splits a silence into statuses according to how the samples arrive, so only their end times are
    reproducible. A missing or late report can only lengthen an observed interval, so the minimum is used.
    """

    def __init__(self) -> None:
        self._interval_s = math.inf
        self._last_time_s = math.inf
        self._last_frame_count = 1

    def estimate_last_frame_time_s(self, time_s: float, frame_count: int) -> float:
        """Update the estimate with a report of `frame_count` frames from `time_s`, and return its last frame's time."""
        if frame_count < 1:
            return time_s
        if time_s > self._last_time_s:
            self._interval_s = min(self._interval_s, (time_s - self._last_time_s) / self._last_frame_count)
        self._last_time_s, self._last_frame_count = time_s, frame_count
        return time_s + (frame_count - 1) * self._interval_s if self._interval_s < math.inf else time_s
