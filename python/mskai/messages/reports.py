"""The report types, and the one schema that PMT messages, JSON, CSV and the text table follow.

Each message key is a dataclass field that is annotated with a `FieldSpec`. mypy checks that every field without a
default is supplied. A field whose value is None is omitted from the message.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Annotated, Any, NamedTuple, get_type_hints

from ..util.angles import wrap_signed_deg
from ..util.validation import MAX_CHANNELS

# Integer and fractional seconds, as in gr-uhd. A single double does not resolve one sample at a Unix time.
Timestamp = tuple[int, float]
# The metadata of a message from any sender, in which keys can be missing or unknown.
MessageDict = Mapping[str, Any]

# The `reason` of the status that follows the last report of a track.
TRACK_ENDED = "track_ended"


class ValueType(Enum):
    """The type of a key's value."""

    PER_SOURCE_DOUBLE_VECTOR = auto()  # One double for each source, which is one row in a table.
    BOOL_VECTOR = auto()  # One byte, 0 or 1, for each source.
    DOUBLE_VECTOR = auto()
    DOUBLE = auto()
    LONG = auto()
    LONG_VECTOR = auto()
    UINT64 = auto()
    BOOL = auto()
    SYMBOL = auto()
    SYMBOL_VECTOR = auto()
    TIMESTAMP = auto()

    @property
    def is_per_source(self) -> bool:
        """True if the value has one element for each source."""
        return self in (ValueType.PER_SOURCE_DOUBLE_VECTOR, ValueType.BOOL_VECTOR)


class TextColumnFormat(NamedTuple):
    """Position, width in characters and precision of a column in the text table."""

    column_index: int
    width: int
    decimal_count: int = 0


class FieldSpec(NamedTuple):
    """The serialization of one field.

    Attributes:
        value_type: Type of the value.
        csv_column_index: Index of the CSV column, or None. A new key takes the next unused index, so that existing
            logs can be appended to.
        csv_column_name: Name of that column, if it differs from the key.
        text_column: Column in the text table, or None.
    """

    value_type: ValueType
    csv_column_index: int | None = None
    csv_column_name: str | None = None
    text_column: TextColumnFormat | None = None


_Offset = Annotated[int, FieldSpec(ValueType.UINT64, 0, text_column=TextColumnFormat(0, 12))]
_Channels = Annotated[Sequence[int] | None, FieldSpec(ValueType.LONG_VECTOR, 16)]
_REASON_SPEC = FieldSpec(ValueType.SYMBOL, 14)
_UnixTime = Annotated[float | None, FieldSpec(ValueType.DOUBLE, 17, text_column=TextColumnFormat(13, 15, 3))]
_Elapsed = Annotated[float | None, FieldSpec(ValueType.DOUBLE, 18, text_column=TextColumnFormat(12, 10, 4))]
# "ring" or "positions" for a 360 degree field of view. Omitted for a linear array.
_Geometry = Annotated[str | None, FieldSpec(ValueType.SYMBOL, 37)]
# Centre of a linear array's field of view. Omitted if it is 0, as for an array along the x axis.
_Broadside = Annotated[float | None, FieldSpec(ValueType.DOUBLE, 38)]
_OptionalDouble = Annotated[float | None, FieldSpec(ValueType.DOUBLE)]
_TrackId = Annotated[int | None, FieldSpec(ValueType.LONG, 26, text_column=TextColumnFormat(10, 9))]


