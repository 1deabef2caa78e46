"""The display's view model, without Qt."""

import math

import pytest
from gnuradio.mskai.messages.reports import StatusReport
from gnuradio.mskai.qt.model import DisplayLayout, DisplayModel
from gnuradio.mskai.qt.scales import AngleScale, FrequencyScale

from tests.clocks import FakeClock
from tests.qt.reports import add_reports, build_view_state, make_band_report, make_report


@pytest.fixture
def model():
    return DisplayModel(history_s=30, stale_after_s=2, clock=FakeClock())


def get_angles_deg(model, now_s):
    return [marker.angle_deg for marker in build_view_state(model, now_s).markers]


def make_track_end(track_id):
    return StatusReport("track_ended", 0, 0, track_id=track_id)


def test_model_without_bands_shows_latest_frame(model):
    add_reports(model, 0, make_report(-30, 20), make_report(25))
    assert get_angles_deg(model, 0) == [25]
    assert build_view_state(model, 0).layout == DisplayLayout()


def test_tuning_follows_estimator_and_ignores_tracks(model):
    add_reports(model, 0, make_report(25, rx_freq=431e6))
    assert build_view_state(model, 0).rx_freq == 431e6
    add_reports(model, 0, StatusReport("settling", 0, 1, rx_freq=433e6), make_report(25, rx_freq=431e6, track_id=1))
    assert build_view_state(model, 0).rx_freq == 433e6


@pytest.mark.parametrize("report", [make_report(25), StatusReport("no_signal", 0, 1)])
def test_retune_warnings_end_with_first_valid_frame(model, report):
    add_reports(
        model, 0, StatusReport("discontinuity", 0, 1, rx_freq=431e6), StatusReport("settling", 0, 1, rx_freq=433e6)
    )
    assert build_view_state(model, 0).warnings == ["settling"]
    add_reports(model, 0, report)
    assert build_view_state(model, 0).warnings == []


def test_markers_prefer_total_uncertainty_to_std(model):
    add_reports(model, 0, make_report(20, -30, uncertainty_deg=math.nan, std_deg=[2, 3], snr_db=[10, 5]))
    assert [marker[:3] for marker in build_view_state(model, 0).markers] == [(-30, 3, 5), (20, 2, 10)]
    add_reports(model, 0, make_report(20, uncertainty_deg=4, std_deg=[2]))
    assert build_view_state(model, 0).markers[0].uncertainty_deg == 4


def test_markers_of_burst_persist_until_stale(model):
    add_reports(model, 0, make_band_report(10, 433.1), make_band_report(-20, 433.5), make_band_report(30, 433.9))
    add_reports(model, 1.5, make_band_report(11, 433.1, offset=1), make_band_report(31, 433.9, offset=1))
    assert [(marker.angle_deg, marker.opacity) for marker in build_view_state(model, 1.5).markers] == [
        (11, 1),
        (-20, 0.5),
        (31, 1),
    ]
    assert get_angles_deg(model, 2.1) == [11, 31]


def test_marker_jittering_band_keeps_frequency(model):
    add_reports(model, 0, make_band_report(1, 433.100), make_band_report(2, 433.1125))
    add_reports(model, 0.1, make_band_report(6, 433.102, 15, offset=1))
    assert get_angles_deg(model, 0.1) == [6, 2]
    assert build_view_state(model, 0.1).markers[0].freq_hz == pytest.approx(433.1e6, abs=1e3)


def test_markers_signal_with_two_bands_keeps_both(model):
    signal_keys = {"signal_id": 1, "signal_freq_hz": 433e6, "signal_bandwidth_hz": 1.2e5}
    add_reports(model, 0, make_band_report(10, 432.95, **signal_keys), make_band_report(70, 433.05, **signal_keys))
    assert get_angles_deg(model, 0) == [10, 70]
    add_reports(model, 0.1, make_band_report(11, 433.06, offset=1, **signal_keys))
    assert get_angles_deg(model, 0.1) == [11]


def test_markers_nested_configured_bands_stay_separate(model):
    add_reports(
        model, 0, make_band_report(1, 433.5, 200, band_listed=True), make_band_report(2, 433.52, band_listed=True)
    )
    add_reports(model, 0.1, make_band_report(3, 433.5, 200, band_listed=True, offset=1))
    assert get_angles_deg(model, 0.1) == [3, 2]


