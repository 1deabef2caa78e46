"""Selection of the array model for a geometry or for element positions, and the channel-to-element mapping."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .base import ArrayModel
from .circular import ArbitraryArray, UniformCircularArray
from .elevation import PlanarArray, VolumetricArray
from .geometry import classify_geometry
from .linear import LinearArray, UniformLinearArray
from .response import ArrayResponse

SPEED_OF_LIGHT_MPS = 299_792_458.0  # exact, by definition of the meter

# Empirical: maximum deviation of an element from each shape, in spacings. The ULA model ignores the deviation, which is
# 0.4 degrees of phase at half-wavelength spacing. The other models keep the true positions, so their tolerances only
# decide when the mirror image behind a line or below a plane is too similar to be searched.
_ULA_TOLERANCE = 0.002
_COLLINEAR_TOLERANCE = 0.02
_COPLANAR_TOLERANCE = 0.1
_UCA_TOLERANCE = 0.02

Geometry = Literal["line", "ring"]
Positions = tuple[tuple[float, ...], ...]  # (x, y, z) of each channel, as `validate_positions` returns them
ARRAY_CLASS_BY_GEOMETRY: dict[str, type[UniformLinearArray | UniformCircularArray]] = {
    "line": UniformLinearArray,
    "ring": UniformCircularArray,
}
GEOMETRIES = tuple(ARRAY_CLASS_BY_GEOMETRY)


class ChannelMapping(NamedTuple):
    """An array model and the receiver channel of each of its elements.

    Attributes:
        array: Model of the elements in use.
        channels: Channel index of each element, shape (M,).
    """

    array: ArrayModel
    channels: np.ndarray


def compute_nearest_neighbor_distances(positions: np.ndarray) -> np.ndarray:
    """Return the distance from each of `positions`, shape (M, 3), to the nearest other one, shape (M,)."""
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    np.fill_diagonal(distances, np.inf)
    return distances.min(1)


def select_array_model(positions: np.ndarray, elevation: bool) -> ArrayModel:
    """Select the most specific array model that fits the element positions.

    Args:
        positions: Element positions in wavelengths, shape (M, 3). The model keeps their order.
        elevation: Whether to estimate elevation as well as azimuth.

    Returns:
        A linear, circular or arbitrary model; with `elevation`, a planar or volumetric one.

    Raises:
        ValueError: If the elements are on a vertical line, or are collinear and `elevation` is set.
    """
    spacing = _compute_median_spacing(positions)
    layout = positions / spacing
    return _select_elevation_model(layout, spacing) if elevation else _select_azimuth_model(layout, spacing)


def argsort_along_principal_axis(positions: np.ndarray) -> np.ndarray:
    """Return the indices that sort `positions`, shape (M, 3), left to right along their longest horizontal axis."""
    return np.argsort(positions @ _compute_horizontal_axes(positions)[0], kind="stable")


def _compute_median_spacing(positions: np.ndarray) -> float:
    distances = compute_nearest_neighbor_distances(np.unique(positions, axis=0))
    return float(np.median(distances))


def _select_azimuth_model(layout: np.ndarray, spacing: float) -> ArrayModel:
    channel_count, centered = len(layout), layout - layout.mean(0)
    principal_axis, broadside = _compute_horizontal_axes(layout)
    if np.abs(centered[:, :2]).max() < _COLLINEAR_TOLERANCE:
        raise ValueError(
            "positions puts all antennas on one vertical line, which cannot resolve azimuth: give their x and y"
        )
    if np.abs(centered @ broadside).max() > _COLLINEAR_TOLERANCE:
        uniform = classify_geometry(layout, _UCA_TOLERANCE)
        if uniform is not None and uniform.geometry == "ring":
            return UniformCircularArray(channel_count, spacing, layout)
        return ArbitraryArray(layout, spacing)

    broadside_deg = round(math.degrees(math.atan2(broadside[0], broadside[1])), 9) + 0.0
    offsets = layout @ principal_axis
    if (np.diff(offsets) > 0).all() and classify_geometry(layout, _ULA_TOLERANCE) is not None:
        step = float(offsets[-1] - offsets[0]) / (channel_count - 1)
        return UniformLinearArray(channel_count, step * spacing, broadside_deg)
    return LinearArray(layout, spacing, broadside_deg)


def _select_elevation_model(layout: np.ndarray, spacing: float) -> ArrayModel:
    centered = layout - layout.mean(0)
    normal, second_axis, _ = np.linalg.eigh(centered.T @ centered)[1].T
    if np.abs(centered @ second_axis).max() < _COLLINEAR_TOLERANCE:
        raise ValueError(
            "elevation=True needs antennas that are not on one straight line, because a linear array has a cone "
            "ambiguity: set elevation=False, or use a ring or other positions"
        )
    if np.abs(centered @ normal).max() > _COPLANAR_TOLERANCE:
        return VolumetricArray(layout, spacing)
    return PlanarArray(layout, spacing, _orient_normal(normal))


def _compute_horizontal_axes(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the horizontal principal axis and its normal as unit vectors. Facing the normal, the axis points right."""
    horizontal = (positions - positions.mean(0))[:, :2]
    broadside = _orient_normal(np.append(np.linalg.eigh(horizontal.T @ horizontal)[1][:, 0], 0))
    return np.array([broadside[1], -broadside[0], 0]), broadside