@dataclass(slots=True)
class BearingReport:
    """The metadata of a `doa` message: the sources in one band of one frame, in ascending order of angle.

    docs/estimator.md defines the keys.
    """

    angles_deg: Annotated[
        Sequence[float],
        FieldSpec(ValueType.PER_SOURCE_DOUBLE_VECTOR, 5, "angle_deg", text_column=TextColumnFormat(1, 10, 2)),
    ]
    offset: _Offset
    num_snapshots: Annotated[int, FieldSpec(ValueType.LONG, 12)]
    num_sources: Annotated[int, FieldSpec(ValueType.LONG, 11)]
    mu: Annotated[Sequence[float], FieldSpec(ValueType.DOUBLE_VECTOR, 13)]
    power_db: Annotated[
        Sequence[float], FieldSpec(ValueType.PER_SOURCE_DOUBLE_VECTOR, 7, text_column=TextColumnFormat(5, 9, 2))
    ]
    snr_db: Annotated[
        Sequence[float], FieldSpec(ValueType.PER_SOURCE_DOUBLE_VECTOR, 8, text_column=TextColumnFormat(6, 7, 2))
    ]
    std_deg: Annotated[Sequence[float], FieldSpec(ValueType.PER_SOURCE_DOUBLE_VECTOR, 6)]
    uncertainty_deg: Annotated[
        Sequence[float], FieldSpec(ValueType.PER_SOURCE_DOUBLE_VECTOR, 19, text_column=TextColumnFormat(3, 16, 2))
    ]
    fit: Annotated[float, FieldSpec(ValueType.DOUBLE, 9, text_column=TextColumnFormat(7, 6, 3))]
    flags: Annotated[tuple[str, ...], FieldSpec(ValueType.SYMBOL_VECTOR, 10)]
    rx_time: Annotated[Timestamp | None, FieldSpec(ValueType.TIMESTAMP, 1)] = None  # The fraction is column 2.
    rx_freq: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 3)] = None
    unix_time: _UnixTime = None
    elapsed_s: _Elapsed = None
    geometry: _Geometry = None
    freq_hz: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 20, text_column=TextColumnFormat(8, 11))] = None
    bandwidth_hz: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 21, text_column=TextColumnFormat(9, 13))] = None
    band_listed: Annotated[bool | None, FieldSpec(ValueType.BOOL)] = None
    azimuth_deg: Annotated[
        Sequence[float] | None,
        FieldSpec(ValueType.PER_SOURCE_DOUBLE_VECTOR, 22, text_column=TextColumnFormat(2, 12, 2)),
    ] = None
    heading_deg: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 23)] = None
    latitude: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 24)] = None
    longitude: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 25)] = None
    track_id: _TrackId = None
    rate_deg_s: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 27, text_column=TextColumnFormat(11, 11, 2))] = None
    unheard_s: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 32)] = None
    usable: Annotated[Sequence[int] | None, FieldSpec(ValueType.BOOL_VECTOR, 33)] = None
    is_echo: Annotated[Sequence[int] | None, FieldSpec(ValueType.BOOL_VECTOR, 34)] = None
    elevation_deg: Annotated[
        Sequence[float] | None,
        FieldSpec(ValueType.PER_SOURCE_DOUBLE_VECTOR, 35, text_column=TextColumnFormat(4, 14, 2)),
    ] = None
    elevation_uncertainty_deg: Annotated[Sequence[float] | None, FieldSpec(ValueType.PER_SOURCE_DOUBLE_VECTOR, 36)] = (
        None
    )
    broadside_deg: _Broadside = None
    signal_id: Annotated[int | None, FieldSpec(ValueType.LONG, 41)] = None
    # Present only if at least one source repeats a bearing that another report of the frame gives.
    is_duplicate: Annotated[Sequence[int] | None, FieldSpec(ValueType.BOOL_VECTOR, 42)] = None
    # Present only if the signal occupies several bands of the frame.
    signal_freq_hz: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 43)] = None
    signal_bandwidth_hz: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 44)] = None

    @property
    def primary_indices(self) -> list[int]:
        """The indices of the primary bearings."""
        return [source_index for source_index in range(len(self.angles_deg)) if self.is_primary(source_index)]

    def is_primary(self, source_index: int) -> bool:
        """Test whether a source is usable and not a multipath component."""
        return self.is_usable(source_index) and not self.is_multipath(source_index)

    def is_multipath(self, source_index: int) -> bool:
        """Test whether a source has `is_echo` set. False if the report lacks that key."""
        return bool(self.is_echo and self.is_echo[source_index])

    def is_usable(self, source_index: int) -> bool:
        """Test whether a source is usable. Without the key `usable`, as in older logs, any flag makes it unusable."""
        return bool(self.usable[source_index]) if self.usable else not self.flags


@dataclass(slots=True)
class StatusReport:
    """A `status` message: the reason why consecutive frames gave no bearing, or another event in the stream.

    The keys from `start_s` to `snr_db`, and `on_air_s`, belong to `track_ended`. They are scalars.
    """

    reason: Annotated[str, _REASON_SPEC]
    offset: _Offset
    frames: Annotated[int, FieldSpec(ValueType.LONG, 15)]
    channels: _Channels = None
    unix_time: _UnixTime = None
    elapsed_s: _Elapsed = None
    track_id: _TrackId = None
    geometry: _Geometry = None
    broadside_deg: _Broadside = None
    start_s: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 39)] = None
    duration_s: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 40)] = None
    # In a table, these use the columns that BearingReport declares.
    freq_hz: _OptionalDouble = None
    bandwidth_hz: _OptionalDouble = None
    angle_deg: _OptionalDouble = None
    azimuth_deg: _OptionalDouble = None
    uncertainty_deg: _OptionalDouble = None
    power_db: _OptionalDouble = None
    snr_db: _OptionalDouble = None
    rx_freq: _OptionalDouble = None
    on_air_s: Annotated[float | None, FieldSpec(ValueType.DOUBLE, 45)] = None


