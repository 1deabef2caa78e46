"""Sample covariances, subframe covariances, forward-backward averaging and spatial smoothing."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from .dc_offset import detect_dc_offsets
from .linalg import conjugate_transpose
from .moments import ChannelFrames, compute_moments, compute_outer_products

# Resource limit: samples gathered at a time, so that they stay in the CPU cache.
_MAX_CHUNK_SAMPLES = 2**16
# Derived: at 20 m/s and 434 MHz, the Doppler shifts of two paths differ by up to 2 v f / c = 58 Hz, which rotates their
# relative phase by 1/6 cycle in this time. Above the reference frequency, the duration is inversely proportional to
# frequency.
_SUBFRAME_DURATION_S = 3e-3
_SUBFRAME_REFERENCE_FREQ_HZ = 5e8
# Empirical: enough samples and subframes to distinguish a coherence of 1 from 0.
_SAMPLES_PER_SUBFRAME = 48
_MAX_SUBFRAMES = 12


# Computes the covariances C_k of K subframes. Arguments: frame indices, shape (F,), and weights W, shape (F, P, M), or
# None for the identity. Returns W C_k W^H with arbitrary scale, shape (F, K, P, P), and the effective snapshot counts,
# shape (F, K). With weights, a subframe may also cover only part of a wide band.
SubframeCovarianceProvider = Callable[[np.ndarray, np.ndarray | None], tuple[np.ndarray, np.ndarray]]


class CovarianceBatch(NamedTuple):
    """Second-order statistics of F frames. Unavailable fields are None.

    Attributes:
        covariance: Shape (F, M, M).
        impropriety: |E x^2| / E |x|^2, shape (F,). An IQ image raises it to twice the image's relative amplitude.
        subframe_covariances: Provider of short-time covariances, which separate multipath from independent emitters.
        noise_covariance: Covariance of the noise floor adjacent to a band, or NaN if unknown, shape (F, M, M).
        artifact_power: Power up to which a source may be a receiver artifact or adjacent-band leakage, shape (F,).
        dc_offset: Mean that was removed from each frame, or 0, shape (F, M).
        excerpts: Consecutive samples, shape (M, F, n), if the snapshots may be correlated in time.
    """

    covariance: np.ndarray
    impropriety: np.ndarray | None = None
    subframe_covariances: SubframeCovarianceProvider | None = None
    noise_covariance: np.ndarray | None = None
    artifact_power: np.ndarray | None = None
    dc_offset: np.ndarray | None = None
    excerpts: ChannelFrames | None = None

    @property
    def has_dc_offset(self) -> np.ndarray:
        """Mask of the frames from which a mean was removed, shape (F,)."""
        return np.zeros(len(self.covariance), bool) if self.dc_offset is None else np.any(self.dc_offset, 1)

    def reorder_channels(self, channel_order: np.ndarray) -> "CovarianceBatch":
        """Return a batch whose channel i is channel `channel_order[i]` of this one."""
        matrix_index, provider = (slice(None), channel_order[:, None], channel_order), self.subframe_covariances
        if provider is not None:
            original_provider, inverse_order = provider, channel_order.argsort()

            def provider(frames: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
                return original_provider(frames, None if weights is None else weights[..., inverse_order])

        noise_covariance = None if self.noise_covariance is None else self.noise_covariance[matrix_index]
        return self._replace(
            covariance=self.covariance[matrix_index],
            subframe_covariances=provider,
            noise_covariance=noise_covariance,
            dc_offset=None if self.dc_offset is None else self.dc_offset[:, channel_order],
            excerpts=None if self.excerpts is None else [self.excerpts[channel] for channel in channel_order],
        )


# Computes the batch for a slice of the frames, so that only one chunk is in memory at a time.
CovarianceProvider = Callable[[slice], CovarianceBatch]


def make_provider_from_snapshots(
    channels: ChannelFrames,
    remove_dc: bool | None,
    subframe_length: float | None = None,
    excerpt_length: int = 0,
    source_count: int = 0,
) -> CovarianceProvider:
    """Create a provider that computes covariances from snapshots on demand.

    Args:
        channels: Complex samples, shape (M, F, N).
        remove_dc: Whether to subtract each channel's mean in each frame, or None to do so where it is significant.
        subframe_length: Samples per subframe, or None for N / 8.
        excerpt_length: Maximum length of `CovarianceBatch.excerpts`, or 0 to treat the snapshots as independent.
        source_count: As for `compute_moments`.
    """
    subframe_indices = compute_subframe_indices(channels[0].shape[1], subframe_length)

    def provide_covariances(frames: slice) -> CovarianceBatch:
        selected = [channel[frames] for channel in channels]
        excerpts = [channel[:, :excerpt_length] for channel in selected] if excerpt_length else None
        return CovarianceAccumulator(selected, remove_dc, source_count).compute_batch(
            selected, subframe_indices, excerpts
        )

    return provide_covariances


def compute_sample_covariance(snapshots: np.ndarray, remove_dc: bool | None = False) -> np.ndarray:
    """Compute R = X X^H / N, as complex128.

    Args:
        snapshots: X, shape (F, M, N).
        remove_dc: Whether to subtract each channel's mean in each frame, or None to do so where it is significant.

    Returns:
        R, shape (F, M, M). A non-finite sample affects only the row and the column of its channel.
    """
    return CovarianceAccumulator(snapshots.swapaxes(0, 1), remove_dc).compute_batch().covariance


def compute_subframe_length(sample_rate: float, center_freq: float | None) -> float:
    """Compute the number of samples over which vehicle Doppler leaves the relative path phases nearly constant.

    Args:
        sample_rate: In samples per second.
        center_freq: In hertz, or None if unknown.
    """
    return sample_rate * _SUBFRAME_DURATION_S / max(abs(center_freq or 0) / _SUBFRAME_REFERENCE_FREQ_HZ, 1)


@lru_cache(maxsize=16)
def compute_subframe_indices(frame_length: int, subframe_length: float | None) -> np.ndarray:
    """Select the samples that represent each subframe.

    Args:
        frame_length: Samples per frame.
        subframe_length: Samples per subframe, or None for `frame_length` / 8.

    Returns:
        Indices into the frame, shape (K, n), for K subframes of n samples. The array is cached: do not modify it.
    """
    target_length = max(subframe_length or frame_length / 8, _SAMPLES_PER_SUBFRAME)
    subframe_count = min(max(round(frame_length / target_length), 1), _MAX_SUBFRAMES)
    span = min(round(target_length), frame_length // subframe_count) if subframe_count > 1 else frame_length
    offsets = np.linspace(0, span - 1, min(span, _SAMPLES_PER_SUBFRAME)).astype(int)
    return np.linspace(0, frame_length - span, subframe_count).astype(int)[:, None] + offsets


class CovarianceAccumulator:
    """Running moments of F frames, to which later samples of the same frames can be added.

    Args:
        channels: First samples of the frames, shape (M, F, n).
        remove_dc: Whether to subtract each channel's mean in each frame, or None to do so where it is significant.
        source_count: As for `compute_moments`.
    """

    def __init__(self, channels: ChannelFrames, remove_dc: bool | None, source_count: int = 0) -> None:
        self._moments = compute_moments(channels, source_count)
        self._remove_dc, self._source_count = remove_dc, source_count

    @property
    def sample_count(self) -> int:
        """The number of samples per channel that each frame has received."""
        return self._moments.sample_count

    @np.errstate(all="ignore")
    def add_samples(self, channels: ChannelFrames) -> None:
        """Add `channels`, shape (M, F, n), to the moments."""
        if channels[0].size:
            self._moments = self._moments.merge(compute_moments(channels, self._source_count))

    @np.errstate(all="ignore")
    def compute_batch(
        self,
        samples: ChannelFrames | None = None,
        subframe_indices: np.ndarray | None = None,
        excerpts: ChannelFrames | None = None,
    ) -> CovarianceBatch:
        """Compute the statistics of the samples added so far.

        Args:
            samples: Stored samples of the frames, shape (M, F, n).
            subframe_indices: Indices into the last axis of `samples`, shape (K, n').
            excerpts: As in `CovarianceBatch`.

        Returns:
            The batch. It provides subframe covariances only if `samples` and `subframe_indices` are given.
        """
        sample_count, mean, covariance, pseudo_variance = self._moments
        has_offset = detect_dc_offsets(self._moments, excerpts)[:, None] if self._remove_dc is None else self._remove_dc
        dc_offset, retained_mean = np.where(has_offset, mean, 0), np.where(has_offset, 0, mean)
        covariance = covariance + compute_outer_products(retained_mean)
        pseudo_variance = pseudo_variance + retained_mean**2
        impropriety = np.abs(pseudo_variance).sum(1) / covariance.trace(axis1=1, axis2=2).real
        provider = None
        if samples is not None and subframe_indices is not None:
            provider = partial(
                _compute_subframe_covariances, covariance, sample_count, samples, subframe_indices, dc_offset
            )
        return CovarianceBatch(covariance, impropriety, provider, dc_offset=dc_offset, excerpts=excerpts)


def _compute_subframe_covariances(
    covariance: np.ndarray,
    sample_count: int,
    samples: ChannelFrames,
    subframe_indices: np.ndarray,
    dc_offset: np.ndarray,
    frames: np.ndarray,
    weights: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Implement `SubframeCovarianceProvider`, with the arguments before `frames` bound by `compute_batch`."""
    subframe_count, subframe_length = subframe_indices.shape
    if weights is None:
        weights = np.eye(len(samples))
    weights = weights / np.sqrt(covariance.trace(axis1=1, axis2=2).real[frames, None, None])
    if subframe_count == 1:
        weighted = weights @ covariance[frames] @ conjugate_transpose(weights)
        return weighted[:, None], np.full((len(frames), 1), sample_count)
    signal_count, indices = weights.shape[1], subframe_indices.ravel()
    products = np.empty((len(frames), subframe_count, signal_count, signal_count), complex)
    frame_step = max(1, _MAX_CHUNK_SAMPLES // (len(samples) * len(indices)))
    for start in range(0, len(frames), frame_step):
        rows = slice(start, start + frame_step)
        chunk = rows if len(frames) == len(covariance) else frames[rows]
        selected = np.array([channel[chunk].take(indices, axis=1) for channel in samples], complex)
        signals = weights[rows] @ selected.swapaxes(0, 1)
        if dc_offset[chunk].any():
            signals -= weights[rows] @ dc_offset[chunk, :, None]
        signals = signals.reshape(-1, signal_count, subframe_count, subframe_length).swapaxes(1, 2)
        np.matmul(signals, conjugate_transpose(signals), out=products[rows])
    return products, np.full((len(frames), subframe_count), subframe_length)


def average_forward_backward(covariance: np.ndarray) -> np.ndarray:
    """Return (R + J R* J) / 2, where J is the exchange matrix, for `covariance` R of shape (F, M, M)."""
    return (covariance + covariance[:, ::-1, ::-1].conj()) * 0.5


def apply_spatial_smoothing(covariance: np.ndarray, subarray_size: int) -> np.ndarray:
    """Average the covariances of all subarrays of L = `subarray_size` adjacent elements: (F, M, M) to (F, L, L)."""
    windows = [slice(start, start + subarray_size) for start in range(covariance.shape[-1] - subarray_size + 1)]
    return sum(covariance[:, window, window] for window in windows) * np.array(1 / len(windows))


def normalize_covariance(covariance: np.ndarray) -> np.ndarray:
    """Scale each matrix of `covariance`, shape (F, M, M), to a mean diagonal of 1, as the estimators require."""
    return covariance * (covariance.shape[-1] / covariance.trace(axis1=1, axis2=2).real)[:, None, None]
