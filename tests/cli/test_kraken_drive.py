"""A drive past a transmitter, in the files that the recorder of krakensdr_suite writes."""

import json
import math

import numpy as np
import pytest
from gnuradio.mskai.cli.main import main

from tests.io.recordings.reading import open_test_recording, read_samples
from tests.recordings import edit_sigmf, generate_scene_samples, write_sigmf, write_sigmf_archive

RATE, FREQ, SECONDS = 512, 433.92e6, 40
FRAME_ARGUMENTS = ("--snapshots", 128)
ORIGIN, TRANSMITTER = (60.0, 179.999), 150 + 200j  # positions are east + j north, in metres
RING = [[0.2 * math.cos(angle_rad), -0.2 * math.sin(angle_rad), 0] for angle_rad in np.radians(range(0, 360, 72))]

TIMES = np.arange(SECONDS * RATE + 1) / RATE
SPEEDS = np.interp(TIMES, [14, 18, 30, 34], [10, 0, 0, 10])
HEADINGS = np.interp(TIMES, [4, 10], [340, 430])
POSITIONS_M = np.cumsum(SPEEDS * 1j * np.exp(-1j * np.radians(HEADINGS))) / RATE  # crosses the antimeridian
AZIMUTHS = 90 - np.angle(TRANSMITTER - POSITIONS_M, deg=True)


def convert_to_lat_lon(position_m):
    return ORIGIN[0] + position_m.imag / 111_412, math.remainder(ORIGIN[1] + position_m.real / 55_800, 360)


def generate_waypoints():
    """Poll once per second, and emit a waypoint only after a move of 2 m or a turn of 1 degree."""
    waypoint_indices = [RATE]
    for index in range(2 * RATE, SECONDS * RATE, RATE):
        if (
            abs(POSITIONS_M[index] - POSITIONS_M[waypoint_indices[-1]]) > 2
            or abs(HEADINGS[index] - HEADINGS[waypoint_indices[-1]]) > 1
        ):
            waypoint_indices.append(index)
    return [
        [index / RATE, *convert_to_lat_lon(POSITIONS_M[index]), HEADINGS[index] % 360] for index in waypoint_indices
    ]


def write_drive(directory, waypoints, states=((0, 4, False),), points=RING):
    angles = np.radians(AZIMUTHS - HEADINGS)[:-1]
    path_lengths_m = np.array(points)[:, :2] @ [np.cos(angles), -np.sin(angles)]
    samples = generate_scene_samples((0,), len(points), len(angles)) * np.exp(
        2j * np.pi * path_lengths_m * FREQ / 299_792_458
    )
    start = {"type": "Point", "coordinates": convert_to_lat_lon(POSITIONS_M[0])[::-1]}
    captures = [{"sample_start": index, "frequency": FREQ} for index, _, _ in states]
    capture_fields = [
        {"spatial:aperture_azimuth": 340, "krakensdr:phase_state": state, "krakensdr:noise_source": noise}
        for _, state, noise in states
    ]
    for index, row in enumerate(samples):
        fields = {"datatype": "cu8", "sample_rate": RATE, "collection": "drive", "geolocation": start}
        meta_path = write_sigmf(directory / f"ch{index}", row[None] - (1 + 1j) / 256, "u1", captures, **fields)
        edit_sigmf(meta_path, {"spatial:channel_index": index, "krakensdr:format": "full"}, capture_fields)
    collection = {
        "core:streams": [{"name": f"ch{index}"} for index in range(len(points))],
        "spatial:element_geometry": [{"point": point} for point in points],
        "krakensdr:track": waypoints,
    }
    (directory / "drive.sigmf-collection").write_text(json.dumps({"collection": collection}))
    return directory / "drive.sigmf-collection"


def assert_pose_and_azimuth(report):
    middle = report["offset"] + 64
    assert abs(math.remainder(report["azimuth_deg"][0] - AZIMUTHS[middle], 360)) < 1.5
    latitude, longitude = convert_to_lat_lon(POSITIONS_M[middle])
    assert report["latitude"] == pytest.approx(latitude, abs=3e-5)
    assert abs(math.remainder(report["longitude"] - longitude, 360)) < 6e-5


