"""Conversion of the times that users and other programs write to Unix time in seconds."""

import re
from datetime import datetime, timezone

# Derived: 1e8 s is in 1973 and 1e11 s in the year 5138, so the ranges of s, ms, us and ns do not overlap.
_MIN_UNIX_TIME_S, MAX_UNIX_TIME_S = 1e8, 1e11
_DOTTED_DATE = re.compile(r"^(\d\d?)\.(\d\d?)\.(\d{4})")  # With dots, the day always precedes the month.
_DATE = re.compile(
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)"
    r"(?:[ T](\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([AP])M)? ?(?:Z|UTC|([+-])(\d\d):?(\d\d)?)?)?"
)


def convert_to_unix_seconds(timestamp: float) -> float:
    """Convert a Unix time in seconds, milliseconds, microseconds or nanoseconds. Raise ValueError for other values."""
    for units_per_second in 1, 1e3, 1e6, 1e9:
        if _MIN_UNIX_TIME_S <= timestamp / units_per_second < MAX_UNIX_TIME_S:
            return timestamp / units_per_second
    raise ValueError(f"{timestamp:g} is not a time in seconds or milliseconds since 1970")


def parse_date(text: str) -> float:
    """Return the Unix time of a date such as 2025-06-01 14:30 or 1.6.2025 14:30, in UTC unless it has an offset.

    Raises:
        ValueError: `text` has another format. The order of the day and the month in 01/02/2025 is ambiguous.
    """
    if not (match := _DATE.fullmatch(_DOTTED_DATE.sub(r"\3-\2-\1", text.strip().upper()))):
        raise ValueError(f"{text[:40]!r} is neither seconds since 1970 nor a date in UTC such as 2025-06-01 14:30")
    year, month, day, hour, minute = map(int, match.groups("0")[:5])
    seconds, meridiem, sign, offset_hours, offset_minutes = match.groups("0")[5:]
    if meridiem != "0":
        hour = hour % 12 + 12 * (meridiem == "P")
    offset_s = (3600 * int(offset_hours) + 60 * int(offset_minutes)) * (-1 if sign == "-" else 1)
    try:
        date = datetime(year, month, day, hour, minute, tzinfo=timezone.utc)
    except ValueError as error:
        raise ValueError(f"{text[:40]!r} is not a date: {error}") from None
    return date.timestamp() + float(seconds.replace(",", ".")) - offset_s


def format_utc_date(unix_time: float) -> str:
    """Format `unix_time` in ISO 8601, in whole seconds."""
    return datetime.fromtimestamp(unix_time, timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")
