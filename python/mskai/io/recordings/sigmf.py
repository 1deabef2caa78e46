"""Reader for SigMF recordings, collections and archives."""

import hashlib
import posixpath
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ...util.validation import MAX_CHANNELS
from . import kraken, sigmf_metadata
from .archive import ArchiveContainer, DirectoryContainer, check_metadata_size, compute_natural_sort_key
from .recording import ComplexSamples, Recording, WarningCallback, Waypoint, compute_sample_count
from .sigmf_extensions import SigmfFields
from .sigmf_metadata import SigmfMetadata

SIGMF_META_SUFFIX, SIGMF_DATA_SUFFIX, SIGMF_COLLECTION_SUFFIX = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVE_SUFFIXES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_READ_SIZE_BYTES = 2**20  # resource limit


class SigmfCollection(NamedTuple):
    """The fields of a collection, and the names of its metadata files within its directory or archive."""

    fields: SigmfFields
    stream_names: Sequence[str] = ()
    waypoints: Sequence[Waypoint] = ()


def read_sigmf_json(container: DirectoryContainer | ArchiveContainer, name: str) -> Any:
    """Read and parse the collection or metadata file `name`."""
    size_bytes = container.get_size_bytes(name)
    if size_bytes is None:
        raise ValueError(
            f"{container.format_member_name(name)} is missing; SigMF samples cannot be read without their metadata"
        )
    check_metadata_size(container.format_member_name(name), size_bytes)
    with container.open_member(name) as file:
        return sigmf_metadata.parse_sigmf_json(file.read(size_bytes + 1), container.format_member_name(name))


def read_sigmf_collection(container: DirectoryContainer | ArchiveContainer, name: str) -> SigmfCollection:
    """Read the collection file `name`. The outer "collection" key is optional, since some writers omit it."""
    label, document = container.format_member_name(name), read_sigmf_json(container, name)
    try:
        fields = document.get("collection", document)
        stems = [_get_stream_stem(stream) for stream in fields["core:streams"]]
    except (LookupError, TypeError, AttributeError):
        stems = []
    if not stems:
        raise ValueError(f"{label} names no recordings under collection, core:streams")
    if len(stems) > MAX_CHANNELS:
        raise ValueError(f"{label} has {len(stems)} recordings, but the limit is {MAX_CHANNELS} channels")
    stream_names = [_find_stream(container, posixpath.dirname(name), stem + SIGMF_META_SUFFIX) for stem in stems]
    try:
        return SigmfCollection(fields, stream_names, kraken.parse_kraken_waypoints(fields))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label}: {error}") from None


def _find_stream(container: DirectoryContainer | ArchiveContainer, directory: str, file_name: str) -> str:
    """Locate a stream's metadata file, in the `directory` of its collection or else in a unique other directory."""
    name = posixpath.normpath(posixpath.join(directory, file_name))
    if container.get_size_bytes(name) is not None:
        return name
    matches = container.find_members(posixpath.basename(name))
    if len(matches) > 1:
        raise ValueError(
            f"{container.format_member_name(matches[0])} and {matches[1]} have the same name; "
            "move the one that belongs to the collection into the collection's directory"
        )
    return matches[0] if matches else name


def find_parent_collection(
    container: DirectoryContainer | ArchiveContainer, name: str, document: Any, warn: WarningCallback
) -> SigmfCollection:
    """Return the collection that metadata `document` refers to, or an empty collection.

    The collection must be in the same directory and must list `name`. Only the collection has the waypoints of a moving
    array; without them, the first heading would be applied to the entire recording.
    """
    try:
        stem = document["global"]["core:collection"].removesuffix(SIGMF_COLLECTION_SUFFIX)
    except (LookupError, TypeError, AttributeError):
        return SigmfCollection({})
    collection_name = posixpath.join(posixpath.dirname(name), posixpath.basename(stem) + SIGMF_COLLECTION_SUFFIX)
    try:
        collection = (
            SigmfCollection({})
            if container.get_size_bytes(collection_name) is None
            else read_sigmf_collection(container, collection_name)
        )
    except ValueError as error:
        warn(f"{error}; reading {container.format_member_name(name)} without it")
        return SigmfCollection({})
    return collection if name in collection.stream_names else SigmfCollection({})


def _get_stream_stem(stream: Any) -> str:
    """Return the base name of a `core:streams` entry: an object with a name, a (name, hash) pair, or a string."""
    name = stream["name"] if isinstance(stream, dict) else stream if isinstance(stream, str) else stream[0]
    return name.removesuffix(SIGMF_META_SUFFIX)


