"""Positions files: CSV tables with the x, y and optional z coordinate of each array element."""

import re
import reprlib
from pathlib import Path
from typing import NamedTuple

from ..util.validation import MAX_CHANNELS
from .csv_table import NumberedLine, decode_text, normalize_cell, split_csv_line, strip_comment
from .json_file import read_file_bytes

# Ties go to the earlier delimiter. The comma is last because it is the decimal separator next to any other.
_DELIMITERS = (";", "\t", "|", " ", ",")
_NUMBER = re.compile(r"[+-]?(\d+\.?|\d*[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_AXIS_INDEX = (
    dict.fromkeys(("x", "e", "east", "easting", "right"), 0)
    | dict.fromkeys(("y", "n", "north", "northing", "forward"), 1)
    | dict.fromkeys(("z", "u", "up", "height", "altitude", "alt"), 2)
)
_AXIS_NAME = re.compile(
    rf"(?:pos(?:ition)?[ _.-]*)?({'|'.join(_AXIS_INDEX)})(?:[ _-]pos(?:ition)?)?(?:[ _/(\[]+(?:in )?(\w+)[)\]]?)?"
)
_UNIT_LENGTHS_M = {
    name: length_m
    for symbol, prefix, length_m in (("m", "", 1.0), ("cm", "centi", 0.01), ("mm", "milli", 0.001))
    for name in (symbol, prefix + "metres", prefix + "meters")
}
# A unit other than metres that is not part of a measurement, such as "17 cm".
_OTHER_UNIT = re.compile(
    r"(?<![\w-])(?<!\d )([cm]m|(centi|milli)met(re|er)s?|inch(es)?|feet|ft|wavelengths|lambdas?|degrees)\b"
)
# A comment that consists of these words is a header, as numpy.savetxt writes it.
_HEADER_WORDS = "|".join([*_AXIS_INDEX, *_UNIT_LENGTHS_M, "ch|channel|antenna|name|r|radius|angle|theta|phi|azimuth"])
_COMMENT_HEADER = re.compile(
    rf"\s*#\s*[xyz]\b\S*\s*[,;\s]\s*[xyz]\b.*|\s*#([\W_]*(?<![a-z])({_HEADER_WORDS})(?![a-z])){{2,}}\W*"
)
# In order of precedence: a file may number both its antennas and the receiver inputs to which they are connected.
_CHANNEL_NAMES = [
    re.compile(rf"({names})[ _#-]*(no\.?|nr\.?|num|number|index|id|\d+)?")
    for names in ("ch|chan|channel|input|port|rx", "ant|antenna|element|mic|microphone|sensor")
]
_TEXT_COLUMN_NAME = re.compile(r"(name|label|note|comment|remark|description)s?")
_INDEX_COLUMN_NAME = re.compile(r"|id|index|i|no\.?|nr\.?|number")
_NUMBERED_LABEL = re.compile(r"\D*(\d+)(?:[.,]0*)?")
# Resource limits.
_MAX_FILE_SIZE_MB, _MAX_LINE_COUNT, _MAX_LINE_LENGTH = 1, 4 * MAX_CHANNELS, 500
_FORMAT_HINT = "write x, y and perhaps z in metres, with a row for each antenna, like: 0.12, -0.3"


class _Row(NamedTuple):
    line_number: int
    cells: list[str]

    def get_cell(self, column_index: int) -> str:
        return self.cells[column_index] if column_index < len(self.cells) else ""


class _Column(NamedTuple):
    column_index: int
    unit_length_m: float | None = None  # None if the header names no unit.


