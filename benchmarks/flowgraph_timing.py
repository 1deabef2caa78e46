"""Measures the CPU time and latency of the estimator and of its C++ peers in flowgraphs."""

import gc
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pmt
from gnuradio import blocks, gr, mskai

try:
    from gnuradio import doa
except ImportError as error:  # Also raised if gr-doa is installed without python3-serial.
    doa, GR_DOA_IMPORT_ERROR = None, str(error)
else:
    GR_DOA_IMPORT_ERROR = None

try:
    from gnuradio import krakensdr_v2
except ImportError as error:
    krakensdr_v2, KRAKEN_IMPORT_ERROR = None, str(error)
else:
    KRAKEN_IMPORT_ERROR = None

UCA_SPACING_WAVELENGTHS = 0.35
# Linux names each block's thread after the block.
SOURCE_AND_SINK_PREFIXES = ("vector_source", "tags_strobe", "add_", "null_sink", "message_debug")
WARM_UP_CPU_TIME_S = 0.1

# Adds blocks to a flowgraph, given (M, N, P). Returns the input block and a function that counts the results.
BlockBuilder = Callable[[gr.top_block, int, int, int], tuple[gr.basic_block, Callable[[], int]]]


def make_estimator_builder(**options: object) -> BlockBuilder:
    """Return a builder of `mskai.doa_estimator` with these options."""

    def build_estimator(top, channel_count, frame_length, source_count):
        block = mskai.doa_estimator(
            channel_count, frame_length, source_count, center_freq=1e9, sample_rate=2.4e6, **options
        )
        message_sink = blocks.message_debug()
        top.msg_connect(block, "doa", message_sink, "store")
        return block, message_sink.num_messages

    return build_estimator


class _CovarianceSink(gr.sync_block):
    def __init__(self, channel_count: int, frame_length: int) -> None:
        gr.sync_block.__init__(self, name="covariances", in_sig=[np.complex64] * channel_count, out_sig=None)
        self.set_output_multiple(32 * frame_length)
        self.frame_length, self.frame_count = frame_length, 0

    def work(self, input_items, output_items):
        snapshots = np.stack([row.reshape(-1, self.frame_length) for row in input_items], axis=1)
        self.frame_count += len(snapshots @ snapshots.conj().swapaxes(1, 2) / self.frame_length)
        return len(input_items[0])


def build_covariance_sink(top, channel_count, frame_length, source_count):
    """Build a Python block that only computes covariances: the minimum cost of a Python estimator."""
    sink = _CovarianceSink(channel_count, frame_length)
    return sink, lambda: sink.frame_count


def build_gr_doa(top, channel_count, frame_length, source_count):
    """Build gr-doa's C++ autocorrelation and root-MUSIC blocks."""
    correlator = doa.autocorrelate(channel_count, frame_length, 0, 0)
    sink = blocks.null_sink(gr.sizeof_float * source_count)
    top.connect(correlator, doa.rootMUSIC_linear_array(0.5, source_count, channel_count), sink)
    return correlator, lambda: sink.nitems_read(0)


def build_doa_music(top, channel_count, frame_length, source_count):
    """Build KrakenRF's C++ MUSIC block for a UCA at a wavelength of 1 m, with a stream_to_vector on each input."""
    radius_m = UCA_SPACING_WAVELENGTHS / (2 * np.sin(np.pi / channel_count))
    signature = gr.io_signature(channel_count, channel_count, gr.sizeof_gr_complex)
    hier_block = gr.hier_block2("doa_music", signature, gr.io_signature(0, 0, 0))
    music, sink = (
        krakensdr_v2.doa_music(frame_length, 299.792458, radius_m, channel_count, "UCA", source_count),
        blocks.null_sink(gr.sizeof_float),
    )
    for channel in range(channel_count):
        hier_block.connect(
            (hier_block, channel), blocks.stream_to_vector(gr.sizeof_gr_complex, frame_length), (music, channel)
        )
    for port, output_sink in enumerate([blocks.null_sink(4 * 360), sink, blocks.null_sink(4)]):
        hier_block.connect((music, port), output_sink)
    return hier_block, lambda: sink.nitems_read(0)


