"""Tests of the WAV reader."""

import struct
import wave

import numpy as np
import pytest
from scipy.io import wavfile

from tests.io.recordings.reading import SAMPLES, open_test_recording, read_samples, read_tags
from tests.recordings import (
    encode_wav_chunk,
    encode_wav_file,
    generate_carrier_samples,
    generate_scene_samples,
    interleave_samples,
)

DATA = interleave_samples(SAMPLES, "<i2")


def write_wav(tmp_path, content):
    (tmp_path / "a.wav").write_bytes(content)
    return tmp_path / "a.wav"


@pytest.mark.parametrize(
    ("component", "tolerance"), [("u1", 2**-7), ("<i2", 2**-15), ("<i4", 2**-22), ("<f4", 0), ("<f8", 0)]
)
def test_wav_from_scipy_round_trips(tmp_path, component, tolerance):
    tracks = np.frombuffer(interleave_samples(SAMPLES, component), component).reshape(-1, 8)
    wavfile.write(tmp_path / "all.wav", 250_000, tracks)
    pairs = [tmp_path / f"{channel}.wav" for channel in range(4)]
    for channel, path in enumerate(pairs):
        wavfile.write(path, 250_000, tracks[:, 2 * channel : 2 * channel + 2])
    for paths in ([tmp_path / "all.wav"], pairs):
        np.testing.assert_allclose(read_samples(*paths), SAMPLES, rtol=0, atol=tolerance)
        assert read_tags(*paths) == [(0, "rx_rate", 250_000)]
        assert ("full_scale" in open_test_recording(*paths).settings) == (tolerance > 0)


