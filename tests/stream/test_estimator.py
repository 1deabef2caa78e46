"""Stream estimator tests that need exact control of chunks, offsets and time, which a scheduler does not provide."""

import threading
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from gnuradio.mskai import core
from gnuradio.mskai.core.arrays.factory import make_array
from gnuradio.mskai.stream.estimator_logger import EstimatorLogger
from gnuradio.mskai.stream.settings import EstimatorSettings, SynchronizedSettings
from gnuradio.mskai.util import rate_limit

from tests import scenes
from tests.outcomes import filter_bearings, list_frame_outcomes
from tests.stream.harness import StreamEstimatorHarness

SAMPLES = scenes.generate_sample_stream(1000)


@pytest.mark.parametrize("rate", [2.4e6, 1e8 / 3, 61.44e6])
def test_rx_time_after_one_year_is_exact(rate):
    estimator, year_offset = StreamEstimatorHarness(100, sample_rate=rate), int(rate * 86400 * 365)
    list(estimator.process_samples(SAMPLES[:, :100], [(0, "rx_time", (1_800_000_000, 0.75))]))
    estimator._framer.frame_start_offset = estimator._framer.next_sample_offset = (
        estimator._tuning.next_sample_offset
    ) = year_offset
    for record in estimator.process_samples(SAMPLES):
        seconds, fraction = record["rx_time"]
        assert 0 <= fraction < 1
        elapsed = seconds + Fraction(fraction) - Fraction(1_800_000_000.75)
        assert abs(elapsed * Fraction(rate) - record["offset"]) < 1e-6
    assert record["offset"] == year_offset + 900


def test_rate_tag_mid_frame_discards_frame_and_keeps_time():
    records = list(
        StreamEstimatorHarness(400).process_samples(
            SAMPLES, [(0, "rx_time", (5, 0.0)), (0, "rx_rate", 1e3), (500, "rx_rate", 1e2)]
        )
    )
    assert list_frame_outcomes(records, 400) == [(0, "doa"), (400, "discontinuity"), (500, "doa")]
    assert records[-1]["rx_time"] == (5, 0.5)


def test_rx_time_without_rate_only_on_tagged_frame():
    records = StreamEstimatorHarness(500).process_samples(SAMPLES, [(0, "rx_time", (5, 0.25))])
    assert [record.get("rx_time") for record in records] == [(5, 0.25), None]


def test_gap_with_overlap_discards_all_pending_frames():
    records = StreamEstimatorHarness(400, hop=100).process_samples(SAMPLES, [(550, "rx_time", (9, 0.0))])
    discontinuities = [(offset, "discontinuity") for offset in (200, 300, 400, 500)]
    assert list_frame_outcomes(records, 100) == [(0, "doa"), (100, "doa"), *discontinuities, (550, "doa")]


def test_retune_tag_after_setter_discards_frame():
    estimator = StreamEstimatorHarness(300, center_freq=1e8)
    records = list(estimator.process_samples(SAMPLES[:, :400], [(0, "rx_freq", 1e8)]))
    estimator.update_settings({"center_freq": 2e8})
    records += estimator.process_samples(SAMPLES[:, 400:], [(500, "rx_freq", 2e8)])
    assert list_frame_outcomes(records, 300) == [
        (0, "doa"),
        (300, "discontinuity"),
        (500, "doa"),
    ]


def test_calibration_state_applies_to_overlapping_frames():
    states = {0: "stale", 101: "valid", 399: "measuring", 500: "valid", 899: "stale"}
    records = list(
        StreamEstimatorHarness(100).process_samples(
            SAMPLES, [(offset, "calibration", state) for offset, state in states.items()]
        )
    )
    assert [offset for offset, outcome in list_frame_outcomes(records, 100) if outcome == "calibrating"] == [300, 400]
    assert [record["offset"] for record in filter_bearings(records) if record["flags"]] == [0, 100, 800, 900]


@pytest.mark.parametrize("seed", range(4))
def test_framing_random_chunks_matches_core(seed):
    rng, samples = np.random.default_rng(seed), scenes.generate_sample_stream(600_000) + 5
    estimator, records, offset = StreamEstimatorHarness(5000), [], 0
    while offset < samples.shape[1]:
        if rng.random() < 0.2:
            length = int(rng.choice([3000, 20_000, 90_000]))
            estimator.update_settings({"num_snapshots": length, "hop": int(length * rng.choice([0.4, 1, 1.5]))})
        count = int(rng.choice([1, 999, 30_000]))
        records += estimator.process_samples(samples[:, offset : offset + count])
        offset += count
    assert len(records) > 5
    assert (np.diff([record["offset"] for record in records]) > 0).all()
    for record in records:
        expected = core.estimate(samples[:, record["offset"] :][:, : record["num_snapshots"]], 1, remove_dc=True)
        assert record["power_db"] == pytest.approx(expected.power_db, abs=1e-5)  # single precision


