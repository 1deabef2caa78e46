"""`mskai locate`: compute position fixes from logs with the same code as the locator block."""

import argparse
import csv
import dataclasses
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..export.geojson import format_fixes_geojson
from ..geolocation.decimation import ReportDecimator
from ..io.csv_table import normalize_column_name
from ..io.dates import format_utc_date
from ..io.logs import format as log_format
from ..io.logs.reader import read_labelled_bearings, read_log
from ..messages.reports import BearingReport, Fix, StatusReport, convert_report_to_dict
from ..util import validation
from .arguments import parse_si_number
from .locate_map import MapOutput, add_map_arguments
from .terminal import ProgressReporter, format_single_line, read_logs, remove_duplicate_paths
from .time_selection import TimeSelector, add_time_arguments

# The path and the reports of each input of one solution.
_Logs = Iterable[tuple[Path, Iterable[BearingReport | StatusReport]]]
# The value of each column of `--group-by`, by `fix_id`.
_LabelsById = dict[int, dict[str, str]]

_FIX_KEYS = [field.name for field in dataclasses.fields(Fix)]
_MAX_ADVICE_COUNT = 10  # resource limit
_NO_BEARING = "found no bearing with a latitude, a longitude and an azimuth_deg"
_FORMAT_BY_COLUMN = {
    "fix_id": "d",
    "freq_hz": ".0f",
    "latitude": ".6f",
    "longitude": ".6f",
    "major_m": ".0f",
    "minor_m": ".0f",
    "major_azimuth_deg": ".0f",
    "num_places": "d",
}
_TIME_KEYS_BY_COLUMN = {"first_utc": "first_unix_time", "last_utc": "unix_time"}


def add_parser(subparsers: Any) -> None:
    """Add the `locate` subcommand."""
    parser = subparsers.add_parser(
        "locate",
        help="compute transmitter positions from bearing logs",
        usage="%(prog)s LOG... [options]",
        description="Compute each transmitter's position and its 95 percent region. Give the log of "
        "a drive, the logs of several fixed stations, or a CSV table with the columns latitude, longitude and "
        "azimuth_deg (from true north). The table may also have freq_hz, unix_time and uncertainty_deg.",
    )
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help="log, KrakenSDR log or table of bearings")
    parser.add_argument(
        "--range-m",
        type=parse_si_number,
        default=20000,
        metavar="M",
        help="maximum transmitter range in metres (default: 20k)",
    )
    parser.add_argument("--format", choices=_FORMATTERS, default="table", help="output format (default: table)")
    parser.add_argument(
        "--group-by",
        nargs="+",
        default=(),
        metavar="COLUMN",
        help="one solution for each distinct value of these columns of a table",
    )
    add_map_arguments(parser)
    add_time_arguments(parser)
    parser.set_defaults(run=_run_locate)


def _run_locate(arguments: argparse.Namespace) -> int:
    validation.validate_number("--range-m", arguments.range_m, 10, 1e6, "metres")
    selector = TimeSelector(arguments)  # validates the options before any log is read
    log_paths = remove_duplicate_paths(arguments.logs)
    map_output = MapOutput(arguments, log_paths) if arguments.html or arguments.serve is not None else None
    with ProgressReporter("locate", unit="bytes") as progress:
        if arguments.group_by:
            fixes, labels_by_id = _locate_groups(arguments, log_paths, map_output, progress)
        else:
            forget_s = _apply_expiry(selector, log_paths) if selector.forget_s else None
            logs = read_logs(log_paths, progress, lambda: ReportDecimator().accept_json_line)
            fixes, labels_by_id = (
                _compute_fixes(logs, arguments.range_m, forget_s, selector, map_output, progress.warn),
                {},
            )
        progress.write_result(_FORMATTERS[arguments.format](fixes, labels_by_id))
    if map_output:
        map_output.publish_map(fixes, labels_by_id)
    return 0


def _apply_expiry(selector: TimeSelector, log_paths: Sequence[Path]) -> float | None:
    """Read the logs once to find their last time, and return the locator's `forget_s`.

    The locator's clock runs through one log after the other, so only `selector` can expire the bearings of several.
    """
    if pipe_path := next((path for path in log_paths if not path.is_file()), None):
        raise ValueError(f"--forget-s reads each log twice, so {pipe_path} must be a regular file")
    reports = (
        report
        for path in log_paths
        for report in read_log(path, lambda _: None, None, ReportDecimator().accept_json_line)
    )
    has_stream_time = selector.apply_expiry(reports)
    return selector.forget_s if has_stream_time and (len(log_paths) == 1 or not selector.has_period) else None


