"""Calibration files: versioned JSON, and (read-only) gr-doa's phase and antenna text formats.

Version 1 holds the gain, phase and delay of each channel. Version 2 adds a mandatory "transmitter". Version 3 makes
"transmitter" optional, allows "positions" in it, and adds "exclude_channels". Version 4 is a table: "calibrations"
lists one version 3 entry for each tuning. A single calibration is written as version 3.
"""

import math
import os
import re
import reprlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.calibration.model import Calibration, CalibrationTable, ReferenceTransmitter
from . import json_file
from .csv_table import decode_text
from .output_file import write_atomically
from .upgrade import upgrade_calibration_document

_FORMAT_NAME = "gr-mskai calibration"
_SINGLE_VERSION, _TABLE_VERSION = 3, 4
# Resource limit.
_MAX_FILE_SIZE_MB = 1
_CHANNEL_KEYS = ("gain_db", "phase_deg", "delay_samples")


def read_calibration(path: str | os.PathLike[str], num_channels: int) -> Calibration | CalibrationTable:
    """Read a calibration in JSON or in either gr-doa format.

    Args:
        path: Calibration file.
        num_channels: Number of channels that the file must describe.

    Returns:
        The gain, phase and delay error of each channel, or a table of them by tuning.

    Raises:
        OSError: The file cannot be read.
        ValueError: The file is invalid or has another channel count. The one-line message names the file, the cause and
            the remedy.
    """
    try:
        contents = json_file.read_file_bytes(Path(path), _MAX_FILE_SIZE_MB)
        calibration = _parse_json(contents) if _is_json(contents) else _parse_gr_doa(decode_text(contents))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"calibration file {os.fspath(path)}: {error}. Repair the file, or move it away and calibrate again"
        ) from None
    for entry in CalibrationTable.from_stored(calibration).entries:
        if len(entry.gain_db) != num_channels:
            raise ValueError(
                f"calibration file {os.fspath(path)} is for {len(entry.gain_db)} channels, not {num_channels}. "
                "Use a separate file for each array"
            )
    return calibration


@dataclass(frozen=True)
class CalibrationWriteResult:
    """Undo record of `write_calibration`. `previous_contents` is None if the file did not exist."""

    path: Path
    previous_contents: bytes | None
    written_contents: bytes

    def rollback(self) -> None:
        """Restore the previous contents, unless the file was modified after the write."""
        if not self.path.is_file() or self.path.read_bytes() != self.written_contents:
            return
        if self.previous_contents is None:
            self.path.unlink()
        else:
            write_atomically(self.path, self.previous_contents)


def write_calibration(
    path: str | os.PathLike[str], calibration: Calibration, per_frequency: bool = False
) -> CalibrationWriteResult:
    """Write a calibration atomically.

    Args:
        path: Output file. Symbolic links are followed, and missing directories are created.
        calibration: Calibration to store.
        per_frequency: Keep the file's calibrations of other tunings. A file that holds a table always keeps them.

    Returns:
        A record with which the write can be rolled back.

    Raises:
        OSError: The file cannot be written.
        ValueError: `path` exists and is not a valid JSON calibration with the same channel count, or the table
            would exceed the size limit.
    """
    resolved_path = Path(os.path.realpath(path))
    previous_contents = stored = None
    if resolved_path.exists():
        stored = read_calibration(path, len(calibration.gain_db))
        previous_contents = resolved_path.read_bytes()
        if not _is_json(previous_contents):
            raise ValueError(
                f"calibration file {os.fspath(path)} is in gr-doa's format, which cannot hold a measurement. "
                "Choose a new path to save measurements"
            )
        if not os.access(resolved_path, os.W_OK):
            raise PermissionError(f"calibration file {os.fspath(path)} is read-only")
    version, document = _SINGLE_VERSION, _serialize_calibration(calibration)
    if per_frequency or isinstance(stored, CalibrationTable):
        table = CalibrationTable.from_stored(stored).insert_entry(calibration)
        version, document = _TABLE_VERSION, {"calibrations": list(map(_serialize_calibration, table.entries))}
    written_contents = json_file.write_versioned_json(resolved_path, _FORMAT_NAME, version, document)
    write_result = CalibrationWriteResult(resolved_path, previous_contents, written_contents)
    if len(written_contents) > _MAX_FILE_SIZE_MB * 2**20:
        write_result.rollback()
        raise ValueError(f"calibration file {os.fspath(path)} would exceed {_MAX_FILE_SIZE_MB} MB. Choose a new path")
    return write_result


