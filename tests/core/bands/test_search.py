"""Automatic band detection reports each signal once, with its full bandwidth, separately from adjacent signals."""

import numpy as np
import pytest
from gnuradio.mskai.core import bands
from gnuradio.mskai.core.bands import detection

from tests import random_crowds
from tests.crowds import (
    EIGHT_SIGNALS,
    FRAME_LENGTH,
    SAMPLE_RATE_HZ,
    WidebandScene,
    estimate_band_bearings,
    extract_bands,
    make_uca_positions,
)


def assert_bands_match(detected, expected, tolerance_deg=0.5, tolerance_hz=2.5e3):
    """Assert that the bands are unflagged and match `expected`, a list of (freq_hz, angles_deg)."""
    assert [len(band.angles) for band in detected] == [len(angles) for _, angles in expected]
    for band, (freq_hz, angles) in zip(detected, expected, strict=True):
        assert band.freq_hz == pytest.approx(freq_hz, abs=tolerance_hz)
        np.testing.assert_allclose(band.angles, angles, atol=tolerance_deg)
        assert not band.flags


@pytest.mark.parametrize("channels", [2, 3, 5, 12])
def test_search_eight_signals_gives_eight_bands(channels):
    detected = estimate_band_bearings(WidebandScene(1, channels).add_flat_signals(EIGHT_SIGNALS).synthesize_samples())
    assert_bands_match(
        detected,
        [(offset, [angle]) for offset, _, _, angle in EIGHT_SIGNALS],
        tolerance_deg=0.5 if channels > 3 else 1.5,
    )
    np.testing.assert_allclose(
        [band.bandwidth_hz for band in detected], [signal[1] for signal in EIGHT_SIGNALS], atol=3e3
    )


@pytest.mark.parametrize("angle", [-30, 25, 20])
def test_search_weak_adjacent_signal_stays_separate(angle):
    detected = estimate_band_bearings(
        WidebandScene(2)
        .add_flat_signal(100e3, 12.5e3, 40, 20)
        .add_flat_signal(125e3, 12.5e3, 10, angle)
        .synthesize_samples()
    )
    assert_bands_match(detected, [(100e3, [20]), (125e3, [angle])])


@pytest.mark.parametrize(
    "signals",
    [
        [(100e3, 12.5e3, 50, 20), (125e3, 12.5e3, 20, -30), (150e3, 12.5e3, 50, 50)],
        [(100e3, 25e3, 30, 20), (125e3, 25e3, 30, -30), (150e3, 25e3, 30, 50)],
        [(100e3, 25e3, 40, 20), (125e3, 25e3, 10, -30)],
        [(100e3, 12.5e3, 35, 20), (125e3, 12.5e3, 35, 20)],
    ],
    ids=["between two", "no gaps", "no gap and 30 dB", "same direction"],
)
def test_search_adjacent_signals_have_one_source_each(signals):
    assert_bands_match(
        estimate_band_bearings(WidebandScene(3).add_flat_signals(signals).synthesize_samples()),
        [(signal[0], [signal[3]]) for signal in signals],
        tolerance_hz=4e3,
    )


WAVEFORMS = {
    "chirp at 0 dB": lambda scene: (scene.generate_chirp(250e3, 4e-3), 250e3, 0),
    "fast chirp": lambda scene: (scene.generate_chirp(250e3, 5e-4), 250e3, 30),
    "unfiltered BPSK": lambda scene: (scene.generate_symbols(50e3), 50e3, 30),
    "FSK": lambda scene: (scene.modulate_frequency(25e3 * scene.generate_symbols(4800)), 60e3, 20),
    "AM": lambda scene: (1 + 0.3 * scene.generate_voice(), 6e3, 30),
    "broadcast FM": lambda scene: (scene.modulate_frequency(35e3 * scene.generate_voice()), 200e3, 30),
    "carrier 80 dB above the subband noise": lambda scene: (1, SAMPLE_RATE_HZ, 50),
}


@pytest.mark.parametrize("name", WAVEFORMS)
def test_search_modulated_signal_gives_one_band(name):
    scene = WidebandScene(4)
    baseband, width, snr_db = WAVEFORMS[name](scene)
    assert_bands_match(
        estimate_band_bearings(scene.add_waveform(baseband, 200e3, width, snr_db, 20).synthesize_samples(), "auto", 1),
        [(200e3, [20])],
        tolerance_hz=8e3,
    )


@pytest.mark.parametrize(("width", "snr_db"), [(12.5e3, -3), (250e3, -9)])
def test_search_negative_snr_gives_one_band(width, snr_db):
    detected = estimate_band_bearings(
        [WidebandScene(seed).add_flat_signal(1e5, width, snr_db, 20).synthesize_samples() for seed in range(4)],
        "auto",
        1,
    )
    assert_bands_match(detected, [(1e5, [20])] * 4, tolerance_deg=2, tolerance_hz=width / 4)


