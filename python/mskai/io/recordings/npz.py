"""Reader for NumPy .npz files, in which one array holds the samples and scalars may hold the tuning."""

import errno
import math
import os
import re
import shutil
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ...messages.tags import StreamTag
from . import npy
from .archive import MAX_ARCHIVE_MEMBERS, list_zip_entries, translate_archive_errors
from .matlab_converter import DISK_SPACE_ERRNOS
from .recording import REAL_SAMPLES_MESSAGE, ReaderOptions, Recording, WarningCallback, validate_frequency_hz

# Matched in lower case without underscores. "freq" and "f0" are excluded, since they often denote a test tone.
_VARIABLE_PATTERN_BY_TAG_KEY = {
    "rx_rate": re.compile(r"fs|sr|(rx)?rate|samp(le|ling)?(rate|freq|frequency)(hz)?"),
    "rx_freq": re.compile(r"fc|rxfreq|(center|centre|carrier)freq(uency)?(hz)?"),
    "rx_time": re.compile(r"(unix|start|rx)?time|timestamp|t0"),
}
# Empirical: a Unix time outside this range (1973 to 2286) is in another unit.
_MIN_UNIX_TIME_S, _MAX_UNIX_TIME_S = 1e8, 1e10
# Resource limits. Noisy samples compress by about 3:1 at best, so a far higher ratio indicates other content.
MAX_DECOMPRESSED_BYTES = 2**35
_MAX_COMPRESSION_RATIO = 100
_MIN_DECOMPRESSION_LIMIT_BYTES = 2**28
# Empirical: pickled objects up to this size are assumed to be annotations, not samples.
_MAX_ANNOTATION_BYTES = 4096
_ZIP_LOCAL_HEADER_STRUCT = struct.Struct("<26xHH")


class ScratchFile:
    """An anonymous temporary file, which is deleted when this object is collected or the process is killed."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(prefix="mskai-")  # noqa: SIM115
        weakref.finalize(self, _close_ignoring_errors, self.file)


def _close_ignoring_errors(file: IO[bytes]) -> None:
    with suppress(OSError):  # close() retries the flush that failed on a full disk
        file.close()


def format_disk_space_error(name: str, error_number: int) -> str:
    """Format the message for a temporary copy of `name` that failed with errno `error_number`."""
    if error_number == errno.EFBIG:
        remedy = "raise the limit with ulimit -f, or set TMPDIR to a drive that takes larger files"
    else:
        remedy = "set TMPDIR to a directory with free space"
    return f"{name} cannot be unpacked in {tempfile.gettempdir()} ({os.strerror(error_number)}); {remedy}"


def compute_max_decompressed_bytes(compressed_bytes: int) -> int:
    """Return the maximum accepted decompressed size of a file of `compressed_bytes`."""
    return min(MAX_DECOMPRESSED_BYTES, max(_MIN_DECOMPRESSION_LIMIT_BYTES, _MAX_COMPRESSION_RATIO * compressed_bytes))


def read_npz(source: Path | ScratchFile, name: str, options: ReaderOptions, warn: WarningCallback) -> list[Recording]:
    """Read the file's only complex array, or one recording for each name in `options.variables`."""
    with translate_archive_errors(name), zipfile.ZipFile(_get_file(source)) as archive:
        entries = {entry.filename[:-4]: entry for entry in list_zip_entries(archive) if entry.filename.endswith(".npy")}
        if len(entries) > MAX_ARCHIVE_MEMBERS:
            raise ValueError(f"{name} holds more than {MAX_ARCHIVE_MEMBERS} arrays; save the samples alone")
        headers = {}
        for variable, entry in entries.items():
            with archive.open(entry) as file:
                headers[variable] = npy.read_npy_header(file, f"{variable} in {name}", entry.file_size)
        selected = _select_variables(name, headers, options)
        if not options.variables:
            _warn_about_skipped_containers(name, headers, entries, selected[0], warn)
        tags = _create_tags(name, _read_scalars(archive, headers), warn)
        if len(selected) > 1:
            options = replace(options, num_channels=1)
        recordings = []
        for variable in selected:
            label, header = f"{variable} in {name}", headers[variable]
            open_array = _create_array_opener(source, label, archive, entries[variable], header)
            recordings.append(
                replace(npy.create_recording_from_array(label, header, open_array, options, warn), tags=tags)
            )
    return recordings


def _select_variables(name: str, headers: dict[str, npy.NpyHeader], options: ReaderOptions) -> list[str]:
    arrays = {variable: header for variable, header in headers.items() if math.prod(header.shape) > 1}
    candidates = [variable for variable, header in arrays.items() if header.dtype.kind == "c"]
    candidates = [variable for variable in candidates if not _is_in_cell(variable)] or candidates
    listed_variables = candidates or list(arrays)
    listing = ", ".join(f"{variable} {arrays[variable].shape}" for variable in listed_variables[:12]) + ", ..." * (
        len(listed_variables) > 12
    )
    for variable in options.variables:
        if variable not in headers:
            raise ValueError(f"{name} has no variable {variable}; it has {listing or 'no array'}")
    if len(set(options.variables)) < len(options.variables):
        raise ValueError("--variable names an array twice; give a different array for each channel")
    if options.variables or len(candidates) == 1:
        return list(options.variables) or candidates
    if candidates:
        raise ValueError(
            f"{name} holds several complex arrays, {listing}: give --variable and the name of the samples, "
            "or one name for each channel"
        )
    if arrays:
        raise ValueError(
            f"{name} has no complex array, only {listing}: if those are I and Q, save i + 1j * q; "
            f"if not, it {REAL_SAMPLES_MESSAGE}"
        )
    raise ValueError(f"{name} holds no array of samples; save a complex array of (channels, samples)")


