"""Signal ids for a consumer of reports, which may come from several estimators, stations or runs.

An estimator's `signal_id` is unique only within one run of that estimator. The resolver maps each published id to an
id of its own, and checks the mapping against the signal's band. Equal ids on different frequencies therefore stay
separate, and one signal keeps its id across a restart and between stations.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..messages.band import Band, get_report_band, get_signal_band
from ..messages.reports import BearingReport
from .associator import SignalAssociator
from .band_tracks import BAND_AVERAGING_FRAMES, EVICTION_BATCH_SIZE, MAX_BAND_TRACKS

# Resource limits.
_MAX_BANDS_PER_FRAME = 1024
_MAX_CACHE_KEYS = 4 * MAX_BAND_TRACKS
# Empirical: a station moves by less than this, about 20 m, between two consecutive frames.
_MAX_POSITION_STEP_DEG = 2e-4


class SignalReport(NamedTuple):
    """A report and the signal to which it belongs.

    Attributes:
        report: The report, unchanged.
        time_s: The time that was passed with the report.
        signal_id: The resolver's id of the signal. It counts from 1 and is never reused.
        band: Average band of the signal, including all its tones.
        frame_band: Band of the signal in this frame.
        source_indices: Indices of the report's sources that are bearings of this signal, usable or not. Never empty.
    """

    report: BearingReport
    time_s: float
    signal_id: int
    band: Band
    frame_band: Band
    source_indices: Sequence[int]


class _StreamPosition(NamedTuple):
    """The keys of a report that identify its receiver and its frame."""

    offset: int
    rx_freq: float | None
    latitude: float
    longitude: float

    @classmethod
    def from_report(cls, report: BearingReport) -> "_StreamPosition":
        return cls(report.offset, report.rx_freq, report.latitude or 0.0, report.longitude or 0.0)


@dataclass(slots=True, eq=False)
class _KnownSignal:
    signal_id: int
    mean_band: Band
    extent: Band  # Encloses every band since `published_id` last changed.
    published_id: int | None
    last_position: _StreamPosition
    last_time_s: float
    frame_count: int = 0


class SignalResolver:
    """Assigns reports to signals, in order of arrival. Memory is bounded. Not thread-safe.

    A band report without `signal_id`, as in an older log, is buffered until its frame is complete, and then passes
    through the same `SignalAssociator` that the estimator uses. Every other report is resolved immediately.
    """

    def __init__(self) -> None:
        self._associator = SignalAssociator()
        self._pending_reports: list[BearingReport] = []
        self._pending_time_s = 0.0
        self._signal_ids = itertools.count(1)
        self._signals: list[_KnownSignal] = []
        # Keyed by published id for a detected band, and otherwise by band. The latest entry is last.
        self._cache: dict[int | Band, list[_KnownSignal]] = {}

    def process_report(self, report: BearingReport, time_s: float) -> list[SignalReport]:
        """Add one report.

        Args:
            report: Report of a frame or of a track.
            time_s: Its time in seconds, on the same clock in every call.

        Returns:
            The reports that are now resolved, in order. Reports that contain only duplicate sources are omitted.
        """
        if report.signal_id is None and report.track_id is None and report.bandwidth_hz:
            resolved = [] if self._is_in_pending_frame(report) else self.flush()
            self._pending_reports.append(report)
            self._pending_time_s = time_s
            return resolved
        resolved = self.flush()
        is_duplicate = report.is_duplicate
        indices = [index for index in range(len(report.angles_deg)) if not (is_duplicate and is_duplicate[index])]
        if indices:
            resolved.append(self._resolve_report(report, time_s, report.signal_id, get_signal_band(report), indices))
        return resolved

    def flush(self) -> list[SignalReport]:
        """Treat the buffered frame as complete, and return its reports as `process_report` does."""
        if not self._pending_reports:
            return []
        reports, self._pending_reports = self._pending_reports, []
        associations = self._associator.associate_frame(reports, self._pending_time_s)
        return [
            self._resolve_report(report, self._pending_time_s, *association)
            for report, association in zip(reports, associations, strict=True)
            if association.source_indices
        ]

    def _is_in_pending_frame(self, report: BearingReport) -> bool:
        if not 0 < len(self._pending_reports) < _MAX_BANDS_PER_FRAME:
            return False
        last = self._pending_reports[-1]
        # The bands of a frame ascend in frequency, which separates the frames of senders with equal offsets.
        return report.offset == last.offset and get_report_band(report) > get_report_band(last)

    def _resolve_report(
        self, report: BearingReport, time_s: float, published_id: int | None, band: Band, source_indices: Sequence[int]
    ) -> SignalReport:
        if not band.is_detected:  # A configured band or a tuned frequency identifies its signal exactly.
            published_id = None
        signal = self._find_signal(report, time_s, published_id, band)
        signal.last_time_s = time_s
        if report.track_id is None or not signal.frame_count:  # A track repeats the measurements of frames.
            signal.frame_count += report.track_id is None
            if band != signal.mean_band:
                weight = 1 / min(max(signal.frame_count, 1), BAND_AVERAGING_FRAMES)
                signal.mean_band = signal.mean_band.interpolate_band(band, weight)
            signal.extent = signal.extent.compute_enclosing_band(band) if published_id == signal.published_id else band
            signal.published_id, signal.last_position = published_id, _StreamPosition.from_report(report)
        return SignalReport(report, time_s, signal.signal_id, signal.mean_band, band, source_indices)

    def _find_signal(self, report: BearingReport, time_s: float, published_id: int | None, band: Band) -> _KnownSignal:
        """Return the signal that `published_id` last denoted on this band, or the nearest match, or a new signal."""
        key = band if published_id is None else published_id
        for signal in reversed(self._cache.get(key, ())):
            if not _has_id_conflict(signal, report, published_id) and _is_on_signal_band(signal, report, band):
                return signal
        matches = [
            signal
            for signal in self._signals
            if signal.mean_band.is_same_signal(band) and not _has_id_conflict(signal, report, published_id)
        ]
        if matches:
            signal = min(matches, key=lambda match: match.mean_band.compute_distance_hz(band))
        else:
            position = _StreamPosition.from_report(report)
            signal = _KnownSignal(next(self._signal_ids), band, band, published_id, position, time_s)
            self._add_signal(signal)
        if len(self._cache) >= _MAX_CACHE_KEYS:
            self._rebuild_cache()
        self._cache[key] = [*(other for other in self._cache.get(key, ()) if other is not signal), signal]
        return signal

    def _add_signal(self, signal: _KnownSignal) -> None:
        if len(self._signals) == MAX_BAND_TRACKS:
            self._signals = sorted(self._signals, key=lambda known: known.last_time_s)[EVICTION_BATCH_SIZE:]
            self._rebuild_cache()
        self._signals.append(signal)

    def _rebuild_cache(self) -> None:
        self._cache = {}
        for signal in self._signals:
            if signal.published_id is not None:
                self._cache.setdefault(signal.published_id, []).append(signal)


def _has_id_conflict(signal: _KnownSignal, report: BearingReport, published_id: int | None) -> bool:
    """Test whether the sender of `report` has just published `signal` under another id."""
    return (
        published_id is not None
        and signal.published_id not in (None, published_id)
        and _is_same_stream(signal.last_position, report)
    )


def _is_on_signal_band(signal: _KnownSignal, report: BearingReport, band: Band) -> bool:
    """Test whether `band` confirms a cached mapping to `signal`, which another sender's equal id would not."""
    extent = signal.extent
    if abs(band.centre_hz - extent.centre_hz) <= max(band.width_hz, extent.width_hz) / 2:
        return True
    is_adjacent = band.compute_gap_hz(extent) <= min(band.width_hz, extent.width_hz) / 4  # As a drifting carrier is.
    return (
        is_adjacent and report.offset != signal.last_position.offset and _is_same_stream(signal.last_position, report)
    )


def _is_same_stream(earlier: _StreamPosition, later: BearingReport) -> bool:
    """Test whether `later` is from the same receiver as `earlier`, and from the same frame or one of the next two."""
    return (
        0 <= later.offset - earlier.offset <= 2 * later.num_snapshots
        and later.rx_freq == earlier.rx_freq
        and abs((later.latitude or 0.0) - earlier.latitude) <= _MAX_POSITION_STEP_DEG
        and abs((later.longitude or 0.0) - earlier.longitude) <= _MAX_POSITION_STEP_DEG
    )
