"""Local minimization of the stochastic maximum-likelihood cost over the directions, by Fisher scoring."""

import numpy as np

from .. import linalg
from ..arrays.base import ArrayModel
from ..linalg import compute_squared_magnitude, conjugate_transpose
from ..signal_model import SignalModel, compute_orthonormal_basis
from . import ms_kai

# Resource limit: iterations of Fisher scoring.
_MAX_STEPS = 30
# Empirical: line-search points, as fractions of the full step.
_STEP_LENGTHS = np.array([0, 1, 0.5, 0.1])
# Empirical: N times the cost is the negative log-likelihood, so a smaller decrease moves an estimate by a negligible
# fraction of its standard deviation.
_COST_TOLERANCE = 1e-7
# Derived: 0.1^2. With a poor fit the excess cost determines the uncertainty, and this fraction of it moves an estimate
# by 0.1 of that uncertainty.
_EXCESS_COST_TOLERANCE = 0.01
# Empirical: density of the grid on which a source is reinitialized.
_POINTS_PER_BEAM = 8
# Empirical: below this squared sine of the angle to the signal subspace, no source was missed.
_MAX_SUBSPACE_SINE_SQUARED = 2e-3


def refine_directions(
    array: ArrayModel, covariance: np.ndarray, initial_directions: np.ndarray, eigenvalues: np.ndarray | None = None
) -> np.ndarray:
    """Refine directions by Fisher scoring with greedy restarts.

    If the initial estimate missed a source, the nearest minimum is wrong. The source with the smallest marginal power
    is therefore moved to the best grid point, up to P times, while that lowers the cost.

    Args:
        array: Array model.
        covariance: Covariances with a mean diagonal of 1, shape (F, M, M).
        initial_directions: Shape (P, F).
        eigenvalues: Ascending eigenvalues of `covariance`, shape (F, M). If given, restarts are skipped in frames whose
            estimate already spans the signal subspace.

    Returns:
        Sorted directions, shape (P, F), whose cost does not exceed that of `initial_directions`.
    """
    best_directions, best_cost = run_fisher_scoring(array, covariance, initial_directions)
    frames = np.arange(len(covariance))
    if eigenvalues is not None:
        frames = frames[~_has_signal_subspace_span(array, covariance, best_directions, eigenvalues)]
    for _ in initial_directions:
        if not len(frames):
            break
        restart_directions, is_promising = _reinitialize_weakest_source(
            array.select_frames(frames), covariance[frames], best_directions[:, frames]
        )
        frames = frames[is_promising]
        trial_directions, cost = run_fisher_scoring(
            array.select_frames(frames), covariance[frames], restart_directions[:, is_promising]
        )
        is_improved = cost < best_cost[frames] - _COST_TOLERANCE
        frames = frames[is_improved]
        best_directions[:, frames], best_cost[frames] = trial_directions[:, is_improved], cost[is_improved]
    return array.sort_directions(best_directions)


def run_fisher_scoring(
    array: ArrayModel, covariance: np.ndarray, initial_directions: np.ndarray, expected_cost: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Descend to the nearest minimum of the likelihood cost by Fisher scoring with a line search.

    Args:
        array: Array model.
        covariance: Covariances with a mean diagonal of 1, shape (F, M, M).
        initial_directions: Shape (P, F).
        expected_cost: Cost of a correct model, shape (F,). If given, a frame also stops when its decrease is small
            relative to its excess over this cost.

    Returns:
        The directions, shape (P, F), and their cost, shape (F,).
    """
    best_directions = initial_directions.copy()
    frames = np.arange(len(covariance))
    best_cost: np.ndarray = np.empty(0)
    if not len(frames):
        return best_directions, best_cost
    max_step = np.pi / array.num_beams  # half a beamwidth, beyond which the quadratic model is invalid
    for iteration in range(_MAX_STEPS):
        model = SignalModel(array.select_frames(frames), covariance[frames], best_directions[:, frames])
        step = -linalg.solve_positive_definite(
            model.compute_fisher_information(), model.compute_cost_gradient()[..., None]
        )[..., 0].T
        # The first iteration includes a zero step, which gives the initial cost.
        step_lengths = _STEP_LENGTHS[1:] if iteration else _STEP_LENGTHS
        trials = model.array.apply_steps(model.directions, step.clip(-max_step, max_step)[..., None] * step_lengths)
        costs = ms_kai.compute_likelihood_cost(model.array, model.covariance, trials)
        if not iteration:
            best_cost = costs[:, 0].copy()
        best_indices, cost = costs.argmin(1), costs.min(1)
        tolerance = (
            _COST_TOLERANCE
            if expected_cost is None
            else (_EXCESS_COST_TOLERANCE * (cost - expected_cost[frames])).clip(_COST_TOLERANCE, 1)
        )
        is_improved, is_active = cost < best_cost[frames], cost < best_cost[frames] - tolerance
        best_directions[:, frames[is_improved]], best_cost[frames[is_improved]] = (
            trials[:, is_improved, best_indices[is_improved]],
            cost[is_improved],
        )
        frames = frames[is_active]
        if not len(frames):
            break
    return best_directions, best_cost


def _has_signal_subspace_span(
    array: ArrayModel, covariance: np.ndarray, directions: np.ndarray, eigenvalues: np.ndarray
) -> np.ndarray:
    """Test whether `directions` span the signal subspace so closely that, on a ULA, no distant solution can; (F,).

    The residual power divided by the gap below eigenvalue P bounds the squared sine of the angle between the subspaces.
    """
    source_count = len(directions)
    residual_power = (
        eigenvalues[:, -source_count:].sum(1) - compute_projected_power(array, covariance, directions[..., None])[:, 0]
    )
    return residual_power < _MAX_SUBSPACE_SINE_SQUARED * (
        eigenvalues[:, -source_count] - eigenvalues[:, -source_count - 1]
    )


def compute_projected_power(array: ArrayModel, covariance: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Return tr(Q R), shape (F, T), where Q projects on the steering vectors of `candidates`, shape (P, F, T)."""
    basis = linalg.orthonormalize_columns(array.compute_steering_vectors(candidates))
    return np.einsum("pm...,pm...->...", basis.conj(), linalg.apply_frame_matrices(covariance, basis)).real


def _reinitialize_weakest_source(
    array: ArrayModel, covariance: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move each frame's weakest source to the best grid point. Also return whether it explains more power there."""
    channel_count = covariance.shape[-1]
    marginal_powers = SignalModel(array, covariance, directions).compute_marginal_powers()
    fixed_directions = np.take_along_axis(directions, marginal_powers.argsort(1).T[1:], axis=0)
    basis, _ = compute_orthonormal_basis(array.compute_steering_vectors(fixed_directions))
    null_projector = np.eye(channel_count) - basis @ conjugate_transpose(basis)

    grid = array.build_grid(_POINTS_PER_BEAM).directions
    grid_steering = array.compute_manifold(grid)
    projected_powers = (grid_steering.conj() * (null_projector @ covariance @ null_projector @ grid_steering)).real.sum(
        1
    )
    squared_norms = compute_squared_magnitude(grid_steering).sum(1) - compute_squared_magnitude(
        conjugate_transpose(basis) @ grid_steering
    ).sum(1)
    grid_powers = projected_powers / np.maximum(squared_norms, 1e-4 * channel_count)
    return np.concatenate([fixed_directions, grid[None, grid_powers.argmax(1)]]), grid_powers.max(
        1
    ) > marginal_powers.min(1) * (1 + 1e-3)
