"""The default options on the samples of an imperfect receiver, and with too few sources or coordinates."""

import numpy as np
import pytest
from gnuradio.mskai import core
from gnuradio.mskai.messages.reports import BearingReport
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings
from scipy import fft, signal

from tests.random_receiver import apply_channel_filter, compute_ring_steering, generate_noise
from tests.scenes import compute_ula_steering

BAND_TUNING = {"sample_rate": 1e6, "center_freq": 4e8}
BAND_SELECTIONS = ["auto", [(4e8, 25e3)]]
RING = {"geometry": "ring", "spacing": 0.56 * np.sin(np.pi / 5)}  # a radius of 0.28 wavelengths


def estimate_stream(samples, frame_length=1024, *arguments, chunk_length=2**20, **options):
    """Return the bearing reports and the log messages."""
    log_messages, reports = [], []
    estimator = StreamEstimator(
        EstimatorSettings(len(samples), frame_length, *arguments, **options), log_messages.append
    )
    for start in range(0, samples.shape[1], chunk_length):
        reports += estimator.process_samples(samples[:, start : start + chunk_length].astype(np.complex64))
    return [report for report in reports if isinstance(report, BearingReport)], log_messages


def apply_ideal_filter(samples, bandwidth_fraction):
    return fft.ifft(fft.fft(samples) * (np.abs(fft.fftfreq(samples.shape[1])) < bandwidth_fraction / 2))


def apply_butterworth_filter(samples, bandwidth_fraction):
    return signal.sosfilt(signal.butter(6, bandwidth_fraction, output="sos"), samples)


def list_usable(reports, field="angles_deg"):
    return np.array([value for report in reports for value in np.compress(report.usable, getattr(report, field))])


def generate_ula_samples(rng, angles_deg, snr_db, sample_count, channel_count=4, bandwidth_fraction=1):
    signals = apply_channel_filter(generate_noise(rng, len(angles_deg), sample_count), bandwidth_fraction)
    steering = compute_ula_steering(channel_count, angles_deg, 0.5) * 10 ** (np.array(snr_db) / 20)
    return steering @ signals + generate_noise(rng, channel_count, sample_count)


@pytest.mark.parametrize(("frame_length", "offset_db"), [(1024, -10), (1024, -17), (1024, 40), (64, -3), (16, 10)])
def test_dc_offset_alone_gives_no_bearing(frame_length, offset_db):
    samples = generate_noise(np.random.default_rng(1), 4, 200 * frame_length) + 10 ** (offset_db / 20)
    reports, log_messages = estimate_stream(samples, frame_length)
    assert len(list_usable(reports)) <= 4
    assert sum("remove_dc=False" in text for text in log_messages) == 1


@pytest.mark.parametrize("snr_db", [0, 30])
@pytest.mark.parametrize("num_sources", [1, "auto"])
def test_dc_offset_beside_source_leaves_its_bearing(snr_db, num_sources):
    samples = generate_ula_samples(np.random.default_rng(2), [-33], snr_db, 20 * 1024) + 1.4
    assert list_usable(estimate_stream(samples, 1024, num_sources)[0]) == pytest.approx([-33] * 20, abs=1)


@pytest.mark.parametrize("bands", BAND_SELECTIONS)
@pytest.mark.parametrize("offset", [0.06, 1.4])
def test_dc_offset_with_bands_gives_no_bearing(bands, offset):
    samples = generate_noise(np.random.default_rng(3), 4, 4 * 16384) + offset
    reports, log_messages = estimate_stream(samples, 16384, "auto", bands=bands, **BAND_TUNING)
    assert reports == []
    assert "remove_dc=False" in log_messages[0]


@pytest.mark.parametrize("bands", BAND_SELECTIONS)
def test_dc_offset_with_bands_keeps_carrier_within_one_bin(bands):
    carrier = compute_ula_steering(4, [-33], 0.5) * np.exp(2j * np.pi * 200 / 1e6 * np.arange(4 * 16384))
    samples = carrier + generate_noise(np.random.default_rng(4), 4, 4 * 16384) + 1.4
    reports, _ = estimate_stream(samples, 16384, bands=bands, **BAND_TUNING)
    assert list_usable(reports) == pytest.approx([-33] * 4, abs=0.5)
    assert list_usable(reports, "power_db") == pytest.approx([0] * 4, abs=1)


