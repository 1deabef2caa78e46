"""Receiver distortion that appears as plane waves: IQ images and intermodulation products of clipping.

No goodness-of-fit test separates these from sources, but they can be predicted from the strong signals. If those have
the inter-channel correlation r, IQ imbalance adds a multiple of conj(r). A limiter on I and Q adds a series in odd
powers of Re(r) and Im(r), starting with the cubes (J. H. Van Vleck and D. Middleton, "The spectrum of clipped noise",
Proc. IEEE 54 (1), 1966).
"""

import numpy as np

from ...util.angles import wrap_signed_array
from ..linalg import compute_squared_magnitude, conjugate_transpose
from ..methods.subspace import Eigendecomposition
from ..signal_model import EPSILON
from .residual import SubspaceResidual

# Empirical: the third harmonic of a hard limiter is at -9.5 dB. Coinciding products and fit errors add to that.
MAX_DISTORTION_POWER_RATIO = 10 ** (-7 / 10)
# Empirical: above this, a source at the mirrored angle is more likely than an image, unless the samples are improper.
_MAX_TYPICAL_IMAGE_RATIO = 10 ** (-24.5 / 10)
# Empirical: above this, impropriety is due to the modulation, such as AM or BPSK at 0 Hz.
_MAX_IMAGE_RATIO = 10 ** (-13 / 10)
# Derived: -2 ln(0.01), the value of N * impropriety^2 that a proper signal exceeds in 1% of frames.
_IMPROPRIETY_THRESHOLD = 9.2
# Derived: (sqrt(9.2) + 2.3)^2, the expected N * impropriety^2 from which that threshold is exceeded in 99% of frames.
_MIN_TESTABLE_IMPROPRIETY = 28
# Empirical: the products of more signals come from all directions and resemble noise.
_MAX_STRONG_SIGNALS = 3
# Empirical: harder clipping emphasizes higher exponents. With several signals, only cubic products are identifiable.
_CLIPPING_EXPONENTS = 3, 5, 9
# Empirical: fraction of the faint eigenvalues that a prediction may leave unexplained, due to noise and in total.
_MAX_NOISE_TOLERANCE = 0.02
_MAX_TOLERANCE = 0.2

# Derived: the lowest products of a limiter on I and Q, as multiples of the strongest and second strongest signal. (2,
# -1) is omitted because evenly spaced channels always occupy its frequency.
_PRODUCT_ORDERS = np.array([(-3, 0), (5, 0), (-2, -1)])
# Empirical: minimum squared correlation between the phases of a band and those of a predicted product.
_MIN_PRODUCT_CORRELATION = 0.999


def detect_receiver_distortion(
    residual: SubspaceResidual, eigendecomposition: Eigendecomposition, impropriety: np.ndarray
) -> np.ndarray:
    """Detect frames whose faint signals match the IQ images or clipping products of the strong signals.

    Args:
        residual: Subspace residual of the fitted sources.
        eigendecomposition: Of the covariance matrices, with ascending eigenvalues.
        impropriety: |E x^2| / E |x|^2 of the samples, shape (F,).

    Returns:
        Boolean mask, shape (F,).
    """
    eigenvalues, eigenvectors = eigendecomposition.values[:, ::-1], eigendecomposition.vectors[..., ::-1]
    is_distortion = np.zeros(len(eigenvalues), bool)
    # Predict the distortion from the strongest signal, then from the two strongest, and so on.
    for strong_count in range(1, min(residual.rank.max(), _MAX_STRONG_SIGNALS + 1)):
        strong_vectors, faint_vectors = eigenvectors[..., :strong_count], eigenvectors[..., strong_count:]
        signal = (strong_vectors * residual.eigenvalues_above_noise[:, None, :strong_count]) @ conjugate_transpose(
            strong_vectors
        )
        amplitudes = np.sqrt(signal.diagonal(axis1=1, axis2=2).real + EPSILON)
        correlation = signal / (amplitudes[:, None] * amplitudes[..., None])
        faint_eigenvalues = eigenvalues[:, strong_count:] - eigenvalues[:, strong_count:].mean(1, keepdims=True)
        tolerance = _compute_fit_tolerance(residual, eigenvalues, strong_count)

        _, unexplained = _fit_distortion_covariance(
            _predict_clipping_covariances(correlation, strong_count), faint_vectors, faint_eigenvalues
        )
        is_clipping = unexplained.min(0) < tolerance
        power_ratio, unexplained = _fit_distortion_covariance(signal.conj(), faint_vectors, faint_eigenvalues)
        is_image = (unexplained < tolerance) & _is_plausible_image(
            power_ratio, impropriety, residual.effective_snapshot_count
        )
        is_faint = (
            residual.eigenvalues_above_noise[:, strong_count]
            < MAX_DISTORTION_POWER_RATIO * residual.eigenvalues_above_noise[:, 0]
        )
        is_distortion |= (strong_count < residual.rank) & is_faint & (is_clipping | is_image)
    return is_distortion


def _is_plausible_image(power_ratio: np.ndarray, impropriety: np.ndarray, snapshot_count: np.ndarray) -> np.ndarray:
    """Test whether an image of relative power `power_ratio` is plausible, shape (F,).

    x + e conj(x) has an impropriety of 2 |e|, and a true source has none. A factor of two is tolerated. If the frame is
    too short to measure that, an image is more likely than a source at exactly the mirrored angle.
    """
    implied_ratio = (impropriety / 2) ** 2
    is_confirmed = (
        (impropriety**2 * snapshot_count > _IMPROPRIETY_THRESHOLD)
        & (implied_ratio / 4 < power_ratio)
        & (power_ratio < 4 * implied_ratio)
    )
    is_testable = 4 * power_ratio * snapshot_count > _MIN_TESTABLE_IMPROPRIETY
    return (power_ratio < _MAX_TYPICAL_IMAGE_RATIO) | ((is_confirmed | ~is_testable) & (power_ratio < _MAX_IMAGE_RATIO))


