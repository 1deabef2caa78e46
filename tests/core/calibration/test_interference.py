"""A measurement with a second signal present must either fail with ``second_signal`` or be accurate."""

import numpy as np
import pytest
from gnuradio.mskai.core.calibration import measurement

from tests import receivers

SAMPLE_COUNT = 2**13
SIGNALS = {
    "carrier": lambda rng: receivers.generate_tone(900 / SAMPLE_COUNT, SAMPLE_COUNT),
    "another carrier": lambda rng: receivers.generate_tone(-2000 / SAMPLE_COUNT, SAMPLE_COUNT),
    "carrier at the edge": lambda rng: receivers.generate_tone(-3650 / SAMPLE_COUNT, SAMPLE_COUNT),
    "voice channel": lambda rng: receivers.generate_bandlimited_noise(rng, SAMPLE_COUNT, -0.203, -0.197),
    "tenth of the band": lambda rng: receivers.generate_bandlimited_noise(rng, SAMPLE_COUNT, 0.1, 0.2),
    "noise": lambda rng: receivers.generate_noise(rng, SAMPLE_COUNT),
}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def measure_splitter_calibration(samples):
    return measurement.measure_calibration(samples.astype(np.complex64), np.ones(len(samples)), np.zeros(len(samples)))


def measure_with_interferer(rng, num_channels, interferer, level_db, angle_deg=-30, reference="noise", delays=0):
    signals = receivers.simulate_plane_wave(SIGNALS[reference](rng), num_channels)
    signals += receivers.simulate_plane_wave(SIGNALS[interferer](rng), num_channels, angle_deg, 20 + level_db)
    phases = np.append(0, rng.uniform(-180, 180, num_channels - 1))
    return measure_splitter_calibration(receivers.simulate_receivers(rng, signals, 0, phases, delays)), phases


@pytest.mark.parametrize("interferer", ["carrier", "voice channel", "tenth of the band", "noise"])
@pytest.mark.parametrize("delays", [[0, 0, 0, 0], [0, 18.4, -1000, 700.5]], ids=["aligned", "delayed"])
def test_interferer_comparable_level_is_detected(rng, interferer, delays):
    reasons = [
        measure_with_interferer(rng, 4, interferer, level_db, delays=delays)[0].reason
        for level_db in (-10, -6, 0, 6, 12)
    ]
    assert reasons == ["second_signal"] * 5


@pytest.mark.parametrize(
    ("num_channels", "reference", "interferer", "level_db", "angle_deg", "delays"),
    [
        (2, "noise", "carrier", -6, -30, 0),
        (2, "noise", "carrier", 6, 90, 0),  # opposite phase
        (2, "noise", "carrier", 6, -30, [0, 1000]),
        (2, "carrier", "another carrier", 0, -30, 0),
        (3, "noise", "noise", 0, 10, 0),
        (3, "noise", "noise", -10, -30, 0),
        (4, "noise", "noise", 0, 4, 0),
        (4, "noise", "carrier", 12, 1.5, 0),
        (4, "noise", "carrier at the edge", 6, -30, 0),
        (4, "noise", "carrier at the edge", -6, -30, 0),
        (4, "noise", "carrier at the edge", 0, -30, [0, 18.4, -7, 3.5]),
        (4, "carrier", "noise", -6, -30, 0),
        (16, "noise", "noise", -6, 50, 0),
    ],
)
def test_interferer_various_arrays_and_angles_is_detected(
    rng, num_channels, reference, interferer, level_db, angle_deg, delays
):
    assert (
        measure_with_interferer(rng, num_channels, interferer, level_db, angle_deg, reference, delays)[0].reason
        == "second_signal"
    )


@pytest.mark.parametrize("interferer", ["another carrier", "voice channel", "noise"])
def test_interferer_weak_leaves_measurement_accurate(rng, interferer):
    result, phases = measure_with_interferer(rng, 4, interferer, -23, delays=[0, 0.3, 18.4, -7.2])
    assert result.reason is None
    np.testing.assert_allclose(result.calibration.phase_deg, phases, atol=0.6)
    np.testing.assert_allclose(result.calibration.delay_samples, [0, 0.3, 18.4, -7.2], atol=0.004)


@pytest.mark.parametrize("snr_db", [0, 20, 60])
@pytest.mark.parametrize("kind", ["carrier", "voice channel", "tenth of the band", "noise"])
def test_interference_receiver_impairments_no_false_alarm(rng, kind, snr_db):
    unequal_amplitudes = np.array([1, 1, 3, 1, 2])[:, None]
    signals = receivers.simulate_plane_wave(SIGNALS[kind](rng), 5, snr_db=snr_db) * unequal_amplitudes
    ripple = 1 + 0.05 * np.exp(
        2j * np.pi * np.outer(rng.uniform(2, 6, 5), np.fft.fftfreq(SAMPLE_COUNT))
    )  # 0.4 dB and 3 degrees
    filtered = np.fft.ifft(np.fft.fft(signals) * ripple)
    samples = receivers.simulate_receivers(
        rng, filtered, [0, -3, 2, 6, -10], rng.uniform(-180, 180, 5), [0, 0.5, 3, -2, 0]
    )
    image = 0.03 * samples.conj()
    assert measure_splitter_calibration(samples + image).reason is None


def test_interference_aliasing_no_false_alarm(rng):
    frequencies = np.fft.fftfreq(2 * SAMPLE_COUNT, 0.5)
    filtered = np.fft.fft(receivers.generate_noise(rng, 2 * SAMPLE_COUNT)) / np.sqrt(1 + (frequencies / 0.5) ** 12)
    delayed = np.fft.ifft(filtered * np.exp(-2j * np.pi * np.outer([0, 0.3, 0.5, 0.8], frequencies)))
    assert (
        measure_splitter_calibration(30 * delayed[:, ::2] + receivers.generate_noise(rng, 4, SAMPLE_COUNT)).reason
        is None
    )


def test_interference_noisy_generator_no_false_alarm(rng):
    generator = SIGNALS["carrier"](rng) + 0.03 * SIGNALS["noise"](rng)
    samples = receivers.simulate_receivers(
        rng, receivers.simulate_plane_wave(generator, 4, snr_db=50), 0, [0, 50, 90, 20], [0, 18, 0, 500]
    )
    assert measure_splitter_calibration(samples).reason is None


def test_interference_independent_drifts_report_incoherent(rng):
    samples = receivers.simulate_receivers(rng, receivers.simulate_plane_wave(SIGNALS["noise"](rng), 4))
    drifts = np.array([receivers.generate_tone(cycles / SAMPLE_COUNT, SAMPLE_COUNT) for cycles in (0, 0.4, 0.9, 0)])
    assert measure_splitter_calibration(samples * drifts).reason == "incoherent"
