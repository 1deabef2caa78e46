"""Artifacts of the array or receiver are removed, flagged or covered by the uncertainty. True sources are kept."""

import numpy as np
import pytest
from gnuradio.mskai import core

from tests import captures, faults
from tests.scenes import RECOMMENDED_OPTIONS, RECORDINGS_DIRECTORY, requires_recordings


def estimate_doa(scene, covariance, count="auto", **options):
    return core.estimate_covariance(
        covariance, count, scene.snapshot_count, **scene.array | RECOMMENDED_OPTIONS | options
    )


def compute_unflagged_extra_fraction(result, count=1):
    return np.mean(
        [
            source_count > count and not flags
            for source_count, flags in zip(result.num_sources, result.flags, strict=True)
        ]
    )


@pytest.mark.parametrize(("channel_count", "count"), [(4, 1), (6, 2)])
@pytest.mark.parametrize("name", faults.FAULTS)
def test_estimate_every_fault_has_few_outliers(name, channel_count, count):
    scene = faults.make_random_scene(
        channel_count, count, frames=150, snapshot_count=1024, snr_db=40 if name.startswith("IQ") else 20
    )
    assert (
        faults.compute_accuracy_metrics(
            estimate_doa(scene, faults.FAULTS[name](scene)), scene.angles_deg
        ).outlier_fraction
        <= 0.03
    )


@pytest.mark.parametrize("count", ["auto", 2, 3])
def test_flags_channel_step_is_flagged(count):
    scene = faults.make_fixed_scene(4, [20], frames=20)
    result = estimate_doa(scene, faults.simulate_channel_step(scene, [3], gain_db=-6, phase_deg=30), count)
    assert all({"spurious", "poor_fit"} & set(flags) for flags in result.flags)


@pytest.mark.parametrize("phase_deg", [30, 60])
def test_spurious_exactly_fitted_drift_is_flagged(phase_deg):
    scene = faults.make_fixed_scene(4, [20], frames=20, snr_db=30)
    result = estimate_doa(scene, faults.simulate_channel_step(scene, [2, 3], gain_db=0, phase_deg=phase_deg), 2)
    assert (result.fit > 0.9999).all()
    assert set(result.flags) == {("spurious",)}


def test_spurious_weak_opposite_source_on_uca_is_unflagged():
    uca = {"geometry": "ring", "spacing": 0.37}
    scene = faults.make_fixed_scene(5, [-100, 0, 90], frames=50, snr_db=[30, 15, 5.2], snapshot_count=1024, array=uca)
    assert set(estimate_doa(scene, faults.simulate_ideal_array(scene)).flags) == {()}


def test_source_count_split_by_coupling_is_one():
    scene = faults.make_random_scene(4, frames=150)
    covariance = faults.simulate_mutual_coupling(scene, level_db=-12)
    eigenvalues = np.linalg.eigvalsh(covariance + covariance[:, ::-1, ::-1].conj())
    is_split = eigenvalues[:, -2] > 0.055 * eigenvalues[:, -1]
    assert is_split.sum() > 10
    automatic, expected = estimate_doa(scene, covariance[is_split]), estimate_doa(scene, covariance[is_split], 1)
    assert (automatic.num_sources == 1).all()
    assert automatic.flags == expected.flags
    for field in "angles_deg", "uncertainty_deg", "mu":
        assert getattr(automatic, field)[:, :1] == pytest.approx(getattr(expected, field))
        assert np.isnan(getattr(automatic, field)[:, 1:]).all()


@pytest.mark.parametrize("has_common_phase", [True, False])
@pytest.mark.parametrize("level_db", [-25, -30, -40])
@pytest.mark.parametrize("options", [{}, {"forward_backward": False, "refine": False}], ids=str)
def test_spurious_iq_image_is_dropped_or_flagged(has_common_phase, level_db, options):
    scene = faults.make_fixed_scene(4, [20], frames=100, snr_db=40)
    assert (
        compute_unflagged_extra_fraction(
            estimate_doa(scene, faults.simulate_iq_imbalance(scene, level_db, has_common_phase), **options)
        )
        <= 0.02
    )


@pytest.mark.parametrize("level_db", [-15, -20, -23])
@pytest.mark.parametrize("scenario", ["image", "image and offset", "true source", "true source and BPSK"])
def test_spurious_mirrored_angle_flags_only_image(level_db, scenario):
    rng = np.random.default_rng(1)
    strong, weak, *noise = rng.standard_normal((6, 20, 1, 4096, 2)).view(complex)[..., 0]
    if "BPSK" in scenario:
        strong = np.sign(strong.real) * 2**0.5
    steering_vector = 100 * np.exp(1j * np.pi * np.arange(4)[:, None] * np.sin(np.radians(20)))
    mirrored = steering_vector.conj() * (weak if "true" in scenario else strong.conj())
    samples = steering_vector * strong + 10 ** (level_db / 20) * mirrored + np.concatenate(noise, axis=1)
    has_offset = "offset" in scenario
    result = core.estimate(samples + 300 * has_offset, 2, remove_dc=has_offset)
    assert result.angles_deg == pytest.approx(np.tile([-20, 20], (20, 1)), abs=0.1)
    assert set(result.flags) == {() if "true" in scenario else ("spurious",)}


