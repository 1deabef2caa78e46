"""The state of one emitter's track."""

import math
from collections import Counter

from ..messages.band import Band
from .bearing_filter import BearingFilter, compute_heading_change_deg
from .detection import TrackDetection

# Empirical: length of the exponential average of the band, and the count of much narrower frames that restarts it.
_BAND_AVERAGING_FRAMES = 20
_NARROW_BAND_RESET_FRAMES = 4
# Empirical: time constants of the elevation average and of the detection rate.
_ELEVATION_AVERAGING_S = 0.3
_DETECTION_RATE_AVERAGING_S = 0.7


class Track:
    """A tentative or confirmed track.

    Attributes:
        id: The `track_id`, or 0 while the track is tentative.
        first_detection: Earliest detection.
        last_detection: Latest detection.
        last_active_time_s: When the track was last detected, or known to be unresolved from another track.
        track_score: Log likelihood ratio of an emitter against clutter, while the track is tentative.
        detection_count: Number of detections.
        frame_counts: Number of frames with a detection, by `rx_freq`.
        beacon_timeout_s: Lifetime without a detection that a periodic beacon needs, or 0 for any other emitter.
        effective_frame_count: Number of detections, with overlapping frames counted fractionally.
        concurrent_count: Number of tentative detections whose frame also updated a confirmed track.
        concurrent_track_ids: Tracks that were detected in the same frame, and are therefore other emitters.
        bearing_filter: The bearing estimate.
        centre_hz: Average centre frequency.
        bandwidth_hz: Average bandwidth.
        max_bandwidth_hz: Largest settled `bandwidth_hz`, since speech can end in an unmodulated carrier.
        elevation_estimate: Average elevation in degrees and the variance of one frame's, or None.
    """

    def __init__(self, first: TrackDetection) -> None:
        self.id = 0
        self.first_detection = self.last_detection = first
        self.last_active_time_s = first.time_s
        self.track_score = 0.0
        self.detection_count = 1
        self.frame_counts = Counter([first.report.rx_freq])
        self.beacon_timeout_s = 0.0
        self.effective_frame_count = 1.0
        self.concurrent_count = 0
        self.concurrent_track_ids: set[int] = set()
        self.bearing_filter = BearingFilter(first)
        self.centre_hz, self.bandwidth_hz, _ = first.band
        self.max_bandwidth_hz = 0.0
        self.elevation_estimate = first.elevation_estimate
        self._detection_rate = 1.0
        self._band_frame_count, self._narrow_frame_count = 1, 0
        self._power_sum_db, self._snr_sum_db = first.source.power_db, first.source.snr_db

    @property
    def mean_power_db(self) -> float:
        """The mean of the detections' powers in decibels."""
        return self._power_sum_db / self.detection_count

    @property
    def mean_snr_db(self) -> float:
        """The mean of the detections' SNRs in decibels."""
        return self._snr_sum_db / self.detection_count

    @property
    def rate_deg_s(self) -> float:
        """The estimated angular rate."""
        return self.bearing_filter.imm_filter.rate_deg_s

    def predict_bearing_deg(self, time_s: float) -> float:
        """Return the unwrapped bearing that the filter predicts for `time_s`."""
        return self.bearing_filter.imm_filter.predict_angle(time_s)[0]

    def compute_detection_rate(self, time_s: float) -> float:
        """Return the exponentially weighted count of detections up to `time_s`."""
        return self._detection_rate * math.exp((self.last_detection.time_s - time_s) / _DETECTION_RATE_AVERAGING_S)

    def add_detection(
        self, detection: TrackDetection, bearing_deg: float, innovation_deg: float, innovation_variance: float
    ) -> None:
        """Update the track.

        Args:
            detection: The detection that was assigned to the track.
            bearing_deg: Its bearing, unwrapped to lie near the prediction.
            innovation_deg: That bearing minus the prediction.
            innovation_variance: Variance of the innovation, in degrees squared.
        """
        last, report, time_s = self.last_detection, detection.report, detection.time_s
        # Overlapping frames contain the same noise samples, so they carry less information.
        hop = report.offset - last.report.offset
        non_overlap_fraction = hop / report.num_snapshots if 0 < hop < report.num_snapshots else 1.0
        change_deg = 0.0 if detection.heading_deg == last.heading_deg else compute_heading_change_deg(last, detection)
        self.bearing_filter.noise_estimator.add_measurement(time_s, bearing_deg, detection.noise_variance)
        self.bearing_filter.add_detection(
            detection, innovation_deg, innovation_variance, non_overlap_fraction, change_deg
        )

        self.effective_frame_count += non_overlap_fraction
        self._detection_rate = self.compute_detection_rate(time_s) + 1
        self.detection_count += 1
        self.frame_counts[report.rx_freq] += time_s > last.time_s
        self._power_sum_db += detection.source.power_db
        self._snr_sum_db += detection.source.snr_db
        if self.bandwidth_hz:
            self._update_band(detection.band)
        if report.elevation_deg:
            self._update_elevation(detection)
        self.last_detection = detection
        self.last_active_time_s = time_s

    def inherit_history(self, predecessor: "Track") -> None:
        """Adopt the id, start and sums of `predecessor`, while keeping this track's bearing estimate."""
        self.id, self.first_detection = predecessor.id, predecessor.first_detection
        self.concurrent_track_ids = predecessor.concurrent_track_ids
        self.max_bandwidth_hz = max(self.max_bandwidth_hz, predecessor.max_bandwidth_hz)
        self.detection_count += predecessor.detection_count
        self.frame_counts += predecessor.frame_counts
        self._power_sum_db += predecessor._power_sum_db
        self._snr_sum_db += predecessor._snr_sum_db

    def _update_band(self, band: Band) -> None:
        """Update the average, which restarts if the band stays much narrower, as after a wrong tone is split off."""
        self._narrow_frame_count = self._narrow_frame_count + 1 if 4 * band.width_hz < self.bandwidth_hz else 0
        if self._narrow_frame_count == _NARROW_BAND_RESET_FRAMES:
            self._band_frame_count = 0
        self._band_frame_count = min(self._band_frame_count + 1, _BAND_AVERAGING_FRAMES)
        self.centre_hz += (band.centre_hz - self.centre_hz) / self._band_frame_count
        self.bandwidth_hz += (band.width_hz - self.bandwidth_hz) / self._band_frame_count
        if self._band_frame_count == _BAND_AVERAGING_FRAMES:
            self.max_bandwidth_hz = max(self.max_bandwidth_hz, self.bandwidth_hz)

    def _update_elevation(self, detection: TrackDetection) -> None:
        """Update the exponential average, with each frame weighted by its inverse variance."""
        new, old = detection.elevation_estimate, self.elevation_estimate
        if new is None or old is None:
            self.elevation_estimate = new or old
            return
        step_s = detection.time_s - self.last_detection.time_s
        fraction = max(-math.expm1(-step_s / _ELEVATION_AVERAGING_S), 1 / self.detection_count)
        new_weight, old_weight = fraction / new[1], (1 - fraction) / old[1]
        weight_sum = new_weight + old_weight
        self.elevation_estimate = (new_weight * new[0] + old_weight * old[0]) / weight_sum, 1 / weight_sum
