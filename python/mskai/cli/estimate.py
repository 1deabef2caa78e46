"""`mskai estimate`: estimate the bearings in a recording with the same code as the blocks."""

import argparse
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from ..io.logs import format as log_format
from ..io.recordings.recording import HEADING_KEY, Recording
from ..messages.reports import BearingReport, StatusReport, convert_report_to_dict
from ..plotting.bearings import BearingPlot
from ..stream.estimator import StreamEstimator
from ..stream.mean_spectrum import MeanSpatialSpectrum
from ..stream.replay import apply_calibration_file, attach_tags
from ..stream.settings import EstimatorSettings
from ..tracking.tracker import Tracker
from ..util import validation
from .arguments import (
    add_estimator_arguments,
    add_recording_arguments,
    get_explicit_options,
    open_recording_from_arguments,
    parse_si_number,
    replace_option_names_with_flags,
)
from .recorded_poses import add_recorded_poses
from .recorded_settings import resolve_recording_settings, resolve_recording_tags
from .terminal import ProgressReporter, format_plot_title

EstimatorReport = BearingReport | StatusReport

_FORMATS = ("table", "csv", "jsonl")
# Resource limits per chunk: samples over all channels, and frames, whose reports are buffered with the chunk.
_MAX_CHUNK_SAMPLES, _MAX_CHUNK_FRAMES = 2**19, 1024


def add_parser(subparsers: Any) -> None:
    """Add the `estimate` subcommand."""
    parser = subparsers.add_parser(
        "estimate",
        help="estimate the bearings in a recording",
        usage="%(prog)s RECORDING... --snapshots N [options]",
        description="Estimate the bearings in a recording, frame by frame, as the block does. The formats are SigMF, "
        "File Sink, File Meta Sink, KrakenSDR .iqf, WAV, .npy, .npz and .mat. Options override the frequency, sample "
        "rate and array geometry in the file's metadata. Numbers may end in k, M or G.",
    )
    parser.add_argument(
        "recordings",
        nargs="+",
        type=Path,
        metavar="RECORDING",
        help="one file with all channels, or one per channel from the array's first element to its last",
    )
    group = parser.add_argument_group("estimation")
    add_estimator_arguments(group)
    group.add_argument(
        "--calibration", type=Path, metavar="FILE", help="calibration file from the calibrator or gr-doa"
    )
    add_recording_arguments(parser)
    group = parser.add_argument_group("tracking")
    group.add_argument("--track", action="store_true", help="report filtered tracks instead of per-frame bearings")
    group.add_argument(
        "--interval-s", type=parse_si_number, metavar="S", help="interval between track reports (default: 0.1)"
    )
    group.add_argument(
        "--forget-s", type=parse_si_number, metavar="S", help="timeout of a track without detections (default: 3)"
    )
    group = parser.add_argument_group("output")
    group.add_argument("--format", choices=_FORMATS, default="table", help="output format (default: table)")
    group.add_argument(
        "--plot", type=Path, metavar="FILE", help="plot bearings and a spatial spectrum: .png, .svg or .pdf"
    )
    parser.set_defaults(run=_run_estimate)


def _run_estimate(arguments: argparse.Namespace) -> int:
    explicit_options = get_explicit_options(arguments)
    num_snapshots = validation.validate_integer(
        "--snapshots", explicit_options["num_snapshots"], 1, validation.MAX_SNAPSHOTS
    )
    tracker = _create_tracker(arguments)
    with ProgressReporter("estimate") as progress:
        recording = open_recording_from_arguments(arguments, arguments.recordings, num_snapshots, progress.warn)
        settings = resolve_recording_settings(recording, explicit_options, progress.warn)
        if tracker and not settings.sample_rate:
            raise ValueError(f"--track needs --sample-rate, since {recording.name} does not state its rate")
        plot = arguments.plot and BearingPlot(arguments.plot, format_plot_title(arguments.recordings))
        spectrum = MeanSpatialSpectrum() if plot else None
        progress.performance_hint = _format_performance_hint(settings)

        reports = _estimate_reports(recording, settings, arguments.calibration, progress, spectrum)
        reports = add_recorded_poses(reports, recording, progress.warn)
        if plot:
            reports = _add_reports_to_plot(reports, plot)
        if tracker:
            reports = _track_reports(reports, tracker)
        if tracker and plot:  # overlay the tracks on the per-frame bearings
            reports = _add_reports_to_plot(reports, plot)

        header, format_report = _create_formatter(
            arguments.format, _list_extra_columns(recording, settings, tracker is not None)
        )
        for report in reports:
            progress.write_result(header + format_report(report))
            header = ""
        if plot and spectrum:
            plot.save_figure(spectrum.compute_spectrum_db())
    return 0


