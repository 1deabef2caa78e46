"""Tests of the .npy reader."""

import numpy as np
import pytest

from tests.io.recordings.reading import SAMPLES, read_samples, truncate_file
from tests.recordings import (
    generate_scene_samples,
)


@pytest.mark.parametrize(
    "stored",
    [
        SAMPLES,
        SAMPLES.T,
        np.ascontiguousarray(SAMPLES.T),
        SAMPLES.astype(">c16"),
        SAMPLES.reshape(4, 10, 100).transpose(1, 0, 2),
    ],
    ids=["rows", "fortran", "columns", "big-endian-double", "frames"],
)
def test_npy_each_layout_round_trips(tmp_path, stored):
    np.save(tmp_path / "a.npy", stored)
    np.testing.assert_array_equal(read_samples(tmp_path / "a.npy"), SAMPLES)


def test_npy_file_per_channel_round_trips(tmp_path):
    paths = [tmp_path / f"{index}.npy" for index in range(4)]
    for path, row in zip(paths, [SAMPLES[0], SAMPLES[1:2], SAMPLES[2:3].T, SAMPLES[3]], strict=True):
        np.save(path, row)
    np.testing.assert_array_equal(read_samples(*paths), SAMPLES)


def test_npy_vector_is_snapshot_or_interleaved(tmp_path):
    np.save(tmp_path / "a.npy", SAMPLES[:, :3].T.ravel())
    assert read_samples(tmp_path / "a.npy", snapshots=1).shape == (12, 1)
    np.testing.assert_array_equal(read_samples(tmp_path / "a.npy", num_channels=4), SAMPLES[:, :3])


def test_npy_ambiguous_shape_requires_axis(tmp_path):
    samples, path = generate_scene_samples(channels=8, length=40), tmp_path / "a.npy"
    np.save(path, samples.T)
    with pytest.raises(ValueError, match="--channel-axis"):
        read_samples(path, snapshots=8)
    for disambiguation in ({"snapshots": 20}, {"snapshots": 8, "num_channels": 8}, {"snapshots": 8, "channel_axis": 1}):
        np.testing.assert_array_equal(read_samples(path, **disambiguation), samples)
    np.save(path, samples[:, :8])
    with pytest.raises(ValueError, match="--channel-axis"):
        read_samples(path, snapshots=8, num_channels=8)


@pytest.mark.parametrize(
    ("stored", "expected_message"),
    [
        (SAMPLES.real, "real-valued"),
        (np.array([{}, {}]), "not a plain NumPy array"),
        (np.ones((300, 300), complex), "neither axis"),
        (SAMPLES.reshape(4, 100, 10), "is ambiguous"),
        (SAMPLES[:, :0], "empty"),
    ],
)
def test_npy_invalid_array_raises(tmp_path, stored, expected_message):
    np.save(tmp_path / "a.npy", stored)
    with pytest.raises(ValueError, match=expected_message):
        read_samples(tmp_path / "a.npy")


def test_npy_truncated_file_raises(tmp_path):
    np.save(tmp_path / "a.npy", SAMPLES)
    truncate_file(tmp_path / "a.npy", 800)
    with pytest.raises(ValueError, match="is truncated"):
        read_samples(tmp_path / "a.npy")


def test_npy_trailing_array_warns(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.save(file, SAMPLES)
        np.save(file, SAMPLES)
    warnings = []
    np.testing.assert_array_equal(read_samples(tmp_path / "a.npy", warn=warnings.append), SAMPLES)
    assert "32128 bytes after its array" in warnings[0]
