"""The tracker's measurement: one source of one frame, with its time and error variances."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..messages.band import Band
from ..messages.reports import BearingReport, FieldOfView
from ..messages.source import SourceEstimate
from ..util.angles import wrap_signed_deg

# Empirical: the standard deviation that is assumed if a report gives none.
_DEFAULT_STD_DEG = 1.0
# Numerical limit: keeps every measurement variance positive.
_MIN_STD_DEG = 1e-4


@dataclass(slots=True)
class TrackDetection:
    """One bearing measurement.

    Attributes:
        time_s: Stream time of the frame.
        bearing_deg: Bearing from true north if `heading_deg` is known, and otherwise relative to the array.
        heading_deg: Heading of the array, or None.
        noise_variance: Variance of the error that is independent between frames, in degrees squared.
        bias_variance: Variance of the error that persists between frames, in degrees squared.
        band: Band of the signal, including all its tones.
        report: Report that contains the source.
        source: The source.
    """

    time_s: float
    bearing_deg: float
    heading_deg: float | None
    noise_variance: float
    bias_variance: float
    band: Band
    report: BearingReport
    source: SourceEstimate

    @property
    def elevation_estimate(self) -> tuple[float, float] | None:
        """The elevation in degrees and its variance, or None if the source has no elevation."""
        elevation_deg, std_deg = self.source.elevation_deg, self.source.elevation_uncertainty_deg
        if elevation_deg is None:
            return None
        return elevation_deg, max(std_deg if std_deg > 0 else _DEFAULT_STD_DEG, _MIN_STD_DEG) ** 2

    def compute_mirror_angle_deg(self, bearing_deg: float) -> float | None:
        """Return the angle at which a linear array reports `bearing_deg` if that is behind the array, else None."""
        field_of_view = FieldOfView.from_report(self.report)
        if field_of_view.has_full_azimuth or not math.isfinite(field_of_view.broadside_deg):
            return None
        heading_deg = self.heading_deg or 0.0
        is_behind = abs(wrap_signed_deg(bearing_deg - heading_deg - field_of_view.broadside_deg)) > 90
        is_in_front = abs(wrap_signed_deg(self.bearing_deg - heading_deg - field_of_view.broadside_deg)) <= 90
        return field_of_view.compute_mirror_angle_deg(bearing_deg - heading_deg) if is_behind and is_in_front else None


def compute_report_heading_deg(report: BearingReport) -> float | None:
    """Return the heading that was added to the angles of `report` to give its azimuths, or None without azimuths."""
    if report.azimuth_deg is None:
        return None
    heading_deg = report.azimuth_deg[0] - report.angles_deg[0]
    return wrap_signed_deg(heading_deg) if math.isfinite(heading_deg) else None


def build_detections(
    time_s: float, report: BearingReport, sources: Iterable[SourceEstimate], band: Band, heading_deg: float | None
) -> list[TrackDetection]:
    """Return one detection for each of the `sources` of `report`."""
    detections = []
    for source in sources:
        noise_variance, bias_variance = _split_variance(source.std_deg, source.uncertainty_deg)
        bearing_deg = source.angle_deg + (heading_deg or 0.0)
        detections.append(
            TrackDetection(time_s, bearing_deg, heading_deg, noise_variance, bias_variance, band, report, source)
        )
    return detections


def _split_variance(std_deg: float, uncertainty_deg: float) -> tuple[float, float]:
    """Return the noise variance and the bias variance. Either argument is NaN if the sender omitted it."""
    total_std_deg = uncertainty_deg if uncertainty_deg > 0 else 0.0
    if math.isnan(std_deg):  # The type of the error is unknown, so it counts as both noise and bias.
        return max(total_std_deg or _DEFAULT_STD_DEG, _MIN_STD_DEG) ** 2, total_std_deg**2
    noise_variance = max(std_deg, _MIN_STD_DEG) ** 2
    return noise_variance, max(total_std_deg**2 - noise_variance, 0.0)