def _serialize_calibration(calibration: Calibration) -> dict[str, Any]:
    channels = zip(calibration.gain_db, calibration.phase_deg, calibration.delay_samples, strict=True)
    entries: dict[str, Any] = {
        "center_freq": calibration.center_freq,
        "sample_rate": calibration.sample_rate,
        "channels": [dict(zip(_CHANNEL_KEYS, values, strict=True)) for values in channels],
    }
    if calibration.transmitter:
        entries["transmitter"] = calibration.transmitter.to_dict()
    if calibration.exclude_channels:
        entries["exclude_channels"] = list(calibration.exclude_channels)
    return entries


def _is_json(contents: bytes) -> bool:
    """Test whether any line opens a JSON container, so that JSON below a title line gets a JSON error message."""
    return any(re.match(rb"[^#\w]*[{\[]", line) for line in contents.splitlines())


def _parse_json(contents: bytes) -> Calibration | CalibrationTable:
    document = json_file.parse_versioned_json(contents, _FORMAT_NAME, _TABLE_VERSION)
    if document["version"] < _TABLE_VERSION:
        return _parse_entry(upgrade_calibration_document(document))
    entries = document.get("calibrations")
    if not entries or not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ValueError('"calibrations" must be a list with one object per tuning')
    return CalibrationTable(tuple(map(_parse_entry, entries)))


def _parse_entry(document: dict[str, Any]) -> Calibration:
    channels = document.get("channels")
    if not isinstance(channels, list) or not all(isinstance(channel, dict) for channel in channels):
        raise ValueError('"channels" must be a list with one object per channel')
    for index, channel in enumerate(channels):
        if missing_keys := [key for key in _CHANNEL_KEYS if key not in channel]:
            raise ValueError(f'channel {index} has no key "{missing_keys[0]}"')
    gains_db, phases_deg, delays_samples = (tuple(channel[key] for channel in channels) for key in _CHANNEL_KEYS)
    transmitter = ReferenceTransmitter.from_dict(document["transmitter"]) if "transmitter" in document else None
    excluded_channels = document.get("exclude_channels", ())
    tuning = document.get("center_freq"), document.get("sample_rate")
    return Calibration(gains_db, phases_deg, delays_samples, *tuning, transmitter, excluded_channels)


def _parse_gr_doa(text: str) -> Calibration:
    """Parse a gr-doa phase file (a phase per line) or antenna file (linear gain and phase). Phases are in radians."""
    rows = {
        line_number: row
        for line_number, line in enumerate(text.splitlines(), 1)
        if (row := _parse_gr_doa_line(line_number, line))
    }
    if not rows:
        raise ValueError("the file is empty")
    column_count = len(rows[min(rows)])
    for line_number, row in rows.items():
        if len(row) != column_count or column_count > 2:
            raise ValueError(
                f"line {line_number} has {len(row)} number(s) and the first has {column_count}, "
                "but either every line has one (a phase) or every line has two (a gain and a phase)"
            )
        if column_count == 2 and row[0] <= 0:
            raise ValueError(f"line {line_number} has the gain {row[0]:g}, which must be above 0")
    gain_phase_pairs = list(rows.values())
    if column_count == 1:
        # A phase file lists corrections, starting at channel 1. An antenna file lists errors, starting at channel 0.
        gain_phase_pairs = [[1.0, 0.0]] + [[1.0, -phase] for (phase,) in gain_phase_pairs]
    return Calibration(
        gain_db=tuple(20 * math.log10(gain) for gain, _ in gain_phase_pairs),
        phase_deg=tuple(math.degrees(phase) for _, phase in gain_phase_pairs),
        delay_samples=(0.0,) * len(gain_phase_pairs),
    )


def _parse_gr_doa_line(line_number: int, line: str) -> list[float]:
    content = line.partition("#")[0].replace("\N{MINUS SIGN}", "-").strip()
    if "." not in content and re.search(r"\d,\d", content):
        raise ValueError(
            f"line {line_number}, {reprlib.repr(content)}, may have a decimal comma: "
            "write decimals with a point, and a space between numbers"
        )
    try:
        values = [float(token) for token in re.findall(r"[^\s,;]+", content)]
    except ValueError:
        raise ValueError(f"line {line_number}, {reprlib.repr(content)}, is neither numbers nor a # comment") from None
    if not all(map(math.isfinite, values)):
        raise ValueError(f"line {line_number}, {reprlib.repr(content)}, is not finite")
    return values
