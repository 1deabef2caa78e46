"""Scenes of known angle, and writers of recordings that share no code with the readers."""

import json
import struct
import tarfile
import zipfile

import numpy as np

from tests import receivers, scenes


def generate_scene_samples(angles_deg=(20.0,), channels=4, length=2048, spacing=0.5, seed=0):
    """Complex64 (channels, length): sources at 20 dB, scaled to fit integer types."""
    rng = np.random.default_rng(seed)

    def generate_noise(rows):
        return rng.standard_normal((rows, length)) + 1j * rng.standard_normal((rows, length))

    steering = scenes.compute_ula_steering(channels, angles_deg, spacing)
    return (0.1 * (steering @ generate_noise(len(angles_deg)) + 0.1 * generate_noise(channels))).astype(np.complex64)


def interleave_samples(samples, component="<f4"):
    """The bytes of I and Q of each channel in turn, with integers at full scale for 1."""
    values = np.stack([samples.T.real, samples.T.imag], axis=-1).astype(float)
    dtype = np.dtype(component)
    if dtype.kind != "f":
        half_range = 2 ** (8 * dtype.itemsize - 1)
        values = np.round(values * half_range) + (half_range if dtype.kind == "u" else 0)
    return values.astype(dtype).tobytes()


def write_sigmf(stem, samples, component="<f4", captures=({},), annotations=(), **fields):
    """Write stem.sigmf-data and stem.sigmf-meta, and return the latter. Keys are given without "core:"."""

    def add_core_prefix(items):
        return {f"core:{key}": value for key, value in items.items()}

    document = {
        "global": add_core_prefix({"datatype": "cf32_le", "version": "1.2.0", "num_channels": len(samples)} | fields),
        "captures": [add_core_prefix({"sample_start": 0} | capture) for capture in captures],
        "annotations": [add_core_prefix(annotation) for annotation in annotations],
    }
    stem.with_name(stem.name + ".sigmf-data").write_bytes(interleave_samples(samples, component))
    meta_path = stem.with_name(stem.name + ".sigmf-meta")
    meta_path.write_text(json.dumps(document, indent=2))
    return meta_path


def write_channel_files(directory, samples):
    """One File Sink file per channel."""
    paths = [directory / f"ch{index}.dat" for index in range(len(samples))]
    for path, row in zip(paths, samples, strict=True):
        row.tofile(path)
    return paths


def write_impaired_recording(directory, length=4500, **metadata):
    """Write a source at 20 degrees with receiver errors. Return the SigMF path and a calibration file for 433 MHz."""
    errors = {"gain_db": [0, -3, 2, 1], "phase_deg": [0, 100, -60, 170], "delay_samples": [0, 18.4, -7, 30]}
    rng = np.random.default_rng(0)
    samples = receivers.simulate_receivers(
        rng, receivers.simulate_plane_wave(receivers.generate_noise(rng, length), 4, 20), **errors
    )
    channels = [dict(zip(errors, values, strict=True)) for values in zip(*errors.values(), strict=True)]
    document = {"format": "gr-mskai calibration", "version": 1, "center_freq": 433e6, "channels": channels}
    calibration = directory / "array.json"
    calibration.write_text(json.dumps(document))
    return write_sigmf(directory / "impaired", samples, **metadata), calibration


def edit_sigmf(meta_path, fields=None, captures=()):
    """Add keys, given in full, to the global object and to the captures in turn."""
    document = json.loads(meta_path.read_text())
    document["global"] |= fields or {}
    for capture, extra_fields in zip(document["captures"], captures, strict=False):
        capture |= extra_fields
    meta_path.write_text(json.dumps(document))
    return meta_path


def generate_carrier_samples(angle_deg=20.0, channels=4, length=8192, freq=0.0207, seed=0):
    """Complex64 (channels, length): a steady tone of `freq` cycles per sample, at 20 dB."""
    rng = np.random.default_rng(seed)
    tone = scenes.compute_ula_steering(channels, [angle_deg], 0.5) * np.exp(2j * np.pi * freq * np.arange(length))
    noise_samples = rng.standard_normal((*tone.shape, 2)) @ [0.07, 0.07j]
    return (0.2 * (tone + noise_samples)).astype(np.complex64)


def encode_heimdall_frame(
    samples, number=0, time_ms=0, kind=0, freq=433_920_000, rate=2_400_000, overload=0, sync=(1, 1), noise_source=0
):
    """Encode one frame. The header is packed as a C struct with native alignment."""
    channels, length = samples.shape
    header_fields = [0x2BF7B95A, kind, b"kraken5", 0, channels, 0, freq, 2_400_000, rate, length, time_ms, 7, number, 0]
    header_fields += [3, 32, overload, *[144] * 32, *sync, 6, noise_source, *[0] * 192, 7]
    return struct.pack("II16sIIIQQQIQIIQIII32I4I192II", *header_fields) + samples.astype("<c8").tobytes()


def encode_wav_file(data, tracks, size, format_code=1, rate=48000, leading_chunks=b"", declared_size=None):
    """Encode a WAV file whose data chunk holds `data` and follows `leading_chunks`."""
    format_chunk = struct.pack("<HHIIHH", format_code, tracks, rate, rate * tracks * size, tracks * size, 8 * size)
    body = (
        b"WAVE"
        + encode_wav_chunk(b"fmt ", format_chunk)
        + leading_chunks
        + encode_wav_chunk(b"data", data, declared_size)
    )
    return encode_wav_chunk(b"RIFF", body)


def encode_wav_chunk(name, data, declared_size=None):
    return (
        name + struct.pack("<I", len(data) if declared_size is None else declared_size) + data + b"\0" * (len(data) % 2)
    )


def encode_meta_sink_header(size, item_size=32, rate=1000.0):
    """A File Meta Sink's header for `size` bytes of complex floats, for tests that run without GNU Radio."""
    values = {
        "strt": struct.pack(">BQ", 11, 150),
        "bytes": struct.pack(">BQ", 11, size),
        "rx_rate": struct.pack(">Bd", 4, rate),
        "rx_time": struct.pack(">BIBQBd", 12, 2, 11, 0, 4, 0.0),
        "cplx": b"\0",
        "type": struct.pack(">Bi", 3, 5),
        "size": struct.pack(">Bi", 3, item_size),
        "version": struct.pack(">Bi", 3, 0),
    }
    pairs = (b"\t\x07\x02" + struct.pack(">H", len(key)) + key.encode() + value for key, value in values.items())
    return b"".join(pairs) + b"\x06\x06"


def write_sigmf_archive(path, files):
    """A SigMF archive of these files, compressed as its name says."""
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in files:
                archive.write(file, f"take/{file.name}")
    else:
        with tarfile.open(path, "w:" + path.suffix[1:].replace("sigmf", "")) as archive:
            for file in files:
                archive.add(file, f"take/{file.name}")
    return path
