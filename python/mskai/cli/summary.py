"""`mskai summary`: list the transmissions in logs of frames or tracks."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..io.logs.format import format_json_line
from ..plotting.summary import SummaryPlot
from ..tracking.emitters import Emitter, summarize_emitters
from ..tracking.summary import Transmission, TransmissionSummarizer
from ..util import validation
from .arguments import parse_si_number
from .terminal import ProgressReporter, format_plot_title, read_logs, remove_duplicate_paths

_TRANSMISSION_COLUMNS = ("start_utc", *Transmission._fields)
# (width, decimal places) of the columns that the text table shows.
_TABLE_FORMAT_BY_COLUMN = {
    "start_utc": (24, 0),
    "start_s": (9, 2),
    "duration_s": (10, 3),
    "freq_hz": (11, 0),
    "bandwidth_hz": (12, 0),
    "angle_deg": (9, 1),
    "azimuth_deg": (11, 1),
    "uncertainty_deg": (15, 1),
    "power_db": (8, 1),
    "snr_db": (6, 1),
    "first_utc": (24, 0),
    "last_utc": (24, 0),
    "first_s": (9, 1),
    "last_s": (9, 1),
    "transmission_count": (18, 0),
    "on_air_s": (9, 2),
    "monitored_s": (11, 1),
    "duty_cycle": (10, 3),
}


def add_parser(subparsers: Any) -> None:
    """Add the `summary` subcommand."""
    parser = subparsers.add_parser(
        "summary",
        help="list the transmissions in a log",
        description="Print one row for each transmission in a DOA Log's file, a KrakenSDR log, or the CSV or JSON "
        "Lines of mskai estimate. A log of frames is tracked first.",
    )
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help="log files, in chronological order")
    parser.add_argument(
        "--by-emitter",
        action="store_true",
        help="print one row for each frequency and direction, with its duty cycle while that frequency was monitored",
    )
    parser.add_argument(
        "--format", choices=("table", "csv", "jsonl"), default="table", help="output format (default: table)"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="plot frequency against time, coloured by bearing: .png, .svg or .pdf"
    )
    group = parser.add_argument_group("logs of frames")
    group.add_argument(
        "--forget-s",
        type=parse_si_number,
        default=3,
        metavar="S",
        help="a longer pause ends a transmission (default: 3)",
    )
    group.add_argument("--sample-rate", type=parse_si_number, metavar="HZ", help="for a log without timestamps")
    parser.set_defaults(run=_run_summary)


def _run_summary(arguments: argparse.Namespace) -> int:
    forget_s = validation.validate_number("--forget-s", arguments.forget_s, 0.001, 3600, "seconds")
    sample_rate_hz = arguments.sample_rate
    summarizer = TransmissionSummarizer(
        forget_s,
        None
        if sample_rate_hz is None
        else validation.validate_number("--sample-rate", sample_rate_hz, 1e-3, 1e15, "Hz"),
    )
    paths = remove_duplicate_paths(arguments.logs)
    plot = arguments.plot and SummaryPlot(arguments.plot, format_plot_title(paths))
    columns = Emitter._fields if arguments.by_emitter else _TRANSMISSION_COLUMNS
    header = "" if arguments.format == "jsonl" else _format_line({key: key for key in columns}, arguments.format)
    row_count = 0
    with ProgressReporter("summary", unit="bytes") as progress:
        reports = (report for _, log_reports in read_logs(paths, progress) for report in log_reports)
        rows: Iterable[Emitter | Transmission]
        if arguments.by_emitter:
            run_transmissions = list(summarizer.iter_run_transmissions(reports))
            rows = emitters = summarize_emitters(run_transmissions, summarizer.runs)
            for _, transmission in run_transmissions if plot else ():
                plot.add_transmission(transmission)
            if any(emitter.monitored_s is None for emitter in emitters):
                progress.warn("monitored_s and duty_cycle need the estimator's timed frames and statuses in the log")
        else:
            rows = summarizer.iter_transmissions(reports)
        for row in rows:
            line = _format_line({key: getattr(row, key) for key in columns}, arguments.format)
            progress.write_result(("" if row_count else header) + line)
            row_count += 1
            if plot and isinstance(row, Transmission):
                plot.add_transmission(row)
        if summarizer.has_missing_timestamps:
            progress.warn("frames in the log have no time; give --sample-rate to get starts and durations")
        if not row_count:
            progress.write_result(header)
            no_track_cause = (
                f"its {summarizer.frame_report_count} reports of frames hold too few usable bearings for a track"
            )
            cause = no_track_cause if summarizer.frame_report_count else "the log has no bearings"
            progress.warn(f"no transmission in the log: {cause}")
        if plot:
            plot.save_figure(summarizer.runs)
    return 0


def _format_line(record: dict[str, Any], output_format: str) -> str:
    """Format one row, or the header, with its newline. `record` has every column, with None for an unknown value."""
    if output_format == "jsonl":
        return format_json_line({key: value for key, value in record.items() if value is not None})
    if output_format == "csv":
        return ",".join("" if value is None else str(value) for value in record.values()) + "\n"
    cells = []
    for key, value in record.items():
        if key in _TABLE_FORMAT_BY_COLUMN:
            width, decimals = _TABLE_FORMAT_BY_COLUMN[key]
            text = "-" if value is None else value if isinstance(value, str) else f"{value:.{decimals}f}"
            cells.append(text.rjust(width))
    return " ".join(cells) + "\n"
