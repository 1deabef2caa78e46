"""The frequency band of a report, and the comparisons between two bands."""

import math
from typing import NamedTuple

from ..core.calibration.model import is_frequency_mismatch
from .reports import BearingReport

# Empirical: the detected bandwidth of one signal varies by up to this factor, as between speech and its carrier.
MAX_BANDWIDTH_RATIO = 6.0
# Empirical: the detected width of an unmodulated carrier is only the frequency resolution, so it counts as this.
MIN_EFFECTIVE_BANDWIDTH_HZ = 3000.0


class Band(NamedTuple):
    """A frequency interval. Without the estimator's `bands` option, it is the tuned frequency with zero width.

    Attributes:
        centre_hz: Centre frequency, or 0 if unknown.
        width_hz: Bandwidth, or 0 if unknown.
        is_configured: True if the user listed the band, False if it was detected.
    """

    centre_hz: float
    width_hz: float
    is_configured: bool

    @property
    def is_detected(self) -> bool:
        """True if the band search found this band."""
        return self.width_hz > 0 and not self.is_configured

    def is_same_signal(self, other: "Band") -> bool:
        """Test whether `other` can be another measurement of the signal in this band.

        Configured bands must be equal. The edges of a detected band vary with noise and modulation, so two of them
        need only overlapping central halves, and widths within `MAX_BANDWIDTH_RATIO`. Zero-width bands must have the
        same tuned frequency.
        """
        if self.is_configured or other.is_configured:
            return self == other
        if self.width_hz and other.width_hz:
            ratio = max(self.width_hz, MIN_EFFECTIVE_BANDWIDTH_HZ) / max(other.width_hz, MIN_EFFECTIVE_BANDWIDTH_HZ)
            return self.has_central_overlap(other) and 1 / MAX_BANDWIDTH_RATIO <= ratio <= MAX_BANDWIDTH_RATIO
        offset_hz = abs(self.centre_hz - other.centre_hz)
        return self.width_hz == other.width_hz and not is_frequency_mismatch(
            abs(self.centre_hz), abs(self.centre_hz) + offset_hz
        )

    def overlaps(self, other: "Band") -> bool:
        """Test whether the bands share spectrum. A zero-width band is a point, and adjacent bands do not overlap."""
        return self.compute_gap_hz(other) < 0 or self.is_same_signal(other)

    def has_central_overlap(self, other: "Band") -> bool:
        """Test whether the central halves of the two bands overlap."""
        return abs(self.centre_hz - other.centre_hz) <= (self.width_hz + other.width_hz) / 4

    def compute_distance_hz(self, other: "Band") -> float:
        """Return the larger displacement of the two band edges, or infinity unless `is_same_signal`."""
        if not self.is_same_signal(other):
            return math.inf
        return abs(self.centre_hz - other.centre_hz) + abs(self.width_hz - other.width_hz) / 2

    def compute_gap_hz(self, other: "Band") -> float:
        """Return the distance between the nearer edges of the bands, which is negative if they overlap."""
        return abs(self.centre_hz - other.centre_hz) - (self.width_hz + other.width_hz) / 2

    def compute_enclosing_band(self, other: "Band") -> "Band":
        """Return the narrowest band that contains both bands."""
        low_hz = min(self.centre_hz - self.width_hz / 2, other.centre_hz - other.width_hz / 2)
        high_hz = max(self.centre_hz + self.width_hz / 2, other.centre_hz + other.width_hz / 2)
        return Band((low_hz + high_hz) / 2, high_hz - low_hz, self.is_configured)

    def interpolate_band(self, other: "Band", weight: float) -> "Band":
        """Return the band whose centre and width are the fraction `weight` of the way to those of `other`."""
        centre_hz = self.centre_hz + weight * (other.centre_hz - self.centre_hz)
        return Band(centre_hz, self.width_hz + weight * (other.width_hz - self.width_hz), self.is_configured)


def get_report_band(report: BearingReport) -> Band:
    """Return the band in which the bearings of `report` were estimated. Missing or invalid values become 0."""
    return _validate_band(report, report.rx_freq if report.freq_hz is None else report.freq_hz, report.bandwidth_hz)


def get_signal_band(report: BearingReport) -> Band:
    """Return the band that all tones of the signal of `report` occupy in its frame."""
    if report.signal_freq_hz is None:
        return get_report_band(report)
    return _validate_band(report, report.signal_freq_hz, report.signal_bandwidth_hz)


def _validate_band(report: BearingReport, centre_hz: float | None, width_hz: float | None) -> Band:
    return Band(
        centre_hz if centre_hz and math.isfinite(centre_hz) else 0.0,
        width_hz if width_hz and 0 < width_hz < math.inf else 0.0,
        bool(report.band_listed),
    )
