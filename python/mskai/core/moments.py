"""Sample means and covariances of frames, in single precision where that is accurate enough.

The functions take each channel as an array of its own, so they read a flowgraph's input buffers without a copy.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from .linalg import compute_squared_magnitude

# M arrays of shape (F, N), or one array of shape (M, F, N).
ChannelFrames = Sequence[np.ndarray] | np.ndarray

# Resource limits: samples that are converted or conjugated at a time, so that they stay in the CPU cache.
_MAX_DOUBLE_CHUNK_SAMPLES, _MAX_SINGLE_CHUNK_SAMPLES = 2**15, 2**17
# Empirical: terms of one single-precision sum, whose rounding error is then about 1e-7 of the power, and below 2e-6.
_MAX_SEGMENT_LENGTH = 2048
# Empirical: for shorter frames or more channels, single precision and its check save little or no time.
_MIN_SINGLE_PRECISION_LENGTH, _MAX_SINGLE_PRECISION_CHANNELS = 768, 24
# Empirical: samples from which the need for double precision is predicted.
_PREDICTION_LENGTH = 256
# Empirical: lower limits for single precision, on the smallest eigenvalue relative to the highest channel power, and on
# the gap below the last signal eigenvalue relative to the total power. Rounding then moves an angle by less than 0.01
# degrees, and the noise power by less than 1%.
_MIN_EIGENVALUE_FRACTION, _MIN_GAP_FRACTION = 5e-4, 3e-3
# Derived: products from 1e-10 to 1e10 times a power in this range are normal float32 numbers (1e-38 to 3e38).
_MIN_SINGLE_PRECISION_POWER, _MAX_SINGLE_PRECISION_POWER = 1e-28, 1e28


class SampleMoments(NamedTuple):
    """First and second central moments of F frames, as complex128.

    Attributes:
        sample_count: N, the samples per channel in each frame.
        mean: m = E x, shape (F, M).
        covariance: E (x - m)(x - m)^H, shape (F, M, M).
        pseudo_variance: E (x - m)^2 of each channel, shape (F, M).
    """

    sample_count: int
    mean: np.ndarray
    covariance: np.ndarray
    pseudo_variance: np.ndarray

    def merge(self, other: "SampleMoments") -> "SampleMoments":
        """Return the moments of both sets of samples, by the pairwise update of Chan, Golub and LeVeque (1979)."""
        sample_count = self.sample_count + other.sample_count
        weight, shift = other.sample_count / sample_count, other.mean - self.mean
        return SampleMoments(
            sample_count,
            self.mean + weight * shift,
            (1 - weight) * (self.covariance + weight * compute_outer_products(shift)) + weight * other.covariance,
            (1 - weight) * (self.pseudo_variance + weight * shift**2) + weight * other.pseudo_variance,
        )


def compute_outer_products(vectors: np.ndarray) -> np.ndarray:
    """Return v v^H, shape (F, M, M), for `vectors` of shape (F, M)."""
    return vectors[:, :, None] * vectors[:, None].conj()


@np.errstate(all="ignore")
def compute_moments(channels: ChannelFrames, source_count: int = 0) -> SampleMoments:
    """Compute the moments of frames.

    Frames of complex64 samples are summed in single precision, which is about twice as fast. A frame whose eigenvalue
    spread, DC offset or scale is too large for that is summed again in double precision.

    Args:
        channels: Complex samples, shape (M, F, N).
        source_count: The number of sources that will be fitted, or 0 if only significant ones will be.

    Returns:
        The moments. A non-finite sample affects only the entries of its frame and channel.
    """
    if not _is_single_precision_promising(channels, source_count):
        return _compute_double_precision_moments(channels)
    moments = _compute_single_precision_moments(channels)
    power = moments.covariance.diagonal(axis1=1, axis2=2).real + compute_squared_magnitude(moments.mean)
    if len(frames := np.flatnonzero(~_is_single_precision_sufficient(moments.covariance, power, source_count))):
        exact = _compute_double_precision_moments([channel[frames] for channel in channels])
        moments.mean[frames], moments.covariance[frames], moments.pseudo_variance[frames] = exact[1:]
    return moments


def _is_single_precision_promising(channels: ChannelFrames, source_count: int) -> bool:
    """Test the type, the shape and the start of the first frame, so that a strong signal is not summed twice."""
    frame_count, length = channels[0].shape
    if channels[0].dtype != np.complex64 or not frame_count:
        return False
    if length < _MIN_SINGLE_PRECISION_LENGTH or len(channels) > _MAX_SINGLE_PRECISION_CHANNELS:
        return False
    excerpt = np.array([channel[0, :_PREDICTION_LENGTH] for channel in channels], complex)
    covariance = (excerpt @ excerpt.conj().T)[None] / _PREDICTION_LENGTH
    return bool(
        _is_single_precision_sufficient(covariance, covariance.diagonal(axis1=1, axis2=2).real, source_count)[0]
    )


def _is_single_precision_sufficient(covariance: np.ndarray, power: np.ndarray, source_count: int) -> np.ndarray:
    """Test (F, M, M) covariances against rounding errors, which scale with the (F, M) `power` including DC; (F,)."""
    max_power = power.max(1)
    is_sufficient = (max_power > _MIN_SINGLE_PRECISION_POWER) & (max_power < _MAX_SINGLE_PRECISION_POWER)
    eigenvalues = np.linalg.eigvalsh(np.where(is_sufficient[:, None, None], covariance, 0))
    is_sufficient &= eigenvalues[:, 0] > _MIN_EIGENVALUE_FRACTION * max_power
    if source_count:
        gap = eigenvalues[:, -source_count] - eigenvalues[:, -source_count - 1]
        is_sufficient &= gap > _MIN_GAP_FRACTION * power.sum(1)
    return np.asarray(is_sufficient)


def _compute_single_precision_moments(channels: ChannelFrames) -> SampleMoments:
    channel_count, (frame_count, length) = len(channels), channels[0].shape
    segment_count, tail_length = divmod(length, min(length, _MAX_SEGMENT_LENGTH))
    tail_start = length - tail_length
    sums = _sum_products([channel[:, :tail_start].reshape(frame_count, segment_count, -1) for channel in channels])
    if tail_length:
        sums += _sum_products([channel[:, None, tail_start:] for channel in channels])
    sums *= 1 / length
    mean, lower_triangle = sums[:, 0], sums[:, 1:-1]
    covariance = lower_triangle + lower_triangle.swapaxes(0, 1).conj()
    covariance[np.diag_indices(channel_count)] *= 0.5
    covariance -= mean[:, None] * mean.conj()
    return SampleMoments(length, mean.T, covariance.transpose(2, 0, 1).copy(), (sums[:, -1] - mean**2).T)


def _sum_products(channels: Sequence[np.ndarray]) -> np.ndarray:
    """Sum products in single precision within each segment, and in double precision over the segments of a frame.

    Args:
        channels: M complex64 arrays of shape (F, K, n), for K segments of n samples in each frame.

    Returns:
        Shape (M, M + 2, F). Row m has the sums of x_m, of x_m conj(x_i) for i <= m and 0 for i > m, and of x_m^2.
    """
    channel_count, (frame_count, segment_count, length) = len(channels), channels[0].shape
    max_segment_count = _MAX_SINGLE_CHUNK_SAMPLES // (channel_count * length)
    frame_step = min(frame_count, max(1, max_segment_count // segment_count))
    segment_step = min(segment_count, max_segment_count)
    # Each product of a row and a column is one call of the BLAS inner product, which has no conjugating form in NumPy.
    factors = np.empty((channel_count + 1, frame_step, segment_step, 1, length), np.complex64)
    factors[0] = 1
    sums = np.zeros((channel_count, channel_count + 2, frame_count, segment_count, 1, 1), np.complex64)
    for frame, segment in product(range(0, frame_count, frame_step), range(0, segment_count, segment_step)):
        frames, segments = slice(frame, frame + frame_step), slice(segment, segment + segment_step)
        chunk_sums = sums[:, :, frames, segments]
        chunk_factors = factors[:, : chunk_sums.shape[2], : chunk_sums.shape[3]]
        for index, channel in enumerate(channels):
            chunk = channel[frames, segments]
            if chunk.strides[-1] != chunk.itemsize:
                chunk = chunk.copy()  # BLAS sums strided vectors in another order, which would change the rounding
            rows, columns = chunk[:, :, None], chunk[..., None]
            np.conjugate(rows, out=chunk_factors[index + 1])
            np.matmul(chunk_factors[: index + 2], columns, out=chunk_sums[index, : index + 2])
            np.matmul(rows, columns, out=chunk_sums[index, -1])
    return sums[..., 0, 0].astype(complex).sum(3)


def _compute_double_precision_moments(channels: ChannelFrames) -> SampleMoments:
    channel_count, (frame_count, length) = len(channels), channels[0].shape
    sample_step = min(length, max(1024, _MAX_DOUBLE_CHUNK_SAMPLES // channel_count))
    frame_step = max(1, min(frame_count, 4 * _MAX_DOUBLE_CHUNK_SAMPLES // (channel_count * sample_step)))
    # Shifted-data algorithm: subtracting the first sample avoids cancellation, and a constant gives exactly 0.
    origin = np.array([channel[:, 0] for channel in channels], complex).T
    origin_parts = np.concatenate([origin.real, origin.imag], axis=1)[..., None]
    # Real and imaginary parts are separate rows, because NumPy exploits the symmetry of X X^T but not of X X^H. The
    # last row of ones gives the sums.
    scratch = np.empty((frame_step, 2 * channel_count + 1, sample_step))
    scratch[:, -1] = 1
    products = np.zeros((frame_count, 2 * channel_count + 1, 2 * channel_count + 1))
    for frame, sample in product(range(0, frame_count, frame_step), range(0, length, sample_step)):
        frames, samples = slice(frame, frame + frame_step), slice(sample, sample + sample_step)
        rows = scratch[: frame_count - frame, :, : length - sample]
        for index, channel in enumerate(channels):
            chunk = channel[frames, samples]
            rows[:, index], rows[:, channel_count + index] = chunk.real, chunk.imag
        rows[:, :-1] -= origin_parts[frames]
        products[frames] += rows @ rows.swapaxes(1, 2)
    products *= 1 / length
    real, imaginary = slice(channel_count), slice(channel_count, -1)
    mean = _combine_parts(products[:, -1, real], products[:, -1, imaginary])
    real_squares, imaginary_squares = products[:, real, real], products[:, imaginary, imaginary]
    cross_products = products[:, imaginary, real]
    covariance = _combine_parts(real_squares + imaginary_squares, cross_products - cross_products.swapaxes(1, 2))
    pseudo_variance = _combine_parts(
        (real_squares - imaginary_squares).diagonal(axis1=1, axis2=2), 2 * cross_products.diagonal(axis1=1, axis2=2)
    )
    return SampleMoments(length, origin + mean, covariance - compute_outer_products(mean), pseudo_variance - mean**2)


def _combine_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = np.empty(real.shape, complex)
    values.real, values.imag = real, imaginary
    return values
