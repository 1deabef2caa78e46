"""Monitored time: how long a receiver, which may be scanning, could have detected a signal.

A dwell begins with a valid frame. It ends at the first frame that is invalid or has another `rx_freq`, so a silence
that no status reports is monitored. A dwell monitors the signals in the passband of its tuning. A signal in no passband
belongs to the nearest tuning, as does one that was estimated without `bands`.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

from ..messages.band import Band
from ..messages.reports import BearingReport, StatusReport

# Empirical: anti-aliasing filters are flat and reject aliases within this fraction of the sample rate from the center.
PASSBAND_FRACTION = 0.4
# Resource limits. Frames at further tunings monitor nothing.
_MAX_TUNING_COUNT = 8192
_MAX_DWELLS_PER_TUNING = 2048

_get_start_s = attrgetter("start_s")


class Dwell(NamedTuple):
    """Consecutive valid frames at one tuning. `end_s` is infinite while the dwell lasts."""

    start_s: float
    end_s: float
    previous_total_s: float  # duration of all earlier dwells at the tuning


def is_valid_frame(report: BearingReport | StatusReport) -> bool:
    """Test whether the frames of `report` were searched for signals at their `rx_freq`."""
    if isinstance(report, StatusReport):
        return report.reason == "no_signal"
    return "stale_calibration" not in report.flags


class TuningHistory:
    """The dwells of one receiver. One thread may record while others read.

    Args:
        max_dwell_count: Number of dwells that are kept for each tuning, or None for all.

    Attributes:
        rx_freq: Present tuned frequency in hertz, or None if unknown.
        sample_rate: In hertz, inferred from the reports' offsets. 0 if unknown.
        frame_interval_s: Time between two consecutive frames. 0 if unknown.
        start_time_s: Time of the first valid frame.
    """

    def __init__(self, max_dwell_count: int | None = _MAX_DWELLS_PER_TUNING) -> None:
        self.rx_freq: float | None = None
        self.sample_rate = self.frame_interval_s = 0.0
        self.start_time_s = math.inf
        self._max_dwell_count = max_dwell_count
        self._tunings_hz: list[float] = []  # ascending, with 0 for an unknown frequency
        self._dwells_by_tuning: dict[float, list[Dwell]] = {}
        self._open_dwells: list[Dwell] | None = None  # of the present tuning, while its last dwell lasts
        self._first_frame: BearingReport | StatusReport | None = None  # of that dwell
        self._last_time_s, self._last_offset, self._last_frame_count = -math.inf, 0, 0

    @property
    def is_interrupted(self) -> bool:
        """True if the receiver has been retuned, or its latest frame was invalid."""
        return len(self._tunings_hz) > 1 or (self.rx_freq is not None and self._open_dwells is None)

    @property
    def end_time_s(self) -> float:
        """The end of the latest frame."""
        return self._last_time_s + self._last_frame_count * self.frame_interval_s

    def add_report(self, report: BearingReport | StatusReport, time_s: float) -> None:
        """Record a frame, a status or a track's latest detection at `time_s`. One that is out of order is ignored."""
        rx_freq = report.rx_freq if report.rx_freq and 0 < report.rx_freq < math.inf else None
        is_valid = is_valid_frame(report)
        if not self._last_time_s <= time_s < math.inf or not (is_valid or rx_freq):
            return
        if rx_freq and self.rx_freq is None and self._tunings_hz:  # The statuses of older logs have no rx_freq.
            self._dwells_by_tuning[rx_freq] = self._dwells_by_tuning[0.0]
            self._tunings_hz, self.rx_freq = [rx_freq], rx_freq
        is_track = report.track_id is not None
        if not is_valid or rx_freq not in (None, self.rx_freq):
            # The time of lost samples, as during a KrakenSDR's calibration, is not monitored.
            sample_count = 0 if is_track else report.offset - self._last_offset
            received_s = sample_count / self.sample_rate if sample_count > 0 and self.sample_rate else math.inf
            self._end_dwell(min(time_s, self._last_time_s + received_s))
        self.rx_freq = rx_freq or self.rx_freq
        if is_valid and self._open_dwells is None:
            self._start_dwell(time_s)
        elif is_valid and not is_track and self._last_frame_count and time_s > self._last_time_s:
            interval_s = (time_s - self._last_time_s) / self._last_frame_count
            self.frame_interval_s = min(self.frame_interval_s or math.inf, interval_s)
        if is_valid and not is_track:
            self._estimate_sample_rate(report)
        self._last_time_s, self._last_offset = time_s, report.offset
        self._last_frame_count = max(report.frames, 0) if isinstance(report, StatusReport) else int(not is_track)

    def compute_monitored_time_s(self, band: Band, start_s: float, end_s: float) -> float:
        """Return the time within an interval for which `band` was monitored, or all of it without any valid frame."""
        if not self._tunings_hz:
            return end_s - start_s
        dwell_lists = [self._dwells_by_tuning[tuning_hz] for tuning_hz in self.select_tunings(band)]
        return sum(_compute_total_s(dwells, end_s) - _compute_total_s(dwells, start_s) for dwells in dwell_lists)

    def select_tunings(self, band: Band) -> list[float]:
        """Return the center frequencies that monitor `band`: at least one, once there has been a valid frame."""
        tunings_hz, centre_hz = self._tunings_hz, band.centre_hz
        radius_hz = PASSBAND_FRACTION * self.sample_rate if band.width_hz else 0.0
        start, stop = bisect_left(tunings_hz, centre_hz - radius_hz), bisect_right(tunings_hz, centre_hz + radius_hz)
        if start < stop:
            return tunings_hz[start:stop]
        return sorted(tunings_hz[max(start - 1, 0) : start + 1], key=lambda tuning_hz: abs(tuning_hz - centre_hz))[:1]

    def is_monitored_at(self, band: Band, rx_freq: float | None) -> bool:
        """Test whether the tuning `rx_freq` monitors `band`. True if `rx_freq` is None."""
        return rx_freq is None or self._tunings_hz == [rx_freq] or rx_freq in self.select_tunings(band)

    def iter_dwells(self) -> Iterator[tuple[float, float, float]]:
        """Yield the center frequency in hertz, the start and the end of each dwell."""
        for tuning_hz in self._tunings_hz:
            for dwell in self._dwells_by_tuning[tuning_hz]:
                yield tuning_hz, dwell.start_s, min(dwell.end_s, self.end_time_s)

    def _start_dwell(self, time_s: float) -> None:
        tuning_hz = self.rx_freq or 0.0
        dwells = self._dwells_by_tuning.get(tuning_hz, [])
        if not dwells and len(self._tunings_hz) == _MAX_TUNING_COUNT:
            return
        if self._max_dwell_count and len(dwells) >= self._max_dwell_count:
            dwells = dwells[self._max_dwell_count // 2 :]  # A copy, since another thread may be searching the list.
        is_new, self.start_time_s = not dwells, min(self.start_time_s, time_s)
        dwells.append(Dwell(time_s, math.inf, 0.0 if is_new else _compute_total_s(dwells, time_s)))
        self._open_dwells = self._dwells_by_tuning[tuning_hz] = dwells
        if is_new:
            insort(self._tunings_hz, tuning_hz)

    def _end_dwell(self, time_s: float) -> None:
        if self._open_dwells:
            self._open_dwells[-1] = self._open_dwells[-1]._replace(end_s=time_s)
        self._open_dwells = self._first_frame = None

    def _estimate_sample_rate(self, frame: BearingReport | StatusReport) -> None:
        if frame.elapsed_s is None:
            return
        first = self._first_frame = self._first_frame or frame
        duration_s = frame.elapsed_s - (first.elapsed_s or 0.0)
        if duration_s > 0 and frame.offset > first.offset:
            self.sample_rate = (frame.offset - first.offset) / duration_s


def _compute_total_s(dwells: list[Dwell], time_s: float) -> float:
    """Return the monitored time up to `time_s`. The time before the oldest retained dwell counts as monitored."""
    dwell = dwells[max(bisect_right(dwells, time_s, key=_get_start_s) - 1, 0)]
    duration_s = min(time_s, dwell.end_s) - dwell.start_s
    return dwell.previous_total_s + (duration_s if dwell.previous_total_s else max(duration_s, 0.0))
