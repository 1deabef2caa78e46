"""Track initiation: a sequential probability ratio test (SPRT) on the detections that match no confirmed track."""

import math
from collections.abc import Sequence

from .association import assign_detections, find_unassigned_detections
from .clutter import ClutterEstimator
from .detection import TrackDetection
from .track import Track

# Resource limit, for each signal.
_MAX_TENTATIVE_TRACKS = 12
# Empirical: the fewest frames that confirm a track, and the lower SPRT threshold.
_MIN_CONFIRMATION_FRAMES = 3
_MIN_TRACK_SCORE = -3.0
# Empirical: a shorter burst is confirmed if it is too strong to be noise. A band has already passed the band search,
# and needs this SNR. A frame without bands needs enough samples to estimate its noise, and 10 log10(samples x SNR).
_MIN_BURST_SNR_DB = 6.0
_MIN_BURST_SAMPLE_COUNT = 256
_MIN_BURST_ENERGY_DB = 30.0
# Empirical: a band wider than a voice channel has a lower SNR for the same energy, compensated up to this ratio.
_VOICE_BANDWIDTH_HZ = 12.5e3
_MAX_BANDWIDTH_COMPENSATION = 4.0
# Empirical: the conditions for a second emitter in time-varying multipath.
_MIN_TRACK_AGE_S = 1.0
_MIN_DETECTION_RATE_RATIO = 0.5
_MIN_CONCURRENT_FRACTION = 0.5


class TrackInitiator:
    """The tentative tracks of one signal."""

    def __init__(self) -> None:
        self.clutter_estimator = ClutterEstimator()
        self._tracks: list[Track] = []

    def process_detections(
        self, detections: list[TrackDetection], has_concurrent_track: bool, timeout_s: float
    ) -> list[Track]:
        """Update the tentative tracks, and start one for each remaining detection.

        Args:
            detections: The detections of one frame that match no confirmed track, at least one.
            has_concurrent_track: True if the same frame updated a confirmed track.
            timeout_s: A tentative track without a detection for this long is deleted.

        Returns:
            The tracks that now pass the SPRT. They stay tentative until `remove_track` is called.
        """
        time_s = detections[0].time_s
        self._tracks = [track for track in self._tracks if time_s - track.last_active_time_s <= timeout_s]
        # All increments are computed before any update, so that the order does not matter.
        scored_associations = [
            (association, self.clutter_estimator.compute_score_increment(association))
            for association in assign_detections(self._tracks, detections)
        ]
        accepted = []
        for association, increment in scored_associations:
            track = association.track
            if min(increment, track.track_score + increment) < _MIN_TRACK_SCORE:
                continue
            accepted.append(association)
            previous_frame_count = track.effective_frame_count
            association.update_track()
            track.concurrent_count += has_concurrent_track
            track.track_score += increment * (track.effective_frame_count - previous_frame_count)
            self.clutter_estimator.add_detection(track)
        confirmed = [association.track for association in accepted if self._is_confirmed(association.track)]
        for detection in find_unassigned_detections(detections, accepted):
            if len(self._tracks) == _MAX_TENTATIVE_TRACKS:
                self._tracks.remove(min(self._tracks, key=lambda track: (track in confirmed, track.track_score)))
            self._tracks.append(Track(detection))
            self.clutter_estimator.add_detection(self._tracks[-1])
        return confirmed

    def find_burst_track(self, start_time_s: float, frame_count: int) -> Track | None:
        """Return the tentative track that covers at least half of a burst and is too strong to be noise, or None.

        Args:
            start_time_s: Time of the burst's first frame.
            frame_count: Length of the burst.
        """
        tracks = [
            track
            for track in self._tracks
            if track.last_detection.time_s >= start_time_s
            and 2 * track.detection_count >= frame_count
            and _has_burst_energy(track)
        ]
        return max(tracks, key=lambda track: (track.detection_count, track.mean_power_db), default=None)

    def find_track(self, detection: TrackDetection) -> Track | None:
        """Return the tentative track whose latest detection is `detection`, or None."""
        return next((track for track in self._tracks if track.last_detection is detection), None)

    def remove_track(self, track: Track) -> None:
        """Remove a track that has been confirmed."""
        self._tracks.remove(track)
        self.clutter_estimator.remove_detections(track)

    def _is_confirmed(self, track: Track) -> bool:
        if track.effective_frame_count < _MIN_CONFIRMATION_FRAMES:
            return False
        time_s = track.last_detection.time_s
        return track.track_score >= self.clutter_estimator.compute_confirmation_threshold(track, time_s)


def find_predecessor_track(
    tentative_track: Track, tracks: Sequence[Track], multipath_tracks: Sequence[Track]
) -> Track | None:
    """Find the confirmed track that `tentative_track` continues.

    Args:
        tentative_track: Track that passed the confirmation test.
        tracks: All confirmed tracks of the signal.
        multipath_tracks: Those of which it can be another path. Empty unless multipath was detected.

    Returns:
        A silent track whose gate contains it, or else a multipath track with a lower detection rate, or None.
    """
    silent_tracks = [track for track in tracks if track.last_active_time_s < tentative_track.first_detection.time_s]
    if associations := assign_detections(silent_tracks, [tentative_track.last_detection]):
        return associations[0].track
    time_s = tentative_track.last_detection.time_s
    undetected_tracks = [track for track in multipath_tracks if track.last_detection.time_s < time_s]
    weakest = min(undetected_tracks, key=lambda track: track.compute_detection_rate(time_s), default=None)
    if weakest and weakest.compute_detection_rate(time_s) < tentative_track.compute_detection_rate(time_s):
        return weakest
    return None


def is_independent_emitter(tentative_track: Track, multipath_tracks: Sequence[Track]) -> bool:
    """Test whether `tentative_track` is old, frequent and concurrent enough to be no path of `multipath_tracks`."""
    if not multipath_tracks:
        return True
    time_s = tentative_track.last_detection.time_s
    max_rate = max(track.compute_detection_rate(time_s) for track in multipath_tracks)
    is_frequent = tentative_track.compute_detection_rate(time_s) >= _MIN_DETECTION_RATE_RATIO * max_rate
    is_concurrent = tentative_track.concurrent_count >= _MIN_CONCURRENT_FRACTION * tentative_track.detection_count
    return is_frequent and is_concurrent and time_s - tentative_track.first_detection.time_s >= _MIN_TRACK_AGE_S


def _has_burst_energy(track: Track) -> bool:
    report = track.last_detection.report
    integrated_snr_db = track.mean_snr_db + 10 * math.log10(track.effective_frame_count)
    if report.bandwidth_hz:
        compensation = min(max(report.bandwidth_hz / _VOICE_BANDWIDTH_HZ, 1.0), _MAX_BANDWIDTH_COMPENSATION)
        return integrated_snr_db + 10 * math.log10(compensation) >= _MIN_BURST_SNR_DB
    return (
        report.num_snapshots >= _MIN_BURST_SAMPLE_COUNT
        and integrated_snr_db + 10 * math.log10(report.num_snapshots) >= _MIN_BURST_ENERGY_DB
    )
