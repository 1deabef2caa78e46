"""Decoding of PMTs from message ports and tags, which can carry any value.

Reading a message value by value costs about a hundred calls into `pmt`, so its serialized form is parsed instead. The
messages of one sender differ mostly in their numbers. Each layout is therefore parsed once and cached, after which one
`struct` call unpacks all numbers.
"""

import struct
import sys
from contextlib import suppress
from typing import Any

import pmt

from ...messages.reports import BearingReport, convert_report_to_dict, parse_bearing_report

# Type tags from pmt_serial_tags.h.
_NULL, _PAIR, _DICT = 6, 7, 9
_TRUE, _FALSE, _SYMBOL = 0, 1, 2
_VECTOR, _UNIFORM_VECTOR, _TUPLE = 8, 10, 12
_NUMBER_CODES = {3: "i", 4: "d", 11: "Q", 13: "q"}
_ELEMENT_CODES = {0: "B", 5: "i", 8: "f", 9: "d"}
_ENTRY_PREFIXES = bytes([_DICT, _PAIR, _SYMBOL]), bytes([_PAIR, _PAIR, _SYMBOL])

# Resource limits of the layout cache.
_MAX_CACHED_LENGTHS = 256
_MAX_LAYOUTS_PER_LENGTH = 8
# Resource limit: about a second of messages from 32 signals.
_MAX_CACHED_MESSAGES = 1024


class SerializedDictLayout:
    """Decodes every serialized dict that differs from `data` only in its numbers.

    The skeleton is the bytes between the numbers: keys, type tags, lengths, symbols and booleans.

    Args:
        data: A serialized PMT dict.

    Attributes:
        has_report_types: True if the values need no conversion to form a `BearingReport`. None until checked.

    Raises:
        LookupError, ValueError or struct.error: `data` is not a dict, or has a value type that no report uses.
    """

    def __init__(self, data: bytes) -> None:
        self.has_report_types: bool | None = None
        self._template: dict[str, Any] = {}  # All keys in order, with the non-numeric values.
        self._number_indices: list[tuple[str, int | slice]] = []  # Into the unpacked numbers.
        self._containers: list[tuple[str, type]] = []  # Values that need a new list or tuple.
        cursor = _LayoutCursor(data)
        while data[cursor.byte_offset] != _NULL:
            self._parse_entry(cursor)
        cursor.byte_offset += 1
        cursor.skip_numbers("d", 0)  # Terminates the skeleton format.
        self._unpack_numbers = struct.Struct(cursor.numbers_format).unpack
        self._unpack_skeleton = struct.Struct(cursor.skeleton_format).unpack
        self._skeleton = self._unpack_skeleton(data)

    def is_match(self, data: bytes) -> bool:
        """Test whether `data`, which must have the layout's length, has the same skeleton."""
        return self._unpack_skeleton(data) == self._skeleton

    def decode_dict(self, data: bytes) -> dict[str, Any]:
        """Return the keys and values of `data`, which must match the layout."""
        numbers = list(self._unpack_numbers(data))
        record = self._template.copy()
        for key, index in self._number_indices:
            record[key] = numbers[index]
        for key, container in self._containers:
            record[key] = container(record[key])
        return record

    def _parse_entry(self, cursor: "_LayoutCursor") -> None:
        if cursor.read_field("3s") not in _ENTRY_PREFIXES:
            raise ValueError("expected a dict entry with a symbol for its key")
        key = sys.intern(cursor.read_symbol())  # Python matches interned keyword arguments by identity.
        if key in self._template:
            raise ValueError(f"the key {key} is repeated")
        self._template[key] = None
        tag, first_index = cursor.read_field("B"), cursor.number_count
        if tag in (_TRUE, _FALSE):
            self._template[key] = tag == _TRUE
        elif tag == _SYMBOL:
            self._template[key] = cursor.read_symbol()
        elif tag == _UNIFORM_VECTOR:
            code, length, padding = (
                _ELEMENT_CODES[cursor.read_field("B")],
                cursor.read_field("I"),
                cursor.read_field("B"),
            )
            cursor.byte_offset += padding
            cursor.skip_numbers(code, length)
            self._number_indices.append((key, slice(first_index, cursor.number_count)))
        elif tag in (_VECTOR, _TUPLE):
            self._parse_items(key, cursor)
            self._containers.append((key, list if tag == _VECTOR else tuple))
        else:
            cursor.skip_numbers(_NUMBER_CODES[tag], 1)
            self._number_indices.append((key, first_index))

    def _parse_items(self, key: str, cursor: "_LayoutCursor") -> None:
        """Parse a vector or tuple of only symbols, such as `flags`, or only numbers, such as `rx_time`."""
        symbols, first_index = [], cursor.number_count
        for _ in range(cursor.read_field("I")):
            tag = cursor.read_field("B")
            if tag == _SYMBOL:
                symbols.append(cursor.read_symbol())
            else:
                cursor.skip_numbers(_NUMBER_CODES[tag], 1)
        if cursor.number_count == first_index:
            self._template[key] = symbols
        elif symbols:
            raise ValueError(f"the value of {key} mixes symbols and numbers")
        else:
            self._number_indices.append((key, slice(first_index, cursor.number_count)))


