"""Tests of SigMF's spatial extension, with plane waves simulated in the extension's coordinates."""

import json

import numpy as np
import pytest

from tests.io.recordings.reading import SAMPLES
from tests.recordings import (
    edit_sigmf,
    generate_scene_samples,
    write_sigmf,
)

FRAME_ARGUMENTS = ("--snapshots", 512)
FREQ = 740e6
LINE = [[0, y, 0] for y in (0.15, 0.05, -0.05, -0.15)]
SQUARE = [[0.1, 0.1, 0], [0.1, -0.1, 0], [-0.1, -0.1, 0], [-0.1, 0.1, 0]]
L_SHAPE = [[0, 0, 0], [0.15, 0, 0], [0.3, 0, 0], [0, -0.15, 0], [0, -0.3, 0]]
L_SHAPE_FILE = "0 0\n0 0.15\n0 0.3\n0.15 0\n0.3 0\n"  # in the estimator's axes: x to the right, and y ahead


def make_uca_positions(azimuths_deg):
    return [[round(0.15 * np.cos(angle), 4), round(-0.15 * np.sin(angle), 4), 2] for angle in np.radians(azimuths_deg)]


def simulate_samples(points, azimuth_deg, elevation_deg=0):
    """Simulate a plane wave. Boresight is x, y is left, azimuth is clockwise, and nearer elements lead in phase."""
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    direction = [np.cos(azimuth) * np.cos(elevation), -np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]
    phases = 2 * np.pi * FREQ / 299_792_458 * (np.array(points) @ direction)
    return generate_scene_samples((0,), len(points), 1024) * np.exp(1j * phases)[:, None]


def make_geometry_field(points):
    return {"spatial:element_geometry": [{"point": point} for point in points]}


def write_recording(stem, samples, capture, index=0):
    meta_path = write_sigmf(stem, samples, captures=[{"frequency": FREQ}])
    return edit_sigmf(meta_path, {"spatial:channel_index": index}, [capture])


def assert_angles_close(angles, expected_deg):
    np.testing.assert_allclose(angles, [[expected_deg]] * 2, atol=0.4)


@pytest.mark.parametrize(
    ("points", "azimuth", "angle", "warning"),
    [
        (LINE, 40, 40, None),
        (LINE[::-1], 40, 40, None),
        (LINE[:2], -25, -25, None),
        ([LINE[index] for index in (2, 0, 3, 1)], 40, 40, "channels [1, 3, 0, 2] become"),
        ([[x, 0, 0] for x in (0.2, 0.1, 0)], 120, 30, "add 90.0"),
        (make_uca_positions([0, 72, 144, 216, 288]), -130, -130, None),
        (make_uca_positions([0, -72, -144, -216, -288]), 100, 100, None),
        (SQUARE, 100, 145, "add -45.0"),
        (L_SHAPE, -130, -130, None),
        ([[0, y, 0] for y in (0.3, 0.2, 0.1, -0.1)], 40, 40, None),
        ([[round(0.3 * value, 3), round(0.7 * value, 3), 0] for value in (0, 0.213, 0.555, 1.234)], 40, 40, None),
    ],
)
def test_spatial_each_geometry_gives_true_azimuth(estimate, tmp_path, points, azimuth, angle, warning):
    capture = make_geometry_field(points) | {"spatial:aperture_azimuth": 270}
    records = estimate.run_records(
        write_recording(tmp_path / "a", simulate_samples(points, azimuth), capture), *FRAME_ARGUMENTS
    )
    assert_angles_close([record["angles_deg"] for record in records], angle)
    assert_angles_close([record["azimuth_deg"] for record in records], (270 + azimuth) % 360)
    assert [warning in line for line in estimate.warnings] == [True] * bool(warning)


def test_spatial_aperture_rotation_is_applied(estimate, tmp_path):
    meta_path = write_recording(
        tmp_path / "a", simulate_samples(LINE[::-1], 40), make_geometry_field(LINE) | {"spatial:aperture_rotation": 180}
    )
    assert_angles_close(estimate.run_angles(meta_path, *FRAME_ARGUMENTS), 40)


@pytest.mark.parametrize("scope", ["own", "all", "collection"])
def test_spatial_shuffled_channels_are_sorted_and_corrected(estimate, tmp_path, scope):
    meta_paths = []
    for index, offset in [(2, -70), (0, 0), (3, 155), (1, 30)]:
        row = simulate_samples(LINE, 40)[[index]] * np.exp(1j * np.radians(offset))
        geometry_field = {
            "own": make_geometry_field([LINE[index]]),
            "all": make_geometry_field(LINE),
            "collection": {},
        }[scope]
        meta_paths.append(
            write_recording(
                tmp_path / f"rx{len(meta_paths)}", row, geometry_field | {"spatial:phase_offset": offset}, index
            )
        )
    if scope == "collection":
        streams = [[meta_path.stem, "hash"] for meta_path in meta_paths]
        meta_paths = [tmp_path / "all.sigmf-collection"]
        meta_paths[0].write_text(json.dumps({"collection": {"core:streams": streams} | make_geometry_field(LINE)}))
    assert_angles_close(estimate.run_angles(*meta_paths, *FRAME_ARGUMENTS), 40)
    assert estimate.warnings == []


