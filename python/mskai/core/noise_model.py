"""Ambient noise model: receiver noise plus broad lobes of noise from the horizon and the sky.

Ambient noise is coherent between antennas, so a white-noise model would count it as several sources. Its covariance is

    N = w_0 I + sum_k w_k G_k,   w >= 0,

where G_k is the mean of a(u) a(u)^H over directions u with the von Mises-Fisher weight exp(K u . u_k). The weights w
are fitted by non-negative least squares (NNLS). A few plane waves do not fit, because they leave directions without
power.

`is_diffuse_noise` uses the fit to classify the floor measured beside a band. `estimate_noise_covariance` uses it to
separate noise from sources within one covariance matrix, where no floor was measured.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy import optimize
from scipy.spatial import distance

from .arrays.base import ArrayModel, compute_steering_matrix
from .arrays.factory import Positions
from .linalg import conjugate_transpose

# Empirical: fraction of the mean eigenvalue added to each, so that channel errors in the weakest ones do not dominate.
_DIAGONAL_LOADING = 0.05
# Numerical limits that keep whitening finite for a nearly singular N or a silent channel.
_MIN_WHITENING_EIGENVALUE = 1e-4
_MAX_WHITENING_GAIN = 1e6

# Empirical: half-power lobe width (K = 3) of estimate_noise_covariance. Narrower lobes would fit a few transmitters.
_ESTIMATION_LOBE_WIDTH_DEG = 79.5
# Empirical: RMS coherence that may remain after whitening on an ideal array, and its increase per unit of relative
# spread of the channel powers. On a ULA, M - 1 sources can mimic any noise, so a larger limit would reject true
# sources.
_MAX_ESTIMATION_RESIDUAL, _RESIDUAL_PER_POWER_SPREAD = 0.02, 0.6
# Empirical: maximum squared residual relative to that of a white-noise model.
_MAX_RESIDUAL_TO_WHITE_RATIO = 0.25
# Empirical: ambient noise is assumed to be at most 13 dB above receiver noise, which is the smallest eigenvalue.
_MAX_AMBIENT_TO_RECEIVER_RATIO = 20
# Empirical: almost any N fits fewer eigenvalues.
_MIN_NOISE_EIGENVALUES = 3
# Empirical: channel noise powers that differ by more than the usual margin of source counting are colored.
_MAX_WHITE_POWER_RATIO = 2.0

# Empirical: half-power lobe width (K = 6) of is_diffuse_noise. Narrower lobes would fit two transmitters.
_FLOOR_LOBE_WIDTH_DEG = 55.6
# Empirical: RMS coherence that may remain after whitening a floor. With channel errors of 0.5 dB and 3 degrees,
# isotropic noise leaves about 0.02, noise from one quadrant 0.07, and transmitters at 5 dB SNR over 0.2.
_MAX_FLOOR_RESIDUAL = 0.14
# Empirical: below this aperture, lobes resemble plane waves, and the limit shrinks in proportion.
_SMALL_APERTURE_WAVELENGTHS = 0.5
# Empirical: limit if the eigenvalues are also consistent with two sources in white noise.
_MAX_TWO_SOURCE_FLOOR_RESIDUAL = 0.05
# Empirical: noise on coupled antennas fits no lobes, so a covariance is also noise if only M - 1 weak sources of
# similar power could explain it. Its smallest eigenvalue then exceeds this fraction of the mean, the two smallest
# differ by this ratio, and the two largest do not.
_MIN_FULL_RANK_EIGENVALUE = 0.12
_DISTINCT_EIGENVALUE_RATIO = 1.5
# Empirical: the noise subspace starts where the excess over the smallest eigenvalue drops by this ratio.
_MAX_NOISE_EXCESS_RATIO = 0.01


def _build_basis(
    compute_steering: Callable[[np.ndarray, np.ndarray], np.ndarray],
    azimuth_count: int,
    sector_count: int,
    lobe_width_deg: float,
) -> np.ndarray:
    """Build I and the G_k, shape (n, M, M): for the horizon and for the sphere, one uniform and one per sector.

    `compute_steering` maps P azimuths and elevations in degrees to (M, P) steering vectors. `lobe_width_deg` is the
    full width of a lobe at half power.
    """
    angles_deg, sector_centers_deg = (
        np.linspace(0, 360, count, endpoint=False) for count in (azimuth_count, sector_count)
    )
    concentration = np.log(2) / (1 - np.cos(np.radians(lobe_width_deg / 2)))
    matrices = []
    # Equal steps in the sine of the elevation cover equal solid angles.
    for elevation_sines in np.zeros(1), np.linspace(-1, 1, 33)[1::2]:
        angle_deg, elevation_sine = (grid.ravel() for grid in np.meshgrid(angles_deg, elevation_sines))
        steering = compute_steering(angle_deg, np.degrees(np.arcsin(elevation_sine)))
        cosines = np.cos(np.radians(angle_deg - sector_centers_deg[:, None])) * np.sqrt(1 - elevation_sine**2)
        for weights in np.ones(len(elevation_sine)), *np.exp(concentration * cosines):
            matrices.append(steering * weights @ conjugate_transpose(steering) / weights.sum())
    return np.array([np.eye(len(steering)), *matrices])


def _fit_weights(basis: np.ndarray, eigenvalues: np.ndarray, eigenvectors: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit the weights w to a subset of the eigenpairs of a covariance matrix by NNLS.

    Return w and the mean |coherence|^2 that whitening by N would leave. Sampling error alone gives 1 / snapshot_count.
    """
    dimension = len(eigenvalues)
    loaded = np.abs(eigenvalues) + _DIAGONAL_LOADING * eigenvalues.mean()
    whitener = eigenvectors / np.sqrt(loaded)
    whitened_basis = (conjugate_transpose(whitener) @ basis @ whitener).reshape(len(basis), -1)
    target = np.diag(eigenvalues / loaded).astype(complex).ravel()
    try:
        weights, residual = optimize.nnls(whitened_basis.view(float).T, target.view(float))
    except RuntimeError:  # NNLS did not converge
        return np.zeros(len(basis)), np.inf
    return weights, residual**2 / (dimension * (dimension - 1))


