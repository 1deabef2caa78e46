"""One read-only interface to the files of a directory and the members of a zip or tar archive.

The sigmf library's archive reader is not used: it decompresses archives into memory, and reads only one recording from
each.
"""

import errno
import glob
import lzma
import posixpath
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

# Resource limits. The metadata limit is per recording; parsed metadata needs many times its file size in memory.
MAX_ARCHIVE_MEMBERS = 10_000
MAX_METADATA_BYTES = 2**26
_MAX_TAR_HEADER_BYTES = 2**20
_TAR_HEADER_TYPES = (tarfile.XHDTYPE, tarfile.XGLTYPE, b"X", tarfile.GNUTYPE_LONGNAME, tarfile.GNUTYPE_LONGLINK)


class DirectoryContainer:
    """Files on disk, addressed by names relative to the directory `path`."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def format_member_name(self, name: str) -> str:
        """Return the label of file `name` for messages."""
        return str(self.path / name)

    def get_size_bytes(self, name: str) -> int | None:
        """Return the size of file `name`, or None if it does not exist."""
        file = self.path / name
        return file.stat().st_size if file.is_file() else None

    def find_members(self, base_name: str) -> list[str]:
        """List the files named `base_name` in the immediate subdirectories."""
        return sorted(f"{file.parent.name}/{base_name}" for file in self.path.glob(f"*/{glob.escape(base_name)}"))

    @contextmanager
    def open_member(self, name: str) -> Iterator[IO[bytes]]:
        """Open file `name` for binary reading."""
        with (self.path / name).open("rb") as file:
            yield file


class ArchiveContainer:
    """Members of a zip or tar archive, read without extraction.

    Members whose names end in one of `metadata_suffixes` count toward `MAX_METADATA_BYTES`.
    """

    def __init__(self, path: Path, metadata_suffixes: tuple[str, ...]) -> None:
        self.path = path
        self.member_sizes_bytes: dict[str, int] = {}
        self._tar_info_by_name: dict[str, tarfile.TarInfo] = {}
        with path.open("rb") as file:
            self._is_zip = file.read(4) == b"PK\x03\x04"
        metadata_bytes = 0
        with translate_archive_errors(str(path)):
            # Check the limits during iteration, since skipping a member of a compressed archive decompresses it.
            for count, (name, size_bytes) in enumerate(
                self._list_zip_members() if self._is_zip else self._list_tar_members()
            ):
                if count == MAX_ARCHIVE_MEMBERS:
                    raise ValueError(
                        f"{path} holds more than {MAX_ARCHIVE_MEMBERS} files; unpack those of one recording"
                    )
                if size_bytes is not None:
                    self.member_sizes_bytes[name] = size_bytes
                    metadata_bytes += size_bytes if name.lower().endswith(metadata_suffixes) else 0
                    check_metadata_size(str(path), metadata_bytes)

    def _list_zip_members(self) -> Iterator[tuple[str, int | None]]:
        with zipfile.ZipFile(self.path) as archive:
            yield from ((entry.filename, entry.file_size) for entry in list_zip_entries(archive))

    def _list_tar_members(self) -> Iterator[tuple[str, int | None]]:
        with tarfile.open(self.path, tarinfo=_BoundedTarInfo) as tar:
            for member in tar:
                name = member.name.removeprefix("./")
                if member.isfile():
                    self._tar_info_by_name[name] = member
                yield name, member.size if member.isfile() else None
            # tarfile treats a missing header as the end of the archive, and stops before the gzip checksum.
            padding = tar.fileobj.read(2**20) if tar.fileobj else b""
            if len(padding) < tarfile.BLOCKSIZE or any(padding):
                raise tarfile.ReadError("missing end-of-archive marker")

    def format_member_name(self, name: str) -> str:
        """Return the label of member `name` for messages."""
        return f"{name} in {self.path}"

    def get_size_bytes(self, name: str) -> int | None:
        """Return the uncompressed size of member `name`, or None if it does not exist."""
        return self.member_sizes_bytes.get(name)

    def find_members(self, base_name: str) -> list[str]:
        """List the members named `base_name` in any directory."""
        return [name for name in self.member_sizes_bytes if posixpath.basename(name) == base_name]

    @contextmanager
    def open_member(self, name: str) -> Iterator[IO[bytes]]:
        """Open member `name` with a separate file handle, since seeks on a shared handle would repeat decompression."""
        with translate_archive_errors(str(self.path)):
            if self._is_zip:
                with zipfile.ZipFile(self.path) as archive, archive.open(name) as file:
                    yield file
            else:
                with tarfile.open(self.path) as tar:
                    member = tar.extractfile(self._tar_info_by_name[name])
                    assert member is not None
                    yield member


class _BoundedTarInfo(tarfile.TarInfo):
    """Limits the size of long names and extended headers, which tarfile reads into memory without a bound."""

    def _proc_member(self, tar: tarfile.TarFile) -> tarfile.TarInfo:
        if self.size < 0 or (self.type in _TAR_HEADER_TYPES and self.size > _MAX_TAR_HEADER_BYTES):
            raise tarfile.TarError(f"invalid header size of {self.size} bytes")
        base: Any = super()
        return base._proc_member(tar)


def check_metadata_size(name: str, size_bytes: int) -> None:
    """Raise ValueError if `size_bytes` exceeds `MAX_METADATA_BYTES`."""
    if size_bytes > MAX_METADATA_BYTES:
        raise ValueError(
            f"{name} has {size_bytes >> 20} MiB of metadata, and the limit is {MAX_METADATA_BYTES >> 20} MiB; "
            "remove its annotations"
        )


def list_zip_entries(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """List the central directory of `archive`, and raise BadZipFile if it is corrupt.

    The directory has no checksum, and an entry with a corrupt length field hides the entries that follow it.
    """
    entries = archive.infolist()
    if any(b"PK\1\2" in entry.orig_filename.encode() + entry.extra + entry.comment for entry in entries):
        raise zipfile.BadZipFile("corrupt central directory")
    return entries


def compute_natural_sort_key(name: str) -> list[str | int]:
    """Split `name` into alternating text and integers, so that ch2 sorts before ch10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]


@contextmanager
def translate_archive_errors(name: str) -> Iterator[None]:
    """Convert the standard library's exceptions for a corrupt archive to a ValueError that includes `name`."""
    try:
        yield
    except (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, OSError, UnicodeError) as error:
        # gzip and bz2 raise OSError for bad data, and a damaged offset makes a seek invalid.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        detail = str(error).partition("\n")[0].rstrip(":")
        raise ValueError(f"{name} is truncated, damaged or not an archive ({detail}); copy it again") from None
    except RuntimeError as error:  # raised by zipfile for encryption or an unsupported compression method
        raise ValueError(f"{name} cannot be read without extraction ({error}); extract the archive first") from None
