"""Parser for the SigMF extension `spatial`, version 1.1."""

import math
from dataclasses import dataclass
from typing import Any

from ...messages.tags import StreamTag
from ...util import validation
from ...util.angles import wrap_azimuth_deg
from .recording import (
    HEADING_KEY,
    UNUSABLE_KEY,
    ElementPosition,
    create_change_tags,
)

SigmfFields = dict[str, Any]
_GEOMETRY_KEY = "spatial:element_geometry"


@dataclass(frozen=True)
class SigmfSpatialMetadata:
    """Parsed `spatial` fields. `phase_offsets_deg` has each capture's offset and the phases to subtract per channel."""

    first_element_index: int | None
    element_positions_m: list[ElementPosition]
    phase_offsets_deg: list[tuple[int, tuple[float, ...]]]
    tags: list[StreamTag]


def parse_spatial_extension(
    fields: SigmfFields, captures: dict[int, SigmfFields], collection: SigmfFields, num_channels: int
) -> SigmfSpatialMetadata:
    """Parse the `spatial` fields of the global object `fields`, of `captures` (by offset) and of `collection`."""
    first_element_index = fields.get("spatial:channel_index")
    if first_element_index is not None:
        first_element_index = validation.validate_integer("spatial:channel_index", first_element_index, 0, 2**31)
    # Some writers put a constant geometry in the global object.
    default_geometry = fields.get(_GEOMETRY_KEY) or collection.get(_GEOMETRY_KEY)
    geometries = [_parse_element_positions(capture, default_geometry) for capture in list(captures.values()) or [{}]]
    known_geometries = [positions_m for positions_m in geometries if positions_m]
    if any(positions_m != known_geometries[0] for positions_m in known_geometries):
        raise ValueError(f"{_GEOMETRY_KEY} changes between captures; split the recording there, or remove that field")

    phases = [(start, _parse_phase_offsets_deg(capture, num_channels)) for start, capture in captures.items()]
    calibration_states = [
        (start, capture.get("spatial:calibration") is not None) for start, capture in captures.items()
    ]
    headings = [(start, _parse_heading_deg(capture)) for start, capture in captures.items()]
    return SigmfSpatialMetadata(
        first_element_index=first_element_index,
        element_positions_m=known_geometries[0] if known_geometries else [],
        phase_offsets_deg=phases if any(any(values) for _, values in phases) else [],
        tags=create_change_tags(UNUSABLE_KEY, calibration_states, False) + create_change_tags(HEADING_KEY, headings),
    )


def _parse_element_positions(capture: SigmfFields, default_geometry: Any) -> list[ElementPosition]:
    """Return the element positions after the aperture's rotation about boresight, or [] if any is unknown."""
    items = capture.get(_GEOMETRY_KEY) or default_geometry or []
    if not isinstance(items, list) or not all(isinstance(item, dict | list) for item in items):
        raise ValueError(
            validation.format_argument_error(_GEOMETRY_KEY, items, 'a list of objects like {"point": [0, 0.1, 0]}')
        )
    if any(isinstance(item, dict) and item.get("unknown") for item in items):
        return []
    rotation_rad = math.radians(_parse_angle_deg(capture, "spatial:aperture_rotation") or 0)
    cos, sin = math.cos(rotation_rad), math.sin(rotation_rad)
    positions_m: list[ElementPosition] = []
    for item in items:
        value = item.get("point") if isinstance(item, dict) else item
        point = validation.validate_numbers(f"a point in {_GEOMETRY_KEY}", value, -1e7, 1e7, "metres")
        if len(point) != 3:
            raise ValueError(
                validation.format_argument_error(f"a point in {_GEOMETRY_KEY}", value, "[x, y, z] in metres")
            )
        x, y, z = point
        positions_m.append((x, y * cos - z * sin, y * sin + z * cos))
    return positions_m


def _parse_phase_offsets_deg(capture: SigmfFields, num_channels: int) -> tuple[float, ...]:
    value = capture.get("spatial:phase_offset")
    phases = validation.validate_numbers("spatial:phase_offset", 0 if value is None else value, -1e9, 1e9, "degrees")
    if len(phases) not in (1, num_channels):
        raise ValueError(
            validation.format_argument_error("spatial:phase_offset", value, "a number, or one for each channel")
        )
    return phases * (num_channels // len(phases))


def _parse_heading_deg(capture: SigmfFields) -> float | None:
    bearing = capture.get("spatial:aperture_bearing")
    if isinstance(bearing, dict) and bearing.get("azimuth") is not None:
        return _parse_angle_deg(bearing, "azimuth")
    return _parse_angle_deg(capture, "spatial:aperture_azimuth")


def _parse_angle_deg(fields: SigmfFields, key: str) -> float | None:
    if fields.get(key) is None:
        return None
    return wrap_azimuth_deg(validation.validate_number(key, fields[key], -1e9, 1e9, "degrees"))
