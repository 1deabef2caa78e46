"""Reading and writing of calibration files."""

import dataclasses
import json
import os
import resource
import signal
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import pytest
from gnuradio.mskai.core.calibration.model import Calibration, ReferenceTransmitter
from gnuradio.mskai.io import calibration as calibration_file

VERSION_1 = (Path(__file__).parents[1] / "release" / "2f3cd01" / "calibration-v1.json").read_text()
VERSION_2 = (Path(__file__).parents[1] / "release" / "5df5548" / "calibration-v2.json").read_text()
CALIBRATION = Calibration((0, -1.5, 0.75), (0, 72.25, -140), (0, 18.4, -3), 433.92e6, 1e6)
TRANSMITTER_CALIBRATION = dataclasses.replace(CALIBRATION, transmitter=ReferenceTransmitter(120, "ring", 0.35, True))

ENCODERS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "array.json"


@pytest.mark.parametrize("encode", ENCODERS.values(), ids=ENCODERS)
class TestEditorVariants:
    def test_read_version_1_matches(self, path, encode):
        path.write_bytes(encode(VERSION_1))
        assert calibration_file.read_calibration(path, 3) == CALIBRATION

    def test_read_version_2_matches(self, path, encode):
        path.write_bytes(encode(VERSION_2))
        assert calibration_file.read_calibration(path, 3) == TRANSMITTER_CALIBRATION

    def test_read_gr_doa_phase_file_holds_corrections(self, path, encode):
        path.write_bytes(encode("0.5\n0\n-1.25e0\n"))
        corrections = 1 / calibration_file.read_calibration(path, 4).complex_gains
        np.testing.assert_allclose(corrections, np.exp(1j * np.array([0, 0.5, 0, -1.25])))

    def test_read_gr_doa_antenna_file_holds_errors(self, path, encode):
        path.write_bytes(encode("# gain phase\n0.5 0.25\n2\t0\n1.0, -3.0\n"))
        corrections = 1 / calibration_file.read_calibration(path, 3).complex_gains
        np.testing.assert_allclose(corrections, [2 * np.exp(-0.25j), 0.5, np.exp(3j)])


def test_read_utf16_json_matches(path):
    path.write_text(VERSION_2, "utf-16")
    assert calibration_file.read_calibration(path, 3) == TRANSMITTER_CALIBRATION


@pytest.mark.parametrize(("text", "encoding"), [("0.5\n0.7\n", "utf-16"), ('{"note": "20°"}', "cp1252")])
def test_read_other_encoding_raises(path, text, encoding):
    path.write_text(text, encoding)
    with pytest.raises(ValueError, match="save the file as UTF-8"):
        calibration_file.read_calibration(path, 3)


INVALID_FILES = [
    ("", "is empty"),
    ("\0" * 40, "not UTF-8 text"),
    ("0\n" * 600_000, "over 1 MB"),
    (VERSION_1[:200], "invalid JSON at line 10"),
    ("// the roof array\n" + VERSION_1, "invalid JSON at line 1,"),
    ("[" * 100_000, "nested too deeply"),
    ('{"name": "another program"}', '"format".* is missing'),
    (VERSION_1.replace('"version": 1', '"version": 5'), "version is 5"),
    (VERSION_1.replace('"version": 1', '"version": 4'), '"calibrations" must be a list'),
    (VERSION_1.replace('"version": 1', '"version": 3, "exclude_channels": [9]'), "exclude_channels"),
    (VERSION_1.replace('"version": 1', '"version": "1"'), "without quotes"),
    (VERSION_1.replace('"version": 1', '"version": 2'), '"transmitter" must be an object'),
    (VERSION_2.replace('"ring"', '"square"'), "geometry must be one of"),
    (VERSION_2.replace('"spacing": 0.35', '"spacing": null'), "spacing must be a number"),
    (VERSION_1.replace('"channels"', '"chanels"'), '"channels" must be a list'),
    (VERSION_1.replace('"phase_deg": 72', '"phase": 72'), 'channel 1 has no key "phase_deg"'),
    (VERSION_1.replace('"phase_deg": 72', '"gain_db": 72'), "'gain_db' appears twice"),
    (VERSION_1.replace("72.25", "NaN"), "phase_deg of channel 1 must be a number"),
    (VERSION_1.replace("18.4", '"18.4"'), "delay_samples of channel 1 must be a number"),
    (VERSION_1.replace("433920000.0", "-1"), "center_freq must be a number"),
    ("0.5\n", "for 2 channels, not 3"),
    ("1 0\n1 0\n1 0\n1 0\n", "for 4 channels, not 3"),
    ("0.5\nO.7\n", "line 2, 'O.7', is neither"),
    ("0,5\n0,7\n", "line 1, '0,5', may have a decimal comma"),
    ("0.5\nnan\n", "line 2, 'nan', is not finite"),
    ("1 0\n\n1\n1 0\n", "line 3 has 1 number"),
    ("1 0\n0 0\n1 0\n", "line 2 has the gain 0"),
]


