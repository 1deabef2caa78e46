"""Discrimination between multipath components of one transmission and independent transmitters.

Doppler shifts decorrelate the paths over a frame, so that they resemble independent sources. Within a subframe of at
most 3 ms their relative phases are constant, and all paths of one transmission sum to a single vector.
"""

import numpy as np

from ..covariance import SubframeCovarianceProvider
from ..linalg import compute_squared_magnitude, conjugate_transpose
from ..signal_model import EPSILON, SignalModel
from ..statistics import CovarianceStatistics

# Empirical: paths of one signal have a coherence near 1. Two weakly modulated FM carriers are partly coherent too.
_MIN_MULTIPATH_COHERENCE = 0.86
# Empirical: paths are active simultaneously despite fading, and alternating transmitters are not.
_MIN_TEMPORAL_OVERLAP = 0.5
# Empirical: lower bound on signal power / received power, so that sampling error cannot make a weak source coherent.
_MIN_SIGNAL_FRACTION = 0.7
# Empirical: K subframes retain about 1 / K^2 of the Doppler-spread power outside the principal eigenvector, but all the
# power of a second transmitter.
_MAX_SUBFRAME_RESIDUAL_RATIO = 0.15
# Empirical: minimum squared correlation of one transmitter's eigenvectors in consecutive subframes.
_MIN_SUBFRAME_CORRELATION = 0.6


def is_doppler_spread_only(
    subframe_covariances: SubframeCovarianceProvider, frame_indices: np.ndarray, eigenvalues: np.ndarray
) -> np.ndarray:
    """Test whether the Doppler spread of one transmission explains all secondary eigenvalues.

    Args:
        subframe_covariances: Provider of short-time covariance matrices.
        frame_indices: Frames to test, shape (F,).
        eigenvalues: Ascending covariance eigenvalues of those frames, shape (F, M).

    Returns:
        Boolean mask, shape (F,). False if a frame has only one subframe.
    """
    covariances, _ = subframe_covariances(frame_indices, None)
    if covariances.shape[1] == 1:
        return np.zeros(len(frame_indices), bool)
    subframe_eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    secondary_fraction = subframe_eigenvalues[..., :-1].sum((1, 2)) / (subframe_eigenvalues.sum((1, 2)) + EPSILON)
    eigenvalue_fractions = eigenvalues / eigenvalues.sum(1, keepdims=True)
    noise_fraction = (eigenvalue_fractions.shape[1] - 1) * eigenvalue_fractions[:, 0]
    principal_vectors = eigenvectors[..., -1]
    correlations = compute_squared_magnitude((principal_vectors[:, 1:] * principal_vectors[:, :-1].conj()).sum(2))
    is_rank_reduced = secondary_fraction - noise_fraction < _MAX_SUBFRAME_RESIDUAL_RATIO * (
        1 - eigenvalue_fractions[:, -1] - noise_fraction
    )
    return is_rank_reduced & (correlations.min(1) > _MIN_SUBFRAME_CORRELATION)


def is_single_transmission(statistics: CovarianceStatistics, is_echo: np.ndarray | None) -> np.ndarray:
    """Return the (F,) mask of frames whose sources are all paths of one transmission."""
    is_rank_one = statistics.is_single_emitter | (statistics.signal_rank == 1)
    return is_rank_one if is_echo is None else is_rank_one | ((~is_echo).sum(1) == 1)


def detect_multipath_components(
    statistics: CovarianceStatistics, model: SignalModel, powers: np.ndarray
) -> np.ndarray | None:
    """Detect sources that carry the same transmission as a stronger source.

    In subframe k the source covariance is S_k = A+ C_k A+^H, where A+ is the pseudoinverse of the steering matrix. The
    coherence of two sources is sum |S_k[i, j]| / sum sqrt(S_k[i, i] S_k[j, j]), corrected for noise and sampling bias.

    Args:
        statistics: Covariance statistics of F frames.
        model: Sources fitted to each frame.
        powers: Source powers, shape (F, P).

    Returns:
        Boolean mask, shape (F, P), or None if `statistics` has no subframe covariances.
    """
    if statistics.subframe_covariances is None:
        return None
    is_weaker = powers[..., None] < powers[:, None]
    if powers.shape[1] == 1 or statistics.is_single_emitter.all():
        return np.any(is_weaker, 2)
    unmixing = model.basis_transform @ conjugate_transpose(model.basis)
    if powers.shape[1] == 2:
        # Array errors make two close sources appear coherent. Unmixing by the eigenvectors avoids that.
        has_two_signals = (statistics.signal_rank > 1)[:, None, None]
        unmixing = np.where(
            has_two_signals, conjugate_transpose(statistics.eigendecomposition.vectors[..., -2:]), unmixing
        )
    source_covariances, snapshot_count = statistics.subframe_covariances(statistics.frame_indices, unmixing)
    received_power = np.abs(source_covariances.diagonal(axis1=2, axis2=3))
    # The subframes have an arbitrary scale, so their noise fraction is taken from the frame covariance.
    frame_power = (unmixing @ statistics.covariance * unmixing.conj()).real.sum((1, 2))
    noise_covariance = (statistics.noise_power * received_power.sum((1, 2)) / (frame_power + EPSILON))[
        :, None, None
    ] * (unmixing @ conjugate_transpose(unmixing))
    source_covariances = (
        source_covariances
        - (snapshot_count / snapshot_count.sum(1, keepdims=True))[..., None, None] * noise_covariance[:, None]
    )

    # For independent signals and n snapshots, the mean of |S_k[i, j]|^2 is the product of their powers divided by n.
    coherence_bias = 1 / np.maximum(snapshot_count, 2)[..., None, None]
    cross_power = np.sqrt(
        np.maximum(
            compute_squared_magnitude(source_covariances)
            - coherence_bias * received_power[..., None] * received_power[:, :, None],
            0,
        )
        / (1 - coherence_bias)
    )
    amplitudes = np.sqrt(
        np.maximum(source_covariances.diagonal(axis1=2, axis2=3).real, _MIN_SIGNAL_FRACTION * received_power)
    )
    joint_power = (amplitudes[..., None] * amplitudes[:, :, None]).sum(1)
    total_amplitudes = np.sqrt((amplitudes**2).sum(1))
    noise_fractions = 1 - total_amplitudes**2 / (received_power.sum(1) + EPSILON)
    min_coherence = _MIN_MULTIPATH_COHERENCE - np.maximum(noise_fractions[..., None], noise_fractions[:, None])
    is_coherent = (cross_power.sum(1) > min_coherence * joint_power) & (
        joint_power > _MIN_TEMPORAL_OVERLAP * total_amplitudes[..., None] * total_amplitudes[:, None]
    )
    return (is_weaker & (is_coherent | statistics.is_single_emitter[:, None, None])).any(2)
