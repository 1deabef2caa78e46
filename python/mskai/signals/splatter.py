"""The test for splatter: power of a strong signal that appears in another band as side lobes, key clicks or skirts.

The worst case is rectangular keying, whose spectrum is sinc squared. If the signal's band, of width w, covers only the
main lobe, then the fraction of the power that lies more than d above the centre is 0.025 w / d, and the same below.
Within the band, the power density is modelled as uniform.
"""

import math
from collections.abc import Iterable

from ..messages.band import Band
from ..messages.source import SourceEstimate
from .band_tracks import BandTrack
from .detection import BandDetection

# Derived: 1 / (4 pi^2), from the integral of the mean sinc-squared envelope.
_TAIL_COEFFICIENT = 0.025
# Empirical: a 4 dB margin for the variance of one frame's spectrum.
_SPECTRUM_MARGIN = 2.5
# Empirical: splatter is at least 6 dB below its signal. A stronger band may be a tone, which grouping decides.
_MIN_ATTENUATION_DB = 6.0
_MAX_SPLATTER_FRACTION = 0.25
# Empirical: tolerance of the power of a source that matches its band's reference source.
_REFERENCE_TOLERANCE_DB = 6.0


def compute_max_splatter_fraction(signal_band: Band, other_band: Band) -> float:
    """Return the largest fraction of the power in `signal_band` that can appear in `other_band` as splatter."""
    if other_band.is_configured and signal_band.compute_gap_hz(other_band) < 0:
        return 0.0  # The user configured both overlapping bands.
    offset = (other_band.centre_hz - signal_band.centre_hz) / signal_band.width_hz
    half_width = other_band.width_hz / signal_band.width_hz / 2
    fraction = _integrate_spectrum(offset + half_width) - _integrate_spectrum(offset - half_width)
    return min(_SPECTRUM_MARGIN * fraction, _MAX_SPLATTER_FRACTION)


def find_splatter_origin(
    source: SourceEstimate, band: Band, band_track: BandTrack | None, detections: Iterable[BandDetection]
) -> BandTrack | None:
    """Find a stronger signal from the same direction whose splatter can explain `source`.

    Args:
        source: Source to test.
        band: Band in which `source` was estimated.
        band_track: Existing track of `band`, or None.
        detections: The stronger bands of the frame.

    Returns:
        The track of that signal's band, or None if `source` is not splatter.
    """
    if band_track and _is_reference_match(source, band_track.reference_source):
        return None
    min_power_db = source.power_db + _MIN_ATTENUATION_DB
    for detection in detections:
        if not (detection.strongest_source.power_db > min_power_db and detection.band.width_hz):
            continue
        for origin in detection.all_sources:
            if origin.has_same_direction(source):
                power_ratio = 10 ** ((source.power_db - origin.power_db) / 10)
                if power_ratio <= compute_max_splatter_fraction(detection.band, band):
                    return detection.band_track
    return None


def _integrate_spectrum(offset: float) -> float:
    """Return the signed fraction of the power between the centre and `offset`, which is in bandwidths."""
    if abs(offset) <= 0.5:
        return offset
    return math.copysign(0.5 + _TAIL_COEFFICIENT * (1 / 0.5 - 1 / abs(offset)), offset)


def _is_reference_match(source: SourceEstimate, reference: SourceEstimate | None) -> bool:
    return (
        reference is not None
        and abs(source.power_db - reference.power_db) <= _REFERENCE_TOLERANCE_DB
        and source.has_same_direction(reference)
    )
