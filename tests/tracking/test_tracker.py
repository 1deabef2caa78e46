"""The tracker: filtering, association, initiation and timing."""

import dataclasses
import gc
import math
import sys
from collections import defaultdict

import numpy as np
import pytest
from gnuradio.mskai import core
from gnuradio.mskai.messages.reports import BearingReport, StatusReport, convert_report_to_dict, parse_bearing_report
from gnuradio.mskai.tracking.imm import _run_kalman_step
from gnuradio.mskai.tracking.tracker import Tracker

from tests.emitters import generate_reports, make_frame_report, make_no_signal_status, wrap_angle_deg


def run_tracker(reports, **options):
    tracker = Tracker(**options)
    return [*(output for report in reports for output in tracker.process_report(report)), *tracker.flush()]


def collect_tracks(reports, **options):
    by_id = defaultdict(list)
    for output in run_tracker(reports, **options):
        if isinstance(output, BearingReport):
            by_id[output.track_id].append(output)
    return list(by_id.values())


def compute_errors_deg(track, get_truth, key="angles_deg"):
    return np.array([wrap_angle_deg(getattr(report, key)[0] - get_truth(report.elapsed_s)) for report in track])


def compute_rms(values):
    return math.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(("rate", "noise_deg"), [(10, 0.05), (10, 2), (100, 0.4), (1000, 0.02), (1000, 5)])
