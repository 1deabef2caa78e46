"""Detection of ambiguous directions: grating lobes and high sidelobes.

A ULA has a closed-form limit on its spacing. For other arrays the sidelobes depend on the positions and the direction,
so each estimate is compared with a grid. An *ambiguity* is a separate direction whose normalized steering vector has a
squared correlation near 1 with the estimate's. Their *separation* is 1 minus that squared correlation.
"""

from functools import lru_cache

import numpy as np

from ..arrays.base import ArrayModel
from ..arrays.grid import DirectionGrid
from ..linalg import compute_squared_magnitude, conjugate_transpose
from ..signal_model import EPSILON, SignalModel
from .residual import SubspaceResidual

# Empirical: density of the search grid.
_POINTS_PER_BEAM = 12
# Derived: radians(10)^2, the change of a steering vector under 10 degrees RMS of phase error, which any array may have.
_MIN_SEPARATION = 0.03
# Empirical: required margin to an ambiguity. It is halved for poor fits, or multipath would leave no usable bearing.
_MIN_MARGIN_SIGMAS = 3
# Derived: half a wavelength, plus a rounding tolerance.
_MAX_UNALIASED_SPACING = 0.500001


def detect_ambiguities(
    residual: SubspaceResidual,
    fit_fraction: np.ndarray,
    is_poor_fit: np.ndarray,
    has_secondary_minimum: np.ndarray,
    noise_std: np.ndarray,
    total_std: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Detect sources whose true direction may be a grating lobe or sidelobe of the estimate.

    Args:
        residual: Subspace residual of the fitted sources.
        fit_fraction: Fraction of the signal power that the fit explains, shape (F,).
        is_poor_fit: Frames flagged `poor_fit`, shape (F,). They are also flagged as ambiguous only if the ambiguity is
            inherent in the array.
        has_secondary_minimum: Frames in which the search found other directions of similar likelihood, shape (F,).
        noise_std: Standard deviations due to noise, shape (F, D P).
        total_std: Standard deviations including model errors, shape (F, D P).

    Returns:
        Masks of the ambiguous sources, shape (F, P), and of the frames to flag, shape (F,).
    """
    array = residual.model.array
    # total_std is already conservative, so one standard deviation suffices. It is unreliable beyond half a beamwidth.
    tolerance = np.maximum(
        2 * noise_std, np.minimum(total_std, np.pi / array.num_beams) * residual.is_significant[:, None]
    )
    tolerance = np.where(
        np.reshape(array.spacing, (-1, 1)) > _MAX_UNALIASED_SPACING, _MIN_MARGIN_SIGMAS * total_std, tolerance
    )
    if (aliased := array.has_alias(residual.model.directions, tolerance.T)) is not None:
        return aliased.T, array.is_aliased | (~is_poor_fit & aliased.any(0))
    margins = _compute_ambiguity_margins(residual, fit_fraction)
    is_ambiguous = (
        margins < np.where(is_poor_fit, _MIN_MARGIN_SIGMAS / 2, _MIN_MARGIN_SIGMAS)[:, None]
    ) | has_secondary_minimum[:, None]
    return is_ambiguous, (margins == 0).any(1) | (~is_poor_fit & is_ambiguous.any(1))


def _compute_ambiguity_margins(residual: SubspaceResidual, fit_fraction: np.ndarray) -> np.ndarray:
    """Compute each source's margin to its nearest ambiguity in standard deviations, shape (F, P).

    The wrong direction is chosen if the error along the difference of the steering vectors reaches half of that
    difference. The margin is 0 if the separation is below _MIN_SEPARATION.
    """
    model, snapshot_count, channel_count = (
        residual.model,
        residual.effective_snapshot_count,
        residual.eigenvectors.shape[1],
    )
    grid, grid_steering_vectors = _get_grid_steering_vectors(model.array)
    steering = model.steering_matrix / np.sqrt(compute_squared_magnitude(model.steering_matrix).sum(1, keepdims=True))
    separation = _compute_min_separation(
        compute_squared_magnitude(conjugate_transpose(steering) @ grid_steering_vectors), model, grid
    )
    is_inherent = separation < _MIN_SEPARATION

    noise_power = model.noise_power[:, None]
    signal_power = np.maximum(model.compute_marginal_powers() - noise_power, EPSILON)
    # Variance per real dimension: the larger of that which the residual shows and that due to noise.
    variance = ((1 - fit_fraction) * model.eigenvalues_above_noise.sum(1))[:, None] / (2 * channel_count - 3)
    variance = np.maximum(variance, noise_power * (1 + noise_power / signal_power) / (2 * snapshot_count[:, None]))
    if len(model.directions) > 1:
        # The other sources can absorb part of an ambiguity, so only its component outside their span counts.
        projections = conjugate_transpose(model.basis) @ grid_steering_vectors
        unique_power = compute_squared_magnitude(
            model.basis_transform
            / np.sqrt(compute_squared_magnitude(model.basis_transform).sum(2, keepdims=True) + EPSILON)
            @ projections
        )
        orthogonal_power = (
            np.maximum(1 - compute_squared_magnitude(projections).sum(1, keepdims=True), 0) + 1e-6 / channel_count
        )
        single_source_separation, separation = (
            separation,
            _compute_min_separation(unique_power / (unique_power + orthogonal_power), model, grid),
        )
        if not model.array.has_virtual_ula:
            # Absorption needs correlated sources, and the search does not prefer those to possibly independent ones.
            may_be_independent = residual.eigenvalues_above_noise[:, -1:] * signal_power.shape[1] > signal_power.min(
                1, keepdims=True
            )
            separation = np.where(may_be_independent, np.maximum(separation, single_source_separation), separation)
    return np.where(is_inherent, 0, np.sqrt(np.maximum(separation, 0) * signal_power / (4 * variance + EPSILON)))


@lru_cache(maxsize=2)
def _get_grid_steering_vectors(array: ArrayModel) -> tuple[DirectionGrid, np.ndarray]:
    """Return a grid and its unit-norm steering vectors. They are cached because a stream reuses one array."""
    grid = array.build_grid(_POINTS_PER_BEAM)
    grid_steering_vectors = array.compute_manifold(grid.directions)
    return grid, grid_steering_vectors / np.sqrt(compute_squared_magnitude(grid_steering_vectors).sum(1, keepdims=True))


def _compute_min_separation(correlations: np.ndarray, model: SignalModel, grid: DirectionGrid) -> np.ndarray:
    """Return 1 minus the highest sidelobe of the (F, P, G) squared `correlations`, or infinity if there is none."""
    frame, source, point = np.unravel_index(np.flatnonzero(grid.is_peak(correlations)), correlations.shape)
    distances = model.array.compute_distance(grid.directions[None, point], model.directions[None, source, frame])[0]
    is_outside_sector = model.array.select_frames(frame).is_outside_sector(grid.directions[None, point])[0]
    is_ambiguity = (distances > 1.5 * grid.step) & ~is_outside_sector
    frame, source, point = (indices[is_ambiguity] for indices in (frame, source, point))
    # Neighbors are listed in opposite pairs. Refine each peak by the largest parabolic interpolation over the pairs.
    heights, neighbor_heights = (
        correlations[frame, source, point],
        correlations[frame, source, grid.neighbor_indices[:, point]],
    )
    slope, curvature = (
        (neighbor_heights - neighbor_heights[::-1]) / 2,
        2 * heights - neighbor_heights - neighbor_heights[::-1],
    )
    separations = np.full(correlations.shape[:2], np.inf)
    np.minimum.at(separations, (frame, source), 1 - heights - (slope**2 / (2 * curvature + EPSILON)).max(0, initial=0))
    return separations
