"""Framing and message output of the estimator block in real flowgraphs."""

import ctypes
import json
import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, mskai, pdu
from gnuradio.mskai import core

from tests import flowgraphs, scenes, transcription
from tests.estimator import EstimatorHarness, run_estimator
from tests.flowgraphs import MessageCollector
from tests.outcomes import list_frame_outcomes


def make_simulated_flowgraph(length, channel_count, angles, *arguments, **options):
    """Connect a simulated source to an estimator, and to vector sinks that store the samples."""
    top, source = gr.top_block(), mskai.ula_source(channel_count, angles, 20, seed=1)
    block = mskai.doa_estimator(channel_count, *arguments, **options)
    heads = [blocks.head(gr.sizeof_gr_complex, length) for _ in range(channel_count)]
    sinks = [blocks.vector_sink_c() for _ in range(channel_count)]
    for channel, (head, sink) in enumerate(zip(heads, sinks, strict=True)):
        top.connect((source, channel), head, (block, channel))
        top.connect(head, sink)
    top.retained_blocks = source, block
    return top, block, heads, sinks


@pytest.mark.parametrize(
    ("snapshot_count", "hop", "length", "chunk_size"),
    [
        (1, None, 700, None),
        (1, 3, 100, 1),
        (100, None, 1099, 7),
        (100, None, 1100, None),
        (100, 1, 500, 64),
        (100, 33, 1000, 7),
        (100, 250, 1100, 7),
        (4096, None, 300_000, None),
        (10, 150_000, 300_010, None),
        (200_000, 70_000, 400_000, 5000),
        (2**20, None, 2**21 + 5, None),
    ],
)
def test_framing_any_chunk_size_emits_each_frame_once(snapshot_count, hop, length, chunk_size):
    top, block, _, sinks = make_simulated_flowgraph(length, 2, [20], snapshot_count, hop=hop)
    collector = MessageCollector(top, block, "doa", "status")
    flowgraphs.run_flowgraph(top, **({"max_noutput_items": chunk_size} if chunk_size else {}))

    samples = np.array([sink.data() for sink in sinks])
    frame_offsets = list(range(0, length - snapshot_count + 1, hop or snapshot_count))
    expected = core.estimate([samples[:, start : start + snapshot_count] for start in frame_offsets], 1)
    records = collector.get_dicts()
    assert [record["offset"] for record in records] == frame_offsets
    for name in "angles_deg", "power_db":
        np.testing.assert_allclose([record[name] for record in records], getattr(expected, name), atol=1e-7)


def test_estimator_paper_scene_matches_transcription():
    samples = scenes.generate_sample_stream(25 * 4, scenes.PAPER_ANGLES_DEG, 3, size=40)
    frames = np.split(samples.astype(complex), 4, axis=1)
    angles = [record["angles_deg"] for record in run_estimator(samples, 25, 4)]
    np.testing.assert_allclose(angles, [transcription.run_ms_kai_esprit(frame, 4)[0] for frame in frames], atol=1e-6)


def test_estimator_restart_resets_offsets(tmp_path):
    top, block, heads, sinks = make_simulated_flowgraph(1050, 4, [20], 100)
    log = mskai.doa_log(tmp_path / "log.jsonl")
    for port in "doa", "status":
        top.msg_connect(block, port, log, port)
    for _ in range(10):
        for head, sink in zip(heads, sinks, strict=True):
            head.reset()
            sink.reset()
        flowgraphs.run_flowgraph(top)
    records = [json.loads(line) for line in (tmp_path / "log.jsonl").read_text().splitlines()]
    assert list_frame_outcomes(records, 100) == [(offset, "doa") for offset in range(0, 1000, 100)] * 10
    first_estimate = core.estimate(np.array([sink.data()[:100] for sink in sinks]), 1)
    assert records[-10]["angles_deg"] == pytest.approx(first_estimate.angles_deg)


