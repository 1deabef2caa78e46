"""The CSV reader for logs, manual bearing tables and positions files.

It accepts UTF-8 tables as spreadsheets export them: with title rows, any common delimiter, decimal commas and digit
grouping.
"""

import csv
import gzip
import io
import math
import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

# One-based line number, and the text including its newline.
NumberedLine = tuple[int, str]
# Receives the number of a skipped line and the reason.
SkippedLineCallback = Callable[[int, str], None]

# Resource limits. A record with 256 sources has under 50,000 characters.
_BUFFER_SIZE_BYTES = 2**16
_MAX_LINE_LENGTH = 2**17
_MAX_HEADER_LENGTH, _MAX_COLUMN_COUNT = 2**13, 512
_PROGRESS_INTERVAL_LINES = 2048
_ENCODING = "utf-8-sig"
_GZIP_MAGIC = b"\x1f\x8b"
_WORKBOOK_MAGICS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# NUL remains after a power failure, a byte-order mark inside concatenated files, and Ctrl-Z at a DOS end of file.
_PADDING_CHARACTERS = "\0\ufeff\x1a"
DELIMITERS = ",;\t|"
# A JSON object or a timestamp, neither of which begins a header.
_RECORD_START = re.compile(r"{|\d{13}")
# Spreadsheet error values, such as #REF! and #N/A, are not comments.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
_BLANK_VALUES = ("", "-", "--", "?", "n/a", "#n/a", "na", "nan", "null", "none")
# Numbers with digit grouping, by decimal separator. Groups are separated by the other one, a space or an apostrophe.
_GROUPED_NUMBER_PATTERNS = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' ]\d{2,3})*[,' ]\d{3}(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}
# A number whose fractional part cannot be a group of three digits.
_UNAMBIGUOUS_DECIMAL = re.compile(r"-?\d+([.,])(\d{1,2}|\d{4,})")


def decode_text(contents: bytes) -> str:
    """Decode UTF-8 with an optional byte-order mark. Raise ValueError for any other encoding."""
    text = contents.decode(_ENCODING, errors="replace")
    for line in enumerate(text.splitlines(), 1):
        validate_utf8_line(line)
    return text


def validate_utf8_line(line: NumberedLine) -> None:
    """Raise ValueError if a decoded line contained invalid bytes or NUL characters."""
    line_number, text = line
    if "\N{REPLACEMENT CHARACTER}" in text or "\0" in text:
        raise ValueError(f"line {line_number} is not UTF-8 text; save the file as UTF-8 (CSV UTF-8 in a spreadsheet)")


@contextmanager
def open_lines(
    path: Path, progress: Callable[[int, int], None] | None, on_skipped_line: SkippedLineCallback, start_offset: int = 0
) -> Iterator[Iterator[NumberedLine]]:
    """Open a UTF-8 file, optionally gzip-compressed, for iteration in constant memory.

    Args:
        path: File or pipe to read.
        progress: Called periodically with the number of bytes read and the file size.
        on_skipped_line: Receives each line that exceeds the length limit.
        start_offset: Omit the lines that start before this byte offset, except a header in the first line.

    Yields:
        An iterator over the non-blank lines. Invalid bytes appear as U+FFFD; see `validate_utf8_line`.

    Raises:
        OSError: The file cannot be read.
        ValueError: The file is a workbook, an archive or a damaged gzip file, or its first line is too long.
    """
    with io.BufferedReader(io.FileIO(path), _BUFFER_SIZE_BYTES) as file:
        size_bytes = os.fstat(file.fileno()).st_size

        def report_progress() -> None:
            if progress and size_bytes:  # A pipe has no size.
                progress(min(file.tell(), size_bytes), size_bytes)

        try:
            content: Any = gzip.GzipFile(fileobj=file) if file.peek(1).startswith(_GZIP_MAGIC) else file
            if content.peek(1).startswith(_WORKBOOK_MAGICS):
                raise ValueError(f"{path} is a workbook or an archive, not text: save or unpack it as CSV")
            first_lines = []
            if start_offset:
                first_line = content.readline(_MAX_HEADER_LENGTH).decode(_ENCODING, errors="replace")
                first_lines = [] if _RECORD_START.match(first_line) else [(0, first_line)]
                content.seek(start_offset - 1)
                content.readline(_MAX_LINE_LENGTH)
            # A power failure can truncate a line within a character, and the rest of the log must stay readable.
            with io.TextIOWrapper(content, _ENCODING, errors="replace") as text:
                yield chain(first_lines, _enumerate_lines(path, text, report_progress, on_skipped_line))
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise ValueError(f"{path} is a damaged gzip file: recover the readable part with zcat") from None


def _enumerate_lines(
    path: Path, text: io.TextIOWrapper, report_progress: Callable[[], None], on_skipped_line: SkippedLineCallback
) -> Iterator[NumberedLine]:
    read_chunk = partial(text.readline, _MAX_LINE_LENGTH)
    for line_number, line in enumerate(iter(read_chunk, ""), 1):
        if line_number % _PROGRESS_INTERVAL_LINES == 1:
            report_progress()
        content = line.strip(_PADDING_CHARACTERS)
        while line and line[-1] != "\n":
            line = read_chunk()
            if len(content) <= _MAX_LINE_LENGTH:
                content += line.strip(_PADDING_CHARACTERS)
            elif line_number == 1:
                break
        if len(content) > _MAX_LINE_LENGTH:
            cause = f"the line is longer than the limit of {_MAX_LINE_LENGTH} characters"
            if line_number == 1:
                raise ValueError(f"{path} is not a log or a table of bearings: in line 1, {cause}")
            on_skipped_line(line_number, cause)
        elif content and not content.isspace():
            yield line_number, content
    report_progress()


