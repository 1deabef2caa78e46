"""Angle wrapping."""

import math

import numpy as np
import pytest
from gnuradio.mskai.util.angles import wrap_azimuth_array, wrap_azimuth_deg, wrap_signed_array, wrap_signed_deg

ANGLES_DEG = [-540, -180, -1e-20, 190, 360, math.inf, math.nan]


@pytest.mark.parametrize(
    ("wrap_scalar", "wrap_array", "expected_deg"),
    [
        (wrap_azimuth_deg, wrap_azimuth_array, [180, 180, 0, 190, 0, math.nan, math.nan]),
        (wrap_signed_deg, wrap_signed_array, [180, 180, -1e-20, -170, 0, math.nan, math.nan]),
    ],
)
def test_wrap_range_limits_and_nonfinite_match_in_both_forms(wrap_scalar, wrap_array, expected_deg):
    np.testing.assert_array_equal([wrap_scalar(angle_deg) for angle_deg in ANGLES_DEG], expected_deg)
    np.testing.assert_array_equal(wrap_array(ANGLES_DEG), expected_deg)
    assert wrap_array(2 * np.pi + 1, period=2 * np.pi) == pytest.approx(1)
