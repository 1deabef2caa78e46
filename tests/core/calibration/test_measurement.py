"""Measurement of delays, gains and phases on a reference signal."""

import numpy as np
import pytest
from gnuradio.mskai import core
from gnuradio.mskai.core.calibration import measurement

from tests import antennas, receivers
from tests.scenes import RECORDINGS_DIRECTORY, requires_recordings

SAMPLE_COUNT = 2**15
GAINS_DB, PHASES_DEG = [0, -3, 2, -20], [0, 100, -170, 45]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def measure_splitter_calibration(samples, known_delays=None):
    channel_count = len(samples)
    return measurement.measure_calibration(
        samples, np.ones(channel_count), np.array(known_delays or [0.0] * channel_count)
    )


def simulate_splitter(rng, signal, delays=0, snr_db=20):
    return receivers.simulate_receivers(
        rng, receivers.simulate_plane_wave(signal, 4, snr_db=snr_db), GAINS_DB, PHASES_DEG, delays
    )


@pytest.mark.parametrize("delays", [[0, 0.5, -0.02, 18.4], [0, 1000.3, -1000.7, -8000]])
@pytest.mark.parametrize("scale", [1e-15, 1, 1e15])
def test_measurement_wideband_gives_delay_gain_and_phase(rng, delays, scale):
    result = measure_splitter_calibration(
        simulate_splitter(rng, receivers.generate_noise(rng, SAMPLE_COUNT), delays) * np.float32(scale)
    )
    assert (result.reason, result.channels, result.delay_measured) == (None, (), True)
    np.testing.assert_allclose(result.calibration.delay_samples, delays, atol=0.002)
    np.testing.assert_allclose(result.calibration.gain_db, GAINS_DB, atol=0.02)
    np.testing.assert_allclose(result.calibration.phase_deg, PHASES_DEG, atol=0.15)
    np.testing.assert_allclose(result.coherence, [1, *[100 / 101] * 3], atol=0.001)


@pytest.mark.parametrize("snr_db", [0, 10, 60])
def test_measurement_integer_delays_are_exact(rng, snr_db):
    result = measure_splitter_calibration(
        simulate_splitter(rng, receivers.generate_noise(rng, SAMPLE_COUNT), [0, 0, 18, -7], snr_db)
    )
    assert (result.reason, result.calibration.delay_samples) == (None, (0, 0, 18, -7))


def test_measurement_bandlimited_reference_gives_delays(rng):
    result = measure_splitter_calibration(
        simulate_splitter(rng, receivers.generate_bandlimited_noise(rng, SAMPLE_COUNT, 0.1, 0.2), [0, 0.3, 40.5, -7.2])
    )
    np.testing.assert_allclose(result.calibration.delay_samples, [0, 0.3, 40.5, -7.2], atol=0.02)


