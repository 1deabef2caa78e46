"""Tests of `mskai estimate` options: units, bands, rings, clipping, tracks and progress output."""

import dataclasses
import io
import re
import time
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
import pytest
from gnuradio.mskai.cli import terminal
from gnuradio.mskai.cli.arguments import parse_si_number
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings

from tests.recordings import (
    encode_heimdall_frame,
    generate_carrier_samples,
    generate_scene_samples,
    interleave_samples,
    write_sigmf,
)

FRAME_ARGUMENTS = ("--snapshots", "4k")
TWO_CARRIERS = generate_carrier_samples(20, freq=0.1, length=8000) + generate_carrier_samples(
    -45, freq=-0.2, length=8000, seed=1
)


@pytest.fixture
def sigmf_path(tmp_path):
    return write_sigmf(tmp_path / "a", TWO_CARRIERS, captures=[{"frequency": 433.92e6}], sample_rate=1e6)


@pytest.fixture
def npy_path(tmp_path):
    np.save(tmp_path / "a.npy", generate_scene_samples(length=8000))
    return tmp_path / "a.npy"


def test_help_lists_every_setting(estimate):
    listed = set(re.findall(r"^  (--[\w-]+)", estimate.run_text("--help"), re.MULTILINE))
    renamed = {"num_channels": "channels", "num_snapshots": "snapshots", "num_sources": "sources"}
    declared = {
        "--" + renamed.get(field.name, field.name).replace("_", "-") for field in dataclasses.fields(EstimatorSettings)
    }
    assert declared - listed == {"--realtime"}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("433.92M", 433_920_000),
        ("1.001k", 1001),
        ("2.4GHz", 2.4e9),
        ("2.4MS/s", 2.4e6),
        ("-.5K", -500),
        ("1e-3", 0.001),
        ("5m", "5m"),
    ],
)
def test_parse_si_number_applies_prefix(text, value):
    assert parse_si_number(text) == value


def test_estimate_si_numbers_configure_estimator(estimate, npy_path):
    records = estimate.run_records(
        npy_path, *FRAME_ARGUMENTS, "--center-freq", "433.92M", "--sample-rate", "2.4M", "--spacing-m", 0.3454
    )
    assert [(record["rx_freq"], record["elapsed_s"]) for record in records] == [(433.92e6, 0), (433.92e6, 4000 / 2.4e6)]
    assert records[0]["angles_deg"] == pytest.approx([20], abs=0.1)
    assert "unix_time" not in records[0]


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        ("--spacing-m 0.34 --center-freq 433.92", "megahertz, write --center-freq 433.92M"),
        ("--geometry ring --radius-m 0.2 --center-freq 2400", "megahertz, write --center-freq 2400M"),
        ("--bands 433.92:12.5k --center-freq 434M --sample-rate 1M", "megahertz, write 433.92M"),
        ("--bands 433.92M:12.5k --sample-rate 1M", "give --center-freq"),
        ("--bands auto", "--bands needs --sample-rate"),
        ("--bands auto 1k:1k", "not both"),
        ("--radius-m 0.2 --center-freq 434M", "--radius-m requires a ring"),
        ("--track", "--track needs --sample-rate"),
        ("--track --forget-s 0", "--forget-s must be"),
        ("--interval-s 1", "require --track"),
        ("--response 4k", "4k"),
    ],
)
def test_estimate_invalid_option_suggests_remedy(estimate, npy_path, arguments, expected_message):
    assert expected_message in estimate.run_error(npy_path, *FRAME_ARGUMENTS, *arguments.split())


def test_estimate_low_sample_rate_warns(estimate, npy_path):
    estimate.run_text(npy_path, *FRAME_ARGUMENTS, "--sample-rate", 2.4)
    assert estimate.warnings[0].endswith("write --sample-rate 2.4M")


def test_bands_missing_width_fails(estimate, npy_path):
    assert "as in 433.92M:12.5k" in estimate.run_error(npy_path, *FRAME_ARGUMENTS, "--bands", "433.92M", status=2)


@pytest.mark.parametrize("bands", ["auto", "434.02M:12.5k 433.72M:25k"])
def test_bands_two_carriers_are_separated(estimate, sigmf_path, bands):
    records = estimate.run_records(sigmf_path, *FRAME_ARGUMENTS, "--bands", *bands.split(), "--resolution-hz", "4k")
    assert [record["freq_hz"] for record in records] == pytest.approx([433.72e6, 434.02e6] * 2, abs=4e3)
    np.testing.assert_allclose([record["angles_deg"] for record in records], [[-45], [20]] * 2, atol=0.2)


def test_bands_negative_offset_is_accepted(estimate, tmp_path):
    meta_path = write_sigmf(tmp_path / "b", TWO_CARRIERS, sample_rate=1e6)
    np.testing.assert_allclose(
        estimate.run_angles(meta_path, *FRAME_ARGUMENTS, "--bands", "-200k:25k"), [[-45]] * 2, atol=0.2
    )


def test_estimate_negative_frequency_rejects_only_metres(estimate, tmp_path):
    meta_path = write_sigmf(tmp_path / "b", generate_scene_samples(length=4000), captures=[{"frequency": -250e3}])
    (record,) = estimate.run_records(meta_path, *FRAME_ARGUMENTS)
    assert (record["rx_freq"], round(record["angles_deg"][0]), estimate.warnings) == (-250e3, 20, [])
    assert "RF frequency" in estimate.run_error(meta_path, *FRAME_ARGUMENTS, "--spacing-m", 0.3)