@pytest.mark.parametrize("pattern", ["*.sigmf-collection", "*.sigmf-meta", "*.sigmf-*", "*.sigmf"])
def test_pose_any_entry_file_follows_waypoints(estimate, tmp_path, pattern):
    write_drive(tmp_path, generate_waypoints())
    write_sigmf_archive(tmp_path / "drive.sigmf", sorted(tmp_path.iterdir()))
    reports = estimate.run_records(*sorted(tmp_path.glob(pattern)), *FRAME_ARGUMENTS)
    assert len(reports) == 4 * SECONDS
    assert estimate.warnings == []
    for report in reports:
        assert_pose_and_azimuth(report)
    turning, stationary = reports[4 * 7], reports[4 * 25]
    assert turning["uncertainty_deg"][0] > stationary["uncertainty_deg"][0] + 3


def test_locate_drive_finds_transmitter(estimate, tmp_path, capsys):
    (tmp_path / "drive.csv").write_text(
        estimate.run_text(write_drive(tmp_path, generate_waypoints()), *FRAME_ARGUMENTS, "--format", "csv")
    )
    assert main(["locate", str(tmp_path / "drive.csv"), "--format", "jsonl"]) == 0
    (fix,) = map(json.loads, capsys.readouterr().out.splitlines())
    assert (fix["latitude"], fix["longitude"]) == pytest.approx(convert_to_lat_lon(TRANSMITTER), abs=1e-4)


def test_pose_longitudinal_ula_rotates_heading(estimate, tmp_path):
    reports = estimate.run_records(
        write_drive(tmp_path, generate_waypoints(), points=[[0.3 * index, 0, 0] for index in range(4)]),
        *FRAME_ARGUMENTS,
    )
    assert_pose_and_azimuth(reports[-8])


def test_pose_gps_outage_omits_azimuth(estimate, tmp_path):
    waypoints = [row for row in generate_waypoints() if not 2 < row[0] < 15 and row[0] < 36]
    waypoints[0][3] = -1
    reports = estimate.run_records(write_drive(tmp_path, waypoints), *FRAME_ARGUMENTS)
    no_heading, in_gap, stationary, after_end = (reports[int(4 * seconds)] for seconds in (1, 8, 25, 39.9))
    assert {"latitude", "azimuth_deg"} & no_heading.keys() == {"latitude"}
    assert not {"latitude", "azimuth_deg"} & (in_gap.keys() | after_end.keys())
    assert_pose_and_azimuth(stationary)
    assert ["no azimuth" in line for line in estimate.warnings] == [True]


def test_pose_parked_at_end_is_extended(estimate, tmp_path):
    reports = estimate.run_records(
        write_drive(tmp_path, [row for row in generate_waypoints() if row[0] < 25]), *FRAME_ARGUMENTS
    )
    assert_pose_and_azimuth(reports[4 * 29])


def test_pose_fixed_station_uses_metadata(estimate, tmp_path):
    report = estimate.run_records(write_drive(tmp_path, []), *FRAME_ARGUMENTS)[-1]
    assert (report["latitude"], report["longitude"], report["heading_deg"]) == pytest.approx(
        (*convert_to_lat_lon(POSITIONS_M[0]), 340)
    )


def test_reader_kraken_gives_state_tags_and_zero_mean(tmp_path):
    path = write_drive(tmp_path, [], states=[(0, 4, False), (512, 5, True), (1024, 0x204, False), (2048, 4, False)])
    assert open_test_recording(path).get_tag_values("phase_state") == [(0, 4), (512, 5), (1024, 0x204), (2048, 4)]
    assert open_test_recording(path).get_tag_values("noise_source") == [(0, False), (512, True), (1024, False)]
    assert abs(read_samples(path).mean()) < 0.002  # half a code in both I and Q is 0.0055


def test_estimate_uncalibrated_frames_are_unusable(estimate, tmp_path):
    reports = estimate.run_records(
        write_drive(tmp_path, generate_waypoints(), states=[(0, 4, False), (512, 5, False), (1024, 4, False)]),
        *FRAME_ARGUMENTS,
    )
    usable = [report["offset"] for report in reports if "angles_deg" in report and not report["flags"]]
    assert usable[:5] == [0, 128, 256, 384, 1024]
