"""Test harness that connects a calibrator between vector sources and sinks, and its input signals."""

import numpy as np
import pmt
from gnuradio import blocks, gr
from gnuradio.mskai.core.calibration.model import Calibration
from gnuradio.mskai.io import calibration

from tests import flowgraphs, receivers
from tests.flowgraphs import make_tag

MEASUREMENT_LENGTH = 8192
GAINS_DB, PHASES_DEG, DELAYS_SAMPLES = [0, -3, 2], [0, 100, -170], [0, 18.4, -1000]
CALIBRATE_COMMAND = pmt.cons(pmt.intern("calibrate"), pmt.PMT_T)


class CalibratorHarness:
    def __init__(self, block, samples, tags=(), channel_tags=None):
        """Apply `tags` to every channel. `channel_tags` maps a channel index to its additional tags."""
        self.top, self.block, self.samples = gr.top_block(), block, samples
        extra_tags = channel_tags or {}
        self.sources = [
            blocks.vector_source_c(row, False, 1, [*tags, *extra_tags.get(channel, ())])
            for channel, row in enumerate(samples)
        ]
        self.sinks = [blocks.vector_sink_c() for _ in samples]
        for channel, (source, sink) in enumerate(zip(self.sources, self.sinks, strict=True)):
            self.top.connect(source, (block, channel), sink)
        self.status_collector = flowgraphs.MessageCollector(self.top, block, "status")
        self.reference_collector = flowgraphs.MessageCollector(self.top, block, "reference")

    def run(self, chunk_size=None):
        if chunk_size:
            # max_noutput_items of top_block.start() does not apply to this block.
            self.block.set_max_noutput_items(chunk_size)
        for source, sink in zip(self.sources, self.sinks, strict=True):
            source.rewind()
            sink.reset()
        flowgraphs.run_flowgraph(self.top)
        self.output = np.array([sink.data() for sink in self.sinks])
        return self

    def get_tags(self, key, channel=0):
        tags = self.sinks[channel].tags()
        return [(tag.offset, pmt.to_python(tag.value)) for tag in tags if str(tag.key) == key]


def simulate_splitter_reference(length, delays=DELAYS_SAMPLES, snr_db=40, angle_deg=0):
    rng = np.random.default_rng(1)
    signals = receivers.simulate_plane_wave(
        receivers.generate_bandlimited_noise(rng, length, -0.4, 0.4), 3, angle_deg, snr_db
    )
    return receivers.simulate_receivers(rng, signals, GAINS_DB, PHASES_DEG, delays), signals[0]


def write_calibration_file(directory, delays=(0, 0, 0), **tuning):
    calibration.write_calibration(directory / "array.json", Calibration((0, 0, 0), (0, 0, 0), delays, **tuning))
    return directory / "array.json"


def make_rx_freq_tag(offset, frequency_hz):
    return make_tag(offset, "rx_freq", pmt.from_double(frequency_hz))
