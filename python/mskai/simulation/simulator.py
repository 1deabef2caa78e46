"""Continuous sample stream from a simulated array with receiver gain, phase and delay errors."""

import copy
import dataclasses
import math
import secrets
import threading
from collections import deque
from typing import Any

import numpy as np

from ..core.arrays.base import compute_steering_matrix
from ..core.arrays.factory import SPEED_OF_LIGHT_MPS
from ..core.calibration import delay
from ..core.simulation import draw_circular_gaussian
from ..core.spacing import SpacingReference
from ..util import validation
from ..util.angles import wrap_azimuth_array
from .scenario import Scenario
from .town import SimulatedGpsFix, Town
from .vehicle import VehicleChannelModel
from .waveforms import WAVEFORM_BLOCK_LENGTH, BandlimitedWaveform, compute_keying_envelope, generate_white_noise

# A fixed chunk length makes the samples independent of the sizes of the reads.
_CHUNK_LENGTH = 4096
# Empirical: from this sample rate, longer chunks are needed to amortize the overhead of band-limited waveforms.
_MIN_LONG_CHUNK_RATE_HZ = 1e6
_LONG_CHUNK_LENGTH = 16384
# Resource limit: the steering vector of a moving source is constant for this many samples.
_STEERING_UPDATE_SAMPLES = 256


