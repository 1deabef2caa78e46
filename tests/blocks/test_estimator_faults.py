"""Estimator response to hardware and signal faults. Default scene: 4-element ULA, one source at 20 degrees, 20 dB."""

import numpy as np
import pmt
import pytest

from tests import scenes
from tests.estimator import get_flags, run_estimator
from tests.flowgraphs import make_rx_time, make_tag
from tests.outcomes import filter_bearings, list_frame_outcomes
from tests.scenes import RECOMMENDED_OPTIONS, generate_sample_stream

FRAME_LENGTH = 4096
parametrize_options = pytest.mark.parametrize("options", [{}, RECOMMENDED_OPTIONS], ids=["default", "recommended"])


def make_double_tag(offset, key, value):
    return make_tag(offset, key, pmt.from_double(value))


@parametrize_options
def test_phase_jump_sets_poor_fit(options):
    samples = generate_sample_stream(2 * FRAME_LENGTH)
    samples[2:, FRAME_LENGTH:] *= 1j
    assert [get_flags(record) for record in run_estimator(samples, FRAME_LENGTH, **options)] == [set(), {"poor_fit"}]


def test_retune_drops_frame_and_updates_spacing():
    samples = np.hstack(
        [
            generate_sample_stream(FRAME_LENGTH + 1000, spacing=0.5),
            generate_sample_stream(2 * FRAME_LENGTH, spacing=0.25),
        ]
    )
    tags = [
        make_double_tag(0, "rx_freq", 299_792_458),
        make_double_tag(FRAME_LENGTH + 1000, "rx_freq", 299_792_458 / 2),
    ]
    records = run_estimator(samples, FRAME_LENGTH, spacing_m=0.5, center_freq=1e8, tags=tags)
    assert list_frame_outcomes(records, FRAME_LENGTH) == [
        (0, "doa"),
        (FRAME_LENGTH, "discontinuity"),
        (FRAME_LENGTH + 1000, "doa"),
        (2 * FRAME_LENGTH + 1000, "doa"),
    ]
    assert [record["angles_deg"][0] for record in filter_bearings(records)] == pytest.approx([20] * 3, abs=0.1)
    assert [record["rx_freq"] for record in filter_bearings(records)] == [299_792_458, 149_896_229, 149_896_229]


@pytest.mark.parametrize(
    ("lost_sample_count", "expected", "expected_times_us"),
    [
        (
            500,
            [(0, "doa"), (FRAME_LENGTH, "discontinuity"), (5000, "doa"), (5000 + FRAME_LENGTH, "doa")],
            [0, 5500, 5500 + FRAME_LENGTH],
        ),
        (0, [(0, "doa"), (FRAME_LENGTH, "doa"), (2 * FRAME_LENGTH, "doa")], [0, FRAME_LENGTH, 2 * FRAME_LENGTH]),
    ],
)
def test_rx_time_restarts_framing_only_after_sample_loss(lost_sample_count, expected, expected_times_us):
    tags = [
        make_double_tag(0, "rx_rate", 1e6),
        make_tag(0, "rx_time", make_rx_time(100)),
        make_double_tag(0, "rx_freq", 1e9),
    ]
    tags += [
        make_tag(5000, "rx_time", make_rx_time(100, (5000 + lost_sample_count) / 1e6)),
        make_double_tag(5000, "rx_rate", 1e6),
    ]
    records = run_estimator(
        generate_sample_stream(5000 + 2 * FRAME_LENGTH),
        FRAME_LENGTH,
        tags=[*tags, make_double_tag(5000, "rx_freq", 1e9)],
    )
    assert list_frame_outcomes(records, FRAME_LENGTH) == expected
    assert [record["rx_time"] for record in filter_bearings(records)] == [
        (100, pytest.approx(time_us / 1e6)) for time_us in expected_times_us
    ]


@parametrize_options
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("gain", [0, 1, 10], ids=["zeros", "noise", "loud noise"])
def test_dead_channel_is_flagged_and_logged_once(options, reverse, gain, capfd):
    samples = generate_sample_stream(3 * FRAME_LENGTH)
    samples[2] = gain * generate_sample_stream(3 * FRAME_LENGTH, [], seed=1)[0]
    records = run_estimator(samples, FRAME_LENGTH, reverse_channels=reverse, **options)
    assert ["weak_channel" in get_flags(record) for record in records] == [True] * 3
    assert capfd.readouterr().out.count("channel 2 ") == 1


def test_single_active_channel_reports_no_signal():
    (record,) = run_estimator(generate_sample_stream(FRAME_LENGTH, size=2) * [[1], [0]], FRAME_LENGTH)
    assert (record["reason"], list(record["channels"])) == ("no_signal", [1])


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("length", [FRAME_LENGTH, 100_000])
def test_nonfinite_sample_drops_only_its_frame(value, length):
    samples = generate_sample_stream(3 * length)
    samples[3, length + 5] = value
    assert list_frame_outcomes(run_estimator(samples, length), length) == [
        (0, "doa"),
        (length, "bad_samples"),
        (2 * length, "doa"),
    ]


