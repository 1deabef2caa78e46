"""Detection of emitters that share a frequency in equal time slots, as in a fox hunt."""

import math

import numpy as np

from .observations import Observations

# Empirical (benchmarks/locating.py foxes and city).
# An azimuth step is a change of this size in the mean phasor of this many reports. 0.25 is about 15 degrees.
_MIN_STEP_SIZE, _STEP_WINDOW_LENGTH = 0.25, 3
# The mean resultant length of the steps' phases within a slot. It is 1 if all steps are at slot boundaries.
_MIN_STEP_COHERENCE = 0.5
# Every harmonic of the slot rate is equally coherent, so the spectrum is weighted by this power of the frequency.
_HARMONIC_WEIGHT_EXPONENT = -0.2
_MIN_SLOT_COUNT = 4
# Resource limits: the time bins of the spectrum, and its zero-padding factor.
_BIN_COUNT, _PADDING_FACTOR = 4096, 16


def detect_time_slots(observations: Observations) -> np.ndarray | None:
    """Return each bearing's time in slots, shape (N,), or None if the azimuth has no periodic steps.

    The integer part is the slot index.
    """
    starts = observations.frame_starts[np.argsort(observations.times_s[observations.frame_starts])]
    times_s = observations.times_s - observations.times_s.min()
    kernel = np.repeat([1, -1], _STEP_WINDOW_LENGTH) / _STEP_WINDOW_LENGTH
    is_step = np.abs(np.convolve(np.exp(1j * observations.azimuths[starts]), kernel, "valid")) > _MIN_STEP_SIZE
    if not (is_step.any() and times_s.any()):
        return None
    step_times_s = np.convolve(times_s[starts], np.abs(kernel) / 2, "valid")[is_step]
    counts = np.histogram(step_times_s, _BIN_COUNT, (0, times_s.max()))[0]
    spectrum = np.fft.rfft(counts / counts.sum(), _PADDING_FACTOR * _BIN_COUNT)
    indices = np.arange(_MIN_SLOT_COUNT * _PADDING_FACTOR, len(spectrum))
    peak = indices[np.argmax(np.abs(spectrum[indices]) * indices**_HARMONIC_WEIGHT_EXPONENT)]
    if abs(spectrum[peak]) < _MIN_STEP_COHERENCE:
        return None
    return np.asarray(times_s / times_s.max() * peak / _PADDING_FACTOR + np.angle(spectrum[peak]) / math.tau)
