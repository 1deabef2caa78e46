"""Automatic band detection: the center, the occupied bandwidth and the interference-free subbands of each signal."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..linalg import compute_weighted_sum
from .config import ChannelizerConfig
from .detection import SubbandDetections
from .merging import assign_seed_segments, group_and_prune_segments
from .segmentation import SpectralSegments
from .subbands import BINS_PER_SUBBAND, BandMembership, StftSegmentLayout

# Derived: (1 - 0.99) / 2, for the 99% occupied bandwidth of the ITU Radio Regulations, No. 1.153.
_BANDWIDTH_TAIL_FRACTION = 0.005
# Empirical: the center is that of the inner 90% of the power, because the ends of long skirts fluctuate.
_CENTER_TAIL_FRACTION = 0.05
# Empirical: leakage above this fraction of the noise power could be counted as a second source.
_MAX_LEAKAGE_TO_NOISE_RATIO = 0.2
# Resource limit: distance up to which leakage is summed.
_LEAKAGE_RADIUS_SUBBANDS = 32
# Empirical: if a signal would retain less than the first fraction of its power, subbands whose leakage is below the
# second fraction of their power are also kept.
_MIN_RETAINED_POWER_FRACTION, _MAX_TOLERATED_LEAKAGE_FRACTION = 0.1, 0.01
# Empirical: a neighbor may extend below the edge of a stronger signal. Its assumed power decays by this factor per
# subband, up to this radius.
_MASKED_EDGE_DECAY = 0.15
_MASKED_EDGE_RADIUS_SUBBANDS = 3
# Band indices of a subband without a signal, and of an active subband that belongs to no band.
_NO_SIGNAL, _UNASSIGNED = -1, -2


class DetectedBands(NamedTuple):
    """One row per band. Centers are relative to 0 Hz, and subbands are indexed across all frames."""

    frame_indices: np.ndarray
    center_bins: np.ndarray
    bandwidth_bins: np.ndarray
    membership: BandMembership


def detect_bands(
    config: ChannelizerConfig, covariance: np.ndarray, detections: SubbandDetections, bin_power: np.ndarray
) -> DetectedBands:
    """Form bands from the active subbands.

    Args:
        config: Channelizer layout with uniform subbands.
        covariance: Whitened subband covariance matrices, shape (F * S, M, M).
        detections: Coherence test results for the same subbands.
        bin_power: Power per bin before whitening, in ascending frequency, shape (F, fft_size).

    Returns:
        The bands of all frames.
    """
    no_bands = DetectedBands(
        np.zeros(0, int), np.zeros(0), np.zeros(0), BandMembership(np.zeros(0, int), np.zeros(0, int))
    )
    if not detections.has_signal.any():
        return no_bands
    segments = SpectralSegments(config, covariance, detections)
    groups = group_and_prune_segments(segments, assign_seed_segments(segments))
    if not groups:
        return no_bands
    membership = segments.build_membership(groups)
    frame_indices = segments.frame_indices[[group[0] for group in groups]]
    band_by_subband = np.where(detections.has_signal, _UNASSIGNED, _NO_SIGNAL)
    band_by_subband[membership.subband_indices] = membership.band_indices

    fractions = [
        _BANDWIDTH_TAIL_FRACTION,
        _CENTER_TAIL_FRACTION,
        1 - _CENTER_TAIL_FRACTION,
        1 - _BANDWIDTH_TAIL_FRACTION,
    ]
    first_bin, inner_first_bin, inner_last_bin, last_bin = _compute_power_quantiles(
        config, detections, bin_power, membership, fractions
    )
    bins = membership.subband_indices * BINS_PER_SUBBAND
    is_in_bandwidth = (bins + BINS_PER_SUBBAND > first_bin[membership.band_indices]) & (
        bins <= last_bin[membership.band_indices]
    )
    membership = membership.select_entries(is_in_bandwidth)
    segment_noise_power = segments.noise_power.tolist()
    noise_power = np.array([min(segment_noise_power[segment] for segment in group) for group in groups])
    membership = _exclude_leakage_subbands(config, detections.power, membership, band_by_subband, noise_power)

    center_bins = (inner_first_bin + inner_last_bin) / 2 - (frame_indices + 0.5) * config.segment_layout.fft_size
    return DetectedBands(frame_indices, center_bins, last_bin + 1 - first_bin, membership)


def _compute_power_quantiles(
    config: ChannelizerConfig,
    detections: SubbandDetections,
    bin_power: np.ndarray,
    membership: BandMembership,
    fractions: list[float],
) -> np.ndarray:
    """Return the bins, indexed across frames, at which each band reaches `fractions` of its power, shape (Q, B)."""
    band_indices, subband = membership.band_indices, membership.subband_indices
    coherences, power = detections.pair_coherences[subband], detections.power[subband]
    pair_count = coherences.shape[1] / 2
    signature = detections.spatial_signature[subband]
    # The coherence along the spatial signature estimates the signal's fraction of the power, without noise bias.
    signal_fraction = np.einsum("cp,cp->c", coherences, signature) / np.sqrt(
        np.einsum("cp,cp->c", signature, signature) * pair_count
    )
    sampling_error = np.sqrt(2 / (pair_count * config.segment_layout.effective_snapshot_counts[BINS_PER_SUBBAND]))
    signal_fraction = np.maximum(signal_fraction - sampling_error * (1 - signal_fraction), 1e-6)
    # Distribute each subband's signal power over its bins, in proportion to their power above the noise.
    subband_bin_power = bin_power.reshape(-1, BINS_PER_SUBBAND)[subband] + 1e-300
    subband_bin_power *= (power / subband_bin_power.sum(1))[:, None]
    signal_power = np.maximum(
        subband_bin_power - ((1 - signal_fraction) * power / BINS_PER_SUBBAND)[:, None], 1e-6 * subband_bin_power
    )
    signal_power *= (signal_fraction * power / signal_power.sum(1))[:, None]

    # Each band adds 1 to the cumulative sum, so band b reaches the fraction s where the sum passes b + s.
    cumulative_power = (signal_power / membership.sum_by_band(signal_power.sum(1))[band_indices, None]).cumsum()
    bands = np.arange(membership.band_count)
    bins = (subband[:, None] * BINS_PER_SUBBAND + np.arange(BINS_PER_SUBBAND)).ravel()
    return bins[cumulative_power.searchsorted(np.add.outer(fractions, bands))]


def _exclude_leakage_subbands(
    config: ChannelizerConfig,
    power: np.ndarray,
    membership: BandMembership,
    band_by_subband: np.ndarray,
    noise_power: np.ndarray,
) -> BandMembership:
    """Exclude subbands that other signals leak into, but always keep the least affected ones of each band.

    `power` and `band_by_subband` have shape (F * S,). `noise_power` is the noise per subband in each band, shape (B,).
    """
    band_indices, subband = membership.band_indices, membership.subband_indices
    distances, leakage_weights = _get_leakage_weights(config.segment_layout)
    in_frame = (subband % config.subband_count)[:, None] + distances
    neighbors = subband[:, None] + distances
    neighbor_band = band_by_subband.take(neighbors, mode="clip")
    is_interferer = (
        (neighbor_band != band_indices[:, None])
        & (neighbor_band != _NO_SIGNAL)
        & (in_frame >= 0)
        & (in_frame < config.subband_count)
    )
    leakage_power = compute_weighted_sum(power.take(neighbors, mode="clip") * is_interferer, leakage_weights)
    leakage_fraction = leakage_power / power[subband]
    min_fraction = np.minimum.reduceat(leakage_fraction, membership.band_offsets)
    is_clean = (leakage_power <= _MAX_LEAKAGE_TO_NOISE_RATIO * noise_power[band_indices]) | (
        leakage_fraction <= 2 * min_fraction[band_indices]
    )
    # A distant skirt may have the least leakage, but must not replace a peak that is only slightly affected.
    is_mostly_excluded = membership.sum_by_band(
        power[subband] * is_clean
    ) < _MIN_RETAINED_POWER_FRACTION * membership.sum_by_band(power[subband])
    return membership.select_entries(
        is_clean | (is_mostly_excluded[band_indices] & (leakage_fraction < _MAX_TOLERATED_LEAKAGE_FRACTION))
    )


@lru_cache(maxsize=4)
def _get_leakage_weights(segment_layout: StftSegmentLayout) -> tuple[np.ndarray, np.ndarray]:
    """Return offsets in subbands, and the fraction of a subband's power that may appear at each offset."""
    radius = min(_LEAKAGE_RADIUS_SUBBANDS, segment_layout.fft_size // BINS_PER_SUBBAND // 2)
    offsets = np.arange(-radius, radius + 1)
    distances = np.abs(offsets)
    masked_edge_weights = np.where(
        distances <= _MASKED_EDGE_RADIUS_SUBBANDS, _MASKED_EDGE_DECAY ** (distances - 1.0), 0
    )
    return offsets, np.maximum(segment_layout.subband_leakage[distances], masked_edge_weights)
