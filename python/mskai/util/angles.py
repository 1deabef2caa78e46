"""Angle wrapping, in scalar and array forms. A non-finite angle gives NaN, without an exception or a warning."""

import math

import numpy as np
from numpy.typing import ArrayLike


def wrap_azimuth_deg(angle_deg: float) -> float:
    """Wrap one angle to [0, 360) degrees."""
    wrapped_deg = float(angle_deg) % 360.0
    return 0.0 if wrapped_deg == 360.0 else wrapped_deg  # A tiny negative angle rounds to 360.


def wrap_signed_deg(angle_deg: float) -> float:
    """Wrap one angle to (-180, 180] degrees. An angle in that range is returned exactly."""
    if -180.0 < angle_deg <= 180.0:  # Fast path for the common case.
        return float(angle_deg)
    if not math.isfinite(angle_deg):
        return math.nan
    wrapped_deg = math.remainder(angle_deg, 360.0)
    return 180.0 if wrapped_deg == -180.0 else wrapped_deg


def wrap_azimuth_array(angles: ArrayLike, period: float = 360.0) -> np.ndarray:
    """Wrap angles to [0, period).

    Args:
        angles: Angles of any shape, in the unit of `period`.
        period: One revolution: 360 for degrees, 2 pi for radians.

    Returns:
        Wrapped angles, with the shape of `angles`.
    """
    with np.errstate(invalid="ignore"):
        wrapped = np.mod(angles, period)
    return np.where(wrapped == period, 0.0, wrapped)  # A tiny negative angle rounds to the period.


def wrap_signed_array(angles: ArrayLike, period: float = 360.0) -> np.ndarray:
    """Wrap angles to (-period / 2, period / 2], up to rounding. Angles in that range are returned exactly.

    Args:
        angles: Angles of any shape, in the unit of `period`.
        period: One revolution: 360 for degrees, 2 pi for radians.

    Returns:
        Wrapped angles, with the shape of `angles`.
    """
    values = np.asarray(angles)
    with np.errstate(invalid="ignore"):
        wrapped = values - period * np.rint(values / period)
    return np.where(wrapped == -period / 2, period / 2, wrapped)
