"""Measures band processing: detection against in-band SNR, false alarms, coverage of `std_deg`, and speed.

Usage: python benchmarks/bands.py [detection] [false-alarms] [coverage] [speed]

All tables use five elements, 2.4 MS/s, frames of 65536 samples, num_sources="auto", forward_backward and refine.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from gnuradio import blocks, gr, mskai
from gnuradio.mskai.blocks.support import backpressure
from gnuradio.mskai.messages.reports import BearingReport
from gnuradio.mskai.stream.estimator import MAX_CHUNK_SAMPLES, StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings
from scipy import fft

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.crowds import FRAME_LENGTH, SAMPLE_RATE_HZ, SPACING_WAVELENGTHS, WidebandScene

ESTIMATOR_OPTIONS = {
    "spacing": SPACING_WAVELENGTHS,
    "sample_rate": SAMPLE_RATE_HZ,
    "forward_backward": True,
    "refine": True,
}
CENTER_FREQ_HZ = 433e6
OFFSET_HZ, ANGLE_DEG = 300e3, 20
PULSE_SAMPLES = 6000
# Bandwidth, and a function that adds the signal to a scene. The SNR is in-band, while the signal is on.
SIGNAL_TYPES: dict[str, tuple[float, Callable[[Any, float], Any]]] = {
    "12.5 kHz of noise": (12.5e3, lambda scene, snr_db: scene.add_flat_signal(OFFSET_HZ, 12.5e3, snr_db, ANGLE_DEG)),
    "250 kHz chirp": (
        250e3,
        lambda scene, snr_db: scene.add_waveform(
            scene.generate_chirp(250e3, 4e-3), OFFSET_HZ, 250e3, snr_db, ANGLE_DEG
        ),
    ),
    "2.5 ms pulse, in 12.5 kHz": (
        12.5e3,
        lambda scene, snr_db: scene.add_waveform(
            scene.generate_pulse(PULSE_SAMPLES), OFFSET_HZ, 12.5e3, snr_db, ANGLE_DEG
        ),
    ),
}
SIXTEEN_SIGNALS = [
    (-1050e3 + 140e3 * k, [12.5e3, 25e3, 12.5e3, 50e3][k % 4], 10 + 7 * k % 30, -60 + 53 * k % 120) for k in range(16)
]


def make_estimator(bands: Any, num_sources: int | str = "auto", **options: Any) -> StreamEstimator:
    return StreamEstimator(
        EstimatorSettings(5, FRAME_LENGTH, num_sources, bands=bands, **ESTIMATOR_OPTIONS, **options), print
    )


def estimate_bearings(stream: StreamEstimator, samples: np.ndarray) -> list[BearingReport]:
    return [report for report in stream.process_samples(samples) if isinstance(report, BearingReport)]


def print_detection_table(trial_count: int = 50) -> None:
    snrs_db = [-12, -9, -6, -3, 0, 3, 6, 9]
    print(f"\nPercent of {trial_count} frames with one message for the signal, within 5 degrees\n")
    print("| Signal | bands | num_sources | " + " | ".join(f"{snr_db} dB" for snr_db in snrs_db) + " |")
    print("|---" * (3 + len(snrs_db)) + "|")
    for name, (bandwidth_hz, add_signal) in SIGNAL_TYPES.items():
        configurations = [
            ("found", "auto", "auto"),
            ("found", "auto", 1),
            ("listed", [(OFFSET_HZ, bandwidth_hz)], "auto"),
        ]
        streams = [make_estimator(bands, num_sources) for _, bands, num_sources in configurations]
        detection_counts = np.zeros((len(configurations), len(snrs_db)))
        for column, snr_db in enumerate(snrs_db):
            for seed in range(trial_count):
                samples = add_signal(WidebandScene(seed), snr_db).synthesize_samples()
                for row, stream in enumerate(streams):
                    reports = [
                        report
                        for report in estimate_bearings(stream, samples)
                        if abs(report.freq_hz - OFFSET_HZ) < bandwidth_hz
                    ]
                    detection_counts[row, column] += [
                        abs(report.angles_deg[0] - ANGLE_DEG) < 5 for report in reports
                    ] == [True]
        for (mode, _, num_sources), row in zip(configurations, detection_counts, strict=True):
            print(
                f"| {name} | {mode} | {num_sources} | "
                + " | ".join(f"{100 * detection_count / trial_count:.0f}" for detection_count in row)
                + " |"
            )


def print_false_alarm_table(frame_count: int = 1000) -> None:
    print(f"\nMessages in {frame_count} frames of noise that falls by 20 dB, with gains 2 dB apart and DC offsets\n")
    print("| bands | num_sources | Messages | Unflagged |\n|---|---|---|---|")
    configurations = [
        ("found", "auto", "auto"),
        ("found", "auto", 1),
        ("16 listed", [signal[:2] for signal in SIXTEEN_SIGNALS], "auto"),
        ("16 listed, 500 Hz wide", [(signal[0], 500) for signal in SIXTEEN_SIGNALS], "auto"),
    ]
    streams = [make_estimator(bands, num_sources, remove_dc=True) for _, bands, num_sources in configurations]
    reports: list[list[BearingReport]] = [[] for _ in configurations]
    for seed in range(frame_count):
        samples = WidebandScene(seed).synthesize_impaired_samples()
        for stream, messages in zip(streams, reports, strict=True):
            messages += estimate_bearings(stream, samples)
    for (mode, _, num_sources), messages in zip(configurations, reports, strict=True):
        print(f"| {mode} | {num_sources} | {len(messages)} | {sum(not report.flags for report in messages)} |")


def print_coverage_table(frame_count: int = 500) -> None:
    print(f"\nPercent of errors within two std_deg, over {frame_count} frames at 10 dB with num_sources = 1\n")
    bandwidths_hz = [SAMPLE_RATE_HZ / FRAME_LENGTH, 150, 500, 2.5e3, 12.5e3, 200e3]
    listed_bands = [(-900e3 + 300e3 * k, bandwidth_hz) for k, bandwidth_hz in enumerate(bandwidths_hz)]
    names = [f"listed, {bandwidth_hz:.0f} Hz" for bandwidth_hz in [*bandwidths_hz, SAMPLE_RATE_HZ]] + [
        "found, 12500 Hz"
    ]
    listed_estimators = [make_estimator([band], 1) for band in [*listed_bands, (0, SAMPLE_RATE_HZ)]]
    auto_estimator = make_estimator("auto", 1)
    coverage: dict[str, list[bool]] = {name: [] for name in names}
    for seed in range(frame_count):
        wide, narrow = (
            WidebandScene(seed).add_flat_signal(0, bandwidth_hz, 10, ANGLE_DEG).synthesize_samples()
            for bandwidth_hz in (SAMPLE_RATE_HZ, 12.5e3)
        )
        reports_by_band = [estimate_bearings(stream, wide) for stream in listed_estimators] + [
            estimate_bearings(auto_estimator, narrow)
        ]
        for name, reports in zip(names, reports_by_band, strict=True):
            coverage[name] += [abs(report.angles_deg[0] - ANGLE_DEG) < 2 * report.std_deg[0] for report in reports]
    print("| Band | Percent |\n|---|---|")
    for name, is_covered in coverage.items():
        print(f"| {name} | {100 * np.mean(is_covered):.1f} |")


class FftSink(gr.sync_block):
    """The speed reference: 1024-point FFTs without window or overlap, with the estimator's buffer sizes."""

    def __init__(self, transform: Callable[[np.ndarray], np.ndarray]) -> None:
        gr.sync_block.__init__(self, name="bare_fft", in_sig=[np.complex64] * 5, out_sig=None)
        self._transform = transform
        backpressure.request_large_buffers(self, MAX_CHUNK_SAMPLES)

    def start(self) -> bool:
        backpressure.reset_output_multiple(self)
        return True

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        count = len(input_items[0]) // 1024 * 1024
        for row in input_items:
            # One frame fits in the CPU cache, so the FFT is fastest per frame.
            for start_index in range(0, count, FRAME_LENGTH):
                self._transform(row[start_index : min(start_index + FRAME_LENGTH, count)].reshape(-1, 1024))
        return count


