"""Noise floor estimation, and the subframe covariances of a band."""

import numpy as np
import pytest

from tests.crowds import (
    EIGHT_SIGNALS,
    FRAME_LENGTH,
    SAMPLE_RATE_HZ,
    WidebandScene,
    compute_ambient_noise_covariance,
    compute_steering_vectors,
    extract_bands,
    make_uca_positions,
    make_ula_positions,
)

THREE_SIGNALS = [(-600e3, 12.5e3, -40), (150e3, 25e3, 10), (700e3, 100e3, 55)]
ARRAYS = {"line": make_ula_positions(4, 0.35), "ring": make_uca_positions()}
AMBIENT_NOISE_POWER = 10**0.8


def make_ambient_noise_scene(seed, positions, kind, snr_db=10, length=16384):
    """Return a scene of three signals at `snr_db` above the total noise, and its noise covariance."""
    scene = WidebandScene(seed, length=length, positions=positions)
    noise = AMBIENT_NOISE_POWER * compute_ambient_noise_covariance(positions, kind, scene.rng.uniform(0, 360))
    for offset, width, angle in THREE_SIGNALS:
        scene.add_flat_signal(offset, width, snr_db + 10 * np.log10(1 + AMBIENT_NOISE_POWER), angle)
    return scene.add_noise(noise), noise + np.eye(len(positions))


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("kind", ["sphere", "horizon", "side", "quadrant"])
def test_detection_ambient_noise_finds_only_signals(array, kind):
    frames = [
        make_ambient_noise_scene(seed, ARRAYS[array], kind, 3)[0].apply_channel_errors().synthesize_samples()
        for seed in range(4)
    ]
    batch = extract_bands(frames, positions=ARRAYS[array])
    np.testing.assert_allclose(batch.freq_hz, [offset for offset, _, _ in THREE_SIGNALS] * 4, atol=5e3)


@pytest.mark.parametrize("band_option", ["auto", [signal[:2] for signal in THREE_SIGNALS]])
def test_noise_covariance_ambient_noise_matches_truth(band_option):
    scene, true_noise_covariance = make_ambient_noise_scene(1, make_uca_positions(), "side", length=FRAME_LENGTH)
    batch = extract_bands(scene.synthesize_samples(), band_option, positions=make_uca_positions())
    for noise, snapshot_count in zip(batch.noise_covariance, batch.effective_snapshot_count, strict=True):
        # The noise of the full span has one snapshot per sample.
        ratios = np.linalg.eigvals(np.linalg.solve(true_noise_covariance * snapshot_count / FRAME_LENGTH, noise)).real
        np.testing.assert_allclose(ratios, 1, atol=0.2)


@pytest.mark.parametrize("band_option", ["auto", [signal[:2] for signal in EIGHT_SIGNALS]])
def test_noise_covariance_receiver_noise_is_diagonal(band_option):
    samples = WidebandScene(2).add_flat_signals(EIGHT_SIGNALS).synthesize_samples()
    batch = extract_bands(samples, band_option)
    np.testing.assert_array_equal(batch.noise_covariance, batch.noise_covariance[:, :1, :1] * np.eye(5))
    np.testing.assert_allclose(batch.noise_covariance[:, 0, 0], np.linalg.eigvalsh(batch.covariance)[:, 1], rtol=0.2)

    gains = np.array([1, 2, 1, 1, 0.5], np.float32)
    noise = extract_bands(samples * gains[:, None], band_option).noise_covariance[0]
    np.testing.assert_allclose(noise / noise[0, 0], np.diag(gains**2), rtol=0.1)


def test_noise_level_filter_rolloff_is_tracked():
    batch = extract_bands(
        WidebandScene(3).add_flat_signals(EIGHT_SIGNALS).synthesize_impaired_samples(), remove_dc=True
    )
    assert (
        batch.noise_covariance[4, 0, 0].real / batch.effective_snapshot_count[4]
        > 5 * batch.noise_covariance[7, 0, 0].real / batch.effective_snapshot_count[7]
    )


