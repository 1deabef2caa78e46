"""Path resolution, format detection, and assembly of one multichannel recording from one or more files."""

import errno
import os
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ...messages.tags import CALIBRATION_MEASURING, CALIBRATION_STATE_KEY, CALIBRATION_VALID
from ...util import validation
from . import file_meta, geometry, heimdall, matlab, npy, npz, raw, sigmf, wav
from .alignment import merge_channel_recordings
from .archive import DirectoryContainer, compute_natural_sort_key
from .recording import (
    REAL_SAMPLES_MESSAGE,
    UNUSABLE_KEY,
    ComplexSamples,
    ReaderOptions,
    Recording,
    WarningCallback,
)
from .sigmf import resolve_sigmf_path

_LAYOUTS = ("interleaved", "sequential")


def resolve_recording_paths(paths: Sequence[Path]) -> list[Path]:
    """Return the entry file of each recording once, although a glob such as `take.*` matches several of its files.

    Raises:
        FileNotFoundError: A path does not exist.
        ValueError: A path is repeated or is not a regular file.
    """
    resolved_paths = set()
    for path in paths:
        if not path.exists() and resolve_sigmf_path(path) in (None, path):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        if not path.is_file() and not resolve_sigmf_path(path):
            raise ValueError(f"{path} is not a regular file; give the paths of the recording's files")
        if path.resolve() in resolved_paths:
            raise ValueError(f"{path} is listed twice; give a different file for each channel")
        resolved_paths.add(path.resolve())
    entry_paths = list(dict.fromkeys(resolve_sigmf_path(path) or _get_data_path(path) for path in paths))
    collection_members = {
        path.parent / stream
        for path in entry_paths
        if path.suffix == sigmf.SIGMF_COLLECTION_SUFFIX
        for stream in sigmf.read_sigmf_collection(DirectoryContainer(path.parent), path.name).stream_names
    }
    return [path for path in entry_paths if path not in collection_members]


def _get_data_path(path: Path) -> Path:
    """Map a detached File Meta Sink header to its data file, and any other path to itself."""
    is_header = path.suffix == ".hdr" and file_meta.find_detached_header(path.with_suffix(""))
    return path.with_suffix("") if is_header else path


def is_misordered_by_glob(paths: Sequence[Path]) -> bool:
    """Test whether numbered files are in lexicographic order, with 10 before 2.

    Most locales ignore punctuation when they sort, so both collations are tested.
    """
    names = list(map(str, paths))
    has_common_pattern = len({tuple(compute_natural_sort_key(name)[::2]) for name in names}) == 1
    shell_orders = sorted(names), sorted(names, key=lambda name: "".join(filter(str.isalnum, name)))
    return has_common_pattern and names != sorted(names, key=compute_natural_sort_key) and names in shell_orders


def correct_glob_order(paths: Sequence[Path]) -> Sequence[Path]:
    """Return `paths` in natural order if a shell glob put 10 before 2, and otherwise unchanged."""
    return (
        sorted(paths, key=lambda path: compute_natural_sort_key(str(path))) if is_misordered_by_glob(paths) else paths
    )


def open_recording(paths: Sequence[Path], options: ReaderOptions, warn: WarningCallback) -> Recording:
    """Open a recording in any supported format.

    Samples that the file marks as unusable are read as 0, and are tagged like a calibrator's reference signal.

    Args:
        paths: One file with all channels, or one file per channel in element order.
        options: Properties that the files do not state.
        warn: Receives a message for each recoverable problem.

    Returns:
        A recording with at least two channels. Its samples are read on demand.

    Raises:
        OSError: A file cannot be read.
        ValueError: A file is corrupt, exceeds a limit, or conflicts with `options` or with another file.
    """
    options = _validate_options(options)
    warn = cache(warn)  # Each stream of a collection repeats the warnings about the collection.
    files = resolve_recording_paths(paths)
    if all(_is_heimdall_file(path) for path in files):
        parts = [heimdall.read_heimdall(correct_glob_order(files), warn)]
    else:
        file_options = options if len(files) == 1 else replace(options, num_channels=1)
        parts = [part for path in files for part in _read_file(path, file_options, warn)]
        if is_misordered_by_glob(files) and not geometry.has_unique_element_indices(parts):
            raise ValueError(
                "the files are in alphabetical order, which puts 10 before 2; list them in the order of the elements, "
                "for example as ch{0..11}.dat"
            )
    for part in parts:
        if part.sample_count == 0:
            raise ValueError(f"{part.name} holds no samples")
    parts = geometry.sort_by_element_index(parts, warn)
    positions_m = [] if options.has_positions else geometry.collect_element_positions(parts, warn)
    recording = parts[0] if len(parts) == 1 else merge_channel_recordings(parts, warn)
    if recording.num_channels == 1:
        channel_count_option = (
            "core:num_channels in its metadata" if sigmf.resolve_sigmf_path(files[0]) else "--channels"
        )
        raise ValueError(
            f"{recording.name} has one channel, but DOA estimation requires at least 2: "
            f"give one file per channel, or {channel_count_option} if it holds several"
        )
    if options.num_channels not in (None, recording.num_channels):
        raise ValueError(f"--channels is {options.num_channels}, but {recording.name} holds {recording.num_channels}")
    described = geometry.apply_array_geometry(recording, positions_m, warn)
    tags = [
        (offset, CALIBRATION_STATE_KEY, CALIBRATION_MEASURING if value else CALIBRATION_VALID)
        if key == UNUSABLE_KEY
        else (offset, key, value)
        for offset, key, value in described.tags
    ]
    return replace(
        described,
        tags=tags,
        read_chunks=lambda chunk_size: _validate_complex_chunks(
            described.name, _zero_unusable_samples(described, chunk_size)
        ),
    )


