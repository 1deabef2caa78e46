"""Detection of a wrong channel count or layout for files that do not state them.

The test statistic is the lag-1 product x[n] conj(x[n - 1]) of the samples in storage order. If M channels are
interleaved, its mean has period M, because M - 1 products compare adjacent elements and the last compares two instants.
If the channels are sequential, its mean is constant, and the M equal parts of the file are mutually coherent.

Most such mistakes would otherwise give wrong bearings without a flag.
"""

from collections.abc import Callable

import numpy as np

from .recording import ComplexSamples, WarningCallback

SampleReader = Callable[[int, int], ComplexSamples]  # (start, count) -> samples in storage order

# Resource limits.
_WINDOW_LENGTH = 2**14
_WINDOW_COUNT = 4
_MAX_TESTED_CHANNELS = 64
# Derived: lcm(2, 3, 4, 5, 6, 8). A shift by a multiple of it preserves the channel order of interleaved samples.
_CHANNEL_COUNT_MULTIPLE = 120
# Derived: the impropriety at an image rejection ratio of 20 dB is about 2 * 10^(-20 / 20).
_MAX_IMPROPRIETY = 0.2
# Empirical.
_MIN_PERIOD_COUNT = 64
_MIN_SAMPLE_COUNT = 512
_MIN_F_RATIO = 25  # noise has an F ratio near 1
_MIN_COHERENCE = 0.3
_PHASE_TOLERANCE_RAD = 0.02
_MAX_TYPICAL_CHANNELS = 16
_BOUNDARY_WINDOW_LENGTH = 128
_MIN_PHASE_JUMP_RAD = 0.25


def check_channel_layout(
    name: str,
    read_samples: SampleReader,
    num_channels: int,
    sample_count: int,
    block_length: int,
    warn: WarningCallback,
) -> None:
    """Warn if the samples are inconsistent with the stated channel count and layout.

    Args:
        name: Label of the file in the warning.
        read_samples: Reads samples in storage order.
        num_channels: Stated number of channels.
        sample_count: Number of samples per channel.
        block_length: Stated number of consecutive samples of each channel; 1 if interleaved.
        warn: Receives the warning, which suggests the options to use.
    """
    if num_channels == 1 or sample_count < _MIN_SAMPLE_COUNT:
        return
    diagnosis = _diagnose_layout(read_samples, num_channels, sample_count, block_length)
    if diagnosis:
        warn(f"{name} may be misread, and its bearings wrong: {diagnosis}")


def check_iq_pairing(name: str, samples: ComplexSamples, warn: WarningCallback) -> None:
    """Warn if every channel of `samples`, shape (M, n), is improper, as when two real signals are paired as I and Q.

    The mean square of a complex signal is 0, unless the signal has real symbols and is at exactly 0 Hz.
    """
    if samples.shape[1] < 2 * _MIN_SAMPLE_COUNT:
        return
    differences = _normalize_power(np.diff(_normalize_power(samples)))  # differencing removes DC offsets
    is_improper = np.abs(np.mean(differences**2, axis=1)) > _MAX_IMPROPRIETY * np.mean(np.abs(differences) ** 2, axis=1)
    if is_improper.all():
        warn(
            f"{name} may be misread, and its bearings wrong: its tracks do not look like pairs of I and Q. "
            "The order must be I, Q of the first antenna, then I, Q of the next; real signals cannot be used"
        )


