"""MS-KAI-ESPRIT, vectorized over frames and values of mu.

S. F. B. Pinto and R. C. de Lamare, "Multi-Step Knowledge-Aided Iterative ESPRIT for Direction Finding", 2018,
https://arxiv.org/abs/1805.00169

Estimates are directions of the array model, ascending along the first axis: shape (P, F) for F frames, and (P, F, T)
for T candidates per frame. Covariances R have shape (F, M, M) and a mean diagonal of 1. The paper treats a ULA. On
other arrays only the ESPRIT step differs: it first transforms the signal subspace to a virtual ULA.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ...util.angles import wrap_signed_array
from .. import linalg
from ..arrays.base import ArrayModel
from .subspace import (
    Eigendecomposition,
    approximate_corrected_subspaces,
    compute_corrected_subspaces,
    is_correction_small,
)

# Where the correction is small, the estimates are quadratic in mu. The cost is quadratic in them, and so quartic in mu.
_ESTIMATE_NODE_COUNT, _COST_NODE_COUNT = 3, 5
# Empirical: limits on the second difference of the estimates at their nodes, in radians, and on the change of the cost,
# which is a logarithm. Below them, the interpolated estimates have errors of about 1e-6 radians.
_MAX_SECOND_DIFFERENCE, _MAX_COST_CHANGE = 2e-4, 0.01


def solve_esprit(array: ArrayModel, subspace: np.ndarray) -> np.ndarray:
    """Return the eigenvalue phases of Psi, the least-squares solution of U[:-1] Psi = U[1:].

    `subspace` is U, shape (P, M, ...), and is overwritten. The result has shape (P, ...).
    """
    # Any basis of the subspace gives the same eigenvalues, and with U[:-1] orthonormal the solution is a product.
    basis = linalg.orthonormalize_columns(array.map_to_virtual_ula(subspace), row_count=-1)
    return linalg.compute_eigenvalue_phases(linalg.compute_inner_products(basis[:, :-1], basis[:, 1:]))


def estimate_esprit(array: ArrayModel, eigen: Eigendecomposition, source_count: int) -> np.ndarray:
    """Run ESPRIT on the uncorrected covariance, the first step of the paper.

    Args:
        array: Array model with a virtual ULA.
        eigen: Eigendecomposition of R.
        source_count: P.

    Returns:
        Directions, shape (P, F).
    """
    return solve_esprit(array, eigen.get_signal_subspace(source_count))


def compute_likelihood_cost(array: ArrayModel, covariance: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Compute the stochastic maximum-likelihood cost ln det(Q R Q + s2 (I - Q)).

    Q projects on the candidate's steering vectors, and s2 = tr((I - Q) R) / (M - P).

    Args:
        array: Array model.
        covariance: R, shape (F, M, M).
        candidates: Directions, shape (P, F, T).

    Returns:
        Costs, shape (F, T); infinite where two directions of a candidate coincide.
    """
    source_count, channel_count = len(candidates), covariance.shape[-1]
    basis = linalg.orthonormalize_columns(array.compute_steering_vectors(candidates))
    signal_block = linalg.compute_inner_products(basis, linalg.apply_frame_matrices(covariance, basis))
    noise_power = (channel_count - signal_block.trace().real) / (channel_count - source_count)
    cost = linalg.compute_log_determinant(signal_block) + (channel_count - source_count) * np.log(
        np.where(noise_power > 0, noise_power, np.nan)
    )
    return np.where(np.isnan(cost), np.inf, cost)


def build_mu_grid(step: float) -> np.ndarray:
    """Return the values 0, `step`, 2 `step`, ..., 1 of the reliability factor mu. The last is always 1."""
    return np.append(np.arange(0, 1 - 1e-9, step).round(12), 1.0)


