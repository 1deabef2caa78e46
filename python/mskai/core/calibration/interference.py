"""Detection of a second signal, from another direction, beside the calibration reference.

One signal s, through receivers with gains g and independent noise, gives R[i, j] = g[i] g[j]* |s|^2 for i != j at every
frequency. Each test checks a consequence of this rank-one model. A co-channel interferer violates the closure relations
of three channels, and an interferer at other frequencies makes the phases inconsistent across the band.
"""

from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from . import delay

# Resource limit: an interferer reaches the entire array, so a subset that spans the aperture suffices.
_MAX_CHANNELS = 8
# Empirical: frequency resolution of the tests.
_BIN_COUNT = 256
# Empirical: enough bins to cover a few carriers or narrow channels.
_PEAK_BIN_COUNT = 16
# Resource limit: Welch segments transformed at a time.
_MAX_BATCH_SEGMENTS = 1024
# Empirical: margin of each test, in standard deviations of the noise.
_THRESHOLD_SIGMAS = 5
# Empirical: a signal 20 dB below the reference shifts a phase by at most 0.6 degrees. Both limits accept that, and
# therefore also the receivers' spurs, IQ images and filter ripple.
_MAX_PHASE_BIAS_RAD = np.radians(1.5)
_MAX_CLOSURE_RESIDUAL = 0.02
# Empirical: a weaker component may be a spur, so its phase is not tested.
_MIN_POWER_FRACTION = 0.02
# Empirical: outside this fraction of the band, aliasing in a receiver's filter resembles a second signal.
_CENTRAL_BAND_FRACTION = 0.5


