"""Fitting an array response, and estimating with it."""

from functools import cache

import numpy as np
import pytest
from gnuradio.mskai.core import pipeline
from gnuradio.mskai.core.arrays.response_fit import fit_response
from gnuradio.mskai.core.options import METHOD_NAMES, EstimationOptions

from tests import antennas, scenes
from tests.antennas import (
    compute_dipole_steering,
    compute_matched_errors_deg,
    compute_rms,
    compute_sample_covariances,
    simulate_received_snapshots,
)
from tests.core.providers import make_provider_from_covariances

SWEEPS = {"line": np.arange(-60.0, 61, 20), "ring": np.arange(-135.0, 181, 45)}


def estimate_with_response(covariances, source_count, response, geometry, spacing=0.33, snapshot_count=1024, **options):
    estimation_options = EstimationOptions(geometry=geometry, spacing=spacing, **options)
    return pipeline.run_pipeline(
        make_provider_from_covariances(covariances),
        len(covariances),
        source_count,
        snapshot_count,
        estimation_options,
        estimation_options.build_channel_mapping(covariances.shape[1], response=response),
    )


def simulate_covariances(geometry, angles, model=compute_dipole_steering, snr_db=20, seed=1):
    return compute_sample_covariances(
        simulate_received_snapshots(model(geometry, 5, 0.33, np.array(angles, float)), 1024, snr_db, seed)
    )


@cache
def fit_dipole_sweep(geometry):
    angles = SWEEPS[geometry]
    return fit_response(
        simulate_covariances(geometry, angles[:, None], snr_db=35, seed=0), angles, geometry, 0.33, 433e6
    )


@pytest.mark.parametrize(("geometry", "offsets"), [("line", [0]), ("line", [0, 20]), ("ring", [0]), ("ring", [0, 70])])
def test_response_coupled_dipoles_generalizes_to_new_angles(geometry, offsets):
    angles = SWEEPS[geometry][:-2, None] + 10 + offsets
    covariances = simulate_covariances(geometry, angles)
    assert (
        compute_rms(
            compute_matched_errors_deg(
                estimate_with_response(covariances, len(offsets), None, geometry).angles_deg, angles
            )
        )
        > 0.3
    )
    result = estimate_with_response(
        covariances, "auto", fit_dipole_sweep(geometry).response, geometry, **scenes.RECOMMENDED_OPTIONS
    )
    assert set(result.num_sources) == {len(offsets)}
    assert compute_rms(compute_matched_errors_deg(result.angles_deg[:, : len(offsets)], angles)) < 0.15
    assert set(result.flags) == {()}


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_response_is_used_by_every_method(method):
    result = estimate_with_response(
        simulate_covariances("line", [[-35, 25]], snr_db=[25, 20]),
        2,
        fit_dipole_sweep("line").response,
        "line",
        method=method,
    )
    assert result.angles_deg[0] == pytest.approx([-35, 25], abs=0.3)


def test_cross_validation_excludes_tested_angle():
    angles = SWEEPS["line"].repeat(2)
    mislabeled = angles + 5 * (angles == 0)
    fit = fit_response(simulate_covariances("line", angles[:, None]), mislabeled, "line", 0.33)
    assert fit.corrected_evaluation.errors_deg[angles == 0] == pytest.approx([-5, -5], abs=0.7)


def test_fit_ideal_array_has_no_correction():
    angles = SWEEPS["line"]
    label_errors_deg = np.array([1, -2, 0.5, 2, -1.5, -1, 1])
    response = fit_response(
        simulate_covariances("line", (angles + label_errors_deg)[:, None], antennas.compute_ideal_steering),
        angles,
        "line",
        0.33,
    ).response
    assert not response.has_correction
    assert response.error_deg == pytest.approx(compute_rms(label_errors_deg), abs=0.05)
    covariances = simulate_covariances("line", [[-20, 35]], antennas.compute_ideal_steering)
    for options in {}, {"forward_backward": True, "subarray_size": 4}:
        ideal_angles, measured_angles = (
            estimate_with_response(covariances, 2, candidate, "line", **options).angles_deg
            for candidate in (None, response)
        )
        np.testing.assert_allclose(measured_angles, ideal_angles, atol=1e-9)


def test_fit_symmetric_ring_corrects_coupling():
    angles = np.arange(-150.0, 181, 30) + 7
    covariances = compute_sample_covariances(
        simulate_received_snapshots(compute_dipole_steering("ring", 9, 0.25, angles[:, None]), 1024, 30)
    )
    fit = fit_response(covariances, angles, "ring", 0.25)
    assert fit.ideal_evaluation.rms_error_deg < 0.05
    assert fit.response.has_correction


def test_bearing_outside_sector_is_out_of_range():
    result = estimate_with_response(
        simulate_covariances("line", [[-70], [-60], [60], [68]]), 1, fit_dipole_sweep("line").response, "line"
    )
    assert result.flags == (("out_of_range",), (), (), ("out_of_range",))


def test_ring_sector_wraps_at_180_degrees():
    angles = np.array([100.0, 130, 160, -170, -140, -110])
    response = fit_response(
        simulate_covariances("ring", angles[:, None], antennas.compute_ideal_steering), angles, "ring", 0.33
    ).response
    assert response.sector_deg == (100, 250)
    assert response.is_in_sector(np.array([90, 100, 180, -110, -100, 0])).tolist() == [
        False,
        True,
        True,
        True,
        False,
        False,
    ]
    assert fit_dipole_sweep("ring").response.sector_deg == (-180, 180)


