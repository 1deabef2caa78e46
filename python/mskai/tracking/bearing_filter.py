"""The measurement update of one track: batching, outlier rejection and heading latency around the IMM filter.

Measurements are averaged in batches of 0.1 s. That bounds the cost at any frame rate, and counts a bias once for
each batch instead of once for each frame.
"""

import math

from ..util.angles import wrap_signed_deg
from .detection import TrackDetection
from .imm import ImmFilter
from .measurement_noise import MeasurementNoiseEstimator

# Empirical: an innovation of more than this many standard deviations is an outlier.
OUTLIER_THRESHOLD_SIGMAS = 4.5
# Empirical: the duration of a batch. A new filter updates on each of its first frames, which gate the next ones.
_BATCH_DURATION_S = 0.1
_UNBATCHED_FRAME_COUNT = 4
# Empirical: the part of the bias that is attributed to the array, and is therefore constant.
_CONSTANT_BIAS_STD_DEG = 1.5
# Empirical: bearings with more unreported scatter than this are not from one emitter.
_MAX_ADAPTED_STD_DEG = 5.0
# Empirical: largest latency of a heading. A GPS receiver updates its heading once a second.
_MAX_HEADING_LATENCY_S = 1.5
# Empirical: averaging time of the bias variance.
_BIAS_AVERAGING_S = 0.5


