"""Configured bands: covariance matrices, effective snapshot counts and option validation."""

import tracemalloc

import numpy as np
import pytest
from gnuradio.mskai.core import bands

from tests.crowds import (
    EIGHT_SIGNALS,
    FRAME_LENGTH,
    SAMPLE_RATE_HZ,
    WidebandScene,
    estimate_band_bearings,
    extract_bands,
)


def make_config(
    band_option="auto", resolution_hz=None, rate=SAMPLE_RATE_HZ, center_freq=None, length=FRAME_LENGTH, channels=5
):
    return bands.ChannelizerConfig(band_option, resolution_hz, rate, center_freq, length, channels)


def get_channel_powers(batch):
    return np.einsum("bmm->bm", batch.covariance).real


@pytest.mark.parametrize("length", [8, 100, 1000, 4097, 65536, 300_001])
def test_covariance_full_span_matches_tapered_time_domain(length):
    samples = WidebandScene(1, 3, length).add_flat_signal(2e5, 1e6, 10, 20).synthesize_samples() + 2
    taper_length = make_config([(0, SAMPLE_RATE_HZ)], length=length, channels=3).segment_layout.taper_length
    taper = np.sin(np.pi / 2 * np.sin(np.pi / 2 * (np.arange(taper_length) + 0.5) / taper_length) ** 2)
    weights = np.ones(length)
    weights[:taper_length] *= taper**2
    weights[-taper_length:] *= taper[::-1] ** 2
    expected = (samples * weights) @ samples.conj().T / weights.sum()
    np.testing.assert_allclose(extract_bands(samples, [(0, SAMPLE_RATE_HZ)]).covariance[0], expected, atol=3e-3)


def test_band_power_strong_adjacent_signal_is_rejected():
    samples = (
        WidebandScene(2).add_flat_signal(3e5, 50e3, 20, 10).add_flat_signal(4e5, 50e3, 70, -40).synthesize_samples()
    )
    batch = extract_bands(samples, [(3e5, 50e3), (-7e5, 200e3)])
    np.testing.assert_allclose(get_channel_powers(batch) * SAMPLE_RATE_HZ, [[200e3] * 5, [101 * 50e3] * 5], rtol=0.08)


@pytest.mark.parametrize("band_option", ["auto", [(1e5, 30e3), (0, 5e3)]])
def test_accumulator_any_chunking_gives_same_result(band_option):
    scene = WidebandScene(3, length=250_001).add_flat_signal(1e5, 20e3, 20, 10)
    samples = scene.synthesize_samples()
    accumulator = bands.StftAccumulator(make_config(band_option, length=250_001))
    split_indices = np.sort([*scene.rng.integers(0, 250_001, 40), 0, 1, 1, 7168, 7169, 250_000])
    for chunk in np.split(samples, split_indices, axis=1):
        accumulator.add_samples(list(chunk))
    assert accumulator.sample_count == 250_001
    chunked, expected = bands.build_band_batch([accumulator]), extract_bands(samples, band_option)
    np.testing.assert_equal(
        chunked._replace(subframe_covariances=chunked.subframe_covariances([0])),
        expected._replace(subframe_covariances=expected.subframe_covariances([0])),
    )


@pytest.mark.slow
def test_accumulator_long_frame_has_constant_memory():
    chunk = WidebandScene(4, 2, 2**16).synthesize_samples()

    def measure_peak_bytes(length):
        tracemalloc.start()
        accumulator = bands.StftAccumulator(make_config(length=length, channels=2))
        while accumulator.sample_count < length:
            accumulator.add_samples(chunk)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak_bytes

    measure_peak_bytes(2**20)  # warm-up, which fills the table caches
    assert measure_peak_bytes(2**23) < 1.2 * measure_peak_bytes(2**21)


@pytest.mark.parametrize("remove_dc", [False, True])
def test_snapshot_count_white_noise_matches_power_variance(remove_dc):
    band_option = [(-9e5, 300e3), (0, 12e3), (3e5, 9375), (6e5, 40e3)]
    frames = WidebandScene(5, 4000, 2048).synthesize_samples().reshape(250, 16, 2048)
    batch = extract_bands(frames, band_option, resolution_hz=9375, remove_dc=remove_dc)
    power = get_channel_powers(batch).reshape(250, 4, 16)
    np.testing.assert_allclose(
        power.mean((0, 2)) ** 2 / power.var((0, 2)), batch.effective_snapshot_count[:4], rtol=0.08
    )


