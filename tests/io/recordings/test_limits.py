"""Each reader rejects input beyond its resource limit before using much time or memory."""

import gzip
import io
import struct
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io

from tests.io.recordings.reading import SAMPLES, read_samples
from tests.recordings import encode_heimdall_frame, encode_meta_sink_header, interleave_samples, write_sigmf


def read_error_message(*paths):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=paths[0].name) as error:
            read_samples(*paths)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    return str(error.value)


def test_sigmf_oversized_metadata_raises(tmp_path):
    with write_sigmf(tmp_path / "a", SAMPLES).open("r+b") as file:
        file.truncate(65 << 20)
    assert "65 MiB of metadata, and the limit is 64" in read_error_message(tmp_path / "a.sigmf-meta")


def test_sigmf_too_many_values_raises(tmp_path):
    write_sigmf(tmp_path / "a", SAMPLES).write_text('{"annotations": [' + "{}," * 2**21 + "{}]}")
    assert "more than 4194304 values" in read_error_message(tmp_path / "a.sigmf-meta")


@pytest.mark.parametrize(
    ("member_type", "expected_message"), [(tarfile.REGTYPE, "limit is 64"), (tarfile.XHDTYPE, "damaged")]
)
def test_tar_oversized_member_raises(tmp_path, member_type, expected_message):
    member = tarfile.TarInfo("a.sigmf-meta")
    member.size, member.type = 1500 << 20, member_type
    (tmp_path / "a.sigmf.gz").write_bytes(gzip.compress(member.tobuf() + b" " * (24 << 20), 1))
    assert expected_message in read_error_message(tmp_path / "a.sigmf.gz")


def test_zip_oversized_total_metadata_raises(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.sigmf.zip", "w") as archive:
        for index in range(3):
            archive.writestr(f"{index}.sigmf-meta", "{}")
            archive.filelist[-1].file_size = 30 << 20
    assert "90 MiB of metadata" in read_error_message(tmp_path / "a.sigmf.zip")


def test_npz_excessive_compression_raises(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": (4, 2**24)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", header.getvalue() + bytes(2**16))
        archive.filelist[-1].file_size = header.tell() + 2**29
    assert "unpacks to 512 MiB, beyond" in read_error_message(tmp_path / "a.npz")


def test_matlab_too_many_values_raises(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"x": SAMPLES})
    path.write_bytes(path.read_bytes().replace(struct.pack("<ii", 4, 1000), struct.pack("<ii", 4, 2**25)))
    assert "unpacks to more than" in read_error_message(path)


def test_npy_oversized_header_raises(tmp_path):
    (tmp_path / "a.npy").write_bytes(b"\x93NUMPY\x02\x00" + struct.pack("<I", 2**31) + b" " * 100)
    assert "longer than 10000 bytes" in read_error_message(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("module", "segment"),
    [
        ("heimdall", encode_heimdall_frame(SAMPLES[:, :1])),
        ("file_meta", encode_meta_sink_header(32) + interleave_samples(SAMPLES[:, :1])),
    ],
    ids=["heimdall", "file_meta"],
)
def test_reader_too_many_segments_raises(tmp_path, monkeypatch, module, segment):
    monkeypatch.setattr(f"gnuradio.mskai.io.recordings.{module}.MAX_SEGMENTS", 5)
    (tmp_path / "a.dat").write_bytes(segment * 5)
    assert read_samples(tmp_path / "a.dat").shape == (4, 5)
    (tmp_path / "a.dat").write_bytes(segment * 6)
    assert "more than 5" in read_error_message(tmp_path / "a.dat")
