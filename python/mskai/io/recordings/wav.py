"""Reader for WAV files in which each pair of tracks is the I and Q of one channel.

Every byte of the file is parsed as a RIFF chunk, read as samples beyond the declared size, or reported in a warning.

SciPy's reader is not used: it cannot stream 24-bit or unclosed files, reads only one data chunk, and skips the chunk in
which SDR programs store the frequency and the time.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timezone
from functools import partial
from pathlib import Path
from typing import IO

from ...messages.tags import StreamTag
from ...util.validation import MAX_CHANNELS
from . import layout_check, recording
from .recording import MAX_SEGMENTS, REAL_SAMPLES_MESSAGE, FileSegment, Recording, SampleEncoding, WarningCallback

ByteRange = tuple[int, int]  # (offset, size) in bytes

WAV_SIGNATURE = re.compile(rb"(RIFF|RF64|BW64)....WAVE", re.DOTALL)

_CHUNK_HEADER_STRUCT = struct.Struct("<4sI")
_CHUNK_ID_PATTERN = re.compile(rb"[ -~]{4}")
_METADATA_CHUNK_IDS = (b"fmt ", b"ds64", b"auxi")
_UNKNOWN_SIZE = 0xFFFFFFFF
_FORMAT_PCM, _FORMAT_FLOAT, _FORMAT_EXTENSIBLE = 1, 3, 0xFFFE
_ENCODING_BY_FORMAT_AND_SIZE = {
    (_FORMAT_PCM, 1): SampleEncoding("u", 1, zero_offset=128),
    (_FORMAT_PCM, 2): SampleEncoding("i", 2),
    (_FORMAT_PCM, 3): SampleEncoding("i", 3),
    (_FORMAT_PCM, 4): SampleEncoding("i", 4),
    (_FORMAT_FLOAT, 4): SampleEncoding("f", 4),
    (_FORMAT_FLOAT, 8): SampleEncoding("f", 8),
}
# Resource limits.
_MAX_METADATA_CHUNK_BYTES = 2**16
_PROBE_LENGTH = 2**13  # samples tested for IQ pairing


def _parse_riff_chunks(
    file: IO[bytes], file_size_bytes: int, warn: WarningCallback
) -> tuple[dict[bytes, bytes], list[ByteRange]]:
    """Return the contents of the metadata chunks by chunk ID, and the byte range of each data chunk."""
    metadata_chunks: dict[bytes, bytes] = {}
    data_ranges: list[ByteRange] = []
    byte_offset = 12
    # A KiwiSDR writes a timestamp chunk before each data chunk.
    for _ in range(2 * MAX_SEGMENTS):
        header = _read_chunk_header(file, byte_offset, file_size_bytes)
        if header is None or (header[0] in (b"RIFF", b"RF64") and data_ranges):
            break
        chunk_id, size_bytes = header
        byte_offset += _CHUNK_HEADER_STRUCT.size
        if chunk_id == b"data":
            if size_bytes == _UNKNOWN_SIZE and b"ds64" in metadata_chunks:
                (size_bytes,) = struct.unpack_from("<Q", metadata_chunks[b"ds64"], 8)
            size_bytes = _resolve_data_size(file, (byte_offset, size_bytes), file_size_bytes, not data_ranges, warn)
            data_ranges.append((byte_offset, size_bytes))
        elif chunk_id in _METADATA_CHUNK_IDS:
            metadata_chunks.setdefault(chunk_id, file.read(min(size_bytes, _MAX_METADATA_CHUNK_BYTES)))
        byte_offset += size_bytes + size_bytes % 2
    else:
        raise ValueError(f"{file.name} has more than {2 * MAX_SEGMENTS} chunks; convert it to a standard WAV file")
    if not data_ranges:
        raise ValueError(f"{file.name} is truncated or damaged, or not a WAV file; copy it again")
    if byte_offset < file_size_bytes:
        cause = "another WAV file; split the two" if header else "not a RIFF chunk, so the file is truncated or damaged"
        warn(f"{file.name} is read only up to byte {byte_offset} of {file_size_bytes}: what follows is {cause}")
    return metadata_chunks, data_ranges


def _read_chunk_header(file: IO[bytes], byte_offset: int, file_size_bytes: int) -> tuple[bytes, int] | None:
    """Return the ID and size of the chunk at `byte_offset`, or None if no valid chunk starts there.

    Only a data or RIFF chunk may extend beyond the end of the file.
    """
    if byte_offset + _CHUNK_HEADER_STRUCT.size > file_size_bytes:
        return None
    file.seek(byte_offset)
    chunk_id, size_bytes = _CHUNK_HEADER_STRUCT.unpack(file.read(_CHUNK_HEADER_STRUCT.size))
    is_within_file = byte_offset + _CHUNK_HEADER_STRUCT.size + size_bytes <= file_size_bytes
    return (
        (chunk_id, size_bytes)
        if chunk_id in (b"data", b"RIFF", b"RF64") or (is_within_file and _CHUNK_ID_PATTERN.fullmatch(chunk_id))
        else None
    )


def _resolve_data_size(
    file: IO[bytes], declared_range: ByteRange, file_size_bytes: int, is_first_data_chunk: bool, warn: WarningCallback
) -> int:
    """Return the actual size of a data chunk in bytes.

    The declared size is missing or stale if the recorder crashed, and may have wrapped around at 4 GiB.
    """
    byte_offset, size_bytes = declared_range
    remaining_bytes = file_size_bytes - byte_offset
    if size_bytes == _UNKNOWN_SIZE:
        return remaining_bytes
    if size_bytes > remaining_bytes:
        warn(f"{file.name} is truncated: it has {remaining_bytes} of its {size_bytes} bytes of samples; using those")
        return remaining_bytes
    for candidate_size in (size_bytes, size_bytes + (remaining_bytes - size_bytes) // 2**32 * 2**32):
        end = byte_offset + candidate_size + candidate_size % 2
        if end >= file_size_bytes or _read_chunk_header(file, end, file_size_bytes):
            return candidate_size
    if not is_first_data_chunk:  # the remainder contains chunk headers, and decoding them as samples would swap I and Q
        return size_bytes
    if size_bytes:
        warn(
            f"{file.name} was not closed: its header declares {size_bytes} bytes of samples, and it has "
            f"{remaining_bytes}; using all"
        )
    return remaining_bytes


def read_wav(path: Path, warn: WarningCallback) -> Recording:
    """Read a WAV file. Tracks 1 and 2 are the I and Q of channel 0, and so on."""
    with path.open("rb") as file:
        try:
            metadata_chunks, data_ranges = _parse_riff_chunks(file, path.stat().st_size, warn)
            format_code, track_count, sample_rate_hz, bytes_per_s, sample_size_bytes, bit_depth = struct.unpack_from(
                "<HHIIHH", metadata_chunks[b"fmt "]
            )
            # The header states the sample size redundantly. Some recorders for the RSPduo get the block alignment
            # wrong.
            if (
                format_code in (_FORMAT_PCM, _FORMAT_FLOAT, _FORMAT_EXTENSIBLE)
                and not bit_depth % 8
                and track_count * bit_depth > 8 * sample_size_bytes > 0
            ):
                sample_size_bytes = track_count * bit_depth // 8
                if bytes_per_s != sample_rate_hz * sample_size_bytes:
                    warn(f"{path} has an inconsistent header; reading {track_count} tracks of {bit_depth} bits")
            if format_code == _FORMAT_EXTENSIBLE:
                bit_depth, _, format_code = struct.unpack_from("<HIH", metadata_chunks[b"fmt "], 18)
        except (KeyError, struct.error):
            raise ValueError(f"{path} is truncated or damaged, or not a WAV file; copy it again") from None
    if track_count == 1:
        raise ValueError(f"{path} has one track, so it {REAL_SAMPLES_MESSAGE}")
    if track_count % 2 or not 0 < track_count <= 2 * MAX_CHANNELS:
        raise ValueError(
            f"{path} has {track_count} tracks; it needs an I and a Q for each of up to {MAX_CHANNELS} channels"
        )
    encoding = _ENCODING_BY_FORMAT_AND_SIZE.get((format_code, sample_size_bytes // track_count))
    if (
        encoding is None
        or sample_size_bytes % track_count
        or not 0 <= 8 * encoding.component_size_bytes - (bit_depth or 8 * encoding.component_size_bytes) <= 16
    ):
        raise ValueError(
            f"{path} is compressed or damaged (format {format_code}, {bit_depth} bits); save it as PCM or as floats"
        )

    settings = encoding.estimator_settings
    if settings and 1 < bit_depth < 8 * encoding.component_size_bytes:  # the lowest bits are unused
        settings = {"full_scale": 1 - 2.0 ** (1 - bit_depth)}
    tags: list[StreamTag] = [(0, "rx_rate", float(sample_rate_hz))] if sample_rate_hz else []
    tags += _parse_auxi_tags(metadata_chunks.get(b"auxi", b""))
    if any(size_bytes % sample_size_bytes for _, size_bytes in data_ranges[:-1]):
        raise ValueError(f"{path} is damaged: a data chunk ends inside a sample; copy it again")
    segments = [
        FileSegment(byte_offset, size_bytes // sample_size_bytes, encoding) for byte_offset, size_bytes in data_ranges
    ]
    sample_count = sum(segment.sample_count for segment in segments)
    read_chunks = partial(recording.read_segment_chunks, path, track_count // 2)
    if sample_count:
        probe_segments = _select_probe_segments(segments, track_count // 2)
        layout_check.check_iq_pairing(str(path), next(read_chunks(probe_segments, _PROBE_LENGTH)), warn)
    return Recording(str(path), track_count // 2, sample_count, partial(read_chunks, segments), tags, settings)


def _select_probe_segments(segments: list[FileSegment], num_channels: int) -> list[FileSegment]:
    """Return the segments from the middle of the file onward, since a recording often begins with silence."""
    nonempty_segments = [segment for segment in segments if segment.sample_count]
    first, *rest = nonempty_segments[len(nonempty_segments) // 2 :]
    skipped_count = max(0, first.sample_count - _PROBE_LENGTH) // 2
    byte_offset = first.byte_offset + skipped_count * num_channels * 2 * first.encoding.component_size_bytes
    return [FileSegment(byte_offset, first.sample_count - skipped_count, first.encoding), *rest]


def _parse_auxi_tags(auxi: bytes) -> Iterator[StreamTag]:
    """Yield the frequency and time tags of a SpectraVue `auxi` chunk, which HDSDR, SDR# and SDRuno also write.

    The chunk starts with two Windows SYSTEMTIME structures, followed by the frequency in hertz.
    """
    with suppress(ValueError, struct.error):  # other programs store other content, such as XML, in this chunk
        year, month, _, day, hour, minute, second, milliseconds, freq_hz = struct.unpack_from("<8H16xI", auxi)
        start = datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc) if year else None
        if freq_hz:
            yield 0, "rx_freq", float(freq_hz)
        if start and year >= 1970:
            yield 0, "rx_time", (int(start.timestamp()), milliseconds / 1000)
