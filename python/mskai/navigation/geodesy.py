"""Positions and poses on the WGS 84 ellipsoid, and two mappings of positions onto a plane.

A point on either plane is a complex number in metres, north + j east, so the phase of a direction is its azimuth.
`compute_offset_m` is a fast local tangent plane for distances up to a few kilometres. `LocalProjection` is a geodesic
projection that also preserves bearings over long distances.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from ..messages.reports import BearingReport
from ..util.angles import wrap_azimuth_deg, wrap_signed_deg

# Defining parameters of WGS 84.
_SEMI_MAJOR_AXIS_M = 6_378_137.0
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)  # derived: f (2 - f)
_MAX_CACHED_POINTS = 4096  # resource limit


class Position(NamedTuple):
    """Geodetic coordinates in degrees on WGS 84, north and east positive."""

    latitude: float
    longitude: float

    def compute_distance_m(self, other: "Position") -> float:
        """Return the distance to a nearby position `other`, on the local tangent plane at this position."""
        return abs(compute_offset_m(self, other))


class Pose(NamedTuple):
    """Position and heading of an array or a vehicle.

    Attributes:
        position: Position, or None if unknown.
        heading_deg: Heading, clockwise from true north, or None if unknown.
        heading_error_deg: Standard deviation of `heading_deg`.
    """

    position: Position | None
    heading_deg: float | None
    heading_error_deg: float = 0.0

    def compute_azimuths_deg(self, angles_deg: Sequence[float]) -> list[float] | None:
        """Convert array-relative `angles_deg` to azimuths in [0, 360). Return None if the heading is unknown."""
        heading_deg = self.heading_deg
        return None if heading_deg is None else [wrap_azimuth_deg(heading_deg + angle) for angle in angles_deg]

    def add_heading_uncertainty(self, uncertainties_deg: Sequence[float]) -> list[float]:
        """Add the heading error, which is independent of the bearing errors, in quadrature to `uncertainties_deg`."""
        return [math.hypot(uncertainty_deg, self.heading_error_deg) for uncertainty_deg in uncertainties_deg]

    def add_pose(self, report: BearingReport) -> BearingReport:
        """Return a copy of `report` with this position and heading, its azimuths and their uncertainties."""
        latitude, longitude = self.position or (None, None)
        return replace(
            report,
            azimuth_deg=self.compute_azimuths_deg(report.angles_deg),
            uncertainty_deg=self.add_heading_uncertainty(report.uncertainty_deg),
            heading_deg=self.heading_deg,
            latitude=latitude,
            longitude=longitude,
        )


class LocalProjection(NamedTuple):
    """Azimuthal equidistant projection of WGS 84 about `centre`.

    A geodesic is a straight line to within 0.01 degrees up to 200 km from the centre, also at a pole or across the
    antimeridian.
    """

    centre: Position

    @classmethod
    def from_nearby_position(cls, position: Position) -> "LocalProjection":
        """Centre a projection on `position` rounded to integer degrees, so that nearby callers reuse cached points."""
        return cls(Position(round(position.latitude), round(position.longitude)))

    def project_position(self, position: Position) -> tuple[complex, float]:
        """Project `position` onto the plane.

        Returns:
            The point in metres, north + j east, and the direction of true north at that point, in radians clockwise
            from the plane's north axis.
        """
        return _project_position(self.centre, position)

    def unproject_point(self, point: complex) -> tuple[Position, float]:
        """Invert `project_position`.

        Args:
            point: Point on the plane in metres, north + j east.

        Returns:
            The position, and the direction of true north there, in radians clockwise from the plane's north axis.
        """
        geodesic = _load_ellipsoid().Direct(*self.centre, math.degrees(cmath.phase(point)), abs(point))
        return Position(geodesic["lat2"], geodesic["lon2"]), math.radians(geodesic["azi1"] - geodesic["azi2"])


def compute_offset_m(origin: Position, position: Position) -> complex:
    """Compute the offset of `position` from `origin` on the local tangent plane (equirectangular approximation).

    The error at a distance d is about d^2 tan(latitude) / 11,000 km: 0.1 m at 1 km and 45 degrees of latitude. The
    offset is continuous across the antimeridian.

    Args:
        origin: Point of tangency.
        position: Position near `origin`.

    Returns:
        Offset in metres, north + j east.
    """
    north_m_per_deg, east_m_per_deg = _compute_scale_m_per_deg(origin.latitude)
    return complex(
        (position.latitude - origin.latitude) * north_m_per_deg,
        wrap_signed_deg(position.longitude - origin.longitude) * east_m_per_deg,
    )


def apply_offset_m(origin: Position, offset_m: complex) -> Position:
    """Compute the position at `offset_m` from `origin`: the exact inverse of `compute_offset_m`.

    Args:
        origin: Point of tangency, not at a pole.
        offset_m: Offset in metres, north + j east.

    Returns:
        Position with a longitude in (-180, 180].
    """
    north_m_per_deg, east_m_per_deg = _compute_scale_m_per_deg(origin.latitude)
    return Position(
        origin.latitude + offset_m.real / north_m_per_deg,
        wrap_signed_deg(origin.longitude + offset_m.imag / east_m_per_deg),
    )


def parse_position(latitude: Any, longitude: Any) -> Position | None:
    """Convert unvalidated coordinates to a position.

    Args:
        latitude: Latitude in degrees, of any type.
        longitude: Longitude in degrees, of any type.

    Returns:
        The position, or None if a coordinate is not a number in range. (0, 0) also gives None, because receivers and
        input forms use it for an unknown position.
    """
    if not (is_bounded_number(latitude, 90) and is_bounded_number(longitude, 180)) or latitude == longitude == 0:
        return None
    return Position(float(latitude), float(longitude))


def is_bounded_number(value: Any, limit: float) -> bool:
    """Test whether `value` is an int or a float, not a bool or NaN, with a magnitude of at most `limit`."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= limit


def _compute_scale_m_per_deg(latitude_deg: float) -> tuple[float, float]:
    """Return the lengths of one degree of latitude and of longitude, from the ellipsoid's radii of curvature."""
    latitude_rad = math.radians(latitude_deg)
    denominator = 1 - _ECCENTRICITY_SQUARED * math.sin(latitude_rad) ** 2
    prime_vertical_radius_m = _SEMI_MAJOR_AXIS_M / math.sqrt(denominator)
    meridional_radius_m = prime_vertical_radius_m * (1 - _ECCENTRICITY_SQUARED) / denominator
    return math.radians(meridional_radius_m), math.radians(prime_vertical_radius_m * math.cos(latitude_rad))


def _load_ellipsoid() -> Any:
    """Import geographiclib on first use, so that only geolocation depends on it."""
    from geographiclib.geodesic import Geodesic

    return Geodesic.WGS84


@lru_cache(_MAX_CACHED_POINTS)
def _project_position(centre: Position, position: Position) -> tuple[complex, float]:
    geodesic = _load_ellipsoid().Inverse(*centre, *position)
    point = cmath.rect(geodesic["s12"], math.radians(geodesic["azi1"]))
    return point, math.radians(geodesic["azi1"] - geodesic["azi2"])