def _create_tracker(arguments: argparse.Namespace) -> Tracker | None:
    tracker_options = {
        name: value for name in ("interval_s", "forget_s") if (value := getattr(arguments, name)) is not None
    }
    if not arguments.track:
        if tracker_options:
            raise ValueError("--interval-s and --forget-s require --track; add that flag")
        return None
    try:
        return Tracker(**tracker_options)
    except (TypeError, ValueError) as error:
        raise ValueError("--" + str(error).replace("_", "-", 1)) from None


def _estimate_reports(
    recording: Recording,
    settings: EstimatorSettings,
    calibration_path: Path | None,
    progress: ProgressReporter,
    spectrum: MeanSpatialSpectrum | None,
) -> Iterator[EstimatorReport]:
    """Run the stream estimator over `recording` and yield its reports, updating `progress` and `spectrum`."""
    chunk_size = min(_MAX_CHUNK_SAMPLES // recording.num_channels, _MAX_CHUNK_FRAMES * settings.effective_hop)
    chunks = attach_tags(recording.read_chunks(chunk_size), resolve_recording_tags(recording, settings))
    if calibration_path is not None:
        chunks = apply_calibration_file(chunks, calibration_path, settings, progress.warn)
    estimator = StreamEstimator(settings, lambda text: progress.warn(replace_option_names_with_flags(text)))
    processed_count = 0
    progress.update_progress(0, recording.sample_count)
    for samples, tags in chunks:
        reports = []
        for report in estimator.process_samples(samples, tags):
            progress.update_progress(report.offset, recording.sample_count)
            reports.append(report)
            yield report
        if spectrum:
            spectrum.accumulate_chunk(samples, reports, estimator.settings)
        processed_count += samples.shape[1]
        progress.update_progress(processed_count, recording.sample_count)
        progress.flush()
    if processed_count < settings.num_snapshots:
        raise ValueError(
            f"the calibration's delays leave only {processed_count} samples of {recording.name}; lower --snapshots"
        )


def _track_reports(reports: Iterable[EstimatorReport], tracker: Tracker) -> Iterator[EstimatorReport]:
    for report in reports:
        yield from tracker.process_report(report)
        if isinstance(report, StatusReport):
            yield report
    yield from tracker.end_tracks()


def _add_reports_to_plot(reports: Iterable[EstimatorReport], plot: BearingPlot) -> Iterator[EstimatorReport]:
    for report in reports:
        plot.add_report(report)
        yield report


def _list_extra_columns(recording: Recording, settings: EstimatorSettings, has_tracks: bool) -> list[str]:
    """List the optional table columns, which cannot be inferred from the first report if that is a status."""
    heading_columns = ["azimuth_deg"] if recording.waypoints or recording.get_tag_values(HEADING_KEY) else []
    elevation_columns = ["elevation_deg"] if settings.elevation else []
    band_columns = ["freq_hz", "bandwidth_hz"] if settings.bands else []
    track_columns = ["track_id", "rate_deg_s"] if has_tracks else []
    return heading_columns + elevation_columns + band_columns + track_columns


def _create_formatter(output_format: str, columns: list[str]) -> tuple[str, Callable[[EstimatorReport], str]]:
    """Return the header text of `output_format`, and a function that formats one report."""
    if output_format == "table":
        return "", log_format.ReportTableFormatter(columns).format_rows
    if output_format == "csv":
        return log_format.CSV_HEADER, lambda report: log_format.format_csv_rows(convert_report_to_dict(report))
    return "", lambda report: log_format.format_json_line(convert_report_to_dict(report))


def _format_performance_hint(settings: EstimatorSettings) -> str:
    is_applicable_by_remedy = {
        "a larger --mu-step": settings.mu_step < EstimatorSettings.mu_step,
        "fewer --sources": isinstance(settings.num_sources, int) and settings.num_sources > 4,
        "a larger --hop": settings.effective_hop < settings.num_snapshots,
    }
    remedies = [remedy for remedy, is_applicable in is_applicable_by_remedy.items() if is_applicable]
    return f"{' or '.join(remedies)} would be faster" if remedies else ""
