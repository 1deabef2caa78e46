"""The stream estimator's settings: core options, array geometry, framing and tuning."""

import dataclasses
import os
import threading
from dataclasses import KW_ONLY, MISSING, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..core.arrays.circular import convert_radius_to_spacing
from ..core.arrays.factory import SPEED_OF_LIGHT_MPS, ChannelMapping, Positions
from ..core.arrays.response import ArrayResponse
from ..core.arrays.validation import validate_positions
from ..core.bands import BandsOption, ChannelizerConfig, check_bands, check_resolution
from ..core.options import EstimationOptions, SharedOptions, define_option
from ..core.spacing import SpacingReference
from ..io.response import read_response
from ..util import validation

METRIC_SIZE_FIELDS = "spacing_m", "radius_m", "positions_m"
# Resource limit: keeps sample offsets far below the range of int64.
_MAX_SAMPLE_COUNT = 2**48
# Resource limit: 1 GB of complex64 samples, summed over all channels.
_MAX_BUFFERED_SAMPLES = 2**27


@dataclass(frozen=True, eq=False)
class LoadedResponse:
    """The path and contents of an array response file, cached so that a retune does not read the file again."""

    path: Path
    response: ArrayResponse


@dataclass(frozen=True)
class EstimatorSettings(SharedOptions):
    """The validated, immutable parameters of the estimator block and of ``mskai estimate``.

    Raises:
        TypeError: A parameter has the wrong type.
        ValueError: A parameter is out of range, or conflicts with another.
        OSError: The ``response`` file cannot be read.
    """

    MIN_CENTER_FREQ_HZ: ClassVar[float] = 0.0

    num_channels: int = define_option(MISSING, "M, the number of elements")
    num_snapshots: int = define_option(MISSING, "samples per channel in a frame")
    num_sources: int | str = define_option(1, "the number of sources, or 'auto' to count them in each frame")
    _: KW_ONLY
    hop: int | None = define_option(None, "begin a frame every so many samples (default: the frame's length)")
    reverse_channels: bool = define_option(
        False, "the channels run from a line's last element, or anticlockwise round a ring"
    )
    spacing_m: float | None = define_option(None, "distance between elements in metres, instead of in wavelengths")
    radius_m: float | None = define_option(None, "a ring's radius in metres, instead of its spacing")
    positions_m: Positions | None = define_option(None, "x, y and perhaps z of each channel's antenna, in metres")
    response: LoadedResponse | str | os.PathLike[str] | None = define_option(None, "a file from mskai fit-response")
    center_freq: float | None = define_option(None, "the radio's frequency, in hertz")
    hold_center_freq: bool = define_option(False, "keep center_freq whatever the radio says, as behind a converter")
    sample_rate: float | None = define_option(None, "samples per second")
    settle_samples: int | None = define_option(None, "the number of samples to discard after a start or a retune")
    full_scale: float | None = define_option(None, "the value of I or Q at which the receiver clips")
    bands: BandsOption = define_option(None, "'auto' to find every signal, or the bands to estimate, each alone")
    resolution_hz: float | None = define_option(
        None, "how finely bands divides the spectrum (default: by rate and frame)"
    )
    realtime: bool = define_option(False, "skip frames when behind the stream's clock, instead of holding up the radio")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._validate_framing()
        self._validate_radio()
        self._set_fields(bands=check_bands(self.bands), resolution_hz=check_resolution(self.resolution_hz))
        self._validate_array()
        self._set_fields(
            num_sources=self.core_options.validate_num_sources(self.num_sources, self.num_channels, self.num_snapshots)
        )
        _ = self.channelizer_config  # raises ValueError for bands that the sample rate and frame length cannot resolve

    def _validate_framing(self) -> None:
        self._set_fields(
            num_channels=validation.validate_num_channels(self.num_channels),
            num_snapshots=validation.validate_integer("num_snapshots", self.num_snapshots, 1, validation.MAX_SNAPSHOTS),
            hop=None if self.hop is None else validation.validate_integer("hop", self.hop, 1, _MAX_SAMPLE_COUNT),
            realtime=validation.validate_boolean("realtime", self.realtime),
        )
        has_overlap = self.effective_hop < self.num_snapshots
        if has_overlap and self.num_snapshots * self.num_channels > _MAX_BUFFERED_SAMPLES:
            requirement = f"at most {_MAX_BUFFERED_SAMPLES // self.num_channels} while hop makes frames overlap"
            raise ValueError(validation.format_argument_error("num_snapshots", self.num_snapshots, requirement))

    def _validate_radio(self) -> None:
        self._set_fields(
            center_freq=_validate_optional_number("center_freq", self.center_freq, self.MIN_CENTER_FREQ_HZ, 1e15, "Hz"),
            hold_center_freq=validation.validate_boolean("hold_center_freq", self.hold_center_freq),
            sample_rate=_validate_optional_number("sample_rate", self.sample_rate, 1e-3, 1e15, "Hz"),
            settle_samples=None
            if self.settle_samples is None
            else validation.validate_integer("settle_samples", self.settle_samples, 0, _MAX_SAMPLE_COUNT),
            full_scale=_validate_optional_number("full_scale", self.full_scale, 1e-30, 1e30),
        )
        if self.hold_center_freq and self.center_freq is None:
            raise ValueError(
                validation.format_argument_error("center_freq", None, "given, in hertz, with hold_center_freq")
            )

    def _validate_array(self) -> None:
        self._set_fields(
            reverse_channels=validation.validate_boolean("reverse_channels", self.reverse_channels),
            spacing_m=_validate_optional_number("spacing_m", self.spacing_m, 1e-9, 1e9, "metres"),
            radius_m=_validate_optional_number("radius_m", self.radius_m, 1e-9, 1e9, "metres"),
            positions_m=None if self.positions_m is None else validate_positions("positions_m", self.positions_m),
            response=_load_response(self.response),
        )
        size_fields = [name for name in METRIC_SIZE_FIELDS if getattr(self, name)]
        if len(size_fields) > 1:
            raise ValueError(
                f"{size_fields[0]} and {size_fields[1]} both specify the array size: give only one of them"
            )
        if size_fields and not self.center_freq:
            raise ValueError(
                validation.format_argument_error(
                    "center_freq", self.center_freq, f"given, in hertz, with {size_fields[0]}"
                )
            )
        if self.radius_m and self.geometry != "ring":
            raise ValueError(
                f"radius_m requires a ring: set geometry to 'ring', or give the {self.geometry}'s spacing_m"
            )
        if self.positions_m and self.reverse_channels:
            raise ValueError("reverse_channels cannot be used with positions_m: list the positions in channel order")
        if size_fields:
            validation.validate_spacing(
                self._spacing_wavelengths, f"the spacing that {size_fields[0]} and center_freq give"
            )
        self.core_options.validate_array(self.num_channels, "positions_m")
        if self.measured_response:
            self.measured_response.validate_array(
                "positions" if self.positions_m else self.geometry, self.num_channels, self.subarray_size
            )
            self.measured_response.validate_positions(self.positions_m)

    def validate_exclusive_size_options(self) -> None:
        """Raise ValueError if both ``spacing`` and a size in metres are set.

        This applies to constructor arguments only. In ``replace_fields``, a new size replaces the previous one.
        """
        for name in METRIC_SIZE_FIELDS:
            if getattr(self, name) and self.spacing != EstimatorSettings.spacing:
                raise ValueError(f"spacing and {name} both specify the array size: give only one of them")

    @cached_property
    def channel_mapping(self) -> ChannelMapping:
        """The array model at the center frequency, with its response and without the excluded channels."""
        return self.core_options.build_channel_mapping(self.num_channels, self.reverse_channels, self.measured_response)

    @cached_property
    def active_channels(self) -> list[int]:
        """The indices of the channels that are not excluded, in ascending order."""
        return [channel for channel in range(self.num_channels) if channel not in self.exclude_channels]

    @property
    def effective_hop(self) -> int:
        """The number of samples between frame starts: ``hop``, or ``num_snapshots`` if that is None."""
        return self.hop or self.num_snapshots

    @cached_property
    def spacing_reference(self) -> SpacingReference:
        """The frequency at which ``spacing`` applies."""
        return SpacingReference(self.center_freq)

    @property
    def measured_response(self) -> ArrayResponse | None:
        """The array response from the ``response`` file, or None."""
        return self.response.response if isinstance(self.response, LoadedResponse) else None

    @cached_property
    def channelizer_config(self) -> ChannelizerConfig | None:
        """The division of a frame into subbands, or None without ``bands``."""
        if self.bands is None:
            return None
        stream_parameters = self.sample_rate, self.center_freq, self.num_snapshots, len(self.active_channels)
        array, channels = self.core_options.build_channel_mapping(self.num_channels, self.reverse_channels)
        positions = array.positions[channels.argsort()]
        return ChannelizerConfig(
            self.bands, self.resolution_hz, *stream_parameters, self.remove_dc, tuple(map(tuple, positions.tolist()))
        )

    @cached_property
    def core_options(self) -> EstimationOptions:
        """The options for the core, with the array size in wavelengths at the center frequency."""
        options: dict[str, Any] = {field.name: getattr(self, field.name) for field in dataclasses.fields(SharedOptions)}
        if self.positions_m and self.center_freq:
            options["positions"] = np.multiply(self.positions_m, self.center_freq / SPEED_OF_LIGHT_MPS)
        options["spacing"] = self._spacing_wavelengths
        options["remove_dc"] = self.remove_dc and self.bands is None  # the channelizer handles DC for bands
        return EstimationOptions(**options)

    @property
    def _spacing_wavelengths(self) -> float:
        spacing_m = convert_radius_to_spacing(self.radius_m, self.num_channels) if self.radius_m else self.spacing_m
        if spacing_m and self.center_freq:
            return spacing_m * self.center_freq / SPEED_OF_LIGHT_MPS
        return self.spacing

    def replace_fields(self, changes: dict[str, Any]) -> "EstimatorSettings":
        """Return a copy with ``changes`` applied, or this object if nothing changes.

        Args:
            changes: New values by field name. An array size in any of its four forms replaces the other forms. A new
                ``center_freq`` scales ``spacing``.

        Raises:
            TypeError: A value has the wrong type.
            ValueError: A value is invalid, or ``changes`` contains ``num_channels``.
            OSError: The ``response`` file cannot be read.
        """
        self.validate_option_names(changes)
        if "num_channels" in changes:
            raise ValueError("num_channels cannot change in a running flowgraph: make a new block")
        updated: EstimatorSettings = replace_array_fields(self, changes)
        return self if updated == self else updated


