"""Parser for CSV logs of any release.

CSV columns are identified by name, so a spreadsheet may have reordered or deleted them.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any

from ...messages.reports import (
    FIELD_SPECS_BY_REPORT_TYPE,
    PER_SOURCE_KEYS,
    BearingReport,
    StatusReport,
    ValueType,
    parse_bearing_report,
    parse_status_report,
)
from ...util.validation import MAX_CHANNELS
from ..csv_table import (
    CsvDialect,
    NumberedLine,
    SkippedLineCallback,
    is_blank_cell,
    normalize_cell,
)
from ..upgrade import LogGeometryUpgrader

# Column index, message key and cell parser.
CsvColumn = tuple[int, str, Callable[[str], Any]]

# Columns that are equal in all rows of one report.
_FRAME_ID_COLUMNS = ("offset", "freq_hz", "track_id")
_RX_TIME_COLUMNS = ("rx_time_seconds", "rx_time_fraction")
# When a log is concatenated to a truncated one, its header continues the truncated row.
_TRUNCATED_ROW_BEFORE_HEADER = re.compile(r"^[\d,].*(?=offset,rx_time_seconds,)")


def is_csv_log_header(column_names: list[str]) -> bool:
    """Test whether `column_names` identify a CSV log."""
    return "angle_deg" in column_names and ("offset" in column_names or "source" in column_names)


def parse_csv_reports(
    dialect: CsvDialect, lines: Iterable[NumberedLine], on_skipped_line: SkippedLineCallback
) -> Iterator[BearingReport | StatusReport]:
    """Yield the reports in the data rows of a CSV log, merging the consecutive source rows of each frame."""
    row_parser = _CsvRowParser(dialect, dialect.column_names)
    geometry_upgrader = LogGeometryUpgrader()
    frame: dict[str, Any] = {}
    frame_cells: list[str] = []
    for line_number, text in lines:
        cells = dialect.split_row(text)
        try:
            row_parser.pad_row(cells, text)
            if frame and row_parser.is_frame_continuation(frame_cells, len(frame["angles_deg"]), cells):
                row_parser.add_source(frame, cells)
                continue
            record = row_parser.parse_record(cells)
        except (ValueError, OverflowError) as error:
            column_names = dialect.parse_column_names(_TRUNCATED_ROW_BEFORE_HEADER.sub("", text))
            if is_csv_log_header(column_names):  # Two logs were concatenated.
                row_parser, frame_cells = _CsvRowParser(dialect, column_names), []
                if _TRUNCATED_ROW_BEFORE_HEADER.match(text):
                    on_skipped_line(line_number, "the row is truncated, and followed by the header of another log")
            elif not all(map(is_blank_cell, cells)):
                on_skipped_line(line_number, str(error))
            continue
        if frame:
            yield geometry_upgrader.fill_geometry(parse_bearing_report(frame), row_parser.has_geometry)
        frame, frame_cells = (record, cells) if "angles_deg" in record else ({}, [])
        if "reason" in record:
            yield parse_status_report(record)
    if frame:
        yield geometry_upgrader.fill_geometry(parse_bearing_report(frame), row_parser.has_geometry)


class _CsvRowParser:
    """Parser for the rows that follow one CSV header."""

    def __init__(self, dialect: CsvDialect, column_names: list[str]) -> None:
        self._dialect = dialect
        self._column_indices = {
            column_name: column_index
            for column_index, column_name in reversed(list(enumerate(column_names)))
            if column_name
        }
        self._column_count = max(self._column_indices.values()) + 1
        self.has_geometry = "geometry" in self._column_indices
        # Some spreadsheets omit trailing empty cells. In any other file, a short row is a truncated row.
        short_row_count = sum(len(row) < len(dialect.column_names) for row in dialect.sample_rows)
        keeps_empty_cells = any(
            len(row) == len(dialect.column_names) and any(row) and not row[-1] for row in dialect.sample_rows
        )
        self._allows_short_rows = short_row_count > len(dialect.sample_rows) / 4 and not keeps_empty_cells
        bearing_columns = self._build_columns(BearingReport)
        self._source_columns = [column for column in bearing_columns if column[1] in PER_SOURCE_KEYS]
        self._frame_columns = [column for column in bearing_columns if column[1] not in PER_SOURCE_KEYS]
        self._status_columns = self._build_columns(StatusReport)
        self._frame_id_indices = [
            self._column_indices[column_name]
            for column_name in _FRAME_ID_COLUMNS
            if column_name in self._column_indices
        ]

    def pad_row(self, cells: list[str], text: str) -> None:
        """Pad `cells` in place to the header's length. Raise ValueError if the row is truncated or too long."""
        if len(cells) < self._column_count:
            if not (self._allows_short_rows and text.endswith("\n")):
                raise ValueError(
                    f"the row is truncated or not part of the log: found {len(cells)} of {self._column_count} cells"
                )
            cells += [""] * (self._column_count - len(cells))
        elif len(cells) > self._column_count and any(map(str.strip, cells[self._column_count :])):
            raise ValueError(f"the row has {len(cells)} cells, but the header has {self._column_count}")

    def is_frame_continuation(self, frame_cells: list[str], num_sources: int, cells: list[str]) -> bool:
        """Test whether `cells` is source number `num_sources` of the frame whose first row is `frame_cells`."""
        if not frame_cells or self._parse_integer(self._get_cell(cells, "source")) != num_sources:
            return False
        return all(cells[column_index] == frame_cells[column_index] for column_index in self._frame_id_indices)

    def parse_record(self, cells: list[str]) -> dict[str, Any]:
        """Parse a status row or the first row of a frame. A calibration row gives an empty record."""
        reason = self._get_cell(cells, "reason")
        if reason == "calibrated" or (reason and not is_blank_cell(self._get_cell(cells, "ok"))):
            return {}
        if reason and not is_blank_cell(reason):
            return _parse_cells(self._status_columns, cells)
        record = _parse_cells(self._frame_columns, cells)
        self.add_source(record, cells)
        if all(
            time_cells := [self._get_cell(cells, column_name) for column_name in _RX_TIME_COLUMNS]
        ) and not is_blank_cell(time_cells[0]):
            record["rx_time"] = self._parse_integer(time_cells[0]), self._parse_float(time_cells[1]) or 0.0
        return record

    def add_source(self, frame: dict[str, Any], cells: list[str]) -> None:
        """Append the per-source values in `cells` to the lists in `frame`, using NaN for missing values."""
        if (self._parse_integer(self._get_cell(cells, "source")) or 0) >= MAX_CHANNELS:
            raise ValueError(f"the frame has more sources than the limit of {MAX_CHANNELS}")
        source = _parse_cells(self._source_columns, cells)
        if "angles_deg" not in source:
            raise ValueError("the row has neither an angle_deg nor a reason")
        source_count = len(frame.get("angles_deg", ()))
        for name in PER_SOURCE_KEYS:
            if name in frame:
                frame[name].append(source.get(name, math.nan))
            elif name in source:
                frame[name] = [math.nan] * source_count + [source[name]]

    def _get_cell(self, cells: list[str], column_name: str) -> str:
        return cells[self._column_indices[column_name]].strip() if column_name in self._column_indices else ""

    def _build_columns(self, report_type: type) -> list[CsvColumn]:
        parse_float = self._parse_float
        # These columns have few distinct values, so their parsers are memoized.
        parse_integer = lru_cache(256)(self._parse_integer)
        parsers: dict[ValueType, Callable[[str], Any]] = {
            ValueType.PER_SOURCE_DOUBLE_VECTOR: parse_float,
            ValueType.DOUBLE: parse_float,
            ValueType.LONG: parse_integer,
            ValueType.UINT64: parse_integer,
            ValueType.BOOL_VECTOR: parse_integer,
            ValueType.DOUBLE_VECTOR: lru_cache(256)(
                lambda cell: [self._dialect.parse_number(token) for token in _split_tokens(cell)]
            ),
            ValueType.LONG_VECTOR: lambda cell: [self._parse_integer(token) for token in _split_tokens(cell)],
            ValueType.SYMBOL: lru_cache(256)(lambda cell: " ".join(_split_tokens(cell)) or None),
            ValueType.SYMBOL_VECTOR: lru_cache(256)(_split_tokens),
        }
        return [
            (self._column_indices[key.csv_column_name or name], name, parsers[key.value_type])
            for name, key in FIELD_SPECS_BY_REPORT_TYPE[report_type].items()
            if (key.csv_column_name or name) in self._column_indices and key.value_type in parsers
        ]

    def _parse_float(self, cell: str) -> float | None:
        try:
            return float(cell.replace(",", ".") if self._dialect.decimal_separator == "," else cell)
        except ValueError:
            return None if is_blank_cell(cell) else self._dialect.parse_number(cell)

    def _parse_integer(self, cell: str) -> int | None:
        if cell.isdecimal():
            return int(cell)
        return None if is_blank_cell(cell) else round(self._dialect.parse_number(cell))


def _parse_cells(columns: list[CsvColumn], cells: list[str]) -> dict[str, Any]:
    values = {
        name: parse_cell(cells[column_index]) for column_index, name, parse_cell in columns if cells[column_index]
    }
    if None in values.values():
        return {name: value for name, value in values.items() if value is not None}
    return values


def _split_tokens(cell: str) -> tuple[str, ...]:
    return () if is_blank_cell(cell) else tuple(normalize_cell(cell).split())
