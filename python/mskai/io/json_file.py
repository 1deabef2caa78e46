"""Size-limited reading of small files, and the versioned JSON container for measurements."""

import json
import reprlib
import time
from pathlib import Path
from typing import Any

from .dates import format_utc_date
from .output_file import write_atomically


def read_file_bytes(path: Path, max_size_mb: int) -> bytes:
    """Read a file of at most `max_size_mb` MiB.

    Raises:
        OSError: The file cannot be read.
        ValueError: The path is a FIFO, or the file exceeds the limit.
    """
    if path.is_fifo():  # Opening a FIFO blocks until a writer connects.
        raise ValueError("the path is a pipe, not a file")
    with path.open("rb") as file:
        contents = file.read(max_size_mb * 2**20 + 1)
    if len(contents) > max_size_mb * 2**20:
        raise ValueError(f"the file is over {max_size_mb} MB, the size limit of its format")
    return contents


def parse_versioned_json(contents: bytes, format_name: str, latest_version: int) -> dict[str, Any]:
    """Parse a JSON object and validate its "format" and "version" entries.

    Raises:
        ValueError: The JSON is invalid or repeats a key, "format" is not `format_name`, or "version" is not in
            1..`latest_version`.
    """
    try:
        document = json.loads(contents, object_pairs_hook=_build_unique_key_dict)
    except json.JSONDecodeError as error:
        raise ValueError(f"invalid JSON at line {error.lineno}, column {error.colno} ({error.msg})") from None
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start} is not valid {error.encoding}; save the file as UTF-8") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    if not isinstance(document, dict) or document.get("format") != format_name:
        raise ValueError(f'the entry "format": "{format_name}" is missing')
    version = document.get("version")
    if isinstance(version, str):
        raise ValueError(f"version is the string {reprlib.repr(version)}: write numbers without quotes")
    if version not in range(1, latest_version + 1):
        raise ValueError(f"version is {reprlib.repr(version)}, but this gr-mskai reads versions 1 to {latest_version}")
    return document


def write_versioned_json(path: Path, format_name: str, version: int, entries: dict[str, Any]) -> bytes:
    """Atomically write `entries` as JSON, preceded by the format, version and UTC date. Return the bytes written."""
    date = format_utc_date(time.time())
    document = {"format": format_name, "version": version, "date": date} | entries
    contents = (json.dumps(document, indent=2) + "\n").encode()
    write_atomically(path, contents)
    return contents


def _build_unique_key_dict(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    json_object: dict[str, Any] = {}
    for key, value in pairs:
        if key in json_object:
            raise ValueError(f"the key {reprlib.repr(key)} appears twice in one object")
        json_object[key] = value
    return json_object
