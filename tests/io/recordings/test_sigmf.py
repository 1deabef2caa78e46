"""Tests of the reader for SigMF recordings, collections and archives."""

import gzip
import hashlib
import itertools
import json
import re
import tarfile

import numpy as np
import pytest

from tests.io.recordings.reading import SAMPLES, read_samples, read_tags, truncate_file
from tests.recordings import (
    generate_scene_samples,
    interleave_samples,
    write_sigmf,
    write_sigmf_archive,
)


def import_sigmf_library():
    """Import the reference SigMF implementation, as an independent reader and writer."""
    return pytest.importorskip("sigmf.sigmffile")


@pytest.mark.parametrize(
    ("datatype", "component", "tolerance"),
    [
        ("cf32_le", "<f4", 0),
        ("cf32_be", ">f4", 0),
        ("cf64_le", "<f8", 0),
        ("ci32_le", "<i4", 2**-22),
        ("cu32_be", ">u4", 2**-22),
        ("ci16_le", "<i2", 2**-15),
        ("ci16_be", ">i2", 2**-15),
        ("cu16_le", "<u2", 2**-15),
        ("ci8", "i1", 2**-7),
        ("cu8", "u1", 2**-7),
    ],
)
def test_sigmf_each_datatype_matches_library(tmp_path, datatype, component, tolerance):
    meta_path = write_sigmf(tmp_path / "a", SAMPLES, component, datatype=datatype)
    np.testing.assert_allclose(read_samples(meta_path), SAMPLES, rtol=0, atol=tolerance)
    np.testing.assert_array_equal(
        read_samples(meta_path), import_sigmf_library().fromfile(str(meta_path)).read_samples().T
    )


@pytest.mark.parametrize("suffixes", [[""], [".sigmf-data"], [".sigmf-data", ".sigmf-meta"]])
def test_sigmf_any_file_name_opens_recording(tmp_path, suffixes):
    write_sigmf(tmp_path / "2.4 GHz", SAMPLES)
    np.testing.assert_array_equal(read_samples(*(tmp_path / f"2.4 GHz{suffix}" for suffix in suffixes)), SAMPLES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_sigmf_bom_or_code_page_is_read(tmp_path, encoding):
    meta_path = write_sigmf(tmp_path / "a", SAMPLES, description="TEXT")
    meta_path.write_bytes(meta_path.read_text().replace("TEXT", "20° café").replace("\n", "\r\n").encode(encoding))
    np.testing.assert_array_equal(read_samples(meta_path), SAMPLES)


def test_sigmf_utf16_metadata_raises(tmp_path):
    meta_path = write_sigmf(tmp_path / "a", SAMPLES)
    meta_path.write_bytes(meta_path.read_text().encode("utf-16"))
    with pytest.raises(ValueError, match="save it as UTF-8"):
        read_samples(meta_path)


def test_archive_from_library_round_trips(tmp_path):
    import_sigmf_library().fromfile(str(write_sigmf(tmp_path / "a", SAMPLES))).archive(str(tmp_path / "b.sigmf"))
    np.testing.assert_array_equal(read_samples(tmp_path / "b.sigmf"), SAMPLES)


@pytest.mark.parametrize("name", ["a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"])
def test_archive_recording_per_channel_round_trips(tmp_path, name):
    samples = generate_scene_samples(channels=11, length=1000)
    for index, row in enumerate(samples):
        write_sigmf(tmp_path / f"ch{index}", row[None])
    archive = write_sigmf_archive(tmp_path / name, sorted(tmp_path.iterdir()))
    np.testing.assert_array_equal(read_samples(archive), samples)
    truncate_file(archive, archive.stat().st_size // 2)
    with pytest.raises(ValueError, match="truncated"):
        read_samples(archive)


def test_archive_missing_or_corrupt_member_raises(tmp_path):
    for index, row in enumerate(SAMPLES):
        write_sigmf(tmp_path / f"ch{index}", row[None])
    files = sorted(tmp_path.iterdir())
    with pytest.raises(ValueError, match=r"ch3.sigmf-meta in .* is missing"):
        read_samples(write_sigmf_archive(tmp_path / "a.sigmf", files[:-1]))

    archive = write_sigmf_archive(tmp_path / "a.sigmf", files)
    with tarfile.open(archive) as tar:
        last_channel_offset = tar.getmember("take/ch3.sigmf-data").offset
    archive.write_bytes(archive.read_bytes()[:last_channel_offset])
    with pytest.raises(ValueError, match="truncated"):
        read_samples(archive)

    damaged = bytearray(gzip.compress(write_sigmf_archive(archive, files).read_bytes(), compresslevel=0))
    damaged[damaged.index(SAMPLES[1].tobytes()[:16])] ^= 1
    (tmp_path / "a.sigmf.gz").write_bytes(damaged)
    with pytest.raises(ValueError, match=r"damaged.*CRC"):
        read_samples(tmp_path / "a.sigmf.gz")


def test_archive_zip_bit_flip_reads_or_raises(tmp_path):
    for index, row in enumerate(SAMPLES):
        write_sigmf(tmp_path / f"ch{index}", row[None])
    archive = write_sigmf_archive(tmp_path / "a.sigmf.zip", sorted(tmp_path.iterdir()))
    original, errors = archive.read_bytes(), []
    entry = [match.start() for match in re.finditer(b"PK\1\2", original)][5]
    for position, bit in itertools.product(range(entry + 28, entry + 46), range(8)):
        archive.write_bytes(original[:position] + bytes([original[position] ^ 1 << bit]) + original[position + 1 :])
        try:
            np.testing.assert_array_equal(read_samples(archive), SAMPLES)
        except ValueError as error:
            errors.append(str(error))
    assert errors
    assert all(archive.name in error for error in errors)


@pytest.mark.parametrize(
    ("directory", "stream_prefix"), [("recordings", ""), ("recordings", "./recordings/"), ("ch{index}", "")]
)
def test_collection_recordings_in_subdirectory_are_read(tmp_path, directory, stream_prefix):
    root = tmp_path / "take"
    for index, row in enumerate(SAMPLES):
        (root / directory.format(index=index)).mkdir(parents=True, exist_ok=True)
        write_sigmf(root / directory.format(index=index) / f"ch{index}", row[None])
    collection = root / "all.sigmf-collection"
    streams = [{"name": f"{stream_prefix}ch{index}"} for index in (3, 2, 1, 0)]
    collection.write_text(json.dumps({"collection": {"core:streams": streams}}))
    for path in collection, write_sigmf_archive(tmp_path / "all.sigmf", sorted(root.iterdir())):
        np.testing.assert_array_equal(read_samples(path), SAMPLES[::-1])


def test_collection_ambiguous_stream_name_raises(tmp_path):
    for directory in tmp_path / "first", tmp_path / "second":
        directory.mkdir()
        write_sigmf(directory / "ch0", SAMPLES)
    (tmp_path / "all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": ["ch0"]}}))
    with pytest.raises(ValueError, match="have the same name"):
        read_samples(write_sigmf_archive(tmp_path / "all.sigmf", sorted(tmp_path.iterdir())))


