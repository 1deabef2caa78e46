"""Messages in the estimator's format, for testing the blocks that consume them."""

import pmt
from gnuradio import gr, pdu


def make_doa_message(angles_deg, offset=0, std_deg=1.0, flags=()):
    count = len(angles_deg)
    metadata = pmt.to_pmt({"num_sources": count, "fit": 0.5, "flags": list(flags)})
    for key, value in {
        "angles_deg": pmt.init_f64vector(count, angles_deg),
        "std_deg": pmt.init_f64vector(count, [std_deg] * count),
        "snr_db": pmt.init_f64vector(count, [10.0] * count),
        "mu": pmt.init_f64vector(0, []),
        "offset": pmt.from_uint64(offset),
    }.items():
        metadata = pmt.dict_add(metadata, pmt.intern(key), value)
    return pmt.cons(metadata, pmt.init_f32vector(count, angles_deg))


def make_status_message(reason, offset=0, channels=None):
    message = pmt.to_pmt({"reason": reason, "frames": 1})
    if channels:
        message = pmt.dict_add(message, pmt.intern("channels"), pmt.init_s32vector(len(channels), channels))
    return pmt.dict_add(message, pmt.intern("offset"), pmt.from_uint64(offset))


def make_malformed_messages():
    """Return PMTs that are neither bearing messages nor status messages."""
    return [
        pmt.PMT_NIL,
        pmt.intern("{} %s"),
        pmt.cons(pmt.intern("angle"), pmt.from_double(20)),
        pmt.init_f32vector(1, [20]),
        pmt.cons(pmt.PMT_NIL, pmt.init_u8vector(1, [20])),
        pmt.list2(pmt.cons(pmt.intern("reason"), pmt.intern("skipped")), pmt.from_long(3)),
        pmt.to_pmt({1: 2}),
    ]


def post_messages(block, port, *messages):
    for message in messages:
        block.to_basic_block()._post(pmt.intern(port), message)


def make_idle_flowgraph(block):
    """Return a flowgraph in which `block` receives only the messages posted to it."""
    top = gr.top_block()
    top.msg_connect(pdu.pdu_filter(pmt.PMT_T, pmt.PMT_T), "pdus", block, "doa")
    return top