def _orient_normal(normal: np.ndarray) -> np.ndarray:
    """Choose the sign of `normal` so that it points toward +z, or if it is orthogonal to that, +y, or else +x."""
    leading_component = next(component for component in normal[::-1] if abs(component) > 0.1)
    return normal * np.sign(leading_component)


def make_array(
    geometry: str,
    num_channels: int,
    spacing: float | np.ndarray,
    response: ArrayResponse | None = None,
    *,
    positions: ArrayLike | None = None,
    elevation: bool = False,
) -> ArrayModel:
    """Create an array model from a named geometry or from element positions.

    Args:
        geometry: "line" or "ring".
        num_channels: M.
        spacing: Distance between adjacent elements in wavelengths, a scalar or shape (F,).
        response: Measured response to apply, or None.
        positions: Element positions in wavelengths, shape (M, 3). Overrides `geometry` and `spacing`.
        elevation: Whether to estimate elevation as well as azimuth.

    Returns:
        The model, with its elements in the given order.

    Raises:
        ValueError: If the array cannot resolve the requested coordinates, or `response` is for a different array.
    """
    if positions is not None:
        array = select_array_model(np.asarray(positions, float), elevation)
    else:
        array = ARRAY_CLASS_BY_GEOMETRY[geometry](num_channels, spacing)
        if elevation:
            array = select_array_model(array.layout, elevation).scale_spacing(spacing)
            array.geometry = geometry
    if response is None:
        return array
    response.validate_array(geometry if positions is None else "positions", num_channels)
    return array.apply_response(response)


def map_channels(
    full_array: ArrayModel, channels: np.ndarray, excluded: Sequence[int] = (), response: ArrayResponse | None = None
) -> ChannelMapping:
    """Remove excluded channels from an array and map the remaining elements to channels.

    Elements that form a ULA in some order are sorted into that order, so that ESPRIT applies.

    Args:
        full_array: Model of all elements, with a scalar spacing.
        channels: Channel index of each element, shape (M,).
        excluded: Channel indices to remove.
        response: Measured response of `full_array`, or None.

    Returns:
        The model of the remaining elements and their channel indices.
    """
    elements = np.flatnonzero(~np.isin(channels, excluded))
    has_all_elements = len(elements) == len(channels)
    if response is not None and (response.has_correction or has_all_elements):
        return ChannelMapping(
            full_array.apply_response(response, None if has_all_elements else elements), channels[elements]
        )
    array = (
        full_array
        if has_all_elements
        else select_array_model(full_array.positions[elements], full_array.num_coordinates > 1)
    )
    if not array.has_full_azimuth and not array.has_virtual_ula:
        elements = elements[argsort_along_principal_axis(full_array.positions[elements])]
        array = select_array_model(full_array.positions[elements], full_array.num_coordinates > 1)
    if array.has_full_azimuth:
        array.geometry = full_array.geometry
    return ChannelMapping(array if response is None else array.apply_response(response), channels[elements])


def compute_channel_order(geometry: str, num_channels: int, reverse_channels: bool) -> np.ndarray:
    """Return the channel index of each element. The permutation is its own inverse.

    Args:
        geometry: "line" or "ring".
        num_channels: M.
        reverse_channels: Whether the channels are numbered right to left, or counterclockwise.
    """
    return (
        ARRAY_CLASS_BY_GEOMETRY[geometry].compute_reversed_order(num_channels)
        if reverse_channels
        else np.arange(num_channels)
    )


def make_alternative_array(array: ArrayModel) -> ArrayModel | None:
    """Create the UCA with the spacing of a ULA `array`, or the reverse, to test for a wrong `geometry` setting.

    Returns:
        The alternative model, or None if `array` has no virtual ULA.
    """
    if not array.has_virtual_ula:
        return None
    return (UniformLinearArray if array.has_full_azimuth else UniformCircularArray)(array.num_channels, array.spacing)