class BearingFilter:
    """Filters the detections of one track. Angles are unwrapped, and variances are in degrees squared.

    Attributes:
        bias_variance: Average over the latest detections, including the effect of heading latency.
        imm_filter: The motion estimate.
        heading_step_deg: Size of the heading's steps while the vehicle turns, and otherwise 0.
        pending_outlier_deg: Innovation of the last detection if that was an outlier, and otherwise 0.
        noise_estimator: Adapts the measurement variance to the observed scatter.
    """

    def __init__(self, first: TrackDetection) -> None:
        self.bias_variance = first.bias_variance
        variance = first.noise_variance + _compute_varying_bias_variance(first.bias_variance)
        self.imm_filter = ImmFilter(first.time_s, first.bearing_deg, variance)
        self.heading_step_deg = 0.0
        self.pending_outlier_deg = 0.0
        self.noise_estimator = MeasurementNoiseEstimator(first)
        self._heading_step_time_s = -math.inf
        self._batch: list[tuple[float, float, float, float]] = []  # Time, innovation, noise variance, bias variance.
        self._batch_start_s = first.time_s  # Time of the last detection of the previous batch.
        self._outlier_time_and_angle = first.time_s, first.bearing_deg
        self._noise_fraction = 1.0  # Of the filter's variance.
        self._frame_count = 1  # Since the filter was last initialized.

    def estimate_noise_variance(self, detection: TrackDetection) -> float:
        """Return the noise variance of `detection`, increased if this track's bearings have scattered more."""
        variance, scale = detection.noise_variance, self.noise_estimator.variance_scale
        return variance if scale == 1 else max(variance, min(variance * scale, _MAX_ADAPTED_STD_DEG**2))

    def compute_output_variances(self, predicted_variance: float) -> tuple[float, float]:
        """Return the noise variance and the total variance of a prediction with the IMM's `predicted_variance`."""
        # The time-varying bias is removed from the filter's variance, because `bias_variance` includes it.
        variance = max(predicted_variance - (1 - self._noise_fraction) * self.imm_filter.angle_variance, 0.0)
        return variance * self._noise_fraction, variance + self.bias_variance

    def add_detection(
        self,
        detection: TrackDetection,
        innovation_deg: float,
        innovation_variance: float,
        non_overlap_fraction: float,
        heading_change_deg: float,
    ) -> None:
        """Add a detection to the current batch, unless it is an outlier.

        Args:
            detection: The detection that was assigned to the track.
            innovation_deg: Its bearing minus the prediction.
            innovation_variance: Variance of the innovation, from noise and motion.
            non_overlap_fraction: Fraction of its samples that the previous frame did not contain.
            heading_change_deg: Absolute change of the heading since the previous detection.
        """
        time_s = detection.time_s
        noise_variance = self.estimate_noise_variance(detection) / non_overlap_fraction
        if heading_change_deg or self.heading_step_deg:
            innovation_deg = self._process_heading_change(detection, innovation_deg, heading_change_deg)
        # A heading that is updated in steps lags by a uniformly distributed fraction of one step.
        bias_variance = max(detection.bias_variance, self.heading_step_deg**2 / 3)
        varying_variance = _compute_varying_bias_variance(bias_variance)
        if innovation_deg * innovation_deg > OUTLIER_THRESHOLD_SIGMAS**2 * (innovation_variance + varying_variance):
            self._process_outlier(time_s, innovation_deg, noise_variance + varying_variance)
            return
        self.pending_outlier_deg = 0.0
        self._batch.append((time_s, innovation_deg, noise_variance, bias_variance))
        self._frame_count += 1
        if time_s - self._batch_start_s > 0.999 * _BATCH_DURATION_S or self._frame_count <= _UNBATCHED_FRAME_COUNT:
            self.flush_batch()

    def flush_batch(self) -> None:
        """Update the IMM filter with the inverse-variance weighted mean of the batch."""
        if not self._batch:
            return
        weight_sum = delay_sum = innovation_sum = noise_sum = bias_sum = 0.0
        for time_s, innovation_deg, noise_variance, bias_variance in self._batch:
            weight = 1 / (noise_variance + bias_variance)
            weight_sum += weight
            delay_sum += weight * (time_s - self._batch_start_s)
            innovation_sum += weight * innovation_deg
            noise_sum += weight * weight * noise_variance
            bias_sum += weight * bias_variance
        mean_time_s = max(self._batch_start_s + delay_sum / weight_sum, self.imm_filter.time_s)
        noise_variance, bias_variance = noise_sum / weight_sum**2, bias_sum / weight_sum
        duration_s, self._batch_start_s, self._batch = time_s - self._batch_start_s, time_s, []

        weight = min(max(duration_s / _BIAS_AVERAGING_S, 1 / self._frame_count), 1.0)
        self.bias_variance += weight * (bias_variance - self.bias_variance)
        varying_variance = _compute_varying_bias_variance(bias_variance)
        # The time-varying bias is correlated between short batches, so each of them gets less weight.
        clamped_duration_s = min(max(duration_s, _BATCH_DURATION_S / 10), _BATCH_DURATION_S)
        variance = noise_variance + varying_variance * _BATCH_DURATION_S / clamped_duration_s
        self._noise_fraction = noise_variance / variance
        angle_deg = self.imm_filter.predict_angle(mean_time_s)[0] + innovation_sum / weight_sum
        self.imm_filter.update_state(mean_time_s, angle_deg, variance, varying_variance)

    def _process_outlier(self, time_s: float, innovation_deg: float, variance: float) -> None:
        """Reject one outlier. Two in sequence with the same sign are a step or a manoeuvre, and restart the filter."""
        angle_deg = self.imm_filter.predict_angle(time_s)[0] + innovation_deg
        if innovation_deg * self.pending_outlier_deg <= 0:
            self.pending_outlier_deg, self._outlier_time_and_angle = innovation_deg, (time_s, angle_deg)
            return
        self.imm_filter = ImmFilter(*self._outlier_time_and_angle, variance, self.imm_filter.rate_deg_s)
        self.imm_filter.update_state(time_s, angle_deg, variance)
        self.pending_outlier_deg, self._batch, self._batch_start_s, self._frame_count = 0.0, [], time_s, 2

    def _process_heading_change(self, detection: TrackDetection, innovation_deg: float, change_deg: float) -> float:
        """Update `heading_step_deg`. Return the innovation, or 0 if a late heading restarts the filter."""
        time_s = detection.time_s
        if time_s - self._heading_step_time_s > _MAX_HEADING_LATENCY_S:
            self.heading_step_deg = 0.0
        if change_deg > self.heading_step_deg / 2:
            self.heading_step_deg, self._heading_step_time_s = change_deg, time_s
        variance = detection.noise_variance + detection.bias_variance
        if (
            change_deg * change_deg <= OUTLIER_THRESHOLD_SIGMAS**2 * variance + 1
            or abs(innovation_deg) < change_deg / 4
        ):
            return innovation_deg
        # The heading was late, so the motion since its previous update was the rotation of the vehicle.
        angle_deg = self.imm_filter.predict_angle(time_s)[0] + innovation_deg
        self.imm_filter = ImmFilter(time_s, angle_deg, variance)
        self._batch, self.pending_outlier_deg = [], 0.0
        self.bias_variance = max(self.bias_variance, change_deg * change_deg / 3)
        return 0.0


def compute_heading_change_deg(earlier: TrackDetection, later: TrackDetection) -> float:
    """Return the absolute heading change, which bounds the azimuth error that heading latency causes.

    The result is 0 if a heading is unknown, or if the detections are further apart than the largest latency.
    """
    if earlier.heading_deg is None or later.heading_deg is None:
        return 0.0
    if later.time_s - earlier.time_s > _MAX_HEADING_LATENCY_S:
        return 0.0
    return abs(wrap_signed_deg(later.heading_deg - earlier.heading_deg))


def _compute_varying_bias_variance(bias_variance: float) -> float:
    return max(bias_variance - _CONSTANT_BIAS_STD_DEG**2, 0.0)