def _is_in_cell(variable: str) -> bool:
    """Test whether `variable` is inside a MATLAB cell array or struct array. Top-level arrays take precedence."""
    return "{" in variable


def _warn_about_skipped_containers(
    name: str,
    headers: dict[str, npy.NpyHeader],
    entries: dict[str, zipfile.ZipInfo],
    selected: str,
    warn: WarningCallback,
) -> None:
    """Warn about cell arrays and large pickled objects other than `selected`, which may also contain samples."""
    if cells := [variable for variable in headers if _is_in_cell(variable) and variable != selected]:
        warn(f"{name}: reading {selected}, and not the complex arrays in cells, such as {cells[0]}; see --variable")
    pickled = (variable for variable, header in headers.items() if header.dtype.hasobject)
    if large_objects := [variable for variable in pickled if entries[variable].file_size > _MAX_ANNOTATION_BYTES]:
        warn(
            f"{name}: reading {selected}, and not the Python objects in {large_objects[0]}; "
            "save any samples as plain arrays"
        )


def _create_array_opener(
    source: Path | ScratchFile, label: str, archive: zipfile.ZipFile, entry: zipfile.ZipInfo, header: npy.NpyHeader
) -> Callable[[], np.ndarray]:
    """Return a function that memory-maps `entry`.

    A compressed entry is first extracted to a temporary file, since reading its channels requires random access.
    """
    if entry.compress_type == zipfile.ZIP_STORED:
        with nullcontext(source.file) if isinstance(source, ScratchFile) else source.open("rb") as file:
            file.seek(entry.header_offset)
            header_offset = (
                entry.header_offset
                + _ZIP_LOCAL_HEADER_STRUCT.size
                + sum(_ZIP_LOCAL_HEADER_STRUCT.unpack(file.read(30)))
            )
            if header_offset + entry.file_size > file.seek(0, 2):
                raise zipfile.BadZipFile("an array ends outside the file")
        return partial(_open_array, source, header_offset, header)
    max_bytes = min(compute_max_decompressed_bytes(entry.compress_size), shutil.disk_usage(tempfile.gettempdir()).free)
    if entry.file_size > max_bytes:
        raise ValueError(
            f"{label} unpacks to {entry.file_size >> 20} MiB, beyond the {max_bytes >> 20} MiB that its compressed "
            "size and "
            f"the free space in {tempfile.gettempdir()} allow; save it without compression"
        )
    scratch = ScratchFile()
    try:
        with archive.open(entry) as member:
            shutil.copyfileobj(member, scratch.file)
        scratch.file.flush()
    except OSError as error:
        if error.errno in DISK_SPACE_ERRNOS:
            raise ValueError(format_disk_space_error(label, error.errno)) from None
        raise
    return partial(_open_array, scratch, 0, header)


def _open_array(source: Path | ScratchFile, header_offset: int, header: npy.NpyHeader) -> np.ndarray:
    return header.open_memmap(_get_file(source), header_offset)


def _get_file(source: Path | ScratchFile) -> Path | IO[bytes]:
    return source.file if isinstance(source, ScratchFile) else source


def _read_scalars(archive: zipfile.ZipFile, headers: dict[str, npy.NpyHeader]) -> dict[str, float]:
    scalars = {}
    for variable, header in headers.items():
        if header.dtype.kind in "fiu" and math.prod(header.shape) == 1:
            with archive.open(variable + ".npy") as file:
                data = file.read(header.header_size_bytes + header.data_size_bytes)
            scalars[variable] = float(np.frombuffer(data, header.dtype, 1, header.header_size_bytes)[0])
    return scalars


def _create_tags(name: str, scalars: dict[str, float], warn: WarningCallback) -> list[StreamTag]:
    tags: list[StreamTag] = []
    for key, pattern in _VARIABLE_PATTERN_BY_TAG_KEY.items():
        matches = {
            variable: value
            for variable, value in scalars.items()
            if pattern.fullmatch(_normalize_variable_name(variable))
        }
        if len(set(matches.values())) > 1:
            warn(f"{name}: {' and '.join(matches)} disagree, so neither is used")
        elif matches:
            variable, value = matches.popitem()
            if key == "rx_time":
                tags += [(0, key, (int(value), value % 1))] if _MIN_UNIX_TIME_S < value < _MAX_UNIX_TIME_S else []
            elif value:
                tags.append(
                    (0, key, validate_frequency_hz(f"{variable} in {name}", value, allow_negative=key == "rx_freq"))
                )
    return tags


def _normalize_variable_name(variable: str) -> str:
    """Remove any struct prefix and all underscores from `variable`, and convert it to lower case."""
    return variable.rpartition(".")[2].lower().replace("_", "")
