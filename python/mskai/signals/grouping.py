"""Grouping of the band tracks of one emitter into one signal, and splitting of groups that prove to be wrong."""

import math
from collections import defaultdict

from ..messages.band import MIN_EFFECTIVE_BANDWIDTH_HZ, Band
from ..messages.source import SourceEstimate
from .band_tracks import BandTrack
from .detection import BandDetection
from .power_correlation import PowerCorrelationTest

# Empirical: largest frequency gap and power difference between the tones of one emitter.
_MAX_TONE_GAP_HZ = 300e3
_MAX_TONE_POWER_DIFFERENCE_DB = 15.0
# Empirical: largest angle by which multipath displaces a narrow fragment of a signal.
_MAX_FRAGMENT_SEPARATION_DEG = 30.0


def update_signal_groups(frame: list[BandDetection], previous_frame: list[BandDetection]) -> None:
    """Merge newly detected bands into existing signals, and split off bands that fail their correlation test.

    Args:
        frame: All detections of the current frame, strongest first.
        previous_frame: All detections of the preceding frame. Empty after a gap.
    """
    for detection in frame:
        if detection.band_track.consecutive_frame_count == 1 and detection.band.is_detected:
            _assign_group(detection, frame, previous_frame)
    groups: dict[BandTrack, list[BandDetection]] = defaultdict(list)
    for detection in frame:
        if detection.band_track.parent:
            groups[detection.band_track.root].append(detection)
    for detection in frame:
        if detection.band_track in groups:
            groups[detection.band_track].append(detection)
    for group in groups.values():
        for detection in group:
            _update_correlation_test(detection, group)


def is_below_power_ratio(detection: BandDetection, other: BandDetection) -> bool:
    """Test whether `detection` is too weak to be a tone of the same emitter as `other`."""
    return detection.strongest_source.power_db < other.strongest_source.power_db - _MAX_TONE_POWER_DIFFERENCE_DB


def _assign_group(new: BandDetection, frame: list[BandDetection], previous_frame: list[BandDetection]) -> None:
    """Merge a band that the previous frame lacked into a signal, as its continuation, a fragment or a tone."""
    track = new.band_track
    for old in previous_frame:
        if _has_vacated_band(old, new.band, frame) and _is_continuation(old, new):
            _merge_track(track, old.band_track.root)
            if track.correlation_test:
                track.correlation_test.record_band_overlap()
            return
    if track.correlation_test:
        track.correlation_test.reset_statistics()
        return
    for other in frame + previous_frame:
        if _is_fragment(new, other):
            _merge_track(track, other.band_track.root)
            return
    _assign_tone(new, frame, previous_frame)


def _assign_tone(new: BandDetection, frame: list[BandDetection], previous_frame: list[BandDetection]) -> None:
    """Merge `new` into the first signal of the frame of which it can be another tone."""
    for other in frame:
        root = other.band_track.root
        if (
            other is new
            or new.band.compute_gap_hz(root.band) > _MAX_TONE_GAP_HZ
            or not _is_similar_source(new.strongest_source, other)
        ):
            continue
        # Of two bands that start together the older track is the root, so every burst of a signal gets one id.
        has_common_onset = (
            other.band_track.consecutive_frame_count == 1
            and root.id < new.band_track.id
            and _has_common_angle_error(new, other)
            and not any(_is_onset_between(third, new, other) for third in frame)
        )
        if has_common_onset or _has_major_overlap(new, other) or _has_power_transfer(new, other, previous_frame):
            _merge_track(new.band_track, root)
            return


def _is_onset_between(third: BandDetection, first: BandDetection, second: BandDetection) -> bool:
    """Test whether `third` is another emitter that starts between the two bands.

    A common onset then shows only that reception started, as after a retune.
    """
    low_hz, high_hz = sorted((first.band.centre_hz, second.band.centre_hz))
    return (
        third.band_track.consecutive_frame_count == 1
        and low_hz < third.band.centre_hz < high_hz
        and not is_below_power_ratio(third, first)
        and not third.strongest_source.has_same_direction(first.strongest_source)
        and not third.strongest_source.has_same_direction(second.strongest_source)
    )


def _has_vacated_band(old: BandDetection, band: Band, frame: list[BandDetection]) -> bool:
    """Test whether `old` occupied `band` in the previous frame, and its track no longer does in `frame`."""
    gap_hz = band.compute_gap_hz(old.band)
    if gap_hz > min(band.width_hz, old.band.width_hz) / 4:  # A carrier that drifts by one subband leaves a small gap.
        return False
    current = next((detection for detection in frame if detection.band_track is old.band_track), None)
    return (
        current is None
        or is_below_power_ratio(current, old)
        or gap_hz < -band.width_hz / 2 <= band.compute_gap_hz(current.band)
    )


