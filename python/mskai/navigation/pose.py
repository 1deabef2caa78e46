"""The pose of a vehicle from gpsd reports (see the gpsd_json manual page), and the pose of the array on it."""

import dataclasses
import math
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..util import validation
from ..util.angles import wrap_azimuth_deg, wrap_signed_deg
from .geodesy import Pose, Position, is_bounded_number, parse_position
from .heading import CURVATURE_STD_DEG_PER_M, MAX_HEADING_ERROR_DEG, CourseHeadingEstimator, HeadingEstimator

MAX_MEASUREMENT_AGE_S = 3.0  # empirical
_STATUS_NO_FIX, _STATUS_SIMULATED = 0, 8  # values of `status` in a TPV report
# Empirical standard deviations of a compass. The vehicle's iron disturbs a magnetic one.
_TRUE_HEADING_ERROR_DEG = 1.0
_MAGNETIC_HEADING_ERROR_DEG = 5.0
# Empirical: a stationary receiver reports up to 0.5 m/s. Between these two speeds, motion counts only as far as the
# change of position confirms it.
_MIN_LOW_SPEED_M_S, _MAX_LOW_SPEED_M_S = 0.2, 0.5
_MAX_ROTATION_WITHOUT_COURSE_DEG = 20.0  # empirical
# Empirical: gpsd repeats a fix for each NMEA sentence that adds to it, which takes nearly 1 s on a slow serial line.
_DUPLICATE_WINDOW_S = 0.95
_SETTING_LIMITS_DEG = {"latitude": 90.0, "longitude": 180.0, "heading_deg": 1e6}
_MAX_QUEUED_FIXES = 4096  # resource limit


