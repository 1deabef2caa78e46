"""Reader for GNU Radio File Meta Sink files, with inline headers or a detached .hdr file.

The headers are serialized PMT dictionaries. The required values are parsed here, because GNU Radio may not be
installed, and because `pmt.deserialize_str` can run for minutes on one corrupt byte.
"""

import re
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from ...messages.reports import Timestamp
from ...messages.tags import StreamTag
from ...messages.timestamps import SampleClock, parse_rx_time
from ...util import validation
from . import layout_check, recording
from .recording import (
    MAX_SEGMENTS,
    REAL_SAMPLES_MESSAGE,
    SAMPLE_TYPES,
    ComplexSamples,
    FileSegment,
    ReaderOptions,
    Recording,
    SampleEncoding,
    WarningCallback,
    compute_sample_count,
    create_change_tags,
    sort_tags,
    validate_frequency_hz,
)

FILE_META_SIGNATURE = re.compile(
    rb"[\x07\x09]\x07\x02\x00[\x04-\x07](strt|bytes|rx_rate|rx_time|cplx|type|size|version)"
)
_FIXED_HEADER_BYTES = 149  # METADATA_HEADER_SIZE in GNU Radio
_MAX_HEADER_BYTES = 2**20  # resource limit
_ENCODING_BY_ITEM_TYPE = {
    0: SampleEncoding("i", 1),  # byte
    1: SampleEncoding("i", 2),  # short
    2: SampleEncoding("i", 4),  # int
    3: SampleEncoding("i", 4),  # long
    4: SampleEncoding("i", 8),  # long long
    5: SampleEncoding("f", 4),  # float
    6: SampleEncoding("f", 8),  # double
}
# The first byte of a serialized PMT value is its type tag.
_BOOLEAN_BY_PMT_TAG = {b"\x00": True, b"\x01": False}
_STRUCT_FORMAT_BY_PMT_TAG = {b"\x03": ">i", b"\x04": ">d", b"\x0b": ">Q", b"\x0d": ">q"}
_PMT_TIME_PATTERN = re.compile(rb"\x0c\0\0\0\x02\x0b(.{8})\x04(.{8})", re.DOTALL)


class _FileMetaHeader(NamedTuple):
    data_size_bytes: int
    item_format: tuple[int, int, bool]  # (size in bytes, component type, is complex)
    sample_rate_hz: float | None
    center_freq_hz: float | None
    rx_time: Timestamp


def find_detached_header(path: Path) -> Path | None:
    """Return the path of the detached header of data file `path`, or None if there is none."""
    header = Path(f"{path}.hdr")
    if not header.is_file():
        return None
    with header.open("rb") as file:
        return header if FILE_META_SIGNATURE.match(file.read(16)) else None


def read_file_meta(path: Path, options: ReaderOptions, warn: WarningCallback) -> Recording:
    """Read a File Meta Sink file. Each vector element is a channel; a scalar stream may interleave channels."""
    indexed_headers = list(_iter_headers(path, warn))
    if len({header.item_format for _, header in indexed_headers}) != 1:
        raise ValueError(f"{path} holds no samples, or its headers disagree on their type; record or copy it again")
    item_size, item_type, is_complex = indexed_headers[0][1].item_format
    if not is_complex and not options.sample_type:
        raise ValueError(
            f"according to its header, {path} {REAL_SAMPLES_MESSAGE}, or state their type with --sample-type"
        )
    encoding = SAMPLE_TYPES[options.sample_type] if options.sample_type else _ENCODING_BY_ITEM_TYPE[item_type]
    sample_size_bytes = 2 * encoding.component_size_bytes
    vector_length = item_size // sample_size_bytes
    num_channels = vector_length if vector_length > 1 else options.num_channels or 1
    validation.validate_integer(f"the vector length of {path}", num_channels, 1, validation.MAX_CHANNELS)

    # The sink may end a segment between interleaved channels, so segments are read as one stream.
    cause = "its header or --sample-type is wrong"
    sample_counts = [
        compute_sample_count(str(path), header.data_size_bytes, sample_size_bytes, cause)
        for _, header in indexed_headers
    ]
    segments = [
        FileSegment(byte_offset, count, encoding)
        for (byte_offset, _), count in zip(indexed_headers, sample_counts, strict=True)
    ]
    if num_channels != vector_length:
        with path.open("rb") as file:
            read_first_segment = partial(recording.read_stored_samples, file, segments[0])
            layout_check.check_channel_layout(
                str(path), read_first_segment, num_channels, sample_counts[0] // num_channels, 1, warn
            )
    read_chunks = partial(_read_chunks, path, num_channels, segments)
    tags = _create_tags([header for _, header in indexed_headers], num_channels * sample_size_bytes)
    return Recording(
        str(path), num_channels, sum(sample_counts) // num_channels, read_chunks, tags, encoding.estimator_settings
    )


def _read_chunks(
    path: Path, num_channels: int, segments: list[FileSegment], chunk_size: int
) -> Iterator[ComplexSamples]:
    for (stored,) in recording.read_segment_chunks(path, 1, segments, chunk_size * num_channels):
        if count := len(stored) // num_channels:
            yield stored[: count * num_channels].reshape(count, num_channels).T


