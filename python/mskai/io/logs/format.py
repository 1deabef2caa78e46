"""Formatting of records as JSON Lines, CSV rows or a text table.

A record is the dictionary of a report or of any other message, so keys may be missing or unknown. Floats round-trip
exactly. `rx_time` stays a pair of integer seconds and a fraction, because a double that holds the current Unix time has
a resolution of 238 ns, which is several samples at 20 MS/s.
"""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...messages.reports import FIELD_SPECS, BearingReport, StatusReport, convert_report_to_dict

# Two columns have no message key: the fractional part of rx_time, and the source index within the frame.
_COLUMN_NAMES_BY_INDEX = {
    key.csv_column_index: key.csv_column_name or name
    for name, key in FIELD_SPECS.items()
    if key.csv_column_index is not None
}
_COLUMN_NAMES_BY_INDEX |= {1: "rx_time_seconds", 2: "rx_time_fraction", 4: "source"}
CSV_COLUMNS = tuple(_COLUMN_NAMES_BY_INDEX[column] for column in range(len(_COLUMN_NAMES_BY_INDEX)))
CSV_HEADER = ",".join(CSV_COLUMNS) + "\n"

_PER_SOURCE_KEYS_BY_COLUMN = {
    key.csv_column_name or name: name for name, key in FIELD_SPECS.items() if key.value_type.is_per_source
}
_FORMULA_PREFIXES = ("=", "+", "-", "@")
_encode_json = json.JSONEncoder(allow_nan=False).encode
_DEFAULT_TABLE_KEYS = ("offset", "angles_deg", "uncertainty_deg", "power_db", "snr_db", "fit")
_TABLE_COLUMNS = {name: key.text_column for name, key in FIELD_SPECS.items() if key.text_column}


def format_json_line(record: Mapping[str, Any]) -> str:
    """Format a record as one line of strict JSON.

    Args:
        record: Message entries. NaN and infinities are written as null, and complex numbers as [real, imaginary].

    Returns:
        The line, including its newline.

    Raises:
        TypeError: A value has no JSON representation.
    """
    try:
        return _encode_json(record) + "\n"
    except (TypeError, ValueError):  # Conversion doubles the cost, and few records hold NaN or arrays.
        return _encode_json(_convert_to_json_types(record)) + "\n"


def format_csv_rows(record: Mapping[str, Any], columns: Sequence[str] = CSV_COLUMNS) -> str:
    """Format a record as CSV: one row per source, or a single row for a status.

    Args:
        record: Message entries. Per-frame lists are joined by spaces, and keys without a column are omitted.
        columns: Column names, in output order.

    Returns:
        The rows, including their newlines.

    Raises:
        TypeError: A value has no JSON representation.
    """
    frame = _convert_to_json_types(record)
    if frame.get("ok") is True:
        frame.setdefault("reason", "calibrated")  # The oldest CSV logs have no "ok" column.
    frame.update(zip(("rx_time_seconds", "rx_time_fraction"), _convert_to_list(frame.get("rx_time")), strict=False))
    vectors = {column: _convert_to_list(frame.get(key)) for column, key in _PER_SOURCE_KEYS_BY_COLUMN.items()}
    sources = [
        {"source": index}
        | {column: values[index] if index < len(values) else None for column, values in vectors.items()}
        for index in range(len(vectors["angle_deg"]))
    ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for source in sources or [{}]:
        row = frame | source
        cells = map(row.get, columns)
        writer.writerow([cell if cell is None or type(cell) is float else format_csv_cell(cell) for cell in cells])
    return text.getvalue()


def _convert_to_json_types(value: Any) -> Any:
    """Recursively convert NumPy, complex and non-finite values to types that strict JSON supports."""
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, (str, int)):
        return value
    if isinstance(value, (list, tuple)):
        return [_convert_to_json_types(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _convert_to_json_types(item) for key, item in value.items()}
    if isinstance(value, complex):
        return _convert_to_json_types([value.real, value.imag])
    raise TypeError(f"record values must be numbers, strings, lists or dicts, not {type(value).__name__}")


def _convert_to_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def format_csv_cell(value: Any) -> str:
    """Format a value for `csv.writer`. A list is joined by spaces, and text never becomes a formula."""
    if value is None:
        return ""
    if isinstance(value, list):
        return " ".join(map(format_csv_cell, value))
    if isinstance(value, str):
        # Keep the row on one line, and prevent formula injection in spreadsheets.
        text = " ".join(value.split())
        return "'" + text if text.startswith(_FORMULA_PREFIXES) else text
    return str(value)


class ReportTableFormatter:
    """Fixed-width text table with one line per source or status.

    Args:
        expected: Keys that get a column in addition to the default keys and those of the first report.
    """

    def __init__(self, expected: Iterable[str] = ()) -> None:
        self._expected_keys = {*_DEFAULT_TABLE_KEYS, *expected}
        self._columns: list[str] = []

    def format_rows(self, report: BearingReport | StatusReport) -> str:
        """Return the lines for `report`, including newlines. The first call prepends the header."""
        values = convert_report_to_dict(report)
        header = "" if self._columns else self._initialize_header(values)
        if isinstance(report, StatusReport):
            cells = [_format_table_cell(name, values.get(name)) for name in self._columns]
            cells[self._columns.index("angles_deg")] = _format_table_cell("angles_deg", report.angle_deg) or "-"
            return header + self._format_line(cells, _format_status_note(report))
        lines = []
        for source_index in range(len(report.angles_deg)):
            source_values = {
                name: values[name][source_index] for name in values if FIELD_SPECS[name].value_type.is_per_source
            }
            cells = [_format_table_cell(name, source_values.get(name, values.get(name))) for name in self._columns]
            lines.append(
                self._format_line(cells, " ".join([*report.flags, *_format_validity_notes(report, source_index)]))
            )
        return header + "".join(lines)

    def _initialize_header(self, present_keys: Iterable[str]) -> str:
        """Select the table's columns and return the header line."""
        self._columns = sorted(
            self._expected_keys.union(present_keys) & _TABLE_COLUMNS.keys(),
            key=lambda name: _TABLE_COLUMNS[name].column_index,
        )
        return self._format_line([FIELD_SPECS[name].csv_column_name or name for name in self._columns], "notes")

    def _format_line(self, cells: list[str], notes: str) -> str:
        padded_cells = (cell.rjust(_TABLE_COLUMNS[name].width) for name, cell in zip(self._columns, cells, strict=True))
        return f"{' '.join(padded_cells)}  {notes}".rstrip() + "\n"


def _format_table_cell(name: str, value: float | None) -> str:
    if value is None:
        return ""
    return str(value) if isinstance(value, int) else f"{value:.{_TABLE_COLUMNS[name].decimal_count}f}"


def _format_validity_notes(report: BearingReport, source_index: int) -> list[str]:
    """Return the echo and usability annotation of a source. The list is empty for an unflagged primary bearing."""
    labels = ["echo"] if report.is_multipath(source_index) else []
    if not report.is_usable(source_index):
        labels.append("not usable")
    elif report.flags:
        labels.append("usable")
    return [f"({', '.join(labels)})"] if labels else []


def _format_status_note(status: StatusReport) -> str:
    note = status.reason
    if status.frames:
        note += f", {status.frames} {'frame' if status.frames == 1 else 'frames'}"
    if status.duration_s is not None:
        note += f", on the air for {status.duration_s:.2f} s"
    if status.channels:
        note += ", channels " + " ".join(map(str, status.channels))
    return note
