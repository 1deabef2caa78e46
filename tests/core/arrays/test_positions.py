"""Arbitrary element positions and elevation. Scenes and bounds are computed here from the documented convention."""

import os
from pathlib import Path

import numpy as np
import pytest
from gnuradio.mskai import core

from tests.antennas import compute_rms
from tests.receivers import generate_noise

_RNG = np.random.default_rng(5)
ARRAYS = {
    "L": [(0, 0), (0.4, 0), (0.8, 0), (1.2, 0), (0, 0.4), (0, 0.8), (0, 1.2)],
    "square": [(x, y) for x in (0, 0.4, 0.8) for y in (0, 0.4, 0.8)],
    "sparse line": [(x, 0) for x in (0, 0.45, 1.8, 2.7, 4.05)],
    "random": _RNG.uniform(-0.8, 0.8, (7, 2)).tolist(),
    "volumetric": _RNG.uniform(-0.7, 0.7, (8, 3)).tolist(),
}
SNAPSHOT_COUNT = 400


def make_ring_positions(channel_count, radius, rotation_deg=0):
    azimuths = np.radians(rotation_deg) + 2 * np.pi * np.arange(channel_count) / channel_count
    return radius * np.column_stack([np.sin(azimuths), np.cos(azimuths)])


def compute_steering(positions, angles_deg, elevation_deg=0):
    t, e = np.broadcast_arrays(np.radians(angles_deg), np.radians(elevation_deg))
    points = np.array([(*point, 0)[:3] for point in positions], float)
    return np.exp(2j * np.pi * points @ [np.sin(t) * np.cos(e), np.cos(t) * np.cos(e), np.sin(e)])


def generate_frames(positions, angles_deg, elevation_deg=0, frame_count=120, snr_db=10, seed=0):
    rng = np.random.default_rng(seed)
    signals = 10 ** (snr_db / 20) * generate_noise(rng, frame_count, len(angles_deg), SNAPSHOT_COUNT)
    return compute_steering(positions, angles_deg, elevation_deg) @ signals + generate_noise(
        rng, frame_count, len(positions), SNAPSHOT_COUNT
    )


def compute_crb_deg(positions, angles_deg, elevation_deg=0, with_elevation=False, snr=10):
    """Return the deterministic Cramer-Rao bounds of the azimuths, followed by those of the elevations."""
    angles, elevations = np.array(angles_deg, float), np.array(elevation_deg, float)
    steering = compute_steering(positions, angles, elevations)
    perturbed = [
        compute_steering(positions, angles + 1e-5, elevations),
        compute_steering(positions, angles, elevations + 1e-5),
    ]
    derivatives = np.hstack(
        [(perturbed_steering - steering) / 1e-5 for perturbed_steering in perturbed[: 1 + with_elevation]]
    )
    derivatives -= steering @ np.linalg.pinv(steering) @ derivatives
    same_source = np.tile(np.eye(len(angles)), (1 + with_elevation,) * 2)
    return np.sqrt(
        np.linalg.inv(2 * SNAPSHOT_COUNT * snr * (derivatives.conj().T @ derivatives).real * same_source).diagonal()
    )


