"""Round trips of logs, and parsing of manual bearing tables."""

import csv
import gzip
import io
import math
import tracemalloc
from dataclasses import replace
from pathlib import Path

import pytest
from gnuradio.mskai.io.logs.format import CSV_COLUMNS, CSV_HEADER, format_csv_rows, format_json_line
from gnuradio.mskai.io.logs.reader import read_log
from gnuradio.mskai.io.logs.writer import LogWriter
from gnuradio.mskai.messages.reports import StatusReport, convert_report_to_dict, parse_bearing_report

RELEASE_DIRECTORY = Path(__file__).parents[2] / "release" / "2f3cd01"
TWO_SOURCE_REPORT = parse_bearing_report(
    {"angles_deg": [-120.25, 16.5], "offset": 2**40 + 1, "num_snapshots": 512, "mu": [0.5, 0.25], "fit": 0.75}
    | {"power_db": [10.5, 20.5], "snr_db": [1.5, 2.5], "std_deg": [0.125, 0.25], "uncertainty_deg": [1.5, 3.5]}
    | {"flags": ("poor_fit", "clipping"), "rx_time": (1800000000, 0.25), "unix_time": 1800000000.25}
    | {"freq_hz": 433.92e6, "azimuth_deg": [10.5, 147.25], "latitude": -52.125, "longitude": 4.5}
    | {"usable": [1, 0], "is_echo": [0, 1], "geometry": "ring"}
)
REPORTS = [
    TWO_SOURCE_REPORT,
    replace(TWO_SOURCE_REPORT, freq_hz=434e6, flags=()),
    StatusReport("bad_samples", 512, 3, channels=(1, 2)),
    StatusReport("track_ended", 600, 0, track_id=4, angle_deg=12.5, duration_s=2.5, power_db=3.5),
    replace(TWO_SOURCE_REPORT, offset=7),
]
CALIBRATION = {"ok": False, "offset": 3, "reason": "weak", "gain_db": [0.0, 1.0]}
RECORDS = [CALIBRATION, *map(convert_report_to_dict, REPORTS)]
CSV = CSV_HEADER + "".join(map(format_csv_rows, RECORDS))
JSONL = "".join(map(format_json_line, RECORDS))


@pytest.fixture
def read_content(tmp_path):
    def read_content(content):
        path, warnings = tmp_path / "log", []
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_log(path, warnings.append)), warnings

    return read_content


def export_csv(transform_row=lambda row: row, **csv_options):
    text = io.StringIO()
    csv.writer(text, **csv_options).writerows(map(transform_row, csv.reader(CSV.splitlines())))
    return text.getvalue()


def use_decimal_commas(row):
    return [cell if " " in cell else cell.replace(".", ",") for cell in row]


LOG_VARIANTS = {
    "csv": CSV,
    "jsonl": JSONL,
    "compressed": gzip.compress(JSONL.encode()),
    "German": export_csv(use_decimal_commas, delimiter=";").encode("utf-8-sig"),
    "integers with a decimal point": export_csv(lambda row: [cell + ".0" * cell.isdecimal() for cell in row]),
    "quoted commas": export_csv(use_decimal_commas, quoting=csv.QUOTE_ALL),
    "tabs": export_csv(delimiter="\t"),
    "moved columns under a title": "Sunday's hunt\n\n" + export_csv(lambda row: row[::-1]) + ",,,\n",
    "no empty cells at the end": "".join(line.rstrip(",") + "\n" for line in CSV.splitlines()),
}


@pytest.mark.parametrize("variant", LOG_VARIANTS)
def test_read_log_any_variant_round_trips(read_content, variant):
    assert read_content(LOG_VARIANTS[variant]) == (REPORTS, [])


def test_read_log_first_release_formats_agree(read_content):
    reports, warnings = read_content((RELEASE_DIRECTORY / "log.csv").read_bytes())
    assert [report.offset for report in reports] == [0, 1024, 512]
    assert reports[0].angles_deg == [-24.584683774495826, 16.574530963543133]
    assert repr((reports, warnings)) == repr(
        read_content((RELEASE_DIRECTORY / "log.jsonl").read_bytes())
    )  # repr makes NaN compare equal.


def test_read_log_missing_geometry_is_inferred(read_content):
    columns = CSV_COLUMNS[:33]
    frames = [(0, 10.0), (1, 170.0), (2, 20.0), (0, 30.0)]
    rows = [format_csv_rows({"offset": offset, "angles_deg": [angle]}, columns) for offset, angle in frames]
    reports, _ = read_content(",".join(columns) + "\n" + "".join(rows) + CSV)
    assert [report.geometry for report in reports[:4]] == [None, "ring", "ring", None]
    assert reports[4:] == REPORTS  # The concatenated log.


