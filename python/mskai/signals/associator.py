"""Signal association: which band reports, within a frame and across frames, belong to one signal.

Each band of a complete frame is assigned to a band track, strongest first. Sources that are splatter of a stronger
band are removed, and the tracks of one emitter's tones and fragments are grouped into one signal.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..messages.band import Band, get_report_band
from ..messages.reports import BearingReport
from ..messages.source import SourceEstimate, extract_source_estimates
from .band_tracks import BandTrack, BandTrackTable
from .detection import BandDetection
from .grouping import is_below_power_ratio, update_signal_groups
from .splatter import find_splatter_origin

# Empirical: after this many consecutive detections, a band's strongest source becomes its reference source.
_MIN_REFERENCE_FRAMES = 3
# Empirical: frames that are further apart are not consecutive.
_MAX_FRAME_INTERVAL_S = 5.0
# Resource limit: the band track table is sorted once in this many frames.
_SORT_INTERVAL_FRAMES = 8


class SignalAssociation(NamedTuple):
    """The signal to which a report belongs.

    Attributes:
        signal_id: Counts from 1, stays with the signal, and is never reused.
        band: Band of the signal, including all its tones.
        source_indices: Indices of the report's sources that are bearings of this signal, usable or not. The other
            sources are tones, side lobes or splatter whose bearing another report of the frame gives.
    """

    signal_id: int
    band: Band
    source_indices: Sequence[int]


class SignalAssociator:
    """Associates the complete frames of one stream, in order. Memory is bounded. Not thread-safe."""

    def __init__(self) -> None:
        self._band_tracks = BandTrackTable()
        self._frame: list[BandDetection] = []
        self._previous_frame: list[BandDetection] = []  # Empty after a gap.
        self._frame_index = 0  # A gap skips one index.
        self._offset, self._time_s = 0, -math.inf
        self._min_offset_step = math.inf

    def label_frame(self, reports: Sequence[BearingReport], time_s: float) -> None:
        """Associate one frame, and write the result into its reports.

        This sets `signal_id`, and where they apply `is_duplicate`, `signal_freq_hz` and `signal_bandwidth_hz`.

        Args:
            reports: All band reports of the frame, at least one.
            time_s: Time of the frame in seconds, on the same clock in every call.
        """
        for report, (signal_id, band, source_indices) in zip(
            reports, self.associate_frame(reports, time_s), strict=True
        ):
            report.signal_id = signal_id
            if len(source_indices) < len(report.angles_deg):
                report.is_duplicate = [int(index not in source_indices) for index in range(len(report.angles_deg))]
            if source_indices and band != get_report_band(report):
                report.signal_freq_hz, report.signal_bandwidth_hz = band.centre_hz, band.width_hz

    def associate_frame(self, reports: Sequence[BearingReport], time_s: float) -> list[SignalAssociation]:
        """Associate one frame.

        Args:
            reports: All band reports of the frame, at least one.
            time_s: Time of the frame in seconds, on the same clock in every call.

        Returns:
            The association of each report, with the signal's band in this frame. A report that contains only splatter
            gets the id of the signal that causes it, and no source indices.
        """
        self._start_frame(reports[0].offset, time_s)
        strongest_first = sorted(range(len(reports)), key=lambda index: max(reports[index].power_db), reverse=True)
        tracks = {index: self._assign_band_track(index, reports[index]) for index in strongest_first}
        update_signal_groups(self._frame, self._previous_frame)

        groups: dict[int, list[BandDetection]] = {}
        for detection in self._frame:
            groups.setdefault(detection.band_track.root.id, []).append(detection)
        associations = {}
        for signal_id, group in groups.items():
            for rank, detection in enumerate(group):
                band = _compute_signal_band(detection, group[rank + 1 :])
                source_indices = [source.source_index for source in self._select_new_sources(detection, group[:rank])]
                associations[detection.report_index] = SignalAssociation(signal_id, band, source_indices)
        return [
            associations.get(index) or SignalAssociation(tracks[index].root.id, tracks[index].band, [])
            for index in range(len(reports))
        ]

    def _start_frame(self, offset: int, time_s: float) -> None:
        offset_step = abs(offset - self._offset)
        if offset_step and self._frame:
            self._min_offset_step = min(self._min_offset_step, offset_step)
        has_gap = offset_step > 1.5 * self._min_offset_step or time_s - self._time_s > _MAX_FRAME_INTERVAL_S
        self._previous_frame = [] if has_gap else self._frame
        self._frame = []
        self._offset, self._time_s = offset, time_s
        self._frame_index += 1 + has_gap
        if self._frame_index % _SORT_INTERVAL_FRAMES < 1 + has_gap:
            self._band_tracks.sort_tracks()

    def _assign_band_track(self, report_index: int, report: BearingReport) -> BandTrack:
        """Add `report` to the frame and return its track. If it is all splatter, only return the origin's track."""
        band = get_report_band(report)
        track = self._band_tracks.find_track(band, self._frame_index)
        all_sources = extract_source_estimates(report)
        origins = [find_splatter_origin(source, band, track, self._frame) for source in all_sources]
        sources = [source for source, origin in zip(all_sources, origins, strict=True) if origin is None]
        if not sources and origins and origins[0]:
            return origins[0]
        track = track or self._band_tracks.create_track(band, self._time_s)
        if sources:
            track.add_detection(band, self._time_s, self._frame_index)
            strongest = max(sources, key=lambda source: source.power_db)
            if track.consecutive_frame_count >= _MIN_REFERENCE_FRAMES:
                track.reference_source = strongest
            self._frame.append(BandDetection(report_index, band, track, all_sources, sources, strongest))
        return track

    def _select_new_sources(self, detection: BandDetection, stronger: list[BandDetection]) -> list[SourceEstimate]:
        """Return the sources that the `stronger` bands of the signal lack, or none if the band is a weak fragment."""
        track = detection.band_track
        if not stronger and track.parent is None:
            return detection.sources
        root = track.root
        previous = [old for old in self._previous_frame if old.band_track.root is root and old.band_track is not track]
        if any(is_below_power_ratio(detection, other) for other in stronger + previous):
            return []
        reported = [
            source for other in stronger if not is_below_power_ratio(other, detection) for source in other.sources
        ]
        return [source for source in detection.sources if not any(map(source.has_same_direction, reported))]


def _compute_signal_band(detection: BandDetection, weaker: list[BandDetection]) -> Band:
    """Return the band that encloses `detection` and the `weaker` bands of its signal from the same direction."""
    band = detection.band
    for tone in weaker:
        if tone.strongest_source.has_same_direction(detection.strongest_source):
            band = band.compute_enclosing_band(tone.band)
    return band
