"""The estimator's warnings about channel faults, omitted bands and spatial aliasing."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

from ..core.arrays.base import ArrayModel
from ..core.bands import MAX_BANDS, ChannelizerConfig
from ..util.rate_limit import RateLimitedLogger, format_channel_names

# Resource limit: number of band frequencies listed in one warning.
_MAX_LISTED_BANDS = 8
# Empirical: consecutive poor fits that a high source must explain. Random phases on five elements do so once in 100.
_MIN_HIGH_SOURCE_COUNT = 4


class EstimatorLogger(RateLimitedLogger):
    """A rate-limited logger that also logs the estimator's persistent conditions, once for each change.

    Attributes:
        is_scanning: Set by the caller if a scanner retunes the radio, so that bands outside the span are expected.
    """

    def __init__(self, warn: Callable[[str], None]) -> None:
        super().__init__(warn)
        self._log_unthrottled = warn
        self._high_source_count = 0
        self._channelizer_config: ChannelizerConfig | None = None
        self._logged_bands: set[tuple[float, float]] = set()
        self.is_scanning = False
        self._logged_sector_deg: int | None = None

    def log_warning(self, kind: str, text: str) -> bool:
        """Log as the base class does. During a scan, log the radio's calibration after each retune only once."""
        if not (self.is_scanning and kind == "radio"):
            return super().log_warning(kind, text)
        self.log_warning_once(kind, text)
        return True

    def log_channel_fault(self, reason: str | None, channels: tuple[int, ...], offset: int) -> None:
        """Log the faulty ``channels`` of the frame at ``offset``. ``reason`` is that of its status, if it has one."""
        names = format_channel_names(channels)
        if reason == "bad_samples":
            self.log_warning(
                reason, f"NaN or infinite samples on {names} in the frame at sample {offset}, so no bearing"
            )
        else:
            remedy = "check antenna, cable, gain and calibration"
            self.log_warning("weak", f"little or no signal on {names} at sample {offset}: {remedy}")

    def log_dc_removal(self) -> None:
        """Log once that ``remove_dc=None`` removed an offset."""
        self.log_warning_once(
            "dc", "removing a DC offset. If it is a carrier at exactly 0 Hz, tune away from it or set remove_dc=False"
        )

    def log_high_source(self, elevations_deg: Iterator[float | None]) -> None:
        """Log once that ``elevation`` is needed, if a high source explains consecutive poor fits.

        Args:
            elevations_deg: That source's elevation, or None, for each poor fit. It is consumed only as far as needed.
        """
        for elevation_deg in islice(elevations_deg, _MIN_HIGH_SOURCE_COUNT - self._high_source_count):
            if elevation_deg is None:
                self._high_source_count = 0
                return
            self._high_source_count += 1
            if self._high_source_count == _MIN_HIGH_SOURCE_COUNT:
                self._log_unthrottled(
                    f"bearings are flagged poor_fit, but a source about {elevation_deg:.0f} degrees above the horizon "
                    "fits: set elevation to True, or check that the array is as large as configured"
                )

    def log_omitted_bands(self, config: ChannelizerConfig, dropped_band_count: int) -> None:
        """Log each configured band outside the span once, and the count of detected bands beyond ``MAX_BANDS``."""
        bands = config.out_of_span_bands if config is not self._channelizer_config else ()
        if not (self.is_scanning or self._logged_bands.issuperset(bands)):
            self._logged_bands.update(bands)
            frequencies = ", ".join(f"{freq_hz:.10g}" for freq_hz, _ in bands[:_MAX_LISTED_BANDS])
            half_span_hz = config.subband_width_hz * config.subband_count / 2
            low_hz, high_hz = config.tuned_freq_hz - half_span_hz, config.tuned_freq_hz + half_span_hz
            self._log_unthrottled(
                f"{len(bands)} of the bands lie outside the tuned span of {low_hz:.10g} to {high_hz:.10g} Hz "
                f"and are left out: {frequencies} Hz. Retune, or correct center_freq"
            )
        self._channelizer_config = config
        if dropped_band_count:
            self.log_warning(
                "crowded",
                f"found {MAX_BANDS + dropped_band_count} bands, and kept the strongest {MAX_BANDS}: "
                "raise resolution_hz, or list the bands",
            )

    def log_spatial_aliasing(self, array: ArrayModel) -> None:
        """Log the sector in which a linear ``array`` with grating lobes is unambiguous, once for each sector."""
        if not array.is_aliased:
            return
        spacing = float(array.spacing)
        sector_deg = math.degrees(math.asin(0.5 / spacing))
        if round(sector_deg) != self._logged_sector_deg and self.log_warning(
            f"ambiguous within {round(sector_deg, -1)}",
            f"a spacing of {spacing:.6g} wavelengths is ambiguous: bearings are right only for sources within "
            f"+-{sector_deg:.1f} degrees of broadside. Reduce the spacing to 0.5 wavelengths or less, "
            "or set sector_deg to the sector that contains the sources",
        ):
            self._logged_sector_deg = round(sector_deg)
