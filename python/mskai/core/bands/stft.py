"""Streaming short-time Fourier transform (STFT) of a frame, and the covariance matrices computed from it."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import fft

from ..covariance import compute_subframe_length
from ..dc_offset import detect_dc_offsets
from ..linalg import conjugate_transpose
from ..moments import SampleMoments, compute_outer_products
from .config import ChannelizerConfig
from .subbands import BandMembership

# Resource limit: samples over all channels that are transformed at once.
_MAX_GROUP_SAMPLES = 2**19
# Empirical: the image correlation is computed only if the mirrored subband is stronger by this factor.
_MIN_MIRROR_POWER_RATIO = 4
# Empirical: padding after each segment, because a power-of-two row stride causes cache conflicts.
_ROW_PADDING_SAMPLES = 8

# Derived: the largest Doppler shift between two paths, by which `compute_subframe_length` is defined.
_MAX_DOPPLER_CYCLES_PER_SUBFRAME = 1 / 6
# Empirical: minimum length of a subframe.
_MIN_SUBFRAME_SAMPLES = 32
# Empirical: a frequency strip with this many snapshots is about 10 kHz wide, which tolerates a multipath delay of 25
# microseconds. The number of strips is a resource limit.
_SNAPSHOTS_PER_STRIP, _MAX_STRIPS = 22, 24


class StftAccumulator:
    """Accumulate one frame into subband covariance matrices. The result does not depend on the chunk sizes.

    Call `add_samples` until `sample_count` equals `config.num_snapshots`. All sums are scaled as powers.

    Attributes:
        config: Channelizer layout.
        sample_count: Samples per channel received so far.
        covariance: Subband covariance matrices without the DC component of each segment, shape (S, M, M).
        dc_covariance: Covariance of the removed DC components, shape (M, M).
        offset_covariance: The part of `dc_covariance` that `remove_dc=None` discards as an offset.
        bin_power: Mean channel power per bin in ascending frequency, shape (fft_size,).
        retained_spectra: Spectra of the first group of segments, shape (fft_size, segments, M).
        retained_dc_amplitudes: DC amplitudes of those segments, less that offset, shape (segments, M).
    """

    def __init__(self, config: ChannelizerConfig) -> None:
        self.config = config
        self.sample_count = 0
        channel_count, subband_count, segment_layout = (
            config.num_channels,
            len(config.subband_layout.first_bins),
            config.segment_layout,
        )
        self._segments_per_group = min(
            segment_layout.segment_count, max(1, _MAX_GROUP_SAMPLES // (channel_count * segment_layout.fft_size))
        )
        # A sum over several groups needs double precision.
        self.covariance = np.zeros(
            (subband_count, channel_count, channel_count),
            np.complex64 if self._segments_per_group == segment_layout.segment_count else complex,
        )
        self.dc_covariance = np.zeros((channel_count, channel_count), complex)
        self.offset_covariance = np.zeros((channel_count, channel_count), complex)
        self._weighted_dc_sum = np.zeros(channel_count, complex)
        self.bin_power = np.zeros(segment_layout.fft_size)
        self.retained_spectra = np.zeros((segment_layout.fft_size, 0, channel_count), np.complex64)
        self.retained_dc_amplitudes = np.zeros((0, channel_count), complex)
        self._image_correlation = np.zeros(
            (subband_count, channel_count), complex
        )  # of the segments that are not retained
        self._completed_segment_count = 0
        self._buffer = self._allocate_buffer(0)  # segments being filled, (segments, M, samples)

    def add_samples(self, rows: Sequence[np.ndarray] | np.ndarray) -> None:
        """Append samples to the frame.

        Args:
            rows: The next samples of each channel, shape (M, n).

        Raises:
            ValueError: The frame would exceed `config.num_snapshots`.
        """
        segment_layout, first, stop = self.config.segment_layout, self.sample_count, self.sample_count + len(rows[0])
        if stop > self.config.num_snapshots:
            raise ValueError(
                f"rows would extend the frame to {stop} samples, but num_snapshots is {self.config.num_snapshots}"
            )
        while self.sample_count < stop:
            if not self.sample_count:
                self._buffer = self._allocate_buffer(self._segments_per_group)
            group_start = self._completed_segment_count * segment_layout.hop_length
            group_stop = min(
                group_start + len(self._buffer) * segment_layout.hop_length + segment_layout.taper_length,
                self.config.num_snapshots,
            )
            chunk_stop = min(stop, group_stop)
            self._copy_to_buffer(
                [row[self.sample_count - first : chunk_stop - first] for row in rows], self.sample_count - group_start
            )
            self.sample_count = chunk_stop
            if chunk_stop == group_stop:
                self._process_group()

    @property
    def is_dc_within_doppler_shift(self) -> bool:
        """Whether the mean frequency of `retained_dc_amplitudes` suits an echo of a carrier at exactly 0 Hz."""
        amplitudes, config = self.retained_dc_amplitudes, self.config
        cycles_per_sample = np.angle(np.vdot(amplitudes[:-1], amplitudes[1:])) / (
            2 * np.pi * config.segment_layout.hop_length
        )
        subframe_length = compute_subframe_length(config.span_hz, config.center_freq)
        # Removing the mean raises the frequency of what remains by up to one cycle per frame.
        return bool(
            abs(cycles_per_sample) < _MAX_DOPPLER_CYCLES_PER_SUBFRAME / subframe_length + 1 / config.num_snapshots
        )

    def compute_image_correlation(self, subbands: np.ndarray) -> np.ndarray:
        """Compute the sum of X(f) X(-f) in `subbands`, shape (n, M). It is 0 unless the mirror is far stronger."""
        return self._image_correlation[subbands] + self._correlate_mirrored_bins(
            self.retained_spectra, fft.ifftshift(self.bin_power), subbands
        )

    def _copy_to_buffer(self, rows: list[np.ndarray], position: int) -> None:
        """Copy samples to the segments, from `position` in the group. Overlaps are filled by `_apply_windows`."""
        hop_length, count = self.config.segment_layout.hop_length, len(rows[0])
        last = len(self._buffer) - 1
        copied_count = 0
        while copied_count < count:
            index = min((position + copied_count) // hop_length, last)
            start = position + copied_count - index * hop_length
            # Copy as many complete hops as possible at once. Only the group's last segment receives its falling taper
            # here.
            full_hop_count = min((count - copied_count) // hop_length, last - index) if start == 0 else 0
            if full_hop_count:
                target = self._buffer[index : index + full_hop_count, :, :hop_length]
            else:
                capacity = count if index == last else hop_length - start
                target = self._buffer[index : index + 1, :, start : start + min(count - copied_count, capacity)]
            for channel, row in zip(target.swapaxes(0, 1), rows, strict=True):
                channel[:] = row[copied_count : copied_count + channel.size].reshape(channel.shape)
            copied_count += target[:, 0].size

    @np.errstate(all="ignore")
    def _process_group(self) -> None:
        """Transform the buffered segments, add them to the sums, and start the next group."""
        segment_layout, group = self.config.segment_layout, self._buffer
        self._completed_segment_count += len(group)
        remaining_count = segment_layout.segment_count - self._completed_segment_count
        overlap = group[-1, :, segment_layout.hop_length : segment_layout.fft_size].copy()
        self._apply_windows(group, segment_layout.fft_size if remaining_count else segment_layout.last_segment_length)

        # Transform in place while the samples are in the cache, and then transpose to (bins, segments, M).
        row_spectra = fft.fft(group.reshape(-1, group.shape[2])[:, : segment_layout.fft_size], overwrite_x=True)
        transformed = row_spectra.T.reshape(segment_layout.fft_size, *group.shape[:2])
        spectra = transformed.copy()
        dc_amplitudes = self._remove_dc(spectra, ends_frame=not remaining_count)
        power = _compute_bin_power(spectra) / (segment_layout.power_gain * self.config.num_channels)
        self.bin_power += fft.fftshift(power)
        if self.retained_spectra.size:
            self._image_correlation += self._correlate_mirrored_bins(
                spectra, power, np.arange(len(self._image_correlation))
            )
        else:
            # Retain the original buffer, so that the next frame's copy reuses cached memory.
            transformed[segment_layout.dc_bins] = spectra[segment_layout.dc_bins]
            self.retained_spectra, self.retained_dc_amplitudes = transformed, dc_amplitudes
        self._add_covariance(
            self._compute_configured_products(spectra)
            if self.config.has_configured_bands
            else self._compute_uniform_products(spectra)
        )
        if self.config.remove_dc is None:
            self._weighted_dc_sum += (
                segment_layout.dc_weights[: self._completed_segment_count][-len(group) :] @ dc_amplitudes
            )
            if not remaining_count:
                self._separate_dc_offset()

        self._buffer = self._allocate_buffer(min(remaining_count, self._segments_per_group))
        self._buffer[:1, :, : segment_layout.taper_length] = overlap

    def _allocate_buffer(self, segment_count: int) -> np.ndarray:
        return np.empty(
            (segment_count, self.config.num_channels, self.config.segment_layout.fft_size + _ROW_PADDING_SAMPLES),
            np.complex64,
        )

    def _apply_windows(self, group: np.ndarray, last_length: int) -> None:
        """Copy each segment's overlap from the next segment, and taper both ends."""
        segment_layout = self.config.segment_layout
        hop_length, taper_length = segment_layout.hop_length, segment_layout.taper_length
        group[:-1, :, hop_length : hop_length + taper_length] = group[1:, :, :taper_length]
        group[-1, :, last_length:] = 0
        components = group.view(np.float32)  # real multiplication is faster than complex
        rising_taper = segment_layout.rising_taper.repeat(2)
        falling_taper = rising_taper[::-1].copy()
        components[..., : 2 * taper_length] *= rising_taper
        components[:-1, :, 2 * hop_length : 2 * (hop_length + taper_length)] *= falling_taper
        components[-1, :, 2 * (last_length - taper_length) : 2 * last_length] *= falling_taper

    def _remove_dc(self, spectra: np.ndarray, ends_frame: bool) -> np.ndarray:
        """Project DC out of each segment, add it to `dc_covariance`, and return its (segments, M) amplitudes."""
        segment_layout, channel_count = self.config.segment_layout, self.config.num_channels
        components = spectra.view(np.float32).reshape(len(spectra), -1)
        full_dc_spectrum, last_dc_spectrum = segment_layout.dc_spectra
        if ends_frame:
            amplitudes = [
                _project_out_dc(full_dc_spectrum, components[:, : -2 * channel_count]),
                _project_out_dc(last_dc_spectrum, components[:, -2 * channel_count :]),
            ]
        else:
            amplitudes = [_project_out_dc(full_dc_spectrum, components)]
        by_channel = np.concatenate(amplitudes, dtype=complex).reshape(-1, channel_count).T
        self.dc_covariance += by_channel @ conjugate_transpose(by_channel) / segment_layout.power_gain
        return by_channel.T

    def _separate_dc_offset(self) -> None:
        """Set `offset_covariance` if the frame's mean is significant against the spectral density around 0 Hz.

        The variation between segments is not part of the offset, so a carrier slightly off 0 Hz is preserved.
        """
        segment_layout, subband_layout = self.config.segment_layout, self.config.subband_layout
        if (subband := subband_layout.dc_subband_index) is None:
            return
        offset = self._weighted_dc_sum[None] / np.sqrt(segment_layout.power_gain)
        offset_covariance = compute_outer_products(offset)
        # The subband's snapshots are a unitary transform of samples with these moments.
        covariance = self.covariance[subband] + self.dc_covariance - offset_covariance
        snapshot_count = int(subband_layout.bin_counts[subband]) * segment_layout.segment_count
        if detect_dc_offsets(SampleMoments(snapshot_count, offset, covariance, np.zeros_like(offset)))[0]:
            self.offset_covariance = offset_covariance[0]
            retained_weights = segment_layout.dc_weights[: len(self.retained_dc_amplitudes), None]
            self.retained_dc_amplitudes = self.retained_dc_amplitudes - retained_weights * self._weighted_dc_sum

    def _compute_configured_products(self, spectra: np.ndarray) -> np.ndarray:
        snapshots = _gather_snapshots(
            spectra, self.config.subband_layout.bin_indices, self.config.subband_layout.bin_mask
        )
        return snapshots.swapaxes(1, 2) @ snapshots

    def _compute_uniform_products(self, spectra: np.ndarray) -> np.ndarray:
        """Compute the (S, 2 M, 2 M) real Gram matrices of uniform subbands without copying the snapshots."""
        subband_count, channel_count = self.config.subband_count, self.config.num_channels
        positive_half, negative_half = spectra.view(np.float32).reshape(2, subband_count // 2, -1, 2 * channel_count)
        products = np.empty((subband_count, 2 * channel_count, 2 * channel_count), np.float32)
        np.matmul(negative_half.swapaxes(1, 2), negative_half, out=products[: subband_count // 2])
        np.matmul(positive_half.swapaxes(1, 2), positive_half, out=products[subband_count // 2 :])
        return products

    def _add_covariance(self, products: np.ndarray) -> None:
        """Add the complex covariance that the (S, 2 M, 2 M) Gram matrices of real and imaginary parts represent."""
        flat = products.reshape(len(products), 4 * self.config.num_channels**2)
        first, second, signs = _get_product_indices(self.config.num_channels)
        sums = flat.take(second, 1) * signs
        sums += flat.take(first, 1)
        sums *= np.float32(1 / self.config.segment_layout.power_gain)
        self.covariance += sums.view(np.complex64).reshape(self.covariance.shape)

    def _correlate_mirrored_bins(self, spectra: np.ndarray, power: np.ndarray, subbands: np.ndarray) -> np.ndarray:
        """Compute the image correlation of `subbands` in one group. `power` is per bin, in FFT order."""
        bins, bin_mask = self.config.subband_layout.bin_indices[subbands], self.config.subband_layout.bin_mask[subbands]
        candidates = np.flatnonzero(
            (power[-bins] * bin_mask).sum(1) > _MIN_MIRROR_POWER_RATIO * (power[bins] * bin_mask).sum(1)
        )
        snapshots, mirror_snapshots = (
            _gather_snapshots(spectra, side[candidates], bin_mask[candidates]).view(np.complex64)
            for side in (bins, -bins)
        )
        correlation = np.zeros((len(subbands), self.config.num_channels), complex)
        correlation[candidates] = (
            np.einsum("csm,csm->cm", snapshots, mirror_snapshots) / self.config.segment_layout.power_gain
        )
        return correlation


class BandSubframeProvider:
    """Lazy short-time covariance matrices of the bands of a `BandBatch`, for multipath detection.

    A subframe is several STFT segments, or a part of a long one. Subframes cover only the retained spectra, which are
    up to 2^19 samples over all channels. They are not focused.

    Args:
        accumulators: STFT sums of each frame.
        frame_indices: Frame of each band, shape (B,).
        membership: Subbands of the bands.
        membership_indices: Index of each band in `membership`, or -1 for none, shape (B,).
        has_dc: Whether each band includes its frame's DC component, shape (B,).
    """

    def __init__(
        self,
        accumulators: Sequence[StftAccumulator],
        frame_indices: np.ndarray,
        membership: BandMembership,
        membership_indices: np.ndarray,
        has_dc: np.ndarray,
    ) -> None:
        self._accumulators, self._frame_indices = accumulators, frame_indices
        self._membership, self._membership_indices, self._has_dc = membership, membership_indices, has_dc

    def __call__(
        self, rows: np.ndarray | Sequence[int], split_by_frequency: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Compute the covariance matrices of K consecutive subframes. K is 1 for a very short frame.

        Args:
            rows: Indices of n bands in the batch.
            split_by_frequency: Also divide wide bands into frequency strips, so that a multipath delay does not
                decorrelate the paths. Rows of narrower bands are padded with zeros.

        Returns:
            The covariance matrices, shape (n, K, M, M), and their effective snapshot counts, shape (n, K). If the
            subframes cover the frame, the matrices sum to the band's covariance.
        """
        config = self._accumulators[0].config
        segment_layout, channel_count = config.segment_layout, config.num_channels
        part_count, subframe_by_part, fractions = _divide_into_subframes(
            config, self._accumulators[0].retained_spectra.shape[1]
        )
        first_parts = np.flatnonzero(np.diff(subframe_by_part, prepend=-1))
        fractions = np.add.reduceat(fractions, first_parts)
        bands = [self._gather_snapshots(row) for row in rows]
        band_snapshot_counts = segment_layout.effective_snapshot_counts[[bin_count for _, bin_count in bands]]
        strip_counts = (
            (split_by_frequency * band_snapshot_counts * fractions.max() / _SNAPSHOTS_PER_STRIP)
            .astype(int)
            .clip(1, _MAX_STRIPS)
        )
        covariance = np.zeros(
            (len(rows), strip_counts.max(initial=1), len(first_parts), channel_count, channel_count), complex
        )
        snapshot_count = np.zeros(covariance.shape[:3])
        for row, (snapshots, _) in enumerate(bands):
            snapshot_count[row, : strip_counts[row]] = band_snapshot_counts[row] / strip_counts[row] * fractions
            for strip, strip_spectra in enumerate(
                np.array_split(snapshots, strip_counts[row]) if strip_counts[row] > 1 else [snapshots]
            ):
                by_part = (
                    _transform_to_time_domain(strip_spectra, part_count) if part_count > 1 else strip_spectra
                ).transpose(1, 2, 0)
                covariance[row, strip] = (
                    np.add.reduceat(by_part @ conjugate_transpose(by_part), first_parts) / segment_layout.power_gain
                )
        return covariance.reshape(len(rows), -1, channel_count, channel_count), snapshot_count.reshape(len(rows), -1)

    def _gather_snapshots(self, row: int) -> tuple[np.ndarray, int]:
        """Return the band's spectra from its first to its last bin, (bins, segments, M), and its member bin count."""
        accumulator, membership = self._accumulators[self._frame_indices[row]], self._membership
        layout = accumulator.config.subband_layout
        band_subbands = membership.subband_indices[membership.band_indices == self._membership_indices[row]] % max(
            1, len(layout.first_bins)
        )
        bins = layout.bin_indices[band_subbands][layout.bin_mask[band_subbands]]
        covered_bins = np.append(bins, 0) if self._has_dc[row] else bins
        first_bin = covered_bins.min()
        snapshots = np.zeros(
            (covered_bins.max() + 1 - first_bin, *accumulator.retained_spectra.shape[1:]), np.complex64
        )
        snapshots[bins - first_bin] = accumulator.retained_spectra[bins]
        if self._has_dc[row]:
            snapshots[-first_bin] += accumulator.retained_dc_amplitudes
        return snapshots, max(len(bins), 1)


def _compute_bin_power(spectra: np.ndarray) -> np.ndarray:
    """Compute the power of each bin, summed over segments and channels."""
    components = spectra.view(np.float32).reshape(len(spectra), -1)
    power: np.ndarray = np.einsum("kn,kn->k", components, components)
    return power


def _project_out_dc(dc_spectrum: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Subtract in place each spectrum's projection onto the unit vector `dc_spectrum`, and return the amplitudes.

    `dc_spectrum` is centered on 0 Hz. Each spectrum is a pair of columns of `components`: real and imaginary part.
    """
    radius = len(dc_spectrum) // 2
    dc_components = dc_spectrum.view(np.float32).reshape(-1, 2)
    dc_negative, dc_positive = dc_components[:radius], dc_components[radius:]
    negative_bins, positive_bins = components[-radius:], components[:radius]
    real_projection, imaginary_projection = (dc_negative.T @ negative_bins + dc_positive.T @ positive_bins).view(
        np.complex64
    )
    amplitudes = real_projection - 1j * imaginary_projection
    amplitude_components = np.array([amplitudes, 1j * amplitudes]).view(np.float32)
    negative_bins -= dc_negative @ amplitude_components
    positive_bins -= dc_positive @ amplitude_components
    return amplitudes


def _gather_snapshots(spectra: np.ndarray, bins: np.ndarray, bin_mask: np.ndarray) -> np.ndarray:
    """Gather (S, snapshots, 2 M) real and imaginary parts, because BLAS is fast only for real small products."""
    _, segment_count, channel_count = spectra.shape
    snapshots = np.ascontiguousarray(spectra[bins])
    snapshots[~bin_mask] = 0
    return snapshots.view(np.float32).reshape(len(bins), bins.shape[1] * segment_count, 2 * channel_count)


@cache
def _get_product_indices(channel_count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two Gram matrix indices, and the sign, that form each real and imaginary part of x[m] conj(x[n])."""
    indices = np.arange(4 * channel_count**2).reshape(channel_count, 2, channel_count, 2)
    first = np.stack([indices[:, 0, :, 0], indices[:, 1, :, 0]], -1)
    second = np.stack([indices[:, 1, :, 1], indices[:, 0, :, 1]], -1)
    return first.ravel(), second.ravel(), np.tile(np.array([1, -1], np.float32), channel_count**2)


def _divide_into_subframes(config: ChannelizerConfig, segment_count: int) -> tuple[int, np.ndarray, np.ndarray]:
    """Return the number of parts per segment, and each part's subframe index and fraction of the frame."""
    segment_layout = config.segment_layout
    target_length = max(compute_subframe_length(config.span_hz, config.center_freq), _MIN_SUBFRAME_SAMPLES)
    part_count = max(1, round(segment_layout.fft_size / target_length))
    edges = np.arange(part_count) * segment_layout.fft_size // part_count
    full_fractions, last_fractions = (
        np.add.reduceat(segment_layout.windows**2, edges, 1) * segment_layout.fft_size / segment_layout.power_gain
    )
    fractions = np.concatenate(
        [
            np.tile(full_fractions, segment_count - 1),
            last_fractions if segment_count == segment_layout.segment_count else full_fractions,
        ]
    )
    # Assign each part to the subframe that contains its midpoint, with time weighted by the squared window.
    duration = fractions.sum() * config.num_snapshots / target_length
    midpoints = (fractions.cumsum() - fractions / 2) / fractions.sum()
    subframe_count = max(1, round(duration))
    return part_count, np.minimum(midpoints * subframe_count, subframe_count - 1).astype(int), fractions


def _transform_to_time_domain(snapshots: np.ndarray, part_count: int) -> np.ndarray:
    """Convert adjacent bins, (bins, segments, M), to time samples, (part_length, segments * part_count, M)."""
    bin_count, _, channel_count = snapshots.shape
    part_length = -(-bin_count // part_count)
    samples = fft.ifft(snapshots, part_length * part_count, axis=0, norm="ortho")
    return (
        samples.reshape(part_count, part_length, -1, channel_count)
        .transpose(1, 2, 0, 3)
        .reshape(part_length, -1, channel_count)
    )
