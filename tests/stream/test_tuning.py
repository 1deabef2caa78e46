"""Retunes, gaps and timestamps in the estimator's reports."""

import numpy as np
import pytest
from gnuradio.mskai.messages.timestamps import WallClock
from gnuradio.mskai.stream.tuning import StreamDiscontinuity, TuningState

from tests import scenes
from tests.outcomes import filter_bearings, list_frame_outcomes
from tests.stream.harness import StreamEstimatorHarness

SAMPLES = scenes.generate_sample_stream(1000)
UNIX_TIME_S = 1_800_000_000


def make_started_tuning(*arguments):
    tuning = TuningState(*arguments)
    tuning.advance_offset(10)
    return tuning


def make_frequency_tags(*values):
    return [(0, "rx_freq", value) for value in values]


def test_tuning_after_setter_only_first_tag_is_retune():
    tuning = make_started_tuning(1e8, None)
    changes = [
        tuning.set_tuning(2e8, None),
        tuning.process_tags(make_frequency_tags(2e8)),
        tuning.process_tags(make_frequency_tags(2e8 + 0.005)),
    ]
    assert changes == [StreamDiscontinuity.RETUNE, StreamDiscontinuity.RETUNE, StreamDiscontinuity.NONE]


def test_tuning_sequential_channel_tags_retune_until_equal():
    tuning = make_started_tuning(4e8, None)
    changes = [
        tuning.process_tags(make_frequency_tags(*values)) for values in [(4e8, 4e8), (4e8, 3e8), (3e8, 3e8), (3e8, 3e8)]
    ]
    assert changes == [
        StreamDiscontinuity.NONE,
        StreamDiscontinuity.RETUNE,
        StreamDiscontinuity.RETUNE,
        StreamDiscontinuity.NONE,
    ]
    assert tuning.center_freq == 3e8


@pytest.mark.parametrize(("hold", "expected"), [(True, 40), (False, 90)])
def test_hold_center_freq_conflicting_tag_is_logged_and_ignored(hold, expected):
    samples = scenes.generate_sample_stream(1000, [40], spacing=0.05 * 2.4e9 / 299_792_458)
    estimator = StreamEstimatorHarness(400, spacing_m=0.05, center_freq=2.4e9, hold_center_freq=hold)
    records = estimator.process_samples(samples, [(0, "rx_freq", 4e8), (100, "rx_freq", 4e8), (500, "rx_freq", 4.01e8)])
    assert list_frame_outcomes(records, 400) == [(0, "doa"), (400, "discontinuity"), (500, "doa")]
    assert [record["angles_deg"][0] for record in filter_bearings(records)] == pytest.approx([expected] * 2, abs=0.3)
    assert "the rx_freq tag says 400000000 Hz and center_freq 2400000000" in estimator.log_messages[0]
    assert "hold_center_freq" in estimator.log_messages[0]


def test_hold_center_freq_setter_still_applies():
    estimator = StreamEstimatorHarness(500, center_freq=2.4e9, hold_center_freq=True)
    estimator.process_samples(SAMPLES, make_frequency_tags(4e8))
    estimator.update_settings({"center_freq": 2.5e9})
    assert {record["rx_freq"] for record in estimator.process_samples(SAMPLES, [(1000, "rx_freq", 5e8)])} == {2.5e9}


@pytest.mark.parametrize("by_tag", [True, False])
def test_settling_after_start_or_retune_gives_no_bearing(by_tag):
    estimator = StreamEstimatorHarness(200, center_freq=4e8, settle_samples=201)
    records = estimator.process_samples(SAMPLES[:, :900])
    if not by_tag:
        estimator.update_settings({"center_freq": 3e8})
    records += estimator.process_samples(SAMPLES[:, :600], [(900, "rx_freq", 3e8)] * by_tag)
    records += estimator.process_samples(SAMPLES[:, :200], [(1500, "rx_time", (5, 0.0))])
    expected = "settling settling doa doa discontinuity settling settling doa doa"
    assert [outcome for _, outcome in list_frame_outcomes(records, 200)] == expected.split()


@pytest.mark.parametrize(("lost", "outcome"), [(0.4, "doa"), (1, "discontinuity"), (-1, "discontinuity")])
def test_rx_time_one_lost_sample_is_discontinuity(lost, outcome):
    tags = [(0, "rx_time", (5, 0.0)), (100, "rx_time", (5, (100 + lost) / 1e6))]
    assert list_frame_outcomes(StreamEstimatorHarness(500, sample_rate=1e6).process_samples(SAMPLES, tags), 500)[0] == (
        0,
        outcome,
    )


@pytest.mark.parametrize("bands", [None, [(1e9, 2e5)]])
def test_retune_long_frame_discards_accumulated_sums(bands):
    before, after = scenes.generate_sample_stream(2**15, [-40], 30), scenes.generate_sample_stream(2**15, [20])
    estimator = StreamEstimatorHarness(2**17, sample_rate=1e6, center_freq=1e9, bands=bands)
    for _ in range(3):
        estimator.process_samples(before)
    estimator.process_samples(before[:, :10])
    estimator.update_settings({"center_freq": 1.00001e9})
    records = [record for _ in range(4) for record in estimator.process_samples(after)]
    assert [record["angles_deg"] for record in filter_bearings(records)] == [pytest.approx([20], abs=0.1)]


