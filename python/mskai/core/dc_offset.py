"""Detection of a receiver's DC offset: a mean that the frame's noise and signals cannot explain."""

from functools import lru_cache

import numpy as np
from scipy import special

from .linalg import compute_squared_magnitude, solve_positive_definite
from .moments import ChannelFrames, SampleMoments

# Empirical: probability that the mean of a zero-mean frame is classified as an offset, in each of two tests.
_FALSE_ALARM_PROBABILITY = 1e-7
# Numerical limit: fraction of the mean power that keeps a singular covariance invertible.
_DIAGONAL_LOADING = 1e-9
# Empirical: the variance of the mean of correlated samples is estimated from the means of this many blocks.
_BLOCK_COUNT = 16
# Derived: the threshold of the F-test of a mean against K blocks, K (p^(-1 / K) - 1) for K = 15 and p = 3e-6.
_MIN_BLOCK_TEST_RATIO = 20
# Empirical: a mean with this fraction of the whitened power is an offset for any bandwidth. With under 40 independent
# snapshots it could fail the block test, and still be detected as a source.
_DOMINANT_OFFSET_RATIO = 0.5


@np.errstate(all="ignore")
def detect_dc_offsets(moments: SampleMoments, excerpts: ChannelFrames | None = None) -> np.ndarray:
    """Test the mean of each frame for significance.

    Hotelling's T^2 test whitens the mean, so a strong source does not mask an offset. A test of each channel covers
    frames that are too short for it. Both assume independent samples, so block means confirm the result.

    Args:
        moments: Moments of F frames.
        excerpts: Consecutive samples of those frames, shape (M, F, n), or None if the samples are independent.

    Returns:
        Boolean mask, shape (F,). False for a frame with non-finite samples.
    """
    sample_count, mean, covariance, _ = moments
    channel_count = mean.shape[1]
    variances, mean_powers = covariance.diagonal(axis1=1, axis2=2).real, compute_squared_magnitude(mean)
    has_offset = (mean_powers > _compute_ratio_threshold(1, sample_count, channel_count) * variances).any(1)
    if sample_count <= channel_count and not has_offset.any():
        return np.asarray(has_offset)
    loading = _DIAGONAL_LOADING * (variances + mean_powers).mean(1)[:, None, None] * np.eye(channel_count)
    weights = solve_positive_definite(covariance + loading, mean[..., None])[..., 0].conj()
    offset_ratio = (weights * mean).real.sum(1)
    has_offset |= offset_ratio > _compute_ratio_threshold(channel_count, sample_count, 1)
    if excerpts is None or not (block_length := excerpts[0].shape[1] // _BLOCK_COUNT):
        return has_offset
    if len(frames := np.flatnonzero(has_offset & (offset_ratio < _DOMINANT_OFFSET_RATIO))):
        rows, ones = slice(None) if len(frames) == len(mean) else frames, np.ones(block_length, excerpts[0].dtype)
        block_sums = [
            channel[rows, : _BLOCK_COUNT * block_length].reshape(-1, _BLOCK_COUNT, block_length) @ ones
            for channel in excerpts
        ]
        beam_sums = np.einsum("gm,mgk->gk", weights[frames], block_sums)
        mean_variance = beam_sums.var(1, ddof=1) / (block_length * sample_count)
        has_offset[frames] = offset_ratio[frames] ** 2 > _MIN_BLOCK_TEST_RATIO * mean_variance
    return has_offset


@lru_cache(maxsize=16)
def _compute_ratio_threshold(dimension: int, sample_count: int, test_count: int) -> float:
    """Compute the threshold of m^H C^-1 m, for which 1 / (1 + m^H C^-1 m) is Beta(N - dimension, dimension)."""
    if sample_count <= dimension:
        return np.inf
    return float(1 / special.betaincinv(sample_count - dimension, dimension, _FALSE_ALARM_PROBABILITY / test_count) - 1)
