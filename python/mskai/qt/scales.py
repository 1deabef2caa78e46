"""The display's angle and frequency scales, and its number formats. Does not import Qt."""

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

MINUS_SIGN = "\N{MINUS SIGN}"
DEGREE_SIGN = "\N{DEGREE SIGN}"
COVERAGE_FACTOR = 2  # standard deviations in each drawn or written interval; derived: about 95% of a Gaussian

_COMPASS_POINTS = {0: "N", 90: "E", 180: "S", 270: "W"}


class AngleScale(Enum):
    """A clockwise angle scale with 0 at the top. The value is its range in degrees."""

    HALF_CIRCLE = -90, 90
    FULL_CIRCLE = -180, 180
    COMPASS = 0, 360

    def __init__(self, min_deg: int, max_deg: int) -> None:
        self.min_deg, self.max_deg = min_deg, max_deg
        self.is_full_circle = max_deg - min_deg == 360

    def format_angle(self, angle_deg: float, decimals: int = 1) -> str:
        """Format `angle_deg` with a degree sign: in [0, 360) on the compass, and signed otherwise."""
        rounded = round(angle_deg, decimals)
        if self is AngleScale.COMPASS:
            return f"{rounded % 360:.{decimals}f}{DEGREE_SIGN}"
        return format_signed(rounded, decimals) + DEGREE_SIGN

    def format_tick(self, angle_deg: int) -> str:
        """Format a tick label: a cardinal point on the compass, or else integer degrees."""
        if self is AngleScale.COMPASS and angle_deg % 90 == 0:
            return _COMPASS_POINTS[angle_deg % 360]
        return self.format_angle(angle_deg, 0)


class FrequencyScale(NamedTuple):
    """A frequency range, and the resolution that its labels need."""

    low_hz: float
    high_hz: float
    resolution_hz: float

    @classmethod
    def from_extent(cls, low_hz: float, high_hz: float, min_bandwidth_hz: float) -> "FrequencyScale":
        """Cover `low_hz` to `high_hz` with a margin, and round the limits so that jitter rarely moves them."""
        span_hz = max(high_hz - low_hz, 4 * min_bandwidth_hz, 10.0)
        centre_hz, half_span_hz = (low_hz + high_hz) / 2, 0.52 * span_hz
        step_hz = compute_tick_step(span_hz / 12)
        start_hz, stop_hz = (
            math.floor((centre_hz - half_span_hz) / step_hz) * step_hz,
            math.ceil((centre_hz + half_span_hz) / step_hz) * step_hz,
        )
        return cls(start_hz, stop_hz, min(1e3, compute_tick_step(max(min_bandwidth_hz, 10.0) / 10)))

    @property
    def unit(self) -> str:
        """The unit of the labels."""
        return "MHz" if self._unit_hz == 1e6 else "kHz"

    @property
    def _unit_hz(self) -> float:
        return 1e6 if self.low_hz >= 1e6 or max(-self.low_hz, self.high_hz) >= 1e7 else 1e3

    def format_frequency(self, freq_hz: float, step_hz: float | None = None) -> str:
        """Format `freq_hz` in `unit`, to a resolution of `step_hz`. A baseband scale is signed."""
        decimals = max(0, math.ceil(math.log10(self._unit_hz / (step_hz or self.resolution_hz)) - 1e-9))
        text = format_signed(freq_hz / self._unit_hz, decimals)
        return text if self.low_hz < 0 else text.lstrip("+")

    def compute_ticks(self, max_tick_count: float) -> list[tuple[float, str]]:
        """Return about `max_tick_count` or fewer ticks, each as its frequency in hertz and its label."""
        step_hz = compute_tick_step((self.high_hz - self.low_hz) / max(max_tick_count, 3))
        indices = range(math.ceil(self.low_hz / step_hz), math.floor(self.high_hz / step_hz) + 1)
        return [(index * step_hz, self.format_frequency(index * step_hz, step_hz)) for index in indices]


def compute_tick_step(min_step: float) -> float:
    """Return the smallest value of the 1-2-5 series that is at least `min_step`."""
    decade = 10.0 ** math.floor(math.log10(min_step))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= min_step)


def format_signed(value: float, decimals: int = 0) -> str:
    """Format `value` with an explicit sign, unless it rounds to zero."""
    rounded = round(value, decimals)
    sign = "+" if rounded > 0 else MINUS_SIGN if rounded < 0 else ""
    return f"{sign}{abs(rounded):.{decimals}f}"


def format_uncertainty(uncertainty_deg: float) -> str:
    """Format the 95% interval of the standard deviation `uncertainty_deg`, or return "" if it is NaN."""
    if not uncertainty_deg >= 0:
        return ""
    half_width_deg = min(COVERAGE_FACTOR * uncertainty_deg, 180)
    decimals = 0 if half_width_deg >= 9.95 else 1 if half_width_deg >= 0.095 else 2
    return f"\N{PLUS-MINUS SIGN}{max(half_width_deg, 0.01):.{decimals}f}{DEGREE_SIGN}"


def format_elevation(elevation_deg: float) -> str:
    """Format an elevation as degrees up or down, or return "" if it is NaN."""
    if math.isnan(elevation_deg):
        return ""
    return f"{abs(elevation_deg):.0f}{DEGREE_SIGN} {'down' if round(elevation_deg) < 0 else 'up'}"


def format_decibels(level_db: float) -> str:
    """Format `level_db` in integer decibels, or return "" if it is not finite."""
    return f"{format_signed(level_db).lstrip('+')} dB" if math.isfinite(level_db) else ""


def format_flags(names: Sequence[str]) -> str:
    """Join flags or status reasons with commas, and replace their underscores by spaces."""
    return ", ".join(names).replace("_", " ")
