"""Restart points for the global maximum-likelihood search, selected on a grid.

Moving one source at a time is the alternating projection of I. Ziskind and M. Wax, IEEE Trans. ASSP 36 (10), 1988. Two
coherent sources can form a local minimum that no single move escapes, so pairs are moved too.
"""

import numpy as np

from ..arrays.base import ArrayModel
from ..arrays.grid import DirectionGrid
from ..linalg import compute_squared_magnitude, conjugate_transpose
from ..signal_model import compute_orthonormal_basis
from .local_search import compute_projected_power
from .subspace import Eigendecomposition

# Empirical: grid density for single moves. Pair moves use half of it.
_POINTS_PER_BEAM = 12
# Resource limit: pair moves are skipped on a larger grid, whose beams are narrow enough not to need them.
_MAX_PAIR_POINTS = 300
# Empirical: number of peaks tried for each move.
_CANDIDATES_PER_MOVE = 4
# Empirical: upper bound on the fraction of a source's power that is lost at the nearest grid point.
_MAX_GRID_LOSS_FRACTION = 0.1
# Resource limit: pairs of grid points evaluated at a time, over all frames.
_MAX_PAIRS_PER_CHUNK = 2**17


def generate_restart_points(
    array: ArrayModel, eigen: Eigendecomposition, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Generate initial directions that may lead to a lower likelihood cost than the current estimate.

    The candidates are the MUSIC peaks, and the current estimate with one source or two adjacent sources moved.

    Args:
        array: Array model.
        eigen: Eigendecomposition of the F covariances.
        directions: Current estimate, shape (P, F).

    Returns:
        S restart points, shape (P, S), and the frame index of each, shape (S,).
    """
    source_count, directions = len(directions), array.sort_directions(directions)
    weighted_subspace, amplitudes = _compute_weighted_signal_subspace(eigen, source_count)
    grid, pair_grid = array.build_grid(_POINTS_PER_BEAM), array.build_grid(_POINTS_PER_BEAM // 2)
    steering = array.compute_manifold(grid.directions)
    # With two sources, both cyclic pairs are the same.
    pair_count = (
        0 if len(pair_grid.directions) > _MAX_PAIR_POINTS else source_count if source_count > 2 else source_count - 1
    )

    music_peaks = _find_peak_directions(
        grid, _compute_beam_powers(eigen.vectors[..., -source_count:], _normalize_columns(steering)), source_count
    )
    moves = [directions[..., None], music_peaks.T[..., None]]
    for source_index in range(source_count):
        rotated = np.roll(directions, -source_index, axis=0)
        # The fixed sources are off-grid, so true amplitudes can be used. They keep noise from being selected instead of
        # a weak multipath component.
        powers = _compute_beam_powers(
            weighted_subspace * amplitudes, _project_out_sources(array, rotated[1:], steering)
        )
        moves.append(
            _append_moved_sources(rotated[1:], _find_peak_directions(grid, powers, _CANDIDATES_PER_MOVE)[None])
        )
        if source_index < pair_count:
            unit_steering = _project_out_sources(array, rotated[2:], array.compute_manifold(pair_grid.directions))
            moves.append(
                _append_moved_sources(rotated[2:], _find_best_pairs(pair_grid, weighted_subspace, unit_steering))
            )
    starts = np.concatenate(moves, axis=2)

    explained_power = compute_projected_power(array, weighted_subspace @ conjugate_transpose(weighted_subspace), starts)
    allowed_loss = (
        _MAX_GRID_LOSS_FRACTION
        * source_count
        * array.num_coordinates
        * compute_squared_magnitude(weighted_subspace[..., -1:]).sum(1)
    )
    is_promising = explained_power > explained_power[:, :1] - allowed_loss
    frames, candidate_indices = np.nonzero(is_promising & is_distinct_solution(array, starts, directions[..., None]))
    return starts[:, frames, candidate_indices], frames


def is_distinct_solution(array: ArrayModel, directions: np.ndarray, other_directions: np.ndarray) -> np.ndarray:
    """Test whether the Hausdorff distance between two sets of directions, shape (P, ...), exceeds two grid steps."""
    distances = array.compute_distance(directions[:, None], other_directions)
    hausdorff_distance = np.maximum(distances.min(0), distances.min(1)).max(0)
    return hausdorff_distance > 2 * array.build_grid(_POINTS_PER_BEAM).step


def _compute_weighted_signal_subspace(eigen: Eigendecomposition, source_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the signal eigenvectors times 1 - noise / eigenvalue, (F, M, P), and their amplitudes, (F, 1, P).

    The weights are at most 1, so the grid mismatch of a strong source cannot mask a weak source.
    """
    values = np.maximum(eigen.values[:, None, -source_count:], 1e-15)
    noise_power = eigen.values[:, None, :-source_count].mean(2, keepdims=True)
    return eigen.vectors[..., -source_count:] * (1 - noise_power / values), np.sqrt(values)


def _project_out_sources(array: ArrayModel, fixed_directions: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """Project `steering` off the span of the fixed sources and normalize it, giving shape (F, M, G)."""
    basis, _ = compute_orthonormal_basis(array.compute_steering_vectors(fixed_directions))
    return _normalize_columns(steering - basis @ (conjugate_transpose(basis) @ steering))


def _normalize_columns(columns: np.ndarray) -> np.ndarray:
    """Scale `columns` to unit norm, except near-zero ones such as the projection of a fixed source."""
    return columns / np.sqrt(np.maximum(compute_squared_magnitude(columns).sum(1, keepdims=True), 1e-4))


def _compute_beam_powers(signal_subspace: np.ndarray, unit_steering: np.ndarray) -> np.ndarray:
    """Return the power of `signal_subspace`, shape (F, M, P), along each unit steering vector, shape (F, G)."""
    return compute_squared_magnitude(conjugate_transpose(signal_subspace) @ unit_steering).sum(1)


def _find_peak_directions(grid: DirectionGrid, powers: np.ndarray, peak_count: int) -> np.ndarray:
    """Return the directions of the highest peaks of `powers`, shape (F, peak_count)."""
    return grid.directions[_find_highest_peaks(powers * grid.is_peak(powers), peak_count)]


def _find_best_pairs(grid: DirectionGrid, signal_subspace: np.ndarray, unit_steering: np.ndarray) -> np.ndarray:
    """Return the T pairs of grid directions whose span captures locally maximal signal power, shape (2, F, T)."""
    chunk_size = max(1, _MAX_PAIRS_PER_CHUNK // len(grid.directions) ** 2)
    pairs = []
    for start in range(0, len(signal_subspace), chunk_size):
        chunk = unit_steering[start : start + chunk_size]
        projections = conjugate_transpose(signal_subspace[start : start + chunk_size]) @ chunk
        single_powers = compute_squared_magnitude(projections).sum(1)
        gram = conjugate_transpose(chunk) @ chunk
        cross_powers = (gram.conj() * (conjugate_transpose(projections) @ projections)).real
        powers = (single_powers[:, :, None] + single_powers[:, None] - 2 * cross_powers) / np.maximum(
            1 - compute_squared_magnitude(gram), 1e-6
        )
        # The matrix is symmetric, so its upper triangle holds every pair.
        is_peak = np.triu(grid.is_peak(powers, 1) & grid.is_peak(powers, 2), 1)
        pairs.append(_find_highest_peaks((powers * is_peak).reshape(len(powers), -1), _CANDIDATES_PER_MOVE))
    return grid.directions[np.array(np.divmod(np.concatenate(pairs), len(grid.directions)))]


def _find_highest_peaks(peaks: np.ndarray, peak_count: int) -> np.ndarray:
    """Return the indices of each row's highest nonzero `peaks`, repeating the highest if there are too few."""
    indices = np.argpartition(peaks, -peak_count, axis=1)[:, -peak_count:]
    heights = peaks[np.arange(len(peaks))[:, None], indices]
    return np.where(heights > 0, indices, peaks.argmax(1)[:, None])


def _append_moved_sources(fixed_directions: np.ndarray, moved_directions: np.ndarray) -> np.ndarray:
    return np.concatenate([fixed_directions[..., None].repeat(moved_directions.shape[2], axis=2), moved_directions])
