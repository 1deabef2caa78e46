"""Retunes of the simulated source: latency, tags, array size and receiver phases."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, mskai

from tests import flowgraphs

SAMPLE_RATE_HZ = 40960
CARRIERS = {"sample_rate": SAMPLE_RATE_HZ, "center_freq": 100e6, "freq_hz": [100e6, 150e6], "bandwidth_hz": 0}


def record_after_command(source, command):
    """Return one second of both channels, and the (offset, value) of each tag on channel 1."""
    top, sinks = gr.top_block(), [blocks.vector_sink_c(), blocks.vector_sink_c()]
    for channel, sink in enumerate(sinks):
        top.connect((source, channel), blocks.head(gr.sizeof_gr_complex, SAMPLE_RATE_HZ), sink)
    if command is not None:
        source.to_basic_block()._post(pmt.intern("cmd"), command)
    flowgraphs.run_flowgraph(top)
    return np.array([sink.data() for sink in sinks]), [
        (tag.offset, pmt.to_python(tag.value)) for tag in sinks[1].tags()
    ]


def compute_phase_deg(samples):
    return np.angle(np.vdot(samples[0], samples[1]), deg=True)


@pytest.mark.parametrize("tag_retunes", [True, False])
@pytest.mark.parametrize("command", [pmt.cons(pmt.intern("freq"), pmt.from_double(150e6)), pmt.to_pmt({"freq": 150e6})])
def test_freq_command_retunes_after_latency_and_scales_spacing(command, tag_retunes):
    source = mskai.ula_source(2, [30, -30], 40, 0.2, seed=1, retune_latency_s=0.45, tag_retunes=tag_retunes, **CARRIERS)
    samples, tags = record_after_command(source, command)
    retune_offset = 5 * 4096  # The first chunk boundary after the latency.
    assert tags == ([(0, 100e6), (retune_offset, 150e6)] if tag_retunes else [])
    assert compute_phase_deg(samples[:, :retune_offset]) == pytest.approx(360 * 0.2 * 0.5, abs=0.1)
    assert compute_phase_deg(samples[:, retune_offset:]) == pytest.approx(-360 * 0.3 * 0.5, abs=0.1)


@pytest.mark.parametrize("order", [1, -1])
def test_spacing_set_for_new_frequency_is_not_scaled_twice(order):
    source = mskai.ula_source(2, [30, -30], 40, 0.2, seed=1, **CARRIERS)
    for change in [{"spacing": 0.3}, {"center_freq": 150e6}][::order]:
        source.configure(**change)
    assert compute_phase_deg(record_after_command(source, None)[0]) == pytest.approx(-360 * 0.3 * 0.5, abs=0.1)


def test_source_without_commands_sends_no_tags():
    source = mskai.ula_source(2, [30, -30], seed=1, **CARRIERS)
    source.set_center_freq(150e6)
    assert record_after_command(source, None)[1] == []


@pytest.mark.parametrize(("retune_phases", "distinct_count"), [("fixed", 1), ("repeatable", 2), ("random", 3)])
def test_retune_phases_after_return_to_frequency(retune_phases, distinct_count):
    source = mskai.ula_source(2, [0, 0], 60, seed=2, retune_phases=retune_phases, **CARRIERS)
    phases_deg = set()
    for freq_hz in 100e6, 150e6, 100e6:
        source.set_center_freq(freq_hz)
        phases_deg.add(round(compute_phase_deg(record_after_command(source, None)[0][:, 8192:])))
    assert len(phases_deg) == distinct_count
