"""The public estimation functions: shapes, degenerate frames, options and argument errors."""

import dataclasses
import re
import tracemalloc

import numpy as np
import pytest
from gnuradio.mskai import core
from gnuradio.mskai.core.options import METHOD_NAMES

from tests import scenes
from tests.receivers import generate_noise

pytestmark = pytest.mark.filterwarnings("error")

FRAME = scenes.generate_snapshots(1, 4, 64, [20], 20)[0]


def test_estimate_single_frame_returns_frozen_scalars():
    result = core.estimate(FRAME.tolist(), 1)
    assert result.angles_deg == pytest.approx([20], abs=0.3)
    assert (result.num_sources, result.num_snapshots, result.flags, result.reason) == (1, 64, (), None)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.fit = 0


def test_estimate_empty_batch_returns_no_rows():
    assert core.estimate(np.empty((0, 4, 8), complex), 2).angles_deg.shape == (0, 2)


@pytest.mark.parametrize("method", METHOD_NAMES)
@pytest.mark.parametrize(
    ("channel_count", "angles"), [(2, [-40]), (5, [-33.3, 12.1]), (12, [-50, -3, 4, 61]), (40, scenes.PAPER_ANGLES_DEG)]
)
def test_methods_exact_covariance_are_exact(method, channel_count, angles):
    result = core.estimate_covariance(
        scenes.compute_exact_covariance(channel_count, angles, 5, 0.4), len(angles), spacing=0.4, method=method
    )
    np.testing.assert_allclose(result.angles_deg, angles, atol=1e-4)
    np.testing.assert_allclose(result.snr_db, 5, atol=1e-3)
    assert result.fit == pytest.approx(1)
    assert result.flags == ()


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_methods_in_noise_find_sources(method):
    result = core.estimate(scenes.generate_snapshots(30, 8, 200, [-20, 15], 10), 2, method=method)
    assert np.abs(result.angles_deg - [-20, 15]).max() < 1


def test_estimate_covariance_matches_estimate():
    frames = scenes.generate_snapshots(10, 5, 64, [-20, 30], 5)
    from_snapshots = core.estimate(frames, "auto")
    from_covariances = core.estimate_covariance(frames @ frames.conj().swapaxes(1, 2) / 64, "auto", num_snapshots=64)
    for name in "angles_deg", "power_db", "std_deg", "fit":
        np.testing.assert_allclose(getattr(from_covariances, name), getattr(from_snapshots, name), atol=1e-7)


@pytest.mark.parametrize("options", [{"method": method} for method in METHOD_NAMES] + [scenes.RECOMMENDED_OPTIONS])
@pytest.mark.parametrize(
    ("channel_count", "snapshot_count", "angles"), [(2, 1, [33]), (4, 1, [0]), (8, 2, [-20, 30]), (5, 99, [-9, 0, 40])]
)
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_estimate_noise_free_returns_true_angles(options, channel_count, snapshot_count, angles, dtype):
    frames = scenes.compute_ula_steering(channel_count, angles) @ generate_noise(
        np.random.default_rng(0), 5, len(angles), snapshot_count
    )
    result = core.estimate(frames.astype(dtype), len(angles), **options)
    np.testing.assert_allclose(result.angles_deg, np.broadcast_to(angles, (5, len(angles))), atol=0.01)
    assert np.isfinite([result.power_db, result.snr_db, result.std_deg]).all()


def make_degenerate_frames(channel_count, snapshot_count):
    rng = np.random.default_rng(0)
    plane_wave = scenes.compute_ula_steering(channel_count, [20]) * generate_noise(rng, snapshot_count)
    two_channel_frame = np.zeros((channel_count, snapshot_count), complex)
    two_channel_frame[[0, -1]] = generate_noise(rng, snapshot_count)
    return [
        plane_wave,
        np.ones((channel_count, snapshot_count)),
        np.eye(channel_count, snapshot_count) + 0 * plane_wave,
        two_channel_frame,
        plane_wave.real,
        plane_wave * (-1.0) ** np.arange(channel_count)[:, None],
        plane_wave * np.logspace(-30, 30, channel_count)[:, None],
        plane_wave * 1e140,
        plane_wave * 1e-140,
        plane_wave * 1e-200,
        generate_noise(rng, channel_count, snapshot_count),
        scenes.compute_ula_steering(channel_count, [90]) * generate_noise(rng, snapshot_count),
    ]


