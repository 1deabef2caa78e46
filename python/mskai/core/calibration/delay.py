"""Per-channel time shifts by an integer or fractional number of samples.

No filter can apply a fractional delay at the Nyquist frequency. An attempt would distort the band edges differently on
each channel, which the estimator would detect as an additional source. All channels therefore pass through the same
low-pass filter, a Kaiser-windowed sinc whose stopband starts below Nyquist, sampled at each channel's fractional
offset.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

# Resource limit: bounds the history buffer of a corrector.
MAX_DELAY_SAMPLES = 2**16
# Derived: the cutoff minus half the transition width. The interpolator is flat up to this frequency.
PASSBAND_EDGE_CYCLES_PER_SAMPLE = 0.4

# Empirical filter design: 41 taps, whose transition band extends from about 0.4 to 0.5 cycles per sample.
FILTER_HALF_LENGTH = 20
_CUTOFF_CYCLES_PER_SAMPLE = 0.45
_KAISER_BETA = 6.0
# Empirical: block length of the overlap-save convolution.
_FFT_SIZE = 512
# Derived: the filter length minus 1, and the number of output samples per block.
_OVERLAP_SAMPLES = 2 * FILTER_HALF_LENGTH
_HOP_SAMPLES = _FFT_SIZE - _OVERLAP_SAMPLES
# Resource limit: samples filtered at a time, summed over all channels.
_MAX_CHUNK_SAMPLES = 2**18


def has_fractional_shift(shifts: np.ndarray) -> bool:
    """Return whether any of the (M,) ``shifts``, in samples, is not an integer and so needs the interpolator."""
    return bool((shifts != np.round(shifts)).any())


def compute_shift_margins(shifts: np.ndarray) -> tuple[int, int]:
    """Compute the input margins that ``advance_channels`` needs.

    Args:
        shifts: Advance of each channel in samples, shape (M,).

    Returns:
        The number of samples read before the start, and after the end, of the output interval.
    """
    integer_shifts = np.round(shifts)
    margin = FILTER_HALF_LENGTH if has_fractional_shift(shifts) else 0
    return max(0, margin - int(integer_shifts.min())), max(0, margin + int(integer_shifts.max()))


def compute_interpolator_taps(fraction: float) -> np.ndarray:
    """Compute the taps of a Kaiser-windowed sinc interpolator.

    Args:
        fraction: Offset in samples, from -0.5 to 0.5.

    Returns:
        The weights of x[n - FILTER_HALF_LENGTH] ... x[n + FILTER_HALF_LENGTH] whose sum is x(n + fraction).
    """
    distance = np.arange(-FILTER_HALF_LENGTH, FILTER_HALF_LENGTH + 1) - fraction
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (distance / (FILTER_HALF_LENGTH + 0.5)) ** 2)) / np.i0(_KAISER_BETA)
    return 2 * _CUTOFF_CYCLES_PER_SAMPLE * np.sinc(2 * _CUTOFF_CYCLES_PER_SAMPLE * distance) * window


def advance_channels(samples: np.ndarray, shifts: np.ndarray, start: int, sample_count: int) -> np.ndarray:
    """Advance each channel in time: y[m, n] = samples[m](start + n + shifts[m]).

    Integer shifts copy samples exactly. If any shift is fractional, every channel is limited to the central 90% of the
    band.

    Args:
        samples: Complex input, shape (M, N), including the margins from ``compute_shift_margins``.
        shifts: Advance of each channel in samples, shape (M,).
        start: Input index of the first output sample at zero shift.
        sample_count: Number of output samples per channel.

    Returns:
        A new complex64 array, shape (M, sample_count).
    """
    shifted = np.empty((len(samples), sample_count), np.complex64)
    FractionalDelayFilter(shifts, np.ones(len(samples))).write_output(samples, start, shifted)
    return shifted


class FractionalDelayFilter:
    """Reusable form of ``advance_channels`` that also scales each channel.

    Args:
        shifts: Advance of each channel in samples, shape (M,).
        weights: Complex factor for each channel, shape (M,).
    """

    def __init__(self, shifts: np.ndarray, weights: np.ndarray) -> None:
        self._integer_shifts = np.round(shifts).astype(int)
        self._weights = weights.astype(np.complex64)
        self._frequency_responses: np.ndarray | None = None
        if has_fractional_shift(shifts):
            frequency_responses = fft.fft(
                [compute_interpolator_taps(fraction)[::-1] for fraction in shifts - self._integer_shifts], _FFT_SIZE
            )
            self._frequency_responses = (frequency_responses * weights[:, None]).astype(np.complex64)[:, None]

    def write_output(self, samples: np.ndarray, start: int, targets: np.ndarray | Sequence[np.ndarray]) -> None:
        """Write the shifted and scaled samples into ``targets``.

        Args:
            samples: Complex input, shape (M, N), including the margins from ``compute_shift_margins``.
            start: Input index of the first output sample at zero shift.
            targets: One contiguous complex64 output array per channel, all of the same length.
        """
        sample_count = len(targets[0])
        if self._frequency_responses is None:
            for target, row, first, weight in zip(
                targets, samples, start + self._integer_shifts, self._weights, strict=True
            ):
                np.multiply(row[first : first + sample_count], weight, out=target)
            return
        chunk_length = _HOP_SAMPLES * max(1, _MAX_CHUNK_SAMPLES // (len(samples) * _FFT_SIZE))
        for chunk_start in range(0, sample_count, chunk_length):
            filtered = _filter_overlap_save(
                samples,
                start + chunk_start + self._integer_shifts,
                min(chunk_length, sample_count - chunk_start),
                self._frequency_responses,
            )
            for target, row in zip(targets, filtered, strict=True):
                target[chunk_start : chunk_start + chunk_length] = row


def _filter_overlap_save(
    samples: np.ndarray, starts: np.ndarray, sample_count: int, frequency_responses: np.ndarray
) -> np.ndarray:
    """Filter ``sample_count`` samples of each row, from its index in ``starts``, by overlap-save convolution."""
    segment_count = -(-sample_count // _HOP_SAMPLES)
    rows = _extract_padded_rows(
        samples,
        starts - FILTER_HALF_LENGTH,
        sample_count + _OVERLAP_SAMPLES,
        segment_count * _HOP_SAMPLES + _OVERLAP_SAMPLES,
    )

    # The FFT would spread one non-finite sample over a block, so it is zeroed here and restored as NaN afterwards.
    is_all_finite = np.isfinite(rows.view(np.float32)).all()
    if not is_all_finite:
        is_nonfinite = ~np.isfinite(rows)
        rows[is_nonfinite] = 0
    spectra = fft.fft(sliding_window_view(rows, _FFT_SIZE, axis=1)[:, ::_HOP_SAMPLES])
    spectra *= frequency_responses
    shifted = fft.ifft(spectra, overwrite_x=True)[..., _OVERLAP_SAMPLES:].reshape(len(rows), -1)[:, :sample_count]
    if not is_all_finite:
        shifted[is_nonfinite[:, FILTER_HALF_LENGTH : FILTER_HALF_LENGTH + sample_count]] = np.nan
    return shifted


def _extract_padded_rows(samples: np.ndarray, starts: np.ndarray, sample_count: int, width: int) -> np.ndarray:
    """Copy ``sample_count`` samples of each row, from its index in ``starts``, and zero-pad to ``width``."""
    rows = np.empty((len(samples), width), np.complex64)
    rows[:, sample_count:] = 0
    for row, source, start in zip(rows, samples, starts.tolist(), strict=True):
        row[:sample_count] = source[start : start + sample_count]
    return rows
