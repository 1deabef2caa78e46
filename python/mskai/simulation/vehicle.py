"""Time-varying multipath channel from the town's transmitters to an array on the vehicle."""

import math

import numpy as np

from ..core.arrays.base import compute_steering_matrix
from ..core.arrays.factory import SPEED_OF_LIGHT_MPS
from .route import CRUISE_SPEED_M_S
from .town import CHANNEL_BANDWIDTH_HZ, Town
from .waveforms import WAVEFORM_BLOCK_LENGTH, Emission, FmVoiceWaveform, compute_keying_envelope

# Scenario parameters: residual error of each channel after calibration.
_GAIN_ERROR_STD_DB, _PHASE_ERROR_STD_DEG = 0.5, 3.0
# Derived: the channel is interpolated linearly over this distance. A phase step of x = 2 pi 0.03 radians gives an error
# of x^2 / 8, which is below -45 dB.
_UPDATE_DISTANCE_WAVELENGTHS = 0.03


class VehicleChannelModel:
    """Generator of the signals that the vehicle's array receives.

    Args:
        town: Transmitters, reflectors and route.
        seed: Seed of the waveforms and channel errors.
        positions_m: Element positions, shape (M, 2) or (M, 3), with the y axis towards 0 degrees.
        center_freq: Center frequency in Hz.
        sample_rate: Sample rate in Hz.

    Attributes:
        complex_gains: Residual gain error of each channel, shape (M,), which the caller applies.
    """

    def __init__(self, town: Town, seed: int, positions_m: np.ndarray, center_freq: float, sample_rate: float) -> None:
        rng = np.random.default_rng([seed, 1])
        gains_db, phases_deg = rng.standard_normal((len(positions_m), 2)).T * [
            [_GAIN_ERROR_STD_DB],
            [_PHASE_ERROR_STD_DEG],
        ]
        self.complex_gains = 10 ** (gains_db / 20) * np.exp(1j * np.radians(phases_deg))
        self.town = town
        self._positions_m = np.pad(positions_m, ((0, 0), (0, 3 - positions_m.shape[1])))
        self._center_freq, self._sample_rate = center_freq, sample_rate
        self._waveforms = [
            FmVoiceWaveform(rng, transmitter.offset_hz, sample_rate) for transmitter in town.transmitters
        ]
        update_interval_s = _UPDATE_DISTANCE_WAVELENGTHS * SPEED_OF_LIGHT_MPS / center_freq / CRUISE_SPEED_M_S
        self._update_interval_samples = min(
            WAVEFORM_BLOCK_LENGTH, 2 ** max(0, math.floor(math.log2(update_interval_s * sample_rate)))
        )

    def generate_received_samples(self, start_time_s: float, sample_count: int) -> np.ndarray:
        """Return complex64 samples, shape (M, sample_count), scaled for noise of unit power.

        `sample_count` must be a multiple of `WAVEFORM_BLOCK_LENGTH`.
        """
        received = np.zeros((len(self._positions_m), sample_count), np.complex64)
        times_s = start_time_s + np.arange(0, sample_count + 1, self._update_interval_samples) / self._sample_rate
        ramp = np.arange(self._update_interval_samples, dtype=np.float32) / self._update_interval_samples
        normalized_bandwidth = CHANNEL_BANDWIDTH_HZ / self._sample_rate
        for index, (transmitter, waveform) in enumerate(zip(self.town.transmitters, self._waveforms, strict=True)):
            emission = Emission(
                0, normalized_bandwidth, normalized_bandwidth, transmitter.on_s, transmitter.off_s, transmitter.start_s
            )
            envelope = compute_keying_envelope(emission, start_time_s, sample_count, self._sample_rate)
            if envelope is False or not sample_count:
                continue
            signal = (
                waveform.read_samples(sample_count)
                * envelope
                * np.float32(math.sqrt(normalized_bandwidth * 10 ** (transmitter.snr_db / 10)))
            )
            channel_vectors = self._compute_channel_vectors(index, times_s)[..., None]
            interpolated_vectors = channel_vectors[:, :-1] + np.diff(channel_vectors, axis=1) * ramp
            received += interpolated_vectors.reshape(received.shape) * signal
        return received

    def _compute_channel_vectors(self, transmitter_index: int, times_s: np.ndarray) -> np.ndarray:
        """Return the sum over all paths of the amplitude times the steering vector, shape (M, T)."""
        wavelength_m = SPEED_OF_LIGHT_MPS / (self._center_freq + self.town.transmitters[transmitter_index].offset_hz)
        angles_rad, amplitudes = self.town.compute_propagation_paths(transmitter_index, times_s, wavelength_m)
        steering_vectors = compute_steering_matrix(self._positions_m / wavelength_m, np.degrees(angles_rad))
        return np.einsum("tmp,tp->mt", steering_vectors, amplitudes).astype(np.complex64)
