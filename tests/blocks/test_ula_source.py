"""Statistics, setters and argument validation of the simulated array source."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, mskai

from tests import flowgraphs


def record_samples(source, count, **options):
    top = gr.top_block()
    sinks = [blocks.vector_sink_c() for _ in range(source.output_signature().min_streams())]
    for channel, sink in enumerate(sinks):
        top.connect((source, channel), blocks.head(gr.sizeof_gr_complex, count), sink)
    flowgraphs.run_flowgraph(top, **options)
    return np.array([sink.data() for sink in sinks])


def compute_covariance(samples):
    return samples @ samples.conj().T / samples.shape[1]


def test_source_at_30_deg_has_90_deg_phase_step():
    steering = np.array([1, 1j, -1])
    expected = 10 * np.outer(steering, steering.conj()) + np.eye(3)
    np.testing.assert_allclose(
        compute_covariance(record_samples(mskai.ula_source(3, [30], seed=1), 100_000)), expected, atol=0.15
    )


def test_no_sources_give_unit_white_noise():
    np.testing.assert_allclose(
        compute_covariance(record_samples(mskai.ula_source(3, [], seed=2), 100_000)), np.eye(3), atol=0.015
    )


def test_coherent_sources_have_rank_one():
    samples = record_samples(mskai.ula_source(4, [-20, 35], 30, correlation=1, seed=3), 20_000)
    np.testing.assert_allclose(np.linalg.eigvalsh(compute_covariance(samples))[:3], 1, atol=0.05)


def test_seeded_output_is_independent_of_chunk_size():
    def generate_samples(seed, **options):
        return record_samples(mskai.ula_source(3, [5, 40], seed=seed, delay_samples=[0, 2.5, -9]), 10_000, **options)

    np.testing.assert_array_equal(generate_samples(4), generate_samples(4, max_noutput_items=37))
    assert not np.allclose(generate_samples(4), generate_samples(5))


@pytest.mark.parametrize("delays", [[0, 18, -5000], [0, 18.4, -0.5]])
def test_receiver_errors_appear_in_cross_spectrum(delays):
    gains, phases = np.array([0, -6, 3]), np.array([0, 100, -45])
    source = mskai.ula_source(3, [0], 40, seed=6, gain_db=gains, phase_deg=phases, delay_samples=delays)
    samples = record_samples(source, 2**17)
    np.testing.assert_allclose(10 * np.log10(np.mean(np.abs(samples) ** 2, axis=1)), 40 + gains, atol=0.06)

    spectra, frequencies = np.fft.fft(samples), np.fft.fftfreq(2**17)
    undelayed = spectra * spectra[0].conj() * np.exp(2j * np.pi * np.outer(delays, frequencies))
    for band in (np.abs(frequencies + 0.3) < 0.1, np.abs(frequencies - 0.3) < 0.1):
        np.testing.assert_allclose(np.angle(undelayed[:, band].sum(axis=1), deg=True), phases, atol=0.3)


def test_setters_and_reference_port_update_running_stream():
    top = gr.top_block()
    source = mskai.ula_source(2, [30], 60, seed=7, phase_deg=[0, 10], reference_snr_db=60)
    product, probe = blocks.multiply_conjugate_cc(), blocks.probe_signal_c()
    top.connect((source, 1), (product, 0))
    top.connect((source, 0), (product, 1))
    top.connect(product, blocks.integrate_cc(1000), probe)

    def wait_for_phase(phase_deg):
        flowgraphs.wait_until(lambda: abs(np.angle(probe.level(), deg=True) - phase_deg) < 0.1)

    top.start()
    try:
        wait_for_phase(100)
        source.set_angles_deg([-30])
        wait_for_phase(-80)
        source.to_basic_block()._post(pmt.intern("reference"), pmt.intern("nonsense"))
        source.to_basic_block()._post(pmt.intern("reference"), pmt.cons(pmt.intern("reference"), pmt.PMT_T))
        wait_for_phase(10)
        source.set_phase_deg([0, 50])
        wait_for_phase(50)
        source.set_reference(False)
        source.set_spacing(0.25)
        wait_for_phase(5)
        source.set_snr_db(40)
        source.set_gain_db(-10)
        flowgraphs.wait_until(lambda: abs(10 * np.log10(abs(probe.level()) / 1000) - 30) < 0.1)
    finally:
        top.stop()
        flowgraphs.wait_for_flowgraph(top)


def test_setter_invalid_value_is_logged_and_ignored(capfd):
    source = mskai.ula_source(2, [30], seed=8)
    source.set_angles_deg([120])
    assert "angles_deg must be a number from -90 to 90 degrees, not 120" in capfd.readouterr().out
    np.testing.assert_array_equal(record_samples(source, 100), record_samples(mskai.ula_source(2, [30], seed=8), 100))


@pytest.mark.parametrize(
    "invalid",
    [
        {"num_channels": 1},
        {"angles_deg": "20"},
        {"snr_db": [1, 2, 3]},
        {"spacing": 0},
        {"correlation": [[1, 2], [2, 1]]},
        {"seed": -1},
        {"gain_db": [0, 1]},
        {"phase_deg": np.nan},
        {"delay_samples": 1e9},
        {"reference": "on"},
        {"reference_snr_db": None},
    ],
    ids=lambda invalid: next(iter(invalid)),
)
def test_constructor_invalid_argument_raises(invalid):
    with pytest.raises((TypeError, ValueError), match=next(iter(invalid))):
        mskai.ula_source(**{"num_channels": 4, "angles_deg": [0, 20], **invalid})


SAMPLE_RATE_HZ = 2.4e6


def compute_power_spectrum(samples, count=256):
    """Return each channel's power spectrum relative to the noise, in `count` bins from -SAMPLE_RATE_HZ / 2."""
    spectra = np.fft.fft(samples.reshape(len(samples), -1, count) * np.blackman(count))
    return np.fft.fftshift(np.mean(np.abs(spectra) ** 2, 1), -1) / np.sum(np.blackman(count) ** 2)


