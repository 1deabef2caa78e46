"""Append-only log writer that tolerates a full disk, a power failure and log rotation."""

import codecs
import csv
import io
import json
import os
import re
import stat
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from ...messages.reports import FIELD_SPECS
from ..csv_table import split_csv_line
from ..output_file import try_lock_file
from ..upgrade import MIN_CSV_COLUMN_COUNT
from .format import CSV_COLUMNS, CSV_HEADER, format_csv_rows, format_json_line

_JSON_RECORD_PREFIXES = (b'{"angles_deg": [', b'{"reason": "', b'{"ok": ', b'{"offset": ')
LOG_FORMATS = ("jsonl", "csv")
# Resource limit: records buffered while the file is not writable.
MAX_PENDING_BYTES = 2**24
# Resource limit: bytes of an existing file that are read to identify its format.
_PREFIX_SIZE_BYTES = 2**18
# A complete CSV row, which starts with `offset`.
_CSV_ROW = re.compile(rb"\n(\d+(?:,[\w .+-]*){%d,%d})\n" % (MIN_CSV_COLUMN_COUNT - 1, len(CSV_COLUMNS) - 1))


def parse_csv_log_header(first_line: bytes) -> tuple[str, ...] | None:
    """Return the column names if `first_line` is the CSV log header of any release, otherwise None."""
    column_names = tuple(split_csv_line(first_line.rstrip(b"\r\n").decode(errors="replace"), ","))
    is_header = len(column_names) >= MIN_CSV_COLUMN_COUNT and column_names == CSV_COLUMNS[: len(column_names)]
    return column_names if is_header else None


def is_json_lines_log(prefix: bytes, is_entire_file: bool) -> bool:
    """Test whether a file that begins with `prefix` is a JSON Lines log, allowing a truncated first record."""
    if not prefix.startswith(b"{") or (
        is_entire_file and b"\n" in prefix.strip() and _try_parse_json(prefix) is not None
    ):
        return False  # The second condition is a single multi-line JSON document.
    lines = prefix.splitlines()
    if any(_is_record(_try_parse_json(line)) for line in lines):
        return True
    first_line = lines[0]
    has_record_prefix = any(
        first_line.startswith(record_prefix) or record_prefix.startswith(first_line)
        for record_prefix in _JSON_RECORD_PREFIXES
    )
    return is_entire_file and len(lines) == 1 and has_record_prefix and _try_parse_json(first_line) is None


def _try_parse_json(text: bytes) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _is_record(value: object) -> bool:
    if not isinstance(value, dict):
        return False
    has_offset = type(value.get("offset")) is int
    has_content = isinstance(value.get("angles_deg"), list) or "reason" in value or "ok" in value
    has_only_known_keys = value.keys() <= FIELD_SPECS.keys()
    return (has_offset and has_content) or (has_only_known_keys and (has_offset or has_content))


