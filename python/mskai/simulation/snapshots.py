"""The paper's scene, and validated array models for the simulators."""

from typing import Any

import numpy as np

from ..core.arrays.base import ArrayModel
from ..core.arrays.factory import GEOMETRIES, SPEED_OF_LIGHT_MPS, make_array
from ..core.arrays.validation import validate_layout, validate_positions
from ..util import validation


def _flip_negative_eigenvalues(matrix: list[list[float]]) -> np.ndarray:
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    flipped = (eigenvectors * np.abs(eigenvalues)) @ eigenvectors.T
    flipped.setflags(write=False)
    return flipped


PAPER_NUM_CHANNELS = 40
PAPER_NUM_SNAPSHOTS = 25
PAPER_ANGLES_DEG = (10.2, 12.6, 15.0, 17.4)
# As printed in the paper, this matrix has an eigenvalue of -0.04, so it is not a valid covariance.
PAPER_CORRELATION = _flip_negative_eigenvalues(
    [
        [1.0, 0.9, 0.6, 0.0],
        [0.9, 1.0, 0.4, 0.5],
        [0.6, 0.4, 1.0, 0.0],
        [0.0, 0.5, 0.0, 1.0],
    ]
)


def build_validated_array(
    num_channels: Any, geometry: Any, spacing: Any, positions: Any, name: str = "positions"
) -> ArrayModel:
    """Validate user arguments and build the array model.

    Args:
        num_channels: Number of elements, M.
        geometry: "line" or "ring".
        spacing: Distance between adjacent elements, in wavelengths.
        positions: None, or element positions in wavelengths, shape (M, 2) or (M, 3), which override `geometry` and
            `spacing`.
        name: Name of `positions` in error messages.

    Raises:
        ValueError: An argument is invalid.
    """
    channel_count = validation.validate_num_channels(num_channels)
    if positions is not None:
        positions = validate_positions(name, positions)
        validate_layout(name, positions, channel_count)
    geometry_name = validation.validate_choice("geometry", geometry, GEOMETRIES)
    return make_array(geometry_name, channel_count, validation.validate_spacing(spacing), positions=positions)


def create_simulated_array(
    num_channels: Any, geometry: Any, spacing: Any, positions_m: Any, center_freq: float
) -> ArrayModel:
    """Build the array model like `build_validated_array`, from positions in metres and `center_freq` in Hz."""
    positions = None
    if positions_m is not None:
        if not center_freq:
            raise ValueError("positions_m needs the wavelength: give center_freq, in hertz")
        positions = np.array(validate_positions("positions_m", positions_m)) * center_freq / SPEED_OF_LIGHT_MPS
    return build_validated_array(num_channels, geometry, spacing, positions, "positions_m")
