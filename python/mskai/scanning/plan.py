"""Selection of the center frequencies that cover a list of channels or a frequency range."""

import math
from typing import Any

import numpy as np

from ..messages.band import Band
from ..signals.monitoring import PASSBAND_FRACTION
from ..util import validation

# Input limit, far beyond any radio.
MAX_FREQUENCY_HZ = 1e12
# Resource limit on both the channel count and the tuning count.
_MAX_COUNT = 5000
# Empirical: the distance from DC that keeps LO leakage out of a 25 kHz channel, within limits set by the sample rate.
_MIN_DC_GUARD_HZ, _MIN_DC_GUARD_FRACTION, _MAX_DC_GUARD_FRACTION = 12.5e3, 0.01, 0.1
# The 6.25, 12.5 and 25 kHz channel rasters are multiples of this.
_RASTER_HZ = 6250.0
# Derived: from this sample rate, a shift by _RASTER_HZ / 2 is at most 2.5% of the span.
_MIN_RASTER_SAMPLE_RATE_HZ = 20 * _RASTER_HZ


class ScanPlan:
    """The tunings of one sweep. The arguments are those of the `scanner` block, which documents them.

    Attributes:
        sample_rate: Sample rate in Hz.
        tunings_hz: Center frequencies in ascending order.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range, or not exactly one of a list and a range is given.
    """

    def __init__(self, sample_rate: float, frequencies_hz: Any, start_hz: float | None, stop_hz: float | None) -> None:
        self.sample_rate = validation.validate_number("sample_rate", sample_rate, 1, MAX_FREQUENCY_HZ, "Hz")
        self._max_offset_hz = PASSBAND_FRACTION * self.sample_rate
        self._dc_guard_hz = float(
            np.clip(_MIN_DC_GUARD_HZ, _MIN_DC_GUARD_FRACTION * sample_rate, _MAX_DC_GUARD_FRACTION * sample_rate)
        )
        if (frequencies_hz is None) == (start_hz is None and stop_hz is None):
            raise ValueError(
                "give either frequencies_hz, or start_hz and stop_hz, not "
                + ("neither" if frequencies_hz is None else "both")
            )
        if frequencies_hz is None:
            low_hz = self._validate_frequency("start_hz", start_hz)
            high_hz = validation.validate_number("stop_hz", stop_hz, low_hz, MAX_FREQUENCY_HZ, "Hz")
            self._lower_edges_hz, self._upper_edges_hz = np.array([low_hz]), np.array([high_hz])
            self.tunings_hz = self._cover_range(low_hz, high_hz)
            return
        channels_hz = validation.validate_numbers("frequencies_hz", frequencies_hz, 0, MAX_FREQUENCY_HZ, "Hz")
        validation.validate_integer("the length of frequencies_hz", len(channels_hz), 1, _MAX_COUNT)
        self._validate_frequency("each of frequencies_hz", min(channels_hz))
        self._lower_edges_hz = self._upper_edges_hz = np.unique(channels_hz)
        self.tunings_hz = self._cover_channels(self._lower_edges_hz)

    def select_tuning(self, freq_hz: Any) -> float:
        """Return a center frequency that receives `freq_hz`, preferring a planned one, which may have a calibration.

        Raises:
            TypeError: `freq_hz` is not a number.
            ValueError: `freq_hz` is out of range.
        """
        freq_hz = self._validate_frequency("hold", freq_hz)
        for tuning_hz in sorted(self.tunings_hz, key=lambda tuning_hz: abs(tuning_hz - freq_hz)):
            if tuning_hz == freq_hz or self._dc_guard_hz <= abs(tuning_hz - freq_hz) <= self._max_offset_hz:
                return tuning_hz
        return self._cover_channels(np.array([freq_hz]))[0]

    def is_scanned(self, band: Band) -> bool:
        """Test whether `band` overlaps the range, or is within half the DC guard of a listed channel."""
        radius_hz = (band.width_hz + self._dc_guard_hz) / 2
        index = np.searchsorted(self._upper_edges_hz, band.centre_hz - radius_hz)
        return bool(index < len(self._lower_edges_hz) and self._lower_edges_hz[index] <= band.centre_hz + radius_hz)

    def _validate_frequency(self, name: str, value: Any) -> float:
        # The lower limit also rejects most values that were given in MHz.
        return validation.validate_number(name, value, self._dc_guard_hz, MAX_FREQUENCY_HZ, "Hz")

    def _cover_range(self, low_hz: float, high_hz: float) -> list[float]:
        """Divide the range equally, and move each center halfway between two raster channels."""
        count = max(1, math.ceil((high_hz - low_hz) / (2 * self._max_offset_hz)))
        validation.validate_integer("the number of tunings from start_hz to stop_hz", count, 1, _MAX_COUNT)
        centers_hz = low_hz + (np.arange(count) + 0.5) * (high_hz - low_hz) / count
        if high_hz > low_hz and self.sample_rate >= _MIN_RASTER_SAMPLE_RATE_HZ:
            centers_hz = (centers_hz // _RASTER_HZ + 0.5) * _RASTER_HZ
        return list(map(float, centers_hz))

    def _cover_channels(self, remaining_hz: np.ndarray) -> list[float]:
        """Cover sorted channels greedily, from the lowest.

        Each center covers the longest run of remaining channels. Ties go to the largest channel count, and then to the
        largest distance from DC and the span's edges.
        """
        step_hz = 10.0 ** math.floor(math.log10(self.sample_rate / 250))
        step_count = math.ceil(self._max_offset_hz / step_hz)
        tunings_hz = []
        while len(remaining_hz):
            centers_hz = step_hz * (round(remaining_hz[0] / step_hz) + np.arange(step_count, -step_count - 1, -1))
            nearby_count = np.searchsorted(remaining_hz, remaining_hz[0] + self.sample_rate)
            offsets_hz = np.abs(remaining_hz[:nearby_count] - centers_hz[:, None])
            margins_hz = np.minimum(offsets_hz - self._dc_guard_hz, self._max_offset_hz - offsets_hz)
            is_covered = (margins_hz >= 0) & (centers_hz[:, None] > 0)
            run_lengths = np.logical_and.accumulate(is_covered, axis=1).sum(1)
            min_margins_hz = np.where(is_covered, margins_hz, np.inf).min(1)
            best_index = np.lexsort((-min_margins_hz, -is_covered.sum(1), -run_lengths))[0]
            tunings_hz.append(float(centers_hz[best_index]))
            remaining_hz = np.delete(remaining_hz, np.flatnonzero(is_covered[best_index]))
        return sorted(tunings_hz)
