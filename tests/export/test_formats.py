"""A station at 52 N, 4 E faces 90 degrees. A source at +20 is at 110 from true north."""

import math
import re
import time
from datetime import datetime
from xml.etree import ElementTree

import numpy as np
import pytest
from gnuradio.mskai.export import cot, kraken
from gnuradio.mskai.export.bearings import MAX_EXPORTED_ENTRIES, ExportView
from gnuradio.mskai.export.kraken import validate_station_name
from gnuradio.mskai.messages.reports import Fix, parse_bearing_report
from gnuradio.mskai.signals.store import SignalStore

from tests.clocks import FakeClock
from tests.emitters import make_frame_report


def make_report(angles_deg=(20,), **keys):
    return make_frame_report(
        0, angles_deg, **{"heading_deg": 90, "latitude": 52.0, "longitude": 4.0, "rx_freq": 433.92e6} | keys
    )


def export_reports(*reports, requires_heading=True):
    view = ExportView(SignalStore(900), 60, requires_heading)
    for report in reports:
        view.store.add_report(report)
    return view.get_active_bearings()


def parse_csv_rows(bearings, name="Roof", relative=False):
    lines = kraken.format_kraken_csv(name, bearings, relative).splitlines(keepends=True)
    assert all(line.endswith(" \n") for line in lines)
    return [line[:-2].split(", ") for line in lines]


def parse_xml_fields(bearings, name="Roof", relative=False):
    root = ElementTree.fromstring(kraken.format_kraken_xml(name, bearings, relative, None, 1.7e9).encode())
    assert [element.tag for element in root] == ["STATION_ID", "TIME", "FREQUENCY", "LOCATION", "DOA", "PWR", "CONF"]
    return {element.tag: element.text for element in root.iter()}


@pytest.mark.parametrize(("relative", "bearing", "peak", "heading"), [(False, 110, 250, 0), (True, 20, 340, 90)])
@pytest.mark.parametrize("uncertainty_deg", [0.01, 40])
def test_kraken_documented_example_matches_csv_and_xml(relative, bearing, peak, heading, uncertainty_deg):
    detection_time = time.time() - 2
    bearings = export_reports(make_report(unix_time=detection_time, uncertainty_deg=uncertainty_deg))
    (row,) = parse_csv_rows(bearings, relative=relative)
    assert len(row) == 377
    assert (int(row[0]), row[1]) == (pytest.approx(1000 * detection_time, abs=1), str(bearing))
    assert (row[3:6], row[7], row[12:17]) == (["-20.0", "433920000", "ULA"], "Roof", ["GPS", *"RRRR"])
    assert 2000 <= int(row[6]) < 60_000
    assert list(map(float, row[8:12])) == [52, 4, heading, heading]
    assert all(re.fullmatch(r"\d+\.\d\d", level) for level in row[17:])
    spectrum = np.array(row[17:], float)
    assert (spectrum.argmax(), spectrum.min()) == (peak, 0)
    assert float(row[2]) == pytest.approx(spectrum.max() - 10 * np.log10(np.mean(10 ** (spectrum / 10))), abs=0.02)

    fields = parse_xml_fields(bearings, relative=relative)
    numbers = [float(fields[tag]) for tag in ("DOA", "HEADING", "LATITUDE", "LONGITUDE", "FREQUENCY", "PWR")]
    assert numbers == [peak, heading, 52, 4, 433.92, 80]
    assert int(fields["TIME"]) == int(row[0])
    assert 10 <= int(fields["CONF"]) <= 300


def test_cot_documented_example_matches_sensor_event():
    (bearing,) = export_reports(make_report(uncertainty_deg=1.5))
    event = ElementTree.fromstring(cot.build_sensor_event("Roof", 1, bearing, 5000, 1.7e9))
    assert (event.tag, [part.tag for part in event]) == ("event", ["point", "detail"])
    assert [event.get(key) for key in ("version", "type", "how")] == ["2.0", "b-m-p-s-p-loc", "m-g"]
    assert event.get("time") == event.get("start") == "2023-11-14T22:13:20.000Z"
    assert 1 < datetime.fromisoformat(event.get("stale").replace("Z", "+00:00")).timestamp() - 1.7e9 < 5
    point = {key: float(value) for key, value in event.find("point").items()}
    assert point == {"lat": 52, "lon": 4, "hae": 9999999, "ce": 9999999, "le": 9999999}
    assert event.find("detail/sensor").attrib == {"azimuth": "110", "fov": "6", "range": "5000"}
    assert event.find("detail/contact").get("callsign") == "Roof"


@pytest.mark.parametrize("uncertainty_deg", [1e-9, 89.9999, 90, 500, math.inf, math.nan])
def test_cot_extreme_uncertainty_stays_within_schema(uncertainty_deg):
    (bearing,) = export_reports(make_report([-90.0001], uncertainty_deg=uncertainty_deg))
    sensor = ElementTree.fromstring(cot.build_sensor_event("Roof", 1, bearing, 5000, 1.7e9)).find("detail/sensor")
    assert 0 < float(sensor.get("fov")) < 360
    assert sensor.get("azimuth") == "0"


