"""Data association: gating, global nearest neighbour (GNN) assignment, and detections that merge two tracks."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from scipy.optimize import linear_sum_assignment

from ..util.angles import wrap_signed_deg
from .bearing_filter import OUTLIER_THRESHOLD_SIGMAS, compute_heading_change_deg
from .detection import TrackDetection
from .track import Track

# Empirical: a detection and its track have nearly the same bias, so the bias widens the gate less than noise does.
_BIAS_GATE_SIGMAS = 3.0
# Empirical: limits of the gate. Real arrays show small unmodelled steps, which must not start a second track.
_MIN_GATE_DEG = 3.0
_MAX_GATE_DEG = 45.0
# The assignment cost of a pair outside the gate: any value above all real costs.
_INFEASIBLE_COST = 1e6

# Empirical: a small array often fails to resolve sources this close, and weak sources up to the second limit.
_RESOLUTION_LIMIT_DEG = 15.0
_MAX_MERGE_SEPARATION_DEG = 50.0
# Empirical: two tracks with a lower relative rate are parallel, not crossing.
_MIN_CROSSING_RATE_DEG_S = 0.3
# Empirical: a track that was last active longer ago is silent, not unresolved.
_MERGE_TIMEOUT_S = 1.0
# Empirical: tolerance between the power of a merged detection and the sum of the two tracks' powers.
_POWER_TOLERANCE_DB = 4.0


class TrackAssociation(NamedTuple):
    """A detection that lies within the gate of a track.

    Attributes:
        track: The track.
        detection: The detection.
        unwrapped_bearing_deg: Bearing of the detection, unwrapped to lie near the prediction.
        innovation_deg: That bearing minus the prediction.
        innovation_variance: Variance of the innovation from noise and motion, in degrees squared.
        bias_variance: Additional variance from the bias and from heading latency.
    """

    track: Track
    detection: TrackDetection
    unwrapped_bearing_deg: float
    innovation_deg: float
    innovation_variance: float
    bias_variance: float

    @property
    def cost(self) -> float:
        """The negative log likelihood under Student's t distribution with four degrees of freedom.

        Under a Gaussian, the outliers of a low-variance track would be assigned to high-variance tracks.
        """
        variance = self.innovation_variance + self.bias_variance
        squared_distance = self.innovation_deg**2 / variance
        if (predicted := self.track.elevation_estimate) and (measured := self.detection.elevation_estimate):
            squared_distance += (measured[0] - predicted[0]) ** 2 / (measured[1] + predicted[1])
        return math.log(variance) / 2 + 2.5 * math.log1p(squared_distance / 4)

    def update_track(self) -> None:
        """Add the detection to the track."""
        self.track.add_detection(
            self.detection, self.unwrapped_bearing_deg, self.innovation_deg, self.innovation_variance
        )


def gate_detection(track: Track, detection: TrackDetection) -> TrackAssociation | None:
    """Return the association of `detection` with `track`, or None if the detection is outside the gate."""
    bearing_filter = track.bearing_filter
    predicted_deg, variance = bearing_filter.imm_filter.predict_angle(detection.time_s)
    innovation_deg = detection.bearing_deg - predicted_deg
    heading_error_deg = 0.0
    if detection.heading_deg is not None:
        heading_change_deg = compute_heading_change_deg(track.last_detection, detection)
        heading_error_deg = max(heading_change_deg, bearing_filter.heading_step_deg)
        # After the vehicle has turned away from the emitter, a linear array reports the mirror image.
        if (mirror_deg := detection.compute_mirror_angle_deg(predicted_deg)) is not None:
            innovation_deg = mirror_deg + detection.heading_deg - detection.bearing_deg
    innovation_deg = wrap_signed_deg(innovation_deg)
    variance += bearing_filter.estimate_noise_variance(detection)
    if not -_MIN_GATE_DEG < innovation_deg < _MIN_GATE_DEG:
        gate_deg = math.sqrt(OUTLIER_THRESHOLD_SIGMAS**2 * variance + _BIAS_GATE_SIGMAS**2 * detection.bias_variance)
        gate_deg = min(gate_deg, _MAX_GATE_DEG) + heading_error_deg
        if innovation_deg * bearing_filter.pending_outlier_deg > 0:
            gate_deg += abs(bearing_filter.pending_outlier_deg)  # The emitter may be accelerating.
        if abs(innovation_deg) > gate_deg:
            return None
    bias_variance = detection.bias_variance + heading_error_deg * heading_error_deg
    return TrackAssociation(track, detection, predicted_deg + innovation_deg, innovation_deg, variance, bias_variance)


def assign_detections(tracks: Sequence[Track], detections: Sequence[TrackDetection]) -> list[TrackAssociation]:
    """Return the GNN assignment: the one-to-one associations within the gates that have the least total cost."""
    gated = {
        (row, column): association
        for row, track in enumerate(tracks)
        for column, detection in enumerate(detections)
        if (association := gate_detection(track, detection))
    }
    if len(gated) < 2 or len({row for row, _ in gated}) == len({column for _, column in gated}) == len(gated):
        return list(gated.values())  # No two associations conflict.
    costs = [[_INFEASIBLE_COST] * len(detections) for _ in tracks]
    for (row, column), association in gated.items():
        costs[row][column] = association.cost
    rows, columns = linear_sum_assignment(costs)
    return [gated[pair] for pair in zip(rows.tolist(), columns.tolist(), strict=True) if pair in gated]


def find_unassigned_detections(
    detections: Sequence[TrackDetection], associations: Sequence[TrackAssociation]
) -> list[TrackDetection]:
    """Return the `detections` of one report that are in none of the `associations`."""
    assigned_indices = {association.detection.source.source_index for association in associations}
    return [detection for detection in detections if detection.source.source_index not in assigned_indices]


def remove_merged_detections(
    tracks: Sequence[Track], detections: list[TrackDetection], associations: list[TrackAssociation], time_s: float
) -> tuple[list[TrackDetection], list[TrackAssociation]]:
    """Remove each detection that is two unresolved emitters, because it would bias both tracks.

    Both tracks coast. If they are crossing, their `last_active_time_s` is set to `time_s`.

    Returns:
        The remaining detections and associations.
    """
    for first, second in _find_close_track_pairs(tracks, time_s):
        assigned = [association for association in associations if association.track in (first, second)]
        if len(assigned) == 2:
            continue
        candidates = [assigned[0].detection] if assigned else find_unassigned_detections(detections, associations)
        merged = next((detection for detection in candidates if _is_merged_detection(detection, first, second)), None)
        if merged is None:
            continue
        if _is_crossing(first, second):  # Of two tracks that stay unresolved, one should time out.
            first.last_active_time_s = second.last_active_time_s = time_s
        if not (assigned and _is_single_emitter(assigned[0], first, second)):
            detections = [detection for detection in detections if detection is not merged]
            associations = [association for association in associations if association.detection is not merged]
    return detections, associations


def compute_track_separation_deg(first: Track, second: Track, time_s: float) -> float:
    """Return the absolute difference of the two predicted bearings at `time_s`."""
    return abs(wrap_signed_deg(first.predict_bearing_deg(time_s) - second.predict_bearing_deg(time_s)))


def _find_close_track_pairs(tracks: Sequence[Track], time_s: float) -> list[tuple[Track, Track]]:
    """Return the pairs of concurrent, active tracks that the array may fail to resolve."""
    active_tracks = [track for track in tracks if time_s - track.last_active_time_s <= _MERGE_TIMEOUT_S]
    return [
        (first, second)
        for first, second in combinations(active_tracks, 2)
        if second.id in first.concurrent_track_ids
        and compute_track_separation_deg(first, second, time_s) < _MAX_MERGE_SEPARATION_DEG
    ]


def _is_crossing(first: Track, second: Track) -> bool:
    return abs(first.rate_deg_s - second.rate_deg_s) > _MIN_CROSSING_RATE_DEG_S


def _is_merged_detection(detection: TrackDetection, first: Track, second: Track) -> bool:
    """Test whether `detection` has the bearing and power that the two emitters would have if unresolved."""
    low_deg, high_deg = sorted(
        wrap_signed_deg(detection.bearing_deg - track.predict_bearing_deg(detection.time_s))
        for track in (first, second)
    )
    margin_deg = 3 * math.sqrt(first.bearing_filter.estimate_noise_variance(detection)) + 1.0
    if max(-low_deg, high_deg) > 90:  # It is on the opposite side of a circular array.
        return False
    if _is_crossing(first, second) and high_deg - low_deg < _RESOLUTION_LIMIT_DEG:
        return low_deg < margin_deg and high_deg > -margin_deg
    # One emitter may only have paused, so the bearing must match neither track, and have the power of both.
    return low_deg < -margin_deg and high_deg > margin_deg and _has_combined_power(detection, first, second)


def _is_single_emitter(association: TrackAssociation, first: Track, second: Track) -> bool:
    """Test whether the detection clearly matches its track alone, as when that emitter is much stronger."""
    track, detection = association.track, association.detection
    gate_deg = 3 * math.sqrt(track.bearing_filter.estimate_noise_variance(detection))
    separation_deg = compute_track_separation_deg(first, second, detection.time_s)
    return abs(association.innovation_deg) < gate_deg < separation_deg / 4


def _has_combined_power(detection: TrackDetection, first: Track, second: Track) -> bool:
    """Test whether the power of `detection` is the sum of the tracks' powers. False if a power is unknown."""
    weaker_db, stronger_db = sorted((first.last_detection.source.power_db, second.last_detection.source.power_db))
    sum_db = stronger_db + 10 * math.log10(1 + 10 ** ((weaker_db - stronger_db) / 10))
    return abs(detection.source.power_db - sum_db) < _POWER_TOLERANCE_DB
