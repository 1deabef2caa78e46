"""The array manifold interface that all estimators use, and plane-wave steering vectors.

Seen from above, x is to the right, y is toward 0 degrees and z is up. A plane wave from the unit vector k gives the
element at p, in wavelengths, the factor a = exp(+j 2 pi p . k), where k = (sin t cos e, cos t cos e, sin e) for azimuth
t and elevation e.

Shapes throughout the core use M channels, P sources, F frames, G grid points and T candidates per frame.
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ...util.angles import wrap_signed_array
from .grid import DirectionGrid
from .response import ArrayResponse

# Resource limit on the size of search grids. An array with more beams is tens of wavelengths across.
_MAX_BEAMS = 256
# Empirical: a search accepts a direction this far outside the sector, as for a source on its edge with array errors.
_SECTOR_MARGIN_DEG = 3.0


_Model = TypeVar("_Model", bound="ArrayModel")


class ArrayModel(ABC):
    """Array manifold: steering vectors, their derivatives, search grids and an optional map to a virtual ULA.

    An *angle* is an azimuth in degrees, as reported to users. A *direction* is the model's internal coordinate for it,
    defined by the subclass: a real number, or a complex number if elevation is estimated. Directions have shape (P, F,
    ...), where F may be 1 to broadcast over frames.

    Attributes:
        geometry: "line", "ring" or "positions". For messages and files only; algorithms test the attributes below.
        layout: Element positions in units of `spacing`, shape (M, 3).
        spacing: Distance between adjacent elements in wavelengths, a scalar or shape (F,).
        num_channels: M.
        has_full_azimuth: Whether angles cover 360 degrees. Otherwise they cover `broadside_deg` +- 90 degrees.
        broadside_deg: Center of the field of view.
        num_coordinates: D, the number of real coordinates in a direction: 1, or 2 with elevation.
        has_virtual_ula: Whether a linear transform T maps the manifold to that of a ULA, as ESPRIT requires.
        is_ula: Whether T is the identity. Forward-backward averaging, spatial smoothing and unrefined ESPRIT require
            this.
        has_circulant_symmetry: Whether a cyclic shift of the channels is a rotation of the array, as on a UCA.
        response: Measured response B, or None. With a response, the steering vectors are B a.
        sector_deg: Azimuths (min, max) between which the sources are known to lie, or None.
    """

    geometry = "positions"
    has_full_azimuth = True
    broadside_deg = 0.0
    num_coordinates = 1
    has_virtual_ula = False
    is_ula = False
    has_circulant_symmetry = False
    response: ArrayResponse | None = None
    sector_deg: tuple[float, float] | None = None

    def __init__(self, layout: np.ndarray, spacing: float | np.ndarray) -> None:
        self.layout, self.spacing = layout, spacing
        self.num_channels = len(layout)
        self._unscaled_model: ArrayModel | None = None
        self._coupling_matrix: np.ndarray | None = None
        self._radius = float(np.linalg.norm(layout - layout.mean(0), axis=1).max())

    @abstractmethod
    def compute_unit_vectors(self, directions: np.ndarray) -> np.ndarray:
        """Return the unit vectors k, shape (P, 3, F, ...), of `directions`, shape (P, F, ...)."""

    @abstractmethod
    def convert_to_directions(self, angles_deg: np.ndarray) -> np.ndarray:
        """Convert azimuths at zero elevation, shape (P, F), to directions."""

    @abstractmethod
    def convert_to_degrees(self, directions: np.ndarray) -> np.ndarray:
        """Convert `directions`, shape (P, F), to azimuths in degrees."""

    @abstractmethod
    def compute_std_deg(self, directions: np.ndarray, standard_deviations: np.ndarray) -> np.ndarray:
        """Convert standard deviations from the model's coordinates to degrees.

        Args:
            directions: Estimates, shape (P, F).
            standard_deviations: Standard deviation of each coordinate, shape (D P, F).

        Returns:
            Standard deviations in degrees, shape (D P, F): P azimuths, then P elevations if D = 2.
        """

    @abstractmethod
    def build_grid(self, points_per_beam: int) -> DirectionGrid:
        """Build a search grid over all distinguishable directions, with `points_per_beam` points per beamwidth."""

    @abstractmethod
    def _compute_unit_vector_derivatives(self, directions: np.ndarray) -> np.ndarray:
        """Return the derivative of k with respect to each coordinate, shape (D P, 3, F, ...)."""

    def compute_steering_vectors(self, directions: np.ndarray) -> np.ndarray:
        """Compute the steering vectors a, including any measured response.

        Args:
            directions: Shape (P, F, ...).

        Returns:
            Vectors of shape (P, M, F, ...), with a squared norm of about M.
        """
        return self._apply_coupling(self._compute_ideal_steering(directions))

    def compute_steering_derivatives(self, directions: np.ndarray) -> np.ndarray:
        """Return the derivative of a with respect to each coordinate of `directions`, shape (D P, M, F, ...)."""
        ideal_steering = self._compute_ideal_steering(directions)
        columns = np.concatenate([ideal_steering] * self.num_coordinates)
        columns *= 1j * self._compute_phase_derivatives(directions)
        return self._apply_coupling(columns)

    def compute_phases(self, directions: np.ndarray) -> np.ndarray:
        """Return the unwrapped element phases 2 pi p . k of `directions` in radians, shape (P, M, F, ...)."""
        return self._project_positions(self.compute_unit_vectors(directions))

    def map_to_virtual_ula(self, columns: np.ndarray) -> np.ndarray:
        """Apply the transform T for which (T a)[m] is approximately exp(j m direction).

        Args:
            columns: Vectors in element space, shape (P, M, F, ...).

        Returns:
            Vectors of shape (P, K, F, ...), for a virtual ULA of K > P elements.

        Raises:
            TypeError: If `has_virtual_ula` is false.
        """
        if self.response is not None and self.response.has_correction:
            columns = transform_columns(self.response.inverse_matrix, columns)
        return self._map_ideal_to_virtual_ula(columns)

    def apply_steps(self, directions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Move `directions`, shape (P, F), by each of T coordinate `steps`, shape (D P, F, T), giving (P, F, T)."""
        return directions[..., None] + steps

    def compute_distance(self, directions: np.ndarray, other_directions: np.ndarray) -> np.ndarray:
        """Return the elementwise distance between two broadcastable arrays of directions, in direction units."""
        return np.abs(wrap_signed_array(directions - other_directions, math.tau))

    def sort_directions(self, directions: np.ndarray) -> np.ndarray:
        """Sort `directions`, shape (P, F), by ascending azimuth within each frame."""
        return np.sort(wrap_signed_array(directions, math.tau), axis=0)

    def has_alias(self, directions: np.ndarray, radius: np.ndarray) -> np.ndarray | None:
        """Test whether any direction within `radius` of each estimate has a grating lobe in the field of view.

        Args:
            directions: Estimates, shape (P, F).
            radius: Uncertainty of each estimate in direction units, shape (P, F).

        Returns:
            Boolean mask of shape (P, F), or None if the model has no closed form and a grid search is needed.
        """
        return None

    def is_outside_sector(
        self, directions: np.ndarray, margin_deg: float | np.ndarray = _SECTOR_MARGIN_DEG
    ) -> np.ndarray:
        """Return a mask, shape (P, F), of the `directions` that are more than `margin_deg` outside `sector_deg`."""
        if self.sector_deg is None:
            return np.zeros(directions.shape, bool)
        min_deg, max_deg = self.sector_deg
        angles_deg = self.convert_to_degrees(self._select_lobes(directions))
        return np.abs(wrap_signed_array(angles_deg - (min_deg + max_deg) / 2)) > (max_deg - min_deg) / 2 + margin_deg

    def convert_to_elevation_deg(self, directions: np.ndarray) -> np.ndarray:
        """Convert `directions`, shape (P, F), to elevations in degrees."""
        return np.zeros(directions.shape)

    def is_out_of_range(self, directions: np.ndarray) -> np.ndarray:
        """Return a mask, shape (P, F), of the `directions` outside the visible region or the measured sector."""
        if self.response is None:
            return np.zeros(directions.shape, bool)
        return ~self.response.is_in_sector(self.convert_to_degrees(directions))

    @property
    def num_beams(self) -> int:
        """Approximate number of beamwidths in 2 pi of direction, which sets the step of every search.

        Elements inside a circle of circumference C wavelengths excite the phase modes -C to C, with one beam per mode.
        """
        circumference = 2 * np.pi * self._radius * self._max_spacing
        return min(max(math.ceil(2 * circumference + 1), len(self.layout)), _MAX_BEAMS)

    @property
    def positions(self) -> np.ndarray:
        """Element positions in wavelengths, shape (M, 3). Requires a scalar `spacing`."""
        return self.layout * self.spacing

    @property
    def is_aliased(self) -> bool | np.ndarray:
        """Whether the spacing alone implies grating lobes; a scalar or shape (F,)."""
        return False

    @property
    def unscaled_model(self) -> "ArrayModel":
        """The model on which `scale_spacing` was first called, or this model if it was never scaled."""
        return self._unscaled_model or self

    @property
    def rms_error_deg(self) -> float:
        """Cross-validated RMS azimuth error of the measured response, or 0 without one."""
        return 0.0 if self.response is None else self.response.error_deg

    def compute_steering_matrix(self, angles_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> np.ndarray:
        """Compute the steering matrix, including any measured response. Requires a scalar `spacing`.

        Args:
            angles_deg: P azimuths.
            elevation_deg: One elevation, or P.

        Returns:
            Steering vectors as columns, shape (M, P).
        """
        angles = np.ravel(angles_deg).astype(float)
        return self._apply_coupling(compute_steering_matrix(self.positions, angles, np.ravel(elevation_deg))[None])[0]

    def compute_manifold(self, directions: np.ndarray) -> np.ndarray:
        """Compute the array manifold on a grid.

        Args:
            directions: Grid points, shape (G,) or (F, G).

        Returns:
            Steering matrices, shape (F, M, G), or (1, M, G) if the grid and the spacing are the same in all frames.
        """
        return self.compute_steering_vectors(np.atleast_2d(directions)[None])[0].swapaxes(0, 1)

    def scale_spacing(self: _Model, factor: float | np.ndarray) -> _Model:
        """Return a copy of the model at `factor` times the frequency; `factor` is a scalar or has shape (F,)."""
        scaled = copy.copy(self)
        scaled.spacing, scaled._unscaled_model = self.spacing * factor, self.unscaled_model
        return scaled

    def select_frames(self: _Model, frames: np.ndarray | slice) -> _Model:
        """Return the model for the frames that `frames` indexes. A model with a scalar spacing returns itself."""
        if not isinstance(self.spacing, np.ndarray):
            return self
        selected = copy.copy(self)
        selected.spacing = self.spacing[frames]
        return selected

    def apply_response(self: _Model, response: ArrayResponse, elements: np.ndarray | None = None) -> _Model:
        """Return a copy of the model whose steering vectors include a measured response.

        Args:
            response: Response of the complete array.
            elements: Indices of the elements in use, or None for all. Unused elements still couple into the others.
        """
        measured = copy.copy(self)
        measured.response, measured._unscaled_model = response, None
        if response.has_correction or elements is not None:
            measured._coupling_matrix = response.matrix if elements is None else response.matrix[elements]
            measured.num_channels = len(measured._coupling_matrix)
            measured.is_ula = False
            if elements is not None:
                measured.has_virtual_ula = measured.has_circulant_symmetry = False
        return measured

    def apply_sector(self: _Model, sector_deg: tuple[float, float]) -> _Model:
        """Return a copy of the model that resolves grating lobes in favor of the azimuths `sector_deg`, (min, max)."""
        restricted = copy.copy(self)
        restricted.sector_deg = sector_deg
        return restricted

    def _select_lobes(self, directions: np.ndarray) -> np.ndarray:
        """Among directions with identical steering vectors, select the nearest to the sector."""
        return directions

    @property
    def _max_spacing(self) -> float:
        return float(self.spacing.max(initial=0)) if isinstance(self.spacing, np.ndarray) else self.spacing

    def _compute_ideal_steering(self, directions: np.ndarray) -> np.ndarray:
        phases = self.compute_phases(directions)
        columns = np.empty(phases.shape, complex)
        np.cos(phases, out=columns.real)
        np.sin(phases, out=columns.imag)
        return columns

    def _map_ideal_to_virtual_ula(self, columns: np.ndarray) -> np.ndarray:
        raise TypeError(f"{type(self).__name__} has no virtual ULA transform; check has_virtual_ula first")

    def _compute_phase_derivatives(self, directions: np.ndarray) -> np.ndarray:
        return self._project_positions(self._compute_unit_vector_derivatives(directions))

    def _project_positions(self, vectors: np.ndarray) -> np.ndarray:
        """Return 2 pi p . v, shape (P, M, F, ...), for `vectors` v of shape (P, 3, F, ...)."""
        return transform_columns(self.layout, vectors) * reshape_along_axis(2 * np.pi * self.spacing, 2, vectors.ndim)

    def _apply_coupling(self, columns: np.ndarray) -> np.ndarray:
        return columns if self._coupling_matrix is None else transform_columns(self._coupling_matrix, columns)


def compute_steering_matrix(
    positions: ArrayLike, angles_deg: ArrayLike, elevations_deg: ArrayLike = 0.0, frequency_ratios: ArrayLike = 1.0
) -> np.ndarray:
    """Compute the plane-wave steering matrix exp(+j 2 pi r p . k) of isotropic elements.

    Args:
        positions: Element positions p in wavelengths, shape (M, 3).
        angles_deg: Azimuths, clockwise from the y axis, shape (..., P), or a scalar for P = 1.
        elevations_deg: Elevations above the horizon, broadcastable against `angles_deg`.
        frequency_ratios: Ratio r of the signal frequency to the frequency at which `positions` is given,
            broadcastable against the result.

    Returns:
        Steering vectors as columns, shape (..., M, P).
    """
    unit_vectors = convert_angles_to_unit_vectors(np.atleast_1d(angles_deg), elevations_deg, axis=-2)
    return np.asarray(np.exp(2j * np.pi * np.asarray(frequency_ratios) * (np.asarray(positions) @ unit_vectors)))


def convert_angles_to_unit_vectors(angles_deg: ArrayLike, elevation_deg: ArrayLike, axis: int = 1) -> np.ndarray:
    """Convert azimuths and elevations to unit vectors k.

    Args:
        angles_deg: Azimuths, shape (P, F, ...).
        elevation_deg: Elevations, broadcastable against `angles_deg`.
        axis: Axis of the result that holds x, y and z.

    Returns:
        Unit vectors, shape (P, 3, F, ...) for the default `axis`.
    """
    angles, elevations = np.broadcast_arrays(np.radians(angles_deg), np.radians(elevation_deg))
    horizontal_norm = np.cos(elevations)
    return np.stack([np.sin(angles) * horizontal_norm, np.cos(angles) * horizontal_norm, np.sin(elevations)], axis=axis)


def build_uniform_directions(point_count: int) -> np.ndarray:
    """Return `point_count` uniformly spaced directions in [-pi, pi)."""
    return np.arange(point_count) * (2 * np.pi / point_count) - np.pi


def reshape_along_axis(values: ArrayLike, axis: int, ndim: int) -> np.ndarray:
    """Reshape a scalar or 1-D `values` to broadcast along `axis` of an array with `ndim` axes."""
    return np.asarray(values).reshape((-1,) + (1,) * (ndim - axis - 1))


def transform_columns(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Multiply `columns`, shape (P, M, ...), by one `matrix`, shape (K, M), giving shape (P, K, ...)."""
    column_count, row_count, *batch_shape = columns.shape
    products = matrix @ columns.reshape(column_count, row_count, math.prod(batch_shape))
    return products.reshape(column_count, len(matrix), *batch_shape)
