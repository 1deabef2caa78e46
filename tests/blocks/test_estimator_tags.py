"""The estimator applies a radio tag from any channel, and only once if several channels carry it."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, mskai
from gnuradio.filter import firdes, freq_xlating_fir_filter_ccf

from tests import flowgraphs, scenes
from tests.flowgraphs import make_rx_time, make_tag
from tests.outcomes import filter_bearings, list_frame_outcomes


def run_with_channel_tags(samples, tags_by_channel, **options):
    top, block = gr.top_block(), mskai.doa_estimator(4, 400, **options)
    for channel, row in enumerate(samples):
        top.connect(blocks.vector_source_c(row, False, 1, tags_by_channel.get(channel, [])), (block, channel))
    collector = flowgraphs.MessageCollector(top, block, "doa", "status")
    flowgraphs.run_flowgraph(top)
    return collector.get_dicts()


@pytest.mark.parametrize("channels", [[1], [3], [0, 1, 2, 3]])
def test_rx_freq_on_any_channel_retunes_once(channels):
    segments = [scenes.generate_sample_stream(500, [40], spacing=0.35 * freq / 299_792_458) for freq in (4e8, 3e8)]
    tags_by_channel = {
        channel: [make_tag(500, "rx_freq", pmt.from_double(3e8 + channel / 1000))] for channel in channels
    }
    records = run_with_channel_tags(np.hstack(segments), tags_by_channel, spacing_m=0.35, center_freq=4e8)
    assert list_frame_outcomes(records, 400) == [(0, "doa"), (400, "discontinuity"), (500, "doa")]
    assert [record["angles_deg"][0] for record in filter_bearings(records)] == pytest.approx([40, 40], abs=0.3)


@pytest.mark.parametrize("offsets", [{2: 500}, {0: 500, 1: 500}, {0: 500, 1: 507, 3: 495}])
def test_rx_time_at_shifted_offsets_gives_one_discontinuity(offsets):
    tags_by_channel = {channel: [make_tag(offset, "rx_time", make_rx_time(9))] for channel, offset in offsets.items()}
    records = run_with_channel_tags(scenes.generate_sample_stream(1000), tags_by_channel, sample_rate=1e3)
    assert list_frame_outcomes(records, 400) == [(0, "doa"), (400, "discontinuity"), (500, "doa")]
    assert records[-1]["rx_time"] == (9, 0.0)


@pytest.mark.parametrize(("configured_rate_hz", "elapsed_s"), [(None, 0.1), (3e3, 0.1), (1e3, 0.4)])
def test_rx_rate_applies_unless_decimated(configured_rate_hz, elapsed_s):
    tags_by_channel = {1: [make_tag(0, "rx_rate", pmt.from_double(4e3))]}
    records = run_with_channel_tags(scenes.generate_sample_stream(800), tags_by_channel, sample_rate=configured_rate_hz)
    assert records[1]["elapsed_s"] == pytest.approx(elapsed_s)


def test_samples_missing_at_shifted_offsets_is_one_gap():
    tags_by_channel = {
        channel: [make_tag(500 + channel, "samples_missing", pmt.from_long(4000))] for channel in range(4)
    }
    records = run_with_channel_tags(scenes.generate_sample_stream(1000), tags_by_channel, sample_rate=1e3)
    assert records[-1]["elapsed_s"] == 4.5


@pytest.mark.parametrize("filter_offset_hz", [250e3, 260e3], ids=["initial", "retuned"])
def test_xlating_filter_gives_true_frequency_and_time(filter_offset_hz):
    times_s = np.arange(24 * 4200) / 2.4e6
    tone = np.exp(2j * np.pi * 272e3 * times_s + 1j * np.pi * np.arange(4)[:, None] * np.sin(np.radians(20)))
    tags = [make_tag(0, "rx_freq", pmt.from_double(433.95e6)), make_tag(0, "rx_rate", pmt.from_double(2.4e6))]
    top, block = gr.top_block(), mskai.doa_estimator(4, 2048, center_freq=434.2e6, sample_rate=1e5, bands="auto")
    for channel, row in enumerate(tone + scenes.generate_sample_stream(len(times_s), snr_db=-100)):
        channel_filter = freq_xlating_fir_filter_ccf(24, firdes.low_pass(1, 2.4e6, 45e3, 2e4), 250e3, 2.4e6)
        if filter_offset_hz != 250e3:
            channel_filter.set_center_freq(filter_offset_hz)  # sends the filter's own freq tag
        top.connect(blocks.vector_source_c(row, False, 1, tags), channel_filter, (block, channel))
    collector = flowgraphs.MessageCollector(top, block, "doa")
    flowgraphs.run_flowgraph(top)
    record = max(collector.get_dicts(), key=lambda record: (record["offset"], record["power_db"][0]))
    assert record["freq_hz"] == pytest.approx(434.222e6, abs=500)
    assert record["elapsed_s"] == pytest.approx(0.02048)
