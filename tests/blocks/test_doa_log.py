"""The doa_log block: file formats, restarts and write errors."""

import csv
import json
import os

import numpy as np
import pytest
from gnuradio import gr, mskai

from tests import flowgraphs, scenes
from tests.blocks.reports import (
    make_doa_message,
    make_idle_flowgraph,
    make_malformed_messages,
    make_status_message,
    post_messages,
)


def read_lines(path):
    return path.read_text().splitlines()


def run_with_messages(block, port, *messages):
    """Start a flowgraph, post `messages` to `port` of `block`, and stop it."""
    top = make_idle_flowgraph(block)
    top.start()
    post_messages(block, port, *messages)
    top.stop()
    flowgraphs.wait_for_flowgraph(top)


def log_three_frames(path):
    """Log three frames of a source at 20 degrees. The second frame has a NaN on channel 2."""
    samples = np.outer(np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(20))), np.exp(0.3j * np.arange(768)))
    samples[2, 300] = np.nan
    top, estimator, log = gr.top_block(), mskai.doa_estimator(4, 256, sample_rate=1024), mskai.doa_log(path)
    flowgraphs.connect_vector_sources(
        top, samples, estimator, [flowgraphs.make_tag(0, "rx_time", flowgraphs.make_rx_time(1_800_000_000, 2**-30))]
    )
    for port in "doa", "status":
        top.msg_connect(estimator, port, log, port)
    flowgraphs.run_flowgraph(top)


def test_jsonl_log_records_every_frame(tmp_path):
    log_three_frames(tmp_path / "log.jsonl")
    first, status, last = sorted(
        map(json.loads, read_lines(tmp_path / "log.jsonl")), key=lambda record: record["offset"]
    )
    assert first["angles_deg"] + last["angles_deg"] == pytest.approx([20, 20], abs=1e-3)
    assert (last["offset"], last["rx_time"], last["flags"]) == (512, [1_800_000_000, 0.5 + 2**-30], [])
    assert (status["reason"], status["offset"], status["frames"], status["channels"]) == ("bad_samples", 256, 1, [2])


def test_csv_log_second_run_appends(tmp_path):
    for _ in range(2):
        log_three_frames(tmp_path / "log.CSV")
    rows = list(csv.DictReader(read_lines(tmp_path / "log.CSV")))
    assert sorted(int(row["offset"]) for row in rows) == [0, 0, 256, 256, 512, 512]
    assert [float(row["angle_deg"]) for row in rows if not row["reason"]] == pytest.approx([20] * 4, abs=1e-3)


def test_records_are_flushed_while_running(tmp_path):
    path = tmp_path / "log.txt"
    log = mskai.doa_log(path, format="csv")
    top = make_idle_flowgraph(log)
    for run in 1, 2:
        top.start()
        post_messages(log, "doa", make_doa_message([1.5], offset=2**63 + run))
        flowgraphs.wait_until(lambda run=run: len(read_lines(path)) == 1 + run)
        top.stop()
        flowgraphs.wait_for_flowgraph(top)
    assert [int(row["offset"]) - 2**63 for row in csv.DictReader(read_lines(path))] == [1, 2]


def test_stop_writes_queued_messages(tmp_path):
    log = mskai.doa_log(tmp_path / "log")
    post_messages(log, "doa", make_doa_message([1.5], offset=1))
    post_messages(log, "status", make_status_message("skipped", offset=2))
    log.stop()
    assert [json.loads(line)["offset"] for line in read_lines(tmp_path / "log")] == [1, 2]


@pytest.mark.parametrize(
    ("port", "valid_message"),
    [("doa", make_doa_message([1.5], offset=9)), ("status", make_status_message("skipped", offset=9))],
)
def test_malformed_messages_are_dropped(tmp_path, capfd, port, valid_message):
    run_with_messages(mskai.doa_log(tmp_path / "log"), port, *make_malformed_messages(), valid_message)
    assert [json.loads(line)["offset"] for line in read_lines(tmp_path / "log")] == [9]
    assert capfd.readouterr().out.count(f"ignored a message on '{port}'") == 1


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs the device that is always full")
def test_full_disk_logs_once_and_retains_records(tmp_path, capfd):
    path = tmp_path / "{log}"
    path.symlink_to("/dev/full")
    log = mskai.doa_log(path)
    run_with_messages(log, "doa", *(make_doa_message([1.5], offset) for offset in range(50)))
    output = capfd.readouterr().out
    assert output.count(f"{path}: cannot write: No space left on device") == 1
    assert "stopped with 50 lines not written" in output

    path.unlink()
    run_with_messages(log, "doa", make_doa_message([1.5], 50))
    assert [json.loads(line)["offset"] for line in read_lines(path)] == list(range(51))
    assert "writing again; no record was lost" in capfd.readouterr().out


def test_constructor_invalid_argument_raises(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"cannot open the log .*missing.*a directory that exists"):
        mskai.doa_log(tmp_path / "missing" / "log")
    with pytest.raises(IsADirectoryError):
        mskai.doa_log(tmp_path)
    with pytest.raises(ValueError, match="path must be a file name"):
        mskai.doa_log("")
    with pytest.raises(ValueError, match="format must be one of"):
        mskai.doa_log(tmp_path / "log", format="xml")
    assert not list(tmp_path.iterdir())


def test_only_transmissions_writes_one_row_per_transmission(tmp_path):
    samples = scenes.generate_sample_stream(40_000, snr_db=10)
    samples[:, 8000:30_000] = 0
    top, estimator, tracker = gr.top_block(), mskai.doa_estimator(4, 100, sample_rate=1e4), mskai.doa_tracker(0.1, 1)
    log = mskai.doa_log(tmp_path / "night.csv", only_transmissions=True)
    flowgraphs.connect_vector_sources(top, samples, estimator)
    for port in "doa", "status":
        top.msg_connect(estimator, port, tracker, port)
    top.msg_connect(tracker, "status", log, "status")
    flowgraphs.run_flowgraph(top)
    rows = csv.DictReader(read_lines(tmp_path / "night.csv"))
    transmissions = [[float(row[key]) for key in ("start_s", "duration_s", "angle_deg", "snr_db")] for row in rows]
    assert np.array(transmissions) == pytest.approx(np.array([(0, 0.8, 20, 10), (3, 1, 20, 10)]), rel=0.03)
