"""One band of one frame, as signal association compares it with the others."""

from typing import NamedTuple

from ..messages.band import Band
from ..messages.source import SourceEstimate
from .band_tracks import BandTrack


class BandDetection(NamedTuple):
    """A band report with at least one source that is not splatter.

    Attributes:
        report_index: Index of the report in its frame.
        band: Band of the report.
        band_track: Track to which the band was assigned.
        all_sources: Every source of the report.
        sources: The sources that are not splatter of another band.
        strongest_source: The strongest of `sources`.
    """

    report_index: int
    band: Band
    band_track: BandTrack
    all_sources: list[SourceEstimate]
    sources: list[SourceEstimate]
    strongest_source: SourceEstimate

    @property
    def linear_power(self) -> float:
        """The power of the strongest source, on a linear scale."""
        return float(10 ** (self.strongest_source.power_db / 10))
