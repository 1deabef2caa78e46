"""Selection of the beam's target, and of the sources to null, from bearing reports."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...messages.band import Band, get_report_band
from ...messages.reports import BearingReport
from ...messages.source import SourceEstimate, extract_source_estimates
from ...util.angles import wrap_signed_deg

# Empirical: a source in the target's band and within this angle of the target is the same source.
_ASSOCIATION_GATE_DEG = 10.0
# Empirical: a new target must be this much stronger, so that two equal sources do not alternate in every frame.
_HYSTERESIS_DB = 2.0
# Empirical: array errors often make a source unusable if another is this much stronger. That one must not replace it.
_MASKING_THRESHOLD_DB = 10.0
# Resource limit: bounds the condition number of the interference covariance.
_MAX_POWER_RATIO_DB = 60.0
# The band of a report without `freq_hz`, which overlaps every other band.
_FULL_SPAN = Band(0.0, math.inf, False)


class BeamSource(NamedTuple):
    """A reported source and the band in which it was estimated."""

    estimate: SourceEstimate
    band: Band

    @property
    def power_db(self) -> float:
        """The received power, or 0 if the report has no valid value."""
        return 0.0 if math.isnan(self.estimate.power_db) else self.estimate.power_db

    def is_near_angle(self, angle_deg: float) -> bool:
        """Return whether the source is not a multipath component and lies within the gate around ``angle_deg``."""
        return not self.estimate.is_echo and self.compute_separation_deg(angle_deg) < _ASSOCIATION_GATE_DEG

    def compute_separation_deg(self, angle_deg: float) -> float:
        """Compute the absolute difference from ``angle_deg``, from 0 to 180 degrees."""
        return abs(wrap_signed_deg(self.estimate.angle_deg - angle_deg))

    def compute_power_ratio(self, other: "BeamSource") -> float:
        """Compute the linear power relative to ``other``, limited to +-60 dB."""
        return 10 ** (max(min(self.power_db - other.power_db, _MAX_POWER_RATIO_DB), -_MAX_POWER_RATIO_DB) / 10)


def collect_current_sources(reports: Sequence[BearingReport]) -> list[BeamSource]:
    """Collect the sources of the latest report of each band and track.

    The reports of a frame arrive one at a time, so the previous frame supplies the bands that have not yet arrived.

    Args:
        reports: Reports of the latest frames, newest first.

    Returns:
        The sources of the reports that no newer report supersedes.
    """
    current_reports: list[tuple[BearingReport, Band]] = []
    sources: list[BeamSource] = []
    for report in reports:
        has_frequency = report.freq_hz is not None and math.isfinite(report.freq_hz)
        band = get_report_band(report) if has_frequency else _FULL_SPAN
        if any(band.overlaps(newer_band) and _is_superseded(report, newer) for newer, newer_band in current_reports):
            continue
        if estimates := extract_source_estimates(report):
            current_reports.append((report, band))
            sources += [BeamSource(estimate, band) for estimate in estimates]
    return sources


def _is_superseded(older: BearingReport, newer: BearingReport) -> bool:
    """Return whether ``newer`` replaces ``older``, given overlapping bands. Two bands of one frame both remain."""
    is_same_frame = newer.offset == older.offset and newer.freq_hz != older.freq_hz
    return newer.track_id == older.track_id and not is_same_frame


def select_target_source(
    sources: Sequence[BeamSource], angle_deg: float | None, freq_hz: float | None, previous_target: BeamSource | None
) -> BeamSource | None:
    """Select the primary bearing to steer toward.

    Args:
        sources: The current sources.
        angle_deg: Select the bearing nearest to this angle, or with None the strongest.
        freq_hz: Select only from bands that contain this frequency, or with None from all bands.
        previous_target: The last selection, or None.

    Returns:
        The target, or None to keep the current weights. None means that there is no primary bearing, or that the
        previous target or the source at ``angle_deg`` is temporarily unusable.
    """
    if freq_hz is not None:
        sources = [source for source in sources if source.band.compute_gap_hz(Band(freq_hz, 0.0, False)) <= 0]
    primary_sources = [source for source in sources if source.estimate.is_primary]
    if not primary_sources:
        return None
    current_target = _find_matching_source(previous_target, sources) if previous_target else None
    if current_target and not current_target.estimate.is_primary:
        return None
    if angle_deg is not None:
        nearest = min(primary_sources, key=lambda source: source.compute_separation_deg(angle_deg))
        is_masked = any(
            source.is_near_angle(angle_deg) and source.power_db + _MASKING_THRESHOLD_DB < nearest.power_db
            for source in sources
        )
        return None if is_masked and not nearest.is_near_angle(angle_deg) else nearest
    strongest = max(primary_sources, key=lambda source: source.power_db)
    if current_target and current_target.power_db + _HYSTERESIS_DB > strongest.power_db:
        return current_target
    return strongest


def _find_matching_source(target: BeamSource, sources: Sequence[BeamSource]) -> BeamSource | None:
    """Find the nearest source in the band of ``target`` and within the association gate."""
    angle_deg = target.estimate.angle_deg
    candidates = [source for source in sources if source.band.overlaps(target.band) and source.is_near_angle(angle_deg)]
    return min(candidates, key=lambda source: source.compute_separation_deg(angle_deg), default=None)
