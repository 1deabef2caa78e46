"""Flowgraph test utilities: execution with a timeout, stream tags and message collection."""

import threading
import time

import pmt
from gnuradio import blocks, gr

TIMEOUT_S = 60


def run_flowgraph(top, **options):
    """Run a finite flowgraph to its end."""
    top.start(**options)
    wait_for_flowgraph(top)


def wait_for_flowgraph(top):
    wait_thread = threading.Thread(target=top.wait, daemon=True)
    wait_thread.start()
    wait_thread.join(TIMEOUT_S)
    if wait_thread.is_alive():
        top.stop()
        raise AssertionError(f"the flowgraph did not end within {TIMEOUT_S} s")


def wait_until(condition):
    """Poll `condition` until it is true. Fail after `TIMEOUT_S`."""
    deadline = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline, f"the condition was not met within {TIMEOUT_S} s"
        time.sleep(0.002)


def make_tag(offset, key, value):
    return gr.python_to_tag({"offset": offset, "key": pmt.intern(key), "value": value, "srcid": pmt.PMT_F})


def make_rx_time(seconds, fraction=0.0):
    return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))


def connect_vector_sources(top, samples, block, tags=(), repeat=False):
    """Connect each row of `samples` to an input of `block`, with `tags` on every channel."""
    for channel, row in enumerate(samples):
        top.connect(blocks.vector_source_c(row, repeat, 1, list(tags)), (block, channel))


class MessageCollector:
    """Stores the messages that `block` publishes on `ports`, in order of arrival."""

    def __init__(self, top, block, *ports):
        self._block = block  # the process crashes if a connected block is garbage-collected
        self._store = blocks.message_debug()
        for port in ports:
            top.msg_connect(block, port, self._store, "store")

    def __len__(self):
        return self._store.num_messages()

    def get_messages(self):
        return [self._store.get_message(index) for index in range(len(self))]

    def get_dicts(self):
        """Return each PMT dictionary, or each PDU's metadata, as a Python dict."""
        return [pmt.to_python(pmt.car(message) if pmt.is_pdu(message) else message) for message in self.get_messages()]
