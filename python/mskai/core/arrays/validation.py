"""Validation of the arguments that describe an array: element positions, and angles in its field of view."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...util.angles import wrap_signed_array
from ...util.validation import MAX_CHANNELS, format_argument_error, is_real_number, validate_numbers
from .base import ArrayModel
from .factory import Positions, compute_nearest_neighbor_distances

# Empirical plausibility limits. Centimetres given as metres exceed the first, and kilometres fall below the second.
_MAX_NEAREST_SPACING_WAVELENGTHS = 10
_MIN_APERTURE_WAVELENGTHS = 0.002


def validate_angles(name: str, values: Any, array: ArrayModel) -> tuple[float, ...]:
    """Validate angles in the field of view of an array.

    Args:
        name: Name of the parameter, for the error message.
        values: One angle or a list of angles, in degrees.
        array: A linear array accepts angles within 90 degrees of broadside, and any other array -360 to 360.

    Returns:
        The angles. For a 360 degree field of view, they are wrapped to (-180, 180].

    Raises:
        TypeError: A value is not a number.
        ValueError: An angle is out of range.
    """
    if array.has_full_azimuth:
        return tuple(wrap_signed_array(validate_numbers(name, values, -360, 360, "degrees")).tolist())
    return validate_numbers(name, values, array.broadside_deg - 90, array.broadside_deg + 90, "degrees")


def validate_sector(values: Any) -> tuple[float, float]:
    """Validate `sector_deg`, and return it as (min, max) in degrees.

    Raises:
        TypeError: A value is not a number.
        ValueError: `values` is not two ascending angles at most 360 degrees apart.
    """
    angles_deg = validate_numbers("sector_deg", values, -360, 360, "degrees")
    if len(angles_deg) != 2 or not 0 < angles_deg[1] - angles_deg[0] <= 360:
        allowed = "None or (min, max) in degrees, ascending and at most 360 apart, such as (-30, 30) or (150, 210)"
        raise ValueError(format_argument_error("sector_deg", values, allowed))
    return angles_deg[0], angles_deg[1]


def validate_positions(name: str, values: Any) -> Positions:
    """Validate a list of element positions.

    Args:
        name: Name of the parameter, for the error message.
        values: Coordinates in any unit, shape (M, 2) or (M, 3).

    Returns:
        One (x, y, z) for each element. A missing z is 0.

    Raises:
        TypeError: `values` is not a list of lists of numbers.
        ValueError: The shape is wrong, or a coordinate is out of range.
    """
    rows = values.tolist() if isinstance(values, np.ndarray) else values
    error_message = format_argument_error(
        name, values, "a list with (x, y) or (x, y, z) for each channel, such as [(0, 0), (0.3, 0)]"
    )
    if isinstance(rows, str | bytes) or not isinstance(rows, Sequence) or any(map(is_real_number, rows)):
        raise TypeError(error_message)
    points = [validate_numbers(name, row, -1e9, 1e9) for row in rows]
    if not 2 <= len(points) <= MAX_CHANNELS or {len(point) for point in points} not in ({2}, {3}):
        raise ValueError(error_message)
    return tuple((*point, 0.0)[:3] for point in points)


def validate_layout(name: str, wavelengths: ArrayLike, count: int, excluded: Sequence[int] = ()) -> None:
    """Check that element positions are plausible for an array.

    Args:
        name: Name of the parameter, for the error message. The suffix `_m` means that the user gave metres.
        wavelengths: Positions in wavelengths, shape (M, 3).
        count: Number of channels.
        excluded: Channels whose positions are not checked.

    Raises:
        ValueError: M differs from `count`, two elements coincide, or the scale suggests a wrong unit.
    """
    points = np.asarray(wavelengths)
    if len(points) != count:
        raise ValueError(
            f"{name} has {len(points)} positions, but there are {count} channels: give one for each channel, "
            "in their order, also for any that exclude_channels leaves out"
        )
    channels = np.delete(np.arange(count), list(excluded))
    spacings = compute_nearest_neighbor_distances(points[channels])
    aperture = float(np.ptp(points[channels], axis=0).max())
    if len(coincident := channels[spacings <= 1e-6 * aperture]):
        raise ValueError(
            f"{name} puts channels {', '.join(map(str, coincident[:8]))} at the same position as another: "
            "give each antenna its own position, or leave a channel out with exclude_channels"
        )
    unit = "metres, and center_freq in hertz" if name.endswith("_m") else "wavelengths"
    if spacings.min() > _MAX_NEAREST_SPACING_WAVELENGTHS:
        raise ValueError(f"{name} puts the closest antennas {spacings.min():.3g} wavelengths apart: give it in {unit}")
    if aperture < _MIN_APERTURE_WAVELENGTHS:
        raise ValueError(f"{name} makes the whole array {aperture:.3g} wavelengths across: give it in {unit}")