def iterate_ms_kai(
    array: ArrayModel,
    covariance: np.ndarray,
    eigen: Eigendecomposition,
    initial: np.ndarray,
    mus: np.ndarray,
    known_directions: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Run the P iterations of MS-KAI-ESPRIT.

    Iteration n forms Q from n refined and P - n initial directions, and selects the mu of lowest cost.

    Args:
        array: Array model with a virtual ULA.
        covariance: R, shape (F, M, M).
        eigen: Eigendecomposition of R.
        initial: ESPRIT estimate, shape (P, F).
        mus: Values of mu, starting with 0, shape (T,).
        known_directions: K < P directions that replace their nearest estimates in Q, shape (K, 1) or (K, F).

    Yields:
        The best directions, shape (P, F), and their mu, shape (F,), after each iteration.
    """
    best, best_mu = initial, np.zeros(len(covariance))
    previous = np.full_like(initial, np.nan)
    for n in range(len(initial)):
        current = _substitute_known_directions(np.concatenate([best[:n], initial[n:]]), known_directions)
        # Frames whose Q is unchanged keep the result of the previous iteration.
        frames = np.flatnonzero((current != previous).any(0))
        previous, best, best_mu = current, best.copy(), best_mu.copy()
        if len(frames):
            best[:, frames], best_mu[frames] = _search_mu_grid(
                array.select_frames(frames),
                covariance[frames],
                eigen.select_frames(frames),
                current[:, frames],
                initial[:, frames],
                mus,
            )
        yield best, best_mu


def _search_mu_grid(
    array: ArrayModel,
    covariance: np.ndarray,
    eigen: Eigendecomposition,
    current: np.ndarray,
    initial: np.ndarray,
    mus: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ESPRIT estimate of lowest cost from R - mu (V + V^H), with V = Q R (I - Q), and its mu."""
    source_count, frame_count = initial.shape
    basis = linalg.orthonormalize_columns(array.compute_steering_vectors(current))
    candidates, costs = np.empty((*initial.shape, len(mus))), np.empty((frame_count, len(mus)))
    is_interpolated = is_correction_small(eigen, basis)
    if len(frames := np.flatnonzero(is_interpolated)):
        candidates[:, frames], costs[frames], is_interpolated[frames] = _interpolate_mu_grid(
            array.select_frames(frames),
            covariance[frames],
            eigen.select_frames(frames),
            basis[..., frames],
            initial[:, frames],
            mus,
        )
    if len(frames := np.flatnonzero(~is_interpolated)):
        selected_array = array.select_frames(frames)
        subspaces = compute_corrected_subspaces(eigen.select_frames(frames), basis[..., frames], mus[1:])
        corrected = solve_esprit(selected_array, subspaces)
        candidates[:, frames] = np.concatenate(
            [initial[:, frames, None], corrected], axis=2
        )  # mu = 0 does not change R
        costs[frames] = compute_likelihood_cost(selected_array, covariance[frames], candidates[:, frames])
    # Costs that are equal to within rounding error are a tie, which is resolved to the smaller mu.
    cost_tolerance = 2e-15 * array.num_channels**2 / eigen.values[:, :-source_count].sum(1)
    best_indices = (costs <= (costs.min(1) + cost_tolerance)[:, None]).argmax(1)
    return candidates[:, np.arange(frame_count), best_indices], mus[best_indices]


def _interpolate_mu_grid(
    array: ArrayModel,
    covariance: np.ndarray,
    eigen: Eigendecomposition,
    basis: np.ndarray,
    initial: np.ndarray,
    mus: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the candidates, (P, F, T), and costs, (F, T), of a small correction, and whether they are valid, (F,)."""
    subspaces = approximate_corrected_subspaces(covariance, eigen, basis, np.array([0.5, 1]))
    nodes = np.concatenate([initial[..., None], solve_esprit(array, subspaces)], axis=2)
    cost_nodes = nodes @ _build_interpolation_matrix(_ESTIMATE_NODE_COUNT, (0, 0.25, 0.5, 0.75, 1))
    costs = compute_likelihood_cost(array, covariance, cost_nodes)
    with np.errstate(invalid="ignore"):  # an infinite cost fails the check
        changes = costs - costs[:, :1]
        is_valid = (np.abs(changes) < _MAX_COST_CHANGE).all(1)
        changes = changes @ _build_interpolation_matrix(_COST_NODE_COUNT, tuple(mus))
    is_valid &= (np.abs(nodes[..., 0] - 2 * nodes[..., 1] + nodes[..., 2]) < _MAX_SECOND_DIFFERENCE).all(0)
    return nodes @ _build_interpolation_matrix(_ESTIMATE_NODE_COUNT, tuple(mus)), changes, is_valid


@lru_cache(maxsize=16)
def _build_interpolation_matrix(node_count: int, mus: tuple[float, ...]) -> np.ndarray:
    """Evaluate the Lagrange polynomials of equally spaced nodes from 0 to 1 at `mus`; shape (`node_count`, T)."""
    nodes = np.linspace(0, 1, node_count)
    return np.array(
        [np.prod([(np.array(mus) - other) / (node - other) for other in nodes if other != node], 0) for node in nodes]
    )


def _substitute_known_directions(estimates: np.ndarray, known_directions: np.ndarray) -> np.ndarray:
    """Replace the nearest estimate with each known direction in place, by greedy one-to-one assignment."""
    if not len(known_directions):
        return estimates
    source_count, frame_count = estimates.shape
    frame_indices = np.arange(frame_count)
    known_directions = np.broadcast_to(known_directions, (len(known_directions), frame_count))
    distances = np.abs(wrap_signed_array(known_directions[:, None] - estimates, 2 * np.pi))
    for _ in known_directions:
        known_index, estimate_index = np.divmod(distances.reshape(-1, frame_count).argmin(0), source_count)
        estimates[estimate_index, frame_indices] = known_directions[known_index, frame_indices]
        distances[known_index, :, frame_indices] = distances[:, estimate_index, frame_indices] = np.inf
    return estimates
