"""Detection of sources that the array or the receiver may have generated.

A source is spurious if an artifact explains it about as well as a plane wave does. An artifact of unknown form is
modeled as a random vector, and the test is the probability that such a vector fits equally well. Artifacts that are
true plane waves are handled in `distortion`.
"""

import numpy as np
from scipy import special

from ..linalg import compute_squared_magnitude, conjugate_transpose
from ..methods.local_search import refine_directions
from ..signal_model import EPSILON, SignalModel
from ..statistics import CovarianceStatistics
from . import distortion
from .fit_tests import MAX_RESIDUAL_FRACTION
from .residual import SubspaceResidual

# Empirical: receiver images and spurs lie this far below their cause, and can have any spatial signature.
_DYNAMIC_RANGE = 10 ** (-25 / 10)
# Empirical: probability that a residual due to noise is attributed to an artifact.
_FALSE_ALARM_PROBABILITY = 1e-3
# Empirical prior odds. A source is spurious if P(larger residual | source) < odds * P(smaller residual | artifact).
_FAINT_ARTIFACT_ODDS, _STRONG_ARTIFACT_ODDS, _COHERENT_ARTIFACT_ODDS = 10.0, 0.01, 0.05
# Empirical: a coherent source is accepted if array errors would fit equally well with at most this probability.
_MULTIPATH_SIGNIFICANCE_LEVEL = 0.005
# Empirical: a signal with this fraction of its power in one channel originates in that receiver.
SINGLE_CHANNEL_POWER_FRACTION = 0.98
# Empirical: the amplitude ripple of multipath is about half the power that it explains, and rarely below this ratio.
_MIN_MULTIPATH_RIPPLE_RATIO = 0.005
# Empirical: in an overloaded band, a valid source exceeds the sum of all other eigenvalues by this factor.
_MIN_DOMINANT_POWER_RATIO = 10