def test_seeded_output_matches_release():
    source = mskai.ula_source(3, [5, 40], [10, 3], 0.4, 0.5, 11, gain_db=[0, 1, 2], delay_samples=[0, 2.5, -9])
    np.testing.assert_allclose(
        record_samples(source, 9000)[:, -1],
        [-4.351132 + 5.239402j, 1.01122 + 1.074278j, 2.859213 + 2.628301j],
        rtol=1e-5,
    )


@pytest.mark.parametrize(("offset", "width"), [(-700e3, 100e3), (300e3, 900e3), (450e3, 400e3), (1150e3, 300e3)])
def test_bandlimited_source_has_snr_only_in_band(offset, width):
    source = mskai.ula_source(2, [0], 40, seed=9, sample_rate=SAMPLE_RATE_HZ, freq_hz=offset, bandwidth_hz=width)
    spectrum = compute_power_spectrum(record_samples(source, 2**17))[0]
    distance = np.abs((np.arange(256) - 128) * SAMPLE_RATE_HZ / 256 - offset) - width / 2
    assert spectrum[:-4][distance[:-4] < -30e3].mean() == pytest.approx(1e4, rel=0.06)
    np.testing.assert_allclose(spectrum[6:][distance[6:] > 60e3], 1, atol=0.2)


def test_carrier_is_pure_with_frequency_scaled_spacing():
    source = mskai.ula_source(
        2, [30, 0], 40, seed=10, sample_rate=10e6, center_freq=100e6, freq_hz=[104.0001e6, 120e6], bandwidth_hz=0
    )
    baseband = record_samples(source, 50_000) * np.exp(-2j * np.pi * 0.40001 * np.arange(50_000))
    means = baseband.mean(1)
    np.testing.assert_allclose(np.abs(means), 100, rtol=1e-3)
    np.testing.assert_allclose(baseband.var(1), 1, rtol=0.03)
    assert np.angle(means[1] / means[0], deg=True) == pytest.approx(90 * 1.04, abs=0.02)


def test_keyed_source_switches_at_configured_times():
    source = mskai.ula_source(2, [0], 60, seed=11, sample_rate=1e5, bandwidth_hz=0, on_s=0.05, off_s=0.2, start_s=0.03)
    edges = np.flatnonzero(np.diff(np.abs(record_samples(source, 60_000)[0]) > 500))
    np.testing.assert_allclose(edges, [3050, 7950, 28_050, 32_950, 53_050, 57_950], atol=2)


def test_moving_source_circles_uca():
    source = mskai.ula_source(4, [170], 60, 0.3, seed=12, geometry="ring", sample_rate=1e4, rate_deg_s=20)
    samples = record_samples(source, 40_000).reshape(4, 4, -1)[..., 4900:5100]
    north, east = np.angle(np.sum(samples[:2] * samples[2:].conj(), -1))
    np.testing.assert_allclose(np.degrees(np.arctan2(east, north)) % 360, [180, 200, 220, 240], atol=0.3)
    np.testing.assert_allclose(np.hypot(north, east), 4 * np.pi * 0.3 / np.sqrt(2), rtol=1e-3)


def test_moving_source_reverses_at_ula_endfire():
    source = mskai.ula_source(2, [40], 60, 0.4, seed=13, sample_rate=1e4, rate_deg_s=40)
    samples = record_samples(source, 40_000).reshape(2, 4, -1)[..., 4900:5100]
    phase_steps_rad = np.angle(np.sum(samples[1] * samples[0].conj(), -1))
    np.testing.assert_allclose(phase_steps_rad, 0.8 * np.pi * np.sin(np.radians([60, 80, 40, 0])), atol=0.02)


