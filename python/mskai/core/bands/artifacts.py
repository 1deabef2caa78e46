"""Artifacts in a band: IQ images, DC offsets (LO leakage), and spectral leakage from a strong adjacent signal."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..linalg import compute_squared_magnitude
from .config import ChannelizerConfig
from .stft import StftAccumulator
from .subbands import BINS_PER_SUBBAND, BandMembership

# Empirical: minimum power ratio of a signal to its IQ image.
_MIN_IMAGE_REJECTION_RATIO = 10.0
# Empirical: probability that an independent signal at the mirrored frequency is classified as an image.
_IMAGE_FALSE_ALARM_PROBABILITY = 1e-4
# Empirical: an image below this fraction of the noise power produces no bearing.
_MIN_IMAGE_TO_NOISE_RATIO = 0.05
# Empirical: minimum ratio of the DC power to the median bin power of three subbands, on either side.
_MIN_DC_OFFSET_RATIO = 10.0
# Empirical: minimum squared cosine between the DC component and a signal for the former to be its carrier.
_MIN_CARRIER_ALIGNMENT = 0.95
# Empirical: after DC removal, most of the residual of a carrier within one bin of 0 Hz lies within this radius.
_DC_RESIDUAL_RADIUS_BINS = 2

# Derived from the STFT window: leakage from beyond this distance is below -90 dB.
_LEAKAGE_RADIUS_BINS = 64
# Empirical: an outside bin belongs to another signal if it exceeds the band's mean bin power by this factor. Otherwise
# the band may be part of a wider signal.
_MIN_INTERFERER_POWER_RATIO = 10.0


class _LeakageTable:
    """Bins on both sides of each configured band, and the fraction of their power that leaks into the band.

    `bin_indices` and `leakage_fractions` have shape (B, up to 2 * _LEAKAGE_RADIUS_BINS).
    """

    def __init__(self, config: ChannelizerConfig) -> None:
        layout, fft_size = config.subband_layout, config.segment_layout.fft_size
        self.bandwidths_bins = layout.configured_membership.sum_by_band(
            layout.bin_counts[layout.configured_membership.subband_indices]
        )[:, None]
        first_bins = (
            layout.first_bins[
                layout.configured_membership.subband_indices[layout.configured_membership.band_offsets], None
            ]
            + fft_size // 2
        )
        distances = np.arange(1, min(_LEAKAGE_RADIUS_BINS, fft_size // 2) + 1)
        # Leakage is circular, so the bins wrap around the ends of the span until the two sides meet.
        self.bin_indices = (
            np.hstack([first_bins - distances, first_bins + self.bandwidths_bins - 1 + distances]) % fft_size
        )
        is_outside = 2 * distances <= fft_size - self.bandwidths_bins
        cumulative_leakage = config.segment_layout.bin_leakage.cumsum()
        fractions = (
            cumulative_leakage[np.minimum(distances + self.bandwidths_bins - 1, len(cumulative_leakage) - 1)]
            - cumulative_leakage[distances - 1]
        )
        self.leakage_fractions = np.tile(fractions * is_outside, 2)


_get_leakage_table = lru_cache(maxsize=4)(_LeakageTable)


def detect_iq_images(
    accumulators: Sequence[StftAccumulator],
    bin_power: np.ndarray,
    frame_indices: np.ndarray,
    membership: BandMembership,
    covariance: np.ndarray,
    snapshot_count: np.ndarray,
) -> np.ndarray:
    """Detect bands that contain the IQ image of a stronger signal.

    An image is a multiple of the conjugate of its signal, so X(f) X(-f) has a constant phase. For an independent
    transmitter at the mirrored frequency, the product averages to zero.

    Args:
        accumulators: STFT sums of each of the F frames.
        bin_power: Power per bin in ascending frequency, shape (F, fft_size).
        frame_indices: Frame of each band, shape (B,).
        membership: Subbands of each band, indexed across all frames.
        covariance: Band covariance matrices, shape (B, M, M).
        snapshot_count: Effective number of snapshots, shape (B,).

    Returns:
        Boolean mask, shape (B,).
    """
    channel_count, fft_size, layout = covariance.shape[-1], bin_power.shape[1], accumulators[0].config.subband_layout
    subband = membership.subband_indices % max(1, len(layout.first_bins))
    mirror_bin_power = bin_power[
        frame_indices[membership.band_indices, None], (fft_size // 2 - layout.bin_indices[subband]) % fft_size
    ]
    mirror_power = membership.sum_by_band(np.einsum("ck,ck->c", mirror_bin_power, layout.bin_mask[subband]))
    power = np.einsum("bmm->b", covariance).real / channel_count
    candidates = np.flatnonzero(mirror_power > _MIN_IMAGE_REJECTION_RATIO * power)
    has_image = np.zeros(len(frame_indices), bool)
    if not len(candidates):
        return has_image

    is_candidate = np.isin(membership.band_indices, candidates)
    image_correlation = np.zeros((len(subband), channel_count), complex)
    for frame in np.unique(frame_indices[candidates]):
        entries = np.flatnonzero(is_candidate & (frame_indices[membership.band_indices] == frame))
        image_correlation[entries] = accumulators[frame].compute_image_correlation(subband[entries])
    image_power = (
        compute_squared_magnitude(membership.sum_by_band(image_correlation)[candidates]).sum(1)
        / channel_count
        / mirror_power[candidates]
    )
    # The sampling error of the correlation is common to all channels, so they count as one observation.
    threshold = np.minimum(1 - _IMAGE_FALSE_ALARM_PROBABILITY ** (1 / snapshot_count[candidates]), 0.7)
    noise_power = np.linalg.eigvalsh(covariance[candidates])[:, 0]
    has_image[candidates] = image_power > np.maximum(
        threshold * power[candidates], _MIN_IMAGE_TO_NOISE_RATIO * noise_power
    )
    return has_image


def has_dc_offset(dc_covariance: np.ndarray, bin_power: np.ndarray) -> np.ndarray:
    """Test each frame for DC power far above the adjacent bins.

    `dc_covariance` has shape (F, M, M), `bin_power` (F, fft_size) and the result (F,).
    """
    dc_bin, bin_count = bin_power.shape[1] // 2, 3 * BINS_PER_SUBBAND
    below, above = bin_power[:, dc_bin - bin_count : dc_bin], bin_power[:, dc_bin + 1 : dc_bin + 1 + bin_count]
    sorted_power = np.sort([below, above])
    medians = (
        sorted_power[..., bin_count // 2 - 1] + sorted_power[..., bin_count // 2]
    ) / 2  # five times as fast as np.median
    reference_power = medians.max(0)
    return np.einsum("fmm->f", dc_covariance).real / dc_covariance.shape[-1] > _MIN_DC_OFFSET_RATIO * reference_power


def is_dc_signal_carrier(dc_covariance: np.ndarray, covariance: np.ndarray) -> bool:
    """Test whether the DC component has the same principal eigenvector as a band, and so is its carrier."""
    vectors = np.linalg.eigh([dc_covariance, covariance])[1][..., -1]
    return bool(compute_squared_magnitude(vectors[0].conj() @ vectors[1]) > _MIN_CARRIER_ALIGNMENT)


def is_dc_removal_residual(dc_covariance: np.ndarray, bin_power: np.ndarray, covariance: np.ndarray) -> bool:
    """Test whether a band at 0 Hz may be only the residual of a carrier that DC removal subtracted.

    The direct path of a carrier at the tuned frequency is constant, but its Doppler-shifted multipath remains. Both
    covariance matrices have shape (M, M), and `bin_power` has shape (fft_size,).
    """
    dc_bin, power = len(bin_power) // 2, covariance.trace().real
    near_dc_power = (
        len(dc_covariance) * bin_power[dc_bin - _DC_RESIDUAL_RADIUS_BINS : dc_bin + _DC_RESIDUAL_RADIUS_BINS + 1].sum()
    )
    return bool(near_dc_power > power / 3 and dc_covariance.trace().real > power)


def compute_leakage_power(config: ChannelizerConfig, bin_power: np.ndarray, band_power: np.ndarray) -> np.ndarray:
    """Compute the power that stronger adjacent signals leak into each configured band.

    Args:
        config: Channelizer layout with B configured bands in the tuned span.
        bin_power: Power per bin in ascending frequency, shape (F, fft_size).
        band_power: Mean channel power of each band, shape (F, B).

    Returns:
        Leakage power, shape (F, B).
    """
    table = _get_leakage_table(config)
    outside_power = bin_power[:, table.bin_indices]
    is_interferer = outside_power > _MIN_INTERFERER_POWER_RATIO * band_power[..., None] / table.bandwidths_bins
    return np.einsum("fbk,bk->fb", outside_power * is_interferer, table.leakage_fractions)
