"""Backward compatibility of the public API, flowgraphs and stored files. Each directory pins one release."""

import csv
import dataclasses
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import yaml
from gnuradio import mskai
from gnuradio.mskai.cli import main
from gnuradio.mskai.io import calibration, response
from gnuradio.mskai.io.logs.reader import read_log
from gnuradio.mskai.messages import reports

from tests import companion, flowgraphs
from tests.release import scenarios

RELEASE_ROOT = Path(__file__).parent
GRC_DIRECTORY = RELEASE_ROOT.parents[1] / "grc"
LOG_WRITERS = {
    "2f3cd01": scenarios.write_ula_log,
    "5df5548": scenarios.write_station_log,
    "1537869": scenarios.write_track_log,
}
RELEASES = tuple(LOG_WRITERS)
PUBLIC_NAMES = {release: yaml.safe_load((RELEASE_ROOT / release / "names.yml").read_text()) for release in RELEASES}
MESSAGE_CLASSES = {
    "doa": reports.BearingReport,
    "status": reports.StatusReport,
    "calibration_status": reports.CalibrationStatus,
    "fix": reports.Fix,
}
# Defaults that were changed on purpose, each with an upgrade step in CHANGELOG.md.
CHANGED_DEFAULTS = {
    ("doa_estimator", "settle_samples"): "None",
    ("doa_estimator", "remove_dc"): "None",
    ("doa_estimator", "phase_error_deg"): "None",
}
DEFAULT_TOLERANCE = {"abs": 1e-6}
# Empirical error models may be retuned, so they and the values derived from them have wider tolerances.
HEURISTIC_TOLERANCES = {
    **{key: {"rel": 0.25} for key in ("uncertainty_deg", "elevation_uncertainty_deg", "major_m", "minor_m")},
    "major_azimuth_deg": {"abs": 5},
    "rate_deg_s": {"abs": 0.1},
    # The mu grid is interpolated where the correction is small, which moves angles by a few millionths of a degree,
    # and can select the adjacent mu if two costs are nearly equal.
    "mu": {"abs": 0.11},
    **{key: {"abs": 1e-5} for key in ("angle_deg", "angles_deg")},
}


def list_pinned_entries(section):
    """Return a (name, value) test parameter for each entry of `section` in every names.yml."""
    return [
        pytest.param(name, value, id=f"{release}-{name}")
        for release, sections in PUBLIC_NAMES.items()
        for name, value in sections.get(section, {}).items()
    ]


def read_json(relative_path):
    return json.loads((RELEASE_ROOT / relative_path).read_text())


def parse_cell(cell):
    """Convert a CSV cell to int or float if it is a number."""
    return json.loads(cell) if re.fullmatch(r"-?\d+(\.\d+)?(e[-+]\d+)?", cell) else cell


def parse_records(text, file_format):
    """Return a dict for each row of CSV or each line of JSON Lines."""
    if file_format == "jsonl":
        return [json.loads(line) for line in text.splitlines()]
    rows = csv.DictReader(text.splitlines())
    return [{column: parse_cell(cell) for column, cell in row.items()} for row in rows]


def assert_value_matches(actual, expected, key):
    """Compare types exactly, and floats within the tolerance for `key`."""
    assert type(actual) is type(expected), key
    if key == "mu" and isinstance(expected, str) and re.fullmatch(r"[\d. ]+", expected):  # a CSV cell
        actual, expected = ([float(item) for item in cell.split()] for cell in (actual, expected))
    if isinstance(expected, list):
        assert len(actual) == len(expected), key
        for actual_item, expected_item in zip(actual, expected, strict=True):
            assert_value_matches(actual_item, expected_item, key)
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, **HEURISTIC_TOLERANCES.get(key, DEFAULT_TOLERANCE)), key
    else:
        assert actual == expected, key