def test_hop_reduced_resumes_frames():
    estimator = StreamEstimatorHarness(100, hop=10**12)
    records = list(estimator.process_samples(SAMPLES))
    estimator.update_settings({"hop": 600})
    records += estimator.process_samples(SAMPLES)
    assert [record["offset"] for record in records] == [0, 1000, 1600]


@pytest.mark.parametrize("remove_dc", [False, True])
@pytest.mark.slow
def test_framing_long_frame_bounds_memory(remove_dc):
    estimator, chunk = StreamEstimatorHarness(2**22, remove_dc=remove_dc), scenes.generate_sample_stream(2**15) + 1
    tracemalloc.start()
    (record,) = [record for _ in range(2**7) for record in estimator.process_samples(chunk)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22 * 4 * 8 / 10
    assert record["power_db"] == pytest.approx(core.estimate(chunk, 1, remove_dc=remove_dc).power_db, abs=1e-9)


def test_settings_new_spacing_replaces_other_unit():
    metric_settings = EstimatorSettings(4, 8, spacing=0.3).replace_fields(
        {"spacing_m": 2, "center_freq": 299_792_458 / 8}
    )
    assert metric_settings.core_options.spacing == 0.25
    assert metric_settings.replace_fields({"spacing_m": None}).core_options.spacing == 0.3
    assert metric_settings.replace_fields({"spacing": 0.4}).core_options.spacing == 0.4


def test_logger_repeated_warning_is_rate_limited(monkeypatch):
    messages = []
    logger = rate_limit.RateLimitedLogger(messages.append)
    for second in range(15):
        monkeypatch.setattr(rate_limit, "monotonic", lambda second=second: second)
        logger.log_warning("kind", "warning")
    assert messages == ["warning", "warning (9 more like this since the last)"]


def test_logger_aliasing_logs_sector_once():
    messages = []
    logger = EstimatorLogger(messages.append)
    for spacing in 0.5, 0.6, 0.6, 1.5, 1.5:
        logger.log_spatial_aliasing(make_array("line", 4, spacing))
    assert [text.partition("+-")[2][:4] for text in messages] == ["56.4", "19.5"]


def test_center_freq_first_set_discards_pending_frame():
    estimator = StreamEstimatorHarness(600)
    records = list(estimator.process_samples(SAMPLES))
    estimator.update_settings({"center_freq": 1e8})
    records += estimator.process_samples(SAMPLES)
    assert list_frame_outcomes(records, 600) == [(0, "doa"), (600, "discontinuity"), (1000, "doa")]


def test_settings_concurrent_updates_both_apply():
    settings = SynchronizedSettings(EstimatorSettings(4, 100))
    second_thread = threading.Thread(target=settings.update_settings, args=[{"refine": True}])

    class SlowHop(int):
        def __int__(self):
            if second_thread.ident is None:
                second_thread.start()
                second_thread.join(0.2)  # enough for the thread to finish unless the lock blocks it
            return 50

    settings.update_settings({"hop": SlowHop(50)})
    second_thread.join()
    assert (settings.current.hop, settings.current.refine) == (50, True)


def test_settings_new_ring_size_replaces_other_forms():
    ring = EstimatorSettings(6, 8, geometry="ring", radius_m=2, center_freq=299_792_458 / 8)
    assert ring.core_options.spacing == pytest.approx(0.25)  # a hexagon's side is its radius
    assert ring.replace_fields({"spacing_m": 1}).core_options.spacing == 0.125
    assert ring.replace_fields({"spacing_m": 1}).replace_fields({"radius_m": 3}).core_options.spacing == pytest.approx(
        0.375
    )
    assert ring.replace_fields({"spacing_m": None}) is ring
    with pytest.raises(ValueError, match="radius_m requires a ring: set geometry"):
        ring.replace_fields({"geometry": "line"})


def test_chunk_length_unknown_band_cost_is_one_frame():
    estimator = StreamEstimatorHarness(4096, sample_rate=1e6, bands="auto", realtime=True)
    assert estimator.compute_chunk_length(10 * 4096) == 4096
