"""Terminal output of the subcommands: results, one-line warnings and progress."""

import filecmp
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TextIO

from ..io.logs.reader import read_log
from ..messages.reports import BearingReport, StatusReport

# Empirical intervals of terminal updates.
_FLUSH_INTERVAL_S = 0.2
_REFRESH_INTERVAL_S = 0.5
# Empirical: a status line is written after this much CPU time without a result, or wall time without output.
_MAX_SILENT_CPU_S = 2.5
_MAX_SILENT_S = 15.0


def format_single_line(text: str) -> str:
    """Join the lines of `text` and escape control characters, which may come from a file's content."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in " ".join(text.splitlines()))


class ProgressReporter:
    """Context manager that writes a subcommand's results, warnings and progress.

    If standard error is a terminal, it shows a progress bar, which is erased on exit. A background thread writes a
    status line after a long period without output, even during one slow step.

    Attributes:
        performance_hint: Advice on faster options, appended to the first status line.
    """

    def __init__(self, command: str, unit: str = "samples") -> None:
        self.performance_hint = ""
        self._command, self._unit = command, unit
        # tqdm is optional here, because a CMake installation does not install Python dependencies.
        self._is_bar_enabled = sys.stderr.isatty() and find_spec("tqdm") is not None
        self._bar: Any = None
        self._completed_count = self._total_count = 0
        self._pending_results: list[str] = []
        self._last_flush_time_s = -_FLUSH_INTERVAL_S
        self._last_output_time_s = time.monotonic()
        self._last_result_cpu_time_s = time.process_time()
        self._has_written_status = False
        self._lock = threading.RLock()
        self._stop_event = threading.Event()
        self._refresh_thread = threading.Thread(target=self._run_refresh_loop, daemon=True)

    def __enter__(self) -> "ProgressReporter":
        self._refresh_thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop_event.set()
        self._refresh_thread.join()
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        self.flush()

    def update_progress(self, completed_count: int, total_count: int) -> None:
        """Set the completed and total amounts of work, in the reporter's unit."""
        self._completed_count, self._total_count = max(completed_count, self._completed_count), total_count
        if self._is_bar_enabled:
            self._update_bar()

    def write_result(self, lines: str) -> None:
        """Queue complete `lines` for standard output, and flush if `_FLUSH_INTERVAL_S` has elapsed."""
        self._pending_results.append(lines)
        if time.monotonic() - self._last_flush_time_s >= _FLUSH_INTERVAL_S:
            self.flush()

    def flush(self) -> None:
        """Write the queued results."""
        if self._pending_results:
            text, self._pending_results = "".join(self._pending_results), []
            self._write_text(text, sys.stdout)
            self._last_flush_time_s = time.monotonic()
            self._last_result_cpu_time_s = time.process_time()

    def warn(self, text: str) -> None:
        """Write `text` to standard error as a one-line warning."""
        self.flush()
        self._write_text(f"mskai {self._command}: warning: {format_single_line(text)}\n", sys.stderr)

    def _write_text(self, text: str, file: TextIO) -> None:
        with self._lock:
            if self._bar is not None and file.isatty():
                self._bar.write(text, file, end="")
            else:
                file.write(text)
            file.flush()
            self._last_output_time_s = time.monotonic()  # excludes time blocked on a slow consumer

    def _update_bar(self) -> None:
        with self._lock:
            if self._bar is None:
                from tqdm import tqdm

                unit = f" {self._unit}"
                self._bar = tqdm(
                    initial=self._completed_count, total=self._total_count, unit=unit, unit_scale=True, leave=False
                )
            self._bar.update(self._completed_count - self._bar.n)

    def _run_refresh_loop(self) -> None:
        while not self._stop_event.wait(_REFRESH_INTERVAL_S):
            with self._lock, suppress(OSError):
                if self._bar is not None:
                    self._bar.refresh()
                if self._is_status_due():
                    self._write_status()

    def _is_status_due(self) -> bool:
        is_overdue = time.monotonic() - self._last_output_time_s > _MAX_SILENT_S
        if self._has_written_status:
            return is_overdue and self._bar is None
        return is_overdue or time.process_time() - self._last_result_cpu_time_s > _MAX_SILENT_CPU_S

    def _write_status(self) -> None:
        state = f"{self._completed_count} of {self._total_count} {self._unit} done" if self._total_count else "reading"
        hint = f"; {self.performance_hint}" if self.performance_hint and not self._has_written_status else ""
        self._write_text(f"mskai {self._command}: still working, {state}{hint}\n", sys.stderr)
        self._has_written_status = True


def format_plot_title(paths: Sequence[Path]) -> str:
    """Return the name of the only file, or the names of the first and last files."""
    return paths[0].name if len(paths) == 1 else f"{paths[0].name} to {paths[-1].name}"


def remove_duplicate_paths(paths: Sequence[Path]) -> list[Path]:
    """Return `paths` without links to or copies of an earlier file. Raise OSError if a file does not exist."""
    paths_by_size: dict[int, list[Path]] = {}
    unique_paths = []
    for path in paths:
        candidates = paths_by_size.setdefault(path.stat().st_size, [])
        if not any(path.samefile(other) or filecmp.cmp(path, other, shallow=False) for other in candidates):
            candidates.append(path)
            unique_paths.append(path)
    return unique_paths


def read_logs(
    paths: Sequence[Path],
    progress: ProgressReporter,
    create_line_filter: Callable[[], Callable[[str], bool]] | None = None,
) -> Iterator[tuple[Path, Iterator[BearingReport | StatusReport]]]:
    """Yield each log's path and reports, and report the progress in bytes over all `paths`.

    `create_line_filter` is called once for each log, and returns the `json_line_filter` of `read_log`.
    """
    sizes_bytes = [path.stat().st_size for path in paths]  # raises for a missing file before any log is read
    for index, path in enumerate(paths):

        def report_progress(completed_count: int, _: int, preceding_bytes: int = sum(sizes_bytes[:index])) -> None:
            progress.update_progress(preceding_bytes + completed_count, sum(sizes_bytes))

        yield path, read_log(path, progress.warn, report_progress, create_line_filter() if create_line_filter else None)
