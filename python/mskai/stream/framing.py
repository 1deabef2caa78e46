"""Division of a stream into frames, and conversion of frames to covariances or spectra."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..core.bands import ChannelizerConfig, StftAccumulator
from ..core.covariance import (
    CovarianceAccumulator,
    CovarianceBatch,
    CovarianceProvider,
    compute_subframe_indices,
    make_provider_from_snapshots,
)
from ..core.snapshot_count import MAX_EXCERPT_LENGTH

# Resource limit, summed over all channels. Beyond it, an incomplete non-overlapping frame is reduced to running sums.
_MAX_BUFFERED_SAMPLES = 2**18


class FrameConfig(NamedTuple):
    """Frame layout and preprocessing.

    Attributes:
        length: Samples per channel in a frame.
        hop: Samples between the starts of consecutive frames.
        remove_dc: Whether each frame's mean is subtracted, or None to subtract it where it is significant.
        channelizer_config: Division into subbands, or None to process the full span.
        subframe_length: Samples per subframe, or None if the sample rate is unknown.
        source_count: The fixed number of sources, or 0. It determines the precision that a covariance needs.
    """

    length: int
    hop: int
    remove_dc: bool | None
    channelizer_config: ChannelizerConfig | None
    subframe_length: float | None = None
    source_count: int = 0


class Framer:
    """Divides samples into frames, and buffers those of incomplete frames.

    After each ``push_samples``, the caller must pop or skip all ready frames, and then call ``release_input``. Input
    that needs no earlier samples is read without a copy until then.

    Attributes:
        config: The frame configuration in effect.
        frame_start_offset: Stream offset of the first frame that has not been popped or skipped.
        next_sample_offset: Stream offset of the next input sample.
    """

    def __init__(self, num_channels: int, config: FrameConfig, start_offset: int) -> None:
        self.config = self._requested_config = config
        self.frame_start_offset = self.next_sample_offset = start_offset
        self._buffer = np.empty((num_channels, 0), np.complex64)
        self._write_index = 0  # buffer column for the next sample
        self._input_rows: list[np.ndarray] = []  # the caller's arrays, while they are used instead of the buffer
        self._accumulator: CovarianceAccumulator | StftAccumulator | None = None
        self._subframe_samples: list[np.ndarray] = []  # kept beside a CovarianceAccumulator's sums
        self._excerpts: list[np.ndarray] = []  # likewise, the first samples of the frame

    @property
    def ready_frame_count(self) -> int:
        """The number of complete frames that can be popped in one call."""
        count = max(0, (self.next_sample_offset - self.frame_start_offset - self.config.length) // self.config.hop + 1)
        return min(count, 1) if self._accumulator else count

    @property
    def pending_frame_count(self) -> int:
        """The number of frames that have started and have not been popped or skipped."""
        return len(range(self.frame_start_offset, self.next_sample_offset, self.config.hop))

    def count_required_samples(self, frame_count: int) -> int:
        """Count the additional samples that complete the next ``frame_count`` frames."""
        return (
            self.frame_start_offset + (frame_count - 1) * self.config.hop + self.config.length - self.next_sample_offset
        )

    def round_down_to_frame(self, sample_count: int) -> int:
        """Shorten the next input to end with its last complete frame, if any, so that no remainder must be copied."""
        excess_count = sample_count - self.count_required_samples(1)
        if excess_count < 0 or self.config.hop < self.config.length:
            return sample_count
        return sample_count - excess_count % self.config.hop

    def push_samples(self, rows: Sequence[np.ndarray] | np.ndarray) -> None:
        """Append complex64 samples, shape (M, n), which must not change until ``release_input``."""
        if self._buffered_sample_count:
            self._append_to_buffer(rows, self._buffered_sample_count)
        else:
            self._input_rows = [np.asarray(row, np.complex64) for row in rows]
        self.next_sample_offset += len(rows[0])

    def release_input(self) -> None:
        """Copy or accumulate the samples of incomplete frames, so that the caller can reuse its arrays."""
        if (
            self._buffered_sample_count * len(self._buffer) > _MAX_BUFFERED_SAMPLES
            and self.config.hop >= self.config.length
        ):
            self._accumulate_samples(self._buffered_sample_count)
        if self._input_rows and self._buffered_sample_count:
            self._append_to_buffer(self._get_buffered_samples(), 0)
        self._input_rows = []

    def pop_covariances(self, count: int) -> CovarianceProvider:
        """Remove ``count`` ready frames and return their covariances, which are valid until ``release_input``."""
        if isinstance(self._accumulator, CovarianceAccumulator):
            self._accumulate_samples(self.config.length - self._accumulator.sample_count)
            subframe_indices = compute_subframe_indices(self.config.length, self.config.subframe_length)
            subframe_samples = np.concatenate(self._subframe_samples, axis=1)[:, None]
            provider = _make_single_frame_provider(
                self._accumulator.compute_batch(
                    subframe_samples,
                    np.arange(subframe_indices.size).reshape(subframe_indices.shape),
                    np.concatenate(self._excerpts, axis=1)[:, None],
                )
            )
        else:
            provider = make_provider_from_snapshots(
                self._get_frame_views(count),
                self.config.remove_dc,
                self.config.subframe_length,
                MAX_EXCERPT_LENGTH,
                self.config.source_count,
            )
        self.skip_frames(count)
        return provider

    def pop_spectra(self, count: int, channelizer_config: ChannelizerConfig) -> list[StftAccumulator]:
        """Remove ``count`` ready frames and return their STFTs. ``channelizer_config`` must be that of ``config``."""
        if isinstance(self._accumulator, StftAccumulator):
            self._accumulate_samples(self.config.length - self._accumulator.sample_count)
            spectra = [self._accumulator]
        else:
            spectra = [StftAccumulator(channelizer_config) for _ in range(count)]
            for spectrum, frame in zip(spectra, zip(*self._get_frame_views(count), strict=True), strict=True):
                spectrum.add_samples(frame)
        self.skip_frames(count)
        return spectra

    def skip_frames(self, count: int) -> None:
        """Advance by ``count`` frames without processing them."""
        self.frame_start_offset += count * self.config.hop
        self._accumulator = None
        self.set_config(self._requested_config)

    def discard_pending_frames(self) -> None:
        """Discard all pending frames, and start a new frame at the next sample."""
        self.frame_start_offset = self.next_sample_offset
        self.config = self._requested_config
        self._accumulator = None

    def set_config(self, config: FrameConfig) -> None:
        """Apply ``config`` from the current frame, or from the next if the current one is already reduced to sums."""
        self._requested_config = config
        if not self._accumulator:
            if self.frame_start_offset > self.next_sample_offset:
                self.frame_start_offset = max(
                    self.next_sample_offset, self.frame_start_offset - self.config.hop + config.hop
                )
            self.config = config

    @property
    def _buffered_sample_count(self) -> int:
        return max(
            0,
            self.next_sample_offset
            - self.frame_start_offset
            - (self._accumulator.sample_count if self._accumulator else 0),
        )

    def _get_buffered_samples(self) -> list[np.ndarray]:
        count, rows = self._buffered_sample_count, self._input_rows or self._buffer[:, : self._write_index]
        return [row[len(row) - count :] for row in rows]

    def _get_frame_views(self, count: int) -> list[np.ndarray]:
        """Return a view of the next ``count`` frames of each channel, shape (F, N)."""
        return [
            as_strided(row, (count, self.config.length), (self.config.hop * row.strides[0], row.strides[0]))
            for row in self._get_buffered_samples()
        ]

    def _accumulate_samples(self, count: int) -> None:
        """Add the first ``count`` buffered samples to the running sums of the current frame."""
        rows = [row[:count] for row in self._get_buffered_samples()]
        if self._accumulator is None and self.config.channelizer_config:
            self._accumulator = StftAccumulator(self.config.channelizer_config)
        if isinstance(self._accumulator, StftAccumulator):
            self._accumulator.add_samples(rows)
            return
        channels, first_index = [row[None] for row in rows], 0
        if self._accumulator is None:
            self._accumulator = CovarianceAccumulator(channels, self.config.remove_dc, self.config.source_count)
            self._subframe_samples, self._excerpts = [], []
        else:
            first_index = self._accumulator.sample_count
            self._accumulator.add_samples(channels)
        indices = compute_subframe_indices(self.config.length, self.config.subframe_length).ravel() - first_index
        indices = indices[(indices >= 0) & (indices < count)]
        self._subframe_samples.append(np.array([row[indices] for row in rows]))
        if first_index < MAX_EXCERPT_LENGTH:
            self._excerpts.append(np.array([row[: MAX_EXCERPT_LENGTH - first_index] for row in rows]))

    def _append_to_buffer(self, rows: Sequence[np.ndarray] | np.ndarray, retained_count: int) -> None:
        """Write ``rows`` after the last ``retained_count`` samples of the buffer, and discard those before them."""
        retained = self._buffer[:, self._write_index - retained_count : self._write_index]
        count, capacity = len(rows[0]), self._buffer.shape[1]
        # Compacting costs more than the cache misses of appending, unless few samples are retained.
        if self._write_index + count > capacity or retained_count <= count:
            if retained_count + count > capacity:
                self._buffer = np.empty((len(rows), (retained_count + count) * 5 // 4), np.complex64)
            self._buffer[:, :retained_count], self._write_index = retained, retained_count
        for target, row in zip(self._buffer[:, self._write_index : self._write_index + count], rows, strict=True):
            target[:] = row
        self._write_index += count


def _make_single_frame_provider(batch: CovarianceBatch) -> CovarianceProvider:
    """Wrap the ``batch`` of one frame in a provider that returns it for any slice."""
    return lambda _: batch
