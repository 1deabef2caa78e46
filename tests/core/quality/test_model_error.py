"""`uncertainty_deg` covers the errors of imperfect arrays, and stays close to `std_deg` on ideal arrays."""

from functools import partial

import numpy as np
import pytest
from gnuradio.mskai import core
from gnuradio.mskai.core import pipeline
from gnuradio.mskai.core.arrays.response import ArrayResponse
from gnuradio.mskai.core.options import METHOD_NAMES, EstimationOptions

from tests import captures, faults, scenes
from tests.core.providers import make_provider_from_covariances
from tests.scenes import RECOMMENDED_OPTIONS, requires_recordings

UCA = {"geometry": "ring", "spacing": 0.33}
SUBARRAYS = {"subarray_size": 4, "forward_backward": True}


def measure_accuracy(scene, covariance, **options):
    result = core.estimate_covariance(
        covariance, scene.angles_deg.shape[1], scene.snapshot_count, **scene.array, **options
    )
    assert (result.uncertainty_deg >= result.std_deg).all()
    return faults.compute_accuracy_metrics(result, scene.angles_deg)


def assert_calibrated_uncertainty(metrics):
    assert 0.85 <= metrics.coverage_fraction <= 0.99
    assert metrics.median_uncertainty_deg < 2.5 * metrics.rms_error_deg
    assert metrics.flagged_fraction < 0.3


@pytest.mark.parametrize("phase_deg", [2, 10])
@pytest.mark.parametrize(("channel_count", "count"), [(4, 1), (4, 2), (4, 3), (5, 2), (8, 3), (16, 1)])
def test_uncertainty_gain_phase_errors_are_covered(channel_count, count, phase_deg):
    scene = faults.make_random_scene(channel_count, count, frames=600)
    assert_calibrated_uncertainty(
        measure_accuracy(scene, faults.simulate_gain_phase_errors(scene, phase_deg, gain_db=0.15 * phase_deg))
    )


@pytest.mark.parametrize(
    "options", [*({"method": method} for method in METHOD_NAMES[1:]), RECOMMENDED_OPTIONS, SUBARRAYS], ids=str
)
def test_uncertainty_every_method_is_covered(options):
    scene = faults.make_random_scene(6, 2)
    assert_calibrated_uncertainty(
        measure_accuracy(scene, faults.simulate_gain_phase_errors(scene, phase_deg=5, gain_db=0.5), **options)
    )


@pytest.mark.parametrize(
    "scene",
    [{"array": UCA}, {"array": UCA, "count": 2}, {"snapshot_count": 4}, {"count": 2, "snr_db": [30, 20]}],
    ids=str,
)
@pytest.mark.parametrize("gain_db", [0, 0.7])
def test_uncertainty_varied_scenes_are_covered(scene, gain_db):
    scene = faults.make_random_scene(5, frames=300, **scene)
    assert_calibrated_uncertainty(
        measure_accuracy(scene, faults.simulate_gain_phase_errors(scene, phase_deg=5, gain_db=gain_db))
    )


@pytest.mark.parametrize("options", [RECOMMENDED_OPTIONS, SUBARRAYS], ids=str)
def test_uncertainty_coherent_sources_are_covered(options):
    scene = faults.make_random_scene(6, 2, frames=300)
    errors = np.exp(1j * np.radians(scene.rng.normal(0, 2, (300, 6, 1))))
    assert_calibrated_uncertainty(
        measure_accuracy(
            scene, faults.simulate_coherent_sources(scene) * faults.compute_outer_product(errors), **options
        )
    )


@pytest.mark.parametrize("options", [{}, RECOMMENDED_OPTIONS], ids=str)
@pytest.mark.parametrize(
    ("channel_count", "snr_db", "snapshot_count"),
    [(2, [10], 256), (4, [20], 4096), (4, [20], 4), (4, [40, 16], 1024), (4, [30] * 3, 256), (8, [0] * 3, 64)],
)
def test_uncertainty_ideal_array_is_near_std(channel_count, snr_db, snapshot_count, options):
    scene = faults.make_random_scene(channel_count, len(snr_db), snr_db=snr_db, snapshot_count=snapshot_count)
    result = core.estimate_covariance(faults.simulate_ideal_array(scene), len(snr_db), snapshot_count, **options)
    assert (np.median(result.uncertainty_deg / result.std_deg, axis=0) < 1.3).all()


