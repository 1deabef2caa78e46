"""The map page's JSON state. By default the station is at 52 N, 4 E with a heading of 90 degrees."""

import json
import math
import sys
import time

import pytest
from gnuradio.mskai.messages.reports import Fix
from gnuradio.mskai.navigation.geodesy import Pose, Position
from gnuradio.mskai.signals.store import SignalStore
from gnuradio.mskai.web import document, state

from tests.clocks import FakeClock
from tests.emitters import make_frame_report

CHANNEL = {"freq_hz": 145.5e6, "bandwidth_hz": 12e3}


class Feed:
    """The map feed's store and status, on a fake clock."""

    def __init__(self):
        self.clock = FakeClock(1000.0)
        self.status = state.StationStatus(3, self.clock)
        self.store = SignalStore(state.SIGNAL_RETENTION_S, self.status.process_entry, self.clock)

    def add_report(self, angles_deg=(20,), **keys):
        defaults = {"heading_deg": 90, "latitude": 52.0, "longitude": 4.0, "signal_id": 1}
        self.store.add_report(make_frame_report(0, angles_deg, **defaults | CHANNEL | keys))

    def advance_time(self, duration_s, reason="no_signal"):
        self.clock.time_s += duration_s
        if reason:
            self.status.process_status({"reason": reason})

    def get_state(self, key="targets"):
        return json.loads(state.serialize_map_state(self.status, self.store), parse_constant=pytest.fail)[key]

    def get_alert_titles(self):
        return [title for title, _ in self.get_state("notices")]


@pytest.fixture
def feed():
    return Feed()


def make_fix(fix_id, latitude, longitude):
    return Fix(fix_id, latitude, longitude, 50.0, 20.0, 0.0, 8, **CHANNEL)


def test_state_inactive_signal_keeps_last_primary_bearing(feed):
    feed.add_report(track_id=1)
    feed.advance_time(10)
    feed.add_report([30], track_id=2, freq_hz=145.5004e6)
    feed.add_report([-70], usable=[0])
    feed.advance_time(60)
    (target,) = feed.get_state()
    assert (target["on_air"], target["age_s"], target["bearing"]["azimuth_deg"]) == (False, 60, 120)
    feed.advance_time(3600)
    assert feed.get_state() == []


def test_state_shared_channel_pairs_bearings_with_nearest_fixes(feed):
    feed.store.add_fix(make_fix(1, 51.99, 4.0))
    feed.store.add_fix(make_fix(2, 52.01, 4.0))
    feed.add_report([-85, 0, 80], geometry="ring")
    pairs = {(target["bearing"]["azimuth_deg"], target.get("fix", {}).get("fix_id")) for target in feed.get_state()}
    assert pairs == {(5, 2), (90, None), (170, 1)}


@pytest.mark.parametrize(
    ("array", "mirror"), [({}, 250), ({"broadside_deg": 90.0}, 70), ({"geometry": "positions"}, None)]
)
def test_state_linear_array_mirrors_about_its_axis(feed, array, mirror):
    feed.add_report(**array)
    offset_deg = feed.get_state()[0]["bearing"]["to_mirror_deg"]
    assert (offset_deg and (110 + offset_deg) % 360) == mirror


def test_state_rotated_mounting_is_relative_to_vehicle(feed):
    feed.status.update_pose(Pose(Position(52.0, 4.0), 90.0), mounting_deg=60)
    feed.add_report()
    assert (feed.get_state("station")["heading_deg"], feed.get_state()[0]["bearing"]["relative_deg"]) == (30, 80)


def test_alerts_each_cause_is_shown_and_clears(feed):
    assert feed.get_alert_titles() == ["No data", "No GPS"]
    for keys, title in [
        ({"latitude": None}, "No GPS"),
        ({"heading_deg": None}, "No heading"),
        ({"flags": ("stale_calibration",)}, "No calibration"),
        ({"flags": ("clipped",)}, "Overload"),
        ({"usable": [0]}, "No bearing"),
        ({"unix_time": 1.7e9}, "Not live"),
    ]:
        feed.advance_time(6)
        feed.add_report(**keys)
        assert feed.get_alert_titles() == [title]
        feed.advance_time(6)
        feed.add_report()
        assert feed.get_alert_titles() == []
    feed.advance_time(6, "calibrating")
    feed.advance_time(21, reason=None)
    assert feed.get_alert_titles() == ["Calibrating"]
    feed.advance_time(6)
    assert feed.get_state("notices") == [["No signal", "Listening."]]
    assert feed.get_state("station")["heading_deg"] is None  # the car may have turned since
    feed.advance_time(6, reason=None)
    assert "radio" in feed.get_state("notices")[0][1]