def test_detection_receiver_noise_at_span_edges_is_ignored():
    scene, _ = make_ambient_noise_scene(4, make_uca_positions(), "horizon", length=FRAME_LENGTH)
    scene.spectrum *= 10 ** -(2 * (2 * scene.frequencies_hz / SAMPLE_RATE_HZ) ** 8).astype(np.float32)
    batch = extract_bands(scene.add_noise(0.3 * np.eye(5)).synthesize_samples(), positions=make_uca_positions())
    np.testing.assert_allclose(batch.freq_hz, [offset for offset, _, _ in THREE_SIGNALS], atol=5e3)


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize(
    "snr_db_by_angle",
    [
        {20: -6},
        {20: 30},
        {-20: 10, 20: 10},
        {-30: 3, 25: 3},
        {-50: 10, 0: 10, 40: 10},
        {10: 20, -45: 14, 60: 10, 35: 8},
    ],
    ids=["faint", "strong", "mirrored pair", "weak pair", "three", "moving echoes"],
)
def test_detection_full_span_signal_is_not_noise_floor(array, snr_db_by_angle):
    scene = WidebandScene(5, length=16384, positions=ARRAYS[array])
    for angle, snr_db in snr_db_by_angle.items():
        scene.add_flat_signal(0, SAMPLE_RATE_HZ, snr_db, angle)
    batch = extract_bands(scene.apply_channel_errors().synthesize_samples(), positions=ARRAYS[array], remove_dc=True)
    assert batch.bandwidth_hz.tolist() == [pytest.approx(SAMPLE_RATE_HZ, rel=0.03)]


def test_noise_covariance_full_span_signal_is_nan():
    for band_option in "auto", [(0, SAMPLE_RATE_HZ)]:
        assert np.isnan(
            extract_bands(
                WidebandScene(6, length=4096).add_flat_signal(0, SAMPLE_RATE_HZ, 20, 10).synthesize_samples(),
                band_option,
            ).noise_covariance
        ).all()


@pytest.mark.parametrize(
    ("rate", "length", "count"),
    [(SAMPLE_RATE_HZ, FRAME_LENGTH, 9), (25e3, 675, 9), (25e3, 8192, 109), (SAMPLE_RATE_HZ, 4096, 1)],
)
@pytest.mark.parametrize("is_configured", [False, True])
def test_subframes_alternating_sources_are_resolved_in_time(rate, length, count, is_configured):
    scene = WidebandScene(7, length=length, rate=rate)
    carrier = scene.modulate_frequency(rate / 200 * scene.generate_symbols(rate / 100))
    is_first_half = np.arange(length) < length // 2
    scene.add_waveform(carrier * is_first_half, rate / 8, rate, 20, -30).add_waveform(
        carrier * ~is_first_half, rate / 8, rate, 20, 40
    )
    batch = extract_bands(scene.synthesize_samples(), [(rate / 8, rate / 4)] if is_configured else "auto", rate=rate)
    row = np.einsum("bmm->b", batch.covariance).real.argmax()
    (subframes,), (snapshot_count,) = batch.subframe_covariances([row])
    assert 0.6 * count <= len(subframes) <= count
    np.testing.assert_allclose(subframes.sum(0), batch.covariance[row], atol=1e-3 * batch.covariance[row, 0, 0].real)
    assert snapshot_count.sum() == pytest.approx(batch.effective_snapshot_count[row], rel=0.05)
    vectors = compute_steering_vectors(scene.positions, np.array([-30, 40]))
    first, second = np.einsum("ms,kmn,ns->sk", vectors.conj(), subframes, vectors).real
    third = len(subframes) // 3
    assert (first > 5 * second)[:third].all()
    assert (second > 5 * first)[len(subframes) - third :].all()


def test_subframes_dc_carrier_sum_to_band_covariance():
    batch = extract_bands(
        WidebandScene(8).add_waveform(1, 0, SAMPLE_RATE_HZ, 20, 20).synthesize_samples(), [(0, 12.5e3)]
    )
    np.testing.assert_allclose(batch.subframe_covariances([0])[0].sum(1), batch.covariance, rtol=0.01)


@pytest.mark.parametrize("start", [500, 3100, 7000])
def test_subframes_long_segments_locate_pulse(start):
    scene = WidebandScene(9, length=8192, rate=25e3)
    batch = extract_bands(
        scene.add_waveform(scene.generate_pulse(40, start), 3e3, 25e3, 30, 20).synthesize_samples(),
        [(3e3, 6e3)],
        rate=25e3,
    )
    power = np.einsum("kmm->k", batch.subframe_covariances([0])[0][0]).real
    assert (power.argmax() + 0.5) / len(power) * 8192 == pytest.approx(start + 20, abs=150)
