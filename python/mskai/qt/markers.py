"""Conversion of the signal store's entries to the markers that the display draws. Does not import Qt."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..messages.band import Band
from ..messages.source import SourceEstimate
from ..signals.store import SignalEntry
from ..util.angles import wrap_signed_deg
from .scales import COVERAGE_FACTOR

TRACK_COLOR_COUNT = 10  # length of the palette in style.py
_COASTING_OPACITY = 0.45  # empirical
_FULL_BAND_SIGNAL_ID = 0  # the associator counts from 1


class BearingMarker(NamedTuple):
    """One source as it is drawn. An unknown value is NaN."""

    angle_deg: float
    uncertainty_deg: float
    snr_db: float
    elevation_deg: float
    elevation_uncertainty_deg: float
    flags: tuple[str, ...]  # empty if the bearing is usable
    signal_id: int
    freq_hz: float
    bandwidth_hz: float
    track_color_index: int | None  # None without a track
    opacity: float


def get_display_signal_id(entry: SignalEntry) -> int:
    """Return the entry's signal id. Reports without bands all have one id, so that a retune replaces their markers."""
    return _FULL_BAND_SIGNAL_ID if entry.report.freq_hz is None else entry.signal_id


def select_track_color(track_id: int, used_colors: Iterable[int]) -> int:
    """Return the index of the least used colour. Ties rotate with `track_id`, so that successive tracks differ."""
    use_counts = Counter(used_colors)
    candidates = [(track_id - 1 + step) % TRACK_COLOR_COUNT for step in range(TRACK_COLOR_COUNT)]
    return min(candidates, key=use_counts.__getitem__)


def build_bearing_markers(
    entries: list[SignalEntry], track_colors: Mapping[int, int], now_s: float, stale_after_s: float, is_north_up: bool
) -> tuple[list[BearingMarker], list[BearingMarker]]:
    """Build a marker for each source. A track's marker replaces the nearest untracked marker of its signal.

    Args:
        entries: Entries to draw.
        track_colors: Colour index by track id.
        now_s: Current time on the store's clock.
        stale_after_s: Age at which a marker has faded out.
        is_north_up: Whether to use azimuths instead of array-relative angles.

    Returns:
        The direct-path markers, usable or not, sorted by frequency and then angle; and the multipath markers.
    """
    entries_by_signal = defaultdict(list)
    for entry in entries:
        entries_by_signal[get_display_signal_id(entry)].append(entry)
    markers, multipath_markers = [], []
    for signal_entries in entries_by_signal.values():
        # One band for all of a signal's markers keeps the order of their table rows stable.
        band = max(signal_entries, key=lambda entry: entry.arrival_time_s).band
        direct: list[BearingMarker] = []
        reflected: list[BearingMarker] = []
        track_gates = []  # half-width and centre, in degrees
        for entry in signal_entries:
            # Fading starts at half of the lifetime, so that a slow but steady stream does not flicker.
            remaining_fraction = 1 - (now_s - entry.arrival_time_s) / stale_after_s
            opacity = min(2 * remaining_fraction, _COASTING_OPACITY if entry.is_coasting else 1.0)
            color_index = None if entry.report.track_id is None else track_colors[entry.report.track_id]
            for source in entry.sources:
                marker = _create_marker(entry, source, band, color_index, opacity, is_north_up)
                (reflected if source.is_echo else direct).append(marker)
                if color_index is not None:
                    # Multipath can bias a single frame by any angle, so the gate is unlimited. While a track coasts,
                    # however, a bearing outside its confidence interval belongs to another emitter.
                    gate_deg = COVERAGE_FACTOR * marker.uncertainty_deg if entry.is_coasting else math.inf
                    track_gates.append((gate_deg, marker.angle_deg))
        for gate_deg, angle_deg in sorted(track_gates):
            _remove_nearest_untracked(direct, angle_deg, gate_deg)
        if direct:
            markers += direct
            # A multipath marker takes the colour of its emitter, if that is unambiguous.
            color_index, flags = (direct[0].track_color_index, direct[0].flags) if len(direct) == 1 else (None, ())
            multipath_markers += [marker._replace(track_color_index=color_index, flags=flags) for marker in reflected]
    markers.sort(key=lambda marker: (0.0 if math.isnan(marker.freq_hz) else marker.freq_hz, marker.angle_deg))
    return markers, multipath_markers


def _create_marker(
    entry: SignalEntry, source: SourceEstimate, band: Band, color_index: int | None, opacity: float, is_north_up: bool
) -> BearingMarker:
    report = entry.report
    return BearingMarker(
        angle_deg=source.azimuth_deg if is_north_up and source.azimuth_deg is not None else source.angle_deg,
        uncertainty_deg=source.std_deg if math.isnan(source.uncertainty_deg) else source.uncertainty_deg,
        snr_db=source.snr_db,
        elevation_deg=math.nan if source.elevation_deg is None else source.elevation_deg,
        elevation_uncertainty_deg=source.elevation_uncertainty_deg,
        flags=() if report.is_usable(source.source_index) else report.flags or ("not_usable",),
        signal_id=get_display_signal_id(entry),
        freq_hz=math.nan if report.freq_hz is None else band.centre_hz,
        bandwidth_hz=band.width_hz,
        track_color_index=color_index,
        opacity=opacity,
    )


def _remove_nearest_untracked(markers: list[BearingMarker], track_deg: float, gate_deg: float) -> None:
    """Remove the usable untracked marker nearest to `track_deg`, if it is within `gate_deg`."""

    def compute_separation_deg(marker: BearingMarker) -> float:
        return abs(wrap_signed_deg(marker.angle_deg - track_deg))

    untracked = [marker for marker in markers if marker.track_color_index is None and not marker.flags]
    if untracked and compute_separation_deg(nearest := min(untracked, key=compute_separation_deg)) <= gate_deg:
        markers.remove(nearest)
