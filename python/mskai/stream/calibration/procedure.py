"""The calibration state machine: when to measure, when a result takes effect, and the state of each sample."""

import dataclasses
import math
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.calibration.measurement import CalibrationMeasurement, compute_max_delay_samples, measure_calibration
from ...core.calibration.model import Calibration, CalibrationTable
from ...io.calibration import CalibrationWriteResult, read_calibration, write_calibration
from ...messages.tags import (
    CALIBRATION_MEASURING,
    CALIBRATION_STALE,
    CALIBRATION_VALID,
    KRAKEN_TAG_KEYS,
    KrakenCalibrationState,
    StreamTag,
)
from ...util import validation
from ...util.rate_limit import RateLimitedLogger
from ..tuning import RADIO_TAG_KEYS, StreamDiscontinuity, TuningState, split_at_tags
from .correction import TaggingCorrector
from .settings import CalibratorSettings

# The input tags that the calibrator interprets.
CALIBRATOR_TAG_KEYS = (*RADIO_TAG_KEYS, *KRAKEN_TAG_KEYS)
_TUNING_FIELDS = ("center_freq", "sample_rate")
# Empirical: upper bound on the latency of a tuner or a reference switch, as for the estimator's settling.
RETUNE_LATENCY_S = 0.25
# Resource limit: a radio without tags never confirms a write.
_MAX_UNCONFIRMED_WRITES = 8


@dataclass(frozen=True)
class CalibrationAttemptResult:
    """The result of one calibration attempt.

    Attributes:
        offset: Stream offset of the first measured sample.
        measurement: The measurement, successful or not.
        saved_file: The completed write of the calibration file, or None.
        save_error: The error message if that write failed, or None.
    """

    offset: int
    measurement: CalibrationMeasurement
    saved_file: CalibrationWriteResult | None
    save_error: str | None


class CalibrationAttempt:
    """Collects ``num_samples`` samples of the reference, and measures on them in a worker thread.

    Attributes:
        start_offset: Stream offset of the first sample to collect. Increasing it restarts the collection.
        is_retuned_after_collection: Whether a retune has already made the result stale.
        is_tuning_unconfirmed: Whether a retune reported by a setter still awaited its tag when the collection ended.
        is_storable: Whether the result may be stored in the table and the file.
    """

    def __init__(self, settings: CalibratorSettings, num_samples: int, start_offset: int, per_frequency: bool) -> None:
        self._settings, self._per_frequency = settings, per_frequency
        self._samples = np.empty((settings.num_channels, num_samples), np.complex64)
        self._result_future: Future[CalibrationAttemptResult] | None = None
        self.start_offset = start_offset
        self.is_retuned_after_collection = False
        self.is_tuning_unconfirmed = False
        self.is_storable = True

    @property
    def stop_offset(self) -> int:
        """The stream offset after the last sample to collect."""
        return self.start_offset + self._samples.shape[1]

    @property
    def is_collecting(self) -> bool:
        """Whether ``start_measurement`` has not yet been called."""
        return self._result_future is None

    def collect_samples(self, rows: Sequence[np.ndarray], chunk_offset: int) -> None:
        """Copy the part of ``rows``, which start at ``chunk_offset``, that lies in the collection interval."""
        overlap_start, overlap_stop = (
            max(chunk_offset, self.start_offset),
            min(chunk_offset + len(rows[0]), self.stop_offset),
        )
        if overlap_start < overlap_stop:
            for target, row in zip(self._samples, rows, strict=True):
                target[overlap_start - self.start_offset : overlap_stop - self.start_offset] = row[
                    overlap_start - chunk_offset : overlap_stop - chunk_offset
                ]

    def start_measurement(
        self, previous_calibration: Calibration, center_freq: float | None, sample_rate: float | None, path: Path | None
    ) -> None:
        """Measure and save in a worker thread, since both take long enough to overflow a radio's buffers.

        Args:
            previous_calibration: Provides the delays if the reference is too narrowband to measure them.
            center_freq: Center frequency of the collected samples in Hz, or None if unknown.
            sample_rate: Their sample rate in Hz, or None if unknown.
            path: File to write after a successful measurement, or None.
        """
        executor = ThreadPoolExecutor(1)
        self._result_future = executor.submit(
            self._measure_and_save, previous_calibration, center_freq, sample_rate, path
        )
        executor.shutdown(wait=False)

    def wait_for_result(self) -> CalibrationAttemptResult:
        """Block until the work of ``start_measurement`` is complete, and return its result."""
        assert self._result_future
        return self._result_future.result()

    def _measure_and_save(
        self, previous_calibration: Calibration, center_freq: float | None, sample_rate: float | None, path: Path | None
    ) -> CalibrationAttemptResult:
        channel_count = len(self._samples)
        transmitter = self._settings.create_reference_transmitter(center_freq)
        steering = transmitter.compute_steering_vector(channel_count) if transmitter else np.ones(channel_count)
        # Delays in samples are invalid at another sample rate.
        known_delays = (
            previous_calibration.relative_delay_samples
            if previous_calibration.is_valid_for_tuning(None, sample_rate)
            else np.zeros(channel_count)
        )
        measurement = measure_calibration(self._samples, steering, known_delays, self._settings.exclude_channels)
        calibration = dataclasses.replace(
            measurement.calibration, center_freq=center_freq, sample_rate=sample_rate, transmitter=transmitter
        )
        saved_file, save_error = None, None
        if path and measurement.reason is None:
            try:
                saved_file = write_calibration(path, calibration, self._per_frequency)
            except Exception as error:  # no file system error may stop the stream
                save_error = str(error) or type(error).__name__
        return CalibrationAttemptResult(
            self.start_offset, dataclasses.replace(measurement, calibration=calibration), saved_file, save_error
        )


