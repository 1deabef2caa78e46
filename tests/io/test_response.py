"""Reading and writing of array response files."""

import dataclasses
import json
import os
from pathlib import Path

import numpy as np
import pytest
from gnuradio.mskai.io.response import read_response, write_response

VERSION_1_PATH = Path(__file__).parents[1] / "release" / "5df5548" / "response-v1.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_read_response_version_1_any_json_encoding(tmp_path, encoding):
    (tmp_path / "r.json").write_text(VERSION_1_PATH.read_text().replace("\n", "\r\n"), encoding)
    response = read_response(tmp_path / "r.json")
    assert (response.geometry, response.spacing, response.center_freq) == ("ring", 0.35, 433.92e6)
    assert (response.sector_deg, response.error_deg, response.matrix[0, 1]) == ((100, 250), 0.4, 0.1 - 0.25j)


def test_write_response_round_trip_is_exact(tmp_path):
    response = dataclasses.replace(read_response(VERSION_1_PATH), center_freq=None)
    write_response(tmp_path / "new" / "r.json", response)
    np.testing.assert_equal(vars(read_response(tmp_path / "new" / "r.json")), vars(response))
    assert json.loads((tmp_path / "new" / "r.json").read_text())["version"] == 2


@pytest.mark.parametrize(
    ("changes", "expected_message"),
    [
        ({"format": "gr-mskai calibration"}, '"format".* is missing'),
        ({"version": 3}, "version is 3"),
        ({"version": 2, "geometry": "positions"}, "for each channel"),
        ({"version": 2, "geometry": "positions", "positions": [[0, 0], [1, 0]]}, "2 positions"),
        ({"spacing": ...}, '"spacing" is missing'),
        ({"spacing": "0.35"}, "spacing must be a number"),
        ({"geometry": "square"}, "geometry must be one of"),
        ({"num_channels": 4}, "4 rows of 4"),
        ({"num_channels": 2}, "at least 3"),
        ({"center_freq": -1}, "center_freq"),
        ({"sector_deg": [250, 100]}, "sector_deg"),
        ({"error_deg": None}, "error_deg"),
        ({"real": [[1, 0, 0], [0, 1, 0], 1]}, "3 rows of 3"),
        ({"real": [[1, 0, 0], [0, 1, 0], [0, 0, float("nan")]]}, '"real" .* not nan'),
        ({"real": [[1] * 3] * 3, "imaginary": [[0] * 3] * 3}, "rank below 2"),
    ],
)
def test_read_response_invalid_entry_names_cause(tmp_path, changes, expected_message):
    document = {
        key: value for key, value in (json.loads(VERSION_1_PATH.read_text()) | changes).items() if value is not ...
    }
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=rf"r\.json: .*{expected_message}.*mskai fit-response"):
        read_response(tmp_path / "r.json")


@pytest.mark.parametrize(
    ("create_path", "expected_message"),
    [
        (lambda path: path.write_text(VERSION_1_PATH.read_text()[:200]), "invalid JSON"),
        (lambda path: path.write_text(VERSION_1_PATH.read_text() + " " * 2**23), "over 8 MB"),
        (os.mkfifo, "not an ordinary file"),
        (os.mkdir, "not an ordinary file"),
    ],
)
def test_read_response_invalid_file_raises(tmp_path, create_path, expected_message):
    create_path(tmp_path / "r.json")
    with pytest.raises(ValueError, match=expected_message):
        read_response(tmp_path / "r.json")
