"""Formatting of records as JSON Lines and CSV."""

import csv
import io
import json

import numpy as np
import pytest
from gnuradio.mskai.io.logs import format

BEARINGS = {
    "angles_deg": np.array([-30.25, 0.1 + 0.2]),
    "offset": np.uint64(2**63 + 1),
    "num_snapshots": 1024,
    "num_sources": np.int64(2),
    "mu": [0.5, 1.0],
    "power_db": [-3.0, 1.5],
    "snr_db": [7.0, 11.5],
    "std_deg": np.array([0.5, 0.25], np.float32),
    "fit": np.float64(0.75),
    "flags": ["ambiguous", "poor_fit"],
    "rx_time": (1_800_000_000, 1 / 3e9),
    "rx_freq": 433.92e6,
}
STATUS = {"reason": "bad_samples", "offset": 2048, "frames": 3, "channels": np.array([1, 3], np.int32)}


def parse_as_csv(*records):
    text = format.CSV_HEADER + "".join(map(format.format_csv_rows, records))
    return list(csv.DictReader(io.StringIO(text), strict=True))


def test_json_line_round_trip_is_exact():
    line = format.format_json_line(BEARINGS)
    assert line.index("\n") == len(line) - 1
    assert json.loads(line) == {key: np.asarray(value, object).tolist() for key, value in BEARINGS.items()}


def test_json_line_non_finite_becomes_null():
    line = format.format_json_line({"fit": np.nan, "snr_db": np.array([np.inf, 1]), "gain": 1 + 2j, "ok": np.True_})
    assert line == '{"fit": null, "snr_db": [null, 1.0], "gain": [1.0, 2.0], "ok": true}\n'


def test_csv_rows_one_per_source_or_status():
    first, second, status = parse_as_csv(BEARINGS, STATUS)
    per_source = ("source", "angle_deg", "std_deg", "power_db", "snr_db")
    assert [first[column] for column in per_source] == ["0", "-30.25", "0.5", "-3.0", "7.0"]
    assert [second[column] for column in per_source] == ["1", "0.30000000000000004", "0.25", "1.5", "11.5"]
    for row in first, second:
        assert int(row["offset"]) == 2**63 + 1
        assert (int(row["rx_time_seconds"]), float(row["rx_time_fraction"])) == BEARINGS["rx_time"]
        assert (row["flags"], row["mu"], row["fit"], row["reason"]) == ("ambiguous poor_fit", "0.5 1.0", "0.75", "")
    nonempty_cells = {column: cell for column, cell in status.items() if cell}
    assert nonempty_cells == {"offset": "2048", "reason": "bad_samples", "frames": "3", "channels": "1 3"}


def test_csv_rows_missing_value_is_empty():
    rows = parse_as_csv({"angles_deg": [1.0, 2.0], "std_deg": [np.nan], "unknown": 5})
    assert [(row["angle_deg"], row["std_deg"]) for row in rows] == [("1.0", ""), ("2.0", "")]


def test_csv_rows_formula_is_escaped():
    record = {"reason": '=SUM(1,2)\r\n"x"'}
    assert format.format_csv_rows(record).count("\n") == format.format_json_line(record).count("\n") == 1
    assert parse_as_csv(record)[0]["reason"] == '\'=SUM(1,2) "x"'
    assert json.loads(format.format_json_line(record)) == record


def test_json_line_unsupported_type_raises():
    with pytest.raises(TypeError, match="not object"):
        format.format_json_line({"fit": object()})
