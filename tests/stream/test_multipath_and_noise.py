"""Bearings under multipath, ambient noise and channel faults, in scenes generated without the product's simulator."""

import numpy as np
import pytest
from gnuradio import mskai
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings
from scipy import special

from tests.receivers import generate_noise

SAMPLE_RATE_HZ, FRAME_LENGTH, CENTER_FREQ_HZ, RADIUS_WAVELENGTHS = 50e3, 1350, 433.92e6, 0.2 * 433.92e6 / 299_792_458
TUNING = {"sample_rate": SAMPLE_RATE_HZ, "center_freq": CENTER_FREQ_HZ}
RING = {"geometry": "ring", "radius_m": 0.2, "bands": "auto"} | TUNING
LINE = {"spacing": 0.35} | TUNING


def compute_ring_steering(angles_deg):
    return np.exp(
        2j * np.pi * RADIUS_WAVELENGTHS * np.cos(np.radians(angles_deg) - 2 * np.pi * np.arange(5)[:, None] / 5)
    )


def compute_line_steering(angles_deg):
    return np.exp(2j * np.pi * 0.35 * np.arange(4)[:, None] * np.sin(np.radians(angles_deg)))


def generate_fm_signal(rng, length=FRAME_LENGTH, offset_hz=8e3, snr_db=27):
    """Generate FM with 2.5 kHz deviation, ``snr_db`` above unit noise in a bandwidth of 12.5 kHz."""
    voice = np.convolve(rng.standard_normal(length + 16), np.hanning(17) / 2.45, "valid")
    phase = 2 * np.pi * np.cumsum(offset_hz + 1500 * voice) / SAMPLE_RATE_HZ
    return np.sqrt(10 ** (snr_db / 10) * 12.5e3 / SAMPLE_RATE_HZ) * np.exp(1j * phase)


def draw_channel_errors(rng, size=5):
    return 10 ** (rng.normal(0, 0.5, (size, 1)) / 20) * np.exp(1j * np.radians(rng.normal(0, 3, (size, 1))))


def generate_multipath_gains(rng, angles_deg, levels_db, doppler_hz, length=FRAME_LENGTH):
    """Generate the time-varying complex gain from a transmitter to each ring element, shape (5, length)."""
    phase_cycles = np.reshape(doppler_hz, (-1, 1)) * np.arange(length) / SAMPLE_RATE_HZ + rng.random(
        (len(angles_deg), 1)
    )
    return compute_ring_steering(angles_deg) * 10 ** (np.array(levels_db) / 20) @ np.exp(2j * np.pi * phase_cycles)


def compute_error_deg(angle_deg, true_deg):
    return np.abs((np.asarray(angle_deg) - true_deg + 180) % 360 - 180)


def group_by_frame(messages, frames):
    return [[message for message in messages if message["offset"] == frame * FRAME_LENGTH] for frame in range(frames)]


def list_primary_bearings(messages):
    return [
        (angle, uncertainty_deg)
        for message in messages
        for angle, uncertainty_deg, usable, is_echo in zip(
            message["angles_deg"], message["uncertainty_deg"], message["usable"], message["is_echo"], strict=True
        )
        if usable and not is_echo
    ]


def analyse_multipath_scenes(levels_db, doppler_hz, frames=200, seed=0, **options):
    """Analyse one random scene per frame, and return the messages and the line-of-sight angle of each frame."""
    rng = np.random.default_rng(seed)
    true_deg, frame_samples = rng.uniform(-180, 180, frames), []
    for angle in true_deg:
        angles = angle + np.append(0, rng.uniform(30, 330, len(levels_db)))
        frame_samples.append(
            draw_channel_errors(rng)
            * generate_multipath_gains(rng, angles, [0, *levels_db], [0, *doppler_hz])
            * generate_fm_signal(rng)
        )
    samples = np.hstack(frame_samples) + generate_noise(rng, 5, frames * FRAME_LENGTH)
    return group_by_frame(mskai.analyse(samples, FRAME_LENGTH, "auto", **RING | options), frames), true_deg


@pytest.mark.parametrize(
    ("levels_db", "doppler_hz", "options"),
    [
        ([-6], [0], {}),
        ([-8], [25], {}),
        ([-8], [25], {"bands": None}),
        ([-9, -11, -13], [-20, 12, 28], {}),
        ([-8], [150], {"center_freq": 5.5 * CENTER_FREQ_HZ, "radius_m": 0.2 / 5.5}),
    ],
    ids=["still", "moving", "moving, without bands", "three", "at 2.4 GHz"],
)
def test_multipath_single_transmitter_has_one_primary_bearing(levels_db, doppler_hz, options):
    frames, true_deg = analyse_multipath_scenes(levels_db, doppler_hz, **options)
    single_bearings = [
        (*primary[0], expected_deg)
        for primary, expected_deg in zip(map(list_primary_bearings, frames), true_deg, strict=True)
        if len(primary) == 1
    ]
    angles, uncertainties_deg, expected_angles_deg = np.transpose(single_bearings)
    assert len(single_bearings) >= 0.85 * len(frames)
    assert np.mean(compute_error_deg(angles, expected_angles_deg) > np.maximum(3, 3 * uncertainties_deg)) <= 0.04
    if doppler_hz == [25]:
        assert np.mean([sum(messages[0]["is_echo"]) == 1 for messages in frames]) > 0.9


