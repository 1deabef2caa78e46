"""Search grids of directions, with the adjacency that peak detection needs."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

# Resource limit: a disk grid that would have more points uses a larger step.
_MAX_DISK_POINTS = 20_000


class DirectionGrid(NamedTuple):
    """Uniform grid of directions.

    Attributes:
        directions: Grid points, shape (G,).
        neighbor_indices: Indices of each point's K neighbors, shape (K, G). At an edge, the point's index replaces a
            missing neighbor.
        step: Distance between adjacent points, in direction units.
    """

    directions: np.ndarray
    neighbor_indices: np.ndarray
    step: float

    def is_peak(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """Return a mask of the `values` that are not below any grid neighbor. `axis` is the axis of length G."""
        neighbor_max = values.take(self.neighbor_indices[0], axis)
        for indices in self.neighbor_indices[1:]:
            np.maximum(neighbor_max, values.take(indices, axis), out=neighbor_max)
        return values >= neighbor_max


@lru_cache(maxsize=64)
def build_circular_grid(interval_count: int) -> DirectionGrid:
    """Build a periodic grid of `interval_count` points in [-pi, pi)."""
    point_indices, step = np.arange(interval_count), 2 * np.pi / interval_count
    return DirectionGrid(
        point_indices * step - np.pi, np.array([point_indices - 1, point_indices + 1]) % interval_count, step
    )


@lru_cache(maxsize=64)
def build_linear_grid(interval_count: int) -> DirectionGrid:
    """Build a non-periodic grid of `interval_count` + 1 points in [-pi, pi]."""
    point_indices, step = np.arange(interval_count + 1), 2 * np.pi / interval_count
    return DirectionGrid(
        point_indices * step - np.pi, np.array([point_indices - 1, point_indices + 1]).clip(0, interval_count), step
    )


@lru_cache(maxsize=16)
def build_disk_grid(radius: float, step: float) -> DirectionGrid:
    """Build a square lattice of complex directions within `radius`, at least `step` apart."""
    step = max(step, radius * np.sqrt(np.pi / _MAX_DISK_POINTS))
    half_width = int(radius / step) + 2
    coordinates = np.arange(-half_width, half_width + 1) * step
    lattice = coordinates[:, None] + 1j * coordinates
    rows, columns = np.nonzero(np.abs(lattice) <= radius + step / 2)
    point_indices = np.arange(len(rows))
    index_map = np.full(lattice.shape, -1)
    index_map[rows, columns] = point_indices
    neighbor_offsets = [
        (row_offset, column_offset)
        for row_offset in (-1, 0, 1)
        for column_offset in (-1, 0, 1)
        if row_offset or column_offset
    ]
    neighbor_indices = np.array(
        [index_map[rows + row_offset, columns + column_offset] for row_offset, column_offset in neighbor_offsets]
    )
    return DirectionGrid(lattice[rows, columns], np.where(neighbor_indices < 0, point_indices, neighbor_indices), step)
