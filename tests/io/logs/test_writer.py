"""Appending to logs, including rotation and a full disk."""

import contextlib
import errno
import json
import os
import resource

import pytest
from gnuradio.mskai.io.logs import format as records
from gnuradio.mskai.io.logs import writer

HEADER = records.CSV_HEADER.encode()
ROW = b"7" + b"," * (len(records.CSV_COLUMNS) - 1) + b"\n"
LINE = b'{"offset": 7}\n'
BOM = b"\xef\xbb\xbf"


def append_record(path, format):
    log_writer = writer.LogWriter(path, format)
    log_writer.enqueue_record({"offset": 7})
    log_writer.flush()
    log_writer.close()


@contextlib.contextmanager
def limit_file_size(size_bytes):
    """Make writes fail beyond `size_bytes`, in the middle of a line, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    ("format", "existing", "expected_suffix"),
    [
        ("csv", b"", HEADER + ROW),
        ("csv", HEADER, ROW),
        ("csv", HEADER + ROW, ROW),
        ("csv", HEADER + b"12,", b"\n" + ROW),
        ("csv", HEADER[:9], HEADER[9:] + ROW),
        ("csv", BOM + HEADER.replace(b"\n", b"\r\n"), ROW),
        ("jsonl", b"", LINE),
        ("jsonl", BOM + LINE, LINE),
        ("jsonl", LINE + LINE[:5], b"\n" + LINE),
        ("jsonl", LINE[:5], b"\n" + LINE),
    ],
)
def test_writer_existing_log_is_continued(tmp_path, format, existing, expected_suffix):
    path = tmp_path / "log"
    path.write_bytes(existing)
    append_record(path, format)
    assert path.read_bytes() == existing + expected_suffix


@pytest.mark.parametrize(
    ("format", "content", "cause"),
    [
        ("csv", LINE, "holds a jsonl log"),
        ("jsonl", HEADER + ROW, "holds a csv log"),
        ("csv", b"name,price\n", "does not start with the log's own header, unedited"),
        ("csv", HEADER.replace(b",", b";"), "does not start with the log's own header, unedited"),
        ("jsonl", b'{\n  "version": 1\n}\n', "does not start with a log's record on one line"),
        ("jsonl", bytes(range(128, 256)), "does not start with a log's record on one line"),
    ],
)
def test_writer_unrelated_file_is_preserved(tmp_path, format, content, cause):
    path = tmp_path / "log"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"{cause}; choose another file"):
        append_record(path, format)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    "rotate",
    [os.unlink, lambda path: path.rename(path.with_suffix(".1")), lambda path: os.truncate(path, 0)],
    ids=["deleted", "moved", "emptied"],
)
def test_writer_rotated_log_is_recreated(tmp_path, rotate):
    path = tmp_path / "log"
    log_writer = writer.LogWriter(path, "csv")
    log_writer.enqueue_record({"offset": 6})
    log_writer.flush()
    rotate(path)
    log_writer.enqueue_record({"offset": 7})
    log_writer.flush()
    log_writer.close()
    assert path.read_bytes() == HEADER + ROW


def test_writer_full_disk_keeps_complete_lines(tmp_path):
    path = tmp_path / "log"
    log_writer = writer.LogWriter(path, "jsonl")
    for offset in range(9):
        log_writer.enqueue_record({"offset": offset})
    with limit_file_size(2 * len(LINE) + 5), pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
        log_writer.flush()
    assert path.read_bytes() == b'{"offset": 0}\n{"offset": 1}\n'
    assert log_writer.pending_line_count == 7
    log_writer.flush()
    log_writer.close()
    assert [json.loads(line)["offset"] for line in path.read_text().splitlines()] == list(range(9))


def test_writer_full_buffer_counts_dropped_records(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "MAX_PENDING_BYTES", 3 * len(LINE))
    log_writer = writer.LogWriter(tmp_path / "log", "jsonl")
    for _ in range(10):
        log_writer.enqueue_record({"offset": 7})
    assert (log_writer.pending_line_count, log_writer.dropped_record_count) == (3, 7)


def test_writer_fifo_without_reader_raises(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match=os.strerror(errno.ENXIO)):
        append_record(tmp_path / "pipe", "jsonl")


@pytest.mark.parametrize(
    "content",
    [
        b'{"version": 1, "gain_db": [0, 1], "phase_deg": [0, 5], "delay_samples": [0, 0]}',
        b'{"global": {"core:datatype": "cf32_le"}, "captures": []}\n',
        b'{"latitude": 51.5, "longitude": 0.1}\n',
        b'{"name": "site", "offset": 3}\n{"name": "mast", "offset": 4}\n',
        b'{"version": 1,\n "gain_db": [0]}\n',
        b'{"records": [\n{"offset": 7}\n]}\n',
        b'{"angles_deg": [' + b"1, " * 2**19 + b"1]}",
        b"{}\n",
        b'{"a":' * 10**4,
    ],
    ids=range(9),
)
def test_writer_unrelated_json_is_preserved(tmp_path, content):
    path = tmp_path / "log"
    path.write_bytes(content)
    with pytest.raises(ValueError, match="choose another file"):
        append_record(path, "jsonl")
    assert path.read_bytes() == content


@pytest.mark.parametrize("first_line", [b'{"angles_deg": [20.2\n', b'{"from": "another block"}\n'])
def test_writer_invalid_first_line_is_tolerated(tmp_path, first_line):
    path = tmp_path / "log"
    path.write_bytes(first_line + LINE)
    append_record(path, "jsonl")
    assert path.read_bytes() == first_line + LINE + LINE


def test_writer_renamed_directory_continues_file(tmp_path):
    (tmp_path / "today").mkdir()
    log_writer = writer.LogWriter(tmp_path / "today" / "log", "csv")
    for step in range(4):
        log_writer.enqueue_record({"offset": 7})
        log_writer.flush()
        if step == 1:
            (tmp_path / "today").rename(tmp_path / "kept")
    log_writer.close()
    assert (tmp_path / "kept" / "log").read_bytes() == HEADER + ROW * 4


def test_writer_deleted_directory_is_recreated(tmp_path):
    path = tmp_path / "today" / "log"
    path.parent.mkdir()
    log_writer = writer.LogWriter(path, "jsonl")
    log_writer.open()
    path.unlink()
    path.parent.rmdir()
    log_writer.enqueue_record({"offset": 7})
    log_writer.flush()
    log_writer.close()
    assert path.read_bytes() == LINE


def test_writer_older_header_keeps_its_columns(tmp_path):
    path, short_header = tmp_path / "log", (",".join(records.CSV_COLUMNS[:17]) + "\n").encode()
    path.write_bytes(short_header)
    log_writer = writer.LogWriter(path, "csv")
    for name in "old", "new":
        log_writer.enqueue_record({"offset": 7})
        log_writer.flush()
        path.rename(tmp_path / name)
    log_writer.close()
    assert (tmp_path / "old").read_bytes() == short_header + b"7" + b"," * 16 + b"\n"
    assert (tmp_path / "new").read_bytes() == HEADER + ROW


ZEROS = bytes(2**19)


@pytest.mark.parametrize(
    ("format", "existing", "expected"),
    [
        ("jsonl", ZEROS, LINE),
        ("jsonl", b"\0", LINE),
        ("jsonl", LINE[:5] + ZEROS, LINE[:5] + b"\n" + LINE),
        ("jsonl", LINE + ZEROS, LINE * 2),
        ("jsonl", ZEROS + LINE[5:] + LINE, ZEROS + LINE[5:] + LINE * 2),
        ("csv", ZEROS, HEADER + ROW),
        ("csv", HEADER[:9] + ZEROS, HEADER + ROW),
        ("csv", ZEROS + ROW[5:] + ROW, HEADER + ZEROS[len(HEADER) :] + ROW[5:] + ROW * 2),
    ],
    ids=range(8),
)
def test_writer_zero_filled_log_is_continued(tmp_path, format, existing, expected):
    path = tmp_path / "log"
    path.write_bytes(existing)
    append_record(path, format)
    assert path.read_bytes() == expected
    append_record(path, format)
    assert path.read_bytes() == expected + (ROW if format == "csv" else LINE)


@pytest.mark.parametrize("format", writer.LOG_FORMATS)
def test_writer_zero_padded_recording_is_preserved(tmp_path, format):
    path, content = tmp_path / "log", ZEROS + bytes(range(256)) + ZEROS
    path.write_bytes(content)
    with pytest.raises(ValueError, match="choose another file"):
        append_record(path, format)
    assert path.read_bytes() == content


def test_writer_second_writer_is_refused_until_close(tmp_path):
    path, link = tmp_path / "log", tmp_path / "link"
    link.symlink_to(path)
    first_writer = writer.LogWriter(path, "jsonl")
    for _ in range(2):  # The second flush reopens the empty file.
        first_writer.flush()
        with pytest.raises(ValueError, match="another DOA Log is writing"):
            append_record(link, "jsonl")
    first_writer.close()
    append_record(link, "jsonl")
    assert path.read_bytes() == LINE