def read_positions(path: Path) -> list[tuple[float, ...]]:
    """Read element positions. The array geometry is validated later, by the array model.

    Without a header, the columns are x, y and optionally z, in metres. A header may give them in any order, and in
    m, cm or mm. It may also name a channel column and text columns.

    Args:
        path: UTF-8 text file with one row per element.

    Returns:
        One (x, y) or (x, y, z) tuple per channel, in metres.

    Raises:
        OSError: The file cannot be read.
        ValueError: The table is invalid or ambiguous.
    """
    try:
        return _parse_positions(decode_text(read_file_bytes(path, _MAX_FILE_SIZE_MB)))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse_positions(text: str) -> list[tuple[float, ...]]:
    """Parse the table with the delimiter that yields the most element rows."""
    lines = _split_lines(text)
    rows = max(
        (_split_rows(lines, delimiter) for delimiter in _DELIMITERS), key=lambda rows: sum(map(_is_element_row, rows))
    )
    first_index = next((index for index, row in enumerate(rows) if _is_element_row(row)), None)
    if first_index is None:
        raise ValueError(f"no line holds two numbers; {_FORMAT_HINT}")
    header = next(
        (row for row in reversed(rows[:first_index]) if any(_AXIS_NAME.fullmatch(cell) for cell in row.cells)), None
    )
    if header:
        element_rows = rows[rows.index(header) + 1 :]
        columns, column_names = _find_named_columns(header), header.cells
    else:
        columns, column_names = _infer_unnamed_columns(rows[first_index:]), [""] * len(rows[first_index].cells)
        # Preceding rows are titles, unless the last one is an element row with a mistyped number, or another header.
        previous_cells = rows[first_index - 1].cells if first_index else []
        is_mistyped = len(previous_cells) <= len(column_names) and any(map(_NUMBER.fullmatch, previous_cells))
        if not is_mistyped and len(columns) <= len(previous_cells) <= len(column_names):
            raise ValueError(
                f"line {rows[first_index - 1].line_number} names the columns {', '.join(map(repr, previous_cells))}, "
                f"expected x, y and perhaps z; {_FORMAT_HINT}. A title must start with #"
            )
        element_rows = rows[first_index - 1 if is_mistyped else first_index :]
    for row in element_rows:
        if len(row.cells) > len(column_names):
            raise ValueError(
                f"line {row.line_number} has {len(row.cells)} columns, not {len(column_names)}; {_FORMAT_HINT}"
            )
    if all(column.unit_length_m is None for column in columns):
        _validate_title_units([line for line in lines if line[0] < (header or element_rows[0]).line_number])
    other_indices = sorted(set(range(len(column_names))) - {column.column_index for column in columns})
    return [
        tuple(_parse_cell(row, column.column_index) * (column.unit_length_m or 1.0) for column in columns)
        for row in _sort_by_channel({index: column_names[index] for index in other_indices}, element_rows)
    ]


def _split_lines(text: str) -> list[NumberedLine]:
    """Return the lines that have a letter or a digit."""
    lines = [line for line in enumerate(text.splitlines(), 1) if re.search(r"\w", line[1])]
    if len(lines) > _MAX_LINE_COUNT:
        raise ValueError(
            f"the file has {len(lines)} lines, but the limit is {_MAX_LINE_COUNT}, for at most {MAX_CHANNELS} antennas"
        )
    for line_number, line in lines:
        if len(line) > _MAX_LINE_LENGTH:
            raise ValueError(f"line {line_number} is longer than the limit of {_MAX_LINE_LENGTH} characters")
    return lines


def _split_rows(lines: list[NumberedLine], delimiter: str) -> list[_Row]:
    """Split `lines` into lower-case cells, omitting comments. A leading `#1` is a label if most lines have one."""
    has_hash_labels = 2 * sum(bool(re.match(r"\s*#\d+[,;|\s]", line)) for _, line in lines) > len(lines)
    rows: list[_Row] = []
    for line_number, line in lines:
        if not rows and _COMMENT_HEADER.fullmatch(line.lower()):
            line = line.replace("#", "", 1)
        elif has_hash_labels:
            line = re.sub(r"^\s*#(?=\d)", "no.", line)
        content = strip_comment(line).lower()
        if delimiter == " ":
            content = re.sub(r"\s+(?=[(\[]\w+[)\]])", "", " ".join(content.split()))  # "x (m)" is one cell.
        cells = [normalize_cell(cell) for cell in split_csv_line(content, delimiter)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(line_number, cells))
    return rows


def _validate_title_units(title_lines: list[NumberedLine]) -> None:
    for line_number, line in title_lines:
        if match := _OTHER_UNIT.search(line.lower()):
            raise ValueError(
                f"line {line_number} mentions {match[0]!r}, but the columns have no unit; "
                "name it in the header, like x (m), y (m) or x (cm), y (cm)"
            )


def _is_element_row(row: _Row) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row.cells) >= 2


