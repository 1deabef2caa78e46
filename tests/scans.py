"""A scanning receiver that synthesises samples only for the estimator's frames, and its transmitters."""

import logging
from typing import NamedTuple

import numpy as np
from gnuradio.mskai.scanning.plan import ScanPlan
from gnuradio.mskai.scanning.schedule import ScanSchedule
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings
from gnuradio.mskai.util.rate_limit import RateLimitedLogger
from scipy import fft

from tests.crowds import WidebandScene, make_uca_positions

SAMPLE_RATE_HZ, FRAME_LENGTH, HOP_S = 2.4e6, 4096, 0.5
RADIUS_M, START_HZ, START_UNIX_TIME = 0.2, 430e6, 1_800_000_000
# A carrier, and the bandwidths of modulated signals.
BANDWIDTHS_HZ = (0, 12.5e3, 25e3, 100e3)


class Transmitter(NamedTuple):
    freq_hz: float
    bandwidth_hz: float
    snr_db: float
    angle_deg: float
    switch_times_s: np.ndarray  # On from the first, off from the second, and so on.

    def is_on(self, times_s):
        return np.searchsorted(self.switch_times_s, times_s, "right") % 2 == 1


def draw_transmitters(seed, count, span_hz, duration_s, max_cycle_s=120):
    """Draw transmitters at least 150 kHz apart. A third are steady. The others' on and off times are exponential."""
    rng = np.random.default_rng(seed)
    offsets_hz = np.sort(rng.uniform(0, span_hz - 150e3 * count, count)) + 150e3 * (np.arange(count) + 0.5)
    transmitters = []
    for index, offset_hz in enumerate(offsets_hz):
        duty_cycle, cycle_s = rng.uniform(0.1, 0.8), rng.uniform(max_cycle_s / 10, max_cycle_s)
        periods_s = rng.exponential(cycle_s * np.array([1 - duty_cycle, duty_cycle]), (int(duration_s), 2))
        switch_times_s = periods_s.cumsum() if index % 3 else np.zeros(1)
        freq_hz = START_HZ + round(offset_hz / 12.5e3) * 12.5e3
        bandwidth_hz, snr_db, angle_deg = rng.choice(BANDWIDTHS_HZ), rng.uniform(10, 30), rng.uniform(-180, 180)
        transmitters.append(Transmitter(freq_hz, bandwidth_hz, snr_db, angle_deg, switch_times_s))
    return transmitters


def synthesize_frame(rng, transmitters, tuning_hz, time_s):
    """Return one frame, shape (5, N). The anti-aliasing filter falls by 40 dB from 45% to 50% of the sample rate."""
    positions = make_uca_positions(5, RADIUS_M * tuning_hz / 299792458)
    scene = WidebandScene(rng, length=FRAME_LENGTH, rate=SAMPLE_RATE_HZ, center_freq=tuning_hz, positions=positions)
    for transmitter in transmitters:
        offset_hz = transmitter.freq_hz - tuning_hz
        if abs(offset_hz) < SAMPLE_RATE_HZ / 2 and transmitter.is_on(time_s):
            snr_db = transmitter.snr_db - 800 * max(abs(offset_hz) / SAMPLE_RATE_HZ - 0.45, 0)
            if transmitter.bandwidth_hz:
                scene.add_flat_signal(offset_hz, transmitter.bandwidth_hz, snr_db, transmitter.angle_deg)
            else:
                scene.add_waveform(np.exp(2j * np.pi * rng.random()), offset_hz, 12.5e3, snr_db, transmitter.angle_deg)
    return fft.ifft(scene.spectrum, norm="ortho")


def simulate_scan(seed, transmitters, span_hz, duration_s):
    """Run the scanner's schedule and the estimator, with 2 degrees of phase error in each channel.

    Returns:
        The estimator's reports, and the time and center frequency of each frame that follows settling, shape (F, 2).
    """
    rng, hop = np.random.default_rng(seed), round(HOP_S * SAMPLE_RATE_HZ)
    gains = np.exp(1j * np.radians(rng.normal(0, 2, (5, 1)))).astype(np.complex64)
    options = {"num_sources": "auto", "bands": "auto", "geometry": "ring", "radius_m": RADIUS_M, "phase_error_deg": 2}
    plan = ScanPlan(SAMPLE_RATE_HZ, None, START_HZ, START_HZ + span_hz)
    settings = EstimatorSettings(
        5,
        FRAME_LENGTH,
        hop=hop,
        settle_samples=hop,
        sample_rate=SAMPLE_RATE_HZ,
        center_freq=plan.tunings_hz[0],
        **options,
    )
    estimator = StreamEstimator(settings, logging.warning)
    requests_hz = [plan.tunings_hz[0]]
    schedule = ScanSchedule(
        plan, 3 * HOP_S, None, 15.0, requests_hz.append, RateLimitedLogger(logging.warning), lambda: 0.0
    )
    samples = np.zeros((5, hop), np.complex64)
    reports, frames, tuning_hz = [], [], None
    for index in range(round(duration_s / HOP_S)):
        tags = [] if index else [(0, "rx_time", (START_UNIX_TIME, 0.0))]
        if requests_hz[-1] == tuning_hz:
            frames.append((index * HOP_S, tuning_hz))
            samples[:, :FRAME_LENGTH] = gains * synthesize_frame(rng, transmitters, tuning_hz, index * HOP_S)
        else:
            tuning_hz = requests_hz[-1]
            tags.append((index * hop, "rx_freq", tuning_hz))
        for report in estimator.process_samples(samples, tags):
            reports.append(report)
            schedule.process_report(report)
    return reports, np.array(frames)


def compute_true_duty_cycle(transmitter, frames):
    """Return the fraction of the frames with `transmitter` in the central 80% of their span in which it was on."""
    times_s = frames[np.abs(frames[:, 1] - transmitter.freq_hz) <= 0.4 * SAMPLE_RATE_HZ, 0]
    return transmitter.is_on(times_s).mean()