class CalibrationProcedure:
    """Runs calibration attempts on a stream, and corrects it with the latest successful result.

    An attempt waits ``settle_samples`` after the reference is switched on, measures, and waits again after the
    reference is switched off. Only ``update_settings`` is thread-safe.

    Args:
        settings: Initial settings.
        num_samples: Samples per channel in a measurement.
        settle_samples: Length of each settling interval.
        path: Calibration file, loaded if it exists and written after each successful measurement, or None.
        logger: Receives warnings.
        per_frequency: Keep a calibration for each tuning. A file that holds a table implies this.
        measure_on_retune: Start an attempt at every retune.
        settle_s: Time added to ``settle_samples`` if the sample rate is known.

    Attributes:
        calibration: The calibration in use.
        max_stored_delay: The largest delay in the calibration file, in samples.
        output: The corrector from which the caller pulls samples and tags.
        attempt_results: Results of finished attempts, which the caller removes.
    """

    def __init__(
        self,
        settings: CalibratorSettings,
        num_samples: int,
        settle_samples: int,
        path: Path | None,
        logger: RateLimitedLogger,
        per_frequency: bool = False,
        measure_on_retune: bool = False,
        settle_s: float = 0.0,
    ) -> None:
        self._settings, self._settings_lock = settings, threading.Lock()
        self._num_samples, self._min_settle_samples, self._settle_s = num_samples, settle_samples, settle_s
        self._measure_on_retune = measure_on_retune
        self._path, self._logger = path, logger
        self._attempt_requests: deque[CalibratorSettings] = deque(maxlen=1)
        self._pending_tunings: deque[dict[str, float]] = deque()  # a queue, since tuning away and back is a retune
        self._tuning = TuningState(
            settings.center_freq, settings.sample_rate, settings.hold_center_freq, logger, self._apply_tagged_setting
        )
        stored = read_calibration(path, settings.num_channels) if path and path.exists() else None
        self._per_frequency = per_frequency or isinstance(stored, CalibrationTable)
        self._table = self._confirmed_table = CalibrationTable.from_stored(stored)
        self.max_stored_delay = max(
            (float(np.abs(entry.relative_delay_samples).max()) for entry in self._table.entries), default=0.0
        )
        self._max_delay = max(compute_max_delay_samples(num_samples), math.ceil(self.max_stored_delay))
        self._is_outdated = not isinstance(stored, Calibration)
        self.calibration = (
            stored if isinstance(stored, Calibration) else Calibration.from_channel_count(settings.num_channels)
        )
        self._attempt: CalibrationAttempt | None = None
        self._settling_end_offset = 0
        self._kraken = KrakenCalibrationState()
        # Files written after a setter reported a retune, and before the radio's tag marked it.
        self._unconfirmed_writes: deque[CalibrationWriteResult] = deque(maxlen=_MAX_UNCONFIRMED_WRITES)
        self.attempt_results: deque[CalibrationAttemptResult] = deque()
        self.output = TaggingCorrector(self.calibration, self._max_delay)
        self._select_table_entry()

    @property
    def _settle_samples(self) -> int:
        return self._min_settle_samples + round(self._settle_s * (self._tuning.sample_rate or 0))

    @property
    def is_busy(self) -> bool:
        """Whether an attempt is in progress."""
        return self._attempt is not None

    @property
    def is_reference_required(self) -> bool:
        """Whether the reference must currently be switched on."""
        return self._attempt is not None and self._attempt.is_collecting

    @property
    def is_valid_for_tuning(self) -> bool:
        """Whether the calibration in use was measured at the current tuning, with no retune since."""
        return (
            self.calibration.is_valid_for_tuning(self._tuning.center_freq, self._tuning.sample_rate)
            and not self._is_outdated
        )

    @property
    def state(self) -> str:
        """The ``calibration`` tag value for the next input sample."""
        if (
            self._attempt
            or self._tuning.next_sample_offset < self._settling_end_offset
            or self._kraken.is_noise_source_on
        ):
            return CALIBRATION_MEASURING
        return CALIBRATION_VALID if self.is_valid_for_tuning and self._kraken.is_calibrated else CALIBRATION_STALE

    def update_settings(self, changes: dict[str, Any]) -> None:
        """Queue a settings change atomically, for the next ``apply_pending_settings``.

        Args:
            changes: New values by field name. ``"calibrate": True`` also requests an attempt.

        Raises:
            TypeError: A value has the wrong type.
            ValueError: A name is unknown, or a value is invalid.
        """
        calibrate = validation.validate_boolean("calibrate", changes.get("calibrate", False))
        # A frequency or rate of None carries no information, so the current value is kept.
        unset_fields = [name for name in _TUNING_FIELDS if changes.get(name) is None]
        changes = {name: value for name, value in changes.items() if name not in ("calibrate", *unset_fields)}
        with self._settings_lock:
            self._settings = settings = self._settings.replace_fields(changes)
            if requested_tuning := {name: getattr(settings, name) for name in _TUNING_FIELDS if name in changes}:
                self._pending_tunings.append(requested_tuning)
            if calibrate:
                self._attempt_requests.append(settings)

    def apply_pending_settings(self, buffered_count: int = 0) -> None:
        """Apply queued changes from the next sample on. A requested attempt starts once no other is in progress.

        Args:
            buffered_count: Samples per channel that have already arrived, and so predate any queued retune.
        """
        tuning = self._tuning
        tuning.hold_center_freq = self._settings.hold_center_freq
        self.output.full_scale = self._settings.full_scale
        self.output.exclude_channels = self._settings.exclude_channels
        while self._pending_tunings:
            requested_tuning = self._pending_tunings.popleft()
            center_freq = requested_tuning.get("center_freq", tuning.center_freq)
            sample_rate = requested_tuning.get("sample_rate", tuning.sample_rate)
            discontinuity = tuning.set_tuning(center_freq, sample_rate)
            self._handle_discontinuity(discontinuity)
            self._select_table_entry()
            if (
                discontinuity
                and self._per_frequency
                and tuning.next_sample_offset
                and not tuning.is_frequency_tag_pending
            ):
                # No tag will mark the first sample for which the table's entry is valid.
                in_flight_count = buffered_count + round(RETUNE_LATENCY_S * (tuning.sample_rate or 0))
                self._settling_end_offset = max(self._settling_end_offset, tuning.next_sample_offset + in_flight_count)
        self._start_requested_attempt()

    def process_samples(self, rows: Sequence[np.ndarray] | np.ndarray, tags: Iterable[StreamTag] = ()) -> None:
        """Process the next samples, shape (M, n). Each of the ``tags`` takes effect at its exact offset."""
        for segment_tags, segment in split_at_tags(rows, self._tuning.next_sample_offset, tags):
            if segment_tags:
                self._process_tags(segment_tags)
            self._process_segment(segment)

    def finish_stream(self) -> None:
        """End the stream, and finish an attempt that has collected all its samples."""
        if self._attempt and not self._attempt.is_collecting:
            self._finish_attempt(self._attempt)
        self._unconfirmed_writes.clear()
        self._confirmed_table = self._table

    def restart_stream(self) -> None:
        """Start a new stream at offset 0, after ``finish_stream``. An incomplete collection starts again."""
        if self._attempt:
            self._attempt.start_offset = self._settle_samples
        self._settling_end_offset = max(0, self._settling_end_offset - self._tuning.next_sample_offset)
        self._tuning.restart_stream(0)
        self._kraken = KrakenCalibrationState()
        self.output = TaggingCorrector(self.calibration, self._max_delay)

    def _start_requested_attempt(self) -> None:
        if self._attempt_requests and not self._attempt:
            start_offset = self._tuning.next_sample_offset + self._settle_samples
            self._attempt = CalibrationAttempt(
                self._attempt_requests.pop(), self._num_samples, start_offset, self._per_frequency
            )

    def _select_table_entry(self) -> None:
        """Apply the table's entry for the current tuning, if there is one, from the next input sample on."""
        if not self._per_frequency or self._tuning.is_frequency_tag_pending:
            return
        if entry := self._table.find_entry(self._tuning.center_freq, self._tuning.sample_rate):
            self._is_outdated = False
            if entry is not self.calibration:
                self.calibration = entry
                self.output.schedule_calibration(entry)

    def _apply_tagged_setting(self, name: str, value: float) -> None:
        with self._settings_lock:
            self._settings = self._settings.replace_fields({name: value})

    def _process_tags(self, tags: list[StreamTag]) -> None:
        was_tag_pending = self._tuning.is_retune_tag_pending
        discontinuity = self._tuning.process_tags(tags)
        self._handle_discontinuity(discontinuity)
        if discontinuity is StreamDiscontinuity.RETUNE and was_tag_pending:
            self._roll_back_unconfirmed_writes()
        # A held center_freq identifies the tuning only if a setter announced this retune.
        if was_tag_pending or not self._tuning.hold_center_freq:
            self._select_table_entry()
        for offset, key, value in tags:
            try:
                if key in KRAKEN_TAG_KEYS:
                    self._kraken.process_tag(key, value)
            except (TypeError, ValueError) as error:
                self._logger.log_warning("tag", f"ignored the {key} tag at sample {offset}: {error}")

    def _handle_discontinuity(self, discontinuity: StreamDiscontinuity) -> None:
        if discontinuity is not StreamDiscontinuity.NONE:
            self.output.mark_discontinuity()
        if discontinuity is not StreamDiscontinuity.RETUNE:
            return
        # Oscillators relock at new phases, so returning to the old frequency does not restore the calibration.
        self._is_outdated = True
        if self._attempt and self._attempt.is_collecting:
            self._attempt.start_offset = self._tuning.next_sample_offset + self._settle_samples
            return
        if self._attempt:
            self._attempt.is_retuned_after_collection = True
        if self._measure_on_retune:
            self._attempt_requests.append(self._settings)
            self._start_requested_attempt()

    def _roll_back_unconfirmed_writes(self) -> None:
        """Undo file writes between a setter's retune and its tag: they hold old phases under the new frequency."""
        if self._attempt and not self._attempt.is_collecting:
            self._finish_attempt(self._attempt)
        self._table = self._confirmed_table
        while self._unconfirmed_writes:
            saved_file = self._unconfirmed_writes.pop()
            self.attempt_results = deque(
                dataclasses.replace(attempt_result, saved_file=None)
                if attempt_result.saved_file is saved_file
                else attempt_result
                for attempt_result in self.attempt_results
            )
            try:
                saved_file.rollback()
                file_state = "was restored to its previous state"
            except Exception as error:  # no file system error may stop the stream
                file_state = f"holds phases of the old tuning, and could not be restored ({error}). Delete it"
            self._logger.log_warning(
                f"withdrawn, and {file_state}",
                f"the radio retuned only after the measurement. {self._path} {file_state}. Calibrate again, and raise "
                "settle_samples to cover the time from a setter to the radio's tag",
            )

    def _process_segment(self, rows: Sequence[np.ndarray]) -> None:
        chunk_offset = self._tuning.next_sample_offset
        self.output.set_calibration_state(chunk_offset, self.state)
        self.output.push_samples(rows)
        self._tuning.advance_offset(len(rows[0]))
        if self._attempt:
            self._postpone_until_radio_ready(self._attempt)
            self._attempt.collect_samples(rows, chunk_offset)
            self._advance_attempt(self._attempt)
        if chunk_offset < self._settling_end_offset <= self._tuning.next_sample_offset:
            self.output.set_calibration_state(self._settling_end_offset, self.state)

    def _postpone_until_radio_ready(self, attempt: CalibrationAttempt) -> None:
        """Restart the collection while the radio calibrates itself, since that will change the phases."""
        if not attempt.is_collecting or (self._kraken.is_calibrated and not self._kraken.is_noise_source_on):
            return
        attempt.start_offset = self._tuning.next_sample_offset + self._settle_samples
        cause = (
            "the radio's noise source is on" if self._kraken.is_noise_source_on else self._kraken.uncalibrated_reason
        )
        self._logger.log_warning("radio", f"the measurement waits, since {cause}")

    def _advance_attempt(self, attempt: CalibrationAttempt) -> None:
        tuning = self._tuning
        if attempt.is_collecting and tuning.next_sample_offset >= attempt.stop_offset:
            self._settling_end_offset = max(self._settling_end_offset, attempt.stop_offset + self._settle_samples)
            attempt.is_tuning_unconfirmed = tuning.is_retune_tag_pending
            # The radio may have refused a retune that it has not tagged, and a table would keep the wrong entry.
            attempt.is_storable = not (self._per_frequency and tuning.is_frequency_tag_pending)
            path = self._path if attempt.is_storable else None
            attempt.start_measurement(self.calibration, tuning.center_freq, tuning.sample_rate, path)
        if tuning.next_sample_offset >= attempt.stop_offset + self._settle_samples:
            self._finish_attempt(attempt)

    def _finish_attempt(self, attempt: CalibrationAttempt) -> None:
        attempt_result = attempt.wait_for_result()
        if attempt_result.measurement.reason is None:
            # All pending output is tagged as measuring, so no frame that gives a bearing spans the change.
            self.calibration = attempt_result.measurement.calibration
            self.output.set_calibration(self.calibration)
            self._is_outdated = attempt.is_retuned_after_collection
            if self._per_frequency and attempt.is_storable:
                self._table = self._table.insert_entry(self.calibration)
            if not attempt.is_tuning_unconfirmed:
                self._confirmed_table = self._table
            if attempt.is_retuned_after_collection and not self._tuning.hold_center_freq:
                self._select_table_entry()
        if attempt_result.saved_file and attempt.is_tuning_unconfirmed:
            self._unconfirmed_writes.append(attempt_result.saved_file)
        self._attempt = None
        self.attempt_results.append(attempt_result)
