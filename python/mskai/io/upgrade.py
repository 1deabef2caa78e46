"""Conversion of calibration files and logs that earlier releases wrote."""

import math
from typing import Any

from ..messages.reports import BearingReport, StatusReport
from ..messages.timestamps import get_report_time_s, is_unix_timestamp

# Column count of the oldest CSV logs. Later releases only append columns.
MIN_CSV_COLUMN_COUNT = 17
# Nominal value, used only if neither a timestamp nor the sample rate is known.
_ASSUMED_FRAME_PERIOD_S = 0.03


def upgrade_calibration_document(document: dict[str, Any]) -> dict[str, Any]:
    """Convert a calibration document of version 1 or 2 to version 3, in place, and return it."""
    if document["version"] < 3:
        document.pop("exclude_channels", None)
    if document["version"] == 1:
        document.pop("transmitter", None)
    if document["version"] == 2:
        document.setdefault("transmitter", None)  # Mandatory in version 2, so validation must reject its absence.
    return document


class LogGeometryUpgrader:
    """Infers `geometry` for CSV logs without that column: linear until an angle of the run exceeds 90 degrees."""

    def __init__(self) -> None:
        self._is_ring = False
        self._previous_offset = 0

    def fill_geometry(self, report: BearingReport, has_geometry_column: bool) -> BearingReport:
        """Set `report.geometry` unless the log has that column, and return `report`."""
        if not has_geometry_column:
            is_same_run = report.offset >= self._previous_offset or report.track_id is not None
            self._is_ring = (self._is_ring and is_same_run) or max(map(abs, report.angles_deg)) > 90
            self._previous_offset = report.offset
            report.geometry = "ring" if self._is_ring else None
        return report


class LogTimestampUpgrader:
    """Supplies `elapsed_s` for logs without it, from `unix_time`, `rx_time` or `offset`, in that order.

    Args:
        sample_rate: Sample rate in Hz, or None if unknown.
    """

    def __init__(self, sample_rate: float | None) -> None:
        self._sample_rate = sample_rate
        self._start_time_s: float | None = None

    def fill_timestamps(self, report: BearingReport | StatusReport) -> bool:
        """Set missing `elapsed_s` and `unix_time` values of `report` in place.

        Returns:
            True if `elapsed_s` rests on an assumed frame period, because the sample rate is unknown. A status report
                gets no time in that case.
        """
        rx_time = report.rx_time if isinstance(report, BearingReport) else None
        if report.unix_time is None and rx_time and is_unix_timestamp(rx_time):
            report.unix_time = sum(rx_time)
        if report.elapsed_s is not None and math.isfinite(report.elapsed_s):
            return False
        if (time_s := get_report_time_s(report)) is not None:
            self._start_time_s = time_s if self._start_time_s is None else self._start_time_s
            report.elapsed_s = time_s - self._start_time_s
        elif self._sample_rate:
            report.elapsed_s = report.offset / self._sample_rate
        elif isinstance(report, BearingReport):
            report.elapsed_s = report.offset / max(report.num_snapshots, 1) * _ASSUMED_FRAME_PERIOD_S
            return True
        else:
            report.elapsed_s = None
        return False
