"""Reader for headerless sample files, as written by GNU Radio's File Sink."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from . import layout_check, recording
from .recording import (
    REAL_SAMPLES_MESSAGE,
    SAMPLE_TYPES,
    FileSegment,
    ReaderOptions,
    Recording,
    WarningCallback,
    compute_sample_count,
)

_SAMPLE_TYPE_BY_SUFFIX = {f".{name}": name for name in SAMPLE_TYPES} | {
    ".fc64": "cf64",
    ".cs16": "ci16",
    ".sc16": "ci16",
    ".cs8": "ci8",
    ".sc8": "ci8",
}
_REAL_SUFFIX_PATTERN = re.compile(r"\.(r?[fisu](8|16|32|64)|float|real)")
_DESCRIPTION_BY_SIGNATURE = {
    rb"PK\x03\x04": "a zip archive; unpack it, or name it .npz or .sigmf.zip if it is one of those",
    rb"\x1f\x8b\x08[\x00\x08]|\xfd7zXZ\x00|BZh.1AY": "a compressed file; unpack it",
    rb".{257}ustar": "a tar archive; unpack it, or name it .sigmf if it is one",
    rb"\x89HDF": "an HDF5 file; save its samples with numpy.save",
    rb"RIFX....WAVE|riff\x2e\x91|fLaC|OggS": "an audio file; convert it to a standard WAV file",
    rb"(\xef\xbb\xbf)?[\t\n\r -~]+\Z|(\xff\xfe|\xfe\xff\x00)([\t\n\r -~]\x00){8}": "text; give a binary recording",
}


def read_raw(path: Path, options: ReaderOptions, warn: WarningCallback) -> Recording:
    """Read a headerless file. The defaults are one channel, and the sample type that the suffix and content imply."""
    num_channels = options.num_channels or 1
    encoding = SAMPLE_TYPES[options.sample_type or _infer_sample_type(path)]
    sample_size_bytes = 2 * num_channels * encoding.component_size_bytes
    sample_count = compute_sample_count(
        str(path), path.stat().st_size, sample_size_bytes, "--channels or --sample-type is wrong"
    )
    segment = FileSegment(0, sample_count, encoding, compute_block_length(str(path), sample_count, options))
    with path.open("rb") as file:
        layout_check.check_channel_layout(
            str(path),
            partial(recording.read_stored_samples, file, segment),
            num_channels,
            sample_count,
            segment.block_length,
            warn,
        )
    read_chunks = partial(recording.read_segment_chunks, path, num_channels, [segment])
    return Recording(str(path), num_channels, sample_count, read_chunks, settings=encoding.estimator_settings)


def compute_block_length(name: str, sample_count: int, options: ReaderOptions) -> int:
    """Convert `options.layout` to the number of consecutive samples of each channel.

    Raises:
        ValueError: `sample_count`, the length of one channel, is not a multiple of the block length.
    """
    if options.layout == "sequential":
        return max(1, sample_count)
    if not isinstance(options.layout, int):
        return 1
    if sample_count % options.layout:
        raise ValueError(
            f"the {sample_count} samples per channel of {name} do not divide into blocks of {options.layout}: "
            "the file is truncated, or --layout or --channels is wrong"
        )
    return options.layout


def _infer_sample_type(path: Path) -> str:
    """Return a key of `SAMPLE_TYPES`. Reject other file types, since any bytes would decode and yield an angle."""
    suffix = path.suffix.lower()
    if _REAL_SUFFIX_PATTERN.fullmatch(suffix):
        raise ValueError(
            f"according to its suffix, {path} {REAL_SAMPLES_MESSAGE}, or state its type with --sample-type"
        )
    if suffix in _SAMPLE_TYPE_BY_SUFFIX and suffix != ".cf32":
        return _SAMPLE_TYPE_BY_SUFFIX[suffix]
    with path.open("rb") as file:
        head = file.read(2**16)
    for signature, description in _DESCRIPTION_BY_SIGNATURE.items():
        if re.match(signature, head, re.DOTALL):
            raise ValueError(f"{path} is not raw samples but {description}")
    # Integers and doubles decoded as float32 span the entire exponent range, unlike any signal.
    values = np.frombuffer(head, "<f4", len(head) // 4)
    finite = values[np.isfinite(values)]
    magnitudes = np.abs(finite[finite != 0])
    if np.count_nonzero((magnitudes < 1e-18) | (magnitudes > 1e18)) > magnitudes.size / 10:
        raise ValueError(f"{path} has implausible values for complex 32-bit floats; state its type with --sample-type")
    return "cf32"