@pytest.mark.parametrize("interrupt", ["stop", "lock"])
def test_estimator_stop_or_lock_resumes(interrupt):
    # Use one source block, like a radio: separate sources would drop different numbers of buffered samples.
    top, source, block = gr.top_block(), mskai.ula_source(4, [20], 20, seed=1), mskai.doa_estimator(4, 1000)
    for channel in range(4):
        top.connect((source, channel), (block, channel))
    collector = MessageCollector(top, block, "doa", "status")
    top.start()
    flowgraphs.wait_until(lambda: len(collector) > 3)
    if interrupt == "stop":
        top.stop()
        flowgraphs.wait_for_flowgraph(top)
        top.start()
    else:
        top.lock()
        top.unlock()
    previous_count = len(collector)
    flowgraphs.wait_until(lambda: len(collector) > previous_count + 600)
    top.stop()
    flowgraphs.wait_for_flowgraph(top)
    records = collector.get_dicts()
    assert np.count_nonzero(np.diff([record["offset"] for record in records]) != 1000) <= 1
    assert np.abs(np.array([record["angles_deg"] for record in records]) - 20).max() < 0.2


def test_messages_have_documented_types():
    tags = [flowgraphs.make_tag(0, "rx_time", flowgraphs.make_rx_time(7, 0.5))]
    samples = scenes.generate_sample_stream(2048, [-20, 25], [10, 20], spacing=0.6)
    samples[1, -1] = np.nan
    harness = EstimatorHarness(samples, 1024, 2, spacing=0.6, center_freq=1e8, tags=tags)
    angles = MessageCollector(harness.top, harness.block, "angle")
    harness.run()
    (doa, status), (angle,) = harness.collector.get_messages(), angles.get_messages()

    def get_value(message, key):
        return pmt.dict_ref(message, pmt.intern(key), pmt.PMT_NIL)

    assert pmt.is_pdu(doa)
    assert pmt.f32vector_elements(pmt.cdr(doa)) == pytest.approx([-20, 25], abs=0.2)
    metadata = pmt.car(doa)
    assert pmt.length(pmt.dict_keys(metadata)) == 16
    assert [pmt.u8vector_elements(get_value(metadata, key)) for key in ("usable", "is_echo")] == [[1, 1], [0, 0]]
    for key in "angles_deg", "mu", "power_db", "snr_db", "std_deg":
        assert len(pmt.f64vector_elements(get_value(metadata, key))) == 2
    assert pmt.is_uint64(get_value(metadata, "offset"))
    assert [pmt.to_long(get_value(metadata, key)) for key in ("num_snapshots", "num_sources")] == [1024, 2]
    assert pmt.to_double(get_value(metadata, "fit")) > 0.99
    assert pmt.equal(get_value(metadata, "flags"), pmt.make_vector(1, pmt.intern("ambiguous")))
    assert pmt.equal(get_value(metadata, "rx_time"), flowgraphs.make_rx_time(7, 0.5))
    assert pmt.equal(get_value(metadata, "rx_freq"), pmt.from_double(1e8))
    assert pmt.to_python(angle) == ("angle", pytest.approx(25, abs=0.2))
    assert pmt.is_dict(status)
    assert pmt.equal(get_value(status, "reason"), pmt.intern("bad_samples"))
    assert pmt.equal(get_value(status, "offset"), pmt.from_uint64(1024))
    assert pmt.equal(get_value(status, "frames"), pmt.from_long(1))
    assert pmt.s32vector_elements(get_value(status, "channels")) == [1]


