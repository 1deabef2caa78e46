"""Runs a generated example script in a subprocess under driver.py."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests import flowgraphs

SUPPORT_DIRECTORY = Path(__file__).parent
ROOT = SUPPORT_DIRECTORY.parent.parent


def make_environment(home):
    return os.environ | {
        "GRC_BLOCKS_PATH": os.pathsep.join([str(ROOT / "grc"), str(SUPPORT_DIRECTORY)]),
        "HOME": str(home),
        "XDG_CONFIG_HOME": str(home),
        "XDG_RUNTIME_DIR": str(home),
        "QT_QPA_PLATFORM": "offscreen",
    }


class ExampleProcess:
    def __init__(self, script, working_directory, arguments):
        self._output_directory = working_directory / script.stem
        self._output_directory.mkdir()
        self._output_path, self._display_path = (
            self._output_directory / "output.txt",
            self._output_directory / "display.txt",
        )
        for name in "estimator.jsonl", "tracker.jsonl", "display.txt":
            (self._output_directory / name).touch()
        command = [sys.executable, SUPPORT_DIRECTORY / "driver.py", script, self._output_directory, *arguments]
        with self._output_path.open("w") as output:
            self.process = subprocess.Popen(
                command,
                cwd=working_directory,
                env=make_environment(working_directory),
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
            )

    def read_output(self):
        return self._output_path.read_text()

    def execute(self, statement):
        self.process.stdin.write(f"{statement}\n".encode())
        self.process.stdin.flush()

    def wait_for_display_text(self, text):
        """Wait until the display's accessible description contains `text`."""

        def is_text_displayed():
            assert self.process.poll() is None, self.read_output()
            return text in self._display_path.read_text(encoding="utf-8")

        flowgraphs.wait_until(is_text_displayed)

    def read_records(self, block="estimator"):
        return [json.loads(line) for line in (self._output_directory / f"{block}.jsonl").read_text().split("\n")[:-1]]

    def wait_for_record(self, predicate, block="estimator"):
        """Wait for the next record of `block` that satisfies `predicate`, and return it."""
        start_index = len(self.read_records(block))

        def find_matches():
            assert self.process.poll() is None, self.read_output()
            return [record for record in self.read_records(block)[start_index:] if predicate(record)]

        flowgraphs.wait_until(find_matches)
        return find_matches()[0]

    def wait_for_angles(self, angles_deg, tolerance_deg=0.3):
        """Wait for three consecutive unflagged bearings that match `angles_deg`. A single match could be random."""
        start_index = len(self.read_records())

        def has_expected_angles():
            assert self.process.poll() is None, self.read_output()
            bearings = [record for record in self.read_records()[start_index:] if "angles_deg" in record]
            return len(bearings) >= 3 and all(
                bearing["angles_deg"] == pytest.approx(angles_deg, abs=tolerance_deg) and not bearing["flags"]
                for bearing in bearings[-3:]
            )

        flowgraphs.wait_until(has_expected_angles)