def estimate_noise_covariance(
    measured: np.ndarray | None,
    array: ArrayModel,
    covariance: np.ndarray,
    eigenvalues: np.ndarray,
    ranks: np.ndarray,
    snapshot_count: np.ndarray,
) -> np.ndarray | None:
    """Complete the measured noise covariances by fitting the ambient noise model.

    A frame is fitted only if ambient noise could explain at least two of the signals that a white-noise model needs.

    Args:
        measured: Noise covariances, shape (F, M, M), with NaN in frames without a measurement; or None.
        array: Array model, with one spacing or one per frame.
        covariance: Sample covariance matrices, shape (F, M, M).
        eigenvalues: Their ascending eigenvalues, shape (F, M).
        ranks: Signal rank under white noise, shape (F,).
        snapshot_count: Effective number of snapshots, shape (F,).

    Returns:
        Noise covariances, shape (F, M, M), with NaN where unknown. None if none was measured or needed a fit.
    """
    frame_count, channel_count = eigenvalues.shape
    second_weakest = eigenvalues[np.arange(frame_count), np.minimum(channel_count - ranks + 1, channel_count - 1)]
    may_be_noise = (ranks >= max(min(3, channel_count - 1), 2)) & (snapshot_count > 4 * channel_count)
    may_be_noise &= second_weakest < channel_count * _MAX_AMBIENT_TO_RECEIVER_RATIO * eigenvalues[:, 0]
    if measured is not None:
        may_be_noise &= np.isnan(measured[:, 0, 0])
    if not may_be_noise.any():
        return measured
    noise_covariance = np.full(covariance.shape, np.nan, complex) if measured is None else measured.copy()
    spacings = np.broadcast_to(array.spacing, frame_count)
    dimensions = np.arange(1, channel_count + 1)
    is_candidate = may_be_noise[:, None] & (
        dimensions >= np.maximum(channel_count - ranks[:, None] + 2, _MIN_NOISE_EIGENVALUES)
    )
    # By Ostrowski's theorem, equalizing the channels changes an eigenvalue ratio by at most their power ratio.
    powers = covariance.diagonal(axis1=1, axis2=2).real
    is_candidate &= _is_within_ambient_range(eigenvalues, (powers.max(1) / powers.min(1))[:, None])
    frames = np.flatnonzero(is_candidate.any(1))
    is_candidate = is_candidate[frames] & _is_within_ambient_range(
        np.linalg.eigvalsh(compute_coherence_matrix(covariance[frames]))
    )
    for row in np.flatnonzero(is_candidate.any(1)):
        frame = frames[row]
        basis = _get_estimation_basis(array.unscaled_model, round(float(np.log(spacings[frame])), 2))
        noise_covariance[frame] = _fit_noise_covariance(
            basis, covariance[frame], dimensions[is_candidate[row]][::-1], snapshot_count[frame]
        )
    return noise_covariance


