"""Channel order and array geometry, from the element indices and positions in a recording's metadata.

Positions follow SigMF's spatial extension: x points along boresight, y to the left, and z up. The estimator's x points
to the right and its y along boresight, so (x, y, z) becomes (-y, x, z).

A ULA or UCA is recognized even if its positions are rounded. Its angles are then measured from its broadside or from
element 0, and it accepts response and calibration files that were made with the `geometry` option.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...core.arrays.geometry import classify_geometry
from ...util.angles import wrap_azimuth_deg
from .recording import (
    HEADING_KEY,
    ElementPosition,
    Recording,
    WarningCallback,
)

# Empirical: the maximum distance of an element from its ideal position, as a fraction of the spacing. It allows for
# rounded positions.
_GEOMETRY_TOLERANCE = 0.02
_POSITIONS_REMEDY = "give the element positions with --positions-m"


def has_unique_element_indices(parts: Sequence[Recording]) -> bool:
    """Test whether every part states a distinct element index."""
    return len({part.first_element_index for part in parts} - {None}) == len(parts)


def sort_by_element_index(parts: list[Recording], warn: WarningCallback) -> list[Recording]:
    """Sort `parts` by element index. If any index is missing or repeated, keep the input order."""
    if has_unique_element_indices(parts):
        return sorted(parts, key=lambda part: part.first_element_index or 0)
    if any(part.first_element_index is not None for part in parts):
        warn("spatial:channel_index is missing or repeated, so the channels are taken in the order given")
    return parts


def collect_element_positions(parts: list[Recording], warn: WarningCallback) -> list[ElementPosition]:
    """Return the position of each channel of the sorted `parts`, or [] if they state none.

    Raises:
        ValueError: Parts overlap, some positions are missing, or elements without positions are unevenly indexed.
    """
    if has_unique_element_indices(parts):
        first_indices = [part.first_element_index or 0 for part in parts]
    else:
        first_indices = [sum(part.num_channels for part in parts[:index]) for index in range(len(parts))]

    element_indices: list[int] = []
    positions_m: dict[int, ElementPosition] = {}
    for first_index, part in zip(first_indices, parts, strict=True):
        element_indices += range(first_index, first_index + part.num_channels)
        positions_m |= dict(
            enumerate(
                part.element_positions_m, first_index if len(part.element_positions_m) == part.num_channels else 0
            )
        )
    if len(set(element_indices)) < len(element_indices):
        raise ValueError(
            f"according to spatial:channel_index, {parts[0].name} and the others share elements; check the files"
        )
    if positions_m and not positions_m.keys() >= set(element_indices):
        raise ValueError(
            f"{parts[0].name}: element {min(set(element_indices) - positions_m.keys())} has no position; "
            f"{_POSITIONS_REMEDY}"
        )
    if not positions_m and len({current - previous for previous, current in pairwise(element_indices)}) > 1:
        raise ValueError(
            f"according to spatial:channel_index, the files are elements {element_indices}; "
            f"give the others, or {_POSITIONS_REMEDY}"
        )
    if not positions_m and len(element_indices) > 1 and element_indices[1] - element_indices[0] > 1:
        warn(f"the files are elements {element_indices}, so the spacing must be the distance between those elements")
    return [positions_m[element] for element in element_indices] if positions_m else []


def apply_array_geometry(recording: Recording, positions_m: list[ElementPosition], warn: WarningCallback) -> Recording:
    """Add the array settings that `positions_m` (one per channel, in SigMF's axes) imply to `recording`.

    For a ULA or UCA, the channels are put in element order, and the headings refer to the array's angle 0.
    """
    if not positions_m:
        return recording
    if recording.is_rear_facing:
        warn(f"{recording.name} states that the sources are behind the array, so an angle of 0 points to the rear")
        recording, positions_m = rotate_headings(recording, 180), [(-x, -y, z) for x, y, z in positions_m]
    estimator_positions_m = [(-y, x, z) for x, y, z in positions_m]
    array = classify_geometry(np.array(estimator_positions_m), _GEOMETRY_TOLERANCE)
    if array is None:
        return replace(recording, settings={**recording.settings, "positions_m": estimator_positions_m})
    settings: dict[str, Any] = {"geometry": array.geometry, "spacing_m": array.spacing}
    identity_order = list(range(recording.num_channels))
    reversed_order = identity_order[::-1] if array.geometry == "line" else [0, *identity_order[:0:-1]]
    read_stored_chunks = recording.read_chunks
    if array.channel_order == reversed_order:
        settings["reverse_channels"] = True
    elif array.channel_order != identity_order:
        renumbering = f"channels {array.channel_order} become 0, 1, ..."
        warn(f"{recording.name}: {renumbering} in the results, and for --calibration and --exclude-channels")
        recording = replace(
            recording,
            read_chunks=lambda chunk_size: (samples[array.channel_order] for samples in read_stored_chunks(chunk_size)),
        )
    if abs(array.orientation_deg) >= 0.05:
        reference_direction = "the line's broadside" if array.geometry == "line" else "the direction of element 0"
        warn(
            f"{recording.name}: angles are from {reference_direction}; "
            f"add {array.orientation_deg:.1f} for angles from its boresight"
        )
    return replace(rotate_headings(recording, array.orientation_deg), settings={**recording.settings, **settings})


def rotate_headings(recording: Recording, rotation_deg: float) -> Recording:
    """Add `rotation_deg` to the heading of every tag and waypoint."""

    def rotate_heading(heading_deg: float | None) -> float | None:
        return None if heading_deg is None else wrap_azimuth_deg(heading_deg + rotation_deg)

    tags = [
        (offset, key, rotate_heading(value) if key == HEADING_KEY else value) for offset, key, value in recording.tags
    ]
    waypoints = [
        waypoint._replace(heading_deg=rotate_heading(waypoint.heading_deg)) for waypoint in recording.waypoints
    ]
    return replace(recording, tags=tags, waypoints=waypoints)