def test_narrowband_multipath_is_coherent_and_reproducible():
    def generate_samples(**options):
        source = mskai.ula_source(
            4,
            [-20, 35],
            40,
            0.5,
            1,
            14,
            sample_rate=SAMPLE_RATE_HZ,
            freq_hz=1e5,
            bandwidth_hz=50e3,
            on_s=1e-3,
            off_s=1e-3,
        )
        return record_samples(source, 40_000, **options)

    np.testing.assert_array_equal(generate_samples(), generate_samples(max_noutput_items=999))
    eigenvalues = np.linalg.eigvalsh(compute_covariance(generate_samples()))
    np.testing.assert_allclose(eigenvalues[:3], 1, atol=0.05)
    assert eigenvalues[3] > 100


def test_echo_has_configured_angle_gain_and_doppler():
    source = mskai.ula_source(2, [-80, 0], [-100, 60], seed=15, sample_rate=1e4, echoes=[(1, 30, -8, 25)])
    first, second = record_samples(source, 20_000)
    # The steering vector is (1, 1) for the direct path and (1, j) for the reflection.
    echo = (second - first) / (1j - 1)
    product = np.mean(echo * (first - echo).conj() * np.exp(-2j * np.pi * 25e-4 * np.arange(20_000)))
    assert abs(product) / np.mean(np.abs(first - echo) ** 2) == pytest.approx(10 ** (-8 / 20), rel=0.01)


POSITIONS_M = np.array([(0, 0, 0), (0.35, 0, 0), (0.1, 0.5, 0), (-0.2, 0.1, 0.3)])
UNIT_WAVELENGTH_ARRAY = {"positions_m": POSITIONS_M, "center_freq": 299_792_458}


def compute_steering(angle, elevation):
    direction = np.sin(angle) * np.cos(elevation), np.cos(angle) * np.cos(elevation), np.sin(elevation) + 0 * angle
    return np.exp(2j * np.pi * POSITIONS_M @ np.array(direction))


def test_arbitrary_array_with_elevation_matches_steering():
    samples = record_samples(mskai.ula_source(4, [-130], 60, seed=16, elevation_deg=40, **UNIT_WAVELENGTH_ARRAY), 1000)
    cross_correlations = compute_covariance(samples)[:, 0]
    np.testing.assert_allclose(
        cross_correlations / cross_correlations[0], compute_steering(*np.radians([-130, 40])), atol=1e-3
    )


@pytest.mark.parametrize("origin", ["sky", "horizon", 60])
def test_outside_noise_matches_plane_wave_integral(origin):
    angles, heights = (grid.ravel() for grid in np.meshgrid(np.arange(60) * np.pi / 30, np.arange(-0.99, 1, 0.02)))
    steering_vectors = compute_steering(angles, np.arcsin(heights) if origin == "sky" else 0)
    weights = 10 ** (np.cos(angles - np.radians(60)) / 2) if origin == 60 else np.ones(len(angles))
    expected = np.eye(4) + 10 * (steering_vectors * weights) @ steering_vectors.conj().T / weights.sum()
    source = mskai.ula_source(4, [], seed=17, outside_noise_db=10, outside_noise_from=origin, **UNIT_WAVELENGTH_ARRAY)
    np.testing.assert_allclose(compute_covariance(record_samples(source, 50_000)), expected, atol=0.15)


@pytest.mark.parametrize(
    ("invalid", "error_pattern"),
    [
        ({"geometry": "square"}, "'line', 'ring'"),
        ({"sample_rate": None, "freq_hz": 1e5}, "freq_hz needs the sample rate"),
        ({"sample_rate": None, "rate_deg_s": 1}, "rate_deg_s needs the sample rate"),
        ({"bandwidth_hz": [1e3, 2e3, 3e3]}, "one for each of the 2 angles"),
        ({"bandwidth_hz": 0.1}, "0 for a carrier"),
        ({"freq_hz": "433M"}, "freq_hz must be a number"),
        ({"on_s": -1}, "on_s"),
        ({"center_freq": np.nan}, "center_freq"),
        ({"freq_hz": [0, 1e5], "bandwidth_hz": 1e4, "correlation": 0.5}, "make those equal"),
        ({"echoes": (0, 70, -8)}, r"such as \[\(0, 70, -8, 25\)\]"),
        ({"echoes": [(2, 70, -8)]}, "from 0 to 1"),
        ({"echoes": [(0, 70, -8, 25)], "sample_rate": None}, "Doppler shift in echoes needs the sample rate"),
        ({"outside_noise_from": "north"}, "'sky', 'horizon', or an angle"),
        ({"positions_m": POSITIONS_M}, "give center_freq"),
        ({"positions_m": POSITIONS_M[:3], "center_freq": 3e8}, "positions_m has 3 positions, but there are 4"),
        ({"elevation_deg": 91}, "elevation_deg must be"),
        ({"town": True}, r"angles_deg must be \[\] with town"),
    ],
)
def test_invalid_scene_raises_with_remedy(invalid, error_pattern):
    with pytest.raises((TypeError, ValueError), match=error_pattern):
        mskai.ula_source(4, [0, 20], **{"sample_rate": SAMPLE_RATE_HZ, **invalid})
