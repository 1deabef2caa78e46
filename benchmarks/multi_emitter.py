"""Measures how each emitter is reported and tracked, in random scenes of about ten emitters with eight modulations.

Usage: python benchmarks/multi_emitter.py [--first-seed 0] [--scenes 20] [--frames 16]
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

from gnuradio.mskai.messages.reports import BearingReport
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings
from gnuradio.mskai.tracking.tracker import Tracker

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.random_crowds import (
    CENTER_FREQ_HZ,
    ESTIMATOR_OPTIONS,
    MODULATIONS,
    EmitterTruth,
    find_emitter_index,
    simulate_random_emitters,
)

FRAME_OUTCOMES = ("once", "split", "merged", "missed")
TRACK_OUTCOMES = ("one track", "several", "none")


def match_primary_bearings(emitters: list[EmitterTruth], report: BearingReport) -> set[int | None]:
    """Return the indices of the emitters that match the primary bearings of `report`; None for a false bearing."""
    return {
        find_emitter_index(emitters, report.freq_hz - CENTER_FREQ_HZ, report.angles_deg[source])
        for source in report.primary_indices
    }


def is_centred(emitter: EmitterTruth, report: BearingReport) -> bool:
    return abs(report.freq_hz - CENTER_FREQ_HZ - emitter.offset_hz) < emitter.bandwidth_hz / 2 + 5e3


def classify_frame(emitters: list[EmitterTruth], reports: list[BearingReport]) -> list[str]:
    """Return one of `FRAME_OUTCOMES` per emitter. "merged" means reported only in bands not centred on it."""
    outcomes = []
    for index, emitter in enumerate(emitters):
        matching_reports = [report for report in reports if index in match_primary_bearings(emitters, report)]
        # An emitter's skirt may appear as a second source in an adjacent band, which is not a split.
        attributed_reports = [
            report
            for report in matching_reports
            if is_centred(emitter, report) or len(match_primary_bearings(emitters, report)) == 1
        ]
        if not any(is_centred(emitter, report) for report in matching_reports):
            outcomes.append("merged" if matching_reports else "missed")
        else:
            outcomes.append("once" if len(attributed_reports) == 1 else "split")
    return outcomes


def count_tracks(emitters: list[EmitterTruth], reports: list[BearingReport]) -> Counter[int | None]:
    """Count the tracks of each emitter index, matched by their last report. False tracks have the key None."""
    tracker = Tracker()
    track_reports = [track_report for report in reports for track_report in tracker.process_report(report)] + list(
        tracker.flush()
    )
    last_reports = {
        track_report.track_id: track_report for track_report in track_reports if isinstance(track_report, BearingReport)
    }
    return Counter(
        find_emitter_index(emitters, track_report.freq_hz - CENTER_FREQ_HZ, track_report.angles_deg[0])
        for track_report in last_reports.values()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in ("first-seed", 0), ("scenes", 20), ("frames", 16):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    counts: dict[str, Counter[str]] = {modulation: Counter() for modulation in [*MODULATIONS, "All"]}
    false_track_count = 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.scenes):
        samples, emitters = simulate_random_emitters(seed, arguments.frames)
        reports = StreamEstimator(EstimatorSettings(**ESTIMATOR_OPTIONS), lambda warning: None).process_samples(samples)
        bearings = [report for report in reports if isinstance(report, BearingReport)]
        track_counts = count_tracks(emitters, bearings)
        false_track_count += track_counts[None]
        outcomes = [[TRACK_OUTCOMES[{1: 0, 0: 2}.get(track_counts[index], 1)] for index in range(len(emitters))]]
        for offset in range(0, samples.shape[1], ESTIMATOR_OPTIONS["num_snapshots"]):
            outcomes.append(classify_frame(emitters, [report for report in bearings if report.offset == offset]))
        for emitter, emitter_outcomes in zip(emitters, zip(*outcomes, strict=True), strict=True):
            counts[emitter.modulation].update(emitter_outcomes)
            counts["All"].update(emitter_outcomes)

    print(
        f"Percent of transmitters, in {arguments.scenes} scenes of {arguments.frames} frames. False tracks: "
        f"{false_track_count}\n"
    )
    print("| Modulation | Transmitters | " + " | ".join(FRAME_OUTCOMES + TRACK_OUTCOMES) + " |\n" + "|---" * 9 + "|")
    for modulation, count in counts.items():
        if emitter_count := sum(count[name] for name in TRACK_OUTCOMES):
            frequencies = [count[name] / arguments.frames for name in FRAME_OUTCOMES] + [
                count[name] for name in TRACK_OUTCOMES
            ]
            print(
                f"| {modulation} | {emitter_count} | "
                + " | ".join(f"{100 * frequency / emitter_count:.0f}" for frequency in frequencies)
                + " |"
            )


if __name__ == "__main__":
    main()
