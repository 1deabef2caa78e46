"""Reconfiguration of the estimator through setters, commands and stream tags."""

import dataclasses
import threading
from itertools import pairwise

import numpy as np
import pmt
import pytest
from gnuradio import mskai
from gnuradio.mskai.stream.settings import EstimatorSettings

from tests import flowgraphs, scenes
from tests.blocks.reports import post_messages
from tests.estimator import EstimatorHarness, run_estimator
from tests.outcomes import filter_bearings

DEFAULT_SETTINGS = {field.name: field.default for field in dataclasses.fields(EstimatorSettings)}
SAMPLES = scenes.generate_sample_stream(2000, [-30, 20], [10, 20], size=5) + 1
CHANGED_SETTINGS = {
    "num_snapshots": 300,
    "num_sources": "auto",
    "hop": 200,
    "spacing": 0.6,
    "spacing_m": 0.1,
    "center_freq": 2e9,
    "sample_rate": 1e3,
    "realtime": True,
    "reverse_channels": True,
    "method": "root-music",
    "mu_step": 1,
    "known_angles_deg": [20.0],
    "forward_backward": True,
    "subarray_size": 4,
    "refine": True,
    "remove_dc": True,
    "criterion": "aic",
    "threshold_db": 25,
    "geometry": "ring",
    "radius_m": 0.1,
    "phase_error_deg": 20,
    "full_scale": 3,
    "bands": [(1e9 + 100, 300)],
    "resolution_hz": 125,
    "settle_samples": 600,
    "hold_center_freq": True,
    "positions_m": [(0, 0), (0.1, 0), (0.2, 0), (0, 0.1), (0, 0.2)],
    "elevation": True,
    "exclude_channels": [2],
    "sector_deg": (-60, -10),
}
# Other settings that must be present for each setting to affect the output.
PREREQUISITES = {
    "center_freq": {"spacing_m": 0.1},
    "criterion": {"num_sources": "auto"},
    "threshold_db": {"num_sources": "auto"},
    "radius_m": {"geometry": "ring"},
    "elevation": {"geometry": "ring"},
    "bands": {"sample_rate": 1e3},
    "resolution_hz": {"sample_rate": 1e3, "bands": [(1e9 + 100, 300)]},
    "hold_center_freq": {"tags": [flowgraphs.make_tag(0, "rx_freq", pmt.from_double(2e9))]},
}


def flatten_bearings(records):
    """Return all values of all bearing records, except `unix_time`, as one list."""
    values = [value for record in filter_bearings(records) for key, value in record.items() if key != "unix_time"]
    return [item for value in values for item in np.ravel(value).tolist()]


def get_last_metadata(collector):
    return pmt.to_python(pmt.car(collector.get_messages()[-1])) if len(collector) else {}


@pytest.mark.parametrize("name", sorted(DEFAULT_SETTINGS.keys() - {"num_channels", "realtime", "response"}))
def test_setter_matches_constructor_argument(name):
    base_settings = {"num_snapshots": 500, "num_sources": 2, "center_freq": 1e9, "remove_dc": False}
    base_settings["tags"] = [flowgraphs.make_tag(0, "rx_time", flowgraphs.make_rx_time(0))]
    base_settings |= PREREQUISITES.get(name, {})
    harness = EstimatorHarness(SAMPLES, **base_settings)
    getattr(harness.block, f"set_{name}")(CHANGED_SETTINGS[name])
    actual = flatten_bearings(harness.run())
    # Rounding error depends on the number of frames that the scheduler passes per work() call.
    assert actual == pytest.approx(
        flatten_bearings(run_estimator(SAMPLES, **base_settings | {name: CHANGED_SETTINGS[name]})), abs=1e-7
    )
    assert actual != pytest.approx(flatten_bearings(run_estimator(SAMPLES, **base_settings)), abs=1e-7)


def test_configure_applies_dependent_settings_atomically():
    harness = EstimatorHarness(SAMPLES, 2000, 1, subarray_size=2)
    harness.block.configure(num_sources=3, subarray_size=4)
    assert harness.run()[0]["num_sources"] == 3


def test_set_realtime_enables_frame_skipping():
    harness = EstimatorHarness(SAMPLES, 10, sample_rate=1e10)
    harness.block.set_realtime(True)
    assert "skipped" in {record.get("reason") for record in harness.run()}