def test_collection_stream_order_sets_channel_order(tmp_path):
    names = ["west", "middle", "east"]
    meta_paths = [write_sigmf(tmp_path / name, row[None]) for name, row in zip(names, SAMPLES, strict=False)]
    collection = tmp_path / "all.sigmf-collection"
    collection.write_text(json.dumps({"collection": {"core:streams": [{"name": name} for name in names]}}))
    for paths in (meta_paths, [collection], [write_sigmf_archive(tmp_path / "all.sigmf", sorted(tmp_path.iterdir()))]):
        np.testing.assert_array_equal(read_samples(*paths), SAMPLES[:3])


def test_collection_unlisted_recording_warns(tmp_path):
    meta_paths = [write_sigmf(tmp_path / f"{index}", row[None]) for index, row in enumerate(SAMPLES)]
    collection = tmp_path / "all.sigmf-collection"
    collection.write_text(json.dumps({"core:streams": [[meta_path.stem, "hash"] for meta_path in meta_paths[:3]]}))
    np.testing.assert_array_equal(read_samples(collection), SAMPLES[:3])
    warnings, archive = [], write_sigmf_archive(tmp_path / "all.sigmf", sorted(tmp_path.iterdir()))
    np.testing.assert_array_equal(read_samples(archive, warn=warnings.append), SAMPLES[:3])
    assert "such as take/3.sigmf-meta" in warnings[0]


def test_collection_corrupt_parent_warns(tmp_path):
    (tmp_path / "all.sigmf-collection").write_text("{")
    warnings, meta_path = [], write_sigmf(tmp_path / "a", SAMPLES, collection="all")
    np.testing.assert_array_equal(read_samples(meta_path, warn=warnings.append), SAMPLES)
    assert "not valid JSON" in warnings[0]


def test_sigmf_mismatched_channels_raise(tmp_path):
    first = write_sigmf(tmp_path / "a", SAMPLES[:1], sample_rate=1e6, captures=[{"frequency": 1e9}])
    assert read_tags(first, write_sigmf(tmp_path / "b", SAMPLES[1:2])) == [(0, "rx_rate", 1e6), (0, "rx_freq", 1e9)]
    with pytest.raises(ValueError, match="differ in sample rate"):
        read_tags(first, write_sigmf(tmp_path / "b", SAMPLES[1:2], sample_rate=2e6))
    with pytest.raises(ValueError, match="differ in frequency"):
        read_tags(first, write_sigmf(tmp_path / "b", SAMPLES[1:2], captures=[{"frequency": 2e9}]))
    with pytest.raises(ValueError, match="holds 4 channels"):
        read_tags(first, write_sigmf(tmp_path / "b", SAMPLES))


