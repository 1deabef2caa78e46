"""Conditions that hold over intervals of sample offsets."""

from bisect import bisect_left


class SampleIntervalFlag:
    """A condition that switches on and off along the stream.

    Only the end of the latest interval is stored, so each frame must be queried as soon as it is complete.
    """

    def __init__(self) -> None:
        self.is_active = False
        self._end_offset = 0

    def set_active(self, offset: int, is_active: bool) -> None:
        """Set whether the condition holds from sample ``offset`` on."""
        if self.is_active and not is_active:
            self.extend_interval(offset)
        self.is_active = is_active

    def extend_interval(self, end_offset: int) -> None:
        """Flag the samples before ``end_offset``, regardless of ``is_active``."""
        self._end_offset = max(self._end_offset, end_offset)

    def count_overlapping_frames(self, offsets: range) -> int:
        """Count the leading frames, of those that start at ``offsets``, that contain flagged samples."""
        return len(offsets) if self.is_active else bisect_left(offsets, self._end_offset)
