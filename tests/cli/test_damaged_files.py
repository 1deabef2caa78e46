"""Fuzz tests: a truncated or corrupted file of any format gives a result, or a one-line error with its path."""

import re
import struct

import numpy as np
import pytest
import scipy.io
from gnuradio.mskai.cli.main import main

from tests.recordings import (
    edit_sigmf,
    encode_heimdall_frame,
    encode_meta_sink_header,
    encode_wav_chunk,
    encode_wav_file,
    generate_scene_samples,
    interleave_samples,
    write_sigmf,
    write_sigmf_archive,
)

SAMPLES = generate_scene_samples(length=64)
AUXI = encode_wav_chunk(b"auxi", struct.pack("<8H16xI", 2001, 9, 0, 9, 1, 46, 40, 250, 433_920_000))
SPATIAL = {
    "spatial:element_geometry": [{"point": [0, -0.3 * element, 0]} for element in range(4)],
    "spatial:phase_offset": 12.5,
    "spatial:aperture_azimuth": 270,
}


def write_sigmf_files(directory):
    first = {"frequency": 433e6, "datetime": "2001-09-09T01:46:40.25Z"}
    captures = [first, {"sample_start": 32, "global_index": 50}]
    meta_path = write_sigmf(directory / "a", SAMPLES, captures=captures, sample_rate=1000)
    return [edit_sigmf(meta_path, {"spatial:channel_index": 0}, [SPATIAL]), meta_path.with_suffix(".sigmf-data")]


def write_detached_header(path):
    path.write_bytes(encode_meta_sink_header(1024) * 2)
    path.with_suffix("").write_bytes(interleave_samples(SAMPLES))


WRITERS = {
    "a.dat": lambda path: path.write_bytes(interleave_samples(SAMPLES)),
    "a.npy": lambda path: np.save(path, SAMPLES),
    "a.npz": lambda path: np.savez(path, iq=SAMPLES, fs=1000),
    "packed.npz": lambda path: np.savez_compressed(path, iq=SAMPLES, fs=1000),
    "a.mat": lambda path: scipy.io.savemat(path, {"iq": SAMPLES, "fs": 1000}),
    "a.wav": lambda path: path.write_bytes(
        encode_wav_file(interleave_samples(SAMPLES, "<i2"), 8, 2, leading_chunks=AUXI)
    ),
    "a.iqf": lambda path: path.write_bytes(encode_heimdall_frame(SAMPLES[:, :32], time_ms=10**12) * 2),
    "inline.dat": lambda path: path.write_bytes(
        (encode_meta_sink_header(1024) + interleave_samples(SAMPLES[:, :32])) * 2
    ),
    "a.dat.hdr": write_detached_header,
    "a.sigmf-meta": lambda path: write_sigmf_files(path.parent),
    "a.sigmf-data": lambda path: write_sigmf_files(path.parent),
    "a.sigmf": lambda path: write_sigmf_archive(path, write_sigmf_files(path.parent)),
    "a.sigmf.gz": lambda path: write_sigmf_archive(path, write_sigmf_files(path.parent)),
    "a.sigmf.zip": lambda path: write_sigmf_archive(path, write_sigmf_files(path.parent)),
}


def corrupt_bytes(content, rng):
    """Truncate `content`, or change up to three bytes, either anywhere or in the headers near one end."""
    if rng.random() < 0.25:
        return content[: rng.integers(len(content))]
    changed = bytearray(content)
    low, high = [(0, len(content)), (0, 250), (-200, 0)][rng.integers(3)]
    for position in rng.integers(low, high, rng.integers(1, 4)):
        changed[position] = rng.choice([0, 255, rng.integers(256), rng.integers(ord("0"), ord("9"))])
    return bytes(changed)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_estimate_corrupt_file_gives_result_or_one_error(tmp_path, capsys, name):
    path, rng = tmp_path / name, np.random.default_rng(1)
    WRITERS[name](path)
    original = path.read_bytes()
    command = ["estimate", str(path), "--snapshots", "16", "--channels", "4"]
    assert main(command) == 0
    # Each read of a .mat file starts a subprocess.
    for _ in range(2 if name == "a.mat" else 12):
        capsys.readouterr()
        path.write_bytes(corrupt_bytes(original, rng))
        status = main(command)
        output, messages = capsys.readouterr()
        errors = [line for line in messages.splitlines() if not re.match("mskai estimate: (warning|still)", line)]
        if status == 0:
            assert output
            assert errors == []
        else:
            (error,) = errors
            assert str(tmp_path) in error
            assert "mskai doctor" not in error  # marks an unexpected exception type


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ["a.dat", "a.wav"])
def test_estimate_signalling_nan_invalidates_one_frame(tmp_path, capsys, name):
    data = struct.pack("<I", 0x7F800001) + interleave_samples(generate_scene_samples(length=2048))[4:]
    (tmp_path / name).write_bytes(encode_wav_file(data, 8, 4, format_code=3) if name == "a.wav" else data)
    assert main(["estimate", str(tmp_path / name), "--snapshots", "1024", "--channels", "4"]) == 0
    _, invalid_row, valid_row = capsys.readouterr().out.splitlines()
    assert "bad_samples" in invalid_row
    assert float(valid_row.split()[1]) == pytest.approx(20, abs=0.2)
