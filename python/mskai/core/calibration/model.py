"""The calibration model: per-channel receiver errors, and the reference transmitter used to measure them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...util import validation
from ..arrays.base import compute_steering_matrix
from ..arrays.factory import GEOMETRIES, Positions, compute_channel_order, make_array
from ..arrays.validation import validate_positions
from .delay import MAX_DELAY_SAMPLES

# The two serialized forms of a reference transmitter, in tags and files.
_GEOMETRY_KEYS = ("angle_deg", "geometry", "spacing", "reverse_channels")
_POSITION_KEYS = ("angle_deg", "positions")
# Resource limit: keeps the linear gain and its inverse within the range of float32.
MAX_GAIN_DB = 200.0
# Empirical: radios report the achieved frequency and rate, which differ from the requested ones in the last digits.
_RELATIVE_TUNING_TOLERANCE = 1e-7


@dataclass(frozen=True)
class ReferenceTransmitter:
    """An over-the-air reference at zero elevation, with the array geometry assumed for it.

    A calibration on a transmitter is valid only if the assumed geometry is correct.

    Attributes:
        angle_deg: Direction of the transmitter.
        geometry: Array type, "line" or "ring".
        spacing: Distance between adjacent elements in wavelengths.
        reverse_channels: Whether the channel order is the reverse of the element order.
        positions: (x, y, z) of each channel in wavelengths. Overrides the previous three attributes.
    """

    angle_deg: float
    geometry: str = GEOMETRIES[0]
    spacing: float = 0.5
    reverse_channels: bool = False
    positions: Positions | None = None

    def __post_init__(self) -> None:
        validation.validate_number("the transmitter's angle_deg", self.angle_deg, -360, 360, "degrees")
        validation.validate_choice("the transmitter's geometry", self.geometry, GEOMETRIES)
        validation.validate_spacing(self.spacing, "the transmitter's spacing")
        validation.validate_boolean("the transmitter's reverse_channels", self.reverse_channels)
        if self.positions is not None:
            object.__setattr__(self, "positions", validate_positions("the transmitter's positions", self.positions))

    @classmethod
    def from_dict(cls, fields: Any) -> "ReferenceTransmitter":
        """Deserialize the result of ``to_dict``.

        Raises:
            TypeError: A value in ``fields`` has the wrong type.
            ValueError: A key is missing, or a value is out of range.
        """
        keys = _POSITION_KEYS if isinstance(fields, Mapping) and fields.get("positions") is not None else _GEOMETRY_KEYS
        if not isinstance(fields, Mapping) or not fields.keys() >= set(keys):
            raise ValueError(f'"transmitter" must be an object with {", ".join(keys)}')
        return cls(**{key: fields[key] for key in keys})

    def to_dict(self) -> dict[str, Any]:
        """Serialize the transmitter for a tag or a file."""
        return {key: getattr(self, key) for key in (_POSITION_KEYS if self.positions else _GEOMETRY_KEYS)}

    def compute_steering_vector(self, num_channels: int) -> np.ndarray:
        """Compute the transmitter's steering vector relative to channel 0, shape (num_channels,).

        Raises:
            ValueError: The array cannot have ``num_channels`` channels.
        """
        if self.positions:
            if len(self.positions) != num_channels:
                raise ValueError(
                    f"the transmitter has {len(self.positions)} positions, but there are {num_channels} channels"
                )
            # No array model is built, because an excluded antenna's position could make the model invalid.
            return compute_steering_matrix(np.subtract(self.positions, self.positions[0]), self.angle_deg)[:, 0]
        array = make_array(self.geometry, num_channels, self.spacing)
        element_response = array.compute_steering_matrix([self.angle_deg])[:, 0]
        channel_response = element_response[compute_channel_order(self.geometry, num_channels, self.reverse_channels)]
        return channel_response / channel_response[0]

    @property
    def array_description(self) -> str:
        """The assumed array geometry, as a phrase for log messages."""
        if self.positions:
            coordinates = ", ".join(f"({x:.3g}, {y:.3g})" for x, y, _ in self.positions[:8])
            return f"antennas at {coordinates}{' and more' if len(self.positions) > 8 else ''}, in wavelengths"
        order = " and reverse_channels" if self.reverse_channels else ""
        return f"a {self.geometry} with a spacing of {self.spacing:.4g} wavelengths{order}"


@dataclass(frozen=True)
class Calibration:
    """Receiver errors: channel m outputs 10^(gain_db / 20) exp(j phase) s[n - delay_samples] for an input s[n].

    Attributes:
        gain_db: Gain of each channel.
        phase_deg: Phase of each channel at the center of the band.
        delay_samples: Delay of each channel.
        center_freq: Center frequency of the measurement in Hz, or None if unknown.
        sample_rate: Sample rate of the measurement in Hz, or None if unknown.
        transmitter: The over-the-air reference, or None for a reference fed through a splitter.
        exclude_channels: Channels that were not measured. Their values are 0.
    """

    gain_db: tuple[float, ...]
    phase_deg: tuple[float, ...]
    delay_samples: tuple[float, ...]
    center_freq: float | None = None
    sample_rate: float | None = None
    transmitter: ReferenceTransmitter | None = None
    exclude_channels: tuple[int, ...] = ()

    @classmethod
    def from_channel_count(cls, num_channels: int) -> "Calibration":
        """Create the identity calibration, which describes ``num_channels`` ideal receivers."""
        zeros = (0.0,) * num_channels
        return cls(zeros, zeros, zeros)

    def __post_init__(self) -> None:
        for channel, (gain, phase, delay) in enumerate(
            zip(self.gain_db, self.phase_deg, self.delay_samples, strict=True)
        ):
            validation.validate_number(f"gain_db of channel {channel}", gain, -MAX_GAIN_DB, MAX_GAIN_DB)
            validation.validate_number(f"phase_deg of channel {channel}", phase, -1e6, 1e6)
            validation.validate_number(
                f"delay_samples of channel {channel}", delay, -MAX_DELAY_SAMPLES, MAX_DELAY_SAMPLES
            )
        validate_optional_frequency("center_freq", self.center_freq)
        validate_optional_frequency("sample_rate", self.sample_rate)
        excluded = validation.validate_channels("exclude_channels", self.exclude_channels, len(self.gain_db))
        object.__setattr__(self, "exclude_channels", tuple(excluded))
        if self.transmitter:
            # Raises ValueError if the transmitter's array cannot have this number of channels.
            self.transmitter.compute_steering_vector(len(self.gain_db))

    @property
    def complex_gains(self) -> np.ndarray:
        """The complex gain of each channel, shape (M,)."""
        return 10 ** (np.array(self.gain_db) / 20) * np.exp(1j * np.radians(self.phase_deg))

    @property
    def relative_delay_samples(self) -> np.ndarray:
        """The delay of each channel relative to channel 0, shape (M,)."""
        return np.subtract(self.delay_samples, self.delay_samples[0], dtype=float)

    def is_valid_for_tuning(self, center_freq: float | None, sample_rate: float | None) -> bool:
        """Return whether ``center_freq`` and ``sample_rate`` (Hz) match the measurement's. None matches any value."""
        return not (
            is_frequency_mismatch(self.center_freq, center_freq) or is_frequency_mismatch(self.sample_rate, sample_rate)
        )