def test_elapsed_s_counts_gaps_and_ignores_clock_steps():
    tags = [(0, "rx_time", (5, 0.0)), (200, "rx_time", (10, 0.0)), (400, "rx_rate", 50.0)]
    tags += [(600, "rx_time", (1, 0.0)), (800, "rx_time", (UNIX_TIME_S, 0.5))]
    records = StreamEstimatorHarness(200, sample_rate=100).process_samples(SAMPLES, tags)
    assert [record["elapsed_s"] for record in records] == pytest.approx([0, 5, 7, 11, 15])
    assert [record.get("unix_time") for record in records] == [None] * 4 + [UNIX_TIME_S + 0.5]


def test_discontinuity_status_has_time_before_gap():
    tags = [(0, "rx_time", (UNIX_TIME_S, 0.0)), (500, "rx_time", (UNIX_TIME_S + 60, 0.0))]
    status = StreamEstimatorHarness(400, sample_rate=100).process_samples(SAMPLES, tags)[1]
    assert (status["reason"], status["elapsed_s"], status["unix_time"]) == ("discontinuity", 4, UNIX_TIME_S + 4)


def test_wall_clock_jitter_and_pause_give_uniform_times():
    now_s, rng = UNIX_TIME_S, np.random.default_rng(1)
    estimator = StreamEstimatorHarness(100, sample_rate=1000)
    estimator.restart_stream(0, WallClock(lambda: now_s))
    expected_times_s, unix_times_s = [], []
    for frame in range(20):
        expected_times_s.append(UNIX_TIME_S + frame / 10 + 4 * (frame >= 10))
        now_s = expected_times_s[-1] + 0.1 + rng.uniform(0, 0.05)
        unix_times_s += [record["unix_time"] for record in estimator.process_samples(SAMPLES[:, :100])]
    assert unix_times_s == pytest.approx(expected_times_s, abs=0.05, rel=0)
    assert np.diff(unix_times_s[:10]) == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("sample_rate", [1, None])
def test_wall_clock_fast_stream_stays_within_run(sample_rate):
    now_s = UNIX_TIME_S
    estimator = StreamEstimatorHarness(100, sample_rate=sample_rate)
    estimator.restart_stream(0, WallClock(lambda: now_s))
    unix_times_s = []
    for _ in range(3):
        now_s += 0.01
        unix_times_s += [record["unix_time"] for record in estimator.process_samples(SAMPLES)]
    assert unix_times_s == sorted(unix_times_s)
    assert UNIX_TIME_S <= unix_times_s[0] <= unix_times_s[-1] <= now_s


@pytest.mark.parametrize("radio_tags", [True, False])
def test_retune_request_keeps_tagged_frequency_and_flags_bearings(radio_tags):
    estimator = StreamEstimatorHarness(250, center_freq=2e8, spacing=0.3)
    estimator.process_samples(SAMPLES, make_frequency_tags(2e8) * radio_tags)
    estimator.update_settings({"center_freq": 3e8})
    records = estimator.process_samples(SAMPLES, [(1250, "rx_freq", 2e8), (1500, "rx_freq", 3e8)] * radio_tags)
    expected = [(2e8, True) if radio_tags else (3e8, False)] * 2 + [(3e8, False)] * 2
    assert [(record["rx_freq"], "stale_calibration" in record["flags"]) for record in records] == expected


UHD_TAGS = [(0, "rx_freq", 460e6), (0, "rx_time", (0, 0.0))]
FILTER_TAGS = [(0, "rx_freq", 460e6), (0, "rx_rate", 24e3)]


@pytest.mark.parametrize(
    ("tags", "options", "requested_freq", "expected_freq"),
    [
        ([(0, "rx_freq", 460e6)], {}, 400e6, 460e6),
        ([(0, "rx_freq", 460e6)], {"hold_center_freq": True}, 400e6, 400e6),
        (UHD_TAGS, {}, 400e6, 400e6),
        ([*UHD_TAGS, (500, "rx_freq", 450e6)], {}, 400e6, 450e6),
        (FILTER_TAGS, {}, 460.005e6, 460.005e6),
        (FILTER_TAGS, {}, 400e6, 460e6),
    ],
)
def test_retune_without_tag_is_refused_unless_none_is_expected(tags, options, requested_freq, expected_freq):
    estimator = StreamEstimatorHarness(500, center_freq=460e6, sample_rate=1000, **options)
    estimator.process_samples(SAMPLES, tags)
    estimator.update_settings({"center_freq": requested_freq})
    records = [estimator.process_samples(SAMPLES)[0] for _ in range(4)]
    assert [record["usable"] for record in records] == [[0], [0], [1], [1]]
    assert records[-1]["rx_freq"] == expected_freq
    assert estimator.settings.spacing == pytest.approx(0.5 * expected_freq / 460e6)
    assert ("no rx_freq tag confirmed" in str(estimator.log_messages)) == (expected_freq != requested_freq)


