"""Layout of a frame: STFT segments in time, subbands in frequency, and the subbands of each band.

The window is flat except for a short power-complementary taper at each end, where adjacent segments overlap. All
samples except those in the frame's first and last taper have equal weight, at the cost of 1/7 more FFT work.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..linalg import compute_squared_magnitude

# Empirical: width of a uniform subband.
BINS_PER_SUBBAND = 4
# Derived from the window: DC leakage beyond this distance is below -110 dB.
_DC_RADIUS_SUBBANDS = 32

# Resource limits: configured bands are divided into subbands to locate their power, and finer division only costs time.
_MAX_CONFIGURED_SUBBANDS = 512
_MIN_CONFIGURED_SUBBAND_BINS = 8
# Resource limit: subbands from which the noise floor is estimated.
_MAX_NOISE_REFERENCE_SUBBANDS = 128
# Empirical: central fraction of the span that the roll-off of a receiver's filter does not affect.
_PASSBAND_FRACTION = 0.8
# Empirical: noise reference subbands on either side of a configured band, beyond one guard subband, and across the
# span.
_ADJACENT_NOISE_SUBBANDS, _DISTRIBUTED_NOISE_SUBBANDS = 2, 32


class StftSegmentLayout:
    """Windowed STFT segments of a frame of `num_snapshots` samples, for `subband_count` uniform subbands.

    Attributes:
        fft_size: Samples per segment, BINS_PER_SUBBAND * subband_count.
        taper_length: Samples in each taper, which is also the overlap.
        hop_length: Samples between the starts of adjacent segments.
        segment_count: Segments per frame.
        last_segment_length: Samples in the last segment, which is zero-padded.
        rising_taper: Rising edge of the window, shape (taper_length,).
        windows: Windows of a full segment and of the last segment, shape (2, fft_size).
        power_gain: Sum of |X|^2 over all bins and segments for unit input power.
    """

    def __init__(self, num_snapshots: int, subband_count: int) -> None:
        self.fft_size = BINS_PER_SUBBAND * subband_count
        self.taper_length = min(subband_count, num_snapshots) // 2
        # A slightly shorter taper may avoid a nearly empty last segment.
        full_segment_count = (num_snapshots - self.taper_length) // (self.fft_size - self.taper_length)
        exact_taper_length = (full_segment_count * self.fft_size - num_snapshots) // max(1, full_segment_count - 1)
        if 0.9 * self.taper_length < exact_taper_length < self.taper_length:
            self.taper_length = exact_taper_length
        self.hop_length = self.fft_size - self.taper_length
        self.segment_count = math.ceil((num_snapshots - self.taper_length) / self.hop_length)
        self.last_segment_length = num_snapshots - (self.segment_count - 1) * self.hop_length
        # Edge of the Vorbis window, whose sidelobes fall by 18 dB per octave.
        ramp = np.sin(np.pi / 2 * (np.arange(self.taper_length) + 0.5) / max(self.taper_length, 1))
        self.rising_taper = np.sin(np.pi / 2 * ramp**2).astype(np.float32)
        self.windows = np.array([self._build_window(self.fft_size), self._build_window(self.last_segment_length)])
        self._window_counts = np.array([self.segment_count - 1, 1])
        self.power_gain = self.fft_size * float(self._window_counts @ (self.windows**2).sum(1))

    def _build_window(self, length: int) -> np.ndarray:
        window = np.zeros(self.fft_size)
        window[:length] = 1
        window[: self.taper_length] *= self.rising_taper
        window[length - self.taper_length : length] *= self.rising_taper[::-1]
        return window

    @cached_property
    def dc_bins(self) -> np.ndarray:
        """Signed indices of the bins into which DC leaks."""
        radius = min(_DC_RADIUS_SUBBANDS * BINS_PER_SUBBAND, self.fft_size // 2)
        return np.arange(-radius, radius)

    @cached_property
    def dc_spectra(self) -> np.ndarray:
        """Unit-norm spectra of DC in `dc_bins`, for a full segment and for the last segment."""
        spectra = fft.fft(self.windows)[:, self.dc_bins]
        return (spectra / np.linalg.norm(spectra, axis=1, keepdims=True)).astype(np.complex64, order="C")

    @cached_property
    def dc_weights(self) -> np.ndarray:
        """Unit-norm vector of the amplitudes that a constant has in each segment."""
        weights: np.ndarray = np.linalg.norm(self.windows, axis=1).repeat(self._window_counts)
        return weights / np.linalg.norm(weights)

    @cached_property
    def dc_snapshot_loss(self) -> np.ndarray:
        """Number of snapshots that DC removal takes from each bin, in FFT order."""
        loss = np.zeros(self.fft_size)
        loss[self.dc_bins] = self._window_counts @ compute_squared_magnitude(self.dc_spectra)
        return loss

    @cached_property
    def effective_snapshot_counts(self) -> np.ndarray:
        """Entry n is the number of independent white-noise snapshots in n adjacent bins of all segments.

        This is mean^2 / variance of their summed power: Welch's equivalent degrees of freedom (IEEE Trans. Audio
        Electroacoust. 15, 1967), including the correlation between bins as well as between segments.
        """
        within_segment = self._window_counts @ compute_squared_magnitude(fft.fft(self.windows**2))
        overlaps = self.windows[0, self.hop_length :] * self.windows[:, : self.taper_length]
        pair_counts = np.array([max(self.segment_count - 2, 0), min(self.segment_count - 1, 1)])
        covariance_by_lag = within_segment + 2 * pair_counts @ compute_squared_magnitude(
            fft.fft(overlaps, self.fft_size)
        )
        covariance_by_lag[1:] *= 2
        variances = covariance_by_lag.cumsum().cumsum()
        means = np.arange(1, self.fft_size + 1) * self.power_gain / self.fft_size
        return np.concatenate([[0], means**2 / variances])

    @cached_property
    def bin_leakage(self) -> np.ndarray:
        """Entry d is the fraction of a bin's power that leaks into the bin at distance d."""
        return self._compute_leakage(1)

    @cached_property
    def subband_leakage(self) -> np.ndarray:
        """Entry d is the fraction of a subband's power that leaks into the subband at distance d."""
        return self._compute_leakage(BINS_PER_SUBBAND)

    def _compute_leakage(self, bin_count: int) -> np.ndarray:
        """Compute the leakage between groups of `bin_count` bins, in half-bin steps to include off-bin signals."""
        response = self._window_counts @ compute_squared_magnitude(fft.fft(self.windows, 2 * self.fft_size))
        response /= response.sum()
        width = 2 * bin_count
        overlap = np.convolve(np.ones(width), np.ones(width)) / width
        return np.convolve(np.roll(response, width - 1), overlap, "valid")[::width]