@pytest.mark.parametrize(
    "options",
    [{"method": method} for method in METHOD_NAMES]
    + [
        scenes.RECOMMENDED_OPTIONS,
        {"refine": True},
        {"remove_dc": True},
        {"subarray_size": 4, "refine": True},
        {"subarray_size": 4},
    ],
)
@pytest.mark.parametrize(("source_count", "snapshot_count"), [(1, 1), (3, 1), (2, 16), (3, 16), ("auto", 16)])
def test_estimate_degenerate_frames_are_finite_or_have_reason(options, source_count, snapshot_count):
    result = core.estimate(np.array(make_degenerate_frames(5, snapshot_count)), source_count, **options)
    for index, detected_count in enumerate(result.num_sources):
        values = [
            getattr(result, name)[index, :detected_count]
            for name in ("angles_deg", "mu", "power_db", "snr_db", "std_deg")
        ]
        assert np.isfinite(np.concatenate(values)).all()
        assert 0 <= result.fit[index] <= 1 if detected_count else result.reason[index] == "no_signal"


@pytest.mark.parametrize(
    ("sample_index", "value", "reason", "channels"),
    [
        (np.s_[2, 5], np.nan, "bad_samples", (2,)),
        (np.s_[:2, 0], np.inf, "bad_samples", (0, 1)),
        (np.s_[:], 0, "no_signal", ()),
    ],
)
@pytest.mark.parametrize("remove_dc", [False, True])
def test_estimate_bad_frame_does_not_affect_others(sample_index, value, reason, channels, remove_dc):
    frames = scenes.generate_snapshots(3, 4, 64, [20], 20)
    clean = core.estimate(frames, 1, remove_dc=remove_dc)
    frames[1][sample_index] = value
    result = core.estimate(frames, 1, remove_dc=remove_dc)
    assert result.reason == (None, reason, None)
    assert result.channels == ((), channels, ())
    assert np.isnan(result.angles_deg[1]).all()
    np.testing.assert_allclose(result.angles_deg[::2], clean.angles_deg[::2], atol=1e-9)


def test_remove_dc_equals_mean_subtraction():
    frames = scenes.generate_snapshots(3, 4, 20_000, [20], 10) + 1e4
    expected = core.estimate(frames - frames.mean(2, keepdims=True), 1)
    result = core.estimate(frames, 1, remove_dc=True)
    np.testing.assert_allclose(result.angles_deg, expected.angles_deg, atol=1e-9)
    np.testing.assert_allclose(result.power_db, expected.power_db, atol=1e-9)


@pytest.mark.parametrize("options", [{"forward_backward": True}, {"subarray_size": 5}])
def test_decorrelation_coherent_sources_are_resolved(options):
    covariance = scenes.compute_exact_covariance(7, [-5, 20], [14, 20], correlation=scenes.make_coherent_correlation(1))
    assert np.abs(core.estimate_covariance(covariance, 2, method="esprit").angles_deg - [-5, 20]).max() > 1
    result = core.estimate_covariance(covariance, 2, **options)
    np.testing.assert_allclose(result.angles_deg, [-5, 20], atol=1e-6)
    np.testing.assert_allclose(result.power_db, [14, 20], atol=1e-4)


@pytest.mark.slow
def test_estimate_large_batch_has_bounded_memory():
    def measure_peak_memory(frame_count):
        snapshots = np.broadcast_to(scenes.generate_snapshots(1, 8, 16, [-20, 30], 10), (frame_count, 8, 16))
        tracemalloc.start()
        core.estimate(snapshots, 2)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak_bytes

    assert measure_peak_memory(10_000) < 2 * measure_peak_memory(1000)


