"""Measures the estimator's speed as ratios within one run: to the paper's transcription, the C++ peers and a release.

Usage: python benchmarks/speed.py [--repeats 3] [--against COMMIT] [TABLE...]

The peers are gnuradio.doa and gnuradio.krakensdr_v2. If one is not installed, a Python block that only computes
covariances replaces it. The flowgraph table compares CPU time, needs Linux, and takes about two minutes. Run it on an
idle machine, without OPENBLAS_NUM_THREADS in the environment.
"""

import argparse
import os
import runpy
import time
import tracemalloc
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import baseline
import flowgraph_timing
import numpy as np
from chain import CENTER_FREQ_HZ, SAMPLE_RATE_HZ, simulate_emitters
from gnuradio import gr
from gnuradio.mskai import core
from threadpoolctl import threadpool_limits

reference_ms_kai_esprit = runpy.run_path(str(Path(__file__).parents[1] / "tests/transcription.py"))["run_ms_kai_esprit"]

PAPER_ANGLES_DEG = [10.2, 12.6, 15.0, 17.4]
RECOMMENDED_OPTIONS = {"forward_backward": True, "refine": True}
UCA_OPTIONS = {"geometry": "ring", "spacing": flowgraph_timing.UCA_SPACING_WAVELENGTHS}
# Name: M, N, angles, and frames in a batch.
SCENES = {
    "M = 4, P = 1": (4, 64, [20], 4000),
    "M = 5, P = 2": (5, 64, [-20, 30], 4000),
    "M = 8, P = 2": (8, 64, [-20, 30], 2000),
    "The paper's scene": (40, 25, PAPER_ANGLES_DEG, 100),
}
# Name, M, N, angles, SNR, and the estimator's options.
FLOWGRAPHS = [
    ("ULA 5, 1024, 2", 5, 1024, [-20, 30], 10, {}),
    ("... with forward_backward and refine", 5, 1024, [-20, 30], 10, RECOMMENDED_OPTIONS),
    ("... at -6 dB", 5, 1024, [-20, 30], -6, {}),
    ("... at 60 dB", 5, 1024, [-20, 30], 60, {}),
    ("ULA 5, 65536, 2", 5, 65536, [-20, 30], 10, {}),
    ("ULA 8, 4096, 3", 8, 4096, [-20, 5, 30], 10, {}),
    ("ULA 16, 1024, 3", 16, 1024, [-20, 5, 30], 10, {}),
    ("UCA 5, 1024, 1", 5, 1024, [30], 10, UCA_OPTIONS),
    ("UCA 5, 65536, 1", 5, 65536, [30], 10, UCA_OPTIONS),
    ("The paper's scene: ULA 40, 25, 4", 40, 25, PAPER_ANGLES_DEG, 10, {}),
]
CPU_TIME_PER_RUN_S = 0.5
REALTIME_SCENES = (
    "Two sources on a line, N = 1024",
    "16 bands found on a ring, N = 65536",
    "... a 2 MHz signal, with delays between channels",
    "... two such signals with six paths each",
)


def simulate_frames(
    frame_count: int, channel_count: int, frame_length: int, angles_deg: object, snr_db: float = 10
) -> np.ndarray:
    return core.simulate_snapshots(angles_deg, channel_count, frame_length, snr_db, num_frames=frame_count, seed=1)


def measure_duration_s(job: Callable[[], object]) -> float:
    start_s = time.perf_counter()
    job()
    return time.perf_counter() - start_s


def run_interleaved(jobs: list[Callable[[], float]], repeat_count: int) -> np.ndarray:
    """Return each job's median result. The jobs alternate, so that changes of machine load affect all equally."""
    return np.median([[job() for job in jobs] for _ in range(repeat_count)], axis=0)


def time_single_frames(estimate: Callable[[np.ndarray, int], object], frames: np.ndarray, source_count: int) -> float:
    """Return the seconds per frame with one call per frame."""
    return measure_duration_s(lambda: [estimate(frame, source_count) for frame in frames]) / len(frames)


def time_batch(frames: np.ndarray, source_count: int, **options: bool) -> float:
    """Return the seconds per frame with one call for all frames."""
    return measure_duration_s(lambda: core.estimate(frames, source_count, **options)) / len(frames)


