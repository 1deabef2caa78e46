"""Recent bearings, accumulated on a fixed grid of time against angle. Does not import Qt."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..signals.store import SignalEntry
from .markers import get_display_signal_id
from .scales import AngleScale

# Resource limits: the resolution of the grid, and the range of the uint16 that holds a cell's signal id.
TIME_SLOT_COUNT = 600
BINS_PER_DEGREE = 4
_ANGLE_BIN_COUNT = 360 * BINS_PER_DEGREE + 1
_SIGNAL_ID_MODULUS = 2**16

# Cell values. 0 is empty, and track colour k is FIRST_TRACK_COLOR_CODE + k. A cell keeps the highest value written.
UNTRACKED_COLOR_CODE, FIRST_TRACK_COLOR_CODE = 1, 2


class HistoryPoints(NamedTuple):
    """The occupied cells of the grid, as arrays of equal length. Slot 0 is the oldest."""

    slot_indices: NDArray[np.intp]
    angles_deg: NDArray[np.float64]
    color_codes: NDArray[np.uint8]


class HistoryTrace(NamedTuple):
    """A snapshot of the grid."""

    last_slot_index: int  # counted from time 0
    usable_points: HistoryPoints
    flagged_points: HistoryPoints
    fault_mask: NDArray[np.bool_]  # shape (TIME_SLOT_COUNT,), oldest first


class BearingHistory:
    """The bearings of the last `span_s` seconds of a monotonic clock.

    Each bearing sets one cell of a grid. Memory is therefore independent of the message rate, and a single burst among
    thousands of other bearings is not lost to decimation.
    """

    def __init__(self, span_s: float) -> None:
        self.span_s = span_s
        # Axes: array-relative or from north; usable or flagged; time, as a ring buffer; angle.
        self._cells = np.zeros((2, 2, TIME_SLOT_COUNT, _ANGLE_BIN_COUNT), np.uint8)
        self._signal_ids = np.zeros(self._cells.shape, np.uint16)  # of the latest bearing in each cell
        self._fault_mask = np.zeros(TIME_SLOT_COUNT, bool)
        self._last_slot = 0

    def add_bearings(self, entry: SignalEntry, track_color_index: int | None) -> None:
        """Record the direct-path bearings of `entry`. Multipath is omitted, because it would obscure the emitters."""
        slot = self._advance_time(entry.arrival_time_s)
        color_code = UNTRACKED_COLOR_CODE if track_color_index is None else FIRST_TRACK_COLOR_CODE + track_color_index
        for source in entry.sources:
            if source.is_echo:
                continue
            offsets_deg = [source.angle_deg - AngleScale.FULL_CIRCLE.min_deg]
            if source.azimuth_deg is not None:
                offsets_deg.append(source.azimuth_deg - AngleScale.COMPASS.min_deg)
            for is_from_north, angle_deg in enumerate(offsets_deg):
                cell = is_from_north, int(not source.is_primary), slot, round(angle_deg * BINS_PER_DEGREE)
                self._cells[cell] = max(self._cells.item(cell), color_code)
                self._signal_ids[cell] = get_display_signal_id(entry) % _SIGNAL_ID_MODULUS

    def add_fault(self, start_time_s: float, now_s: float) -> None:
        """Mark the interval from `start_time_s` to `now_s` as having lost frames."""
        self._advance_time(now_s)
        self._fault_mask[np.arange(self._compute_slot(start_time_s), self._last_slot + 1) % TIME_SLOT_COUNT] = True

    def get_trace(self, now_s: float, scale: AngleScale, signal_id: int | None = None) -> HistoryTrace:
        """Return the points within `scale` at `now_s`, of the signal `signal_id` or, if it is None, of all signals."""
        oldest_index = self._advance_time(now_s) + 1
        is_from_north = scale is AngleScale.COMPASS
        first_deg = scale.min_deg if is_from_north else AngleScale.FULL_CIRCLE.min_deg
        first_bin, last_bin = (
            (angle_deg - first_deg) * BINS_PER_DEGREE for angle_deg in (scale.min_deg, scale.max_deg)
        )

        def extract_points(is_flagged: bool) -> HistoryPoints:
            selection = int(is_from_north), int(is_flagged), slice(None), slice(first_bin, last_bin + 1)
            cells = self._cells[selection]
            slots, bins = np.divmod(np.flatnonzero(cells != 0), cells.shape[1])
            if signal_id is not None:
                is_selected = self._signal_ids[selection][slots, bins] == signal_id % _SIGNAL_ID_MODULUS
                slots, bins = slots[is_selected], bins[is_selected]
            return HistoryPoints(
                (slots - oldest_index) % TIME_SLOT_COUNT, scale.min_deg + bins / BINS_PER_DEGREE, cells[slots, bins]
            )

        return HistoryTrace(
            self._last_slot, extract_points(False), extract_points(True), np.roll(self._fault_mask, -oldest_index)
        )

    def _compute_slot(self, time_s: float) -> int:
        return int(time_s / self.span_s * TIME_SLOT_COUNT)

    def _advance_time(self, now_s: float) -> int:
        """Clear the slots that have expired by `now_s`, and return the ring buffer index of the current slot."""
        slot = self._compute_slot(now_s)
        if slot > self._last_slot:
            expired_indices = np.arange(max(self._last_slot, slot - TIME_SLOT_COUNT) + 1, slot + 1) % TIME_SLOT_COUNT
            self._cells[:, :, expired_indices] = 0
            self._fault_mask[expired_indices] = False
            self._last_slot = slot
        return self._last_slot % TIME_SLOT_COUNT
