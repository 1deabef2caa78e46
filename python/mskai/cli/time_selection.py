"""Selection of bearings by time: the options `--since`, `--until` and `--forget-s` of `mskai locate`."""

import argparse
import math
from collections.abc import Iterable, Iterator

from ..io.dates import convert_to_unix_seconds, format_utc_date, parse_date
from ..messages.reports import BearingReport, StatusReport
from ..util import validation
from .arguments import parse_si_number

# The last millisecond of a day.
_END_OF_DAY_S = 86399.999


def add_time_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--since`, `--until` and `--forget-s`."""
    group = parser.add_argument_group(
        "selection by time", "T is a Unix time, or a date such as 2025-06-01T14:30, in UTC unless it has an offset."
    )
    group.add_argument("--since", metavar="T", help="ignore earlier bearings")
    group.add_argument("--until", metavar="T", help="ignore later bearings; a date without a time includes that day")
    group.add_argument(
        "--forget-s", type=parse_si_number, metavar="S", help="use only the last S seconds, for a moving transmitter"
    )


class TimeSelector:
    """Selects the reports of one solution.

    Args:
        arguments: Parsed options of `add_time_arguments`.

    Attributes:
        forget_s: The value of `--forget-s`.
        untimed_count: Bearing reports that were rejected because they have no `unix_time`.

    Raises:
        TypeError, ValueError: An option is invalid.
    """

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._since_s = -math.inf if arguments.since is None else _parse_time_s("--since", arguments.since, 0.0)
        self._until_s = (
            math.inf if arguments.until is None else _parse_time_s("--until", arguments.until, _END_OF_DAY_S)
        )
        if self._since_s > self._until_s:
            raise ValueError(f"--since {arguments.since} is later than --until {arguments.until}")
        self.forget_s = arguments.forget_s
        if self.forget_s is not None:
            self.forget_s = validation.validate_number("--forget-s", self.forget_s, 0.01, 1e9, "seconds")
        self.untimed_count = 0
        self._first_time_s, self._last_time_s = math.inf, -math.inf

    @property
    def has_period(self) -> bool:
        """Whether the selection has a limit in `unix_time`."""
        return math.isfinite(self._since_s) or math.isfinite(self._until_s)

    def apply_expiry(self, reports: Iterable[BearingReport | StatusReport]) -> bool:
        """Restrict the selection to `forget_s` before the last selected bearing of `reports`, which are all reports.

        Returns:
            Whether the reports have `elapsed_s`, by which the locator can expire them as the block does.

        Raises:
            ValueError: The reports have no time.
        """
        last_time_s, has_stream_time = -math.inf, False
        for report in reports:
            if isinstance(report, BearingReport):
                has_stream_time |= report.elapsed_s is not None
                if report.unix_time is not None and last_time_s < report.unix_time <= self._until_s:
                    last_time_s = report.unix_time
        if last_time_s == -math.inf and self._until_s == math.inf and not has_stream_time:
            raise ValueError("--forget-s requires bearings with a time, such as a column unix_time")
        self._since_s = max(self._since_s, last_time_s - self.forget_s)
        return has_stream_time

    def select_reports(self, reports: Iterable[BearingReport | StatusReport]) -> Iterator[BearingReport | StatusReport]:
        """Yield the `reports` within the selected period."""
        if not self.has_period:
            yield from reports
            return
        for report in reports:
            if (time_s := report.unix_time) is None:
                self.untimed_count += isinstance(report, BearingReport)
                continue
            self._first_time_s, self._last_time_s = min(self._first_time_s, time_s), max(self._last_time_s, time_s)
            if self._since_s <= time_s <= self._until_s:
                yield report

    def format_period_hint(self) -> str:
        """Return the end of the message for an empty selection, which gives the period of the reports."""
        if self._first_time_s > self._last_time_s:
            return " in the selected period; the bearings have no unix_time" if self.untimed_count else ""
        first_date, last_date = map(format_utc_date, (self._first_time_s, self._last_time_s))
        return f" in the selected period; the input runs from {first_date} to {last_date}"


def _parse_time_s(option: str, text: str, default_time_of_day_s: float) -> float:
    try:
        if not isinstance(timestamp := parse_si_number(text), str):
            return convert_to_unix_seconds(timestamp)
        return parse_date(text) + (0.0 if ":" in text else default_time_of_day_s)
    except ValueError as error:
        raise ValueError(f"{option}: {error}") from None
