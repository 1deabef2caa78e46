"""Integration of the position posterior on an adaptive quadtree."""

import copy
import math

import numpy as np
from scipy.spatial import cKDTree

from .model import PositionModel

_CHILD_OFFSETS = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 4
# Resource limits. The cost of a cell is proportional to the segment count, so few segments allow a finer grid.
_MAX_FINE_GRID_SEGMENTS = 8
# Initial cell size over distance to the nearest segment, and number of cells that each refinement pass splits.
_FINE_RESOLUTION, _COARSE_RESOLUTION = (0.15, 100), (0.4, 36)
_REFINEMENT_PASS_COUNT = 8
_MIN_INITIAL_CELL_SIZE_M, _MAX_INITIAL_CELL_COUNT = 64.0, 3000


class GridPosterior:
    """A piecewise constant approximation on square cells, in descending order of density.

    Attributes:
        points_m: Cell centres, shape (C,).
        sizes_m: Side lengths, shape (C,).
        log_densities: Unnormalized log density at the centres, shape (C,).
        probabilities: Posterior probability of each cell, shape (C,).
        log_evidence: Logarithm of the density's integral.
    """

    def __init__(self, model: PositionModel) -> None:
        is_fine = model.observations.segment_count <= _MAX_FINE_GRID_SEGMENTS
        relative_size, split_count = _FINE_RESOLUTION if is_fine else _COARSE_RESOLUTION
        points_m, sizes_m = _build_initial_cells(model.observations.positions_m, model.range_m, relative_size)
        log_densities = model.compute_log_density(points_m)
        for _ in range(_REFINEMENT_PASS_COUNT):
            # Area counts more than in the cell's probability. This resolves the region's boundary, and finds narrow
            # peaks that are off the centre of a large cell.
            order = np.argsort(-(log_densities + 3 * np.log(sizes_m)), kind="stable")
            parents, leaves = order[:split_count], order[split_count:]
            child_points_m, child_sizes_m = _split_cells(points_m[parents], sizes_m[parents])
            points_m = np.concatenate([points_m[leaves], child_points_m])
            sizes_m = np.concatenate([sizes_m[leaves], child_sizes_m])
            log_densities = np.concatenate([log_densities[leaves], model.compute_log_density(child_points_m)])

        self._model = model
        self._set_cells(points_m, sizes_m, log_densities)

    def compute_final_posterior(self, exponent: float) -> "GridPosterior":
        """Return a copy in which the likelihood is raised to `exponent`, and a drive's scatterer term is added."""
        log_priors = self._model.compute_log_range_prior(self.points_m)
        posterior = copy.copy(self)
        posterior._set_cells(self.points_m, self.sizes_m, log_priors + exponent * (self.log_densities - log_priors))
        if self._model.observations.is_drive:
            points_m = posterior.points_m
            log_densities = self._model.compute_log_scatterer_density(points_m, posterior.sample_points())
            log_densities = np.logaddexp(log_densities, posterior.log_densities - posterior.log_evidence)
            posterior._set_cells(points_m, posterior.sizes_m, log_densities)
        return posterior

    def _set_cells(self, points_m: np.ndarray, sizes_m: np.ndarray, log_densities: np.ndarray) -> None:
        order = np.argsort(-log_densities, kind="stable")
        self.points_m, self.sizes_m, self.log_densities = points_m[order], sizes_m[order], log_densities[order]
        masses = np.exp(self.log_densities - self.log_densities[0]) * self.sizes_m**2
        self.probabilities = masses / masses.sum()
        self.log_evidence = float(self.log_densities[0] + math.log(masses.sum()))
        self._cumulative_probabilities = np.cumsum(self.probabilities)

    def count_cells(self, probability: float) -> int:
        """Return the number of leading cells that form the highest-density region with this probability."""
        return min(int(np.searchsorted(self._cumulative_probabilities, probability)) + 1, len(self.points_m))

    def sample_points(self, count: int = 48) -> np.ndarray:
        """Return `count` cell centres by systematic sampling."""
        return np.asarray(
            self.points_m[np.searchsorted(self._cumulative_probabilities, (np.arange(count) + 0.5) / count)]
        )


def _build_initial_cells(
    positions_m: np.ndarray, range_m: float, relative_size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Cover everything within `range_m` of `positions_m` with cells that subtend a similar angle at the nearest."""
    tree = cKDTree(np.column_stack([positions_m.real, positions_m.imag]))
    radius_m = np.abs(positions_m - positions_m[0]).max() + 1.2 * range_m
    # Power-of-two sizes on a lattice keep the cells in the same position from one solution to the next.
    lattice_m = _MIN_INITIAL_CELL_SIZE_M
    points_m = lattice_m * np.round(positions_m[:1] / lattice_m)
    sizes_m = np.array([2.0 ** math.ceil(math.log2(2 * (radius_m + lattice_m)))])
    min_size_m = min(_MIN_INITIAL_CELL_SIZE_M, range_m / 4)
    leaf_points_m, leaf_sizes_m, leaf_count = [], [], 0
    while len(points_m):
        distances_m = tree.query(np.column_stack([points_m.real, points_m.imag]))[0]
        is_parent = (sizes_m > np.maximum(relative_size * distances_m, min_size_m)) & (distances_m < range_m + sizes_m)
        if leaf_count + len(points_m) + 3 * is_parent.sum() > _MAX_INITIAL_CELL_COUNT:
            is_parent[:] = False
        leaf_points_m.append(points_m[~is_parent])
        leaf_sizes_m.append(sizes_m[~is_parent])
        leaf_count += len(leaf_points_m[-1])
        points_m, sizes_m = _split_cells(points_m[is_parent], sizes_m[is_parent])
    return np.concatenate(leaf_points_m), np.concatenate(leaf_sizes_m)


def _split_cells(points_m: np.ndarray, sizes_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (points_m[:, None] + sizes_m[:, None] * _CHILD_OFFSETS).ravel(), np.repeat(sizes_m / 2, 4)