def _is_within_ambient_range(eigenvalues: np.ndarray, margin: float | np.ndarray = 1.0) -> np.ndarray:
    """Test for each k whether the k smallest of the (F, M) `eigenvalues` are weak enough to be noise; shape (F, M)."""
    means = eigenvalues.cumsum(1) / np.arange(1, eigenvalues.shape[1] + 1)
    return np.asarray(means <= margin * _MAX_AMBIENT_TO_RECEIVER_RATIO * eigenvalues[:, :1])


def is_colored_noise(noise_covariance: np.ndarray) -> np.ndarray:
    """Test (F, M, M) noise covariances for coherence or unequal powers. The (F,) result is False for NaN."""
    powers = noise_covariance.diagonal(axis1=1, axis2=2).real
    return (np.abs(noise_covariance[:, 1:, 0]) > 0).any(1) | (powers.max(1) > _MAX_WHITE_POWER_RATIO * powers.min(1))


def equalize_noise(covariance: np.ndarray, noise_covariance: np.ndarray) -> np.ndarray:
    """Make the noise white by adding its complement, which leaves the steering vectors unchanged.

    Args:
        covariance: Sample covariance matrices R, shape (F, M, M).
        noise_covariance: Noise covariances N, shape (F, M, M).

    Returns:
        R + s2 I - N, where s2 is the largest eigenvalue of N.
    """
    return (
        covariance
        - noise_covariance
        + np.linalg.eigvalsh(noise_covariance)[:, -1:, None] * np.eye(noise_covariance.shape[1])
    )


def compute_coherence_matrix(covariance: np.ndarray) -> np.ndarray:
    """Scale covariance matrices of shape (..., M, M) to a unit diagonal."""
    scales = _compute_channel_scales(covariance)
    return covariance * scales[..., None] * scales[..., None, :]


def compute_whitening_matrix(noise_covariance: np.ndarray) -> np.ndarray:
    """Compute W with W N W^H = I: gain equalization, then the symmetric inverse root, which mixes channels least.

    Args:
        noise_covariance: Noise covariances N, shape (F, M, M).

    Returns:
        Whitening matrices, shape (F, M, M).
    """
    eigenvalues, eigenvectors = np.linalg.eigh(compute_coherence_matrix(noise_covariance))
    root = (eigenvectors / np.sqrt(np.maximum(eigenvalues, _MIN_WHITENING_EIGENVALUE))[:, None]) @ conjugate_transpose(
        eigenvectors
    )
    return root * np.minimum(_compute_channel_scales(noise_covariance), _MAX_WHITENING_GAIN)[:, None]


def whiten_covariance(covariance: np.ndarray, noise_covariance: np.ndarray) -> np.ndarray:
    """Compute W R W^H, where W whitens `noise_covariance`. All matrices have shape (F, M, M)."""
    whitener = compute_whitening_matrix(noise_covariance)
    return whitener @ covariance @ conjugate_transpose(whitener)


def _compute_channel_scales(covariance: np.ndarray) -> np.ndarray:
    """Compute the amplitude factor that gives each channel unit power."""
    return (np.abs(np.einsum("...mm->...m", covariance.real), dtype=float) + 1e-300) ** -0.5