def resolve_sigmf_path(path: Path) -> Path | None:
    """Return the path for `read_sigmf` if `path` is a SigMF file or a recording's base name, and otherwise None."""
    if path.name.lower().endswith((SIGMF_META_SUFFIX, SIGMF_COLLECTION_SUFFIX, *_ARCHIVE_SUFFIXES)):
        return path
    if path.name.endswith(SIGMF_DATA_SUFFIX):
        return path.with_suffix(SIGMF_META_SUFFIX)
    meta_path = Path(f"{path}{SIGMF_META_SUFFIX}")
    return meta_path if not path.is_file() and meta_path.is_file() else None


def read_sigmf(path: Path, warn: WarningCallback) -> list[Recording]:
    """Read the recordings of a metadata file, collection or archive, in channel order."""
    container: DirectoryContainer | ArchiveContainer
    if path.name.lower().endswith(_ARCHIVE_SUFFIXES):
        container = ArchiveContainer(path, (SIGMF_META_SUFFIX, SIGMF_COLLECTION_SUFFIX))
        collection, names = _list_archive_recordings(container, warn)
    elif path.name.lower().endswith(SIGMF_COLLECTION_SUFFIX):
        container = DirectoryContainer(path.parent)
        collection = read_sigmf_collection(container, path.name)
        names = collection.stream_names
    else:
        container, collection, names = DirectoryContainer(path.parent), None, [path.name]
    if len(names) > MAX_CHANNELS:
        raise ValueError(f"{path} has {len(names)} recordings, but the limit is {MAX_CHANNELS} channels")
    if len(set(names)) < len(names):
        raise ValueError(f"{path} names a recording twice; list a different recording for each channel")
    check_metadata_size(str(path), sum(container.get_size_bytes(name) or 0 for name in names))
    return [_read_recording(container, name, collection, warn) for name in names]


def _list_archive_recordings(
    archive: ArchiveContainer, warn: WarningCallback
) -> tuple[SigmfCollection | None, Sequence[str]]:
    """Return the archive's first collection, if any, and the names of the metadata files to read."""
    # macOS adds an AppleDouble file, named ._*, for each archived file.
    members = [name for name in archive.member_sizes_bytes if not posixpath.basename(name).startswith("._")]
    # Include data files without metadata, so that they raise an error instead of silently dropping a channel.
    stems = {posixpath.splitext(name)[0] for name in members if name.endswith((SIGMF_META_SUFFIX, SIGMF_DATA_SUFFIX))}
    names = sorted((stem + SIGMF_META_SUFFIX for stem in stems), key=compute_natural_sort_key)
    collection_name = next((name for name in members if name.endswith(SIGMF_COLLECTION_SUFFIX)), None)
    if collection_name is None:
        if not names:
            raise ValueError(
                f"{archive.path} holds no {SIGMF_META_SUFFIX} file: it is truncated, or not a SigMF archive"
            )
        return None, names
    collection = read_sigmf_collection(archive, collection_name)
    if skipped_names := [name for name in names if name not in collection.stream_names]:
        warn(
            f"{archive.path}: reading the collection {collection_name}, and not {len(skipped_names)} other "
            "recording(s), "
            f"such as {skipped_names[0]}; unpack the archive to read those"
        )
    return collection, collection.stream_names