def _locate_groups(
    arguments: argparse.Namespace, log_paths: Sequence[Path], map_output: MapOutput | None, progress: ProgressReporter
) -> tuple[list[Fix], _LabelsById]:
    """Solve each group of rows separately, in order of first appearance, and number all fixes from 1."""
    groups: dict[tuple[str, ...], dict[Path, list[BearingReport]]] = {}
    for path in log_paths:
        for values, report in read_labelled_bearings(path, arguments.group_by, progress.warn):
            groups.setdefault(values, {}).setdefault(path, []).append(report)
    names = [f"group_{name}" if name in _FIX_KEYS else name for name in map(normalize_column_name, arguments.group_by)]
    fixes: list[Fix] = []
    labels_by_id: _LabelsById = {}
    errors = []
    for values, reports_by_path in groups.items():
        labels = dict(zip(names, values, strict=True))
        warn = partial(_warn_about_group, progress, labels)
        selector = TimeSelector(arguments)
        try:
            if selector.forget_s:
                selector.apply_expiry(report for reports in reports_by_path.values() for report in reports)
            for fix in _compute_fixes(reports_by_path.items(), arguments.range_m, None, selector, map_output, warn):
                fixes.append(dataclasses.replace(fix, fix_id=len(fixes) + 1))
                labels_by_id[len(fixes)] = labels
        except ValueError as error:
            errors.append((warn, error))
    if len(errors) == len(groups):
        raise errors[0][1] if errors else ValueError(_NO_BEARING)
    for warn, group_error in errors[:_MAX_ADVICE_COUNT]:
        warn(str(group_error))
    if len(errors) > _MAX_ADVICE_COUNT:
        progress.warn(f"{len(errors) - _MAX_ADVICE_COUNT} more groups have no selected bearing")
    return fixes, labels_by_id


def _warn_about_group(progress: ProgressReporter, labels: dict[str, str], text: str) -> None:
    progress.warn(f"{', '.join(f'{name} {value!r}' for name, value in labels.items())}: {text}")


def _compute_fixes(
    logs: _Logs,
    range_m: float,
    forget_s: float | None,
    selector: TimeSelector,
    map_output: MapOutput | None,
    warn: Callable[[str], None],
) -> list[Fix]:
    """Compute one solution, and pass its advice to `warn`. Raise ValueError if no bearing is selected."""
    from ..geolocation.locator import Locator  # imported late: only this subcommand needs geographiclib

    locator = Locator(range_m, forget_s)
    for log_path, all_reports in logs:
        locator.begin_log()
        reports = selector.select_reports(all_reports)
        for report in map_output.collect_map_features(reports) if map_output else reports:
            locator.process_report(report)
        if locator.missing_pose_reason:
            warn(f"{log_path} gives no position: {locator.missing_pose_reason}")
    fixes = locator.compute_fixes()
    if not locator.signal_count:
        raise ValueError(_NO_BEARING + selector.format_period_hint())
    if selector.untimed_count:
        warn(f"the selection by time omits {selector.untimed_count} bearings that have no unix_time")
    advice = list(locator.get_advice().values())
    for text in advice[:_MAX_ADVICE_COUNT]:
        warn(text)
    if len(advice) > _MAX_ADVICE_COUNT:
        warn(f"{len(advice) - _MAX_ADVICE_COUNT} more signals with fewer reports have no fix, or an uncertain one")
    return fixes


def _format_table(fixes: Sequence[Fix], labels_by_id: _LabelsById) -> str:
    if not fixes:
        return ""
    rows = [dict(_format_table_cells(fix, labels_by_id.get(fix.fix_id, {}))) for fix in fixes]
    all_names = dict.fromkeys([*labels_by_id.get(1, ()), *_FORMAT_BY_COLUMN, *_TIME_KEYS_BY_COLUMN])
    names = [name for name in all_names if any(name in row for row in rows)]
    cells = [names, *([row.get(name, "") for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    notes = ["notes", *(" ".join(fix.flags) for fix in fixes)]
    lines = ("  ".join([*map(str.rjust, row, widths), note]) for row, note in zip(cells, notes, strict=True))
    return "".join(line.rstrip() + "\n" for line in lines)


def _format_table_cells(fix: Fix, labels: dict[str, str]) -> Iterator[tuple[str, str]]:
    record = convert_report_to_dict(fix)
    yield from ((name, format_single_line(value)) for name, value in labels.items())
    yield from ((name, format(record[name], spec)) for name, spec in _FORMAT_BY_COLUMN.items() if name in record)
    yield from ((name, format_utc_date(record[key])) for name, key in _TIME_KEYS_BY_COLUMN.items() if key in record)


def _format_csv(fixes: Sequence[Fix], labels_by_id: _LabelsById) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, [*labels_by_id.get(1, ()), *_FIX_KEYS], lineterminator="\n")
    writer.writeheader()
    for fix in fixes:
        labels = {name: log_format.format_csv_cell(value) for name, value in labels_by_id.get(fix.fix_id, {}).items()}
        vectors = {"flags": " ".join(fix.flags), "region_deg": " ".join(map(str, fix.region_deg or ()))}
        writer.writerow(labels | convert_report_to_dict(fix) | vectors)
    return text.getvalue()


def _format_json_lines(fixes: Sequence[Fix], labels_by_id: _LabelsById) -> str:
    records = (labels_by_id.get(fix.fix_id, {}) | convert_report_to_dict(fix) for fix in fixes)
    return "".join(map(log_format.format_json_line, records))


_FORMATTERS: dict[str, Callable[[Sequence[Fix], _LabelsById], str]] = {
    "table": _format_table,
    "csv": _format_csv,
    "jsonl": _format_json_lines,
    "geojson": format_fixes_geojson,
}
