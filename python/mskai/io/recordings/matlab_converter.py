"""Script that writes the numeric variables of a .mat file to standard output in .npz format.

Its arguments are the source path and the maximum output size in bytes. The exit status and standard error describe any
failure. It imports nothing from the package, to start quickly.
"""

import errno
import math
import os
import sys
import threading
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

EXIT_H5PY_MISSING, EXIT_NO_DISK_SPACE, EXIT_INPUT_REJECTED = 13, 14, 15
DISK_SPACE_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
CORRUPT_FILE_MESSAGE = "is truncated, damaged or not a MATLAB file ({}); copy it again, or save it with -v7"
# Resource limits.
MAX_MATLAB_VALUES = 2**26  # for files before version 7.3, whose variables are loaded into memory
_MAX_ADDRESS_SPACE_BYTES = 2**33  # the size of a struct is unknown until it is loaded
_MAX_CHUNK_VALUES = 2**20
_TOO_LARGE_MESSAGE = "unpacks to more than {}; save the samples alone, with -v7.3 -nocompression"

VariableIterator = Iterator[tuple[str, Any]]


class _SizeLimitError(Exception):
    pass


def _convert_to_npz(source_path: str, output_file: IO[bytes], max_bytes: int) -> None:
    with open(source_path, "rb") as file:
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
    remaining_bytes = max_bytes
    with zipfile.ZipFile(output_file, "w") as archive:
        for name, array in (
            _read_hdf5_variables(source_path) if is_hdf5 else _read_scipy_variables(source_path, max_bytes)
        ):
            dtype = np.dtype(np.complex64 if _is_complex(array) else float)
            # MATLAB gives a vector two dimensions. HDF5 lists them in reverse.
            shape = tuple(length for length in array.shape[:: -1 if is_hdf5 else 1] if length != 1)
            remaining_bytes -= math.prod(shape) * dtype.itemsize
            if remaining_bytes < 0:
                raise _SizeLimitError(f"{max_bytes >> 20} MiB")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": is_hdf5, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for chunk in _iter_chunks(array, ()):
                    values = chunk["real"] + 1j * chunk["imag"] if chunk.dtype.names else chunk
                    member.write(values.astype(dtype).tobytes())


def _iter_chunks(array: Any, index: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Yield the values of `array[index]` in C order, at most `_MAX_CHUNK_VALUES` at a time."""
    length, *inner_shape = array.shape[len(index) :]
    step = _MAX_CHUNK_VALUES // max(1, math.prod(inner_shape))
    for start in range(0, length, step or 1):
        if step:
            yield array[(*index, slice(start, start + step))]
        else:
            yield from _iter_chunks(array, (*index, start))


def _read_scipy_variables(source_path: str, max_bytes: int) -> VariableIterator:
    from scipy.io import loadmat, whosmat

    max_values = min(MAX_MATLAB_VALUES, max_bytes // 8)
    if sum(math.prod(shape) for _, shape, _ in whosmat(source_path, appendmat=False)) > max_values:
        raise _SizeLimitError(f"{max_values} values")
    yield from _flatten_struct("", loadmat(source_path, appendmat=False, simplify_cells=True))


def _flatten_struct(prefix: str, struct: dict[str, Any]) -> VariableIterator:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flatten_struct(f"{prefix}{name}.", value)
        elif name.startswith("__"):  # metadata added by loadmat
            continue
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.hasobject):
            cells = value if isinstance(value, list) else value.ravel("F")
            cells_by_name = {f"{name}{{{number}}}": cell for number, cell in enumerate(cells, 1)}
            yield from _select_complex_arrays(_flatten_struct(prefix, cells_by_name))
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "fiuc":
            yield prefix + name, np.atleast_1d(value)


def _read_hdf5_variables(source_path: str) -> VariableIterator:
    import h5py

    with h5py.File(source_path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            if not name.startswith("#") and isinstance(file[name], h5py.Dataset):
                yield from _flatten_hdf5_item(name.replace("/", "."), file[name])


def _flatten_hdf5_item(name: str, item: Any) -> VariableIterator:
    import h5py

    if isinstance(item, h5py.Group):  # a struct in a cell
        for field, value in item.items():
            yield from _flatten_hdf5_item(f"{name}.{field}", value)
    elif "MATLAB_empty" in item.attrs or not item.shape or item.attrs.get("MATLAB_class") == b"char":
        return
    elif h5py.check_dtype(ref=item.dtype):
        for number, reference in enumerate(item[()].ravel(), 1):
            yield from _select_complex_arrays(_flatten_hdf5_item(f"{name}{{{number}}}", item.file[reference]))
    elif item.dtype.kind in "fiu" or item.dtype.names == ("real", "imag"):
        yield name, item


def _select_complex_arrays(variables: VariableIterator) -> VariableIterator:
    """Keep only the complex arrays of a cell array, since its scalars are not the tuning of the entire file."""
    return ((name, array) for name, array in variables if array.size > 1 and _is_complex(array))


def _is_complex(array: Any) -> bool:
    return bool(array.dtype.names) or array.dtype.kind == "c"


def _exit_on_eof(descriptor: int) -> None:
    os.read(descriptor, 1)
    os._exit(1)


def _run_conversion(source_path: str, max_bytes: str) -> tuple[int, str]:
    """Convert `source_path` under the resource limits, and return the exit status and the error message."""
    if os.name == "posix":  # on Windows, a blocking read of standard input can stall library loading
        threading.Thread(target=_exit_on_eof, args=[sys.stdin.fileno()], daemon=True).start()
    if sys.platform == "linux":
        import resource

        if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_AS, (_MAX_ADDRESS_SPACE_BYTES, _MAX_ADDRESS_SPACE_BYTES))
    try:
        with open(sys.stdout.fileno(), "wb", closefd=False) as output_file:
            _convert_to_npz(source_path, output_file, int(max_bytes))
    except _SizeLimitError as error:
        return EXIT_INPUT_REJECTED, _TOO_LARGE_MESSAGE.format(error)
    except MemoryError:
        return EXIT_INPUT_REJECTED, _TOO_LARGE_MESSAGE.format(
            "fits in memory"
        ) + "; if the file is small, it is damaged"
    except Exception as error:  # SciPy and h5py raise many exception types for a corrupt file
        if isinstance(error, ModuleNotFoundError) and error.name == "h5py":
            return EXIT_H5PY_MISSING, ""
        if isinstance(error, OSError) and error.errno in DISK_SPACE_ERRNOS:
            return EXIT_NO_DISK_SPACE, str(error.errno)
        return EXIT_INPUT_REJECTED, CORRUPT_FILE_MESSAGE.format(ascii(str(error))[1:-1][:200])
    return 0, ""


if __name__ == "__main__":
    status, error_text = _run_conversion(*sys.argv[1:])
    print(error_text, file=sys.stderr)
    sys.exit(status)
