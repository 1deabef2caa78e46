"""Tests of the Heimdall frame reader."""

import numpy as np
import pytest

from tests.io.recordings.reading import SAMPLES, open_test_recording, read_samples, read_tags, truncate_file
from tests.recordings import (
    encode_heimdall_frame,
)

START_MS = 1_700_000_000_250
PARTS = np.split(SAMPLES, 4, axis=1)


def write_frames(path, *changes):
    """Write four consecutive 250 ms frames. Each item of `changes` overrides header fields of one frame."""
    defaults = [{"number": index, "time_ms": START_MS + 250 * (index + 1), "rate": 1000} for index in range(4)]
    path.write_bytes(
        b"".join(
            encode_heimdall_frame(part, **default | overrides)
            for part, default, overrides in zip(PARTS, defaults, changes, strict=True)
        )
    )
    return path


def test_heimdall_jittered_frames_give_samples_and_tags(tmp_path):
    path = write_frames(tmp_path / "a.dat", {}, {"time_ms": START_MS + 512}, {"overload": 4}, {"freq": 868_000_000})
    np.testing.assert_array_equal(read_samples(path), SAMPLES)
    assert read_tags(path) == [
        (0, "rx_rate", 1000),
        (0, "rx_freq", 433.92e6),
        (0, "rx_time", (1_700_000_000, 0.25)),
        (500, "clipped", True),
        (750, "rx_freq", 868e6),
        (750, "clipped", False),
    ]


@pytest.mark.parametrize("discontinuity", [{"number": 5}, {"time_ms": START_MS + 1250}])
def test_heimdall_dropped_frames_add_time_tag(tmp_path, discontinuity):
    assert [
        offset
        for offset, _ in open_test_recording(
            write_frames(tmp_path / "a.iqf", {}, {}, {}, discontinuity)
        ).get_tag_values("rx_time")
    ] == [
        0,
        750,
    ]


@pytest.mark.parametrize(
    "change", [{"kind": 3, "rate": 8000}, {"kind": 2}, {"sync": (0, 1)}, {"sync": (1, 0)}, {"noise_source": 1}]
)
def test_heimdall_unsynchronized_frames_are_zeroed(tmp_path, change):
    path, warnings = write_frames(tmp_path / "a.iqf", change, {}, change, {}), []
    usable = np.repeat([0, 1, 0, 1], 250)
    np.testing.assert_array_equal(read_samples(path, warn=warnings.append), SAMPLES * usable)
    assert "2 of 4 frames" in warnings[0]
    assert open_test_recording(path, warn=warnings.append).get_tag_values("rx_rate") == [(0, 1000)]


def test_heimdall_zero_padding_is_skipped(tmp_path):
    (tmp_path / "a.iqf").write_bytes(b"".join(encode_heimdall_frame(part) + bytes(262144) for part in PARTS))
    np.testing.assert_array_equal(read_samples(tmp_path / "a.iqf"), SAMPLES)


def test_heimdall_glob_order_is_corrected(tmp_path):
    for number, part in enumerate(PARTS, 8):
        (tmp_path / f"take_{number}.iqf").write_bytes(
            encode_heimdall_frame(SAMPLES[:, :0], kind=1) + encode_heimdall_frame(part)
        )
    np.testing.assert_array_equal(read_samples(*sorted(tmp_path.iterdir())), SAMPLES)


@pytest.mark.parametrize("missing_bytes", [1, 8500])
def test_heimdall_truncated_frame_is_skipped(tmp_path, missing_bytes):
    path, warnings = write_frames(tmp_path / "a.iqf", {}, {}, {}, {}), []
    truncate_file(path, missing_bytes)
    np.testing.assert_array_equal(read_samples(path, warn=warnings.append), SAMPLES[:, :750])
    assert "truncated" in warnings[0]


def test_heimdall_invalid_file_raises(tmp_path):
    frame = encode_heimdall_frame(SAMPLES)
    for content, expected_message in [
        (frame + b"\1" + frame, "header at byte 33024"),
        (frame + encode_heimdall_frame(SAMPLES[:3]), "of 3 and of 4 channels"),
        (encode_heimdall_frame(SAMPLES[:, :0], kind=1), "no frame with samples"),
        (SAMPLES.tobytes(), "header at byte 0"),
    ]:
        (tmp_path / "a.iqf").write_bytes(content)
        with pytest.raises(ValueError, match=expected_message):
            read_samples(tmp_path / "a.iqf")
