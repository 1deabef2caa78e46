"""Reading the end of a log, so that a restarted flowgraph continues where the previous one stopped."""

import os
import re
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any

from ...messages.reports import BearingReport, StatusReport
from ...util import validation
from .reader import read_log

# Resource limits: the resolution of the search for the first line, and the reports that one probe may read.
_SEARCH_RESOLUTION_BYTES = 2**18
_MAX_PROBE_REPORTS = 100
# Four decimals are 11 m, about the step of a route.
_LATITUDE, _LONGITUDE = (re.compile(rf'{key}": -?\d+\.\d{{4}}') for key in ("latitude", "longitude"))


class LogTail:
    """The last `resume_s` of a log. The time since the file was last written counts, so an old log gives nothing.

    That age is from the file's modification time, because a log's times may be from the radio's clock.

    Args:
        resume_log: Path of a DOA Log's file, which need not exist. None or "" gives no reports.
        resume_s: Maximum age of a report, in seconds.

    Attributes:
        age_s: Time since the log was last written, once `read_reports` has started.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: `resume_s` is out of range.
    """

    def __init__(self, resume_log: Any, resume_s: Any) -> None:
        if not isinstance(resume_log, str | os.PathLike | None):
            raise TypeError(validation.format_argument_error("resume_log", resume_log, "a file name or None"))
        self._path = Path(os.path.expanduser(resume_log)) if resume_log else None
        self._resume_s = validation.validate_number("resume_s", resume_s, 0, 1e9, "seconds")
        self.age_s = 0.0

    def read_reports(
        self, warn: Callable[[str], None], json_line_filter: Callable[[str], bool] | None = None
    ) -> Iterator[BearingReport | StatusReport]:
        """Yield the reports in file order. The time taken does not depend on the earlier part of the log.

        Args:
            warn: Receives the reason if the log cannot be read, which must not prevent a flowgraph from starting.
            json_line_filter: As in `read_log`.
        """
        if not self._path or not os.path.isfile(self._path):
            return
        try:
            file_stat = self._path.stat()
            self.age_s = max(time.time() - file_stat.st_mtime, 0.0)
            if self.age_s < self._resume_s:
                yield from _read_tail(self._path, file_stat.st_size, self._resume_s - self.age_s, json_line_filter)
        except (OSError, ValueError) as error:
            warn(f"cannot resume from resume_log: {error}")

    def read_positions(self, warn: Callable[[str], None]) -> Iterator[tuple[Any, Any]]:
        """Yield the unvalidated latitude and longitude of the reports, omitting most repetitions of a position."""
        last_latitude = last_longitude = ""

        def has_new_position(text: str) -> bool:
            nonlocal last_latitude, last_longitude
            if last_latitude and last_latitude in text and last_longitude in text:
                return False
            if (latitude := _LATITUDE.search(text)) and (longitude := _LONGITUDE.search(text)):
                last_latitude, last_longitude = latitude[0], longitude[0]
            return True

        for report in self.read_reports(warn, has_new_position):
            if isinstance(report, BearingReport):
                yield report.latitude, report.longitude


def _read_tail(
    path: Path, size_bytes: int, duration_s: float, json_line_filter: Callable[[str], bool] | None
) -> Iterator[BearingReport | StatusReport]:
    # Offsets back from the end in doubling steps, down to 0. A clock may have been reset in any earlier run.
    step_count = (size_bytes // _SEARCH_RESOLUTION_BYTES).bit_length()
    offsets = [*(size_bytes - (_SEARCH_RESOLUTION_BYTES << step) for step in range(step_count)), 0]
    # The end of the file may hold only NUL bytes and a truncated line.
    offsets = list(dropwhile(lambda offset: offset and not _probe_reports(path, offset), offsets))
    last_reports = list(_read_from(path, offsets[0]))
    key = "unix_time" if any(report.unix_time is not None for report in last_reports) else "elapsed_s"
    times_s = [time_s for report in last_reports if (time_s := getattr(report, key)) is not None]
    # Bearings and statuses arrive on separate ports, so the last line need not have the latest time.
    end_s = max(times_s[-_MAX_PROBE_REPORTS:], default=None)

    def is_recent(report: BearingReport | StatusReport) -> bool:
        time_s = getattr(report, key)
        return end_s is None or (time_s is not None and abs(end_s - time_s) <= duration_s)

    def is_recent_offset(offset: int) -> bool:
        return any(map(is_recent, _probe_reports(path, offset)))

    recent_offset = size_bytes
    for old_offset in offsets:
        if not is_recent_offset(old_offset):
            break
        recent_offset = old_offset
    while recent_offset - old_offset > _SEARCH_RESOLUTION_BYTES:
        middle = (old_offset + recent_offset) // 2
        old_offset, recent_offset = (old_offset, middle) if is_recent_offset(middle) else (middle, recent_offset)
    return filter(is_recent, _read_from(path, old_offset, json_line_filter))


def _probe_reports(path: Path, offset: int) -> list[BearingReport | StatusReport]:
    with suppress(ValueError), closing(_read_from(path, offset)) as reports:
        return list(islice(reports, _MAX_PROBE_REPORTS))
    return []


def _read_from(
    path: Path, offset: int, json_line_filter: Callable[[str], bool] | None = None
) -> Generator[BearingReport | StatusReport, None, None]:
    """Truncated lines are normal after a power failure, so they are skipped without a warning."""
    return read_log(path, lambda _: None, None, json_line_filter, offset)
