"""Writing of output files: atomic replacement, protection of files of another type, and advisory locks."""

import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

# What the first `_SIGNATURE_SIZE_BYTES` of a file of each type match.
_SIGNATURES_BY_FILE_TYPE = {
    "html": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)",
    "png": rb"\x89PNG",
    "jpg": rb"\xff\xd8\xff",
    "jpeg": rb"\xff\xd8\xff",
    "pdf": rb"%PDF",
    "svg": rb"(?s)\s*(<.*)?<svg",
    "response": rb'(?s).*"gr-mskai response"',
    "study table": rb".*,num_channels,.*,version\b",
}
_SIGNATURE_SIZE_BYTES = 1024
_TEMPORARY_NAME_FORMAT = ".mskai-{}.tmp"


def validate_output_path(path: Path, file_type: str, option: str) -> None:
    """Check that `write_atomically` can write `path`, and would replace only an empty file or one of `file_type`.

    Args:
        path: Output file, which need not exist.
        file_type: An image or HTML suffix without its dot, "response" or "study table".
        option: The command-line option that gave `path`, for the error message.

    Raises:
        ValueError: `path` is not writable, or holds a file of another type.
    """
    target = Path(os.path.realpath(path))
    if path.is_file():
        with path.open("rb") as file:
            prefix = file.read(_SIGNATURE_SIZE_BYTES)
        if prefix and not re.match(_SIGNATURES_BY_FILE_TYPE[file_type], prefix):
            raise ValueError(
                f"{option} would overwrite {path}, which is not of the type '{file_type}'; give {option} another name"
            )
    directory = next(parent for parent in (*target.parents, target) if parent.exists())
    can_create = _is_stream(path) or (directory.is_dir() and os.access(directory, os.W_OK | os.X_OK))
    if path.is_dir() or not can_create or (path.exists() and not os.access(path, os.W_OK)):
        raise ValueError(f"cannot write {path}; give {option} a writable file in a writable directory")


def write_atomically(path: Path, contents: bytes) -> None:
    """Write a temporary file and rename it to `path`, so that a failure leaves an existing file unchanged.

    Args:
        path: Output file. Symbolic links are followed, missing directories are created, and the permissions of an
            existing file are kept. A pipe or a device is written directly.
        contents: The complete file.

    Raises:
        OSError: The file cannot be written.
    """
    if _is_stream(path):
        path.write_bytes(contents)
        return
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary_path = target.with_name(_TEMPORARY_NAME_FORMAT.format(secrets.token_hex(4)))
    with _register_directory_writer(target.parent):
        try:
            with temporary_path.open("xb") as file:
                file.write(contents)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary_path)
            temporary_path.replace(target)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        finally:
            temporary_path.unlink(missing_ok=True)


def try_lock_file(descriptor: int) -> bool:
    """Take an exclusive advisory lock until `descriptor` is closed. Return False if another descriptor has a lock.

    On a platform or file system without such locks, the result is True.
    """
    try:
        if sys.platform != "win32":
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def _is_stream(path: Path) -> bool:
    return path.is_fifo() or path.is_char_device()


@contextmanager
def _register_directory_writer(directory: Path) -> Iterator[None]:
    """Hold a shared lock on `directory`. If no other writer holds one, delete the temporary files of killed writers."""
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = os.open(directory, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            if try_lock_file(descriptor):
                for stale_path in directory.glob(_TEMPORARY_NAME_FORMAT.format("[0-9a-f]" * 8)):
                    with suppress(OSError):
                        stale_path.unlink()
            if sys.platform != "win32":
                fcntl.flock(descriptor, fcntl.LOCK_SH)
        yield