def test_std_any_bandwidth_covers_95_percent():
    frames = (
        WidebandScene(6, length=2**20)
        .add_flat_signal(0, SAMPLE_RATE_HZ, 10, 20)
        .synthesize_samples()
        .reshape(5, 512, 2048)
        .swapaxes(0, 1)
    )
    band_option = [(-4e5, SAMPLE_RATE_HZ / 512), (0, SAMPLE_RATE_HZ), (1e5, 12.5e3), (5e5, 1e5)]
    bearings = estimate_band_bearings(frames, band_option, 1, resolution_hz=SAMPLE_RATE_HZ / 512)
    coverage = np.reshape([abs(band.angles[0] - 20) < 2 * band.std[0] for band in bearings], (512, 4)).mean(0)
    assert ((coverage >= 0.92) & (coverage <= 0.98)).all(), coverage


def test_configured_bands_eight_signals_give_angles_and_snr():
    bearings = estimate_band_bearings(
        WidebandScene(7).add_flat_signals(EIGHT_SIGNALS).synthesize_samples(),
        [signal[:2] for signal in reversed(EIGHT_SIGNALS)],
    )
    assert [(band.freq_hz, band.bandwidth_hz) for band in bearings] == [signal[:2] for signal in EIGHT_SIGNALS]
    np.testing.assert_allclose([band.angles for band in bearings], [[signal[3]] for signal in EIGHT_SIGNALS], atol=0.5)
    np.testing.assert_allclose([band.snr_db for band in bearings], [[signal[2]] for signal in EIGHT_SIGNALS], atol=0.8)


@pytest.mark.parametrize(("channels", "gain_db"), [(5, 0), (5, 2), (2, 0), (2, 2)])
def test_configured_bands_noise_only_give_no_bearing(channels, gain_db):
    gains = 10 ** (gain_db * (np.arange(channels) % 2) / 20)[:, None]
    frames = [WidebandScene(seed, channels).synthesize_samples() * gains for seed in range(4)]
    band_option = [
        (offset * 9e3, width) for offset, width in zip(range(-125, 125), [500, 500, 2e3, 8e3, 100] * 50, strict=True)
    ]
    # At 100 Hz there are fewer snapshots than channels, so averaging may produce a false source, which is flagged.
    assert [
        band for band in estimate_band_bearings(frames, band_option) if band.bandwidth_hz > 100 or not band.flags
    ] == []


def test_band_carrier_near_dc_excludes_dc_offset():
    samples = (
        WidebandScene(8)
        .add_waveform(1, 2e3, SAMPLE_RATE_HZ, 20, 20)
        .add_waveform(1, 0, SAMPLE_RATE_HZ, 20, -40)
        .synthesize_samples()
    )
    for band_option, remove_dc in ([(2e3, 1e3)], False), ([(2e3, 12.5e3)], True), ("auto", True):
        (band,) = estimate_band_bearings(samples, band_option, remove_dc=remove_dc)
        np.testing.assert_allclose(band.angles, [20], atol=0.1)
        assert not band.flags


def test_band_power_dc_carrier_depends_on_remove_dc():
    samples = WidebandScene(9).add_waveform(1, 0, SAMPLE_RATE_HZ, 20, 20).synthesize_samples()
    np.testing.assert_allclose(get_channel_powers(extract_bands(samples, [(0, 12.5e3)])), 100, rtol=0.01)
    assert get_channel_powers(extract_bands(samples, [(0, 12.5e3)], remove_dc=True)).max() < 0.01


@pytest.mark.parametrize("band_option", ["auto", [(149e6, 100e3)], [(145e6, 10e6)]])
def test_spacing_offset_signal_uses_centroid_frequency(band_option):
    samples = WidebandScene(10, rate=10e6, center_freq=145e6).add_flat_signal(4e6, 100e3, 30, 60).synthesize_samples()
    (band,) = estimate_band_bearings(samples, band_option, rate=10e6, center_freq=145e6)
    np.testing.assert_allclose(band.angles, [60], atol=0.1)


