"""Noise floor estimation: its spatial covariance, from each frame's weakest subbands, and its level at each band.

Ambient noise enters through the antennas and is coherent between channels, like a signal. The model gives each subband
the noise covariance p N, with a power p per subband and one normalized covariance N per frame. With W = N^(-1/2), the
whitened matrices W C W^H contain independent noise, as the coherence test requires.
"""

from typing import NamedTuple

import numpy as np

from ..linalg import compute_squared_magnitude, compute_weighted_sum, conjugate_transpose
from ..noise_model import compute_coherence_matrix, compute_whitening_matrix, is_diffuse_noise
from .config import ChannelizerConfig
from .detection import DYNAMIC_RANGE, MIN_DETECTABLE_COHERENCE, compute_coherence_threshold
from .subbands import BINS_PER_SUBBAND

# Empirical: N starts from this weakest fraction of the reference subbands, and is then re-estimated this many times
# from all subbands that match it.
_SEED_FRACTION = 0.15
_ITERATION_COUNT = 3
# Empirical: probability that a noise-only subband is classified as different from the floor.
_FALSE_ALARM_PROBABILITY = 1e-3
# Empirical: a floor is flat to within this factor, and covers at least this fraction of the reference subbands.
# Anything else is a signal.
_MAX_FLOOR_POWER_RATIO = 10.0
_MIN_FLOOR_FRACTION = 0.2
# Empirical: a band's noise level is the median of up to this many noise-only subbands on either side.
_MAX_LEVEL_NEIGHBORS = 8
# Empirical: channel noise powers are equal within this fraction, which a skirt may add, plus five standard deviations.
_EQUAL_POWER_TOLERANCE = 0.03
# Empirical: a channel below this fraction of the mean noise power has failed, and N is too singular for whitening.
_MIN_CHANNEL_POWER_FRACTION = 1e-6
# Prevents division by zero in float64.
_MIN_POWER = 1e-300


class NoiseFloor(NamedTuple):
    """Noise floor of the frames whose noise is coherent. The other frames need no whitening."""

    frame_indices: np.ndarray
    normalized_covariance: np.ndarray  # (len(frame_indices), M, M), with a mean diagonal of 1
    effective_snapshot_count: np.ndarray


def estimate_noise_floor(config: ChannelizerConfig, covariance: np.ndarray) -> NoiseFloor:
    """Estimate the coherent noise floor from subband covariance matrices of shape (F, S, M, M)."""
    channel_count, reference_indices = config.num_channels, config.subband_layout.noise_reference_indices
    empty_floor = NoiseFloor(np.zeros(0, int), np.zeros((0, channel_count, channel_count), complex), np.zeros(0))
    # With two channels, any noise covariance also fits one source.
    if config.positions is None or channel_count < 3 or not len(reference_indices):
        return empty_floor
    subband_snapshot_count = max(config.segment_layout.effective_snapshot_counts[BINS_PER_SUBBAND], 2)
    subband_covariance = covariance[:, reference_indices].astype(complex)
    power = np.einsum("fcmm->fc", subband_covariance.real) + _MIN_POWER
    seed_count = max(round(_SEED_FRACTION * len(reference_indices)), 2)
    max_seed_power = np.sort(power)[:, :seed_count][:, -1:]
    normalized_covariance, snapshot_count = _pool_subbands(
        subband_covariance, (power <= max_seed_power) / power, subband_snapshot_count
    )
    # Most frames end here: the seed has enough snapshots to exclude MIN_DETECTABLE_COHERENCE.
    min_statistic = channel_count * (channel_count - 1) / 2 * MIN_DETECTABLE_COHERENCE**2
    frames = np.flatnonzero(
        (_compute_coherence_statistic(normalized_covariance) > min_statistic)
        | (snapshot_count * MIN_DETECTABLE_COHERENCE**2 < 2)
    )
    if not len(frames):
        return empty_floor

    subband_covariance, power, normalized_covariance, snapshot_count = (
        subband_covariance[frames],
        power[frames],
        normalized_covariance[frames],
        snapshot_count[frames],
    )
    is_flat = power < _MAX_FLOOR_POWER_RATIO * max_seed_power[frames]
    for _ in range(_ITERATION_COUNT):
        # The estimation error of the floor adds to the variance of each subband.
        threshold = compute_coherence_threshold(
            channel_count, np.array(subband_snapshot_count), _FALSE_ALARM_PROBABILITY
        ) * (1 + subband_snapshot_count / snapshot_count[:, None])
        matches_floor = is_flat & (
            _compute_coherence_statistic(
                _apply_whitening(subband_covariance, compute_whitening_matrix(normalized_covariance))
            )
            < threshold
        )
        normalized_covariance, snapshot_count = _pool_subbands(
            subband_covariance, matches_floor / power, subband_snapshot_count
        )
    is_ambient_noise = (matches_floor.mean(1) >= _MIN_FLOOR_FRACTION) & (
        _compute_coherence_statistic(normalized_covariance)
        > compute_coherence_threshold(channel_count, snapshot_count, _FALSE_ALARM_PROBABILITY**2)
    )
    is_ambient_noise &= np.linalg.eigvalsh(normalized_covariance)[:, 0] > _MIN_CHANNEL_POWER_FRACTION
    # In the stopband of a steep filter, the weakest subbands contain only leakage and rounding errors.
    peak_power = np.einsum("fcmm->fc", covariance.real)[frames].max(1)
    is_ambient_noise &= max_seed_power[frames, 0] > DYNAMIC_RANGE * peak_power
    for row in np.flatnonzero(is_ambient_noise):
        is_ambient_noise[row] = is_diffuse_noise(
            compute_coherence_matrix(normalized_covariance[row]), snapshot_count[row], config.positions
        )
    return NoiseFloor(
        frames[is_ambient_noise], normalized_covariance[is_ambient_noise], snapshot_count[is_ambient_noise]
    )


