"""Conversion of core estimates to reports, with timestamps and stream condition flags."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import compress, groupby
from typing import Any, NamedTuple

import numpy as np

from ..core.bands import BandBatch
from ..messages.columns import BearingColumns, EstimatorOutput, ReportBatch
from ..messages.reports import BearingReport, StatusReport
from ..messages.timestamps import WallClock, convert_to_unix_times
from .analysis import EstimateBatch
from .channel_faults import ChannelFaultDetector
from .conditions import FrameFlags
from .estimator_logger import EstimatorLogger
from .settings import EstimatorSettings
from .tuning import TuningState

ReportIterator = Iterator[EstimatorOutput]
_FrameFault = tuple[str | None, tuple[int, ...]]  # reason for no bearing or None, faulty channels

# Empirical: a weaker signal cannot reveal a weak channel, so it does not clear a suspected fault.
_MIN_FAULT_CLEARING_SNR_DB = 3.0
# Empirical: assumed when the sample rate is unknown, only to time the duration of a channel fault.
_FALLBACK_SAMPLE_RATE_HZ = 1e5

# The arrays of `BatchResult` that have one column per source, and are report fields of the same name.
_PER_SOURCE_FIELDS = (
    "angles_deg",
    "mu",
    "power_db",
    "snr_db",
    "std_deg",
    "uncertainty_deg",
    "usable",
    "is_echo",
    "elevation_deg",
    "elevation_uncertainty_deg",
)


class _FrameTimes(NamedTuple):
    """The report fields of the same names for F frames, each of shape (F,)."""

    offset: np.ndarray
    rx_time: np.ndarray  # with negative seconds where it is unknown
    unix_time: np.ndarray  # NaN where it is unknown
    elapsed_s: np.ndarray | None  # None without a sample rate


class ReportBuilder:
    """Builds the bearing and status reports for one set of estimator settings.

    Args:
        settings: The settings in effect.
        tuning: Provides the sample clock.
        wall_clock: Maps stream time to Unix time. If None, as for a recording, only an absolute ``rx_time`` gives a
            ``unix_time``.
        logger: Receives channel fault warnings.
        fault_detector: Distinguishes faulty channels from fading.
        label_frame: Assigns ``signal_id`` to the band reports of one frame, given its stream time in seconds.
    """

    def __init__(
        self,
        settings: EstimatorSettings,
        tuning: TuningState,
        wall_clock: WallClock | None,
        logger: EstimatorLogger,
        fault_detector: ChannelFaultDetector,
        label_frame: Callable[[Sequence[BearingReport], float], None],
    ) -> None:
        self._label_frame = label_frame
        self._fault_detector = fault_detector
        self._tuning, self._wall_clock, self._logger = tuning, wall_clock, logger
        self._center_freq = settings.center_freq
        self._active_channels = settings.active_channels
        array = settings.channel_mapping.array
        self._field_of_view = array.geometry if array.has_full_azimuth else None, array.broadside_deg or None

    def build_status(self, reason: str, offset: int, frame_count: int) -> StatusReport:
        """Build the status of ``frame_count`` consecutive frames, from sample ``offset``, that gave no bearing."""
        return self._build_status(reason, self._compute_frame_times(range(offset, offset + 1)), 0, frame_count, ())

    def build_frame_reports(
        self, estimates: EstimateBatch, offsets: range, num_snapshots: int, frame_flags: list[FrameFlags]
    ) -> ReportIterator:
        """Yield the reports of the full-span frames that start at ``offsets``, as one batch."""
        result, times = estimates.result, self._compute_frame_times(offsets)
        sequence: list[StatusReport | range] = [range(len(offsets))]
        if any(result.reason) or any(result.channels):
            faults = (
                (reason, channels if reason else self._detect_faulty_channels(estimates, [frame], offsets[frame]))
                for frame, (reason, channels) in enumerate(zip(result.reason, result.channels, strict=True))
            )
            sequence = list(self._group_frames_by_fault(faults, times))
        elif result.snr_db[:, 0].max() > _MIN_FAULT_CLEARING_SNR_DB:
            self._fault_detector.clear_faults()
        fields = {"num_snapshots": num_snapshots}
        yield ReportBatch(self._build_columns(estimates, np.arange(len(offsets)), times, frame_flags, fields), sequence)

    def build_band_reports(
        self,
        estimates: EstimateBatch,
        batch: BandBatch,
        is_band_listed: bool,
        offsets: range,
        num_snapshots: int,
        frame_flags: list[FrameFlags],
    ) -> ReportIterator:
        """Yield, for each frame at ``offsets``, one report per band that has a bearing, or otherwise a status."""
        times = self._compute_frame_times(offsets)
        fields = {
            "num_snapshots": num_snapshots,
            "freq_hz": batch.freq_hz,
            "bandwidth_hz": batch.bandwidth_hz,
            "band_listed": is_band_listed,
        }
        reports_by_band: dict[int, BearingReport] = {}
        for group in self._build_columns(estimates, batch.frame_indices, times, frame_flags, fields):
            reports_by_band.update(zip(group.row_indices, group.build_reports(), strict=True))
        bands_by_frame: list[list[int]] = [[] for _ in offsets]
        for band in sorted(reports_by_band):
            bands_by_frame[batch.frame_indices[band]].append(band)
        faults = (
            self._diagnose_band_frame(estimates, batch, frame, bands, offsets[frame])
            for frame, bands in enumerate(bands_by_frame)
        )
        for frames in self._group_frames_by_fault(faults, times):
            if isinstance(frames, StatusReport):
                yield frames
                continue
            for frame in frames:
                reports = [reports_by_band[band] for band in bands_by_frame[frame]]
                self._label_frame(reports, self._compute_stream_time_s(offsets[frame]))
                yield from reports

    def _build_columns(
        self,
        estimates: EstimateBatch,
        frame_indices: np.ndarray,
        times: _FrameTimes,
        frame_flags: list[FrameFlags],
        extra_fields: dict[str, Any],
    ) -> list[BearingColumns]:
        """Group the rows of ``estimates`` that have a bearing by the layout of their message.

        Args:
            estimates: One row for each frame or band.
            frame_indices: The frame of each row.
            times: The times of each frame.
            frame_flags: The stream conditions of each frame.
            extra_fields: Further report fields, each common to all rows or an array with one entry per row.
        """
        result = estimates.result
        layouts = zip(
            result.num_sources.tolist(),
            result.flags,
            estimates.is_response_stale.tolist(),
            map(frame_flags.__getitem__, frame_indices.tolist()),
            (times.rx_time["seconds"][frame_indices] >= 0).tolist(),
            np.isfinite(times.unix_time[frame_indices]).tolist(),
            strict=True,
        )
        rows_by_layout = defaultdict(list)
        for row, layout in enumerate(layouts):
            rows_by_layout[layout].append(row)
        groups = []
        for layout, row_indices in rows_by_layout.items():
            source_count, flags, is_stale, condition_flags, has_rx_time, has_unix_time = layout
            if not source_count:
                continue
            rows = np.array(row_indices)
            values = _select_rows(
                {name: getattr(result, name) for name in _PER_SOURCE_FIELDS}, (rows, slice(source_count))
            )
            values |= _select_rows(extra_fields | {"fit": result.fit}, rows)
            values |= _select_rows(times._asdict(), frame_indices[rows])
            values |= {"num_sources": source_count, "flags": flags, "rx_freq": self._center_freq}
            values["geometry"], values["broadside_deg"] = self._field_of_view
            if not has_rx_time:
                del values["rx_time"]
            if not has_unix_time:
                del values["unix_time"]
            if condition_flags or is_stale:
                # A stream condition affects the samples, and so invalidates every bearing of the frame.
                values["flags"] = tuple(dict.fromkeys(flags + ("stale_calibration",) * is_stale + condition_flags))
                values["usable"][:] = 0
            groups.append(BearingColumns(row_indices, values))
        return groups

    def _build_status(
        self, reason: str, times: _FrameTimes, frame: int, frame_count: int, channels: tuple[int, ...]
    ) -> StatusReport:
        status = StatusReport(reason, times.offset.item(frame), frame_count, channels or None)
        if not math.isnan(unix_time := times.unix_time.item(frame)):
            status.unix_time = unix_time
        if times.elapsed_s is not None:
            status.elapsed_s = times.elapsed_s.item(frame)
        status.rx_freq = self._center_freq
        status.geometry, status.broadside_deg = self._field_of_view
        return status

    def _diagnose_band_frame(
        self, estimates: EstimateBatch, batch: BandBatch, frame: int, bands: Sequence[int], offset: int
    ) -> _FrameFault:
        if bands:
            return None, self._detect_faulty_channels(estimates, bands, offset)
        if batch.is_channel_nonfinite[frame].any():
            return "bad_samples", tuple(compress(self._active_channels, batch.is_channel_nonfinite[frame]))
        is_silent = batch.is_channel_silent[frame]
        return "no_signal", () if is_silent.all() else tuple(compress(self._active_channels, is_silent))

    def _detect_faulty_channels(self, estimates: EstimateBatch, rows: Sequence[int], offset: int) -> tuple[int, ...]:
        """Update the fault detector with the ``rows`` of the frame at ``offset``, and return the faulty channels."""
        faulty_channels: tuple[int, ...] = ()
        for row in rows:
            if weak_channels := estimates.result.channels[row]:
                time_s = self._compute_stream_time_s(offset)
                faulty_channels = self._fault_detector.detect_faulty_channels(
                    weak_channels, time_s, partial(estimates.get_covariance, row)
                )
            elif estimates.result.snr_db[row, 0] > _MIN_FAULT_CLEARING_SNR_DB:
                faulty_channels = self._fault_detector.clear_faults()
        return faulty_channels

    def _group_frames_by_fault(
        self, faults: Iterable[_FrameFault], times: _FrameTimes
    ) -> Iterator[StatusReport | range]:
        """Yield a status for each run of frames with the same fault reason, and an index range for each other run."""
        first = 0
        for (reason, channels), run in groupby(faults):
            count = len(list(run))
            if channels:
                self._logger.log_channel_fault(reason, channels, times.offset.item(first))
            yield self._build_status(reason, times, first, count, channels) if reason else range(first, first + count)
            first += count

    def _compute_stream_time_s(self, offset: int) -> float:
        """Return the elapsed time at ``offset``, or an approximation if the sample rate is unknown."""
        elapsed_s = self._tuning.clock.compute_elapsed_s(offset)
        return offset / _FALLBACK_SAMPLE_RATE_HZ if elapsed_s is None else elapsed_s

    def _compute_frame_times(self, offsets: range) -> _FrameTimes:
        clock, offset = self._tuning.clock, np.arange(offsets.start, offsets.stop, offsets.step)
        rx_time, elapsed_s = clock.compute_timestamps(offset), clock.compute_elapsed_s(offset)
        unix_time = convert_to_unix_times(rx_time)
        if self._wall_clock and (is_unknown := np.isnan(unix_time)).any():
            unix_time = np.where(is_unknown, self._wall_clock.convert_to_unix_times(elapsed_s), unix_time)
        return _FrameTimes(offset, rx_time, unix_time, elapsed_s)


def _select_rows(fields: dict[str, Any], index: Any) -> dict[str, Any]:
    """Return ``fields`` with each array replaced by a copy of its entries at ``index``, with 0 and 1 for booleans."""
    return {
        name: (value.view(np.uint8) if value.dtype == bool else value)[index]
        if isinstance(value, np.ndarray)
        else value
        for name, value in fields.items()
    }