@pytest.mark.parametrize(
    ("snapshots", "source_count", "options", "error", "message_pattern"),
    [
        (FRAME, 4, {}, ValueError, r"num_sources must be 'auto' or a whole number from 1 to 3 .*, not 4"),
        (FRAME, 0, {}, ValueError, "num_sources .* not 0"),
        (FRAME, 1.5, {}, ValueError, "num_sources .* not 1.5"),
        (FRAME, "two", {}, TypeError, "num_sources .* not 'two'"),
        (FRAME, 2, {"subarray_size": 2}, ValueError, "fewer than subarray_size=2"),
        (FRAME, 1, {"subarray_size": 5}, ValueError, "subarray_size .* 4 channels, not 5"),
        (FRAME, 1, {"spacing": 0}, ValueError, "spacing .* not 0"),
        (FRAME, 1, {"spacing": np.nan}, ValueError, "spacing .* not nan"),
        (FRAME, 1, {"mu_step": 1e-12}, ValueError, "mu_step .* not 1e-12"),
        (FRAME, 1, {"method": "MUSIC"}, ValueError, "method must be one of .*'music'"),
        (FRAME, 1, {"known_angles_deg": [5]}, ValueError, "known_angles_deg must be fewer"),
        (FRAME, 2, {"known_angles_deg": [95]}, ValueError, "known_angles_deg .* not 95"),
        (FRAME, 1, {"refine": "no"}, TypeError, "refine must be True or False"),
        (FRAME, 1, {"spaceing": 1}, TypeError, "one of spacing, .* not 'spaceing'"),
        (FRAME[:, :1], "auto", {}, ValueError, "use more snapshots"),
        (FRAME.real, 1, {}, TypeError, "complex"),
        (FRAME[0], 1, {}, ValueError, r"shape \(M, N\).* not \(64,\)"),
        (FRAME[:, :0], 1, {}, ValueError, "N, the last axis .* not 0"),
        (np.ones((1000, 4), complex), 1, {}, ValueError, r"M from 2 to 256 channels, not \(1000, 4\)"),
        ([[1j, 2], [3]], 1, {}, ValueError, "rows differ"),
        (None, 1, {}, TypeError, "array of numbers"),
    ],
)
def test_estimate_invalid_argument_names_value_and_limit(snapshots, source_count, options, error, message_pattern):
    with pytest.raises(error, match=message_pattern):
        core.estimate(snapshots, source_count, **options)


@pytest.mark.parametrize(
    ("covariance", "source_count", "options", "message_pattern"),
    [
        (FRAME, 1, {}, "takes snapshots"),
        (FRAME[:, :4], 1, {}, "Hermitian"),
        (-np.eye(3), 1, {}, "positive semidefinite"),
        (np.eye(3), "auto", {}, "needs num_snapshots"),
        (np.eye(3), 1, {"remove_dc": True}, "subtract the means"),
    ],
)
def test_estimate_covariance_invalid_argument_raises(covariance, source_count, options, message_pattern):
    with pytest.raises(ValueError, match=message_pattern):
        core.estimate_covariance(covariance, source_count, **options)


def test_estimate_covariance_bad_matrix_in_batch_has_reason():
    valid_covariance = scenes.compute_exact_covariance(3, [20], 10)
    result = core.estimate_covariance(
        [
            valid_covariance,
            -valid_covariance,
            valid_covariance * np.nan,
            0 * valid_covariance,
            valid_covariance.astype(np.complex64),
        ],
        1,
    )
    assert result.reason == (None, "bad_samples", "bad_samples", "no_signal", None)
    np.testing.assert_allclose(result.angles_deg[[0, 4]], 20, atol=1e-4)


@pytest.mark.parametrize("shape", [(200, 4), (64, 5), (3, 200, 4)])
@pytest.mark.parametrize("function", [lambda snapshots: core.estimate(snapshots, 1), core.spectrum])
def test_transposed_snapshots_warn_with_shape(function, shape):
    with pytest.warns(UserWarning, match=re.escape(str(shape)) + ".*transpose") as warnings:
        function(np.ones(shape, complex))
    assert warnings[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(40, 25), (40, 4), (86, 1), (64, 16)])
def test_large_array_with_few_snapshots_does_not_warn(shape):
    assert core.estimate(np.ones(shape, complex), 1).angles_deg == pytest.approx([0], abs=1e-6)
