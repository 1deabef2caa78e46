"""The messages of a track: its periodic report, and the status at its end."""

import math
from operator import attrgetter

from ..messages.reports import (
    FIELD_SPECS_BY_REPORT_TYPE,
    PER_SOURCE_KEYS,
    TRACK_ENDED,
    BearingReport,
    StatusReport,
    Timestamp,
)
from ..messages.source import MAX_ANGLE_ERROR_DEG
from ..signals.monitoring import TuningHistory
from ..util.angles import wrap_azimuth_deg, wrap_signed_deg
from .track import Track

_get_field_values = attrgetter(*FIELD_SPECS_BY_REPORT_TYPE[BearingReport])


def build_track_report(track: Track, time_s: float, offset: int) -> BearingReport:
    """Return the report of `track`, predicted to `time_s` and labelled with the sample `offset`.

    The power, position, heading and `signal_id` are those of the track's last detection.
    """
    last, imm_filter = track.last_detection, track.bearing_filter.imm_filter
    frame_report = last.report
    report = BearingReport(*_get_field_values(frame_report))  # A much faster copy than dataclasses.replace.
    if len(frame_report.angles_deg) > 1:
        for name in PER_SOURCE_KEYS:
            if values := getattr(frame_report, name):
                setattr(report, name, [values[last.source.source_index]])

    bearing_deg, variance = imm_filter.predict_angle(max(time_s, imm_filter.time_s))
    mirror_deg = last.compute_mirror_angle_deg(bearing_deg)
    report.angles_deg = [wrap_signed_deg(bearing_deg - (last.heading_deg or 0.0)) if mirror_deg is None else mirror_deg]
    report.azimuth_deg = None if last.heading_deg is None else [wrap_azimuth_deg(bearing_deg)]
    report.rate_deg_s = imm_filter.rate_deg_s
    noise_variance, total_variance = track.bearing_filter.compute_output_variances(variance)
    # The timestamp of a frame is that of its start, but its bearing is that of its centre.
    timing_error_deg = imm_filter.rate_deg_s * _estimate_frame_duration_s(track) / 2
    report.std_deg = [min(math.sqrt(noise_variance), MAX_ANGLE_ERROR_DEG)]
    report.uncertainty_deg = [min(math.sqrt(total_variance + timing_error_deg**2), MAX_ANGLE_ERROR_DEG)]
    if track.elevation_estimate:
        report.elevation_deg = [track.elevation_estimate[0]]
        report.elevation_uncertainty_deg = [math.sqrt(track.elevation_estimate[1])]
    if last.band.is_detected:
        report.freq_hz, report.bandwidth_hz = track.centre_hz, track.bandwidth_hz
    report.is_duplicate = report.signal_freq_hz = report.signal_bandwidth_hz = None

    report.track_id = track.id
    report.num_sources, report.mu, report.flags = 1, (), ()
    report.unheard_s = unheard_s = max(time_s - last.time_s, 0.0)
    report.offset = offset
    report.elapsed_s = None if frame_report.elapsed_s is None else time_s
    report.unix_time = None if frame_report.unix_time is None else frame_report.unix_time + unheard_s
    report.rx_time = None if frame_report.rx_time is None else _advance_timestamp(frame_report.rx_time, unheard_s)
    return report


def build_track_ended_status(track: Track, time_s: float, offset: int, history: TuningHistory) -> StatusReport:
    """Return the `track_ended` status of `track` at `time_s` and the sample `offset`.

    It has the bearing at the last detection, the mean power and SNR, and the largest bandwidth. `on_air_s` omits the
    frames at the edge of a span, if another tuning of `history` monitors the signal.
    """
    current = build_track_report(track, time_s, offset)
    last = build_track_report(track, track.last_detection.time_s, offset)
    if track.last_detection.band.is_detected:
        last.bandwidth_hz = max(track.bandwidth_hz, track.max_bandwidth_hz)
    band = track.last_detection.band._replace(centre_hz=track.centre_hz)
    frame_count = sum(count for rx_freq, count in track.frame_counts.items() if history.is_monitored_at(band, rx_freq))
    return StatusReport(
        TRACK_ENDED,
        offset,
        frames=0,
        unix_time=current.unix_time,
        elapsed_s=current.elapsed_s,
        track_id=track.id,
        start_s=discard_nonfinite(track.first_detection.report.elapsed_s),
        duration_s=track.last_detection.time_s - track.first_detection.time_s + _estimate_frame_duration_s(track),
        freq_hz=discard_nonfinite(last.rx_freq if last.freq_hz is None else last.freq_hz),
        bandwidth_hz=discard_nonfinite(last.bandwidth_hz),
        angle_deg=last.angles_deg[0],
        azimuth_deg=last.azimuth_deg[0] if last.azimuth_deg else None,
        uncertainty_deg=last.uncertainty_deg[0],
        power_db=discard_nonfinite(track.mean_power_db),
        snr_db=discard_nonfinite(track.mean_snr_db),
        on_air_s=round(frame_count * history.frame_interval_s, 6) if history.frame_interval_s else None,
    )


def discard_nonfinite(value: float | None) -> float | None:
    """Return `value` if it is finite, and otherwise None."""
    return value if value is not None and math.isfinite(value) else None


def _estimate_frame_duration_s(track: Track) -> float:
    """Infer the sample rate from two detections, or from one and the start of the stream. Return 0 if neither can."""
    first, last = track.first_detection, track.last_detection
    sample_count, duration_s = last.report.offset - first.report.offset, last.time_s - first.time_s
    if sample_count <= 0 and last.report.elapsed_s == last.time_s:
        sample_count, duration_s = last.report.offset, last.time_s
    return max(last.report.num_snapshots * duration_s / sample_count, 0.0) if sample_count > 0 else 0.0


def _advance_timestamp(timestamp: Timestamp, duration_s: float) -> Timestamp | None:
    if not math.isfinite(timestamp[1]):
        return None
    carry_s, fraction_s = divmod(timestamp[1] + duration_s, 1)
    return timestamp[0] + int(carry_s), fraction_s