@pytest.mark.parametrize("phase_deg", [30, 60])
@pytest.mark.parametrize(("channel_count", "angles"), [(4, [20]), (6, [-45]), (8, [50]), (8, [-30, 20])])
@pytest.mark.parametrize("options", [{}, RECOMMENDED_OPTIONS], ids=str)
def test_uncertainty_receiver_drift_has_no_outliers(channel_count, angles, phase_deg, options):
    scene = faults.make_fixed_scene(channel_count, angles, frames=20)
    covariance = faults.simulate_channel_step(scene, slice(channel_count // 2, None), gain_db=0, phase_deg=phase_deg)
    assert measure_accuracy(scene, covariance, **options).outlier_fraction == 0


def test_uncertainty_adjacent_uca_drift_has_few_outliers():
    scene = faults.make_random_scene(5, frames=200, array=UCA)
    assert (
        measure_accuracy(scene, faults.simulate_channel_step(scene, [0, 1], gain_db=0, phase_deg=45)).outlier_fraction
        <= 0.03
    )


def test_uncertainty_exactly_fitted_drift_is_covered():
    scene = faults.make_fixed_scene(4, [-30, 0, 25], frames=20)
    metrics = measure_accuracy(scene, faults.simulate_channel_step(scene, [2, 3], gain_db=0, phase_deg=30))
    assert metrics.rms_error_deg > 3
    assert (metrics.outlier_fraction, metrics.flagged_fraction) == (0, 0)


@pytest.mark.parametrize(("array", "angles"), [(UCA, [0, 30]), ({}, [10, 17])], ids=["ring", "line"])
def test_uncertainty_unresolved_sources_are_covered(array, angles):
    scene = faults.make_fixed_scene(5, angles, frames=50, snr_db=0, snapshot_count=2048, array=array)
    result = core.estimate_covariance(faults.simulate_ideal_array(scene), "auto", scene.snapshot_count, **array)
    assert (result.num_sources == 1).all()
    metrics = faults.compute_accuracy_metrics(result, scene.angles_deg)
    assert metrics.rms_error_deg > 3
    assert metrics.coverage_fraction > 0.85
    assert metrics.median_uncertainty_deg < metrics.rms_error_deg


def test_uncertainty_distant_unmodeled_source_stays_small():
    scene = faults.make_fixed_scene(4, [-30, 25], frames=20, snr_db=[20, 10])
    assert (
        core.estimate_covariance(faults.simulate_ideal_array(scene), 1, scene.snapshot_count).uncertainty_deg.max()
        < 0.5
    )


def test_phase_error_deg_two_channels_covers_drift():
    scene = faults.make_fixed_scene(2, [20], frames=20)
    covariance = faults.simulate_channel_step(scene, [1], gain_db=0, phase_deg=30)
    assert measure_accuracy(scene, covariance).outlier_fraction == 1
    metrics = measure_accuracy(scene, covariance, phase_error_deg=10)
    assert metrics.outlier_fraction == 0
    # The phase difference is 180 sin(theta) degrees, with an RMS error of sqrt(2) * 10 degrees.
    estimated_rad = np.arcsin(np.sin(np.radians(20)) + 30 / 180)
    assert metrics.median_uncertainty_deg == pytest.approx(np.sqrt(2) * 10 / (np.pi * np.cos(estimated_rad)), rel=0.01)


@pytest.mark.parametrize(
    ("options", "correlation"),
    [
        ({"method": "esprit"}, None),
        ({"method": "root-music"}, None),
        ({"refine": True}, None),
        ({"method": "esprit", "forward_backward": True}, scenes.make_coherent_correlation(1)),
        (RECOMMENDED_OPTIONS, scenes.make_coherent_correlation(1)),
        ({"method": "esprit", **SUBARRAYS}, scenes.make_coherent_correlation(1)),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_phase_error_deg_bound_matches_finite_differences(options, correlation):
    exact = scenes.compute_exact_covariance(6, [-25, 30], [30, 27], correlation=correlation)
    result = core.estimate_covariance(exact, 2, phase_error_deg=0.02, **options)
    # Perturb one channel at a time. The variances of independent errors add.
    perturbed = exact * faults.compute_outer_product(np.exp(1j * np.radians(0.02) * np.eye(6))[..., None])
    shifts = core.estimate_covariance(perturbed, 2, **options).angles_deg - result.angles_deg
    assert result.uncertainty_deg == pytest.approx(np.linalg.norm(shifts, axis=0), rel=0.02)


def test_uncertainty_per_frame_snapshot_counts_match_single_frames():
    scene = faults.make_random_scene(5, 2, frames=6, snapshot_count=6, snr_db=[30, 18])
    covariance, snapshot_counts = (
        faults.simulate_gain_phase_errors(scene, phase_deg=5, gain_db=0.5),
        np.array([1, 1.3, 2.5, 4.7, 6.2, 900.5]),
    )
    batch = core.estimate_covariance(covariance, 2, snapshot_counts, **RECOMMENDED_OPTIONS)
    for frame, snapshot_count in enumerate(snapshot_counts):
        expected = core.estimate_covariance(covariance[frame], 2, snapshot_count, **RECOMMENDED_OPTIONS)
        assert batch.uncertainty_deg[frame] == pytest.approx(expected.uncertainty_deg)
        assert batch.flags[frame] == expected.flags


def estimate_with_response(scene, matrix, error_deg, covariance):
    response = ArrayResponse("line", 0.5, None, (-90, 90), matrix.astype(complex), error_deg)
    channel_mapping = EstimationOptions().build_channel_mapping(covariance.shape[1], response=response)
    return pipeline.run_pipeline(
        make_provider_from_covariances(covariance),
        len(covariance),
        1,
        scene.snapshot_count,
        EstimationOptions(),
        channel_mapping,
    )


def test_response_known_weak_channel_is_unflagged():
    scene, matrix = faults.make_fixed_scene(4, [20], frames=10), np.diag([0.1, 1, 1j, 1])
    result = estimate_with_response(
        scene, matrix, 1.5, scene.simulate_covariances(matrix @ scene.compute_source_responses())
    )
    assert result.uncertainty_deg == pytest.approx(1.5, abs=0.02)
    assert set(result.flags) == {()}
    faulty_covariance = scene.simulate_covariances(np.diag([1, 1, 0.1, 1]) @ matrix @ scene.compute_source_responses())
    assert set(estimate_with_response(scene, matrix, 1.5, faulty_covariance).channels) == {(2,)}


def test_uncertainty_drift_from_response_is_covered():
    scene = faults.make_random_scene(5, frames=300)
    matrix = np.eye(5) + 0.3j * (np.eye(5, k=1) + np.eye(5, k=-1))
    errors = np.exp(1j * np.radians(scene.rng.normal(0, 5, (300, 5, 1))))
    result = estimate_with_response(
        scene, matrix, 0, scene.simulate_covariances(errors * (matrix @ scene.compute_source_responses()))
    )
    assert_calibrated_uncertainty(faults.compute_accuracy_metrics(result, scene.angles_deg))


@requires_recordings
@pytest.mark.parametrize(
    ("load", "min_coverage", "max_flagged_fraction"),
    [
        (captures.load_powder, 0.85, 1 / 3),
        (captures.load_nordic_packets, 0.75, 0.25),
        (captures.load_nordic_measurements, 0.75, 0.25),
    ],
)
def test_uncertainty_recordings_are_covered(load, min_coverage, max_flagged_fraction):
    """One of the four POWDER clients has no usable signal, and is correctly flagged."""
    capture = load()
    metrics = capture.score_result(capture.estimate_doa())
    assert metrics.coverage_fraction >= min_coverage
    assert metrics.flagged_fraction <= max_flagged_fraction
    assert metrics.median_uncertainty_deg < 2.5 * metrics.rms_error_deg


@pytest.mark.parametrize("elevation", [False, True])
def test_uncertainty_static_multipath_on_uca_is_covered(elevation):
    scene = faults.make_random_scene(5, frames=200, snr_db=27, snapshot_count=200, array=UCA)
    multipath_metrics = measure_accuracy(scene, faults.simulate_multipath(scene, level_db=-6), elevation=elevation)
    assert multipath_metrics.primary_fraction > 0.85
    assert multipath_metrics.outlier_fraction <= 0.04
    assert multipath_metrics.median_uncertainty_deg < 2.5 * multipath_metrics.rms_error_deg


@pytest.mark.parametrize("channel_count", [5, 8])
def test_usable_random_phases_is_rare(channel_count):
    scene = faults.make_random_scene(channel_count, frames=800, array=UCA)
    assert measure_accuracy(scene, faults.simulate_lost_calibration(scene)).primary_fraction < 0.04


@pytest.mark.parametrize(
    "fault",
    [
        partial(faults.simulate_elevated_sources, elevation_deg=45),
        partial(faults.simulate_mutual_coupling, level_db=-12),
    ],
    ids=["high", "coupled"],
)
def test_uncertainty_symmetric_error_is_below_multipath(fault):
    scene = faults.make_random_scene(5, frames=100, array=UCA)
    symmetric_metrics, multipath_metrics = (
        measure_accuracy(scene, fault(scene)),
        measure_accuracy(scene, faults.simulate_multipath(scene, level_db=-6)),
    )
    assert symmetric_metrics.coverage_fraction > 0.95
    assert symmetric_metrics.median_uncertainty_deg < multipath_metrics.median_uncertainty_deg / 2


@pytest.mark.parametrize(
    ("array", "snr_db", "released"),
    [({}, [10], [1.140987]), ({}, [20, 0], [1.3284905, 1.0806636]), (UCA, [10, 5], [1.1199576, 1.0513938])],
)
def test_uncertainty_ideal_array_matches_release(array, snr_db, released):
    scene = faults.make_random_scene(5, len(snr_db), frames=40, snr_db=snr_db, snapshot_count=256, array=array)
    result = core.estimate_covariance(faults.simulate_ideal_array(scene), len(snr_db), scene.snapshot_count, **array)
    assert (result.uncertainty_deg / result.std_deg).mean(0) == pytest.approx(released, abs=1e-6)
