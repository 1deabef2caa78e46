"""Mutual coupling on a UCA leaves a single source unflagged, and other faults are not attributed to coupling."""

from itertools import permutations

import numpy as np
import pytest
from gnuradio.mskai import core

from tests import antennas, captures, faults
from tests.scenes import requires_recordings


def make_uca_scene(spacing, channel_count=5, count=1, frames=100, **scene_options):
    return faults.make_random_scene(
        channel_count, count, frames, array={"geometry": "ring", "spacing": spacing}, **scene_options
    )


def estimate_doa(scene, covariance, count="auto"):
    return core.estimate_covariance(covariance, count, scene.snapshot_count, **scene.array)


@pytest.mark.parametrize("spacing", [0.2, 0.33, 0.4])
def test_coupling_one_source_is_unflagged_with_large_uncertainty(spacing):
    scene = make_uca_scene(spacing)
    result = estimate_doa(
        scene, scene.simulate_covariances(10 * antennas.compute_dipole_steering("ring", 5, spacing, scene.angles_deg))
    )
    metrics = faults.compute_accuracy_metrics(result, scene.angles_deg)
    assert result.fit.max() < 0.9
    assert (metrics.flagged_fraction, metrics.coverage_fraction) == (0, 1)
    assert metrics.median_uncertainty_deg > 3


@requires_recordings
def test_coupling_nec_simulation_is_unflagged():
    sweep = captures.load_nec_sweep("ring", repeat_count=1)
    metrics = sweep.score_result(sweep.estimate_doa("auto"))
    assert (metrics.flagged_fraction, metrics.coverage_fraction) == (0, 1)


def test_coupling_two_sources_have_few_outliers():
    scene = make_uca_scene(0.33, count=2)
    result = estimate_doa(
        scene, scene.simulate_covariances(10 * antennas.compute_dipole_steering("ring", 5, 0.33, scene.angles_deg))
    )
    assert faults.compute_accuracy_metrics(result, scene.angles_deg).outlier_fraction <= 0.03


def test_coupling_swapped_or_weak_channels_stay_flagged():
    scene = make_uca_scene(0.33, frames=480)
    orders = np.tile(list(permutations(range(5))), (4, 1))[..., None]
    result = estimate_doa(
        scene, scene.simulate_covariances(np.take_along_axis(scene.compute_source_responses(), orders, 1))
    )
    assert all("poor_fit" in flags for flags, fit in zip(result.flags, result.fit, strict=True) if fit < 0.89)
    scene = make_uca_scene(0.33)
    assert set(
        estimate_doa(
            scene, scene.simulate_covariances(np.diag([0.1, 1, 1, 1, 1]) @ scene.compute_source_responses())
        ).channels
    ) == {(0,)}


def test_coupling_wrong_radius_stays_flagged():
    larger, assumed = make_uca_scene(0.32, frames=20), make_uca_scene(0.2)
    assert all("poor_fit" in flags for flags in estimate_doa(assumed, faults.simulate_ideal_array(larger)).flags)


@pytest.mark.parametrize("spacing", [0.2, 0.33])
def test_coupling_equal_power_multipath_has_few_outliers(spacing):
    scene = faults.make_fixed_scene(
        5, [10, 55], frames=100, snr_db=10, snapshot_count=256, array={"geometry": "ring", "spacing": spacing}
    )
    metrics = faults.compute_accuracy_metrics(
        estimate_doa(scene, faults.simulate_coherent_sources(scene)), scene.angles_deg
    )
    assert metrics.flagged_fraction < 0.8
    assert metrics.outlier_fraction <= 0.03
