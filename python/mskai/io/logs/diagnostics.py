"""Warnings about one log, limited in number."""

from collections.abc import Callable
from pathlib import Path

# Resource limit: skipped lines that are reported individually.
_MAX_LINE_WARNINGS = 5


class LogDiagnostics:
    """Formats the warnings about the log at `path`, and passes them to `warn`."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self._path = path
        self._warn = warn
        self._skipped_count = 0
        self._reported_topics: set[str] = set()

    def report_skipped_line(self, line_number: int, cause: str) -> None:
        """Count a skipped line, and warn if it is among the first."""
        self._skipped_count += 1
        if self._skipped_count <= _MAX_LINE_WARNINGS:
            self._warn(f"{self._path}: skipped line {line_number}: {cause[:200]}")

    def warn_once(self, topic: str, text: str) -> None:
        """Warn, unless there was already a warning about `topic`."""
        if topic not in self._reported_topics:
            self._reported_topics.add(topic)
            self._warn(f"{self._path}: {text}")

    def report_total(self) -> None:
        """Warn about the number of skipped lines, if not all were reported individually."""
        if self._skipped_count > _MAX_LINE_WARNINGS:
            self._warn(f"{self._path}: skipped {self._skipped_count} lines in all")
