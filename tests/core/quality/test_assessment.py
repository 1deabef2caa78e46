"""Standard deviations, powers and quality flags of bearings."""

import numpy as np
import pytest
from gnuradio.mskai import core

from tests import scenes
from tests.receivers import generate_noise
from tests.scenes import RECOMMENDED_OPTIONS


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"refine": True},
        RECOMMENDED_OPTIONS,
        {"method": "root-music"},
        {"subarray_size": 4, "forward_backward": True},
    ],
)
@pytest.mark.parametrize(
    ("channel_count", "angles", "snr"), [(4, [55], 0), (5, [-10, 15], 10), (8, [-30, 20], [20, 0])]
)
def test_std_two_sigma_covers_95_percent(options, channel_count, angles, snr):
    result = core.estimate(scenes.generate_snapshots(600, channel_count, 64, angles, snr), len(angles), **options)
    assert 0.92 <= (np.abs(result.angles_deg - angles) < 2 * result.std_deg).mean() <= 0.98


@pytest.mark.parametrize("options", [{}, RECOMMENDED_OPTIONS])
def test_power_and_snr_two_sources_match_truth(options):
    result = core.estimate(0.1 * scenes.generate_snapshots(1, 4, 20_000, [-30, 20], [20, 0])[0], 2, **options)
    assert result.snr_db == pytest.approx([20, 0], abs=0.15)
    assert result.power_db == pytest.approx([0, -20], abs=0.15)


@pytest.mark.parametrize("options", [{}, RECOMMENDED_OPTIONS])
@pytest.mark.parametrize("snr", [0, 30])
@pytest.mark.parametrize(
    ("frames", "channel_count", "length", "angles"),
    [
        (200, 2, 256, [20]),
        (200, 4, 64, [-60]),
        (200, 3, 512, [-30, 30]),
        (200, 5, 256, [-10, 15]),
        (30, 40, 25, scenes.PAPER_ANGLES_DEG),
    ],
)
def test_flags_ideal_array_are_empty(options, snr, frames, channel_count, length, angles):
    assert set(
        core.estimate(
            scenes.generate_snapshots(frames, channel_count, length, angles, snr), len(angles), **options
        ).flags
    ) == {()}


def test_weak_channel_multipath_null_is_unflagged():
    frames = scenes.generate_snapshots(50, 6, 256, [-5, 20], 20, correlation=scenes.make_coherent_correlation(2.4))
    power = np.mean(np.abs(frames) ** 2, (0, 2))
    assert power.min() < 0.05 * power.max()
    assert set(core.estimate(frames, 2, **RECOMMENDED_OPTIONS).flags) == {()}


def test_poor_fit_noise_only_is_flagged():
    flags = core.estimate(scenes.generate_snapshots(500, 4, 256, [], 0), 1).flags
    assert np.mean(["poor_fit" in frame_flags for frame_flags in flags]) > 0.98


@pytest.mark.parametrize("options", [{}, RECOMMENDED_OPTIONS])
@pytest.mark.parametrize("count", [1, 2, 3, "auto"])
@pytest.mark.parametrize("channel", [0, 1])
def test_weak_channel_any_source_count_is_flagged(options, count, channel):
    frames = scenes.generate_snapshots(10, 4, 1024, [20], 20)
    frames[:, channel] = generate_noise(np.random.default_rng(1), 10, 1024)
    result = core.estimate(frames, count, **options)
    assert all("weak_channel" in flags for flags in result.flags)
    assert set(result.channels) == {(channel,)}


def test_unresolved_sources_are_flagged_with_bounded_power():
    # Two sources at one angle with large opposite amplitudes fit the derivative of the steering vector.
    derivative = scenes.compute_ula_steering(6, [-20]) * (np.arange(6)[:, None] - 2.5)
    covariance = scenes.compute_exact_covariance(6, [-20, 30], [0, 20]) + derivative @ derivative.conj().T
    result = core.estimate_covariance(covariance, 3, num_snapshots=500, refine=True)
    assert np.diff(result.angles_deg).min() < 2
    assert "poor_fit" in result.flags
    assert result.angles_deg[result.power_db.argmax()] == pytest.approx(30, abs=0.5)


def test_ambiguous_opposite_endfire_is_flagged():
    result = core.estimate(scenes.generate_snapshots(200, 4, 256, [-90], 10), 1)
    wrapped = [flags for flags, (angle,) in zip(result.flags, result.angles_deg, strict=True) if angle > 0]
    assert len(wrapped) > 50
    assert wrapped.count(("ambiguous",)) > 0.9 * len(wrapped)
    narrower = core.estimate(scenes.generate_snapshots(200, 4, 256, [-90], 10, 0.45), 1, spacing=0.45)
    assert set(narrower.flags) == {(), ("out_of_range",)}


def test_usable_stuck_channel_is_false():
    # On this L-shaped array, two directions have equal phases at every element except the second.
    positions = np.array([(0, 0), (0.4, 0), (0.8, 0), (0, 0.4), (0, 0.8)])
    angle, rng = np.arcsin(0.625), np.random.default_rng(1)
    steering_vector = np.exp(2j * np.pi * positions @ [[np.sin(angle)], [np.cos(angle)]])
    frames = 20 * steering_vector * generate_noise(rng, 10, 1, 200) + generate_noise(rng, 10, 5, 200)
    frames[:, 1] = 5
    result = core.estimate(frames, 2, positions=positions)
    assert (result.fit > 0.99).all()
    assert not result.usable.any()
    assert set(result.channels) == {(1,)}


def test_usable_grating_lobe_ambiguity_is_false():
    """At a spacing of 0.8 wavelengths, 60 and -22.6 degrees have the same steering vector."""
    rng = np.random.default_rng(0)
    steering_vector = np.exp(2j * np.pi * 0.8 * np.arange(5) * np.sin(np.radians(60)))
    snapshots = 10 * np.outer(steering_vector, generate_noise(rng, 512)) + generate_noise(rng, 5, 512)
    result = core.estimate(snapshots, 1, spacing=0.8)
    assert result.angles_deg == pytest.approx([-22.6], abs=0.1)
    assert result.flags == ("ambiguous",)
    assert result.usable.tolist() == [False]