class CpuTimeMixin:
    """Records the CPU time of a block's thread, including scheduler overhead and message handling."""

    def start(self) -> bool:
        self._start_s = time.thread_time()
        return super().start()

    def stop(self) -> bool:
        self.cpu_time_s = time.thread_time() - self._start_s
        return super().stop()


class TimedFft(CpuTimeMixin, FftSink):
    pass


class TimedEstimator(CpuTimeMixin, mskai.doa_estimator):
    def __init__(self, bands: Any, max_items_per_call: int | None = None) -> None:
        super().__init__(5, FRAME_LENGTH, "auto", bands=bands, center_freq=CENTER_FREQ_HZ, **ESTIMATOR_OPTIONS)
        if max_items_per_call:
            self.set_max_noutput_items(max_items_per_call)


def measure_cpu_time_per_frame(
    block: TimedFft | TimedEstimator, samples: np.ndarray, frame_count: int
) -> tuple[float, float]:
    """Return the CPU seconds per frame of `block` and of the flowgraph, with `samples` repeated in a loop."""
    top, message_sink = gr.top_block(), blocks.message_debug()
    for channel, row in enumerate(samples):
        source = blocks.vector_source_c(row, True)
        source.set_min_output_buffer(0, FRAME_LENGTH)  # Small buffers would make thread wakeups dominate.
        top.connect(source, blocks.head(gr.sizeof_gr_complex, frame_count * FRAME_LENGTH), (block, channel))
    is_estimator = isinstance(block, TimedEstimator)
    if is_estimator:
        top.msg_connect(block, "doa", message_sink, "store")
    start_s = time.process_time()
    top.run()
    cpu_time_s = time.process_time() - start_s
    if is_estimator and message_sink.num_messages() != len(SIXTEEN_SIGNALS) * frame_count:
        raise SystemExit(
            f"{len(SIXTEEN_SIGNALS)} signals gave {message_sink.num_messages()} messages in {frame_count} frames"
        )
    return block.cpu_time_s / frame_count, cpu_time_s / frame_count


