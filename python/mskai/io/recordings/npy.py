"""Reader for NumPy .npy files, and for the arrays inside .npz and .mat files."""

import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from tokenize import TokenError
from typing import IO, NamedTuple

import numpy as np

from ...util.validation import MAX_CHANNELS
from . import layout_check
from .raw import compute_block_length
from .recording import REAL_SAMPLES_MESSAGE, ComplexSamples, ReaderOptions, Recording, WarningCallback

NPY_SIGNATURE = b"\x93NUMPY"
_MAX_HEADER_BYTES = 10_000  # resource limit


class NpyHeader(NamedTuple):
    """The parsed header of a .npy file, and its size."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    header_size_bytes: int

    @property
    def data_size_bytes(self) -> int:
        """Size of the array data."""
        return math.prod(self.shape) * self.dtype.itemsize

    def open_memmap(self, file: Path | IO[bytes], header_offset: int = 0) -> np.ndarray:
        """Memory-map the array whose header starts at byte `header_offset` of `file`."""
        return np.memmap(
            file,
            self.dtype,
            "r",
            header_offset + self.header_size_bytes,
            self.shape,
            "F" if self.fortran_order else "C",
        )


def read_npy(path: Path, options: ReaderOptions, warn: WarningCallback) -> Recording:
    """Read a file written by `numpy.save`."""
    with path.open("rb") as file:
        header = read_npy_header(file, str(path), path.stat().st_size)
    trailing_bytes = path.stat().st_size - header.header_size_bytes - header.data_size_bytes
    if trailing_bytes and not header.dtype.hasobject:
        warn(
            f"{path} has {trailing_bytes} bytes after its array, which are not read; "
            "if several arrays were saved into it, concatenate them and save the result"
        )
    return create_recording_from_array(str(path), header, lambda: header.open_memmap(path), options, warn)


def read_npy_header(file: IO[bytes], name: str, file_size_bytes: int) -> NpyHeader:
    """Parse the header at the current position of `file`, and raise ValueError if it is corrupt or data is missing."""
    try:
        version = np.lib.format.read_magic(file)
        start = file.tell()
        if int.from_bytes(file.read(2 if version == (1, 0) else 4), "little") > _MAX_HEADER_BYTES:
            raise ValueError(f"its header is longer than {_MAX_HEADER_BYTES} bytes")
        file.seek(start)
        parse_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy warns about old or corrupt headers
            shape, fortran_order, dtype = parse_header(file)
        header = NpyHeader(shape, fortran_order, dtype, file.tell())
        if min(header.shape, default=0) < 0:
            raise ValueError(f"its shape is {header.shape}")
    except (ValueError, TypeError, SyntaxError, TokenError, OverflowError) as error:
        raise ValueError(f"{name} is not a plain NumPy array ({error}); save it again with numpy.save") from None
    if not header.dtype.hasobject and header.header_size_bytes + header.data_size_bytes > file_size_bytes:
        raise ValueError(f"{name} is truncated; copy or save it again")
    return header


def create_recording_from_array(
    name: str, header: NpyHeader, open_array: Callable[[], np.ndarray], options: ReaderOptions, warn: WarningCallback
) -> Recording:
    """Create a recording from a stored complex array.

    Args:
        name: Label for messages.
        header: Header of the array, whose shape is (M, n), (n, M), (frames, M, snapshots) or 1-D.
        open_array: Returns a new memory map of the array.
        options: Resolve the channel axis and, for a 1-D array, the layout.
        warn: Receives a warning if the layout is implausible.

    Raises:
        ValueError: The array is empty or not complex, or its channel axis is ambiguous.
    """
    _validate_sample_array(name, header)
    shape, value_count = header.shape, math.prod(header.shape)
    if len(shape) == 1:
        num_channels = _infer_vector_channel_count(name, value_count, options)
        sample_count = value_count // num_channels
        block_length = compute_block_length(name, sample_count, options)
        layout_check.check_channel_layout(
            name,
            lambda start, count: open_array()[start : start + count],
            num_channels,
            sample_count,
            block_length,
            warn,
        )
        shape = (
            (sample_count, num_channels)
            if block_length == 1
            else (sample_count // block_length, num_channels, block_length)
        )
        axis = 1
    elif len(shape) == 2:
        axis = _infer_channel_axis(name, shape, options) if options.channel_axis is None else options.channel_axis
    else:
        _validate_frame_shape(name, shape, options)
        axis = 1
    sample_count = value_count // shape[axis]

    def read_chunks(chunk_size: int) -> Iterator[ComplexSamples]:
        for start in range(0, sample_count, chunk_size):
            # Reopen the memory map for each chunk, since an open map keeps every accessed page resident.
            samples = _slice_samples(open_array().reshape(shape), axis, start, start + chunk_size)
            with np.errstate(over="ignore", invalid="ignore"):  # the estimator reports infinite samples itself
                samples = np.array(samples, np.complex64)
            yield samples

    return Recording(
        name, shape[axis], sample_count, read_chunks, frame_length=shape[2] if len(header.shape) == 3 else None
    )


def _validate_sample_array(name: str, header: NpyHeader) -> None:
    if header.dtype.hasobject:
        raise ValueError(f"{name} is not a plain NumPy array, but holds Python objects; save a complex array")
    if header.dtype.kind in "fiu":
        raise ValueError(f"{name} ({header.dtype}) {REAL_SAMPLES_MESSAGE}; if I and Q are separate, save i + 1j * q")
    if header.dtype.kind != "c" or not 1 <= len(header.shape) <= 3:
        raise ValueError(f"{name} holds {header.dtype} of shape {header.shape}; save complex (channels, samples)")
    if not header.data_size_bytes:
        raise ValueError(f"{name} is empty: its shape is {header.shape}")


def _slice_samples(array: np.ndarray, axis: int, start: int, stop: int) -> np.ndarray:
    """Return samples `start` to `stop` of every channel, shape (M, n)."""
    if array.ndim == 2:
        return np.moveaxis(array, axis, 0)[:, start:stop]
    frame_count, num_channels, num_snapshots = array.shape
    index = np.arange(start, min(stop, frame_count * num_snapshots))
    return array[index // num_snapshots, np.arange(num_channels)[:, None], index % num_snapshots]


def _infer_vector_channel_count(name: str, value_count: int, options: ReaderOptions) -> int:
    if options.num_channels is None:
        return value_count if options.num_snapshots == 1 and value_count <= MAX_CHANNELS else 1
    if value_count % options.num_channels:
        raise ValueError(
            f"the {value_count} samples of {name} do not divide among {options.num_channels} channels; check --channels"
        )
    return options.num_channels


def _validate_frame_shape(name: str, shape: tuple[int, ...], options: ReaderOptions) -> None:
    is_unambiguous = options.channel_axis == 1 or (options.channel_axis is None and shape[1] != shape[2])
    if options.num_snapshots not in (None, shape[2]) or not is_unambiguous:
        raise ValueError(
            f"the orientation of {name} is ambiguous: its shape {shape} must be "
            f"(frames, channels, {options.num_snapshots or 'N'}), confirmed by --channel-axis 1 if the last two are "
            "equal"
        )


def _infer_channel_axis(name: str, shape: tuple[int, ...], options: ReaderOptions) -> int:
    """Return the only axis that can be the channel axis. Being the shorter axis is not sufficient evidence."""
    if options.num_channels is None:
        axes = [axis for axis in (0, 1) if shape[axis] <= MAX_CHANNELS]
        if len(axes) == 2:
            axes = [
                axis for axis in axes if shape[axis] > 1 and shape[1 - axis] >= (options.num_snapshots or 1)
            ] or axes
    else:
        axes = [axis for axis in (0, 1) if shape[axis] == options.num_channels]
    if not axes:
        expected_count = options.num_channels or f"at most {MAX_CHANNELS}"
        raise ValueError(f"neither axis of {name}, of shape {shape}, has {expected_count} channels")
    if len(axes) == 2:
        raise ValueError(
            f"the orientation of {name}, of shape {shape}, is ambiguous: "
            "give --channel-axis 0 if each row is a channel, or 1 if each column is"
        )
    return axes[0]
