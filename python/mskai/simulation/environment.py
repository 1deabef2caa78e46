"""Propagation environment of a simulated array: multipath components and spatially correlated ambient noise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..util import validation

# Derived: the density exp(k cos(angle - peak)) has a front-to-back ratio of exp(2 k), which is 10 dB for k = ln(10) /
# 2.
_VON_MISES_CONCENTRATION = np.log(10) / 2


class MultipathComponent(NamedTuple):
    """Reflected path of a source. `level_db` is relative to the direct path."""

    source_index: int
    angle_deg: float
    level_db: float
    doppler_hz: float = 0.0


def validate_echoes(echoes: Any, num_sources: int) -> tuple[MultipathComponent, ...]:
    """Convert None or a list of (source, angle_deg, level_db[, doppler_hz]) to multipath components.

    Raises:
        TypeError: `echoes` has another structure.
        ValueError: A value is out of range, or `num_sources` is 0.
    """
    rows = echoes.tolist() if isinstance(echoes, np.ndarray) else () if echoes is None else echoes
    if not _is_list(rows) or not all(_is_list(row) and len(row) in (3, 4) for row in rows):
        allowed = "a list of (source, angle_deg, level_db, doppler_hz), such as [(0, 70, -8, 25)]"
        raise TypeError(validation.format_argument_error("echoes", echoes, allowed))
    if rows and not num_sources:
        raise ValueError("echoes need a source, but angles_deg is empty: give at least one angle")
    return tuple(
        MultipathComponent(
            validation.validate_integer(
                "the source of each of echoes, counted from 0,", echo.source_index, 0, num_sources - 1
            ),
            validation.validate_number("the angle of each of echoes", echo.angle_deg, -360, 360, "degrees"),
            validation.validate_number("the level of each of echoes", echo.level_db, -300, 60, "dB"),
            validation.validate_number("the Doppler shift of each of echoes", echo.doppler_hz, -1e9, 1e9, "Hz"),
        )
        for echo in (MultipathComponent(*row) for row in rows)
    )


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def compute_ambient_noise_correlation(positions: np.ndarray, origin: Any) -> np.ndarray:
    """Compute the correlation of ambient noise between the elements.

    This is the mean of exp(j 2 pi d . u) over the arrival directions u, for each baseline d. Spherically isotropic
    noise gives sinc(2 |d|). Horizontal noise with the von Mises density exp(k u . peak) gives I0(sqrt(v . v)) / I0(k),
    where v = k peak + j 2 pi d in the horizontal plane. For k = 0 that is J0(2 pi |d|).

    Args:
        positions: Element positions in wavelengths, shape (M, 3).
        origin: "sky" (isotropic), "horizon" (k = 0), or the angle of the peak in degrees.

    Returns:
        Correlation matrix, shape (M, M).
    """
    baselines = positions[:, None] - positions
    if not isinstance(origin, str):
        peak_angle_rad = np.radians(
            validation.validate_number("outside_noise_from", origin, -360, 360, "degrees, 'sky' or 'horizon'")
        )
        concentration_vector = _VON_MISES_CONCENTRATION * np.array([np.sin(peak_angle_rad), np.cos(peak_angle_rad)])
    elif origin == "horizon":
        concentration_vector = np.zeros(2)
    elif origin == "sky":
        return np.sinc(2 * np.linalg.norm(baselines, axis=-1))
    else:
        raise ValueError(
            validation.format_argument_error("outside_noise_from", origin, "'sky', 'horizon', or an angle in degrees")
        )
    squared_argument = ((concentration_vector + 2j * np.pi * baselines[..., :2]) ** 2).sum(-1)
    return np.asarray(special.iv(0, np.sqrt(squared_argument)) / special.i0(np.linalg.norm(concentration_vector)))
