"""Time alignment and merging of per-channel recordings into one multichannel recording."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from ...core.calibration.model import is_frequency_mismatch
from ...messages.tags import NOISE_SOURCE_KEY, PHASE_STATE_KEY, StreamTag
from ...messages.timestamps import SampleClock
from .recording import (
    HEADING_KEY,
    POSITION_KEY,
    UNUSABLE_KEY,
    ComplexSamples,
    Recording,
    WarningCallback,
    create_change_tags,
    get_tag_value_at,
    rechunk_samples,
    sort_tags,
)

SampleRange = tuple[int, int]  # (start, stop), with stop exclusive
# Empirical: recorders round a frequency that the tuner cannot set exactly.
_FREQUENCY_TOLERANCE_HZ = 0.1


def merge_channel_recordings(parts: Sequence[Recording], warn: WarningCallback) -> Recording:
    """Stack `parts` as consecutive channels, keeping only the samples that all of them contain.

    Raises:
        ValueError: The parts differ in sample rate or frequency, or do not overlap in time.
    """
    for part in parts:
        if part.num_channels != 1 and part.first_element_index is None:
            raise ValueError(
                f"{part.name} holds {part.num_channels} channels: give one such recording alone, or one per channel"
            )
    name = f"{parts[0].name} to {parts[-1].name}"
    if len({tuple(part.receiver_sample_indices) for part in parts}) > 1:
        parts = _align_parts(name, parts, warn)
    shortest, longest = min(parts, key=lambda part: part.sample_count), max(parts, key=lambda part: part.sample_count)
    if shortest.sample_count != longest.sample_count:
        # File Sinks stop at different samples whenever a flowgraph is stopped, so this is not an error.
        warn(
            f"unequal lengths: {shortest.name} has {shortest.sample_count} samples and {longest.name} "
            f"{longest.sample_count}; "
            f"using the first {shortest.sample_count} of each, which is correct only if all files start at the same "
            "instant"
        )

    def read_chunks(chunk_size: int) -> Iterator[ComplexSamples]:
        for rows in zip(*(part.read_chunks(chunk_size) for part in parts), strict=False):
            count = min(row.shape[1] for row in rows)
            yield np.concatenate([row[:, :count] for row in rows])

    full_scales = [part.settings.get("full_scale") for part in parts]
    settings = {name: value for name, value in parts[0].settings.items() if name != "full_scale"}
    if all(full_scales):
        settings["full_scale"] = min(filter(None, full_scales))
    truncated_parts = [
        replace(part, tags=[tag for tag in part.tags if tag[0] < shortest.sample_count]) for part in parts
    ]
    tags = sort_tags(
        _merge_tuning_tags(truncated_parts)
        + _merge_time_tags(truncated_parts, warn)
        + _merge_state_tags(truncated_parts)
    )
    waypoints = next((part.waypoints for part in parts if part.waypoints), ())
    num_channels = sum(part.num_channels for part in parts)
    return Recording(
        name,
        num_channels,
        shortest.sample_count,
        read_chunks,
        tags,
        settings,
        is_rear_facing=parts[0].is_rear_facing,
        waypoints=waypoints,
    )


def _align_parts(name: str, parts: Sequence[Recording], warn: WarningCallback) -> list[Recording]:
    """Reduce each part to the samples that all parts contain, according to the receiver's sample counter."""
    ranges_by_part = [_find_contiguous_ranges(part) for part in parts]
    common_ranges = reduce(
        _intersect_ranges,
        ([(counter, counter + length) for counter, length, _ in part_ranges] for part_ranges in ranges_by_part),
    )
    if not common_ranges:
        raise ValueError(f"by core:offset and core:global_index, {name} have no instant in common; check the files")
    common_count = sum(stop - start for start, stop in common_ranges)
    warn(
        f"{name} start or drop samples at different indices; "
        f"after alignment, offsets refer to the {common_count} samples in common"
    )
    aligned_parts = []
    for part, part_ranges in zip(parts, ranges_by_part, strict=True):
        ranges = []
        for start, stop in common_ranges:
            counter, _, offset = part_ranges[bisect_right(part_ranges, start, key=lambda run: run[0]) - 1]
            ranges.append((offset + start - counter, offset + stop - counter))
        aligned_parts.append(_extract_ranges(part, ranges))
    return aligned_parts


def _find_contiguous_ranges(part: Recording) -> list[tuple[int, int, int]]:
    """Return (receiver's sample counter, length, file offset) of each range without dropped samples."""
    counters = [(offset, counter) for offset, counter in part.receiver_sample_indices if offset < part.sample_count]
    stops = [offset for offset, _ in counters[1:]] + [part.sample_count]
    ranges = [(counter, stop - offset, offset) for (offset, counter), stop in zip(counters, stops, strict=True)]
    if any(counter + length > next_counter for (counter, length, _), (next_counter, _, _) in pairwise(ranges)):
        raise ValueError(f"core:global_index decreases in {part.name}, so the channels cannot be aligned")
    return ranges


def _intersect_ranges(first: list[SampleRange], second: list[SampleRange]) -> list[SampleRange]:
    """Intersect two sorted lists of disjoint ranges."""
    first_queue, second_queue, intersection = deque(first), deque(second), []
    while first_queue and second_queue:
        start, stop = max(first_queue[0][0], second_queue[0][0]), min(first_queue[0][1], second_queue[0][1])
        if start < stop:
            intersection.append((start, stop))
        earlier_queue = first_queue if first_queue[0][1] == stop else second_queue
        earlier_queue.popleft()
    return intersection


