"""Scheduling of the estimator's work: batching of frames for throughput, and load shedding under overload."""

from collections.abc import Callable
from time import monotonic, perf_counter

# Empirical: the largest latency that batching adds, without and with bands. The median is half of it.
_MAX_BATCH_DELAY_S, _MAX_BAND_BATCH_DELAY_S = 0.03, 0.12
# Empirical: time for which a sample count that waiting did not increase is processed without delay.
_PLATEAU_TIMEOUT_S = 1.0
# Empirical: fraction of real time used under overload. The GNU Radio scheduler and other blocks get the remainder.
_MAX_DUTY_CYCLE = 0.75
# Empirical: the longest that one call should delay a backlog, a stop or a settings change.
_MAX_LATENCY_S = 0.1


class BatchScheduler:
    """Delays processing so that several frames are estimated per call.

    Most of the estimator's cost is per call, and a radio delivers only a few thousand samples at a time, so samples are
    left to accumulate in the input buffers. The delay is limited by time, so a paused stream withholds no frame.

    Args:
        max_buffered_samples: Samples per channel that may accumulate while leaving buffer capacity for new arrivals.
        clock: Returns monotonic time in seconds.
    """

    def __init__(self, max_buffered_samples: int, clock: Callable[[], float] = monotonic) -> None:
        self.max_buffered_samples, self._clock = max_buffered_samples, clock
        self._last_batch_time_s = clock()
        self._deferred_count = 0  # samples available at the previous delay
        self._plateau_count, self._plateau_expiry_s = 0, 0.0

    def compute_batch_delay_s(self, available_count: int, next_frame_count: int, hop: int, has_bands: bool) -> float:
        """Compute how long to wait before processing the available samples.

        Args:
            available_count: Samples per channel in the input buffers.
            next_frame_count: Samples required to complete the next frame.
            hop: Samples required for each further frame.
            has_bands: Whether bands are estimated, which allows a longer delay.

        Returns:
            The delay in seconds. 0 means that the caller must process the samples now.
        """
        now_s = self._clock()
        waited_s = now_s - self._last_batch_time_s
        max_delay_s = _MAX_BAND_BATCH_DELAY_S if has_bands else _MAX_BATCH_DELAY_S
        sample_rate = available_count / max(waited_s, 1e-6)
        # Round down to a frame boundary, since waiting for a partial frame has no benefit.
        reachable_count = min(int(sample_rate * max_delay_s), self.max_buffered_samples)
        target_count = (
            reachable_count
            if reachable_count < next_frame_count
            else reachable_count - (reachable_count - next_frame_count) % hop
        )
        if available_count == self._deferred_count:
            # The stream has paused, or max_noutput_items limits the samples per call.
            self._plateau_count, self._plateau_expiry_s = available_count, now_s + _PLATEAU_TIMEOUT_S
        is_at_plateau = available_count == self._plateau_count and now_s < self._plateau_expiry_s
        if available_count >= target_count or waited_s >= max_delay_s or is_at_plateau:
            self._last_batch_time_s, self._deferred_count = now_s, 0
            return 0.0
        self._deferred_count = available_count
        return min((target_count - available_count) / sample_rate, max_delay_s - waited_s)