@dataclass(slots=True)
class CalibrationStatus:
    """The result of one calibration attempt. Each list has one element for each channel."""

    ok: Annotated[bool, FieldSpec(ValueType.BOOL, 28)]
    offset: _Offset
    gain_db: Annotated[Sequence[float], FieldSpec(ValueType.DOUBLE_VECTOR, 29)]
    phase_deg: Annotated[Sequence[float], FieldSpec(ValueType.DOUBLE_VECTOR, 30)]
    delay_samples: Annotated[Sequence[float], FieldSpec(ValueType.DOUBLE_VECTOR, 31)]
    delay_measured: Annotated[bool, FieldSpec(ValueType.BOOL)]
    coherence: Annotated[Sequence[float], FieldSpec(ValueType.DOUBLE_VECTOR)]
    saved: Annotated[bool, FieldSpec(ValueType.BOOL)]
    reason: Annotated[str | None, _REASON_SPEC] = None
    channels: _Channels = None
    unix_time: _UnixTime = None


@dataclass(slots=True)
class Fix:
    """A `fix` message: an emitter's position, with its 95% region and 95% error ellipse."""

    fix_id: Annotated[int, FieldSpec(ValueType.LONG)]
    latitude: Annotated[float, FieldSpec(ValueType.DOUBLE)]
    longitude: Annotated[float, FieldSpec(ValueType.DOUBLE)]
    major_m: Annotated[float, FieldSpec(ValueType.DOUBLE)]
    minor_m: Annotated[float, FieldSpec(ValueType.DOUBLE)]
    major_azimuth_deg: Annotated[float, FieldSpec(ValueType.DOUBLE)]
    num_places: Annotated[int, FieldSpec(ValueType.LONG)]
    flags: Annotated[tuple[str, ...], FieldSpec(ValueType.SYMBOL_VECTOR)] = ()
    freq_hz: Annotated[float | None, FieldSpec(ValueType.DOUBLE)] = None
    bandwidth_hz: Annotated[float | None, FieldSpec(ValueType.DOUBLE)] = None
    unix_time: _UnixTime = None  # Of the last bearing used.
    first_unix_time: Annotated[float | None, FieldSpec(ValueType.DOUBLE)] = None  # Of the first bearing used.
    # Outline of the 95% region as latitude, longitude pairs, with a pair of NaN between rings.
    region_deg: Annotated[Sequence[float] | None, FieldSpec(ValueType.DOUBLE_VECTOR)] = None

    def split_region_rings(self) -> list[list[tuple[float, float]]]:
        """Return the (latitude, longitude) vertices of each ring of `region_deg` that has at least three."""
        values = self.region_deg or ()
        vertices = zip(values[::2], values[1::2], strict=False)
        groups = itertools.groupby(vertices, key=lambda vertex: math.isfinite(sum(vertex)))
        return [ring for is_ring, group in groups if is_ring and len(ring := list(group)) >= 3]


Report = BearingReport | StatusReport | CalibrationStatus | Fix


def _extract_field_specs(report_type: type) -> dict[str, FieldSpec]:
    hints = get_type_hints(report_type, include_extras=True)
    return {field.name: hints[field.name].__metadata__[0] for field in dataclasses.fields(report_type)}


FIELD_SPECS_BY_REPORT_TYPE: dict[type, dict[str, FieldSpec]] = {
    report_type: _extract_field_specs(report_type)
    for report_type in (BearingReport, StatusReport, CalibrationStatus, Fix)
}
# For a key that several report types have, this holds the specification of the first type.
FIELD_SPECS = {name: spec for specs in reversed(FIELD_SPECS_BY_REPORT_TYPE.values()) for name, spec in specs.items()}
_REQUIRED_BEARING_KEYS = {
    field.name for field in dataclasses.fields(BearingReport) if field.default is dataclasses.MISSING
}
PER_SOURCE_KEYS = [
    name for name, spec in FIELD_SPECS_BY_REPORT_TYPE[BearingReport].items() if spec.value_type.is_per_source
]


def convert_report_to_dict(report: Report) -> dict[str, Any]:
    """Return the keys and values of the message for `report`, without the fields that are None."""
    values = ((name, getattr(report, name)) for name in FIELD_SPECS_BY_REPORT_TYPE[type(report)])
    return {name: value for name, value in values if value is not None}