def test_cot_fix_has_position_and_ellipse():
    fix = Fix(7, 52.01, -4.02, 120.0, 30.0, 75.0, 9, ("ambiguous",), freq_hz=145.5e6)
    event = ElementTree.fromstring(cot.build_fix_event("R&D", fix, 1.7e9))
    assert (event.get("uid"), event.get("type")) == ("mskai.R&D.fix-7", "a-u-G")
    assert [float(event.find("point").get(key)) for key in ("lat", "lon", "ce")] == [52.01, -4.02, 120]
    assert event.find("detail/shape/ellipse").attrib == {"major": "120.0", "minor": "30.0", "angle": "75"}
    assert event.find("detail/contact").get("callsign") == "145.5000 MHz"
    assert event.findtext("detail/remarks").endswith("ambiguous")


def test_export_mixed_sources_keeps_only_primary():
    report = make_report(
        [-40, 20, 60], flags=("poor_fit",), usable=[0, 1, 1], is_echo=[0, 0, 1], power_db=[0.0, -9.0, -1.0]
    )
    assert [bearing.azimuth_deg for bearing in export_reports(report)] == [110]


@pytest.fixture
def clock():
    """Serves as both the Unix and the monotonic clock."""
    return FakeClock(1.7e9)


def create_view(max_age_s, clock):
    return ExportView(SignalStore(900, clock=clock, unix_clock=clock), max_age_s, requires_heading=True)


@pytest.mark.parametrize("clocks", [{"elapsed_s", "unix_time"}, {"elapsed_s"}, {"unix_time"}, set()])
@pytest.mark.parametrize("clock_offset_s", [0, 500])
def test_export_coasting_track_keeps_detection_time(clock, clocks, clock_offset_s):
    view, rng = create_view(60, clock), np.random.default_rng(1)

    def add_and_get_timestamps_ms(step, unheard_s):
        times = {"elapsed_s": step / 10, "unix_time": 1.7e9 + step / 10 + clock_offset_s}
        clock.time_s = 1.7e9 + step / 10 + rng.uniform(0, 0.03)
        timestamp_keys = {name: time if name in clocks else None for name, time in times.items()}
        view.store.add_report(make_report(track_id=1, unheard_s=unheard_s, **timestamp_keys))
        return int(parse_csv_rows(view.get_active_bearings())[0][0]), int(
            parse_xml_fields(view.get_active_bearings())["TIME"]
        )

    timestamps_ms = [add_and_get_timestamps_ms(step, 0.002 * step) for step in range(10)]
    assert len(set(timestamps_ms)) == 10
    assert timestamps_ms[-1] == pytest.approx([1.7e12 + 882] * 2, abs=30)
    assert {add_and_get_timestamps_ms(9 + step, 0.018 + step / 10) for step in range(1, 20)} == {timestamps_ms[-1]}
    view.store.clear_current_frames()  # simulates a feed that first receives the track while it coasts
    assert add_and_get_timestamps_ms(29, 2.018) == pytest.approx(timestamps_ms[-1], abs=30)


