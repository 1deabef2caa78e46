"""Decoding of PMT dictionaries and bearing metadata."""

import numpy as np
import pmt
import pytest
from gnuradio.mskai.blocks.support import pmt_reader
from gnuradio.mskai.blocks.support.pmt_writer import encode_report
from gnuradio.mskai.messages.reports import parse_bearing_report

from tests.blocks.reports import make_malformed_messages
from tests.emitters import make_frame_report

VALUES = {
    "yes": True,
    "no": False,
    "small": -7,
    "large": -(2**40),
    "double": 0.1234567890123456,
    "word": "caf\N{LATIN SMALL LETTER E WITH ACUTE} " * 60,
    "words": ["poor_fit", "clipped"],
    "none": [],
    "time": (3, 0.25),
    "doubles": np.array([0.1, -2e300]),
    "floats": np.array([0.5], np.float32),
    "channels": np.array([1, -3], np.int32),
}


def convert_arrays_to_lists(record):
    return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in record.items()}


def test_report_types_decode_from_serialized_form(monkeypatch):
    entries = pmt.dict_add(pmt.to_pmt(VALUES), pmt.intern("offset"), pmt.from_uint64(2**63 + 1))
    monkeypatch.delattr(pmt, "to_python")
    assert pmt_reader.decode_pmt_dict(entries) == convert_arrays_to_lists(VALUES) | {"offset": 2**63 + 1}


@pytest.mark.parametrize("other", [1j, None, {"nested": 1}, np.array([1], np.uint8), "x" * 70_000], ids=type)
def test_other_value_types_decode(other):
    values = {"first": 1, "other": other, "last": np.array([2.0])}
    assert convert_arrays_to_lists(pmt_reader.decode_pmt_dict(pmt.to_pmt(values))) == convert_arrays_to_lists(values)


def test_duplicate_key_matches_dict_ref():
    entries = pmt.acons(pmt.intern("a"), pmt.from_long(2), pmt.to_pmt({"a": 1}))
    assert pmt_reader.decode_pmt_dict(entries) == {
        "a": pmt.to_long(pmt.dict_ref(entries, pmt.intern("a"), pmt.PMT_NIL))
    }


@pytest.mark.parametrize("message", make_malformed_messages()[1:], ids=str)
def test_non_dict_raises(message):
    with pytest.raises(ValueError, match="not a dict"):
        pmt_reader.decode_pmt_dict(message)


def test_equal_length_messages_decode_independently():
    variants = [
        {"a": 1.5, "word": "abc", "yes": True},
        {"a": -2.5, "word": "abc", "yes": True},
        {"a": 1.5, "word": "abd", "yes": True},
        {"b": 1.5, "word": "abc", "yes": True},
        {"a": 1.5, "word": "abc", "yes": False},
        {"a": 2**40, "word": "abc", "yes": True},
    ]
    assert [pmt_reader.decode_pmt_dict(pmt.to_pmt(values)) for values in variants * 2] == variants * 2


@pytest.mark.parametrize("change", [{}, {"latitude": 52}, {"std_deg": np.ones(2)}, {"mine": 1.0}], ids=str)
def test_doa_metadata_matches_generic_parser(change):
    for angle in 20.0, -35.0:
        metadata = pmt.car(encode_report(make_frame_report(1.0, [angle], flags=("poor_fit",), rx_time=(3, 0.25))))
        for key, value in change.items():
            metadata = pmt.dict_add(metadata, pmt.intern(key), pmt.to_pmt(value))
        assert repr(pmt_reader.decode_doa_metadata(metadata)) == repr(parse_bearing_report(pmt.to_python(metadata)))


def test_cached_metadata_in_pdu_decodes_without_serialization(monkeypatch):
    monkeypatch.setattr(pmt_reader, "_serialization_cache", {})
    messages = []
    for index in range(3):
        metadata = pmt.to_pmt({"index": index})
        pmt_reader.cache_serialization(metadata)
        messages.append(pmt.cons(metadata, pmt.PMT_NIL))
    monkeypatch.delattr(pmt, "serialize_str")
    assert [pmt_reader.decode_pmt_dict(pmt.car(message))["index"] for message in messages] == [0, 1, 2]


def test_serialization_cache_after_many_messages_is_bounded():
    for index in range(1100):
        pmt_reader.cache_serialization(pmt.to_pmt({"index": index}))
    assert len(pmt_reader._serialization_cache) <= 1024
