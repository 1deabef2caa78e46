"""First-order perturbation analysis of each method under noise and channel errors, and the Cramer-Rao bound.

The error of a subspace method is Im(alpha^H dR beta), where dR is the covariance error. beta = A (A^H A)^-1 S^-1 is
common to all methods, and alpha, which is orthogonal to A, is specific to each. To first order, MS-KAI-ESPRIT has the
error of ESPRIT. See F. Li, H. Liu and R. J. Vaccaro, "Performance analysis for DOA estimation algorithms: unification,
simplification, and observations", IEEE Trans. Aerospace and Electronic Systems 29 (4), 1993.
"""

from typing import NamedTuple

import numpy as np

from ..arrays.base import ArrayModel
from ..arrays.factory import make_array
from ..linalg import compute_squared_magnitude, conjugate_transpose, invert_positive_definite
from ..methods.registry import METHOD_REGISTRY
from ..options import EstimationOptions
from ..signal_model import EPSILON, SignalModel
from ..statistics import CovarianceStatistics

# Empirical: step of the central difference of the steering vector.
_DERIVATIVE_STEP_DEG = 1e-4
# Empirical: a finite difference of unit-magnitude steering vectors below this is rounding error.
_MIN_DERIVATIVE_PER_DEG = 1e-8


class FirstOrderErrors(NamedTuple):
    """Errors of a method's directions. Channel gains 1 + e shift a direction by Re(e . sensitivity)."""

    variance: np.ndarray  # (F, D P), due to noise
    sensitivity: np.ndarray  # (F, M, D P)


def compute_first_order_errors(
    statistics: CovarianceStatistics, model: SignalModel, options: EstimationOptions
) -> FirstOrderErrors:
    """Compute the noise variance and the channel-error sensitivity of the configured method.

    Args:
        statistics: Covariance statistics of F frames.
        model: Sources fitted to each frame.
        options: Selects the method, refinement, forward-backward averaging and spatial smoothing.

    Returns:
        The errors in the array model's coordinates. The variance is 0 for exact covariances.
    """
    unaveraged_covariance = statistics.covariance if options.forward_backward else model.covariance
    compute_alpha = {"esprit": _compute_esprit_alpha, "music": _compute_music_alpha}[
        METHOD_REGISTRY[options.method].variance_model
    ]
    if options.refine:
        snapshot_variance, sensitivity = _compute_maximum_likelihood_errors(model, unaveraged_covariance)
    elif options.subarray_size is None:
        snapshot_variance, sensitivity = _compute_subspace_errors(model, compute_alpha(model), unaveraged_covariance)
    else:
        subarray = make_array("line", options.subarray_size, model.array.spacing)
        smoothed = SignalModel(subarray, statistics.smoothed_covariance, model.directions)
        snapshot_variance, sensitivity = _compute_smoothed_errors(
            model, smoothed, compute_alpha(smoothed), unaveraged_covariance
        )
    snapshot_count = (
        np.inf if statistics.effective_snapshot_count is None else statistics.effective_snapshot_count[:, None]
    )
    # Fortran order makes the frame axis contiguous, because NumPy is fast only along a long axis.
    return FirstOrderErrors(np.asfortranarray(snapshot_variance / snapshot_count), np.asfortranarray(sensitivity))


def _compute_esprit_alpha(model: SignalModel) -> np.ndarray:
    """Compute alpha^H = (J1 A)^+ (exp(-j g) J2 - J1), where J1 drops the last element and J2 the first.

    With A L = B and b the last row of B, (J1 A)^+ = L (I + b^H b / (1 - |b|^2)) (J1 B)^H.
    """
    last_row, transform = model.basis[:, -1:], conjugate_transpose(model.basis_transform)
    denominator = np.maximum(1 - (last_row @ conjugate_transpose(last_row)).real, 1e-14)
    pseudoinverse = np.asfortranarray(
        model.basis[:, :-1] @ (transform + conjugate_transpose(last_row) @ (last_row @ transform / denominator))
    )
    alpha = np.zeros(model.basis.shape, complex, order="F")
    alpha[:, 1:] = pseudoinverse * model.steering_matrix[:, 1:2]
    alpha[:, :-1] -= pseudoinverse
    return alpha


def _compute_music_alpha(model: SignalModel) -> np.ndarray:
    """Compute alpha = j s / |s|^2, where s = (I - Q) da/dg is the projected steering derivative."""
    return (
        1j
        * model.projected_derivatives
        / (compute_squared_magnitude(model.projected_derivatives).sum(1, keepdims=True) + EPSILON)
    )


def _compute_subspace_errors(
    model: SignalModel, alphas: np.ndarray, unaveraged_covariance: np.ndarray
) -> FirstOrderErrors:
    """Compute the errors of a subspace method for one snapshot. The variance is s2 / 2 |alpha|^2 beta^H R beta."""
    signal_power = np.asfortranarray(model.eigenvalues_above_noise)[..., None]
    betas = np.asfortranarray(conjugate_transpose(model.basis) @ model.steering_matrix) / signal_power
    beta_power = (compute_squared_magnitude(betas) * (signal_power + model.noise_power[:, None, None])).sum(1)
    variance = model.noise_power[:, None] / 2 * compute_squared_magnitude(alphas).sum(1) * beta_power
    signals = model.steering_matrix
    if unaveraged_covariance is not model.covariance:
        signals = model.basis @ _apply_signal_covariance(model, unaveraged_covariance, betas)
    return FirstOrderErrors(variance, -1j * alphas.conj() * signals)


