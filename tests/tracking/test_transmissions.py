"""One track for each emitter: multipath, bursts, tones and the `track_ended` status."""

import math

import numpy as np
import pytest
from gnuradio.mskai.messages.reports import BearingReport, StatusReport
from gnuradio.mskai.tracking.tracker import Tracker

from tests.emitters import (
    FRAME_DURATION_S,
    generate_reports,
    make_band_report,
    make_frame_report,
    make_no_signal_status,
    wrap_angle_deg,
)

FRAME_RATE_HZ = 1 / FRAME_DURATION_S
MULTIPATH_FIELDS = {"std_deg": 0.1, "uncertainty_deg": 5, "geometry": "ring"}


def run_tracker(reports, **options):
    """Return the track reports and the `track_ended` statuses."""
    tracker = Tracker(**options)
    outputs = [*(output for report in reports for output in tracker.process_report(report)), *tracker.end_tracks()]
    return [report for report in outputs if isinstance(report, BearingReport)], [
        report for report in outputs if isinstance(report, StatusReport)
    ]


@pytest.mark.parametrize(("oscillation_hz", "uncertainty_deg"), [(0.5, 6), (1, 6), (3, 6), (0.5, 1), (1, 1)])
def test_coasting_oscillating_bearing_damps_rate(oscillation_hz, uncertainty_deg):
    """The signal stops at several phases of the oscillation. Extrapolating 50 deg/s would err by 150 degrees."""
    for seconds in 0.4, 2, 2.2, 2.4, 2.6:

        def get_truth(time, seconds=seconds):
            return [20 + 8 * math.sin(2 * math.pi * oscillation_hz * time)] * (time < seconds)

        options = MULTIPATH_FIELDS | {"uncertainty_deg": uncertainty_deg}
        reports, end_statuses = run_tracker(generate_reports(get_truth, seconds + 3, FRAME_RATE_HZ, 0.1, **options))
        assert max(abs(report.angles_deg[0] - 20) for report in reports) < 20
        assert len(end_statuses) == 1 or uncertainty_deg < 6


def test_coasting_constant_rate_extrapolates():
    reports, _ = run_tracker(
        generate_reports(lambda time: [10 * time] * (time < 4), 7, FRAME_RATE_HZ, 0.1, uncertainty_deg=1.2)
    )
    assert reports[-1].unheard_s > 2.8
    assert reports[-1].angles_deg[0] == pytest.approx(10 * reports[-1].elapsed_s, abs=1.5)


def test_coasting_drift_within_bias_damps_rate():
    reports, _ = run_tracker(
        generate_reports(lambda time: [5 * time] * (time < 3), 6, FRAME_RATE_HZ, 0.1, **MULTIPATH_FIELDS)
    )
    first_coasting = next(report for report in reports if report.unheard_s > 0.1)
    assert reports[-1].angles_deg[0] - first_coasting.angles_deg[0] < 0.6 * first_coasting.rate_deg_s * 2.8


def test_initiation_simultaneous_emitters_confirms_all():
    frames = [make_band_report(index, 0, 2000, [-100, 20, 130], [0, 0, 0]) for index in range(4)]
    assert len(run_tracker(frames)[1]) == 3


def test_association_equal_azimuths_uses_elevation():
    fields = {"elevation_uncertainty_deg": [1, 1], "uncertainty_deg": 1}
    frames = [
        make_frame_report(index / 50, [20, 20.2], elevation_deg=[10, 60][:: (-1) ** index], **fields)
        for index in range(50)
    ]
    assert [report.elevation_deg[0] for report in run_tracker(frames)[0][-2:]] == pytest.approx([10, 60])


def get_nlos_angles(time):
    return [-100 if 3 < time < 8 else 20]


