"""KrakenSDR's logs, written as its doa_logger.cpp and log-replay.md specify."""

import json
import os
import sqlite3
from contextlib import closing

import pytest
from gnuradio.mskai.cli.main import main
from gnuradio.mskai.io.logs.reader import read_log

from tests.hunts import compute_geodesic_azimuth_deg, convert_to_lat_lon

TRANSMITTER = convert_to_lat_lon(300 + 200j)
START_MS = 1_700_000_000_123
LAYOUTS = {
    "bearing": "{ms}, {lat}, {lon}, {heading}, 7.0, {bearing}",
    "power": "{ms}, {lat}, {lon}, {heading}, 7.0, {bearing}, 4.5, -50.0",
    "2021": "{ms}, {lat}, {lon}, {heading}, 7.0, {bearing}, 4.5, -50.0, 433920000, UCA, 9, GPS, {spectrum}, ",
    "gps": "{ms}, {bearing}, 4.5, -50.0, 433920000, UCA, 0, A, {lat}, {lon}, {heading}, 0.0, GPS, R,R,R,R, {spectrum} ",
}
LAYOUTS["compass"] = LAYOUTS["gps"].replace("{heading}, 0.0, GPS", "7.0, {heading}, Compass")
LAYOUTS["anticlockwise"] = LAYOUTS["gps"].replace("{bearing}", "{peak}")


def make_spectrum(*bearings_deg):
    return [
        max(0, *(30 - abs((index + bearing + 180) % 360 - 180) for bearing in bearings_deg)) for index in range(360)
    ]


def make_row(index, heading=90, bearing=20, position=(52, 4)):
    values = {"ms": START_MS + 1000 * index, "lat": position[0], "lon": position[1], "heading": heading}
    spectrum = ", ".join(f"{level:.2f}" for level in make_spectrum(bearing))
    return values | {"bearing": bearing, "peak": -bearing % 360, "spectrum": spectrum}


def make_drive():
    """Yield one row a second on a drive north and then east."""
    for index in range(100):
        heading, point = (0, 12 * index) if index < 50 else (90, 600 + 12j * (index - 50))
        position = convert_to_lat_lon(point)
        bearing = round(compute_geodesic_azimuth_deg(position, TRANSMITTER) - heading) % 360
        yield make_row(index, heading, bearing, position)


def write_log(path, layout, rows):
    if layout != "sqlite":
        path.write_text("".join(LAYOUTS.get(layout, layout).format(**row) + "\n" for row in rows))
        return path
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA journal_mode=WAL")
        columns = "ts_ms, bearing_deg, freq_hz, lat, lon, gps_heading, compass_heading, heading_sensor, spectrum"
        database.execute(f"CREATE TABLE entries({columns})")
        database.executemany(
            "INSERT INTO entries VALUES(:ms, :bearing, 433920000, :lat, :lon, 0, :heading, 'Compass', :blob)",
            (row | {"blob": bytes(make_spectrum(row["bearing"]))} for row in rows),
        )
    return path


@pytest.mark.parametrize("layout", [*LAYOUTS, "sqlite"])
def test_read_log_kraken_layout_gives_true_azimuth(tmp_path, layout):
    (report,) = read_log(write_log(tmp_path / "log #1?", layout, [make_row(0)]), pytest.fail)
    assert (report.azimuth_deg, report.angles_deg, report.latitude, report.longitude) == ([110], [20], 52, 4)
    assert (report.unix_time, os.listdir(tmp_path)) == (START_MS / 1000, ["log #1?"])


def test_read_log_kraken_row_without_pose_has_no_azimuth(tmp_path):
    (no_fix,) = read_log(write_log(tmp_path / "a", "gps", [make_row(0, 0, position=(0, 0))]), pytest.fail)
    (no_heading,) = read_log(
        write_log(tmp_path / "b", LAYOUTS["gps"].replace(" R,", " P2,"), [make_row(0)]), pytest.fail
    )
    assert (no_fix.latitude, no_fix.azimuth_deg, no_heading.azimuth_deg) == (None, None, None)


@pytest.mark.parametrize(("lobes_deg", "expected"), [((160, 20), (None, [20])), ((160,), ("ring", [160]))])
def test_read_log_kraken_ula_is_ambiguous_if_spectrum_is_symmetric(tmp_path, lobes_deg, expected):
    row = make_row(0, bearing=160) | {"spectrum": ", ".join(map(str, make_spectrum(*lobes_deg)))}
    (report,) = read_log(write_log(tmp_path / "log", LAYOUTS["gps"].replace("UCA", "ULA"), [row]), pytest.fail)
    assert (report.geometry, report.angles_deg) == expected


def test_read_log_other_database_raises(tmp_path):
    with closing(sqlite3.connect(tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE prices(amount)")
    with pytest.raises(ValueError, match="without the table 'entries'"):
        list(read_log(tmp_path / "other.db", pytest.fail))


@pytest.mark.parametrize("layout", ["bearing", "sqlite"])
def test_locate_kraken_drive_finds_transmitter(tmp_path, capsys, layout):
    assert main(["locate", str(write_log(tmp_path / "log", layout, make_drive())), "--format", "jsonl"]) == 0
    fix = json.loads(capsys.readouterr().out)
    assert (fix["latitude"], fix["longitude"]) == pytest.approx(TRANSMITTER, abs=2e-4)


def test_summary_repeated_kraken_log_lists_transmission_once(tmp_path, capsys):
    paths = [str(write_log(tmp_path / name, "gps", map(make_row, range(20)))) for name in ("log", "copy")]
    assert main(["summary", *paths, *paths, "--format", "jsonl"]) == 0
    row = json.loads(capsys.readouterr().out)
    assert (row["start_utc"], row["freq_hz"]) == ("2023-11-14T22:13:20.123Z", 433920000)
    assert (row["azimuth_deg"], row["duration_s"]) == pytest.approx((110, 19), abs=1)