def test_sigmf_dataset_headers_are_skipped(tmp_path):
    body = b"H" * 7 + interleave_samples(SAMPLES[:, :400]) + b"H" * 5 + interleave_samples(SAMPLES[:, 400:]) + b"T" * 3
    (tmp_path / "other.bin").write_bytes(body)
    meta_path = write_sigmf(
        tmp_path / "a",
        SAMPLES[:, :1],
        captures=[{"header_bytes": 7}, {"sample_start": 400, "header_bytes": 5}],
        dataset="other.bin",
        trailing_bytes=3,
        sha512=hashlib.sha512(body).hexdigest(),
    )
    np.testing.assert_array_equal(read_samples(meta_path), SAMPLES)


@pytest.mark.parametrize("origin", [0, 5000])
def test_sigmf_captures_become_tags(tmp_path, origin):
    captures = [
        {"sample_start": origin, "frequency": 433e6, "datetime": "2001-09-09T01:46:40.000000125Z"},
        {"sample_start": origin + 400, "frequency": 868e6, "datetime": "2001-09-09T03:46:41+02:00"},
    ]
    assert read_tags(write_sigmf(tmp_path / "a", SAMPLES, captures=captures, sample_rate=1000, offset=5000)) == [
        (0, "rx_rate", 1000.0),
        (0, "rx_freq", 433e6),
        (0, "rx_time", (10**9, 125e-9)),
        (400, "rx_freq", 868e6),
        (400, "rx_time", (10**9 + 1, 0.0)),
    ]


def test_sigmf_dropped_samples_add_time_tag(tmp_path):
    captures = [{"global_index": 0}, {"sample_start": 400, "global_index": 1500}]
    meta_path = write_sigmf(tmp_path / "a", SAMPLES, captures=captures, sample_rate=1000)
    assert read_tags(meta_path)[1:] == [(0, "rx_time", (0, 0.0)), (400, "rx_time", (1, 0.5))]


def test_sigmf_invalid_datetime_warns(tmp_path):
    warnings = []
    assert (
        read_tags(write_sigmf(tmp_path / "a", SAMPLES, captures=[{"datetime": "1/2/24"}]), warn=warnings.append) == []
    )
    assert "core:datetime" in warnings[0]


def test_sigmf_truncated_dataset_is_detected(tmp_path):
    meta_path = write_sigmf(tmp_path / "a", SAMPLES)
    truncate_file(tmp_path / "a.sigmf-data", 8)
    with pytest.raises(ValueError, match="ends inside a sample"):
        read_samples(meta_path)
    write_sigmf(tmp_path / "a", SAMPLES[:, :900], sha512=hashlib.sha512(interleave_samples(SAMPLES)).hexdigest())
    with pytest.raises(ValueError, match="checksum"):
        read_samples(meta_path)
    warnings = []
    write_sigmf(tmp_path / "a", SAMPLES[:, :900], annotations=[{"sample_start": 0, "sample_count": 1000}])
    np.testing.assert_array_equal(read_samples(meta_path, warn=warnings.append), SAMPLES[:, :900])
    assert "truncated" in warnings[0]


@pytest.mark.parametrize(
    ("fields", "expected_message"),
    [
        ({"datatype": "rf32_le"}, "real-valued"),
        ({"datatype": "cf32"}, "core:datatype"),
        ({"datatype": None}, "core:datatype"),
        ({"num_channels": 0}, "core:num_channels"),
        ({"num_channels": 1}, "core:num_channels"),
        ({"sample_rate": "2 MHz"}, "core:sample_rate"),
        ({"dataset": "gone.bin"}, "gone.bin is missing"),
    ],
)
def test_sigmf_invalid_field_raises(tmp_path, fields, expected_message):
    with pytest.raises(ValueError, match=expected_message):
        read_samples(write_sigmf(tmp_path / "a", SAMPLES, **fields))


def test_sigmf_corrupt_or_missing_metadata_raises(tmp_path):
    meta_path = write_sigmf(tmp_path / "a", SAMPLES)
    truncate_file(meta_path, 10)
    with pytest.raises(ValueError, match=r"not valid JSON.*line"):
        read_samples(meta_path)
    meta_path.unlink()
    with pytest.raises(ValueError, match="sigmf-meta is missing"):
        read_samples(tmp_path / "a.sigmf-data")
