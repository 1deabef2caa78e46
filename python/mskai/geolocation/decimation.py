"""Limiting the report rate of each signal, since bearings less than a few metres of travel apart add little."""

import math
import re
from collections.abc import Hashable

from ..messages.reports import BearingReport

# Resource limit. A car at 12 m/s still has four frames in each position cell.
MIN_REPORT_INTERVAL_S = 0.25
# Resource limit. After an even interval with more frames than this, their signals skip the odd interval.
_MAX_INTERVAL_FRAME_COUNT = 8
# Reports without a `signal_id` are grouped by frequency in steps of this size.
_FREQUENCY_STEP_HZ = 2000.0
# About 100 m, which separates stations but rarely the consecutive frames of a vehicle.
_POSITION_STEP_DEG = 1e-3
_MAX_STREAM_COUNT = 8192  # resource limit
# Each key has its own pattern, because the order of the keys depends on the blocks that a message has passed.
_search_elapsed_s, _search_latitude, _search_longitude, _search_signal_id, _search_freq_hz = (
    re.compile(rf'{key}": (-?\d+(?:\.\d+)?)[,}}]').search
    for key in ("elapsed_s", "latitude", "longitude", "signal_id", '"freq_hz')
)


class ReportDecimator:
    """Accepts one frame of each signal and station in each `MIN_REPORT_INTERVAL_S`, or twice that if there are many.

    Frames with and without a usable bearing are decimated separately, so that the onset of a pulse cannot displace the
    frame that holds the pulse.
    """

    def __init__(self) -> None:
        self._last_frames: dict[Hashable, tuple[float, float]] = {}
        self._even_interval_index, self._even_frame_count = math.nan, 0
        # Of the last JSON line. No line contains the initial text.
        self._frame_text, self._frame_time_s, self._frame_cell = "\n\n", 0.0, (0.0, 0.0)

    def accept_report(self, report: BearingReport) -> bool:
        """Return whether to use `report`. One without `elapsed_s`, such as a manual bearing, is always used."""
        if report.elapsed_s is None or not math.isfinite(report.elapsed_s):
            return True
        key = (
            report.signal_id or (report.freq_hz or 0.0) // _FREQUENCY_STEP_HZ,
            (report.latitude or 0.0) // _POSITION_STEP_DEG,
            (report.longitude or 0.0) // _POSITION_STEP_DEG,
            report.track_id,
            any(report.usable or ()),
        )
        return self._accept_frame(key, report.elapsed_s)

    def accept_json_line(self, text: str) -> bool:
        """Return False for a log line that `accept_report` would reject, at a fraction of the cost of parsing it.

        Use a separate instance from the one that takes the reports. Tracks and lines without `usable` are accepted.
        """
        if self._frame_text not in text:  # The lines of one frame have the same time and position.
            elapsed_s, latitude, longitude = _search_elapsed_s(text), _search_latitude(text), _search_longitude(text)
            if not (elapsed_s and latitude and longitude):
                return True
            self._frame_text, self._frame_time_s = elapsed_s[0], float(elapsed_s[1])
            self._frame_cell = float(latitude[1]) // _POSITION_STEP_DEG, float(longitude[1]) // _POSITION_STEP_DEG
        usable_index = text.rfind('usable": [')
        if usable_index < 0 or "track_id" in text:
            return True
        if signal_id := _search_signal_id(text, text.rfind('signal_id"')):
            signal_key: Hashable = signal_id[1]
        else:
            signal_key = (freq_hz := _search_freq_hz(text)) and float(freq_hz[1]) // _FREQUENCY_STEP_HZ
        has_usable = "1" in text[usable_index : text.find("]", usable_index)]
        return self._accept_frame((signal_key, self._frame_cell, has_usable), self._frame_time_s)

    def _accept_frame(self, key: Hashable, elapsed_s: float) -> bool:
        interval_index = elapsed_s // MIN_REPORT_INTERVAL_S
        last_frame = self._last_frames.get(key)
        if last_frame and last_frame[0] == interval_index:
            return last_frame[1] == elapsed_s
        if interval_index % 2 == 0:
            self._even_frame_count = 1 + self._even_frame_count * (interval_index == self._even_interval_index)
            self._even_interval_index = interval_index
        elif last_frame and last_frame[0] == interval_index - 1 and self._even_frame_count > _MAX_INTERVAL_FRAME_COUNT:
            return False
        if len(self._last_frames) >= _MAX_STREAM_COUNT:
            self._last_frames.clear()
        self._last_frames[key] = interval_index, elapsed_s
        return True
