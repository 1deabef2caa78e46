"""Total DOA variance: noise, plus the array errors and multipath that the residual of the fit indicates.

Channel errors have an unobservable component that resembles a change of direction, and an observable component, the
residual. As in any regression, the residual is a sample from which the error variance is estimated. The method's
sensitivity converts that variance per channel to a variance of direction.

Structured errors bias a bearing more or less than independent errors of the same size, and are handled by Bayesian
model averaging. A residual of n real values is modeled as independent errors of unknown variance s2, plus at most one
perturbation from a dictionary. Normalized outside the signal subspace, the perturbation has a complex amplitude whose
two components are Gaussian with variance g s2. A change of direction absorbs all but the fraction v of each component,
so its MAP estimate is its inner product with the residual divided by v + 1 / g. If the perturbation leaves the fraction
u of the residual, and s2 has the prior 1 / s2, its odds against no perturbation are

    prior * u^(-n / 2) / sqrt((1 + g v1) (1 + g v2)).
"""

import numpy as np
from scipy import special

from ..linalg import compute_squared_magnitude, conjugate_transpose
from ..methods.subspace import Eigendecomposition
from ..signal_model import EPSILON, SignalModel
from .residual import SubspaceResidual
from .variance import FirstOrderErrors

# Empirical (benchmarks/accuracy.py): g, and the prior odds of each kind of perturbation.
_AMPLITUDE_VARIANCE_RATIO, _CHANNEL_STEP_ODDS, _MULTIPATH_ODDS, _COUPLING_ODDS, _ELEVATION_ODDS = (
    100,
    3.0,
    0.5,
    1.0,
    0.3,
)
# Empirical: a more distant path biases a bearing no more than independent errors of the same size.
_MULTIPATH_OFFSETS_BEAMWIDTHS = np.array([-0.25, 0.25])
# Empirical: for errors of cables and oscillators, which affect mainly the phases.
_GAIN_TO_PHASE_VARIANCE_RATIO = 0.03
# Empirical: no perturbation is exact, so this fraction of what one explains still counts as independent errors.
_UNSTRUCTURED_FRACTION = 0.05
# Numerical limit: a larger n could overflow the odds.
_MAX_RESIDUAL_DIMENSION = 40

# Empirical: the 92% interval of Student's t replaces two standard deviations, to cover an underestimated residual.
_DOF_GRID = np.geomspace(1, 512, 40)
_VARIANCE_INFLATION = (special.stdtrit(_DOF_GRID, (1 + 0.92) / 2) / 2) ** 2
# Empirical: half the residuals of an ideal array exceed the noise mean. This factor keeps most from adding variance.
_NOISE_MARGIN = 1.5
# Empirical: the maximum of two estimates is biased upward, so the one that includes gain errors is reduced.
_COMBINED_ESTIMATE_WEIGHT = 0.7
# Empirical: 1 / 0.8, because with several sources about 20% of a phase error's residual appears as gain error.
_MULTI_SOURCE_INFLATION = 1.25
# Empirical: adjacent UCA elements lie on one side, so their common error resembles a change of direction.
_FULL_AZIMUTH_INFLATION = 1.5
# Empirical: the sample correlation of independent sources exceeds this multiple of its mean in about 0.1% of frames.
_PHASE_SPREAD_THRESHOLD = 5
# Empirical: a significant eigenvalue exceeds the noise by this factor, for unequal gains, plus this many standard
# deviations.
_GAIN_MISMATCH_FACTOR, _EIGENVALUE_THRESHOLD_SIGMAS = 1.15, 4
# Empirical: the eigenvector of a source one beamwidth or more away has a smaller squared cosine to the derivative of
# the steering vector.
_MIN_DERIVATIVE_ALIGNMENT = 0.7
# Empirical: the nearer of two unresolved sources is within their RMS spread, and so within two resulting standard
# deviations.
_ANGULAR_SPREAD_WEIGHT = 0.3


