"""`mskai summary` on logs of frames, tracks and end statuses."""

import csv
import dataclasses
import io
import json

import numpy as np
import pytest
from gnuradio.mskai.cli import main
from gnuradio.mskai.io.logs import format
from gnuradio.mskai.messages.reports import BearingReport, StatusReport, convert_report_to_dict
from gnuradio.mskai.plotting.summary import SummaryPlot
from gnuradio.mskai.tracking import logged_tracks
from gnuradio.mskai.tracking import summary as summary_module
from gnuradio.mskai.tracking.summary import Transmission, TransmissionSummarizer
from gnuradio.mskai.tracking.tracker import Tracker

from tests.emitters import FRAME_DURATION_S, make_band_report

START_UNIX_TIME = 1_800_000_000  # 2027-01-15 08:00:00
# First frame, frame count, offset in kHz and angle. The last transmission is still active at the end of the log.
TRANSMISSIONS = [(10, 60, 0, 40), (30, 1, 300, -100), (80, 40, 0, -20), (400, 30, 0, 40), (420, 30, -200, 170)]


def make_frame_reports(date=START_UNIX_TIME):
    rng = np.random.default_rng(1)
    detections = sorted((first + step, *rest) for first, count, *rest in TRANSMISSIONS for step in range(count))
    return [
        make_band_report(
            index,
            khz,
            9,
            [rng.normal(angle, 0.2)],
            [-20],
            geometry="ring",
            unix_time=date and date + index * FRAME_DURATION_S,
        )
        for index, khz, angle in detections
    ]


def add_track_messages(reports):
    tracker = Tracker()
    return [
        *(output for report in reports for output in [report, *tracker.process_report(report)]),
        *tracker.end_tracks(),
    ]


def make_track_messages(reports):
    return [report for report in add_track_messages(reports) if report.track_id]


def make_end_statuses(reports):
    return [report for report in make_track_messages(reports) if isinstance(report, StatusReport)]


def make_legacy_track_messages(reports):
    """In older logs, `track_ended` has no values, and is missing when the flowgraph stops."""
    return [
        report
        if isinstance(report, BearingReport)
        else StatusReport(report.reason, 0, 0, None, None, report.elapsed_s, report.track_id)
        for report in make_track_messages(reports)[:-2]
    ]


def sort_end_statuses_first(reports):
    return sorted(make_track_messages(reports), key=lambda report: isinstance(report, BearingReport))


def sort_end_statuses_last(reports):
    return sorted(make_track_messages(reports), key=lambda report: isinstance(report, StatusReport))


def advance_end_statuses(reports):
    """Each end status precedes the last 2.5 s of reports, as in a fast replay."""
    return sorted(
        make_track_messages(reports), key=lambda report: report.elapsed_s - 2.5 * isinstance(report, StatusReport)
    )


def write_log(path, reports):
    format_record = format.format_csv_rows if path.suffix == ".csv" else format.format_json_line
    path.write_text(
        format.CSV_HEADER * (path.suffix == ".csv")
        + "".join(format_record(convert_report_to_dict(report)) for report in reports)
    )
    return path


@pytest.fixture
def run_summary(capsys):
    def run(*arguments, status=0):
        assert main.main(["summary", *map(str, arguments)]) == status
        output, errors = capsys.readouterr()
        return output, [line for line in errors.splitlines() if "still working" not in line]

    return run


def assert_transmissions(rows, run_count=1):
    actual = [(row["start_s"], row["duration_s"], row["freq_hz"], row["angle_deg"]) for row in rows]
    expected = [
        (first * FRAME_DURATION_S, count * FRAME_DURATION_S, 434e6 + 1e3 * khz, angle)
        for first, count, khz, angle in TRANSMISSIONS
    ]
    assert np.array(actual, float) == pytest.approx(np.array(expected * run_count), abs=0.3)


LOG_BUILDERS = [
    list,
    make_track_messages,
    add_track_messages,
    make_end_statuses,
    make_legacy_track_messages,
    sort_end_statuses_first,
    sort_end_statuses_last,
]


@pytest.mark.parametrize("build_log", [*LOG_BUILDERS, advance_end_statuses])
@pytest.mark.parametrize("name", ["log.csv", "log.jsonl"])
def test_summary_any_log_kind_lists_each_transmission_once(run_summary, tmp_path, build_log, name):
    output, warnings = run_summary(write_log(tmp_path / name, build_log(make_frame_reports())), "--format", "jsonl")
    rows = [json.loads(line) for line in output.splitlines()]
    assert_transmissions(rows)
    assert [row["unix_time"] - row["start_s"] for row in rows] == pytest.approx([START_UNIX_TIME] * 5, abs=1e-3)
    assert (rows[1]["start_utc"], warnings) == ("2027-01-15T08:00:00.810Z", [])


