"""Signal and receiver error simulation, implemented independently of the package under test."""

import numpy as np


def generate_noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def generate_tone(frequency, length):
    return np.exp(2j * np.pi * frequency * np.arange(length))


def generate_bandlimited_noise(rng, length, low, high):
    """Return unit-power noise between frequencies `low` and `high`, in cycles per sample."""
    frequencies = np.fft.fftfreq(length)
    signal = np.fft.ifft(generate_noise(rng, length) * ((low <= frequencies) & (frequencies <= high)))
    return signal / signal.std()


def simulate_plane_wave(signal, num_channels, angle_deg=0, snr_db=20):
    """Return the noise-free samples of one source at a half-wavelength ULA, shape (num_channels, N)."""
    steering = np.exp(1j * np.pi * np.sin(np.radians(angle_deg)) * np.arange(num_channels))
    return 10 ** (snr_db / 20) * np.outer(steering, signal)


def simulate_receivers(rng, signals, gain_db=0, phase_deg=0, delay_samples=0):
    """Delay each row exactly (and circularly), add noise of unit power, and apply each receiver's gain and phase."""
    phase_ramps = np.exp(-2j * np.pi * np.outer(delay_samples, np.fft.fftfreq(signals.shape[1])))
    complex_gains = 10 ** (np.array(gain_db) / 20) * np.exp(1j * np.radians(phase_deg))
    received = np.fft.ifft(np.fft.fft(signals) * phase_ramps) + generate_noise(rng, *signals.shape)
    return (np.reshape(complex_gains, (-1, 1)) * received).astype(np.complex64)
