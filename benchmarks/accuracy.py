"""Measures the DOA error against the CRB, and the reliability of the source count, the uncertainty and `usable`.

Usage: python benchmarks/accuracy.py [--trials 1000] [TABLE...]

The tables on recordings read them from the directory that MSKAI_RECORDINGS names.
"""

import argparse
import os

import array_errors
import numpy as np
from gnuradio.mskai import core
from gnuradio.mskai.simulation import snapshots

PAPER_ANGLES_DEG, PAPER_CORRELATION = snapshots.PAPER_ANGLES_DEG, snapshots.PAPER_CORRELATION
RECOMMENDED_OPTIONS = {"forward_backward": True, "refine": True}
# Name, M, N, angles, SNR, correlation.
SCENES = [
    *[("The paper's", 40, 25, PAPER_ANGLES_DEG, snr_db, None) for snr_db in (-6, -3, 0, 6, 15)],
    *[("The paper's, correlated", 40, 25, PAPER_ANGLES_DEG, snr_db, PAPER_CORRELATION) for snr_db in (0, 6, 15)],
    ("One source", 4, 256, [20], 0, None),
    ("Two sources", 5, 128, [-10, 15], 0, None),
    ("Four sources", 5, 256, [-40, -10, 15, 45], 10, None),
    ("Unequal powers", 5, 256, [-30, 20], [20, 0], None),
    ("Fully coherent", 6, 128, [-5, 20], 0, 1),
    ("Fully coherent", 4, 1024, [-5, 20], [14, 20], 1),
]
# Name, M, N, angles, SNR.
SOURCE_COUNT_SCENES = [
    ("No source", 5, 2048, [], 0),
    ("One at 0 dB", 5, 2048, [20], 0),
    ("One at 30 dB", 5, 2048, [20], 30),
    ("Two at 10 dB", 5, 2048, [-20, 15], 10),
    ("No source", 40, 25, [], 0),
    ("The paper's four at 0 dB", 40, 25, PAPER_ANGLES_DEG, 0),
]


def print_refinement_table(rng: np.random.Generator, trial_count: int) -> None:
    print(
        "| Scene | M | N | SNR, dB | CRB | RMSE / CRB | Resolved | Within 2 `std_deg` | Flagged |\n" + "|---" * 9 + "|"
    )
    for name, channel_count, snapshot_count, angles_deg, snr_db, correlation in SCENES:
        frames = core.simulate_snapshots(
            angles_deg, channel_count, snapshot_count, snr_db, num_frames=trial_count, seed=rng, correlation=correlation
        )
        crbs_deg = core.compute_crb_deg(angles_deg, channel_count, snapshot_count, snr_db, correlation=correlation)
        crb_deg = np.sqrt(np.mean(crbs_deg**2))
        metrics = []
        for options in {}, RECOMMENDED_OPTIONS:
            result = core.estimate(frames, len(angles_deg), **options)
            errors = np.abs(result.angles_deg - angles_deg)
            resolved = (errors < np.diff(angles_deg).min(initial=30) / 2).all(1)
            fractions = resolved, errors < 2 * result.std_deg, [bool(flags) for flags in result.flags]
            metrics.append(
                [f"{np.sqrt(np.mean(errors**2)) / crb_deg:.2f}", *(f"{np.mean(mask):.1%}" for mask in fractions)]
            )
        cells = [
            name,
            channel_count,
            snapshot_count,
            str(snr_db).strip("[]"),
            f"{crb_deg:.3f}°",
            *map(" → ".join, zip(*metrics, strict=True)),
        ]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print("\nEach pair is with the defaults → with forward_backward and refine.")


def print_count_table(rng: np.random.Generator, trial_count: int) -> None:
    print("| Scene | M | N | `robust` | `mdl` | `aic` |\n" + "|---" * 6 + "|")
    for name, channel_count, snapshot_count, angles_deg, snr_db in SOURCE_COUNT_SCENES:
        gains_db = rng.integers(0, 2, (trial_count, channel_count, 1)) + rng.uniform(-100, 100, (trial_count, 1, 1))
        frames = core.simulate_snapshots(
            angles_deg, channel_count, snapshot_count, snr_db, num_frames=trial_count, seed=rng
        ) * 10 ** (gains_db / 20)
        results = (
            core.estimate(frames, "auto", method="esprit", criterion=criterion)
            for criterion in ("robust", "mdl", "aic")
        )
        fractions = " | ".join(f"{np.mean(result.num_sources == len(angles_deg)):.1%}" for result in results)
        print(f"| {name} | {channel_count} | {snapshot_count} | {fractions} |", flush=True)
    print("\nFrames with the correct source count, with each gain either 0 or 1 dB, and levels over 200 dB.")


TABLES = {
    "refinement": lambda trial_count: print_refinement_table(np.random.default_rng(1), trial_count),
    "count": lambda trial_count: print_count_table(np.random.default_rng(2), trial_count),
    "errors": array_errors.print_random_error_table,
    "faults": array_errors.print_fault_table,
    "multipath": array_errors.print_multipath_table,
    "ideal": array_errors.print_ideal_array_table,
    "geometry": array_errors.print_wrong_geometry_table,
    "ablation": array_errors.print_ablation_table,
}
RECORDING_TABLES = {
    "recordings": array_errors.print_recording_table,
    "options": array_errors.print_option_table,
    "calibration": array_errors.print_calibration_table,
}


def main() -> None:
    names = [*TABLES, *RECORDING_TABLES]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--trials", type=int, default=1000, help="frames for each simulated figure")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(names):
        parser.error(f"unknown TABLE {min(unknown)!r}: choose from {', '.join(names)}")
    if arguments.trials < 1:
        parser.error(f"--trials must be at least 1, got {arguments.trials}")
    for name in arguments.tables or names:
        print(f"\n## {name}\n")
        if name in TABLES:
            TABLES[name](arguments.trials)
        elif os.environ.get("MSKAI_RECORDINGS"):
            RECORDING_TABLES[name]()
        else:
            print("Skipped: MSKAI_RECORDINGS is not set.")


if __name__ == "__main__":
    main()
