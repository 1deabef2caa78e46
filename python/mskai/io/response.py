"""Array response files: the versioned JSON that `mskai fit-response` writes and the option `response` reads.

Version 2, which is the one written, only adds the geometry "positions", so version 1 needs no conversion.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays.factory import GEOMETRIES, make_array
from ..core.arrays.response import ArrayResponse
from ..core.arrays.validation import validate_layout, validate_positions
from ..util import validation
from . import json_file

_FORMAT_NAME = "gr-mskai response"
_LATEST_VERSION = 2
# Resource limit: twice the size of a file for 256 channels.
_MAX_FILE_SIZE_MB = 8
_REQUIRED_KEYS = ("geometry", "num_channels", "spacing", "center_freq", "sector_deg", "error_deg", "real", "imaginary")


def read_response(path: str | os.PathLike[str]) -> ArrayResponse:
    """Read a measured array response.

    Args:
        path: File written by `mskai fit-response`.

    Returns:
        The response, whose correction matrix has shape (M, M).

    Raises:
        OSError: The file cannot be read.
        ValueError: The file is invalid. The message names the file, the cause and the remedy.
    """
    # Opening a FIFO blocks until a writer connects.
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"response file {os.fspath(path)} is not an ordinary file: name one from mskai fit-response")
    try:
        contents = json_file.read_file_bytes(Path(path), _MAX_FILE_SIZE_MB)
        return _parse_response(json_file.parse_versioned_json(contents, _FORMAT_NAME, _LATEST_VERSION))
    except (TypeError, ValueError) as error:
        raise ValueError(f"response file {os.fspath(path)}: {error}. Make a new one with mskai fit-response") from None


def write_response(path: Path, response: ArrayResponse) -> None:
    """Write a response atomically, in the latest file version.

    Args:
        path: Output file. Symbolic links are followed, and missing directories are created.
        response: Response to store.

    Raises:
        OSError: The file cannot be written.
    """
    entries = {
        "geometry": response.geometry,
        "num_channels": len(response.matrix),
        "spacing": response.spacing,
        "center_freq": response.center_freq,
        "sector_deg": response.sector_deg,
        "error_deg": response.error_deg,
        "real": response.matrix.real.tolist(),
        "imaginary": response.matrix.imag.tolist(),
    }
    if response.positions is not None:
        entries["positions"] = response.positions.tolist()
    json_file.write_versioned_json(path, _FORMAT_NAME, _LATEST_VERSION, entries)


def _parse_response(document: dict[str, Any]) -> ArrayResponse:
    if missing_keys := [key for key in _REQUIRED_KEYS if key not in document]:
        raise ValueError(f'the key "{missing_keys[0]}" is missing')
    geometry = validation.validate_choice("geometry", document["geometry"], (*GEOMETRIES, "positions"))
    channel_count, spacing = (
        validation.validate_num_channels(document["num_channels"]),
        validation.validate_spacing(document["spacing"]),
    )
    positions = None
    if geometry == "positions":
        positions = np.array(validate_positions('"positions"', document.get("positions")))
        validate_layout('"positions"', positions, channel_count)
    else:
        make_array(geometry, channel_count, spacing)  # Rejects a UCA with too few elements.
    matrix = _parse_matrix("real", document["real"], channel_count) + 1j * _parse_matrix(
        "imaginary", document["imaginary"], channel_count
    )
    if np.linalg.norm(matrix) < 1e-3 or np.linalg.matrix_rank(matrix) < 2:
        raise ValueError("the matrix is zero or has rank below 2, so every angle gives the same signal")
    center_freq = document["center_freq"]
    return ArrayResponse(
        geometry=geometry,
        spacing=spacing,
        center_freq=None
        if center_freq is None
        else validation.validate_number("center_freq", center_freq, 0, 1e15, "Hz"),
        sector_deg=_parse_sector_deg(document["sector_deg"]),
        matrix=matrix,
        error_deg=validation.validate_number("error_deg", document["error_deg"], 0, 180, "degrees"),
        positions=positions,
    )


def _parse_sector_deg(value: Any) -> tuple[float, float]:
    limits_deg = validation.validate_numbers("sector_deg", value, -180, 540, "degrees")
    if len(limits_deg) != 2 or not 0 < limits_deg[1] - limits_deg[0] <= 360:
        raise ValueError(
            validation.format_argument_error("sector_deg", value, "two ascending angles at most 360 degrees apart")
        )
    return limits_deg[0], limits_deg[1]


def _parse_matrix(key: str, rows: Any, channel_count: int) -> np.ndarray:
    if (
        not isinstance(rows, list)
        or [isinstance(row, list) and len(row) for row in rows] != [channel_count] * channel_count
    ):
        raise ValueError(f'"{key}" must have {channel_count} rows of {channel_count} numbers, one for each channel')
    return np.array([validation.validate_numbers(f'"{key}"', row, -1e6, 1e6) for row in rows])
