"""Stream conditions that affect the frames they overlap: calibration state, settling and clipping."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays.factory import make_array
from ..core.arrays.response import ArrayResponse
from ..messages.tags import (
    CALIBRATION_MEASURING,
    CALIBRATION_STALE,
    CALIBRATION_VALID,
    KRAKEN_TAG_KEYS,
    KrakenCalibrationState,
    StreamTag,
)
from ..util import validation
from ..util.rate_limit import RateLimitedLogger
from .calibration import correction_tag
from .clipping import CLIPPED_TAG_KEY
from .interval_flags import SampleIntervalFlag
from .settings import EstimatorSettings

CONDITION_TAG_KEYS = ("calibration", CLIPPED_TAG_KEY, correction_tag.CORRECTION_TAG_KEY, *KRAKEN_TAG_KEYS)

FrameFlags = tuple[str, ...]
_FLAGS_BY_STALE_AND_CLIPPED: dict[tuple[bool, bool], FrameFlags] = {
    (False, False): (),
    (True, False): ("stale_calibration",),
    (False, True): ("clipped",),
    (True, True): ("stale_calibration", "clipped"),
}


class StreamConditions:
    """Tracks the calibration, settling and clipping intervals of a stream.

    For each segment between tags, call ``process_tags`` and ``inspect_samples``, and then query the frames that the
    segment completes.
    """

    def __init__(self, logger: RateLimitedLogger) -> None:
        self._logger = logger
        self._measuring, self._settling = SampleIntervalFlag(), SampleIntervalFlag()
        self._stale, self._mismatched = SampleIntervalFlag(), SampleIntervalFlag()
        self._kraken = KrakenCalibrationState()
        self._noise_source, self._unaligned = SampleIntervalFlag(), SampleIntervalFlag()  # from the KrakenSDR tags
        self._clipping = SampleIntervalFlag()  # from tags, or from the samples of earlier segments
        self._clipped_offsets: np.ndarray = np.empty(0, int)  # in the latest segment
        self._unconfirmed = SampleIntervalFlag()
        self._correction = correction_tag.NO_CORRECTION
        self._pending_mismatch_warning: str | None = None

    @property
    def is_measuring(self) -> bool:
        """Whether the receivers are currently connected to a calibration reference."""
        return self._measuring.is_active or self._noise_source.is_active

    @property
    def is_interpolated(self) -> bool:
        """Whether an upstream calibrator applies its fractional delay filter."""
        return self._correction.is_interpolated

    def process_tags(self, sample_offset: int, tags: list[StreamTag], settle_samples: int = 0) -> None:
        """Apply the ``tags`` on the next sample, at ``sample_offset``. Malformed tags are logged and ignored.

        ``settle_samples`` is the length of the settling interval after the radio's noise source is switched off.
        """
        was_noise_source_on = self._noise_source.is_active
        for offset, key, value in tags:
            try:
                self._process_tag(sample_offset, key, value)
            except (TypeError, ValueError) as error:
                self._logger.log_warning("tag", f"ignored the {key} tag at sample {offset}: {error}")
        if was_noise_source_on and not self._noise_source.is_active:
            # The server may still have queued noise source samples. Its stock client also waits.
            self.extend_settling_interval(sample_offset + settle_samples)

    def _process_tag(self, sample_offset: int, key: str, value: Any) -> None:
        if key == "calibration":
            state = validation.validate_choice(
                key, value, (CALIBRATION_MEASURING, CALIBRATION_STALE, CALIBRATION_VALID)
            )
            self._measuring.set_active(sample_offset, state == CALIBRATION_MEASURING)
            self._stale.set_active(sample_offset, state == CALIBRATION_STALE)
        elif key == CLIPPED_TAG_KEY:
            self._clipping.set_active(sample_offset, validation.validate_boolean(key, value))
        elif key == correction_tag.CORRECTION_TAG_KEY:
            self._correction = correction_tag.AppliedCorrection.from_tag_value(value)
        elif key in KRAKEN_TAG_KEYS:
            self._kraken.process_tag(key, value)
            self._apply_kraken_state(sample_offset)

    def _apply_kraken_state(self, sample_offset: int) -> None:
        self._noise_source.set_active(sample_offset, self._kraken.is_noise_source_on)
        if not (self._kraken.is_calibrated or self._unaligned.is_active):
            self._logger.log_warning(
                "radio", f"bearings are flagged stale_calibration, since {self._kraken.uncalibrated_reason}"
            )
        self._unaligned.set_active(sample_offset, not self._kraken.is_calibrated)

    def check_calibration_mismatch(self, sample_offset: int, settings: EstimatorSettings) -> None:
        """Flag frames from ``sample_offset`` on as stale if the calibrator assumed another array than ``settings``."""
        mismatch = self._correction.describe_mismatch(settings)
        if mismatch is None or not self._mismatched.is_active:
            self._pending_mismatch_warning = mismatch
        self._mismatched.set_active(sample_offset, mismatch is not None)

    def compute_calibrated_response(self, settings: EstimatorSettings) -> ArrayResponse | None:
        """Return the measured array response, compensated for an over-the-air calibration, or None if there is none."""
        response, transmitter = settings.measured_response, self._correction.transmitter
        if response is None or transmitter is None:
            return response
        options = settings.core_options
        array = make_array(options.geometry, settings.num_channels, options.spacing, positions=options.positions)
        return response.compensate_calibration(array.compute_steering_matrix([transmitter.angle_deg])[:, 0])

    def extend_settling_interval(self, end_offset: int) -> None:
        """Mark the samples before ``end_offset`` as settling."""
        self._settling.extend_interval(end_offset)

    def set_frequency_unconfirmed(self, sample_offset: int, is_unconfirmed: bool) -> None:
        """Set whether frames from ``sample_offset`` on are flagged as stale because their frequency is uncertain."""
        self._unconfirmed.set_active(sample_offset, is_unconfirmed)

    def inspect_samples(self, sample_offset: int, rows: Sequence[np.ndarray], full_scale: float | None) -> None:
        """Detect clipping in ``rows``, shape (M, n), which start at ``sample_offset``, and log pending warnings."""
        # A retune also changes the spacing in wavelengths, which is not a configuration error.
        if self._pending_mismatch_warning and not (self._stale.is_active or self._measuring.is_active):
            self._logger.log_warning("array", self._pending_mismatch_warning)
            self._pending_mismatch_warning = None
        if len(self._clipped_offsets):
            self._clipping.extend_interval(int(self._clipped_offsets[-1]) + 1)
            self._clipped_offsets = np.empty(0, int)
        if full_scale:
            self._clipped_offsets = sample_offset + self._correction.find_clipped_input_indices(rows, full_scale)
            if len(self._clipped_offsets):
                self._logger.log_warning(
                    "clipped", f"samples reach full_scale at sample {self._clipped_offsets[0]}: lower the gain"
                )

    def count_unusable_frames(self, offsets: range) -> tuple[str, int]:
        """Return a status reason, and the number of leading frames at ``offsets`` that give no bearing for it."""
        if count := max(flag.count_overlapping_frames(offsets) for flag in (self._measuring, self._noise_source)):
            return "calibrating", count
        return "settling", self._settling.count_overlapping_frames(offsets)

    def compute_frame_flags(self, offsets: range, length: int) -> list[FrameFlags]:
        """Return the condition flags of each frame of ``length`` samples that starts at one of ``offsets``."""
        stale_flags = self._stale, self._mismatched, self._unaligned, self._unconfirmed
        stale_count = max(flag.count_overlapping_frames(offsets) for flag in stale_flags)
        clipped_count = self._clipping.count_overlapping_frames(offsets)
        if not (stale_count or clipped_count or len(self._clipped_offsets)):
            return [()] * len(offsets)
        starts = np.array(offsets)
        clipped_mask = np.searchsorted(self._clipped_offsets, starts) < np.searchsorted(
            self._clipped_offsets, starts + length
        )
        clipped_mask[:clipped_count] = True
        return [
            _FLAGS_BY_STALE_AND_CLIPPED[frame < stale_count, is_clipped]
            for frame, is_clipped in enumerate(clipped_mask.tolist())
        ]
