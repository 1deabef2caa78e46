"""The 95% highest-density region of a gridded posterior: its outline, its modes and its ellipse."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from .grid import GridPosterior

REGION_PROBABILITY = 0.95
# Resource limits on the size of a fix message.
MAX_RING_COUNT, MAX_RING_VERTEX_COUNT = 6, 48
_MIN_RING_PROBABILITY, _MIN_MODE_PROBABILITY = 0.003, 0.1
_MEDIAN_ITERATION_COUNT = 20
# The 95% radius of the GPS error that is common to all bearings. It adds in quadrature to the size of the region.
_GPS_ERROR_RADIUS_M = 8.0
# Each vertex is averaged with the ring's vertex count over this number on either side.
_SMOOTHING_DIVISOR = 48


class ErrorEllipse(NamedTuple):
    """Semi-axes, and the azimuth of the major axis."""

    major_m: float
    minor_m: float
    azimuth: float

    @classmethod
    def from_covariance(cls, covariance_m2: np.ndarray, sigma_count: float) -> "ErrorEllipse":
        """Return the contour at a Mahalanobis distance of `sigma_count`, for a (north, east) covariance matrix."""
        variances, axes = np.linalg.eigh(covariance_m2)
        minor_m, major_m = (sigma_count * np.sqrt(np.abs(variances))).tolist()
        return cls(major_m, minor_m, math.atan2(axes[1, 1], axes[0, 1]))

    def compute_outline(self, centre_m: complex) -> np.ndarray:
        """Return the vertices of an inscribed polygon, in the order of `PosteriorRegion.compute_rings`."""
        phases = np.linspace(0, -math.tau, MAX_RING_VERTEX_COUNT, endpoint=False)
        offsets_m = self.major_m * np.cos(phases) + 1j * self.minor_m * np.sin(phases)
        return np.asarray(centre_m + offsets_m * cmath.rect(1, self.azimuth))


class PosteriorMode(NamedTuple):
    """The geometric median of a part of the posterior, and the mean distance from it, which it minimizes."""

    median_m: complex
    spread_m: float

    @classmethod
    def from_cells(cls, posterior: GridPosterior, cells: np.ndarray) -> "PosteriorMode":
        """Apply Weiszfeld's iteration to the cells with the indices `cells`."""
        points_m, probabilities = posterior.points_m[cells], posterior.probabilities[cells]
        weights, min_distances_m = probabilities, posterior.sizes_m[cells] / 4
        for _ in range(_MEDIAN_ITERATION_COUNT):
            median_m = weights @ points_m / weights.sum()
            distances_m = np.abs(points_m - median_m) + min_distances_m
            weights = probabilities / distances_m
        return cls(complex(median_m), float(probabilities @ distances_m / probabilities.sum()))