@pytest.mark.parametrize("log_text", [CSV, JSONL], ids=["csv", "jsonl"])
def test_read_log_invalid_lines_are_skipped(read_content, log_text):
    *lines, last = log_text.splitlines(keepends=True)
    truncated = last[: last.index("4.5") + 1]  # Truncated within the longitude.
    foreign = ['a "stray quote\n', '{"angles_deg": "north"}\n', "[1]\n", truncated + "\n"]
    reports, warnings = read_content("".join([*lines, last, *foreign, "\0" * 99, truncated]))
    assert reports == REPORTS
    assert [f"line {len(lines) + 2 + index}:" in text for index, text in enumerate(warnings)] == [True] * 5


@pytest.mark.parametrize("kept_length", [5, 40])
def test_read_log_concatenated_after_truncation_is_read(read_content, kept_length):
    reports, (warning,) = read_content(
        CSV + format_csv_rows(convert_report_to_dict(TWO_SOURCE_REPORT))[:kept_length] + CSV
    )
    assert (reports, "truncated" in warning) == (REPORTS * 2, True)


@pytest.mark.parametrize(("last", "expected"), [("", [145e6] * 3), ("146 MHz", [145e6, None, 146e6])])
def test_manual_bearings_single_frequency_is_default(read_content, last, expected):
    reports, _ = read_content(f"latitude,longitude,azimuth_deg,freq_hz\n52,4,10,145 MHz\n52,5,20\n52,6,30,{last}\n")
    assert [report.freq_hz for report in reports] == expected


def test_read_log_truncated_character_skips_one_line(read_content):
    header, rows = CSV.encode().split(b"\n", 1)
    reports, (warning,) = read_content(header + b"\n7,,,,,\xc3\n" + rows)
    assert reports == REPORTS
    assert "line 2" in warning


def test_read_log_signal_id_round_trips(read_content):
    report = replace(TWO_SOURCE_REPORT, signal_id=12, is_duplicate=[0, 1], signal_freq_hz=4e8, signal_bandwidth_hz=1e4)
    record = convert_report_to_dict(report)
    assert read_content(CSV_HEADER + format_csv_rows(record)) == ([report], [])
    assert read_content(format_json_line(record)) == ([report], [])


def test_read_log_continued_release_log_keeps_its_columns(read_content, tmp_path):
    path = tmp_path / "continued.csv"
    original = (RELEASE_DIRECTORY.with_name("1537869") / "log.csv").read_bytes()
    path.write_bytes(original)
    log_writer = LogWriter(path, "csv")
    log_writer.enqueue_record(convert_report_to_dict(replace(TWO_SOURCE_REPORT, signal_id=12)))
    log_writer.flush()
    log_writer.close()
    reports, warnings = read_content(path.read_bytes())
    assert path.read_bytes().startswith(original)
    assert (reports[-1], warnings) == (TWO_SOURCE_REPORT, [])


def test_read_log_non_finite_value_is_nan(read_content):
    record = convert_report_to_dict(replace(TWO_SOURCE_REPORT, snr_db=[math.inf, 2.5]))
    for text in format_json_line(record), CSV_HEADER + format_csv_rows(record):
        assert repr(read_content(text)[0][0].snr_db) == "[nan, 2.5]"


@pytest.mark.slow
def test_read_log_large_file_uses_bounded_memory(tmp_path):
    path, progress_calls = tmp_path / "log.csv", []
    path.write_text(CSV_HEADER + ("1" + "," * 4 + "0,2.5" + "," * (len(CSV_COLUMNS) - 6) + " " * 2000 + "\n") * 2500)
    tracemalloc.start()
    report_count = sum(1 for _ in read_log(path, pytest.fail, lambda *step: progress_calls.append(step)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = path.stat().st_size
    assert (report_count, progress_calls[-1]) == (2500, (size, size))
    assert 0 < progress_calls[-2][0] < size
    assert peak < size / 2


@pytest.mark.parametrize(
    "text",
    [
        "latitude,longitude,azimuth_deg,freq_hz\n-33.5,-70.25,350.5,145500000\n",
        'Hunt\n\nNote;Lat;Lon;Azimuth (deg);Freq Hz\n"two\nlines";-33,500;\u221270,25;350,5°;145.500.000\n;;;;\n',
        "lat\tlong\tbearing\tfrequency\n33°30'S\tW 70 15 0\t-9.5\t145.500 MHz",
        'latitude,longitude,azimuth_deg,freq_hz\n-33.50,289.75,3.505E+02,"145,500,000"\n',
    ],
)
def test_manual_bearings_any_notation_same_result(read_content, text):
    (report,), warnings = read_content(text)
    assert (report.latitude, report.longitude, report.azimuth_deg, report.freq_hz) == (-33.5, -70.25, [350.5], 145.5e6)
    assert not warnings


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("95,4,10", "latitude is '95'"),
        ("52,4,NE", "'NE'"),
        ("#REF!,4,1", "#REF!"),
        ("52,4", "no azimuth_deg"),
        ("52,1,4,2,10", "decimals"),
    ],
)
def test_manual_bearings_invalid_row_is_reported(read_content, row, cause):
    reports, (warning,) = read_content(f"latitude,longitude,azimuth_deg\n52,4,10\n{row}\n")
    assert (len(reports), "line 3" in warning, cause in warning) == (1, True, True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04", "as CSV"),
        ("a,b\n1,2\n", "not a log"),
        (CSV.encode("utf-16"), "line 1 is not UTF-8"),
        ("lat,lon,bearing\n52,4,10°\n".encode("cp1252"), "line 2 is not UTF-8"),
        ("latitude,longitude,angle\n", "no column azimuth_deg"),
        ('lat,lon,bearing,note\n1,2,3,"open\n4,5,6,\n', "line 2"),
        (LOG_VARIANTS["compressed"][:-20], "damaged"),
        ("lat,lon,bearing_deg,gps_heading\n52,4,10,90\n", "bearing_deg may be relative to gps_heading"),
        ("lat,lon,Bearing (magnetic)\n52,4,10\n", "no column azimuth_deg .* bearing_magnetic"),
        ("t,a,b,c,d,e\n1700000000000,52,4,0,0,10\n", "not a log"),
        pytest.param("1," * 10**6, "limit of 131072 characters", id="long line"),
    ],
)
def test_read_log_unsupported_file_raises(read_content, content, cause):
    with pytest.raises(ValueError, match=cause):
        read_content(content)


