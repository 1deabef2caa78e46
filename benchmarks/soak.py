"""Soak test of the processing chain and a browser: a long drive with faults, commands, calibrations and restarts.

Usage: python benchmarks/soak.py [--seconds 3600] [--speed 4] [--seed 1] [--output-directory DIRECTORY]

The test fails unless every frame is reported and logged, the page keeps working, and memory use stays constant.
Requires Linux, chromium and chromedriver. Memory use rises over the first twenty restarts, because glibc creates
malloc arenas for new threads, so set MALLOC_ARENA_MAX=1 for a short run.
"""

import argparse
import json
import random
import runpy
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path
from typing import Any

import pmt
from chain import CHANNEL_COUNT, ESTIMATOR_OPTIONS, MessageBlocks, get_qt_application
from fault_injection import FULL_SCALE, SAMPLE_RATE_HZ, START_UNIX_TIME, FaultInjectingSource, TownSequence
from gnuradio import gr, mskai
from soak_checker import FRAME_LENGTHS, SoakChecker

launch_chromium = runpy.run_path(str(Path(__file__).parents[1] / "tests/browser.py"))["launch_chromium"]

# Each setting's default, then its temporary values. The last value is invalid.
SETTING_VALUES = {
    "num_snapshots": (*FRAME_LENGTHS, 0),
    "num_sources": ("auto", 2, 9),
    "refine": (True, False, "perhaps"),
    "remove_dc": (None, True, False, "perhaps"),
    "method": ("ms-kai-esprit", "esprit", "nonsense"),
    "resolution_hz": (None, 500, 1e-3),
    "exclude_channels": ((), (3,), (7,)),
}
# In stream time.
MAX_RUN_DURATION_S, MEAN_COMMAND_INTERVAL_S, MEAN_CALIBRATION_INTERVAL_S = 120, 10, 200
SETTLE_SAMPLES = 80_000  # Exceeds the capacity of the calibrator's input buffers.


class SoakTest:
    def __init__(self, duration_s: float, speed: float, seed: int, output_directory: Path) -> None:
        self.top, self._rng, self._duration_s = gr.top_block(), random.Random(seed), duration_s
        self.sequence = TownSequence(seed, duration_s)
        self.source = FaultInjectingSource(self.sequence, seed, speed)
        self.calibrator = mskai.calibrator(CHANNEL_COUNT, 8192, settle_samples=SETTLE_SAMPLES, full_scale=FULL_SCALE)
        options = ESTIMATOR_OPTIONS | {"sample_rate": SAMPLE_RATE_HZ, "full_scale": FULL_SCALE}
        self.estimator = mskai.doa_estimator(num_snapshots=FRAME_LENGTHS[0], **options)
        self.message_blocks = MessageBlocks(self.top, self.estimator, output_directory / "bearings.jsonl")
        self.checker = SoakChecker(self.sequence, self.source, output_directory / "outliers.jsonl")
        for channel in range(CHANNEL_COUNT):
            self.top.connect((self.source, channel), (self.calibrator, channel), (self.estimator, channel))
        self.top.msg_connect(self.calibrator, "reference", self.source, "reference")
        self.top.msg_connect(self.calibrator, "status", self.message_blocks.display, "status")
        self.top.msg_connect(self.source, "gps", self.message_blocks.station, "gps")
        self.top.msg_connect(self.message_blocks.locator, "fix", self.checker, "fix")
        for port in "doa", "status":
            self.top.msg_connect(self.estimator, port, self.checker, "in")
        self.run_count, self.peaks_mb = 0, [0.0, 0.0]
        self.commands: list[tuple[float, dict[str, Any]]] = []
        self._change_at_s = self._calibrate_at_s = 0.0

    def run(self) -> None:
        """Run the flowgraph once. Runs end alternately by end of stream and by `stop`; two in four use `realtime`."""
        self.run_count += 1
        self.checker.is_realtime = self.run_count % 4 > 1
        self.estimator.set_realtime(self.checker.is_realtime)
        end_s = min(self.source.time_s + self._rng.uniform(1, MAX_RUN_DURATION_S), self._duration_s)
        self.source.end_time_s = end_s if self.run_count % 2 else float("inf")
        self.top.start()
        waiter = threading.Thread(target=self.top.wait)
        waiter.start()
        while waiter.is_alive():
            get_qt_application().processEvents()
            self._send_random_commands(self.source.time_s)
            is_second_half = self.source.time_s > self._duration_s / 2
            self.peaks_mb[is_second_half] = max(self.peaks_mb[is_second_half], get_resident_memory_mb())
            if self.source.time_s >= end_s and not self.run_count % 2:
                self.top.stop()
            waiter.join(0.05)
        self.checker.end_run(self.estimator.nitems_read(0))

    def _send_random_commands(self, now_s: float) -> None:
        rng = self._rng
        if self.source.needs_calibration:  # Model the user's reaction time.
            self.source.needs_calibration, self._calibrate_at_s = False, now_s + rng.uniform(0, 3)
        if now_s >= self._calibrate_at_s:
            self._calibrate_at_s = now_s + rng.expovariate(1 / MEAN_CALIBRATION_INTERVAL_S)
            self.calibrator.calibrate()
        if now_s >= self._change_at_s:
            self._change_at_s = now_s + rng.expovariate(1 / MEAN_COMMAND_INTERVAL_S)
            self.estimator.configure(**{name: values[0] for name, values in SETTING_VALUES.items()})
            name = rng.choice(list(SETTING_VALUES))
            change = {name: rng.choice(SETTING_VALUES[name])}
            self.commands.append((now_s, change))
            if rng.random() < 0.5:
                self.estimator.configure(**change)
            else:
                self.estimator._post(pmt.intern("cmd"), pmt.to_pmt(change))