def test_track_colors_are_stable_and_distinct(model):
    add_reports(model, 0, *[make_report(index, track_id=1 + 10 * index) for index in range(10)])
    colors = [marker.track_color_index for marker in build_view_state(model, 0).markers]
    assert len(set(colors)) == 10
    add_reports(
        model, 1, make_track_end(1), *[make_report(index, track_id=1 + 10 * index) for index in range(9, 0, -1)]
    )
    assert [marker.track_color_index for marker in build_view_state(model, 1).markers] == colors[1:]


def test_track_end_removes_marker_without_fault(model):
    add_reports(model, 0, make_report(10, track_id=1), make_report(20, track_id=2), make_track_end(1))
    add_reports(model, 0.01, make_report(10, track_id=1))  # sent before its end, but queued longer
    assert get_angles_deg(model, 0.1) == [20]
    assert build_view_state(model, 0.1).warnings == []
    assert not model.history.get_trace(0.1, AngleScale.HALF_CIRCLE).fault_mask.any()


def test_track_coasting_is_faint_and_not_in_history(model):
    add_reports(model, 0, make_report(10, track_id=1, unheard_s=0.02), make_report(20, track_id=2, unheard_s=1.5))
    assert [marker.opacity < 0.5 for marker in build_view_state(model, 0).markers] == [False, True]
    assert model.history.get_trace(0, AngleScale.HALF_CIRCLE).usable_points.angles_deg.tolist() == [10]


def test_track_active_replaces_nearest_untracked_marker(model):
    def make_two_source_report(freq_mhz, **keys):
        return make_report(-179.5, 90, freq_hz=1e6 * freq_mhz, bandwidth_hz=12.5e3, geometry="ring", **keys)

    for freq_mhz, unheard_s in (431, 0), (432, 0), (433, 1):
        add_reports(model, 0, make_band_report(179, freq_mhz, track_id=freq_mhz, unheard_s=unheard_s, geometry="ring"))
    add_reports(
        model,
        0,
        make_two_source_report(431),
        make_two_source_report(432, flags=["clipped"]),
        make_two_source_report(433),
        make_two_source_report(434),
    )
    assert get_angles_deg(model, 0) == [90, 179, -179.5, 90, 179, -179.5, 90, 179, -179.5, 90]


def test_track_coasting_replaces_marker_within_gate(model):
    add_reports(model, 0, make_band_report(21, 433))
    add_reports(model, 1, make_band_report(20, 433, track_id=1, unheard_s=1, uncertainty_deg=2))
    assert get_angles_deg(model, 1) == [20]


def test_marker_style_follows_usable_not_flags(model):
    add_reports(model, 0, make_report(-40, 10, 60, flags=["poor_fit"], usable=[1, 1, 0], is_echo=[1, 0, 0]))
    state = build_view_state(model, 0)
    assert [(marker.angle_deg, marker.flags) for marker in state.markers] == [(10, ()), (60, ("poor_fit",))]
    assert [marker.angle_deg for marker in state.multipath_markers] == [-40]
    trace = model.history.get_trace(0, AngleScale.HALF_CIRCLE)
    assert (trace.usable_points.angles_deg.tolist(), trace.flagged_points.angles_deg.tolist()) == ([10], [60])


def test_warnings_flag_on_usable_bearing_requires_persistence(model):
    warnings = []
    for now_s in range(5):
        add_reports(model, now_s, make_report(10, flags=["weak_channel"] + ["poor_fit"] * (now_s != 2), usable=[1]))
        warnings.append(build_view_state(model, now_s).warnings)
    assert warnings == [[], [], [], [], ["weak channel"]]
    assert build_view_state(model, 10).warnings == []


def test_marker_primary_is_held_over_unusable_frame(model):
    add_reports(model, 0, make_band_report(10, 433, flags=["poor_fit"], usable=[1]))
    add_reports(model, 0.1, make_band_report(70, 433, flags=["poor_fit"], usable=[0]))
    assert (get_angles_deg(model, 0.2), build_view_state(model, 0.2).warnings) == ([10], [])
    assert (get_angles_deg(model, 1), build_view_state(model, 1).warnings) == ([70], ["poor fit"])


