"""Tests of SigMF capture timestamps, channel alignment and extension checks."""

import numpy as np
import pytest

from tests.io.recordings.reading import SAMPLES, open_test_recording, read_samples, read_tags
from tests.recordings import (
    write_sigmf,
)


def read_time_tag_offsets(tmp_path, times, capture_length=100, rate=3000.7):
    captures = [
        {"sample_start": capture_length * index, "datetime": f"2001-09-09T01:46:{time}Z"}
        for index, time in enumerate(times)
    ]
    meta_path = write_sigmf(tmp_path / "a", SAMPLES, captures=captures, sample_rate=rate)
    return [offset for offset, _ in open_test_recording(meta_path).get_tag_values("rx_time")]


@pytest.mark.parametrize("digits", [0, 2, 3, 6, 9])
@pytest.mark.parametrize("rate", [70.7, 2.4e6])
def test_timestamps_rounded_add_no_tag(tmp_path, digits, rate):
    assert read_time_tag_offsets(
        tmp_path, [f"{40.4996 + 100 * index / rate:.{digits}f}" for index in range(10)], rate=rate
    ) == [0]


def test_timestamps_zero_padded_add_no_tag(tmp_path):
    assert read_time_tag_offsets(tmp_path, ["40.000000", "40.033000", "40.067000"]) == [0]


@pytest.mark.parametrize(
    ("times", "expected_offsets"),
    [
        (["40.000", "40.033", "40.069", "40.102"], [0, 200]),
        (["40.000001", "40.033326", "40.066662"], [0, 200]),
        (["40", "41"], [0, 100]),
        (["40", "41", "42"], [0, 100, 200]),
    ],
)
def test_timestamps_gap_above_resolution_adds_tag(tmp_path, times, expected_offsets):
    assert read_time_tag_offsets(tmp_path, times) == expected_offsets


def test_alignment_rounded_frequencies_are_accepted(tmp_path):
    freqs = [433_920_000.0, 433_920_000.005]
    meta_paths = [write_sigmf(tmp_path / str(freq), SAMPLES[:1], captures=[{"frequency": freq}]) for freq in freqs]
    assert read_tags(*meta_paths) == [(0, "rx_freq", freqs[0])]


@pytest.mark.parametrize("field", ["offset", "global_index"])
def test_alignment_different_starts_are_aligned(tmp_path, field):
    meta_paths, warnings = [], []
    for row, start in zip(SAMPLES, [0, 400, 7, 0], strict=True):
        capture = {"datetime": f"2001-09-09T01:46:40.{start:03}Z", "frequency": 1e9}
        fields = {"offset": 5000 + start} if field == "offset" else {}
        capture |= {"sample_start" if fields else field: 5000 + start}
        meta_paths.append(
            write_sigmf(
                tmp_path / f"{len(meta_paths)}", row[None, start:], captures=[capture], sample_rate=1000, **fields
            )
        )
    np.testing.assert_array_equal(read_samples(*meta_paths, warn=warnings.append), SAMPLES[:, 400:])
    assert len(warnings) == 1
    assert "600 samples in common" in warnings[0]
    assert read_tags(*meta_paths, warn=warnings.append) == [
        (0, "rx_rate", 1000),
        (0, "rx_freq", 1e9),
        (0, "rx_time", (10**9, 0.4)),
    ]


def test_alignment_dropped_samples_are_removed_from_all(tmp_path):
    retained_indices = np.r_[0:300, 450:1000]
    complete_path = write_sigmf(tmp_path / "a", SAMPLES[:1], sample_rate=1000)
    captures = [{}, {"sample_start": 300, "global_index": 450}]
    gapped_path = write_sigmf(tmp_path / "b", SAMPLES[1:2, retained_indices], captures=captures, sample_rate=1000)
    np.testing.assert_array_equal(read_samples(complete_path, gapped_path, warn=print), SAMPLES[:2, retained_indices])
    assert open_test_recording(complete_path, gapped_path, warn=print).get_tag_values("rx_time") == [
        (0, (0, 0.0)),
        (300, (0, 0.45)),
    ]


def test_alignment_disjoint_channels_raise(tmp_path):
    with pytest.raises(ValueError, match="no instant in common"):
        read_samples(write_sigmf(tmp_path / "a", SAMPLES[:1]), write_sigmf(tmp_path / "b", SAMPLES[1:2], offset=1000))


@pytest.mark.parametrize(("name", "optional"), [("spatial", False), ("antenna", False), ("acme", True)])
def test_extension_known_or_optional_is_accepted(tmp_path, name, optional):
    extensions = [{"name": name, "version": "1.0.0", "optional": optional}]
    np.testing.assert_array_equal(read_samples(write_sigmf(tmp_path / "a", SAMPLES, extensions=extensions)), SAMPLES)


def test_extension_unknown_and_required_raises(tmp_path):
    with pytest.raises(ValueError, match="unsupported extension 'acme'"):
        read_samples(
            write_sigmf(tmp_path / "a", SAMPLES, extensions=[{"name": "acme", "version": "1", "optional": False}])
        )
