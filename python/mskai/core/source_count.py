"""Source enumeration from covariance eigenvalues: a sequential eigenvalue-ratio test, MDL or AIC."""

from functools import lru_cache

import numpy as np
from scipy import special

from .linalg import map_unique_values
from .options import EstimationOptions
from .quality.fit_tests import detect_outlier_channels

# Derived: about the machine epsilon of float32. Relative to the largest eigenvalue, smaller ones are rounding errors.
_MIN_RELATIVE_EIGENVALUE = 1e-7
# Empirical: with small calibration errors, smoothing splits one source into two eigenvalues. Unless the fit is poor,
# their ratio is below this.
_MIN_COHERENT_EIGENVALUE_RATIO = 0.05
# Derived: ((1 - r) / (1 + r))^2 with r = 0.71, the power ratio of two elements under a reflection at -3 dB.
_MIN_FADED_POWER_RATIO = 0.03
# Empirical: two channels are duplicates if their difference has this fraction of the median eigenvalue's power. On
# fewer channels, sources can have that effect by chance.
_MAX_DUPLICATE_POWER_RATIO, _MIN_DUPLICATE_TEST_CHANNELS = 0.05, 8
# Empirical: probability that the mean of the noise eigenvalues is below the bound that the threshold assumes.
_NOISE_TAIL_PROBABILITY = 1e-4
# Empirical: worst-case and typical ratio of noise power between channels, which must not be counted as a signal.
_NOISE_IMBALANCE_MARGINS = np.array([2.0, 1.3])[:, None, None]


def count_sources(
    covariance: np.ndarray,
    eigenvalues: np.ndarray,
    smoothed_eigenvalues: np.ndarray,
    num_snapshots: np.ndarray,
    options: EstimationOptions,
) -> np.ndarray:
    """Estimate the number of sources in each frame with `options.criterion`.

    Args:
        covariance: R, shape (F, M, M).
        eigenvalues: Ascending eigenvalues of R, shape (F, M).
        smoothed_eigenvalues: The same after forward-backward averaging and spatial smoothing, shape (F, L).
        num_snapshots: Effective snapshot counts, shape (F,).
        options: Criterion, threshold and averaging settings.

    Returns:
        Counts from 0 to L - 1, shape (F,).
    """
    counts = np.empty(len(covariance), int)
    for group in _group_by_sample_rank(num_snapshots, covariance.shape[-1]):
        counts[group] = _count_sources_in_group(
            covariance[group], eigenvalues[group], smoothed_eigenvalues[group], num_snapshots[group], options
        )
    return counts


def estimate_signal_ranks(eigenvalues: np.ndarray, snapshot_count: np.ndarray) -> np.ndarray:
    """Estimate the rank of the signal subspace under two assumptions about the noise imbalance between channels.

    Args:
        eigenvalues: Ascending, shape (F, M).
        snapshot_count: Effective snapshot counts, shape (F,).

    Returns:
        Ranks, shape (2, F): for worst-case imbalance, then for typical imbalance.
    """
    ranks = np.empty((2, len(eigenvalues)), int)
    for group in _group_by_sample_rank(snapshot_count, eigenvalues.shape[1]):
        ranks[:, group] = _estimate_rank_by_ratio(
            eigenvalues[group], snapshot_count[group], _NOISE_IMBALANCE_MARGINS, 0
        )
    return ranks


def estimate_noise_power(eigenvalues: np.ndarray, rank: np.ndarray, snapshot_count: np.ndarray) -> np.ndarray:
    """Estimate the noise power as the mean noise eigenvalue, corrected for its bias of (N - rank) / N.

    Args:
        eigenvalues: Ascending, shape (F, M).
        rank: Number of signal eigenvalues, shape (F,).
        snapshot_count: N, shape (F,).

    Returns:
        Noise power per element, shape (F,).
    """
    channel_count = eigenvalues.shape[1]
    noise_sum = (eigenvalues * (np.arange(channel_count)[:, None] < channel_count - rank).T).sum(1)
    return np.maximum(
        noise_sum / (channel_count - rank) * snapshot_count / np.maximum(snapshot_count - rank, 0.5), 1e-15
    )