class BandMembership:
    """Sparse map in which entry k assigns subband `subband_indices[k]` to band `band_indices[k]`.

    Band indices ascend from 0 without gaps. `band_offsets` is the first entry of each band.
    """

    def __init__(self, band_indices: np.ndarray, subband_indices: np.ndarray) -> None:
        self.band_indices, self.subband_indices = band_indices, subband_indices
        self.band_count = int(band_indices[-1]) + 1 if len(band_indices) else 0
        self.band_offsets = band_indices.searchsorted(np.arange(self.band_count))

    def sum_by_band(self, values: np.ndarray) -> np.ndarray:
        """Sum `values`, which has one row per entry, over the entries of each band."""
        return np.add.reduceat(values, self.band_offsets)

    def select_entries(self, is_selected: np.ndarray) -> "BandMembership":
        """Return the entries in the mask `is_selected`, which must leave at least one per band."""
        return BandMembership(self.band_indices[is_selected], self.subband_indices[is_selected])

    def select_bands(self, is_selected: np.ndarray) -> "BandMembership":
        """Return the bands in the mask `is_selected`, renumbered from 0."""
        is_entry_selected = is_selected[self.band_indices]
        return BandMembership(
            is_selected.cumsum()[self.band_indices[is_entry_selected]] - 1, self.subband_indices[is_entry_selected]
        )


class SubbandLayout(NamedTuple):
    """Subbands in ascending frequency. Bin indices are signed and relative to 0 Hz."""

    first_bins: np.ndarray
    bin_counts: np.ndarray
    dc_snapshot_loss: np.ndarray  # snapshots lost to DC removal
    bin_indices: np.ndarray  # (S, max(bin_counts))
    bin_mask: np.ndarray  # valid entries of bin_indices
    configured_membership: BandMembership  # subbands of the configured bands
    dc_subband_index: int | None  # subband that contains 0 Hz
    noise_bandwidth_bins: np.ndarray  # equivalent noise bandwidth after DC removal
    unassigned_indices: np.ndarray  # subbands of BINS_PER_SUBBAND bins outside all configured bands
    noise_reference_indices: np.ndarray  # unassigned subbands used to estimate the noise floor

    @property
    def center_bins(self) -> np.ndarray:
        """Center of each subband, in fractional bins."""
        return self.first_bins + (self.bin_counts - 1) / 2


@lru_cache(maxsize=4)
def get_segment_layout(num_snapshots: int, subband_count: int) -> StftSegmentLayout:
    """Return a cached layout, so that a retune does not recompute its tables."""
    return StftSegmentLayout(num_snapshots, subband_count)


def build_range_membership(starts: np.ndarray, stops: np.ndarray) -> BandMembership:
    """Build the membership in which band b consists of subbands range(starts[b], stops[b])."""
    counts = stops - starts
    band_indices = np.repeat(np.arange(len(counts)), counts)
    return BandMembership(band_indices, np.arange(len(band_indices)) + (stops - counts.cumsum())[band_indices])