def test_measurement_periodic_reference_gives_smallest_delays(rng):
    result = measure_splitter_calibration(
        simulate_splitter(rng, np.tile(receivers.generate_noise(rng, 1024), SAMPLE_COUNT // 1024), [0, 5, -300, 18])
    )
    assert result.calibration.delay_samples == (0, 5, -300, 18)


def test_measurement_burst_reference_succeeds(rng):
    result = measure_splitter_calibration(
        simulate_splitter(rng, receivers.generate_noise(rng, SAMPLE_COUNT) * (np.arange(SAMPLE_COUNT) % 20_000 < 3000))
    )
    assert result.reason is None
    np.testing.assert_allclose(result.calibration.phase_deg, PHASES_DEG, atol=0.4)


@pytest.mark.parametrize("snr_db", [3, 100])
@pytest.mark.parametrize("frequency", [0.01, -0.31])
def test_measurement_tone_keeps_known_delays(rng, frequency, snr_db):
    delays = [0, 0, 18.4, -5]
    result = measure_splitter_calibration(
        simulate_splitter(
            rng, receivers.generate_tone(round(frequency * SAMPLE_COUNT) / SAMPLE_COUNT, SAMPLE_COUNT), delays, snr_db
        ),
        delays,
    )
    assert (result.reason, result.delay_measured) == (None, False)
    assert list(result.calibration.delay_samples) == delays
    np.testing.assert_allclose(result.calibration.phase_deg, PHASES_DEG, atol=0.8)
    np.testing.assert_allclose(result.calibration.gain_db, GAINS_DB, atol=0.1)


def test_measurement_low_snr_channel_gain_is_unbiased(rng):
    signals = receivers.simulate_plane_wave(receivers.generate_noise(rng, SAMPLE_COUNT), 3) * [[1], [0.1], [1]]
    np.testing.assert_allclose(
        measure_splitter_calibration(receivers.simulate_receivers(rng, signals)).calibration.gain_db,
        [0, -20, 0],
        atol=0.15,
    )


@pytest.mark.parametrize("faulty", [(0,), (2,), (0, 1), (1, 3)])
@pytest.mark.parametrize("level", [0, 1], ids=["dead", "noise only"])
def test_measurement_incoherent_channels_are_identified(rng, faulty, level):
    samples = simulate_splitter(rng, receivers.generate_noise(rng, SAMPLE_COUNT), [0, 3, 18.4, -100])
    samples[list(faulty)] = level * receivers.generate_noise(rng, len(faulty), SAMPLE_COUNT)
    result = measure_splitter_calibration(samples)
    assert (result.reason, result.channels) == ("incoherent", faulty)


@pytest.mark.parametrize(("noise", "offset"), [(1, 0), (1, 30), (0, 0), (0, 0.3)])
@pytest.mark.parametrize("num_channels", [2, 4])
def test_measurement_noise_or_dc_gives_no_reference(rng, noise, offset, num_channels):
    result = measure_splitter_calibration(
        (noise * receivers.generate_noise(rng, num_channels, SAMPLE_COUNT) + offset).astype(np.complex64)
    )
    assert (result.reason, result.channels) == ("no_reference", tuple(range(num_channels)))


@pytest.mark.parametrize(("snr_db", "reason"), [(-1, None), (-3, "no_reference")])
def test_measurement_below_minus_2_db_snr_fails(rng, snr_db, reason):
    assert (
        measure_splitter_calibration(
            simulate_splitter(rng, receivers.generate_noise(rng, SAMPLE_COUNT), snr_db=snr_db)
        ).reason
        == reason
    )


def test_measurement_nonfinite_sample_fails(rng):
    samples = simulate_splitter(rng, receivers.generate_noise(rng, SAMPLE_COUNT))
    samples[1, 5], samples[3, -1] = np.nan, np.inf
    result = measure_splitter_calibration(samples)
    assert (result.reason, result.channels) == ("bad_samples", (1, 3))


def test_measurement_slow_drift_is_unstable(rng):
    samples = simulate_splitter(rng, receivers.generate_noise(rng, SAMPLE_COUNT))
    samples[2] *= receivers.generate_tone(0.05 / SAMPLE_COUNT, SAMPLE_COUNT)
    result = measure_splitter_calibration(samples)
    assert min(result.coherence) > 0.95
    assert (result.reason, result.channels) == ("unstable", (2,))


def test_measurement_late_reference_is_unstable(rng):
    signals = receivers.simulate_plane_wave(receivers.generate_noise(rng, SAMPLE_COUNT), 4)
    signals[:, : SAMPLE_COUNT // 20] = receivers.simulate_plane_wave(
        receivers.generate_noise(rng, SAMPLE_COUNT // 20), 4, angle_deg=20
    )
    assert measure_splitter_calibration(receivers.simulate_receivers(rng, signals)).reason == "unstable"


@pytest.mark.parametrize("length", [measurement.MIN_MEASUREMENT_SAMPLES, 4096])
def test_measurement_short_accepts_reference_and_rejects_noise(rng, length):
    for _ in range(50):
        assert (
            measure_splitter_calibration(
                simulate_splitter(rng, receivers.generate_noise(rng, length), [0, 2.5, -9, 0], snr_db=6)
            ).reason
            is None
        )
        assert (
            measure_splitter_calibration(receivers.generate_noise(rng, 2, length).astype(np.complex64)).reason
            == "no_reference"
        )


def compute_dipole_ring_sweep():
    angles_deg = np.arange(-180.0, 180, 30)
    return "ring", angles_deg, antennas.compute_dipole_steering("ring", 5, 0.33, angles_deg).T


def load_nec_line_sweep():
    sweeps = np.load(RECORDINGS_DIRECTORY / "nec-sweeps.npz")
    return "line", sweeps["line_deg"], sweeps["line"] / np.abs(sweeps["line"]).mean()


@pytest.mark.parametrize(
    "sweep", [compute_dipole_ring_sweep, pytest.param(load_nec_line_sweep, marks=requires_recordings)]
)
def test_calibration_strong_coupling_splitter_is_more_accurate(rng, sweep):
    """Check the manual's advice: a transmitter calibration includes coupling that is valid only at its own angle."""
    geometry, angles_deg, responses = sweep()
    errors, signal = np.exp(2j * np.pi * rng.random(5)), 10 * receivers.generate_noise(rng, 4096)

    def measure_rms_error_deg(true_steering, assumed_steering):
        samples = np.outer(errors * true_steering, signal) + receivers.generate_noise(rng, 5, 4096)
        measured = measurement.measure_calibration(
            samples.astype(np.complex64), assumed_steering / assumed_steering[0], np.zeros(5)
        )
        assert measured.reason is None
        corrected = (
            antennas.simulate_received_snapshots((errors * responses)[..., None], 256, 30)
            / measured.calibration.complex_gains[:, None]
        )
        result = core.estimate(corrected, 1, geometry=geometry, spacing=0.33)
        return antennas.compute_rms(antennas.compute_matched_errors_deg(result.angles_deg, angles_deg[:, None]))

    (broadside_response,) = responses[angles_deg == 0]
    transmitter_error_deg = measure_rms_error_deg(
        broadside_response, antennas.compute_ideal_steering(geometry, 5, 0.33, np.zeros(1))[:, 0]
    )
    assert transmitter_error_deg > 1.5 * measure_rms_error_deg(np.ones(5), np.ones(5))