def whiten_subbands(floor: NoiseFloor, covariance: np.ndarray) -> np.ndarray:
    """Whiten subband covariance matrices of shape (F, S, M, M) in the frames that have a coherent floor."""
    if not len(floor.frame_indices):
        return covariance
    result = covariance.copy()
    result[floor.frame_indices] = _apply_whitening(
        covariance[floor.frame_indices], compute_whitening_matrix(floor.normalized_covariance).astype(covariance.dtype)
    )
    return result


def detect_noise_only_subbands(config: ChannelizerConfig, subband_covariance: np.ndarray) -> np.ndarray:
    """Detect which whitened matrices, shape (..., M, M), of BINS_PER_SUBBAND bins each, contain no signal."""
    snapshot_count = np.array(max(config.segment_layout.effective_snapshot_counts[BINS_PER_SUBBAND], 2))
    return _compute_coherence_statistic(subband_covariance) < compute_coherence_threshold(
        config.num_channels, snapshot_count, _FALSE_ALARM_PROBABILITY
    )


def detect_bands_above_noise_floor(
    floor: NoiseFloor,
    frame_indices: np.ndarray,
    covariance: np.ndarray,
    snapshot_count: np.ndarray,
    false_alarm_probability: float,
) -> np.ndarray:
    """Detect bands that differ from every mixture of the ambient floor and receiver noise.

    The mixture varies with frequency, as at the edges of a receiver's filter. It is a N + b I, which is diagonal in the
    eigenvectors of N. The weights a and b are fitted to each band by least squares.

    Args:
        floor: Coherent noise floor. Bands of frames without one always pass.
        frame_indices: Frame of each band, shape (B,).
        covariance: Band covariance matrices before whitening, shape (B, M, M).
        snapshot_count: Effective number of snapshots, shape (B,).
        false_alarm_probability: Probability that a noise-only band passes.

    Returns:
        Boolean mask, shape (B,).
    """
    is_signal = np.ones(len(frame_indices), bool)
    rows = np.flatnonzero(np.isin(frame_indices, floor.frame_indices))
    if not len(rows):
        return is_signal
    floor_rows = floor.frame_indices.searchsorted(frame_indices[rows])
    eigenvalues, eigenvectors = (factor[floor_rows] for factor in np.linalg.eigh(floor.normalized_covariance))
    rotated = conjugate_transpose(eigenvectors) @ covariance[rows] @ eigenvectors
    power = np.einsum("bmm->bm", rotated.real)
    power = np.maximum(power, 1e-9 * power.max(1, keepdims=True) + _MIN_POWER)
    # All powers have the same relative error, so the residual is (a * eigenvalues + b) / power - 1.
    regressors = (
        np.stack([eigenvalues, np.ones_like(eigenvalues)], -1) * (power.max(1, keepdims=True) / power)[..., None]
    )
    fitted = power * (regressors @ np.linalg.pinv(regressors)).sum(-1)
    scale = np.maximum(fitted, 1e-3 * power) ** -0.5
    whitened = eigenvectors @ (rotated * scale[:, None] * scale[..., None]) @ conjugate_transpose(eigenvectors)
    combined_snapshot_count = np.maximum(
        1 / (1 / snapshot_count[rows] + 1 / floor.effective_snapshot_count[floor_rows]), 2
    )
    is_signal[rows] = _compute_coherence_statistic(whitened) > compute_coherence_threshold(
        covariance.shape[-1], combined_snapshot_count, false_alarm_probability
    )
    return is_signal


