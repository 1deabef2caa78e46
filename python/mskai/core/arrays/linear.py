"""Models of collinear elements. A direction is proportional to the sine of the angle from broadside."""

import math

import numpy as np

from ...util.angles import wrap_signed_array
from . import grid
from .base import ArrayModel, reshape_along_axis

# Empirical: keeps a half-wavelength spacing computed from meters and hertz from being aliased or out of range through
# rounding.
_ROUNDING_TOLERANCE = 1e-6
# Empirical, in wavelengths: bands above the center frequency would make every half-wavelength ULA aliased. Up to this
# spacing, only bearings near endfire are ambiguous.
_MAX_UNALIASED_BAND_SPACING = 0.51
# Resource limit on the size of search grids.
_MAX_BEAMS = 4096


def _clip_symmetric(values: np.ndarray, limit: float | np.ndarray) -> np.ndarray:
    """Clip `values` to +- `limit`. This is several times as fast as np.clip on small arrays."""
    return np.maximum(np.minimum(values, limit), -limit)


class LinearArray(ArrayModel):
    """Non-uniform linear array. The direction is pi sin(theta - broadside), in [-pi, pi]."""

    has_full_azimuth = False

    def __init__(self, layout: np.ndarray, spacing: float | np.ndarray, broadside_deg: float = 0.0) -> None:
        super().__init__(layout, spacing)
        self.broadside_deg = broadside_deg
        broadside_rad = math.radians(broadside_deg)
        self._axis_vector = np.array([math.cos(broadside_rad), -math.sin(broadside_rad), 0])
        self._broadside_vector = np.array([math.sin(broadside_rad), math.cos(broadside_rad), 0])

    @property
    def num_beams(self) -> int:
        """Number of beamwidths: an aperture of L wavelengths has beams 1 / L apart in the sine, whose range is 2."""
        aperture = 2 * self._radius * self._max_spacing
        return min(max(math.ceil(2 * aperture + 1), len(self.layout)), _MAX_BEAMS)

    def compute_unit_vectors(self, directions: np.ndarray) -> np.ndarray:
        """Return horizontal unit vectors on the broadside side of the array axis."""
        sines = (directions / reshape_along_axis(self._endfire_direction, 1, directions.ndim))[:, None]
        cosines = np.sqrt(np.maximum(1 - sines**2, 0))
        return sines * reshape_along_axis(self._axis_vector, 1, sines.ndim) + cosines * reshape_along_axis(
            self._broadside_vector, 1, sines.ndim
        )

    def convert_to_directions(self, angles_deg: np.ndarray) -> np.ndarray:
        """Convert azimuths to scaled sines of the angle from broadside."""
        return self._endfire_direction * np.sin(np.radians(angles_deg - self.broadside_deg))

    def convert_to_degrees(self, directions: np.ndarray) -> np.ndarray:
        """Convert `directions` to azimuths in degrees. Directions outside the visible region map to endfire."""
        return np.degrees(np.arcsin(_clip_symmetric(directions / self._endfire_direction, 1))) + self.broadside_deg

    def compute_std_deg(self, directions: np.ndarray, standard_deviations: np.ndarray) -> np.ndarray:
        """Return half the azimuth span of +- 1 standard deviation, which unlike d(arcsin) is finite at endfire."""
        centers = _clip_symmetric(directions, self._endfire_direction)
        return (
            self.convert_to_degrees(centers + standard_deviations)
            - self.convert_to_degrees(centers - standard_deviations)
        ) / 2

    def build_grid(self, points_per_beam: int) -> grid.DirectionGrid:
        """Build a non-periodic grid from endfire to endfire."""
        return grid.build_linear_grid(points_per_beam * self.num_beams)

    def apply_steps(self, directions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Add `steps` to `directions`, clipping at endfire."""
        return _clip_symmetric(directions[..., None] + steps, np.pi)

    def compute_distance(self, directions: np.ndarray, other_directions: np.ndarray) -> np.ndarray:
        """Return the absolute difference, without wrapping."""
        return np.abs(directions - other_directions)

    def sort_directions(self, directions: np.ndarray) -> np.ndarray:
        """Clip `directions` to endfire and sort them within each frame."""
        return np.sort(_clip_symmetric(directions, np.pi), axis=0)

    def _compute_unit_vector_derivatives(self, directions: np.ndarray) -> np.ndarray:
        # The elements are too close to the axis for the broadside component of k to affect the derivative.
        return np.ones_like(directions)[:, None] * reshape_along_axis(self._axis_vector / np.pi, 1, directions.ndim + 1)

    @property
    def _endfire_direction(self) -> float | np.ndarray:
        return np.pi


class UniformLinearArray(LinearArray):
    """ULA, as in the MS-KAI paper: a(g)[m] = exp(j m g), with direction g = 2 pi d sin(theta - broadside).

    The direction is periodic, because g and g + 2 pi give the same steering vector.

    Args:
        num_channels: M.
        spacing: d in wavelengths, a scalar or shape (F,).
        broadside_deg: Azimuth of the normal to the array axis.
    """

    geometry = "line"
    has_virtual_ula = is_ula = True
    MIN_CHANNELS = 2

    apply_steps, compute_distance = ArrayModel.apply_steps, ArrayModel.compute_distance

    def __init__(self, num_channels: int, spacing: float | np.ndarray, broadside_deg: float = 0.0) -> None:
        broadside_rad = math.radians(broadside_deg)
        layout = np.outer(np.arange(num_channels), [math.cos(broadside_rad), -math.sin(broadside_rad), 0])
        super().__init__(layout, spacing, broadside_deg)

    @staticmethod
    def compute_reversed_order(num_channels: int) -> np.ndarray:
        """Return the element indices from last to first."""
        return np.arange(num_channels)[::-1]

    @property
    def num_beams(self) -> int:
        """Number of beamwidths, which is M at any spacing."""
        return len(self.layout)

    @property
    def is_aliased(self) -> bool | np.ndarray:
        """Whether the spacing exceeds half a wavelength without a sector, except marginally in a band."""
        if self.sector_deg is not None:
            return False
        is_wide = self.spacing > 0.5 + _ROUNDING_TOLERANCE
        return is_wide & (
            (self.unscaled_model.spacing > 0.5 + _ROUNDING_TOLERANCE) | (self.spacing > _MAX_UNALIASED_BAND_SPACING)
        )

    def has_alias(self, directions: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Test whether g +- 2 pi is within `radius` of the sector, which by default is the visible region."""
        center, half_width = self._sector_directions
        return np.abs(directions - center) + radius > 2 * np.pi - half_width

    def sort_directions(self, directions: np.ndarray) -> np.ndarray:
        """Wrap `directions` to [-pi, pi], or to the period around the sector, and sort them within each frame."""
        return np.sort(self._select_lobes(wrap_signed_array(directions, math.tau)), axis=0)

    def _select_lobes(self, directions: np.ndarray) -> np.ndarray:
        if self.sector_deg is None:
            return directions
        center, endfire = (
            reshape_along_axis(value, 1, directions.ndim)
            for value in (self._sector_directions[0], self._endfire_direction)
        )
        nearest = center + wrap_signed_array(directions - center, math.tau)
        return np.where(np.abs(nearest) <= endfire, nearest, directions)

    @property
    def _sector_directions(self) -> tuple[float | np.ndarray, float | np.ndarray]:
        """Center and half width of the sector, in direction units."""
        if self.sector_deg is None:
            return 0.0, self._endfire_direction
        low, high = (math.sin(math.radians(angle_deg - self.broadside_deg)) for angle_deg in self.sector_deg)
        return self._endfire_direction * (high + low) / 2, self._endfire_direction * (high - low) / 2

    def build_grid(self, points_per_beam: int) -> grid.DirectionGrid:
        """Build a periodic grid of phase steps."""
        return grid.build_circular_grid(points_per_beam * self.num_beams)

    def is_out_of_range(self, directions: np.ndarray) -> np.ndarray:
        """Return a mask of the `directions` outside the measured sector or the visible region, abs(g) <= 2 pi d."""
        return super().is_out_of_range(directions) | (
            np.abs(directions) > self._endfire_direction * (1 + _ROUNDING_TOLERANCE)
        )

    def _compute_ideal_steering(self, directions: np.ndarray) -> np.ndarray:
        channel_count = len(self.layout)
        columns = np.empty((len(directions), channel_count, *directions.shape[1:]), complex)
        columns[:, 0] = 1
        # Repeated squaring doubles the number of filled rows in each pass, and is faster than np.exp.
        step = np.exp(1j * directions)[:, None]
        filled_count = 1
        while filled_count < channel_count:
            count = min(filled_count, channel_count - filled_count)
            np.multiply(columns[:, :count], step, out=columns[:, filled_count : filled_count + count])
            step = step * step
            filled_count += count
        return columns

    def _compute_phase_derivatives(self, directions: np.ndarray) -> np.ndarray:
        return reshape_along_axis(np.arange(len(self.layout)), 1, directions.ndim + 1)

    def _map_ideal_to_virtual_ula(self, columns: np.ndarray) -> np.ndarray:
        return columns

    @property
    def _endfire_direction(self) -> float | np.ndarray:
        return 2 * np.pi * self.spacing
