"""The beamformer in a flowgraph."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, mskai

from tests import flowgraphs, scenes
from tests.blocks import reports
from tests.receivers import generate_noise

LENGTH = 4096


def test_steering_follows_estimator_with_30_db_rejection():
    rng = np.random.default_rng(0)
    source_signals = generate_noise(rng, 2, LENGTH)
    samples = scenes.compute_ula_steering(4, [-10, 25]) @ source_signals + 0.01 * generate_noise(rng, 4, LENGTH)
    top, sink = gr.top_block(), blocks.vector_sink_c()
    estimator, beamformer = mskai.doa_estimator(4, LENGTH, 2), mskai.beamformer(4, 0)
    for channel, row in enumerate(samples):
        throttle = blocks.throttle(gr.sizeof_gr_complex, 2e5)
        top.connect(blocks.vector_source_c(row, True), throttle, (estimator, channel))
        top.connect(throttle, (beamformer, channel))
    top.msg_connect(estimator, "doa", beamformer, "doa")
    top.connect(beamformer, sink)

    def is_source_recovered(source_index):
        periods = np.array(sink.data()[: len(sink.data()) // LENGTH * LENGTH]).reshape(-1, LENGTH)
        return len(periods) and np.mean(np.abs(periods[-1] - source_signals[source_index]) ** 2) < 1e-3

    top.start()
    try:
        flowgraphs.wait_until(lambda: is_source_recovered(0))
        beamformer.set_angle_deg(40)
        flowgraphs.wait_until(lambda: is_source_recovered(1))
    finally:
        top.stop()
        flowgraphs.wait_for_flowgraph(top)


def test_short_input_waits_for_first_bearing(monkeypatch):
    monkeypatch.setattr("gnuradio.mskai.blocks.beamformer._FIRST_BEARING_TIMEOUT_S", 30)  # allow for CPU load
    source_signals = generate_noise(np.random.default_rng(0), 2, 3 * LENGTH) * [[1], [2]]
    top, sink = gr.top_block(), blocks.vector_sink_c()
    estimator, beamformer = mskai.doa_estimator(4, LENGTH, 2), mskai.beamformer(4)
    for block in estimator, beamformer:
        flowgraphs.connect_vector_sources(top, scenes.compute_ula_steering(4, [-10, 25]) @ source_signals, block)
    top.msg_connect(estimator, "doa", beamformer, "doa")
    top.connect(beamformer, sink)
    flowgraphs.run_flowgraph(top)
    np.testing.assert_allclose(sink.data()[LENGTH:], source_signals[1, LENGTH:], atol=0.02)


def test_invalid_input_is_ignored_and_tags_propagate_once(capfd):
    signal = generate_noise(np.random.default_rng(0), 30_001)
    top, sink, beamformer = gr.top_block(), blocks.vector_sink_c(), mskai.beamformer(4, 20, sample_rate=1e6)
    flowgraphs.connect_vector_sources(
        top,
        scenes.compute_ula_steering(4, [20]) * signal,
        beamformer,
        [flowgraphs.make_tag(20_000, "burst", pmt.PMT_T)],
    )
    top.connect(beamformer, sink)
    reports.post_messages(
        beamformer,
        "doa",
        *reports.make_malformed_messages(),
        reports.make_doa_message([np.nan]),
        reports.make_doa_message([60], flags=["poor_fit"]),
    )
    beamformer.set_angle_deg("north")
    flowgraphs.run_flowgraph(top)
    np.testing.assert_allclose(sink.data(), signal, atol=1e-5)
    assert [(tag.offset, str(tag.key)) for tag in sink.tags()] == [(20_000, "burst")]
    assert "angle_deg must be a number" in "".join(capfd.readouterr())


@pytest.mark.parametrize(
    ("options", "error_pattern"),
    [({"radius": 1}, "radius_m"), ({"spacing_m": 1}, "center_freq"), ({"freq_hz": "1M"}, "freq_hz")],
)
def test_constructor_invalid_argument_raises(options, error_pattern):
    with pytest.raises((TypeError, ValueError), match=error_pattern):
        mskai.beamformer(4, **options)


def test_freq_command_scales_spacing():
    signal = generate_noise(np.random.default_rng(0), 30_000)
    top, sink, beamformer = gr.top_block(), blocks.vector_sink_c(), mskai.beamformer(4, 30, center_freq=4e8)
    flowgraphs.connect_vector_sources(top, np.exp(0.25j * np.pi * np.arange(4))[:, None] * signal, beamformer)
    top.connect(beamformer, sink)
    reports.post_messages(beamformer, "cmd", pmt.cons(pmt.intern("freq"), pmt.from_double(2e8)))
    flowgraphs.run_flowgraph(top)
    np.testing.assert_allclose(sink.data()[10_000:], signal[10_000:], atol=1e-5)
