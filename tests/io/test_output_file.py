"""Atomic writing, and protection of files of another type."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from gnuradio.mskai.cli.main import main
from gnuradio.mskai.io.output_file import write_atomically

from tests.io.logs.test_writer import limit_file_size

LOG = '{"angles_deg": [1], "elapsed_s": 0}\n'


def test_write_atomically_failed_write_keeps_file(tmp_path):
    path = tmp_path / "map.html"
    path.write_bytes(b"old")
    with limit_file_size(100), pytest.raises(OSError, match=r"map\.html"):
        write_atomically(path, bytes(200))
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"old", ["map.html"])


def test_write_atomically_stale_temporary_file_is_deleted(tmp_path):
    for name in ".mskai-0123abcd.tmp", ".mskai-notes.tmp":
        (tmp_path / name).write_bytes(b"{")
    write_atomically(tmp_path / "new", b"new")
    assert sorted(os.listdir(tmp_path)) == [".mskai-notes.tmp", "new"]


def test_write_atomically_concurrent_writers_all_succeed(tmp_path):
    with ThreadPoolExecutor(4) as executor:
        list(executor.map(lambda index: write_atomically(tmp_path / str(index), b"x"), range(40)))
    assert len(os.listdir(tmp_path)) == 40


def test_write_atomically_symbolic_link_is_followed(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "target")
    write_atomically(tmp_path / "link", b"new")
    assert ((tmp_path / "link").is_symlink(), (tmp_path / "target").read_bytes()) == (True, b"new")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("summary log.jsonl --plot other.png", "other.png"),
        ("summary log.jsonl --plot other.svg", "other.svg"),
        ("study --out . --overwrite", "study-accuracy.csv"),
        ("study --out . --overwrite", "study-cost.png"),
    ],
)
def test_command_output_of_another_type_is_preserved(tmp_path, monkeypatch, capsys, command, name):
    monkeypatch.chdir(tmp_path)
    for path in tmp_path / "log.jsonl", tmp_path / name:
        path.write_text(LOG)
    assert main(command.split()) == 1
    assert f"would overwrite {name}" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == LOG


@pytest.mark.parametrize("suffix", ["png", "svg", "pdf", "JPG"])
def test_command_earlier_plot_is_replaced(tmp_path, suffix):
    (tmp_path / "log.jsonl").write_text(LOG)
    command = ["summary", str(tmp_path / "log.jsonl"), "--plot", str(tmp_path / f"plot.{suffix}")]
    assert (main(command), main(command)) == (0, 0)
