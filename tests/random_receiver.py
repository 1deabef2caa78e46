"""A random receiver with the impairments of low-cost SDRs. It shares no code with the package."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from tests.scenes import compute_ula_steering

FRAME_LENGTH = 1024
SNR_DB = 10


class Reception(NamedTuple):
    """Received samples, and the truth at each sample."""

    samples: np.ndarray
    options: dict  # the array's shape and size, which a user must give
    tags: list  # (offset, key, value)
    angles_deg: np.ndarray  # of the transmitter on the tagged frequency, or NaN if it is silent
    is_settled: np.ndarray  # False for a quarter of a second after each retune


def generate_noise(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def compute_ring_steering(channel_count, angles_deg, radius_wavelengths):
    element_angles = 2 * np.pi * np.arange(channel_count)[:, None] / channel_count
    return np.exp(2j * np.pi * radius_wavelengths * np.cos(np.radians(angles_deg) - element_angles))


def apply_channel_filter(samples, bandwidth_fraction):
    """Apply a low-pass filter, circularly, that preserves the power of white noise."""
    if bandwidth_fraction == 1:
        return samples
    taps = signal.firwin(int(12 / bandwidth_fraction) | 1, bandwidth_fraction)
    extended = np.hstack([samples[:, 1 - len(taps) :], samples])
    return signal.oaconvolve(extended, taps[None] / np.linalg.norm(taps), "valid", axes=1)


def generate_waveform(rng, sample_count, bandwidth_fraction):
    """Return a carrier, an FM signal or a noise-like signal of unit power within the receiver's passband."""
    offset = rng.choice([-1, 1]) * rng.uniform(0.05, 0.3) * bandwidth_fraction
    carrier = np.exp(2j * np.pi * offset * np.arange(sample_count))
    modulation = apply_channel_filter(generate_noise(rng, 1, sample_count), 0.2 * bandwidth_fraction)[0]
    return carrier * [1, np.exp(2j * modulation.real), modulation][rng.integers(3)]


def simulate_reception(seed, dwell_count=4):
    """Simulate dwells on random frequencies, with one transmitter at SNR_DB in the passband for part of the time."""
    rng = np.random.default_rng(seed)
    is_ring = rng.random() < 0.4
    channel_count = int(rng.choice([4, 5, 8] if is_ring else [2, 3, 4, 5, 8]))
    sample_rate_hz, bandwidth_fraction = rng.choice([24e3, 48e3]), rng.choice([1, 0.8, 0.4, 0.15, 0.05])
    frequencies_hz = np.append(470e6, rng.uniform(380e6, 470e6, dwell_count - 1))
    spacing = 0.33 if is_ring else 0.5

    waves, angles_deg, tags, offset = [], [], [(0, "rx_rate", sample_rate_hz)], 0
    for frequency_hz in frequencies_hz:
        length, angle_deg = int(sample_rate_hz * rng.uniform(0.7, 1)), rng.uniform(-1, 1) * (150 if is_ring else 55)
        scaled_spacing = spacing * frequency_hz / frequencies_hz[0]
        steering = (
            compute_ring_steering(channel_count, [angle_deg], scaled_spacing / 2 / np.sin(np.pi / channel_count))
            if is_ring
            else compute_ula_steering(channel_count, [angle_deg], scaled_spacing)
        )
        is_on = (np.arange(length) > rng.uniform(0.4, 0.8) * length) == rng.integers(2)
        waves.append(steering * generate_waveform(rng, length, bandwidth_fraction) * is_on)
        angles_deg.append(np.where(is_on, angle_deg, np.nan))
        tags.append((offset, "rx_freq", frequency_hz))
        offset += length
    samples, truth_deg = np.hstack(waves), np.concatenate(angles_deg)

    # Each retune is tagged early, while samples of the previous frequency still arrive.
    is_settled = np.ones(offset, bool)
    for index in range(2, len(tags)):
        retune_offset, key, frequency_hz = tags[index]
        tag_offset = retune_offset - int(sample_rate_hz * rng.uniform(0, 0.2))
        tags[index] = tag_offset, key, frequency_hz
        truth_deg[tag_offset:retune_offset] = np.nan
        is_settled[tag_offset : tag_offset + int(sample_rate_hz / 4)] = False

    def draw_gains(gain_db, phase_deg):
        gains_db, phases_deg = rng.normal(0, [gain_db, phase_deg], (channel_count, 2)).T[..., None]
        return 10 ** (gains_db / 20) * np.exp(1j * np.radians(phases_deg))

    samples = samples * np.sqrt(10 ** (SNR_DB / 10) * bandwidth_fraction) + generate_noise(rng, channel_count, offset)
    samples *= draw_gains(0.3, 2)
    samples = samples.real + 1j * draw_gains(0.3, 2) * samples.imag  # IQ imbalance
    dc_pattern = generate_noise(rng, channel_count, 1) if rng.random() < 0.5 else 1
    samples += dc_pattern * 10 ** (rng.uniform(-25, 6) / 20)
    components = np.clip(np.floor(samples.view(float) * rng.uniform(2, 10) + 128), 0, 255)
    samples = apply_channel_filter(((components - 127.4) / 128).view(complex), bandwidth_fraction)
    options = {"geometry": "ring", "spacing": spacing} if is_ring else {}
    return Reception(samples.astype(np.complex64), options, tags, truth_deg, is_settled)