def print_speed_table(repeat_count: int = 5, frame_count: int = 150) -> None:
    samples = np.hstack(
        [
            WidebandScene(seed, center_freq=CENTER_FREQ_HZ).add_flat_signals(SIXTEEN_SIGNALS).synthesize_samples()
            for seed in range(6)
        ]
    )
    listed_bands = [(CENTER_FREQ_HZ + offset, bandwidth_hz) for offset, bandwidth_hz, _, _ in SIXTEEN_SIGNALS]
    block_factories = {
        "scipy.fft alone": partial(TimedFft, fft.fft),
        "numpy.fft alone": partial(TimedFft, np.fft.fft),
        "16 listed": partial(TimedEstimator, listed_bands),
        "16 found": partial(TimedEstimator, "auto"),
        "16 listed, a frame a call": partial(TimedEstimator, listed_bands, FRAME_LENGTH),
        "16 found, a frame a call": partial(TimedEstimator, "auto", FRAME_LENGTH),
    }
    # The blocks alternate, so that changes of machine load affect all equally.
    runs = [
        [measure_cpu_time_per_frame(make_block(), samples, frame_count) for make_block in block_factories.values()]
        for _ in range(repeat_count)
    ]
    times = np.median(runs, 0)
    print(f"\nCPU time per frame in a flowgraph: the median of {repeat_count} runs of {frame_count} frames.")
    print(f"The FFTs have 1024 points. NumPy's is in double precision before version 2, and this is {np.__version__}.")
    print("A block that keeps up with a radio gets a frame a call. Real time counts the whole flowgraph.\n")
    print("| Block | ms | Times scipy.fft | Times numpy.fft | ms with the sources | Times real time |")
    print("|---" * 6 + "|")
    for name, (block_s, flowgraph_s) in zip(block_factories, times, strict=True):
        values = (
            1e3 * block_s,
            block_s / times[0, 0],
            block_s / times[1, 0],
            1e3 * flowgraph_s,
            FRAME_LENGTH / SAMPLE_RATE_HZ / flowgraph_s,
        )
        print(f"| {name} | " + " | ".join(f"{value:.2f}" for value in values) + " |")


def main() -> None:
    tables = {
        "detection": print_detection_table,
        "false-alarms": print_false_alarm_table,
        "coverage": print_coverage_table,
        "speed": print_speed_table,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", help="which to print (default: all)")
    for name in parser.parse_args().tables or tables:
        if name not in tables:
            parser.error(f"unknown table {name!r}: choose from {', '.join(tables)}")
        tables[name]()


if __name__ == "__main__":
    main()