def test_spatial_multichannel_parts_are_merged(estimate, tmp_path):
    samples = simulate_samples(LINE, 40)
    meta_paths = [
        write_recording(tmp_path / f"{first}", samples[first : first + 2], make_geometry_field(LINE), first)
        for first in (2, 0)
    ]
    assert_angles_close(estimate.run_angles(*meta_paths, *FRAME_ARGUMENTS), 40)


def test_spatial_capture_fields_apply_per_capture(estimate, tmp_path):
    samples = np.hstack(
        [
            generate_scene_samples(length=512),
            generate_scene_samples((0,), length=512),
            generate_scene_samples(length=512, seed=1),
        ]
    )
    samples[3, 1024:] *= 1j
    meta_paths = []
    for index, row in enumerate(samples):
        meta_path = write_sigmf(
            tmp_path / f"{index}", row[None], captures=[{"sample_start": value} for value in (0, 512, 1024)]
        )
        segments = [{}, {"spatial:calibration": {"caltype": "xcorr"}}, {"spatial:phase_offset": 90 * (index == 3)}]
        meta_paths.append(edit_sigmf(meta_path, captures=segments))
    before, status, after = estimate.run_records(*meta_paths, *FRAME_ARGUMENTS)
    assert (status["reason"], status["offset"], after["offset"]) == ("calibrating", 512, 1024)
    assert_angles_close([before["angles_deg"], after["angles_deg"]], 20)


def test_spacing_flag_overrides_metadata(estimate, tmp_path):
    meta_path = write_recording(tmp_path / "a", generate_scene_samples(length=1024), make_geometry_field(LINE))
    assert_angles_close(estimate.run_angles(meta_path, *FRAME_ARGUMENTS, "--spacing", 0.5), 20)


def test_spatial_unknown_positions_use_defaults(estimate, tmp_path):
    meta_path = write_recording(
        tmp_path / "a", generate_scene_samples(length=1024), {"spatial:element_geometry": [{"unknown": True}] * 4}
    )
    assert_angles_close(estimate.run_angles(meta_path, *FRAME_ARGUMENTS), 20)


def test_spatial_heights_give_elevation(estimate, tmp_path):
    points = [*SQUARE, [0, 0, 0.15]]
    meta_path = write_recording(tmp_path / "a", simulate_samples(points, 100, -25), make_geometry_field(points))
    assert_angles_close(
        [record["elevation_deg"] for record in estimate.run_records(meta_path, *FRAME_ARGUMENTS, "--elevation")], -25
    )
    assert "elevation_deg" in estimate.run_text(meta_path, *FRAME_ARGUMENTS, "--elevation")


def test_positions_flag_overrides_metadata(estimate, tmp_path):
    samples = simulate_samples(L_SHAPE, 100)
    samples[2] = np.nan
    # As a ring, the file's array would rotate the heading and renumber the channels.
    meta_path = write_recording(
        tmp_path / "a",
        samples,
        make_geometry_field(make_uca_positions([30, 174, 102, 246, 318])) | {"spatial:aperture_azimuth": 10},
    )
    (tmp_path / "ell.txt").write_text(L_SHAPE_FILE)
    records = estimate.run_records(
        meta_path, *FRAME_ARGUMENTS, "--positions-m", tmp_path / "ell.txt", "--exclude-channels", 2
    )
    assert_angles_close([record["azimuth_deg"] for record in records], 110)
    assert estimate.warnings == []


def test_spacing_flag_over_positions_warns(estimate, tmp_path):
    meta_path = write_recording(
        tmp_path / "a", generate_scene_samples(channels=5, length=1024), make_geometry_field(L_SHAPE)
    )
    assert_angles_close(estimate.run_angles(meta_path, *FRAME_ARGUMENTS, "--spacing", 0.5), 20)
    assert "using --spacing" in estimate.warnings[0]


@pytest.mark.parametrize(
    ("text", "arguments", "expected_message"),
    [
        (L_SHAPE_FILE[:-6], [], "--positions-m has 4 positions, but there are 5 channels"),
        (L_SHAPE_FILE.replace("0.15", "150").replace("0.3", "300"), [], "give it in metres"),
        (L_SHAPE_FILE, ["--geometry", "ring"], "leave --geometry out"),
        (L_SHAPE_FILE, ["--spacing", 0.4], "either --spacing"),
        (L_SHAPE_FILE, ["--exclude-channels", 5], "--exclude-channels"),
    ],
)
def test_positions_flag_invalid_file_fails(estimate, tmp_path, text, arguments, expected_message):
    (tmp_path / "ell.txt").write_text(text)
    meta_path = write_recording(tmp_path / "a", simulate_samples(L_SHAPE, 100), {})
    assert expected_message in estimate.run_error(
        meta_path, *FRAME_ARGUMENTS, "--positions-m", tmp_path / "ell.txt", *arguments
    )


def test_spatial_invalid_positions_name_metadata_field(estimate, tmp_path):
    meta_path = write_recording(tmp_path / "a", SAMPLES, make_geometry_field([[0, 0, 0]] * 4))
    assert "spatial:element_geometry in" in estimate.run_error(meta_path, *FRAME_ARGUMENTS)


def test_spatial_missing_element_fails(estimate, tmp_path):
    meta_paths = [write_recording(tmp_path / f"{index}", SAMPLES[[index]], {}, index) for index in (0, 1, 3)]
    assert "elements [0, 1, 3]" in estimate.run_error(*meta_paths, *FRAME_ARGUMENTS)