def _extract_ranges(part: Recording, ranges: list[SampleRange]) -> Recording:
    """Return a recording that concatenates the sample `ranges` of `part`."""

    def read_ranges(chunk_size: int) -> Iterator[ComplexSamples]:
        pending_ranges = deque(ranges)
        chunk_start = 0
        for samples in part.read_chunks(chunk_size):
            chunk_stop = chunk_start + samples.shape[1]
            while pending_ranges and pending_ranges[0][0] < chunk_stop:
                start, stop = pending_ranges[0]
                yield samples[:, max(0, start - chunk_start) : stop - chunk_start]
                if stop > chunk_stop:
                    break
                pending_ranges.popleft()
            chunk_start = chunk_stop

    sample_count = sum(stop - start for start, stop in ranges)
    tags = list(_remap_tags(part, ranges))
    return replace(
        part,
        sample_count=sample_count,
        read_chunks=lambda chunk_size: rechunk_samples(read_ranges(chunk_size), chunk_size),
        tags=tags,
    )


def _remap_tags(part: Recording, ranges: list[SampleRange]) -> Iterator[StreamTag]:
    """Yield the tags of `part` at their offsets in the concatenated `ranges`.

    A tag on a removed sample moves to the next retained sample, and `rx_time` advances accordingly.
    """
    pending_tags, clock, offset = deque(part.tags), SampleClock(), 0
    for start, stop in ranges:
        start_values: dict[str, Any] = {}
        interior_tags = []
        while pending_tags and pending_tags[0][0] <= start:
            tag_offset, key, value = pending_tags.popleft()
            start_values[key] = value
            _update_clock(clock, tag_offset, key, value)
        start_values.pop("rx_time", None)
        if timestamp := clock.compute_timestamp(start):
            start_values["rx_time"] = timestamp
        while pending_tags and pending_tags[0][0] < stop:
            tag_offset, key, value = pending_tags.popleft()
            interior_tags.append((offset + tag_offset - start, key, value))
            _update_clock(clock, tag_offset, key, value)
        yield from ((offset, key, value) for key, value in start_values.items())
        yield from interior_tags
        offset += stop - start


def _update_clock(clock: SampleClock, offset: int, key: str, value: Any) -> None:
    if key == "rx_rate":
        clock.set_sample_rate(offset, value)
    elif key == "rx_time":
        clock.set_timestamp(offset, value)


def _merge_tuning_tags(parts: Sequence[Recording]) -> list[StreamTag]:
    tags = []
    for key, quantity in (("rx_rate", "sample rate"), ("rx_freq", "frequency")):
        tagged_parts = [part for part in parts if part.get_tag_values(key)]
        for other in tagged_parts[1:]:
            if not _has_same_tuning(tagged_parts[0].get_tag_values(key), other.get_tag_values(key)):
                raise ValueError(
                    f"{tagged_parts[0].name} and {other.name} differ in {quantity}, so they are not channels of one "
                    "array; "
                    "check the files and metadata"
                )
        tags += create_change_tags(key, tagged_parts[0].get_tag_values(key)) if tagged_parts else []
    return tags


def _has_same_tuning(first: list[tuple[int, float]], second: list[tuple[int, float]]) -> bool:
    for offset, _ in first + second:
        first_hz, second_hz = get_tag_value_at(first, offset), get_tag_value_at(second, offset)
        if is_frequency_mismatch(first_hz, second_hz) and abs(first_hz - second_hz) > _FREQUENCY_TOLERANCE_HZ:
            return False
    return True


def _merge_time_tags(parts: Sequence[Recording], warn: WarningCallback) -> list[StreamTag]:
    tagged_parts = [part for part in parts if part.get_tag_values("rx_time")]
    if not tagged_parts:
        return []
    times = dict(tagged_parts[0].get_tag_values("rx_time"))
    for other in tagged_parts[1:]:
        other_times = dict(other.get_tag_values("rx_time"))
        differences_s = (
            abs(times[tag_offset][0] - other_times[tag_offset][0] + times[tag_offset][1] - other_times[tag_offset][1])
            for tag_offset in times
        )
        if other_times.keys() != times.keys() or max(differences_s) > 1e-9:
            # Recorders often stamp each file with the system time at which they open it.
            warn(
                f"{tagged_parts[0].name} and {other.name} differ in time; "
                "using the first file's timestamps, which is correct only if the channels were sampled simultaneously"
            )
            break
    return [(offset, "rx_time", time) for offset, time in times.items()]


def _merge_state_tags(parts: Sequence[Recording]) -> list[StreamTag]:
    """Mark samples as unusable if any channel does. Take each array-wide tag from the first part that has it."""
    values_by_part = [part.get_tag_values(UNUSABLE_KEY) for part in parts]
    offsets = sorted({offset for values in values_by_part for offset, _ in values})
    unusable = [(offset, any(get_tag_value_at(values, offset) for values in values_by_part)) for offset in offsets]
    tags = create_change_tags(UNUSABLE_KEY, unusable, False)
    for key in (HEADING_KEY, POSITION_KEY, PHASE_STATE_KEY, NOISE_SOURCE_KEY):
        tags += create_change_tags(key, next(filter(None, (part.get_tag_values(key) for part in parts)), []))
    return tags
