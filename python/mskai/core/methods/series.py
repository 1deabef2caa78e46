"""The dominant subspace of diag(lambda) - mu E as a power series in mu, for a large signal-to-noise eigenvalue gap.

With the P signal dimensions s and the noise dimensions n, the subspace is spanned by [Z(mu); I], where

    gap * Z = mu (Z (E_ss + E_sn Z) - (E_ns + E_nn Z)),    gap[i, j] = lambda_s[j] - lambda_n[i].

With Z = mu Z_1 + mu^2 Z_2 + ..., C_0 = E_ss and C_k = E_sn Z_k, one product gives each term from the previous ones:

    [gap * Z_k+1]   [-E_nn  Z_1 ... Z_k]
    [    C_k    ] = [ E_sn   0  ...  0 ] [Z_k; C_k-1; ...; C_0].
"""

import numpy as np

from ..linalg import compute_squared_magnitude

# Empirical: the series has converged when all entries of two consecutive terms are below this.
_TERM_TOLERANCE = 1e-10
# Resource limit. Frames that need more terms use an eigendecomposition.
_MAX_TERMS = 32


def is_series_applicable(eigenvalues: np.ndarray, cross_term: np.ndarray, source_count: int) -> np.ndarray:
    """Test whether the eigenvalue gap stays open for all mu in [0, 1], and the coupling across it is weak.

    Args:
        eigenvalues: lambda in ascending order, shape (F, M).
        cross_term: E, shape (F, M, M).
        source_count: P.

    Returns:
        Boolean mask, shape (F,).
    """
    squared_entries = compute_squared_magnitude(cross_term)
    gaps = eigenvalues[:, None, -source_count:] - eigenvalues[:, :-source_count, None]
    max_shift = np.sqrt(squared_entries[:, -source_count:, -source_count:].sum((1, 2))) + np.sqrt(
        squared_entries[:, :-source_count, :-source_count].sum((1, 2))
    )
    return (max_shift < gaps[:, -1, 0]) & (4 * squared_entries[:, :-source_count, -source_count:] < gaps**2).all((1, 2))


def compute_series_terms(
    eigenvalues: np.ndarray, cross_term: np.ndarray, source_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Compute Z_1, Z_2, ... until they are negligible. The arguments are those of `is_series_applicable`.

    Returns:
        The K terms concatenated, shape (F, M - P, K P), and whether the series converged, shape (F,).
    """
    frame_count, channel_count = eigenvalues.shape
    noise_dimension = channel_count - source_count
    inverse_gaps = np.ones((frame_count, channel_count, source_count), complex)
    inverse_gaps[:, :noise_dimension] = 1 / (
        eigenvalues[:, None, noise_dimension:] - eigenvalues[:, :noise_dimension, None]
    )
    left = np.empty((frame_count, channel_count, noise_dimension + _MAX_TERMS * source_count), complex)
    right = np.empty(
        (frame_count, noise_dimension + _MAX_TERMS * source_count, source_count), complex
    )  # filled from the last row
    signed_cross_term = cross_term * np.where(np.arange(channel_count) < noise_dimension, -1, 1)[:, None]
    left[:, :, :noise_dimension] = signed_cross_term[:, :, :noise_dimension]
    latest_term = signed_cross_term[:, :, noise_dimension:] * inverse_gaps  # Z_1 above C_0
    for order in range(1, _MAX_TERMS + 1):
        width = noise_dimension + order * source_count
        left[:, :noise_dimension, width - source_count : width] = latest_term[:, :noise_dimension]
        # Terms decay in pairs, so one small term does not show convergence.
        if order % 2 == 0:
            is_small = (
                np.abs(left[:, :noise_dimension, width - 2 * source_count : width].copy().view(float)) < _TERM_TOLERANCE
            )
            if is_small.all():
                break
        left[:, noise_dimension:, width - source_count : width] = 0
        right[:, -width:][:, :channel_count] = latest_term
        latest_term = left[:, :, :width] @ right[:, -width:]
        latest_term *= inverse_gaps
    return left[:, :noise_dimension, noise_dimension:width], is_small.all((1, 2))
