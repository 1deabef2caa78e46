"""Reports of transmitters at known positions. Points are complex numbers in metres, north + j east.

Azimuths are those of geodesics on WGS 84, so they are independent of the locator's projection.
"""

import cmath
import math
from itertools import pairwise

import numpy as np
from geographiclib.geodesic import Geodesic
from gnuradio.mskai.geolocation.locator import Locator
from gnuradio.mskai.messages.reports import parse_bearing_report

ORIGIN = 52.0, 4.0
# Three sides of a block and an exit, which takes 150 s at 12 m/s.
CITY_BLOCK_ROUTE = [0, 500, 500 + 500j, 500j, 800j]


def convert_to_lat_lon(point, origin=ORIGIN):
    geodesic = Geodesic.WGS84.Direct(*origin, math.degrees(cmath.phase(point)), abs(point))
    return geodesic["lat2"], geodesic["lon2"]


def convert_to_point(position, origin=ORIGIN):
    geodesic = Geodesic.WGS84.Inverse(*origin, *position)
    return cmath.rect(geodesic["s12"], math.radians(geodesic["azi1"]))


def compute_geodesic_azimuth_deg(start, end):
    return Geodesic.WGS84.Inverse(*start, *end)["azi1"]


def make_station_report(point, targets, errors_deg=0.0, heading_deg=0.0, origin=ORIGIN, is_ula=False, **keys):
    """Return the report of an array at `point`. A ULA reports a target behind it as the mirror image in front."""
    position = convert_to_lat_lon(point, origin)
    azimuths_deg = [compute_geodesic_azimuth_deg(position, convert_to_lat_lon(target, origin)) for target in targets]
    angles_deg = (np.array(azimuths_deg) + errors_deg - heading_deg + 180) % 360 - 180
    if is_ula:
        angles_deg = np.degrees(np.arcsin(np.sin(np.radians(angles_deg))))
    defaults = {
        "latitude": position[0],
        "longitude": position[1],
        "heading_deg": heading_deg,
        "angles_deg": angles_deg,
        "azimuth_deg": (angles_deg + heading_deg) % 360,
        "uncertainty_deg": [3] * len(targets),
        "geometry": None if is_ula else "ring",
    }
    return parse_bearing_report(defaults | keys)


def generate_route_poses(corners, step_m=12.0):
    """Yield the point and the heading in degrees after each step."""
    for start, end in pairwise(corners):
        for fraction in np.arange(0, 1, step_m / abs(end - start)):
            yield start + fraction * (end - start), math.degrees(cmath.phase(end - start))


def generate_drive_reports(corners, targets, seed=0, bias_deg=0.0, mounting_deg=0.0, noise_deg=3.0, **keys):
    """Yield one report per second. `targets` is a list, or a function of the second that returns one.

    The reports' heading includes `mounting_deg`, but not `bias_deg`.
    """
    rng = np.random.default_rng(seed)
    for second, (point, heading_deg) in enumerate(generate_route_poses(corners)):
        active_targets = targets(second) if callable(targets) else targets
        errors_deg = bias_deg + noise_deg * rng.standard_normal(len(active_targets))
        yield make_station_report(
            point, active_targets, errors_deg, heading_deg + mounting_deg, elapsed_s=second, **keys
        )


def run_locator(reports, **options):
    locator = Locator(**options)
    for report in reports:
        locator.process_report(report)
    return locator


def compute_fix_error(fix, true_position):
    """Return the distance from `fix` to `true_position` in metres, and in radii of the fix's ellipse."""
    offset = convert_to_point(true_position, (fix.latitude, fix.longitude))
    offset *= cmath.rect(1, -math.radians(fix.major_azimuth_deg))
    return abs(offset), math.hypot(offset.real / fix.major_m, offset.imag / fix.minor_m)


def project_region(fix, origin):
    """Return the rings of the fix's region as arrays of points relative to `origin`."""
    return [np.array([convert_to_point(vertex, origin) for vertex in ring]) for ring in fix.split_region_rings()]


def is_in_region(fix, position):
    """Test by the winding number."""
    return any(abs(np.angle(np.roll(ring, -1) / ring).sum()) > math.pi for ring in project_region(fix, position))


def compute_region_radius_m(fix):
    """Return the radius of a circle with the region's area. A clockwise ring has a negative area, and raises."""
    rings = project_region(fix, (fix.latitude, fix.longitude))
    return math.sqrt(sum((ring * np.roll(ring, -1).conj()).imag.sum() for ring in rings) / math.tau)