def _predict_clipping_covariances(correlation: np.ndarray, strong_count: int) -> np.ndarray:
    """Predict the covariance that each of K nonlinearities adds, up to a scale factor, shape (K, F, M, M)."""
    if strong_count == 1:
        return np.array(
            [correlation.real**exponent + 1j * correlation.imag**exponent for exponent in _CLIPPING_EXPONENTS]
        )
    clipped = correlation.real**3 + 1j * correlation.imag**3
    if correlation.shape[1] - strong_count < 3:
        return clipped[None]  # two dimensions leave one value to test, so each model matches 3% of true sources
    # An amplifier limits the envelope instead of I and Q, which gives no new direction for a single source.
    return np.array([clipped, compute_squared_magnitude(correlation) * correlation])


def _fit_distortion_covariance(
    prediction: np.ndarray, faint_vectors: np.ndarray, faint_eigenvalues: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a multiple of `prediction` to the faint eigenvalues. Return the multiple and the unexplained fraction.

    Both are taken in the span of `faint_vectors` with the mean diagonal removed, because white noise adds any mean.
    """
    dimension = faint_vectors.shape[2]
    prediction = conjugate_transpose(faint_vectors) @ prediction @ faint_vectors
    diagonal = prediction.diagonal(axis1=-2, axis2=-1).real
    squared_norm = compute_squared_magnitude(prediction).sum((-2, -1)) - dimension * diagonal.mean(-1) ** 2
    inner_product = np.maximum((diagonal * faint_eigenvalues).sum(-1), 0)
    power_ratio = inner_product / np.maximum(squared_norm, 1e-12)
    return power_ratio, 1 - power_ratio * inner_product / ((faint_eigenvalues**2).sum(1) + EPSILON)


def _compute_fit_tolerance(residual: SubspaceResidual, eigenvalues: np.ndarray, strong_count: int) -> np.ndarray:
    """Compute the fraction of the faint eigenvalues that a prediction may leave unexplained, shape (F,).

    If one faint source and white noise explain the frame, the tolerance is close to that source's residual, so that a
    true source is rarely rejected. Further products need more tolerance, and they appear in the next eigenvalue. The
    factors are empirical; benchmarks/accuracy.py measures their misses and false alarms.
    """
    faint_power, next_eigenvalue = residual.eigenvalues_above_noise[:, strong_count], eigenvalues[:, strong_count + 1]
    noise_tolerance = np.minimum(10 * residual.eigenvector_variance[:, strong_count], _MAX_NOISE_TOLERANCE)
    if strong_count + 2 < eigenvalues.shape[1]:
        remainder_ratio = (next_eigenvalue - eigenvalues[:, -1]) / faint_power
        remainder_tolerance = 0.15 * remainder_ratio + 0.5 * remainder_ratio**2
    else:
        remainder_tolerance = (
            0.5 * (next_eigenvalue / faint_power) ** 2
        )  # the last eigenvalue may be entirely distortion
    return np.minimum(
        noise_tolerance + 3 * residual.residual_fractions[:, strong_count] + remainder_tolerance, _MAX_TOLERANCE
    )


def detect_clipping_product_bands(
    frame_indices: np.ndarray, centers: np.ndarray, widths: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """Detect all faint bands of frames in which one band is a clipping product.

    A product that is alone in its band is a plane wave. But its frequency and its phases are the same integer
    combination of those of the strong signals, which is rarely a coincidence. One such band shows that the frame was
    clipped, and then any faint band may be a product.

    Args:
        frame_indices: Ascending frame index of each band, shape (B,).
        centers: Center frequencies in cycles per sample, shape (B,).
        widths: Bandwidths in cycles per sample, shape (B,).
        covariance: Band covariance matrices, shape (B, M, M).

    Returns:
        Boolean mask, shape (B,).
    """
    power = np.einsum("bmm->b", covariance).real
    power_order = np.lexsort((-power, frame_indices))
    frame_offsets = frame_indices.searchsorted(frame_indices)
    strongest_bands = power_order[np.minimum([frame_offsets, frame_offsets + 1], len(frame_indices) - 1)]
    is_faint = power < MAX_DISTORTION_POWER_RATIO * power[strongest_bands[0]]
    # Products outside the sampled span alias into it.
    frequency_errors = wrap_signed_array(_PRODUCT_ORDERS @ centers[strongest_bands] - centers, period=1.0)
    product, band = (is_faint & (np.abs(frequency_errors) <= widths / 2)).nonzero()
    if not len(band):
        return np.zeros(len(frame_indices), bool)
    phases = np.angle(covariance[:, :, 0])
    predicted_phases = np.einsum("kc,ckm->km", _PRODUCT_ORDERS[product], phases[strongest_bands[:, band]])
    is_product = (
        compute_squared_magnitude(np.exp(1j * (phases[band] - predicted_phases)).mean(1)) > _MIN_PRODUCT_CORRELATION
    )
    return is_faint & np.isin(frame_indices, frame_indices[band[is_product]])