def _diagnose_layout(read_samples: SampleReader, num_channels: int, sample_count: int, block_length: int) -> str | None:
    """Describe the probable mistake and its remedy, or return None if the stated layout is plausible."""
    lag_products = _LagProducts(read_samples, num_channels * sample_count)
    period = lag_products.estimate_period(num_channels)
    sequential_count = _count_channels_by_coherence(read_samples, num_channels * sample_count)
    if not sequential_count and block_length == sample_count:
        sequential_count = _count_channels_by_phase_jumps(read_samples, num_channels * sample_count, num_channels)
    if sequential_count == num_channels:
        return (
            None
            if block_length == sample_count
            else "the channels appear to be stored sequentially; try --layout sequential"
        )
    if period == num_channels:
        # Rectangular symbols or beating tones also make one channel periodic, but then the parts are coherent.
        has_incoherent_parts = block_length == sample_count and not _has_coherent_parts(
            read_samples, num_channels, sample_count
        )
        is_interleaved = block_length > 1 and (has_incoherent_parts or lag_products.has_ula_pattern(period))
        return "the channels appear to be interleaved; try without --layout" if is_interleaved else None
    if sequential_count:
        return (
            f"the file appears to contain {sequential_count} sequential channels; "
            f"try --channels {sequential_count} --layout sequential"
        )
    if block_length > 1:
        return None
    if period:
        return f"the interleaving period appears to be {period}, not {num_channels}; try --channels {period}"
    if (
        abs(lag_products.mean_product) > _MIN_COHERENCE
        and abs(np.angle(lag_products.mean_product)) > _PHASE_TOLERANCE_RAD
    ):
        return "consecutive samples appear to belong to one channel; check --channels, or try --layout sequential"
    return None


