"""The options and the result that all readers share, and decoding of binary IQ samples."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...messages.tags import StreamTag
from ...util import validation

ComplexSamples = NDArray[np.complex64]
ElementPosition = tuple[float, ...]
WarningCallback = Callable[[str], None]

REAL_SAMPLES_MESSAGE = (
    "holds real-valued samples, which leave the sign of the angle ambiguous; record complex (IQ) samples"
)
# Tag keys in addition to a radio's. A value applies until the next tag with the same key.
UNUSABLE_KEY = "unusable"  # bool: the receiver was calibrating, or its channels were not synchronized
HEADING_KEY = "heading_deg"  # heading of the array from true north, or None
POSITION_KEY = "position"  # (latitude, longitude) of the array in degrees, or None

# Resource limit: every segment header is read before the first result is computed.
MAX_SEGMENTS = 200_000


class Waypoint(NamedTuple):
    """Pose of a moving array. `elapsed_s` counts only the samples in the file, and excludes dropped samples."""

    elapsed_s: float
    latitude: float
    longitude: float
    heading_deg: float | None


@dataclass(frozen=True)
class ReaderOptions:
    """User-supplied properties of files that lack metadata. None selects the file's value or the default.

    Attributes:
        num_channels: Number of channels in the recording.
        sample_type: A key of `SAMPLE_TYPES`.
        layout: "interleaved", "sequential", or the number of consecutive samples of each channel.
        channel_axis: Index of the channel axis of a stored array.
        variables: Name of the array to read from a .mat or .npz file, or one name per channel.
        num_snapshots: Frame length, used to identify the channel axis.
        has_positions: The user supplies element positions, so those in the file are ignored.
    """

    num_channels: int | None = None
    sample_type: str | None = None
    layout: str | int | None = None
    channel_axis: int | None = None
    variables: Sequence[str] = ()
    num_snapshots: int | None = None
    has_positions: bool = False


@dataclass(frozen=True)
class Recording:
    """A multichannel recording whose samples are read on demand.

    Attributes:
        name: Label for messages.
        num_channels: Number of channels, M.
        sample_count: Number of samples per channel.
        read_chunks: Takes a chunk size n and yields arrays of shape (M, n). Only the last may be shorter.
        tags: Stream tags (offset, key, value) as a radio would send them, sorted by offset.
        settings: Estimator options that the file states, such as `full_scale`.
        frame_length: Snapshots per frame, if the file is an array of frames.
        receiver_sample_indices: (offset, receiver's sample counter) at offset 0 and at each discontinuity.
        first_element_index: Array element of the first channel, if the file states it.
        element_positions_m: Positions of this recording's elements, or of all elements of the array.
        is_rear_facing: The sources lie behind the array, which resolves a front-back ambiguity.
        waypoints: Poses of the array in time order. They supersede the heading and position tags.
    """

    name: str
    num_channels: int
    sample_count: int
    read_chunks: Callable[[int], Iterator[ComplexSamples]]
    tags: Sequence[StreamTag] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    frame_length: int | None = None
    receiver_sample_indices: Sequence[tuple[int, int]] = ((0, 0),)
    first_element_index: int | None = None
    element_positions_m: Sequence[ElementPosition] = ()
    is_rear_facing: bool = False
    waypoints: Sequence[Waypoint] = ()

    def get_tag_values(self, key: str) -> list[tuple[int, Any]]:
        """Return (offset, value) of each tag whose key is `key`."""
        return [(offset, value) for offset, name, value in self.tags if name == key]


def sort_tags(tags: Iterable[StreamTag]) -> list[StreamTag]:
    """Sort `tags` by offset, preserving the order of tags on the same sample."""
    return sorted(tags, key=lambda tag: tag[0])


def get_tag_value_at(values: list[tuple[int, Any]], offset: int) -> Any:
    """Look up the tag value that applies to a sample.

    Args:
        values: Result of `Recording.get_tag_values`.
        offset: Sample offset.

    Returns:
        The last value at or before `offset`, or None if there is none.
    """
    index = bisect_right(values, offset, key=lambda value: value[0])
    return values[index - 1][1] if index else None


def create_change_tags(key: str, values: Iterable[tuple[int, Any]], previous_value: Any = None) -> list[StreamTag]:
    """Create a tag for each (offset, value) in `values` whose value differs from the previous one."""
    tags = []
    for offset, value in values:
        if value != previous_value:
            tags.append((offset, key, value))
        previous_value = value
    return tags


def rechunk_samples(chunks: Iterable[ComplexSamples], chunk_size: int) -> Iterator[ComplexSamples]:
    """Regroup `chunks` into arrays of shape (M, `chunk_size`). Only the last may be shorter."""
    pending_chunks: list[ComplexSamples] = []
    pending_count = 0
    for chunk in chunks:
        pending_chunks.append(chunk)
        pending_count += chunk.shape[1]
        if pending_count >= chunk_size:
            samples = pending_chunks[0] if len(pending_chunks) == 1 else np.concatenate(pending_chunks, axis=1)
            output_count = pending_count - pending_count % chunk_size
            for start in range(0, output_count, chunk_size):
                yield samples[:, start : start + chunk_size]
            pending_count -= output_count
            pending_chunks = [samples[:, output_count:]] if pending_count else []
    if pending_count:
        yield np.concatenate(pending_chunks, axis=1)


def validate_frequency_hz(name: str, value: Any, allow_negative: bool = False) -> float | None:
    """Validate a sample rate or frequency. Return None for 0, which recorders write if the value is unknown."""
    if value in (None, 0):
        return None
    return validation.validate_number(name, value, -1e15 if allow_negative else 1e-3, 1e15, "hertz")


def compute_sample_count(name: str, size_bytes: int, sample_size_bytes: int, alternative_cause: str) -> int:
    """Divide `size_bytes` by `sample_size_bytes`, the size of one sample of all channels.

    Raises:
        ValueError: There is a remainder. The message suggests truncation or `alternative_cause`.
    """
    sample_count, excess_bytes = divmod(size_bytes, sample_size_bytes)
    if excess_bytes:
        raise ValueError(
            f"{name} ends inside a sample ({size_bytes} bytes, {sample_size_bytes} bytes per sample): "
            f"the file is truncated, or {alternative_cause}; "
            f"if truncated, use a copy without the last {excess_bytes} bytes"
        )
    return sample_count


@dataclass(frozen=True)
class SampleEncoding:
    """Binary format of the I and Q components.

    Attributes:
        kind: NumPy type kind: "f", "i" or "u".
        component_size_bytes: Size of one component.
        zero_offset: Integer code that represents 0.
        byte_order: "<" for little-endian or ">" for big-endian.
    """

    kind: str
    component_size_bytes: int
    zero_offset: float = 0
    byte_order: str = "<"

    def decode_samples(self, data: bytes) -> ComplexSamples:
        """Decode interleaved I and Q to a 1-D complex array. Integers are scaled to approximately -1 to 1."""
        if self.component_size_bytes == 3:  # NumPy has no int24, so fill the upper bytes of an int32
            widened = np.zeros((len(data) // 3, 4), np.uint8)
            widened[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
            return SampleEncoding("i", 4).decode_samples(widened.tobytes())
        with np.errstate(over="ignore", invalid="ignore"):  # the estimator reports infinite samples itself
            components = np.frombuffer(data, f"{self.byte_order}{self.kind}{self.component_size_bytes}").astype(
                np.float32
            )
        if self.kind != "f":
            components -= self.zero_offset
            components /= self._half_code_range
        return components.view(np.complex64)

    @property
    def estimator_settings(self) -> dict[str, float]:
        """The `full_scale` setting, which is the decoded value of the highest code. Empty for floating-point types."""
        if self.kind == "f":
            return {}
        max_code = self._half_code_range * (2 if self.kind == "u" else 1) - 1
        return {"full_scale": (max_code - self.zero_offset) / self._half_code_range}

    @property
    def _half_code_range(self) -> int:
        return 2 ** (8 * self.component_size_bytes - 1)


SAMPLE_TYPES = {
    "cf32": SampleEncoding("f", 4),
    "cf64": SampleEncoding("f", 8),
    "ci16": SampleEncoding("i", 2),
    "ci8": SampleEncoding("i", 1),
    "cu8": SampleEncoding("u", 1, zero_offset=127.5),  # derived: the midpoint of an RTL-SDR's codes, 255 / 2
}


@dataclass(frozen=True, slots=True)
class FileSegment:
    """A contiguous range of samples in a file.

    Attributes:
        byte_offset: Position of the first sample.
        sample_count: Number of samples per channel.
        encoding: Sample format.
        block_length: Number of consecutive samples of each channel; 1 if the channels are interleaved.
    """

    byte_offset: int
    sample_count: int
    encoding: SampleEncoding
    block_length: int = 1


def read_segment_chunks(
    path: Path, num_channels: int, segments: Sequence[FileSegment], chunk_size: int
) -> Iterator[ComplexSamples]:
    """Yield the samples of all `segments` in order, in arrays of shape (`num_channels`, `chunk_size`)."""
    with path.open("rb") as file:
        chunks = (chunk for segment in segments for chunk in _read_segment(file, num_channels, segment, chunk_size))
        yield from rechunk_samples(chunks, chunk_size)


def read_stored_samples(file: IO[bytes], segment: FileSegment, start: int, count: int) -> ComplexSamples:
    """Read `count` samples of `segment` from index `start`, in storage order and without separating the channels."""
    sample_size_bytes = 2 * segment.encoding.component_size_bytes
    file.seek(segment.byte_offset + start * sample_size_bytes)
    data = file.read(count * sample_size_bytes)
    if len(data) < count * sample_size_bytes:
        raise ValueError(f"{file.name} was truncated while it was being read")
    return segment.encoding.decode_samples(data)


def _read_segment(
    file: IO[bytes], num_channels: int, segment: FileSegment, max_chunk_size: int
) -> Iterator[ComplexSamples]:
    block_length = segment.block_length
    if block_length <= max_chunk_size:
        step = max_chunk_size - max_chunk_size % block_length
        for start in range(0, segment.sample_count, step):
            count = min(step, segment.sample_count - start)
            stored = read_stored_samples(file, segment, start * num_channels, count * num_channels)
            yield stored.reshape(-1, num_channels, block_length).swapaxes(0, 1).reshape(num_channels, count)
        return
    for block_start in range(0, segment.sample_count, block_length):
        for start in range(0, block_length, max_chunk_size):
            starts = [block_start * num_channels + channel * block_length + start for channel in range(num_channels)]
            yield np.stack(
                [
                    read_stored_samples(file, segment, index, min(max_chunk_size, block_length - start))
                    for index in starts
                ]
            )
