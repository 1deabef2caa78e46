"""Tracks and `mskai summary --by-emitter` during a scan, and for beacons."""

import csv
import dataclasses
import io

import numpy as np
import pytest
from gnuradio.mskai.cli import main
from gnuradio.mskai.io.logs.format import CSV_HEADER, format_csv_rows, format_json_line
from gnuradio.mskai.messages.reports import BearingReport, StatusReport, convert_report_to_dict
from gnuradio.mskai.plotting.summary import SummaryPlot
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings
from gnuradio.mskai.tracking.emitters import summarize_emitters
from gnuradio.mskai.tracking.summary import TransmissionSummarizer
from gnuradio.mskai.tracking.tracker import Tracker
from scipy import fft

from tests.crowds import WidebandScene, make_uca_positions
from tests.emitters import generate_reports, make_frame_report, make_no_signal_status, wrap_angle_deg
from tests.scans import compute_true_duty_cycle, draw_transmitters, simulate_scan

# The span is 1 MHz, so neighbouring passbands overlap by 100 kHz.
TUNINGS_HZ = 430e6 + 0.7e6 * np.arange(5)


def make_scan_reports(get_angles, freq_hz=430.1e6, sweep_count=4, tunings_hz=TUNINGS_HZ):
    """Dwell for 1 s of 20 frames at each tuning. `get_angles(time_s)` gives the active directions on `freq_hz`."""
    reports = []
    for index in range(20 * len(tunings_hz) * sweep_count):
        time_s, rx_freq = index / 20, tunings_hz[index // 20 % len(tunings_hz)]
        angles_deg = get_angles(time_s) if abs(freq_hz - rx_freq) < 0.5e6 else []
        report = make_no_signal_status(time_s)
        if angles_deg:
            report = make_frame_report(time_s, angles_deg, freq_hz=freq_hz, bandwidth_hz=1e4, signal_id=1)
        reports.append(dataclasses.replace(report, rx_freq=rx_freq))
    return reports


def run_tracker(reports, **options):
    """Return all that the block publishes: its own reports, and the statuses that it forwards."""
    tracker, outputs = Tracker(**options), []
    for report in reports:
        outputs += [*tracker.process_report(report), *[report] * isinstance(report, StatusReport)]
    return [*outputs, *tracker.end_tracks()]


def collect_end_statuses(reports, **options):
    return [output for output in run_tracker(reports, **options) if getattr(output, "reason", "") == "track_ended"]


def list_emitters(reports):
    summarizer = TransmissionSummarizer()
    return summarize_emitters(summarizer.iter_run_transmissions(reports), summarizer.runs)


def test_tracker_scanned_carrier_keeps_one_track_and_is_reported_only_near_its_dwells():
    outputs = run_tracker(make_scan_reports(lambda _: [20]))
    tracks = [output for output in outputs if isinstance(output, BearingReport)]
    assert {track.track_id for track in tracks} == {1}
    assert max(track.elapsed_s % 5 for track in tracks) < 1.7
    assert (outputs[-1].duration_s, outputs[-1].on_air_s) == pytest.approx((16, 4), abs=0.06)


@pytest.mark.parametrize(("freq_hz", "end_time_s"), [(430.1e6, 15.5), (430.35e6, 6.5), (430.45e6, 16.5)])
def test_tracker_silent_signal_ends_after_forget_s_of_monitored_time(freq_hz, end_time_s):
    """The second frequency is in two passbands. The third is received at two tunings, but is in one passband."""
    reports = make_scan_reports(lambda time_s: [20] * (time_s < 0.5 + (freq_hz > 430.4e6)), freq_hz)
    (status,) = collect_end_statuses(reports)
    assert status.elapsed_s == pytest.approx(end_time_s, abs=0.11)


def test_tracker_tuning_that_never_returns_ends_track():
    silence = [dataclasses.replace(make_no_signal_status(time_s), rx_freq=440e6) for time_s in range(1, 1000)]
    (status,) = collect_end_statuses(make_scan_reports(lambda _: [20])[:20] + silence, interval_s=1)
    assert status.elapsed_s == pytest.approx(904, abs=1)


def test_tracker_retune_extends_stall_timeout():
    tracker, reports = Tracker(), make_scan_reports(lambda _: [20])
    timeouts_s = []
    for batch in reports[:20], [StatusReport("calibrating", 10**6, 0, elapsed_s=1.0, rx_freq=431e6)]:
        for report in batch:
            list(tracker.process_report(report))
        timeouts_s.append(tracker.stall_timeout_s)
    assert timeouts_s == [3, 60]


@pytest.mark.parametrize(
    ("snr_db", "forget_s", "start_times_s"), [(20, 3, [0, 4, 8]), (0, 3, [8]), (20, 2.9, [0, 4, 8, 12, 20])]
)
def test_tracker_periodic_beacon_keeps_track_from_third_pulse(snr_db, forget_s, start_times_s):
    """The pulse at 16 s is missed."""
    keys = {"freq_hz": 150e6, "bandwidth_hz": 1e3, "snr_db": [snr_db], "signal_id": 1}
    reports = generate_reports(lambda time_s: [20] * (time_s in (0, 4, 8, 12, 20)), 40, 25, **keys)
    statuses = collect_end_statuses(list(reports), forget_s=forget_s)
    assert [status.start_s for status in statuses] == start_times_s
    assert statuses[-1].elapsed_s <= 34.1


@pytest.mark.parametrize(("times_s", "duration_s"), [((0, 4, 9, 15), 0.1), ((0, 6, 12, 18), 1.5)])
def test_tracker_irregular_or_long_bursts_stay_separate(times_s, duration_s):
    reports = generate_reports(lambda t: [20] * any(0 <= t - start_s < duration_s for start_s in times_s), 20, 50)
    assert len(collect_end_statuses(list(reports))) == 4


def test_tracker_interleaved_swept_tone_beacons_give_two_tracks():
    scene = WidebandScene(1, length=24 * 2048, rate=48e3, positions=make_uca_positions())
    for offset_hz, angle_deg, sweep_rate_hz in (5e3, 40, 2.7), (6.1e3, -70, 3.3):
        tone_hz = 1600 - 1300 * ((scene.times_s * sweep_rate_hz + scene.rng.random()) % 1)
        scene.add_waveform(1 + 0.9 * np.sin(2 * np.pi * tone_hz.cumsum() / 48e3), offset_hz, 3e3, 23, angle_deg)
    options = {"geometry": "ring", "radius_m": 0.2, "center_freq": 434e6, "sample_rate": 48e3}
    estimator = StreamEstimator(EstimatorSettings(5, 2048, num_sources="auto", bands="auto", **options), pytest.fail)
    reports = list(estimator.process_samples(fft.ifft(scene.spectrum, norm="ortho")))
    assert sorted(status.angle_deg for status in collect_end_statuses(reports)) == pytest.approx([-70, 40], abs=2)


def test_emitters_simulated_scan_match_truth():
    transmitters = draw_transmitters(3, 6, 3.4e6, 24, max_cycle_s=3)
    reports, frames = simulate_scan(3, transmitters, 3.4e6, 24)
    received = [transmitter for transmitter in transmitters if compute_true_duty_cycle(transmitter, frames)]
    assert len(received) >= 5
    for emitter, transmitter in zip(list_emitters(reports), received, strict=True):
        assert emitter.freq_hz == pytest.approx(transmitter.freq_hz, abs=5e3)
        assert abs(wrap_angle_deg(emitter.angle_deg - transmitter.angle_deg)) < 2 * emitter.uncertainty_deg
        assert emitter.duty_cycle == pytest.approx(compute_true_duty_cycle(transmitter, frames), abs=0.03)


def delay_statuses(reports):
    return sorted(reports, key=lambda report: report.elapsed_s + 4 * isinstance(report, StatusReport))


@pytest.mark.parametrize("build_log", [list, delay_statuses, run_tracker])
@pytest.mark.parametrize(("freq_hz", "monitored_s"), [(430.1e6, 4), (430.35e6, 8), (430.45e6, 4)])
def test_emitters_two_directions_on_one_frequency_have_own_duty_cycles(build_log, freq_hz, monitored_s):
    reports = make_scan_reports(lambda time_s: [-50] if time_s % 1 < 0.22 else [20] * (time_s % 1 > 0.48), freq_hz)
    emitters = sorted(list_emitters(build_log(reports)), key=lambda emitter: emitter.angle_deg)
    assert [emitter.angle_deg for emitter in emitters] == pytest.approx([-50, 20], abs=0.5)
    assert [emitter.transmission_count for emitter in emitters] == [1, 1]
    tolerance = 0.1 if build_log is run_tracker else 1e-6  # Tracks show the start of a dwell to within interval_s.
    assert [emitter.monitored_s for emitter in emitters] == pytest.approx([monitored_s] * 2, rel=tolerance)
    assert [emitter.duty_cycle for emitter in emitters] == pytest.approx([0.25, 0.5], rel=tolerance)


def test_emitters_lost_samples_and_invalid_frames_are_not_monitored():
    reports = make_scan_reports(lambda _: [20], sweep_count=2)
    for report in reports:
        report.elapsed_s += 4 * (report.offset // 10**6)  # as a KrakenSDR pauses after each retune
    for report in reports[:10]:
        report.flags = ("stale_calibration",)
    (emitter,) = list_emitters(reports)
    assert (emitter.on_air_s, emitter.monitored_s) == pytest.approx((1.5, 1.5))


def test_emitters_several_runs_add_only_monitored_time_of_their_frequency():
    elsewhere = make_scan_reports(lambda _: [], tunings_hz=[145e6])
    (emitter,) = list_emitters([*make_scan_reports(lambda _: [20]), *make_scan_reports(lambda _: []), *elsewhere])
    assert (emitter.monitored_s, emitter.duty_cycle) == pytest.approx((8, 0.5))


@pytest.mark.parametrize(("header", "format_record"), [("", format_json_line), (CSV_HEADER, format_csv_rows)])
@pytest.mark.parametrize(("build_log", "duty_cycle"), [(list, "0.5"), (collect_end_statuses, "")])
def test_summary_by_emitter_prints_duty_cycle_or_warns(tmp_path, capsys, header, format_record, build_log, duty_cycle):
    reports = build_log(make_scan_reports(lambda time_s: [20] * (time_s % 1 < 0.48)))
    log = tmp_path / "scan.log"
    log.write_text(header + "".join(format_record(convert_report_to_dict(report)) for report in reports))
    assert main.main(["summary", str(log), "--by-emitter", "--format", "csv"]) == 0
    output, warnings = capsys.readouterr()
    (row,) = csv.DictReader(io.StringIO(output))
    assert (row["on_air_s"], row["duty_cycle"]) == ("2.0", duty_cycle)
    assert ("duty_cycle need" in warnings) == (not duty_cycle)


def test_summary_plot_shades_unmonitored_cells(tmp_path):
    summarizer, plot = TransmissionSummarizer(), SummaryPlot(tmp_path / "scan.png", "scan")
    for transmission in summarizer.iter_transmissions(make_scan_reports(lambda _: [20])):
        plot.add_transmission(transmission)
    plot.save_figure(summarizer.runs)
    (image,) = plot.figure.axes[0].images
    left, right, bottom, top = image.get_extent()
    grays = image.get_array()
    cells = [(5.5, 430), (6.5, 430), (6.5, 430.7), (5.5, 432)]
    indices = [
        (np.array([mhz - bottom, s - left]) / [top - bottom, right - left] * grays.shape).astype(int)
        for s, mhz in cells
    ]
    assert [grays[row, column] > 0.99 for row, column in indices] == [True, False, True, False]