@pytest.mark.parametrize("band_option", ["auto", [(145e6, 8e6)]])
@pytest.mark.parametrize("angles", [[60], [-40, 50]])
def test_focusing_wideband_source_is_counted_once(band_option, angles):
    scene = WidebandScene(11, rate=10e6, center_freq=145e6).add_flat_signals([(0, 8e6, 35, angle) for angle in angles])
    (band,) = estimate_band_bearings(scene.synthesize_samples(), band_option, rate=10e6, center_freq=145e6)
    np.testing.assert_allclose(band.angles, angles, atol=0.1)


def test_focusing_two_carriers_stay_resolved():
    scene = (
        WidebandScene(12, rate=10e6, center_freq=145e6)
        .add_waveform(1, -2e5, 10e6, 20, 10)
        .add_waveform(1, 2e5, 10e6, 20, 16)
    )
    (band,) = estimate_band_bearings(scene.synthesize_samples(), [(145e6, 1e6)], rate=10e6, center_freq=145e6)
    np.testing.assert_allclose(band.angles, [10, 16], atol=0.1)


def test_configured_bands_out_of_span_are_skipped():
    samples = WidebandScene(13).add_flat_signal(1e5, 20e3, 20, 10).synthesize_samples()
    band_option = [(433.1e6, 20e3), (440e6, 20e3)]
    assert make_config(band_option, center_freq=433e6).out_of_span_bands == ((440e6, 20e3),)
    with_extra_band, expected = (
        extract_bands(samples, band_option, center_freq=433e6),
        extract_bands(samples, band_option[:1], center_freq=433e6),
    )
    np.testing.assert_array_equal(with_extra_band.covariance, expected.covariance)
    retuned = extract_bands(samples, band_option, center_freq=100e6)
    assert retuned.covariance.shape == (0, 5, 5)
    assert not retuned.is_channel_silent.any()


@pytest.mark.parametrize("band_option", ["auto", [(1e5, 20e3)]])
@pytest.mark.filterwarnings("error")
def test_batch_nonfinite_and_silent_channels_are_isolated(band_option):
    frames = np.array([WidebandScene(14, length=8192).add_flat_signal(1e5, 20e3, 20, 10).synthesize_samples()] * 6)
    frames[0, 1, 0], frames[1, 4, -1], frames[2, 0, 4000], frames[3, 2], frames[4] = np.nan, np.inf, 1e38, 0, 0
    batch = extract_bands(frames, band_option)
    assert np.argwhere(batch.is_channel_nonfinite).tolist() == [[0, 1], [1, 4], [2, 0]]
    assert np.argwhere(batch.is_channel_silent).tolist() == [[3, 2], *([4, channel] for channel in range(5))]
    assert batch.frame_indices.tolist() == ([3, 5] if band_option == "auto" else [3, 4, 5])
    np.testing.assert_array_equal(batch.covariance[-1], extract_bands(frames[5], band_option).covariance[0])


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"rate": None}, "give sample_rate"),
        ({"band_option": "all"}, "'auto' or a list"),
        ({"band_option": (433e6, 12.5e3)}, r"such as \[\("),
        ({"band_option": [(1, 2, 3)]}, r"\(freq_hz, bandwidth_hz\)"),
        ({"band_option": []}, "use None"),
        ({"band_option": [(np.nan, 1e3)]}, "freq_hz"),
        ({"band_option": [(0, -5)]}, "bandwidth_hz"),
        ({"band_option": [("433M", 1e3)]}, "freq_hz"),
        ({"band_option": [(k, 1e3) for k in range(257)]}, "limit is 256"),
        ({"resolution_hz": 0}, "resolution_hz"),
        ({"resolution_hz": 100, "length": 1024}, "raise resolution_hz to 9380 Hz, or raise num_snapshots to 96000"),
        ({"band_option": [(0, 500)], "length": 1024}, "widen it to 2350 Hz, or raise num_snapshots to 4800"),
        ({"resolution_hz": 1, "length": 2**30}, "too much memory"),
        ({"resolution_hz": 1, "length": 1024}, "too much memory.*raise resolution_hz to 9380 Hz"),
        ({"length": 16}, "at least 32"),
    ],
)
def test_config_invalid_option_error_names_remedy(options, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        make_config(**options)


def test_config_suggested_remedies_are_accepted():
    assert make_config(resolution_hz=9380, length=1024).subband_width_hz <= 9380
    assert make_config(resolution_hz=100, length=96000).subband_width_hz == 100
    assert make_config([(0, 2350)], length=1024).subband_width_hz <= 2350
    assert make_config(np.array([(0, 500)]), length=4800).subband_width_hz == 500
