"""The calibrator's run-time settings."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays.factory import Positions
from ...core.arrays.validation import validate_angles
from ...core.calibration.model import ReferenceTransmitter, validate_optional_frequency
from ...core.spacing import SpacingReference
from ...util import validation
from ..settings import METRIC_SIZE_FIELDS, EstimatorSettings, replace_array_fields

# Fields that have the same meaning in EstimatorSettings, which validates them.
_ESTIMATOR_FIELDS = (
    "geometry",
    "spacing",
    *METRIC_SIZE_FIELDS,
    "reverse_channels",
    "exclude_channels",
    "center_freq",
    "hold_center_freq",
    "full_scale",
)


@dataclass(frozen=True)
class CalibratorSettings:
    """The validated, immutable run-time parameters of the ``calibrator`` block, which documents each field."""

    num_channels: int
    reference_angle_deg: float = 0.0
    over_the_air: bool = False
    geometry: str = "line"
    spacing: float = 0.5
    spacing_m: float | None = None
    radius_m: float | None = None
    positions_m: Positions | None = None
    reverse_channels: bool = False
    exclude_channels: Sequence[int] = ()
    center_freq: float | None = None
    hold_center_freq: bool = False
    sample_rate: float | None = None
    full_scale: float | None = None

    def __post_init__(self) -> None:
        validated = {name: getattr(self.estimator_settings, name) for name in ("num_channels", *_ESTIMATOR_FIELDS)}
        angle_deg = validation.validate_number("reference_angle_deg", self.reference_angle_deg, -360, 360, "degrees")
        if angle_deg:  # 0 denotes a splitter, and is valid for any field of view
            validate_angles("reference_angle_deg", [angle_deg], self.estimator_settings.channel_mapping.array)
        validated["reference_angle_deg"] = angle_deg
        validated["over_the_air"] = validation.validate_boolean("over_the_air", self.over_the_air)
        validated["sample_rate"] = validate_optional_frequency("sample_rate", self.sample_rate)
        vars(self).update(validated)

    @cached_property
    def estimator_settings(self) -> EstimatorSettings:
        """The settings of an estimator on the same array, with an arbitrary frame length."""
        return EstimatorSettings(self.num_channels, 1, **{name: getattr(self, name) for name in _ESTIMATOR_FIELDS})

    @cached_property
    def spacing_reference(self) -> SpacingReference:
        """The frequency at which ``spacing`` applies."""
        return SpacingReference(self.center_freq)

    def create_reference_transmitter(self, center_freq: float | None) -> ReferenceTransmitter | None:
        """Create the reference transmitter at ``center_freq`` in Hz, or return None if the reference is a splitter."""
        if not self.over_the_air and self.reference_angle_deg == 0:
            return None
        frequency_ratio = center_freq / self.center_freq if center_freq and self.center_freq else 1.0
        return create_transmitter(self.estimator_settings, self.reference_angle_deg, frequency_ratio)

    def replace_fields(self, changes: dict[str, Any]) -> "CalibratorSettings":
        """Return a copy with ``changes`` applied. An array size in any form replaces the other forms.

        Raises:
            TypeError: A value has the wrong type.
            ValueError: A name is unknown, or a value is invalid.
        """
        for name in changes:
            validation.validate_choice("a command", name, CALIBRATOR_COMMAND_KEYS)
        updated: CalibratorSettings = replace_array_fields(self, changes)
        return updated


def create_transmitter(
    settings: EstimatorSettings, angle_deg: float, frequency_ratio: float = 1.0
) -> ReferenceTransmitter:
    """Create a reference transmitter for the array of ``settings``.

    Args:
        settings: Describes the array.
        angle_deg: Direction of the transmitter.
        frequency_ratio: The transmitter's frequency divided by ``settings.center_freq``.
    """
    options = settings.core_options
    if options.positions:
        return ReferenceTransmitter(
            angle_deg, positions=tuple(map(tuple, np.multiply(options.positions, frequency_ratio)))
        )
    return ReferenceTransmitter(
        angle_deg, options.geometry, options.spacing * frequency_ratio, settings.reverse_channels
    )


CALIBRATOR_COMMAND_KEYS = (*(field.name for field in dataclasses.fields(CalibratorSettings)[1:]), "calibrate")
