"""Parser for manually entered bearings: a CSV table with an observer position and an azimuth in each row."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ...messages.reports import BearingReport, parse_bearing_report
from ...util.angles import wrap_azimuth_deg, wrap_signed_deg
from ..csv_table import CsvDialect, NumberedLine, is_blank_cell, normalize_cell, normalize_column_name, strip_comment
from ..dates import convert_to_unix_seconds, parse_date
from .bearing_columns import REQUIRED_KEYS, find_column_indices, find_ignored_columns, is_manual_bearings_header
from .diagnostics import LogDiagnostics

# A row's cells in the columns by which the caller groups the rows, and the row's bearing.
LabelledReport = tuple[tuple[str, ...], BearingReport]

_MAX_CELL_LENGTH = 100  # Resource limit.
_MAX_ANGLES_DEG = {"latitude": 90, "longitude": 360, "azimuth_deg": 360, "uncertainty_deg": 180}
_HEMISPHERE_SIGNS = {"latitude": {"N": 1, "S": -1}, "longitude": {"E": 1, "W": -1}, "azimuth_deg": {"T": 1}}
# In a column such as "Longitude (W)", a number without a sign or hemisphere is west or south.
_NEGATIVE_HEMISPHERE_COLUMN = re.compile(r"(?<!_[ne])_(s|w|south|west)($|_)")
_DECIMAL = r"(\d+(?:[.,]\d*)?|[.,]\d+)"
# 52.37, -52.37, 52.37 N, N 52 22.2 and 52°22'12"N
_MINUTES_SECONDS = rf"""{_DECIMAL}(?:[' ] *(?:{_DECIMAL} *(?:"|'')?)?)?"""
_ANGLE_PATTERN = re.compile(
    rf"([A-Z]?) *([+-]?) *{_DECIMAL}(?: *(?:°|DEG|DEGREES| ) *(?:{_MINUTES_SECONDS})?)? *([A-Z]?)"
)
_FREQUENCY_PATTERN = re.compile(r"(.*?) *([kmg]?)(?:hz)?", re.IGNORECASE)
_SI_PREFIX_FACTORS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
# Lower edge of the radio service allocations. A smaller value must be in another unit.
_MIN_FREQUENCY_HZ = 9e3


def parse_manual_bearings(
    path: Path,
    dialect: CsvDialect,
    lines: Iterable[NumberedLine],
    diagnostics: LogDiagnostics,
    label_columns: Sequence[str] = (),
) -> Iterator[LabelledReport]:
    """Yield the cells in `label_columns` and the report of each valid row, and pass invalid rows to `diagnostics`.

    Raises:
        ValueError: A column is missing, duplicated or ambiguous, a line is not UTF-8, or a quote is not closed.
    """
    column_names = dialect.column_names
    try:
        column_indices = find_column_indices(column_names)
        label_indices = [_find_label_index(column_names, name) for name in label_columns]
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None
    if ignored_names := find_ignored_columns(column_names, [*column_indices.values(), *label_indices]):
        diagnostics.warn_once(
            "columns",
            f"ignored the columns {', '.join(ignored_names)}. The columns that are read are latitude, longitude, "
            "azimuth_deg, uncertainty_deg, freq_hz, and unix_time or date and time",
        )
    default_values = _find_default_frequency(dialect, column_indices.get("freq_hz"))
    # Rows may be labelled #1, #2 and so on. In any other table, a leading # makes a row a comment.
    first_cells = [row[0] for row in dialect.sample_rows if any(row[1:])]
    has_hash_labels = 2 * sum(map(_is_comment, first_cells)) > len(first_cells)
    for line_number, cells in dialect.split_multiline_rows(lines):
        cells += [""] * (len(column_names) - len(cells))
        cells_by_key = {
            key: " ".join(cells[index].split())
            for key, index in column_indices.items()
            if not is_blank_cell(cells[index])
        }
        is_comment = _is_comment(cells[0])
        if not cells_by_key or (is_comment and 0 in column_indices.values()):
            continue
        try:
            values = _parse_row(dialect, column_indices, cells, cells_by_key)
        except ValueError as error:
            is_header = is_manual_bearings_header(dialect.parse_column_names(dialect.delimiter.join(cells)))
            if not is_header and (not is_comment or re.fullmatch(r"\s*#\w+", cells[0])):
                diagnostics.report_skipped_line(line_number, str(error))
            continue
        if is_comment and not has_hash_labels:
            diagnostics.report_skipped_line(line_number, "the row starts with #, unlike most rows, so it is a comment")
            continue
        if time_text := " ".join(cells_by_key[key] for key in ("date", "unix_time") if key in cells_by_key):
            try:
                values["unix_time"] = _parse_unix_time_s(dialect, time_text, cells_by_key.get("unix_time", ""))
            except ValueError as error:
                diagnostics.warn_once("time", f"ignored each time like that in line {line_number}: {error}")
        labels = tuple(" ".join(normalize_cell(cells[index]).split()) for index in label_indices)
        yield labels, _build_report(default_values | values)


def _find_label_index(column_names: list[str], name: str) -> int:
    if column_names.count(normalize_column_name(name)) != 1:
        raise ValueError(f"needs one column named {name!r}; its header has {', '.join(filter(None, column_names))}")
    return column_names.index(normalize_column_name(name))


def _is_comment(cell: str) -> bool:
    return bool(cell.strip()) and not strip_comment(cell).strip()


def _parse_row(
    dialect: CsvDialect, column_indices: dict[str, int], cells: list[str], cells_by_key: dict[str, str]
) -> dict[str, float]:
    """Parse the angles and the frequency. Raise ValueError if one is invalid, or a required one is missing."""
    if any(map(str.strip, cells[len(dialect.column_names) :])):
        raise ValueError("the row has more cells than the header; write decimals with a point, or quote them")
    if missing_keys := [key for key in REQUIRED_KEYS if key not in cells_by_key]:
        raise ValueError(f"the row has no {' or '.join(missing_keys)}")
    values = {}
    for key, cell in cells_by_key.items():
        column_name = dialect.column_names[column_indices[key]]
        try:
            if len(cell) > _MAX_CELL_LENGTH:
                raise ValueError(f"must be at most {_MAX_CELL_LENGTH} characters long")
            if key in _MAX_ANGLES_DEG:
                values[key] = _parse_angle_deg(key, column_name, cell)
            elif key == "freq_hz":
                values[key] = _parse_frequency_hz(dialect, column_name, cell)
        except ValueError as error:
            raise ValueError(f"{key} is {cell[:40]!r}, but {error}") from None
    return values


def _find_default_frequency(dialect: CsvDialect, column_index: int | None) -> dict[str, float]:
    """Return {"freq_hz": value} as the default for blank cells if the leading rows name exactly one frequency."""
    if column_index is None:
        return {}
    frequencies_hz = set()
    for cells in dialect.sample_rows:
        with suppress(ValueError, IndexError):
            frequencies_hz.add(_parse_frequency_hz(dialect, dialect.column_names[column_index], cells[column_index]))
    return {"freq_hz": frequencies_hz.pop()} if len(frequencies_hz) == 1 else {}


def _parse_angle_deg(key: str, column_name: str, cell: str) -> float:
    """Parse decimal degrees or degrees, minutes and seconds. Angles are below 1000, so a comma is always decimal."""
    text = normalize_cell(cell).upper().removeprefix("±")
    if re.fullmatch(r"[+-]?[\d.,]+E[+-]?\d+", text):
        value = float(text.replace(",", "."))
    else:
        match = _ANGLE_PATTERN.fullmatch(text)
        signs = {"": 1} | _HEMISPHERE_SIGNS.get(key, {})
        if not match or (hemisphere := match[1] + match[6]) not in signs or (hemisphere and match[2]):
            raise ValueError("must be a number of degrees")
        degrees, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0")[2:5])
        if max(minutes, seconds) >= 60:
            raise ValueError("minutes and seconds must be under 60")
        value = (degrees + minutes / 60 + seconds / 3600) * (-1 if match[2] == "-" else signs[hemisphere])
    if _NEGATIVE_HEMISPHERE_COLUMN.search(column_name) and not re.search(r"^[NSEW]|[NSEW]$", text):
        value = -abs(value)
    min_value = 0 if key == "uncertainty_deg" else -_MAX_ANGLES_DEG[key]
    if not min_value <= value <= _MAX_ANGLES_DEG[key]:
        raise ValueError(f"must be from {min_value} to {_MAX_ANGLES_DEG[key]}")
    return value


def _parse_frequency_hz(dialect: CsvDialect, column_name: str, cell: str) -> float:
    match = _FREQUENCY_PATTERN.fullmatch(" ".join(normalize_cell(cell).split())[:_MAX_CELL_LENGTH])
    assert match  # The pattern matches any single line.
    column_unit = re.search(r"([kmg])_?hz$", column_name)
    prefix = match[2].lower() or (column_unit[1] if column_unit and not match[0].lower().endswith("hz") else "")
    # 145.500 MHz and 145,500 MHz are the same frequency, regardless of the table's decimal separator.
    is_decimal = prefix in ("m", "g") and re.fullmatch(r"\d+[.,]\d+", match[1])
    value = (float(match[1].replace(",", ".")) if is_decimal else dialect.parse_number(match[1])) * _SI_PREFIX_FACTORS[
        prefix
    ]
    if not _MIN_FREQUENCY_HZ <= value < math.inf:
        raise ValueError("must be in hertz or name its unit, as 145500000 and 145.5 MHz do")
    return round(value, 3)


def _parse_unix_time_s(dialect: CsvDialect, text: str, time_cell: str) -> float:
    """Parse a Unix time or a date in `time_cell`, or else `text`, which also has the cell of a date column."""
    with suppress(ValueError):
        return convert_to_unix_seconds(dialect.parse_number(time_cell))
    with suppress(ValueError):
        return parse_date(normalize_cell(time_cell))
    return parse_date(normalize_cell(text))


def _build_report(values: dict[str, float]) -> BearingReport:
    """Build a report with a 360 degree field of view. It has no heading, because no array is involved."""
    azimuth_deg = wrap_azimuth_deg(values["azimuth_deg"])
    return parse_bearing_report(
        values
        | {
            "longitude": wrap_signed_deg(values["longitude"]),
            "angles_deg": [wrap_signed_deg(azimuth_deg)],
            "azimuth_deg": [azimuth_deg],
            "uncertainty_deg": [values.get("uncertainty_deg", math.nan)],
            "geometry": "ring",
        }
    )