def compute_structured_error_variance(
    residual: SubspaceResidual, independent_variance: np.ndarray, phase_residual_fractions: np.ndarray
) -> np.ndarray:
    """Compute the posterior mean squared error of the directions over all structured perturbations.

    Args:
        residual: Subspace residual of the fitted sources.
        independent_variance: Variance if the channel errors are independent, shape (F, D P).
        phase_residual_fractions: Part of `residual.residual_fractions` that is in the phases, shape (F, P).

    Returns:
        Mean squared errors, shape (F, D P).
    """
    channel_count = residual.eigenvectors.shape[1]
    perturbations, priors = _build_perturbation_dictionary(residual.model)
    biases, explained, occam_factors = _fit_perturbations(residual, perturbations)
    total_residual = (residual.weights * residual.residual_fractions).sum(1, keepdims=True) + EPSILON
    explained = np.minimum(explained / total_residual, 1 - 1e-6)

    # All sources have the same channel errors, so the channel count limits the dimension.
    dimension = (
        np.minimum(
            residual.degrees_of_freedom * residual.weights.sum(1, keepdims=True),
            min(2 * channel_count - 3, _MAX_RESIDUAL_DIMENSION),
        )
        - 1
    )
    odds = priors * (1 - explained) ** (-dimension / 2) / occam_factors
    # Unstructured errors may also be in the phases alone, which span about half of the n dimensions.
    phase_fraction = np.minimum((residual.weights * phase_residual_fractions).sum(1, keepdims=True) / total_residual, 1)
    phase_only_odds = _GAIN_TO_PHASE_VARIANCE_RATIO ** (-(dimension + 1) / 4) * (
        phase_fraction + (1 - phase_fraction) / _GAIN_TO_PHASE_VARIANCE_RATIO
    ) ** (-dimension / 2)
    posterior = odds / (1 + phase_only_odds + odds.sum(1, keepdims=True))

    unstructured_fraction = 1 - (1 - _UNSTRUCTURED_FRACTION) * (posterior * explained).sum(1, keepdims=True)
    # A coherent source may have been fitted to the perturbation, so a remainder of one implies larger errors.
    unstructured_fraction[residual.rank < perturbations.shape[3]] **= -1
    return unstructured_fraction * independent_variance + (posterior[..., None] * biases**2).sum(1)


def _build_perturbation_dictionary(model: SignalModel) -> tuple[np.ndarray, np.ndarray]:
    """Return K perturbations of the steering matrix, shape (F, M, K, P), and their prior odds, shape (K,)."""
    array, steering, channel_count = model.array, model.steering_matrix, model.array.num_channels
    # Drift of a second receiver changes all channels from one index on. Large arrays use four-channel receivers.
    channels = np.arange(channel_count)
    steps = channels[:, None] >= channels[:: 1 if channel_count <= 16 else 4][1:]
    # A multipath component of any one source, offset in any one coordinate.
    offsets = np.multiply.outer(
        np.eye(model.projected_derivatives.shape[2]), _MULTIPATH_OFFSETS_BEAMWIDTHS * (2 * np.pi / array.num_beams)
    )
    multipath_vectors = array.compute_steering_vectors(
        array.apply_steps(model.directions, offsets.reshape(len(offsets), 1, -1))
    ).transpose(2, 1, 3, 0)
    kinds = [
        (steering[:, :, None] * steps[..., None], _CHANNEL_STEP_ODDS),
        (multipath_vectors, _MULTIPATH_ODDS * len(offsets)),
    ]
    if array.response is None:
        # Mutual coupling: each element scatters a spherical wave to the others.
        distances = np.sqrt(((array.layout[:, None] - array.layout) ** 2).sum(2))
        coupling = np.exp(np.multiply.outer(-2j * np.pi * array.spacing, distances)) / np.where(
            distances, distances, np.inf
        )
        kinds.append(((coupling @ steering)[:, :, None], _COUPLING_ODDS))
    if array.response is None and array.has_full_azimuth:
        # A source at 45 degrees of elevation has its phases scaled by cos(45 degrees) = 0.7.
        kinds.append((np.exp(0.7j * array.compute_phases(model.directions).T)[:, :, None], _ELEVATION_ODDS))
    perturbations, priors = zip(*kinds, strict=True)
    counts = [block.shape[2] for block in perturbations]
    return np.concatenate(perturbations, axis=2), np.divide(priors, counts).repeat(counts)


