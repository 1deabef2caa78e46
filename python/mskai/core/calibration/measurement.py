"""Measurement of each receiver's delay, gain and phase on a common reference signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from . import delay, interference
from .model import MAX_GAIN_DB, Calibration

# Empirical: the shortest measurement that leaves enough segments for Welch's method.
MIN_MEASUREMENT_SAMPLES = 512
# Resource limit, in samples per channel.
MAX_MEASUREMENT_SAMPLES = 2**24

# Derived: SNR / (1 + SNR) for a reference 2 dB below the noise.
_MIN_COHERENCE = 0.4
# Empirical: frequency resolution of the group delay fit.
_SPECTRUM_BIN_COUNT = 256
# Empirical: a tone occupies two bins, and its phase carries no delay information.
_MIN_OCCUPIED_BINS = 8
# Derived: 0.3 degrees of phase at the passband edge, 0.3 / (360 * 0.4).
_MIN_FRACTIONAL_DELAY_SAMPLES = 0.002
# Empirical: a bin whose phase is closer than this to that of its neighbors is not a spur.
_MIN_SPUR_PHASE_RAD = np.radians(10)
# Empirical: the number of time segments whose phases are compared, and the sine of the largest accepted difference.
_DRIFT_SEGMENT_COUNT = 8
_MAX_PHASE_DRIFT_SINE = np.sin(np.radians(3))

CalibrationFailureReason = Literal["bad_samples", "no_reference", "incoherent", "unstable", "second_signal"]


@dataclass(frozen=True)
class CalibrationMeasurement:
    """The result of measuring each channel against channel 0.

    Attributes:
        calibration: The measured errors. Invalid unless ``reason`` is None.
        coherence: Coherence of each channel with channel 0, from 0 to 1.
        delay_measured: Whether the reference had enough bandwidth to measure all delays.
        reason: Cause of failure, or None on success.
        channels: The channels that caused the failure.
    """

    calibration: Calibration
    coherence: tuple[float, ...]
    delay_measured: bool
    reason: CalibrationFailureReason | None
    channels: tuple[int, ...]


def compute_max_delay_samples(num_samples: int) -> int:
    """Compute the largest absolute delay, in samples, that a measurement of length ``num_samples`` can find."""
    return min(num_samples // 4, delay.MAX_DELAY_SAMPLES)


def measure_calibration(
    samples: np.ndarray, steering: np.ndarray, known_delays: np.ndarray, excluded: Sequence[int] = ()
) -> CalibrationMeasurement:
    """Measure the receivers' delays, gains and phases.

    Args:
        samples: Complex samples of the reference, shape (M, N).
        steering: Steering vector of the reference relative to channel 0, shape (M,). All ones for a splitter.
        known_delays: Delays in samples, shape (M,), to keep where the reference is too narrowband to measure them.
        excluded: Channels that are not measured and get zeros. The first other channel replaces channel 0.

    Returns:
        The measurement, with a ``reason`` if it failed.
    """
    if not excluded:
        return _measure_active_channels(samples, steering, known_delays)
    active_channels = np.delete(np.arange(len(samples)), list(excluded))
    active_measurement = _measure_active_channels(
        samples[active_channels],
        steering[active_channels] / steering[active_channels[0]],
        known_delays[active_channels] - known_delays[active_channels[0]],
    )
    active_calibration = active_measurement.calibration
    table = np.zeros((4, len(samples)))
    table[:, active_channels] = (
        active_calibration.gain_db,
        active_calibration.phase_deg,
        active_calibration.delay_samples,
        active_measurement.coherence,
    )
    gains, phases, delays, coherence = map(tuple, table.tolist())
    calibration = Calibration(gains, phases, delays, exclude_channels=tuple(excluded))
    channels = tuple(int(active_channels[index]) for index in active_measurement.channels)
    return CalibrationMeasurement(
        calibration, coherence, active_measurement.delay_measured, active_measurement.reason, channels
    )


def _measure_active_channels(
    samples: np.ndarray, steering: np.ndarray, known_delays: np.ndarray
) -> CalibrationMeasurement:
    """Measure gain, phase and delay relative to row 0 of `samples`, shape (M, N), and diagnose a failure."""
    rows, rms_levels = _normalize_rows(samples)
    delays, is_wideband = _estimate_delays(rows, 0, known_delays)
    aligned = _align_rows(rows, delays)
    covariance = aligned.astype(complex) @ aligned.conj().T / aligned.shape[1]
    powers = covariance.diagonal().real
    coherence = _divide_or_zero(np.abs(covariance[:, 0]), np.sqrt(powers * powers[0])).clip(max=1)

    reason: CalibrationFailureReason | None = "bad_samples"
    is_faulty: np.ndarray = np.array([not np.isfinite(row).all() for row in samples])
    if not is_faulty.any():
        reason, is_faulty = _diagnose_failure(rows, delays, aligned, coherence)

    gains = rms_levels * (np.sqrt(powers) if reason else _estimate_signal_amplitudes(covariance))
    ratios = _divide_or_zero(gains, gains[0]).clip(10 ** (-MAX_GAIN_DB / 20), 10 ** (MAX_GAIN_DB / 20))
    calibration = Calibration(
        gain_db=tuple((20 * np.log10(ratios)).clip(-MAX_GAIN_DB, MAX_GAIN_DB).tolist()),
        phase_deg=(0.0, *np.degrees(np.angle(covariance[1:, 0] / steering[1:])).tolist()),
        delay_samples=tuple(delays.tolist()),
    )
    channels = tuple(map(int, np.flatnonzero(is_faulty)))
    return CalibrationMeasurement(
        calibration, tuple(map(float, coherence)), is_wideband and reason is None, reason, channels
    )


def _diagnose_failure(
    rows: np.ndarray, delays: np.ndarray, aligned: np.ndarray, coherence: np.ndarray
) -> tuple[CalibrationFailureReason | None, np.ndarray]:
    """Return the failure reason, or None, and a mask of the faulty channels, shape (M,).

    The order of the tests matters: a second signal can cancel a channel's coherence, and a pair of channels that drifts
    relative to the others resembles two signals.
    """
    max_delay = compute_max_delay_samples(rows.shape[1])
    all_channels = np.ones(len(rows), bool)
    spectra = interference.CrossSpectra(aligned)
    if spectra.has_inconsistent_phases() or interference.is_delay_masked_by_carrier(rows, delays, max_delay):
        return "second_signal", all_channels
    is_drifting = _detect_phase_drift(aligned)
    if (coherence < _MIN_COHERENCE).any():
        if not is_drifting.any() and interference.is_reference_canceled(rows, max_delay):
            return "second_signal", all_channels
        is_incoherent = _find_incoherent_channels(rows, coherence)
        return "no_reference" if is_incoherent.all() else "incoherent", is_incoherent
    if is_drifting.any():
        return "unstable", is_drifting
    if spectra.has_cochannel_interference():
        return "second_signal", all_channels
    return None, ~all_channels


def _divide_or_zero(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide element-wise, with 0 where the denominator is 0, as for a dead channel."""
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0)


