"""Measures the CPU load of each block of the Kraken example's processing chain, in real time.

Usage: python benchmarks/chain.py [--against 1537869] [--frames 65536 131072] [--seconds 10] [--repeats 3]

A loop of 16 simulated signals replaces the SDR, and its CPU time is excluded. The station moves, and an HTTP client
polls the map page. Requires Linux, and a machine idle enough that no frame is skipped.
"""

import argparse
import http.client
import os
import threading
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import baseline
import numpy as np
import pmt
from gnuradio import blocks, gr, mskai, qtgui
from gnuradio.fft import window
from PyQt5 import QtCore, QtWidgets, sip

CHANNEL_COUNT, SAMPLE_RATE_HZ, CENTER_FREQ_HZ, SPACING_WAVELENGTHS = 5, 2.4e6, 433.92e6, 0.34  # Radius of 0.2 m.
# Frequency offset (Hz), bandwidth (Hz), in-band SNR (dB) and angle (degrees).
EMITTERS = [(135e3 * (k - 7.5), (12.5e3, 25e3, 50e3)[k % 3], 10 + 7 * k % 25, 79 * k % 360 - 175) for k in range(16)]
CHANNEL_ERRORS = {"gain_db": (0, 0.5, -0.6, 0.3, -0.4), "phase_deg": (0, 3, -2, 4, -3)}
FRAME_LENGTH = 65536
ESTIMATOR_OPTIONS = {
    "num_channels": CHANNEL_COUNT,
    "num_sources": "auto",
    "bands": "auto",
    "geometry": "ring",
    "radius_m": 0.2,
    "center_freq": CENTER_FREQ_HZ,
    "sample_rate": SAMPLE_RATE_HZ,
    "phase_error_deg": 3,
    "refine": True,
    "full_scale": 0.98,
}
PACKET_SAMPLES, POLL_INTERVAL_MS, WARM_UP_S = 4096, 500, 3
LATITUDE_RATE_DEG_PER_S = 12 / 111_195  # 12 m/s
# Substrings of thread names. Qt paints the display and the spectrum in the main thread.
THREAD_NAMES = ("estimator", "station", "tracker", "locator", "feed", "log", "display", "freq_sink", "MainThread")
SOURCE_THREAD_PREFIXES = ("vector_source", "throttle")


def simulate_emitters(total_count: int, **errors: tuple[float, ...]) -> np.ndarray:
    """Return the samples of `EMITTERS` on the UCA, shape (M, total_count)."""
    offsets_hz, widths_hz, snr_db, angles_deg = map(np.array, zip(*EMITTERS, strict=True))
    rf_options = {"sample_rate": SAMPLE_RATE_HZ, "center_freq": CENTER_FREQ_HZ, "freq_hz": CENTER_FREQ_HZ + offsets_hz}
    source = mskai.ula_source(
        CHANNEL_COUNT,
        angles_deg,
        snr_db,
        SPACING_WAVELENGTHS,
        seed=1,
        geometry="ring",
        bandwidth_hz=widths_hz,
        **rf_options,
        **errors,
    )
    samples = np.empty((CHANNEL_COUNT, total_count), np.complex64)
    sample_count = 0
    while sample_count < total_count:
        sample_count += source.work([], list(samples[:, sample_count:]))
    return samples


@cache  # The application must outlive every widget.
def get_qt_application() -> QtWidgets.QApplication:
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    return QtWidgets.QApplication([])


class MessageBlocks:
    """The message blocks of examples/krakensdr_v2.grc, without locator and log in a release that has no locator.

    Keep a reference to this object: the process crashes if a connected block is garbage collected.
    """

    def __init__(
        self, top: gr.top_block, estimator: gr.basic_block, log_path: str | Path, has_gui: bool = True
    ) -> None:
        self.has_locator = hasattr(mskai, "locator")
        self.station, self.tracker = mskai.station(52, 4), mskai.doa_tracker()
        self.feed = mskai.map_feed("bench", "127.0.0.1:0", **({"tiles": None} if self.has_locator else {}))
        connections = [(estimator, self.station), (self.station, self.tracker), (self.tracker, self.feed)]
        if self.has_locator:
            self.locator, self.log = mskai.locator(), mskai.doa_log(log_path)
            connections += [(self.station, self.locator), (self.station, self.log)]
            top.msg_connect(self.locator, "fix", self.feed, "fix")
        if has_gui:
            self.display = mskai.doa_display()
            self.display.widget().resize(1280, 600)
            self.display.widget().show()
            connections.append((self.tracker, self.display))
            top.msg_connect(self.station, "doa", self.display, "doa")
        for sender, receiver in connections:
            for port in "doa", "status":
                top.msg_connect(sender, port, receiver, port)