def assert_record_matches(actual, expected):
    """Compare every key of `expected`. Later releases may add keys."""
    for key, value in expected.items():
        if not (key == "rx_freq" and value == "" and expected.get("reason")):  # 0.2.0 adds rx_freq to statuses
            assert_value_matches(actual[key], value, key)


def assert_records_match(actual, expected):
    """Compare records in any order, because messages on different connections interleave."""

    def get_sort_key(record):
        return [str(record.get(key, "")) for key in ("reason", "track_id", "latitude", "offset")]

    actual, expected = sorted(actual, key=get_sort_key), sorted(expected, key=get_sort_key)
    for actual_record, expected_record in zip(actual, expected, strict=True):
        assert_record_matches(actual_record, expected_record)


def assert_concatenation_matches(actual_fields, expected_values):
    """Compare fields with `expected_values`, their concatenation, as the first two releases stored them."""
    assert sum(map(len, actual_fields.values())) == len(expected_values)
    iterator = iter(expected_values)
    assert_record_matches(actual_fields, {key: [next(iterator) for _ in field] for key, field in actual_fields.items()})


def convert_to_json_types(value):
    return json.loads(json.dumps(value, default=np.ndarray.tolist))


def convert_to_csv_records(report):
    """Return the expected CSV cells of `report` by column name, with one dict for each source."""
    fields = convert_to_json_types(dataclasses.asdict(report))
    fields["rx_time_seconds"], fields["rx_time_fraction"] = fields.get("rx_time") or (None, None)
    for key in "flags", "mu", "channels":
        fields[key] = parse_cell(" ".join(map(str, fields.get(key) or ())))
    if "angles_deg" not in fields:
        return [fields]
    fields["angle_deg"] = fields["angles_deg"]
    return [
        {key: value[index] if isinstance(value, list) else value for key, value in fields.items() if key != "rx_time"}
        | {"source": index}
        for index in range(len(report.angles_deg))
    ]


def compile_and_run(flowgraph_path, program, output_directory):
    """Compile the flowgraph with grcc, then run the Python source `program` in `output_directory`."""
    environment = os.environ | {"GRC_BLOCKS_PATH": str(GRC_DIRECTORY), "QT_QPA_PLATFORM": "offscreen"}
    environment |= dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_RUNTIME_DIR"), str(output_directory))
    environment |= companion.make_minimal_grc_environment([flowgraph_path], output_directory)
    for arguments in [shutil.which("grcc"), "-o", output_directory, flowgraph_path], ["-c", program]:
        command = [sys.executable, *arguments]
        subprocess.run(command, cwd=output_directory, env=environment, check=True, timeout=flowgraphs.TIMEOUT_S)


@pytest.mark.parametrize(("name", "arguments"), list_pinned_entries("calls"))
def test_signature_pinned_arguments_keep_order_and_defaults(name, arguments):
    signature = inspect.signature(attrgetter(name)(mskai))
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != "self"]
    pinned = [argument.partition("=") for argument in arguments.split()]
    expected_positional = [argument for argument, _, _ in pinned if not argument.startswith("*")]
    positional = [parameter.name for parameter in parameters if parameter.kind == parameter.POSITIONAL_OR_KEYWORD]
    assert positional[: len(expected_positional)] == expected_positional
    defaults = {
        parameter.name: "" if parameter.default is parameter.empty else repr(parameter.default).replace(" ", "")
        for parameter in parameters
        if parameter.kind != parameter.VAR_KEYWORD
    }
    for argument, _, pinned_default in pinned:
        expected_default = CHANGED_DEFAULTS.get((name, argument.lstrip("*")), pinned_default)
        assert defaults.pop(argument.lstrip("*")) == expected_default or not expected_default
    new_required_arguments = [argument for argument, default in defaults.items() if not default]
    assert new_required_arguments == []


@pytest.mark.parametrize("release", RELEASES)
def test_result_pinned_fields_keep_order(release):
    expected = PUBLIC_NAMES[release]["result"].split()
    assert [field.name for field in dataclasses.fields(mskai.core.Result)][: len(expected)] == expected