@dataclass(frozen=True)
class CalibrationTable:
    """Calibrations of one array at several tunings, from the oldest to the newest."""

    entries: tuple[Calibration, ...] = ()

    @classmethod
    def from_stored(cls, stored: "Calibration | CalibrationTable | None") -> "CalibrationTable":
        """Convert the contents of a calibration file, or None for a missing file, to a table."""
        return stored if isinstance(stored, CalibrationTable) else cls((stored,) if stored else ())

    def find_entry(self, center_freq: float | None, sample_rate: float | None) -> Calibration | None:
        """Return the newest entry for this tuning in Hz, or None. An unknown center frequency matches nothing."""
        if center_freq is None:
            return None
        entries = (entry for entry in reversed(self.entries) if entry.center_freq is not None)
        return next((entry for entry in entries if entry.is_valid_for_tuning(center_freq, sample_rate)), None)

    def insert_entry(self, calibration: Calibration) -> "CalibrationTable":
        """Return a copy in which ``calibration`` replaces the entry of its tuning, or is appended."""
        replaced = self.find_entry(calibration.center_freq, calibration.sample_rate)
        retained = (entry for entry in self.entries if entry is not replaced and entry.center_freq is not None)
        return CalibrationTable((*retained, calibration))


def validate_optional_frequency(name: str, value: Any) -> float | None:
    """Validate a frequency or sample rate.

    Args:
        name: Parameter name for the error message.
        value: Value in Hz, or None if unknown.

    Returns:
        The value as a float, or None.

    Raises:
        TypeError: ``value`` is not a number.
        ValueError: ``value`` is outside 0 to 1e15 Hz.
    """
    return None if value is None else validation.validate_number(name, value, 0, 1e15, "Hz")


def is_retune(old_freq: float | None, new_freq: float | None) -> bool:
    """Return whether a mid-stream report of ``new_freq`` may be a change from ``old_freq`` (Hz, None if unknown)."""
    return is_frequency_mismatch(old_freq, new_freq) or (old_freq is None and new_freq is not None)


def is_frequency_mismatch(first: float | None, second: float | None) -> bool:
    """Return whether two frequencies or rates in Hz are both known (not None) and differ beyond the tolerance."""
    if first is None or second is None:
        return False
    return abs(first - second) > _RELATIVE_TUNING_TOLERANCE * max(abs(first), abs(second))
