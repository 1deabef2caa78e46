"""Estimation of a vehicle's heading and its standard deviation.

The estimate is the latest measurement (zero-order hold). Its standard deviation is

    sqrt(measurement error^2 + unobserved turn^2)

The measurement error of a GPS course is the velocity noise divided by the speed. The unobserved turn is the standard
deviation of the turn rate times the time since the measurement. It grows linearly with time, not with its square root,
because the turn rate is correlated throughout a corner.
"""

import math

from ..util.angles import wrap_azimuth_deg, wrap_signed_deg

# Derived: 90 / 2. At this standard deviation the 95% interval is +-90 degrees, which carries no information.
MAX_HEADING_ERROR_DEG = 45.0
# Empirical: three bounds on the turn rate's standard deviation. Each is half of the value in a hard turn: a radius of
# 5 m, a turn rate of 24 deg/s, and a lateral acceleration of 4 m/s^2.
CURVATURE_STD_DEG_PER_M = math.degrees(1 / 10)
_MAX_TURN_RATE_STD_DEG_S = 12.0
_LATERAL_ACCELERATION_STD_M_S2 = 2.0
# Empirical: latency of a measurement on arrival, unless the measurement interval is shorter.
_MEASUREMENT_LATENCY_S = 0.3
_VELOCITY_NOISE_M_S = 0.2  # empirical
# Empirical: stationary receivers report up to 1 m/s with a random course, and poor receivers up to 2 m/s.
_MIN_COURSE_SPEED_M_S = 1.0  # a slower course is rejected
_MIN_INITIALIZATION_SPEED_M_S = 2.0  # a slower course can only update a known heading
_MAX_REVERSE_SPEED_M_S = 3.0  # empirical: a faster vehicle is assumed to move forwards


def compute_turn_rate_std_deg_s(speed_m_s: float | None) -> float:
    """Compute the standard deviation of a road vehicle's turn rate.

    Args:
        speed_m_s: Ground speed, or None if unknown.

    Returns:
        Standard deviation in degrees per second: 0 at a standstill, and the maximum if the speed is unknown.
    """
    if speed_m_s is None:
        return _MAX_TURN_RATE_STD_DEG_S
    if speed_m_s <= 0:
        return 0.0
    return min(
        CURVATURE_STD_DEG_PER_M * speed_m_s,
        _MAX_TURN_RATE_STD_DEG_S,
        math.degrees(_LATERAL_ACCELERATION_STD_M_S2 / speed_m_s),
    )