def _fit_noise_covariance(
    basis: np.ndarray, covariance: np.ndarray, noise_dimensions: np.ndarray, snapshot_count: float
) -> np.ndarray | float:
    """Fit N to the smallest eigenvalues, for the first of `noise_dimensions` that fits. Return NaN if none does."""
    amplitudes = np.sqrt(covariance.diagonal().real)
    gains = np.outer(amplitudes, amplitudes)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / gains)
    max_residual = (
        _MAX_ESTIMATION_RESIDUAL**2
        + min(_RESIDUAL_PER_POWER_SPREAD * gains.diagonal().std() / gains.diagonal().mean(), 0.08) ** 2
    )
    for noise_dimension in noise_dimensions:
        weights, residual = _fit_weights(basis, eigenvalues[:noise_dimension], eigenvectors[:, :noise_dimension])
        # Sources far below the noise would pass max_residual, so N must also fit far better than white noise.
        white_residual = (
            eigenvalues[:noise_dimension].var() / eigenvalues[:noise_dimension].mean() ** 2 / (noise_dimension - 1)
        )
        if residual < min(max_residual, _MAX_RESIDUAL_TO_WHITE_RATIO * white_residual) + 1 / snapshot_count:
            return np.tensordot(weights, basis, 1) * gains
    return np.nan


@lru_cache(maxsize=64)
def _get_estimation_basis(unscaled_array: ArrayModel, log_spacing: float) -> np.ndarray:
    array = unscaled_array.scale_spacing(np.exp(log_spacing) / unscaled_array.spacing)
    return _build_basis(
        array.compute_steering_matrix,
        4 * array.num_beams + 60,
        sector_count=12,
        lobe_width_deg=_ESTIMATION_LOBE_WIDTH_DEG,
    )


def is_diffuse_noise(coherence: np.ndarray, snapshot_count: float, positions: Positions) -> bool:
    """Test whether a coherent spectral floor is ambient noise and not wideband transmitters.

    Args:
        coherence: Covariance matrix scaled to a unit diagonal, shape (M, M).
        snapshot_count: Effective number of snapshots in `coherence`.
        positions: Element (x, y, z) positions in wavelengths.

    Returns:
        True if the ambient noise model fits, or if only M - 1 weak sources could explain the matrix.
    """
    channel_count = len(coherence)
    eigenvalues, eigenvectors = np.linalg.eigh(coherence)
    if _matches_source_count(eigenvalues, 1, snapshot_count):
        return False
    if (
        channel_count > 3
        and eigenvalues[0] > _MIN_FULL_RANK_EIGENVALUE
        and eigenvalues[1] > _DISTINCT_EIGENVALUE_RATIO * eigenvalues[0]
        and eigenvalues[-1] < _DISTINCT_EIGENVALUE_RATIO * eigenvalues[-2]
    ):
        return True
    max_residual = _MAX_FLOOR_RESIDUAL * min(1, distance.pdist(positions).max() / _SMALL_APERTURE_WAVELENGTHS)
    if channel_count > 3 and _matches_source_count(eigenvalues, 2, snapshot_count):
        max_residual = min(max_residual, _MAX_TWO_SOURCE_FLOOR_RESIDUAL)
    return bool(
        _fit_weights(_get_floor_basis(positions), eigenvalues, eigenvectors)[1] < max_residual**2 + 1 / snapshot_count
    )


def _matches_source_count(eigenvalues: np.ndarray, source_count: int, snapshot_count: float) -> bool:
    """Test whether ascending `eigenvalues` are consistent with `source_count` sources in white noise."""
    noise_dimension = len(eigenvalues) - source_count
    # White-noise eigenvalues lie within 1 +- 2 sqrt(M / snapshot_count) times their mean (Marchenko-Pastur).
    noise_spread = 4 * np.sqrt(noise_dimension / snapshot_count) * eigenvalues[0]
    weakest_source_excess, largest_noise_excess = (
        eigenvalues[noise_dimension] - eigenvalues[0],
        eigenvalues[noise_dimension - 1] - eigenvalues[0],
    )
    return bool(
        largest_noise_excess
        < _MAX_NOISE_EXCESS_RATIO * weakest_source_excess + min(noise_spread, weakest_source_excess / 4)
    )


@lru_cache(maxsize=4)
def _get_floor_basis(positions: Positions) -> np.ndarray:
    return _build_basis(
        partial(compute_steering_matrix, positions),
        azimuth_count=120,
        sector_count=18,
        lobe_width_deg=_FLOOR_LOBE_WIDTH_DEG,
    )
