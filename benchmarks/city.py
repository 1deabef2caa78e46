"""Reports of ray-traced drives through real street plans, with the options of benchmarks/town.py.

The drives and the module that synthesizes their samples are in the directory `city` under MSKAI_RECORDINGS. If
MSKAI_TOWN_CACHE names a directory, the reports are cached there; empty it when the estimator has changed.
"""

import os
import pickle
import runpy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import town
from gnuradio.mskai.messages.reports import BearingReport, convert_report_to_dict, parse_bearing_report
from gnuradio.mskai.navigation.geodesy import Position
from gnuradio.mskai.navigation.pose import VehiclePoseEstimator
from gnuradio.mskai.simulation.town import SimulatedGpsFix, convert_local_to_geodetic
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings


class CityDrive(NamedTuple):
    """The station's reports and the ground truth. The last two fields have one entry per report."""

    reports: list[BearingReport]
    transmitter: Position
    freq_hz: float
    true_angles_deg: np.ndarray
    has_line_of_sight: np.ndarray


def get_recordings_directory() -> Path:
    if not (directory := os.environ.get("MSKAI_RECORDINGS")):
        raise SystemExit("Set MSKAI_RECORDINGS to the directory that contains city/ and collar-trials.csv")
    return Path(directory)


def count_drives(path: Path) -> int:
    with np.load(path) as arrays:
        return len(arrays["route_index"])


def simulate_drive(path: Path, drive_index: int, seed: int, frame_stride: int) -> CityDrive:
    """Estimate one frame in `frame_stride`. `seed` selects the power, the receiver's errors and the noise."""
    module = runpy.run_path(str(path.parent / "synthesize_drive.py"))
    drive = module["Drive"](str(path), drive_index, seed)
    name = f"city,{path.stem},{drive_index},{seed},{frame_stride}.pickle"
    cache_path = Path(town.CACHE_DIRECTORY, name) if town.CACHE_DIRECTORY else None
    if cache_path and cache_path.exists():
        records = pickle.loads(cache_path.read_bytes())
    else:
        records = _estimate_bearings(drive, frame_stride)
        if cache_path:
            cache_path.parent.mkdir(parents=True, exist_ok=True)
            cache_path.write_bytes(pickle.dumps(records))
    reports = [parse_bearing_report(record) for record in records]
    times_s = np.array([report.elapsed_s for report in reports]) + town.FRAME_DURATION_S / 2
    points_m, headings, _ = drive.get_pose(times_s)
    return CityDrive(
        reports=list(_add_poses(drive, reports)),
        transmitter=convert_local_to_geodetic(drive.transmitter),
        freq_hz=module["CENTER_FREQ_HZ"] + module["OFFSET_HZ"],
        true_angles_deg=np.degrees(np.angle(drive.transmitter - points_m) - headings - drive.skew),
        has_line_of_sight=drive.line_of_sight[drive.get_point_indices(times_s)],
    )


def _estimate_bearings(drive: Any, frame_stride: int) -> list[dict[str, Any]]:
    """The frames are concatenated for the estimator, so each report's time is restored afterwards."""
    frame_length = round(town.FRAME_DURATION_S * town.SAMPLE_RATE_HZ)
    times_s = np.arange(0, drive.times_s[-1] - town.FRAME_DURATION_S, frame_stride * town.FRAME_DURATION_S)
    estimator = StreamEstimator(
        EstimatorSettings(num_snapshots=frame_length, **town.ESTIMATOR_OPTIONS), lambda warning: None
    )
    samples = np.hstack(drive.synthesize_frames(times_s, frame_length, town.SAMPLE_RATE_HZ))
    return [
        convert_report_to_dict(report) | {"elapsed_s": float(times_s[report.offset // frame_length])}
        for report in estimator.process_samples(samples, [])
        if isinstance(report, BearingReport)
    ]


def _add_poses(drive: Any, reports: list[BearingReport]) -> list[BearingReport]:
    points_m, courses, speeds_m_s = drive.get_gps_fixes()
    vehicle, second, results = VehiclePoseEstimator(), 0, []
    for report in reports:
        time_s = report.elapsed_s + town.FRAME_DURATION_S
        while second <= time_s:
            position = convert_local_to_geodetic(complex(points_m[second]))
            gps_fix = SimulatedGpsFix(position, float(np.degrees(courses[second]) % 360), float(speeds_m_s[second]))
            vehicle.process_report(gps_fix.to_gpsd_report(town.START_UNIX_TIME + second), second)
            second += 1
        results.append(vehicle.get_pose(time_s).add_pose(report))
    return results