class ArraySimulator:
    """Generator of the simulated sample stream.

    Args:
        scenario: Initial simulation settings. The attribute holds the settings in effect.
        seed: Seed of the random number generator, or None for a random seed.
    """

    def __init__(self, scenario: Scenario, seed: int | None) -> None:
        self.scenario = self._requested_scenario = scenario
        self._spacing_reference = SpacingReference(scenario.center_freq)
        self._scenario_lock = threading.Lock()
        # Stream time at which each update is due, its settings, and whether it sets center_freq.
        self._pending_updates: deque[tuple[float, Scenario, bool]] = deque()
        self._retune_freq_hz: float | None = None
        self._seed = secrets.randbits(64) if seed is None else validation.validate_integer("seed", seed, 0, 2**128)
        self._rng = np.random.default_rng(self._seed)
        self._oscillator_phasors = self._draw_oscillator_phasors(scenario)
        self.town = Town(self._seed) if scenario.town else None
        self._vehicle_channel: VehicleChannelModel | None = None
        self._vehicle_channel_scenario: Scenario | None = None
        self._next_fix_s = 0
        self._echo_phases_cycles: dict[int, float] = {}
        self._delay_line: np.ndarray = np.empty((len(scenario.mixing_matrix), 0), np.complex64)
        self._output_buffer = self._delay_line
        self._waveforms: dict[tuple[int, float, float], BandlimitedWaveform] = {}
        self._elapsed_s = 0.0
        self._initial_angles_deg = scenario.source_angles_deg
        self._displacement_deg: np.ndarray = np.zeros(len(scenario.source_angles_deg))

    def update_scenario(self, changes: dict[str, Any]) -> None:
        """Change fields of the scenario, from any thread. Updates apply in order, each at the start of a chunk.

        An update with `center_freq` is a retune. It is delayed by `retune_latency_s`, and scales `spacing`.

        Raises:
            TypeError: A name is unknown, or a value has the wrong type.
            ValueError: A value is out of range or inconsistent with another.
        """
        with self._scenario_lock:
            previous = self._requested_scenario
            reference, changes = self._spacing_reference.apply_changes(previous.spacing, copy.deepcopy(changes))
            scenario = dataclasses.replace(previous, **changes)
            is_retune = changes.get("center_freq") is not None
            self._requested_scenario, self._spacing_reference = scenario, reference
            self._pending_updates.append((self._elapsed_s + is_retune * scenario.retune_latency_s, scenario, is_retune))

    def pop_retune(self) -> float | None:
        """Return the new center frequency in Hz if the last `read_samples` began with a retune, and otherwise None."""
        freq_hz, self._retune_freq_hz = self._retune_freq_hz, None
        return freq_hz

    def read_samples(self, max_sample_count: int) -> np.ndarray:
        """Return the next complex64 samples, shape (M, n), with 0 < n <= `max_sample_count`."""
        if not self._output_buffer.size:
            self._apply_due_updates()
            self._output_buffer = self._generate_chunk(self.scenario)
        samples, self._output_buffer = (
            self._output_buffer[:, :max_sample_count],
            self._output_buffer[:, max_sample_count:],
        )
        return samples

    def poll_gps_fixes(self) -> dict[int, SimulatedGpsFix]:
        """Return the GPS fixes generated since the last call, by stream time in seconds. Empty without a town."""
        if self.town is None:
            return {}
        seconds = range(self._next_fix_s, math.floor(self._elapsed_s) + 1)
        self._next_fix_s = seconds.stop
        return {second: self.town.simulate_gps_fix(second) for second in seconds}

    def _apply_due_updates(self) -> None:
        while self._pending_updates and self._pending_updates[0][0] <= self._elapsed_s:
            _, scenario, is_retune = self._pending_updates.popleft()
            if scenario.center_freq != self.scenario.center_freq:
                self._oscillator_phasors = self._draw_oscillator_phasors(scenario)
            if is_retune:
                self._retune_freq_hz = scenario.center_freq
            self.scenario = scenario

    def _draw_oscillator_phasors(self, scenario: Scenario) -> np.ndarray:
        """Return the phase factor, shape (M,), with which each receiver's oscillator locks to `center_freq`."""
        if scenario.retune_phases == "fixed":
            return np.ones(len(scenario.complex_gains))
        is_repeatable = scenario.retune_phases == "repeatable"
        rng = np.random.default_rng([self._seed, round(scenario.center_freq or 0)]) if is_repeatable else self._rng
        return np.exp(2j * np.pi * rng.random(len(scenario.complex_gains)))

    def _generate_chunk(self, scenario: Scenario) -> np.ndarray:
        """Generate one chunk of output, applying the receiver delays, noise and gains."""
        chunk_length = (
            _CHUNK_LENGTH
            if scenario.is_stationary_white or (scenario.sample_rate or 0) < _MIN_LONG_CHUNK_RATE_HZ
            else _LONG_CHUNK_LENGTH
        )
        leading_margin, trailing_margin = delay.compute_shift_margins(-scenario.channel_delays_samples)
        received = self._generate_receiver_inputs(
            scenario, max(0, leading_margin + chunk_length + trailing_margin - self._delay_line.shape[1])
        )
        if self._delay_line.size:
            received = np.hstack([self._delay_line, received])
        self._delay_line = received[:, chunk_length:]

        signal = delay.advance_channels(received, -scenario.channel_delays_samples, leading_margin, chunk_length)
        complex_gains = scenario.complex_gains * self._oscillator_phasors
        if self.town:
            complex_gains *= self._get_vehicle_channel(scenario, self.town).complex_gains
        if not scenario.is_stationary_white:
            signal += generate_white_noise(self._rng, *signal.shape)
            if (complex_gains != 1).any():
                signal *= complex_gains[:, None].astype(np.complex64)
            return signal
        if delay.has_fractional_shift(scenario.channel_delays_samples):
            # Compensate for the interpolator's band limit, to preserve the SNR.
            signal /= np.linalg.norm(delay.compute_interpolator_taps(0))
        noise = draw_circular_gaussian(self._rng, *signal.shape)
        return (complex_gains[:, None] * (signal + noise)).astype(np.complex64)

    def _generate_receiver_inputs(self, scenario: Scenario, sample_count: int) -> np.ndarray:
        """Generate at least `sample_count` samples per receiver input, and advance the simulation time."""
        if scenario.source_angles_deg != self._initial_angles_deg:
            self._initial_angles_deg, self._displacement_deg = (
                scenario.source_angles_deg,
                np.zeros(len(scenario.source_angles_deg)),
            )
        if scenario.is_stationary_white and (scenario.reference or not self._displacement_deg.any()):
            signals = draw_circular_gaussian(self._rng, scenario.mixing_matrix.shape[1], sample_count)
            # Unlike a matrix product, einsum starts no BLAS threads to compete with the other blocks.
            received = np.einsum("mp,pn->mn", scenario.mixing_matrix, signals).astype(np.complex64)
        else:
            received = self._generate_antenna_signals(
                scenario, -(-sample_count // WAVEFORM_BLOCK_LENGTH) * WAVEFORM_BLOCK_LENGTH
            )
        duration_s = received.shape[1] / scenario.sample_rate if scenario.sample_rate else 0
        self._elapsed_s += duration_s
        self._displacement_deg = wrap_azimuth_array(self._displacement_deg + scenario.angular_rates_deg_s * duration_s)
        return received

    def _generate_antenna_signals(self, scenario: Scenario, sample_count: int) -> np.ndarray:
        """Sum the direct paths, multipath, town signals and ambient noise. The shape is (M, sample_count)."""
        signals = self._generate_waveforms(scenario, sample_count)
        received = self._mix_direct_paths(scenario, signals)
        if not sample_count:
            return received
        if scenario.multipath_components:
            received += self._mix_multipath(scenario, signals)
        if self.town:
            received += self._get_vehicle_channel(scenario, self.town).generate_received_samples(
                self._elapsed_s, sample_count
            )
        if scenario.ambient_noise_mixing_matrix is not None:
            received += _multiply_blockwise(
                scenario.ambient_noise_mixing_matrix, generate_white_noise(self._rng, *received.shape)
            )
        return received

    def _get_vehicle_channel(self, scenario: Scenario, town: Town) -> VehicleChannelModel:
        """Return the cached vehicle channel model, rebuilding it if `scenario` has changed."""
        if self._vehicle_channel is None or scenario is not self._vehicle_channel_scenario:
            center_freq, sample_rate = scenario.center_freq or 0, scenario.sample_rate or 0
            positions_m = scenario.array_model.positions * SPEED_OF_LIGHT_MPS / center_freq
            self._vehicle_channel, self._vehicle_channel_scenario = (
                VehicleChannelModel(town, self._seed, positions_m, center_freq, sample_rate),
                scenario,
            )
        return self._vehicle_channel

    def _mix_multipath(self, scenario: Scenario, signals: np.ndarray) -> np.ndarray:
        """Return the sum of the multipath components, each with a random initial phase and its Doppler shift."""
        source_indices, angles_deg, levels_db, shifts_hz = map(
            np.array, zip(*scenario.multipath_components, strict=True)
        )
        sample_count, normalized_shifts = signals.shape[1], shifts_hz[:, None] / (scenario.sample_rate or 1)
        for echo_index in range(len(self._echo_phases_cycles), len(source_indices)):
            self._echo_phases_cycles[echo_index] = self._rng.random()
        phases_cycles = np.array([self._echo_phases_cycles[echo_index] for echo_index in range(len(source_indices))])[
            :, None
        ]
        self._echo_phases_cycles.update(enumerate((phases_cycles + normalized_shifts * sample_count).ravel() % 1))
        # exp(a + b) = exp(a) exp(b), and a product is far cheaper than an exponential for every sample.
        coarse_phasors = np.exp(
            2j * np.pi * (phases_cycles + normalized_shifts * np.arange(0, sample_count, _STEERING_UPDATE_SAMPLES))
        ).astype(np.complex64)
        fine_phasors = np.exp(2j * np.pi * normalized_shifts * np.arange(_STEERING_UPDATE_SAMPLES)).astype(np.complex64)
        doppler_phasors = (coarse_phasors[:, :, None] * fine_phasors[:, None]).reshape(
            len(source_indices), sample_count
        )
        elevations_deg, frequency_ratios = (
            scenario.elevations_deg[source_indices],
            scenario.frequency_ratios[source_indices],
        )
        steering_vectors = compute_steering_matrix(
            scenario.array_model.positions, angles_deg, elevations_deg, frequency_ratios
        ) * 10 ** (levels_db / 20)
        return _multiply_blockwise(
            steering_vectors,
            _multiply_blockwise(scenario.source_amplitude_matrix[source_indices], signals) * doppler_phasors,
        )

    def _generate_waveforms(self, scenario: Scenario, sample_count: int) -> np.ndarray:
        """Generate the keyed waveform of each source, shape (P, sample_count)."""
        keys = [
            (source_index, emission.normalized_frequency, emission.normalized_bandwidth)
            for source_index, emission in enumerate(scenario.emissions)
        ]
        self._waveforms = {key: self._waveforms.get(key) or BandlimitedWaveform(self._rng, *key[1:]) for key in keys}
        signals = np.zeros((len(keys), sample_count), np.complex64)
        for signal, emission, waveform in zip(signals, scenario.emissions, self._waveforms.values(), strict=True):
            envelope = compute_keying_envelope(emission, self._elapsed_s, sample_count, scenario.sample_rate or 1)
            if sample_count and envelope is not False:
                signal[:] = (
                    waveform.read_samples(sample_count)
                    if envelope is True
                    else waveform.read_samples(sample_count) * envelope
                )
        return signals

    def _mix_direct_paths(self, scenario: Scenario, signals: np.ndarray) -> np.ndarray:
        sample_count = signals.shape[1]
        if not signals.size:
            return np.zeros((len(scenario.complex_gains), sample_count), np.complex64)
        step_count = sample_count // _STEERING_UPDATE_SAMPLES
        step_times_s = (
            (np.arange(step_count if scenario.angular_rates_deg_s.any() else 1) + 0.5)
            * _STEERING_UPDATE_SAMPLES
            / (scenario.sample_rate or 1)
        )
        steering_vectors = scenario.compute_steering_vectors(
            self._displacement_deg + np.outer(step_times_s, scenario.angular_rates_deg_s)
        )
        return _multiply_blockwise(steering_vectors @ scenario.source_amplitude_matrix, signals)


def _multiply_blockwise(matrix: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Compute `matrix @ signals` in blocks too small to start BLAS threads. A 3-D `matrix` has one entry per block."""
    row_count, sample_count = matrix.shape[-2], signals.shape[1]
    product = np.empty((row_count, sample_count), np.complex64)
    signal_blocks = signals.reshape(len(signals), -1, _STEERING_UPDATE_SAMPLES).swapaxes(0, 1)
    np.matmul(
        matrix.astype(np.complex64),
        signal_blocks,
        out=product.reshape(row_count, -1, _STEERING_UPDATE_SAMPLES).swapaxes(0, 1),
    )
    return product
