"""Track management for one signal: association, update, initiation and deletion."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

from ..messages.band import MAX_BANDWIDTH_RATIO, MIN_EFFECTIVE_BANDWIDTH_HZ, Band
from ..messages.reports import BearingReport
from ..messages.source import SourceEstimate, extract_source_estimates
from ..signals.monitoring import TuningHistory
from ..signals.resolver import SignalReport
from .association import (
    assign_detections,
    compute_track_separation_deg,
    find_unassigned_detections,
    gate_detection,
    remove_merged_detections,
)
from .detection import TrackDetection, build_detections
from .initiation import TrackInitiator, find_predecessor_track, is_independent_emitter
from .pulses import PulseDetector
from .track import Track

# Resource limit, for each signal.
_MAX_TRACKS = 32
# Empirical: two tracks that agree this well in bearing and rate follow one emitter.
_DUPLICATE_GATE_DEG = 1.0
_DUPLICATE_RATE_GATE_DEG_S = 1.0
# Derived: two missing frames make a step of three frame intervals, and one makes a step of two.
_MAX_CONTINUOUS_STEP_FRAMES = 2.5
# Empirical: a burst has ended after this much silence.
_BURST_TIMEOUT_S = 0.1
# Empirical: a track that was detected this recently can claim a source from the band of another signal.
_ACTIVE_TIMEOUT_S = 1.0
# Empirical: lifetime of the clutter history.
_CLUTTER_TIMEOUT_S = 30.0
# Empirical: multipath is assumed for this long after its detection, since it stops varying when the vehicle stops.
_MULTIPATH_TIMEOUT_S = 30.0
# Empirical: tracks are suspended once their signal has not been monitored for this long, which bridges skipped frames.
_SUSPENSION_DELAY_S = 0.5
# Empirical: longer than a sweep of 150 tunings of a KrakenSDR. The receiver is then assumed not to return.
_MAX_SUSPENSION_S = 900.0


class TrackManager:
    """The tracks of one signal in one reference frame: either true north or the array.

    Args:
        time_s: Time of the signal's first report.
        track_ids: Source of new track ids, shared by all managers.
        timeout_s: Lifetime of a tentative track without a detection.
        history: The receiver's tunings. A confirmed track ages only while its signal is monitored.
        pulse_detector: The signal's detector of periodic beacons, or None to give them no longer timeout.
        managers: Live view of the managers of all signals.

    Attributes:
        tracks: Confirmed tracks, oldest first.
        last_report_time_s: Time of the signal's latest report, usable or not.
    """

    def __init__(
        self,
        time_s: float,
        track_ids: Iterator[int],
        timeout_s: float,
        history: TuningHistory,
        pulse_detector: PulseDetector | None,
        managers: Iterable["TrackManager"],
    ) -> None:
        self.tracks: list[Track] = []
        self._history, self._pulse_detector, self._managers = history, pulse_detector, managers
        self._band = Band(0.0, 0.0, is_configured=False)
        self.last_report_time_s = time_s
        self._track_ids = track_ids
        self._timeout_s = timeout_s
        self._initiator = TrackInitiator()
        self._burst_start_s = time_s  # A burst is a sequence of frames without a gap, of any length.
        self._burst_frame_count = 0
        self._multipath_expiry_s = -math.inf

    def route_sources(self, signal_report: SignalReport) -> dict["TrackManager", list[SourceEstimate]]:
        """Return the report's sources by manager. A source without a track here may have one elsewhere."""
        sources = extract_source_estimates(signal_report.report, signal_report.source_indices)
        if not signal_report.band.is_detected:
            return {self: sources}
        routes: dict[TrackManager, list[SourceEstimate]] = {}
        for source in sources:
            owner = None
            if source.is_primary and not any(source.has_same_direction(t.last_detection.source) for t in self.tracks):
                owner = self._find_other_owner(source, signal_report.report, signal_report.band, signal_report.time_s)
            routes.setdefault(owner or self, []).append(source)
        return routes

    def process_report(
        self,
        signal_report: SignalReport,
        sources: list[SourceEstimate],
        frame_interval_s: float,
        heading_deg: float | None,
    ) -> None:
        """Update the tracks with one report.

        Args:
            signal_report: The report, with its time and band.
            sources: The sources that `route_sources` assigned to this manager.
            frame_interval_s: Time between two consecutive frames of the stream.
            heading_deg: Heading of the array, or None for tracks relative to the array.
        """
        report, time_s = signal_report.report, signal_report.time_s
        if time_s - self.last_report_time_s > _MAX_CONTINUOUS_STEP_FRAMES * frame_interval_s:
            self.initiate_burst_track()
            self._burst_start_s, self._burst_frame_count = time_s, 0
        self.last_report_time_s, self._band = time_s, signal_report.band
        self._burst_frame_count += 1
        primary_sources = [source for source in sources if source.is_primary]
        detections = build_detections(time_s, report, primary_sources or sources, signal_report.frame_band, heading_deg)
        if not primary_sources:  # Such a report updates no track, but can show that two emitters are still crossing.
            remove_merged_detections(self.tracks, detections, [], time_s)
            return
        is_single_pair = len(detections) == len(self.tracks) == 1  # Fast path for the common case.
        association = gate_detection(self.tracks[0], detections[0]) if is_single_pair else None
        if (
            not association
            and len(primary_sources) < len(sources)
            and self._has_track_marked_multipath(detections, sources)
        ):
            self._multipath_expiry_s = time_s + _MULTIPATH_TIMEOUT_S
        if is_single_pair:
            if association and not self._initiator.clutter_estimator.is_probable_clutter(association):
                association.update_track()
            else:
                self._initiate_tracks(detections, has_concurrent_track=False)
        else:
            self._update_tracks(time_s, detections)
        if self._pulse_detector:
            for detection in detections:
                self._set_beacon_timeout(detection, self._pulse_detector.process_detection(detection, self._history))

    def is_suspended(self, time_s: float, interval_s: float) -> bool:
        """Test whether the signal was neither reported nor monitored in or shortly before the interval to `time_s`."""
        start_s = time_s - interval_s - _SUSPENSION_DELAY_S
        return self.last_report_time_s < start_s and not self._history.compute_monitored_time_s(
            self._band, start_s, time_s
        )

    def initiate_burst_track(self) -> None:
        """Confirm a track for the burst that has just ended, if it was strong but too short for the SPRT."""
        if self._burst_frame_count and all(track.last_detection.time_s < self._burst_start_s for track in self.tracks):
            track = self._initiator.find_burst_track(self._burst_start_s, self._burst_frame_count)
            if track:
                self._confirm_track(track)

    def close_interval(self, time_s: float, timeout_s: float) -> list[Track]:
        """Update the filters to `time_s`. Delete and return the duplicate tracks and those that have timed out."""
        if time_s - self.last_report_time_s > min(_BURST_TIMEOUT_S, timeout_s / 2):
            self.initiate_burst_track()
        self._initiator.clutter_estimator.expire_detections(time_s - _CLUTTER_TIMEOUT_S)
        for track in self.tracks:
            track.bearing_filter.flush_batch()
        multipath_tracks = self._select_multipath_tracks(time_s)
        if multipath_tracks:  # The emitter is still transmitting, even if all its bearings are unusable.
            latest = max(multipath_tracks, key=lambda track: track.last_detection.time_s)
            latest.last_active_time_s = max(latest.last_active_time_s, self.last_report_time_s)
        expired_tracks = [track for track in self.tracks if self._has_timed_out(track, time_s, timeout_s)]
        deleted_tracks = _select_tracks_to_delete(self.tracks, multipath_tracks, expired_tracks, time_s)
        if deleted_tracks:
            self.tracks = [track for track in self.tracks if track not in deleted_tracks]
            for track in self.tracks:
                track.concurrent_track_ids.difference_update(deleted.id for deleted in deleted_tracks)
        return deleted_tracks

    def is_expired(self, time_s: float, timeout_s: float) -> bool:
        """Test whether the manager has no tracks, no report within `timeout_s` and no multipath state."""
        return not self.tracks and time_s - self.last_report_time_s > timeout_s and time_s > self._multipath_expiry_s

    def _find_other_owner(
        self, source: SourceEstimate, report: BearingReport, band: Band, time_s: float
    ) -> "TrackManager | None":
        """Return another signal's manager that tracks `source`. Where spectra interleave, signals share emitters."""
        centre_hz, radius_hz = band.centre_hz, band.width_hz + 2 * MIN_EFFECTIVE_BANDWIDTH_HZ
        for other in self._managers if band.is_detected else ():
            if (
                other.tracks
                and abs(other._band.centre_hz - centre_hz) < radius_hz + other._band.width_hz
                and other is not self
            ):
                active_tracks = (
                    track for track in other.tracks if time_s - track.last_active_time_s <= _ACTIVE_TIMEOUT_S
                )
                if any(_is_source_of_track(source, report, band, track) for track in active_tracks):
                    return other
        return None

    def _has_timed_out(self, track: Track, time_s: float, timeout_s: float) -> bool:
        age_s, timeout_s = time_s - track.last_active_time_s, max(timeout_s, track.beacon_timeout_s)
        return age_s > timeout_s and (
            age_s > timeout_s + _MAX_SUSPENSION_S
            or self._history.compute_monitored_time_s(self._band, track.last_active_time_s, time_s) > timeout_s
        )

    def _set_beacon_timeout(self, detection: TrackDetection, timeout_s: float) -> None:
        """Set the timeout of the track of `detection`. Periodicity confirms a track, however weak its pulses are."""
        if timeout_s and (tentative_track := self._initiator.find_track(detection)):
            self._confirm_track(tentative_track)
        for track in self.tracks:
            if track.last_detection is detection:
                track.beacon_timeout_s = timeout_s

    def _has_track_marked_multipath(self, detections: list[TrackDetection], sources: list[SourceEstimate]) -> bool:
        """Test whether an active track now matches only a source with `is_echo`, as when two paths are about equal."""
        unmatched_tracks = [
            track
            for track in self.tracks
            if track.last_detection.time_s >= self._burst_start_s
            and not any(gate_detection(track, detection) for detection in detections)
        ]
        if not unmatched_tracks:
            return False
        first, echo_sources = detections[0], [source for source in sources if source.is_echo]
        echo_detections = build_detections(first.time_s, first.report, echo_sources, first.band, first.heading_deg)
        return bool(assign_detections(unmatched_tracks, echo_detections))

    def _select_multipath_tracks(self, time_s: float) -> list[Track]:
        """Return the tracks of the current burst if multipath was detected recently, and otherwise none.

        In multipath, a signal without a gap is attributed to the emitter of those tracks, whatever its bearing.
        """
        for track in self.tracks:
            expiry_s = track.bearing_filter.noise_estimator.last_multipath_time_s + _MULTIPATH_TIMEOUT_S
            self._multipath_expiry_s = max(self._multipath_expiry_s, expiry_s)
        if time_s > self._multipath_expiry_s:
            return []
        return [track for track in self.tracks if track.last_detection.time_s >= self._burst_start_s]

    def _update_tracks(self, time_s: float, detections: list[TrackDetection]) -> None:
        associations = assign_detections(self.tracks, detections)
        if len(associations) < len(self.tracks) > 1:
            detections, associations = remove_merged_detections(self.tracks, detections, associations, time_s)
        is_clutter = self._initiator.clutter_estimator.is_probable_clutter
        associations = [association for association in associations if not is_clutter(association)]
        for association in associations:
            association.update_track()
        if len(associations) < len(detections):
            unassigned = find_unassigned_detections(detections, associations)
            self._initiate_tracks(unassigned, has_concurrent_track=bool(associations))
        if len(detections) > 1:
            updated = {track.id: track for track in self.tracks if track.last_detection.report is detections[0].report}
            for track in updated.values():
                track.concurrent_track_ids.update(updated)

    def _initiate_tracks(self, detections: list[TrackDetection], has_concurrent_track: bool) -> None:
        for track in self._initiator.process_detections(detections, has_concurrent_track, self._timeout_s):
            self._confirm_track(track)

    def _confirm_track(self, track: Track) -> None:
        """Let a tentative track replace its predecessor, or give it a new id, or leave it tentative."""
        last = track.last_detection
        multipath_tracks = self._select_multipath_tracks(last.time_s)
        if predecessor := find_predecessor_track(track, self.tracks, multipath_tracks):
            track.inherit_history(predecessor)
            self.tracks[self.tracks.index(predecessor)] = track
        elif (
            len(self.tracks) == _MAX_TRACKS
            or not is_independent_emitter(track, multipath_tracks)
            or self._find_other_owner(last.source, last.report, self._band, last.time_s)
        ):
            return
        else:
            track.id = next(self._track_ids)
            self.tracks.append(track)
        self._initiator.remove_track(track)


