"""Flowgraphs that run a station, a tracker or a map feed on messages posted by the test."""

import threading
from contextlib import contextmanager

from gnuradio.mskai.blocks.support.pmt_writer import encode_report
from gnuradio.mskai.messages.reports import BearingReport

from tests.blocks.reports import make_idle_flowgraph, post_messages
from tests.flowgraphs import MessageCollector, wait_for_flowgraph


def post_reports(block, *reports):
    for report in reports:
        post_messages(block, "doa" if isinstance(report, BearingReport) else "status", encode_report(report))


def list_mskai_threads():
    return [thread.name for thread in threading.enumerate() if thread.name.startswith("mskai")]


@contextmanager
def start_flowgraph(top):
    top.start()
    try:
        yield top
    finally:
        top.stop()
        wait_for_flowgraph(top)
    assert not list_mskai_threads()


@contextmanager
def start_relay_flowgraph(block):
    """Run `block` and yield the collectors of its `doa` and `status` output ports."""
    top = make_idle_flowgraph(block)
    collectors = MessageCollector(top, block, "doa"), MessageCollector(top, block, "status")
    with start_flowgraph(top):
        yield collectors