def test_commands_apply_between_frames_unless_invalid(capfd):
    harness = EstimatorHarness(SAMPLES, 50_000, repeat=True, remove_dc=True)
    harness.top.start()
    flowgraphs.wait_until(lambda: len(harness.collector))
    invalid_commands = [{"num_sources": 5, "refine": True}, ("num_channels", 3), ("hopp", 1), ("hop", "x"), 7, [1, 2]]
    post_messages(
        harness.block,
        "cmd",
        *(
            pmt.cons(*map(pmt.to_pmt, command)) if isinstance(command, tuple) else pmt.to_pmt(command)
            for command in invalid_commands
        ),
    )
    post_messages(harness.block, "cmd", pmt.cons(pmt.intern("num_snapshots"), pmt.from_double(3e4)))
    flowgraphs.wait_until(lambda: get_last_metadata(harness.collector)["num_snapshots"] == 30_000)
    assert get_last_metadata(harness.collector)["num_sources"] == 1
    post_messages(
        harness.block, "cmd", pmt.to_pmt({"known_angles_deg": [20.0], "num_sources": 2, "num_snapshots": 70_000})
    )
    flowgraphs.wait_until(lambda: get_last_metadata(harness.collector)["num_sources"] == 2)
    harness.top.stop()
    flowgraphs.wait_for_flowgraph(harness.top)

    records = harness.collector.get_dicts()
    assert all(
        previous["offset"] + previous["num_snapshots"] == current["offset"] for previous, current in pairwise(records)
    )
    assert records[-1]["angles_deg"] == pytest.approx([-30, 20], abs=0.2)
    log = capfd.readouterr().out
    for expected_text in "num_sources must be", "num_channels cannot change", "not 'hopp'", "not 'x'", "cmd port takes":
        assert expected_text in log


def test_concurrent_setters_drop_no_frames():
    harness = EstimatorHarness(SAMPLES, 20_000, repeat=True)

    def apply_values(setter, values):
        for value in values:
            previous_count = len(harness.collector)
            setter(value)
            flowgraphs.wait_until(lambda previous_count=previous_count: len(harness.collector) > previous_count)

    threads = [
        threading.Thread(target=apply_values, args=(harness.block.set_num_snapshots, [5000, 90_000, -1, 20_000] * 4)),
        threading.Thread(target=apply_values, args=(harness.block.set_num_sources, [2, "auto", 9, 1] * 4)),
    ]
    harness.top.start()
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    harness.top.stop()
    flowgraphs.wait_for_flowgraph(harness.top)
    records = harness.collector.get_dicts()
    assert len({record["num_snapshots"] for record in records}) > 1
    assert all(
        previous["offset"] + previous["num_snapshots"] == current["offset"] for previous, current in pairwise(records)
    )


def test_setter_invalid_value_logs_error(capfd):
    mskai.doa_estimator(4, 100).set_spacing(0)
    assert "spacing must be" in capfd.readouterr().out


@pytest.mark.parametrize("key", ["rx_time", "rx_rate", "rx_freq", "calibration"])
def test_malformed_tags_are_ignored(key, capfd):
    values = [pmt.intern("x"), pmt.PMT_NIL, pmt.from_double(np.nan), pmt.from_long(-1), pmt.make_tuple(pmt.PMT_T)]
    values += [
        pmt.init_f32vector(2, [1, 2]),
        pmt.to_pmt({"a": 1}),
        pmt.from_complex(1j),
        flowgraphs.make_rx_time(1, np.inf),
    ]
    records = run_estimator(
        SAMPLES, 1000, tags=[flowgraphs.make_tag(10 * k, key, value) for k, value in enumerate(values)]
    )
    assert [record["offset"] for record in records] == [0, 1000]
    assert capfd.readouterr().out.count(f"ignored the {key} tag") == 1


def test_non_utf8_tag_key_is_ignored():
    tags = [flowgraphs.make_tag(5, b"\xff", pmt.PMT_T)]
    assert [record["offset"] for record in run_estimator(SAMPLES, 1000, tags=tags)] == [0, 1000]


def test_freq_command_sets_rx_freq_of_status():
    harness = EstimatorHarness(np.zeros((4, 1000), np.complex64), 1000, center_freq=4e8)
    post_messages(harness.block, "cmd", pmt.cons(pmt.intern("freq"), pmt.from_double(3e8)))
    assert [(record["reason"], record["rx_freq"]) for record in harness.run()] == [("no_signal", 3e8)]
