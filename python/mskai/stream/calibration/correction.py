"""Streaming correction of the delays, gains and phases of a calibration, and tagging of the corrected samples.

Output sample k corresponds to input sample k of channel 0, so offsets and timestamps need no adjustment. The output
therefore waits for the most delayed channel, and ends that many samples before the input.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from ...core.calibration import delay
from ...core.calibration.model import Calibration
from ...messages.tags import CALIBRATION_MEASURING, CALIBRATION_STATE_KEY, StreamTag
from ..clipping import ClippingTagger, find_clipped_indices
from .correction_tag import CORRECTION_TAG_KEY, AppliedCorrection

# Empirical: spare buffer capacity, so that several chunks fit between two compactions.
_SPARE_CAPACITY_SAMPLES = 2**15


class ChannelCorrector:
    """Applies a calibration to one stream. The output is independent of the chunk sizes, up to float32 rounding.

    Args:
        calibration: The initial calibration.
        max_delay: The largest delay, in samples, of any calibration later passed to ``set_calibration``.

    Attributes:
        input_sample_count: Samples per channel pushed so far.
        output_sample_count: Samples per channel pulled so far.
        integer_delays: Delay of each channel relative to channel 0, rounded to samples.
    """

    def __init__(self, calibration: Calibration, max_delay: int = 0) -> None:
        self.input_sample_count = self.output_sample_count = 0
        self.set_calibration(calibration)
        self._history_length = max(self._left_margin, max_delay + delay.FILTER_HALF_LENGTH)
        self._buffer = np.zeros((len(self._delays), self._history_length), np.complex64)
        self._buffer_start_offset = -self._history_length
        self._discontinuity_offsets = deque([0])

    def set_calibration(self, calibration: Calibration) -> None:
        """Apply ``calibration`` from the next output sample on."""
        self._delays = calibration.relative_delay_samples
        self._delay_filter = delay.FractionalDelayFilter(self._delays, 1 / calibration.complex_gains)
        self._left_margin, self._right_margin = delay.compute_shift_margins(self._delays)
        self.integer_delays = [round(float(channel_delay)) for channel_delay in self._delays]

    def mark_discontinuity(self) -> None:
        """Mark a discontinuity, from lost samples or a retune, before the next input sample.

        Where the channel delays would mix both sides of it in one snapshot, all channels output zeros, which do not
        bias a bearing. The start of the stream is also a discontinuity.
        """
        self._discontinuity_offsets.append(self.input_sample_count)

    @property
    def ready_sample_count(self) -> int:
        """The number of samples that can be pulled. If negative, that many more must be pushed first."""
        return self.input_sample_count - self._right_margin - self.output_sample_count

    def push_samples(self, rows: np.ndarray | Sequence[np.ndarray]) -> None:
        """Append a copy of the next samples, shape (M, n)."""
        count = len(rows[0])
        if self.input_sample_count + count - self._buffer_start_offset > self._buffer.shape[1]:
            self._reserve_capacity(count)
        column = self.input_sample_count - self._buffer_start_offset
        for target, row in zip(self._buffer, rows, strict=True):
            target[column : column + count] = row
        self.input_sample_count += count

    def pull_samples(self, max_count: int) -> np.ndarray:
        """Return the next corrected samples, shape (M, n) with n <= ``max_count``."""
        samples = np.empty((len(self._buffer), max(0, min(max_count, self.ready_sample_count))), np.complex64)
        self.pull_samples_into(samples)
        return samples

    def pull_samples_into(self, targets: np.ndarray | Sequence[np.ndarray]) -> None:
        """Fill each channel's target array with the next corrected samples, which must be ready."""
        with np.errstate(all="ignore"):  # non-finite samples pass through, and the estimator reports them
            self._delay_filter.write_output(self._buffer, self.output_sample_count - self._buffer_start_offset, targets)
        self._zero_discontinuities(targets)
        self.output_sample_count += len(targets[0])

    def peek_uncorrected_samples(self, count: int) -> list[np.ndarray]:
        """Return views of the input samples that align with the next ``count`` ready output samples."""
        starts = (self.output_sample_count - self._buffer_start_offset + shift for shift in self.integer_delays)
        return [row[start : start + count] for row, start in zip(self._buffer, starts, strict=True)]

    def _zero_discontinuities(self, targets: np.ndarray | Sequence[np.ndarray]) -> None:
        zeros_before, zeros_after = max(self.integer_delays), -min(self.integer_delays)
        while self._discontinuity_offsets and self._discontinuity_offsets[0] + zeros_after <= self.output_sample_count:
            self._discontinuity_offsets.popleft()
        for offset in self._discontinuity_offsets:
            for target in targets:
                target[
                    max(0, offset - zeros_before - self.output_sample_count) : offset
                    + zeros_after
                    - self.output_sample_count
                ] = 0

    def _reserve_capacity(self, count: int) -> None:
        buffer_start_offset = self.output_sample_count - self._history_length
        retained = self._buffer[
            :, buffer_start_offset - self._buffer_start_offset : self.input_sample_count - self._buffer_start_offset
        ]
        required_capacity = retained.shape[1] + count
        if required_capacity + _SPARE_CAPACITY_SAMPLES > self._buffer.shape[1]:
            self._buffer = np.empty((len(retained), required_capacity + 2 * _SPARE_CAPACITY_SAMPLES), np.complex64)
        for target, row in zip(self._buffer, retained, strict=True):
            target[: len(row)] = row
        self._buffer_start_offset = buffer_start_offset


