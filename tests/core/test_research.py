"""The research API, against closed forms and the scatter of a maximum-likelihood estimator."""

import numpy as np
import pytest
from gnuradio.mskai import core

POSITIONS = [(0, 0, 0), (0.45, 0.1, 0.2), (0.1, 0.5, 0), (-0.4, 0.3, 0.3), (-0.2, -0.4, 0)]
ARRAYS = [
    {"spacing": 0.4},
    {"geometry": "ring", "spacing": 0.35},
    {"positions": POSITIONS},
    {"positions": [(1.2, 0), (0, 0), (0.8, 0), (0.4, 0), (1.6, 0)]},
    {"positions": POSITIONS, "elevation": True},
    {"geometry": "ring", "spacing": 0.35, "exclude_channels": [1]},
]


def test_steering_vectors_match_closed_forms():
    angles_rad, elements = np.radians([-20, 50]), np.arange(5)[:, None]
    ula = np.exp(2j * np.pi * 0.4 * elements * np.sin(angles_rad))
    np.testing.assert_allclose(core.compute_steering_vectors([-20, 50], 5, spacing=0.4), ula)
    uca = np.exp(1j * np.pi * 0.4 / np.sin(np.pi / 5) * np.cos(angles_rad - 2 * np.pi * elements / 5))
    np.testing.assert_allclose(core.compute_steering_vectors([-20, 50], 5, geometry="ring", spacing=0.4), uca)


@pytest.mark.parametrize("coefficient", [0, 0.6j, 1])
def test_simulated_covariance_matches_model(coefficient):
    correlation = [[1, coefficient], [np.conj(coefficient), 1]]
    samples = core.simulate_snapshots([-30, 30], 3, 200_000, [0, 6.0206], correlation=correlation, seed=1, spacing=0.25)
    steering = np.exp(1j * np.pi / 4 * np.outer(range(3), [-1, 1]))
    source_covariance = np.array([[1, 2 * coefficient], [2 * np.conj(coefficient), 4]])
    expected = steering @ source_covariance @ steering.conj().T + np.eye(3)
    np.testing.assert_allclose(samples @ samples.conj().T / 200_000, expected, atol=0.08)
    np.testing.assert_allclose(samples @ samples.T / 200_000, 0, atol=0.1)


def test_simulation_is_determined_by_seed():
    first, same, other = (core.simulate_snapshots(10, 4, 8, 0, num_frames=2, seed=seed) for seed in (1, 1, 2))
    assert first.shape == (2, 4, 8)
    assert (first == same).all()
    assert (first != other).all()


def test_crb_single_source_matches_closed_form():
    expected_rad = np.sqrt(6 / (100 * 10 * 8 * (8**2 - 1))) / (np.pi * np.cos(np.radians(40)))
    assert core.compute_crb_deg([40], 8, 100, 10) == pytest.approx([np.degrees(expected_rad)])


@pytest.mark.parametrize("array", ARRAYS)
def test_crb_is_attained_by_maximum_likelihood(array):
    scene = [-30, 40], 5, 200, [20, 25]
    frames = core.simulate_snapshots(*scene, num_frames=200, seed=2, **array)
    errors_deg = core.estimate(frames, 2, refine=True, **array).angles_deg - [-30, 40]
    assert np.sqrt(np.mean(errors_deg**2, 0)) == pytest.approx(core.compute_crb_deg(*scene, **array), rel=0.15)


@pytest.mark.parametrize("angles_deg", [[90], [10, 10]])
def test_crb_unidentifiable_angles_is_infinite(angles_deg):
    assert np.isinf(core.compute_crb_deg(angles_deg, 4, 100, 10, spacing=0.4)).all()


@pytest.mark.parametrize(
    ("call", "expected_message"),
    [
        (lambda: core.compute_steering_vectors([100], 4), "angles_deg must be .* -90 to 90"),
        (lambda: core.compute_steering_vectors([0], 4, radius_m=1), "radius_m"),
        (lambda: core.compute_steering_vectors([0], 4, positions=POSITIONS), "positions"),
        (lambda: core.simulate_snapshots([0], 4, 2**20, 0, num_frames=2**20), "fewer frames"),
        (lambda: core.simulate_snapshots([0], 4, 8, 0, seed=-1), "seed"),
        (lambda: core.compute_crb_deg([0, 20], 2, 8, 0), "fewer than the 2 channels"),
    ],
)
def test_research_api_invalid_argument_raises(call, expected_message):
    with pytest.raises((TypeError, ValueError), match=expected_message):
        call()
