"""The display's history grid."""

import gc
import tracemalloc

import numpy as np
from gnuradio.mskai.messages.reports import StatusReport
from gnuradio.mskai.qt.history import TIME_SLOT_COUNT
from gnuradio.mskai.qt.model import DisplayModel
from gnuradio.mskai.qt.scales import AngleScale
from gnuradio.mskai.signals import band_tracks, resolver, store

from tests.clocks import FakeClock
from tests.qt.reports import add_reports, build_view_state, make_band_report, make_report


def list_points(points):
    """Return the age in slots and the angle of each point."""
    return list(zip((TIME_SLOT_COUNT - 1 - points.slot_indices).tolist(), points.angles_deg.tolist(), strict=True))


def measure_live_bytes():
    gc.collect()  # also empties the interpreter's free lists
    return tracemalloc.get_traced_memory()[0]


def test_history_points_age_and_expire():
    model = DisplayModel(60, 2, FakeClock())  # ten slots a second
    add_reports(model, 1000.05, make_report(-30, 20))
    add_reports(model, 1010.05, StatusReport("skipped", 0, 1))
    add_reports(model, 1030.05, make_report(90, flags=["out_of_range"]))

    trace = model.history.get_trace(1059.95, AngleScale.HALF_CIRCLE)
    assert list_points(trace.usable_points) == [(599, -30), (599, 20)]
    assert list_points(trace.flagged_points) == [(299, 90)]
    assert np.flatnonzero(trace.fault_mask[::-1]).tolist() == [499]

    assert list_points(model.history.get_trace(1060.05, AngleScale.HALF_CIRCLE).usable_points) == []
    trace = model.history.get_trace(1e9, AngleScale.HALF_CIRCLE)
    assert list_points(trace.flagged_points) == []
    assert not trace.fault_mask.any()


def test_history_holds_relative_angles_and_azimuths():
    model = DisplayModel(60, 2, FakeClock())
    add_reports(model, 10, make_report(-170, 180, geometry="ring", azimuth_deg=[359.5, 349.5]))
    assert list_points(model.history.get_trace(10, AngleScale.FULL_CIRCLE).usable_points) == [(0, -170), (0, 180)]
    assert list_points(model.history.get_trace(10, AngleScale.COMPASS).usable_points) == [(0, 349.5), (0, 359.5)]


def test_history_selected_signal_filters_points():
    model = DisplayModel(60, 2, FakeClock())
    add_reports(model, 10, make_band_report(10, 433))
    add_reports(model, 10, make_band_report(20, 434))
    signal_id = build_view_state(model, 10).markers[1].signal_id
    assert list_points(model.history.get_trace(10, AngleScale.HALF_CIRCLE, signal_id).usable_points) == [(0, 20)]


def test_history_high_rate_is_bounded_and_keeps_burst(monkeypatch):
    monkeypatch.setattr(store, "MAX_STORED_ITEMS", 20)
    for module in band_tracks, resolver:
        monkeypatch.setattr(module, "MAX_BAND_TRACKS", 20)
        monkeypatch.setattr(module, "EVICTION_BATCH_SIZE", 1)
    model = DisplayModel(1, 600, FakeClock())
    angles = np.random.default_rng(1).uniform(0, 60, 3000).tolist()
    angles[2500] = -45
    tracemalloc.start()
    for index, angle in enumerate(angles):
        if index == 1500:  # by now every store is full
            initial_bytes = measure_live_bytes()
        now_s = index / 5000
        # Every band, track and reason is new.
        if index % 3 == 0:
            add_reports(model, now_s, make_band_report(angle, 400 + index, offset=index))
        elif index % 3 == 1:
            add_reports(model, now_s, make_band_report(angle, 400 + index, track_id=index))
        else:
            add_reports(model, now_s, StatusReport("track_ended", 0, 0, track_id=-index))
            add_reports(model, now_s, StatusReport(f"fault {index}", 0, 1))
    final_bytes = measure_live_bytes()
    tracemalloc.stop()
    assert final_bytes - initial_bytes < 10_000  # each of the 1500 reports takes several hundred bytes
    assert [
        angle
        for _, angle in list_points(model.history.get_trace(0.6, AngleScale.HALF_CIRCLE).usable_points)
        if angle < 0
    ] == [-45]


def test_history_consecutive_faults_merge_into_one_outage():
    model, fault = DisplayModel(TIME_SLOT_COUNT / 8, 2, FakeClock()), StatusReport("bad_samples", 0, 1)
    for now_s in 74.5, 75, 75.5, 78:  # the ring comes round at 75 s
        add_reports(model, now_s, fault)
    add_reports(model, 78.25, make_report(0))
    add_reports(model, 78.5, fault)
    ages_s = (TIME_SLOT_COUNT - 1 - np.flatnonzero(model.history.get_trace(80, AngleScale.HALF_CIRCLE).fault_mask)) / 8
    assert (80 - ages_s).tolist() == [*np.arange(74.5, 75.6, 1 / 8), 78, 78.5]
