"""Reader for MATLAB .mat files, through a temporary .npz file.

A subprocess does the conversion, because SciPy's reader can crash on a corrupt file and loads entire variables into
memory.
"""

import os
import signal
import subprocess
import sys
from pathlib import Path

from . import matlab_converter, npz
from .recording import ReaderOptions, Recording, WarningCallback

MATLAB_SIGNATURE = b"MATLAB "
# Resource limits: a corrupt file can make the reader loop indefinitely. A valid file is read many times faster.
_BASE_TIMEOUT_S = 60
_MIN_BYTES_PER_S = 1e6
# Exit statuses of a process that Linux kills for exceeding its memory or CPU time. Windows has neither signal.
_RESOURCE_LIMIT_STATUSES = [-getattr(signal, name) for name in ("SIGKILL", "SIGXCPU") if hasattr(signal, name)]


def read_matlab(path: Path, options: ReaderOptions, warn: WarningCallback) -> list[Recording]:
    """Read the file's only complex array, or those in `options.variables`. Struct fields are named `struct.field`."""
    size_bytes, scratch = path.stat().st_size, npz.ScratchFile()
    command = [
        sys.executable,
        matlab_converter.__file__,
        str(path.absolute()),
        str(npz.compute_max_decompressed_bytes(size_bytes)),
    ]
    status, error_text = _run_converter(command, scratch, _BASE_TIMEOUT_S + size_bytes / _MIN_BYTES_PER_S)
    if status == 0:
        return npz.read_npz(scratch, str(path), options, warn)
    if status == matlab_converter.EXIT_H5PY_MISSING:
        raise ModuleNotFoundError(f"{path} is a version 7.3 MAT-file, which requires h5py", name="h5py")
    if status == matlab_converter.EXIT_NO_DISK_SPACE:
        raise ValueError(npz.format_disk_space_error(str(path), int(error_text)))
    if status == matlab_converter.EXIT_INPUT_REJECTED:
        raise ValueError(f"{path} {error_text}")
    if status in _RESOURCE_LIMIT_STATUSES:
        raise ValueError(f"reading {path} exceeded the system's memory or CPU time limit; save the file with -v7.3")
    raise ValueError(f"{path} {matlab_converter.CORRUPT_FILE_MESSAGE.format('the reader failed')}")


def _run_converter(command: list[str], scratch: npz.ScratchFile, timeout_s: float) -> tuple[int, str]:
    """Run the converter, and return its exit status and the last line of its standard error.

    The converter exits when its standard input closes, so it cannot outlive this process.
    """
    read_descriptor, write_descriptor = os.pipe()
    try:
        process = subprocess.run(
            command, stdin=read_descriptor, stdout=scratch.file, stderr=subprocess.PIPE, timeout=timeout_s, check=False
        )
    except subprocess.TimeoutExpired:
        return 1, ""
    finally:
        os.close(read_descriptor)
        os.close(write_descriptor)
    return process.returncode, process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