def _compute_smoothed_errors(
    model: SignalModel, smoothed: SignalModel, alphas: np.ndarray, unaveraged_covariance: np.ndarray
) -> FirstOrderErrors:
    """Compute the errors with spatial smoothing for one snapshot.

    Subarrays overlap, so their errors are correlated. The total error is tr(H dR), with variance tr(H R H R).
    """
    channel_count, subarray_size = model.basis.shape[1], smoothed.basis.shape[1]
    betas = (smoothed.basis / smoothed.eigenvalues_above_noise[:, None]) @ (
        conjugate_transpose(smoothed.basis) @ smoothed.steering_matrix
    )
    outer = np.einsum("fip,fjp->pfij", betas, alphas.conj()) / (channel_count - subarray_size + 1)
    total = np.zeros((*outer.shape[:2], channel_count, channel_count), complex)
    for first in range(channel_count - subarray_size + 1):
        total[..., first : first + subarray_size, first : first + subarray_size] += outer
    product = (total - conjugate_transpose(total)) / 2j @ model.compute_model_covariance()
    # The smoothed covariance was normalized, which also scaled beta.
    element_weights = np.convolve(np.ones(subarray_size), np.ones(channel_count - subarray_size + 1))
    scale = model.covariance.diagonal(axis1=1, axis2=2).real @ element_weights / element_weights.sum()
    signal = (
        model.basis
        @ _apply_signal_covariance(model, unaveraged_covariance, conjugate_transpose(model.basis))
        / scale[:, None, None]
    )
    return FirstOrderErrors(
        np.abs(np.einsum("pfij,pfji->fp", product, product)), -1j * np.einsum("fij,pfji->fip", signal, total)
    )


def _compute_maximum_likelihood_errors(model: SignalModel, unaveraged_covariance: np.ndarray) -> FirstOrderErrors:
    """Compute the errors of maximum-likelihood refinement, which attains the stochastic CRB, for one snapshot."""
    bound = invert_positive_definite(model.compute_fisher_information())
    noise_power = model.noise_power[:, None]
    weights = model.eigenvalues_above_noise / (model.eigenvalues_above_noise + noise_power) / noise_power
    signals = model.basis @ _apply_signal_covariance(
        model, unaveraged_covariance, weights[..., None] * conjugate_transpose(model.basis_transform)
    )
    gradients = model.projected_derivatives.conj() * model.repeat_per_coordinate(signals, 2)
    return FirstOrderErrors(np.abs(bound.diagonal(axis1=1, axis2=2)), 2 * gradients @ bound)


def _apply_signal_covariance(model: SignalModel, unaveraged_covariance: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Compute B^H (R - s2 I) B `columns` with the unaveraged R, on which the channel errors act."""
    if unaveraged_covariance is model.covariance:
        return model.eigenvalues_above_noise[..., None] * columns
    return (
        conjugate_transpose(model.basis) @ (unaveraged_covariance @ model.basis) @ columns
        - model.noise_power[:, None, None] * columns
    )


def compute_deterministic_crb_deg(
    array: ArrayModel, num_snapshots: float, angles_deg: np.ndarray, source_covariance: np.ndarray
) -> np.ndarray:
    """Compute the deterministic Cramer-Rao bound on the standard deviation of each angle.

    See P. Stoica and A. Nehorai, "MUSIC, maximum likelihood, and Cramer-Rao bound", IEEE Trans. ASSP 37 (5), 1989.

    Args:
        array: Array model with a single spacing. If it has elevation, that is 0 and a nuisance parameter.
        num_snapshots: Number of independent snapshots.
        angles_deg: Source angles, shape (P,).
        source_covariance: Source covariance relative to the noise power, shape (P, P).

    Returns:
        Bounds in degrees, shape (P,). Infinite for an angle that the Fisher information does not determine.
    """
    steering = array.compute_steering_matrix(angles_deg)
    steps_deg = _DERIVATIVE_STEP_DEG * np.eye(2)[: array.num_coordinates]
    derivatives = np.hstack(
        [
            array.compute_steering_matrix(angles_deg + azimuth_step, elevation_step)
            - array.compute_steering_matrix(angles_deg - azimuth_step, -elevation_step)
            for azimuth_step, elevation_step in steps_deg
        ]
    ) / (2 * _DERIVATIVE_STEP_DEG)
    if np.linalg.matrix_rank(steering) < len(angles_deg):
        return np.full(len(angles_deg), np.inf)
    projected_derivatives = derivatives - steering @ np.linalg.lstsq(steering, derivatives, rcond=None)[0]
    covariance_blocks = np.tile(source_covariance.T, (array.num_coordinates, array.num_coordinates))
    information = (conjugate_transpose(projected_derivatives) @ projected_derivatives * covariance_blocks).real
    # The phases are stationary in the angle at endfire, and in the elevation at the horizon of a planar array.
    is_observable = np.abs(derivatives).max(0) > _MIN_DERIVATIVE_PER_DEG
    information = information[np.ix_(is_observable, is_observable)]
    scale = np.sqrt(np.abs(information.diagonal()))
    variances = np.full(len(is_observable), np.inf)
    if len(scale) and np.linalg.matrix_rank(information / np.outer(scale, scale)) == len(scale):
        variances[is_observable] = np.linalg.inv(information).diagonal() / (2 * num_snapshots)
    return np.sqrt(variances[: len(angles_deg)])
