"""Validated configuration of a simulated stream: the array, the sources and the receiver errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core import research
from ..core.arrays.base import ArrayModel, compute_steering_matrix
from ..core.arrays.validation import validate_angles
from ..core.calibration import delay
from ..core.simulation import build_source_covariance, compute_matrix_square_root
from ..util import validation
from . import environment, snapshots
from .town import CHANNEL_BANDWIDTH_HZ
from .waveforms import Emission

# Input limits, far beyond any physical value.
_MAX_FREQUENCY_HZ = 1e15
_MAX_DURATION_S = 1e9
# Resource limit, as a fraction of the sample rate: a narrower source needs too much start-up time and memory.
_MIN_NORMALIZED_BANDWIDTH = 1e-6


@dataclass(frozen=True)
class Scenario:
    """Immutable simulation settings. The fields are the arguments of `ula_source`, which documents them.

    Raises:
        TypeError: A field has the wrong type.
        ValueError: A field is out of range or inconsistent with another.
    """

    num_channels: int
    angles_deg: Any
    snr_db: Any
    spacing: float
    correlation: Any
    gain_db: Any
    phase_deg: Any
    delay_samples: Any
    reference: bool
    reference_snr_db: float
    geometry: str
    sample_rate: float | None
    center_freq: float | None
    freq_hz: Any
    bandwidth_hz: Any
    on_s: Any
    off_s: Any
    start_s: Any
    rate_deg_s: Any
    positions_m: Any
    elevation_deg: Any
    echoes: Any
    outside_noise_db: float | None
    outside_noise_from: str | float
    town: bool
    retune_latency_s: float = 0.0
    retune_phases: str = "fixed"

    def __post_init__(self) -> None:
        # Evaluating the cached properties validates every field now instead of in the running flowgraph.
        _ = (
            self.array_model,
            self.complex_gains,
            self.channel_delays_samples,
            self.source_amplitude_matrix,
            self.frequency_ratios,
            self.elevations_deg,
        )
        _ = self.multipath_components, self.ambient_noise_mixing_matrix, self.mixing_matrix
        if self.sample_rate is None and self.angular_rates_deg_s.any():
            raise _build_sample_rate_error("rate_deg_s")
        if self.sample_rate is None and any(echo.doppler_hz for echo in self.multipath_components):
            raise _build_sample_rate_error("a Doppler shift in echoes")
        if validation.validate_boolean("town", self.town):
            self._validate_town()
        validation.validate_choice("retune_phases", self.retune_phases, ("fixed", "repeatable", "random"))
        latency_s = validation.validate_number("retune_latency_s", self.retune_latency_s, 0, _MAX_DURATION_S, "seconds")
        if self.sample_rate is None and latency_s:
            raise _build_sample_rate_error("retune_latency_s")

    def _validate_town(self) -> None:
        if self.source_angles_deg:
            raise ValueError(
                validation.format_argument_error(
                    "angles_deg", self.angles_deg, "[] with town, which has its own sources"
                )
            )
        validation.validate_number(
            "with town, sample_rate", self.sample_rate, 2 * CHANNEL_BANDWIDTH_HZ, _MAX_FREQUENCY_HZ, "Hz"
        )
        validation.validate_number("with town, center_freq", self.center_freq, 1e6, 1e10, "Hz")

    @cached_property
    def mixing_matrix(self) -> np.ndarray:
        """Matrix (M, P) from independent unit-power signals to the receiver inputs, valid if `is_stationary_white`."""
        reference_snr_db = validation.validate_number("reference_snr_db", self.reference_snr_db, -300, 300, "dB")
        if validation.validate_boolean("reference", self.reference):
            return research.compute_steering_vectors(0, self.num_channels) * 10 ** (reference_snr_db / 20)
        return np.asarray(
            self.compute_steering_vectors(np.zeros(len(self.source_angles_deg))) @ self.source_amplitude_matrix
        )

    @cached_property
    def is_stationary_white(self) -> bool:
        """Whether all received signals are white, continuous and from fixed directions."""
        is_continuous_white = all(
            emission.normalized_bandwidth == emission.relative_power == 1 and not emission.off_s
            for emission in self.emissions
        )
        has_fixed_steering = not self.angular_rates_deg_s.any() and (self.frequency_ratios == 1).all()
        has_no_environment = (
            not self.multipath_components and self.ambient_noise_mixing_matrix is None and not self.town
        )
        return bool(self.reference or (is_continuous_white and has_fixed_steering and has_no_environment))

    @cached_property
    def array_model(self) -> ArrayModel:
        """Array model at the center frequency."""
        return snapshots.create_simulated_array(
            self.num_channels, self.geometry, self.spacing, self.positions_m, self._center_freq_hz
        )

    @cached_property
    def source_angles_deg(self) -> tuple[float, ...]:
        """Initial angle of each source."""
        return validate_angles("angles_deg", self.angles_deg, self.array_model)

    @cached_property
    def elevations_deg(self) -> np.ndarray:
        """Elevation of each source, shape (P,)."""
        return self._broadcast_per_source("elevation_deg", -90, 90, "degrees", 0)

    @cached_property
    def multipath_components(self) -> tuple[environment.MultipathComponent, ...]:
        """Validated `echoes`."""
        return environment.validate_echoes(self.echoes, len(self.source_angles_deg))

    @cached_property
    def ambient_noise_mixing_matrix(self) -> np.ndarray | None:
        """Matrix (M, M) from independent unit-power signals to the ambient noise, or None without ambient noise."""
        correlation = environment.compute_ambient_noise_correlation(self.array_model.positions, self.outside_noise_from)
        if self.outside_noise_db is None:
            return None
        level_db = validation.validate_number("outside_noise_db", self.outside_noise_db, -300, 300, "dB")
        return compute_matrix_square_root(10 ** (level_db / 10) * correlation).astype(np.complex64)

    @cached_property
    def angular_rates_deg_s(self) -> np.ndarray:
        """Angular rate of each source, shape (P,)."""
        return self._broadcast_per_source("rate_deg_s", -1e6, 1e6, "degrees a second", 0)

    @cached_property
    def emissions(self) -> list[Emission]:
        """Spectrum and keying of each source, clipped to the stream's band."""
        sample_rate = 1.0
        if self.sample_rate is not None:
            sample_rate = validation.validate_number("sample_rate", self.sample_rate, 1e-3, _MAX_FREQUENCY_HZ, "Hz")
        offsets = (self._source_frequencies_hz - self._center_freq_hz) / sample_rate
        bandwidths = self._broadcast_per_source("bandwidth_hz", 0, _MAX_FREQUENCY_HZ, "Hz", math.inf) / sample_rate
        on_s = self._broadcast_per_source("on_s", 1e-9, _MAX_DURATION_S, "seconds", math.inf)
        off_s = self._broadcast_per_source("off_s", 0, _MAX_DURATION_S, "seconds", 0) * np.isfinite(on_s)
        start_s = self._broadcast_per_source("start_s", -_MAX_DURATION_S, _MAX_DURATION_S, "seconds", 0)
        for name, is_set in ("freq_hz", offsets != 0), ("bandwidth_hz", np.isfinite(bandwidths)), ("on_s", off_s > 0):
            if self.sample_rate is None and is_set.any():
                raise _build_sample_rate_error(name)
        if ((bandwidths > 0) & (bandwidths < _MIN_NORMALIZED_BANDWIDTH)).any():
            allowed = f"0 for a carrier, or at least {_MIN_NORMALIZED_BANDWIDTH * sample_rate:g} Hz"
            raise ValueError(validation.format_argument_error("bandwidth_hz", self.bandwidth_hz, allowed))
        return [
            Emission(*_clip_to_stream_band(offset, bandwidth), on, off, start)
            for offset, bandwidth, on, off, start in zip(offsets, bandwidths, on_s, off_s, start_s, strict=True)
        ]

    @cached_property
    def source_amplitude_matrix(self) -> np.ndarray:
        """Matrix (P, P) from the independent waveforms to the scaled and correlated source signals."""
        covariance = build_source_covariance(self.snr_db, self.correlation, len(self.source_angles_deg))
        for first_index, second_index in np.argwhere(np.triu(covariance, 1)):
            if self.emissions[first_index] != self.emissions[second_index]:
                raise ValueError(
                    f"correlation joins sources {first_index} and {second_index}, which differ in frequency, width"
                    " or timing: make those equal, or give a matrix with 0 for that pair"
                )
            if self.emissions[first_index].normalized_bandwidth == 0:
                covariance[first_index, second_index] = covariance[second_index, first_index] = (
                    0  # Carriers of equal frequency are already coherent.
                )
        return compute_matrix_square_root(covariance) * np.sqrt(
            [emission.relative_power for emission in self.emissions]
        )

    @cached_property
    def frequency_ratios(self) -> np.ndarray:
        """Ratio of each source's frequency to the center frequency, shape (P,). It scales the electrical array size."""
        is_in_band = np.array([emission.relative_power > 0 for emission in self.emissions], bool)
        return np.where(
            is_in_band, np.abs(self._source_frequencies_hz / self._center_freq_hz) if self._center_freq_hz else 1, 1
        )

    def compute_steering_vectors(self, displacement_deg: np.ndarray) -> np.ndarray:
        """Return the steering vectors, shape (..., M, P), after the sources move by `displacement_deg`, shape (..., P).

        Behind a linear array, a source has the steering vector of its mirror image, so it appears to reverse direction.
        """
        return compute_steering_matrix(
            self.array_model.positions,
            self.source_angles_deg + displacement_deg,
            self.elevations_deg,
            self.frequency_ratios,
        )

    @cached_property
    def complex_gains(self) -> np.ndarray:
        """Complex gain of each receiver, shape (M,)."""
        gains_db = self._broadcast_per_channel("gain_db", 200, "dB")
        return 10 ** (gains_db / 20) * np.exp(1j * np.radians(self._broadcast_per_channel("phase_deg", 1e6, "degrees")))

    @cached_property
    def channel_delays_samples(self) -> np.ndarray:
        """Delay of each receiver, shape (M,)."""
        return self._broadcast_per_channel("delay_samples", delay.MAX_DELAY_SAMPLES, "samples")

    @property
    def _center_freq_hz(self) -> float:
        return (
            0.0
            if self.center_freq is None
            else validation.validate_number("center_freq", self.center_freq, 0, _MAX_FREQUENCY_HZ, "Hz")
        )

    @property
    def _source_frequencies_hz(self) -> np.ndarray:
        return self._broadcast_per_source("freq_hz", -_MAX_FREQUENCY_HZ, _MAX_FREQUENCY_HZ, "Hz", self._center_freq_hz)

    def _broadcast_per_channel(self, name: str, limit: float, unit: str) -> np.ndarray:
        argument = getattr(self, name)
        values = validation.validate_numbers(name, argument, -limit, limit, unit)
        if len(values) not in (1, self.num_channels):
            raise ValueError(
                validation.format_argument_error(
                    name, argument, f"one value, or one for each of {self.num_channels} channels"
                )
            )
        return np.broadcast_to(values, int(self.num_channels))

    def _broadcast_per_source(self, name: str, low: float, high: float, unit: str, default: float) -> np.ndarray:
        """Validate the field `name` and broadcast it to shape (P,), replacing None by `default`."""
        argument, source_count = getattr(self, name), len(self.source_angles_deg)
        entries = argument.tolist() if isinstance(argument, np.ndarray) else argument
        if isinstance(entries, str) or not isinstance(entries, Sequence):
            entries = [entries]
        if len(entries) not in (1, source_count):
            raise ValueError(
                validation.format_argument_error(
                    name, argument, f"one value, or one for each of the {source_count} angles"
                )
            )
        values = [
            default if entry is None else validation.validate_number(name, entry, low, high, unit) for entry in entries
        ]
        return np.broadcast_to(np.array(values, float), source_count)


def _clip_to_stream_band(offset: float, bandwidth: float) -> tuple[float, float, float]:
    """Return the center, bandwidth and relative power of the part of a source within +-0.5 cycles per sample."""
    if bandwidth in (0, math.inf):
        return (offset if bandwidth == 0 else 0.0), min(bandwidth, 1), float(abs(offset) <= 0.5)
    low, high = max(offset - bandwidth / 2, -0.5), min(offset + bandwidth / 2, 0.5)
    return ((low + high) / 2, high - low, high - low) if high - low > _MIN_NORMALIZED_BANDWIDTH / 2 else (0.0, 0.0, 0.0)


def _build_sample_rate_error(name: str) -> ValueError:
    return ValueError(f"{name} needs the sample rate: give sample_rate, in samples per second")
