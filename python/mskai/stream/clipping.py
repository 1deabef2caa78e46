"""Detection and tagging of samples at which a receiver clipped."""

import math
from collections.abc import Sequence

import numpy as np

from ..messages.tags import StreamTag

CLIPPED_TAG_KEY = "clipped"
# Empirical: covers several float32 roundings of a sample at full scale.
_FULL_SCALE_TOLERANCE = 1e-5
# Derived: a power of two is a nominal full scale, of which an 8-bit receiver's highest code is as little as 127/128.
_MIN_HIGHEST_CODE_RATIO = 127 / 128
# Resource limit: minimum length of a tagged interval. One tag per clipped sample would overload downstream blocks.
_HOLD_SAMPLES = 8192


@np.errstate(all="ignore")
def find_clipped_indices(
    rows: Sequence[np.ndarray] | np.ndarray,
    full_scale: float,
    factors: Sequence[complex] | None = None,
    use_magnitude: bool = False,
) -> np.ndarray:
    """Find the samples at which any channel reaches full scale.

    Args:
        rows: Complex samples, shape (M, N).
        full_scale: Value of I or Q at which the receiver clips.
        factors: Complex factor to apply to each row before the comparison, or None for 1.
        use_magnitude: Compare the magnitude instead of I and Q.

    Returns:
        Sample indices in ascending order.
    """
    is_nominal = math.log2(full_scale).is_integer()
    limit = full_scale * (_MIN_HIGHEST_CODE_RATIO if is_nominal else 1) * (1 - _FULL_SCALE_TOLERANCE)
    clipped_indices = []
    for row, factor in zip(rows, factors or [1] * len(rows), strict=True):
        samples = np.ascontiguousarray(row, np.complex64)
        components = samples.view(np.float32)
        peak = max(components.max(initial=0), -components.min(initial=0))
        max_gain = math.sqrt(2) * abs(factor) if use_magnitude else abs(factor.real) + abs(factor.imag)
        if peak * max_gain < limit:
            continue  # fast path: no sample can reach the limit
        received = samples * np.complex64(factor)
        magnitudes = np.abs(received) if use_magnitude else np.maximum(np.abs(received.real), np.abs(received.imag))
        clipped_indices.append(np.flatnonzero(magnitudes >= limit))
    return np.unique(np.concatenate(clipped_indices)) if clipped_indices else np.empty(0, int)


class ClippingTagger:
    """Generates ``clipped`` tags: True at the first clipped sample, and False ``_HOLD_SAMPLES`` after the last."""

    def __init__(self) -> None:
        self._release_offset: int | None = None

    def generate_tags(self, offsets: np.ndarray, stop_offset: int) -> list[StreamTag]:
        """Return the tags before ``stop_offset``, for the ascending ``offsets`` clipped since the previous call."""
        tags: list[StreamTag] = []
        for run in np.split(offsets, np.flatnonzero(np.diff(offsets) > _HOLD_SAMPLES) + 1) if len(offsets) else ():
            first = int(run[0])
            tags += self._generate_release_tag(first)
            if self._release_offset is None:
                tags.append((first, CLIPPED_TAG_KEY, True))
            self._release_offset = int(run[-1]) + _HOLD_SAMPLES
        return tags + self._generate_release_tag(stop_offset)

    def _generate_release_tag(self, offset: int) -> list[StreamTag]:
        release_offset = self._release_offset
        if release_offset is None or release_offset >= offset:
            return []
        self._release_offset = None
        return [(release_offset, CLIPPED_TAG_KEY, False)]
