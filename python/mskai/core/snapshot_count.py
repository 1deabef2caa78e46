"""The effective number of independent snapshots in a frame whose noise is concentrated in frequency or in time.

For noise with the power spectrum p, a sample covariance has the variance of N / T independent snapshots, where
T = mean(p^2) / mean(p)^2. A filter that passes the fraction b of the span gives T = 1 / b. The same holds for the power
envelope of noise that is gated or impulsive, and the two factors multiply.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from .moments import ChannelFrames

# Resource limits: the first excerpt classifies most white frames. Each longer one is used only where T is unresolved.
_EXCERPT_LENGTHS = (128, 512, 2048, 8192)
MAX_EXCERPT_LENGTH = _EXCERPT_LENGTHS[-1]
# Resource limit: samples gathered at a time, so that they stay in the CPU cache.
_MAX_CHUNK_SAMPLES = 2**16
# Derived: an estimate of T from n independent samples has a relative standard deviation of 1 / sqrt(n), here 12%.
_MIN_INDEPENDENT_SAMPLES = 64
# Empirical: T is taken as 1 within this many standard deviations, in an excerpt of at most this length. Up to the
# resulting T of 1.2, the false alarm rate stays below 1%.
_WHITENESS_THRESHOLD_SIGMAS, _MAX_WHITENESS_TEST_LENGTH = 4.5, 512
# Empirical: an underestimate of T causes false alarms, so T - 1 is raised by this many standard deviations.
_MARGIN_SIGMAS = 1.5
# Resource limit: the envelope, or a band's spectrum, is measured only up to this eigenvalue ratio, which noise
# rarely exceeds.
MAX_NOISE_EIGENVALUE_RATIO = 20
# Resource limit: T is rounded to a geometric grid, because thresholds are computed once per distinct count.
_GRID_STEPS_PER_OCTAVE = 4


@np.errstate(all="ignore")
def estimate_effective_snapshot_counts(
    excerpts: ChannelFrames,
    frames: np.ndarray,
    eigendecomposition: tuple[np.ndarray, np.ndarray],
    dc_offset: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """Estimate the number of independent noise snapshots in each frame.

    T is measured in a beam that nulls the sources, so a narrowband source in white noise keeps all N snapshots.

    Args:
        excerpts: Consecutive samples, shape (M, F, n).
        frames: Ascending indices of G frames.
        eigendecomposition: Their ascending eigenvalues, shape (G, M), and eigenvectors, shape (G, M, M).
        dc_offset: Offset that was removed from each frame, or 0, shape (G, M).
        counts: N, shape (G,).

    Returns:
        Counts of at most N, shape (G,). T reduces no count below M + 1, since the covariance keeps its full rank.
    """
    (eigenvalues, eigenvectors), available_length = eigendecomposition, excerpts[0].shape[1]
    weights = eigenvectors[..., 0].conj()

    def compute_spectra(rows: np.ndarray, length: int) -> np.ndarray:
        beams = _compute_beams(excerpts, frames[rows], weights[rows], dc_offset[rows], length)
        return np.asarray(fft.fft(beams, overwrite_x=True))

    def compute_envelopes(rows: np.ndarray, length: int) -> np.ndarray:
        decimated = [channel[:, :: available_length // length] for channel in excerpts]
        return _compute_beams(decimated, frames[rows], weights[rows], dc_offset[rows], length)

    independent_counts = np.full(len(frames), float(available_length))
    factors = _estimate_concentration(compute_spectra, np.arange(len(frames)), available_length, independent_counts)
    may_be_noise = np.flatnonzero(eigenvalues[:, -1] < MAX_NOISE_EIGENVALUE_RATIO * eigenvalues[:, 0])
    factors *= _estimate_concentration(compute_envelopes, may_be_noise, available_length, independent_counts / factors)
    rounded = np.exp2(np.round(_GRID_STEPS_PER_OCTAVE * np.log2(factors)) / _GRID_STEPS_PER_OCTAVE)
    return np.maximum(counts / rounded, np.minimum(counts, len(excerpts) + 1))


def _compute_beams(
    excerpts: ChannelFrames, frames: np.ndarray, weights: np.ndarray, dc_offset: np.ndarray, length: int
) -> np.ndarray:
    """Compute w . (x - d) for the first `length` samples of G `frames`, in their precision, shape (G, `length`)."""
    beams = np.empty((len(frames), 1, length), excerpts[0].dtype)
    frame_step = max(1, _MAX_CHUNK_SAMPLES // (len(excerpts) * length))
    samples, rounded_weights = np.empty((frame_step, len(excerpts), length), beams.dtype), weights.astype(beams.dtype)
    for start in range(0, len(frames), frame_step):
        rows, chunk = slice(start, start + frame_step), samples[: len(frames) - start]
        for index, channel in enumerate(excerpts):
            chunk[:, index] = channel[rows if len(frames) == len(channel) else frames[rows], :length]
        np.matmul(rounded_weights[rows, None], chunk, out=beams[rows])
    if dc_offset.any():
        beams -= (weights * dc_offset).sum(1).astype(beams.dtype)[:, None, None]
    return beams[:, 0]


def _estimate_concentration(
    compute_values: Callable[[np.ndarray, int], np.ndarray],
    rows: np.ndarray,
    available_length: int,
    independent_counts: np.ndarray,
) -> np.ndarray:
    """Estimate T = mean(p^2) / mean(p)^2 for the expected powers p of Gaussian values, shape (G,).

    Args:
        compute_values: Returns a given number of values for each of the given rows.
        rows: Rows to estimate. The others get 1.
        available_length: Largest number of values.
        independent_counts: Number of those values that are independent, shape (G,).
    """
    factors = np.ones(len(independent_counts))
    thresholds = 1 + _WHITENESS_THRESHOLD_SIGMAS / np.sqrt(np.minimum(independent_counts, _MAX_WHITENESS_TEST_LENGTH))
    for length in sorted({min(length, available_length) for length in _EXCERPT_LENGTHS}):
        if not len(rows):
            break
        powers = np.square(np.abs(compute_values(rows, length)), dtype=float)
        # The powers are exponentially distributed, so their mean square is twice their squared mean.
        estimates = length / 2 * np.einsum("gk,gk->g", powers, powers) / powers.sum(1) ** 2
        is_concentrated = estimates > thresholds[rows]
        margins = _MARGIN_SIGMAS * (estimates - 1) * np.sqrt(estimates / length)
        factors[rows] = np.where(is_concentrated, estimates + margins, 1)
        is_unresolved = length < np.maximum(_MIN_INDEPENDENT_SAMPLES * estimates, _MAX_WHITENESS_TEST_LENGTH)
        rows = rows[np.isnan(estimates) | (is_concentrated & is_unresolved)]
    return factors