class Chain:
    """The flowgraph under test: throttled sources, the estimator and the message blocks."""

    def __init__(self, samples: np.ndarray, frame_length: int, has_gui: bool) -> None:
        self.top = gr.top_block()
        self.estimator = mskai.doa_estimator(num_snapshots=frame_length, realtime=True, **ESTIMATOR_OPTIONS)
        self.message_blocks = MessageBlocks(self.top, self.estimator, os.devnull, has_gui)
        self.status_sink = blocks.message_debug()
        self.top.msg_connect(self.estimator, "status", self.status_sink, "store")
        for channel, row in enumerate(samples):
            throttle = blocks.throttle(gr.sizeof_gr_complex, SAMPLE_RATE_HZ)
            throttle.set_max_noutput_items(PACKET_SAMPLES)
            self.top.connect(blocks.vector_source_c(row, True), throttle, (self.estimator, channel))
        if has_gui and self.message_blocks.has_locator:
            self._spectrum = qtgui.freq_sink_c(
                1024, window.WIN_BLACKMAN_hARRIS, CENTER_FREQ_HZ, SAMPLE_RATE_HZ, "", 1, None
            )
            self._spectrum.set_update_time(0.2)
            sip.wrapinstance(self._spectrum.qwidget(), QtWidgets.QWidget).show()
            self.top.connect(throttle, self._spectrum)
        self._start_s = time.monotonic()

    def run_event_loop(self, duration_s: float) -> None:
        loop, timer = QtCore.QEventLoop(), QtCore.QTimer()
        timer.timeout.connect(self._move_station_and_poll)
        timer.start(POLL_INTERVAL_MS)
        QtCore.QTimer.singleShot(round(1000 * duration_s), loop.quit)
        loop.exec()

    def count_skipped_frames(self) -> int:
        statuses = [
            pmt.to_python(self.status_sink.get_message(index)) for index in range(self.status_sink.num_messages())
        ]
        return sum(status["frames"] for status in statuses if status["reason"] == "skipped")

    def _move_station_and_poll(self) -> None:
        self.message_blocks.station.set_position(52 + LATITUDE_RATE_DEG_PER_S * (time.monotonic() - self._start_s), 4)
        if self.message_blocks.has_locator:
            connection = http.client.HTTPConnection(self.message_blocks.feed.http_address, timeout=10)
            connection.request("GET", "/state.json")
            connection.getresponse().read()
            connection.close()


def get_thread_cpu_times_s() -> Counter[str]:
    """Return the cumulative CPU time by thread name. "total" includes ended threads, and excludes the sources."""
    names = {thread.native_id: thread.name for thread in threading.enumerate() if "Dummy" not in thread.name}
    cpu_times_s = Counter(total=time.process_time())
    for task in Path("/proc/self/task").iterdir():
        try:
            name = names.get(int(task.name)) or (task / "comm").read_text()
            cpu_time_s = int((task / "schedstat").read_text().split()[0]) / 1e9
        except (FileNotFoundError, ProcessLookupError):
            continue
        if name.startswith(SOURCE_THREAD_PREFIXES):
            cpu_times_s["total"] -= cpu_time_s
        for thread_name in THREAD_NAMES:
            cpu_times_s[thread_name] += cpu_time_s * (thread_name in name)
    return cpu_times_s


def measure_cpu_load(samples: np.ndarray, frame_length: int, has_gui: bool, duration_s: float) -> list[float]:
    """Return the CPU load in total and for each of `THREAD_NAMES`, followed by the fraction of frames skipped."""
    get_qt_application()
    chain = Chain(samples, frame_length, has_gui)
    chain.top.start()
    counters = []
    for interval_s in WARM_UP_S, duration_s:
        chain.run_event_loop(interval_s)
        counters.append(
            (get_thread_cpu_times_s(), chain.estimator.nitems_read(0), frame_length * chain.count_skipped_frames())
        )
    chain.top.stop()
    chain.top.wait()
    cpu_times_s, sample_count, skipped_count = (after - before for before, after in zip(*counters, strict=True))
    return [
        cpu_times_s[thread_name] * SAMPLE_RATE_HZ / (sample_count - skipped_count)
        for thread_name in ("total", *THREAD_NAMES)
    ] + [skipped_count / sample_count]


def measure_in_subprocess(
    samples: np.ndarray, commit: str | None, frame_length: int, has_gui: bool, duration_s: float
) -> list[float]:
    """Call `measure_cpu_load` in a new process, so that no widget of an earlier run adds load."""
    with baseline.start_baseline_process(commit) if commit else ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(measure_cpu_load, samples, frame_length, has_gui, duration_s).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", metavar="COMMIT", help="also measure this baseline commit")
    parser.add_argument("--frames", type=int, nargs="+", default=[FRAME_LENGTH], help="frame lengths in samples")
    parser.add_argument("--headless", action="store_true", help="also measure without display and spectrum")
    parser.add_argument("--seconds", type=float, default=10, help="duration of each run")
    parser.add_argument("--repeats", type=int, default=3, help="number of runs; the median is shown")
    arguments = parser.parse_args()
    samples = 0.01 * simulate_emitters(2**21, **CHANNEL_ERRORS)

    jobs = {arguments.against: (arguments.against, FRAME_LENGTH, True)} if arguments.against else {}
    for frame_length in arguments.frames:
        jobs[f"N = {frame_length}"] = None, frame_length, True
        if arguments.headless:
            jobs[f"N = {frame_length}, headless"] = None, frame_length, False
    runs = [
        [measure_in_subprocess(samples, *job, arguments.seconds) for job in jobs.values()]
        for _ in range(arguments.repeats)
    ]
    medians = np.median(runs, axis=0)

    print("Milliseconds of CPU time per second of stream:\n")
    print("| Chain | Total |", " | ".join(THREAD_NAMES), "| Speedup over the first row | Frames skipped |")
    print("|---" * (len(THREAD_NAMES) + 4) + "|")
    for name, (*loads, skipped_fraction) in zip(jobs, medians, strict=True):
        cells = [
            name,
            *(f"{1000 * load:.0f}" for load in loads),
            f"{medians[0, 0] / loads[0]:.2f}",
            f"{skipped_fraction:.0%}",
        ]
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
