"""The array's pose during a recording, added to reports as the station block does for live bearings.

Position and heading are interpolated linearly between waypoints. The standard deviation of the heading is

    sqrt((heading change between the waypoints / 2)^2 + unobserved_std_deg^2)

The first term accounts for a GPS fix that is up to one second old. The second accounts for turns between sparse
waypoints: the standard deviation of the turn rate, times the time to the nearest waypoint less half a poll interval.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from ..io.recordings.recording import HEADING_KEY, POSITION_KEY, Recording, WarningCallback, Waypoint, get_tag_value_at
from ..messages.reports import BearingReport, StatusReport
from ..navigation.geodesy import Pose, Position, parse_position
from ..navigation.heading import MAX_HEADING_ERROR_DEG, compute_turn_rate_std_deg_s
from ..util.angles import wrap_azimuth_deg, wrap_signed_deg

# Derived from the KrakenSDR recorder: it polls once per second, and writes a waypoint if the array has moved or turned,
# or after 30 s. The maximum gap has a margin of two polls.
_POLL_INTERVAL_S = 1.0
_MAX_STATIONARY_GAP_S = 32.0
# Empirical: within one poll interval, a vehicle that starts travels no further, and a faster one cannot stop.
_MAX_START_DISTANCE_M = 15.0
_MAX_STOPPING_SPEED_MPS = 5.0
_UNKNOWN_POSE = Pose(None, None)


def add_recorded_poses(
    reports: Iterable[BearingReport | StatusReport], recording: Recording, warn: WarningCallback
) -> Iterator[BearingReport | StatusReport]:
    """Yield `reports` with the heading, azimuths and position that `recording` provides.

    Raises:
        ValueError: The recording has waypoints but no sample rate.
    """
    headings, positions = recording.get_tag_values(HEADING_KEY), recording.get_tag_values(POSITION_KEY)
    sample_rate_hz = get_tag_value_at(recording.get_tag_values("rx_rate"), 0)
    if recording.waypoints and not sample_rate_hz:
        raise ValueError(f"{recording.name} has a track in seconds, but no core:sample_rate; add that to its metadata")
    waypoints = _insert_stationary_waypoints(
        _prepend_start_waypoint(recording.waypoints, get_tag_value_at(positions, 0), get_tag_value_at(headings, 0))
    )
    has_warned = False
    for report in reports:
        if isinstance(report, StatusReport) or not (waypoints or headings or positions):
            yield report
        elif waypoints:
            time_s = (report.offset + report.num_snapshots / 2) / sample_rate_hz
            pose = _interpolate_pose(waypoints, time_s)
            if pose.heading_deg is None and not has_warned:
                warn(f"bearings have no azimuth where the track gives no heading, as at {time_s:.1f} s")
                has_warned = True
            yield pose.add_pose(report)
        else:
            position = get_tag_value_at(positions, report.offset)
            pose = Pose(position and parse_position(*position), get_tag_value_at(headings, report.offset))
            yield pose.add_pose(report)


def _prepend_start_waypoint(
    recorded_waypoints: Sequence[Waypoint], position: tuple[float, float] | None, heading_deg: float | None
) -> list[Waypoint]:
    """Drop waypoints with invalid positions, and prepend the pose of the first sample, which the recorder omits."""
    waypoints = [waypoint for waypoint in recorded_waypoints if parse_position(waypoint.latitude, waypoint.longitude)]
    if waypoints and waypoints[0].elapsed_s > 0 and position and parse_position(*position):
        return [Waypoint(0.0, *position, heading_deg), *waypoints]
    return waypoints


def _insert_stationary_waypoints(waypoints: list[Waypoint]) -> list[Waypoint]:
    """Insert the waypoints that the recorder omitted while the array was stationary."""
    filled = waypoints[:1]
    for before, after in pairwise(waypoints):
        if (
            after.elapsed_s - before.elapsed_s <= _MAX_STATIONARY_GAP_S
            and _compute_distance_m(before, after) <= _MAX_START_DISTANCE_M
        ):
            filled += _extend_stationary_waypoint(before, after.elapsed_s - _POLL_INTERVAL_S)
        filled.append(after)
    if waypoints and (len(filled) == 1 or _compute_speed_mps(*filled[-2:]) < _MAX_STOPPING_SPEED_MPS):
        filled += _extend_stationary_waypoint(waypoints[-1], waypoints[-1].elapsed_s + _MAX_STATIONARY_GAP_S)
    return filled


def _extend_stationary_waypoint(waypoint: Waypoint, until_s: float) -> list[Waypoint]:
    """Return a copy of `waypoint` at `until_s`, or [] if that is less than half a poll interval later."""
    return [waypoint._replace(elapsed_s=until_s)] if until_s - waypoint.elapsed_s >= _POLL_INTERVAL_S / 2 else []


def _interpolate_pose(waypoints: list[Waypoint], time_s: float) -> Pose:
    """Interpolate the pose at `time_s`. Omit the heading or the entire pose if its error is too large."""
    # Outside the waypoints, extrapolate the nearest segment.
    index = min(max(bisect_right(waypoints, time_s, key=lambda waypoint: waypoint.elapsed_s), 1), len(waypoints) - 1)
    before, after = waypoints[index - 1], waypoints[index]
    fraction = (time_s - before.elapsed_s) / (after.elapsed_s - before.elapsed_s or math.inf)
    is_between = 0 <= fraction <= 1
    nearest_s = min(abs(time_s - before.elapsed_s), abs(time_s - after.elapsed_s))
    if is_between:
        unobserved_std_deg = compute_turn_rate_std_deg_s(_compute_speed_mps(before, after)) * max(
            nearest_s - _POLL_INTERVAL_S / 2, 0.0
        )
    else:
        unobserved_std_deg = compute_turn_rate_std_deg_s(None) * nearest_s
    if unobserved_std_deg > MAX_HEADING_ERROR_DEG:
        return _UNKNOWN_POSE

    latitude = before.latitude + fraction * (after.latitude - before.latitude)
    longitude = wrap_signed_deg(before.longitude + fraction * wrap_signed_deg(after.longitude - before.longitude))
    position = parse_position(latitude, longitude)
    if before.heading_deg is None or after.heading_deg is None:
        return Pose(position, None)
    heading_change_deg = wrap_signed_deg(after.heading_deg - before.heading_deg)
    error_deg = math.hypot(heading_change_deg / 2, unobserved_std_deg)
    if error_deg > MAX_HEADING_ERROR_DEG:
        return Pose(position, None)
    return Pose(position, wrap_azimuth_deg(before.heading_deg + fraction * heading_change_deg), error_deg)


def _compute_distance_m(before: Waypoint, after: Waypoint) -> float:
    return Position(before.latitude, before.longitude).compute_distance_m(Position(after.latitude, after.longitude))


def _compute_speed_mps(before: Waypoint, after: Waypoint) -> float:
    return _compute_distance_m(before, after) / max(after.elapsed_s - before.elapsed_s, _POLL_INTERVAL_S)