class _LayoutCursor:
    """Advances through serialized data and builds two `struct` formats: for the numbers and for the skeleton."""

    def __init__(self, data: bytes) -> None:
        self.byte_offset = 0
        self.number_count = 0
        self.numbers_format = self.skeleton_format = ">"
        self._data = data
        self._skeleton_start = 0

    def read_field(self, code: str) -> Any:
        """Read one skeleton field with the `struct` type `code`."""
        (item,) = struct.unpack_from(f">{code}", self._data, self.byte_offset)
        self.byte_offset += struct.calcsize(f">{code}")
        return item

    def read_symbol(self) -> str:
        length = self.read_field("H")
        return str(self.read_field(f"{length}s").decode())

    def skip_numbers(self, code: str, count: int) -> None:
        skeleton_size, size = self.byte_offset - self._skeleton_start, count * struct.calcsize(f">{code}")
        self.numbers_format += f"{skeleton_size}x{count}{code}"
        self.skeleton_format += f"{skeleton_size}s{size}x"
        self.number_count += count
        self.byte_offset += size
        self._skeleton_start = self.byte_offset


# By serialized length, newest first. All block threads use the cache, so each tuple is replaced atomically.
_layout_cache: dict[int, tuple[SerializedDictLayout, ...]] = {}
# Serialized metadata by `id`. Each entry references its PMT, which keeps the `id` unique and the same in all blocks.
_serialization_cache: dict[int, tuple[Any, bytes]] = {}


def cache_serialization(metadata: Any) -> None:
    """Serialize a newly created PMT dict once for all blocks that will decode it. It must not be modified later."""
    if len(_serialization_cache) >= _MAX_CACHED_MESSAGES:
        _serialization_cache.clear()
    with suppress(RuntimeError):  # A value type without a serialized form.
        _serialization_cache[id(metadata)] = metadata, pmt.serialize_str(metadata)


def decode_pmt_dict(metadata: Any) -> dict[str, Any]:
    """Convert a PMT dict to a Python dict. For a repeated key, the first value is used.

    Raises:
        ValueError: `metadata` is not a dict with symbols for keys.
    """
    return _decode_with_layout(metadata)[0]


def decode_doa_metadata(metadata: Any) -> BearingReport:
    """Return `parse_bearing_report(decode_pmt_dict(metadata))`, checking the types only once for each layout.

    Raises:
        TypeError: A value has the wrong type.
        ValueError: `metadata` is not a dict with `angles_deg`.
    """
    record, layout = _decode_with_layout(metadata)
    if layout is None or not isinstance(record.get("flags"), list):
        return parse_bearing_report(record)
    record["flags"] = tuple(record["flags"])
    if layout.has_report_types is None:
        converted = convert_report_to_dict(parse_bearing_report(record))
        layout.has_report_types = _format_values(converted) == _format_values(record)
    return BearingReport(**record) if layout.has_report_types else parse_bearing_report(record)


def _format_values(record: dict[str, Any]) -> dict[str, str]:
    """Return the `repr` of each value, for a comparison in which 1 differs from 1.0 and NaN equals NaN."""
    return {key: repr(value) for key, value in record.items()}


def _decode_with_layout(metadata: Any) -> tuple[dict[str, Any], SerializedDictLayout | None]:
    try:
        cached = _serialization_cache.get(id(metadata))
        data = cached[1] if cached else pmt.serialize_str(metadata)
        layout = _get_layout(data)
    except (LookupError, RuntimeError, ValueError, struct.error):  # Not a dict, or an unsupported value type.
        return _decode_by_value(metadata), None
    return layout.decode_dict(data), layout


def _get_layout(data: bytes) -> SerializedDictLayout:
    cached_layouts = _layout_cache.get(len(data), ())
    for layout in cached_layouts:
        if layout.is_match(data):
            return layout
    layout = SerializedDictLayout(data)
    if len(_layout_cache) >= _MAX_CACHED_LENGTHS:
        _layout_cache.clear()
    _layout_cache[len(data)] = (layout, *cached_layouts)[:_MAX_LAYOUTS_PER_LENGTH]
    return layout


def _decode_by_value(remainder: Any) -> dict[str, Any]:
    record: dict[str, Any] = {}
    # pmt.is_dict does not check every entry, so each is checked here.
    while not pmt.is_null(remainder):
        if not (pmt.is_pair(remainder) and pmt.is_pair(entry := pmt.car(remainder)) and pmt.is_symbol(pmt.car(entry))):
            raise ValueError("the message is not a dict with symbols for keys")
        record.setdefault(pmt.symbol_to_string(pmt.car(entry)), pmt.to_python(pmt.cdr(entry)))
        remainder = pmt.cdr(remainder)
    return record


def parse_command(message: Any) -> dict[str, Any]:
    """Return the names and values of a message on a `cmd` port.

    Raises:
        ValueError: `message` is neither a `(name . value)` pair nor a dict, or a value cannot be converted.
    """
    if _is_entry(message):
        entries = [message]
    else:
        entries = []
        while pmt.is_pair(message) and _is_entry(pmt.car(message)):
            entries.append(pmt.car(message))
            message = pmt.cdr(message)
        if not pmt.is_null(message):
            raise ValueError("the cmd port takes a (name . value) pair, or a dict")
    return {pmt.symbol_to_string(pmt.car(entry)): convert_pmt_to_python(pmt.cdr(entry)) for entry in entries}


def parse_tuning_command(message: Any) -> dict[str, Any]:
    """Call `parse_command`, and rename `freq`, the key that radio blocks use, to `center_freq`."""
    return {"center_freq" if name == "freq" else name: value for name, value in parse_command(message).items()}


def _is_entry(value: Any) -> bool:
    return pmt.is_pair(value) and pmt.is_symbol(pmt.car(value))


def convert_pmt_to_python(value: Any) -> Any:
    """Convert any PMT to a Python value.

    Raises:
        ValueError: `value` has no Python equivalent.
    """
    try:
        return pmt.to_python(value)
    except Exception:  # The converters raise many exception types, and a port can receive any PMT.
        raise ValueError("a value has a PMT type that Python cannot read") from None