def detect_spurious_sources(
    residual: SubspaceResidual, statistics: CovarianceStatistics, powers: np.ndarray, is_good_fit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Detect frames that fit well but contain a source that may be an artifact.

    Args:
        residual: Subspace residual of the fitted sources.
        statistics: Covariance statistics of the same frames.
        powers: Source powers, shape (F, P).
        is_good_fit: Mask of the frames to test, shape (F,).

    Returns:
        Masks of the frames with a spurious source, and of those whose two sources are one split source. Both have shape
        (F,).
    """
    source_count = powers.shape[1]
    is_split_source = np.zeros(len(is_good_fit), bool)
    if source_count == 1:
        return is_split_source, is_split_source
    min_power_ratio = powers.min(1) / powers.max(1)
    has_faint_source = min_power_ratio < distortion.MAX_DISTORTION_POWER_RATIO
    if not (has_faint_source | residual.is_significant | (residual.rank < source_count)).any():
        return is_split_source, is_split_source
    # Allow for the sampling error of the powers, so that a source just inside the dynamic range is not flagged.
    margin = np.minimum(1 + 3 * np.sqrt(2 / residual.effective_snapshot_count), 2)
    is_spurious = is_good_fit & (min_power_ratio * margin < _DYNAMIC_RANGE)

    if len(frames := np.flatnonzero(is_good_fit & ~is_spurious & (residual.rank < source_count))):
        is_spurious[frames], is_split_source[frames] = _detect_split_sources(residual.select_frames(frames))
    if len(frames := np.flatnonzero(is_good_fit & ~is_spurious & (residual.rank > 1) & residual.is_significant)):
        is_spurious[frames] = _has_non_plane_wave_signal(residual.select_frames(frames), has_faint_source[frames])
    if len(frames := np.flatnonzero(is_good_fit & ~is_spurious & (residual.rank > 1) & has_faint_source)):
        eigendecomposition, impropriety = (
            statistics.eigendecomposition.select_frames(frames),
            statistics.impropriety[frames],
        )
        is_spurious[frames] = distortion.detect_receiver_distortion(
            residual.select_frames(frames), eigendecomposition, impropriety
        )
    return is_spurious, is_split_source


def find_artifact_sources(statistics: CovarianceStatistics, powers: np.ndarray) -> np.ndarray:
    """Find sources below the leakage or image power of their band, and non-dominant sources of overloaded frames.

    `powers` and the returned mask have shape (F, P).
    """
    is_artifact = powers < statistics.artifact_power[:, None]
    if not statistics.is_overloaded.any():
        return is_artifact
    eigenvalues = statistics.eigendecomposition.values
    is_dominated = eigenvalues[:, -1] > _MIN_DOMINANT_POWER_RATIO * eigenvalues[:, :-1].sum(1)
    is_dominant_source = is_dominated[:, None] & (powers == powers.max(1, keepdims=True))
    return is_artifact | ((statistics.is_overloaded & ~statistics.is_single_emitter)[:, None] & ~is_dominant_source)


def _has_non_plane_wave_signal(residual: SubspaceResidual, has_faint_source: np.ndarray) -> np.ndarray:
    """Test each frame for a secondary eigenvector whose residual is too large for the array errors of the first.

    Causes are interference in one channel, a gain change within the frame, and products with random phases.
    """
    channel_count = residual.eigenvectors.shape[1]
    fractions = residual.residual_fractions.clip(EPSILON, 1)
    degrees_of_freedom = np.maximum(residual.degrees_of_freedom, 0.5)
    # p-values of each residual under three hypotheses: noise, array errors like the first's, and a random vector.
    noise_p_value = _compute_noise_p_value(residual, fractions / residual.eigenvector_variance, degrees_of_freedom)
    source_p_value = special.fdtrc(degrees_of_freedom, degrees_of_freedom, fractions / fractions[:, :1])
    artifact_p_value = _compute_random_fit_probability(channel_count, fractions, degrees_of_freedom)
    is_faint = has_faint_source[:, None] & (
        residual.eigenvalues_above_noise
        < distortion.MAX_DISTORTION_POWER_RATIO * residual.eigenvalues_above_noise[:, :1]
    )
    odds = np.where(is_faint, _FAINT_ARTIFACT_ODDS, _STRONG_ARTIFACT_ODDS)
    return (
        residual.is_signal & (noise_p_value < _FALSE_ALARM_PROBABILITY) & (source_p_value < odds * artifact_p_value)
    )[:, 1:].any(1)


def _detect_split_sources(residual: SubspaceResidual) -> tuple[np.ndarray, np.ndarray]:
    """Test whether coherent sources are one source on an imperfect array. Return as `detect_spurious_sources`.

    An additional source always absorbs part of the array errors. A true multipath component leaves only noise, or
    absorbs far more than a random fit would. It also causes amplitude ripple along the array, which a phase drift does
    not, although two sources can fit a drift exactly.
    """
    channel_count, source_count = residual.eigenvectors.shape[1:]
    degrees_of_freedom = residual.degrees_of_freedom[:, 0] * residual.rank
    # Normalize the residuals by their noise variance, so that those of several eigenvectors can be summed.
    weights = residual.is_signal / residual.eigenvector_variance
    weighted_residual = (
        weights
        * compute_squared_magnitude(residual.compute_corrected_residuals(residual.compute_angle_corrections())).sum(1)
    ).sum(1)
    noise_p_value = _compute_noise_p_value(
        residual, weighted_residual[:, None], np.maximum(degrees_of_freedom, 0.5)[:, None]
    )[:, 0]
    # A source also adds no eigenvalue if it is too weak.
    is_coherent = channel_count * residual.model.compute_source_powers().min(1) > 2 * residual.noise_power
    ripple = np.where(is_coherent, residual.amplitude_ripple, np.inf)

    # Coherent sources can sum to a signal in one channel. They fit any vector once their 3 P real parameters reach its
    # 2 M dimensions. Two sources on three elements are exempt.
    is_spurious = (compute_squared_magnitude(residual.eigenvectors) * residual.is_signal[:, None]).sum(2).max(
        1
    ) > SINGLE_CHANNEL_POWER_FRACTION
    is_spurious |= is_coherent & (degrees_of_freedom < 0.5) & (source_count > 2)
    is_split_source = np.zeros_like(is_spurious)
    # The ripple due to noise is half the eigenvector variance per channel, and rarely six times that.
    is_candidate = (noise_p_value < _COHERENT_ARTIFACT_ODDS) | (
        ripple < 3 * channel_count * residual.eigenvector_variance[:, 0]
    )
    if len(frames := np.flatnonzero(~is_spurious & (degrees_of_freedom > 0.5) & is_candidate)):
        model = residual.model.select_frames(frames)
        retained_directions = np.take_along_axis(
            model.directions, model.compute_marginal_powers().argsort(1).T[1:], axis=0
        )
        reduced_model = SignalModel(
            model.array, model.covariance, refine_directions(model.array, model.covariance, retained_directions)
        )
        reduced_residual = (
            weights[frames]
            * (
                1
                - compute_squared_magnitude(
                    conjugate_transpose(reduced_model.basis) @ residual.eigenvectors[frames]
                ).sum(1)
            )
        ).sum(1)
        reduced_fraction = reduced_residual / weights[frames, 0]
        artifact_p_value = _compute_random_fit_probability(
            channel_count, weighted_residual[frames] / np.maximum(reduced_residual, EPSILON), degrees_of_freedom[frames]
        )
        is_chance_fit = (artifact_p_value > _MULTIPATH_SIGNIFICANCE_LEVEL) & (
            noise_p_value[frames] < _COHERENT_ARTIFACT_ODDS * artifact_p_value
        )
        is_spurious[frames] = is_chance_fit | (ripple[frames] < _MIN_MULTIPATH_RIPPLE_RATIO * reduced_fraction)
        # With more than two sources, another may be as questionable as the one that was removed.
        is_split_source[frames] = (
            (source_count == 2) & is_spurious[frames] & is_coherent[frames] & (reduced_fraction < MAX_RESIDUAL_FRACTION)
        )
    return is_spurious, is_split_source


def _compute_random_fit_probability(
    channel_count: int, fractions: np.ndarray, degrees_of_freedom: np.ndarray
) -> np.ndarray:
    """Approximate by M s^(dof / 2) the probability that the best of M beams leaves at most s of a random vector."""
    return np.minimum(channel_count * fractions.clip(0, 1) ** (degrees_of_freedom / 2), 1)


def _compute_noise_p_value(
    residual: SubspaceResidual, normalized_residuals: np.ndarray, degrees_of_freedom: np.ndarray
) -> np.ndarray:
    """Compute the F-test p-values of (F, K) residuals that are normalized by their estimated noise variance."""
    channel_count = residual.eigenvectors.shape[1]
    noise_dof = 2 * (channel_count - residual.rank) * np.maximum(residual.effective_snapshot_count - residual.rank, 0.5)
    return special.fdtrc(degrees_of_freedom, noise_dof[:, None], 2 * normalized_residuals / degrees_of_freedom)