def test_alerts_after_calibration_or_gap_omit_past_causes(feed):
    feed.add_report(flags=["stale_calibration"])
    feed.advance_time(0.5, "calibrating")
    feed.advance_time(0.5, "settling")
    assert feed.get_alert_titles() == ["Calibrating"]
    feed.advance_time(10)
    feed.add_report(unix_time=time.time() - 3600)
    assert feed.get_alert_titles()[0] == "Not live"
    feed.add_report(unix_time=time.time())
    assert feed.get_alert_titles() == []


def test_fix_omitted_by_locator_expires_only_with_messages(feed):
    feed.store.add_fix(make_fix(1, 52.01, 4.0))
    feed.advance_time(100, reason=None)
    assert len(feed.get_state()) == 1
    feed.advance_time(0)
    assert feed.get_state() == []
    feed.store.add_fix(make_fix(1, 52.01, 4.0))  # its repetition interval is now 100 s
    feed.advance_time(150)
    assert len(feed.get_state()) == 1


def test_state_non_finite_values_are_omitted(feed):
    feed.add_report(snr_db=[math.nan], power_db=[math.inf], uncertainty_deg=math.nan, broadside_deg=math.nan)
    feed.add_report(freq_hz=146e6, unheard_s=math.nan, track_id=1, heading_deg=math.nan)
    feed.add_report([math.nan], freq_hz=147e6, unix_time=math.nan)
    assert [target["bearing"]["azimuth_deg"] for target in feed.get_state() if "bearing" in target] == [110]
    feed.add_report()
    assert feed.get_state("station")["heading_deg"] == 90


def test_state_many_signals_lists_all(feed):
    for index in range(100):
        feed.add_report(track_id=index, signal_id=index + 1, freq_hz=145e6 + 25e3 * index, power_db=[-float(index)])
    assert sorted(target["freq_hz"] for target in feed.get_state()) == [145e6 + 25e3 * n for n in range(100)]


def test_state_gps_loss_lists_signal_once(feed):
    feed.add_report(track_id=1)
    feed.advance_time(0.2)
    feed.add_report(track_id=2, latitude=None, longitude=None, heading_deg=None)
    assert [target["bearing"]["azimuth_deg"] for target in feed.get_state()] == [None]


def test_state_tuning_follows_frames_and_statuses(feed):
    feed.add_report(rx_freq=145e6)
    assert feed.get_state("rx_freq") == 145e6
    feed.status.process_status({"reason": "no_signal", "rx_freq": 433e6})
    feed.add_report(rx_freq=145e6, track_id=1, unheard_s=1.0)
    feed.status.process_status({"reason": "no_signal", "rx_freq": math.nan})
    assert feed.get_state("rx_freq") == 433e6


@pytest.mark.parametrize(("usable", "retention_s"), [([0], 10), ([1], 900)])
def test_state_signal_ages_only_while_monitored(feed, usable, retention_s):
    feed.add_report(rx_freq=145e6, usable=usable)
    for sweep_index in range(4):  # each has 0.3 of the retention time on the signal's tuning, and 0.6 elsewhere
        feed.status.process_status({"reason": "no_signal", "rx_freq": 145e6})
        feed.advance_time(0.3 * retention_s)
        feed.status.process_status({"reason": "no_signal", "rx_freq": 433e6})
        feed.advance_time(0.6 * retention_s)
        expected = [(pytest.approx(0.9 * retention_s * (sweep_index + 1)), False)] if sweep_index < 3 else []
        assert [(target["age_s"], target["is_monitored"]) for target in feed.get_state()] == expected


def test_route_long_is_bounded_and_split_at_gap():
    route = state.RouteHistory()
    for step in range(20_000):
        route.add_position(Position(50 + step * 1e-4 + (step >= 19_900), 4.0))
    first_segment, second_segment = route.get_segments()
    assert len(first_segment) + len(second_segment) <= state.MAX_ROUTE_POINTS
    assert (first_segment[0], len(second_segment), second_segment[-1]) == ([50, 4], 100, [52.9999, 4])


def test_document_missing_leaflet_names_package(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "xstatic.pkg.leaflet", None)
    monkeypatch.setattr(document, "_DEBIAN_LEAFLET", tmp_path)
    with pytest.raises(FileNotFoundError, match="pip install XStatic-Leaflet"):
        document.render_live_map("Roof", None)


def test_state_east_and_west_fixes_pair_with_matching_bearings(feed):
    feed.store.add_fix(make_fix(1, 52.0, 4.01))
    feed.store.add_fix(make_fix(2, 52.0, 3.99))
    feed.add_report([-170, 5], geometry="ring")
    fix_ids = {target["bearing"]["azimuth_deg"]: target["fix"]["fix_id"] for target in feed.get_state()}
    assert fix_ids == {95: 1, 280: 2}
