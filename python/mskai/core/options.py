"""Declaration and validation of the estimator's options. The blocks and the command line derive theirs from these."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any, Literal, TypeVar, get_args

import numpy as np

from ..util import validation
from .arrays.base import ArrayModel
from .arrays.factory import GEOMETRIES, ChannelMapping, Positions, compute_channel_order, make_array, map_channels
from .arrays.response import ArrayResponse
from .arrays.validation import validate_angles, validate_layout, validate_positions, validate_sector
from .methods import registry

AUTO = "auto"
METHOD_NAMES = tuple(registry.METHOD_REGISTRY)
Criterion = Literal["robust", "mdl", "aic"]
CRITERIA = get_args(Criterion)

_SnapshotCount = TypeVar("_SnapshotCount", float, np.ndarray)


def define_option(default: Any, description: str, **metadata: Any) -> Any:
    """Create a dataclass field for an option.

    Args:
        default: Default value.
        description: One line of help, stored in the field's metadata as "help".
        **metadata: Further metadata, such as `choices`.
    """
    return field(default=default, metadata={"help": description, **metadata})


@dataclass(frozen=True, kw_only=True)
class SharedOptions:
    """Options common to the core API and the streaming estimator. The defaults give MS-KAI-ESPRIT as published.

    Construction raises TypeError or ValueError for an invalid value.
    """

    spacing: float = define_option(0.5, "distance between adjacent elements, in wavelengths")
    method: str = define_option(METHOD_NAMES[0], "the estimator", choices=METHOD_NAMES)
    mu_step: float = define_option(0.1, "step of the reliability factor mu, whose grid always holds 0 and 1")
    known_angles_deg: Sequence[float] = define_option((), "known azimuths of some of the sources, in degrees")
    forward_backward: bool = define_option(False, "apply forward-backward averaging, for correlated sources")
    subarray_size: int | None = define_option(None, "subarray size of spatial smoothing, for coherent sources")
    refine: bool = define_option(False, "refine the estimates by maximum likelihood")
    remove_dc: bool | None = define_option(
        None, "remove the mean of every frame, or of none, which keeps a carrier at 0 Hz (default: where significant)"
    )
    criterion: str = define_option(CRITERIA[0], "source enumeration criterion for 'auto'", choices=CRITERIA)
    threshold_db: float = define_option(3.0, "detection threshold above the noise for the robust criterion, in dB")
    geometry: str = define_option(GEOMETRIES[0], "the shape of the array", choices=GEOMETRIES)
    phase_error_deg: float | None = define_option(
        None,
        "RMS phase error of each channel after calibration, in degrees (default: 5 with only one more channel than "
        "sources, otherwise 0)",
    )
    elevation: bool = define_option(False, "estimate each source's elevation too")
    exclude_channels: Sequence[int] = define_option((), "channels to exclude, such as that of a faulty antenna")
    sector_deg: Sequence[float] | None = define_option(None, "minimum and maximum angle of the sources, in degrees")

    def __post_init__(self) -> None:
        validation.validate_choice("geometry", self.geometry, GEOMETRIES)
        self._set_fields(
            spacing=validation.validate_spacing(self.spacing),
            method=validation.validate_choice("method", self.method, METHOD_NAMES),
            mu_step=validation.validate_number("mu_step", self.mu_step, 0.001, 1),
            known_angles_deg=validation.validate_numbers(
                "known_angles_deg", self.known_angles_deg, -360, 360, "degrees"
            ),
            forward_backward=validation.validate_boolean("forward_backward", self.forward_backward),
            refine=validation.validate_boolean("refine", self.refine),
            remove_dc=None if self.remove_dc is None else validation.validate_boolean("remove_dc", self.remove_dc),
            criterion=validation.validate_choice("criterion", self.criterion, CRITERIA),
            threshold_db=validation.validate_number("threshold_db", self.threshold_db, 0, 100, "dB"),
            phase_error_deg=None
            if self.phase_error_deg is None
            else validation.validate_number("phase_error_deg", self.phase_error_deg, 0, 180, "degrees"),
            elevation=validation.validate_boolean("elevation", self.elevation),
            exclude_channels=validation.validate_channels("exclude_channels", self.exclude_channels),
        )
        if self.sector_deg is not None:
            self._set_fields(sector_deg=validate_sector(self.sector_deg))
        if self.subarray_size is not None:
            self._set_fields(
                subarray_size=validation.validate_integer(
                    "subarray_size", self.subarray_size, 2, validation.MAX_CHANNELS
                )
            )

    def _set_fields(self, **values: Any) -> None:
        """Set fields of the frozen dataclass."""
        vars(self).update(values)

    @classmethod
    def validate_option_names(cls, names: Iterable[str]) -> None:
        """Raise a TypeError that lists the valid options if one of `names` is not an option."""
        for name in names:
            if name not in (option.name for option in fields(cls)):
                raise TypeError(
                    validation.format_argument_error(
                        "an option", name, "one of " + ", ".join(f.name for f in fields(cls))
                    )
                )


@dataclass(frozen=True, kw_only=True)
class EstimationOptions(SharedOptions):
    """Estimator options with all lengths in wavelengths.

    Attributes:
        positions: (x, y, z) of each channel, or None to use `geometry` and `spacing`.
    """

    # The core assumes nothing about the receiver unless it is asked to.
    remove_dc: bool | None = False
    phase_error_deg: float | None = 0.0
    positions: Positions | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.positions is not None:
            self._set_fields(positions=validate_positions("positions", self.positions))

    def build_channel_mapping(
        self, num_channels: int, reverse_channels: bool = False, response: ArrayResponse | None = None
    ) -> ChannelMapping:
        """Build the array model without the excluded channels. The result is cached.

        Args:
            num_channels: Number of channels, including excluded ones.
            reverse_channels: Whether the channels are numbered right to left, or counterclockwise.
            response: Measured response to apply, or None.

        Raises:
            ValueError: If the options describe no valid array, or `response` is for a different array.
        """
        array_description = self.geometry, num_channels, self.spacing, self.positions
        return _build_cached_channel_mapping(
            *array_description,
            self.elevation,
            tuple(self.exclude_channels),
            reverse_channels,
            response,
            self.sector_deg,
        )

    def validate_array(self, num_channels: int, positions_name: str = "positions") -> None:
        """Check that the options describe a valid array.

        Args:
            num_channels: Number of channels, including excluded ones.
            positions_name: Name of the positions parameter in error messages.

        Raises:
            ValueError: If `exclude_channels`, `positions`, `known_angles_deg` or `subarray_size` does not fit the
                array.
        """
        excluded = validation.validate_channels("exclude_channels", self.exclude_channels, num_channels)
        if num_channels - len(excluded) < 2:
            raise ValueError(
                f"exclude_channels leaves fewer than 2 of the {num_channels} channels, got {list(excluded)}: "
                "exclude fewer channels"
            )
        if self.positions is not None:
            validate_layout(positions_name, self.positions, num_channels, excluded)
        array = self.build_channel_mapping(num_channels).array
        validate_angles("known_angles_deg", self.known_angles_deg, array)
        validate_angles("sector_deg", self.sector_deg or (), array)
        if self.subarray_size is not None and not array.is_ula:
            raise ValueError(
                f"subarray_size needs a uniform linear array (got subarray_size={self.subarray_size}), because other "
                "arrays have no shifted subarrays: omit it, and set num_sources to an integer for coherent sources"
            )

    def validate_num_sources(self, num_sources: Any, num_channels: int, num_snapshots: float | None) -> int | str:
        """Validate the number of sources against the array, the frame length and the options.

        Args:
            num_sources: P, or "auto".
            num_channels: Number of channels, including excluded ones.
            num_snapshots: Smallest N of any frame, or None for exact covariances.

        Returns:
            P as an int, or "auto".

        Raises:
            TypeError: If `num_sources` is neither a number nor "auto".
            ValueError: If P is out of range, "auto" has too few snapshots, or there are too many known angles.
        """
        array = self.build_channel_mapping(num_channels).array
        effective_options, num_channels = self.adapt_to_array(array), array.num_channels
        element_count = self.subarray_size or num_channels
        if element_count > num_channels:
            raise ValueError(
                validation.format_argument_error(
                    "subarray_size", element_count, f"from 2 to the {num_channels} channels"
                )
            )
        if isinstance(num_sources, str) and num_sources == AUTO:
            if num_snapshots is None:
                raise ValueError("num_sources='auto' needs num_snapshots, to set the detection threshold")
            if effective_options.count_averaged_snapshots(num_channels, num_snapshots) < 2:
                raise ValueError(
                    f"num_sources='auto' cannot separate signal from noise with num_snapshots={num_snapshots}: "
                    "use more snapshots, or set subarray_size"
                )
            max_source_count = element_count - 1
        else:
            try:
                max_source_count = num_sources = validation.validate_integer(
                    "num_sources", num_sources, 1, element_count - 1
                )
            except (TypeError, ValueError) as error:
                limit = f"subarray_size={element_count}" if self.subarray_size else f"the {element_count} channels"
                allowed = f"'auto' or a whole number from 1 to {element_count - 1} (fewer than {limit})"
                raise type(error)(validation.format_argument_error("num_sources", num_sources, allowed)) from None
        if len(self.known_angles_deg) >= max_source_count:
            allowed = f"fewer angles than the {max_source_count} source(s) to be found"
            raise ValueError(validation.format_argument_error("known_angles_deg", self.known_angles_deg, allowed))
        return num_sources

    def adapt_to_array(self, array: ArrayModel) -> "EstimationOptions":
        """Return the options that take effect on `array`.

        Forward-backward averaging is disabled except on a ULA. The virtual ULA transform of other arrays biases the
        methods that use it, so those are always refined. Without a virtual ULA, the likelihood search replaces them.
        """
        if array.is_ula:
            return self
        adapted = copy.copy(self)
        needs_search = self.elevation or self.sector_deg is not None or not self._is_grid_search
        adapted._set_fields(forward_backward=False, refine=self.refine or needs_search)
        return adapted

    def is_method_supported(self, array: ArrayModel) -> bool:
        """Test whether `method` can run on `array`. Grid searches need no virtual ULA, but cover azimuth only."""
        return array.has_virtual_ula or (self._is_grid_search and not self.elevation)

    @property
    def _is_grid_search(self) -> bool:
        return registry.METHOD_REGISTRY[self.method].is_grid_search

    def count_averaged_snapshots(self, num_channels: int, num_snapshots: _SnapshotCount) -> _SnapshotCount:
        """Return the number of vectors in the covariance after DC removal, smoothing and forward-backward averaging."""
        subarray_count = num_channels - (self.subarray_size or num_channels) + 1
        return (num_snapshots - bool(self.remove_dc)) * subarray_count * (1 + self.forward_backward)


@lru_cache(maxsize=32)
def _build_cached_channel_mapping(
    geometry: str,
    num_channels: int,
    spacing: float,
    positions: Positions | None,
    elevation: bool,
    excluded: tuple[int, ...],
    reverse_channels: bool,
    response: ArrayResponse | None,
    sector_deg: tuple[float, float] | None,
) -> ChannelMapping:
    full_array = make_array(geometry, num_channels, spacing, positions=positions, elevation=elevation)
    if response is not None:
        response.validate_array(geometry if positions is None else "positions", num_channels)
        response.validate_positions(positions)
    mapping = map_channels(
        full_array, compute_channel_order(geometry, num_channels, reverse_channels), excluded, response
    )
    return mapping if sector_deg is None else mapping._replace(array=mapping.array.apply_sector(sector_deg))
