"""Compares `mskai summary --by-emitter` with the truth, for 20 transmitters in a scan of 10 MHz.

Usage: python benchmarks/scanning.py [--seed 1] [--duration-s 3600] [--log FILE]
"""

import argparse
import sys
import time
from pathlib import Path

from gnuradio.mskai.io.logs.format import format_json_line
from gnuradio.mskai.io.logs.reader import read_log
from gnuradio.mskai.messages.reports import convert_report_to_dict
from gnuradio.mskai.tracking.emitters import summarize_emitters
from gnuradio.mskai.tracking.summary import TransmissionSummarizer
from gnuradio.mskai.util.angles import wrap_signed_deg

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.scans import compute_true_duty_cycle, draw_transmitters, simulate_scan

TRANSMITTER_COUNT, SPAN_HZ = 20, 10e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--duration-s", type=float, default=3600)
    parser.add_argument("--log", type=Path, help="write the frames to this JSON Lines file, and summarize that")
    arguments = parser.parse_args()
    transmitters = draw_transmitters(arguments.seed, TRANSMITTER_COUNT, SPAN_HZ, arguments.duration_s)
    reports, frames = simulate_scan(arguments.seed, transmitters, SPAN_HZ, arguments.duration_s)
    if arguments.log:
        arguments.log.write_text("".join(format_json_line(convert_report_to_dict(report)) for report in reports))
        reports = read_log(arguments.log, print)
    simulation_cpu_s, summarizer = time.process_time(), TransmissionSummarizer()
    emitters = summarize_emitters(summarizer.iter_run_transmissions(reports), summarizer.runs)
    print("      MHz  rows  transmissions  error_deg  error/uncertainty  duty_cycle  true_duty_cycle")
    for transmitter in transmitters:
        rows = [row for row in emitters if abs(row.freq_hz - transmitter.freq_hz) < max(row.bandwidth_hz / 2, 10e3)]
        emitters = [row for row in emitters if row not in rows]
        line = f"{transmitter.freq_hz / 1e6:9.4f} {len(rows):5}"
        if row := max(rows, key=lambda row: row.on_air_s, default=None):
            error_deg = abs(wrap_signed_deg(row.angle_deg - transmitter.angle_deg))
            line += f" {row.transmission_count:14} {error_deg:10.2f} {error_deg / row.uncertainty_deg:18.2f}"
            line += f" {row.duty_cycle:11.3f} {compute_true_duty_cycle(transmitter, frames):16.3f}"
        print(line)
    print(f"{len(emitters)} other rows", *emitters, sep="\n")
    print(f"CPU: {simulation_cpu_s:.0f} s to simulate, {time.process_time() - simulation_cpu_s:.1f} s to summarize")


if __name__ == "__main__":
    main()