def _fit_perturbations(
    residual: SubspaceResidual, perturbations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each perturbation. Return its (F, K, D P) biases, (F, K) explained residual and (F, K) odds divisor."""
    model, (frame_count, channel_count, _, source_count) = residual.model, perturbations.shape
    projected = (np.eye(channel_count) - model.basis @ conjugate_transpose(model.basis)) @ perturbations.reshape(
        frame_count, channel_count, -1
    )
    weighted = (projected.reshape(frame_count, -1, source_count) @ residual.weighted_source_covariance).reshape(
        perturbations.shape
    )
    conjugates = perturbations.conj()
    squared_norms = np.einsum("fmkp,fmkp->fk", conjugates, weighted).real
    inner_products = np.einsum("fmkp,fmp->fk", conjugates, residual.compute_source_residuals())
    gradients = np.einsum("fmkp,fmp->fkp", model.repeat_per_coordinate(weighted, 3), model.projected_derivatives.conj())

    # A change of direction absorbs (|z|^2 h + Re(z^2 q)) / 2 of the amplitude z. The components of z parallel and
    # orthogonal to q^(-1/2) are independent.
    direction_steps = gradients @ residual.inverse_hessian
    h, q = (direction_steps * gradients.conj()).real.sum(2), (direction_steps * gradients).sum(2)
    axis = np.exp(-0.5j * np.angle(q))
    ridge = np.abs(squared_norms) / _AMPLITUDE_VARIANCE_RATIO + 1e-12  # may lie in the signal subspace
    parallel_variance = np.maximum(squared_norms - (h + np.abs(q)) / 2, 0) + ridge
    orthogonal_variance = np.maximum(squared_norms - (h - np.abs(q)) / 2, 0) + ridge
    inner_products /= axis
    amplitudes = inner_products.real / parallel_variance + 1j * inner_products.imag / orthogonal_variance
    biases = ((axis * amplitudes)[..., None] * direction_steps).real
    return biases, (amplitudes * inner_products.conj()).real, np.sqrt(parallel_variance * orthogonal_variance) / ridge


def compute_total_variance(residual: SubspaceResidual, errors: FirstOrderErrors, phase_error_rad: float) -> np.ndarray:
    """Compute the variance of the directions due to noise, array errors and multipath.

    Args:
        residual: Subspace residual of the fitted sources.
        errors: Noise variance and channel sensitivity of the method.
        phase_error_rad: RMS channel phase error that the user specifies, which sets a lower bound.

    Returns:
        Variances, shape (F, D P), at least `errors.variance`.
    """
    channel_count, source_count = residual.eigenvectors.shape[1:]
    # The part of each residual that changes the phases of the eigenvector and not its amplitudes.
    phase_residual_fractions = (
        (residual.residual_vectors * residual.eigenvectors.conj()).imag ** 2
        / (compute_squared_magnitude(residual.eigenvectors) + EPSILON)
    ).sum(1)
    # Variance of each direction for unit error variance in every channel.
    leverage = compute_squared_magnitude(errors.sensitivity).sum(1) + EPSILON
    channel_variance = _estimate_channel_error_variance(residual, phase_residual_fractions, errors.variance / leverage)
    # Three elements are exempt, because two sources there are as likely one source with multipath.
    if source_count == channel_count - 1 and channel_count > 3 and residual.model.array.is_ula:
        channel_variance = np.maximum(channel_variance, _estimate_ula_phase_variance(residual)[:, None])
    model_variance = leverage * channel_variance
    # Any perturbation would fit a residual with one degree of freedom.
    if len(frames := (residual.is_significant & (residual.degrees_of_freedom[:, 0] > 1)).nonzero()[0]):
        model_variance[frames] = compute_structured_error_variance(
            residual.select_frames(frames), model_variance[frames], phase_residual_fractions[frames]
        )
    # The model's noise power includes the residual, which must not be counted twice.
    noise_variance = errors.variance * np.minimum(residual.noise_power / residual.model.noise_power, 1)[:, None]
    # A suboptimal method such as ESPRIT is offset from the best fit. Array errors already account for half of that.
    total_variance = noise_variance + np.maximum(
        model_variance, residual.angle_corrections**2 / (1 + residual.is_significant[:, None])
    )
    assumed_variance = phase_error_rad**2 * (errors.sensitivity.imag**2).sum(1) if phase_error_rad else 0
    return np.maximum(total_variance, errors.variance + assumed_variance)


def _estimate_channel_error_variance(
    residual: SubspaceResidual, phase_residual_fractions: np.ndarray, noise_per_channel: np.ndarray
) -> np.ndarray:
    """Estimate the channel phase variance in excess of noise that applies to each direction, shape (F, D P).

    Coupling and multipath perturb gains and phases alike, whereas cables and oscillators perturb only phases. The
    result is the larger of the estimates from the complete residual and from its phase component.
    """
    channel_count, source_count = residual.eigenvectors.shape[1:]
    degrees_of_freedom = np.maximum(residual.degrees_of_freedom, 0.5)
    # Each coordinate of a single source absorbs one degree of freedom of the phases, and none of the gains.
    phase_dof = (
        degrees_of_freedom
        if source_count > 1
        else np.maximum(degrees_of_freedom - residual.model.array.num_coordinates, 1)
    ) / 2
    # Convert fractions of a unit vector to variances per channel.
    scale, noise_contribution = (
        channel_count / np.maximum(1 - residual.residual_fractions, 1e-3),
        _NOISE_MARGIN / 2 * channel_count * residual.eigenvector_variance,
    )
    estimates = (
        scale * np.array([residual.residual_fractions / degrees_of_freedom, phase_residual_fractions / phase_dof])
        - noise_contribution
    )

    # Average over the eigenvectors. One with more noise variance than the source is weighted by the inverse ratio.
    source_variance = (
        2 / channel_count * noise_per_channel
        + residual.eigenvector_variance[:, :1]
        + 2 * residual.residual_fractions[:, :1] / degrees_of_freedom
    )
    weights = np.minimum(
        source_variance[..., None] / residual.eigenvector_variance[:, None], residual.is_signal[:, None]
    )
    weight_sums = weights.sum(2)
    combined_estimate, phase_estimate = (weights * estimates[:, :, None]).sum(3) / weight_sums
    inflation = np.interp(
        np.minimum(phase_dof * weight_sums, np.minimum(degrees_of_freedom, channel_count - 2)),
        _DOF_GRID,
        _VARIANCE_INFLATION,
    )
    inflation *= (
        _FULL_AZIMUTH_INFLATION
        if residual.model.array.has_full_azimuth
        else _MULTI_SOURCE_INFLATION
        if source_count > 1
        else 1
    )
    # Multipath appears mainly as gradients of gain and phase across the array. Two coordinates absorb both phase
    # gradients, so the gains are then the only sample of it, and need the same allowance for few degrees of freedom.
    combined_weight = _COMBINED_ESTIMATE_WEIGHT * (inflation if residual.model.array.num_coordinates > 1 else 1)
    return np.maximum(np.maximum(combined_weight * combined_estimate, inflation * phase_estimate), 0)


def _estimate_ula_phase_variance(residual: SubspaceResidual) -> np.ndarray:
    """Estimate the channel phase variance of a ULA from the phases of the first superdiagonal, shape (F,).

    M - 1 sources fit almost any errors, but only as correlated sources. Independent sources give a Toeplitz covariance
    (A. Paulraj and T. Kailath, ICASSP 1985). Coherent sources do not, and their frames return 0.
    """
    products = residual.model.covariance.diagonal(1, axis1=1, axis2=2)
    pair_count = products.shape[1]
    mean = products.mean(1, keepdims=True)
    spread = (np.angle(products * mean.conj()) ** 2).sum(1)
    expected_spread = pair_count / (
        2 * residual.effective_snapshot_count * compute_squared_magnitude(mean[:, 0]) + EPSILON
    )
    is_significant = (residual.rank == pair_count) & (spread > _PHASE_SPREAD_THRESHOLD * expected_spread)
    return is_significant * spread / (2 * pair_count - 2 / pair_count)


def compute_unresolved_source_variance(
    residual: SubspaceResidual, eigendecomposition: Eigendecomposition, powers: np.ndarray
) -> np.ndarray | float:
    """Compute the additional variance of a direction that may lie between two unresolved sources.

    Such a pair leaves an eigenvector along the derivative of the steering vector. Its eigenvalue is proportional to
    their power times the variance of their directions.

    Args:
        residual: Subspace residual of the fitted sources.
        eigendecomposition: Of the covariance matrices, with ascending eigenvalues.
        powers: Source powers, shape (F, P).

    Returns:
        Variances, shape (F, D P), or the scalar 0 if no frame has a significant further eigenvalue.
    """
    model, (channel_count, source_count) = residual.model, residual.eigenvectors.shape[1:]
    next_eigenvalue = eigendecomposition.values[:, -source_count - 1]
    noise_power = eigendecomposition.values[:, : max(channel_count - source_count - 1, 1)].mean(1)
    is_significant = (
        next_eigenvalue
        > (_GAIN_MISMATCH_FACTOR + _EIGENVALUE_THRESHOLD_SIGMAS / np.sqrt(residual.effective_snapshot_count))
        * noise_power
    )
    if not is_significant.any():
        return 0.0
    squared_norms = compute_squared_magnitude(model.projected_derivatives).sum(1) + EPSILON
    alignment = (
        compute_squared_magnitude(
            (eigendecomposition.vectors[..., -source_count - 1, None].conj() * model.projected_derivatives).sum(1)
        )
        / squared_norms
    )
    spread_power = (
        (is_significant * (next_eigenvalue - noise_power))[:, None]
        * alignment
        * (alignment > _MIN_DERIVATIVE_ALIGNMENT)
    )
    return _ANGULAR_SPREAD_WEIGHT * spread_power / (model.repeat_per_coordinate(powers) * squared_norms)
