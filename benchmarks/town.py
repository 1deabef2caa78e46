"""Measures bearing availability and accuracy on drives through the simulated town, with the Kraken example's options.

Usage: python benchmarks/town.py [--seeds 1 2 3] [--stride 1] [--seconds 180] [--cache DIRECTORY]

Other benchmarks call `simulate_drive`. The estimator's reports are cached in the directory that --cache or
MSKAI_TOWN_CACHE names, if any. Empty that directory after a change to the estimator or the town.
"""

import argparse
import fcntl
import os
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gnuradio.mskai.messages.reports import (
    BearingReport,
    StatusReport,
    convert_report_to_dict,
    parse_bearing_report,
    parse_status_report,
)
from gnuradio.mskai.navigation.pose import VehiclePoseEstimator
from gnuradio.mskai.simulation.route import DRIVE_DURATION_S
from gnuradio.mskai.simulation.town import Town
from gnuradio.mskai.simulation.vehicle import VehicleChannelModel
from gnuradio.mskai.simulation.waveforms import generate_white_noise
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings
from gnuradio.mskai.util.angles import wrap_signed_deg

SAMPLE_RATE_HZ, CENTER_FREQ_HZ, RADIUS_M, FRAME_DURATION_S = 25e3, 433.92e6, 0.2, 0.027
START_UNIX_TIME = 1_700_000_000
ESTIMATOR_OPTIONS = {
    "num_channels": 5,
    "num_sources": "auto",
    "bands": "auto",
    "geometry": "ring",
    "radius_m": RADIUS_M,
    "center_freq": CENTER_FREQ_HZ,
    "sample_rate": SAMPLE_RATE_HZ,
    "phase_error_deg": 3,
    "refine": True,
    "remove_dc": True,
}
UCA_POSITIONS_M = RADIUS_M * np.array(
    [(np.sin(angle_rad), np.cos(angle_rad)) for angle_rad in 2 * np.pi * np.arange(5) / 5]
)
CACHE_DIRECTORY = os.environ.get("MSKAI_TOWN_CACHE")
_CHUNK_SAMPLES = 2**16


class DriveResult(NamedTuple):
    """The station's output reports for one drive, and the town that provides the ground truth."""

    town: Town
    reports: list[BearingReport | StatusReport]
    estimator_reports: list[BearingReport | StatusReport]  # Before the station, so without heading error.
    warnings: list[str]
    frame_times_s: np.ndarray  # Start time of each estimated frame.

    def find_transmitter_index(self, report: BearingReport) -> int:
        """Return the index of the transmitter whose frequency is nearest to that of `report`."""
        offsets_hz = np.array([transmitter.offset_hz for transmitter in self.town.transmitters])
        return int(np.abs(CENTER_FREQ_HZ + offsets_hz - report.freq_hz).argmin())


def generate_samples(
    seed: int,
    duration_s: float = DRIVE_DURATION_S,
    closest_approach_m: float | None = None,
    sample_rate: float = SAMPLE_RATE_HZ,
) -> Iterator[np.ndarray]:
    """Yield the UCA's samples in chunks of shape (5, n)."""
    channel_model = VehicleChannelModel(
        Town(seed, closest_approach_m), seed, UCA_POSITIONS_M, CENTER_FREQ_HZ, sample_rate
    )
    rng, sample_count = np.random.default_rng([seed, 2]), round(duration_s * sample_rate)
    for start_index in range(0, sample_count, _CHUNK_SAMPLES):
        received = channel_model.generate_received_samples(
            start_index / sample_rate, _CHUNK_SAMPLES
        ) + generate_white_noise(rng, len(UCA_POSITIONS_M), _CHUNK_SAMPLES)
        yield (received * channel_model.complex_gains[:, None].astype(np.complex64))[:, : sample_count - start_index]


