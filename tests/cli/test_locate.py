"""Tests of `mskai locate`, from log files to its printed output and map."""

import csv
import json
import re
import urllib.request
from types import SimpleNamespace

import pytest
from gnuradio.mskai.cli import locate_map
from gnuradio.mskai.cli.main import main
from gnuradio.mskai.io.logs.format import CSV_COLUMNS, format_csv_rows, format_json_line
from gnuradio.mskai.messages.reports import convert_report_to_dict

from tests.hunts import (
    CITY_BLOCK_ROUTE,
    compute_geodesic_azimuth_deg,
    convert_to_lat_lon,
    generate_drive_reports,
    make_station_report,
)
from tests.mbtiles import PNG_TILE, write_mbtiles

TRANSMITTER = convert_to_lat_lon(300 + 200j)


@pytest.fixture
def locate(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    positions = [convert_to_lat_lon(point) for point in (0, 900, 700j)]
    rows = [
        f"{position[0]},{position[1]},{compute_geodesic_azimuth_deg(position, TRANSMITTER)}\n" for position in positions
    ]
    (tmp_path / "bearings.csv").write_text("latitude,longitude,azimuth_deg\n" + "".join(rows))

    def run(*arguments, status=0):
        assert main(["locate", *arguments]) == status
        return capsys.readouterr()

    return run


def test_locate_each_format_gives_same_fix(locate):
    (fix,) = map(json.loads, locate("bearings.csv", "--format", "jsonl").out.splitlines())
    assert (fix["latitude"], fix["longitude"], fix["num_places"]) == pytest.approx((*TRANSMITTER, 3), abs=1e-6)
    (row,) = csv.DictReader(locate("bearings.csv", "--format", "csv").out.splitlines())
    assert (float(row["latitude"]), float(row["major_m"]), row["flags"]) == (fix["latitude"], fix["major_m"], "")
    point, region = json.loads(locate("bearings.csv", "--format", "geojson").out)["features"]
    region_deg = fix.pop("region_deg")
    assert [float(cell) for cell in row["region_deg"].split()] == region_deg
    assert (point["geometry"]["coordinates"], point["properties"]) == ([fix["longitude"], fix["latitude"]], fix)
    vertices = [[longitude, latitude] for latitude, longitude in zip(region_deg[::2], region_deg[1::2], strict=True)]
    assert region["geometry"] == {"type": "Polygon", "coordinates": [[*vertices, vertices[0]]]}
    column_names, cells = map(str.split, locate("bearings.csv").out.splitlines())
    assert cells[column_names.index("latitude")] == f"{TRANSMITTER[0]:.6f}"


def test_locate_fix_requires_two_stations(locate, tmp_path):
    west, north = (
        convert_report_to_dict(make_station_report(point, [300 + 200j], elapsed_s=time))
        for point, time in [(-900j, 5), (2000, 900)]
    )
    (tmp_path / "west.jsonl").write_text(format_json_line(west) * 3 + '{"angles')
    (tmp_path / "north.csv").write_text(",".join(CSV_COLUMNS) + "\n" + format_csv_rows(north))
    output, warnings = locate("west.jsonl", "north.csv", "--format", "jsonl")
    assert json.loads(output)["latitude"] == pytest.approx(TRANSMITTER[0], abs=1e-6)
    assert "west.jsonl: skipped line 4" in warnings
    output, warnings = locate("north.csv")
    assert (output, "one spot" in warnings) == ("", True)


def test_locate_old_ula_log_resolves_mirror_ambiguity(locate, tmp_path):
    columns = CSV_COLUMNS[:33]
    reports = generate_drive_reports(
        CITY_BLOCK_ROUTE, [300 + 200j], is_ula=True, mounting_deg=-90, noise_deg=1
    )  # the transmitter is always behind the array
    (tmp_path / "old.csv").write_text(
        ",".join(columns)
        + "\n"
        + "".join(format_csv_rows(convert_report_to_dict(report), columns) for report in reports)
    )
    fix = json.loads(locate("old.csv", "--format", "jsonl").out)
    assert (fix["latitude"], fix["longitude"]) == pytest.approx(TRANSMITTER, abs=1e-4)


def test_locate_serve_provides_map_and_mbtiles_until_interrupt(locate, tmp_path, monkeypatch, capsys):
    write_mbtiles(tmp_path / "area.mbtiles", {(1, 0, 1): PNG_TILE})
    bodies = {}

    def fetch_and_interrupt(duration_s):
        url = re.search(r"http://127.0.0.1:\d+/", capsys.readouterr().err)[0]
        for path in "", "fixes.geojson", "tiles/1/0/0":
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url + path, timeout=30) as response:
                bodies[path] = response.read()
        raise KeyboardInterrupt

    monkeypatch.setattr(locate_map, "time", SimpleNamespace(sleep=fetch_and_interrupt))
    locate("bearings.csv", "--serve", "127.0.0.1:0", "--tiles", "area.mbtiles")
    assert b'"url":"tiles/{z}/{x}/{y}"' in bodies[""]
    assert bodies["tiles/1/0/0"] == PNG_TILE
    point = json.loads(bodies["fixes.geojson"])["features"][0]["geometry"]
    assert point["coordinates"][::-1] == pytest.approx(TRANSMITTER, abs=1e-3)
    assert "requires --serve" in locate("bearings.csv", "--html", "map.html", "--tiles", "area.mbtiles", status=1).err


