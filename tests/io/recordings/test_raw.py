"""Tests of the reader for headerless File Sink files."""

import numpy as np
import pytest

from tests.io.recordings.reading import SAMPLES, open_test_recording, read_samples, truncate_file
from tests.recordings import (
    generate_scene_samples,
    interleave_samples,
    write_channel_files,
    write_sigmf_archive,
)


def test_raw_file_per_channel_round_trips(tmp_path):
    np.testing.assert_array_equal(read_samples(*write_channel_files(tmp_path, SAMPLES)), SAMPLES)


@pytest.mark.parametrize(
    ("name", "sample_type", "component", "tolerance"),
    [
        ("a.dat", None, "<f4", 0),
        ("a.dat", "cf64", "<f8", 0),
        ("a.dat", "ci16", "<i2", 2**-15),
        ("a.SC16", None, "<i2", 2**-15),
        ("a.cs8", None, "i1", 2**-7),
        ("a.cu8", None, "u1", 2**-6),
    ],
)
def test_raw_interleaved_types_round_trip(tmp_path, name, sample_type, component, tolerance):
    (tmp_path / name).write_bytes(interleave_samples(SAMPLES, component))
    samples = read_samples(tmp_path / name, num_channels=4, sample_type=sample_type)
    np.testing.assert_allclose(samples, SAMPLES, rtol=0, atol=tolerance)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_raw_extreme_levels_are_accepted(tmp_path, scale):
    samples = SAMPLES * np.float32(scale)
    np.testing.assert_array_equal(read_samples(*write_channel_files(tmp_path, samples)), samples)


def test_raw_zeros_and_nan_are_preserved(tmp_path):
    samples = SAMPLES.copy()
    samples[1], samples[2, :900] = 0, np.nan
    np.testing.assert_array_equal(read_samples(*write_channel_files(tmp_path, samples)), samples)


@pytest.mark.parametrize("component", ["<i2", "i1", "<f8"])
def test_raw_unstated_type_raises(tmp_path, component):
    (tmp_path / "a.dat").write_bytes(interleave_samples(SAMPLES, component))
    with pytest.raises(ValueError, match="--sample-type"):
        read_samples(tmp_path / "a.dat", num_channels=4)


def test_raw_other_format_raises(tmp_path):
    np.savetxt(tmp_path / "text", SAMPLES)
    write_sigmf_archive(tmp_path / "a.zip", [tmp_path / "text"])
    SAMPLES.tofile(tmp_path / "a.wav")
    SAMPLES.real.tofile(tmp_path / "a.f32")
    for name, expected_message in {
        "text": "but text",
        "a.zip": "zip arch",
        "a.wav": "WAV",
        "a.f32": "real-valued",
    }.items():
        with pytest.raises(ValueError, match=expected_message):
            read_samples(tmp_path / name, num_channels=4)


def test_raw_zero_imaginary_part_raises(tmp_path):
    with pytest.raises(ValueError, match="real-valued"):
        read_samples(*write_channel_files(tmp_path, SAMPLES.real.astype(np.complex64)))


def test_raw_truncated_file_raises(tmp_path):
    paths = write_channel_files(tmp_path, SAMPLES)
    truncate_file(paths[2], 3)
    with pytest.raises(ValueError, match=r"ch2.dat ends inside a sample.*last 5 bytes"):
        read_samples(*paths)


@pytest.mark.parametrize("length", [666, 700])
def test_raw_unequal_lengths_truncate_and_warn(tmp_path, length):
    paths, warnings = write_channel_files(tmp_path, SAMPLES), []
    truncate_file(paths[1], 8 * (1000 - length))
    np.testing.assert_array_equal(read_samples(*paths, warn=warnings.append), SAMPLES[:, :length])
    assert len(warnings) == 1
    assert f"ch1.dat has {length} samples" in warnings[0]


def test_raw_invalid_path_list_raises(tmp_path):
    paths = write_channel_files(tmp_path, generate_scene_samples(channels=12, length=100))
    (tmp_path / "empty").touch()
    for files, expected_message in [
        (paths[:1], "--channels"),
        (sorted(paths), "10 before 2"),
        ([paths[0], paths[1], paths[0]], "twice"),
        ([paths[0], tmp_path / "empty"], "empty holds no samples"),
        ([tmp_path], "not a regular file"),
    ]:
        with pytest.raises(ValueError, match=expected_message):
            read_samples(*files)
    with pytest.raises(ValueError, match="--channels is 4"):
        read_samples(*paths, num_channels=4)
    assert len(read_samples(*paths)) == len(read_samples(*paths[::-1])) == 12


def test_raw_cu8_codes_are_symmetric(tmp_path):
    (tmp_path / "a.cu8").write_bytes(bytes([0, 255, 127, 128]))
    np.testing.assert_array_equal(
        read_samples(tmp_path / "a.cu8", num_channels=2) * 128, [[-127.5 + 127.5j], [-0.5 + 0.5j]]
    )


@pytest.mark.parametrize(
    ("name", "component", "max_code"), [("cu8", "u1", 255), ("ci8", "i1", 127), ("ci16", "<i2", 32767)]
)
def test_raw_full_scale_equals_max_code(tmp_path, name, component, max_code):
    np.array([max_code, 1, 2, 3], component).tofile(path := tmp_path / f"a.{name}")
    assert open_test_recording(path, num_channels=2).settings == {
        "full_scale": read_samples(path, num_channels=2)[0, 0].real
    }


@pytest.mark.parametrize(("layout", "block_length"), [("interleaved", 1), ("sequential", 1000), (50, 50), (500, 500)])
@pytest.mark.parametrize("name", ["a.dat", "a.npy"])
def test_raw_each_layout_round_trips(tmp_path, name, layout, block_length):
    stored = np.concatenate(
        [row[start : start + block_length] for start in range(0, 1000, block_length) for row in SAMPLES]
    )
    np.save(tmp_path / "a.npy", stored)
    stored.tofile(tmp_path / "a.dat")
    np.testing.assert_array_equal(read_samples(tmp_path / name, num_channels=4, layout=layout), SAMPLES)


@pytest.mark.parametrize(
    ("layout", "expected_message"), [(300, "blocks of 300"), ("planar", "sequential"), (0, "--layout must")]
)
def test_raw_invalid_layout_raises(tmp_path, layout, expected_message):
    SAMPLES.tofile(tmp_path / "a.dat")
    with pytest.raises(ValueError, match=expected_message):
        read_samples(tmp_path / "a.dat", num_channels=4, layout=layout)
