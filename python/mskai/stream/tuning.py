"""Tracking of the radio's tuning and time from stream tags and setters, for the estimator and the calibrator."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

from ..core.calibration.model import is_frequency_mismatch, is_retune
from ..messages.reports import Timestamp
from ..messages.tags import FILTER_OFFSET_KEY, SAMPLES_MISSING_KEY, StreamTag
from ..messages.timestamps import SampleClock, WallClock, parse_rx_time
from ..util import validation
from ..util.rate_limit import RateLimitedLogger

SETTING_NAME_BY_TAG_KEY = {"rx_rate": "sample_rate", "rx_freq": "center_freq"}
_SDRPLAY_KEY_BY_TAG_KEY = {"rx_rate": "rate", "rx_freq": "freq"}
RADIO_TAG_KEYS = (*SETTING_NAME_BY_TAG_KEY, *_SDRPLAY_KEY_BY_TAG_KEY.values(), "rx_time", SAMPLES_MISSING_KEY)
# Empirical: the smallest common resampling ratio. A radio rounds a requested rate by much less.
_MIN_DECIMATION = 1.5
# Empirical: upper bounds on the samples in transit from the radio, and on their duration. Each ends the wait for a tag.
_TAG_TIMEOUT_SAMPLES, _TAG_TIMEOUT_S = 2**21, 2.0
# Numerical limit: 30 years, so that the sum of the gaps stays far below the range of int64.
_MAX_GAP_S = 1e9
_CHANGE_PREDICATE_BY_SETTING = {"sample_rate": is_frequency_mismatch, "center_freq": is_retune}


class StreamDiscontinuity(IntEnum):
    """The type of break before the next sample. Each value implies the lower ones."""

    NONE = 0
    GAP = 1  # samples may be lost
    RETUNE = 2  # a new frequency or rate, so the oscillators may have new phases


def is_decimated(tagged_rate: float, sample_rate: float | None) -> bool:
    """Return whether a first ``rx_rate`` tag shows a stock filter, which decimates but forwards tags unchanged."""
    return sample_rate is not None and tagged_rate >= _MIN_DECIMATION * sample_rate


def split_at_tags(
    rows: Sequence[np.ndarray] | np.ndarray, start_offset: int, tags: Iterable[StreamTag]
) -> Iterator[tuple[list[StreamTag], list[np.ndarray]]]:
    """Split a chunk into segments that each start at a tagged sample or at the start of the chunk.

    Args:
        rows: Samples, shape (M, n).
        start_offset: Stream offset of the first sample.
        tags: Tags of the chunk. An offset outside the chunk is clamped to it.

    Yields:
        The tags on the first sample of a segment, and the segment's rows.
    """
    length = len(rows[0])
    if not length:
        return
    tags_by_index: dict[int, list[StreamTag]] = {0: []}
    for tag in tags:
        index = min(max(tag[0] - start_offset, 0), length - 1)
        tags_by_index.setdefault(index, []).append(tag)
    starts = sorted(tags_by_index)
    for start, stop in zip(starts, [*starts[1:], length], strict=True):
        yield tags_by_index[start], [row[start:stop] for row in rows]


class TuningState:
    """The center frequency, sample rate and time of the next sample. Call ``advance_offset`` as samples pass.

    Args:
        center_freq: Initial center frequency in Hz, or None if unknown.
        sample_rate: Initial sample rate in Hz, or None if unknown.
        hold_center_freq: If True, an ``rx_freq`` tag marks a retune but does not replace ``center_freq``.
        logger: Receives warnings about ignored and conflicting tags.
        on_tagged_setting: Called with a setting's name and tagged value. It raises ValueError to reject the value.
        min_center_freq_hz: An ``rx_freq`` tag below this value is ignored.
    """

    def __init__(
        self,
        center_freq: float | None,
        sample_rate: float | None,
        hold_center_freq: bool = False,
        logger: RateLimitedLogger | None = None,
        on_tagged_setting: Callable[[str, float], None] | None = None,
        min_center_freq_hz: float = 0.0,
    ) -> None:
        self.hold_center_freq = hold_center_freq
        self._values = {"center_freq": center_freq, "sample_rate": sample_rate}
        self._logger, self._on_tagged_setting = logger, on_tagged_setting
        self._min_value_by_tag_key = {"rx_freq": min_center_freq_hz, "rx_rate": 0.0}
        self._tagged_values: dict[str, float] = {}
        # A setter reports a retune, but only the radio's next tag gives the sample at which it took effect.
        self._settings_awaiting_tag: set[str] = set()
        self._has_started = False
        # The effect of an upstream filter on the tagged values.
        self._decimation, self._filter_offset_hz = 1.0, 0.0
        self._has_tagged_retune = self._has_timestamps = False
        self.restart_stream(0)

    @property
    def center_freq(self) -> float | None:
        """The center frequency in Hz, or None if unknown."""
        return self._values["center_freq"]

    @property
    def sample_rate(self) -> float | None:
        """The sample rate in Hz, or None if unknown."""
        return self._values["sample_rate"]

    @property
    def is_retune_tag_pending(self) -> bool:
        """Whether a retune was reported and no tag has yet marked the sample at which it took effect."""
        return bool(self._settings_awaiting_tag)

    @property
    def is_frequency_tag_pending(self) -> bool:
        """Whether a new ``center_freq`` awaits its tag from a radio that has sent ``rx_freq`` tags before."""
        return "center_freq" in self._settings_awaiting_tag and "center_freq" in self._tagged_values

    @property
    def is_frequency_unconfirmed(self) -> bool:
        """Whether a deferred retune awaits its tag, or the channels' latest tags differ in frequency."""
        return self._deferred_freq is not None or self._do_channels_differ

    def restart_stream(self, start_offset: int, wall_clock: WallClock | None = None) -> None:
        """Start a new stream at ``start_offset``, keeping the tuning. ``wall_clock`` times gaps of unknown length."""
        self.next_sample_offset = self._timeout_offset = start_offset
        self._wall_clock = wall_clock
        self._deferred_freq: float | None = None
        self._has_frequency_tag = self._do_channels_differ = False
        self.clock = SampleClock(start_offset)
        self.clock.set_sample_rate(start_offset, self.sample_rate or None)

    def advance_offset(self, sample_count: int) -> None:
        """Advance the stream offset by ``sample_count`` samples."""
        self.next_sample_offset += sample_count
        self._has_started = True

    def set_tuning(self, center_freq: float | None, sample_rate: float | None) -> StreamDiscontinuity:
        """Apply the user's values (Hz, or None) from the next sample on, and return the resulting discontinuity."""
        discontinuity = StreamDiscontinuity.NONE
        for name, value in ("center_freq", center_freq), ("sample_rate", sample_rate):
            if _CHANGE_PREDICATE_BY_SETTING[name](self._values[name], value):
                self._settings_awaiting_tag.add(name)
                discontinuity = StreamDiscontinuity.RETUNE
            self._store_value(name, value)
        return discontinuity if self._has_started else StreamDiscontinuity.NONE

    def defer_retune(self, center_freq: float | None, buffered_end_offset: int) -> bool:
        """Hold back a requested frequency until the radio tags it, since the radio may be late or may refuse.

        Args:
            center_freq: The requested frequency in Hz, or None.
            buffered_end_offset: Offset after the last sample that is known to predate the request.

        Returns:
            False if the frequency is unchanged or the radio sends no tags. ``set_tuning`` then applies it.
        """
        if not (self._has_frequency_tag and is_frequency_mismatch(self.center_freq, center_freq)):
            self._deferred_freq = None
        elif center_freq != self._deferred_freq:
            self._deferred_freq = center_freq
            timeout_samples = min(_TAG_TIMEOUT_SAMPLES, round(_TAG_TIMEOUT_S * (self.sample_rate or 1e15)))
            self._timeout_offset = max(buffered_end_offset, self.next_sample_offset) + timeout_samples
        return self._deferred_freq is not None

    @property
    def is_retune_overdue(self) -> bool:
        """Whether the wait for the tag of a deferred retune has timed out."""
        return self._deferred_freq is not None and self.next_sample_offset >= self._timeout_offset

    def resolve_overdue_retune(self) -> StreamDiscontinuity:
        """Apply the deferred frequency if no tag was to be expected for it. Otherwise the radio has refused it."""
        requested_freq, self._deferred_freq = self._deferred_freq or 0.0, None
        offset_hz = requested_freq - self._tagged_values["center_freq"]
        if self._decimation > 1 and abs(offset_hz) < self._tagged_values["sample_rate"] / 2:
            self._filter_offset_hz = offset_hz  # the filter was retuned, not the radio
        # gr-uhd, which also sends rx_time, tags its start but by default not a retune by message.
        elif not self.hold_center_freq and (self._has_tagged_retune or not self._has_timestamps):
            self._log_warning(
                "refused",
                f"center_freq was set to {requested_freq:.10g} Hz, but no rx_freq tag confirmed the retune, so the "
                f"frequency remains {self.center_freq:.10g} Hz. Check the radio's tuning range. Only if it retunes "
                "without tags, set hold_center_freq",
            )
            with suppress(ValueError):  # the request then stays deferred, and its frames stay flagged
                self._apply_value("center_freq", self.center_freq or 0.0)
            return StreamDiscontinuity.NONE
        self._store_value("center_freq", requested_freq)
        return StreamDiscontinuity.RETUNE

    def process_tags(self, tags: Sequence[StreamTag]) -> StreamDiscontinuity:
        """Apply the ``tags`` of all channels on the next sample, and return the resulting discontinuity."""
        discontinuity = StreamDiscontinuity.NONE
        # The lost samples precede the tagged one, so they have the previous sample rate.
        counts = self._parse_tag_values(
            tags, SAMPLES_MISSING_KEY, partial(validation.validate_integer, SAMPLES_MISSING_KEY, low=-1, high=2**63)
        )
        if counts and counts[0]:
            self._add_gap(counts[0])
            discontinuity = StreamDiscontinuity.GAP
        for key, name in SETTING_NAME_BY_TAG_KEY.items():
            parse = partial(validation.validate_number, key, low=self._min_value_by_tag_key[key], high=1e15, unit="Hz")
            values = self._parse_tag_values(tags, key, parse)
            # gr-sdrplay3 tags only changes, so its first rate does not reveal a filter.
            if values and key == "rx_rate" and name not in self._tagged_values:
                self._detect_decimation(values[0])
            values = values or self._parse_tag_values(tags, _SDRPLAY_KEY_BY_TAG_KEY[key], parse)
            try:
                if values and self._apply_tagged_values(name, values):
                    discontinuity = StreamDiscontinuity.RETUNE
            except ValueError as error:
                self._log_ignored_tag(key, error)
        if offsets_hz := self._parse_tag_values(tags, FILTER_OFFSET_KEY, float):
            self._apply_filter_offset(offsets_hz[0])
            discontinuity = max(discontinuity, StreamDiscontinuity.GAP)
        # The timestamp is applied last, because its continuity check depends on the sample rate.
        times: list[Timestamp] = self._parse_tag_values(tags, "rx_time", parse_rx_time)
        self._has_timestamps |= bool(times)
        if times and not self.clock.set_timestamp(self.next_sample_offset, times[0]):
            discontinuity = max(discontinuity, StreamDiscontinuity.GAP)
        return discontinuity if self._has_started else StreamDiscontinuity.NONE

    def _parse_tag_values(self, tags: Sequence[StreamTag], key: str, parse: Callable[..., Any]) -> list[Any]:
        values = []
        for value in (value for _, tag_key, value in tags if tag_key == key):
            try:
                values.append(parse(value))
            except (TypeError, ValueError) as error:
                self._log_ignored_tag(key, error)
        return values

    def _add_gap(self, sample_count: int) -> None:
        """Advance the clock by ``sample_count`` of the radio's samples, or by the pause in arrivals if it is -1."""
        pause_s = self._wall_clock.pop_pause_s() if self._wall_clock else 0.0
        if self.sample_rate:
            duration_s = pause_s if sample_count < 0 else sample_count / (self.sample_rate * self._decimation)
            self.clock.add_gap(min(duration_s, _MAX_GAP_S))

    def _detect_decimation(self, tagged_rate: float) -> None:
        if self.sample_rate and is_decimated(tagged_rate, self.sample_rate):
            self._decimation = tagged_rate / self.sample_rate
            self._log_warning(
                "decimation",
                f"the rx_rate tag says {tagged_rate:.10g} Hz and sample_rate {self.sample_rate:.10g}, so a decimating "
                "filter is assumed, and sample_rate and center_freq hold. Without a filter, correct sample_rate",
            )

    def _apply_filter_offset(self, offset_hz: float) -> None:
        """Follow a retuned Frequency Xlating filter, if the radio's own frequency is known."""
        if self._decimation > 1 and "center_freq" in self._tagged_values and not self.hold_center_freq:
            try:
                self._apply_value("center_freq", self._tagged_values["center_freq"] + offset_hz)
                self._filter_offset_hz = offset_hz
            except ValueError as error:
                self._log_ignored_tag("freq", error)

    def _apply_tagged_values(self, name: str, tagged_values: list[float]) -> bool:
        """Apply the channels' ``tagged_values`` of the setting ``name``, and return whether they mark a retune."""
        current_value, previous_tag = self._values[name], self._tagged_values.get(name)
        # A radio that tunes its channels sequentially reports the old frequency for some of them.
        previous_value = current_value if previous_tag is None else previous_tag
        tag = next((tag for tag in tagged_values if is_frequency_mismatch(previous_value, tag)), tagged_values[0])
        is_tag_changed = is_frequency_mismatch(previous_tag, tag)
        do_channels_differ = any(is_frequency_mismatch(tag, other) for other in tagged_values)
        if name == "center_freq":
            self._apply_tagged_frequency(tag, previous_tag is None, is_tag_changed)
            self._has_frequency_tag, self._do_channels_differ = True, do_channels_differ
        else:
            self._apply_value(name, tag / self._decimation)
        was_awaiting_tag = name in self._settings_awaiting_tag
        self._tagged_values[name] = tag
        self._settings_awaiting_tag.discard(name)
        if do_channels_differ:
            self._settings_awaiting_tag.add(name)
            self._log_warning(
                "channels", f"the channels' tags at sample {self.next_sample_offset} differ in {name}: tune all alike"
            )
        is_changed = _CHANGE_PREDICATE_BY_SETTING[name](current_value, self._values[name])
        return is_tag_changed or is_changed or was_awaiting_tag

    def _apply_tagged_frequency(self, tag: float, is_first_tag: bool, is_tag_changed: bool) -> None:
        current_freq = self.center_freq
        if is_first_tag and self._decimation > 1 and current_freq is not None:
            self._filter_offset_hz = current_freq - tag
        center_freq = tag + self._filter_offset_hz
        is_changed = is_frequency_mismatch(current_freq, center_freq)
        if self.hold_center_freq:
            if is_tag_changed and self._deferred_freq is not None:
                self._store_value("center_freq", self._deferred_freq)
        elif is_changed or self._deferred_freq is None:  # a repeated tag neither confirms nor refuses a request
            self._apply_value("center_freq", center_freq)
        self._has_tagged_retune |= is_changed and is_tag_changed
        if is_changed and (is_first_tag or (self.hold_center_freq and is_tag_changed)):
            self._log_frequency_conflict(tag, self.center_freq if self.hold_center_freq else current_freq)

    def _apply_value(self, name: str, value: float) -> None:
        if self._on_tagged_setting:
            self._on_tagged_setting(name, value)
        self._store_value(name, value)

    def _store_value(self, name: str, value: float | None) -> None:
        self._values[name] = value
        if name == "sample_rate":
            self.clock.set_sample_rate(self.next_sample_offset, value or None)

    def _log_frequency_conflict(self, tagged_value: float, current_value: float | None) -> None:
        resolution = (
            "center_freq holds, because hold_center_freq is set"
            if self.hold_center_freq
            else "following the tag. If a frequency converter precedes the radio, set hold_center_freq"
        )
        self._log_warning(
            "contradiction",
            f"the rx_freq tag says {tagged_value:.10g} Hz and center_freq {current_value:.10g}: {resolution}",
        )

    def _log_ignored_tag(self, key: str, error: Exception) -> None:
        self._log_warning("tag", f"ignored the {key} tag at sample {self.next_sample_offset}: {error}")

    def _log_warning(self, kind: str, text: str) -> None:
        if self._logger:
            self._logger.log_warning(kind, text)
