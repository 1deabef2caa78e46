"""The local tangent plane, compared with geodesics."""

import cmath
import math

import pytest
from geographiclib.geodesic import Geodesic
from gnuradio.mskai.navigation.geodesy import Position, apply_offset_m, compute_offset_m


@pytest.mark.parametrize("origin", [Position(0, 0), Position(45, 7), Position(-60, 179.999)])
@pytest.mark.parametrize("azimuth_deg", [0, 50, 135, 270])
def test_offset_at_1_km_matches_geodesic_and_inverts(origin, azimuth_deg):
    geodesic = Geodesic.WGS84.Direct(*origin, azimuth_deg, 1000)
    position = Position(geodesic["lat2"], geodesic["lon2"])
    offset_m = compute_offset_m(origin, position)
    assert offset_m == pytest.approx(cmath.rect(1000, math.radians(azimuth_deg)), abs=0.2)
    assert apply_offset_m(origin, offset_m) == pytest.approx(position, abs=1e-9)