def build_uniform_subbands(segment_layout: StftSegmentLayout) -> SubbandLayout:
    """Divide the entire span into subbands of BINS_PER_SUBBAND bins."""
    first_bins = np.arange(-segment_layout.fft_size // 2, segment_layout.fft_size // 2, BINS_PER_SUBBAND)
    return _build_subband_layout(
        segment_layout,
        first_bins,
        np.full(len(first_bins), BINS_PER_SUBBAND),
        build_range_membership(first_bins[:0], first_bins[:0]),
    )


def build_configured_subbands(
    segment_layout: StftSegmentLayout, center_bins: np.ndarray, bandwidth_bins: np.ndarray, max_count: int
) -> SubbandLayout:
    """Divide configured bands into about `max_count` subbands at most, and add noise reference subbands.

    Overlapping bands have subbands in common.
    """
    nyquist_bin = segment_layout.fft_size // 2
    counts = np.round(bandwidth_bins).clip(1, 2 * segment_layout.fft_size)
    starts = np.ceil(center_bins - counts / 2)
    stops = (starts + counts).clip(1 - nyquist_bin, nyquist_bin).astype(int)
    starts = starts.clip(-nyquist_bin, nyquist_bin - 1).astype(int)

    # The band edges divide the span into intervals. Each interval inside a band is divided into subbands.
    edges = np.union1d(starts, stops)
    is_covered = ((starts[:, None] <= edges[:-1]) & (edges[:-1] < stops[:, None])).any(0)
    interval_starts, interval_stops = edges[:-1][is_covered], edges[1:][is_covered]
    subband_bins = max(
        _MIN_CONFIGURED_SUBBAND_BINS,
        math.ceil((interval_stops - interval_starts).sum() / min(max_count, _MAX_CONFIGURED_SUBBANDS)),
    )
    intervals = build_range_membership(
        np.zeros_like(interval_starts), np.ceil((interval_stops - interval_starts) / subband_bins).astype(int)
    )
    first_bins = interval_starts[intervals.band_indices] + subband_bins * intervals.subband_indices
    bin_counts = np.minimum(subband_bins, interval_stops[intervals.band_indices] - first_bins)
    unassigned = _select_noise_subbands(segment_layout, starts, stops)
    first_bins, bin_counts = (
        np.append(first_bins, unassigned),
        np.append(bin_counts, np.full(len(unassigned), BINS_PER_SUBBAND)),
    )
    order = first_bins.argsort()
    first_bins, bin_counts = first_bins[order], bin_counts[order]
    return _build_subband_layout(
        segment_layout,
        first_bins,
        bin_counts,
        build_range_membership(first_bins.searchsorted(starts), first_bins.searchsorted(stops)),
    )


def _select_noise_subbands(segment_layout: StftSegmentLayout, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the first bins of noise reference subbands outside the bands that span bins `starts` to `stops`."""
    nyquist_bin, count = segment_layout.fft_size // 2, segment_layout.fft_size // BINS_PER_SUBBAND
    is_free = np.ones(count, bool)
    for start, stop in zip(starts + nyquist_bin, stops + nyquist_bin, strict=True):
        is_free[max(start // BINS_PER_SUBBAND - 1, 0) : (stop - 1) // BINS_PER_SUBBAND + 2] = False
    free = np.flatnonzero(is_free)
    if not len(free) or not len(starts):
        return free[:0]
    adjacent = free.searchsorted((starts + nyquist_bin) // BINS_PER_SUBBAND)[:, None] + np.arange(
        -_ADJACENT_NOISE_SUBBANDS, _ADJACENT_NOISE_SUBBANDS
    )
    selected = np.union1d(
        _subsample_uniformly(np.unique(free.take(adjacent, mode="clip")), _MAX_NOISE_REFERENCE_SUBBANDS),
        _subsample_uniformly(free, _DISTRIBUTED_NOISE_SUBBANDS),
    )
    return selected * BINS_PER_SUBBAND - nyquist_bin


def _subsample_uniformly(values: np.ndarray, max_count: int) -> np.ndarray:
    return values[:: max(1, math.ceil(len(values) / max_count))]


def _build_subband_layout(
    segment_layout: StftSegmentLayout,
    first_bins: np.ndarray,
    bin_counts: np.ndarray,
    configured_membership: BandMembership,
) -> SubbandLayout:
    bin_offsets = np.arange(bin_counts.max(initial=1))
    bin_mask = bin_offsets < bin_counts[:, None]
    bins = first_bins[:, None] + bin_offsets * bin_mask
    dc_snapshot_loss = (segment_layout.dc_snapshot_loss[bins] * bin_mask).sum(1)
    dc_subbands = np.flatnonzero((first_bins <= 0) & (first_bins + bin_counts > 0))
    noise_bins = bin_counts - dc_snapshot_loss / segment_layout.segment_count
    unassigned = np.setdiff1d(np.arange(len(first_bins)), configured_membership.subband_indices)
    is_in_passband = (
        np.abs(first_bins[unassigned] + BINS_PER_SUBBAND / 2) < _PASSBAND_FRACTION * segment_layout.fft_size / 2
    )
    noise_reference = _subsample_uniformly(unassigned[is_in_passband], _MAX_NOISE_REFERENCE_SUBBANDS)
    dc_subband_index = int(dc_subbands[0]) if len(dc_subbands) else None
    return SubbandLayout(
        first_bins,
        bin_counts,
        dc_snapshot_loss,
        bins,
        bin_mask,
        configured_membership,
        dc_subband_index,
        noise_bins,
        unassigned,
        noise_reference,
    )
