"""The solver's advice about bearings that contradict each other."""

import math
from dataclasses import replace

import pytest

from tests.hunts import make_station_report, run_locator


@pytest.mark.parametrize("points", [[1000, 1000j], [2000, -1000 + 1700j, -1000 - 1700j]])
@pytest.mark.parametrize("error_deg", [15, 180])
def test_solver_reversed_manual_bearing_gives_advice(points, error_deg):
    reports = [
        make_station_report(point, [0], error_deg * (point == points[0]), uncertainty_deg=[math.nan])
        for point in points
    ]
    locator = run_locator(replace(report, heading_deg=None) for report in reports)
    assert len(locator.compute_fixes()) == 1
    assert ("reversed" in " ".join(locator.get_advice().values())) == (error_deg == 180)