class HeadingEstimator:
    """Holds the latest heading of one sensor and propagates its error. Times are on any monotonic clock.

    Attributes:
        heading_deg: Heading, clockwise from true north, or None while unknown.
        measurement_time_s: Time of the latest measurement.
    """

    def __init__(self) -> None:
        self.heading_deg: float | None = None
        self.measurement_time_s = -math.inf
        self._measurement_error_deg = 0.0
        self._observed_turn_rate_deg_s = 0.0  # between the last two measurements
        self._unobserved_turn_deg = 0.0  # accumulated up to _propagation_time_s
        self._propagation_time_s = 0.0
        self._turn_rate_std_deg_s = 0.0  # applies after _propagation_time_s

    def update_heading(self, heading_deg: float, error_deg: float, speed_m_s: float | None, now_s: float) -> None:
        """Replace the estimate by a measurement with standard deviation `error_deg`. `speed_m_s` is None if unknown."""
        interval_s = now_s - self.measurement_time_s
        heading_change_deg = 0.0 if self.heading_deg is None else abs(wrap_signed_deg(heading_deg - self.heading_deg))
        # Over an interval below 1 s, the heading change is dominated by measurement noise.
        self._observed_turn_rate_deg_s = heading_change_deg / max(interval_s, 1.0)
        self.heading_deg, self.measurement_time_s, self._measurement_error_deg = (
            wrap_azimuth_deg(heading_deg),
            now_s,
            error_deg,
        )
        self._turn_rate_std_deg_s = max(compute_turn_rate_std_deg_s(speed_m_s), self._observed_turn_rate_deg_s)
        self._unobserved_turn_deg, self._propagation_time_s = (
            self._turn_rate_std_deg_s * min(interval_s, _MEASUREMENT_LATENCY_S),
            now_s,
        )

    def update_speed(self, speed_m_s: float, now_s: float) -> None:
        """Propagate the error to `now_s`, when the speed is `speed_m_s`.

        The worse of two cases applies: the speed rose just after the previous report, or it fell linearly since.
        """
        turn_rate_deg_s = max(
            compute_turn_rate_std_deg_s(speed_m_s),
            self._observed_turn_rate_deg_s if speed_m_s >= _MIN_COURSE_SPEED_M_S else 0.0,
        )
        self.add_turn_uncertainty(
            max(turn_rate_deg_s, (turn_rate_deg_s + self._turn_rate_std_deg_s) / 2) * (now_s - self._propagation_time_s)
        )
        self._propagation_time_s, self._turn_rate_std_deg_s = now_s, turn_rate_deg_s

    def pause_error_growth(self, now_s: float) -> None:
        """Add no error for the time since the previous report, for a caller that knows the distance travelled."""
        self._propagation_time_s, self._turn_rate_std_deg_s = now_s, 0.0

    def add_turn_uncertainty(self, turn_deg: float) -> None:
        """Add `turn_deg` to the standard deviation of the unobserved turn."""
        self._unobserved_turn_deg += turn_deg

    def reset_heading(self) -> None:
        """Mark the heading as unknown."""
        self.heading_deg = None

    def compute_error_deg(self, now_s: float) -> float:
        """Return the heading's standard deviation at `now_s`, or infinity if the heading is unknown."""
        if self.heading_deg is None:
            return math.inf
        unobserved_turn_deg = self._unobserved_turn_deg + self._turn_rate_std_deg_s * max(
            now_s - self._propagation_time_s, 0.0
        )
        return math.hypot(self._measurement_error_deg, unobserved_turn_deg)


class CourseHeadingEstimator(HeadingEstimator):
    """Estimates the heading from the GPS course, which is opposite to the heading when the vehicle reverses.

    Attributes:
        is_inconsistent: The latest course is outside the 3-sigma gate for both forward and reverse motion, so either
            the course or the heading is wrong.
    """

    def __init__(self) -> None:
        super().__init__()
        self.is_inconsistent = False

    def update_course(self, course_deg: float, speed_m_s: float, now_s: float) -> str | None:
        """Update the heading from a course. Call `update_speed` first. Return the reason if the course is rejected."""
        if speed_m_s < _MIN_COURSE_SPEED_M_S:
            return "speed too low"
        error_deg = math.degrees(_VELOCITY_NOISE_M_S / speed_m_s)
        predicted_error_deg = self.compute_error_deg(now_s)
        if self.heading_deg is None or predicted_error_deg > MAX_HEADING_ERROR_DEG:
            if speed_m_s < _MIN_INITIALIZATION_SPEED_M_S:
                return "speed too low to initialize the heading"
            self.reset_heading()
        elif speed_m_s < _MAX_REVERSE_SPEED_M_S:
            if abs(wrap_signed_deg(course_deg - self.heading_deg)) > 90:
                course_deg += 180
            self.is_inconsistent = abs(wrap_signed_deg(course_deg - self.heading_deg)) > 3 * math.hypot(
                error_deg, predicted_error_deg
            )
            if self.is_inconsistent:
                return "inconsistent with the heading"
        self.is_inconsistent = False
        self.update_heading(course_deg, error_deg, speed_m_s, now_s)
        return None

    def update_speed(self, speed_m_s: float, now_s: float) -> None:
        """Propagate the error to `now_s`, and clear `is_inconsistent` at a standstill."""
        super().update_speed(speed_m_s, now_s)
        if speed_m_s < _MIN_COURSE_SPEED_M_S:
            self.is_inconsistent = False
