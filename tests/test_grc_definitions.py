"""Block definitions in grc/, evaluated by GRC and checked against the Python blocks and typical user input."""

import ast
import inspect
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from gnuradio import mskai
from gnuradio.mskai.core.options import CRITERIA, METHOD_NAMES
from PyQt5.QtWidgets import QApplication

from tests import companion

BLOCK_NAMES = sorted(path.stem for path in Path(mskai.__path__[0], "blocks").glob("[a-z]*.py"))
ESTIMATOR, SOURCE, CALIBRATOR = "doa_estimator", "ula_source", "calibrator"
# Field values that enable the fields hidden by default.
ENABLING_FIELDS = {"station": {"source": "gpsd"}}
# Fields with an example value, because the constructor requires either them or an alternative.
EXAMPLE_FIELDS = {"scanner": ("start_hz", "stop_hz")}


@pytest.fixture(scope="module")
def platform(tmp_path_factory):
    return companion.load_platform(tmp_path_factory.mktemp("grc"))


@pytest.fixture
def make_dialog(platform, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # the default log file is created in the working directory
    return lambda name, variables=None, **dialog: companion.GrcBlockDialog(platform, name, variables, **dialog)


@pytest.fixture(scope="session")
def application():
    return QApplication.instance() or QApplication(["test", "-platform", "offscreen"])


def read_definition(name):
    return yaml.safe_load((companion.BLOCK_DEFINITIONS_DIRECTORY / f"mskai_{name}.block.yml").read_text())


def get_defaults(name):
    """Map each constructor parameter of block `name` to its default, or to `inspect.Parameter.empty`."""
    parameters = inspect.signature(getattr(mskai, name)).parameters.values()
    return {
        parameter.name: parameter.default for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD
    }


def is_equivalent(first, second):
    """Compare two values, treating a scalar as a one-element list and an empty string as None."""
    first, second = ([None if isinstance(value, str) and not value else value] for value in (first, second))
    return np.ravel(first).tolist() == np.ravel(second).tolist()


@pytest.mark.parametrize("name", BLOCK_NAMES)
def test_fields_match_constructor_defaults(make_dialog, name):
    expected, passed_arguments = get_defaults(name), make_dialog(name).get_constructor_arguments()
    expected |= dict.fromkeys(EXAMPLE_FIELDS.get(name, ()), inspect.Parameter.empty)
    template = read_definition(name)["templates"]["make"]
    assert set(re.findall(r"\b(\w+)=", template)) >= expected.keys()
    assert passed_arguments.keys() <= expected.keys()
    optional = {key: value for key, value in passed_arguments.items() if expected[key] is not inspect.Parameter.empty}
    assert not {key: value for key, value in optional.items() if not is_equivalent(value, expected[key])}


@pytest.mark.parametrize("name", BLOCK_NAMES)
def test_variable_change_calls_setter(make_dialog, name):
    block, fields = getattr(mskai, name), make_dialog(name).block.params
    settable = [key for key in get_defaults(name) if hasattr(block, f"set_{key}")]
    for key in settable:
        default_value = fields[key].get_evaluated()
        geometry = {"geometry": "ring"} if key == "radius_m" else {}
        # A variable often has the name of its field, and GRC substitutes every unquoted occurrence of that name.
        statements = make_dialog(name, {key: default_value}, **geometry, **{key: key}).get_callbacks(key)
        calls = [ast.parse(statement, mode="eval").body for statement in statements]
        assert all(hasattr(block, call.func.id) for call in calls)
        by_setter = [call.func.id.removeprefix("set_") for call in calls if call.func.id != "configure"]
        assert set(by_setter) == {key}
        for statement in statements:
            assert statement.count("self.") == 1
            assert "configure" not in statement or re.search(rf"'{key}': \(?self\.{key}\b", statement)


@pytest.mark.parametrize("name", BLOCK_NAMES)
def test_field_maps_to_matching_argument(make_dialog, name):
    fields = make_dialog(name).block.params
    for key in fields.keys() & get_defaults(name).keys() - {"num_channels"}:
        field_texts = (
            ENABLING_FIELDS.get(name, {}) if key == "gpsd" else {"geometry": "ring"} if key == "radius_m" else {}
        )
        value = "marked" if isinstance(fields[key].get_evaluated(), str) else 7
        passed_arguments = make_dialog(
            name, {"variable_a": value}, **field_texts, **{key: "variable_a"}
        ).get_constructor_arguments()
        assert [argument for argument, actual in passed_arguments.items() if is_equivalent(actual, value)] == [key]


@pytest.mark.parametrize("name", BLOCK_NAMES)
def test_default_block_is_valid_with_matching_ports(make_dialog, name, request):
    dialog = make_dialog(name)
    assert dialog.get_validation_errors() == {}
    if name == "doa_display":
        request.getfixturevalue("application")
    arguments = dialog.get_constructor_arguments()
    if "http" in arguments:
        arguments["http"] = "127.0.0.1:0"  # the default port may be in use
    block = getattr(mskai, name)(**arguments)
    port_pairs = (dialog.block.sinks, block.message_ports_in()), (dialog.block.sources, block.message_ports_out())
    for grc_ports, block_ports in port_pairs:
        ports = set(re.findall(r"\w+", str(block_ports))) - {"system"}
        assert {port.key for port in grc_ports if port.domain == "message"} == ports


@pytest.mark.parametrize("name", BLOCK_NAMES)
def test_dialogs_have_consistent_style(make_dialog, name):
    dialog = make_dialog(name)
    assert 1 <= list(dialog.get_visible_fields().values()).count("General") <= 10
    boolean_keys = [key for key, default in get_defaults(name).items() if isinstance(default, bool)]
    assert all(dict(dialog.block.params[key].options) == {"False": "No", "True": "Yes"} for key in boolean_keys)
    assert not any(dialog.block.params[key].is_enum() for key in get_defaults(name) if key in dialog.block.params)
    *assertions, last_assertion = dialog.block.asserts
    assert "_review_dialog" in last_assertion
    assert all(re.search(r"  # [A-Z].*\.$", assertion) for assertion in assertions)
    assert "Most users set:" in read_definition(name)["documentation"][:400]


def test_option_lists_are_complete(make_dialog):
    fields = make_dialog(ESTIMATOR).block.params
    assert tuple(fields["method"].options) == METHOD_NAMES
    assert tuple(fields["criterion"].options) == CRITERIA
    assert fields["num_sources"].options["'auto'"] == "auto"


@pytest.mark.parametrize(
    ("name", "key", "text", "value"),
    [
        (ESTIMATOR, "num_sources", "auto", "auto"),
        (ESTIMATOR, "num_sources", '"auto"', "auto"),
        (ESTIMATOR, "refine", "true", True),
        (ESTIMATOR, "refine", "Yes", True),
        (ESTIMATOR, "refine", "off", False),
        (ESTIMATOR, "refine", "samp_rate > 1", True),
        (ESTIMATOR, "method", "Root-MUSIC", "root-music"),
        (ESTIMATOR, "hop", "samp_rate/30", 1067),
        (ESTIMATOR, "hop", "48k", 48000),
        (ESTIMATOR, "hop", "none", None),
        (ESTIMATOR, "hop", "", None),
        (ESTIMATOR, "num_snapshots", "samp_rate/30", 1067),
        (ESTIMATOR, "num_snapshots", "1.024k", 1024),
        (ESTIMATOR, "spacing", "450m", 0.45),
        (ESTIMATOR, "center_freq", "433.92M", 433.92e6),
        (ESTIMATOR, "center_freq", "", None),
        (ESTIMATOR, "known_angles_deg", "", ()),
        (ESTIMATOR, "geometry", "Ring", "ring"),
        (ESTIMATOR, "response", "None", None),
        (ESTIMATOR, "settle_samples", "samp_rate/30", 1067),
        (SOURCE, "angles_deg", "-30, 20", (-30, 20)),
        (SOURCE, "angles_deg", "", ()),
        (SOURCE, "delay_samples", "0, 250m, -1.5, 1k", (0, 0.25, -1.5, 1000)),
        (CALIBRATOR, "settle_samples", "samp_rate/2", 16000),
        (CALIBRATOR, "num_samples", "65.536k", 65536),
        ("doa_log", "format", "JSON Lines", "jsonl"),
    ],
)
def test_field_text_parses_to_expected_value(make_dialog, name, key, text, value):
    dialog = make_dialog(name, **{key: text})
    assert dialog.get_validation_errors() == {}
    assert dialog.get_constructor_arguments()[key] == value
    dialog.make_block()


@pytest.mark.parametrize(
    ("text", "bands"),
    [
        ("auto", "auto"),
        ("Off", None),
        ("(5000.0, 2500.0)", [(5e3, 2.5e3)]),
        ("(5000.0, 2500.0), (-8k, 2k)", ((5e3, 2.5e3), (-8e3, 2e3))),
        ("5k:2.5k -8k:2k", [(5e3, 2.5e3), (-8e3, 2e3)]),
        ("(low, high)", ((-8e3, 2e3), (5e3, 2.5e3))),
    ],
)
def test_bands_field_accepts_grc_and_cli_syntax(make_dialog, text, bands):
    dialog = make_dialog(ESTIMATOR, {"low": (-8e3, 2e3), "high": (5e3, 2.5e3)}, bands=text, sample_rate="samp_rate")
    assert dialog.get_validation_errors() == {}
    assert dialog.get_constructor_arguments()["bands"] == bands
    dialog.make_block()


def test_throttle_parses_and_validates_sample_rate(make_dialog):
    dialog = make_dialog("throttle", sample_rate="2.4M")
    assert dialog.get_validation_errors() == {}
    assert dialog.block.params["sample_rate"].get_evaluated() == 2.4e6
    assert make_dialog("throttle", sample_rate="0").get_validation_errors() == {
        "sample_rate": ["Give Sample Rate in hertz, such as samp_rate."]
    }


def test_length_field_accepts_si_prefix_and_rejects_unit(make_dialog):
    for text in "0.35m", "1.03 m":
        errors = make_dialog(ESTIMATOR, spacing_m=text, center_freq="145M").get_validation_errors()
        assert "Leave out the m, which GRC takes for a thousandth." in errors["spacing_m"]
    assert (
        make_dialog(ESTIMATOR, spacing_m="345.4m", center_freq="433.92M").get_constructor_arguments()["spacing_m"]
        == 0.3454
    )


def test_canvas_formats_fractions_as_decimals_and_preserves_text(make_dialog, monkeypatch):
    fields = make_dialog(CALIBRATOR).block.params
    # GRC's GUI adds pretty_print to each field. It formats 0.2, -0.0125 and 433.92e6 as this string.
    monkeypatch.setattr(type(fields["path"]), "pretty_print", lambda _: "200m, -12.5m, 433.92M", raising=False)
    assert fields["spacing"].pretty_print() == "0.5"
    assert fields["reference_angle_deg"].pretty_print() == "0.2, -0.0125, 433.92M"
    assert fields["path"].pretty_print() == "200m, -12.5m, 433.92M"


def test_variable_takes_precedence_over_option_label(make_dialog):
    dialog = make_dialog(ESTIMATOR, {"auto": 2, "on": False}, num_sources="auto", refine="on")
    assert dialog.get_validation_errors() == {}
    assert (dialog.get_constructor_arguments()["num_sources"], dialog.get_constructor_arguments()["refine"]) == (
        2,
        False,
    )


@pytest.mark.parametrize(
    "text", ["it's", 'say "hi"', "a\\n", "${x} 100%s", "'Roof' #2", "myself.csv", "x'); print('", "Süd 5k", "none"]
)
@pytest.mark.parametrize(("name", "key"), [("doa_display", "label"), ("doa_log", "path"), (CALIBRATOR, "path")])
def test_text_field_preserves_special_characters(make_dialog, name, key, text):
    dialog = make_dialog(name, **{key: text})
    assert dialog.get_validation_errors() == {}
    assert dialog.get_constructor_arguments()[key] == text


@pytest.mark.parametrize(
    ("name", "field_texts", "key", "remedy"),
    [
        (ESTIMATOR, {"num_sources": "5"}, "num_sources", "less than the 4 channels"),
        (ESTIMATOR, {"num_sources": "0"}, "num_sources", "at least 1"),
        (ESTIMATOR, {"num_sources": "3", "subarray_size": "3"}, "num_sources", "increase Smoothing Subarray"),
        (ESTIMATOR, {"subarray_size": "5"}, "subarray_size", "from 2 to the 4 channels"),
        (ESTIMATOR, {"num_channels": "1"}, "num_channels", "number of antennas"),
        (ESTIMATOR, {"num_snapshots": "0.4"}, "num_snapshots", "from 1 to"),
        (ESTIMATOR, {"num_snapshots": ""}, "num_snapshots", "from 1 to"),
        (ESTIMATOR, {"spacing_m": "0.1"}, "spacing_m", "Set Center Frequency"),
        (ESTIMATOR, {"center_freq": "'433M'"}, "center_freq", "in hertz"),
        (ESTIMATOR, {"known_angles_deg": "10"}, "known_angles_deg", "increase Sources"),
        (ESTIMATOR, {"refine": "'no'"}, "refine", "Yes or No"),
        (ESTIMATOR, {"method": "capon"}, "method", "from its list"),
        (ESTIMATOR, {"criterion": "bic"}, "criterion", "from its list"),
        (ESTIMATOR, {"hop": "0"}, "hop", "1 or more"),
        (ESTIMATOR, {"geometry": "ring", "num_channels": "2"}, "geometry", "Increase Channels"),
        (ESTIMATOR, {"geometry": "ring", "subarray_size": "3"}, "subarray_size", "only on a line"),
        (ESTIMATOR, {"radius_m": "0.2", "center_freq": "433e6"}, "radius_m", "Geometry to Ring"),
        (ESTIMATOR, {"geometry": "ring", "radius_m": "0.2"}, "radius_m", "Set Center Frequency"),
        (ESTIMATOR, {"hold_center_freq": "True"}, "hold_center_freq", "Give Center Frequency"),
        (ESTIMATOR, {"bands": "auto"}, "bands", "Set Sample Rate"),
        (ESTIMATOR, {"bands": "433e6", "sample_rate": "2.4e6"}, "bands", "(frequency, width)"),
        (ESTIMATOR, {"bands": "[(0, 100)]", "sample_rate": "2.4e6"}, "bands", "Frame (samples)"),
        (CALIBRATOR, {"reference_angle_deg": "120"}, "reference_angle_deg", "-90 to 90"),
        (CALIBRATOR, {"spacing_m": "0.3"}, "spacing_m", "Set Center Frequency"),
        (SOURCE, {"freq_hz": "1e3"}, "sample_rate", "need Sample Rate"),
        (SOURCE, {"freq_hz": "1e3, 2e3", "sample_rate": "1e4"}, "freq_hz", "one for each"),
        (SOURCE, {"angles_deg": "20, 120"}, "angles_deg", "-90 to 90"),
        (SOURCE, {"snr_db": "10, 20"}, "snr_db", "one for each"),
        (SOURCE, {"gain_db": "1, 2"}, "gain_db", "each of the 4 channels"),
        (SOURCE, {"correlation": "2"}, "correlation", "-1 to 1"),
        (SOURCE, {"seed": "1.5"}, "seed", "integer"),
        (CALIBRATOR, {"num_samples": "100"}, "num_samples", "from 512"),
        (CALIBRATOR, {"settle_samples": "-1"}, "settle_samples", "0 or more"),
        ("doa_display", {"history_s": "0"}, "history_s", "seconds from 1"),
        ("doa_log", {"path": ""}, "path", "a name"),
    ],
)
def test_invalid_field_gets_one_error_with_remedy(make_dialog, name, field_texts, key, remedy):
    dialog = make_dialog(name, **field_texts)
    assert dialog.get_validation_errors().keys() == {key}
    (message,) = dialog.get_validation_errors()[key]
    assert remedy in message
    assert key in dialog.get_visible_fields()
    with pytest.raises((TypeError, ValueError, SyntaxError)):
        dialog.make_block()


@pytest.mark.parametrize(
    ("key", "text", "remedy"),
    [
        ("center_freq", "433 MHz", "Give Center Frequency in hertz"),
        ("hop", "rate/30", "Set Hop"),
        ("subarray_size", "three", "integer"),
        ("radius_m", "20 cm", "in metres"),
        ("refine", "maybe", "Yes or No"),
    ],
)
def test_unparsable_field_gets_remedy(make_dialog, key, text, remedy):
    cause, message = make_dialog(ESTIMATOR, **{key: text}).get_validation_errors()[key]
    assert "cannot be evaluated" in cause
    assert remedy in message


@pytest.mark.parametrize(
    ("name", "key", "hidden_with", "shown_with"),
    [
        (ESTIMATOR, "spacing", {"spacing_m": "0.3", "center_freq": "433e6"}, {}),
        (ESTIMATOR, "radius_m", {}, {"geometry": "ring"}),
        (ESTIMATOR, "subarray_size", {"geometry": "ring"}, {}),
        (ESTIMATOR, "resolution_hz", {}, {"bands": "auto"}),
        (CALIBRATOR, "geometry", {}, {"over_the_air": "True"}),
        (CALIBRATOR, "spacing", {}, {"reference_angle_deg": "30"}),
        (SOURCE, "freq_hz", {}, {"sample_rate": "samp_rate"}),
        (ESTIMATOR, "criterion", {}, {"num_sources": "auto"}),
        (ESTIMATOR, "threshold_db", {"num_sources": "auto", "criterion": "mdl"}, {"num_sources": "auto"}),
    ],
)
def test_inapplicable_fields_are_hidden(make_dialog, name, key, hidden_with, shown_with):
    assert key not in make_dialog(name, **hidden_with).get_visible_fields()
    assert key in make_dialog(name, **shown_with).get_visible_fields()


@pytest.mark.parametrize(("key", "text"), [("bands", "5k:2.5k"), ("method", "music"), ("num_sources", "auto")])
def test_partial_option_text_keeps_field_visibility(make_dialog, key, text):
    dialog = make_dialog(ESTIMATOR, sample_rate="samp_rate")
    initial_fields = dialog.get_visible_fields()
    for length in range(len(text)):
        dialog.set_field(key, text[:length])
        assert dialog.get_visible_fields() == initial_fields
    dialog.set_field(key, text)
    assert dialog.get_visible_fields() != initial_fields


@pytest.mark.parametrize("name", BLOCK_NAMES)
def test_validation_errors_contain_no_python_source(make_dialog, name):
    dialog = make_dialog(name)
    for key in [field["id"] for field in read_definition(name)["parameters"] if field["id"] != "gui_hint"]:
        default = dialog.block.params[key].get_value()
        for text in "oops", "", "'x'", "-1, [2]":
            dialog.set_field(key, text)
            dialog.get_visible_fields()
            messages = [message for messages in dialog.get_validation_errors().values() for message in messages]
            assert not [message for message in messages if re.match("Assertion|Failed to eval", message)], (key, text)
        dialog.set_field(key, default)


def test_definitions_validate_without_package(make_dialog, monkeypatch):
    monkeypatch.delattr("gnuradio.mskai")
    monkeypatch.setitem(sys.modules, "gnuradio.mskai", None)
    assert make_dialog(ESTIMATOR, hop="samp_rate/30").get_validation_errors() == {}
    assert "Choose auto for Sources" in make_dialog(ESTIMATOR, num_sources="5").get_validation_errors()[None][0]


@pytest.mark.parametrize("name", [ESTIMATOR, CALIBRATOR, "beamformer"])
def test_spacing_label_shows_implied_metres(make_dialog, name):
    dialog = make_dialog(name)
    assert dialog.block.params["spacing"].name == "Spacing (wavelengths)"
    dialog.set_field("center_freq", "433.92M")
    assert dialog.block.params["spacing"].name == "Spacing (wavelengths; 0.345 m)"
    dialog.set_field("center_freq", "undefined_variable")
    assert dialog.get_validation_errors().keys() == {"center_freq"}
