"""Source waveforms: carriers, band-limited Gaussian noise and FM voice, with on-off keying."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

# Empirical: matrix products of this length are efficient but start no BLAS threads. Reads are multiples of it.
WAVEFORM_BLOCK_LENGTH = 2048
# Design parameters of the Kaiser-windowed sinc interpolator: taps per polyphase branch, and window shape.
_TAP_COUNT = 12
_KAISER_BETA = 9.0
# FFT bins across the passband, which set the band edge resolution to 1 / 256 of the bandwidth.
_MIN_PASSBAND_BINS = 256
# Nominal parameters of narrowband FM voice.
_SPEECH_BAND_HZ, _SYLLABLE_BANDWIDTH_HZ = (300.0, 3000.0), 6.0
_PEAK_DEVIATION_HZ = 2500.0


class Emission(NamedTuple):
    """Spectrum and keying of one source, as received.

    Attributes:
        normalized_frequency: Center frequency in cycles per sample.
        normalized_bandwidth: Bandwidth in cycles per sample, or 0 for a carrier.
        relative_power: Total power relative to the noise in the entire stream, at an SNR of 0 dB.
        on_s: Duration of each transmission.
        off_s: Duration of each pause, or 0 for a continuous source.
        start_s: Start time of one transmission.
    """

    normalized_frequency: float
    normalized_bandwidth: float
    relative_power: float
    on_s: float
    off_s: float
    start_s: float


def generate_white_noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Draw unit-power circular Gaussian complex64 samples by inverse transform sampling.

    The 16-bit lookup table is six times as fast as NumPy's normal generator.
    """
    value_count = 2 * math.prod(shape)
    indices = rng.bit_generator.random_raw(-(-value_count // 4)).view(np.uint16)[:value_count]
    return _build_gaussian_table().take(indices, mode="wrap").view(np.complex64).reshape(shape)


@cache
def _build_gaussian_table() -> np.ndarray:
    return (special.ndtri((np.arange(2**16) + 0.5) / 2**16) * math.sqrt(0.5)).astype(np.float32)


@cache
def _build_vorbis_window(length: int) -> np.ndarray:
    """Return the Vorbis window, which is power-complementary at 50% overlap."""
    ramp = np.sin(np.pi / length * (np.arange(length) + 0.5))
    return np.sin(np.pi / 2 * ramp**2).astype(np.float32)


class BandlimitedWaveform:
    """Continuous unit-power Gaussian signal, or a carrier if the bandwidth is 0.

    The signal is generated at two to four times its bandwidth. One polyphase filter then interpolates it and shifts its
    frequency.

    Args:
        rng: Random number generator.
        normalized_frequency: Center frequency in cycles per sample.
        normalized_bandwidth: Bandwidth in cycles per sample, from 0 to 1.
    """

    def __init__(self, rng: np.random.Generator, normalized_frequency: float, normalized_bandwidth: float) -> None:
        self._rng, self._normalized_frequency, self._normalized_bandwidth = (
            rng,
            normalized_frequency,
            normalized_bandwidth,
        )
        self._phase_cycles = rng.random()
        self._interpolation_factor = (
            min(WAVEFORM_BLOCK_LENGTH, 2 ** max(0, math.floor(-math.log2(2 * normalized_bandwidth))))
            if normalized_bandwidth
            else WAVEFORM_BLOCK_LENGTH
        )
        phase_indices = np.arange(self._interpolation_factor)
        tap_offsets = _TAP_COUNT / 2 - 1 + phase_indices / self._interpolation_factor - np.arange(_TAP_COUNT)[:, None]
        taper = np.i0(_KAISER_BETA * np.sqrt(1 - (2 * tap_offsets / _TAP_COUNT) ** 2)) / np.i0(_KAISER_BETA)
        taps = np.sinc(tap_offsets) * taper if normalized_bandwidth else np.full(tap_offsets.shape, 1 / _TAP_COUNT)
        self._polyphase_taps = (taps * np.exp(2j * np.pi * normalized_frequency * phase_indices)).astype(np.complex64)
        self._block_phasors = np.exp(
            2j * np.pi * normalized_frequency * np.arange(0, WAVEFORM_BLOCK_LENGTH, self._interpolation_factor)
        ).astype(np.complex64)
        self._baseband: np.ndarray = np.empty(0, np.complex64)
        self._tail: np.ndarray | None = None

    def read_samples(self, sample_count: int) -> np.ndarray:
        """Return the next `sample_count` complex64 samples, a multiple of `WAVEFORM_BLOCK_LENGTH`."""
        if self._normalized_bandwidth == 1:
            return generate_white_noise(self._rng, sample_count)
        baseband_count, block_count = sample_count // self._interpolation_factor, sample_count // WAVEFORM_BLOCK_LENGTH
        while len(self._baseband) < baseband_count + _TAP_COUNT:
            self._baseband = np.concatenate([self._baseband, self._generate_baseband()])
        history = self._baseband[: baseband_count + _TAP_COUNT - 1]
        self._baseband = self._baseband[baseband_count:]

        start_phasors = np.exp(
            2j
            * np.pi
            * (self._phase_cycles + self._normalized_frequency * WAVEFORM_BLOCK_LENGTH * np.arange(block_count))
        ).astype(np.complex64)
        self._phase_cycles = (self._phase_cycles + self._normalized_frequency * sample_count) % 1
        phasors = start_phasors[:, None] * self._block_phasors
        if self._interpolation_factor == 1:
            return history[:sample_count] * phasors.ravel()
        windows = sliding_window_view(history, baseband_count) * phasors.ravel()
        return (windows.T.reshape(block_count, -1, _TAP_COUNT) @ self._polyphase_taps).ravel()

    def _generate_baseband(self) -> np.ndarray:
        """Generate the next low-rate samples by overlap-add of windowed inverse FFTs of random passband spectra."""
        if not self._normalized_bandwidth:
            return np.ones(WAVEFORM_BLOCK_LENGTH, np.complex64)
        normalized_bandwidth = self._normalized_bandwidth * self._interpolation_factor
        fft_size = max(2 * WAVEFORM_BLOCK_LENGTH, 2 ** math.ceil(math.log2(_MIN_PASSBAND_BINS / normalized_bandwidth)))
        passband_bins = np.arange(
            -int(normalized_bandwidth * fft_size / 2), int(normalized_bandwidth * fft_size / 2) + 1
        )
        spectrum = np.zeros(fft_size, np.complex64)
        spectrum[passband_bins] = generate_white_noise(self._rng, len(passband_bins)) * np.float32(
            len(passband_bins) ** -0.5
        )
        head, tail = (fft.ifft(spectrum, norm="forward") * _build_vorbis_window(fft_size)).reshape(2, -1)
        previous_tail, self._tail = self._tail, tail
        return head[:0] if previous_tail is None else previous_tail + head


class FmVoiceWaveform:
    """Unit-power narrowband FM at `offset_hz`, modulated by soft-limited speech-band noise with a syllabic envelope."""

    def __init__(self, rng: np.random.Generator, offset_hz: float, sample_rate: float) -> None:
        low, high = (frequency_hz / sample_rate for frequency_hz in _SPEECH_BAND_HZ)
        self._speech = BandlimitedWaveform(rng, (low + high) / 2, high - low)
        self._syllables = BandlimitedWaveform(rng, 0, _SYLLABLE_BANDWIDTH_HZ / sample_rate)
        self._normalized_frequency, self._deviation = offset_hz / sample_rate, _PEAK_DEVIATION_HZ / sample_rate
        self._phase_cycles = rng.random()

    def read_samples(self, sample_count: int) -> np.ndarray:
        """Return the next `sample_count` complex64 samples, a multiple of `WAVEFORM_BLOCK_LENGTH`."""
        audio = np.tanh(
            self._speech.read_samples(sample_count).real * np.abs(self._syllables.read_samples(sample_count))
        )
        phases_cycles = self._phase_cycles + np.cumsum(
            self._normalized_frequency + self._deviation * audio.astype(float)
        )
        self._phase_cycles = phases_cycles[-1] % 1
        phases = (2 * np.pi * (phases_cycles - np.floor(phases_cycles))).astype(np.float32)
        return np.cos(phases) + 1j * np.sin(phases)


def compute_keying_envelope(
    emission: Emission, start_time_s: float, sample_count: int, sample_rate: float
) -> np.ndarray | bool:
    """Return the amplitude envelope from `start_time_s`, shape (sample_count,).

    The result is True instead if the source is fully on for the entire interval, and False if it is off.
    """
    if not emission.relative_power or not emission.off_s:
        return emission.relative_power > 0
    period_s = emission.on_s + emission.off_s
    # Raised-cosine edges, as in a real transmitter, prevent wideband key clicks.
    edge_s = min(
        emission.on_s / 20, 4 / (emission.normalized_bandwidth * sample_rate) if emission.normalized_bandwidth else 1e-3
    )
    first_phase_s = (start_time_s - emission.start_s) % period_s
    last_phase_s = first_phase_s + sample_count / sample_rate
    if edge_s <= first_phase_s and last_phase_s <= emission.on_s - edge_s:
        return True
    if emission.on_s <= first_phase_s and last_phase_s <= period_s:
        return False
    cycle_times_s = first_phase_s + np.arange(sample_count) / sample_rate
    cycle_times_s -= period_s * np.floor(cycle_times_s / period_s)
    ramp = (np.minimum(cycle_times_s, emission.on_s - cycle_times_s) / edge_s).clip(0, 1).astype(np.float32)
    return np.sin(np.pi / 2 * ramp) ** 2