@parametrize_options
def test_noise_at_any_power_reports_no_signal(options):
    samples = generate_sample_stream(20 * FRAME_LENGTH, []) * 10 ** (np.array([[0], [1], [0.3], [1]]) / 20)
    samples[:, 10 * FRAME_LENGTH + 1234 :] *= 10
    assert list_frame_outcomes(run_estimator(samples, FRAME_LENGTH, "auto", **options), FRAME_LENGTH) == [
        (k * FRAME_LENGTH, "no_signal") for k in range(20)
    ]


@parametrize_options
def test_bursts_give_bearings_only_in_overlapping_frames(options):
    samples, bursts = generate_sample_stream(400_000, []), {50_000: 20, 150_000: -30, 250_000: 20, 350_000: -30}
    for start, angle in bursts.items():
        samples[:, start : start + 1000] = generate_sample_stream(1000, [angle], seed=start)
    angles_by_offset = {
        record["offset"]: record["angles_deg"]
        for record in filter_bearings(run_estimator(samples, 256, "auto", **options))
    }
    expected_by_offset = {
        k: angle for start, angle in bursts.items() for k in range(start // 256 * 256, start + 1000, 256)
    }
    assert {k: list(angles) for k, angles in angles_by_offset.items()} == {
        k: [pytest.approx(angle_deg, abs=1)] for k, angle_deg in expected_by_offset.items()
    }


def test_remove_dc_cancels_offset():
    samples = generate_sample_stream(FRAME_LENGTH) / 10 + 3
    assert abs(run_estimator(samples, FRAME_LENGTH, remove_dc=False)[0]["angles_deg"][0]) < 3
    for options in {}, {"remove_dc": True}:
        assert run_estimator(samples, FRAME_LENGTH, **options)[0]["angles_deg"] == pytest.approx([20], abs=0.1)


def test_spatial_aliasing_sets_ambiguous_and_logs_sector(capfd):
    records = run_estimator(generate_sample_stream(3 * FRAME_LENGTH, [50], spacing=0.75), FRAME_LENGTH, spacing=0.75)
    assert [get_flags(record) for record in records] == [{"ambiguous"}] * 3
    log = capfd.readouterr().out
    assert log.count("41.8 degrees") == log.count("set sector_deg") == 1


@parametrize_options
def test_phase_step_outside_visible_region_sets_out_of_range(options):
    (record,) = run_estimator(
        generate_sample_stream(FRAME_LENGTH, [90], spacing=0.9 / (2 * np.pi)), FRAME_LENGTH, spacing=0.1, **options
    )
    assert (list(record["angles_deg"]), get_flags(record)) == ([90], {"out_of_range"})


@pytest.mark.parametrize("options", [RECOMMENDED_OPTIONS, {"subarray_size": 3}])
@pytest.mark.parametrize("phase", [0, 1.5, 3])
def test_decorrelation_resolves_coherent_multipath(options, phase):
    samples = generate_sample_stream(
        FRAME_LENGTH, [-5, 20], [14, 20], correlation=scenes.make_coherent_correlation(phase)
    )
    assert abs(run_estimator(samples, FRAME_LENGTH, remove_dc=False)[0]["angles_deg"][0] - 20) > 1
    (record,) = run_estimator(samples, FRAME_LENGTH, 2, **options)
    assert (list(record["angles_deg"]), get_flags(record)) == (pytest.approx([-5, 20], abs=0.3), set())


@parametrize_options
def test_sources_20_db_apart_are_resolved(options):
    (record,) = run_estimator(
        generate_sample_stream(FRAME_LENGTH, [-30, 20], [40, 20]), FRAME_LENGTH, "auto", **options
    )
    assert record["angles_deg"] == pytest.approx([-30, 20], abs=0.1)
    assert record["power_db"] == pytest.approx([40, 20], abs=0.3)


def test_reverse_channels_corrects_reversed_cables():
    samples = generate_sample_stream(FRAME_LENGTH)[::-1]
    angles = [
        run_estimator(samples, FRAME_LENGTH, reverse_channels=reverse)[0]["angles_deg"][0] for reverse in (False, True)
    ]
    assert angles == pytest.approx([-20, 20], abs=0.1)


@pytest.mark.parametrize("realtime", [True, False])
def test_overload_skips_frames_only_in_realtime(realtime, capfd):
    # At this sample rate the stream lasts microseconds, so processing always falls behind.
    records = run_estimator(generate_sample_stream(200 * 64, size=5), 64, 2, sample_rate=1e10, realtime=realtime)
    offsets, reasons = zip(*list_frame_outcomes(records, 64), strict=True)
    assert offsets == tuple(range(0, 200 * 64, 64))
    assert set(reasons) == ({"doa", "skipped"} if realtime else {"doa"})
    assert capfd.readouterr().out.count("skipping frames") == realtime
