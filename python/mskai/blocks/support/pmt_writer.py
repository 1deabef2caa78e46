"""Encoding of reports as PMTs, and their publication on the estimator's ports.

Each call into `pmt` takes about a microsecond, so a message that is built value by value costs more than its
estimate. Messages are therefore written in PMT's serialized form, which ZeroMQ blocks and metadata files also use, and
deserialized with one call. Reports that are stored by column are serialized together, as the rows of a byte matrix.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import chain, groupby, islice, tee
from operator import attrgetter
from struct import Struct, pack
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from ...messages.columns import BearingColumns, EstimatorOutput, ReportBatch, iterate_reports
from ...messages.reports import FIELD_SPECS_BY_REPORT_TYPE, BearingReport, Report, StatusReport, ValueType
from ...stream.spatial_spectrum import SpatialSpectrum

DOA_PORT, ANGLE_PORT, STATUS_PORT, SPECTRUM_PORT = map(pmt.intern, ("doa", "angle", "status", "spectrum"))

# Type tags from pmt_serial_tags.h.
_DOUBLE, _NULL, _PAIR, _VECTOR, _DICT, _UINT64, _TUPLE = (bytes([tag]) for tag in (4, 6, 7, 8, 9, 11, 12))
_UNIFORM_VECTOR = 10
_ELEMENT_TYPE_TAGS = {"B": 0, "i": 5, "f": 8, "d": 9}
# The serialized types of columns.
_DOUBLE_DTYPE, _FLOAT_DTYPE = np.dtype(">f8"), np.dtype(">f4")
_COLUMN_DTYPES: dict[ValueType, np.dtype] = {
    ValueType.BOOL_VECTOR: np.dtype("u1"),
    ValueType.UINT64: np.dtype(">u8"),
}

# Empirical: waking a subscriber's thread costs more than encoding a message, so messages are published in batches.
_PUBLISH_BATCH_SIZE = 128

PmtValueSerializer = Callable[[Any], bytes]


def _serialize_symbol(name: str) -> bytes:
    return pmt.serialize_str(pmt.intern(name))


class _VectorSerializer(dict[int, Callable[..., bytes]]):
    """Serializes uniform vectors of one `struct` type code after a prefix, with a cached packer for each length."""

    def __init__(self, prefix: bytes, code: str) -> None:
        self._prefix, self._code = prefix, code

    def __missing__(self, length: int) -> Callable[..., bytes]:
        header = self._prefix + pack(">BBIBx", _UNIFORM_VECTOR, _ELEMENT_TYPE_TAGS[self._code], length, 1)
        self[length] = _build_packer(header, f"{length}{self._code}")
        return self[length]

    def serialize(self, values: Sequence[float]) -> bytes:
        return self[len(values)](*values)


def _build_packer(prefix: bytes, codes: str) -> Callable[..., bytes]:
    """Return a function that packs its arguments with the `struct` type `codes`, after `prefix`."""
    return partial(Struct(f">{len(prefix)}s{codes}").pack, prefix)


def _build_serializer(value_type: ValueType, prefix: bytes) -> PmtValueSerializer:
    """Return a function that serializes a value of `value_type`, after `prefix`."""
    match value_type:
        case ValueType.PER_SOURCE_DOUBLE_VECTOR | ValueType.DOUBLE_VECTOR:
            return _VectorSerializer(prefix, "d").serialize
        case ValueType.BOOL_VECTOR:
            return _VectorSerializer(prefix, "B").serialize
        case ValueType.LONG_VECTOR:
            return _VectorSerializer(prefix, "i").serialize
        case ValueType.DOUBLE:
            return _build_packer(prefix + _DOUBLE, "d")
        case ValueType.UINT64:
            return _build_packer(prefix + _UINT64, "Q")
        case ValueType.TIMESTAMP:
            pack_timestamp = _build_packer(prefix + _TUPLE + pack(">I", 2) + _UINT64, "Qcd")
            return lambda timestamp: pack_timestamp(timestamp[0], _DOUBLE, timestamp[1])
        # The remaining types have few distinct values, so they are cached.
        case ValueType.LONG:
            return lru_cache(256)(lambda value: prefix + pmt.serialize_str(pmt.from_long(value)))
        case ValueType.BOOL:
            return lru_cache(2)(lambda value: prefix + pmt.serialize_str(pmt.from_bool(value)))
        case ValueType.SYMBOL:
            return lru_cache(256)(lambda name: prefix + _serialize_symbol(name))
        case ValueType.SYMBOL_VECTOR:
            return lru_cache(256)(
                lambda names: prefix + _VECTOR + pack(">I", len(names)) + b"".join(map(_serialize_symbol, names))
            )


_VALUE_GETTERS = {report_type: attrgetter(*specs) for report_type, specs in FIELD_SPECS_BY_REPORT_TYPE.items()}
_FIELD_SERIALIZERS = {
    report_type: [
        _build_serializer(spec.value_type, _DICT + _PAIR + _serialize_symbol(name)) for name, spec in specs.items()
    ]
    for report_type, specs in FIELD_SPECS_BY_REPORT_TYPE.items()
}
_serialize_pdu_data = _VectorSerializer(_NULL, "f").serialize  # The prefix terminates the metadata.


def encode_report(report: Report) -> Any:
    """Return the PMT for `report`: a PDU with the angles as data for a `BearingReport`, and otherwise a dict."""
    pairs = zip(_FIELD_SERIALIZERS[type(report)], _VALUE_GETTERS[type(report)](report), strict=True)
    entries = b"".join([serialize(value) for serialize, value in pairs if value is not None])
    if isinstance(report, BearingReport):
        return pmt.deserialize_str(_PAIR + entries + _serialize_pdu_data(report.angles_deg))
    return pmt.deserialize_str(entries + _NULL)


def serialize_columns(columns: BearingColumns) -> list[bytes]:
    """Return the serialized PDU of each report in `columns`."""
    # Numbers end their serialized field, so the first report is a template whose field ends are overwritten.
    template, column_fields = bytearray(_PAIR), []
    specs = FIELD_SPECS_BY_REPORT_TYPE[BearingReport]
    for (name, spec), serialize in zip(specs.items(), _FIELD_SERIALIZERS[BearingReport], strict=True):
        value = columns.values.get(name)
        if isinstance(value, np.ndarray):
            template += serialize(value[0].tolist())
            if spec.value_type is ValueType.TIMESTAMP:
                seconds_end = len(template) - len(_DOUBLE) - _DOUBLE_DTYPE.itemsize
                column_fields.append((seconds_end, _COLUMN_DTYPES[ValueType.UINT64], value["seconds"]))
                value = value["fraction"]
            column_fields.append((len(template), _COLUMN_DTYPES.get(spec.value_type, _DOUBLE_DTYPE), value))
        elif value is not None:
            template += serialize(value)
    angles_deg = columns.values["angles_deg"]
    template += _serialize_pdu_data(angles_deg[0].tolist())
    column_fields.append((len(template), _FLOAT_DTYPE, angles_deg))
    size, messages = len(template), template * len(angles_deg)
    for end, dtype, column in column_fields:
        start = end - dtype.itemsize * column.size // len(column)
        np.ndarray(column.shape, dtype, messages, start, (size, dtype.itemsize)[: column.ndim])[:] = column
    serialized: Any = np.frombuffer(messages, f"V{size}").tolist()
    return serialized


def publish_reports(block: gr.basic_block, outputs: Iterable[EstimatorOutput]) -> None:
    """Publish reports on the `doa`, `status` and `angle` ports.

    Args:
        block: The block that owns the ports.
        outputs: The reports of complete frames, in order.
    """
    messages: Iterator[tuple[Any, Any]]
    if pmt.is_null(block.message_subscribers(ANGLE_PORT)):
        messages = chain.from_iterable(map(_encode_output, outputs))
    else:
        outputs, copies = tee(outputs)
        messages = _insert_angles(iterate_reports(copies), chain.from_iterable(map(_encode_output, outputs)))
    publish = block.message_port_pub
    while batch := list(islice(messages, _PUBLISH_BATCH_SIZE)):
        for port, message in batch:
            publish(port, message)


def publish_spectrum(block: gr.basic_block, spectrum: SpatialSpectrum) -> None:
    """Publish `spectrum` on the `spectrum` port of `block`, as a PDU of float32 powers in dB."""
    values = {
        "angles_deg": pmt.init_f64vector(len(spectrum.angles_deg), spectrum.angles_deg.tolist()),
        "offset": pmt.from_uint64(spectrum.offset),
    }
    if spectrum.freq_hz is not None:
        values["freq_hz"] = pmt.from_double(spectrum.freq_hz)
    metadata = pmt.make_dict()
    for key, value in values.items():
        metadata = pmt.dict_add(metadata, pmt.intern(key), value)
    power_db = pmt.init_f32vector(len(spectrum.power_db), spectrum.power_db.tolist())
    block.message_port_pub(SPECTRUM_PORT, pmt.cons(metadata, power_db))


def _encode_output(output: EstimatorOutput) -> Iterator[tuple[Any, Any]]:
    """Yield the port and the message of each report in `output`."""
    if not isinstance(output, ReportBatch):
        yield DOA_PORT if isinstance(output, BearingReport) else STATUS_PORT, encode_report(output)
        return
    deserialize = pmt.deserialize_str
    for report in output.convert_reports(serialize_columns):
        yield (DOA_PORT, deserialize(report)) if isinstance(report, bytes) else (STATUS_PORT, encode_report(report))


def _insert_angles(
    reports: Iterable[BearingReport | StatusReport], messages: Iterator[tuple[Any, Any]]
) -> Iterator[tuple[Any, Any]]:
    """Yield the `messages` of each frame of `reports`, followed by its strongest primary bearing, if any."""
    for _, frame_reports in groupby(reports, attrgetter("offset")):
        max_power_db, angle_deg = -math.inf, None
        for report in frame_reports:
            yield next(messages)
            if isinstance(report, BearingReport):
                for source in report.primary_indices:
                    if report.power_db[source] > max_power_db:
                        max_power_db, angle_deg = report.power_db[source], report.angles_deg[source]
        if angle_deg is not None:
            yield ANGLE_PORT, pmt.cons(ANGLE_PORT, pmt.from_double(angle_deg))
