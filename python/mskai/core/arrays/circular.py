"""Azimuth-only models with a 360 degree field of view. A direction is the azimuth in radians.

The virtual ULA of the uniform circular array (UCA) is the phase-mode transform of C. P. Mathews and M. D. Zoltowski,
"Eigenstructure techniques for 2-D angle estimation with uniform circular arrays", IEEE Trans. Signal Processing 42 (9),
1994, with least-squares weights.
"""

import numpy as np
from scipy import special

from ...util.angles import wrap_signed_array
from . import grid
from .base import ArrayModel, transform_columns


def convert_radius_to_spacing(radius: float, num_channels: int) -> float:
    """Return the chord between adjacent elements of a UCA with `num_channels` elements, in the unit of `radius`."""
    return float(2 * radius * np.sin(np.pi / num_channels))


class ArbitraryArray(ArrayModel):
    """Array of elements that are not collinear, for sources at zero elevation."""

    def compute_unit_vectors(self, directions: np.ndarray) -> np.ndarray:
        """Return k = (sin w, cos w, 0) for each direction w."""
        vectors = np.zeros((len(directions), 3, *directions.shape[1:]))
        np.sin(directions, out=vectors[:, 0])
        np.cos(directions, out=vectors[:, 1])
        return vectors

    def convert_to_directions(self, angles_deg: np.ndarray) -> np.ndarray:
        """Convert azimuths to radians."""
        return np.radians(angles_deg)

    def convert_to_degrees(self, directions: np.ndarray) -> np.ndarray:
        """Convert directions to azimuths in (-180, 180] degrees."""
        # Wrapping -180 to +180 degrees would break the ascending order of sorted directions.
        return wrap_signed_array(np.degrees(np.where(directions == -np.pi, -np.pi + 1e-12, directions)))

    def compute_std_deg(self, directions: np.ndarray, standard_deviations: np.ndarray) -> np.ndarray:
        """Convert standard deviations from radians to degrees, limited to 180."""
        return np.degrees(np.minimum(standard_deviations, np.pi))

    def build_grid(self, points_per_beam: int) -> grid.DirectionGrid:
        """Build a periodic azimuth grid."""
        return grid.build_circular_grid(points_per_beam * self.num_beams)

    def _compute_unit_vector_derivatives(self, directions: np.ndarray) -> np.ndarray:
        # The derivative of a sine or cosine is its value pi / 2 later.
        return self.compute_unit_vectors(directions + np.pi / 2)


class UniformCircularArray(ArbitraryArray):
    """UCA of radius r wavelengths: a(theta)[m] = exp(j 2 pi r cos(theta - element_azimuth[m])).

    Args:
        num_channels: M, at least 3.
        spacing: Chord between adjacent elements in wavelengths, a scalar or shape (F,).
        layout: Positions in units of `spacing`, shape (M, 3). By default, element 0 is on the y axis and the others
            follow clockwise.

    Raises:
        ValueError: If `num_channels` is below 3.
    """

    geometry = "ring"
    has_virtual_ula = True
    MIN_CHANNELS = 3

    def __init__(self, num_channels: int, spacing: float | np.ndarray, layout: np.ndarray | None = None) -> None:
        if num_channels < self.MIN_CHANNELS:
            raise ValueError(
                f"a ring needs at least {self.MIN_CHANNELS} channels, got num_channels={num_channels}: "
                "use geometry='line' for two elements"
            )
        if layout is None:
            element_azimuths = 2 * np.pi * np.arange(num_channels) / num_channels
            layout = self.compute_unit_vectors(element_azimuths) / convert_radius_to_spacing(1, num_channels)
        super().__init__(layout - layout.mean(0), spacing)
        self._element_azimuths = np.arctan2(self.layout[:, 0], self.layout[:, 1])
        azimuth_steps = np.abs(wrap_signed_array(np.diff(self._element_azimuths), 2 * np.pi))
        self.has_circulant_symmetry = bool((azimuth_steps < 3 * np.pi / num_channels).all())

    @staticmethod
    def compute_reversed_order(num_channels: int) -> np.ndarray:
        """Return the element indices in counterclockwise order from element 0."""
        return -np.arange(num_channels) % num_channels

    def _map_ideal_to_virtual_ula(self, columns: np.ndarray) -> np.ndarray:
        """Apply the phase-mode transform T, whose row k is the least-squares map of a(theta) to exp(j k theta).

        By the Jacobi-Anger expansion, phase mode k is the sum of j^n J_n(2 pi r) exp(j n theta) over n = k, k +- M, ...
        The aliased terms n != k bias ESPRIT by degrees, so estimates on a UCA are always refined.
        """
        channel_count = len(self.layout)
        max_mode = max((channel_count - 1) // 2, (len(columns) + 1) // 2)  # ESPRIT needs more rows than sources
        modes = np.arange(-max_mode, max_mode + 1)
        orders = modes + channel_count * np.arange(-2, 3)[:, None]
        bessel_terms = special.jv(orders[..., None], 2 * np.pi * self._radius * self.spacing)
        principal_terms = bessel_terms[len(bessel_terms) // 2]
        weights = (-1j) ** modes[:, None] * principal_terms / np.maximum((bessel_terms**2).sum(0), 1e-12)
        transform = np.exp(1j * np.outer(modes, self._element_azimuths)) / channel_count
        return transform_columns(transform, columns) * weights.reshape(weights.shape + (1,) * (columns.ndim - 3))