@pytest.mark.parametrize("level_db", [-10, -6])
def test_snr_with_multipath_is_unchanged(level_db):
    def measure_snr_db(levels_db):
        frames, _ = analyse_multipath_scenes(levels_db, [0] * len(levels_db), frames=40)
        return np.median([max(messages[0]["snr_db"]) for messages in frames])

    direct_only_snr_db = measure_snr_db([])
    assert direct_only_snr_db > 25
    assert measure_snr_db([level_db]) == pytest.approx(direct_only_snr_db, abs=1.5)


@pytest.mark.parametrize("bands", ["auto", None])
def test_cochannel_transmitters_give_two_primary_bearings(bands):
    rng = np.random.default_rng(1)
    samples = compute_ring_steering([-70, 40]) @ [
        generate_fm_signal(rng, 30 * FRAME_LENGTH),
        generate_fm_signal(rng, 30 * FRAME_LENGTH, snr_db=21),
    ]
    messages = mskai.analyse(
        draw_channel_errors(rng) * samples + generate_noise(rng, 5, 30 * FRAME_LENGTH),
        FRAME_LENGTH,
        "auto",
        **RING | {"bands": bands},
    )
    for frame_messages in group_by_frame(messages, 30):
        assert sorted(angle for angle, _ in list_primary_bearings(frame_messages)) == pytest.approx([-70, 40], abs=4)


@pytest.mark.parametrize("separation_deg", [20, 30])
def test_close_transmitters_with_array_errors_are_resolved(separation_deg):
    rng = np.random.default_rng(14)
    steering = np.array(
        [draw_channel_errors(rng) * compute_ring_steering([10, 10 + separation_deg]) for _ in range(100)]
    )
    frames = 10 * steering @ generate_noise(rng, 100, 2, 1024) + generate_noise(rng, 100, 5, 1024)
    array = {"geometry": "ring", "spacing": 2 * RADIUS_WAVELENGTHS * np.sin(np.pi / 5)}
    covariances = frames @ frames.conj().swapaxes(1, 2) / 1024
    for result in (
        mskai.core.estimate(frames, "auto", **array),
        mskai.core.estimate_covariance(covariances, "auto", 1024, **array),
    ):
        assert np.mean(result.num_sources == 2) > 0.9


def test_bearing_single_channel_interference_stays_usable():
    rng = np.random.default_rng(15)
    angles_deg = rng.uniform(-170, 170, 100)
    frames = 10 * np.array([compute_ring_steering([angle]) for angle in angles_deg]) @ generate_noise(rng, 100, 1, 1024)
    frames += generate_noise(rng, 100, 5, 1024)
    frames[:, 2] += 7 * generate_noise(rng, 100, 1024)
    result = mskai.core.estimate(frames, "auto", geometry="ring", spacing=2 * RADIUS_WAVELENGTHS * np.sin(np.pi / 5))
    is_found = result.usable & (np.abs(result.angles_deg - angles_deg[:, None]) < 5)
    assert is_found.any(1).mean() > 0.95


def test_multipath_flag_common_carrier_is_not_set():
    rng, length = np.random.default_rng(12), 30 * FRAME_LENGTH
    modulations = [np.convolve(rng.standard_normal(length + 16), np.hanning(17) / 2.45, "valid") for _ in range(2)]
    signals = 12 * np.exp(2j * np.pi * 8e3 * np.arange(length) / SAMPLE_RATE_HZ + 0.6j * np.array(modulations))
    messages = mskai.analyse(
        compute_ring_steering([-70, 40]) @ signals + generate_noise(rng, 5, length), FRAME_LENGTH, "auto", **RING
    )
    assert (
        np.mean([len(list_primary_bearings(frame_messages)) == 2 for frame_messages in group_by_frame(messages, 30)])
        > 0.9
    )


def test_multipath_flag_delayed_wideband_path_is_set():
    rng, length = np.random.default_rng(13), 16384
    spectrum = generate_noise(rng, length) * (np.abs(np.fft.fftfreq(length) - 0.2) < 0.05)
    signal = 30 * np.fft.ifft(spectrum, norm="ortho")
    samples = compute_ring_steering([20, 130]) @ [signal, 0.4 * np.roll(signal, 10)] + generate_noise(rng, 5, length)
    (message,) = mskai.analyse(samples, length, "auto", **RING | {"sample_rate": 2e6})
    assert message["is_echo"].tolist() == [0, 1]