@pytest.mark.parametrize(
    "text",
    [
        "Fix,Latitude (S),Longitude (W),Bearing (true),Heading,Frequency (kHz),Date,Time\n"
        "#1,33.5,70.25,350.5,90,145500,1.6.2025,2:30 PM\n",
        "Latitude (N),Longitude (E),True bearing,freqMHz,Timestamp\n-33.5,-70.25,350.5T,145.5,2025-06-01T16:30+02:00\n",
        f"lat,lon,azimuth,freq_ghz,unix_time\n33.5{' ' * 3000}S,-70.25,350.5,0.1455,1748788200000\n",
    ],
    ids=range(3),
)
def test_manual_bearings_qualified_column_names_are_read(read_content, text):
    (report,), warnings = read_content(text)
    assert (report.latitude, report.longitude, report.azimuth_deg, report.freq_hz) == (-33.5, -70.25, [350.5], 145.5e6)
    assert (report.unix_time, len(warnings)) == (1748788200, text.count("Heading"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lat,lon,bearing,Declination,note\n52,4,10,2,x\n", "ignored the columns declination."),
        ("lat,lon,bearing,date\n52,4,10,01/02/2025\n", "'01/02/2025' is neither"),
        ("id,lat,lon,bearing\n1,52,4,10\n#2,52,4,20\n3,,,\n", "line 3: the row starts with #"),
        ('{"angles_deg": [1], "unix_time": -5}\n', "ignored unix_time: -5"),
        ('{"angles_deg": [1]}\n' + format_json_line({"angles_deg": [1] * 20000}), "the limit is 256"),
        ('{"angles_deg": [1]}\n' + "x" * 10**6 + "\n", "line 2: the line is longer than the limit"),
    ],
    ids=range(6),
)
def test_read_log_ignored_data_is_named(read_content, text, cause):
    (report,), (warning,) = read_content(text)
    assert (report.unix_time, cause in warning) == (None, True)


def test_read_log_csv_frame_beyond_source_limit_is_truncated(read_content):
    (report,), warnings = read_content(CSV_HEADER + format_csv_rows({"offset": 0, "angles_deg": [1.0] * 258}))
    assert (len(report.angles_deg), ["limit of 256" in text for text in warnings]) == (256, [True, True])


@pytest.mark.parametrize("zero_count", [2**17 - 10, 2**20])
def test_read_log_record_after_zero_fill_is_read(read_content, zero_count):
    assert read_content("\0" * zero_count + JSONL) == (REPORTS, [])


@pytest.mark.parametrize("scale", [1e3, 1e6, 1e9])
def test_read_log_unix_time_in_smaller_unit_is_converted(read_content, scale):
    (report,), warnings = read_content(format_json_line({"angles_deg": [1], "unix_time": 1.7e9 * scale}))
    assert (report.unix_time, warnings) == (1.7e9, [])


@pytest.mark.parametrize(
    "content",
    [
        '{"angles_deg": [10, 20], "usable": ["1", "0"]}\n',
        '{"angles_deg": [10, 20], "usable": [1, null]}\n',
        "offset,source,angle_deg,usable\n0,0,10,1\n0,1,20,\n",
    ],
)
def test_read_log_usable_zero_text_or_blank_is_not_usable(read_content, content):
    (report,), _ = read_content(content)
    assert [report.is_usable(0), report.is_usable(1)] == [True, False]