def normalize_column_name(cell: str) -> str:
    """Convert a header cell to snake case: `Azimuth (deg)` becomes `azimuth_deg`, and `Freq (kHz)` `freq_khz`."""
    words = re.sub(r"(?<=[a-z])(?<![^a-zA-Z]k)(?=[A-Z][a-z])", " ", normalize_cell(cell)).lower()
    return "_".join(re.findall(r"[a-z0-9]+", words))


def normalize_cell(cell: str) -> str:
    """Replace typographic characters by ASCII, and remove whitespace and spreadsheet text escapes (' and ="")."""
    if not cell.isascii():
        cell = cell.replace("\u00ba", "\u00b0")  # The ordinal indicator is often typed for a degree sign.
        cell = unicodedata.normalize("NFKC", cell)
        cell = re.sub("[\u2212\u2010-\u2014]", "-", cell)
        cell = re.sub("[\u2018\u2019\u2032]", "'", cell)
        cell = re.sub("[\u200b-\u200f\ufeff]", "", cell)
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def strip_comment(text: str) -> str:
    """Remove a `#` comment from the end of `text`."""
    return _COMMENT.sub("", text)


def is_blank_cell(cell: str) -> bool:
    """Test whether a cell is empty or holds a placeholder for a missing value, such as N/A."""
    return normalize_cell(cell).lower() in _BLANK_VALUES


class CsvDialect:
    """Delimiter, header and decimal separator of one table.

    Attributes:
        delimiter: Cell delimiter.
        column_names: Header cells in snake case.
        sample_rows: Cells of the leading data rows.
        decimal_separator: "." or ",", by majority of the unambiguous numbers in `sample_rows`.
    """

    def __init__(self, delimiter: str, header: NumberedLine, leading_lines: Sequence[NumberedLine]) -> None:
        self.delimiter = delimiter
        self._header_line_number = header[0]
        self.column_names = self.parse_column_names(header[1])
        self.sample_rows = [self.split_row(text) for _, text in self.get_data_lines(leading_lines)]
        separators = [
            match[1]
            for row in self.sample_rows
            for cell in row
            if (match := _UNAMBIGUOUS_DECIMAL.fullmatch(cell.strip()))
        ]
        has_decimal_commas = separators.count(",") > separators.count(".") if separators else delimiter == ";"
        self.decimal_separator = "," if has_decimal_commas else "."

    @classmethod
    def from_leading_lines(
        cls, leading_lines: Sequence[NumberedLine], is_header: Callable[[list[str]], bool]
    ) -> "CsvDialect | None":
        """Return the dialect of the first line whose column names satisfy `is_header`, or None if there is none."""
        for line in leading_lines:
            if _RECORD_START.match(line[1]) or len(line[1]) > _MAX_HEADER_LENGTH:
                continue
            for delimiter in DELIMITERS:
                cells = split_csv_line(line[1], delimiter)
                if 1 < len(cells) <= _MAX_COLUMN_COUNT and is_header(list(map(normalize_column_name, cells))):
                    return cls(delimiter, line, leading_lines)
        return None

    def get_data_lines(self, leading_lines: Sequence[NumberedLine]) -> list[NumberedLine]:
        """Return the lines of `leading_lines` that follow the header."""
        return [line for line in leading_lines if line[0] > self._header_line_number]

    def split_row(self, text: str) -> list[str]:
        """Split one line into cells."""
        return split_csv_line(text, self.delimiter)

    def split_multiline_rows(self, lines: Iterable[NumberedLine]) -> Iterator[tuple[int, list[str]]]:
        """Yield the first line number and the cells of each row, allowing line breaks within quoted cells.

        Raises:
            ValueError: A line is not UTF-8, or a quote is not closed.
        """
        line_numbers: list[int] = []

        def iterate_text() -> Iterator[str]:
            for line in lines:
                validate_utf8_line(line)
                line_numbers.append(line[0])
                yield line[1]

        try:
            for cells in csv.reader(iterate_text(), delimiter=self.delimiter, skipinitialspace=True, strict=False):
                if any("\n" in cell and cell.count(self.delimiter) >= len(self.column_names) - 1 for cell in cells):
                    raise csv.Error  # The quoted cell contains subsequent rows.
                yield line_numbers[0], cells
                line_numbers.clear()
        except csv.Error:
            raise ValueError(f"line {line_numbers[0]} of the table opens a quote and does not close it") from None

    def parse_column_names(self, text: str) -> list[str]:
        """Split a header line into column names in snake case."""
        return list(map(normalize_column_name, self.split_row(text)))

    def parse_number(self, cell: str) -> float:
        """Parse a cell in this table's number style. Return NaN if it is blank; raise ValueError if it is invalid."""
        text = normalize_cell(cell)
        if text.lower() in _BLANK_VALUES:
            return math.nan
        other_separator = "." if self.decimal_separator == "," else ","
        # Two or more separators in one cell determine its style, regardless of the rest of the table.
        for separator in self.decimal_separator, other_separator:
            if _GROUPED_NUMBER_PATTERNS[separator].fullmatch(text) and (
                separator != other_separator or len(re.findall(r"\D", text.lstrip("+-"))) > 1
            ):
                text = re.sub(rf"[^\d{separator}-]", "", text)
                break
        try:
            return float(text.replace(",", "."))
        except ValueError:
            raise ValueError(f"{cell.strip()[:40]!r} is not a number") from None


def split_csv_line(text: str, delimiter: str) -> list[str]:
    """Split one line into cells. A row never spans lines, so an unbalanced quote cannot affect later rows."""
    text = text.rstrip("\n")
    if '"' not in text:
        return text.split(delimiter)
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]