def test_multipath_flag_alternating_transmitters_is_not_set():
    rng = np.random.default_rng(2)
    is_on = np.arange(FRAME_LENGTH) * 3 // FRAME_LENGTH == np.arange(3)[:, None]
    samples = compute_ring_steering([-120, -10, 100]) @ (is_on * generate_fm_signal(rng)) + generate_noise(
        rng, 5, FRAME_LENGTH
    )
    (message,) = mskai.analyse(samples, FRAME_LENGTH, "auto", **RING | {"bands": None})
    assert [angle for angle, _ in list_primary_bearings([message])] == pytest.approx([-120, -10, 100], abs=1)


def test_multipath_flag_chunked_long_frame_is_set():
    rng = np.random.default_rng(3)
    samples = generate_multipath_gains(rng, [20, 130], [0, -8], [0, 25], 60_000) * generate_fm_signal(
        rng, 60_000
    ) + generate_noise(rng, 5, 60_000)
    settings = EstimatorSettings(5, 60_000, "auto", **RING | {"bands": None})
    for split_indices in [], range(7001, 60_000, 7001):
        estimator = StreamEstimator(settings, print)
        (report,) = [
            chunk_report
            for chunk in np.split(samples.astype(np.complex64), split_indices, 1)
            for chunk_report in estimator.process_samples(chunk)
        ]
        assert report.is_echo == [0, 1]


def test_multipath_flag_covariance_input_is_none():
    steering = compute_line_steering([20])
    result = mskai.core.estimate_covariance(steering @ steering.conj().T + np.eye(4), 1, 100, spacing=0.35)
    assert result.is_echo is None
    assert result.usable.tolist() == [True]


def test_bearings_random_phases_are_rarely_usable():
    rng = np.random.default_rng(4)
    steering = compute_ring_steering(rng.uniform(-180, 180, 1000)).T[..., None] * np.exp(
        2j * np.pi * rng.random((1000, 5, 1))
    )
    gains = 10 ** (rng.normal(0, 0.5, steering.shape) / 20)
    frames = 20 * gains * steering * generate_noise(rng, 1000, 1, 64) + generate_noise(rng, 1000, 5, 64)
    result = mskai.core.estimate(frames, "auto", geometry="ring", spacing=2 * RADIUS_WAVELENGTHS * np.sin(np.pi / 5))
    assert result.usable.any(1).mean() <= 0.05


def test_bearing_high_elevation_is_usable():
    rng = np.random.default_rng(5)
    elevated_steering = np.exp(1j * np.angle(compute_ring_steering([60])) * np.cos(np.radians(45)))
    (message,) = mskai.analyse(
        draw_channel_errors(rng) * elevated_steering * generate_fm_signal(rng) + generate_noise(rng, 5, FRAME_LENGTH),
        FRAME_LENGTH,
        "auto",
        **RING,
    )
    assert "poor_fit" in message["flags"]
    assert [angle for angle, _ in list_primary_bearings([message])] == pytest.approx([60], abs=4)


def generate_ambient_noise(rng, origin, length):
    """Generate ambient noise on the line array, 8 dB above the receiver noise, which is included."""
    distances = 0.35 * np.abs(np.arange(4) - np.arange(4)[:, None])
    if origin == "one side":
        angles = np.arange(360)
        correlation = (
            compute_line_steering(angles)
            * (1 + np.sin(np.radians(angles)))
            @ compute_line_steering(angles).conj().T
            / 360
        )
    else:
        correlation = np.sinc(2 * distances) if origin == "sky" else special.j0(2 * np.pi * distances)
    return np.linalg.cholesky(10**0.8 * correlation + np.eye(4)) @ generate_noise(rng, 4, length)


@pytest.mark.parametrize("origin", ["sky", "horizon", "one side"])
@pytest.mark.parametrize("num_sources", ["auto", 1, 3])
def test_ambient_noise_only_gives_no_primary_bearing(origin, num_sources):
    rng = np.random.default_rng(6)
    samples = draw_channel_errors(rng, 4) * generate_ambient_noise(rng, origin, 10 * FRAME_LENGTH)
    assert list_primary_bearings(mskai.analyse(samples, FRAME_LENGTH, num_sources, **LINE)) == []