def measure_frame_cost_s(
    build_blocks: BlockBuilder, samples: np.ndarray, frame_length: int, source_count: int, cpu_time_s: float
) -> float:
    """Return the CPU seconds per result for `samples`, shape (M, n), repeated in a loop at the highest possible rate.

    The measurement lasts for `cpu_time_s` after a warm-up, and includes every thread except those of the sources, the
    sinks and the caller. A dropped frame gives no result, so it cannot lower the cost.
    """
    gc.collect()  # Otherwise the previous flowgraph's messages would be freed during this measurement.
    top = gr.top_block()
    block, get_result_count = build_blocks(top, len(samples), frame_length, source_count)
    timestamp = pmt.make_tuple(pmt.from_uint64(0), pmt.from_double(0))
    for channel, row in enumerate(samples):
        source = blocks.vector_source_c(row, True)
        if channel == 0:
            # A repeated rx_time tag would be a discontinuity, so only the first sample is tagged.
            tagger, add = (
                blocks.tags_strobe(gr.sizeof_gr_complex, timestamp, 2**60, pmt.intern("rx_time")),
                blocks.add_cc(),
            )
            top.connect(source, add)
            top.connect(tagger, (add, 1))
            source = add
        if build_blocks is build_gr_doa and frame_length > 2048:
            source.set_min_output_buffer(4 * frame_length)  # gr-doa stalls if a frame exceeds the default buffer
        top.connect(source, (block, channel))
    top.start()
    marks = []
    for interval_s in WARM_UP_CPU_TIME_S, cpu_time_s:
        end_s = sum_block_cpu_time_s() + interval_s
        while sum_block_cpu_time_s() < end_s:
            time.sleep(0.05)
        # Results arrive in batches, so both marks are placed at the same phase of a batch.
        result_count = get_result_count()
        while get_result_count() == result_count:
            time.sleep(0.001)
        marks.append((get_result_count(), sum_block_cpu_time_s()))
    top.stop()
    top.wait()
    result_count, used_s = np.subtract(marks[1], marks[0])
    return used_s / result_count


def sum_block_cpu_time_s() -> float:
    """Return the CPU time of this process's threads, except the main thread and those of sources and sinks."""
    return 1e-9 * sum(
        int((task / "schedstat").read_text().split()[0])
        for task in Path("/proc/self/task").iterdir()
        if int(task.name) != os.getpid() and not (task / "comm").read_text().startswith(SOURCE_AND_SINK_PREFIXES)
    )


class _TimestampingSink(gr.basic_block):
    """Stores messages with their arrival times. Decoding is deferred, so that it delays no later message."""

    def __init__(self) -> None:
        gr.basic_block.__init__(self, name="arrivals", in_sig=None, out_sig=None)
        self.arrival_times_s, self.messages = [], []
        self.message_port_register_in(pmt.intern("doa"))
        self.set_msg_handler(pmt.intern("doa"), self.handle_doa)

    def handle_doa(self, message):
        self.arrival_times_s.append(time.perf_counter())
        self.messages.append(message)


class RealtimeTiming(NamedTuple):
    """Latency of each message, CPU time of each `work` call, and CPU seconds per second of stream."""

    latencies_s: np.ndarray
    work_durations_s: np.ndarray
    cpu_load: float


def measure_realtime_timing(
    samples: np.ndarray, frame_length: int, sample_rate_hz: float, duration_s: float, **options: object
) -> RealtimeTiming:
    """Time the estimator on `samples`, shape (M, n), repeated in a loop and throttled to `sample_rate_hz`.

    Latency counts from the earliest time at which the throttle could emit a frame's last sample, so is an upper bound.
    """
    work_durations_s, thread_times = [], []

    class TimedEstimator(mskai.doa_estimator):
        def work(self, input_items, output_items):
            start_s = time.thread_time()
            consumed_count = super().work(input_items, output_items)
            work_durations_s.append(time.thread_time() - start_s)
            thread_times.append((start_s, self.nitems_read(0)))
            return consumed_count

    gc.collect()  # Otherwise the previous flowgraph's messages would be freed during this measurement.
    top, message_sink = gr.top_block(), _TimestampingSink()
    block = TimedEstimator(len(samples), frame_length, sample_rate=sample_rate_hz, **options)
    # Deliver all channels together in packets, as an SDR does.
    throttle = blocks.throttle(gr.sizeof_gr_complex * len(samples), sample_rate_hz)
    throttle.set_max_noutput_items(1024)
    deinterleaver = blocks.vector_to_streams(gr.sizeof_gr_complex, len(samples))
    top.connect(blocks.vector_source_c(samples.T.ravel(), True, len(samples)), throttle, deinterleaver)
    for channel in range(len(samples)):
        top.connect((deinterleaver, channel), (block, channel))
    top.msg_connect(block, "doa", message_sink, "doa")
    top.start()
    stream_start_times_s = []
    for _ in range(200):
        time.sleep(0.001)
        stream_start_times_s.append(-throttle.nitems_written(0) / sample_rate_hz + time.perf_counter())
    warmup_message_count = len(message_sink.arrival_times_s)
    time.sleep(duration_s)
    top.stop()
    top.wait()
    key = pmt.intern("offset")
    offsets = [pmt.to_uint64(pmt.dict_ref(pmt.car(message), key, pmt.PMT_NIL)) for message in message_sink.messages]
    frame_end_times_s = min(stream_start_times_s) + (np.array(offsets) + frame_length) / sample_rate_hz
    cpu_time_s, sample_count = np.subtract(thread_times[-1], thread_times[len(thread_times) // 10])
    return RealtimeTiming(
        (message_sink.arrival_times_s - frame_end_times_s)[warmup_message_count:],
        np.array(work_durations_s),
        cpu_time_s * sample_rate_hz / sample_count,
    )
