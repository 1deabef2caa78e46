"""Goodness of fit of the plane-wave model, significance of each source, and detection of weak channels."""

import numpy as np
from scipy import special

from ..linalg import compute_squared_magnitude, map_unique_values
from ..signal_model import EPSILON, SignalModel

# Empirical: the signal fraction that 19 degrees RMS of phase error leave unexplained. A calibrated array outdoors stays
# below it.
MAX_RESIDUAL_FRACTION = 0.1
# Empirical: a fit with a smaller residual fraction is accepted even if its sources cancel at an element.
_MAX_EXACT_FIT_RESIDUAL = 0.01
# Empirical: a channel is weak below this fraction of the best channel's power or coherence.
_WEAK_CHANNEL_RATIO = 0.1
# Empirical: probability that noise is classified as a source or as a weak channel.
_FALSE_ALARM_PROBABILITY = 1e-3
# Empirical: noise has a squared coherence of about 1 / N. Channels are compared only above this multiple of it.
_MIN_COHERENCE_SIGNIFICANCE = 50


def compute_fit_fractions(
    model: SignalModel, eigenvalues: np.ndarray, snapshot_count: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the fraction of the signal power that the fitted sources explain.

    The signal power is the excess of the P largest eigenvalues over the mean of the others.

    Args:
        model: Sources fitted to each frame.
        eigenvalues: Ascending covariance eigenvalues, shape (F, M).
        snapshot_count: Effective number of snapshots, shape (F,), or None for exact covariances.

    Returns:
        The explained fraction, from 0 to 1, and the unexplained fraction less its sampling bias. Both have shape (F,).
    """
    channel_count, source_count = model.basis.shape[1:]
    largest = eigenvalues[:, -source_count:].sum(1)
    noise_contribution = eigenvalues[:, :-source_count].sum(1) * (source_count / (channel_count - source_count))
    signal_power = np.maximum(largest - noise_contribution, EPSILON)
    unexplained = (signal_power + noise_contribution - model.signal_eigenvalues.sum(1)) / signal_power
    fit_fraction = np.maximum(np.minimum(1 - unexplained, 1), 0)
    if snapshot_count is not None and unexplained.max() >= _MAX_EXACT_FIT_RESIDUAL:
        # Sample eigenvalues are biased upward, because an eigenvector fits more noise than a steering vector can.
        noise_power, dimension_ratio = (
            model.noise_power[:, None],
            (channel_count - source_count) / snapshot_count[:, None],
        )
        excess = np.minimum(
            np.maximum(eigenvalues[:, -source_count:] - noise_power, EPSILON), model.eigenvalues_above_noise
        )
        eigenvalue_bias = np.minimum(
            dimension_ratio * (1 + noise_power / excess), dimension_ratio + 2 * np.sqrt(dimension_ratio)
        )
        unexplained -= 3 * model.noise_power * eigenvalue_bias.sum(1) / signal_power
    return fit_fraction, unexplained


def detect_insignificant_sources(model: SignalModel, snapshot_count: np.ndarray | None) -> np.ndarray:
    """Detect sources that fail an F-test against the strongest of M noise-only beams.

    Args:
        model: Sources fitted to each frame.
        snapshot_count: Effective number of snapshots, shape (F,), or None for exact covariances.

    Returns:
        Boolean mask, shape (F, P).
    """
    channel_count, source_count = model.basis.shape[1:]
    if snapshot_count is None:
        return model.compute_marginal_powers() < (1 + 1e-6) * model.noise_power[:, None]
    # Fast path: marginal powers are means of the signal eigenvalues, and the fewest snapshots give the largest
    # threshold.
    max_threshold = _compute_f_test_threshold(
        snapshot_count.min(keepdims=True), channel_count - source_count, channel_count
    )
    if (model.signal_eigenvalues > max_threshold * model.noise_power[:, None]).all():
        return np.zeros(model.signal_eigenvalues.shape, bool)
    return (
        model.compute_marginal_powers()
        < (_compute_f_test_threshold(snapshot_count, channel_count - source_count, channel_count) * model.noise_power)[
            :, None
        ]
    )


def has_neighbor_within(model: SignalModel, radius: np.ndarray) -> np.ndarray:
    """Test each source for another source within the largest `radius` of its coordinates.

    `radius` has shape (F, D P), and the result (F, P).
    """
    source_count, frame_count = model.directions.shape
    distances = model.array.compute_distance(model.directions[:, None], model.directions)
    distances[np.arange(source_count), np.arange(source_count)] = np.inf
    return radius.reshape(frame_count, -1, source_count).max(1) > distances.min(0).T


def detect_weak_channels(
    covariance: np.ndarray, model: SignalModel, residual_fraction: np.ndarray, snapshot_count: np.ndarray | None
) -> np.ndarray:
    """Detect channels below 10% of the best channel's power or coherence.

    A low level is not a fault if the measured array response or destructive interference of the sources explains it.

    Args:
        covariance: Sample covariance matrices, shape (F, M, M).
        model: Sources fitted to each frame.
        residual_fraction: Unexplained fraction of the signal power, shape (F,).
        snapshot_count: Effective number of snapshots, shape (F,), or None for exact covariances.

    Returns:
        Boolean mask, shape (F, M).
    """
    is_weak = detect_outlier_channels(covariance, snapshot_count, _WEAK_CHANNEL_RATIO)
    if not is_weak.any():
        return is_weak
    is_weak &= ~_is_attenuated_by_response(covariance, model)
    if len(frames := np.flatnonzero(is_weak.any(1) & (residual_fraction < _MAX_EXACT_FIT_RESIDUAL))):
        # Sources that fit exactly may cancel at an element. Refit without forward-backward averaging, which hides that.
        unaveraged = SignalModel(model.array.select_frames(frames), covariance[frames], model.directions[:, frames])
        power, coherence = _compute_relative_channel_levels(unaveraged.compute_model_covariance(), 0)
        is_canceled = np.minimum(power, coherence) < 3 * _WEAK_CHANNEL_RATIO
        if len(model.directions) == covariance.shape[-1] - 1:
            is_canceled &= power > _WEAK_CHANNEL_RATIO  # M - 1 sources can be fitted to cancel at any element
        is_weak[frames] &= ~is_canceled
    return is_weak


def _is_attenuated_by_response(covariance: np.ndarray, model: SignalModel) -> np.ndarray:
    """Test for channels whose low power the measured array response predicts, shape (F, M)."""
    expected = (compute_squared_magnitude(model.steering_matrix) * model.compute_source_powers()[:, None]).sum(2)
    expected /= expected.max(1, keepdims=True)
    power = covariance.diagonal(axis1=1, axis2=2).real
    return (expected < 3 * _WEAK_CHANNEL_RATIO) & (power > _WEAK_CHANNEL_RATIO * expected * power.max(1, keepdims=True))


def detect_outlier_channels(
    covariance: np.ndarray, snapshot_count: np.ndarray | None, min_power_ratio: float
) -> np.ndarray:
    """Detect channels whose power or coherence is significantly below the best channel's.

    Args:
        covariance: Sample covariance matrices, shape (F, M, M).
        snapshot_count: Effective number of snapshots, shape (F,), or None for exact covariances.
        min_power_ratio: Power relative to the strongest channel below which a channel is an outlier.

    Returns:
        Boolean mask, shape (F, M).
    """
    if snapshot_count is None:
        power, coherence = _compute_relative_channel_levels(covariance, 1e-6)
        return (power < min_power_ratio) | (coherence < _WEAK_CHANNEL_RATIO)
    power, coherence = _compute_relative_channel_levels(covariance, _MIN_COHERENCE_SIGNIFICANCE / snapshot_count)
    has_low_power = power < min_power_ratio
    if has_low_power.any():
        has_low_power &= power < 1 / _compute_f_test_threshold(snapshot_count, 1, covariance.shape[-1] ** 2)[:, None]
    return has_low_power | (coherence < _WEAK_CHANNEL_RATIO)


def _compute_relative_channel_levels(
    covariance: np.ndarray, min_coherence: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's power and highest squared coherence relative to the best channel's, both (F, M).

    The relative coherence is 1 in frames where no pair exceeds `min_coherence`.
    """
    channel_count = covariance.shape[-1]
    # Reductions are fast only with the frames on the last axis.
    power = covariance.diagonal(axis1=1, axis2=2).real.T.copy()
    pair_coherence = compute_squared_magnitude(covariance).T.copy()
    pair_coherence /= power * power[:, None]
    pair_coherence.reshape(channel_count * channel_count, -1)[:: channel_count + 1] = 0
    coherence = pair_coherence.max(0)
    max_coherence = coherence.max(0)
    return (power / power.max(0)).T, np.where(max_coherence > min_coherence, coherence / (max_coherence + EPSILON), 1).T


def _compute_f_test_threshold(snapshot_count: np.ndarray, reference_dimension: int, trial_count: int) -> np.ndarray:
    """Compute the F-test threshold for mean powers of N and `reference_dimension` * N snapshots, shape (F,).

    The false alarm probability has a Bonferroni correction for `trial_count` tests.
    """
    return map_unique_values(
        snapshot_count,
        lambda count: special.fdtri(
            2 * count, 2 * count * reference_dimension, 1 - _FALSE_ALARM_PROBABILITY / trial_count
        ),
    )