def _is_continuation(old: BandDetection, new: BandDetection) -> bool:
    """Test whether `new` keeps the centre, the band or the direction of `old`. Multipath can change the direction."""
    has_same_centre = old.band.has_central_overlap(new.band) and not (
        is_below_power_ratio(old, new) or is_below_power_ratio(new, old)
    )
    return (
        has_same_centre
        or _has_major_overlap(old, new)
        or any(_is_similar_source(source, old) for source in new.sources)
    )


def _is_similar_source(source: SourceEstimate, detection: BandDetection) -> bool:
    """Test whether `source` matches the strongest source of `detection` in power and direction."""
    strongest = detection.strongest_source
    has_similar_power = abs(source.power_db - strongest.power_db) <= _MAX_TONE_POWER_DIFFERENCE_DB
    return has_similar_power and source.has_same_direction(strongest)


def _is_fragment(new: BandDetection, other: BandDetection) -> bool:
    """Test whether `new` is a narrow part of the active signal `other`, or of its skirt.

    Multipath displaces the direction of such a part, and that of a weak part is arbitrary.
    """
    mean_band = other.band_track.band
    is_weak = is_below_power_ratio(new, other)
    width_hz = max(mean_band.width_hz, MIN_EFFECTIVE_BANDWIDTH_HZ) if is_weak else mean_band.width_hz
    if other.band_track.consecutive_frame_count < 2 or 2 * new.band.width_hz > width_hz:
        return False
    gap_hz = new.band.compute_gap_hz(mean_band)
    if is_weak:
        return gap_hz <= width_hz / 2
    separation_deg = new.strongest_source.compute_separation_deg(other.strongest_source)
    return gap_hz <= 0 and separation_deg < _MAX_FRAGMENT_SEPARATION_DEG


def _has_common_angle_error(first: BandDetection, second: BandDetection) -> bool:
    """Test whether the angles agree within the smaller uncertainty, as tones with the same array errors do."""
    first_source, second_source = first.strongest_source, second.strongest_source
    uncertainty_deg = min(first_source.uncertainty_deg, second_source.uncertainty_deg)
    return first_source._replace(uncertainty_deg=uncertainty_deg).has_same_direction(
        second_source._replace(uncertainty_deg=uncertainty_deg)
    )


def _has_major_overlap(first: BandDetection, second: BandDetection) -> bool:
    """Test whether the overlap exceeds a third of the wider band. A narrow signal can lie inside a wide one."""
    min_width_hz, max_width_hz = sorted((first.band.width_hz, second.band.width_hz))
    return min(-first.band.compute_gap_hz(second.band), min_width_hz) > max_width_hz / 3


def _has_power_transfer(new: BandDetection, other: BandDetection, previous_frame: list[BandDetection]) -> bool:
    """Test whether `other` lost the power of `new`, within a factor of 2, as when FSK data follows an idle tone."""
    previous_power = next((old.linear_power for old in previous_frame if old.band_track is other.band_track), 0.0)
    return new.linear_power / 2 < previous_power - other.linear_power < 2 * new.linear_power


def _merge_track(track: BandTrack, root: BandTrack) -> None:
    """Attach `track` to `root`, unless it is established: multipath can give two signals one direction."""
    if root is not track.root and not track.is_established:
        track.parent, track.correlation_test = root, PowerCorrelationTest()


def _update_correlation_test(detection: BandDetection, group: list[BandDetection]) -> None:
    """Add this frame's observation to the test of `detection`, and detach its track if the test fails."""
    track, test = detection.band_track, detection.band_track.correlation_test
    if test is None:
        return
    source = detection.strongest_source
    similar = [other for other in group if other is not detection and _is_similar_source(source, other)]
    if any(_has_major_overlap(detection, other) for other in similar):
        test.record_band_overlap()
    elif similar:
        test.record_concurrent_powers(source.power_db, 10 * math.log10(sum(other.linear_power for other in similar)))
    elif len(group) > 1:
        test.record_source_mismatch()
    elif detection.band.has_central_overlap(track.root.band):  # It replaces the signal, as a carrier does in a pause.
        test.record_band_overlap()
    else:
        test.record_isolated_detection()
    if not test.is_same_emitter:
        track.parent = track.correlation_test = None
