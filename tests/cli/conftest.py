"""Fixtures for the command-line tests."""

import json

import pytest
from gnuradio.mskai.cli.main import main


class EstimateRunner:
    """Runs `mskai estimate` in this process. `warnings` holds the last run's lines of standard error."""

    def __init__(self, capsys):
        self._capsys = capsys

    def run_text(self, *arguments, status=0):
        try:
            exit_status = main(["estimate", *map(str, arguments)])
        except SystemExit as exit:
            exit_status = exit.code
        output, errors = self._capsys.readouterr()
        assert exit_status == status, errors
        self.warnings = [line for line in errors.splitlines() if "still working" not in line]  # depends on CPU load
        return output

    def run_records(self, *arguments):
        return [json.loads(line) for line in self.run_text(*arguments, "--format", "jsonl").splitlines()]

    def run_angles(self, *arguments):
        return [record["angles_deg"] for record in self.run_records(*arguments) if "angles_deg" in record]

    def run_error(self, *arguments, status=1):
        """Run a command that must fail without output, and return its one-line error message."""
        assert self.run_text(*arguments, status=status) == ""
        (line,) = self.warnings
        return line


@pytest.fixture
def estimate(capsys):
    return EstimateRunner(capsys)