def _is_source_of_track(source: SourceEstimate, report: BearingReport, band: Band, track: Track) -> bool:
    """Test whether `source`, in the signal on `band`, has the direction and the frequencies of `track`."""
    last = track.last_detection
    if not last.band.is_detected or (source.azimuth_deg is None) != (last.source.azimuth_deg is None):
        return False
    narrow_hz, wide_hz = sorted(max(hz, MIN_EFFECTIVE_BANDWIDTH_HZ) for hz in (band.width_hz, track.bandwidth_hz))
    # A much narrower band with a single source is another transmitter on the same mast.
    has_similar_width = wide_hz <= MAX_BANDWIDTH_RATIO * narrow_hz or len(report.angles_deg) > 1
    filtered_deg = track.predict_bearing_deg(last.time_s) - (last.heading_deg or 0.0)
    return (
        has_similar_width
        and abs(band.centre_hz - track.centre_hz) <= max(wide_hz / 2, MIN_EFFECTIVE_BANDWIDTH_HZ)
        and source.has_same_direction(last.source._replace(angle_deg=filtered_deg))
    )


def _select_tracks_to_delete(
    tracks: Sequence[Track], multipath_tracks: Sequence[Track], expired_tracks: Sequence[Track], time_s: float
) -> list[Track]:
    """Return `expired_tracks`, and the newer of any two that follow one emitter. `tracks` is oldest first."""
    deleted_tracks = list(expired_tracks)
    for older, newer in combinations(tracks, 2):
        if older in deleted_tracks or newer in deleted_tracks:
            continue
        is_multipath_pair = older in multipath_tracks and newer in multipath_tracks
        if _is_duplicate(older, newer, time_s) or (is_multipath_pair and _is_within_bias(older, newer, time_s)):
            deleted_tracks.append(newer)
    return deleted_tracks


def _is_within_bias(older: Track, newer: Track, time_s: float) -> bool:
    """Test whether the tracks agree within twice the bias, and were last detected in different reports."""
    gate_deg = 2 * math.sqrt(older.bearing_filter.bias_variance)
    return (
        older.last_detection.report is not newer.last_detection.report
        and compute_track_separation_deg(older, newer, time_s) < gate_deg
    )


def _is_duplicate(older: Track, newer: Track, time_s: float) -> bool:
    if newer.id in older.concurrent_track_ids or abs(older.rate_deg_s - newer.rate_deg_s) > _DUPLICATE_RATE_GATE_DEG_S:
        return False
    # Two tracks that divide one emitter's detections converge to about 1.6 standard deviations apart.
    std_deg = math.sqrt(older.bearing_filter.estimate_noise_variance(older.last_detection))
    return compute_track_separation_deg(older, newer, time_s) < max(_DUPLICATE_GATE_DEG, 2.5 * std_deg)
