"""Tunings that cover a channel list or a frequency range."""

import itertools

import numpy as np
import pytest
from gnuradio.mskai.scanning.plan import ScanPlan

SAMPLE_RATE_HZ = 2.4e6


def compute_coverage(tunings_hz, channels_hz):
    offsets_hz = np.abs(np.subtract.outer(tunings_hz, channels_hz))
    return (offsets_hz >= 24e3) & (offsets_hz <= 960e3)


@pytest.mark.parametrize("seed", range(10))
def test_plan_channel_list_has_minimum_tuning_count(seed):
    channels_hz = 430e6 + 12.5e3 * np.random.default_rng(seed).choice(500, 10)
    tunings_hz = ScanPlan(SAMPLE_RATE_HZ, channels_hz, None, None).tunings_hz
    assert compute_coverage(tunings_hz, channels_hz).any(0).all()
    subsets = np.unique(compute_coverage(np.arange(429e6, 438e6, 1e3), channels_hz) @ 2 ** np.arange(10))
    smaller_plans = np.array(list(itertools.combinations(subsets, len(tunings_hz) - 1)))
    assert np.bitwise_or.reduce(smaller_plans, axis=1).max() < 2**10 - 1


def test_plan_full_raster_covers_channels_at_dc_from_another_tuning():
    channels_hz = np.arange(430e6, 435e6, 12.5e3)
    tunings_hz = ScanPlan(SAMPLE_RATE_HZ, channels_hz, None, None).tunings_hz
    assert compute_coverage(tunings_hz, channels_hz).any(0).all()
    assert len(tunings_hz) == 4


def test_plan_range_has_no_gap_and_no_center_on_raster():
    tunings_hz = np.array(ScanPlan(SAMPLE_RATE_HZ, None, 430e6, 440e6).tunings_hz)
    assert len(tunings_hz) == 6
    assert np.abs(np.arange(430e6, 440.001e6, 1e3)[:, None] - tunings_hz).min(1).max() <= 960e3
    assert set(tunings_hz % 6250) == {3125}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, None, None), "not neither"),
        (([433e6], 430e6, 440e6), "not both"),
        (([], None, None), "length of frequencies_hz"),
        (([433.92], None, None), "each of frequencies_hz"),
        ((None, 440e6, 430e6), "stop_hz"),
        ((None, 430e6, None), "stop_hz"),
        ((None, 430e6, 1e12), "number of tunings"),
    ],
)
def test_plan_invalid_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ScanPlan(SAMPLE_RATE_HZ, *arguments)