@pytest.mark.parametrize(("count", "period_s", "key"), [(100, 0.03, None), (100, 1.5, None), (1100, 0.1, "track_id")])
def test_kraken_xml_many_signals_selects_strongest(clock, count, period_s, key):
    view = create_view(3, clock)
    for index in range(3 * count):
        clock.time_s += period_s / count
        signal = index % count
        keys = {key: signal} if key else {"freq_hz": 433e6 + 2e4 * signal, "bandwidth_hz": 9e3}
        view.store.add_report(
            make_report([20 if signal == 3 else 50], power_db=[-20.0 if signal == 3 else -50.0], **keys)
        )
        if index > count + 3 and index % (count // 7) == 0:
            assert parse_xml_fields(view.get_active_bearings())["DOA"] == "250"


def test_kraken_azimuth_near_360_wraps_to_zero():
    bearings = export_reports(make_report([-90.0001], geometry="ring"))
    (row,) = parse_csv_rows(bearings)
    assert (row[1], row[5], parse_xml_fields(bearings)["DOA"]) == ("0", "UCA", "0")


def test_kraken_track_behind_linear_array_is_not_mirrored():
    (row,) = parse_csv_rows(export_reports(make_report([30], azimuth_deg=[240.0])), relative=True)
    assert (row[1], row[10]) == ("150", "90")


@pytest.mark.parametrize(
    "invalid_keys",
    [
        {"flags": ("poor_fit",)},
        {"usable": [0]},
        {"latitude": None},
        {"latitude": 0.0, "longitude": 0.0},
        {"longitude": math.nan},
        {"heading_deg": None},
        {"azimuth_deg": [math.nan]},
        {"unix_time": 1.7e9},
        {"unheard_s": 61.0},
    ],
)
def test_export_invalid_report_withdraws_previous_bearing(invalid_keys):
    bearings = export_reports(make_report(), make_report(**invalid_keys))
    assert not parse_csv_rows(bearings)
    fields = parse_xml_fields(bearings)
    assert (fields["CONF"], fields["TIME"]) == ("0", "1700000000000")
    assert all(math.isfinite(float(fields[tag])) for tag in ("FREQUENCY", "LATITUDE", "HEADING", "DOA", "PWR"))


def test_kraken_missing_heading_fills_only_relative_csv():
    bearings = export_reports(make_report(heading_deg=None), requires_heading=False)
    assert parse_csv_rows(bearings, relative=True)[0][1] == "20"
    assert parse_xml_fields(bearings, relative=True)["CONF"] == "0"


def test_kraken_csv_several_tracks_give_one_line_per_band():
    def make_track_report(track_id, angle, power_db, freq_hz):
        return make_report([angle], track_id=track_id, power_db=[power_db], freq_hz=freq_hz, bandwidth_hz=12e3)

    bearings = export_reports(
        make_track_report(1, 20, -30.0, 434.1e6),
        make_track_report(2, -40, -25.0, 434.1003e6),
        make_track_report(3, 0, -120.0, 433.5e6),
    )
    low, high = parse_csv_rows(bearings)
    assert (low[1], low[4], high[1], high[4]) == ("90", "433500000", "50", "434100000")
    assert float(high[17 + 310]) - float(high[17 + 250]) == pytest.approx(5, abs=0.02)
    assert parse_xml_fields(bearings)["DOA"] == "310"
    assert float(parse_xml_fields(bearings[-1:])["PWR"]) == 10  # DF-Aggregator ignores a lower value


def test_export_coasting_track_ranks_below_active():
    coasting = make_report([20], track_id=1, power_db=[0.0], unheard_s=2.0)
    assert parse_xml_fields(export_reports(coasting, make_report([-40], track_id=2, unheard_s=0.0)))["DOA"] == "310"


def test_kraken_frequency_is_rounded_unless_configured():
    def get_published_frequency(**band):
        return parse_xml_fields(export_reports(make_report(bandwidth_hz=11e3, **band)))["FREQUENCY"]

    assert (
        get_published_frequency(freq_hz=145_511_700.0) == get_published_frequency(freq_hz=145_513_400.0) == "145.512500"
    )
    assert get_published_frequency(freq_hz=446_006_250.0, band_listed=True) == "446.006250"


def test_export_jittering_band_is_one_entry_and_count_is_bounded():
    assert len(export_reports(*(make_report(freq_hz=145e6 + step, bandwidth_hz=9e3) for step in (0, 900, -700)))) == 1
    configured_reports = (
        make_report(freq_hz=1e5 * step, bandwidth_hz=9e3, band_listed=True, offset=step) for step in range(200)
    )
    assert len(export_reports(*configured_reports)) == MAX_EXPORTED_ENTRIES


def test_export_splatter_is_ignored():
    signal = make_report(freq_hz=145e6, bandwidth_hz=9e3, power_db=[0.0])
    (bearing,) = export_reports(signal, make_report(freq_hz=145.02e6, bandwidth_hz=9e3, power_db=[-40.0]))
    assert bearing.power_db == 0


def test_export_minimal_report_gives_complete_output():
    bearings = export_reports(
        parse_bearing_report({"angles_deg": [20], "azimuth_deg": [110], "latitude": 52, "longitude": 4})
    )
    assert "nan" not in kraken.format_kraken_csv("Roof", bearings, False)
    assert parse_xml_fields(bearings)["DOA"] == "250"
    assert b'azimuth="110"' in cot.build_sensor_event("Roof", 1, bearings[0], 1, 0)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ('<b>"Süd" & Co</b>', '<b>"Süd" & Co</b>'),
        ("a, b\r\nc\x00\u2028\udc80d", "a, b  c   d"),
        ("]]>{0}%s", "]]>{0}%s"),
    ],
)
def test_station_name_special_characters_stay_text(value, expected):
    name, bearings = validate_station_name(value), export_reports(make_report())
    (row,) = parse_csv_rows(bearings, name)
    assert (len(",".join(row).split(",")), row[7]) == (377, expected.replace(",", ";"))
    assert parse_xml_fields(bearings, name)["STATION_ID"] == expected
    assert (
        ElementTree.fromstring(cot.build_sensor_event(name, 1, bearings[0], 1, 0))
        .find("detail/contact")
        .get("callsign")
        == expected
    )


@pytest.mark.parametrize(
    ("name", "expected"), [("=1+1", "'=1+1"), ('"@a"', '"\'@a"'), ("Roof, -2+3", "Roof; '-2+3"), ("K-1", "K-1")]
)
def test_kraken_csv_formula_name_stays_text(name, expected):
    assert kraken.format_kraken_csv(name, export_reports(make_report()), False).split(", ")[7] == expected
