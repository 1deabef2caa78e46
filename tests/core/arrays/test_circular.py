"""Estimation on uniform circular arrays."""

import numpy as np
import pytest
from gnuradio.mskai import core
from gnuradio.mskai.core import pipeline
from gnuradio.mskai.core.options import METHOD_NAMES, EstimationOptions

from tests import antennas, scenes
from tests.antennas import compute_ideal_steering, compute_matched_errors_deg, compute_rms, simulate_received_snapshots
from tests.core.providers import make_provider_from_covariances

AZIMUTH_GRID_DEG = np.linspace(-180, 180, 60, endpoint=False)[:, None]


def estimate_on_ring(snapshots, source_count, spacing, **options):
    return core.estimate(snapshots, source_count, geometry="ring", spacing=spacing, **options)


def compute_flagged_fraction(result, flag=None):
    return np.mean([flag in flags if flag else bool(flags) for flags in result.flags])


@pytest.mark.parametrize(
    ("channel_count", "spacing", "offsets"),
    [
        (3, 0.3, [0]),
        (5, 0.47, [0]),
        (5, 0.2, [0, 40]),
        (5, 0.45, [0, 80, 160]),  # phase mode 0 vanishes at this radius, so the ESPRIT initialization fails
        (6, 0.45, [0, 45, 100]),
        (7, 0.33, [0, 25]),
        (8, 0.47, [0, 80, 160]),
    ],
)
def test_uca_error_is_near_crb_at_all_azimuths(channel_count, spacing, offsets):
    angles = AZIMUTH_GRID_DEG + offsets
    estimates = estimate_on_ring(
        simulate_received_snapshots(compute_ideal_steering("ring", channel_count, spacing, angles), 256, 10),
        len(offsets),
        spacing,
    ).angles_deg
    bound = antennas.compute_uca_crb_deg(channel_count, spacing, angles, 10 * np.eye(len(offsets)), 256)
    assert compute_rms(compute_matched_errors_deg(estimates, angles)) < 1.3 * bound
    assert (np.diff(estimates) > 0).all()
    assert ((estimates > -180) & (estimates <= 180)).all()


@pytest.mark.parametrize(
    ("channel_count", "spacing", "snr_db"), [(5, 0.33, [10, 10]), (5, 0.45, [3, 3]), (8, 0.45, [40, 10])]
)
def test_uca_coherent_pair_is_resolved_unlike_music(channel_count, spacing, snr_db):
    angles = np.hstack([AZIMUTH_GRID_DEG, AZIMUTH_GRID_DEG + 100])
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random((len(angles), 2, 1)))
    amplitudes = 10 ** (np.array(snr_db)[:, None] / 20) * phases
    snapshots = simulate_received_snapshots(
        compute_ideal_steering("ring", channel_count, spacing, angles) @ amplitudes, 256, 0
    )
    bound = antennas.compute_uca_crb_deg(
        channel_count, spacing, angles, amplitudes @ amplitudes.conj().swapaxes(1, 2), 256
    )
    assert (
        compute_rms(compute_matched_errors_deg(estimate_on_ring(snapshots, 2, spacing).angles_deg, angles))
        < 1.3 * bound
    )
    assert (
        compute_rms(
            compute_matched_errors_deg(
                estimate_on_ring(snapshots[:10], 2, spacing, method="music").angles_deg, angles[:10]
            )
        )
        > 5
    )


def test_uca_equal_subspaces_prefer_uncorrelated_sources():
    angles = np.tile([-90.7, -0.7, 109.3], (12, 1))  # -90.7, -0.8 and -162.7 fit as well, if they are correlated
    estimates = estimate_on_ring(
        simulate_received_snapshots(compute_ideal_steering("ring", 5, 0.45, angles), 256, [40, 10, 0]), 3, 0.45
    ).angles_deg
    assert np.abs(compute_matched_errors_deg(estimates, angles)).max() < 10


def test_uca_source_at_180_degrees_has_correct_std():
    angles = np.full((200, 1), 180.0)
    result = estimate_on_ring(
        simulate_received_snapshots(compute_ideal_steering("ring", 5, 0.35, angles), 128, 5), 1, 0.35
    )
    assert 0.3 < (result.angles_deg < 0).mean() < 0.7
    assert compute_rms(compute_matched_errors_deg(result.angles_deg, angles)) == pytest.approx(
        compute_rms(result.std_deg), rel=0.15
    )
    assert result.snr_db.mean() == pytest.approx(5, abs=0.2)
    assert compute_flagged_fraction(result) == 0