def _normalize_rows(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return zero-mean, unit-power rows and their original RMS levels. Dead and non-finite rows become zero.

    The mean is removed because the receivers' DC offsets are mutually coherent, and would be measured as a reference.
    """
    rows, rms_levels = np.zeros(samples.shape, np.complex64), np.zeros(len(samples))
    for channel, row in enumerate(samples):
        if np.isfinite(row).all():
            zero_mean = row.astype(complex) - row.mean(dtype=complex)
            rms_levels[channel] = np.sqrt(np.mean(zero_mean.real**2 + zero_mean.imag**2))
            rows[channel] = zero_mean * (1 / (rms_levels[channel] or 1))
    return rows, rms_levels


def _estimate_delays(rows: np.ndarray, anchor: int, known_delays: np.ndarray) -> tuple[np.ndarray, bool]:
    """Estimate each row's delay in samples relative to row ``anchor``, and whether all delays were measurable.

    The cross-correlation peak gives the integer part, and the slope of the cross-spectrum's phase gives the fraction.
    """
    length = rows.shape[1]
    max_delay = compute_max_delay_samples(length)
    lags = np.arange(-max_delay, max_delay + 1)
    fft_size = fft.next_fast_len(length + max_delay)
    anchor_spectrum = fft.fft(rows[anchor], fft_size).conj()
    delays, is_wideband = np.where(np.abs(known_delays) <= max_delay, known_delays, 0.0), True
    for channel, row in enumerate(rows):
        if channel == anchor:
            continue
        # The biased correlation tapers with the lag, so a periodic reference gives the smallest matching delay.
        lag = int(lags[np.abs(fft.ifft(fft.fft(row, fft_size) * anchor_spectrum)[lags]).argmax()])
        first, last = max(0, -lag), length - max(0, lag)
        spectrum = _compute_cross_spectrum(row[first + lag : last + lag], rows[anchor, first:last])
        # The ratio of these two sums is the effective number of occupied bins.
        if np.abs(spectrum).sum() ** 2 > _MIN_OCCUPIED_BINS * np.sum(np.abs(spectrum) ** 2):
            delays[channel] = np.clip(lag + _fit_group_delay(_remove_spurs(spectrum)), -max_delay, max_delay)
        else:
            is_wideband = False
    return delays, is_wideband


def _compute_cross_spectrum(row: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """Estimate the cross-spectrum of two rows by Welch's method, in FFT order."""
    fft_size = min(_SPECTRUM_BIN_COUNT, len(row) // 8)
    window = np.hanning(fft_size + 1)[:-1].astype(np.float32)
    first, second = (fft.fft(sliding_window_view(x, fft_size)[:: fft_size // 2] * window) for x in (row, anchor))
    return (first * second.conj()).sum(axis=0, dtype=complex)


def _remove_spurs(spectrum: np.ndarray) -> np.ndarray:
    """Zero the bins whose phase is an outlier among their neighbors, since a weak carrier would bias the slope."""
    neighbors = np.stack([np.roll(spectrum, shift) for shift in range(-4, 5)])
    local_median = np.median(neighbors.real, axis=0) + 1j * np.median(neighbors.imag, axis=0)
    is_occupied = np.abs(local_median) >= 0.5 * np.abs(local_median).max()
    phase_deviations = np.abs(np.angle(spectrum * local_median.conj()))
    is_spur = is_occupied & (phase_deviations > max(_MIN_SPUR_PHASE_RAD, 10 * np.median(phase_deviations[is_occupied])))
    return np.where(is_spur, 0, spectrum)


def _fit_group_delay(spectrum: np.ndarray) -> float:
    """Fit a delay in samples to the phase slope by weighted least squares. Round it if an integer fits as well."""
    frequencies = fft.fftfreq(len(spectrum))
    is_in_passband = np.abs(frequencies) <= delay.PASSBAND_EDGE_CYCLES_PER_SAMPLE
    spectrum, weights = spectrum[is_in_passband], np.abs(spectrum[is_in_passband]) ** 2
    if np.count_nonzero(weights) < 2:
        return 0.0
    angular_frequencies = (
        2 * np.pi * (frequencies[is_in_passband] - np.average(frequencies[is_in_passband], weights=weights))
    )
    slope_weights = weights * angular_frequencies / np.sum(weights * angular_frequencies**2)
    estimate = 0.0
    # Each iteration removes the slope estimated so far, which also unwraps the phases.
    for _ in range(3):
        derotated = spectrum * np.exp(1j * angular_frequencies * estimate)
        residuals = np.angle(derotated * derotated.sum().conj())
        estimate -= slope_weights @ residuals
    # Adjacent bins of a Hann window have correlated noise, which doubles the variance.
    std = np.sqrt(2 * np.sum((slope_weights * residuals) ** 2))
    # Integer delays need no filtering, so a statistically insignificant fraction must not enable the interpolator.
    return (
        round(estimate) if abs(estimate - round(estimate)) < max(_MIN_FRACTIONAL_DELAY_SAMPLES, 4 * std) else estimate
    )


def _align_rows(rows: np.ndarray, delays: np.ndarray) -> np.ndarray:
    left_margin, right_margin = delay.compute_shift_margins(delays)
    return delay.advance_channels(rows, delays, left_margin, rows.shape[1] - left_margin - right_margin)


def _find_incoherent_channels(rows: np.ndarray, coherence: np.ndarray) -> np.ndarray:
    """Return a mask of the channels that lack the reference, shape (M,).

    If no channel is coherent with channel 0, that channel may be the faulty one, so channels 1 and 2 are tried as the
    anchor.
    """
    for anchor in range(1, min(len(rows) - 1, 3)):
        if np.sum(coherence >= _MIN_COHERENCE) > 1:
            break
        aligned = _align_rows(rows, _estimate_delays(rows, anchor, np.zeros(len(rows)))[0])
        norms = np.linalg.norm(aligned, axis=1)
        coherence = _divide_or_zero(np.abs(aligned @ aligned[anchor].conj()), norms * norms[anchor])
    is_incoherent = coherence < _MIN_COHERENCE
    return is_incoherent if np.sum(~is_incoherent) > 1 else np.ones_like(is_incoherent)


def _detect_phase_drift(aligned: np.ndarray) -> np.ndarray:
    """Return a mask of the channels whose phase varies over time by more than noise explains, shape (M,).

    The cause is an oscillator frequency offset, or a reference that was switched on late or off early.
    """
    length = aligned.shape[1] // _DRIFT_SEGMENT_COUNT
    segments = aligned[:, : length * _DRIFT_SEGMENT_COUNT].reshape(len(aligned), _DRIFT_SEGMENT_COUNT, length)
    products = np.mean(segments * segments[0].conj(), axis=2)
    powers = np.mean(segments.real**2 + segments.imag**2, axis=2)
    derotated = products * np.exp(-1j * np.angle(products.sum(axis=1, keepdims=True)))
    magnitudes = np.abs(products)
    # Distance of each segment's product from the ray through the sum of the products.
    deviations = np.where(derotated.real > 0, np.abs(derotated.imag), magnitudes)
    noise_std = np.sqrt((powers * powers[0] - magnitudes**2).clip(0) / (2 * length))
    max_deviations = np.maximum(
        5 * noise_std, _MAX_PHASE_DRIFT_SINE * np.maximum(magnitudes, magnitudes.mean(axis=1, keepdims=True))
    )
    return (deviations > max_deviations).any(axis=1)


def _estimate_signal_amplitudes(covariance: np.ndarray) -> np.ndarray:
    """Estimate the amplitude of the reference in each channel, up to a common factor.

    The ratio |R[m, k]| / |R[0, k]|, for any third channel k, is not biased by noise power. With only two channels,
    their total powers are used.
    """
    magnitudes = np.abs(covariance)
    if len(magnitudes) == 2:
        return np.sqrt(magnitudes.diagonal())
    third_channel_mask = 1 - np.eye(len(magnitudes))  # 1 where channel k, the column, is neither m nor 0
    third_channel_mask[:, 0] = 0
    return (magnitudes * third_channel_mask).sum(axis=1) / (magnitudes[0] * third_channel_mask).sum(axis=1)