def test_multipath_continuous_signal_gives_one_track():
    reports, end_statuses = run_tracker(generate_reports(get_nlos_angles, 12, FRAME_RATE_HZ, 4, **MULTIPATH_FIELDS))
    assert len(end_statuses) == 1
    assert [report.angles_deg[0] for report in reports if report.elapsed_s >= 9] == pytest.approx([20] * 31, abs=4)


def test_multipath_outliers_are_rejected():
    reports, end_statuses = run_tracker(
        generate_reports(lambda time: [20 if time % 1 < 0.8 else 90], 8, FRAME_RATE_HZ, 4, **MULTIPATH_FIELDS)
    )
    assert len(end_statuses) == 1
    assert max(abs(report.angles_deg[0] - 20) for report in reports) < 8


@pytest.mark.parametrize(
    ("get_truth", "noise_deg"),
    [
        (
            lambda time: [[20], [], [-100], []][int(time % 2 // 1 * 2 + (time % 1 > 0.85))],
            4,
        ),  # Alternating, with a gap.
        (lambda time: [20 if time % 2 < 1 else -100], 0.1),  # Alternating without a gap, in static multipath.
        (lambda time: [20] + [-100] * (time > 1), 4),  # Concurrent.
    ],
)
def test_multipath_two_cochannel_emitters_give_two_tracks(get_truth, noise_deg):
    _, end_statuses = run_tracker(generate_reports(get_truth, 6, FRAME_RATE_HZ, noise_deg, **MULTIPATH_FIELDS))
    assert [report.angle_deg for report in end_statuses] == pytest.approx([20, -100], abs=4)


def test_multipath_dominant_reflection_gives_one_track():
    echo_masks = [[1, 0] if 8 < index < 16 else [0, 1] for index in range(100)]
    frames = [make_band_report(index, 0, 9, [20, 130], [0, 0], is_echo=mask) for index, mask in enumerate(echo_masks)]
    assert [report.angle_deg for report in run_tracker(frames)[1]] == pytest.approx([20], abs=1)


def test_track_report_mixed_sources_uses_own_primary_values():
    rng = np.random.default_rng(1)
    frames = [
        make_frame_report(
            index / 50,
            [-60, -20, 10, 50],
            flags=("poor_fit",),
            usable=[0, 1, 1, 1],
            is_echo=[0, 0, 1, 0],
            power_db=[0.0, -1.0, -2.0, -3.0],
            elevation_deg=[5, rng.normal(45, 2), 5, rng.normal(20, 2)],
            elevation_uncertainty_deg=[9, 2, 9, 3],
        )
        for index in range(50)
    ]
    first, second = run_tracker(frames)[0][-2:]
    assert (first.angles_deg, second.angles_deg) == (pytest.approx([-20]), pytest.approx([50]))
    assert (first.power_db, second.power_db) == ([-1], [-3])
    assert first.elevation_deg + second.elevation_deg == pytest.approx([45, 20], abs=1)
    assert first.elevation_uncertainty_deg + second.elevation_uncertainty_deg == pytest.approx([2, 3])
    assert (second.usable, second.is_echo, second.flags, second.primary_indices) == ([1], [0], (), [0])


def test_track_report_rotated_ula_keeps_field_of_view():
    reports, _ = run_tracker(
        generate_reports(lambda time: [170 + 5 * time] * (time < 1.8), 4.5, noise_deg=0.05, broadside_deg=90.0)
    )
    assert reports[10].angles_deg[0] == pytest.approx(175.5, abs=0.2)
    assert reports[39].angles_deg[0] == pytest.approx(170, abs=0.5)  # the mirror image of 190


@pytest.mark.parametrize("is_stream_end", [False, True])
@pytest.mark.parametrize("frames", [1, 2])
def test_burst_strong_gives_track(frames, is_stream_end):
    burst = [make_band_report(10 + index, 0, 9, [40], [-9], snr_db=[14.0]) for index in range(frames)]
    reports, (end_status,) = run_tracker(burst if is_stream_end else [*burst, make_no_signal_status(5.0)])
    assert reports[0].elapsed_s < 0.5
    assert (end_status.start_s, end_status.duration_s, end_status.angle_deg) == pytest.approx(
        (0.27, frames * FRAME_DURATION_S, 40)
    )


def test_burst_weak_or_isolated_gives_no_track():
    assert run_tracker([make_band_report(10, 0, 9, [40], [-9], snr_db=[1.0]), make_no_signal_status(5.0)]) == ([], [])
    assert run_tracker([make_band_report(index, 0, 9, [40], [-9], usable=[index == 19]) for index in range(20)]) == (
        [],
        [],
    )


def test_burst_wideband_needs_equal_energy():
    assert len(run_tracker([make_band_report(10, 0, 80, [40], [-9], snr_db=[1.0]), make_no_signal_status(5.0)])[1]) == 1


def test_burst_two_tones_gives_one_track():
    _, (end_status,) = run_tracker([make_band_report(10, 0, 9, [40], [-9]), make_band_report(10, 100, 9, [40.3], [-8])])
    assert (end_status.freq_hz, end_status.bandwidth_hz) == (434.05e6, 109e3)


def test_track_band_split_tones_resets():
    _, end_statuses = run_tracker(make_band_report(index, khz, 9, [40], [0]) for index in range(14) for khz in (0, 150))
    assert [(report.freq_hz, report.bandwidth_hz) for report in end_statuses] == [(434e6, 9e3), (434.15e6, 9e3)]


def test_track_band_large_drift_is_followed():
    """The bearings scatter too much for the direction to associate consecutive bands."""
    frames = [
        make_band_report(index, index / 5, 9, [8 * (-1) ** index], [0], **MULTIPATH_FIELDS) for index in range(300)
    ]
    _, (end_status,) = run_tracker(frames)
    assert end_status.freq_hz == pytest.approx(434.06e6, abs=5e3)


def test_end_status_final_carrier_keeps_speech_bandwidth():
    _, (end_status,) = run_tracker(
        make_band_report(index, 0, 7 if index < 40 else 0.6, [40], [0]) for index in range(60)
    )
    assert end_status.bandwidth_hz == 7e3


@pytest.mark.parametrize(("outage_s", "count"), [(0.5, 1), (2, 3)])
def test_heading_outage_leaves_no_duplicate_track(outage_s, count):
    headings = [None if index == 0 or 0 < index * FRAME_DURATION_S - 2 < outage_s else 30 for index in range(300)]
    reports, end_statuses = run_tracker(
        make_band_report(index, 0, 9, [40], [0], heading_deg=heading) for index, heading in enumerate(headings)
    )
    assert len(end_statuses) == count
    assert len(reports) - len({report.elapsed_s for report in reports}) <= count - 1


def test_end_status_after_silence_describes_last_detection():
    fields = {"heading_deg": 300, "snr_db": [17.0]}
    frames = [
        make_band_report(
            index,
            25,
            9,
            [index * FRAME_DURATION_S * 10],
            [index % 2 * 2 - 31],
            unix_time=2e9 + index * FRAME_DURATION_S,
            **fields,
        )
        for index in range(100, 200)
    ]
    _, (end_status,) = run_tracker([*frames, make_no_signal_status(20.0)])
    assert (end_status.elapsed_s, end_status.unix_time) == pytest.approx((8.4, 2e9 + 8.4), abs=1e-3)
    assert (end_status.start_s, end_status.duration_s) == pytest.approx((2.7, 2.7))
    assert (end_status.freq_hz, end_status.bandwidth_hz, end_status.power_db, end_status.snr_db) == (
        434.025e6,
        9e3,
        -30,
        17,
    )
    assert (end_status.angle_deg, wrap_angle_deg(end_status.azimuth_deg - 300)) == pytest.approx(
        (53.73, 53.73), abs=0.1
    )
    assert end_status.uncertainty_deg == pytest.approx(1, abs=0.05)