@pytest.mark.parametrize(("block_id", "sections"), list_pinned_entries("grc"))
def test_grc_block_pinned_parameters_and_ports_exist(block_id, sections):
    block = yaml.safe_load((GRC_DIRECTORY / f"{block_id}.block.yml").read_text())
    assert block["id"] == block_id
    for section, expected in sections.items():
        assert {entry.get("id") for entry in block.get(section, [])} >= set(expected.split())


@pytest.mark.parametrize(("command", "flags"), list_pinned_entries("flags"))
def test_command_pinned_flags_exist(command, flags, capsys):
    with pytest.raises(SystemExit, match="0"):
        main.main([command, "--help"])
    assert set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) >= set(flags.split())


@pytest.mark.parametrize(("message_name", "keys"), list_pinned_entries("messages"))
def test_message_pinned_keys_exist(message_name, keys):
    assert {field.name for field in dataclasses.fields(MESSAGE_CLASSES[message_name])} >= set(keys.split())


def test_message_published_values_keep_types(tmp_path):
    actual = scenarios.collect_message_types(tmp_path / "log.jsonl")
    for port, expected in read_json("1537869/message_types.json").items():
        assert_record_matches(actual[port], expected)


@pytest.mark.parametrize("case", scenarios.METHOD_CASES)
def test_estimate_each_method_matches_release(case):
    assert_concatenation_matches(scenarios.compute_method_values(case), read_json("2f3cd01/figures.json")[case])


@pytest.mark.parametrize("case", scenarios.GEOMETRY_CASES)
def test_estimate_ula_and_uca_matches_release(case):
    assert_concatenation_matches(scenarios.compute_geometry_values(case), read_json("5df5548/figures.json")[case])


@pytest.mark.parametrize("case", scenarios.POSITION_CASES)
def test_estimate_irregular_array_matches_release(case):
    assert_record_matches(scenarios.compute_position_values(case), read_json("1537869/figures.json")[case])


@pytest.mark.parametrize(("version", "release"), list(enumerate(RELEASES, 1)))
def test_calibration_file_each_version_loads_every_field(version, release):
    path = RELEASE_ROOT / release / f"calibration-v{version}.json"
    expected = read_json(path)
    assert expected["version"] == version
    actual = convert_to_json_types(dataclasses.asdict(calibration.read_calibration(path, len(expected["channels"]))))
    for key in "gain_db", "phase_deg", "delay_samples":
        assert actual[key] == [channel[key] for channel in expected["channels"]]
    for key in expected.keys() - {"format", "version", "date", "channels", "transmitter"}:
        assert actual[key] == expected[key], key
    assert_record_matches(actual["transmitter"], expected.get("transmitter", {}))


@pytest.mark.parametrize(("version", "release"), [(1, "5df5548"), (2, "1537869")])
def test_response_file_each_version_loads_every_field(version, release):
    path = RELEASE_ROOT / release / f"response-v{version}.json"
    expected = read_json(path)
    assert expected["version"] == version
    actual = dataclasses.asdict(response.read_response(path))
    matrix = actual.pop("matrix")
    actual = convert_to_json_types(
        actual | {"real": matrix.real, "imaginary": matrix.imag, "num_channels": len(matrix)}
    )
    for key in expected.keys() - {"format", "version", "date"}:
        assert actual[key] == expected[key], key


@pytest.mark.parametrize("file_format", ["csv", "jsonl"])
@pytest.mark.parametrize("release", RELEASES)
def test_log_reader_each_version_loads_every_value(release, file_format):
    path = RELEASE_ROOT / release / f"log.{file_format}"
    loaded_reports = list(read_log(path, pytest.fail))
    if file_format == "csv":
        actual = [record for report in loaded_reports for record in convert_to_csv_records(report)]
    else:
        actual = [convert_to_json_types(dataclasses.asdict(report)) for report in loaded_reports]
    for actual_record, stored_record in zip(actual, parse_records(path.read_text(), file_format), strict=True):
        expected = {key: value for key, value in stored_record.items() if value != ""}
        assert {key: actual_record[key] for key in expected} == expected