def simulate_drive(
    seed: int,
    frame_stride: int = 1,
    duration_s: float = DRIVE_DURATION_S,
    closest_approach_m: float | None = None,
    cache: str | Path | None = CACHE_DIRECTORY,
    **options: Any,
) -> DriveResult:
    """Simulate a drive, and estimate its bearings.

    Args:
        seed: Seed of the town, the array errors and the noise.
        frame_stride: One frame in this many is estimated.
        duration_s: Duration of the drive.
        closest_approach_m: Passed to `Town`.
        cache: Directory in which the estimator's reports are cached, or None.
        **options: Overrides of `ESTIMATOR_OPTIONS`.
    """
    parameters = {
        "seed": seed,
        "frame_stride": frame_stride,
        "duration_s": float(duration_s),
        "closest_approach_m": closest_approach_m and float(closest_approach_m),
    }
    if cache:
        name = ",".join(f"{key}={value}" for key, value in (parameters | dict(sorted(options.items()))).items())
        Path(cache).mkdir(parents=True, exist_ok=True)
        with open(Path(cache) / f"town,{name}.pickle", "a+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)  # A concurrent process waits instead of repeating the drive.
            if not file.seek(0, os.SEEK_END):
                file.write(pickle.dumps(_run_estimator(**parameters, **options)))
            file.seek(0)
            records, warnings = pickle.load(file)
    else:
        records, warnings = _run_estimator(**parameters, **options)
    town = Town(seed, closest_approach_m)
    reports = [
        parse_status_report(record) if "reason" in record else parse_bearing_report(record) for record in records
    ]
    frame_times_s = np.arange(0, duration_s - FRAME_DURATION_S, frame_stride * FRAME_DURATION_S)
    return DriveResult(town, list(_add_poses(town, reports)), reports, warnings, frame_times_s)


def _run_estimator(
    seed: int, frame_stride: int, duration_s: float, closest_approach_m: float | None, **options: Any
) -> tuple[list, list[str]]:
    warnings: list[str] = []
    options = ESTIMATOR_OPTIONS | options
    frame_length = round(FRAME_DURATION_S * options["sample_rate"])
    estimator = StreamEstimator(
        EstimatorSettings(num_snapshots=frame_length, hop=frame_stride * frame_length, **options), warnings.append
    )
    tags, records = [(0, "rx_time", (START_UNIX_TIME, 0.0))], []
    for chunk in generate_samples(seed, duration_s, closest_approach_m, options["sample_rate"]):
        records += map(convert_report_to_dict, estimator.process_samples(chunk, tags))
        tags = []
    return records, warnings


def _add_poses(town: Town, reports: list[BearingReport | StatusReport]) -> Iterator[BearingReport | StatusReport]:
    """Add the pose at each frame's end, as a station with gpsd and an uncorrected heading bias does."""
    pose_estimator, gps_time_s = VehiclePoseEstimator(), 0
    for report in reports:
        frame_end_s = report.elapsed_s + FRAME_DURATION_S
        while gps_time_s <= frame_end_s:
            pose_estimator.process_report(
                town.simulate_gps_fix(gps_time_s).to_gpsd_report(START_UNIX_TIME + gps_time_s), gps_time_s
            )
            gps_time_s += 1
        yield pose_estimator.get_pose(frame_end_s).add_pose(report) if isinstance(report, BearingReport) else report


def score_drive(
    drive: DriveResult, transmitter_index: int, has_line_of_sight: bool
) -> tuple[int, list[tuple[float, float]]]:
    """Return the number of frames with a transmission, and (error, uncertainty) of those with one primary bearing."""
    bearings_by_frame: dict[int, list[tuple[float, float]]] = {}
    for report in drive.estimator_reports:
        if isinstance(report, BearingReport) and drive.find_transmitter_index(report) == transmitter_index:
            bearings = [
                (report.angles_deg[source], report.uncertainty_deg[source]) for source in report.primary_indices
            ]
            bearings_by_frame.setdefault(round(report.elapsed_s / FRAME_DURATION_S), []).extend(bearings)
    frame_count, errors = 0, []
    for time_s in drive.frame_times_s:
        truth = drive.town.compute_ground_truth(transmitter_index, time_s + FRAME_DURATION_S / 2)
        if truth.is_transmitting and truth.has_line_of_sight == has_line_of_sight:
            frame_count += 1
            bearings = bearings_by_frame.get(round(time_s / FRAME_DURATION_S), [])
            errors += [
                (abs(wrap_signed_deg(angle - truth.angle_deg)), uncertainty_deg)
                for angle, uncertainty_deg in bearings
                if len(bearings) == 1
            ]
    return frame_count, errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--stride", type=int, default=1, help="estimate one frame in this many")
    parser.add_argument("--seconds", type=float, default=DRIVE_DURATION_S)
    parser.add_argument("--cache", default=CACHE_DIRECTORY)
    arguments = parser.parse_args()
    drives = [
        simulate_drive(seed, arguments.stride, arguments.seconds, cache=arguments.cache) for seed in arguments.seeds
    ]
    print("An outlier's error exceeds both 3 degrees and three times uncertainty_deg.\n")
    print("| Transmitter | Path | Frames | One primary bearing | Outliers | Median error | Median uncertainty |")
    print("|---|---|---|---|---|---|---|")
    for index, transmitter in enumerate(drives[0].town.transmitters):
        for has_line_of_sight in True, False:
            scores = [score_drive(drive, index, has_line_of_sight) for drive in drives]
            frame_count = sum(count for count, _ in scores)
            errors, uncertainties_deg = np.array([pair for _, pairs in scores for pair in pairs]).reshape(-1, 2).T
            cells = [
                transmitter.name,
                "LOS" if has_line_of_sight else "NLOS",
                frame_count,
                f"{len(errors) / max(frame_count, 1):.0%}",
            ]
            if len(errors):
                outlier_fraction = np.mean((errors > 3) & (errors > 3 * uncertainties_deg))
                cells += [f"{outlier_fraction:.1%}", f"{np.median(errors):.1f}", f"{np.median(uncertainties_deg):.1f}"]
            print("|", " | ".join(map(str, cells)), "|")
    print(f"\nWarnings logged: {sum(len(drive.warnings) for drive in drives)}")


if __name__ == "__main__":
    main()