@pytest.mark.parametrize(
    ("channel_count", "frame_length", "bandwidth_fraction"), [(4, 1024, 1), (4, 1024, 0.05), (40, 25, 1), (4, 5, 1)]
)
def test_zero_mean_samples_give_core_angles(channel_count, frame_length, bandwidth_fraction):
    rng = np.random.default_rng(5)
    samples = generate_ula_samples(rng, [-20, 15], 10, 50 * frame_length, channel_count, bandwidth_fraction)
    frames = samples.astype(np.complex64).reshape(channel_count, 50, -1).swapaxes(0, 1)
    reports, log_messages = estimate_stream(samples, frame_length, 2)
    np.testing.assert_allclose([report.angles_deg for report in reports], core.estimate(frames, 2).angles_deg, 1e-14)
    assert not any("DC" in text for text in log_messages)


@pytest.mark.parametrize("bandwidth_fraction", [0.5, 0.15, 0.01])
@pytest.mark.parametrize("num_sources", [1, "auto"])
def test_filtered_noise_gives_no_bearing(bandwidth_fraction, num_sources):
    samples = apply_channel_filter(generate_noise(np.random.default_rng(6), 4, 200 * 1024), bandwidth_fraction)
    assert len(list_usable(estimate_stream(samples, 1024, num_sources)[0])) <= 4


@pytest.mark.parametrize(("floor", "bandwidth_fraction"), [(0, 1), (0.1, 1), (0.1, 0.3)])
def test_noise_bursts_give_no_bearing(floor, bandwidth_fraction):
    noise = apply_channel_filter(generate_noise(np.random.default_rng(17), 4, 200 * 1024), bandwidth_fraction)
    envelope = np.where(np.arange(200 * 1024) % 1024 > 900, 1, floor)
    assert len(list_usable(estimate_stream(noise * envelope)[0])) <= 4


def test_iq_image_in_short_frames_is_not_usable():
    samples = generate_ula_samples(np.random.default_rng(18), [25], 40, 100 * 64)
    angles_deg = list_usable(estimate_stream(samples + 0.1 * samples.conj(), 64, "auto")[0])
    assert np.sum(np.abs(angles_deg - 25) < 1) == 100
    assert len(angles_deg) <= 102


@pytest.mark.parametrize("bands", ["auto", [(4e8, 4e5)]])
def test_filtered_noise_with_bands_gives_no_bearing(bands):
    samples = apply_channel_filter(generate_noise(np.random.default_rng(19), 4, 50 * 8192), 0.08)
    assert len(list_usable(estimate_stream(samples, 8192, bands=bands, **BAND_TUNING)[0])) <= 1


@pytest.mark.parametrize(
    ("apply_filter", "bandwidth_fraction", "frame_length"),
    [
        (apply_channel_filter, 0.01, 2048),
        (apply_channel_filter, 0.01, 8192),
        (apply_butterworth_filter, 0.01, 4096),
        (apply_ideal_filter, 0.03, 8192),
        (apply_ideal_filter, 0.3, 4096),
    ],
)
def test_band_search_stopband_leakage_gives_no_bearing(apply_filter, bandwidth_fraction, frame_length):
    samples = apply_filter(generate_noise(np.random.default_rng(1), 4, 50 * frame_length), bandwidth_fraction)
    assert len(list_usable(estimate_stream(samples, frame_length, bands="auto", **BAND_TUNING)[0])) <= 1


def test_band_search_filtered_weak_signal_gives_one_bearing_per_frame():
    samples = apply_channel_filter(generate_ula_samples(np.random.default_rng(21), [20], -6, 30 * 8192), 0.03)
    reports, _ = estimate_stream(samples, 8192, bands="auto", **BAND_TUNING)
    assert list_usable(reports) == pytest.approx([20] * 30, abs=5)


def test_filtered_weak_signal_has_correct_std():
    samples = apply_channel_filter(generate_ula_samples(np.random.default_rng(7), [20], -5, 200 * 1024), 0.15)
    reports, _ = estimate_stream(samples)
    errors_deg = list_usable(reports) - 20
    assert len(errors_deg) >= 195
    assert np.std(errors_deg / list_usable(reports, "std_deg")) == pytest.approx(1, abs=0.15)


def test_weak_carrier_in_white_noise_keeps_all_snapshots():
    carrier = 0.25 * compute_ula_steering(4, [20], 0.5) * np.exp(0.3j * np.arange(50 * 1024))
    samples = carrier + generate_noise(np.random.default_rng(8), 4, 50 * 1024)
    expected = core.estimate(samples.reshape(4, 50, -1).swapaxes(0, 1), 1).std_deg[:, 0]
    assert list_usable(estimate_stream(samples)[0], "std_deg") == pytest.approx(expected, rel=1e-3)