class VehiclePoseEstimator:
    """Combines gpsd's position, course and compass reports into a pose. Times are on any monotonic clock.

    Attributes:
        rejection_counts: Number of rejected fixes, courses and compass readings, by reason.
    """

    def __init__(self) -> None:
        self.rejection_counts: Counter[str] = Counter()
        self._position: Position | None = None
        self._fix_time_s = -math.inf
        self._fix_device: Any = None
        self._has_fix_timestamp = False
        self._variation_deg: float | None = None
        self._speed_m_s: float | None = None
        self._speed_time_s = -math.inf
        self._course = CourseHeadingEstimator()
        self._last_course_key: tuple[Any, float] | None = None  # timestamp and course
        self._low_speed_origin: Position | None = None
        self._integrated_distance_m = self._confirmed_distance_m = 0.0
        self._compass = HeadingEstimator()
        self._compass_at_last_course_deg: float | None = None
        self._true_heading_time_s = -math.inf

    def process_report(self, report: Mapping[str, Any], now_s: float) -> None:
        """Update the estimate from one gpsd report.

        Args:
            report: Decoded JSON object. Classes other than TPV and ATT are ignored, and any key may be missing.
            now_s: Arrival time of the report.
        """
        reason = None
        if report.get("class") == "TPV":
            reason = self._process_fix(report, now_s)
        elif report.get("class") == "ATT":
            reason = self._process_attitude(report, now_s)
        if reason:
            self.rejection_counts[reason] += 1

    def get_pose(self, now_s: float) -> Pose:
        """Return the pose at `now_s`. A stale position, and a stale or too uncertain heading, are None.

        The compass takes priority over the course, which is the direction of travel and not the orientation.
        """
        position = self._position if now_s - self._fix_time_s <= MAX_MEASUREMENT_AGE_S else None
        estimator: HeadingEstimator
        if now_s - self._compass.measurement_time_s <= MAX_MEASUREMENT_AGE_S:
            estimator = self._compass
        elif position and now_s - self._speed_time_s <= MAX_MEASUREMENT_AGE_S and not self._course.is_inconsistent:
            estimator = self._course
        else:
            return Pose(position, None)
        error_deg = estimator.compute_error_deg(now_s)
        return (
            Pose(position, estimator.heading_deg, error_deg)
            if error_deg <= MAX_HEADING_ERROR_DEG
            else Pose(position, None)
        )

    def _process_fix(self, report: Mapping[str, Any], now_s: float) -> str | None:
        """Process a TPV report. Return the reason if its fix or its course is rejected."""
        position = parse_position(report.get("lat"), report.get("lon"))
        if reason := self._find_invalid_fix_reason(report, position):
            if report.get("device") == self._fix_device:  # a compass on the same gpsd always reports no fix
                self._fix_time_s = -math.inf
            return f"fix: {reason}"
        if position is None:
            return "fix: no position"
        if self._position and now_s - self._speed_time_s > MAX_MEASUREMENT_AGE_S:  # after an outage, such as a tunnel
            self._course.pause_error_growth(now_s)
            self._course.add_turn_uncertainty(CURVATURE_STD_DEG_PER_M * self._position.compute_distance_m(position))
        self._position, self._fix_time_s, self._fix_device = position, now_s, report.get("device")
        self._has_fix_timestamp = bool(report.get("time"))
        if is_bounded_number(report.get("magvar"), 180):
            # East is positive, as in NMEA. gpsd's manual says west, but its output for real receivers does not.
            self._variation_deg = report["magvar"]
        if not is_bounded_number(report.get("speed"), 1e4):
            return "course: no speed" if "track" in report else None
        self._process_speed(abs(report["speed"]), position, now_s)
        return self._process_course(report, now_s) if is_bounded_number(report.get("track"), 360) else None

    def _find_invalid_fix_reason(self, report: Mapping[str, Any], position: Position | None) -> str | None:
        if report.get("mode") not in (2, 3) or report.get("status") == _STATUS_NO_FIX:
            return "receiver reports no fix"
        if report.get("status") == _STATUS_SIMULATED:
            return "simulated"
        # An invalid fix can have mode 3, the last valid position and no time. Some receivers never report a time.
        if self._has_fix_timestamp and not report.get("time") and position == self._position:
            return "repeated position without a timestamp"
        return None

    def _process_speed(self, speed_m_s: float, position: Position, now_s: float) -> None:
        """Propagate the course's error, by the time at normal speeds and by the confirmed distance at low speeds."""
        interval_s = min(now_s - self._speed_time_s, MAX_MEASUREMENT_AGE_S)
        self._speed_m_s, self._speed_time_s = speed_m_s if speed_m_s > _MAX_LOW_SPEED_M_S else 0.0, now_s
        self._course.update_speed(self._speed_m_s, now_s)
        if speed_m_s > _MAX_LOW_SPEED_M_S or self._low_speed_origin is None:
            self._low_speed_origin, self._integrated_distance_m, self._confirmed_distance_m = position, 0.0, 0.0
        elif speed_m_s > _MIN_LOW_SPEED_M_S:
            self._integrated_distance_m += speed_m_s * interval_s
            distance_m = max(
                min(self._integrated_distance_m, self._low_speed_origin.compute_distance_m(position)),
                self._confirmed_distance_m,
            )
            self._course.add_turn_uncertainty(CURVATURE_STD_DEG_PER_M * (distance_m - self._confirmed_distance_m))
            self._confirmed_distance_m = distance_m

    def _process_course(self, report: Mapping[str, Any], now_s: float) -> str | None:
        course_key = report.get("time"), report["track"]
        if course_key == self._last_course_key and now_s - self._course.measurement_time_s < _DUPLICATE_WINDOW_S:
            return "course: repeated"
        if reason := self._course.update_course(report["track"], abs(report["speed"]), now_s):
            return f"course: {reason}"
        self._last_course_key, self._compass_at_last_course_deg = course_key, None
        return None

    def _process_attitude(self, report: Mapping[str, Any], now_s: float) -> str | None:
        """Process an ATT report. Return the reason if its heading is rejected."""
        if "heading" in report:
            if not is_bounded_number(report["heading"], 360):
                return "compass: not in degrees"
            if report["heading"] == report.get("pitch") == report.get("roll") == 0:
                return "compass: all zeros, as before an inertial unit has aligned"
            self._true_heading_time_s = now_s
            self._update_compass(report["heading"], _TRUE_HEADING_ERROR_DEG, now_s)
        elif "mheading" in report:
            if not is_bounded_number(report["mheading"], 360):
                return "compass: not in degrees"
            if now_s - self._true_heading_time_s <= MAX_MEASUREMENT_AGE_S:
                return "compass: magnetic, while a true heading is available"
            if self._variation_deg is None:
                return "compass: magnetic, and no variation is known"
            self._update_compass(report["mheading"] + self._variation_deg, _MAGNETIC_HEADING_ERROR_DEG, now_s)
        return None

    def _update_compass(self, heading_deg: float, error_deg: float, now_s: float) -> None:
        speed_m_s = self._speed_m_s if now_s - self._speed_time_s <= MAX_MEASUREMENT_AGE_S else None
        self._compass.update_heading(heading_deg, error_deg, speed_m_s, now_s)
        if self._compass_at_last_course_deg is None:
            self._compass_at_last_course_deg = heading_deg
        elif abs(wrap_signed_deg(heading_deg - self._compass_at_last_course_deg)) > _MAX_ROTATION_WITHOUT_COURSE_DEG:
            self._course.reset_heading()  # rotation at a standstill invalidates the held course


