"""Track ends, expiry and validation in the signal store."""

import math

import pytest
from gnuradio.mskai.messages.reports import Fix
from gnuradio.mskai.signals.store import SignalStore

from tests.clocks import FakeClock
from tests.emitters import make_frame_report


def test_store_report_after_track_end_is_not_current_but_retained_until_expiry():
    clock = FakeClock()
    store = SignalStore(10, clock=clock)
    store.end_track(1)
    store.add_report(make_frame_report(0, [20], track_id=1))
    assert (list(store.get_current_frames()), list(store.get_primary_frames())) == ([], [("track", 1)])
    clock.time_s = 10
    assert not store.get_primary_frames()


def test_store_clear_allows_reuse_of_ended_track_id():
    store = SignalStore(10, clock=FakeClock())
    store.end_track(1)
    store.clear_current_frames()
    store.add_report(make_frame_report(0, [20], track_id=1))
    assert list(store.get_current_frames()) == [("track", 1)]


@pytest.mark.parametrize(("name", "value"), [("latitude", 152.4), ("minor_m", -1.0), ("freq_hz", math.nan)])
def test_store_invalid_fix_raises_with_field_name(name, value):
    fix = Fix(1, 52.0, 4.0, 50.0, 20.0, 0.0, 8)
    setattr(fix, name, value)
    with pytest.raises(ValueError, match=f"{name} must be"):
        SignalStore(10).add_fix(fix)