def _find_named_columns(header: _Row) -> list[_Column]:
    columns: dict[int, _Column] = {}
    for column_index, column_name in enumerate(header.cells):
        if not (match := _AXIS_NAME.fullmatch(column_name)):
            continue
        axis, unit = _AXIS_INDEX[match[1]], match[2]
        if unit and unit not in _UNIT_LENGTHS_M:
            raise ValueError(
                f"the column {column_name!r} in line {header.line_number} is not in m, cm or mm; give it in metres"
            )
        if axis in columns:
            raise ValueError(f"line {header.line_number} names {'xyz'[axis]} twice; keep one column for each axis")
        columns[axis] = _Column(column_index, _UNIT_LENGTHS_M.get(unit))
    if not columns.keys() >= {0, 1}:
        raise ValueError(
            f"line {header.line_number} must name both x and y, with the same separator as the numbers, "
            f"but names {', '.join(map(repr, header.cells))}"
        )
    unit_lengths_m = {column.unit_length_m or 1.0 for column in columns.values()}
    for column in columns.values():
        if column.unit_length_m is None and len(unit_lengths_m) > 1:
            raise ValueError(f"the column {header.cells[column.column_index]!r} has no unit, unlike another; add one")
    return [columns[axis] for axis in sorted(columns)]


def _infer_unnamed_columns(element_rows: list[_Row]) -> list[_Column]:
    """Select the coordinate columns of a table without a header: all except a leading column of labels."""
    cells = element_rows[0].cells
    start_index = 0 if any(_NUMBER.fullmatch(row.cells[0]) for row in element_rows) else 1
    remedy = "add a first line that names the columns, such as: channel, x, y"
    if len(cells) - start_index > 3:
        raise ValueError(f"line {element_rows[0].line_number} has more columns than x, y and z; {remedy}")
    first_cells = [row.cells[0] for row in element_rows]
    is_sequential = any(first_cells == [str(origin + index) for index in range(len(first_cells))] for origin in (0, 1))
    has_distinct_positions = len({tuple(row.cells[1:]) for row in element_rows}) == len(element_rows)
    if len(cells) == 3 and is_sequential and has_distinct_positions:
        raise ValueError(f"the first column may be x or may number the antennas; {remedy}")
    return [_Column(column_index) for column_index in range(start_index, len(cells))]


def _sort_by_channel(column_names: dict[int, str], element_rows: list[_Row]) -> list[_Row]:
    """Sort rows by the channel column, if there is one, because a spreadsheet may have reordered them.

    `column_names` holds, by index, the columns that are not coordinates. Raise ValueError if one of them may be a
    further coordinate, or may give another channel order.
    """
    # Each candidate is the precedence, the column's description, and each row's number.
    candidates: list[tuple[int, str, list[int]]] = []
    for column_index, name in column_names.items():
        cells = [row.get_cell(column_index) for row in element_rows]
        description = f"the column {name!r}" if name else f"column {column_index + 1}"
        matches = [match for cell in cells if (match := _NUMBERED_LABEL.fullmatch(cell))]
        numbers = [int(match[1]) for match in matches] if len(matches) == len(cells) else []
        precedence = next(
            (
                index
                for index, pattern in enumerate(_CHANNEL_NAMES)
                if pattern.fullmatch(name) or (numbers and all(map(pattern.fullmatch, cells)))
            ),
            len(_CHANNEL_NAMES),
        )
        if precedence < len(_CHANNEL_NAMES):
            if all(re.fullmatch("[a-z]", cell) for cell in cells):
                numbers = list(map(ord, cells))
            elif not numbers and (matches or precedence == 0):
                raise ValueError(f"{description} must have a channel number in every row")
        elif not (_TEXT_COLUMN_NAME.fullmatch(name) or (numbers and _INDEX_COLUMN_NAME.fullmatch(name))) and any(
            map(_NUMBER.match, cells)
        ):
            raise ValueError(f"{description} is not x, y, z or channel; rename it to one of these, or to note")
        if numbers:
            candidates.append((precedence, description, numbers))
    if not candidates:
        return element_rows
    precedence, description, numbers = min(candidates, key=lambda candidate: candidate[0])
    if precedence == len(_CHANNEL_NAMES):
        if numbers != sorted(numbers):
            raise ValueError(f"{description} numbers the rows in another order; sort them, or name that column channel")
    elif len(set(numbers)) < len(numbers):
        raise ValueError(f"{description} has a number twice; give each antenna one row")
    return [row for _, row in sorted(zip(numbers, element_rows, strict=True))]


def _parse_cell(row: _Row, column_index: int) -> float:
    cell = row.get_cell(column_index)
    if not _NUMBER.fullmatch(cell):
        description = reprlib.repr(cell) if cell else "nothing"
        raise ValueError(
            f"line {row.line_number} has {description} in column {column_index + 1}, expected a number; {_FORMAT_HINT}"
        )
    return float(cell.replace(",", "."))
