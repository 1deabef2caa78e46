"""Tests that attribute a fit residual to mutual coupling or to a wrongly configured geometry."""

import numpy as np

from ..arrays.factory import make_alternative_array
from ..linalg import compute_squared_magnitude, conjugate_transpose, solve_positive_definite
from ..methods import ms_kai
from ..methods.local_search import refine_directions
from ..signal_model import SignalModel
from ..statistics import CovarianceStatistics
from .residual import SubspaceResidual

# Empirical: signal fraction that the coupling model may leave unexplained, as 7 degrees RMS of phase error do on five
# elements.
MAX_COUPLING_RESIDUAL_FRACTION = 0.005
# Empirical: with fewer elements, the coupling model fits almost any vector.
_MIN_COUPLING_CHANNELS = 5
# Empirical: maximum coupling amplitude between adjacent elements (about 0.4 for dipoles), and maximum ratio of the
# second neighbors' coupling to that.
_MAX_ADJACENT_COUPLING = 0.5
_MAX_COUPLING_DECAY_RATIO = 0.6
# Empirical: a scattered wave is out of phase with the incident one. In-phase coupling resembles multipath.
_MIN_COUPLING_PHASE_RAD = np.radians(40)
# Empirical: minimum part of a coupling residual that is in the amplitudes. Cabling and phase errors cause no ripple.
_MIN_RIPPLE_FRACTION = 0.1
# Empirical: minimum power of a shadowed element relative to the strongest.
_MIN_SHADOWED_POWER_RATIO = 0.03

# Empirical: three elements leave too small a residual to test, and larger ULAs and UCAs never resemble each other.
_GEOMETRY_TEST_CHANNEL_COUNTS = range(4, 9)
# Empirical: density of the screening grid, and the fit that a source between two grid points can lose.
_POINTS_PER_BEAM = 8
_MAX_GRID_LOSS = 0.01
# Empirical: the alternative geometry must reduce the residual to this fraction.
_MAX_ALTERNATIVE_RESIDUAL_RATIO = 0.2


def find_mutual_coupling_frames(residual: SubspaceResidual, candidates: np.ndarray) -> np.ndarray:
    """Find the frames that fit one source on a UCA with plausible mutual coupling.

    The coupling matrix of a UCA is symmetric and circulant. It distorts the response symmetrically about the source
    direction, so it barely biases a single bearing even if the plane-wave fit is poor. That does not hold for several
    sources.

    Args:
        residual: Subspace residual of the fitted sources.
        candidates: Mask of the frames to test, shape (F,).

    Returns:
        Ascending frame indices.
    """
    channel_count, source_count = residual.eigenvectors.shape[1:]
    is_uca = residual.model.array.has_circulant_symmetry and channel_count >= _MIN_COUPLING_CHANNELS
    if not len(frames := (candidates & residual.is_significant & (is_uca and source_count == 1)).nonzero()[0]):
        return frames
    steering, signal = residual.model.steering_matrix[frames], residual.eigenvectors[frames]
    neighbor_sums = [
        steering[:, np.arange(channel_count) - offset] + steering[:, np.arange(channel_count) + offset - channel_count]
        for offset in (1, 2)
    ]
    regressors = np.concatenate([steering, *neighbor_sums], axis=2)
    # Ridge regularization for UCAs so small that the regressors are nearly collinear.
    coefficients = solve_positive_definite(
        conjugate_transpose(regressors) @ regressors + 1e-3 * np.eye(3), conjugate_transpose(regressors) @ signal
    )
    is_good_fit = (
        compute_squared_magnitude(signal - regressors @ coefficients).sum((1, 2)) < MAX_COUPLING_RESIDUAL_FRACTION
    )

    direct, first_neighbor, second_neighbor = coefficients[..., 0].T
    is_weak = (np.abs(first_neighbor) < _MAX_ADJACENT_COUPLING * np.abs(direct)) & (
        np.abs(second_neighbor) < _MAX_COUPLING_DECAY_RATIO * np.abs(first_neighbor)
    )
    is_out_of_phase = np.abs(np.angle(first_neighbor * direct.conj())) > _MIN_COUPLING_PHASE_RAD
    has_ripple = residual.amplitude_ripple[frames] > _MIN_RIPPLE_FRACTION * residual.residual_fractions[frames, 0]
    powers = compute_squared_magnitude(signal[..., 0])
    has_all_channels = powers.min(1) > _MIN_SHADOWED_POWER_RATIO * powers.max(1)
    return frames[is_good_fit & is_weak & is_out_of_phase & has_ripple & has_all_channels]


def detect_geometry_mismatch(residual: SubspaceResidual, statistics: CovarianceStatistics) -> np.ndarray:
    """Detect frames that a UCA explains far better than the configured ULA, or the reverse.

    The fit alone is not sufficient, because a small UCA resembles a ULA from some directions, and enough sources fit
    any data. The alternative array, with the same spacing, is fitted with as many sources as the signal rank.

    Args:
        residual: Subspace residual under the configured geometry.
        statistics: Covariance statistics of the same frames.

    Returns:
        Boolean mask, shape (F,).
    """
    channel_count = residual.eigenvectors.shape[1]
    is_mismatch = np.zeros(len(residual.rank), bool)
    if (
        channel_count not in _GEOMETRY_TEST_CHANNEL_COUNTS
        or not residual.is_significant.any()
        or (alternative := make_alternative_array(residual.model.array)) is None
    ):
        return is_mismatch
    # Screening: at least one steering vector of the alternative array must lie in the signal subspace.
    signal_vectors, max_residuals = (
        residual.eigenvectors * residual.is_signal[:, None],
        _MAX_ALTERNATIVE_RESIDUAL_RATIO * (residual.residual_fractions * residual.is_signal).sum(1),
    )
    max_correlation = (
        compute_squared_magnitude(
            conjugate_transpose(signal_vectors)
            @ alternative.compute_manifold(alternative.build_grid(_POINTS_PER_BEAM).directions)
        )
        .sum(1)
        .max(1)
        / channel_count
    )
    candidates = (
        residual.is_significant
        & (residual.rank < channel_count - 1)
        & (1 - max_correlation < max_residuals / residual.rank + _MAX_GRID_LOSS)
    )
    for rank in set(residual.rank[candidates].tolist()):
        frames = np.flatnonzero(candidates & (residual.rank == rank))
        array, covariance = alternative.select_frames(frames), statistics.covariance[frames]
        directions = refine_directions(
            array, covariance, ms_kai.estimate_esprit(array, statistics.eigendecomposition.select_frames(frames), rank)
        )
        explained_power = compute_squared_magnitude(
            conjugate_transpose(SignalModel(array, covariance, directions).basis) @ signal_vectors[frames]
        ).sum((1, 2))
        is_mismatch[frames] = rank - explained_power < max_residuals[frames]
    return is_mismatch
