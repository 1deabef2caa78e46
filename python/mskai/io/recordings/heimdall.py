"""Reader for IQ frames of Heimdall, the KrakenSDR and KerberosSDR firmware, as defined in its iq_header.py."""

import struct
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import groupby
from pathlib import Path
from typing import IO, NamedTuple

from ...messages.tags import StreamTag
from . import recording
from .recording import (
    MAX_SEGMENTS,
    SAMPLE_TYPES,
    UNUSABLE_KEY,
    ComplexSamples,
    FileSegment,
    Recording,
    WarningCallback,
    create_change_tags,
    rechunk_samples,
    sort_tags,
    validate_frequency_hz,
)

HEIMDALL_SYNC_WORD = struct.pack("<I", 0x2BF7B95A)
# The fields of _HeimdallHeader in order. Each x skips a byte of padding or of an unused field.
_HEADER_STRUCT = struct.Struct("<4s I 20x I 8x Q 8x Q I 4x Q 4x I 12x I I 128x I I 4x I 772x")
_DATA_FRAME_TYPE = 0
_MAX_CHANNELS = 32  # derived: the length of the header's gain array
_ENCODING_BY_BIT_DEPTH = {32: SAMPLE_TYPES["cf32"], 8: SAMPLE_TYPES["cu8"]}
# Empirical: frames are stamped with the system time, which includes the firmware's scheduling latency.
_MAX_TIMESTAMP_JITTER_S = 0.05
_READ_SIZE_BYTES = 2**16  # resource limit


class _HeimdallHeader(NamedTuple):
    sync_word: bytes
    frame_type: int
    num_channels: int
    center_freq_hz: int
    sample_rate_hz: int
    sample_count: int
    end_time_ms: int
    frame_index: int
    bit_depth: int
    overload_flags: int
    delay_sync_flag: int
    iq_sync_flag: int
    noise_source_state: int

    @property
    def is_usable(self) -> bool:
        is_synchronized = bool(self.delay_sync_flag and self.iq_sync_flag)
        return self.frame_type == _DATA_FRAME_TYPE and is_synchronized and not self.noise_source_state

    @property
    def duration_s(self) -> Fraction:
        return Fraction(self.sample_count, self.sample_rate_hz) if self.sample_rate_hz else Fraction(0)


class _HeimdallFrame(NamedTuple):
    path: Path
    header: _HeimdallHeader
    segment: FileSegment


def read_heimdall(paths: Sequence[Path], warn: WarningCallback) -> Recording:
    """Concatenate the frames of all `paths`. Heimdall's recorder writes one file per frame."""
    name = str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1]}"
    frames = [frame for path in paths for frame in _iter_frames(path, warn)]
    if not frames:
        raise ValueError(f"{name} holds no frame with samples; record again once the receiver is synchronised")
    channel_counts = sorted({frame.header.num_channels for frame in frames})
    if len(channel_counts) > 1:
        raise ValueError(
            f"{name} has frames of {channel_counts[0]} and of {channel_counts[-1]} channels; give one receiver's frames"
        )
    if unusable_count := sum(not frame.header.is_usable for frame in frames):
        warn(
            f"{name}: {unusable_count} of {len(frames)} frames are calibration or not synchronised, and give no bearing"
        )

    def read_frames(chunk_size: int) -> Iterator[ComplexSamples]:
        for path, file_frames in groupby(frames, lambda frame: frame.path):
            yield from recording.read_segment_chunks(
                path, channel_counts[0], [frame.segment for frame in file_frames], chunk_size
            )

    headers = [frame.header for frame in frames]
    try:
        tags = _create_tags(headers)
    except ValueError as error:
        raise ValueError(f"{name} is damaged: {error}") from None
    sample_count = sum(header.sample_count for header in headers)
    return Recording(
        name,
        channel_counts[0],
        sample_count,
        lambda chunk_size: rechunk_samples(read_frames(chunk_size), chunk_size),
        tags,
    )