def print_core_table(repeat_count: int) -> None:
    print("| core.estimate | SNR | µs a frame | Times the transcription | One frame alone | Cost of refine |")
    print("|---|---|---|---|---|---|")
    for snr_db in 10, -6:
        for name, (channel_count, frame_length, angles_deg, frame_count) in SCENES.items():
            frames, source_count = (
                simulate_frames(frame_count, channel_count, frame_length, angles_deg, snr_db),
                len(angles_deg),
            )
            subset = frames[: max(10, frame_count // 40)]
            jobs = [
                partial(time_single_frames, estimate, subset, source_count)
                for estimate in (reference_ms_kai_esprit, core.estimate)
            ]
            jobs += [partial(time_batch, frames, source_count), partial(time_batch, frames, source_count, refine=True)]
            reference_s, single_s, batch_s, refined_s = run_interleaved(jobs, repeat_count)
            print(
                f"| {name} | {snr_db} dB | {1e6 * batch_s:.1f} | {reference_s / batch_s:.1f} "
                f"| {reference_s / single_s:.2f} | {refined_s / batch_s:.2f} |"
            )


def measure_estimator_cost_s(options: dict[str, Any], blas_thread_count: int | None, *workload: Any) -> float:
    """Return the CPU seconds per frame. A `blas_thread_count` of None leaves the process's default."""
    with threadpool_limits(blas_thread_count):
        return flowgraph_timing.measure_frame_cost_s(flowgraph_timing.make_estimator_builder(**options), *workload)


def measure_peer_cost_s(build_peer: flowgraph_timing.BlockBuilder, *workload: Any) -> float:
    with threadpool_limits(1):
        return flowgraph_timing.measure_frame_cost_s(build_peer, *workload)


def print_flowgraph_table(repeat_count: int, baseline_process: Executor) -> None:
    gr.logging().set_default_level(gr.log_levels.err)
    print(
        "| Array, M, N, P | Peer | CPU µs a frame | The peer's | Times the peer | The release, times the peer "
        "| Cost of default BLAS threads |"
    )
    print("|---" * 7 + "|")
    for name, channel_count, frame_length, angles_deg, snr_db, options in FLOWGRAPHS:
        array = {name: options[name] for name in options.keys() & {"spacing", "geometry"}}
        rng, loop_length = np.random.default_rng(1), min(160 * frame_length, 2**18)
        samples = core.simulate_snapshots(angles_deg, channel_count, loop_length, snr_db, seed=rng, **array)
        workload = samples, frame_length, len(angles_deg), CPU_TIME_PER_RUN_S
        peer, import_error = flowgraph_timing.build_gr_doa, flowgraph_timing.GR_DOA_IMPORT_ERROR
        if options is UCA_OPTIONS:
            peer, import_error = flowgraph_timing.build_doa_music, flowgraph_timing.KRAKEN_IMPORT_ERROR
        peer = flowgraph_timing.build_covariance_sink if import_error else peer
        jobs = [
            partial(measure_estimator_cost_s, options, 1, *workload),
            partial(measure_peer_cost_s, peer, *workload),
            partial(run_in_process, baseline_process, measure_estimator_cost_s, options, 1, *workload),
            partial(measure_estimator_cost_s, options, None, *workload),
        ]
        current_s, peer_s, released_s, threaded_s = run_interleaved(jobs, repeat_count)
        print(
            f"| {name} | {peer.__name__.removeprefix('build_')} | {1e6 * current_s:.0f} | {1e6 * peer_s:.0f} "
            f"| {peer_s / current_s:.2f} | {peer_s / released_s:.2f} | {threaded_s / current_s:.2f} |",
            flush=True,
        )


def run_in_process(process: Executor, job: Callable[..., object], *arguments: object) -> object:
    return process.submit(job, *arguments).result()


def simulate_wideband_signals(path_count: int, channel_delays: Sequence[int]) -> np.ndarray:
    """Simulate one 2 MHz signal on the UCA, or two if `path_count` > 1. `channel_delays` are in samples."""
    rng, frame_length = np.random.default_rng(1), 2**19
    received = core.simulate_snapshots([], 5, frame_length, 0, seed=rng)
    for _ in range(1 + (path_count > 1)):
        spectrum = core.simulate_snapshots([], 2, frame_length, 0, seed=rng)[0] * (
            np.abs(np.fft.fftfreq(frame_length, 1 / SAMPLE_RATE_HZ)) < 1e6
        )
        signal = 30 * np.fft.ifft(spectrum, norm="ortho")
        for angle_deg in rng.uniform(-180, 180, path_count):
            steering_vector = 10 ** (rng.uniform(-8, 0) / 20) * core.compute_steering_vectors(
                angle_deg, 5, geometry="ring", spacing=UCA_OPTIONS["spacing"]
            )
            path_delay = rng.integers(400)
            received += steering_vector * [np.roll(signal, path_delay + delay) for delay in channel_delays]
    return received


def simulate_realtime_scene(name: str) -> tuple[np.ndarray, int, dict[str, Any]]:
    """Return the samples, the frame length and the estimator's options."""
    band_options = UCA_OPTIONS | {
        "num_sources": "auto",
        "bands": "auto",
        "center_freq": CENTER_FREQ_HZ,
        "realtime": True,
    }
    simulate, frame_length, options = {
        REALTIME_SCENES[0]: (lambda: simulate_frames(1, 5, 2**16, [-20, 30])[0], 1024, {"num_sources": 2}),
        REALTIME_SCENES[1]: (lambda: simulate_emitters(2**19), 65536, band_options),
        REALTIME_SCENES[2]: (lambda: simulate_wideband_signals(1, [0, 300, -450, 170, 620]), 65536, band_options),
        REALTIME_SCENES[3]: (lambda: simulate_wideband_signals(6, [0] * 5), 65536, band_options),
    }[name]
    return simulate(), frame_length, options


def measure_realtime_scene(samples: np.ndarray, frame_length: int, options: dict[str, Any]) -> list[float]:
    """Return the median and 99th percentile latency in seconds, the CPU load, and the longest `work` call."""
    timing = flowgraph_timing.measure_realtime_timing(samples, frame_length, SAMPLE_RATE_HZ, duration_s=2, **options)
    percentiles_s = np.percentile(timing.latencies_s if len(timing.latencies_s) else np.nan, [50, 99])
    return [*percentiles_s, timing.cpu_load, timing.work_durations_s.max()]


def print_realtime_table(repeat_count: int, baseline_process: Executor) -> None:
    print("| At 2.4 MS/s, now (release) | Median latency, ms | 99%, ms | CPU load | Longest call, in clean frames |")
    print("|---|---|---|---|---|")
    results = []
    for name in REALTIME_SCENES:
        job = measure_realtime_scene, *simulate_realtime_scene(name)
        results.append(run_interleaved([partial(*job), partial(run_in_process, baseline_process, *job)], repeat_count))
    clean_frame_s = results[1][:, 2] * 65536 / SAMPLE_RATE_HZ
    for name, (current, released) in zip(REALTIME_SCENES, results, strict=True):
        cells = [f"{1000 * current[column]:.0f} ({1000 * released[column]:.0f})" for column in (0, 1)]
        cells += [f"{current[2]:.2f} ({released[2]:.2f})"]
        cells += [f"{current[3] / clean_frame_s[0]:.1f} ({released[3] / clean_frame_s[1]:.1f})"]
        print(f"| {name} | " + " | ".join(cells) + " |")


def print_scaling_table(repeat_count: int) -> None:
    print("| M | N | Frames | Time | Peak memory beside the input, MB |\n|---|---|---|---|---|")
    shapes = [(5, 256, 1000), (50, 256, 1000), (5, 2560, 1000), (5, 256, 10000)]
    batches = [
        np.tile(simulate_frames(100, m, n, [-20, 30]).astype(np.complex64), (f // 100, 1, 1)) for m, n, f in shapes
    ]
    durations_s = run_interleaved(
        [partial(measure_duration_s, partial(core.estimate, batch, 2)) for batch in batches], repeat_count
    )
    for (channel_count, frame_length, frame_count), batch, duration_s in zip(shapes, batches, durations_s, strict=True):
        tracemalloc.start()
        core.estimate(batch, 2)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"| {channel_count} | {frame_length} | {frame_count} | {duration_s / durations_s[0]:.1f} | "
            f"{peak_bytes / 1e6:.1f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", help="core, flowgraph, realtime or scaling (default: all)"
    )
    parser.add_argument("--repeats", type=int, default=3, help="number of runs; the median is shown")
    parser.add_argument("--against", metavar="COMMIT", default="1537869", help="baseline commit")
    arguments = parser.parse_args()
    threads = os.environ.get("OPENBLAS_NUM_THREADS", "default")
    print(f"GNU Radio {gr.version()}, NumPy {np.__version__}, {os.cpu_count()} cores, {threads} BLAS threads")
    with baseline.start_baseline_process(arguments.against) as baseline_process:
        tables = {
            "core": print_core_table,
            "flowgraph": partial(print_flowgraph_table, baseline_process=baseline_process),
            "realtime": partial(print_realtime_table, baseline_process=baseline_process),
            "scaling": print_scaling_table,
        }
        if unknown := set(arguments.tables) - set(tables):
            parser.error(f"unknown TABLE {min(unknown)!r}: choose from {', '.join(tables)}")
        for name in arguments.tables or tables:
            print()
            tables[name](arguments.repeats)


if __name__ == "__main__":
    main()