def estimate_band_noise_covariance(
    config: ChannelizerConfig,
    floor: NoiseFloor,
    covariance: np.ndarray,
    is_noise_only: np.ndarray,
    frame_indices: np.ndarray,
    center_bins: np.ndarray,
) -> np.ndarray:
    """Estimate the noise covariance per bin at each band, at the level of the nearest noise-only subbands.

    Args:
        config: Channelizer layout.
        floor: Coherent noise floor. Other frames get a diagonal covariance.
        covariance: Subband covariance matrices before whitening, shape (F, S, M, M).
        is_noise_only: Mask of subbands without a signal, shape (F, S).
        frame_indices: Frame of each band, shape (B,).
        center_bins: Center of each band relative to 0 Hz, shape (B,).

    Returns:
        Covariance matrices, shape (B, M, M). NaN if the frame has a failed channel or too few noise-only subbands.
    """
    channel_count = config.num_channels
    channel_power = np.einsum("fcmm->fcm", covariance.real).astype(float)
    power = compute_weighted_sum(channel_power, np.full(channel_count, 1 / channel_count))
    is_noise_only = is_noise_only & (power > 0)
    weights = is_noise_only / (power + _MIN_POWER)
    count = is_noise_only.sum(1)
    snapshot_count = count * config.segment_layout.effective_snapshot_counts[BINS_PER_SUBBAND]

    gains = (weights[:, None] @ channel_power)[:, 0] / np.maximum(count, 1)[:, None]
    has_equal_gains = np.abs(gains - 1).max(1) < _EQUAL_POWER_TOLERANCE + 5 / np.sqrt(np.maximum(snapshot_count, 1))
    gains[has_equal_gains] = 1
    gains[gains.min(1) < _MIN_CHANNEL_POWER_FRACTION] = np.nan
    normalized_covariance = gains[..., None] * np.eye(channel_count, dtype=complex)
    if len(floor.frame_indices):
        # Pool all noise-only subbands if they have more snapshots than the reference subbands had.
        pooled = _pool_subbands(covariance[floor.frame_indices], weights[floor.frame_indices], 1)[0]
        has_more_snapshots = snapshot_count[floor.frame_indices] > floor.effective_snapshot_count
        normalized_covariance[floor.frame_indices] = np.where(
            has_more_snapshots[:, None, None], pooled, floor.normalized_covariance
        )
    return (
        normalized_covariance[frame_indices]
        * _estimate_noise_level(config, power, is_noise_only, frame_indices, center_bins)[:, None, None]
    )


def _estimate_noise_level(
    config: ChannelizerConfig,
    power: np.ndarray,
    is_noise_only: np.ndarray,
    frame_indices: np.ndarray,
    center_bins: np.ndarray,
) -> np.ndarray:
    """Return the median bin power of the noise-only subbands nearest to each band, or NaN with fewer than two."""
    layout, fft_size = config.subband_layout, config.segment_layout.fft_size
    noise_frames, subband = is_noise_only.nonzero()
    if not len(subband):
        return np.full(len(frame_indices), np.nan)
    insertion_index = (noise_frames * fft_size + layout.center_bins[subband]).searchsorted(
        frame_indices * fft_size + center_bins
    )
    nearest = insertion_index[:, None] + np.arange(-_MAX_LEVEL_NEIGHBORS, _MAX_LEVEL_NEIGHBORS)
    is_same_frame = (
        (noise_frames.take(nearest, mode="clip") == frame_indices[:, None]) & (nearest >= 0) & (nearest < len(subband))
    )
    subband = subband.take(nearest, mode="clip")
    sorted_power = np.sort(
        np.where(is_same_frame, power[frame_indices[:, None], subband] / layout.noise_bandwidth_bins[subband], np.inf)
    )
    count, rows = is_same_frame.sum(1), np.arange(len(frame_indices))
    median = (sorted_power[rows, (count - 1) // 2] + sorted_power[rows, count // 2]) / 2
    return np.where(count >= 2, median, np.nan)


def _pool_subbands(
    subband_covariance: np.ndarray, weights: np.ndarray, subband_snapshot_count: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's weighted sum of subbands, scaled to a mean diagonal of 1, and its snapshot count."""
    channel_count = subband_covariance.shape[-1]
    total = np.einsum("fc,fcp->fp", weights, subband_covariance.reshape(*weights.shape, -1)).reshape(
        -1, channel_count, channel_count
    )
    normalized_covariance = total * channel_count / (np.einsum("fmm->f", total.real) + _MIN_POWER)[:, None, None]
    return normalized_covariance, np.maximum((weights > 0).sum(1), 1) * subband_snapshot_count


def _compute_coherence_statistic(covariance: np.ndarray) -> np.ndarray:
    """Compute the sum of |coherence|^2 over all channel pairs."""
    channel_count = covariance.shape[-1]
    return np.einsum(
        "...mn,mn->...", compute_squared_magnitude(compute_coherence_matrix(covariance)), np.tri(channel_count, k=-1)
    )


def _apply_whitening(subband_covariance: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Compute W C W^H for all subbands of each frame, as two large matrix products for speed."""
    frame_count, subband_count, channel_count, _ = subband_covariance.shape
    right = conjugate_transpose(whitener)
    right_product = (subband_covariance.reshape(frame_count, -1, channel_count) @ right).reshape(
        subband_covariance.shape
    )
    return (
        conjugate_transpose(right_product).reshape(frame_count, subband_count * channel_count, channel_count) @ right
    ).reshape(subband_covariance.shape)