def _iter_frames(path: Path, warn: WarningCallback) -> Iterator[_HeimdallFrame]:
    """Yield the complete, non-empty frames of one file."""
    file_size_bytes, byte_offset = path.stat().st_size, 0
    with path.open("rb") as file:
        for _ in range(MAX_SEGMENTS + 1):
            byte_offset = _skip_zero_padding(file, byte_offset)
            if byte_offset == file_size_bytes:
                return
            file.seek(byte_offset)
            data = file.read(_HEADER_STRUCT.size)
            header = _HeimdallHeader(*_HEADER_STRUCT.unpack(data.ljust(_HEADER_STRUCT.size, b"\0")))
            if len(data) == _HEADER_STRUCT.size and not _is_valid_header(header):
                raise ValueError(
                    f"{path} has no valid Heimdall header at byte {byte_offset}, so it is damaged; copy it again"
                    + (f", or use a copy of its first {byte_offset} bytes" if byte_offset else "")
                )
            data_offset = byte_offset + _HEADER_STRUCT.size
            byte_offset = data_offset + header.num_channels * header.sample_count * header.bit_depth // 4
            if byte_offset > file_size_bytes:
                warn(f"{path} is truncated inside its last frame, which is skipped")
                return
            if header.sample_count:
                yield _HeimdallFrame(
                    path,
                    header,
                    FileSegment(
                        data_offset, header.sample_count, _ENCODING_BY_BIT_DEPTH[header.bit_depth], header.sample_count
                    ),
                )
    raise ValueError(f"{path} has more than {MAX_SEGMENTS} frames; split the file at a frame boundary")


def _skip_zero_padding(file: IO[bytes], byte_offset: int) -> int:
    """Return the offset of the next nonzero byte or of the end of the file. The recorder pads frames with zeros."""
    file.seek(byte_offset)
    while block := file.read(_READ_SIZE_BYTES):
        unpadded = block.lstrip(b"\0")
        byte_offset += len(block) - len(unpadded)
        if unpadded:
            break
    return byte_offset


def _is_valid_header(header: _HeimdallHeader) -> bool:
    is_supported = header.bit_depth in _ENCODING_BY_BIT_DEPTH and 1 <= header.num_channels <= _MAX_CHANNELS
    return header.sync_word == HEIMDALL_SYNC_WORD and (is_supported or not header.sample_count)


def _create_tags(headers: Sequence[_HeimdallHeader]) -> list[StreamTag]:
    indexed_headers, offset = [], 0
    for header in headers:
        indexed_headers.append((offset, header))
        offset += header.sample_count
    # Calibration frames have the undecimated ADC rate, which is not a retune. The tuning of the first data frame
    # applies from offset 0.
    data_headers = [(offset, header) for offset, header in indexed_headers if header.is_usable] or indexed_headers[:1]
    tuning_headers = [(0, data_headers[0][1]), *data_headers[1:]]
    tags = create_change_tags(
        "rx_rate",
        [
            (offset, validate_frequency_hz("the sample rate", header.sample_rate_hz))
            for offset, header in tuning_headers
            if header.sample_rate_hz
        ],
    )
    tags += create_change_tags(
        "rx_freq",
        [
            (offset, validate_frequency_hz("the center frequency", header.center_freq_hz))
            for offset, header in tuning_headers
            if header.center_freq_hz
        ],
    )
    for index, (offset, header) in enumerate(indexed_headers):
        if header.end_time_ms and not (index and _is_contiguous(headers[index - 1], header)):
            start_s = max(Fraction(0), Fraction(header.end_time_ms, 1000) - header.duration_s)
            tags.append((offset, "rx_time", (int(start_s), float(start_s % 1))))
    tags += create_change_tags(
        "clipped", [(offset, bool(header.overload_flags)) for offset, header in indexed_headers], False
    )
    tags += create_change_tags(
        UNUSABLE_KEY, [(offset, not header.is_usable) for offset, header in indexed_headers], False
    )
    return sort_tags(tags)


def _is_contiguous(previous: _HeimdallHeader, header: _HeimdallHeader) -> bool:
    """Test whether no samples were dropped between two frames.

    Samples that are dropped before the firmware numbers the frames are detectable only from the timestamps.
    """
    is_consecutive = header.frame_index - previous.frame_index in (0, 1)
    if not (previous.is_usable and header.is_usable and previous.sample_rate_hz and is_consecutive):
        return False
    duration_s = float(header.duration_s)
    return abs((header.end_time_ms - previous.end_time_ms) / 1000 - duration_s) < max(
        _MAX_TIMESTAMP_JITTER_S, duration_s / 2
    )