@pytest.mark.parametrize("method", METHOD_NAMES)
@pytest.mark.parametrize(("channel_count", "angles"), [(3, [170]), (4, [-100, 20]), (6, [-179.9, 30])])
def test_uca_methods_exact_covariance_are_exact(method, channel_count, angles):
    vectors = compute_ideal_steering("ring", channel_count, 0.35, np.array(angles)) * np.arange(3, 3 + len(angles))
    covariance = vectors @ vectors.conj().T + np.eye(channel_count)
    result = core.estimate_covariance(covariance, len(angles), geometry="ring", spacing=0.35, method=method)
    np.testing.assert_allclose(result.angles_deg, angles, atol=0.02)


@pytest.mark.parametrize("offsets", [[], [0], [0, 70], [0, 80, 160]])
def test_uca_auto_count_ignores_forward_backward(offsets):
    snapshots = simulate_received_snapshots(
        compute_ideal_steering("ring", 5, 0.33, AZIMUTH_GRID_DEG[::2] + offsets), 512, 10
    )
    baseline, with_options = (
        estimate_on_ring(snapshots, "auto", 0.33, **options) for options in ({}, scenes.RECOMMENDED_OPTIONS)
    )
    assert set(baseline.num_sources) == {len(offsets)}
    assert compute_flagged_fraction(baseline) == 0
    np.testing.assert_array_equal(with_options.angles_deg, baseline.angles_deg)


def test_uca_known_angle_above_180_is_accepted():
    snapshots = simulate_received_snapshots(compute_ideal_steering("ring", 5, 0.33, np.array([[-90, 40]])), 256, 20)[0]
    assert estimate_on_ring(snapshots, 2, 0.33, known_angles_deg=[270]).angles_deg == pytest.approx([-90, 40], abs=0.5)


@pytest.mark.parametrize(
    ("channel_count", "options", "message_pattern"),
    [(2, {}, "at least 3 channels"), (5, {"subarray_size": 4}, "no shifted subarrays"), (5, {"spacing": 0}, "spacing")],
)
def test_uca_unsupported_option_raises(channel_count, options, message_pattern):
    with pytest.raises(ValueError, match=message_pattern):
        core.estimate(scenes.generate_sample_stream(16, size=channel_count), 1, geometry="ring", **options)


def test_uca_only_aliased_directions_are_ambiguous():
    # At 45 degrees, adjacent elements of a half-wavelength square are in antiphase, as they are at -135 degrees.
    square = estimate_on_ring(
        simulate_received_snapshots(
            compute_ideal_steering("ring", 4, 0.5, np.array([[0], [45], [-90], [-135]])), 256, 20
        ),
        1,
        0.5,
    )
    assert square.flags == ((), ("ambiguous",), (), ("ambiguous",))
    for channel_count, spacing in (4, 0.4), (5, 0.47), (5, 0.7), (6, 0.47):
        assert (
            compute_flagged_fraction(
                estimate_on_ring(
                    simulate_received_snapshots(
                        compute_ideal_steering("ring", channel_count, spacing, AZIMUTH_GRID_DEG), 256, 10
                    ),
                    1,
                    spacing,
                )
            )
            == 0
        )


def test_square_three_sources_are_ambiguous():
    angles = np.array([[-100, 20, 150]])
    result = estimate_on_ring(
        simulate_received_snapshots(compute_ideal_steering("ring", 4, 0.35, angles), 1024, 20), 3, 0.35
    )
    assert result.angles_deg == pytest.approx(angles, abs=1)
    assert "ambiguous" in result.flags[0]


def test_uca_unidentifiable_coherent_pair_is_flagged():
    angles = np.hstack([AZIMUTH_GRID_DEG, AZIMUTH_GRID_DEG + 100])
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random((len(angles), 2, 1)))
    three_channel_result, six_channel_result = (
        estimate_on_ring(
            simulate_received_snapshots(compute_ideal_steering("ring", channel_count, 0.35, angles) @ phases, 256, 20),
            2,
            0.35,
        )
        for channel_count in (3, 6)
    )
    outlier_frames = np.flatnonzero(
        np.abs(compute_matched_errors_deg(three_channel_result.angles_deg, angles)).max(1) > 20
    )
    assert len(outlier_frames) > 10
    assert all(three_channel_result.flags[frame] for frame in outlier_frames)
    assert compute_flagged_fraction(six_channel_result) == 0


def test_uca_sidelobe_outlier_is_flagged():
    angles = np.tile(AZIMUTH_GRID_DEG, (4, 1))
    result = estimate_on_ring(
        simulate_received_snapshots(compute_ideal_steering("ring", 4, 0.47, angles), 64, -3), 1, 0.47
    )
    outlier_frames = np.flatnonzero(np.abs(compute_matched_errors_deg(result.angles_deg, angles)) > 45)
    assert len(outlier_frames) > 3
    assert all(result.flags[frame] for frame in outlier_frames)


