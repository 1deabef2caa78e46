"""Backpressure from message consumers that are slower than the estimator."""

import json
import threading
import time

import pmt
import pytest
from gnuradio import blocks, gr, mskai
from gnuradio.mskai.blocks.support import backpressure

from tests import flowgraphs, scenes

DOA_PORT = pmt.intern("doa")
SAMPLES = scenes.generate_sample_stream(16_000)


class StalledLog(mskai.doa_log):
    """Log whose message handler blocks until `release_event` is set."""

    release_event = threading.Event()

    def _process_doa(self, record, message):
        self.release_event.wait(flowgraphs.TIMEOUT_S)


class SlowLog(mskai.doa_log):
    max_queue_length = 0

    def _process_doa(self, record, message):
        self.max_queue_length = max(self.max_queue_length, self.nmsgs(DOA_PORT))
        time.sleep(0.0003)
        super()._process_doa(record, message)


def connect_estimator(top, consumer, samples=SAMPLES, chunk_size=None, **options):
    estimator = mskai.doa_estimator(4, 8, **options)
    if chunk_size:
        estimator.set_max_noutput_items(chunk_size)
    flowgraphs.connect_vector_sources(top, samples, estimator)
    top.msg_connect(estimator, "doa", consumer, "doa")
    return estimator


def test_slow_consumer_blocks_estimator_without_loss(tmp_path, monkeypatch):
    monkeypatch.setattr(backpressure, "_MAX_QUEUED_MESSAGES", 50)
    top, log = gr.top_block(), SlowLog(tmp_path / "log")
    _estimator = connect_estimator(top, log, chunk_size=800)
    flowgraphs.run_flowgraph(top)
    offsets = [json.loads(line)["offset"] for line in (tmp_path / "log").read_text().splitlines()]
    assert offsets == list(range(0, 16_000, 8))
    assert log.max_queue_length <= 50 + 100


def test_slow_consumer_in_realtime_skips_frames(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(backpressure, "_MAX_QUEUED_MESSAGES", 50)
    top, log = gr.top_block(), SlowLog(tmp_path / "log")
    estimator = connect_estimator(top, log, chunk_size=800, realtime=True, sample_rate=1)
    statuses = flowgraphs.MessageCollector(top, estimator, "status")
    flowgraphs.run_flowgraph(top)
    skipped_count = sum(status["frames"] for status in statuses.get_dicts() if status["reason"] == "skipped")
    assert skipped_count + len((tmp_path / "log").read_text().splitlines()) == 2000
    assert f"since {log.alias()} is behind" in capfd.readouterr().out


def test_stalled_consumer_times_out_with_warning(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(backpressure, "_STALL_TIMEOUT_S", 0.05)
    top, log = gr.top_block(), StalledLog(tmp_path / "log")
    _estimator = connect_estimator(top, log, chunk_size=800)
    top.start()
    flowgraphs.wait_until(lambda: log.nmsgs(DOA_PORT) > 1900)
    log.release_event.set()
    flowgraphs.wait_for_flowgraph(top)
    assert capfd.readouterr().out.count(f"{log.alias()} processes messages more slowly") == 1


@pytest.mark.parametrize("port", ["doa", "status"])
def test_log_keeps_running_after_one_sender_ends(tmp_path, port):
    top, log = gr.top_block(), mskai.doa_log(tmp_path / "log")
    short_estimator, long_estimator = mskai.doa_estimator(4, 8), mskai.doa_estimator(4, 1000)
    flowgraphs.connect_vector_sources(top, SAMPLES[:, :1], short_estimator)
    for channel, row in enumerate(SAMPLES):
        throttle = blocks.throttle(gr.sizeof_gr_complex, 80_000)
        throttle.set_max_noutput_items(1000)
        top.connect(blocks.vector_source_c(row), throttle, (long_estimator, channel))
    top.msg_connect(short_estimator, port, log, port)
    top.msg_connect(long_estimator, "doa", log, "doa")
    flowgraphs.run_flowgraph(top)
    assert len((tmp_path / "log").read_text().splitlines()) == 16