def test_unequal_channel_frequencies_flag_bearings():
    tags = [*make_frequency_tags(4e8, 4.1e8), (500, "rx_freq", 4e8), (500, "rx_freq", 4e8)]
    assert [record["usable"] for record in StreamEstimatorHarness(500).process_samples(SAMPLES, tags)] == [[0], [1]]


def test_decimating_filter_later_tags_apply_as_changes():
    estimator = StreamEstimatorHarness(250, center_freq=434.2e6, sample_rate=1e5)
    tags = [(offset, "rx_rate", rate) for offset, rate in [(0, 2.4e6), (250, 2.4e6), (500, 1.2e6)]]
    tags += [(offset, "rx_freq", freq) for offset, freq in [(0, 433.95e6), (250, 433.95e6), (500, 435.95e6)]]
    records = estimator.process_samples(SAMPLES, tags)
    assert [record["rx_freq"] for record in records] == [434.2e6, 434.2e6, 436.2e6, 436.2e6]
    assert [record["elapsed_s"] for record in records] == pytest.approx([0, 0.0025, 0.005, 0.01])


def test_sdrplay_tags_set_frequency_and_rate():
    estimator = StreamEstimatorHarness(500, center_freq=4e8, sample_rate=1e3)
    estimator.process_samples(SAMPLES, [(500, "freq", 3e8), (500, "rate", 4e3)])
    assert (estimator.settings.center_freq, estimator.settings.sample_rate) == (3e8, 4e3)


@pytest.mark.parametrize("has_timestamp", [False, True])
def test_samples_missing_advances_time_once(has_timestamp):
    tags = [(0, "rx_time", (5, 0.0)), (500, "samples_missing", 4000), *[(500, "rx_time", (9, 0.5))] * has_timestamp]
    records = StreamEstimatorHarness(400, sample_rate=1000).process_samples(SAMPLES, tags)
    assert list_frame_outcomes(records, 400) == [(0, "doa"), (400, "discontinuity"), (500, "doa")]
    assert (records[-1]["elapsed_s"], records[-1]["rx_time"]) == (4.5, (9, 0.5))


def test_samples_missing_unknown_count_uses_wall_clock():
    now_s = UNIX_TIME_S + 1
    estimator = StreamEstimatorHarness(500, sample_rate=1000)
    estimator.restart_stream(0, WallClock(lambda: now_s))
    estimator.process_samples(SAMPLES)
    now_s += 31
    records = estimator.process_samples(SAMPLES, [(1500, "samples_missing", -1)])
    assert records[-1]["elapsed_s"] == pytest.approx(31.5)


def make_live_estimator(*arguments, **options):
    estimator = StreamEstimatorHarness(*arguments, **options)
    estimator.restart_stream(0, WallClock())
    return estimator


@pytest.mark.parametrize(
    ("is_live", "options", "settling_frame_count"),
    [
        (True, {"sample_rate": 2000}, 5),
        (False, {"sample_rate": 2000}, 0),
        (True, {}, 0),
        (True, {"sample_rate": 2000, "settle_samples": 0}, 0),
    ],
)
@pytest.mark.parametrize("by_tag", [True, False])
def test_default_settling_applies_only_to_live_retunes(is_live, options, settling_frame_count, by_tag):
    estimator = (make_live_estimator if is_live else StreamEstimatorHarness)(100, center_freq=4e8, **options)
    records = estimator.process_samples(SAMPLES)
    if not by_tag:
        estimator.update_settings({"center_freq": 3e8})
    records += estimator.process_samples(SAMPLES, [(1000, "rx_freq", 3e8)] * by_tag)
    expected = ["doa"] * 10 + ["settling"] * settling_frame_count + ["doa"] * (10 - settling_frame_count)
    assert [outcome for _, outcome in list_frame_outcomes(records, 100)] == expected
    assert [record["rx_freq"] for record in records] == [4e8 if record["offset"] < 1000 else 3e8 for record in records]


def test_default_settling_includes_samples_buffered_since_previous_call():
    estimator = make_live_estimator(100, center_freq=4e8, sample_rate=2000)
    estimator.process_samples(SAMPLES)
    estimator.update_settings({"center_freq": 3e8})
    estimator.record_buffered_samples(300)
    assert [record["offset"] for record in filter_bearings(estimator.process_samples(SAMPLES))] == [1800, 1900]


def test_default_settling_untagged_retune_starts_after_backlog():
    estimator = make_live_estimator(100, center_freq=4e8, sample_rate=2000)
    estimator.process_samples(SAMPLES, [], 300)
    estimator.update_settings({"center_freq": 3e8})
    assert [record["offset"] for record in filter_bearings(estimator.process_samples(SAMPLES))] == [1800, 1900]