@pytest.mark.parametrize("source_count", [1, 2, 3])
@pytest.mark.parametrize("name", ARRAYS)
def test_arbitrary_array_error_is_near_crb(name, source_count):
    angles = ([-40, 5, 50] if name == "sparse line" else [-130, 20, 95])[:source_count]
    result = core.estimate(generate_frames(ARRAYS[name], angles), source_count, positions=ARRAYS[name])
    assert compute_rms((result.angles_deg - angles) / compute_crb_deg(ARRAYS[name], angles)) < 1.2
    assert np.mean([bool(flags) for flags in result.flags]) < 0.02
    assert compute_rms((result.angles_deg - angles) / result.uncertainty_deg) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("positions", "angles", "elevations"),
    [
        (make_ring_positions(5, 0.29), [-50, 70], [30, 30]),
        (ARRAYS["L"], [-130, 20, 95], [25, 60, 40]),
        (ARRAYS["volumetric"], [-130, 20], [-35, 50]),
        ([(x, 0, z) for x, z in ARRAYS["square"]], [-30, 40], [-20, 25]),
    ],
    ids=["ring", "L", "volumetric", "vertical panel"],
)
def test_elevation_error_is_near_crb(positions, angles, elevations):
    result = core.estimate(generate_frames(positions, angles, elevations), "auto", positions=positions, elevation=True)
    assert set(result.num_sources) == {len(angles)}
    source_slice = slice(None), slice(len(angles))
    errors = result.angles_deg[source_slice] - angles, result.elevation_deg[source_slice] - elevations
    uncertainties = result.uncertainty_deg[source_slice], result.elevation_uncertainty_deg[source_slice]
    bounds = np.split(compute_crb_deg(positions, angles, elevations, with_elevation=True), 2)
    for error, uncertainty, bound in zip(errors, uncertainties, bounds, strict=True):
        assert compute_rms(error / bound) < 1.2
        assert compute_rms(error / uncertainty) == pytest.approx(1, abs=0.2)
    assert np.mean([bool(flags) for flags in result.flags]) < 0.02


@pytest.mark.parametrize("elevation_deg", [0, 4, 89.9])
def test_uncertainty_at_horizon_and_zenith_covers_error(elevation_deg):
    samples = generate_frames(make_ring_positions(5, 0.3), [40], elevation_deg)
    result = core.estimate(samples, 1, geometry="ring", spacing=0.6 * np.sin(np.pi / 5), elevation=True)
    assert ((result.elevation_deg >= 0) & (result.elevation_deg <= 90)).all()
    assert np.mean(np.abs(result.elevation_deg - elevation_deg) < 2 * result.elevation_uncertainty_deg) > 0.88
    assert np.mean(np.abs((result.angles_deg + 140) % 360 - 180) < 2 * result.uncertainty_deg) > 0.88
    assert (np.median(result.elevation_uncertainty_deg) > 2) == (elevation_deg < 10)


def test_ula_positions_any_order_match_line_geometry():
    line = np.outer(np.arange(6) * 0.45, [1, 0]) + np.array([3, 1])
    samples = generate_frames(line, [-20, -12], frame_count=5, snr_db=-3)
    expected = core.estimate(samples, 2, spacing=0.45)
    order = [3, 0, 5, 1, 4, 2]
    shuffled = core.estimate(samples[:, order], 2, positions=line[order])
    assert shuffled.angles_deg == pytest.approx(expected.angles_deg, abs=1e-6)
    assert shuffled.mu == pytest.approx(expected.mu)
    along_y = core.estimate(samples, 2, positions=line[:, ::-1] * [1, -1])
    assert along_y.angles_deg == pytest.approx(expected.angles_deg + 90, abs=1e-6)


@pytest.mark.parametrize("rotation_deg", [0, 25])
def test_uca_positions_match_ring_geometry(rotation_deg):
    samples = generate_frames(make_ring_positions(5, 0.3), [-100, 30], frame_count=5)
    expected = core.estimate(samples, 2, geometry="ring", spacing=0.6 * np.sin(np.pi / 5))
    result = core.estimate(samples, 2, positions=make_ring_positions(5, 0.3, rotation_deg))
    assert result.angles_deg == pytest.approx(expected.angles_deg + rotation_deg, abs=1e-3)
    assert result.mu.shape == expected.mu.shape


@pytest.mark.parametrize("dead_channel", [0, 2])
def test_ula_excluded_channel_keeps_accuracy(dead_channel):
    samples = generate_frames(np.outer(np.arange(6) / 2, [1, 0]), [-25, 30], frame_count=20)
    samples[:, dead_channel] = np.nan
    covariance = samples @ samples.conj().swapaxes(1, 2) / SNAPSHOT_COUNT
    for result in (
        core.estimate(samples, 2, exclude_channels=[dead_channel]),
        core.estimate_covariance(covariance, 2, SNAPSHOT_COUNT, exclude_channels=[dead_channel]),
    ):
        assert np.abs(result.angles_deg - [-25, 30]).max() < 0.4
        assert set(result.flags) == {()}


