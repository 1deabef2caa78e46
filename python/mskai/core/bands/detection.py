"""Detection of subbands that contain a signal, by the coherence between channels.

Receiver noise is independent between channels at any level and spectral shape, so only a signal makes them coherent.
The statistic is the sum of |coherence|^2 over all channel pairs, which is the locally most powerful invariant test of
independence (Ramirez, Via, Santamaria and Scharf, IEEE Trans. Inf. Theory 59, 2013).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ..linalg import compute_weighted_sum
from .config import ChannelizerConfig
from .subbands import BINS_PER_SUBBAND, BandMembership

# Empirical: probability of any detection in a noise-only frame.
_FRAME_FALSE_ALARM_PROBABILITY = 1e-4
# Empirical: moving-average lengths, in subbands, for signals too weak to detect in one subband.
_SMOOTHING_WIDTHS = (5, 25)
# Empirical: above the coherence that coupling gives to the noise of real receivers. A signal reaches it at -11 dB SNR.
MIN_DETECTABLE_COHERENCE = 0.07
# Empirical: a subband this far above its threshold is excluded from smoothing, so that it does not spread.
_MAX_SMOOTHED_MARGIN = 2.0
# Empirical: below this fraction of the strongest subband are its leakage and rounding errors, which are coherent.
DYNAMIC_RANGE = 1e-10
# Derived: just above the smallest normal float32, to prevent division by zero.
_MIN_POWER = 1e-37
# Empirical: with fewer noise-only subbands after smoothing, the unsmoothed test selects them.
_MIN_NOISE_ONLY_SUBBANDS = 4
# Empirical: two signals from one direction are separated by a local minimum of at least two subbands that has both
# peaks within this radius.
_MINIMUM_RADIUS_SUBBANDS = 8
# Empirical: maximum ratio of that minimum to the lower peak. Minima between the lobes or tones of one signal are
# shallower.
_DEEP_MINIMUM_RATIO = 10**-2.2
# Empirical: peaks that differ by more than the first ratio are not one signal, so the second ratio then suffices.
_UNEQUAL_PEAK_RATIO = 0.01
_SHALLOW_MINIMUM_RATIO = 0.3
# Empirical: minimum cosine between the spatial signatures of a signal and of its skirt.
_MIN_SKIRT_COSINE = 0.8
# Empirical: a band is on a filter's skirt if noise within this radius exceeds its strongest subband by this ratio.
_SKIRT_RADIUS_SUBBANDS, _MIN_SKIRT_POWER_RATIO = 8, 4
# Empirical: a subband consists mainly of leakage if its power is below this multiple of the expected leakage.
_MIN_POWER_TO_LEAKAGE_RATIO = 4
# Derived from the window: leakage beyond this distance is below DYNAMIC_RANGE.
_NOISE_LEAKAGE_RADIUS_SUBBANDS = 64


class SubbandDetections(NamedTuple):
    """Test results with one row per subband, concatenated frame by frame (F * S rows)."""

    has_signal: np.ndarray
    is_noise_only: np.ndarray
    is_local_minimum: np.ndarray  # separates two signals, even if they have the same direction
    power: np.ndarray  # mean over the channels
    pair_coherences: np.ndarray  # (F * S, 2 * pairs): real and imaginary part of each pair's coherence
    spatial_signature: np.ndarray  # pair_coherences, averaged over the window that gave the detection
    effective_snapshot_count: np.ndarray  # of spatial_signature
    false_alarm_probability: float  # per test


class _ThresholdTable:
    """Channel-pair indices and detection thresholds, which are common to all frames of one config."""

    def __init__(self, config: ChannelizerConfig) -> None:
        channel_count = config.num_channels
        rows, columns = np.triu_indices(channel_count, 1)
        self.pair_flat_indices = rows * channel_count + columns  # into a flattened covariance matrix
        self.row_indices, self.column_indices = rows.repeat(2), columns.repeat(2)  # for the real and imaginary part
        self.false_alarm_probability = _FRAME_FALSE_ALARM_PROBABILITY / (2 * config.subband_count)
        # Indexed by window length: the snapshot count, and the threshold for the sum of the signatures.
        self.snapshot_counts_by_width = np.maximum(
            config.segment_layout.effective_snapshot_counts[::BINS_PER_SUBBAND][: _SMOOTHING_WIDTHS[-1] + 1], 2
        )
        self.thresholds_by_width = (
            compute_coherence_threshold(channel_count, self.snapshot_counts_by_width, self.false_alarm_probability)
            * np.arange(len(self.snapshot_counts_by_width)) ** 2
        )
        # Indexed by subband, because DC removal costs snapshots near 0 Hz.
        self.snapshot_counts_by_subband = np.maximum(
            self.snapshot_counts_by_width[1] - config.subband_layout.dc_snapshot_loss, 2
        )
        self.thresholds_by_subband = compute_coherence_threshold(
            channel_count, self.snapshot_counts_by_subband, self.false_alarm_probability
        )
        # Convolution kernel: the fraction of a subband's power that leaks into each of its neighbors.
        leakage = config.segment_layout.subband_leakage[1 : config.subband_count // 2][:_NOISE_LEAKAGE_RADIUS_SUBBANDS]
        self.leakage_weights = np.concatenate([leakage[::-1], [0], leakage])


_get_threshold_table = lru_cache(maxsize=4)(_ThresholdTable)


def detect_active_subbands(
    config: ChannelizerConfig, covariance: np.ndarray, dc_power: np.ndarray
) -> SubbandDetections:
    """Test each subband for coherence, alone and in moving averages over its neighbors.

    Args:
        config: Channelizer layout with uniform subbands.
        covariance: Whitened subband covariance matrices, shape (F, S, M, M).
        dc_power: Mean channel power of each frame's DC component, shape (F,).

    Returns:
        Results for all F * S subbands.
    """
    frame_count, subband_count, channel_count, _ = covariance.shape
    table = _get_threshold_table(config)
    flat = covariance.reshape(frame_count, subband_count, -1)
    power = flat[..., :: channel_count + 1].real.astype(float)
    mean_power = compute_weighted_sum(power, np.full(channel_count, 1 / channel_count))
    power += DYNAMIC_RANGE * np.maximum(mean_power.max(1), dc_power)[:, None, None] + _MIN_POWER
    scale = (1 / np.sqrt(power)).astype(np.float32)
    coherences = flat.take(table.pair_flat_indices, -1).astype(np.complex64, copy=False).view(np.float32)
    coherences *= scale.take(table.row_indices, -1) * scale.take(table.column_indices, -1)

    # margin = statistic / threshold. Each subband keeps its largest margin over all window lengths.
    margin = _compute_squared_norm(coherences) / table.thresholds_by_subband
    # Leakage of noise into a filter's stopband has few independent snapshots, so its coherence indicates no signal.
    noise_leakage = ndimage.convolve1d(mean_power * (margin <= 1), table.leakage_weights, mode="wrap")
    is_leakage = mean_power < _MIN_POWER_TO_LEAKAGE_RATIO * noise_leakage
    margin[is_leakage] = 0
    is_noise_only = margin <= 1
    signature, snapshot_count = coherences.copy(), table.snapshot_counts_by_subband[None].repeat(frame_count, 0)
    for window_length in _SMOOTHING_WIDTHS:
        is_smoothed = (margin < _MAX_SMOOTHED_MARGIN) & ~is_leakage
        count = np.maximum(_compute_moving_sum(is_smoothed.astype(int), window_length), 1)
        window_sum = _compute_moving_sum(coherences * is_smoothed[..., None].astype(np.float32), window_length)
        smoothed_margin = _compute_squared_norm(window_sum) / table.thresholds_by_width[count]
        improved = (is_smoothed & (smoothed_margin > np.maximum(margin, 1))).nonzero()
        margin[improved] = smoothed_margin[improved]
        signature[improved] = window_sum[improved] / count[improved][:, None]
        snapshot_count[improved] = table.snapshot_counts_by_width[count[improved]]

    # In a crowded span, smoothing spreads signals over all remaining subbands, so the unsmoothed test is used.
    has_enough_noise = (margin <= 1).sum(1) >= _MIN_NOISE_ONLY_SUBBANDS
    is_noise_only[has_enough_noise] = margin[has_enough_noise] <= 1
    is_local_minimum = _find_local_minima(mean_power, coherences, margin > 1)
    return SubbandDetections(
        has_signal=((margin > 1) & ~is_local_minimum).ravel(),
        is_noise_only=is_noise_only.ravel(),
        is_local_minimum=is_local_minimum.ravel(),
        power=mean_power.ravel(),
        pair_coherences=coherences.reshape(frame_count * subband_count, -1),
        spatial_signature=signature.reshape(frame_count * subband_count, -1),
        effective_snapshot_count=snapshot_count.ravel(),
        false_alarm_probability=table.false_alarm_probability,
    )


def detect_filter_skirts(
    config: ChannelizerConfig, detections: SubbandDetections, membership: BandMembership
) -> np.ndarray:
    """Detect bands that are far weaker than adjacent noise, as on the skirt of a channel filter.

    The noise of such a band is concentrated in few bins, so it has few independent snapshots and appears coherent.

    Args:
        config: Channelizer layout with uniform subbands.
        detections: Test results of all subbands.
        membership: Subbands of B detected bands.

    Returns:
        Boolean mask, shape (B,).
    """
    noise_power = (detections.power * detections.is_noise_only).reshape(-1, config.subband_count)
    adjacent_power = ndimage.maximum_filter1d(noise_power, 2 * _SKIRT_RADIUS_SUBBANDS + 1).ravel()
    subbands, offsets = membership.subband_indices, membership.band_offsets
    return np.asarray(
        np.maximum.reduceat(adjacent_power[subbands], offsets)
        > _MIN_SKIRT_POWER_RATIO * np.maximum.reduceat(detections.power[subbands], offsets)
    )


def compute_coherence_threshold(
    channel_count: int, snapshot_count: np.ndarray, false_alarm_probability: float
) -> np.ndarray:
    """Compute the threshold that the coherence statistic of independent noise exceeds with a given probability.

    Each term is Beta(1, snapshot_count - 1), and the terms are pairwise but not jointly independent. The sum is
    approximated by a shifted gamma distribution with the same first three cumulants, and its quantile by the
    Wilson-Hilferty transform. The result has the shape of `snapshot_count`, and never implies a coherence below
    MIN_DETECTABLE_COHERENCE.
    """
    pair_count = channel_count * (channel_count - 1) / 2
    variance = pair_count * (snapshot_count - 1) / (snapshot_count**2 * (snapshot_count + 1))
    third_cumulant = (
        variance
        * 2
        / snapshot_count
        * ((snapshot_count - 2) / (snapshot_count + 2) + (channel_count - 2) / (snapshot_count + 1))
    )
    skewness = np.maximum(third_cumulant / variance**1.5, 1e-3)
    standardized_quantile = (
        2 / skewness * ((1 - skewness**2 / 36 - special.ndtri(false_alarm_probability) * skewness / 6) ** 3 - 1)
    )
    # A large sum needs one large term. That union bound is tighter for very few snapshots.
    union_bound = pair_count * (1 - (false_alarm_probability / pair_count) ** (1 / (snapshot_count - 1)))
    gamma_quantile = pair_count / snapshot_count + standardized_quantile * np.sqrt(variance)
    return np.maximum(np.minimum(gamma_quantile, union_bound), pair_count * MIN_DETECTABLE_COHERENCE**2)


def _compute_squared_norm(signature: np.ndarray) -> np.ndarray:
    return np.einsum("...p,...p->...", signature, signature)


def _compute_moving_sum(values: np.ndarray, window_length: int) -> np.ndarray:
    """Compute a centered moving sum along axis 1 by recursive doubling, several times as fast as `ndimage`."""
    subband_count = values.shape[1]
    sums = np.zeros((len(values), subband_count + window_length - 1, *values.shape[2:]), values.dtype)
    sums[:, window_length // 2 : window_length // 2 + subband_count] = values
    total, summed_length, block_length = np.zeros_like(values), 0, 1
    while summed_length < window_length:
        if window_length & block_length:
            total += sums[:, summed_length : summed_length + subband_count]
            summed_length += block_length
        if summed_length < window_length:
            sums = sums[:, :-block_length] + sums[:, block_length:]
            block_length *= 2
    return total


def _find_local_minima(power: np.ndarray, coherences: np.ndarray, has_signal: np.ndarray) -> np.ndarray:
    """Find the (F, S) power minima that separate two signals. A weak signal from another direction is excluded."""
    left_peak = ndimage.maximum_filter1d(
        power, _MINIMUM_RADIUS_SUBBANDS + 1, mode="constant", origin=_MINIMUM_RADIUS_SUBBANDS // 2
    )
    right_peak = ndimage.maximum_filter1d(
        power, _MINIMUM_RADIUS_SUBBANDS + 1, mode="constant", origin=-_MINIMUM_RADIUS_SUBBANDS // 2
    )
    lower_peak, higher_peak = np.minimum(left_peak, right_peak), np.maximum(left_peak, right_peak)
    is_low = power < lower_peak * np.where(
        lower_peak < _UNEQUAL_PEAK_RATIO * higher_peak, _SHALLOW_MINIMUM_RATIO, _DEEP_MINIMUM_RATIO
    )
    is_low_pair = is_low[:, 1:] & is_low[:, :-1]
    is_minimum = np.zeros_like(is_low)
    is_minimum[:, 1:] = is_low_pair
    is_minimum[:, :-1] |= is_low_pair

    frame, subband = np.nonzero(is_minimum)
    if not len(subband):
        return is_minimum
    neighbors = (subband[:, None] + np.arange(-_MINIMUM_RADIUS_SUBBANDS, _MINIMUM_RADIUS_SUBBANDS + 1)).clip(
        0, power.shape[1] - 1
    )
    powers = power[frame[:, None], neighbors]
    is_lowest = _SHALLOW_MINIMUM_RATIO * power[frame, subband] < powers.min(1)
    peak = neighbors[np.arange(len(subband)), powers.argmax(1)]
    minimum_signature, peak_signature = coherences[frame, subband], coherences[frame, peak]
    is_skirt = np.einsum("cp,cp->c", minimum_signature, peak_signature) > _MIN_SKIRT_COSINE * np.sqrt(
        _compute_squared_norm(minimum_signature) * _compute_squared_norm(peak_signature)
    )
    is_minimum[frame, subband] = is_lowest & (is_skirt | ~has_signal[frame, subband])
    return is_minimum
