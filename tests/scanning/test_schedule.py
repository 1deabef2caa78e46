"""Dwells, timeouts and holds of the scan schedule."""

import math

import pytest
from gnuradio.mskai.messages.reports import parse_bearing_report, parse_status_report
from gnuradio.mskai.scanning.plan import ScanPlan
from gnuradio.mskai.scanning.schedule import ScanSchedule
from gnuradio.mskai.util.rate_limit import RateLimitedLogger

from tests.clocks import FakeClock

CHANNELS_HZ = [100e6, 200e6, 300e6]
FRAME_PERIOD_S = 0.125


class ScheduleHarness:
    def __init__(self, channels_hz=CHANNELS_HZ, max_dwell_s=None):
        self.requests_hz, self.warnings, self.time_s = [], [], 0.0
        self.plan = ScanPlan(1e6, channels_hz, None, None)
        logger = RateLimitedLogger(self.warnings.append)
        self.clock = FakeClock()
        self.schedule = ScanSchedule(self.plan, 1.0, max_dwell_s, 15.0, self.requests_hz.append, logger, self.clock)
        self.advance_clock(5)

    def advance_clock(self, duration_s):
        self.clock.time_s += duration_s
        self.schedule.check_timeout()

    def count_frames_until_retune(self, *records):
        """Send `records` for each frame, and return the frame count at the next request, or None after 200."""
        request_count = len(self.requests_hz)
        defaults = {"rx_freq": self.requests_hz[-1] + 64, "angles_deg": [10]}
        for index in range(1, 201):
            for record in records:
                parse = parse_status_report if "reason" in record else parse_bearing_report
                self.schedule.process_report(parse(defaults | {"elapsed_s": self.time_s} | record))
            self.time_s += FRAME_PERIOD_S * records[0].get("frames", 1)
            if len(self.requests_hz) > request_count:
                return index
        return None


@pytest.mark.parametrize(
    ("records", "expected_count"),
    [([{}], 8), ([{"freq_hz": 100e6}, {"freq_hz": 100.1e6}], 8), ([{"reason": "no_signal", "frames": 2}], 4)],
)
def test_dwell_counts_each_valid_frame_once(records, expected_count):
    harness = ScheduleHarness()
    assert [harness.count_frames_until_retune(*records) for _ in range(3)] == [expected_count] * 3
    assert harness.requests_hz == [*harness.plan.tunings_hz, harness.plan.tunings_hz[0]]
    assert harness.warnings == []


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ({"rx_freq": 50e6}, "rx_freq=50000000"),
        ({"rx_freq": None}, "rx_freq=None"),
        ({"flags": ["stale_calibration"]}, "stale_calibration"),
        ({"reason": "calibrating"}, "calibrating"),
    ],
)
def test_invalid_frames_time_out_and_are_reported(record, cause):
    harness = ScheduleHarness()
    assert harness.count_frames_until_retune(record) == 1 + math.ceil((15 + 2**22 / 1e6) / FRAME_PERIOD_S)
    (warning,) = harness.warnings
    assert cause in warning
    assert harness.requests_hz == harness.plan.tunings_hz[:2]


def test_stalled_stream_times_out_and_resumes_with_new_clock():
    harness = ScheduleHarness()
    harness.count_frames_until_retune({})
    harness.advance_clock(14.5)
    assert len(harness.requests_hz) == 2
    harness.advance_clock(0.5)
    harness.time_s = 0.0
    assert (len(harness.requests_hz), harness.count_frames_until_retune({})) == (3, 8)


@pytest.mark.parametrize(
    ("record", "expected_count"),
    [({"freq_hz": 100e6}, 24), ({"freq_hz": 100.1e6}, 8), ({"freq_hz": 100e6, "usable": [0]}, 8)],
)
def test_max_dwell_applies_only_to_primary_bearing_on_channel(record, expected_count):
    assert ScheduleHarness(max_dwell_s=3).count_frames_until_retune(record) == expected_count


def test_hold_selects_planned_tuning_until_resumed():
    harness = ScheduleHarness()
    harness.schedule.set_hold(300e6)
    assert harness.count_frames_until_retune({}) is None
    harness.schedule.set_hold(None)
    assert harness.requests_hz == [harness.plan.tunings_hz[index] for index in (0, 2, 0)]
    assert harness.count_frames_until_retune({}) == 8


def test_single_tuning_is_requested_once():
    harness = ScheduleHarness([100e6])
    assert harness.count_frames_until_retune({}) is None
    assert harness.count_frames_until_retune({"reason": "calibrating"}) is None
