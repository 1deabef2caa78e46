"""Parser for the SigMF metadata fields that affect the samples and their tags.

Only those fields are validated: full schema validation would reject recordings for errors that change no result.
"""

import json
import re
import reprlib
from dataclasses import dataclass
from datetime import datetime, timezone
from fractions import Fraction
from typing import Any

from ...messages.tags import StreamTag
from ...util import validation
from . import kraken, sigmf_extensions
from .recording import (
    MAX_SEGMENTS,
    POSITION_KEY,
    REAL_SAMPLES_MESSAGE,
    SAMPLE_TYPES,
    SampleEncoding,
    WarningCallback,
    create_change_tags,
    sort_tags,
    validate_frequency_hz,
)
from .sigmf_extensions import SigmfFields, SigmfSpatialMetadata

_DATETIME_PATTERN = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(\.\d{1,30})?(?:Z|([+-]\d\d):?(\d\d))?", re.IGNORECASE
)
_MILLISECOND_S = Fraction(1, 1000)
# Resource limit: each parsed value occupies about 100 bytes, regardless of its size in the file.
MAX_JSON_VALUES = 2**22
_MAX_INDEX = 2**63  # derived: the range of a 64-bit integer
# Only the first two affect reading; the others are descriptive.
_KNOWN_EXTENSIONS = ("spatial", "krakensdr", "antenna", "capture_details", "signal", "traceability")


def _create_timestamp_tags(
    datetimes: dict[int, Any], counters: dict[int, int], sample_rate_hz: float | None, warn: WarningCallback
) -> list[StreamTag]:
    """Create an `rx_time` tag at the first timestamp and at each discontinuity.

    Args:
        datetimes: `core:datetime` of each capture, by sample offset.
        counters: Receiver's sample counter at each capture, by sample offset.
        sample_rate_hz: Sample rate, or None if unknown, in which case every timestamp becomes a tag.
        warn: Receives warnings about invalid timestamps and gaps of unknown duration.
    """
    timestamps = _parse_timestamps(datetimes, warn)
    dropped_counts = {offset: counter - offset for offset, counter in counters.items()}
    has_gaps = len(set(dropped_counts.values())) > 1
    if sample_rate_hz is None:
        if has_gaps:
            warn("core:global_index shows lost samples, but without core:sample_rate a frame may straddle the gap")
        return [_create_time_tag(offset, time_s) for offset, time_s in timestamps.items()]

    # The time of counter value 0 implied by each timestamp. Without a gap, all agree to within the resolution.
    epochs = {offset: time_s - counters[offset] / Fraction(sample_rate_hz) for offset, time_s in timestamps.items()}
    resolution_s = _estimate_time_resolution_s(list(timestamps.values()), list(epochs.values()))
    tags: list[StreamTag] = []
    epoch, previous_dropped_count = None, None
    for offset, counter in counters.items():
        is_discontinuity = has_gaps and dropped_counts[offset] != previous_dropped_count
        previous_dropped_count = dropped_counts[offset]
        if offset in epochs and (is_discontinuity or epoch is None or abs(epochs[offset] - epoch) >= resolution_s):
            epoch = epochs[offset]
        elif not is_discontinuity:
            continue
        tags.append(_create_time_tag(offset, max(Fraction(0), (epoch or 0) + counter / Fraction(sample_rate_hz))))
    return tags


def _estimate_time_resolution_s(times: list[Fraction], epochs: list[Fraction]) -> Fraction:
    """Estimate the power of ten to which `times` were rounded.

    Two round values may be exact, so a resolution above 1 ms requires at least three consistent timestamps.
    """
    resolution_s = Fraction(1)
    while any(time_s % resolution_s for time_s in times):
        resolution_s /= 10
    if len(epochs) > 2 and max(epochs) - min(epochs) < resolution_s:
        return resolution_s
    return min(resolution_s, _MILLISECOND_S)