@pytest.mark.parametrize(
    "log_builders",
    [*zip(LOG_BUILDERS, LOG_BUILDERS, strict=True), (list, make_track_messages), (make_track_messages, list)],
)
@pytest.mark.parametrize("dates", [(START_UNIX_TIME, START_UNIX_TIME + 3600), (None, None)])
def test_summary_several_runs_lists_all(log_builders, dates):
    reports = [
        report
        for build_log, date in zip(log_builders, dates, strict=True)
        for report in build_log(make_frame_reports(date))
    ]
    assert_transmissions([row._asdict() for row in TransmissionSummarizer().iter_transmissions(reports)], run_count=2)


def test_summary_replay_dates_sort_by_stream_time():
    reports = [
        dataclasses.replace(report, unix_time=START_UNIX_TIME + report.elapsed_s / 100)
        for report in make_frame_reports()
    ]
    assert_transmissions([row._asdict() for row in TransmissionSummarizer().iter_transmissions(reports)])


def test_summary_split_log_merges_rows_and_reports_bad_lines(run_summary, tmp_path):
    first, second = (
        write_log(tmp_path / "a.jsonl", make_frame_reports()[:40]),
        write_log(tmp_path / "b.jsonl", make_frame_reports()[40:]),
    )
    second.write_text(second.read_text() + 'a note\n{"angles_deg": [1')
    output, warnings = run_summary(first, second, "--format", "csv")
    assert_transmissions(list(csv.DictReader(io.StringIO(output))))
    assert [f"skipped line {number}" in line for number, line in zip((122, 123), warnings, strict=True)] == [True] * 2


def test_summary_first_release_log_uses_rx_time_or_sample_rate(run_summary, tmp_path):
    untimed = [dataclasses.replace(report, elapsed_s=None) for report in make_frame_reports(None)]
    log = write_log(tmp_path / "bare.csv", untimed)
    output, (warning,) = run_summary(log)
    assert "give --sample-rate" in warning
    assert [line.split()[:4] for line in output.splitlines()[1:3]] == [[*"---", "434000000"], [*"---", "434300000"]]
    assert_transmissions(
        list(csv.DictReader(io.StringIO(run_summary(log, "--format", "csv", "--sample-rate", "1M")[0])))
    )
    stamped = [
        dataclasses.replace(report, rx_time=(START_UNIX_TIME + report.offset // 10**6, report.offset / 1e6 % 1))
        for report in untimed
    ]
    assert (
        run_summary(write_log(tmp_path / "stamped.csv", stamped))[0]
        .splitlines()[2]
        .startswith("2027-01-15T08:00:00.810Z")
    )


@pytest.mark.parametrize("build_log", [list, make_track_messages])
def test_summary_memory_limit_yields_rows_early(monkeypatch, build_log):
    for module, limit in (
        (summary_module, "_MAX_PENDING_TRANSMISSIONS"),
        (summary_module, "_MAX_UNSORTED_TRANSMISSIONS"),
        (logged_tracks, "_MAX_OPEN_TRACKS"),
    ):
        monkeypatch.setattr(module, limit, 3)
    reports = iter(build_log([make_band_report(200 * index + 15 * index**2, 0, 9, [40], [0]) for index in range(20)]))
    rows = TransmissionSummarizer().iter_transmissions(reports)
    assert next(rows).start_s == 0
    assert next(reports, None)
    assert len(list(rows)) >= 18


def test_summary_no_rows_explains_cause(run_summary, tmp_path):
    flagged = write_log(
        tmp_path / "a.jsonl", [dataclasses.replace(report, flags=("poor_fit",)) for report in make_frame_reports()]
    )
    assert "too few usable bearings" in run_summary(flagged, "--plot", tmp_path / "a.svg")[1][0]
    assert "No transmission" in (tmp_path / "a.svg").read_text()
    assert "b.csv: No such file" in run_summary(flagged, tmp_path / "b.csv", status=1)[1][0]
    assert "--forget-s must be" in run_summary(flagged, "--forget-s", 0, status=1)[1][0]


def test_summary_plot_bars_are_coloured_by_bearing(tmp_path):
    plot = SummaryPlot(tmp_path / "a.svg", "a")
    for start_s, freq_hz, azimuth_deg in (1, 433e6, 0), (5, 434e6, 120), (9, 435e6, 240):
        plot.add_transmission(Transmission(None, start_s, 2, freq_hz, azimuth_deg=azimuth_deg))
    plot.save_figure()
    bars = plot.figure.axes[0].collections[0]
    assert np.array(bars.get_segments())[1].tolist() == [[5, 434], [7, 434]]
    assert bars.get_colors()[:, :3].argmax(axis=1).tolist() == [0, 1, 2]  # red, green and blue