@pytest.mark.parametrize(("text", "cause"), INVALID_FILES, ids=[cause for _, cause in INVALID_FILES])
def test_invalid_file_raises_and_is_preserved(path, text, cause):
    path.write_text(text)
    with pytest.raises(ValueError, match=f"array.json.*{cause}"):
        calibration_file.read_calibration(path, 3)
    with pytest.raises(ValueError, match=cause):
        calibration_file.write_calibration(path, CALIBRATION)
    assert path.read_text() == text


def test_write_over_gr_doa_file_raises(path):
    path.write_text("0.5\n0.7\n")
    with pytest.raises(ValueError, match="gr-doa's format"):
        calibration_file.write_calibration(path, CALIBRATION)
    assert path.read_text() == "0.5\n0.7\n"


def test_write_new_directory_stores_version_and_date(tmp_path):
    start_time = datetime.now(timezone.utc).replace(microsecond=0)
    calibration_file.write_calibration(tmp_path / "site" / "a.json", CALIBRATION)
    written = json.loads((tmp_path / "site" / "a.json").read_text())
    assert datetime.strptime(written["date"], "%Y-%m-%dT%H:%M:%S%z") >= start_time
    assert written == {**json.loads(VERSION_1), "version": 3, "date": written["date"]}


def test_write_positions_or_exclusions_round_trip(path):
    positions = [(0.1 * channel, channel % 2) for channel in range(len(CALIBRATION.gain_db))]
    for changes in {"exclude_channels": (1,)}, {"transmitter": ReferenceTransmitter(120, positions=positions)}:
        calibration = dataclasses.replace(CALIBRATION, **changes)
        calibration_file.write_calibration(path, calibration)
        assert json.loads(path.read_text())["version"] == 3
        assert calibration_file.read_calibration(path, len(positions)) == calibration


def test_write_transmitter_is_stored(path):
    calibration_file.write_calibration(path, TRANSMITTER_CALIBRATION)
    written = json.loads(path.read_text())
    assert written == {**json.loads(VERSION_2), "version": 3, "date": written["date"]}


def test_rollback_modified_file_is_preserved(path):
    write_result = calibration_file.write_calibration(path, CALIBRATION)
    path.write_text(VERSION_2)
    write_result.rollback()
    assert path.read_text() == VERSION_2


def test_write_to_fifo_raises(path):
    os.mkfifo(path)
    with pytest.raises(ValueError, match="is a pipe"):
        calibration_file.write_calibration(path, CALIBRATION)


def test_write_keeps_symlink_and_permissions(path):
    path.write_text(VERSION_1)
    path.chmod(0o640)
    link = path.with_name("link.json")
    link.symlink_to(path)
    calibration_file.write_calibration(link, Calibration.from_channel_count(3))
    assert calibration_file.read_calibration(path, 3) == Calibration.from_channel_count(3)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640


def test_write_failure_preserves_previous_file(path):
    path.write_text(VERSION_1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            calibration_file.write_calibration(path, Calibration.from_channel_count(3))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_text() == VERSION_1
    assert list(path.parent.iterdir()) == [path]