class _LagProducts:
    """Lag-1 products in evenly spaced windows of the file, normalized by the mean power."""

    def __init__(self, read_samples: SampleReader, total_count: int) -> None:
        count = min(_WINDOW_LENGTH, total_count // _WINDOW_COUNT)
        starts = [window * (total_count // _WINDOW_COUNT) for window in range(_WINDOW_COUNT)]
        samples = _normalize_power(np.stack([read_samples(start, count) for start in starts]))
        self._products = (samples[:, 1:] * samples[:, :-1].conj()).ravel()
        self._sample_indices = (np.array(starts)[:, None] + np.arange(count - 1)).ravel()
        self.mean_product = complex(self._products.mean())
        self._products -= self.mean_product
        self._variance = float(np.mean(np.abs(self._products) ** 2))

    def estimate_period(self, stated_count: int) -> int | None:
        """Estimate the shortest period of the mean product, or None if there is none. Ties favor `stated_count`."""
        max_period = min(_MAX_TESTED_CHANNELS, len(self._products) // _MIN_PERIOD_COUNT)
        variance_by_period = {
            period: self._compute_explained_variance(period)
            for period in sorted({*range(2, max_period + 1), stated_count})
        }
        max_variance = max(variance_by_period.values())
        if not max_variance:
            return None
        min_period = next(period for period, variance in variance_by_period.items() if variance > 0.9 * max_variance)
        # Beating tones or a symbol rate can superimpose a longer period on the true one.
        divisors = (period for period in range(min_period, 1, -1) if min_period % period == 0)
        ula_period = next(
            (period for period in divisors if self.has_ula_pattern(period, analysis_period=min_period)), min_period
        )
        if 2 < ula_period < min_period:
            return ula_period
        may_be_superimposed = min_period % stated_count == 0 or min_period > _MAX_TYPICAL_CHANNELS
        if may_be_superimposed and variance_by_period[stated_count] and not self.has_ula_pattern(min_period):
            return stated_count
        # A broadside source gives the same bearing with either channel count.
        is_from_broadside = (
            abs(np.angle(self._compute_periodic_means(min_period)[0] + self.mean_product)) < _PHASE_TOLERANCE_RAD
        )
        return stated_count if may_be_superimposed and is_from_broadside else min_period

    def has_ula_pattern(self, period: int, analysis_period: int | None = None) -> bool:
        """Test whether only the last product of each period differs from the others, as for a calibrated ULA.

        The products are averaged over `analysis_period`, a multiple of `period` that defaults to `period`.
        """
        means = self._compute_periodic_means(analysis_period or period).reshape(-1, period)
        return bool(np.var(means[:, :-1]) < 0.05 * np.var(means))

    def _compute_explained_variance(self, period: int) -> float:
        """Return the variance of the periodic means, or 0 if a one-way ANOVA F-test finds it insignificant."""
        variance = float(np.var(self._compute_periodic_means(period)))
        sampling_variance = self._variance * (period - 1) / len(self._products)
        return variance - sampling_variance if variance > max(_MIN_F_RATIO * sampling_variance, 1e-9) else 0.0

    def _compute_periodic_means(self, period: int) -> np.ndarray:
        bin_indices = self._sample_indices % period
        sums = np.bincount(bin_indices, self._products.real, period) + 1j * np.bincount(
            bin_indices, self._products.imag, period
        )
        return sums / np.maximum(np.bincount(bin_indices, minlength=period), 1)


def _count_channels_by_coherence(read_samples: SampleReader, total_count: int) -> int | None:
    """Return the largest number of equal, mutually coherent parts of the file, or None if that is inconclusive."""
    counts = [
        count
        for count in range(2, _MAX_TESTED_CHANNELS + 1)
        if total_count % count == 0 and total_count >= count * _MIN_SAMPLE_COUNT
    ]
    coherence = {
        count: np.abs(_correlate_adjacent_parts(read_samples, count, total_count // count)).min() for count in counts
    }
    max_coherence = max(coherence.values(), default=0)
    if max_coherence < 0.45:  # empirical: sampling error approaches this for a narrowband signal
        return None
    channel_count = max(count for count in counts if coherence[count] >= 0.8 * max_coherence)
    length = total_count // channel_count
    # Shortened parts are misaligned in time, so they stay coherent only for a constant or periodic signal.
    for shortened in (length - length // 8, length - length // 5):
        if (
            np.abs(
                _correlate_adjacent_parts(read_samples, channel_count, shortened - shortened % _CHANNEL_COUNT_MULTIPLE)
            ).mean()
            > 0.5 * max_coherence
        ):
            return None
    has_only_divisors = all(channel_count % count == 0 for count in counts if coherence[count] > 0.5 * max_coherence)
    return channel_count if has_only_divisors else None


def _count_channels_by_phase_jumps(read_samples: SampleReader, total_count: int, stated_count: int) -> int | None:
    """Return the largest number of equal parts separated by carrier phase jumps, if it contradicts `stated_count`.

    A multiple is no contradiction, since each channel may be concatenated from several recordings. Nor is a divisor,
    since some adjacent elements may be in phase.
    """
    for count in range(_MAX_TYPICAL_CHANNELS, 2, -1):
        length, excess = divmod(total_count, count)
        if (
            excess
            or length < _MIN_SAMPLE_COUNT
            or not all(_has_phase_jump(read_samples, part * length) for part in range(1, count))
        ):
            continue
        return count if count % stated_count and stated_count % count else None
    return None


def _has_phase_jump(read_samples: SampleReader, sample_index: int) -> bool:
    """Test whether the phase advance across `sample_index` differs from the advances just before and after it."""
    windows = _normalize_power(
        read_samples(sample_index - 2 * _BOUNDARY_WINDOW_LENGTH, 4 * _BOUNDARY_WINDOW_LENGTH)
    ).reshape(4, -1)
    before, across, after = advances = np.mean(windows[1:] * windows[:-1].conj(), axis=1)
    drift_rad = abs(np.angle(after * before.conj()))
    jump_rad = abs(np.angle(across * (before + after).conj()))
    return bool(np.abs(advances).min() > _MIN_COHERENCE and jump_rad > max(_MIN_PHASE_JUMP_RAD, 2 * drift_rad))


def _correlate_adjacent_parts(read_samples: SampleReader, part_count: int, part_length: int) -> np.ndarray:
    """Return the complex correlation of each part of the file with the preceding part."""
    parts = _read_parts(read_samples, part_count, part_length)
    return (parts[1:] * parts[:-1].conj()).mean(axis=1)


def _has_coherent_parts(read_samples: SampleReader, part_count: int, part_length: int) -> bool:
    """Test all pairs of parts for coherence, since two signals can cancel between adjacent elements."""
    parts = _read_parts(read_samples, part_count, part_length)
    correlation = parts @ parts.conj().T / parts.shape[1]
    return bool(np.abs(np.tril(correlation, -1)).max() > _MIN_COHERENCE)


def _read_parts(read_samples: SampleReader, part_count: int, part_length: int) -> np.ndarray:
    """Read a window from the middle of each part, normalized to unit power."""
    window_length = min(part_length, 2**11)
    start = (part_length - window_length) // 2
    return np.stack(
        [_normalize_power(read_samples(part * part_length + start, window_length)) for part in range(part_count)]
    )


def _normalize_power(samples: ComplexSamples) -> np.ndarray:
    finite = np.where(np.isfinite(samples), samples, 0).astype(complex)
    return finite / (np.sqrt(np.mean(np.abs(finite) ** 2)) or 1)