@pytest.mark.parametrize(("width", "delay_s"), [(200e3, 2e-6), (200e3, 8e-6), (1.5e6, 1e-6)])
def test_search_delayed_multipath_gives_one_band(width, delay_s):
    frames = [
        WidebandScene(seed).add_two_path_signal(1e5, width, 25, [20, -35], 0.6, delay_s).synthesize_samples()
        for seed in range(3)
    ]
    assert_bands_match(estimate_band_bearings(frames), [(1e5, [-35, 20])] * 3, tolerance_hz=width / 10)


def test_search_cochannel_signals_give_one_band():
    assert_bands_match(
        estimate_band_bearings(
            WidebandScene(5).add_flat_signal(1e5, 50e3, 25, 20).add_flat_signal(1e5, 50e3, 25, 28).synthesize_samples()
        ),
        [(1e5, [20, 28])],
    )
    for seed in range(4):
        scene = WidebandScene(seed)
        for angle in -30, 20:
            scene.add_waveform(scene.modulate_frequency(35e3 * scene.generate_voice()), 1e5, 200e3, 20, angle)
        assert_bands_match(estimate_band_bearings(scene.synthesize_samples()), [(1e5, [-30, 20])], tolerance_hz=20e3)


def test_search_cochannel_carrier_is_merged():
    scene = WidebandScene(5).add_flat_signal(1e5, 50e3, 35, -40).add_flat_signal(1e5, 50e3, 15, 10)
    assert_bands_match(
        estimate_band_bearings(scene.add_waveform(1, 1e5, 50e3, 26, 10).synthesize_samples()), [(1e5, [-40, 10])]
    )


def test_search_overlapping_signals_keep_frequencies():
    nested = WidebandScene(6).add_flat_signal(100e3, 400e3, 15, 20).add_flat_signal(150e3, 12.5e3, 35, -30)
    assert_bands_match(estimate_band_bearings(nested.synthesize_samples()), [(100e3, [20]), (150e3, [-30, 20])])
    overlapping = WidebandScene(7).add_flat_signal(100e3, 100e3, 20, 20).add_flat_signal(170e3, 100e3, 20, -30)
    assert_bands_match(
        estimate_band_bearings(overlapping.synthesize_samples()), [(100e3, [20]), (170e3, [-30])], tolerance_hz=20e3
    )


def test_search_frequency_hopping_detects_each_hop():
    scene = WidebandScene(8)
    hops = [-800e3, -300e3, 250e3, 900e3]
    for index, offset in enumerate(hops):
        scene.add_waveform(
            scene.generate_pulse(16000, 16000 * index) * scene.modulate_frequency(2e3 * scene.generate_voice()),
            offset,
            12.5e3,
            20,
            20,
        )
    assert_bands_match(estimate_band_bearings(scene.synthesize_samples()), [(offset, [20]) for offset in hops])


@pytest.mark.parametrize("start", [-4500, -3000, 0, 3300, FRAME_LENGTH - 6000, FRAME_LENGTH - 1500])
def test_search_pulse_at_any_offset_is_detected(start):
    scene = WidebandScene(9)
    assert_bands_match(
        estimate_band_bearings(
            scene.add_waveform(scene.generate_pulse(6000, start), 2e5, SAMPLE_RATE_HZ, 10, 20).synthesize_samples()
        ),
        [(2e5, [20])],
    )


@pytest.mark.parametrize(("channels", "length"), [(5, 16384), (2, 4096), (8, 256)])
def test_search_colored_receiver_noise_gives_no_bands(channels, length):
    frames = [WidebandScene(seed, channels, length).synthesize_impaired_samples() for seed in range(60)]
    assert not len(extract_bands(frames, remove_dc=True).frame_indices)


@pytest.mark.parametrize(("channels", "snapshot_count"), [(2, 4), (2, 64), (5, 4), (5, 64), (12, 8)])
def test_threshold_noise_matches_false_alarm_probability(channels, snapshot_count):
    noise = WidebandScene(10, 1, 1).generate_gaussian_noise(10_000, channels, snapshot_count)
    normalized = noise / np.linalg.norm(noise, axis=2, keepdims=True)
    statistic = (np.abs(np.triu(normalized @ normalized.conj().swapaxes(1, 2), 1)) ** 2).sum((1, 2))
    assert (
        25 <= (statistic > detection.compute_coherence_threshold(channels, np.array(snapshot_count), 5e-3)).sum() <= 75
    )


def test_search_dc_offset_is_separate_spurious_band():
    offset, carrier = estimate_band_bearings(
        WidebandScene(11)
        .add_waveform(1, 2e3, SAMPLE_RATE_HZ, 20, 20)
        .add_waveform(1, 0, SAMPLE_RATE_HZ, 20, -40)
        .synthesize_samples()
    )
    assert (offset.freq_hz, offset.flags) == (0, {"spurious"})
    assert_bands_match([carrier], [(2e3, [20])], tolerance_hz=600)


def test_search_am_carrier_at_dc_is_not_spurious():
    scene = WidebandScene(12)
    (band,) = detected = estimate_band_bearings(
        scene.add_waveform(1 + 0.3 * scene.generate_voice(), 0, 6e3, 30, 20).synthesize_samples()
    )
    assert_bands_match(detected, [(0, [20])])
    assert band.snr_db[0] > 26