@pytest.mark.parametrize("speed", [0, 6])
def test_tracker_constant_rate_halves_error_with_consistent_uncertainty(rate, noise_deg, speed):
    def get_truth(time):
        return -80 + speed * time

    (track,) = collect_tracks(generate_reports(lambda time: [get_truth(time)], min(25, 2000 / rate), rate, noise_deg))
    settled = track[len(track) // 5 :]
    errors_deg = compute_errors_deg(settled, get_truth)
    uncertainties_deg = [report.uncertainty_deg[0] for report in settled]
    assert compute_rms(errors_deg) < noise_deg / 2
    assert compute_rms(errors_deg / uncertainties_deg) < 1.5
    assert np.median(uncertainties_deg) < noise_deg * 0.7
    assert track[-1].rate_deg_s == pytest.approx(speed, abs=0.6)


def test_tracker_each_interval_reports_once_at_its_end():
    reports = [
        dataclasses.replace(report, unix_time=1.7e9 + report.elapsed_s)
        for report in generate_reports(lambda _: [20], 2)
    ]
    (track,) = collect_tracks(reports, interval_s=0.25)
    assert [report.elapsed_s for report in track] == [0.25 * index for index in range(1, 9)]
    assert [report.unix_time - 1.7e9 for report in track] == pytest.approx(
        [report.elapsed_s for report in track], abs=1e-5
    )
    assert {(len(report.angles_deg), report.num_sources, report.flags) for report in track} == {(1, 1, ())}


def test_tracker_constant_bias_stays_in_uncertainty():
    (track,) = collect_tracks(generate_reports(lambda _: [20], 5, uncertainty_deg=math.hypot(0.5, 2)))
    assert track[-1].std_deg[0] < 0.15
    assert track[-1].uncertainty_deg[0] == pytest.approx(2, abs=0.01)


def test_tracker_motion_within_frame_raises_uncertainty():
    frames = generate_reports(lambda time: [10 * (time + 0.05)], 5, 10, noise_deg=0.05, num_snapshots=100_000)
    (track,) = collect_tracks(frames)
    assert compute_errors_deg(track[-1:], lambda time: 10 * time) == pytest.approx(0.5, abs=0.1)
    assert track[-1].uncertainty_deg[0] == pytest.approx(0.5, abs=0.05)


def test_tracker_overlapping_frames_count_noise_once():
    (separate,) = collect_tracks(generate_reports(lambda _: [20], 1, noise_deg=0, std_deg=1, num_snapshots=10_000))
    (overlapping,) = collect_tracks(
        generate_reports(lambda _: [20], 1, 1000, noise_deg=0, std_deg=1, num_snapshots=10_000)
    )
    assert overlapping[-1].std_deg[0] == pytest.approx(separate[-1].std_deg[0], rel=0.15)


def test_tracker_understated_noise_adapts_uncertainty():
    (track,) = collect_tracks(generate_reports(lambda _: [20], 10, noise_deg=1, std_deg=0.01))
    errors_deg = compute_errors_deg(track[10:], lambda _: 20)
    assert compute_rms(errors_deg) < 0.5
    assert compute_rms(errors_deg / [report.uncertainty_deg[0] for report in track[10:]]) < 2


@pytest.mark.parametrize(("speed", "method"), [(6, "auto"), (6, 2), (1, "auto")])
def test_tracker_estimated_crossing_keeps_ids(speed, method):
    """At 1 degree a second the two sources are unresolved for longer than forget_s."""
    rng = np.random.default_rng(3)
    times = np.arange(0, 36 / speed, 0.06 / speed)
    angles = np.stack([speed * times - 18, 18 - speed * times], axis=-1)
    steering = np.exp(1j * np.pi * np.arange(5)[:, None] * np.sin(np.radians(angles))[:, None])
    noise = (rng.standard_normal((len(times), 7, 128, 2)) @ [1, 1j]) / math.sqrt(2)
    result = core.estimate(10**0.25 * steering @ noise[:, :2] + noise[:, 2:], method)
    frames = [
        make_frame_report(time, result.angles_deg[index, :count].tolist(), flags=result.flags[index])
        for index, (time, count) in enumerate(zip(times.tolist(), result.num_sources, strict=True))
    ]
    for report, std in zip(frames, result.std_deg.tolist(), strict=True):
        report.std_deg = report.uncertainty_deg = std[: report.num_sources]

    rising, falling = sorted(collect_tracks(frames), key=lambda track: track[0].angles_deg)
    assert compute_rms(compute_errors_deg(rising, lambda time: speed * time - 18)) < 1
    assert compute_rms(compute_errors_deg(falling, lambda time: 18 - speed * time)) < 1
    assert rising[-1].elapsed_s == falling[-1].elapsed_s >= times[-1]


def test_tracker_wide_merge_keeps_two_tracks():
    def get_measured_angles(time):
        angle_deg = 8 * time - 40
        return [0] if abs(angle_deg) < 18 else sorted([angle_deg, -angle_deg])

    frames = list(generate_reports(get_measured_angles, 10, geometry="ring"))
    rising, falling = sorted(collect_tracks(frames), key=lambda track: track[0].angles_deg)
    assert compute_rms(compute_errors_deg(rising, lambda time: 8 * time - 40)) < 1.5
    assert compute_rms(compute_errors_deg(falling, lambda time: 40 - 8 * time)) < 1.5


def test_tracker_silence_coasts_until_forget_s():
    outputs = run_tracker(generate_reports(lambda time: [20] * (time < 1 or 3.5 <= time < 4), 8))
    *track, end_status = outputs
    assert {report.track_id for report in outputs} == {1}
    assert [report.elapsed_s for report in track] == pytest.approx(np.arange(1, 70) / 10)
    assert track[33].unheard_s == pytest.approx(2.41)
    assert track[33].uncertainty_deg[0] > 3 * track[9].uncertainty_deg[0]
    assert (end_status.reason, end_status.elapsed_s, end_status.frames) == ("track_ended", 7.0, 0)


def test_tracker_crossing_180_degrees_wraps():
    (track,) = collect_tracks(generate_reports(lambda time: [170 + 5 * time], 4, geometry="ring"))
    assert max(abs(compute_errors_deg(track, lambda time: 170 + 5 * time))) < 1
    assert all(-180 < report.angles_deg[0] <= 180 for report in track)


def test_tracker_jittered_frequencies_stay_separate():
    rng = np.random.default_rng(2)
    centres = [433.9e6, 433.925e6, 434.4e6]
    reports = [
        dataclasses.replace(report, freq_hz=centre + rng.uniform(-2e3, 2e3), bandwidth_hz=rng.uniform(8e3, 16e3))
        for report in generate_reports(lambda _: [20], 2)
        for centre in centres
    ]
    assert [track[-1].freq_hz for track in collect_tracks(reports)] == pytest.approx(centres, abs=600)


@pytest.mark.parametrize(
    "bands",
    [
        [{"rx_freq": 145e6}, {"rx_freq": 146e6}],
        [{"freq_hz": centre, "bandwidth_hz": 25e3, "band_listed": True} for centre in (145e6, 145.005e6)],
    ],
)
def test_tracker_tunings_and_configured_bands_stay_separate(bands):
    reports = [make_frame_report(index / 100, [20], **bands[index // 50]) for index in range(100)]
    assert len(collect_tracks(reports)) == 2


def test_tracker_flagged_frames_are_ignored():
    assert not run_tracker(generate_reports(lambda _: [20], 2, flags=("poor_fit",)))
    flagged = [make_frame_report(1 + index / 100, [22], flags=("stale_calibration",)) for index in range(400)]
    *track, end_status = run_tracker([*generate_reports(lambda _: [20], 1, noise_deg=0.05), *flagged])
    assert max(abs(compute_errors_deg(track, lambda _: 20))) < 0.3
    assert end_status.reason == "track_ended"


@pytest.mark.parametrize(("rate", "clutter_probability"), [(100, 0.01), (100, 0.2), (1000, 0.05), (100, 1)])
def test_tracker_clutter_starts_and_sustains_no_track(rate, clutter_probability):
    rng = np.random.default_rng(4)

    def get_truth(time):
        return [20] * (time < 1) + [rng.uniform(-90, 90)] * (rng.random() < clutter_probability)

    (track,) = collect_tracks(generate_reports(get_truth, 8, rate))
    assert track[0].elapsed_s <= 0.2
    assert track[-1].elapsed_s < 5


@pytest.mark.parametrize("frames_per_pulse", [1, 5])
@pytest.mark.parametrize("speed", [0, 4])
def test_tracker_pulsed_beacon_gives_one_track(frames_per_pulse, speed):
    def get_truth(time):
        return [speed * time - 30] * (round(time * 100) % 100 < frames_per_pulse)

    (track,) = collect_tracks(generate_reports(get_truth, 15, noise_deg=1))
    assert track[0].elapsed_s < 3.2
    assert track[-1].elapsed_s == 15
    assert compute_rms(compute_errors_deg(track[40:], lambda time: speed * time - 30)) < 1.5


@pytest.mark.parametrize("step_deg", [1, 2.5, 5, 40])
@pytest.mark.parametrize("rate", [10, 200])
def test_tracker_angle_step_settles_within_one_second(step_deg, rate):
    tracks = collect_tracks(generate_reports(lambda time: [10 + step_deg * (time >= 3)], 7, rate, noise_deg=0.2))
    assert len(tracks) <= 2
    settled = [report for report in tracks[-1] if report.elapsed_s >= 4]
    assert len(settled) == 31
    assert max(abs(compute_errors_deg(settled, lambda _: 10 + step_deg))) < 0.4


@pytest.mark.parametrize("rate", [10, 100])
def test_tracker_manoeuvre_gives_one_track(rate):
    def get_truth(time):
        return 40 * math.sin(time)

    (track,) = collect_tracks(generate_reports(lambda time: [get_truth(time)], 12, rate, noise_deg=0.2))
    assert compute_rms(compute_errors_deg(track[5:], get_truth)) < 1


def get_heading_deg(time):
    return 30 * min(max(time - 1, 0), 7)


@pytest.mark.parametrize("heading_interval_s", [0.001, 0.2, 1])
def test_tracker_stepped_heading_keeps_track(heading_interval_s):
    def get_heading(time):
        return get_heading_deg(time - time % heading_interval_s)

    (track,) = collect_tracks(
        generate_reports(lambda time: [350 - get_heading_deg(time)], 11, heading=get_heading, geometry="ring")
    )
    errors_deg = compute_errors_deg(track, lambda _: 350, "azimuth_deg")
    assert max(abs(errors_deg)) < 1 + 35 * heading_interval_s
    assert np.mean(abs(errors_deg) < 3 * np.array([report.uncertainty_deg[0] for report in track])) > 0.85
    assert abs(errors_deg[-1]) < 0.3
    assert track[-1].angles_deg[0] == pytest.approx(140, abs=0.3)


def test_tracker_emitter_behind_ula_keeps_azimuth():
    def get_measured_angles(time):
        return [math.degrees(math.asin(math.sin(math.radians(20 - get_heading_deg(time)))))]

    (track,) = collect_tracks(generate_reports(get_measured_angles, 9, noise_deg=0.1, heading=get_heading_deg))
    assert max(abs(compute_errors_deg(track, lambda _: 20, "azimuth_deg"))) < 1
    assert track[-1].angles_deg[0] == pytest.approx(get_measured_angles(9)[0], abs=0.2)


def test_tracker_lost_heading_preserves_azimuth():
    reports = [make_frame_report(index / 100, [20], heading_deg=1 if index < 100 else None) for index in range(200)]
    from_north, from_array = collect_tracks(reports)
    assert from_north[-1].azimuth_deg == pytest.approx([21])
    assert (from_array[-1].angles_deg, from_array[-1].azimuth_deg) == (pytest.approx([20]), None)


def test_tracker_status_split_or_delay_changes_nothing():
    reports = list(generate_reports(lambda time: [20 + time] * (time % 6 < 1), 8.5))
    bearings = [report for report in reports if isinstance(report, BearingReport)]
    batched = [*bearings[:100], make_no_signal_status(1, 500), *bearings[100:], make_no_signal_status(7, 150)]
    late = [*bearings, *(report for report in reports if isinstance(report, StatusReport))]
    early = sorted(reports, key=lambda report: report.elapsed_s - 0.2 * isinstance(report, StatusReport))
    assert run_tracker(reports)[-1].elapsed_s == 8.5
    assert run_tracker(reports) == run_tracker(batched) == run_tracker(late) == run_tracker(early)


@pytest.mark.parametrize("seconds", [0.5, 5])
def test_tracker_restart_ends_tracks_without_id_reuse(seconds):
    reports = list(generate_reports(lambda _: [20], seconds))
    outputs = run_tracker(reports + reports)
    count = round(seconds * 10)
    assert [report.track_id for report in outputs] == [1] * (count + 1) + [2] * count
    assert outputs[count].reason == "track_ended"


def test_tracker_stale_status_keeps_output():
    reports = list(generate_reports(lambda _: [20], 1))
    assert collect_tracks([*reports[:10], make_no_signal_status(500.0), *reports[10:]])[-1][-1].elapsed_s == 1


def test_tracker_without_elapsed_s_uses_unix_time():
    reports = [
        dataclasses.replace(report, elapsed_s=None, unix_time=2e9 + report.elapsed_s)
        for report in generate_reports(lambda _: [20], 1)
    ]
    (track,) = collect_tracks(reports)
    assert [report.unix_time - 2e9 for report in track] == pytest.approx(np.arange(1, 11) / 10, abs=1e-5)
    assert "elapsed_s" not in convert_report_to_dict(track[0])


@pytest.mark.parametrize("invalid_value", [math.nan, math.inf, -1e300, 1e300, 0.0, -1.0])
def test_tracker_invalid_values_give_finite_reports(invalid_value):
    list_keys = ["angles_deg", "std_deg", "uncertainty_deg", "azimuth_deg"]
    for key in [*list_keys, "elapsed_s", "freq_hz", "bandwidth_hz", "rx_freq"]:
        messages = [{"angles_deg": [20.0], "elapsed_s": index / 50} for index in range(40)]
        for message in messages[10:20]:
            message[key] = [invalid_value] if key in list_keys else invalid_value
        last = collect_tracks(map(parse_bearing_report, messages))
        assert any(track[-1].angles_deg == pytest.approx([20], abs=0.1) for track in last)
        assert all(
            math.isfinite(report.angles_deg[0] + report.uncertainty_deg[0]) for track in last for report in track
        )


@pytest.mark.slow
def test_tracker_unique_bands_use_bounded_memory():
    rng = np.random.default_rng(5)
    tracker, block_counts = Tracker(forget_s=3600), []
    for index in range(2560):
        band = {"freq_hz": 1e5 * index * (index % 2), "bandwidth_hz": 1e3}
        list(tracker.process_report(make_frame_report(index / 2500, [rng.uniform(-90, 90)], **band)))
        if index in (1919, 2559):  # Every table is full, and at the same phase of its batched eviction.
            gc.collect()
            block_counts.append(sys.getallocatedblocks())
    assert block_counts[1] - block_counts[0] < 2000


@pytest.mark.parametrize("options", [{"interval_s": 0}, {"forget_s": math.nan}, {"forget_s": "3"}])
def test_tracker_invalid_option_raises_with_name(options):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(options))} must be a number"):
        Tracker(**options)


def test_tracker_duplicate_tracks_merge():
    """Two emitters alternate, and one moves to the bearing of the other."""

    def get_truth(time):
        return [min(4 * time, 20) if time % 0.4 < 0.2 else 20]

    outputs = run_tracker(generate_reports(get_truth, 12, noise_deg=1), forget_s=60)
    assert len({report.track_id for report in outputs if report.elapsed_s == 2}) == 2
    assert len([report for report in outputs if report.elapsed_s == 12]) == 1


def test_tracker_close_concurrent_emitters_stay_separate():
    assert [
        track[-1].elapsed_s for track in collect_tracks(generate_reports(lambda _: [20, 20.6], 2, noise_deg=0.05))
    ] == [
        2,
        2,
    ]


def test_tracker_single_outlier_is_rejected():
    (track,) = collect_tracks(generate_reports(lambda time: [20 + 2.5 * (time == 0.99)], 2, noise_deg=0.05))
    assert max(abs(compute_errors_deg(track, lambda _: 20))) < 0.1


def test_tracker_return_in_clutter_keeps_id():
    rng = np.random.default_rng(6)
    (track,) = collect_tracks(generate_reports(lambda time: [20] * (time % 3 < 1) + [rng.uniform(-90, 0)], 4))
    assert track[-1].unheard_s < 0.1


def test_tracker_masked_neighbour_keeps_both_tracks():
    def get_truth(time):
        return [4 * time - 16] + [0] * (abs(4 * time - 16) > 8)

    strong, weak = collect_tracks(generate_reports(get_truth, 8, noise_deg=0.05), forget_s=2)
    assert max(report.unheard_s for report in strong) < 0.5
    assert (weak[-1].elapsed_s, weak[-1].angles_deg) == (8, pytest.approx([0], abs=0.1))


def test_tracker_flagged_crossing_keeps_tracks():
    reports = list(generate_reports(lambda time: [2 * time - 8, 8 - 2 * time], 8, noise_deg=0.1))
    for report in reports[200:600]:
        report.flags = ("poor_fit",)
    assert [track[-1].angles_deg[0] for track in collect_tracks(reports)] == pytest.approx([8, -8], abs=0.2)


def test_kalman_step_white_noise_acceleration_matches_matrix_form():
    interval_s, process_noise_density, measured_deg, measurement_variance = 0.5, 50.0, 14.0, 2.0
    mean, covariance = np.array([10.0, 3.0]), np.array([[1.5, 0.4], [0.4, 0.8]])
    prior = (*mean, *covariance[np.triu_indices(2)])
    posterior, _ = _run_kalman_step(prior, interval_s, process_noise_density, measured_deg, measurement_variance)

    transition = np.array([[1, interval_s], [0, 1]])
    unit_process_noise = np.array([[interval_s**3 / 3, interval_s**2 / 2], [interval_s**2 / 2, interval_s]])
    mean = transition @ mean
    covariance = transition @ covariance @ transition.T + process_noise_density * unit_process_noise
    gain = covariance[0] / (covariance[0, 0] + measurement_variance)
    expected_mean = mean + gain * (measured_deg - mean[0])
    expected_covariance = covariance - np.outer(gain, covariance[0])
    assert posterior == pytest.approx((*expected_mean, *expected_covariance[np.triu_indices(2)]))