@pytest.mark.parametrize("origin", ["sky", "horizon", "one side"])
@pytest.mark.parametrize("bands", ["auto", None])
def test_ambient_noise_with_signal_gives_bearing_and_snr(origin, bands):
    rng = np.random.default_rng(7)
    length = 40 * FRAME_LENGTH
    signal = compute_line_steering([25]) * generate_fm_signal(rng, length, snr_db=26)
    messages = mskai.analyse(
        draw_channel_errors(rng, 4) * (signal + generate_ambient_noise(rng, origin, length)),
        8 * FRAME_LENGTH,
        "auto",
        bands=bands,
        **LINE,
    )
    assert [angle for angle, _ in list_primary_bearings(messages)] == pytest.approx([25] * 5, abs=3)
    for message in messages:
        width_hz = message.get("bandwidth_hz", SAMPLE_RATE_HZ)
        assert message["snr_db"] == pytest.approx([26 - 8.6 + 10 * np.log10(12.5e3 / width_hz)], abs=2)


def test_bearings_overloaded_band_are_rarely_wrong():
    rng, frame_samples = np.random.default_rng(8), []
    true_deg = rng.uniform(-60, 60, (100, 5))
    for angles in true_deg:
        frame_samples.append(
            compute_line_steering(angles) @ [generate_fm_signal(rng) for _ in angles]
            + generate_noise(rng, 4, FRAME_LENGTH)
        )
    frames = group_by_frame(mskai.analyse(np.hstack(frame_samples), FRAME_LENGTH, "auto", bands="auto", **LINE), 100)
    has_wrong_bearing = [
        any(
            compute_error_deg(angle, expected_deg).min() > max(3, 3 * uncertainty_deg)
            for angle, uncertainty_deg in list_primary_bearings(messages)
        )
        for messages, expected_deg in zip(frames, true_deg, strict=True)
    ]
    assert all(frames)
    assert np.mean(has_wrong_bearing) <= 0.1


@pytest.mark.parametrize(("size", "length"), [(2, 2), (2, 4), (4, 2)])
def test_std_deg_shortest_frames_covers_95_percent(size, length):
    rng = np.random.default_rng(9)
    frames = 10 * compute_line_steering([20])[:size] * generate_noise(rng, 3000, 1, length) + generate_noise(
        rng, 3000, size, length
    )
    result = mskai.core.estimate(frames, 1, spacing=0.35)
    assert 0.94 <= np.mean(np.abs(result.angles_deg - 20) < 2 * result.std_deg) <= 0.97


def collect_cable_warnings(samples):
    """Return the stream time in seconds and the text of each channel fault warning."""
    warnings, now_s = [], 0.0
    estimator = StreamEstimator(
        EstimatorSettings(5, FRAME_LENGTH, "auto", hop=4 * FRAME_LENGTH, **RING),
        lambda text: warnings.append((now_s, text)),
    )
    for start in range(0, samples.shape[1], 10_000):
        now_s = (start + 10_000) / SAMPLE_RATE_HZ
        list(estimator.process_samples(samples[:, start : start + 10_000].astype(np.complex64)))
    return [(time_s, text) for time_s, text in warnings if "cable" in text]


@pytest.mark.parametrize("is_moving", [True, False])
@pytest.mark.slow
def test_fault_detector_ignores_fading_and_reports_cable(is_moving):
    rng, length = np.random.default_rng(10), round(8 * SAMPLE_RATE_HZ)
    if is_moving:
        channel_gains = generate_multipath_gains(rng, [0, 100, 170, 260], [0, -2, -3, -4], [15, -4, -17, 1], length)
    else:
        # A multipath component that nearly cancels the direct path at antenna 3.
        direct, echo = compute_ring_steering([10]), compute_ring_steering([140])
        channel_gains = direct - 0.9 * echo * direct[3] / echo[3]
    signal, receiver_noise = (
        draw_channel_errors(rng) * channel_gains * generate_fm_signal(rng, length),
        generate_noise(rng, 5, length),
    )
    assert collect_cable_warnings(signal + receiver_noise) == []
    if not is_moving:
        signal = compute_ring_steering([10]) * generate_fm_signal(rng, length)
    signal[2, round(3 * SAMPLE_RATE_HZ) :] *= 0.05
    (time_s, text), *_ = collect_cable_warnings(signal + receiver_noise)
    assert "channel 2" in text
    assert 3 < time_s < 6


@pytest.mark.parametrize("remove_dc", [None, True, False])
def test_multipath_of_removed_dc_carrier_is_not_primary(remove_dc):
    rng = np.random.default_rng(11)
    samples = 12 * generate_multipath_gains(rng, [40, -100], [0, -8], [0, 25], 5 * FRAME_LENGTH) + generate_noise(
        rng, 5, 5 * FRAME_LENGTH
    )
    messages = mskai.analyse(samples, FRAME_LENGTH, "auto", remove_dc=remove_dc, **RING)
    assert len(messages) >= 5
    assert [angle for angle, _ in list_primary_bearings(messages) if compute_error_deg(angle, 40) > 10] == []