def test_excluded_channel_preserves_indices():
    samples = generate_frames(make_ring_positions(6, 0.4), [10], frame_count=1)[0]
    samples[4] = 0
    assert core.estimate(samples, 1, positions=make_ring_positions(6, 0.4), exclude_channels=[1]).channels == (4,)


def test_sparse_line_grating_lobe_is_ambiguous():
    positions = [(x, 0) for x in (0, 1, 3, 4)]
    assert (
        "ambiguous" in core.estimate(generate_frames(positions, [20], frame_count=1)[0], 1, positions=positions).flags
    )


@pytest.mark.parametrize(
    ("options", "message_pattern"),
    [
        ({"positions": [(0, 0), (0.4, 0), (0.4, 0), (0, 0.4)]}, "channels 1, 2 at the same position"),
        ({"positions": [(0, 0), (0.4, 0), (0, 0.4)]}, "3 positions, but there are 4 channels"),
        ({"positions": [(0, 0), (40, 0), (40, 40), (0, 40)]}, "give it in wavelengths"),
        ({"positions": make_ring_positions(4, 3e-4)}, "give it in wavelengths"),
        ({"positions": [0, 0.5, 1, 1.5]}, r"\(x, y\) or \(x, y, z\)"),
        ({"positions": [(0, 0), (0, np.nan), (1, 1), (1, 0)]}, "each of positions"),
        ({"positions": make_ring_positions(4, 0.3), "spacing": 0.3}, "only one of them"),
        ({"positions": [(0, 0, z) for z in range(4)]}, "one vertical line"),
        ({"positions": make_ring_positions(4, 0.3), "subarray_size": 3}, "needs a uniform linear array"),
        ({"elevation": True}, "set elevation=False"),
        ({"exclude_channels": [4]}, "from 0 to 3"),
        ({"exclude_channels": [0, 1, 2]}, "exclude fewer"),
    ],
)
def test_invalid_array_error_names_remedy(options, message_pattern):
    with pytest.raises((TypeError, ValueError), match=message_pattern):
        core.estimate(np.ones((4, 8), complex), 1, **options)


@pytest.mark.skipif("MSKAI_RECORDINGS" not in os.environ, reason="MSKAI_RECORDINGS is not set")
@pytest.mark.parametrize(("equalize_gains", "source_count"), [(False, 3), (True, 5)])
def test_lofar_recording_finds_known_sources(equalize_gains, source_count):
    station = np.load(Path(os.environ["MSKAI_RECORDINGS"]) / "lofar-rs509.npz")
    covariance = station["covariance"]
    if equalize_gains:
        gains = np.sqrt(covariance.diagonal().real) + (np.arange(48) == 46)
        covariance = covariance / np.outer(gains, gains)
    array = {"positions": station["enu_m"] * station["freq_hz"] / 299_792_458, "exclude_channels": [46]}
    result = core.estimate_covariance(
        covariance, source_count, float(station["num_snapshots"]), elevation=True, **array
    )
    true_directions = dict(zip(station["names"], station["true_az_el_deg"], strict=True))
    # The phases at three elements slightly offset along the axes give the unit vector of the direction.
    estimated_vectors = np.angle(compute_steering(0.1 * np.eye(3), result.angles_deg, result.elevation_deg)) / (
        0.2 * np.pi
    )
    for name in "Cas A", "Cyg A", "Sun":
        true_vector = np.angle(compute_steering(0.1 * np.eye(3), *true_directions[name])) / (0.2 * np.pi)
        assert np.degrees(np.arccos((true_vector @ estimated_vectors).max())) < 1