class CrossSpectra:
    """Cross-spectral matrices, shape (K, M, M), estimated by Welch's method.

    Args:
        aligned: Time-aligned complex samples, shape (M, N).
    """

    def __init__(self, aligned: np.ndarray) -> None:
        fft_size = min(_BIN_COUNT, aligned.shape[1] // 16)
        window = np.hanning(fft_size + 1)[:-1].astype(np.float32)
        channels = _select_test_channels(len(aligned))
        segments = sliding_window_view(aligned, fft_size, axis=1)[:, :: fft_size // 2]
        sums = np.zeros((fft_size, len(channels), len(channels)), complex)
        for first in range(0, segments.shape[1], _MAX_BATCH_SEGMENTS):
            spectra = fft.fft(segments[channels, first : first + _MAX_BATCH_SEGMENTS] * window)
            bin_snapshots = np.ascontiguousarray(spectra.transpose(2, 0, 1))
            sums += bin_snapshots @ bin_snapshots.conj().swapaxes(1, 2)
        self._is_central = np.abs(fft.fftshift(fft.fftfreq(fft_size))) <= _CENTRAL_BAND_FRACTION / 2
        self._covariances = fft.fftshift(sums, axes=0)
        self._powers = self._covariances.diagonal(axis1=1, axis2=2).real + 1e-30
        self._coherences = self._covariances / np.sqrt(self._powers[:, :, None] * self._powers[:, None, :])
        # overlapping segments and adjacent bins have correlated noise
        self._snapshot_count = aligned.shape[1] / fft_size
        # The false-alarm probability of this squared-coherence threshold is at most exp(-12) per bin.
        self._is_coherent = np.abs(self._coherences) ** 2 > 1 - np.exp(-12 / (self._snapshot_count - 1))

    def has_inconsistent_phases(self) -> bool:
        """Return whether any channel's phase relative to channel 0 differs between parts of the band.

        The band edges are included, because a signal there also biases the measured phase.
        """
        for channel in range(1, self._powers.shape[1]):
            is_coherent = self._is_coherent[:, channel, 0]
            products = self._covariances[is_coherent, channel, 0]
            residual_power = self._powers[is_coherent, channel] * self._powers[is_coherent, 0] - np.abs(products) ** 2
            variances = residual_power.clip(0) / (2 * self._snapshot_count)
            derotated = products * np.exp(-1j * np.angle(products.sum()))
            if is_coherent.any() and (
                _has_phase_bias(derotated, variances) or _has_off_peak_phase_offset(derotated, variances)
            ):
                return True
        return False

    def has_cochannel_interference(self) -> bool:
        """Return whether two signals occupy the same frequencies. The result is False below three channels.

        This is a closure test. For one signal, R[i, k] R[k, j] / (R[i, j] R[k, k]) is the signal's fraction of the
        power of channel k: real, at most 1, and independent of i and j. The receiver gains cancel in each bin, so
        mismatched filters have no effect.
        """
        channel_count = self._powers.shape[1]
        is_coherent = self._is_coherent.all(axis=(1, 2)) & self._is_central
        if channel_count < 3 or not is_coherent.any():
            return False
        coherences = self._coherences[is_coherent]
        # The lower bound keeps a weak central component from being weighted as the entire off-center reference.
        total_power = max(self._powers[self._is_central].sum(), _CENTRAL_BAND_FRACTION * self._powers.sum())
        weights = self._powers[is_coherent].sum(axis=1) / total_power
        min_coherence = np.abs(coherences).min(axis=(1, 2))
        noise_level = np.sqrt(3 * np.sum((weights * (1 / min_coherence - 1)) ** 2) / self._snapshot_count)
        for k in range(channel_count):
            i, j = np.transpose(list(combinations(np.delete(np.arange(channel_count), k), 2)))
            log_fractions = weights @ np.log(coherences[:, i, k] * coherences[:, k, j] / coherences[:, i, j])
            residual = max(np.abs(log_fractions.imag).max(), log_fractions.real.max(), np.ptp(log_fractions.real))
            if residual > max(_MAX_CLOSURE_RESIDUAL, _THRESHOLD_SIGMAS * noise_level):
                return True
        return False


def _has_phase_bias(products: np.ndarray, variances: np.ndarray) -> bool:
    """Return whether a range of bins biases the phase of the sum of ``products``, which is derotated to 0."""
    quadrature_range = np.ptp(np.cumsum(products.imag))
    antiphase_sum = np.maximum(-products.real, 0).sum()
    return quadrature_range + antiphase_sum > max(
        _MAX_PHASE_BIAS_RAD * np.abs(products).sum(), _THRESHOLD_SIGMAS * np.sqrt(variances.sum())
    )


def _has_off_peak_phase_offset(products: np.ndarray, variances: np.ndarray) -> bool:
    """Return whether the phase without the strongest bins is far from 0.

    This detects a dominant carrier, which sets the phase of the sum and so passes ``_has_phase_bias``.
    """
    off_peak_bins = np.argsort(np.abs(products))[:-_PEAK_BIN_COUNT]
    off_peak_sum = products[off_peak_bins].sum()
    if abs(off_peak_sum) < _MIN_POWER_FRACTION * np.abs(products).sum():
        return False
    return abs(np.angle(off_peak_sum)) > max(
        2 * _MAX_PHASE_BIAS_RAD, _THRESHOLD_SIGMAS * np.sqrt(variances[off_peak_bins].sum()) / abs(off_peak_sum)
    )


def is_delay_masked_by_carrier(rows: np.ndarray, delays: np.ndarray, max_delay: int) -> bool:
    """Return whether the cross-correlation peaks at another delay once the strongest bins are removed.

    A strong carrier correlates at every lag, and can mask the delay of a wideband reference.

    Args:
        rows: Unit-power samples, shape (M, N).
        delays: Measured delays in samples, shape (M,).
        max_delay: Largest lag searched, in samples.
    """
    spectra = _compute_padded_spectra(rows, max_delay)
    bins = spectra[0].reshape(_BIN_COUNT, -1)
    bins[np.argsort(np.linalg.norm(bins, axis=1))[-_PEAK_BIN_COUNT:]] = 0
    lags = np.arange(-max_delay, max_delay + 1)
    for spectrum, measured_delay in zip(spectra[1:], delays[_select_test_channels(len(rows))[1:]], strict=True):
        correlation = np.abs(fft.ifft(spectrum * spectra[0].conj())[lags])
        measured_correlation = correlation[round(measured_delay) + max_delay]
        if correlation.max() > max(
            2 * measured_correlation, _MIN_POWER_FRACTION, 2 * _THRESHOLD_SIGMAS * np.median(correlation)
        ):
            return True
    return False


def is_reference_canceled(rows: np.ndarray, max_delay: int) -> bool:
    """Return whether two channels are incoherent at every lag although both are coherent with a third.

    A single signal cannot cause this: coherence(i, j) >= coherence(i, k) coherence(k, j).

    Args:
        rows: Unit-power samples, shape (M, N).
        max_delay: Largest lag searched, in samples.
    """
    spectra = fft.fftshift(_compute_padded_spectra(rows, max_delay), axes=1)
    oversampling = 4  # lags per sample, so that a fractional delay does not lower the peak
    lags = np.arange(-max_delay * oversampling, max_delay * oversampling + 1)
    coherence = np.eye(len(spectra))
    for i, j in combinations(range(len(spectra)), 2):
        correlation = oversampling * fft.ifft(spectra[i] * spectra[j].conj(), oversampling * spectra.shape[1])
        coherence[i, j] = coherence[j, i] = np.abs(correlation[lags]).max()
    coherence_bound = (coherence[:, :, None] * coherence).max(axis=1)
    noise_level = _THRESHOLD_SIGMAS / np.sqrt(spectra.shape[1])
    return bool((coherence + noise_level < 0.9 * coherence_bound).any())


def _compute_padded_spectra(rows: np.ndarray, max_delay: int) -> np.ndarray:
    """Compute the test channels' FFTs, scaled so that the inverse FFT of a product is a correlation coefficient."""
    test_rows = rows[_select_test_channels(len(rows)), : 4 * delay.MAX_DELAY_SAMPLES]
    length = test_rows.shape[1]
    fft_size = _BIN_COUNT * fft.next_fast_len((length + max_delay) // _BIN_COUNT + 1)
    return fft.fft(test_rows, fft_size) * length**-0.5


def _select_test_channels(num_channels: int) -> np.ndarray:
    """Select channels 0 and 1 and then logarithmically spaced ones up to the last, ``_MAX_CHANNELS`` at most."""
    if num_channels <= _MAX_CHANNELS:
        return np.arange(num_channels)
    log_spaced = np.geomspace(1, num_channels - _MAX_CHANNELS + 1, _MAX_CHANNELS - 1).round().astype(int)
    return np.append(0, log_spaced + np.arange(_MAX_CHANNELS - 1))