def test_filtered_long_frame_is_independent_of_chunks():
    samples = apply_channel_filter(generate_ula_samples(np.random.default_rng(9), [20], 0, 2**17), 0.04) + 0.5
    (whole,), (chunked,) = (estimate_stream(samples, 2**17, chunk_length=length)[0] for length in (2**17, 5000))
    white_std_deg = core.estimate(samples, 1, remove_dc=True).std_deg[0]
    assert chunked.std_deg[0] == pytest.approx(whole.std_deg[0], rel=1e-3)
    assert whole.std_deg[0] == pytest.approx(white_std_deg / 0.04**0.5, rel=0.15)


@pytest.mark.parametrize("angles_deg", [[25], [-30, 20]])
def test_phase_error_default_covers_errors_without_residual(angles_deg):
    rng, channel_count = np.random.default_rng(10), len(angles_deg) + 1
    gains = np.exp(1j * np.radians(rng.normal(0, 3, (channel_count, 200)))).repeat(256, 1)
    samples = gains * generate_ula_samples(rng, angles_deg, 20, 200 * 256, channel_count)
    coverages = []
    for options in {}, {"phase_error_deg": 0}:
        reports, _ = estimate_stream(samples, 256, len(angles_deg), **options)
        errors_deg = np.abs(np.subtract([report.angles_deg for report in reports], angles_deg))
        coverages.append(np.mean(errors_deg < 2 * np.array([report.uncertainty_deg for report in reports])))
    assert coverages[0] > 0.9 > coverages[1]


@pytest.mark.parametrize(("angles_deg", "snr_db"), [([-5, 21], 10), ([-5, 21], 0), ([-5, 10], 20), ([-30, -5, 20], 10)])
def test_bearing_between_sources_is_flagged_unusable(angles_deg, snr_db):
    reports, _ = estimate_stream(generate_ula_samples(np.random.default_rng(11), angles_deg, snr_db, 30 * 1024))
    assert [(list(report.usable), "poor_fit" in report.flags) for report in reports] == [([0], True)] * 30


def test_bearing_between_sources_on_ring_is_unusable():
    rng = np.random.default_rng(12)
    samples = 3 * compute_ring_steering(5, [0, 40], 0.28) @ generate_noise(rng, 2, 10240) + generate_noise(
        rng, 5, 10240
    )
    assert [list(report.usable) for report in estimate_stream(samples, **RING)[0]] == [[0]] * 10


def test_bearing_of_stronger_source_stays_usable():
    samples = generate_ula_samples(np.random.default_rng(13), [-5, 21], [10, 3], 30 * 1024)
    assert list_usable(estimate_stream(samples)[0]) == pytest.approx([-5] * 30, abs=3)


@pytest.mark.parametrize(
    ("elevation_deg", "options", "expected_count"),
    [
        (75, {}, 1),
        (75, {"bands": [(4e8 + 1e5, 1e5)], **BAND_TUNING}, 1),
        (75, {"elevation": True}, 0),
        (0, {"reverse_channels": True}, 0),
    ],
)
def test_high_source_logs_elevation_as_remedy(elevation_deg, options, expected_count):
    rng, steering = np.random.default_rng(14), compute_ring_steering(5, [30], 0.28 * np.cos(np.radians(elevation_deg)))
    samples = 3 * steering * generate_noise(rng, 1, 8 * 4096) + generate_noise(rng, 5, 8 * 4096)
    _, log_messages = estimate_stream(samples, 4096, chunk_length=4096, **RING, **options)
    assert sum("set elevation" in text for text in log_messages) == expected_count


def test_lost_calibration_does_not_log_elevation():
    rng = np.random.default_rng(15)
    phases = np.exp(2j * np.pi * rng.random((5, 40))).repeat(1024, 1)
    samples = 3 * phases * generate_noise(rng, 1, 40 * 1024) + generate_noise(rng, 5, 40 * 1024)
    assert estimate_stream(samples, **RING)[1] == []


def test_elevation_on_small_square_covers_multipath():
    rng, frame_count = np.random.default_rng(16), 300
    paths = compute_ring_steering(4, rng.uniform(0, 360, frame_count), 0.08) * generate_noise(rng, 1, frame_count)
    signatures = (compute_ring_steering(4, [30], 0.075) + 0.2 * paths).repeat(64, 1)
    samples = 300 * signatures * generate_noise(rng, 1, 64 * frame_count) + generate_noise(rng, 4, 64 * frame_count)
    reports, _ = estimate_stream(samples, 64, geometry="ring", spacing=0.08 * 2**0.5, elevation=True)
    errors_deg = np.abs(list_usable(reports) - 30)
    assert len(errors_deg) > 0.8 * frame_count
    assert np.mean(errors_deg > np.maximum(3, 3 * list_usable(reports, "uncertainty_deg"))) < 0.03
