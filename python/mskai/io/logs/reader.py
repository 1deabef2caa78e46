"""Streaming reader for logs of any release, KrakenSDR logs and tables of manual bearings."""

import json
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ...messages.reports import BearingReport, StatusReport, parse_bearing_report, parse_status_report
from ..csv_table import CsvDialect, NumberedLine, SkippedLineCallback, open_lines, validate_utf8_line
from ..dates import MAX_UNIX_TIME_S, convert_to_unix_seconds
from . import kraken
from .bearing_columns import is_manual_bearings_header
from .csv_log import is_csv_log_header, parse_csv_reports
from .diagnostics import LogDiagnostics
from .manual_bearings import LabelledReport, parse_manual_bearings

# Resource limit: lines used to identify the format.
_LEADING_LINE_COUNT = 200


def has_json_record_prefix(leading_lines: Sequence[NumberedLine]) -> bool:
    """Test whether any line begins a JSON object that contains a log key."""
    keys = ('"angles_deg"', '"reason"', '"ok"')
    return any(text.lstrip().startswith("{") and any(key in text for key in keys) for _, text in leading_lines)


def parse_json_reports(
    lines: Iterable[NumberedLine], on_skipped_line: SkippedLineCallback
) -> Iterator[BearingReport | StatusReport]:
    """Yield the reports of a JSON Lines log, and pass invalid lines to `on_skipped_line`."""
    for line_number, text in lines:
        try:
            report = _parse_json_record(json.loads(text), "null" in text)
        except (json.JSONDecodeError, RecursionError):
            on_skipped_line(line_number, "the line is truncated or not JSON")
        except (ValueError, TypeError, OverflowError) as error:
            on_skipped_line(line_number, f"the line is not a log record ({error})")
        else:
            if report:
                yield report


def _parse_json_record(record: Any, may_contain_null: bool) -> BearingReport | StatusReport | None:
    if not isinstance(record, dict) or not record.keys() & {"angles_deg", "reason", "ok"}:
        raise ValueError("the keys angles_deg and reason are both missing")
    if may_contain_null:  # The log stores NaN as null.
        for values in record.values():
            if isinstance(values, list) and None in values:
                values[:] = [math.nan if value is None else value for value in values]
    if "angles_deg" in record:
        return parse_bearing_report(record)
    return None if "ok" in record else parse_status_report(record)


def read_log(
    path: Path,
    warn: Callable[[str], None],
    progress: Callable[[int, int], None] | None = None,
    json_line_filter: Callable[[str], bool] | None = None,
    start_offset: int = 0,
) -> Generator[BearingReport | StatusReport, None, None]:
    """Read a log, a KrakenSDR log or a table of manual bearings in constant memory.

    Args:
        path: UTF-8 file in JSON Lines or CSV, optionally gzip-compressed, or an SQLite database.
        warn: Receives a message about truncated or invalid lines, which are skipped.
        progress: Called periodically with the number of bytes read and the file size.
        json_line_filter: Returns False for a line of JSON that the caller does not need, which saves parsing it.
        start_offset: Byte offset in a text log before which lines are omitted.

    Yields:
        Bearing and status reports in file order. Calibration results are omitted.

    Raises:
        OSError: The file cannot be read.
        ValueError: The file is in none of the supported formats.
    """
    diagnostics = LogDiagnostics(path, warn)
    if kraken.is_sqlite_file(path):
        yield from kraken.read_kraken_database(path, diagnostics)
    else:
        with open_lines(path, progress, diagnostics.report_skipped_line, start_offset) as lines:
            for report in _parse_reports(path, lines, diagnostics, json_line_filter):
                if report.unix_time is not None and not 0 <= report.unix_time < MAX_UNIX_TIME_S:
                    report.unix_time = _convert_unix_time_s(report.unix_time, diagnostics)
                yield report
    diagnostics.report_total()


def read_labelled_bearings(
    path: Path, label_columns: Sequence[str], warn: Callable[[str], None]
) -> Iterator[LabelledReport]:
    """Read a table of manual bearings like `read_log`, and yield each report after its cells in `label_columns`.

    Raises:
        OSError: The file cannot be read.
        ValueError: The file is not a table of manual bearings, or lacks one of `label_columns`.
    """
    diagnostics = LogDiagnostics(path, warn)
    with open_lines(path, None, diagnostics.report_skipped_line) as lines:
        leading_lines = list(islice(lines, _LEADING_LINE_COUNT))
        dialect = CsvDialect.from_leading_lines(leading_lines, is_manual_bearings_header)
        if not dialect or is_csv_log_header(dialect.column_names):
            raise ValueError(f"{path} cannot be grouped by {', '.join(label_columns)}: it is not a table of bearings")
        data_lines = chain(dialect.get_data_lines(leading_lines), lines)
        yield from parse_manual_bearings(path, dialect, data_lines, diagnostics, label_columns)
    diagnostics.report_total()


def _convert_unix_time_s(timestamp: float, diagnostics: LogDiagnostics) -> float | None:
    try:
        return convert_to_unix_seconds(timestamp)
    except ValueError as error:
        diagnostics.warn_once("time", f"ignored unix_time: {error}")
        return None


def _is_any_header(column_names: list[str]) -> bool:
    return is_csv_log_header(column_names) or is_manual_bearings_header(column_names)


def _parse_reports(
    path: Path,
    lines: Iterator[NumberedLine],
    diagnostics: LogDiagnostics,
    json_line_filter: Callable[[str], bool] | None,
) -> Iterator[BearingReport | StatusReport]:
    leading_lines = list(islice(lines, _LEADING_LINE_COUNT))
    if not leading_lines:
        return iter(())
    if dialect := CsvDialect.from_leading_lines(leading_lines, _is_any_header):
        data_lines = chain(dialect.get_data_lines(leading_lines), lines)
        if is_csv_log_header(dialect.column_names):
            return parse_csv_reports(dialect, data_lines, diagnostics.report_skipped_line)
        if kraken.is_kraken_header(dialect.column_names):
            return kraken.parse_kraken_csv(dialect, data_lines, diagnostics)
        return (report for _, report in parse_manual_bearings(path, dialect, data_lines, diagnostics))
    all_lines = chain(leading_lines, lines)
    if has_json_record_prefix(leading_lines):
        selected_lines = (line for line in all_lines if json_line_filter(line[1])) if json_line_filter else all_lines
        return parse_json_reports(selected_lines, diagnostics.report_skipped_line)
    if dialect := kraken.find_kraken_dialect(leading_lines):
        return kraken.parse_kraken_csv(dialect, all_lines, diagnostics)
    try:
        validate_utf8_line(leading_lines[0])
    except ValueError as error:
        raise ValueError(f"{path} is not a log or a table of bearings: {error}") from None
    raise ValueError(
        f"{path} is not a log of gr-mskai or KrakenSDR, nor a table whose header names latitude, longitude and "
        f"azimuth_deg. It begins with {leading_lines[0][1].strip()[:60]!r}"
    )