def _read_recording(
    container: DirectoryContainer | ArchiveContainer,
    name: str,
    collection: SigmfCollection | None,
    warn: WarningCallback,
) -> Recording:
    document = read_sigmf_json(container, name)
    collection = collection or find_parent_collection(container, name, document, warn)
    metadata = sigmf_metadata.parse_sigmf_metadata(
        document, container.format_member_name(name), collection.fields, warn
    )
    dataset_name = posixpath.splitext(name)[0] + SIGMF_DATA_SUFFIX
    if metadata.dataset_name:
        dataset_name = posixpath.join(posixpath.dirname(name), metadata.dataset_name)
    label, size_bytes = container.format_member_name(dataset_name), container.get_size_bytes(dataset_name)
    if size_bytes is None:
        raise ValueError(f"{label} is missing; the data file must be in the same directory as its metadata")
    sample_size_bytes = 2 * metadata.encoding.component_size_bytes * metadata.num_channels
    size_bytes = max(0, size_bytes - sum(metadata.header_bytes_by_offset.values()) - metadata.trailing_bytes)
    sample_count = compute_sample_count(
        label, size_bytes, sample_size_bytes, "core:num_channels or core:datatype is wrong"
    )
    if sample_count < metadata.min_sample_count:
        message = (
            f"{label} is truncated: it has {sample_count} samples, "
            f"and its metadata describes {metadata.min_sample_count}"
        )
        if any(metadata.header_bytes_by_offset.values()):
            raise ValueError(message)
        warn(f"{message}; using the available samples")

    def read_chunks(chunk_size: int) -> Iterator[ComplexSamples]:
        with container.open_member(dataset_name) as file:
            for index, data in enumerate(
                _iter_sample_bytes(file, label, metadata, sample_size_bytes, sample_count, chunk_size)
            ):
                samples: ComplexSamples = metadata.encoding.decode_samples(data).reshape(-1, metadata.num_channels).T
                with np.errstate(over="ignore", invalid="ignore"):  # the estimator reports infinite samples itself
                    samples = _remove_phase_offsets(samples, index * chunk_size, metadata.spatial.phase_offsets_deg)
                yield samples

    recording = Recording(
        container.format_member_name(name),
        metadata.num_channels,
        sample_count,
        read_chunks,
        metadata.tags,
        metadata.encoding.estimator_settings,
        receiver_sample_indices=metadata.receiver_sample_indices,
        first_element_index=metadata.spatial.first_element_index,
        element_positions_m=metadata.spatial.element_positions_m,
        waypoints=collection.waypoints,
    )
    if not kraken.is_kraken_recording(collection.fields | document["global"]):
        return recording
    try:
        return kraken.apply_kraken_fields(recording, document, collection.fields, warn)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{recording.name}: {error}") from None


def _remove_phase_offsets(
    samples: ComplexSamples, chunk_start: int, phase_offsets_deg: list[tuple[int, tuple[float, ...]]]
) -> ComplexSamples:
    """Remove each capture's per-channel phase offsets from `samples`, whose first sample is at `chunk_start`."""
    if not phase_offsets_deg:
        return samples
    corrected, chunk_stop = samples.copy(), chunk_start + samples.shape[1]
    first_index = bisect_right(phase_offsets_deg, chunk_start, key=lambda capture: capture[0])
    stop_index = bisect_right(phase_offsets_deg, chunk_stop, key=lambda capture: capture[0])
    captures = phase_offsets_deg[max(0, first_index - 1) : stop_index]
    boundaries = [max(0, start - chunk_start) for start, _ in captures] + [chunk_stop - chunk_start]
    for (_, phases_deg), (start, stop) in zip(captures, pairwise(boundaries), strict=True):
        corrected[:, start:stop] *= np.exp(-1j * np.radians(phases_deg))[:, None]
    return corrected


def _iter_sample_bytes(
    file: IO[bytes], label: str, metadata: SigmfMetadata, sample_size_bytes: int, sample_count: int, chunk_size: int
) -> Iterator[bytes]:
    """Yield the dataset without its headers, `chunk_size` samples at a time, and verify its SHA-512 checksum."""
    digest = hashlib.sha512()

    def read_bytes(byte_count: int) -> bytes:
        data = file.read(byte_count)
        if len(data) < byte_count:
            raise ValueError(f"{label} was truncated while it was being read")
        if metadata.sha512:
            digest.update(data)
        return data

    headers = sorted(
        ((start, byte_count) for start, byte_count in metadata.header_bytes_by_offset.items() if byte_count),
        reverse=True,
    )
    for start in range(0, sample_count, chunk_size):
        stop, position, buffers = min(start + chunk_size, sample_count), start, []
        while headers and headers[-1][0] < stop:
            header_offset, byte_count = headers.pop()
            buffers.append(read_bytes((header_offset - position) * sample_size_bytes))
            for skipped in range(0, byte_count, _READ_SIZE_BYTES):
                read_bytes(min(_READ_SIZE_BYTES, byte_count - skipped))
            position = header_offset
        buffers.append(read_bytes((stop - position) * sample_size_bytes))
        if stop == sample_count and metadata.sha512:
            while trailing_data := file.read(_READ_SIZE_BYTES):
                digest.update(trailing_data)
            if digest.hexdigest() != metadata.sha512.lower():
                raise ValueError(
                    f"{label} does not match its checksum, so it is truncated or damaged; "
                    "to read it anyway, remove core:sha512 from its metadata"
                )
        yield b"".join(buffers)