class PosteriorRegion:
    """Interpolates the log density linearly on a Delaunay triangulation of the cell centres."""

    def __init__(self, posterior: GridPosterior) -> None:
        self._posterior = posterior
        self._inside_count = count = posterior.count_cells(REGION_PROBABILITY)
        self._level = posterior.log_densities[count - 1] - 1e-6
        # Only cells near the region are triangulated. Four distant corners close every contour.
        offsets_m = posterior.points_m - posterior.points_m[0]
        radius_m = np.max(np.abs(offsets_m[:count]) + 2 * posterior.sizes_m[:count])
        is_near = np.abs(offsets_m) - 2 * posterior.sizes_m < radius_m
        corners_m = 2 * np.abs(offsets_m[is_near]).max() * np.array([1, 1j, -1, -1j])
        self._offsets_m = np.concatenate([offsets_m[is_near], corners_m])
        self._heights = np.concatenate([posterior.log_densities[is_near] - self._level, np.full(4, -100.0)])
        self._heights[count:] = np.minimum(self._heights[count:], -1e-6)
        # The shear removes the ties between the two diagonals of a square, which slow Qhull down.
        north_m, east_m = self._offsets_m.real, self._offsets_m.imag
        self._triangles = Delaunay(np.column_stack([north_m + 0.01 * east_m, east_m])).simplices

    def find_modes(self, probability: float) -> list[PosteriorMode]:
        """Return the significant parts of the highest-density region with `probability`, most probable first."""
        labels = self._label_components(self._posterior.count_cells(probability))
        probabilities = np.bincount(labels, self._posterior.probabilities[: len(labels)])
        count = max(np.count_nonzero(probabilities > _MIN_MODE_PROBABILITY), 1)
        return [
            PosteriorMode.from_cells(self._posterior, np.flatnonzero(labels == label))
            for label in np.argsort(-probabilities)[:count]
        ]

    def compute_rings(self) -> list[np.ndarray]:
        """Return the outer boundary of each part of the region, most probable first. Holes are filled.

        Vertices run counterclockwise on a map, and the first is not repeated.
        """
        labels = self._label_components(self._inside_count)
        probabilities = np.bincount(labels, self._posterior.probabilities[: len(labels)])
        outer_rings: dict[int, np.ndarray] = {}
        for cell, ring_m in sorted(self._trace_contours(), key=lambda contour: abs(_compute_area_m2(contour[1]))):
            outer_rings[labels[cell]] = ring_m  # the largest contour of a component is its outer boundary
        ranked = np.argsort(-probabilities)[: max(np.count_nonzero(probabilities >= _MIN_RING_PROBABILITY), 1)]
        rings_m = [outer_rings[label] for label in ranked if label in outer_rings]
        rings_m = [ring for ring in rings_m if not any(_is_inside(ring[0], r) for r in rings_m if r is not ring)]
        return [self._posterior.points_m[0] + _add_gps_error(_simplify_ring(ring)) for ring in rings_m[:MAX_RING_COUNT]]

    def compute_ellipse(self, centre_m: complex) -> ErrorEllipse:
        """Return an ellipse about `centre_m` with the region's second moments, scaled to hold 95% of the posterior."""
        posterior, count = self._posterior, self._inside_count
        offsets_m = posterior.points_m - centre_m
        vectors_m = np.array([offsets_m.real, offsets_m.imag])
        weights = posterior.probabilities[:count]
        moments_m2 = (vectors_m[:, :count] * weights) @ vectors_m[:, :count].T
        moments_m2 += np.eye(2) * (weights @ posterior.sizes_m[:count] ** 2) / 12
        radii = np.sqrt((np.linalg.solve(moments_m2, vectors_m) * vectors_m).sum(0))
        order = np.argsort(radii)
        radius = np.interp(REGION_PROBABILITY, np.cumsum(posterior.probabilities[order]), radii[order])
        return ErrorEllipse.from_covariance(
            moments_m2 * max(float(radius), 1.0) ** 2 + np.eye(2) * _GPS_ERROR_RADIUS_M**2, 1
        )

    def _label_components(self, cell_count: int) -> np.ndarray:
        edges = np.array([self._triangles.ravel(), np.roll(self._triangles, 1, axis=1).ravel()])
        edges = edges[:, edges.max(0) < cell_count]
        graph = sparse.csr_matrix((np.ones(edges.shape[1]), tuple(edges)), shape=(cell_count, cell_count))
        return np.asarray(connected_components(graph, directed=False)[1])

    def _trace_contours(self) -> list[tuple[int, np.ndarray]]:
        """Marching triangles. Return each closed contour with the index of an adjacent cell inside the region."""
        starts, ends = self._triangles, np.roll(self._triangles, -1, axis=1)
        is_start_inside, is_end_inside = starts < self._inside_count, ends < self._inside_count
        # The triangles have one orientation. Each that the contour crosses has one outward and one inward edge, and
        # its inward edge is the outward edge of the next. An edge is identified as (inside cell, outside cell).
        is_outward, is_inward = is_start_inside & ~is_end_inside, ~is_start_inside & is_end_inside
        outward_edges = zip(starts[is_outward].tolist(), ends[is_outward].tolist(), strict=True)
        inward_edges = zip(ends[is_inward].tolist(), starts[is_inward].tolist(), strict=True)
        successors = dict(zip(outward_edges, inward_edges, strict=True))
        contours = []
        while successors:
            edge, edges = next(iter(successors)), []
            while edge in successors:
                edges.append(edge)
                edge = successors.pop(edge)
            inside, outside = np.array(edges).T
            fractions = self._heights[inside] / (self._heights[inside] - self._heights[outside])
            # Without a lower limit, a cell at the contour level would make several vertices coincide.
            steps_m = np.maximum(fractions, 0.05) * (self._offsets_m[outside] - self._offsets_m[inside])
            contours.append((int(inside[0]), self._offsets_m[inside] + steps_m))
        return contours


def _compute_area_m2(ring_m: np.ndarray) -> float:
    """Return the signed area, which is positive if the ring runs counterclockwise on a map."""
    return float((ring_m * np.roll(ring_m, -1).conj()).imag.sum() / 2)


def _is_inside(point_m: complex, ring_m: np.ndarray) -> bool:
    offsets_m = ring_m - point_m
    return bool(abs(np.angle(np.roll(offsets_m, -1) * offsets_m.conj()).sum()) > math.pi)


def _add_gps_error(ring_m: np.ndarray) -> np.ndarray:
    centre_m = ring_m.mean()
    radii_m = np.hypot(np.abs(ring_m - centre_m), _GPS_ERROR_RADIUS_M)
    return np.asarray(centre_m + radii_m * np.exp(1j * np.angle(ring_m - centre_m)))


def _simplify_ring(ring_m: np.ndarray) -> np.ndarray:
    """Smooth the ring, orient it counterclockwise, and apply Visvalingam's algorithm to several vertices a pass."""
    # The 1 degree steps of the likelihood tables make the contour jagged.
    half_width = len(ring_m) // _SMOOTHING_DIVISOR
    ring_m = np.mean([np.roll(ring_m, shift) for shift in range(-half_width, half_width + 1)], axis=0)
    if _compute_area_m2(ring_m) < 0:
        ring_m = ring_m[::-1]
    while (excess := len(ring_m) - MAX_RING_VERTEX_COUNT) > 0:
        areas_m2 = np.abs(((np.roll(ring_m, 1) - ring_m) * (np.roll(ring_m, -1) - ring_m).conj()).imag)
        minima = np.flatnonzero((areas_m2 <= np.roll(areas_m2, 1)) & (areas_m2 < np.roll(areas_m2, -1)))
        removed = minima[np.argsort(areas_m2[minima])[: (excess + 1) // 2]]
        ring_m = np.delete(ring_m, removed if len(removed) else 0)
    return ring_m
