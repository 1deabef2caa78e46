"""Recognition of a uniform linear array (ULA) or uniform circular array (UCA) from element positions."""

from typing import NamedTuple

import numpy as np

from .circular import convert_radius_to_spacing

# Empirical: a line whose axis is within this angle of the y axis has no broadside that is nearer to 0 degrees.
_MAX_AXIS_OFFSET_RAD = 1e-3


class UniformGeometry(NamedTuple):
    """A ULA or UCA fitted to element positions.

    Attributes:
        geometry: "line" or "ring".
        spacing: Distance between adjacent elements, in the unit of the positions.
        channel_order: Channel indices from left to right, or clockwise from channel 0.
        orientation_deg: Azimuth of the ULA's broadside or of the UCA's channel 0, clockwise from the y axis.
    """

    geometry: str
    spacing: float
    channel_order: list[int]
    orientation_deg: float


def classify_geometry(positions: np.ndarray, tolerance: float) -> UniformGeometry | None:
    """Test by a least-squares fit whether the elements, in any order, form a horizontal ULA or UCA.

    Args:
        positions: Element positions in any length unit, shape (M, 3): x to the right, y toward 0 degrees, z up.
        tolerance: Maximum distance of an element from its ideal position, as a fraction of the spacing.

    Returns:
        The fitted geometry, or None if neither fits. Two elements are a ULA.
    """
    centered = positions - positions.mean(0)
    points = centered[:, 1] + 1j * centered[:, 0]  # the argument of each complex number is its azimuth
    for fit_geometry in (_fit_ula, _fit_uca):
        uniform, ideal_points = fit_geometry(points)
        max_error = max(np.abs(points[uniform.channel_order] - ideal_points).max(), np.abs(centered[:, 2]).max())
        if max_error < tolerance * uniform.spacing:
            return uniform
    return None


def _fit_ula(points: np.ndarray) -> tuple[UniformGeometry, np.ndarray]:
    """Return the nearest ULA and its ideal points. Of its two broadsides, the one nearer to 0 degrees is used."""
    # Squaring maps both ends of the line to the same argument.
    axis = np.exp(0.5j * np.angle(np.sum(points**2)))
    # For a line along the y axis, the channel order defines which end is the right one.
    is_along_y_axis = abs(axis.imag) < _MAX_AXIS_OFFSET_RAD
    rightward_component = ((points[-1] - points[0]) / axis).real if is_along_y_axis else axis.imag
    if rightward_component < 0:
        axis = -axis
    offsets = (points / axis).real
    order = np.argsort(offsets)
    ideal_offsets = np.arange(len(points)) - (len(points) - 1) / 2
    spacing = float(offsets[order] @ ideal_offsets / (ideal_offsets @ ideal_offsets))
    broadside_deg = float(np.angle(axis / 1j, deg=True))
    return UniformGeometry("line", spacing, list(map(int, order)), broadside_deg), spacing * ideal_offsets * axis


def _fit_uca(points: np.ndarray) -> tuple[UniformGeometry, np.ndarray]:
    """Return the nearest UCA and its ideal points."""
    azimuths = np.angle(points)
    order = np.roll(azimuths.argsort(), -np.count_nonzero(azimuths < azimuths[0]))
    rotations = np.exp(2j * np.pi * np.arange(len(points)) / len(points))
    first_point = np.mean(points[order] / rotations)
    spacing = float(convert_radius_to_spacing(abs(first_point), len(points)))
    orientation_deg = float(np.angle(first_point, deg=True))
    return UniformGeometry("ring", spacing, list(map(int, order)), orientation_deg), first_point * rotations