class TaggingCorrector(ChannelCorrector):
    """A corrector that also generates ``calibration``, ``correction`` and ``clipped`` tags.

    Attributes:
        full_scale: Value of I or Q at which a receiver clips, or None to generate no ``clipped`` tags.
        exclude_channels: Channels that are not checked for clipping.
    """

    def __init__(self, calibration: Calibration, max_delay: int) -> None:
        self.full_scale: float | None = None
        self.exclude_channels: Sequence[int] = ()
        self._clip_tagger = ClippingTagger()
        self._tags: list[StreamTag] = []
        self._pending_states: deque[tuple[int, str]] = deque()
        self._last_state: str | None = None
        self._untagged_calibration: Calibration | None = None
        self._scheduled_calibrations: deque[tuple[int, Calibration]] = deque()
        super().__init__(calibration, max_delay)
        if calibration == Calibration.from_channel_count(len(calibration.gain_db)):
            self._untagged_calibration = None

    def set_calibration(self, calibration: Calibration) -> None:
        """Apply ``calibration`` from the next output sample on, and put a ``correction`` tag on that sample."""
        self._scheduled_calibrations.clear()
        self._activate_calibration(calibration)

    def schedule_calibration(self, calibration: Calibration) -> None:
        """Apply ``calibration`` from the next input sample on. Pending output keeps its calibration."""
        self._scheduled_calibrations.append((self.input_sample_count, calibration))
        self._reserve_scheduled_margins()

    def _activate_calibration(self, calibration: Calibration) -> None:
        super().set_calibration(calibration)
        self._untagged_calibration = calibration
        self._reserve_scheduled_margins()

    def _reserve_scheduled_margins(self) -> None:
        for _, calibration in self._scheduled_calibrations:
            _, right_margin = delay.compute_shift_margins(calibration.relative_delay_samples)
            self._right_margin = max(self._right_margin, right_margin)

    def set_calibration_state(self, offset: int, state: str) -> None:
        """Schedule a ``calibration`` tag with ``state`` at input ``offset``, unless the state is unchanged."""
        if state == self._last_state:
            return
        if state == CALIBRATION_MEASURING:
            # The output lags the input, and its pending samples already depend on input after this offset.
            offset = self.output_sample_count
        while self._pending_states and self._pending_states[-1][0] >= offset:
            self._pending_states.pop()
        self._pending_states.append((offset, state))
        self._last_state = state

    def pull_samples_into(self, targets: np.ndarray | Sequence[np.ndarray]) -> None:
        """Fill each channel's target array with corrected samples, and queue their tags for ``pop_tags``."""
        scheduled = self._scheduled_calibrations
        while scheduled and (count := scheduled[0][0] - self.output_sample_count) < len(targets[0]):
            self._pull_segment_into([target[:count] for target in targets])
            self._activate_calibration(scheduled.popleft()[1])
            targets = [target[count:] for target in targets]
        self._pull_segment_into(targets)

    def _pull_segment_into(self, targets: np.ndarray | Sequence[np.ndarray]) -> None:
        start_offset, count = self.output_sample_count, len(targets[0])
        if not count:
            return
        clipped_indices = self._find_clipped_indices(count, self.full_scale) if self.full_scale else np.empty(0, int)
        super().pull_samples_into(targets)

        self._tags += self._clip_tagger.generate_tags(start_offset + clipped_indices, self.output_sample_count)
        if self._untagged_calibration:
            self._tags.append(
                (start_offset, CORRECTION_TAG_KEY, AppliedCorrection.encode_tag_value(self._untagged_calibration))
            )
            self._untagged_calibration = None
        while self._pending_states and self._pending_states[0][0] < self.output_sample_count:
            offset, state = self._pending_states.popleft()
            self._tags.append((max(offset, start_offset), CALIBRATION_STATE_KEY, state))

    def _find_clipped_indices(self, count: int, full_scale: float) -> np.ndarray:
        rows = [
            row
            for channel, row in enumerate(self.peek_uncorrected_samples(count))
            if channel not in self.exclude_channels
        ]
        return find_clipped_indices(rows, full_scale)

    def pop_tags(self) -> list[StreamTag]:
        """Remove and return the tags of the samples pulled since the previous call, sorted by offset."""
        tags, self._tags = self._tags, []
        return sorted(tags, key=lambda tag: tag[0])
