"""The validated view of one source of a report."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ..util.angles import wrap_azimuth_deg, wrap_signed_deg
from .reports import BearingReport

# Empirical: limits of the 2-sigma gate within which two bearings have the same direction.
_MIN_DIRECTION_GATE_DEG = 2.0
_MAX_DIRECTION_GATE_DEG = 15.0
# Derived: 10 ** (dB / 10), and the product of three such values, stay below the largest double (1e308).
_MAX_ABS_LEVEL_DB = 1000.0
# Derived: no angle error exceeds half a revolution.
MAX_ANGLE_ERROR_DEG = 180.0


class SourceEstimate(NamedTuple):
    """One source of a report. A missing or invalid level or error is NaN, so every comparison with it is false.

    Attributes:
        power_db: Received power.
        angle_deg: Angle relative to the array, in (-180, 180].
        uncertainty_deg: Standard deviation of the total angle error, in [0, 180].
        std_deg: Standard deviation of the part of that error that noise causes, in [0, 180].
        snr_db: Signal-to-noise ratio.
        azimuth_deg: Bearing from true north, in [0, 360), or None if the report has no finite one.
        elevation_deg: Elevation, in [-90, 90], or None if the report has no valid one.
        elevation_uncertainty_deg: Standard deviation of the elevation, in [0, 180].
        is_primary: True if the bearing is usable and not a multipath component.
        is_echo: True if the source is a multipath component of a stronger source.
        source_index: Index in the report's per-source lists.
    """

    power_db: float
    angle_deg: float
    uncertainty_deg: float = math.nan
    std_deg: float = math.nan
    snr_db: float = math.nan
    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    elevation_uncertainty_deg: float = math.nan
    is_primary: bool = True
    is_echo: bool = False
    source_index: int = 0

    def compute_separation_deg(self, other: "SourceEstimate") -> float:
        """Return the absolute difference of the two angles, in [0, 180]."""
        return abs(wrap_signed_deg(self.angle_deg - other.angle_deg))

    def has_same_direction(self, other: "SourceEstimate") -> bool:
        """Test whether the angles agree within twice their joint uncertainty, clamped to 2 to 15 degrees."""
        separation_deg = self.compute_separation_deg(other)
        if separation_deg <= _MIN_DIRECTION_GATE_DEG:
            return True
        gate_deg = 2 * math.hypot(self.uncertainty_deg, other.uncertainty_deg)
        return separation_deg <= _MAX_DIRECTION_GATE_DEG and separation_deg <= gate_deg


def extract_source_estimates(
    report: BearingReport, source_indices: Iterable[int] | None = None
) -> list[SourceEstimate]:
    """Validate the sources of a report from any sender.

    Args:
        report: The report.
        source_indices: Indices of the sources to extract, or None for all.

    Returns:
        One estimate for each of these sources whose angle is finite.
    """
    angles_deg, azimuths_deg, elevations_deg = report.angles_deg, report.azimuth_deg, report.elevation_deg
    elevation_errors_deg = report.elevation_uncertainty_deg
    return [
        SourceEstimate(
            _validate_level_db(report.power_db[index]),
            wrap_signed_deg(angles_deg[index]),
            _validate_error_deg(report.uncertainty_deg[index]),
            _validate_error_deg(report.std_deg[index]),
            _validate_level_db(report.snr_db[index]),
            wrap_azimuth_deg(azimuths_deg[index]) if azimuths_deg and math.isfinite(azimuths_deg[index]) else None,
            elevations_deg[index] if elevations_deg and abs(elevations_deg[index]) <= 90 else None,
            _validate_error_deg(elevation_errors_deg[index]) if elevation_errors_deg else math.nan,
            report.is_primary(index),
            report.is_multipath(index),
            index,
        )
        for index in (range(len(angles_deg)) if source_indices is None else source_indices)
        if math.isfinite(angles_deg[index])
    ]


def _validate_level_db(level_db: float) -> float:
    return level_db if abs(level_db) < _MAX_ABS_LEVEL_DB else math.nan


def _validate_error_deg(error_deg: float) -> float:
    return min(error_deg, MAX_ANGLE_ERROR_DEG) if error_deg >= 0 else math.nan
