"""Models that estimate azimuth and elevation. A direction is a complex number w, a projection of the unit sphere.

Derivatives, steps and standard deviations refer to two tangent axes at w. The first P entries are along the axes on
which only azimuth changes, and the last P along those on which only elevation changes.
"""

import math
from abc import abstractmethod

import numpy as np

from ...util.angles import wrap_signed_array
from . import grid
from .base import ArrayModel, convert_angles_to_unit_vectors, reshape_along_axis, transform_columns

# Empirical: central-difference step in w, small for the truncation error and far above the rounding error.
_FINITE_DIFFERENCE_STEP = 1e-5
# Derived: half-width of the 95% interval of a normal distribution, in standard deviations.
_Z_SCORE_95 = 1.96
# Empirical: a planar array whose unit normal has a smaller z component is a vertical panel.
_MAX_VERTICAL_PANEL_NORMAL_Z = 0.1
# Empirical: noise puts half the estimates of a source in the plane of the array at |w| > 1, so the limit exceeds 1.
_MAX_PLANAR_DIRECTION_RADIUS = 1.1


class AzimuthElevationArray(ArrayModel):
    """Base class of the two-coordinate models. A subclass defines the projection between k and w."""

    num_coordinates = 2
    _map_radius: float
    _max_radius: float

    @abstractmethod
    def _vectors_to_directions(self, vectors: np.ndarray) -> np.ndarray:
        """Convert unit `vectors`, shape (P, 3, F, ...), to directions."""

    def convert_to_directions(self, angles_deg: np.ndarray) -> np.ndarray:
        """Project azimuths at zero elevation to complex directions."""
        return self._vectors_to_directions(convert_angles_to_unit_vectors(angles_deg, np.zeros(1)))

    def convert_to_degrees(self, directions: np.ndarray) -> np.ndarray:
        """Return the azimuths of `directions` in (-180, 180] degrees."""
        vectors = self.compute_unit_vectors(directions)
        return wrap_signed_array(np.degrees(np.arctan2(vectors[:, 0], vectors[:, 1])))

    def convert_to_elevation_deg(self, directions: np.ndarray) -> np.ndarray:
        """Return the elevations of `directions` in [-90, 90] degrees."""
        vectors = self.compute_unit_vectors(directions)
        return np.degrees(np.arctan2(vectors[:, 2], np.hypot(vectors[:, 0], vectors[:, 1])))

    def compute_std_deg(self, directions: np.ndarray, standard_deviations: np.ndarray) -> np.ndarray:
        """Return the largest angular error within each coordinate's 95% interval, divided by 1.96.

        Unlike linear error propagation, this is finite at the horizon of a planar array, where the elevation error
        grows as the square root of the error in w.
        """
        centers = _clip_magnitude(directions, self._map_radius)
        azimuth_step, elevation_step = np.split(
            _Z_SCORE_95 * np.minimum(standard_deviations, self._map_radius / 2) * self._compute_tangent_axes(centers), 2
        )
        angles, elevations = self.convert_to_degrees(centers), self.convert_to_elevation_deg(centers)
        azimuth_errors = [
            np.abs(wrap_signed_array(self.convert_to_degrees(centers + sign * azimuth_step) - angles))
            for sign in (-1, 1)
        ]
        elevation_errors = [
            np.abs(self.convert_to_elevation_deg(centers + sign * elevation_step) - elevations) for sign in (-1, 1)
        ]
        # If the interval includes the zenith, the azimuth is undetermined.
        may_be_overhead = np.abs(elevations) + np.maximum(*elevation_errors) > 90
        may_be_overhead |= _Z_SCORE_95 * np.minimum(*np.split(standard_deviations, 2)) > self._map_radius
        return (
            np.concatenate([np.where(may_be_overhead, 180, np.maximum(*azimuth_errors)), np.maximum(*elevation_errors)])
            / _Z_SCORE_95
        )

    def build_grid(self, points_per_beam: int) -> grid.DirectionGrid:
        """Build a square lattice over the projection disk."""
        return grid.build_disk_grid(self._map_radius, 4 * np.pi / (points_per_beam * self.num_beams))

    def apply_steps(self, directions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Move `directions` along their tangent axes, without leaving the allowed disk."""
        azimuth_step, elevation_step = np.split(steps * self._compute_tangent_axes(directions)[..., None], 2)
        return _clip_magnitude(directions[..., None] + azimuth_step + elevation_step, self._max_radius)

    def compute_distance(self, directions: np.ndarray, other_directions: np.ndarray) -> np.ndarray:
        """Return the Euclidean distance in the projection plane."""
        return np.abs(directions - other_directions)

    def sort_directions(self, directions: np.ndarray) -> np.ndarray:
        """Sort by azimuth within each frame, ignoring elevation."""
        return np.take_along_axis(directions, self.convert_to_degrees(directions).argsort(0), axis=0)

    def _compute_tangent_axes(self, directions: np.ndarray) -> np.ndarray:
        """Return the azimuth and elevation tangent axes as unit complex numbers, shape (2 P, F, ...)."""
        interior = _clip_magnitude(directions, 0.999 * self._map_radius)
        angles, elevations = (
            self.convert_to_degrees(interior),
            self.convert_to_elevation_deg(interior).clip(-89.9, 89.9),
        )
        origin = self._vectors_to_directions(convert_angles_to_unit_vectors(angles, elevations))
        azimuth_step = self._vectors_to_directions(convert_angles_to_unit_vectors(angles + 1e-3, elevations)) - origin
        elevation_step = self._vectors_to_directions(convert_angles_to_unit_vectors(angles, elevations + 1e-3)) - origin
        return np.exp(1j * np.angle(np.concatenate([azimuth_step, elevation_step])))

    def _compute_unit_vector_derivatives(self, directions: np.ndarray) -> np.ndarray:
        repeated, offsets = (
            np.concatenate([directions, directions]),
            _FINITE_DIFFERENCE_STEP * self._compute_tangent_axes(directions),
        )
        return (self.compute_unit_vectors(repeated + offsets) - self.compute_unit_vectors(repeated - offsets)) / (
            2 * _FINITE_DIFFERENCE_STEP
        )


class PlanarArray(AzimuthElevationArray):
    """Coplanar elements. w is the projection of k on their plane, so the element phases are linear in w.

    The two sides of the plane are indistinguishable; sources are assumed to be on the side of the unit vector `normal`.
    """

    _map_radius, _max_radius = 1.0, _MAX_PLANAR_DIRECTION_RADIUS

    def __init__(self, layout: np.ndarray, spacing: float | np.ndarray, normal: np.ndarray) -> None:
        super().__init__(layout - layout.mean(0), spacing)
        first_axis = np.cross(np.eye(3)[np.abs(normal).argmin()], normal)
        first_axis /= np.linalg.norm(first_axis)
        self._plane_basis = np.column_stack([first_axis, np.cross(normal, first_axis), normal])
        if abs(normal[2]) < _MAX_VERTICAL_PANEL_NORMAL_Z:
            self.has_full_azimuth, self.broadside_deg = False, math.degrees(math.atan2(normal[0], normal[1]))

    def compute_unit_vectors(self, directions: np.ndarray) -> np.ndarray:
        """Invert the orthographic projection, onto the hemisphere of the normal."""
        height = np.sqrt(np.maximum(1 - np.abs(directions) ** 2, 0))
        return transform_columns(self._plane_basis, np.stack([directions.real, directions.imag, height], axis=1))

    def _vectors_to_directions(self, vectors: np.ndarray) -> np.ndarray:
        in_plane_basis = transform_columns(self._plane_basis.T, vectors)
        return in_plane_basis[:, 0] + 1j * in_plane_basis[:, 1]

    def _compute_unit_vector_derivatives(self, directions: np.ndarray) -> np.ndarray:
        # The normal component of k is omitted: its derivative is infinite at abs(w) = 1, and the elements are too close
        # to the plane for it to affect their phases.
        axes = self._compute_tangent_axes(directions)[:, None]
        first_axis, second_axis = (reshape_along_axis(axis, 1, axes.ndim) for axis in self._plane_basis.T[:2])
        return axes.real * first_axis + axes.imag * second_axis


class VolumetricArray(AzimuthElevationArray):
    """Non-coplanar elements, which resolve the full sphere. abs(w) is the zenith angle and arg(w) the azimuth."""

    _map_radius, _max_radius = np.pi, np.inf

    def compute_unit_vectors(self, directions: np.ndarray) -> np.ndarray:
        """Invert the azimuthal equidistant projection."""
        zenith_angle = np.abs(directions)
        horizontal = directions * np.sinc(zenith_angle / np.pi)
        return np.stack([horizontal.imag, horizontal.real, np.cos(zenith_angle)], axis=1)

    def compute_distance(self, directions: np.ndarray, other_directions: np.ndarray) -> np.ndarray:
        """Return the chord between the unit vectors, which has no discontinuity at the nadir."""
        directions, other_directions = np.broadcast_arrays(directions, other_directions)
        return np.linalg.norm(
            self.compute_unit_vectors(directions) - self.compute_unit_vectors(other_directions), axis=1
        )

    def apply_steps(self, directions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Move `directions` along their tangent axes, wrapping past the nadir at abs(w) = pi."""
        return self._vectors_to_directions(self.compute_unit_vectors(super().apply_steps(directions, steps)))

    def _vectors_to_directions(self, vectors: np.ndarray) -> np.ndarray:
        horizontal = vectors[:, 1] + 1j * vectors[:, 0]
        return np.arctan2(np.abs(horizontal), vectors[:, 2]) * np.exp(1j * np.angle(horizontal))


def _clip_magnitude(directions: np.ndarray, radius: float) -> np.ndarray:
    return directions / np.maximum(np.abs(directions) / radius, 1)