def _group_by_sample_rank(snapshot_count: np.ndarray, channel_count: int) -> list[np.ndarray] | list[slice]:
    """Group the frames by snapshot count where it is at most M, since it then limits the rank of the covariance."""
    group_keys = np.minimum(snapshot_count, channel_count + 1)
    if (group_keys == group_keys[0]).all():
        return [slice(None)]
    return [group_keys == key for key in np.unique(group_keys)]


def _count_sources_in_group(
    covariance: np.ndarray,
    eigenvalues: np.ndarray,
    smoothed_eigenvalues: np.ndarray,
    num_snapshots: np.ndarray,
    options: EstimationOptions,
) -> np.ndarray:
    channel_count = covariance.shape[-1]
    snapshot_count, smoothed_snapshot_count = (
        num_snapshots - bool(options.remove_dc),
        options.count_averaged_snapshots(channel_count, num_snapshots),
    )
    power = covariance.diagonal(axis1=1, axis2=2).real
    coherence = covariance / np.sqrt(power[:, None] * power[:, :, None])
    # A dead or duplicated channel adds an eigenvalue far below the noise, so all the others would count as sources.
    duplicate_count = _count_duplicate_channels(coherence, eigenvalues[:, (channel_count - 1) // 2] / power.max(1))
    if options.criterion != "robust":
        if options.subarray_size is None and not options.forward_backward:
            smoothed_eigenvalues = _raise_smallest_eigenvalues(smoothed_eigenvalues, duplicate_count)
        return _estimate_rank_by_information_criterion(smoothed_eigenvalues, smoothed_snapshot_count, options)

    margin = 10 ** (options.threshold_db / 10)
    dead_channel_count = (power < _MIN_RELATIVE_EIGENVALUE * power.max(1, keepdims=True)).sum(1)
    equalized_eigenvalues = _raise_smallest_eigenvalues(np.linalg.eigvalsh(coherence), duplicate_count)
    eigenvalues = _raise_smallest_eigenvalues(eigenvalues, dead_channel_count + duplicate_count)
    # Equalizing the channel powers removes gain imbalance, but makes the noise unequal where coherent sources cancel,
    # so use the smaller count.
    count = np.minimum(
        _estimate_rank_by_ratio(eigenvalues, snapshot_count, margin, 0),
        _estimate_rank_by_ratio(equalized_eigenvalues, snapshot_count, margin, 0),
    )
    if smoothed_snapshot_count[0] > snapshot_count[0]:
        smoothed_count = _estimate_rank_by_ratio(
            smoothed_eigenvalues, smoothed_snapshot_count, margin, _MIN_COHERENT_EIGENVALUE_RATIO
        )
        # Smoothing also splits a source that is missing from one channel.
        has_no_outlier = ~detect_outlier_channels(covariance, snapshot_count, _MIN_FADED_POWER_RATIO).any(1)
        # With N >= M, smoothing may resolve coherent sources but must not create a detection.
        count = np.where(
            has_no_outlier & ((count > 0) | (snapshot_count < channel_count)), np.maximum(count, smoothed_count), count
        )
    return np.minimum(count, smoothed_eigenvalues.shape[1] - 1)


def _count_duplicate_channels(coherence: np.ndarray, median_eigenvalue: np.ndarray) -> np.ndarray:
    """Count the channels that repeat an earlier channel including its noise, from (F, M, M) coherences; shape (F,)."""
    if coherence.shape[1] < _MIN_DUPLICATE_TEST_CHANNELS:
        return np.zeros(len(coherence), int)
    is_duplicate = 1 - np.abs(coherence) < _MAX_DUPLICATE_POWER_RATIO * median_eigenvalue[:, None, None]
    return np.asarray(np.tril(is_duplicate, -1).any(2).sum(1))


def _raise_smallest_eigenvalues(eigenvalues: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Replace the `counts` smallest of each frame's ascending `eigenvalues`, shape (F, M), with the next one."""
    return np.maximum(eigenvalues, eigenvalues[np.arange(len(counts)), counts.clip(max=eigenvalues.shape[1] - 1), None])


def _select_nonzero_eigenvalues(eigenvalues: np.ndarray, snapshot_count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the min(M, N) largest eigenvalues in descending order, and their degrees of freedom, max(M, N).

    X X^H and X^H X have the same nonzero eigenvalues, so M and N exchange roles if N < M.
    """
    channel_count = eigenvalues.shape[1]
    values = eigenvalues[:, ::-1][:, : max(1, min(channel_count, int(snapshot_count[0])))]
    return np.maximum(values, _MIN_RELATIVE_EIGENVALUE * values[:, :1]), np.maximum(channel_count, snapshot_count)


def _compute_tail_means(values: np.ndarray) -> np.ndarray:
    """Return an array whose column k is the mean of `values[:, k:]`."""
    return (values[:, ::-1].cumsum(1) / np.arange(1, values.shape[1] + 1))[:, ::-1]


def _estimate_rank_by_ratio(
    eigenvalues: np.ndarray, snapshot_count: np.ndarray, margin: float | np.ndarray, min_relative_eigenvalue: float
) -> np.ndarray:
    """Return the index, from 1, of the last eigenvalue whose ratio to the mean of the smaller ones is significant."""
    values, degrees_of_freedom = _select_nonzero_eigenvalues(eigenvalues, snapshot_count)
    noise_thresholds = map_unique_values(
        degrees_of_freedom, lambda value: _compute_noise_ratio_thresholds(values.shape[1], value)
    )
    thresholds = (noise_thresholds + margin - 1) * _compute_tail_means(values)[:, 1:]
    is_signal = values[:, :-1] > np.maximum(thresholds, min_relative_eigenvalue * values[:, :1])
    return (is_signal * np.arange(1, values.shape[1])).max(-1, initial=0)


@lru_cache(maxsize=1024)
def _compute_noise_ratio_thresholds(eigenvalue_count: int, degrees_of_freedom: float) -> np.ndarray:
    """For each number k of sources, bound the ratio of the largest noise eigenvalue to the mean of the others."""
    row_counts, column_counts = (
        eigenvalue_count - np.arange(eigenvalue_count - 1),
        degrees_of_freedom - np.arange(eigenvalue_count - 1),
    )
    spectral_edge = np.sqrt(row_counts) + np.sqrt(column_counts)
    max_eigenvalue = spectral_edge**2 + 0.5 * spectral_edge * np.cbrt(
        1 / np.sqrt(row_counts) + 1 / np.sqrt(column_counts)
    )  # Tracy-Widom 99% quantile
    min_tail_mean = special.gammaincinv((row_counts - 1) * (column_counts - 1), _NOISE_TAIL_PROBABILITY) / (
        row_counts - 1
    )
    return max_eigenvalue / min_tail_mean


def _estimate_rank_by_information_criterion(
    eigenvalues: np.ndarray, snapshot_count: np.ndarray, options: EstimationOptions
) -> np.ndarray:
    """Return the number of sources that minimizes MDL or AIC (Wax and Kailath)."""
    values, degrees_of_freedom = _select_nonzero_eigenvalues(eigenvalues, snapshot_count)
    eigenvalue_count = values.shape[1]
    source_counts = np.arange(eigenvalue_count)
    negative_log_likelihood = (
        degrees_of_freedom[:, None]
        * (eigenvalue_count - source_counts)
        * (np.log(_compute_tail_means(values)) - _compute_tail_means(np.log(values)))
    )
    penalty_weight = np.log(degrees_of_freedom[:, None]) / 2 if options.criterion == "mdl" else 1
    # A forward-backward covariance is unitarily equivalent to a real matrix, with twice the snapshots and a different
    # number of free parameters.
    return (
        negative_log_likelihood
        + penalty_weight * source_counts * (2 * eigenvalue_count - source_counts + options.forward_backward)
    ).argmin(1)
