"""Reading files written by GNU Radio's File Meta Sink."""

import struct

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr

from tests.io.recordings.reading import SAMPLES, read_samples, read_tags, truncate_file
from tests.recordings import generate_scene_samples

pytestmark = pytest.mark.parametrize("detached", [False, True], ids=["inline", "detached"])


def write_meta_file(path, samples, detached, stream_tags=(), vector_length=None, segment_size=301):
    vector_length = vector_length or len(samples)
    gr_tags = [
        gr.tag_utils.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F)) for offset, key, value in stream_tags
    ]
    source = blocks.vector_source_c(samples.T.ravel(), False, vector_length, gr_tags)
    item_size = gr.sizeof_gr_complex * vector_length
    sink = blocks.file_meta_sink(
        item_size, str(path), 1000, 1, blocks.GR_FILE_FLOAT, True, segment_size, pmt.make_dict(), detached
    )
    flowgraph = gr.top_block()
    flowgraph.connect(source, sink)
    flowgraph.run()
    sink.close()
    return path


def make_time_tuple(seconds, fraction):
    return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))


def test_reader_returns_only_radio_tags(tmp_path, detached):
    stream_tags = [
        (0, "rx_time", make_time_tuple(10**9, 0.5)),
        (0, "rx_rate", pmt.from_double(2000)),
        (0, "rx_freq", pmt.from_double(433e6)),
        (450, "rx_freq", pmt.from_long(868_000_000)),
        (500, "burst", pmt.intern("rx_freq")),
        (900, "rx_time", make_time_tuple(10**9 + 7, 0.25)),
    ]
    write_meta_file(tmp_path / "a.dat", SAMPLES, detached, stream_tags)
    np.testing.assert_array_equal(read_samples(*tmp_path.iterdir()), SAMPLES)
    assert read_tags(tmp_path / "a.dat") == [
        (0, "rx_rate", 2000),
        (0, "rx_freq", 433e6),
        (0, "rx_time", (10**9, 0.5)),
        (450, "rx_freq", 868e6),
        (900, "rx_time", (10**9 + 7, 0.25)),
    ]


def test_per_channel_and_interleaved_files_read_equally(tmp_path, detached):
    paths = [write_meta_file(tmp_path / f"{index}.dat", row[None], detached) for index, row in enumerate(SAMPLES)]
    np.testing.assert_array_equal(read_samples(*paths), SAMPLES)
    interleaved = write_meta_file(tmp_path / "a.dat", SAMPLES, detached, vector_length=1)
    np.testing.assert_array_equal(read_samples(interleaved, num_channels=4), SAMPLES)
    assert (
        read_tags(interleaved, num_channels=4) == read_tags(*paths) == [(0, "rx_rate", 1000), (0, "rx_time", (0, 0.0))]
    )


def test_wrong_interleaved_layout_is_reported(tmp_path, detached):
    path = write_meta_file(
        tmp_path / "a.dat", generate_scene_samples(length=2000), detached, vector_length=1, segment_size=5000
    )
    warnings = []
    read_samples(path, num_channels=5, warn=warnings.append)
    assert warnings[0].endswith("try --channels 4")
    with pytest.raises(ValueError, match="leave --layout out"):
        read_samples(path, num_channels=4, layout="sequential")


def test_unclosed_file_returns_complete_samples(tmp_path, detached):
    path = write_meta_file(tmp_path / "a.dat", SAMPLES, detached)
    headers = tmp_path / "a.dat.hdr" if detached else path
    headers.write_bytes(
        headers.read_bytes().replace(b"bytes\x0b" + struct.pack(">Q", 97 * 32), b"bytes\x0b" + bytes(8))
    )
    truncate_file(path, 5)
    np.testing.assert_array_equal(read_samples(path), SAMPLES[:, :999])


def test_truncated_file_warns(tmp_path, detached):
    path, warnings = write_meta_file(tmp_path / "a.dat", SAMPLES, detached), []
    truncate_file(path, 40)
    np.testing.assert_array_equal(read_samples(path, warn=warnings.append), SAMPLES[:, :998])
    assert "truncated" in warnings[0]
