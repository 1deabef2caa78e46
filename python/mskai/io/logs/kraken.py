"""Parsers for the bearing logs of KrakenRF's software: CSV without a header, and SQLite.

The layouts follow doa_logger.cpp and log-replay.md in krakensdr_suite. The bearing is clockwise from the heading, and
the index of the spectrum is anticlockwise from it.
"""

import math
import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from ...messages.reports import BearingReport, parse_bearing_report
from ...util.angles import wrap_azimuth_deg, wrap_signed_deg
from ..csv_table import DELIMITERS, CsvDialect, NumberedLine, split_csv_line
from ..dates import MAX_UNIX_TIME_S
from .diagnostics import LogDiagnostics

# One row, by the column names of the SQLite table `entries`.
_Entry = Mapping[str, Any]

_SQLITE_MAGIC = b"SQLite format 3\0"
_SPECTRUM_LENGTH = 360
_BASIC_LAYOUT = ("ts_ms", "lat", "lon", "gps_heading", "compass_heading", "bearing_deg")
_POWER_LAYOUT = (*_BASIC_LAYOUT, "confidence", "power_db")
_LAYOUT_OF_2021 = (*_POWER_LAYOUT, "freq_hz", "antenna", "latency", "heading_sensor")
_DOA_VALUE_LAYOUT = (
    *("ts_ms", "bearing_deg", "confidence", "power_db", "freq_hz", "antenna", "latency", "station_id"),
    *("lat", "lon", "gps_heading", "compass_heading", "heading_sensor", "row_flags", "", "", ""),
)
# The last two layouts are followed by the spectrum. Empty cells at the end of a row are not counted.
_LAYOUTS_BY_CELL_COUNT = {6: _BASIC_LAYOUT, 8: _POWER_LAYOUT, 372: _LAYOUT_OF_2021, 377: _DOA_VALUE_LAYOUT}
# Milliseconds since 1970, which a spreadsheet may have grouped or rounded to scientific notation.
_TIMESTAMP = re.compile(r"\d([,.' ]?\d{3}){4}([.,]0*)?|\d[.,]\d+[eE]\+?12")
# Some versions of the app joined the lines of one response with spaces.
_JOINED_ROW_SEPARATOR = re.compile(r"(?<=\d) +(?=\d{13},)")
# In `row_flags`: the row is a mean of several frames, and the number of those that had a heading.
_DATA_POINT_FLAG, _HEADING_FRAME_COUNT_MASK = 2, 1023 << 8
# The app writes this frequency if it is unknown.
_UNKNOWN_FREQUENCY_HZ = 100
# Empirical: a linear array's spectrum is symmetric, unless the user has restricted it to one side.
_MIN_MIRROR_LEVEL_RATIO = 0.8


def is_sqlite_file(path: Path) -> bool:
    """Test whether `path` is a regular file with SQLite's signature."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC


def is_kraken_header(column_names: list[str]) -> bool:
    """Test whether `column_names` are those of the SQLite table, as in an export of it to CSV."""
    return {*_BASIC_LAYOUT, "heading_sensor"} <= set(column_names)


def find_kraken_dialect(leading_lines: Sequence[NumberedLine]) -> CsvDialect | None:
    """Return the dialect if `leading_lines` are from a KrakenSDR CSV log, which has no header, and otherwise None."""
    for delimiter in DELIMITERS:
        has_other_header = False
        for _, text in leading_lines:
            cells = _strip_cells(split_csv_line(text, delimiter))
            if len(cells) in _LAYOUTS_BY_CELL_COUNT and _TIMESTAMP.fullmatch(cells[0].strip()):
                if len(cells) > _SPECTRUM_LENGTH or not has_other_header:
                    return CsvDialect(delimiter, (0, ""), leading_lines)
            elif len(cells) >= len(_BASIC_LAYOUT) and re.search("[a-z]", cells[0], re.IGNORECASE):
                has_other_header = True
    return None


def parse_kraken_csv(
    dialect: CsvDialect, lines: Iterable[NumberedLine], diagnostics: LogDiagnostics
) -> Iterator[BearingReport]:
    """Yield one report per row. Without a header in `dialect`, the number of cells determines each row's layout."""
    converter = _EntryConverter(dialect.parse_number, diagnostics)
    for line_number, text in lines:
        is_joined = text.count(",") > 2 * _SPECTRUM_LENGTH and dialect.delimiter == ","
        for row in _JOINED_ROW_SEPARATOR.split(text) if is_joined else [text]:
            cells = _strip_cells(dialect.split_row(row))
            layout = dialect.column_names if any(dialect.column_names) else _LAYOUTS_BY_CELL_COUNT.get(len(cells))
            try:
                if layout:
                    entry = dict(zip(layout, cells, strict=False)) | {"spectrum": cells[len(layout) :]}
                    yield from converter.convert_entry(entry)
                elif cells:
                    raise ValueError(f"the row has {len(cells)} cells, but KrakenSDR's logs have 6, 8, 372 or 377")
            except (ValueError, OverflowError) as error:
                diagnostics.report_skipped_line(line_number, str(error))


