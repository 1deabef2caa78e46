"""One transmission, as a row of `mskai summary`."""

from datetime import datetime, timezone
from typing import NamedTuple

from ..messages.reports import StatusReport
from .reporting import discard_nonfinite

# Derived: below the year 10000, which is the limit of `datetime`.
_MAX_UNIX_TIME = 2.5e11


class Transmission(NamedTuple):
    """The `unix_time` of a transmission's start, and the keys of its `track_ended` status. Unknown values are None."""

    unix_time: float | None = None
    start_s: float | None = None
    duration_s: float | None = None
    freq_hz: float | None = None
    bandwidth_hz: float | None = None
    angle_deg: float | None = None
    azimuth_deg: float | None = None
    uncertainty_deg: float | None = None
    power_db: float | None = None
    snr_db: float | None = None
    on_air_s: float | None = None

    @classmethod
    def from_values(cls, *values: float | None) -> "Transmission":
        """Build a transmission from `values` in field order. A non-finite value or an invalid date becomes None."""
        unix_time, *other_values = map(discard_nonfinite, values)
        return cls(unix_time if unix_time is not None and 0 <= unix_time < _MAX_UNIX_TIME else None, *other_values)

    @classmethod
    def from_end_status(cls, status: StatusReport) -> "Transmission":
        """Build a transmission from a `track_ended` status."""
        unix_time = None
        if status.unix_time is not None and status.elapsed_s is not None and status.start_s is not None:
            unix_time = status.unix_time - (status.elapsed_s - status.start_s)
        return cls.from_values(unix_time, *(getattr(status, name) for name in cls._fields[1:]))

    @property
    def start_utc(self) -> str | None:
        """The start in ISO 8601 with milliseconds, or None."""
        return format_utc(self.unix_time)

    def fill_missing_fields(self, other: "Transmission") -> "Transmission":
        """Return a copy in which each None is replaced by the value in `other`."""
        return Transmission(*(default if value is None else value for value, default in zip(self, other, strict=True)))


def format_utc(unix_time: float | None) -> str | None:
    """Return `unix_time` in ISO 8601 with milliseconds, or None if it is None or not a valid date."""
    if unix_time is None or not 0 <= unix_time < _MAX_UNIX_TIME:
        return None
    date = datetime.fromtimestamp(round(unix_time, 3), timezone.utc)
    return date.isoformat(timespec="milliseconds").replace("+00:00", "Z")