@pytest.mark.parametrize("file_format", ["csv", "jsonl"])
@pytest.mark.parametrize("release", RELEASES)
def test_log_existing_file_appends_matching_records(release, file_format, tmp_path):
    path = Path(shutil.copy(RELEASE_ROOT / release / f"log.{file_format}", tmp_path))
    stored_text = path.read_text()
    LOG_WRITERS[release](path)
    assert path.read_text().startswith(stored_text)
    expected = parse_records(stored_text, file_format)
    appended = parse_records(path.read_text(), file_format)[len(expected) :]
    assert_records_match(appended, expected)


@pytest.mark.parametrize("release", RELEASES)
def test_log_new_csv_file_starts_with_pinned_columns(release, tmp_path):
    LOG_WRITERS[release](tmp_path / "log.csv")
    actual = parse_records((tmp_path / "log.csv").read_text(), "csv")
    expected = parse_records((RELEASE_ROOT / release / "log.csv").read_text(), "csv")
    assert list(actual[0])[: len(expected[0])] == list(expected[0])
    assert_records_match(actual, expected)


@pytest.mark.parametrize("file_format", ["csv", "jsonl"])
def test_locate_stored_log_matches_pinned_fixes(file_format):
    directory = RELEASE_ROOT / "1537869"
    actual = parse_records(scenarios.run_locate(directory / f"log.{file_format}", file_format), file_format)
    expected = parse_records((directory / f"fixes.{file_format}").read_text(), file_format)
    # The posterior has replaced least squares on purpose: the position may move by a metre, and the ellipse is wider.
    for actual_fix, expected_fix in zip(actual, expected, strict=True):
        for key in "latitude", "longitude":
            assert actual_fix[key] == pytest.approx(expected_fix.pop(key), abs=1e-5)
        for key in "major_m", "minor_m":
            assert 1 < actual_fix[key] / expected_fix.pop(key) < 2
        assert actual_fix["major_azimuth_deg"] == pytest.approx(expected_fix.pop("major_azimuth_deg"), abs=15)
        assert 0 <= expected_fix.pop("unix_time") - actual_fix["unix_time"] < 0.25  # the last bearing that is used
        assert_record_matches(actual_fix, expected_fix)


@pytest.mark.parametrize(("release", "name"), [("5df5548", "vehicle"), ("1537869", "every_block")])
def test_flowgraph_continuous_source_compiles_and_starts(release, name, tmp_path):
    path = tmp_path / f"{name}.grc"
    path.write_text((RELEASE_ROOT / release / path.name).read_text().replace(":8081", ":0"))
    program = (
        f"from PyQt5 import Qt; import time, {name}; app = Qt.QApplication([]); top = {name}.{name}(); "
        "top.start(); time.sleep(0.3); top.stop(); top.wait()"
    )
    compile_and_run(path, program, tmp_path)


def test_flowgraph_finite_source_logs_expected_bearings(tmp_path):
    program = "from PyQt5 import Qt; import every_block; app = Qt.QApplication([]); every_block.every_block().run()"
    compile_and_run(RELEASE_ROOT / "2f3cd01" / "every_block.grc", program, tmp_path)
    rows = list(csv.DictReader((tmp_path / "bearings.csv").read_text().splitlines()))
    assert [int(row["offset"]) for row in rows] == [offset for offset in range(0, 20_000, 4000) for _ in range(2)]
    # The estimator reverses the channels, and the calibrator has no calibration loaded.
    assert [float(row["angle_deg"]) for row in rows] == pytest.approx([-20, 30] * 5, abs=0.2)
    assert {(row["flags"], row["num_snapshots"], row["rx_freq"]) for row in rows} == {
        ("stale_calibration", "2000", "400000000.0")
    }