def test_messages_accepted_by_stock_blocks(capfd):
    harness, received_angles_deg = (
        EstimatorHarness(scenes.generate_sample_stream(5000, [-20, 25], [10, 20]), 1000, 2, repeat=True, hop=100_000),
        [],
    )
    to_stream, to_tagged = pdu.pdu_to_stream_f(pdu.EARLY_BURST_APPEND, 1000), pdu.pdu_to_tagged_stream(gr.types.float_t)
    to_variable, printer = blocks.msg_pair_to_var(received_angles_deg.append), blocks.message_debug()
    sinks = [blocks.vector_sink_f(), blocks.vector_sink_f()]
    for converter, sink in zip((to_stream, to_tagged), sinks, strict=True):
        harness.top.msg_connect(harness.block, "doa", converter, "pdus")
        harness.top.connect(converter, sink)
    harness.top.msg_connect(harness.block, "angle", to_variable, "inpair")
    harness.top.msg_connect(harness.block, "doa", printer, "print")
    harness.top.start()
    flowgraphs.wait_until(lambda: received_angles_deg and all(len(sink.data()) >= 2 for sink in sinks))
    harness.top.stop()
    flowgraphs.wait_for_flowgraph(harness.top)
    assert received_angles_deg[0] == pytest.approx(25, abs=0.2)
    for sink in sinks:
        assert sink.data()[:2] == pytest.approx([-20, 25], abs=0.3)
    ctypes.CDLL(None).fflush(None)  # newer GNU Radio versions leave Message Debug's output in the stdio buffer
    assert "angles_deg" in capfd.readouterr().out


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_estimator_extreme_amplitude_gives_same_angle(scale):
    (record,) = run_estimator(scenes.generate_sample_stream(256) * np.float32(scale), 256)
    assert record["angles_deg"] == pytest.approx([20], abs=0.2)


def test_estimator_zero_input_reports_no_signal():
    samples = scenes.generate_sample_stream(400)
    samples[:, 100:300] = 0
    assert list_frame_outcomes(run_estimator(samples, 100), 100) == [
        (0, "doa"),
        (100, "no_signal"),
        (200, "no_signal"),
        (300, "doa"),
    ]


@pytest.mark.parametrize(
    ("arguments", "options", "error_pattern"),
    [
        ((4, 100, 4), {}, "num_sources .* 1 to 3 .* not 4"),
        ((1, 100), {}, "num_channels .* 2 to 256, not 1"),
        ((10**9, 100), {}, "num_channels .* 2 to 256"),
        ((4, 0), {}, "num_snapshots .* not 0"),
        ((4, "100"), {}, "num_snapshots .* not '100'"),
        ((4, 2**40), {}, "num_snapshots .* 1 to 1073741824"),
        ((256, 2**24), {"hop": 1}, "at most 524288 while hop makes frames overlap"),
        ((4, 100), {"hop": 0}, "hop .* not 0"),
        ((4, 100), {"spacing": -1}, "spacing .* not -1"),
        ((4, 100), {"spacing_m": 0.1}, "center_freq must be given"),
        ((4, 100), {"spacing_m": 0.1, "center_freq": 1e9, "spacing": 0.3}, "only one"),
        ((4, 100), {"sample_rate": 0}, "sample_rate .* not 0"),
        ((4, 100), {"hopp": 1}, "one of .*hop, .* not 'hopp'"),
    ],
)
def test_constructor_invalid_argument_raises(arguments, options, error_pattern):
    with pytest.raises((TypeError, ValueError), match=error_pattern):
        mskai.doa_estimator(*arguments, **options)


def test_input_buffers_stay_large_after_restart():
    class InstrumentedEstimator(mskai.doa_estimator):
        max_input_length = 0

        def work(self, input_items, output_items):
            if not self.nitems_read(0):
                time.sleep(0.05)  # let the sources fill the buffers
            self.max_input_length = max(self.max_input_length, len(input_items[0]))
            return super().work(input_items, output_items)

    top, block = gr.top_block(), InstrumentedEstimator(4, 1000)
    flowgraphs.connect_vector_sources(top, scenes.generate_sample_stream(1000), block, repeat=True)
    for _ in range(2):
        block.max_input_length = 0
        top.start()
        flowgraphs.wait_until(lambda: block.max_input_length > 100_000)
        top.stop()
        flowgraphs.wait_for_flowgraph(top)
