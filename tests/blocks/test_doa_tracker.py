"""The doa_tracker block: message ordering, timeouts and restarts."""

import time

import numpy as np
import pmt
import pytest
from gnuradio import gr, mskai
from gnuradio.mskai.blocks.support.pmt_writer import encode_report
from gnuradio.mskai.messages.reports import BearingReport, convert_report_to_dict
from gnuradio.mskai.tracking.tracker import Tracker

from tests import emitters, scenes
from tests.blocks.relays import list_mskai_threads, post_reports, start_flowgraph, start_relay_flowgraph
from tests.blocks.reports import make_doa_message, make_idle_flowgraph, make_malformed_messages, post_messages
from tests.flowgraphs import MessageCollector, connect_vector_sources, run_flowgraph, wait_until


def test_tracks_are_independent_of_chunk_size():
    samples = scenes.generate_sample_stream(40_000, snr_db=10)
    samples[:, 8000:14_000] = samples[:, 20_000:] = 0

    def run_tracker(**options):
        top = gr.top_block()
        chain = mskai.doa_estimator(4, 100, sample_rate=1e4), mskai.station(52, 4, 90), mskai.doa_tracker(forget_s=1)
        connect_vector_sources(top, samples, chain[0])
        for port in "doa", "status":
            top.msg_connect(chain[0], port, chain[1], port)
            top.msg_connect(chain[1], port, chain[2], port)
        bearings, statuses = MessageCollector(top, chain[2], "doa"), MessageCollector(top, chain[2], "status")
        run_flowgraph(top, **options)
        assert not list_mskai_threads()
        assert sum(record["frames"] for record in statuses.get_dicts()) == 260
        assert [record["elapsed_s"] for record in statuses.get_dicts() if record["reason"] == "track_ended"] == [3.0]
        return [(record["track_id"], record["elapsed_s"], *record["azimuth_deg"]) for record in bearings.get_dicts()]

    default_tracks, chunked_tracks = run_tracker(), run_tracker(max_noutput_items=500)
    assert np.array(default_tracks) == pytest.approx(np.array(chunked_tracks), abs=1e-4)
    assert np.array(default_tracks)[:, :2] == pytest.approx(np.array([(1, index / 10) for index in range(1, 30)]))
    assert np.array(default_tracks)[:, 2] == pytest.approx(110, abs=0.5)


@pytest.mark.parametrize("block_class", [mskai.doa_tracker, mskai.station])
def test_status_is_processed_after_queued_bearings(block_class):
    block = block_class()
    post_reports(block, *emitters.generate_reports(lambda _: [20], 1))
    # Called directly, because the scheduler's port order is unspecified.
    block._handle_status(encode_report(emitters.make_no_signal_status(9.0)))
    assert not block.nmsgs(pmt.intern("doa"))


def test_block_output_matches_tracker_including_flush():
    reports = list(emitters.generate_reports(lambda time: [-30, 20] * (time % 2 < 1), 4.5))
    tracker = Tracker()
    expected = [*(record for report in reports for record in tracker.process_report(report)), *tracker.flush()]
    block = mskai.doa_tracker()
    top = make_idle_flowgraph(block)
    bearings = MessageCollector(top, block, "doa")
    post_reports(block, *reports)
    top.start()
    post_messages(block, "system", pmt.cons(pmt.intern("done"), pmt.from_long(1)))
    wait_until(lambda: len(bearings) >= len(expected))
    top.stop()
    top.wait()
    assert all(isinstance(record, BearingReport) for record in expected)
    assert [record["angles_deg"][0] for record in bearings.get_dicts()] == [record.angles_deg[0] for record in expected]
    assert bearings.get_dicts()[-1].keys() == convert_report_to_dict(expected[-1]).keys()


def test_stream_stall_ends_tracks_and_tracking_resumes():
    block = mskai.doa_tracker(forget_s=0.2)
    reports = list(emitters.generate_reports(lambda _: [20], 1))
    with start_relay_flowgraph(block) as (bearings, statuses):
        post_reports(block, *reports[:50])
        wait_until(lambda: len(statuses))
        post_reports(block, *reports[50:])
        wait_until(lambda: len(bearings) >= 9)
    assert (statuses.get_dicts()[0]["reason"], statuses.get_dicts()[0]["track_id"]) == ("track_ended", 1)
    assert [record["track_id"] for record in bearings.get_dicts()[:9]] == [1] * 5 + [2] * 4


def test_malformed_or_untimed_messages_do_not_stop_tracking():
    block = mskai.doa_tracker(interval_s=0.01)
    negative_offset_message = pmt.cons(
        pmt.to_pmt({"angles_deg": [20.0], "offset": -1}), pmt.cdr(make_doa_message([20.0]))
    )
    with start_relay_flowgraph(block) as (bearings, _):
        post_messages(block, "status", *make_malformed_messages(), pmt.to_pmt({"reason": "x", "frames": "many"}))
        post_messages(block, "doa", *make_malformed_messages())
        wait_until(lambda: post_messages(block, "doa", make_doa_message([20.0])) or time.sleep(0.005) or len(bearings))
        post_messages(block, "doa", negative_offset_message)  # included in the report that stop() flushes
    assert bearings.get_dicts()[0]["angles_deg"] == pytest.approx([20])


def test_flowgraph_lock_ends_tracks_and_tracking_resumes():
    block = mskai.doa_tracker(forget_s=1000)
    top = make_idle_flowgraph(block)
    bearings, statuses = MessageCollector(top, block, "doa"), MessageCollector(top, block, "status")
    with start_flowgraph(top):
        post_reports(block, *emitters.generate_reports(lambda _: [20], 0.5))
        wait_until(lambda: len(bearings) >= 4 and not block.nmsgs(pmt.intern("doa")))
        top.lock()
        top.unlock()
        post_reports(block, emitters.make_no_signal_status(0.0))
        wait_until(lambda: len(statuses) == 2)
        post_reports(block, *emitters.generate_reports(lambda _: [20], 0.5))
        wait_until(lambda: bearings.get_dicts()[-1]["track_id"] == 2)
        assert list_mskai_threads() == ["mskai tracker"]
    assert [record["reason"] for record in statuses.get_dicts()] == ["track_ended", "no_signal"]