class LoadShedder:
    """Limits the number of estimated frames so that the estimator never applies backpressure to the radio.

    It needs no clock in common with the radio. The samples that arrive during a call form the next chunk, so a call
    that is shorter than both its chunk's duration and the buffer capacity leaves no backlog.

    Call ``begin_chunk`` and ``end_chunk`` around each chunk, and ``request_frames`` before each batch within it.

    Args:
        headroom_samples: Backlog per channel that the buffers can hold safely.
        clock: Returns monotonic time in seconds.
    """

    def __init__(self, headroom_samples: int, clock: Callable[[], float] = perf_counter) -> None:
        self._headroom_samples, self._clock = headroom_samples, clock
        self._sample_rate: float | None = None
        self._frame_cost_s: float | None = None  # latest measured processing time per frame
        self._backlog_s = 0.0  # processing time not yet offset by the duration of later chunks
        self._is_paused = False
        self._granted_frame_count = 0
        self._grant_time_s = 0.0
        self.begin_chunk(0)

    def set_sample_rate(self, sample_rate: float | None) -> None:
        """Set the rate in Hz to sustain, or None to disable load shedding, and reset the measured frame cost."""
        self._sample_rate, self._frame_cost_s, self._granted_frame_count = sample_rate, None, 0

    @property
    def max_frames_per_call(self) -> int:
        """The number of frames that can be estimated within ``_MAX_LATENCY_S``, at least 1."""
        return max(1, int(_MAX_LATENCY_S / self._frame_cost_s)) if self._frame_cost_s else 1

    def begin_chunk(self, sample_count: int) -> None:
        """Start timing a chunk of ``sample_count`` samples per channel."""
        self._chunk_sample_count = sample_count
        self._chunk_start_time_s = self._clock()
        self._has_requested = self._has_skipped = False

    def request_frames(self, ready_frame_count: int) -> int:
        """Return how many ready frames to estimate before the next request. 0 means that all must be skipped."""
        now_s = self._update_frame_cost()
        self._granted_frame_count = (
            ready_frame_count
            if self._sample_rate is None
            else min(ready_frame_count, self._count_frames_within_budget(self._sample_rate, now_s))
        )
        self._grant_time_s = now_s
        self._has_requested = True
        self._has_skipped |= not self._granted_frame_count
        return self._granted_frame_count

    def end_chunk(self) -> None:
        """Stop timing the chunk, and update the backlog."""
        busy_s = self._update_frame_cost() - self._chunk_start_time_s
        if self._sample_rate is None:
            self._backlog_s = 0.0
            return
        duration_s = self._chunk_sample_count / self._sample_rate
        reserved_s = (1 - _MAX_DUTY_CYCLE) * duration_s if self._has_skipped else 0.0
        backlog_s = self._compute_remaining_backlog_s(duration_s) + busy_s + reserved_s
        # The radio has dropped what exceeded the buffers, as after a process suspension, so the backlog is capped.
        self._backlog_s = min(backlog_s, duration_s + 3 * self._compute_headroom_s(self._sample_rate))

    def _count_frames_within_budget(self, sample_rate: float, now_s: float) -> int:
        duration_s = self._chunk_sample_count / sample_rate
        remaining_backlog_s = self._compute_remaining_backlog_s(duration_s)
        # A slow call may use the headroom regardless of its chunk length. Later calls then clear the backlog.
        budget_s = _MAX_DUTY_CYCLE * (duration_s + self._compute_headroom_s(sample_rate))
        # Small batches are inefficient, so a pause lasts until the backlog is cleared.
        self._is_paused = remaining_backlog_s > budget_s or (self._is_paused and remaining_backlog_s > 0)
        if self._is_paused:
            return 0
        remaining_budget_s = budget_s - remaining_backlog_s - (now_s - self._chunk_start_time_s)
        if remaining_budget_s <= 0:
            is_probe_due = not self._has_requested and not remaining_backlog_s
            return 1 if is_probe_due else 0
        # Grant at least one frame while budget remains, since the last cost measurement may be an outlier.
        return max(1, int(remaining_budget_s / self._frame_cost_s)) if self._frame_cost_s else 1

    def _compute_remaining_backlog_s(self, duration_s: float) -> float:
        return max(0.0, self._backlog_s - duration_s)

    def _compute_headroom_s(self, sample_rate: float) -> float:
        return min(_MAX_LATENCY_S, self._headroom_samples / sample_rate)

    def _update_frame_cost(self) -> float:
        """Measure the cost per frame of the last granted batch, and return the current time in seconds."""
        now_s = self._clock()
        if self._granted_frame_count:
            self._frame_cost_s = (now_s - self._grant_time_s) / self._granted_frame_count
            self._granted_frame_count = 0
        return now_s