def test_wav_24_bit_round_trips(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((8, 3, 48000, 0, "NONE", ""))
        file.writeframes(np.frombuffer(interleave_samples(SAMPLES, "<i4"), "u1").reshape(-1, 4)[:, 1:].tobytes())
    np.testing.assert_allclose(read_samples(tmp_path / "a.wav"), SAMPLES, rtol=0, atol=2**-22)


def test_wav_12_valid_bits_set_full_scale(tmp_path):
    format_chunk = struct.pack("<HHIIHHHHIH14x", 0xFFFE, 8, 48000, 768000, 16, 16, 22, 12, 0, 1)
    path = write_wav(
        tmp_path,
        encode_wav_chunk(b"RIFF", b"WAVE" + encode_wav_chunk(b"fmt ", format_chunk) + encode_wav_chunk(b"data", DATA)),
    )
    np.testing.assert_allclose(read_samples(path), SAMPLES, rtol=0, atol=2**-15)
    assert open_test_recording(path).settings == {"full_scale": 2047 / 2048}


def test_wav_auxi_chunk_gives_tags(tmp_path):
    auxi = struct.pack("<8H16xI128x", 2001, 9, 0, 9, 1, 46, 40, 250, 433_920_000)
    path = write_wav(
        tmp_path,
        encode_wav_file(DATA, 8, 2, leading_chunks=encode_wav_chunk(b"JUNK", b"odd") + encode_wav_chunk(b"auxi", auxi)),
    )
    assert read_tags(path)[1:] == [(0, "rx_freq", 433.92e6), (0, "rx_time", (10**9, 0.25))]
    xml = '<?xml version="1.0"?><SDR-XML-Root/>'.encode("utf-16-le")
    assert (
        read_tags(write_wav(tmp_path, encode_wav_file(DATA, 8, 2, leading_chunks=encode_wav_chunk(b"auxi", xml))))[1:]
        == []
    )


def test_wav_missing_or_rf64_size_is_resolved(tmp_path):
    sizes = encode_wav_chunk(b"ds64", struct.pack("<QQQI", 0, len(DATA), 1000, 0))
    rf64 = (
        b"RF64"
        + encode_wav_file(DATA, 8, 2, leading_chunks=sizes, declared_size=2**32 - 1)[4:]
        + encode_wav_chunk(b"LIST", bytes(64))
    )
    for content in (
        rf64,
        encode_wav_file(DATA, 8, 2, declared_size=0),
        encode_wav_file(DATA, 8, 2, declared_size=2**32 - 1),
    ):
        np.testing.assert_allclose(read_samples(write_wav(tmp_path, content)), SAMPLES, rtol=0, atol=2**-15)


@pytest.mark.parametrize(
    "samples", [generate_scene_samples(length=4000), generate_carrier_samples(length=4000)], ids=["wide", "carrier"]
)
def test_wav_unpaired_tracks_warn(tmp_path, samples):
    for tracks in (samples.real, np.concatenate([samples.real, samples.imag])):
        wavfile.write(tmp_path / "a.wav", 48000, tracks.T.copy())
        warnings = []
        open_test_recording(tmp_path / "a.wav", warn=warnings.append)
        assert "do not look like pairs of I and Q" in warnings[0]
    open_test_recording(write_wav(tmp_path, encode_wav_file(interleave_samples(samples + 0.3, "<i2"), 8, 2)))


def test_wav_sequential_layout_raises(tmp_path):
    with pytest.raises(ValueError, match="leave --layout out"):
        read_samples(write_wav(tmp_path, encode_wav_file(DATA, 8, 2)), layout="sequential")


def encode_kiwisdr_wav(data, size=1600):
    """Encode `data` as a KiwiSDR does, with a timestamp chunk before each data chunk."""
    chunks = (data[start : start + size] for start in range(0, len(data), size))
    return encode_wav_file(b"", 8, 2)[:-8] + b"".join(
        encode_wav_chunk(b"kiwi", bytes(10)) + encode_wav_chunk(b"data", chunk) for chunk in chunks
    )


def test_wav_multiple_data_chunks_are_read(tmp_path):
    np.testing.assert_allclose(
        read_samples(write_wav(tmp_path, encode_kiwisdr_wav(DATA, 16))), SAMPLES, rtol=0, atol=2**-15
    )


@pytest.mark.parametrize(
    ("content", "length", "warning"),
    [
        (encode_wav_file(DATA, 8, 2, declared_size=1600), 1000, "was not closed"),
        (encode_wav_file(DATA, 8, 2, declared_size=1601), 1000, "was not closed"),
        (encode_wav_file(DATA, 8, 2) * 2, 1000, "another WAV file"),
        (encode_kiwisdr_wav(DATA[:3200]) + DATA[3200:], 200, "only up to byte"),
        (encode_wav_file(DATA, 8, 2) + encode_wav_chunk(b"LIST", bytes(4)) + DATA, 1000, "only up to byte"),
    ],
    ids=["unclosed", "unclosed-odd", "concatenated", "damaged-chunk", "after-list-chunk"],
)
def test_wav_undeclared_data_warns(tmp_path, content, length, warning):
    warnings = []
    samples = read_samples(write_wav(tmp_path, content), warn=warnings.append)
    np.testing.assert_allclose(samples, SAMPLES[:, :length], rtol=0, atol=2**-15)
    assert [warning in line for line in warnings] == [True]


def test_wav_wrapped_size_is_corrected(tmp_path):
    with write_wav(tmp_path, encode_wav_file(DATA, 8, 2)).open("ab") as file:
        file.truncate(file.tell() + 2**32)
    assert open_test_recording(tmp_path / "a.wav").sample_count == 1000 + 2**28


def test_wav_wrong_block_alignment_is_corrected(tmp_path):
    content = bytearray(encode_wav_file(interleave_samples(SAMPLES[:2], "<i2"), 4, 2))
    content[32] = 4
    np.testing.assert_allclose(read_samples(write_wav(tmp_path, content)), SAMPLES[:2], rtol=0, atol=2**-15)


def test_wav_inconsistent_byte_rate_warns(tmp_path):
    content, warnings = bytearray(encode_wav_file(interleave_samples(SAMPLES[:2], "<i2"), 4, 2)), []
    content[28:33] = (4 * int.from_bytes(content[24:28], "little")).to_bytes(4, "little") + b"\4"
    samples = read_samples(write_wav(tmp_path, content), warn=warnings.append)
    np.testing.assert_allclose(samples, SAMPLES[:2], rtol=0, atol=2**-15)
    assert "reading 4 tracks of 16 bits" in warnings[0]


def test_wav_truncated_file_warns(tmp_path):
    warnings = []
    assert read_samples(write_wav(tmp_path, encode_wav_file(DATA, 8, 2)[:-20]), warn=warnings.append).shape == (4, 998)
    assert "truncated" in warnings[0]


@pytest.mark.parametrize(
    ("content", "expected_message"),
    [
        (encode_wav_file(DATA, 1, 2), "real-valued"),
        (encode_wav_file(DATA, 5, 2), "5 tracks"),
        (encode_wav_file(DATA, 514, 2), "up to 256 channels"),
        (encode_wav_file(DATA, 2, 2), "one channel"),
        (encode_wav_file(DATA, 8, 1, format_code=7), "compressed"),
        (encode_wav_file(interleave_samples(SAMPLES.real * (1 + 1j), "<i2"), 8, 2), "I and Q are the same"),
        (encode_wav_file(DATA[:100], 8, 2) + encode_wav_chunk(b"data", DATA[100:]), "ends inside a sample"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wav_invalid_file_raises(tmp_path, content, expected_message):
    with pytest.raises(ValueError, match=expected_message):
        read_samples(write_wav(tmp_path, content))