def _create_time_tag(offset: int, time_s: Fraction) -> StreamTag:
    return offset, "rx_time", (int(time_s // 1), float(time_s % 1))


def _parse_timestamps(datetimes: dict[int, Any], warn: WarningCallback) -> dict[int, Fraction]:
    timestamps, invalid_values = {}, []
    for offset, text in datetimes.items():
        try:
            if text is not None:
                timestamps[offset] = _parse_unix_time_s(str(text))
        except ValueError:
            invalid_values.append(text)
    if invalid_values:
        warn(
            validation.format_argument_error("core:datetime", invalid_values[0], "like 2024-05-17T09:30:00.25Z")
            + "; the field is ignored"
        )
    return timestamps


def _parse_unix_time_s(text: str) -> Fraction:
    """Parse an ISO 8601 time exactly, since `datetime` would truncate the fraction to microseconds."""
    match = _DATETIME_PATTERN.fullmatch(text.strip())
    if match is None:
        raise ValueError(text)
    parsed_time = datetime.fromisoformat(match[1] + (f"{match[3]}:{match[4]}" if match[3] else "+00:00"))
    if parsed_time < datetime.fromtimestamp(0, timezone.utc):
        raise ValueError(text)
    return int(parsed_time.timestamp()) + Fraction(match[2] or 0)


@dataclass(frozen=True)
class SigmfMetadata:
    """The parsed fields of a .sigmf-meta file. Offsets are relative to the first sample of the dataset.

    `header_bytes_by_offset` is the number of bytes to skip before the sample at each offset, and `min_sample_count` is
    the dataset length that the captures and annotations imply.
    """

    encoding: SampleEncoding
    num_channels: int
    dataset_name: str | None
    sha512: str | None
    header_bytes_by_offset: dict[int, int]
    trailing_bytes: int
    min_sample_count: int
    tags: list[StreamTag]
    receiver_sample_indices: list[tuple[int, int]]
    spatial: SigmfSpatialMetadata


def parse_sigmf_json(content: bytes, label: str) -> Any:
    """Parse the JSON `content`, and raise ValueError with `label` if it is invalid or has too many values."""
    if sum(map(content.count, (b",", b"{", b"["))) > MAX_JSON_VALUES:
        raise ValueError(f"{label} has more than {MAX_JSON_VALUES} values; remove its annotations")
    try:
        # SigMF requires UTF-8. Invalid bytes can affect only free text, since every field that is used here is ASCII.
        return json.loads(content.decode("utf-8-sig", errors="replace"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{label} is not valid JSON ({error}); correct the file and save it as UTF-8") from None


def parse_sigmf_metadata(document: Any, label: str, collection: SigmfFields, warn: WarningCallback) -> SigmfMetadata:
    """Validate and parse the JSON `document` of a .sigmf-meta file. `collection` has its collection's fields."""
    if not isinstance(document, dict) or not isinstance(document.get("global"), dict):
        raise ValueError(f'{label} is not SigMF metadata: it has no "global" object')
    datatype = document["global"].get("core:datatype")
    if isinstance(datatype, str) and re.fullmatch(r"r[fiu]\d+(_[lb]e)?", datatype):
        raise ValueError(f"{label} ({datatype}) {REAL_SAMPLES_MESSAGE}")
    try:
        return _parse_document(document, collection, lambda text: warn(f"{label}: {text}"))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{label}: {error}") from None


def _parse_document(document: SigmfFields, collection: SigmfFields, warn: WarningCallback) -> SigmfMetadata:
    fields = document["global"]
    _check_extensions(fields)
    _check_extensions(collection)
    encoding = _parse_encoding(fields)
    captures = sorted(
        _get_object_list(document, "captures"), key=lambda capture: _get_index(capture, "core:sample_start")
    )
    starts = [_get_index(capture, "core:sample_start") for capture in captures]
    # Writers disagree on whether indices include core:offset. The first capture determines the convention.
    origin = _get_index(fields, "core:offset")
    if starts and starts[0] < origin:
        origin = 0
    starts = [start - origin for start in starts]
    ends = [
        _get_index(annotation, "core:sample_start") + _get_index(annotation, "core:sample_count") - origin
        for annotation in _get_object_list(document, "annotations")
    ]
    if len(captures) > MAX_SEGMENTS:
        raise ValueError(f"there are {len(captures)} captures, but the limit is {MAX_SEGMENTS}; split the recording")
    captures_by_offset = dict(zip(starts, captures, strict=True))
    # core:global_index is the receiver's sample counter, so dropped samples appear as a jump.
    first_counter = _get_index(fields, "core:offset")
    counters = {
        start: _get_index(capture, "core:global_index", first_counter + start)
        for start, capture in captures_by_offset.items()
    }
    num_channels = validation.validate_integer(
        "core:num_channels", fields.get("core:num_channels", 1), 1, validation.MAX_CHANNELS
    )
    spatial = sigmf_extensions.parse_spatial_extension(fields, captures_by_offset, collection, num_channels)
    return SigmfMetadata(
        encoding=encoding,
        num_channels=num_channels,
        dataset_name=_get_string(fields, "core:dataset"),
        sha512=_get_string(fields, "core:sha512"),
        header_bytes_by_offset={
            start: _get_index(capture, "core:header_bytes") for start, capture in captures_by_offset.items()
        },
        trailing_bytes=_get_index(fields, "core:trailing_bytes"),
        min_sample_count=max([0, *starts, *ends]),
        tags=sort_tags(
            _create_tags(fields, captures_by_offset, counters, warn)
            + spatial.tags
            + kraken.parse_kraken_tags(captures_by_offset)
        ),
        receiver_sample_indices=_find_counter_jumps(counters or {0: first_counter}),
        spatial=spatial,
    )


def _parse_encoding(fields: SigmfFields) -> SampleEncoding:
    datatype = fields.get("core:datatype")
    if not isinstance(datatype, str) or not re.fullmatch(r"c(f32|f64|[iu](16|32))_[lb]e|c[iu]8(_[lb]e)?", datatype):
        raise ValueError(
            validation.format_argument_error(
                "core:datatype", datatype, "a complex type such as cf32_le, ci16_le or cu8"
            )
        )
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    zero_offset = 2 ** (bits - 1) if kind == "u" else 0.0
    if datatype.startswith("cu8") and kraken.is_kraken_recording(fields):
        # An offset error of half a code would appear as a carrier at 0 Hz, coherent across all channels.
        zero_offset = SAMPLE_TYPES["cu8"].zero_offset
    return SampleEncoding(kind, bits // 8, zero_offset, ">" if datatype.endswith("_be") else "<")


def _check_extensions(fields: SigmfFields) -> None:
    extensions = fields.get("core:extensions")
    for extension in extensions if isinstance(extensions, list) else []:
        is_required = isinstance(extension, dict) and extension.get("optional") in (False, "false")
        if is_required and extension.get("name") not in _KNOWN_EXTENSIONS:
            raise ValueError(
                f"the recording requires the unsupported extension {reprlib.repr(extension.get('name'))}; "
                'if the extension does not affect the samples, set its "optional" to true'
            )


def _create_tags(
    fields: SigmfFields, captures: dict[int, SigmfFields], counters: dict[int, int], warn: WarningCallback
) -> list[StreamTag]:
    sample_rate_hz = validate_frequency_hz("core:sample_rate", fields.get("core:sample_rate"))
    tags: list[StreamTag] = [] if sample_rate_hz is None else [(0, "rx_rate", sample_rate_hz)]
    for start, capture in captures.items():
        if frequency := validate_frequency_hz("core:frequency", capture.get("core:frequency"), allow_negative=True):
            tags.append((start, "rx_freq", frequency))
    datetimes = {start: capture.get("core:datetime") for start, capture in captures.items()}
    positions = [
        (start, _parse_geolocation(capture.get("core:geolocation") or fields.get("core:geolocation"), warn))
        for start, capture in (captures or {0: {}}).items()
    ]
    return (
        tags
        + _create_timestamp_tags(datetimes, counters, sample_rate_hz, warn)
        + create_change_tags(POSITION_KEY, positions)
    )


def _parse_geolocation(point: Any, warn: WarningCallback) -> tuple[float, float] | None:
    """Return (latitude, longitude) of a GeoJSON point, which stores the longitude first, or None if it is invalid."""
    if point is None:
        return None
    try:
        longitude, latitude, *_ = point["coordinates"]
        return (
            validation.validate_number("latitude", latitude, -90, 90),
            validation.validate_number("longitude", longitude, -180, 180),
        )
    except (LookupError, TypeError, ValueError):
        warn(
            validation.format_argument_error("core:geolocation", point, "a point with its longitude first")
            + "; the field is ignored"
        )
        return None


def _find_counter_jumps(counters: dict[int, int]) -> list[tuple[int, int]]:
    """Return (offset, receiver's sample counter) at offset 0 and at each discontinuity."""
    changes = create_change_tags("count", [(offset, counter - offset) for offset, counter in counters.items()])
    return [(0, changes[0][2])] + [(offset, offset + dropped_count) for offset, _, dropped_count in changes[1:]]


def _get_object_list(document: SigmfFields, key: str) -> list[SigmfFields]:
    items = document.get(key) or []
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise ValueError(validation.format_argument_error(key, items, "a list of objects"))
    return items


def _get_index(fields: SigmfFields, key: str, default: int = 0) -> int:
    return default if fields.get(key) is None else validation.validate_integer(key, fields[key], 0, _MAX_INDEX)


def _get_string(fields: SigmfFields, key: str) -> str | None:
    value = fields.get(key)
    if not isinstance(value, str | None):
        raise ValueError(validation.format_argument_error(key, value, "text"))
    return value
