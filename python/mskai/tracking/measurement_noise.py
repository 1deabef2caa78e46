"""Adaptive measurement noise: how much more a track's bearings scatter than `std_deg` states, as in multipath."""

import math
from collections import deque

from .detection import TrackDetection

# Empirical: length of the sliding median, and the fewest residuals that give an estimate.
_WINDOW_LENGTH = 41
_MIN_RESIDUAL_COUNT = 3
# Derived: the median of a chi-squared variable with one degree of freedom.
_CHI_SQUARED_MEDIAN = 0.455
# Empirical: a smaller variance ratio is within the sampling error of the median.
_MIN_VARIANCE_RATIO = 1.5
# Empirical: multipath is detected if the bearings scatter by more than twice `std_deg` and more than a degree.
_MIN_MULTIPATH_VARIANCE_RATIO = 4.0
_MIN_MULTIPATH_STD_DEG = 1.0


class MeasurementNoiseEstimator:
    """Compares each bearing with the linear interpolation of its two neighbours, which cancels a constant rate.

    Attributes:
        variance_scale: Factor for the stated measurement variance, at least 1.
        last_multipath_time_s: When the scatter last indicated time-varying multipath.
    """

    def __init__(self, first: TrackDetection) -> None:
        self.variance_scale = 1.0
        self.last_multipath_time_s = -math.inf
        self._first = self._middle = first.time_s, first.bearing_deg, first.noise_variance
        self._normalized_residuals: deque[float] = deque(maxlen=_WINDOW_LENGTH)
        self._residual_count = 0
        self._next_update_count = _MIN_RESIDUAL_COUNT

    def add_measurement(self, time_s: float, angle_deg: float, variance: float) -> None:
        """Add an unwrapped angle with its stated variance in degrees squared."""
        first, middle = self._first, self._middle
        self._first, self._middle = middle, (time_s, angle_deg, variance)
        if first is middle:
            return
        (first_time_s, first_deg, first_variance), (middle_time_s, middle_deg, middle_variance) = first, middle
        weight = (middle_time_s - first_time_s) / (time_s - first_time_s) if time_s > first_time_s else 0.5
        residual_deg = middle_deg - first_deg - weight * (angle_deg - first_deg)
        residual_variance = middle_variance + (1 - weight) ** 2 * first_variance + weight * weight * variance
        self._normalized_residuals.append(residual_deg * residual_deg / residual_variance)
        self._residual_count += 1
        if self._residual_count >= self._next_update_count:
            self._next_update_count = self._residual_count + min(1 + self._residual_count // 4, _WINDOW_LENGTH // 2)
            self._update_scale(time_s, variance)

    def _update_scale(self, time_s: float, variance: float) -> None:
        residuals = self._normalized_residuals
        ratio = sorted(residuals)[len(residuals) // 2] / _CHI_SQUARED_MEDIAN  # The median ignores steps and outliers.
        self.variance_scale = ratio if ratio > _MIN_VARIANCE_RATIO else 1.0
        if (
            len(residuals) > 2 * _MIN_RESIDUAL_COUNT
            and ratio > _MIN_MULTIPATH_VARIANCE_RATIO
            and ratio * variance > _MIN_MULTIPATH_STD_DEG**2
        ):
            self.last_multipath_time_s = time_s
