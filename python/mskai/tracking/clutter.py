"""The rate and angular density of false bearings (clutter), and the likelihood ratios that follow from them."""

import math
from collections import deque

from ..util.angles import wrap_signed_deg
from .association import TrackAssociation
from .track import Track

# Empirical: the number of unassigned detections that are kept, and the fewest that give a rate by themselves.
_HISTORY_LENGTH = 24
_MIN_RATE_SAMPLE_COUNT = 4
# Empirical: the clutter rate that is assumed without observed clutter.
_MIN_CLUTTER_RATE_HZ = 0.05
# Empirical: clutter is uniform over this range, unless its density within the radius is higher.
_CLUTTER_RANGE_DEG = 180.0
_DENSITY_RADIUS_DEG = 20.0
# Design target: the mean time between false tracks.
_FALSE_TRACK_INTERVAL_S = 1e4
# Empirical: the likelihood penalty for the unknown time of an emitter's next detection.
_TIMING_PENALTY = 3.0
# Empirical: a detection with this probability of being clutter does not update a silent track.
_MAX_CLUTTER_PROBABILITY = 0.15
# Empirical: the detections of a tentative track with this score are not clutter to other tracks.
_MIN_EMITTER_SCORE = 5.0


class ClutterEstimator:
    """Keeps the latest detections of tentative tracks. For each track, those of the other tracks are clutter."""

    def __init__(self) -> None:
        self._history: deque[tuple[float, float, Track]] = deque(maxlen=_HISTORY_LENGTH)  # Time, bearing, track.

    def add_detection(self, tentative_track: Track) -> None:
        """Record the last detection of `tentative_track`."""
        detection = tentative_track.last_detection
        self._history.append((detection.time_s, detection.bearing_deg, tentative_track))

    def remove_detections(self, track: Track) -> None:
        """Remove the detections of a track that has been confirmed."""
        self._history = deque((entry for entry in self._history if entry[2] is not track), _HISTORY_LENGTH)

    def expire_detections(self, min_time_s: float) -> None:
        """Remove the detections before `min_time_s`."""
        while self._history and self._history[0][0] < min_time_s:
            self._history.popleft()

    def is_probable_clutter(self, association: TrackAssociation) -> bool:
        """Test whether clutter is likely to have come this near to the track since it was last active."""
        if not self._history:
            return False
        track, time_s = association.track, association.detection.time_s
        radius_deg = max(abs(association.innovation_deg), math.sqrt(association.innovation_variance))
        exposure_s = (time_s - track.last_active_time_s) * 2 * radius_deg / _CLUTTER_RANGE_DEG
        return exposure_s * self._estimate_rate_hz(track, time_s) >= _MAX_CLUTTER_PROBABILITY

    def compute_score_increment(self, association: TrackAssociation) -> float:
        """Return the log likelihood ratio of an emitter against clutter: one step of Wald's sequential test."""
        track, time_s = association.track, association.detection.time_s
        std_deg = math.sqrt(association.innovation_variance)
        # Student's t distribution with four degrees of freedom, as in the assignment cost.
        density = 0.375 / std_deg * (1 + (association.innovation_deg / std_deg) ** 2 / 4) ** -2.5
        density = max(density, 0.1 / (abs(association.innovation_deg) + std_deg))  # `std_deg` can be far too small.
        clutter_count = self._estimate_rate_hz(track, time_s) * max(time_s - track.last_active_time_s, 1e-6)
        return math.log(density / (clutter_count * self._estimate_density_per_deg(association) * _TIMING_PENALTY))

    def compute_confirmation_threshold(self, tentative_track: Track, time_s: float) -> float:
        """Return the score that confirms a track. It rises with the clutter rate, which sets the number of trials."""
        return math.log(self._estimate_rate_hz(tentative_track, time_s) * _FALSE_TRACK_INTERVAL_S)

    def _estimate_density_per_deg(self, association: TrackAssociation) -> float:
        """Return the probability density of clutter at the bearing of the detection."""
        bearings_deg = [bearing for _, bearing, owner in self._history if _is_clutter(owner, association.track)]
        if len(bearings_deg) < 3 * _MIN_RATE_SAMPLE_COUNT:
            return 1 / _CLUTTER_RANGE_DEG
        near_count = sum(
            abs(wrap_signed_deg(bearing_deg - association.unwrapped_bearing_deg)) < _DENSITY_RADIUS_DEG
            for bearing_deg in bearings_deg
        )
        return max(near_count / len(bearings_deg) / (2 * _DENSITY_RADIUS_DEG), 1 / _CLUTTER_RANGE_DEG)

    def _estimate_rate_hz(self, track: Track, time_s: float) -> float:
        times_s = [detection_time_s for detection_time_s, _, owner in self._history if _is_clutter(owner, track)]
        if not times_s:
            return _MIN_CLUTTER_RATE_HZ
        if len(times_s) < _MIN_RATE_SAMPLE_COUNT:  # One recent false bearing does not imply a high rate.
            return _compute_rate_hz(len(times_s), time_s - min(times_s[0], track.last_active_time_s))
        newer_times_s = times_s[len(times_s) // 2 :]  # The newer half shows a rate that has just risen.
        return max(
            _compute_rate_hz(len(times_s), time_s - times_s[0]),
            _compute_rate_hz(len(newer_times_s), time_s - newer_times_s[0]),
        )


def _is_clutter(owner: Track, tested_track: Track) -> bool:
    """Test whether the detections of `owner` are clutter to `tested_track`. Those of a probable emitter are not."""
    return owner is not tested_track and (owner.detection_count < 3 or owner.track_score < _MIN_EMITTER_SCORE)


def _compute_rate_hz(count: int, duration_s: float) -> float:
    return max(count / max(duration_s, 1e-4), _MIN_CLUTTER_RATE_HZ)