def test_spurious_merged_images_are_flagged():
    scene = faults.make_fixed_scene(4, [-30, 15], frames=20, snr_db=40)
    result = estimate_doa(scene, faults.simulate_iq_imbalance(scene, level_db=-30, has_common_phase=True))
    assert (np.ptp(result.power_db, axis=1) < 25).all()
    assert set(result.flags) == {("spurious",)}


def test_spurious_source_below_dynamic_range_is_reported():
    scene = faults.make_fixed_scene(4, [-35, 20], frames=20, snr_db=[10, 40])
    result = estimate_doa(scene, faults.simulate_ideal_array(scene))
    assert result.angles_deg[:, :2] == pytest.approx(scene.angles_deg, abs=0.3)
    assert set(result.flags) == {("spurious",)}


@pytest.mark.parametrize("overdrive_db", [1, 3, 6, 10])
def test_flags_clipping_harmonics_are_flagged(overdrive_db):
    scene = faults.make_fixed_scene(5, [40], frames=10, snr_db=35)
    result = estimate_doa(scene, faults.simulate_clipping(scene, overdrive_db=(overdrive_db, overdrive_db)))
    assert (result.num_sources > 1).all()
    assert all(result.flags)


@pytest.mark.parametrize(
    ("channel_count", "angles", "snr_db", "simulate"),
    [
        (4, [-35, 20], [16, 40], faults.simulate_ideal_array),
        (4, [-20, 20], [20, 40], faults.simulate_ideal_array),  # at the IQ image angle
        (8, [-30, 0, 30], [20, 20, 10], faults.simulate_ideal_array),  # at the angle of a clipping product
        (4, [10, 14], 30, faults.simulate_ideal_array),
        (5, [-40, -10, 15, 45], 10, faults.simulate_ideal_array),
        (4, [-35, 20], [14, 20], faults.simulate_coherent_sources),
    ],
)
def test_estimate_ideal_array_is_counted_and_unflagged(channel_count, angles, snr_db, simulate):
    scene = faults.make_fixed_scene(channel_count, angles, frames=100, snr_db=snr_db)
    result = estimate_doa(scene, simulate(scene), len(angles))
    assert set(result.flags) == {()}
    if simulate is faults.simulate_ideal_array:
        assert (estimate_doa(scene, simulate(scene)).num_sources == len(angles)).all()


@pytest.mark.parametrize(("channel_count", "angles"), [(3, [-10, 20]), (4, [-5, 20])])
def test_estimate_multipath_is_counted_and_unflagged(channel_count, angles):
    scene = faults.make_fixed_scene(channel_count, angles, frames=100, snr_db=[14, 20])
    result = estimate_doa(scene, scene.simulate_covariances(scene.compute_source_responses() @ [[1], [np.exp(0.4j)]]))
    assert (result.num_sources == 2).all()
    assert set(result.flags) == {()}


@pytest.mark.parametrize("simulate", [faults.simulate_ideal_array, faults.simulate_coherent_sources])
def test_flags_second_source_with_small_errors_is_unflagged(simulate):
    scene = faults.make_random_scene(8, 2, frames=100, snr_db=[20, 10])
    errors = np.exp(1j * np.radians(scene.rng.normal(0, 2, (100, 8, 1))))
    result = estimate_doa(scene, simulate(scene) * faults.compute_outer_product(errors), 2)
    assert faults.compute_accuracy_metrics(result, scene.angles_deg).flagged_fraction <= 0.05


@pytest.mark.parametrize(("true_geometry", "assumed_geometry"), [("ring", "line"), ("line", "ring")])
@pytest.mark.parametrize(("channel_count", "spacing", "count"), [(4, 0.2, 1), (4, 0.45, 2), (5, 0.45, 2)])
def test_flags_wrong_geometry_is_flagged(true_geometry, assumed_geometry, channel_count, spacing, count):
    scene = faults.make_random_scene(
        channel_count, count, frames=100, array={"geometry": true_geometry, "spacing": spacing}
    )
    result = estimate_doa(
        scene, faults.simulate_gain_phase_errors(scene, phase_deg=2, gain_db=0.3), geometry=assumed_geometry
    )
    assert faults.compute_accuracy_metrics(result, scene.angles_deg).flagged_fraction >= 0.98


@requires_recordings
@pytest.mark.parametrize(
    "load", [lambda: captures.load_nec_sweep("line"), captures.load_nordic_packets], ids=["nec", "nordic"]
)
def test_spurious_recorded_source_has_few_unflagged_extras(load):
    assert compute_unflagged_extra_fraction(load().estimate_doa("auto", **RECOMMENDED_OPTIONS)) <= 0.03


@requires_recordings
@pytest.mark.parametrize("options", [{}, RECOMMENDED_OPTIONS], ids=str)
def test_flags_source_masked_by_coupling_is_flagged(options):
    covariance = np.load(RECORDINGS_DIRECTORY / "nec-line9-pair.npy")[None]
    result = core.estimate_covariance(covariance, 2, 4096, spacing=0.2869, **options)
    assert {"spurious", "poor_fit"} & set(result.flags[0])
    assert (faults.compute_nearest_errors_deg(result, [[17, 22]]) < 3 * result.uncertainty_deg).all()
