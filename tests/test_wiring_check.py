"""The wiring check in docs/tutorial.md detects every incorrect channel permutation."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from gnuradio.mskai import core

TUTORIAL_TEXT = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text()
SPACINGS = {"line": (0.25, 0.35, 0.45, 0.5), "ring": (0.2, 0.3, 0.4, 0.47)}


def read_documented_check(geometry):
    """Return the documented test angles and error tolerance for `geometry`, in degrees."""
    angles, tolerance_deg = re.search(
        rf"^\| {geometry.title()} \| ([-+\d, ]+) \| (\d+) degrees \|$", TUTORIAL_TEXT, re.M
    ).groups()
    return np.array(angles.split(","), float), float(tolerance_deg)


def compute_steering_vectors(geometry, num_channels, spacing, angles_deg):
    angles, elements = np.radians(angles_deg)[:, None], np.arange(num_channels)
    if geometry == "line":
        return np.exp(2j * np.pi * spacing * np.sin(angles) * elements)
    radius = spacing / (2 * np.sin(np.pi / num_channels))
    return np.exp(2j * np.pi * radius * np.cos(angles - 2 * np.pi * elements / num_channels))


def compute_max_errors_deg(geometry, num_channels, spacing, angles_deg, **options):
    """Return the maximum error over `angles_deg` for each channel permutation, identity first, in degrees."""
    permutations = list(itertools.permutations(range(num_channels)))
    snapshots = compute_steering_vectors(geometry, num_channels, spacing, angles_deg)[:, permutations].reshape(
        -1, num_channels
    )
    covariances = snapshots[:, :, None] * snapshots[:, None].conj() + 0.01 * np.eye(num_channels)
    result = core.estimate_covariance(covariances, 1, spacing=spacing, geometry=geometry, **options)
    errors = np.reshape(result.angles_deg, (len(angles_deg), -1)) - angles_deg[:, None]
    return np.abs((errors + 180) % 360 - 180).max(axis=0)


@pytest.mark.parametrize("options", [{}, {"forward_backward": True, "refine": True}], ids=["default", "refined"])
@pytest.mark.parametrize("num_channels", [4, 5])
@pytest.mark.parametrize("geometry", SPACINGS)
def test_wiring_check_accepts_only_identity_permutation(geometry, num_channels, options):
    angles_deg, tolerance_deg = read_documented_check(geometry)
    for spacing in SPACINGS[geometry]:
        identity_error_deg, *permuted_errors_deg = compute_max_errors_deg(
            geometry, num_channels, spacing, angles_deg, **options
        )
        assert identity_error_deg < 0.01
        assert min(permuted_errors_deg) > tolerance_deg


def test_wiring_check_at_round_angles_misses_permutation():
    permutations = list(itertools.permutations(range(4)))
    errors = compute_max_errors_deg("line", 4, 0.5, np.array([0.0, 30, -30]))
    assert errors[permutations.index((2, 3, 0, 1))] < 0.01
