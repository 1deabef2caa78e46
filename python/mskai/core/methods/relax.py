"""RELAX: least-squares fit of uncorrelated sources to the cross-correlations, one source at a time.

J. Li and P. Stoica, IEEE Trans. Signal Processing 44 (2), 1996. The method needs no virtual ULA. It omits the diagonal
of the covariance, so unequal channel noise does not bias it.
"""

import numpy as np

from ..arrays.base import ArrayModel
from ..linalg import compute_squared_magnitude
from .local_search import run_fisher_scoring

# Empirical: density of the grid that initializes each source.
_POINTS_PER_BEAM = 12


def estimate_relax(array: ArrayModel, covariance: np.ndarray, source_count: int) -> np.ndarray:
    """Estimate directions by RELAX.

    Args:
        array: Array model.
        covariance: Shape (F, M, M).
        source_count: P.

    Returns:
        Directions in order of extraction, shape (P, F).
    """
    amplitudes = np.sqrt(covariance.diagonal(axis1=1, axis2=2).real)
    off_diagonal = 1 - np.eye(array.num_channels)
    residual = covariance / (amplitudes[:, None] * amplitudes[..., None]) * off_diagonal
    grid = array.build_grid(_POINTS_PER_BEAM).directions
    grid_steering = array.compute_manifold(grid)
    directions, fitted_components = (
        np.empty((source_count, len(covariance)), grid.dtype),
        np.zeros((source_count, *residual.shape), complex),
    )
    # The first pass initializes each source. The second refines it with all other sources subtracted.
    for is_initialized in (False, True)[:source_count]:
        for source in range(source_count):
            residual += fitted_components[source]
            if not is_initialized:
                beam_powers = np.einsum(
                    "...mg,...mg->...g", grid_steering.conj(), residual @ grid_steering
                ).real / compute_squared_magnitude(grid_steering).sum(1)
                directions[source] = grid[beam_powers.argmax(1)]
            directions[source] = _refine_peak(array, residual, directions[source])
            steering = array.compute_steering_vectors(directions[source, None])[0].T
            signature = steering[..., None] * steering[:, None].conj() * off_diagonal
            power = (signature.conj() * residual).real.sum((1, 2)) / compute_squared_magnitude(signature).sum((1, 2))
            fitted_components[source] = np.maximum(power, 0)[:, None, None] * signature
            residual -= fitted_components[source]
    return directions


def _refine_peak(array: ArrayModel, correlations: np.ndarray, initial_directions: np.ndarray) -> np.ndarray:
    """Find the local maximum of a^H C a, shape (F,). Diagonal loading makes C a covariance and moves no peak."""
    channel_count = array.num_channels
    loaded = correlations + (1e-6 - np.linalg.eigvalsh(correlations)[:, :1, None]) * np.eye(channel_count)
    covariance = loaded * (channel_count / loaded.trace(axis1=1, axis2=2).real)[:, None, None]
    directions, _ = run_fisher_scoring(array, covariance, initial_directions[None])
    return directions[0]
