"""The stream estimator, which converts tagged samples to reports for the block and for ``mskai estimate``."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..core.bands import MAX_BANDS, ChannelizerConfig, build_band_batch
from ..core.covariance import compute_subframe_length
from ..messages.columns import iterate_reports
from ..messages.reports import BearingReport, StatusReport
from ..messages.tags import StreamTag
from ..messages.timestamps import WallClock
from ..signals.associator import SignalAssociator
from . import analysis
from .channel_faults import ChannelFaultDetector
from .conditions import CONDITION_TAG_KEYS, StreamConditions
from .estimator_logger import EstimatorLogger
from .framing import FrameConfig, Framer
from .reporting import ReportBuilder, ReportIterator
from .scheduling import BatchScheduler, LoadShedder
from .settings import EstimatorSettings, SynchronizedSettings
from .spacing import InitialFrequencyDetector
from .spatial_spectrum import SpatialSpectrumPublisher
from .tuning import RADIO_TAG_KEYS, StreamDiscontinuity, TuningState, split_at_tags

ESTIMATOR_TAG_KEYS = (*RADIO_TAG_KEYS, *CONDITION_TAG_KEYS)
# Resource limit: samples per call, summed over all channels, for which the block's buffers are sized. A live stream
# uses less than a third, which leaves capacity for the samples that arrive during a slow call.
MAX_CHUNK_SAMPLES = 2**22
# Resource limits: covariance matrix entries per batch, for full-span frames and for subbands.
_MAX_FRAME_BATCH_ENTRIES, _MAX_SUBBAND_BATCH_ENTRIES = 2**16, 2**19
# Resource limit: samples per batch, summed over all channels, whose STFTs are kept for subframe covariances.
_MAX_STFT_BATCH_SAMPLES = 2**22
# Empirical: USB and network radios deliver samples of the previous frequency for up to about 0.1 s after a retune.
_DEFAULT_SETTLING_TIME_S = 0.25


class StreamEstimator:
    """Reports every complete frame exactly once, in stream order. Only ``update_settings`` is thread-safe.

    Args:
        settings: Initial settings.
        warn: Called with each warning, after rate limiting.

    Attributes:
        slow_consumer_name: Set by the caller to the name of a downstream block that cannot accept more reports. With
            load shedding, frames are skipped until it is None again.
        spectrum_publisher: Set by the caller to receive spatial spectra.
    """

    def __init__(self, settings: EstimatorSettings, warn: Callable[[str], None]) -> None:
        self.logger = EstimatorLogger(warn)
        self.slow_consumer_name: str | None = None
        self.spectrum_publisher: SpatialSpectrumPublisher | None = None
        self._requested_settings = SynchronizedSettings(settings)
        self._tuning = TuningState(
            settings.center_freq,
            settings.sample_rate,
            logger=self.logger,
            on_tagged_setting=self._apply_tagged_setting,
            min_center_freq_hz=settings.MIN_CENTER_FREQ_HZ,
        )
        # One associator serves all settings, retunes and restarts, so that no signal_id is reused.
        self._associator = SignalAssociator()
        self._previous_streams_duration_s = 0.0
        self._initial_frequency_detector = InitialFrequencyDetector()
        self.restart_stream(0)

    def restart_stream(self, start_offset: int, wall_clock: WallClock | None = None) -> None:
        """Start a new stream, keeping the settings and tuning, and discarding pending frames and the clock.

        Args:
            start_offset: Stream offset of the first sample.
            wall_clock: Source of ``unix_time`` for a live stream, or None for a recording.
        """
        settings = self._requested_settings.current
        self._previous_streams_duration_s += self._tuning.clock.compute_elapsed_s(self._tuning.next_sample_offset) or 0
        self._tuning.restart_stream(start_offset, wall_clock)
        self._tuning.set_tuning(settings.center_freq, settings.sample_rate)
        self._framer = Framer(len(settings.active_channels), _build_frame_config(settings), start_offset)
        self._load_shedder = LoadShedder(MAX_CHUNK_SAMPLES // 4 // settings.num_channels)
        self._batch_scheduler = BatchScheduler(MAX_CHUNK_SAMPLES * 5 // 16 // settings.num_channels)
        self._wall_clock = wall_clock
        self._conditions = StreamConditions(self.logger)
        self._conditions.extend_settling_interval(start_offset + (settings.settle_samples or 0))
        self._buffered_end_offset = start_offset  # follows the last sample that is known to have arrived
        self._fault_detector = ChannelFaultDetector(settings.active_channels)
        self._applied_request = settings
        self._activate_settings(settings)

    def update_settings(self, changes: dict[str, Any]) -> None:
        """Apply ``changes`` atomically from the next frame on. Raises as ``EstimatorSettings.replace_fields`` does."""
        self._requested_settings.update_settings(changes)

    @property
    def settings(self) -> EstimatorSettings:
        """The settings in effect."""
        return self._settings

    @property
    def is_load_shedding_enabled(self) -> bool:
        """Whether frames are skipped under overload, which requires ``realtime`` and a known sample rate."""
        requested = self._requested_settings.current
        return bool(requested.realtime and requested.sample_rate)

    def compute_chunk_length(self, available_count: int) -> int:
        """Return how many of ``available_count`` samples per channel to process so that the call stays short."""
        requested = self._requested_settings.current
        if self.is_load_shedding_enabled:
            # The cost of a frame with bands varies widely, and the first frame also builds the lookup tables.
            budgeted_count = (
                self._framer.count_required_samples(self._load_shedder.max_frames_per_call)
                if requested.bands
                else available_count
            )
            return self._framer.round_down_to_frame(
                min(available_count, self._batch_scheduler.max_buffered_samples, budgeted_count)
            )
        if requested is not self._applied_request:
            return min(available_count, requested.effective_hop)
        frame_count = (
            self._max_batch_frame_count
            if self._conditions.is_measuring
            else min(self._max_batch_frame_count, self._load_shedder.max_frames_per_call)
        )
        return self._framer.round_down_to_frame(min(available_count, self._framer.count_required_samples(frame_count)))

    def compute_batch_delay_s(self, available_count: int) -> float:
        """Return the seconds to wait for a larger batch, with ``available_count`` samples per channel buffered."""
        frame_config = self._framer.config
        return self._batch_scheduler.compute_batch_delay_s(
            available_count,
            self._framer.count_required_samples(1),
            frame_config.hop,
            frame_config.channelizer_config is not None,
        )

    def record_buffered_samples(self, available_count: int) -> None:
        """Note that ``available_count`` samples per channel have arrived, and so predate any pending retune request."""
        self._buffered_end_offset = self._framer.next_sample_offset + available_count

    def process_samples(
        self, channels: Sequence[np.ndarray] | np.ndarray, tags: Iterable[StreamTag] = (), backlog: int = 0
    ) -> Iterator[BearingReport | StatusReport]:
        """Call ``process_chunk``, and yield each of its reports as an object."""
        return iterate_reports(self.process_chunk(channels, tags, backlog))

    def process_chunk(
        self, channels: Sequence[np.ndarray] | np.ndarray, tags: Iterable[StreamTag] = (), backlog: int = 0
    ) -> ReportIterator:
        """Process the next chunk of the stream. The caller must exhaust the returned iterator.

        Args:
            channels: Complex64 samples, shape (M, n).
            tags: The tags within the chunk, with absolute stream offsets.
            backlog: Samples per channel that have already arrived after this chunk.

        Yields:
            The bearing and status reports of the frames that the chunk completes, singly or in batches.
        """
        start_offset = self._framer.next_sample_offset
        newest_offset = start_offset + len(channels[0]) + backlog
        self._load_shedder.begin_chunk(len(channels[0]))
        yield from self._apply_requested_settings()
        if self._tuning.is_retune_overdue:
            yield from self._resolve_overdue_retune()
        for segment_tags, rows in split_at_tags(channels, start_offset, tags):
            if segment_tags:
                self._record_arrival(newest_offset)  # measures a pause, which a tag may declare as a gap
                yield from self._process_tags(segment_tags)
            self._record_arrival(newest_offset)
            self._push_samples(rows)
            self._tuning.advance_offset(len(rows[0]))
            yield from self._process_ready_frames()
            self._framer.release_input()
        self._buffered_end_offset = newest_offset
        self._load_shedder.end_chunk()

    def _record_arrival(self, newest_offset: int) -> None:
        if self._wall_clock:
            self._wall_clock.record_arrival(self._tuning.clock.compute_elapsed_s(newest_offset))

    def _push_samples(self, rows: Sequence[np.ndarray]) -> None:
        settings = self._settings
        monitored_rows = rows
        if settings.exclude_channels:
            # Excluded channels must not trigger clipping detection.
            zeros = np.zeros(len(rows[0]), np.complex64)
            monitored_rows = [
                zeros if channel in settings.exclude_channels else row for channel, row in enumerate(rows)
            ]
            rows = [rows[channel] for channel in settings.active_channels]
        self._conditions.inspect_samples(self._framer.next_sample_offset, monitored_rows, settings.full_scale)
        self._framer.push_samples(rows)

    def _apply_tagged_setting(self, name: str, value: float) -> None:
        self._requested_settings.update_settings({name: value})

    def _process_tags(self, tags: list[StreamTag]) -> ReportIterator:
        # Timestamp the interrupted frames before a tag resets the clock.
        pending_status = self._build_discontinuity_status()
        center_freq = self._requested_settings.current.center_freq
        if initial_freq := self._initial_frequency_detector.find_initial_frequency(tags, center_freq):
            self._requested_settings.set_initial_frequency(initial_freq)
        discontinuity = self._tuning.process_tags(tags)
        yield from self._handle_discontinuity(discontinuity, pending_status)
        yield from self._apply_requested_settings()
        self._conditions.process_tags(self._framer.next_sample_offset, tags, self._compute_settle_samples())
        self._conditions.check_calibration_mismatch(self._framer.next_sample_offset, self._settings)

    def _resolve_overdue_retune(self) -> ReportIterator:
        pending_status = self._build_discontinuity_status()
        yield from self._handle_discontinuity(self._tuning.resolve_overdue_retune(), pending_status)
        yield from self._apply_requested_settings()

    def _apply_requested_settings(self) -> ReportIterator:
        settings = self._requested_settings.current
        is_deferred = self._tuning.defer_retune(settings.center_freq, self._buffered_end_offset)
        self._conditions.set_frequency_unconfirmed(
            self._framer.next_sample_offset, self._tuning.is_frequency_unconfirmed
        )
        if settings is self._applied_request and self._settings.center_freq == self._tuning.center_freq:
            return
        self._applied_request = settings
        if is_deferred:
            try:
                settings = settings.replace_fields({"center_freq": self._tuning.center_freq})
            except ValueError:  # the other changes are valid only at the new frequency, so they wait with it
                settings = self._settings
        pending_status = self._build_discontinuity_status()
        discontinuity = self._tuning.set_tuning(settings.center_freq, settings.sample_rate)
        if settings.active_channels != self._settings.active_channels:
            self._framer = Framer(
                len(settings.active_channels), _build_frame_config(settings), self._framer.next_sample_offset
            )
            if pending_status and discontinuity is StreamDiscontinuity.NONE:
                yield pending_status
        yield from self._handle_discontinuity(discontinuity, pending_status)
        if (
            discontinuity is StreamDiscontinuity.RETUNE
            and settings.settle_samples is None
            and (settle_samples := self._compute_settle_samples())
        ):
            # Without a tag to mark the retune, all samples that were already buffered predate it.
            self._conditions.extend_settling_interval(self._buffered_end_offset + settle_samples)
        self._activate_settings(settings)
        self._conditions.check_calibration_mismatch(self._framer.next_sample_offset, settings)
        yield from self._process_ready_frames()

    def _activate_settings(self, settings: EstimatorSettings) -> None:
        if self._fault_detector.active_channels != settings.active_channels:
            self._fault_detector = ChannelFaultDetector(settings.active_channels)
        self._settings = settings
        self._tuning.hold_center_freq = settings.hold_center_freq
        self._framer.set_config(_build_frame_config(settings))
        self._report_builder = ReportBuilder(
            settings, self._tuning, self._wall_clock, self.logger, self._fault_detector, self._label_frame
        )
        self._load_shedder.set_sample_rate(settings.sample_rate if settings.realtime else None)

    def _build_discontinuity_status(self) -> StatusReport | None:
        """Build the status for the pending frames, if any, to report if the stream breaks before the next sample."""
        frame_count = self._framer.pending_frame_count
        return (
            self._report_builder.build_status("discontinuity", self._framer.frame_start_offset, frame_count)
            if frame_count
            else None
        )

    def _handle_discontinuity(
        self, discontinuity: StreamDiscontinuity, pending_status: StatusReport | None
    ) -> ReportIterator:
        if discontinuity is StreamDiscontinuity.NONE:
            return
        self._framer.discard_pending_frames()
        if discontinuity is StreamDiscontinuity.RETUNE:
            self._conditions.extend_settling_interval(self._framer.next_sample_offset + self._compute_settle_samples())
        if pending_status:
            yield pending_status

    def _compute_settle_samples(self) -> int:
        """Return the number of samples to discard after a retune. The default applies only to a live stream."""
        settings = self._requested_settings.current
        if settings.settle_samples is not None:
            return settings.settle_samples
        return (
            round(_DEFAULT_SETTLING_TIME_S * settings.sample_rate) if self._wall_clock and settings.sample_rate else 0
        )

    @property
    def _max_batch_frame_count(self) -> int:
        """The largest number of frames per batch that the memory limits allow."""
        entry_count, channelizer_config = self._settings.num_channels**2, self._framer.config.channelizer_config
        if channelizer_config is None:
            return max(1, _MAX_FRAME_BATCH_ENTRIES // entry_count)
        subband_limit = _MAX_SUBBAND_BATCH_ENTRIES // (entry_count * max(channelizer_config.subband_count, MAX_BANDS))
        return max(
            1,
            min(
                subband_limit,
                _MAX_STFT_BATCH_SAMPLES // (channelizer_config.num_snapshots * channelizer_config.num_channels),
            ),
        )

    def _process_ready_frames(self) -> ReportIterator:
        framer = self._framer
        while ready_count := framer.ready_frame_count:
            offsets = range(framer.frame_start_offset, framer.next_sample_offset, framer.config.hop)[:ready_count]
            reason, unusable_count = self._conditions.count_unusable_frames(offsets)
            if unusable_count:
                yield self._skip_frames(reason, unusable_count)
            elif count := self._request_frames(min(ready_count, self._max_batch_frame_count)):
                channelizer_config = framer.config.channelizer_config
                yield from (
                    self._estimate_bands(offsets[:count], channelizer_config)
                    if channelizer_config
                    else self._estimate_frames(offsets[:count])
                )
            else:
                remedy = (
                    f"since {self.slow_consumer_name} is behind"
                    if self.slow_consumer_name
                    else "or choose cheaper options"
                )
                self.logger.log_warning("skipped", f"skipping frames to keep up: raise hop, {remedy}")
                yield self._skip_frames("skipped", ready_count)

    def _estimate_frames(self, offsets: range) -> ReportIterator:
        length = self._framer.config.length
        covariance_provider = self._framer.pop_covariances(len(offsets))
        response = self._conditions.compute_calibrated_response(self._settings)
        estimates = analysis.estimate_frames(
            covariance_provider, len(offsets), length, self._settings, response, self.logger
        )
        if self.spectrum_publisher:
            self.spectrum_publisher.process_estimates(estimates, np.array([len(offsets) - 1]), offsets[-1])
        return self._report_builder.build_frame_reports(
            estimates, offsets, length, self._conditions.compute_frame_flags(offsets, length)
        )

    def _estimate_bands(self, offsets: range, channelizer_config: ChannelizerConfig) -> ReportIterator:
        batch = build_band_batch(self._framer.pop_spectra(len(offsets), channelizer_config))
        self.logger.log_omitted_bands(channelizer_config, int(batch.dropped_band_count.max()))
        response = self._conditions.compute_calibrated_response(self._settings)
        is_interpolated = self._conditions.is_interpolated
        estimates = analysis.estimate_bands(
            batch, channelizer_config, self._settings, response, self.logger, is_interpolated
        )
        if self.spectrum_publisher and len(batch.frame_indices):
            frame_index = int(batch.frame_indices.max())
            rows = np.flatnonzero(batch.frame_indices == frame_index)
            self.spectrum_publisher.process_estimates(estimates, rows, offsets[frame_index], batch.freq_hz)
        flags = self._conditions.compute_frame_flags(offsets, channelizer_config.num_snapshots)
        return self._report_builder.build_band_reports(
            estimates, batch, channelizer_config.has_configured_bands, offsets, channelizer_config.num_snapshots, flags
        )

    def _label_frame(self, reports: Sequence[BearingReport], stream_time_s: float) -> None:
        """Assign ``signal_id`` to the band reports of one frame, on a clock that continues across restarts."""
        self._associator.label_frame(reports, self._previous_streams_duration_s + stream_time_s)

    def _request_frames(self, ready_count: int) -> int:
        if self._settings.realtime and not self._settings.sample_rate:
            self.logger.log_warning("rate", "realtime skips nothing until sample_rate is set or an rx_rate tag arrives")
        return (
            0
            if self.slow_consumer_name and self.is_load_shedding_enabled
            else self._load_shedder.request_frames(ready_count)
        )

    def _skip_frames(self, reason: str, count: int) -> StatusReport:
        status = self._report_builder.build_status(reason, self._framer.frame_start_offset, count)
        self._framer.skip_frames(count)
        return status


def _build_frame_config(settings: EstimatorSettings) -> FrameConfig:
    subframe_length = (
        compute_subframe_length(settings.sample_rate, settings.center_freq) if settings.sample_rate else None
    )
    return FrameConfig(
        settings.num_snapshots,
        settings.effective_hop,
        settings.remove_dc,
        settings.channelizer_config,
        subframe_length,
        source_count=settings.num_sources if isinstance(settings.num_sources, int) else 0,
    )