def read_kraken_database(path: Path, diagnostics: LogDiagnostics) -> Iterator[BearingReport]:
    """Yield one report per row of the table `entries`, in order of time. Raise ValueError for any other database."""
    # Without `immutable`, reading would create a write-ahead log beside the file, which may be on a read-only medium.
    has_write_ahead_log = Path(f"{path.resolve()}-wal").exists()
    uri = f"{path.resolve().as_uri()}?{'mode=ro' if has_write_ahead_log else 'immutable=1'}"
    converter = _EntryConverter(float, diagnostics)
    try:
        with closing(sqlite3.connect(uri, uri=True)) as database:
            if not database.execute("SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = 'entries'").fetchone():
                raise ValueError(f"{path} is an SQLite database without the table 'entries' of a KrakenSDR log")
            database.text_factory = lambda text: text.decode(errors="replace")
            cursor = database.execute("SELECT * FROM entries ORDER BY ts_ms")
            column_names = [column[0].lower() for column in cursor.description]
            for row_number, row in enumerate(cursor, 1):
                try:
                    yield from converter.convert_entry(dict(zip(column_names, row, strict=True)))
                except (ValueError, TypeError, OverflowError) as error:
                    diagnostics.report_skipped_line(row_number, str(error))
    except sqlite3.Error as error:
        raise ValueError(f"{path} is an SQLite database, but not a readable KrakenSDR log: {error}") from None


def _strip_cells(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


class _EntryConverter:
    """Converts the consecutive entries of one log to reports."""

    def __init__(self, parse_number: Callable[[Any], float], diagnostics: LogDiagnostics) -> None:
        self._parse_number = parse_number
        self._diagnostics = diagnostics
        self._start_time_ms: float | None = None

    def convert_entry(self, entry: _Entry) -> Iterator[BearingReport]:
        """Yield the entry's report, unless its spectrum is flat. Raise ValueError if it has no time or bearing."""
        bearing_deg = self._get_number(entry, "bearing_deg")
        if not abs(bearing_deg) <= 360:
            raise ValueError(f"bearing_deg is {bearing_deg}, but must be from 0 to 360")
        values: dict[str, Any] = self._convert_time(entry) | {"geometry": "ring"}
        if spectrum := entry.get("spectrum"):
            if all(level == spectrum[1] for level in spectrum[1:-1]):
                return
            # Before July 2024 the bearing was anticlockwise, like the spectrum.
            bearing_deg = max(bearing_deg, -bearing_deg, key=lambda angle_deg: self._get_level(spectrum, angle_deg))
            if str(entry.get("antenna")).strip().upper() == "ULA" and self._get_level(
                spectrum, 180 - bearing_deg
            ) >= _MIN_MIRROR_LEVEL_RATIO * self._get_level(spectrum, bearing_deg):
                bearing_deg = min(bearing_deg, 180 - bearing_deg, key=lambda angle_deg: abs(wrap_signed_deg(angle_deg)))
                values |= {"geometry": None, "broadside_deg": 0.0}
        values |= {"angles_deg": [wrap_signed_deg(bearing_deg)], "power_db": [self._get_number(entry, "power_db")]}
        if _UNKNOWN_FREQUENCY_HZ < (freq_hz := self._get_number(entry, "freq_hz")) < math.inf:
            values["freq_hz"] = freq_hz
        latitude, longitude = self._get_number(entry, "lat"), self._get_number(entry, "lon")
        has_position = abs(latitude) <= 90 and abs(longitude) <= 180 and not latitude == longitude == 0
        if has_position:
            values |= {"latitude": latitude, "longitude": longitude}
        heading_deg = self._get_heading_deg(entry)
        if math.isfinite(heading_deg) and (has_position or heading_deg):  # Without a GPS fix, all three are 0.
            values |= {"heading_deg": heading_deg, "azimuth_deg": [wrap_azimuth_deg(heading_deg + bearing_deg)]}
        yield parse_bearing_report(values)

    def _convert_time(self, entry: _Entry) -> dict[str, float]:
        time_ms = self._get_number(entry, "ts_ms")
        if not 0 <= time_ms < 1000 * MAX_UNIX_TIME_S:
            raise ValueError(f"ts_ms is {time_ms}, but must be in milliseconds since 1970")
        if re.fullmatch(r"\s*\d[.,]\d{1,8}[eE]\+?12\s*", str(entry["ts_ms"])):
            self._diagnostics.warn_once(
                "time", f"ignored the times, which a spreadsheet has rounded to {entry['ts_ms']}; use the original log"
            )
            return {}
        self._start_time_ms = self._start_time_ms or time_ms
        return {"unix_time": time_ms / 1000, "elapsed_s": (time_ms - self._start_time_ms) / 1000}

    def _get_heading_deg(self, entry: _Entry) -> float:
        with suppress(ValueError):  # In CSV, a data point has "P" and its flags, and other rows have other text.
            flags = int(str(entry.get("row_flags")).strip().removeprefix("P"))
            if flags & _DATA_POINT_FLAG and not flags & _HEADING_FRAME_COUNT_MASK:
                return math.nan
        is_compass = str(entry.get("heading_sensor")).strip().upper() == "COMPASS"
        return self._get_number(entry, "compass_heading" if is_compass else "gps_heading")

    def _get_level(self, spectrum: Sequence[Any], bearing_deg: float) -> float:
        """Return the spectrum's level above its minimum in the direction of the clockwise `bearing_deg`."""
        return self._parse_number(spectrum[round(-bearing_deg / 360 * len(spectrum)) % len(spectrum)])

    def _get_number(self, entry: _Entry, name: str) -> float:
        return math.nan if entry.get(name) is None else self._parse_number(entry[name])