@dataclass(frozen=True)
class SiteConfig:
    """The station's settings, in degrees. None means unknown."""

    latitude: float | None = None
    longitude: float | None = None
    heading_deg: float | None = None

    def apply_changes(self, changes: Mapping[str, Any]) -> "SiteConfig":
        """Return a copy with the settings in `changes`.

        Raises:
            TypeError: A value is not a number or None.
            ValueError: A name is unknown, or a value is out of range.
        """
        validated = {}
        for name, value in changes.items():
            limit = _SETTING_LIMITS_DEG[
                validation.validate_choice("a station's setting", name, list(_SETTING_LIMITS_DEG))
            ]
            validated[name] = (
                None if value is None else validation.validate_number(name, value, -limit, limit, "degrees")
            )
        return dataclasses.replace(self, **validated)

    @cached_property
    def fixed_pose(self) -> Pose:
        """The array's pose at a site without GPS, where `heading_deg` is relative to true north."""
        return self.compute_array_pose(Pose(parse_position(self.latitude, self.longitude), heading_deg=0.0))

    def compute_array_pose(self, vehicle_pose: Pose) -> Pose:
        """Return the pose of an array that is mounted at `heading_deg` clockwise from the front of the vehicle."""
        if vehicle_pose.heading_deg is None or self.heading_deg is None:
            return Pose(vehicle_pose.position, None)
        return Pose(
            vehicle_pose.position,
            wrap_azimuth_deg(vehicle_pose.heading_deg + self.heading_deg),
            vehicle_pose.heading_error_deg,
        )


class GpsFixQueue:
    """Applies gpsd reports on the stream's clock, for a simulation whose fixes arrive before their samples.

    Attributes:
        latest_pose: Result of the latest `update_pose`. Any thread may read it.
    """

    def __init__(self) -> None:
        self._pending_fixes: deque[Mapping[str, Any]] = deque(maxlen=_MAX_QUEUED_FIXES)
        self._pose_estimator = VehiclePoseEstimator()
        self._stream_time_s = 0.0
        self.latest_pose = Pose(None, None)

    def add_fix(self, fix: Mapping[str, Any]) -> None:
        """Queue a gpsd report whose key `elapsed_s` is the stream time from which it applies.

        Raises:
            ValueError: `elapsed_s` is missing or not a number.
        """
        if not is_bounded_number(fix.get("elapsed_s"), 1e15):
            raise ValueError(f"elapsed_s must be a number of seconds, got {fix.get('elapsed_s')!r}")
        self._pending_fixes.append(fix)

    def update_pose(self, elapsed_s: float | None) -> Pose:
        """Apply the fixes up to stream time `elapsed_s`, and return the vehicle's pose.

        An earlier time or None leaves the clock unchanged, because statuses and bearings can arrive out of order.
        """
        self._stream_time_s = max(self._stream_time_s, elapsed_s or 0.0)
        while self._pending_fixes and self._pending_fixes[0]["elapsed_s"] <= self._stream_time_s:
            fix = self._pending_fixes.popleft()
            self._pose_estimator.process_report(fix, fix["elapsed_s"])
        self.latest_pose = self._pose_estimator.get_pose(self._stream_time_s)
        return self.latest_pose