def parse_bearing_report(message: MessageDict) -> BearingReport:
    """Convert the metadata of a `doa` message from any sender.

    Args:
        message: The metadata. Only `angles_deg` is required, and unknown keys are ignored.

    Returns:
        The report. A per-source list that is missing or has the wrong length becomes None if optional, else NaN.

    Raises:
        TypeError: A value has the wrong type.
        ValueError: `angles_deg` is missing, empty or longer than 256, or a value cannot be converted.
    """
    values = _convert_values(BearingReport, message)
    source_count = len(values.get("angles_deg", ()))
    if not source_count:
        raise ValueError("the metadata has no angles_deg")
    if source_count > MAX_CHANNELS:
        raise ValueError(f"angles_deg has {source_count} angles, but the limit is {MAX_CHANNELS}")
    for name in PER_SOURCE_KEYS:
        if name in values and len(values[name]) != source_count:
            del values[name]
    if not values.keys() >= _REQUIRED_BEARING_KEYS:
        unknown_values = {name: [math.nan] * source_count for name in _REQUIRED_BEARING_KEYS & {*PER_SOURCE_KEYS}}
        defaults: dict[str, Any] = {"offset": 0, "num_snapshots": 0, "mu": (), "fit": math.nan, "flags": ()}
        values = unknown_values | defaults | {"num_sources": source_count} | values
    return BearingReport(**values)


def parse_status_report(message: MessageDict) -> StatusReport:
    """Convert a `status` message from any sender.

    Raises:
        TypeError: A value has the wrong type.
        ValueError: `reason` is missing, or a value cannot be converted.
    """
    values = _convert_values(StatusReport, message)
    if "reason" not in values:
        raise ValueError("the status has no reason")
    values = {"offset": 0, "frames": 0} | values
    return StatusReport(**values)


def parse_fix(message: MessageDict) -> Fix:
    """Convert a `fix` message from any sender.

    Raises:
        TypeError: A required key is missing, or a value has the wrong type.
        ValueError: A value cannot be converted.
    """
    values: dict[str, Any] = {"num_places": 0} | _convert_values(Fix, message)
    return Fix(**values)


def _convert_values(report_type: type, message: MessageDict) -> dict[str, Any]:
    # The converters' keys are interned, unlike those of `message`, so Python matches them to parameters by identity.
    converters = _CONVERTERS_BY_REPORT_TYPE[report_type]
    return {name: convert(value) for name, convert in converters.items() if (value := message.get(name)) is not None}


def _convert_timestamp(value: Any) -> Timestamp:
    seconds, fraction = value
    return int(seconds), float(fraction)


_CONVERTERS: dict[ValueType, Any] = {
    ValueType.PER_SOURCE_DOUBLE_VECTOR: lambda values: list(map(float, values)),
    ValueType.BOOL_VECTOR: lambda values: [int(float(value) > 0) for value in values],  # NaN is a missing value
    ValueType.DOUBLE_VECTOR: lambda values: list(map(float, values)),
    ValueType.DOUBLE: float,
    ValueType.LONG: int,
    ValueType.LONG_VECTOR: lambda values: tuple(map(int, values)),
    ValueType.UINT64: int,
    ValueType.BOOL: bool,
    ValueType.SYMBOL: str,
    ValueType.SYMBOL_VECTOR: lambda names: (names,) if isinstance(names, str) else tuple(map(str, names)),
    ValueType.TIMESTAMP: _convert_timestamp,
}
_CONVERTERS_BY_REPORT_TYPE = {
    report_type: {name: _CONVERTERS[spec.value_type] for name, spec in specs.items()}
    for report_type, specs in FIELD_SPECS_BY_REPORT_TYPE.items()
}


class FieldOfView(NamedTuple):
    """The angles that an array reports: 360 degrees, or for a linear array 180 degrees centred on `broadside_deg`."""

    has_full_azimuth: bool = False
    broadside_deg: float = 0.0

    @classmethod
    def from_report(cls, report: BearingReport | StatusReport) -> "FieldOfView":
        """Read the field of view from the keys `geometry` and `broadside_deg`."""
        return cls(report.geometry not in (None, "line"), report.broadside_deg or 0.0)

    def compute_mirror_angle_deg(self, angle_deg: float) -> float | None:
        """Return the front-back ambiguity of `angle_deg` in (-180, 180], or None if the array is not linear."""
        if self.has_full_azimuth:
            return None
        return wrap_signed_deg(2 * self.broadside_deg + 180 - angle_deg)
