"""Reading of stream tags from all inputs of a block, and forwarding of tags through the calibrator."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import pmt
from gnuradio import gr

from ...messages.tags import CALIBRATION_STATE_KEY, FILTER_OFFSET_KEY, SAMPLES_MISSING_KEY, StreamTag
from ...stream.calibration import correction_tag
from ...stream.calibration.procedure import CALIBRATOR_TAG_KEYS
from ...util.rate_limit import RateLimitedLogger
from . import pmt_reader

# Resource limit: timestamps remembered for duplicate detection.
_MAX_CACHED_TIMESTAMPS = 4096
# Derived: half of 61.44 MS/s, the highest sample rate of common radios.
_MAX_FILTER_OFFSET_HZ = 30.72e6
# The tags of an upstream calibrator do not describe the output of this one.
_DROPPED_KEYS = [pmt.intern(key) for key in (CALIBRATION_STATE_KEY, correction_tag.CORRECTION_TAG_KEY)]
# These tags apply to all channels at once, and output sample k corresponds to input sample k of channel 0.
_UNSHIFTED_KEYS = [pmt.intern(key) for key in CALIBRATOR_TAG_KEYS]


class TagReader:
    """Reads the input tags of ``block`` that have one of ``keys``, and converts them to Python values.

    A tag that cannot be converted is dropped, with a warning to ``logger`` if one is given.
    """

    def __init__(self, block: gr.basic_block, keys: Iterable[str], logger: RateLimitedLogger | None = None) -> None:
        self._block, self._logger = block, logger
        self._keys = frozenset(keys)
        self._num_channels = block.input_signature().max_streams()
        self._first_channel_by_timestamp: dict[str, int] = {}
        self.reset()

    def reset(self) -> None:
        """Start a new stream."""
        self._first_channel_by_timestamp.clear()
        self._gap_channel: int | None = None

    def read_tags(self, sample_count: int) -> list[StreamTag]:
        """Return the tags on the next ``sample_count`` input samples, sorted by offset and then by channel."""
        if len(self._first_channel_by_timestamp) > _MAX_CACHED_TIMESTAMPS:
            self._first_channel_by_timestamp.clear()
        tags = []
        for channel in range(self._num_channels):
            for tag in self._block.get_tags_in_window(channel, 0, sample_count):
                key = decode_tag_key(tag.key)
                if key not in self._keys:
                    continue
                try:
                    value = pmt_reader.convert_pmt_to_python(tag.value)
                except ValueError as error:
                    if self._logger:
                        self._logger.log_warning("tag", f"ignored the {key} tag at sample {tag.offset}: {error}")
                    continue
                if key == "rx_time" and self._is_duplicate_timestamp(value, channel):
                    continue
                if key == SAMPLES_MISSING_KEY and self._is_duplicate_gap(channel):
                    continue
                if key == "freq" and _is_filter_offset(tag.srcid, value):
                    key = FILTER_OFFSET_KEY
                tags.append((tag.offset, key, value))
        return sorted(tags, key=lambda tag: tag[0])

    def _is_duplicate_gap(self, channel: int) -> bool:
        """Return whether another channel reports the gaps. Channel delays put their copies at different offsets."""
        if self._gap_channel is None:
            self._gap_channel = channel
        return channel != self._gap_channel

    def _is_duplicate_timestamp(self, timestamp: Any, channel: int) -> bool:
        """Return whether an ``rx_time`` tag repeats that of another channel. A tag on channel 0 never does.

        Channel delays put the copies of a timestamp at different offsets, where each would be detected as a gap.
        """
        first_channel = self._first_channel_by_timestamp.setdefault(repr(timestamp), channel)
        return channel not in (0, first_channel)


def _is_filter_offset(source_id: Any, value: Any) -> bool:
    """Return whether a ``freq`` tag is from a Frequency Xlating filter, which signs it, and not from gr-sdrplay3."""
    return pmt.is_symbol(source_id) and isinstance(value, float) and abs(value) < _MAX_FILTER_OFFSET_HZ


def decode_tag_key(key: Any) -> str:
    """Return the name of a tag's key, or an empty string if it is not a valid symbol."""
    try:
        return pmt.symbol_to_string(key) if pmt.is_symbol(key) else ""
    except UnicodeDecodeError:
        return ""


class TagForwarder:
    """Queues the input tags of ``block`` until their samples are output. Offsets count from the start of a run."""

    def __init__(self, block: gr.basic_block, num_channels: int) -> None:
        self._block = block
        self._shifted_tags: list[deque[tuple[int, Any]]] = [deque() for _ in range(num_channels)]
        self._unshifted_tags: list[deque[tuple[int, Any]]] = [deque() for _ in range(num_channels)]

    def read_input_tags(self, start_offset: int, sample_count: int) -> None:
        """Queue the tags on the next ``sample_count`` input samples, which start at ``start_offset``."""
        for channel in range(len(self._shifted_tags)):
            for tag in sorted(self._block.get_tags_in_window(channel, 0, sample_count), key=lambda tag: tag.offset):
                if _is_key_in(tag.key, _DROPPED_KEYS):
                    continue
                queues = self._unshifted_tags if _is_key_in(tag.key, _UNSHIFTED_KEYS) else self._shifted_tags
                queues[channel].append((start_offset + tag.offset - self._block.nitems_read(channel), tag))

    def write_output_tags(self, start_offset: int, sample_count: int, delays: Sequence[int]) -> None:
        """Write the queued tags of the next output samples.

        Args:
            start_offset: Offset of the first output sample.
            sample_count: Number of output samples.
            delays: Delay removed from each channel, in samples.
        """
        for channel, delay in enumerate(delays):
            for queue, shift in (self._unshifted_tags[channel], 0), (self._shifted_tags[channel], delay):
                while queue and queue[0][0] - shift < start_offset + sample_count:
                    offset, tag = queue.popleft()
                    # The first samples of a delayed channel are dropped, so their tags move to its first output sample.
                    output_offset = self._block.nitems_written(channel) + max(0, offset - shift - start_offset)
                    self._block.add_item_tag(channel, output_offset, tag.key, tag.value, tag.srcid)


def _is_key_in(key: Any, keys: list[Any]) -> bool:
    return any(pmt.eq(key, candidate) for candidate in keys)