class RecordingSettings(EstimatorSettings):
    """Settings for a recording, whose ``center_freq`` may be relative and therefore negative."""

    MIN_CENTER_FREQ_HZ = -1e15


class SynchronizedSettings:
    """Thread-safe holder of the settings requested by setters and tags. Any thread may read ``current``."""

    def __init__(self, settings: EstimatorSettings) -> None:
        self.current = settings
        self._lock = threading.Lock()

    def update_settings(self, changes: dict[str, Any]) -> None:
        """Apply ``changes`` atomically. If ``EstimatorSettings.replace_fields`` raises, nothing changes."""
        with self._lock:
            self.current = self.current.replace_fields(changes)

    def set_initial_frequency(self, center_freq: float) -> None:
        """Set ``center_freq`` without scaling ``spacing``."""
        with self._lock:
            self.current = dataclasses.replace(self.current, center_freq=center_freq)


def replace_array_fields(settings: Any, changes: dict[str, Any]) -> Any:
    """Copy the estimator's or the calibrator's ``settings`` with ``changes``, keeping the array's size consistent."""
    if "spacing" in changes or any(changes.get(name) is not None for name in METRIC_SIZE_FIELDS):
        changes = dict.fromkeys(METRIC_SIZE_FIELDS) | changes
    if any(changes.get(name, getattr(settings, name)) is not None for name in METRIC_SIZE_FIELDS):
        return dataclasses.replace(settings, **changes)
    reference, changes = settings.spacing_reference.apply_changes(settings.spacing, changes)
    updated = dataclasses.replace(settings, **changes)
    vars(updated)["spacing_reference"] = reference
    return updated


def _validate_optional_number(name: str, value: Any, low: float, high: float, unit: str = "") -> float | None:
    return None if value is None else validation.validate_number(name, value, low, high, unit)


def _load_response(response: Any) -> LoadedResponse | None:
    if response is None or isinstance(response, LoadedResponse):
        return response
    if not isinstance(response, str | os.PathLike):
        raise TypeError(validation.format_argument_error("response", response, "a file name or None"))
    if not os.fspath(response):
        return None  # an empty field in GRC
    path = Path(os.path.expanduser(response))
    return LoadedResponse(path, read_response(path))