def get_resident_memory_mb() -> float:
    return int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]) / 1000


def get_page_state(browser: Any) -> tuple[int, float, list[str]]:
    """Return the page's element count, its JavaScript heap size in MB, and its errors other than network errors."""
    script = "return [document.querySelectorAll('*').length, performance.memory.usedJSHeapSize / 1e6]"
    errors = [entry["message"] for entry in browser.get_log("browser") if entry["source"] != "network"]
    return *browser.execute_script(script), errors


def print_tables(checker: SoakChecker) -> None:
    print(
        f"\n{checker.frame_counts.total()} frames, with {checker.sequence_error_count} sequence errors: "
        f"{dict(checker.frame_counts)}"
    )
    print("\n| Condition | Transmitter frames | One primary bearing | Outliers | Several |")
    print("|---" * 5 + "|")
    for name, counts in [
        *sorted(checker.bearing_counts.items()),
        ("all", sum(checker.bearing_counts.values(), Counter())),
    ]:
        one, several = (counts[kind] / counts["frames"] for kind in ("one", "several"))
        outliers = f"{counts['outliers']}, {counts['outliers'] / max(counts['one'], 1):.2%}"
        print(f"| {name} | {counts['frames']} | {one:.1%} | {outliers} | {several:.1%} |")
    print(
        "\n| Fix | MHz | Last error, m | Last half-axes, m | Inside | Sent | Outside the ellipse | Outside twice that |"
    )
    print("|---" * 8 + "|")
    for fix_id, fix in checker.last_fixes.items():
        error_m, normalized_error = checker.compute_fix_error(fix)
        counts = checker.fix_counts[checker.sequence.find_transmitter(fix.freq_hz)]
        last = f"{error_m:.0f} | {fix.major_m:.0f}, {fix.minor_m:.0f} | {normalized_error <= 1}"
        cells = " | ".join(str(counts[kind]) for kind in ("sent", "outside", "far_outside"))
        print(f"| {fix_id} | {fix.freq_hz / 1e6:.4f} | {last} | {cells} |")


def run_soak_test(duration_s: float, speed: float, seed: int, output_directory: Path, browser: Any) -> list[str]:
    """Run the test, print its results, and return a description of each failure."""
    soak_test, start_s, page_errors = SoakTest(duration_s, speed, seed, output_directory), time.monotonic(), []
    threading.Timer(1, browser.get, [f"http://{soak_test.message_blocks.feed.http_address}/"]).start()
    while soak_test.source.time_s < duration_s:
        soak_test.run()
        element_count, heap_mb, errors = get_page_state(browser)
        page_errors += errors
        page = f"the page has {element_count} elements and {heap_mb:.0f} MB"
        print(
            f"Run {soak_test.run_count} ended at {soak_test.source.time_s:.0f} s, with "
            f"{get_resident_memory_mb():.0f} MB; {page}",
            flush=True,
        )
    browser.save_screenshot(str(output_directory / "page.png"))
    soak_test.message_blocks.display.widget().grab().save(str(output_directory / "display.png"))
    events = {"start_unix_time": START_UNIX_TIME, "faults": soak_test.source.faults, "commands": soak_test.commands}
    (output_directory / "events.json").write_text(json.dumps(events))
    with open(output_directory / "bearings.jsonl") as log:
        logged_count = sum('"angles_deg"' in line for line in log)

    print_tables(soak_test.checker)
    early_mb, late_mb = soak_test.peaks_mb
    print(
        f"\n{soak_test.run_count} runs, {len(soak_test.source.faults) - 1} faults and {len(soak_test.commands)} "
        "commands."
    )
    print(f"It took {time.monotonic() - start_s:.0f} s, and {time.process_time():.0f} s of CPU time.")
    print(f"Peak memory: {early_mb:.0f} MB in the first half, {late_mb:.0f} MB in the second.")
    failed = {
        "frames were missing or out of sequence": soak_test.checker.sequence_error_count,
        f"the log has {logged_count} of {soak_test.checker.doa_message_count} messages": logged_count
        != soak_test.checker.doa_message_count,
        "memory grew by over a tenth": late_mb > 1.1 * early_mb,
        "the page showed no fix": not browser.find_elements("css selector", ".region"),
        f"the page had errors: {page_errors[:3]}": page_errors,
    }
    return [failure for failure, has_failed in failed.items() if has_failed]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=3600, help="length of the stream")
    parser.add_argument("--speed", type=float, default=4, help="maximum speed as a multiple of real time")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--output-directory", type=Path, help="new directory for the log, outliers, events and screenshots"
    )
    arguments = parser.parse_args()
    get_qt_application()
    with tempfile.TemporaryDirectory() as temporary_directory, launch_chromium() as browser:
        output_directory = arguments.output_directory or Path(temporary_directory) / "soak"
        output_directory.mkdir()
        failures = run_soak_test(arguments.seconds, arguments.speed, arguments.seed, output_directory, browser)
    if failures:
        raise SystemExit(f"Failed: {'; '.join(failures)}")


if __name__ == "__main__":
    main()