@pytest.mark.parametrize(("true_geometry", "configured_geometry"), [("ring", "line"), ("line", "ring")])
@pytest.mark.parametrize("source_count", [1, "auto"])
def test_wrong_geometry_is_flagged(true_geometry, configured_geometry, source_count):
    snapshots = simulate_received_snapshots(
        compute_ideal_steering(true_geometry, 5, 0.33, AZIMUTH_GRID_DEG[::2] + 1), 512, 20
    )
    assert (
        compute_flagged_fraction(
            core.estimate(
                snapshots, source_count, geometry=configured_geometry, spacing=0.33, **scenes.RECOMMENDED_OPTIONS
            )
        )
        == 1
    )


@pytest.mark.parametrize("offsets", [[0], [0, 90]])
def test_uca_elevated_sources_have_poor_fit_but_correct_azimuth(offsets):
    angles = AZIMUTH_GRID_DEG[::3] + offsets
    projected_spacing = 0.47 * np.cos(np.radians(43))
    result = estimate_on_ring(
        simulate_received_snapshots(compute_ideal_steering("ring", 5, projected_spacing, angles), 256, 40),
        len(offsets),
        0.47,
    )
    assert np.abs(compute_matched_errors_deg(result.angles_deg, angles)).max() < 10
    assert compute_flagged_fraction(result, "poor_fit") == 1


def test_uca_reversed_channels_run_counterclockwise():
    snapshots = simulate_received_snapshots(compute_ideal_steering("ring", 5, 0.33, np.array([[130], [130]])), 256, 20)[
        :, [0, 4, 3, 2, 1]
    ]
    snapshots[1, 1] = 0
    covariances, options = (
        antennas.compute_sample_covariances(snapshots),
        EstimationOptions(geometry="ring", spacing=0.33),
    )
    result = pipeline.run_pipeline(
        make_provider_from_covariances(covariances),
        len(covariances),
        1,
        256,
        options,
        options.build_channel_mapping(covariances.shape[1], True),
    )
    assert result.angles_deg[0] == pytest.approx([130], abs=0.5)
    assert result.channels == ((), (1,))


@pytest.mark.parametrize("source_count", [1, 4, "auto"])
@pytest.mark.parametrize("method", ["ms-kai-esprit", "root-music"])
def test_uca_degenerate_frames_are_finite_or_have_reason(source_count, method):
    two_channel_frame = np.zeros((5, 8))
    two_channel_frame[:2] = 1
    frames = [
        np.ones((5, 8)),
        np.eye(5, 8),
        two_channel_frame,
        np.zeros((5, 8)),
        1e100 * scenes.generate_sample_stream(8, size=5).astype(complex),
    ]
    result = estimate_on_ring(np.array(frames, complex), source_count, 0.45, method=method)
    for frame, reason in enumerate(result.reason):
        values = [getattr(result, name)[frame, : result.num_sources[frame]] for name in ("angles_deg", "std_deg")]
        assert reason or (np.size(values) and np.isfinite(values).all())


def test_simulated_uca_is_numbered_clockwise():
    mixing = core.compute_steering_vectors([250], 5, spacing=0.4, geometry="ring")
    np.testing.assert_allclose(mixing, compute_ideal_steering("ring", 5, 0.4, np.array([-110])))


@scenes.requires_recordings
def test_uca_recording_is_accurate():
    data = np.load(scenes.RECORDINGS_DIRECTORY / "inesc-ring8.npz")
    covariances, snapshot_counts = data["covariance"].reshape(-1, 8, 8), data["num_snapshots"].ravel()
    estimates = core.estimate_covariance(covariances, 1, snapshot_counts, geometry="ring", spacing=0.371).angles_deg
    errors = compute_matched_errors_deg(estimates, data["nominal_deg"].reshape(-1, 1)).reshape(21, 4)
    errors -= np.median(errors, axis=1, keepdims=True)  # the tripod's heading is not known
    assert (np.abs(errors) < 10).mean() >= 0.9


def test_uca_poor_fit_still_captures_signal_power():
    rng = np.random.default_rng(3)
    paths = (rng.standard_normal((400, 5, 2, 2)) @ [1, 1j]) * [30, 8]
    covariance = paths @ paths.conj().swapaxes(1, 2) + np.eye(5)
    result = core.estimate_covariance(covariance, 2, 200, geometry="ring", spacing=0.34)
    assert result.power_db.max(1).min() > 10