def _iter_headers(path: Path, warn: WarningCallback) -> Iterator[tuple[int, _FileMetaHeader]]:
    """Yield (byte offset of the samples, header) for each non-empty segment."""
    detached_path = find_detached_header(path)
    header_path = detached_path or path
    data_file_bytes, header_file_bytes = path.stat().st_size, header_path.stat().st_size
    byte_offset = 0
    with header_path.open("rb") as file:
        for _ in range(MAX_SEGMENTS + 1):
            if file.tell() >= header_file_bytes:
                if byte_offset < data_file_bytes:
                    warn(
                        f"{header_path} is truncated: it describes {byte_offset} of the {data_file_bytes} bytes of "
                        f"{path}; using those"
                    )
                return
            header = _read_header(file)
            byte_offset = byte_offset if detached_path else file.tell()
            remaining_bytes = data_file_bytes - byte_offset
            # If the sink was not closed, the size of the last segment is still 0.
            is_unclosed = not header.data_size_bytes and not _is_at_header(file)
            if is_unclosed or header.data_size_bytes > remaining_bytes:
                if not is_unclosed:
                    warn(
                        f"{path} is truncated: the last segment has {remaining_bytes} of {header.data_size_bytes} "
                        "bytes; using the available samples"
                    )
                if remaining_bytes >= header.item_format[0]:
                    yield (
                        byte_offset,
                        header._replace(data_size_bytes=remaining_bytes - remaining_bytes % header.item_format[0]),
                    )
                return
            if header.data_size_bytes:
                yield byte_offset, header
            byte_offset += header.data_size_bytes
            if not detached_path:
                file.seek(byte_offset)
    raise ValueError(f"{header_path} has more than {MAX_SEGMENTS} headers; record with longer segments or fewer tags")


def _is_at_header(file: IO[bytes]) -> bool:
    signature = file.read(16)
    file.seek(-len(signature), 1)
    return FILE_META_SIGNATURE.match(signature) is not None


def _read_header(file: IO[bytes]) -> _FileMetaHeader:
    byte_offset = file.tell()
    fixed_header = file.read(_FIXED_HEADER_BYTES)
    try:
        if not FILE_META_SIGNATURE.match(fixed_header) or len(fixed_header) < _FIXED_HEADER_BYTES:
            raise ValueError("the header is missing or truncated")
        header_size_bytes = validation.validate_integer(
            "the header size", _find_pmt_value(fixed_header, "strt"), _FIXED_HEADER_BYTES, _MAX_HEADER_BYTES
        )
        extra_header = file.read(header_size_bytes - _FIXED_HEADER_BYTES)
        item_size = validation.validate_integer("the item size", _find_pmt_value(fixed_header, "size"), 1, 2**31)
        item_type = validation.validate_integer(
            "the type", _find_pmt_value(fixed_header, "type"), 0, len(_ENCODING_BY_ITEM_TYPE) - 1
        )
        return _FileMetaHeader(
            data_size_bytes=validation.validate_integer(
                "the segment's size", _find_pmt_value(fixed_header, "bytes"), 0, 2**62
            ),
            item_format=(
                item_size,
                item_type,
                validation.validate_boolean("cplx", _find_pmt_value(fixed_header, "cplx")),
            ),
            sample_rate_hz=validate_frequency_hz("rx_rate", _find_pmt_value(fixed_header, "rx_rate")),
            center_freq_hz=validate_frequency_hz(
                "rx_freq", _find_pmt_value(extra_header, "rx_freq"), allow_negative=True
            ),
            rx_time=parse_rx_time(_find_pmt_value(fixed_header, "rx_time")),
        )
    except (ValueError, TypeError, struct.error) as error:
        raise ValueError(
            f"{file.name} has no valid File Meta Sink header at byte {byte_offset} ({error}); copy it again"
            + (f", or use a copy of its first {byte_offset} bytes" if byte_offset else "")
        ) from None


def _find_pmt_value(serialized_dict: bytes, key: str) -> Any:
    """Return the value of `key`, or None if the key is missing or its PMT type is unsupported."""
    _, _, value_bytes = serialized_dict.partition(b"\x07\x02" + struct.pack(">H", len(key)) + key.encode())
    if time_match := _PMT_TIME_PATTERN.match(value_bytes):
        return struct.unpack(">Qd", time_match[1] + time_match[2])
    if value_bytes[:1] in _STRUCT_FORMAT_BY_PMT_TAG:
        return struct.unpack_from(_STRUCT_FORMAT_BY_PMT_TAG[value_bytes[:1]], value_bytes, 1)[0]
    return _BOOLEAN_BY_PMT_TAG.get(value_bytes[:1])


def _create_tags(headers: list[_FileMetaHeader], sample_size_bytes: int) -> list[StreamTag]:
    """Create the rate, frequency and time tags. `sample_size_bytes` is the size of one sample of all channels."""
    indexed_headers, byte_offset = [], 0
    for header in headers:
        indexed_headers.append((-(-byte_offset // sample_size_bytes), header))
        byte_offset += header.data_size_bytes
    tags = create_change_tags(
        "rx_rate", [(offset, header.sample_rate_hz) for offset, header in indexed_headers if header.sample_rate_hz]
    )
    tags += create_change_tags(
        "rx_freq", [(offset, header.center_freq_hz) for offset, header in indexed_headers if header.center_freq_hz]
    )
    for index, (offset, header) in enumerate(indexed_headers):
        if index == 0 or _has_new_timestamp(headers[index - 1], header):
            tags.append((offset, "rx_time", header.rx_time))
    return sort_tags(tags)


def _has_new_timestamp(previous: _FileMetaHeader, header: _FileMetaHeader) -> bool:
    """Test whether the timestamp of `header` came from the radio.

    The sink extrapolates the previous timestamp after a full segment, but repeats it after a tag.
    """
    clock = SampleClock()
    clock.set_sample_rate(0, previous.sample_rate_hz)
    clock.set_timestamp(0, previous.rx_time)
    is_extrapolated = clock.set_timestamp(previous.data_size_bytes // previous.item_format[0], header.rx_time)
    return header.rx_time != previous.rx_time and not is_extrapolated