@pytest.mark.parametrize("band_option", ["auto", [(-3e5, 25e3)]])
@pytest.mark.parametrize("has_common_phase", [True, False])
def test_spurious_mirrored_band_flags_only_iq_image(band_option, has_common_phase):
    scene = WidebandScene(13).add_flat_signal(3e5, 25e3, 40, 20)
    samples = scene.synthesize_samples()
    phases = scene.rng.uniform(0, 2 * np.pi, (1 if has_common_phase else 5, 1))
    detected = extract_bands(
        samples + (10**-1.5 * np.exp(1j * phases)).astype(np.complex64) * samples.conj(), band_option
    )
    assert detected.is_spurious.tolist() == [True, False][: len(detected.frame_indices)] != []
    assert_bands_match(
        estimate_band_bearings(scene.add_flat_signal(-3e5, 25e3, 10, -20).synthesize_samples(), band_option)[:1],
        [(-3e5, [-20])],
    )


def test_search_above_max_bands_keeps_strongest():
    signals = [(7.5e3 * k + 1e3, 1e3, 20 if k % 10 else 10, k * 37 % 120 - 60) for k in range(-140, 140)]
    detected = extract_bands(
        [
            WidebandScene(14).add_flat_signals(signals).synthesize_samples(),
            WidebandScene(15).add_flat_signals(EIGHT_SIGNALS).synthesize_samples(),
        ],
        resolution_hz=1e3,
    )
    assert detected.dropped_band_count.tolist() == [280 - bands.MAX_BANDS, 0]
    assert np.bincount(detected.frame_indices).tolist() == [bands.MAX_BANDS, 8]
    kept = set(np.rint((detected.freq_hz[detected.frame_indices == 0] - 1e3) / 7.5e3))
    assert kept >= {k for k in range(-140, 140) if k % 10}


def test_search_noiseless_input_gives_no_extra_bands():
    scene = WidebandScene(16)
    scene.spectrum[:] = 0
    assert_bands_match(
        estimate_band_bearings(
            scene.add_waveform(1, -4e5, SAMPLE_RATE_HZ, 0, 0)
            .add_waveform(1, 1e5, SAMPLE_RATE_HZ, -20, 35)
            .synthesize_samples()
        ),
        [(-4e5, [0]), (1e5, [35])],
    )


@pytest.mark.parametrize("seed", range(4))
def test_search_doppler_multipath_keeps_signals_separate(seed):
    frames = []
    for frame in range(10):
        scene = WidebandScene([seed, frame], length=675, rate=25e3, positions=make_uca_positions())
        for offset, angle in (-6250, 30), (6250, 45):
            voice = scene.modulate_frequency(1.5e3 * scene.generate_voice())
            scene.add_waveform(voice, offset, 12.5e3, 28, angle)
            for _ in range(3):
                scene.add_waveform(voice, offset + scene.rng.uniform(-17, 17), 12.5e3, 18, scene.rng.uniform(0, 360))
        frames.append(scene.synthesize_samples())
    detected = extract_bands(frames, rate=25e3, positions=make_uca_positions(), remove_dc=True)
    is_station = np.abs(np.abs(detected.freq_hz) - 6250) < 1500
    assert np.bincount(detected.frame_indices[is_station]).tolist() == [2] * 10


@pytest.mark.parametrize("snr_db", [0, 25])
def test_search_large_channel_delays_gives_few_bands(snr_db):
    scene = WidebandScene(18).add_flat_signal(0, 2e6, snr_db, 20)
    scene.spectrum *= np.exp(
        2j * np.pi * np.outer([0, 300, -170, 90, 410], scene.frequencies_hz / SAMPLE_RATE_HZ)
    ).astype(np.complex64)
    detected = extract_bands(scene.synthesize_samples(), remove_dc=True)
    assert len(detected.frame_indices) <= 3
    assert detected.bandwidth_hz.max() > 1.9e6


def test_search_full_channel_raster_gives_band_per_channel():
    signals = [(k * 12.5e3, 12.5e3, 20 + k * 7 % 10, k * 137 % 360) for k in range(-70, 70)]
    detected = extract_bands(
        WidebandScene(19, positions=make_uca_positions()).add_flat_signals(signals).synthesize_samples(),
        positions=make_uca_positions(),
        remove_dc=True,
    )
    np.testing.assert_allclose(detected.freq_hz, [signal[0] for signal in signals], atol=3e3)


@pytest.mark.parametrize("seed", [103, 104, 109, 121, 122, 129, 135, 152])
def test_search_crowded_span_detects_every_emitter(seed):
    samples, emitters = random_crowds.simulate_random_emitters(seed)
    freq_hz = extract_bands(samples, positions=random_crowds.UCA_POSITIONS, remove_dc=True).freq_hz
    assert [
        emitter for emitter in emitters if np.abs(freq_hz - emitter.offset_hz).min() > emitter.bandwidth_hz / 2 + 3e3
    ] == []