def _validate_options(options: ReaderOptions) -> ReaderOptions:
    if options.num_channels is not None:
        validation.validate_integer("--channels", options.num_channels, 2, validation.MAX_CHANNELS)
    if options.layout is None or options.layout in _LAYOUTS:
        return options
    if isinstance(options.layout, str):
        raise ValueError(
            validation.format_argument_error(
                "--layout", options.layout, "interleaved, sequential or a number of samples"
            )
        )
    return replace(options, layout=validation.validate_integer("--layout", options.layout, 1, 2**62))


def _read_file(path: Path, options: ReaderOptions, warn: WarningCallback) -> list[Recording]:
    """Read one file. Its signature selects the format, since a header decoded as samples gives wrong bearings."""
    if sigmf.resolve_sigmf_path(path):
        _require_interleaved_layout(path, options)
        return sigmf.read_sigmf(path, warn)
    signature, suffix = _read_signature(path), path.suffix.lower()
    if signature.startswith(npy.NPY_SIGNATURE) or suffix == ".npy":
        return [npy.read_npy(path, options, warn)]
    if suffix == ".npz":
        return npz.read_npz(path, str(path), options, warn)
    if signature.startswith(matlab.MATLAB_SIGNATURE) or suffix == ".mat":
        return matlab.read_matlab(path, options, warn)
    if wav.WAV_SIGNATURE.match(signature):
        _require_interleaved_layout(path, options)
        return [wav.read_wav(path, warn)]
    if file_meta.FILE_META_SIGNATURE.match(signature) or file_meta.find_detached_header(path):
        _require_interleaved_layout(path, options)
        return [file_meta.read_file_meta(path, options, warn)]
    if _is_heimdall_file(path):
        raise ValueError(f"{path} contains Heimdall frames with all channels; do not combine it with other formats")
    if suffix == ".wav" and not options.sample_type:
        raise ValueError(
            f"{path} has no WAV header; convert the file or, if it contains raw samples, give --sample-type"
        )
    return [raw.read_raw(path, options, warn)]


def _require_interleaved_layout(path: Path, options: ReaderOptions) -> None:
    if options.layout not in (None, "interleaved"):
        raise ValueError(
            f"the format of {path} is always interleaved, but --layout is {options.layout}; leave --layout out"
        )


def _is_heimdall_file(path: Path) -> bool:
    return not sigmf.resolve_sigmf_path(path) and (
        _read_signature(path)[:4] == heimdall.HEIMDALL_SYNC_WORD or path.suffix == ".iqf"
    )


def _read_signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _zero_unusable_samples(recording: Recording, chunk_size: int) -> Iterator[ComplexSamples]:
    """Yield chunks with unusable samples set to 0, which excludes calibration signals and preserves all offsets."""
    # The tag values alternate between True and False, starting with True.
    boundaries = [offset for offset, _ in recording.get_tag_values(UNUSABLE_KEY)] + [recording.sample_count]
    unusable_ranges = deque(zip(boundaries[::2], boundaries[1::2], strict=False))
    chunk_start = 0
    for samples in recording.read_chunks(chunk_size):
        chunk_stop = chunk_start + samples.shape[1]
        if unusable_ranges and unusable_ranges[0][0] < chunk_stop:
            samples = samples.copy()
        while unusable_ranges and unusable_ranges[0][0] < chunk_stop:
            start, stop = unusable_ranges[0]
            samples[:, max(0, start - chunk_start) : stop - chunk_start] = 0
            if stop > chunk_stop:
                break
            unusable_ranges.popleft()
        chunk_start = chunk_stop
        yield samples


def _validate_complex_chunks(name: str, chunks: Iterator[ComplexSamples]) -> Iterator[ComplexSamples]:
    """Yield `chunks`, and raise ValueError if the first nonzero chunk is real-valued.

    Real samples in a complex type, or duplicated in I and Q, would give a bearing of 0 degrees without a flag.
    """
    is_validated = False
    for samples in chunks:
        with np.errstate(invalid="ignore"):  # the estimator reports NaN itself
            if not is_validated and np.any(samples):
                _reject_real_samples(name, samples)
                is_validated = True
        yield samples


def _reject_real_samples(name: str, samples: ComplexSamples) -> None:
    if not np.any(samples.imag):
        raise ValueError(f"every imaginary part is 0, so {name} {REAL_SAMPLES_MESSAGE}")
    is_varying = np.any(samples != samples[:, :1])  # an idle ADC outputs the same constant for I and Q
    if is_varying and samples.size > 100 and np.array_equal(samples.real, samples.imag):
        raise ValueError(f"I and Q are the same, so {name} {REAL_SAMPLES_MESSAGE}")
