"""Reading the end of a log after a restart."""

import os
import time

import pytest
from gnuradio.mskai.io.logs import resume
from gnuradio.mskai.io.logs.format import CSV_HEADER, format_csv_rows, format_json_line


def write_log(path, times_s, age_s=0, key="unix_time"):
    header, format_record = (CSV_HEADER, format_csv_rows) if path.suffix == ".csv" else ("", format_json_line)
    records = ({"angles_deg": [1.0], "offset": index, key: time_s} for index, time_s in enumerate(times_s))
    path.write_text(header + "".join(map(format_record, records)) + "\0" * 5000)
    os.utime(path, (time.time() - age_s,) * 2)
    return path


def read_offsets(path, resume_s):
    return [report.offset for report in resume.LogTail(path, resume_s).read_reports(pytest.fail)]


@pytest.mark.parametrize("name", ["log.jsonl", "log.csv"])
@pytest.mark.parametrize(("age_s", "first_offset"), [(0, 1499), (300, 1799), (86400, 2000)])
@pytest.mark.parametrize("key", ["unix_time", "elapsed_s"])
def test_log_tail_contains_only_recent_reports(tmp_path, monkeypatch, name, age_s, first_offset, key):
    monkeypatch.setattr(resume, "_SEARCH_RESOLUTION_BYTES", 2048)
    # The first run has the same times as the last, as after a reset of the clock, and must not be read.
    times_s = [1.7e9 + index for index in (*range(1900, 2000), *range(100, 2000))]
    path = write_log(tmp_path / name, times_s, age_s, key)
    assert read_offsets(path, 500.9) == list(range(first_offset, 2000))


def test_log_tail_missing_or_invalid_log_gives_nothing(tmp_path):
    assert read_offsets(tmp_path / "new", 10) == read_offsets(write_log(tmp_path / "zeros", []), 10) == []
    (tmp_path / "notes").write_text("notes\n")
    warnings = []
    assert list(resume.LogTail(tmp_path / "notes", 10).read_reports(warnings.append)) == []
    assert "cannot resume" in warnings[0]