@scenes.requires_recordings
def test_correction_improving_one_outlier_is_rejected():
    table = np.loadtxt(scenes.RECORDINGS_DIRECTORY / "x440-phases.csv", delimiter=",", skiprows=1)[::5]
    snapshots = np.exp(1j * np.insert(table[:, 2:], 0, 0, axis=1))[..., None]
    fit = fit_response(compute_sample_covariances(snapshots), table[:, 0], "line", 0.5)
    assert fit.corrected_evaluation.rms_error_deg < 0.7 * fit.ideal_evaluation.rms_error_deg
    assert not fit.response.has_correction


def test_correction_with_larger_residual_is_rejected():
    angles = np.arange(-150.0, 181, 30)
    fit = fit_response(simulate_covariances("ring", angles[:, None]), angles, "ring", 0.66)
    assert fit.corrected_evaluation.rms_error_deg < 0.7 * fit.ideal_evaluation.rms_error_deg
    assert not fit.response.has_correction


def test_fit_half_wave_ula_ignores_endfire_alias():
    angles = np.arange(-90.0, 91, 22.5)
    fit = fit_response(
        compute_sample_covariances(
            simulate_received_snapshots(compute_dipole_steering("line", 4, 0.5, angles[:, None]), 1024, 40)
        ),
        angles,
        "line",
        0.5,
    )
    assert fit.response.has_correction
    assert fit.response.error_deg < 2


@pytest.mark.parametrize(
    ("geometry", "angles", "gap"),
    [("line", [-60, -50, 45, 50, 60], "-50 and 45"), ("ring", [100, 110, 120, -130, -120], "120 and -130")],
)
def test_sweep_with_wide_gap_raises(geometry, angles, gap):
    with pytest.raises(ValueError, match=f"between {gap} degrees"):
        fit_response(simulate_covariances(geometry, np.c_[angles]), np.array(angles, float), geometry, 0.33)


def test_response_other_frequency_or_spacing_is_not_applicable():
    response = fit_dipole_sweep("line").response
    assert response.is_applicable(np.full(3, 0.33), np.array([432e6, 434e6, 446e6])).tolist() == [True, True, False]
    assert response.is_applicable(0.33, None)
    assert not response.is_applicable(0.5, None)


@pytest.mark.parametrize(
    ("array", "message_pattern"),
    [(("ring", 5), "not of a ring of 5"), (("line", 4), "not of a line of 4"), (("line", 5, 3), "subarray_size")],
)
def test_response_other_array_raises(array, message_pattern):
    with pytest.raises(ValueError, match=message_pattern):
        fit_dipole_sweep("line").response.validate_array(*array)


def test_response_compensates_over_the_air_calibration():
    reference = antennas.compute_ideal_steering("line", 5, 0.33, np.array([50.0]))
    factors = reference / compute_dipole_steering("line", 5, 0.33, np.array([50.0]))
    covariances, response = (
        simulate_covariances("line", [[-25]], lambda *array: factors * compute_dipole_steering(*array)),
        fit_dipole_sweep("line").response,
    )
    assert abs(estimate_with_response(covariances, 1, response, "line").angles_deg[0, 0] + 25) > 1
    result = estimate_with_response(covariances, 1, response.compensate_calibration(reference[:, 0]), "line")
    assert result.angles_deg[0] == pytest.approx([-25], abs=0.15)


@scenes.requires_recordings
@pytest.mark.parametrize(("geometry", "index_offset"), [("line", 2), ("ring", 7)])
def test_response_nec_dipoles_is_accurate(geometry, index_offset):
    data = np.load(scenes.RECORDINGS_DIRECTORY / "nec-sweeps.npz")
    vectors, angles = data[geometry] / compute_rms(np.abs(data[geometry])), data[geometry + "_deg"]
    angles = angles - 360 * (angles > 180)
    response = fit_response(
        compute_sample_covariances(simulate_received_snapshots(vectors[::2, :, None], 1024, 30)),
        angles[::2],
        geometry,
        0.33,
    ).response
    validation_indices = np.arange(1, len(angles), 2)
    for source_indices in (
        validation_indices[:, None],
        np.column_stack([validation_indices[:-index_offset], validation_indices[index_offset:]]),
    ):
        result = estimate_with_response(
            compute_sample_covariances(
                simulate_received_snapshots(vectors[source_indices].swapaxes(1, 2), 1024, 20, 1)
            ),
            "auto",
            response,
            geometry,
        )
        assert set(result.num_sources) == {source_indices.shape[1]}
        assert (
            compute_rms(
                compute_matched_errors_deg(result.angles_deg[:, : source_indices.shape[1]], angles[source_indices])
            )
            < 0.3
        )


@scenes.requires_recordings
@pytest.mark.parametrize("parity", [0, 1])
def test_response_nonideal_recording_is_accurate(parity):
    data = np.load(scenes.RECORDINGS_DIRECTORY / "kerberos-line4.npz")
    covariances, angles = data["covariance"].astype(complex), data["true_deg"].astype(float)
    is_training = angles / 10 % 2 == parity
    response = fit_response(covariances[is_training], angles[is_training], "line", 0.2).response
    assert (
        compute_rms(
            estimate_with_response(covariances[~is_training], 1, response, "line", 0.2, 32768).angles_deg[:, 0]
            - angles[~is_training]
        )
        < 10
    )


@scenes.requires_recordings
@pytest.mark.parametrize("line", [0, 1])
def test_fit_multipath_recording_has_no_correction(line):
    data = np.load(scenes.RECORDINGS_DIRECTORY / "nordic-line4.npz")
    packets, true_deg = compute_sample_covariances(data["iq"][:, line] @ [1, 1j]), data["true_deg"]
    angles = np.unique(true_deg).astype(float)
    covariances = np.array([packets[true_deg == angle].mean(0) for angle in angles])
    assert not fit_response(covariances, angles, "line", 0.407).response.has_correction