def test_estimate_held_frequency_survives_retune(estimate, tmp_path):
    captures = [{"frequency": 70e6}, {"sample_start": 8000, "frequency": 71e6}]
    meta_path = write_sigmf(tmp_path / "b", generate_scene_samples(length=16000), captures=captures)
    arguments = "--spacing-m 0.15 --center-freq 1G --hold-center-freq --settle-samples 1k"
    records = estimate.run_records(meta_path, *FRAME_ARGUMENTS, *arguments.split())
    assert [record.get("reason") or round(record["angles_deg"][0]) for record in records] == ["settling", 20] * 2


def test_estimate_integer_samples_flag_clipping(estimate, tmp_path):
    samples = generate_carrier_samples(length=8000) * np.repeat([1, 8], 4000)
    codes = np.clip(np.frombuffer(interleave_samples(samples), "<f4") * 128, -128, 127).astype("i1")
    meta_path = write_sigmf(tmp_path / "b", samples, datatype="ci8")
    codes.tofile(tmp_path / "b.sigmf-data")
    assert ["clipped" in record["flags"] for record in estimate.run_records(meta_path, *FRAME_ARGUMENTS)] == [
        False,
        True,
    ]
    assert all(
        "clipped" in record["flags"]
        for record in estimate.run_records(meta_path, *FRAME_ARGUMENTS, "--full-scale", 0.1)
    )


def test_estimate_heimdall_states_are_reported(estimate, tmp_path):
    changes = [{"kind": 3, "noise_source": 1}, {"sync": (1, 0)}, {}, {"overload": 2}]
    frames = [
        encode_heimdall_frame(
            generate_carrier_samples(20 * (index > 1), 5, 4000),
            index,
            1_700_000_000_100 + 100 * index,
            rate=40000,
            **change,
        )
        for index, change in enumerate(changes)
    ]
    (tmp_path / "a.iqf").write_bytes(b"".join(frames))
    *statuses, clean, overloaded = estimate.run_records(tmp_path / "a.iqf", *FRAME_ARGUMENTS, "--spacing-m", 0.3454)
    assert sum(status["frames"] for status in statuses if status["reason"] == "calibrating") == 2
    assert clean["angles_deg"] == pytest.approx([20], abs=0.1)
    assert clean["unix_time"] == pytest.approx(1_700_000_000.2, abs=1e-6)
    assert (clean["flags"], overloaded["flags"]) == ([], ["clipped"])


def test_track_two_sources_give_two_tracks(estimate, tmp_path):
    samples = np.hstack([generate_scene_samples((-40, 10 + frame / 2), length=100, seed=frame) for frame in range(40)])
    meta_path = write_sigmf(tmp_path / "b", samples, sample_rate=2000)
    arguments = "--snapshots 100 --sources 2 --track --interval-s 0.5 --plot"
    *records, first_end, second_end = estimate.run_records(meta_path, *arguments.split(), tmp_path / "a.svg")
    assert [(record["reason"], round(record["duration_s"], 2)) for record in (first_end, second_end)] == [
        ("track_ended", 2)
    ] * 2
    assert [record["elapsed_s"] for record in records] == [0.5, 0.5, 1, 1, 1.5, 1.5, 2, 2]
    assert len({record["track_id"] for record in records}) == 2
    stationary, moving = sorted(records[-2:], key=lambda record: record["angles_deg"])
    assert stationary["angles_deg"] + moving["angles_deg"] == pytest.approx([-40, 30], abs=1)
    assert (stationary["rate_deg_s"], moving["rate_deg_s"]) == pytest.approx((0, 10), abs=2)
    assert "<!-- #2 -->" in (tmp_path / "a.svg").read_text()


def test_estimate_slow_run_prints_result_and_status(estimate, npy_path, monkeypatch):
    output, errors, early_output = (
        io.StringIO(),
        io.StringIO(),
        [],
    )  # polling capsys would lose the refresh thread's output

    def process_slowly(estimator, samples, tags):
        yield next(process_samples(estimator, samples, tags))
        early_output.append(output.getvalue())
        deadline = time.monotonic() + 30
        while "still working" not in errors.getvalue() and time.monotonic() < deadline:
            pass

    process_samples = StreamEstimator.process_samples
    monkeypatch.setattr(StreamEstimator, "process_samples", process_slowly)
    monkeypatch.setattr(terminal, "_MAX_SILENT_CPU_S", 0.1)
    monkeypatch.setattr(terminal, "_REFRESH_INTERVAL_S", 0.01)
    with redirect_stdout(output), redirect_stderr(errors):
        estimate.run_text(npy_path, *FRAME_ARGUMENTS, "--hop", 1000)
    assert "angle_deg" in early_output[0]
    assert "still working, 0 of 8000 samples done; a larger --hop would be faster" in errors.getvalue()


def test_dc_offset_is_removed_unless_flag_keeps_it(estimate, tmp_path):
    np.save(tmp_path / "take.npy", generate_scene_samples() + 1)
    assert np.ravel(estimate.run_angles(tmp_path / "take.npy", "--snapshots", 2048)) == pytest.approx([20], abs=0.1)
    assert estimate.warnings[0].endswith("--no-remove-dc")
    angles_deg = estimate.run_angles(tmp_path / "take.npy", "--snapshots", 2048, "--no-remove-dc")
    assert np.ravel(angles_deg) == pytest.approx([0], abs=1)