@pytest.mark.parametrize("angle", [-170, 190])
def test_layout_rotated_linear_array_has_full_dial(model, angle):
    add_reports(model, 0, make_report(angle, broadside_deg=135, azimuth_deg=[200], heading_deg=10))
    state = build_view_state(model, 0)
    assert (state.layout.angle_scale, state.broadside_deg, get_angles_deg(model, 0)) == (
        AngleScale.FULL_CIRCLE,
        135,
        [-170],
    )
    model.north_up = True
    assert build_view_state(model, 0).broadside_deg == 145
    add_reports(model, 0, make_report(-20, geometry="positions", azimuth_deg=[350], heading_deg=10))
    assert build_view_state(model, 0).broadside_deg is None


def test_north_up_without_azimuth_falls_back(model):
    model.north_up = True
    add_reports(model, 0, make_report(20, azimuth_deg=[110], heading_deg=90))
    state = build_view_state(model, 0)
    assert (state.layout.angle_scale, state.heading_deg, get_angles_deg(model, 0)) == (AngleScale.COMPASS, 90, [110])
    add_reports(model, 1, make_report(20))
    state = build_view_state(model, 1)
    assert (state.layout.angle_scale, state.warnings, get_angles_deg(model, 1)) == (
        AngleScale.HALF_CIRCLE,
        ["north unknown"],
        [20],
    )


def test_warnings_lost_fix_lasts_until_recovery(model):
    add_reports(
        model, 0, StatusReport("no_fix", 0, 0), make_report(20, latitude=52)
    )  # sent before the status, but queued longer
    add_reports(model, 10, make_report(20))
    assert build_view_state(model, 10).warnings == ["no fix"]
    assert not model.history.get_trace(10, AngleScale.HALF_CIRCLE).fault_mask.any()
    add_reports(model, 11, make_report(20, latitude=52))
    assert build_view_state(model, 11).warnings == []


def test_model_array_change_clears_markers(model):
    add_reports(model, 0, StatusReport("no_signal", 0, 1, geometry="ring"))
    assert build_view_state(model, 0).layout.angle_scale is AngleScale.FULL_CIRCLE
    add_reports(model, 0, make_band_report(170, 433, geometry="ring"))
    add_reports(model, 0.1, make_band_report(20, 434))
    assert (build_view_state(model, 0.1).layout.angle_scale, get_angles_deg(model, 0.1)) == (
        AngleScale.HALF_CIRCLE,
        [20],
    )


def test_layout_holds_after_burst_and_follows_retune(model):
    add_reports(model, 0, *[make_band_report(0, 433 + index / 4) for index in range(5)])
    table_layout = build_view_state(model, 0).layout
    assert table_layout.has_table
    add_reports(model, 5, make_band_report(0, 433))
    assert build_view_state(model, 5).layout == table_layout
    add_reports(model, 30, make_band_report(0, 145))
    retuned = build_view_state(model, 30).layout
    assert not retuned.has_table
    assert 144.9e6 < retuned.frequency_scale.low_hz < 145e6 < retuned.frequency_scale.high_hz < 145.1e6


@pytest.mark.parametrize(
    "report",
    [
        make_report(91),
        make_report(-10, broadside_deg=90),
        make_report(0, broadside_deg=math.nan),
        make_report(181, geometry="ring"),
        make_report(0, azimuth_deg=[math.nan]),
        make_band_report(0, math.nan),
        make_band_report(0, math.inf),
        make_band_report(0, 433, -1),
        make_band_report(0, 433, math.nan),
    ],
)
def test_model_out_of_range_report_raises(model, report):
    with pytest.raises(ValueError, match="must be"):
        model.add_bearings(report)
    assert get_angles_deg(model, 0) == []


@pytest.mark.parametrize(
    ("low_hz", "high_hz", "width_hz", "freq_hz", "expected"),
    [
        (433e6, 435e6, 12.5e3, 433.92e6, "433.920 MHz"),
        (14.0e6, 14.1e6, 500, 14.02535e6, "14.02535 MHz"),
        (-1.2e6, 1.2e6, 25e3, 100e3, "+100 kHz"),
        (-1.2e6, 1.2e6, 2e3, -150.4e3, "\N{MINUS SIGN}150.4 kHz"),
        (0, 0, 0, 0, "0.000 kHz"),
    ],
)
def test_frequency_format_resolves_narrowest_band(low_hz, high_hz, width_hz, freq_hz, expected):
    scale = FrequencyScale.from_extent(low_hz, high_hz, width_hz)
    assert f"{scale.format_frequency(freq_hz)} {scale.unit}" == expected
