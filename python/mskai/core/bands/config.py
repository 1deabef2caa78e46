"""Validation of the options `bands` and `resolution_hz`, and the STFT and subband layout that they imply."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import fft

from ...util import validation
from ..arrays.factory import Positions
from .subbands import (
    BINS_PER_SUBBAND,
    StftSegmentLayout,
    SubbandLayout,
    build_configured_subbands,
    build_uniform_subbands,
    get_segment_layout,
)

# Resource limit: bands per frame.
MAX_BANDS = 256

BandSpec = tuple[float, float]
BandsOption = Literal["auto"] | tuple[BandSpec, ...] | None

# Input limit, far above any radio frequency.
_MAX_FREQUENCY_HZ = 1e15
_BANDS_FORMAT = "None, 'auto' or a list of (freq_hz, bandwidth_hz) such as [(433.92e6, 12.5e3)]"
# Empirical: with fewer snapshots per subband, noise is as coherent as a signal.
_MIN_DETECTION_SNAPSHOTS = 4
# Empirical: range of the subband count. The maximum applies only to the default resolution.
_MIN_SUBBANDS = 8
_MAX_DEFAULT_SUBBANDS = 4096
# Resource limits per frame: samples of one STFT segment over all channels, and entries of all subband covariances.
_MAX_SEGMENT_SAMPLES = 2**24
_MAX_COVARIANCE_ENTRIES = 2**22
# Rounding tolerance, so that a width computed as sample_rate / n gives n subbands and not n + 1.
_ROUNDING_FACTOR = 1 - 1e-9


@dataclass(frozen=True)
class ChannelizerConfig:
    """Division of each frame of a stream into bands. Every `center_freq` is accepted, so a retune cannot fail.

    Attributes:
        bands: "auto" to detect signals, or (freq_hz, bandwidth_hz) pairs.
        resolution_hz: Maximum subband width, or None for a default that depends on `num_snapshots`.
        sample_rate: Samples per second. Required.
        center_freq: Tuned RF frequency in Hz, or None for baseband frequencies.
        num_snapshots: Samples per channel in one frame.
        num_channels: Number of receiver channels, M.
        remove_dc: Whether to discard the DC component of each segment. None discards only a significant frame mean.
        positions: Element (x, y, z) positions in wavelengths. If None, noise is assumed independent between channels.

    Raises:
        ValueError: `bands` or `sample_rate` is missing, or the resolution exceeds the frame length or memory limit.
    """

    bands: BandsOption
    resolution_hz: float | None
    sample_rate: float | None
    center_freq: float | None
    num_snapshots: int
    num_channels: int
    remove_dc: bool | None = False
    positions: Positions | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", check_bands(self.bands))
        object.__setattr__(self, "resolution_hz", check_resolution(self.resolution_hz))
        if self.bands is None:
            raise ValueError("bands must be 'auto' or a list for channelization, got None")
        if not self.sample_rate:
            raise ValueError(f"bands needs the sample rate, got {self.sample_rate}: give sample_rate in Hz")
        _ = self.subband_count

    @property
    def has_configured_bands(self) -> bool:
        """Whether `bands` is a list and not "auto"."""
        return self.bands != "auto"

    @cached_property
    def in_span_bands(self) -> np.ndarray:
        """The (freq_hz, bandwidth_hz) of configured bands whose center is in the tuned span, shape (B, 2)."""
        return np.array([band for band in self._configured_bands if self._is_in_span(band)]).reshape(-1, 2)

    @property
    def out_of_span_bands(self) -> tuple[BandSpec, ...]:
        """Configured bands that are skipped because their center is outside the tuned span."""
        return tuple(band for band in self._configured_bands if not self._is_in_span(band))

    @property
    def tuned_freq_hz(self) -> float:
        """RF frequency of baseband 0 Hz, or 0 if unknown."""
        return self.center_freq or 0.0

    @property
    def span_hz(self) -> float:
        """Bandwidth of the stream, which equals the sample rate."""
        return self.sample_rate or math.nan

    @property
    def subband_width_hz(self) -> float:
        """Effective frequency resolution."""
        return self.span_hz / self.subband_count

    @property
    def bin_width_hz(self) -> float:
        """Spacing of the FFT bins."""
        return self.subband_width_hz / BINS_PER_SUBBAND

    @cached_property
    def subband_count(self) -> int:
        """Number of uniform subbands across the span."""
        min_width_hz = min((width for _, width in self._configured_bands), default=math.inf)
        required_count = self._compute_subband_count(min_width_hz, f"a band {min_width_hz:g} Hz wide", "widen it")
        if self.resolution_hz is not None:
            requested_count = self._compute_subband_count(
                self.resolution_hz, f"a resolution_hz of {self.resolution_hz:g}", "raise resolution_hz"
            )
        else:
            requested_count = self._compute_default_subband_count(required_count)
        if not self.has_configured_bands and self.num_snapshots < (
            min_snapshots := _MIN_SUBBANDS * _MIN_DETECTION_SNAPSHOTS
        ):
            raise ValueError(
                validation.format_argument_error(
                    "num_snapshots", self.num_snapshots, f"at least {min_snapshots} to find bands"
                )
            )
        count = max(required_count, requested_count, _MIN_SUBBANDS)
        # An even count puts a subband edge at 0 Hz.
        return 2 * fft.next_fast_len(math.ceil(count / 2), real=True)

    @cached_property
    def segment_layout(self) -> StftSegmentLayout:
        """Division of a frame into STFT segments."""
        return get_segment_layout(self.num_snapshots, self.subband_count)

    @cached_property
    def subband_layout(self) -> SubbandLayout:
        """Division of the FFT bins into subbands."""
        if not self.has_configured_bands:
            return build_uniform_subbands(self.segment_layout)
        bands_bins = (self.in_span_bands - [self.tuned_freq_hz, 0]) / self.bin_width_hz
        return build_configured_subbands(
            self.segment_layout, bands_bins[:, 0], bands_bins[:, 1], _MAX_COVARIANCE_ENTRIES // self.num_channels**2
        )

    @property
    def _configured_bands(self) -> tuple[BandSpec, ...]:
        return self.bands if isinstance(self.bands, tuple) else ()

    @property
    def _max_subband_count(self) -> int:
        max_count = _MAX_SEGMENT_SAMPLES // (BINS_PER_SUBBAND * self.num_channels)
        return (
            max_count if self.has_configured_bands else min(max_count, _MAX_COVARIANCE_ENTRIES // self.num_channels**2)
        )

    def _is_in_span(self, band: BandSpec) -> bool:
        return abs(band[0] - self.tuned_freq_hz) <= self.span_hz / 2

    def _compute_default_subband_count(self, required_count: int) -> int:
        """Compute the default count, where the narrowest configured band needs `required_count` subbands."""
        # The square root gives longer frames both finer subbands and more snapshots per subband.
        balanced_count = min(4 * math.sqrt(self.num_snapshots), self.num_snapshots / 16, _MAX_DEFAULT_SUBBANDS)
        # Four subbands per band give sharp band edges, unless the tapers would then cover much of the frame.
        oversampled_count = min(
            _floor_to_power_of_two(8 * required_count - 1), _floor_to_power_of_two(self.num_snapshots / 8)
        )
        return min(
            max(_floor_to_power_of_two(balanced_count), oversampled_count),
            _floor_to_power_of_two(self._max_subband_count),
        )

    def _compute_subband_count(self, width_hz: float, subject: str, remedy: str) -> int:
        """Compute the count for subbands of at most `width_hz`. `subject` and `remedy` are parts of the error text."""
        count = max(1, math.ceil(self.span_hz / width_hz * _ROUNDING_FACTOR))
        min_snapshots = 1 if self.has_configured_bands else _MIN_DETECTION_SNAPSHOTS
        max_count_for_frame = max(1, self.num_snapshots // min_snapshots)
        min_width_text = _format_rounded_up(self.span_hz / min(self._max_subband_count, max_count_for_frame))
        if count > self._max_subband_count:
            raise ValueError(
                f"{subject} needs too much memory with {self.num_channels} channels at {self.span_hz:g} samples a"
                f" second: {remedy} to {min_width_text} Hz, or lower the sample rate"
            )
        if count > max_count_for_frame:
            raise ValueError(
                f"a frame of {self.num_snapshots} samples is too short for {subject} at {self.span_hz:g} samples a"
                f" second: {remedy} to {min_width_text} Hz, or raise num_snapshots to {count * min_snapshots}"
            )
        return count


def check_bands(value: Any) -> BandsOption:
    """Validate and normalize the option `bands`.

    Args:
        value: None, "auto", or a sequence of (freq_hz, bandwidth_hz) pairs.

    Returns:
        None, "auto", or a sorted tuple of distinct pairs.

    Raises:
        TypeError: `value` has none of these forms.
        ValueError: `value` is another string, is empty, exceeds MAX_BANDS, or contains a number out of range.
    """
    if value is None:
        return None
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(validation.format_argument_error("bands", value, _BANDS_FORMAT))
        return "auto"
    if not _is_sequence(value) or not all(_is_sequence(band) and len(band) == 2 for band in value):
        raise TypeError(validation.format_argument_error("bands", value, _BANDS_FORMAT))
    if not len(value):
        raise ValueError("bands is an empty list: specify at least one band, or use None for the full bandwidth")
    if len(value) > MAX_BANDS:
        raise ValueError(f"bands lists {len(value)} bands, and the limit is {MAX_BANDS}: list fewer, or use 'auto'")
    return tuple(sorted({_check_band(*band) for band in value}))


def check_resolution(value: Any) -> float | None:
    """Validate the option `resolution_hz`.

    Args:
        value: Subband width in Hz, or None for the default.

    Returns:
        The width as a float, or None.

    Raises:
        TypeError: `value` is not a number.
        ValueError: `value` is outside 1e-9 to 1e15 Hz.
    """
    return None if value is None else validation.validate_number("resolution_hz", value, 1e-9, _MAX_FREQUENCY_HZ, "Hz")


def _is_sequence(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _check_band(freq_hz: Any, bandwidth_hz: Any) -> BandSpec:
    return (
        validation.validate_number("each freq_hz in bands", freq_hz, -_MAX_FREQUENCY_HZ, _MAX_FREQUENCY_HZ, "Hz"),
        validation.validate_number("each bandwidth_hz in bands", bandwidth_hz, 1e-9, _MAX_FREQUENCY_HZ, "Hz"),
    )


def _floor_to_power_of_two(limit: float) -> int:
    """Return the largest power of two that does not exceed `limit`, but at least 1."""
    return 1 << (max(1, int(limit)).bit_length() - 1)


def _format_rounded_up(value: float) -> str:
    """Format `value` rounded up to three significant digits, so that a suggested minimum is itself valid."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"{math.ceil(value / unit) * unit:g}"