def test_locate_html_contains_fix_and_bearings(locate, tmp_path):
    locate("bearings.csv", "--html", "map.html", "--tiles", "none")
    page = (tmp_path / "map.html").read_text("utf-8")
    assert (f"{TRANSMITTER[0]:.4f}"[:-1] in page, f"{convert_to_lat_lon(900)[0]}" in page, '"tiles":null' in page) == (
        True,
        True,
        True,
    )


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        ("bearings.csv --html bearings.csv", "overwrite"),
        ("bearings.csv --html nowhere/map.html", "cannot write"),
        ("--serve bearings.csv bearings.csv", "--serve must be a host and a port"),
        ("bearings.csv --serve --tiles none.mbtiles", "does not exist"),
        ("bearings.csv --range-m far", "--range-m"),
        ("bearings.csv missing.csv", "missing.csv"),
        ("bare.jsonl", "DOA Station"),
    ],
)
def test_locate_invalid_arguments_fail(locate, tmp_path, arguments, expected_message):
    (tmp_path / "bare.jsonl").write_text('{"angles_deg": [1]}\n')
    output, errors = locate(*arguments.split(), status=1)
    assert (output, expected_message in errors) == ("", True)


def test_locate_html_existing_log_is_preserved(locate, tmp_path):
    (tmp_path / "first.jsonl").write_text('{"angles_deg": [1]}\n')
    assert "would overwrite first.jsonl" in locate("--html", "first.jsonl", "bearings.csv", status=1).err
    assert (tmp_path / "first.jsonl").read_text() == '{"angles_deg": [1]}\n'
    for _ in range(2):
        locate("bearings.csv", "--html", "map.html")


SIGHTINGS = [("=Ada", "2025-06-01", 300 + 200j), ("Bo", "2025-06-01", 500 + 400j), ("Bo", "2025-06-03", 100 + 300j)]


@pytest.fixture
def season_table(tmp_path):
    rows = ["Animal ID,Date,Time,lat,lon,bearing"]
    for minute, position in enumerate(map(convert_to_lat_lon, (0, 900, 700j))):
        for name, date, point in SIGHTINGS:
            azimuth_deg = compute_geodesic_azimuth_deg(position, convert_to_lat_lon(point))
            rows.append(f"{name},{date},14:0{minute},{position[0]},{position[1]},{azimuth_deg}")
    (tmp_path / "season.csv").write_text("\n".join(rows))


@pytest.mark.parametrize(
    ("options", "expected_indices"),
    [
        (["--group-by", "Animal ID", "date"], [0, 1, 2]),
        (["--group-by", "animal_id", "--until", "2025-06-01"], [0, 1]),
        (["--group-by", "animal_id", "--forget-s", "3600"], [0, 2]),
        (["--group-by", "animal_id", "--since", "2025-06-03T16:00+02:00"], [2]),
        (["--since", "1748900000"], [2]),
        (["--forget-s", "600"], [2]),
    ],
)
def test_locate_selection_gives_fix_per_sighting(locate, season_table, options, expected_indices):
    fixes = list(map(json.loads, locate("season.csv", "--format", "jsonl", *options).out.splitlines()))
    assert [fix["fix_id"] for fix in fixes] == list(range(1, len(expected_indices) + 1))
    for fix, index in zip(fixes, expected_indices, strict=True):
        name, date, point = SIGHTINGS[index]
        start_s = 1748786400 + 86400 * (int(date[-1]) - 1)
        assert (fix["latitude"], fix["longitude"]) == pytest.approx(convert_to_lat_lon(point), abs=1e-5)
        assert (fix["first_unix_time"], fix["unix_time"]) == (start_s, start_s + 120)
        assert fix.get("animal_id") == (name if "--group-by" in options else None)


@pytest.mark.parametrize(
    ("output_format", "expected"),
    [("table", "2025-06-03T14:02:00Z"), ("csv", "'=Ada,2025-06-01,1,"), ("geojson", '"animal_id": "Bo"')],
)
def test_locate_each_format_has_group(locate, season_table, output_format, expected):
    assert expected in locate("season.csv", "--format", output_format, "--group-by", "animal_id", "date").out


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        ("season.csv --group-by collar", "one column named 'collar'"),
        ("season.csv --since 2026-01-01", "runs from 2025-06-01T14:00:00Z to 2025-06-03T14:02:00Z"),
        ("season.csv --since 01/06/2025", "--since: '01/06/2025'"),
        ("bearings.csv --until 2026-01-01", "no unix_time"),
        ("bearings.csv --forget-s 5", "requires bearings with a time"),
    ],
)
def test_locate_invalid_selection_fails(locate, season_table, arguments, expected_message):
    assert expected_message in locate(*arguments.split(), status=1).err


def test_locate_forget_s_expires_each_station_by_common_time(locate, tmp_path):
    for name, point in ("a", -900j), ("b", 2000):
        reports = [
            make_station_report(
                point, [300 + 200j if time_s > 50 else -800], elapsed_s=time_s, unix_time=1.7e9 + time_s
            )
            for time_s in range(61)
        ]
        (tmp_path / name).write_text("".join(format_json_line(convert_report_to_dict(report)) for report in reports))
    fix = json.loads(locate("a", "b", "--forget-s", "5", "--format", "jsonl").out)
    assert (fix["latitude"], fix["longitude"]) == pytest.approx(TRANSMITTER, abs=1e-5)