class LogWriter:
    """Buffered, order-preserving log appender. Not thread-safe.

    It locks the open file against other writers, and never appends to a file that is not a log.

    Args:
        path: Log file, opened by `open` or the first `flush`.
        format: One of `LOG_FORMATS`.

    Attributes:
        dropped_record_count: Records discarded because the buffer had reached `MAX_PENDING_BYTES`.
        columns: CSV columns in use. An existing log with fewer columns is continued with those.
    """

    def __init__(self, path: Path, format: str) -> None:
        self.path = path
        self.dropped_record_count = 0
        self.columns = CSV_COLUMNS
        self._format = format
        self._descriptor: int | None = None
        self._preamble = bytearray()
        self._pending_bytes = bytearray()

    def __del__(self) -> None:
        self.close()

    @property
    def pending_line_count(self) -> int:
        """Number of buffered lines that are not yet written."""
        return self._pending_bytes.count(b"\n")

    def open(self) -> None:
        """Open or create the file. An existing file is unchanged on failure.

        Raises:
            OSError: The file cannot be opened.
            ValueError: The file is not a log in this writer's format, or another writer has it open.
        """
        # O_NONBLOCK: a FIFO without a reader must not block the flowgraph.
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
        descriptor = os.open(self.path, flags, 0o666)
        file_stat = os.fstat(descriptor)
        if self._descriptor is not None and os.path.samestat(file_stat, os.fstat(self._descriptor)):
            self.close()  # The file was truncated, and this writer holds its lock.
        try:
            if stat.S_ISREG(file_stat.st_mode) and not try_lock_file(descriptor):
                raise ValueError(
                    f"cannot append to {self.path}, which another DOA Log is writing; "
                    "stop that flowgraph, or choose another file"
                )
            preamble, columns = self._prepare_existing_file()
        except (OSError, ValueError):
            os.close(descriptor)
            raise
        self.close()
        self._descriptor = descriptor
        self._preamble = bytearray(preamble)
        if columns != self.columns:
            self._pending_bytes = _resize_csv_rows(self._pending_bytes, len(columns))
            self.columns = columns

    def enqueue_record(self, record: Mapping[str, Any]) -> None:
        """Buffer a record for the next `flush`, or count it as dropped if the buffer is full."""
        text = format_csv_rows(record, self.columns) if self._format == "csv" else format_json_line(record)
        if len(self._pending_bytes) < MAX_PENDING_BYTES:
            self._pending_bytes += text.encode()
        else:
            self.dropped_record_count += 1

    def flush(self) -> None:
        """Write the buffer to the operating system. Raises the same errors as `open`; unwritten lines stay buffered."""
        if self._descriptor is None or self._is_file_replaced(self._descriptor):
            self._reopen_file()
        self._write_lines(self._preamble)
        self._write_lines(self._pending_bytes)

    def close(self) -> None:
        """Close the file. The next `flush` reopens it."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)

    def _reopen_file(self) -> None:
        if self._descriptor is None or not os.fstat(self._descriptor).st_nlink:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.open()
            return
        # If the path cannot be reopened, for example after its directory was renamed, keep the current descriptor.
        with suppress(OSError, ValueError):
            self.open()

    def _is_file_replaced(self, descriptor: int) -> bool:
        """Test whether the open file was moved, deleted or truncated to zero length, as in log rotation."""
        descriptor_stat = os.fstat(descriptor)
        try:
            path_stat = os.stat(self.path)
        except OSError:
            return True
        return not os.path.samestat(descriptor_stat, path_stat) or (
            stat.S_ISREG(descriptor_stat.st_mode) and descriptor_stat.st_size == 0
        )

    def _prepare_existing_file(self) -> tuple[bytes, tuple[str, ...]]:
        """Return the bytes that must precede the next record (a header or a missing newline), and the CSV columns.

        After a power failure, blocks that were not yet written read as NUL bytes. Those at the end of a log are
        removed, and a CSV header that they replaced is restored.
        """
        header = CSV_HEADER.encode() if self._format == "csv" else b""
        if not self.path.is_file():
            return header, CSV_COLUMNS
        with self.path.open("rb") as file:
            start, end = _find_nonzero_range(file)
            file.seek(start)
            prefix = file.read(min(end - start, _PREFIX_SIZE_BYTES)).removeprefix(codecs.BOM_UTF8)
            file.seek(max(end - 1, 0))
            preamble = b"" if file.read(1) == b"\n" else b"\n"
            has_trailing_zeros = bool(file.read(1)) or not end
        if start:
            prefix = prefix[max(prefix.find(b"{"), 0) :]  # The first JSON record may have lost its beginning.
        columns = parse_csv_log_header(prefix.partition(b"\n")[0])
        if not start and header.startswith(prefix):
            preamble, columns = header[len(prefix) :], CSV_COLUMNS  # The file is empty, or its header is truncated.
        elif header and start > len(header) and not columns and (row := _CSV_ROW.search(prefix)):
            columns = CSV_COLUMNS[: row[1].count(b",") + 1]
            with self.path.open("r+b") as file:
                file.write(",".join(columns).encode() + b"\n")
        else:
            is_entire_file = end - start <= _PREFIX_SIZE_BYTES
            detected_format = "csv" if columns else "jsonl" if is_json_lines_log(prefix, is_entire_file) else None
            if detected_format != self._format:
                expected = "the log's own header, unedited" if header else "a log's record on one line"
                cause = f"holds a {detected_format} log" if detected_format else f"does not start with {expected}"
                raise ValueError(f"cannot append {self._format} to {self.path}, which {cause}; choose another file")
        if has_trailing_zeros:
            file_stat = self.path.stat()
            os.truncate(self.path, end)
            with suppress(PermissionError):  # `resume_log` takes the log's age from its modification time.
                os.utime(self.path, ns=(file_stat.st_atime_ns, file_stat.st_mtime_ns))
        return preamble, columns or CSV_COLUMNS

    def _write_lines(self, lines: bytearray) -> None:
        """Write `lines`, and delete the written bytes from it even if an error occurs."""
        assert self._descriptor is not None
        written_byte_count = 0
        try:
            while written_byte_count < len(lines):
                # Chunks avoid copying the entire backlog on every retry while the disk is full.
                written_byte_count += os.write(self._descriptor, lines[written_byte_count : written_byte_count + 2**16])
        except OSError:
            complete_byte_count = lines.rfind(b"\n", 0, written_byte_count) + 1
            if written_byte_count > complete_byte_count and _truncate_partial_line(
                self._descriptor, written_byte_count - complete_byte_count
            ):
                written_byte_count = complete_byte_count
            raise
        finally:
            del lines[:written_byte_count]


def _find_nonzero_range(file: BinaryIO) -> tuple[int, int]:
    """Return the start and end offsets of the contents without leading and trailing NUL bytes, or (0, 0)."""
    end = file.seek(0, os.SEEK_END)
    while end:
        chunk_start = file.seek(max(end - _PREFIX_SIZE_BYTES, 0))
        end = chunk_start + len(file.read(end - chunk_start).rstrip(b"\0"))
        if end > chunk_start:
            break
    file.seek(0)
    while end and (chunk := file.read(_PREFIX_SIZE_BYTES)):
        if contents := chunk.lstrip(b"\0"):
            return file.tell() - len(contents), end
    return 0, 0


def _resize_csv_rows(rows: bytearray, column_count: int) -> bytearray:
    """Truncate or pad each CSV row to `column_count` cells."""
    text = io.StringIO()
    split_rows = (split_csv_line(line, ",") for line in rows.decode(errors="replace").splitlines())
    csv.writer(text, lineterminator="\n").writerows((row + [""] * column_count)[:column_count] for row in split_rows)
    return bytearray(text.getvalue().encode())


def _truncate_partial_line(descriptor: int, byte_count: int) -> bool:
    """Remove the last `byte_count` bytes, which could be misread as a shorter number. Return True on success."""
    file_stat = os.fstat(descriptor)
    # If the file has grown since, its end belongs to another writer.
    if not stat.S_ISREG(file_stat.st_mode) or os.lseek(descriptor, 0, os.SEEK_CUR) != file_stat.st_size:
        return False
    try:
        os.ftruncate(descriptor, file_stat.st_size - byte_count)
    except OSError:
        return False
    return True
