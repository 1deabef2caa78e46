"""The dominant subspace of R - mu (V + V^H), with V = Q R (I - Q), for all mu.

Each frame uses the cheapest of three exact solvers:

1. With a large eigenvalue gap, the subspace is a power series in mu about the eigenvectors of R: see `series`.
2. Otherwise, in a basis of the range of Q and its complement, R is [[A, B^H], [B, C]], and the correction only scales B
   by t = 1 - mu. One eigendecomposition diagonalizes A and C for all mu: see `arrowhead`.
3. Small matrices, and cases that fail the checks of the first two solvers, use one eigendecomposition per mu.

All solvers work in the eigenbasis of R, where R is diag(lambda). V + V^H, the signal-noise cross term, is `cross_term`.

If the range of Q is close to the signal subspace of R, `approximate_corrected_subspaces` needs none of them.
"""

from typing import NamedTuple

import numpy as np

from ..linalg import (
    apply_frame_matrices,
    compute_inner_products,
    compute_squared_magnitude,
    conjugate_transpose,
    orthonormalize_columns,
)
from .arrowhead import ArrowheadEigensolver
from .series import compute_series_terms, is_series_applicable

# Empirical, in matrix entries times values of mu: below these, NumPy's per-call overhead makes the solver slower than
# eigendecomposition. The arrowhead solver also needs M / P to be large.
_MIN_SERIES_WORK = 1000
_MIN_ARROWHEAD_WORK = 15_000
_MIN_ARROWHEAD_ROWS_PER_SOURCE = 4
# Resource limit: a large array with a fine grid of mu would otherwise need gigabytes.
_MAX_CHUNK_ENTRIES = 2**20
# Empirical: eigenvalues this close to the smallest, relative to the largest, are equal to within rounding.
_NULL_SPACE_TOLERANCE = 1e-14
# Empirical: limits of a small correction, on the squared distance e^2 between the signal subspace and the range of Q,
# and on e^2 times the largest eigenvalue as a fraction of the eigenvalue gap.
_MAX_SQUARED_DISTANCE, _MAX_GAP_FRACTION = 5e-4, 0.02


class Eigendecomposition(NamedTuple):
    """Eigendecomposition of F Hermitian matrices.

    Attributes:
        values: Eigenvalues in ascending order, shape (F, M).
        vectors: Eigenvectors as columns, shape (F, M, M).
    """

    values: np.ndarray
    vectors: np.ndarray

    def select_frames(self, frames: np.ndarray | slice) -> "Eigendecomposition":
        """Return the decomposition of the frames that `frames` indexes."""
        return Eigendecomposition(self.values[frames], self.vectors[frames])

    def get_signal_subspace(self, source_count: int) -> np.ndarray:
        """Return a copy of the eigenvectors of the `source_count` largest eigenvalues, shape (P, M, F)."""
        return self.vectors[..., -source_count:].T.copy()


def is_correction_small(eigen: Eigendecomposition, basis: np.ndarray) -> np.ndarray:
    """Test whether `approximate_corrected_subspaces` applies to each frame, given its arguments; shape (F,)."""
    source_count, values = len(basis), eigen.values
    overlap = compute_inner_products(basis, eigen.get_signal_subspace(source_count))
    squared_distance = source_count - compute_squared_magnitude(overlap).sum((0, 1))
    gap = values[:, -source_count] - values[:, -source_count - 1]
    return np.asarray(
        (squared_distance < _MAX_SQUARED_DISTANCE)
        & ((squared_distance + 1e-12) * values[:, -1] < _MAX_GAP_FRACTION * gap)
    )


def approximate_corrected_subspaces(
    covariance: np.ndarray, eigen: Eigendecomposition, basis: np.ndarray, mus: np.ndarray
) -> np.ndarray:
    """Approximate `compute_corrected_subspaces` for a small correction of `covariance` R, shape (F, M, M).

    Let U and L be the dominant eigenvectors and eigenvalues of R, s2 the mean of the other eigenvalues, W = (I - Q) U
    and t = 1 - mu. The subspace Q U + t W is exact at mu = 0 and mu = 1, and between them has an error of third order
    in W. One step of orthogonal iteration with the shift s2 multiplies that error by the spread of the noise
    eigenvalues divided by the eigenvalue gap, and gives Q U + t W + (t^2 - 1) Q R W (L - s2)^-1.
    """
    source_count, values = len(basis), eigen.values.T
    dominant = eigen.get_signal_subspace(source_count)
    projected = _project_columns(basis, dominant)
    residual = dominant - projected
    scaled_residual = residual / (values[-source_count:] - values[:-source_count].mean(0))[:, None]
    step = _project_columns(basis, apply_frame_matrices(covariance, scaled_residual[..., None])[..., 0])
    return np.stack([projected + t * residual + (t * t - 1) * step for t in 1 - mus], axis=-1)


def _project_columns(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Project `columns` on the span of the orthonormal `basis`. All arrays have the shape (P, M, F)."""
    return np.asarray(np.einsum("pm...,pq...->qm...", basis, compute_inner_products(basis, columns)))


def compute_corrected_subspaces(eigen: Eigendecomposition, basis: np.ndarray, mus: np.ndarray) -> np.ndarray:
    """Compute the signal subspace of R - mu (V + V^H) for each mu.

    Args:
        eigen: Eigendecomposition of R.
        basis: Orthonormal basis of the range of the projector Q, shape (P, M, F).
        mus: Values of mu, shape (T,).

    Returns:
        Columns that span the P dominant eigenvectors, not necessarily orthonormal, shape (P, M, F, T).
    """
    values, vectors = _deflate_null_space(eigen, basis)
    rotated_basis = conjugate_transpose(vectors) @ basis.T
    weighted_basis = conjugate_transpose(rotated_basis) * values[:, None, :]
    cross_term = rotated_basis @ (
        weighted_basis - (weighted_basis @ rotated_basis) @ conjugate_transpose(rotated_basis)
    )
    cross_term += conjugate_transpose(cross_term)
    if cross_term.size * len(mus) < _MIN_SERIES_WORK:
        return _solve_by_decomposition(values, vectors, cross_term, rotated_basis, mus)

    source_count = len(basis)
    is_solved = is_series_applicable(values, cross_term, source_count)
    if is_solved.all():
        subspaces, is_solved = _solve_by_series(values, vectors, cross_term, source_count, mus)
    else:
        subspaces = np.empty((*basis.shape, len(mus)), complex)
        if len(series_frames := np.flatnonzero(is_solved)):
            subspaces[:, :, series_frames], is_solved[series_frames] = _solve_by_series(
                values[series_frames], vectors[series_frames], cross_term[series_frames], source_count, mus
            )
    if not is_solved.all():
        remaining_frames = np.flatnonzero(~is_solved)
        subspaces[:, :, remaining_frames] = _solve_by_decomposition(
            values[remaining_frames],
            vectors[remaining_frames],
            cross_term[remaining_frames],
            rotated_basis[remaining_frames],
            mus,
        )
    return subspaces


def _deflate_null_space(eigen: Eigendecomposition, basis: np.ndarray) -> Eigendecomposition:
    """Reduce the null space of R, which exists if N < M, to the P dimensions that Q and therefore V act on."""
    source_count, channel_count, _ = basis.shape
    if channel_count <= 3 * source_count:
        return eigen
    is_null = eigen.values - eigen.values[:, :1] < _NULL_SPACE_TOLERANCE * eigen.values[:, -1:]
    null_dimension = min(is_null.sum(1).min(), channel_count - source_count - 1)
    if null_dimension < 2 * source_count:
        return eigen
    null_space = eigen.vectors[..., :null_dimension]
    coupled_basis = (conjugate_transpose(null_space) @ basis.T).T
    # Reorthogonalize, because one pass of Gram-Schmidt loses orthogonality through rounding.
    coupled_basis = null_space @ orthonormalize_columns(orthonormalize_columns(coupled_basis)).T
    return Eigendecomposition(
        eigen.values[:, null_dimension - source_count :],
        np.concatenate([coupled_basis, eigen.vectors[..., null_dimension:]], axis=2),
    )


def _solve_by_series(
    values: np.ndarray, vectors: np.ndarray, cross_term: np.ndarray, source_count: int, mus: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Apply solver 1. Return the subspaces and whether each frame's series converged."""
    terms, has_converged = compute_series_terms(values, cross_term, source_count)
    frame_count, channel_count, _ = vectors.shape
    terms = np.concatenate(
        [vectors[..., -source_count:], vectors[..., :-source_count] @ terms], axis=2
    )  # add order 0, in element space
    by_order = terms.reshape(frame_count, channel_count, -1, source_count).transpose(3, 1, 0, 2)
    powers = mus ** np.arange(by_order.shape[-1])[:, None]
    return np.ascontiguousarray(by_order) @ powers.astype(complex), has_converged


def _solve_by_decomposition(
    values: np.ndarray, vectors: np.ndarray, cross_term: np.ndarray, rotated_basis: np.ndarray, mus: np.ndarray
) -> np.ndarray:
    """Apply solvers 2 and 3. `rotated_basis` is the basis of Q in the eigenbasis of R, shape (F, M, P)."""
    frame_count, channel_count, source_count = rotated_basis.shape
    diagonal = values[:, None, :] * np.eye(channel_count)
    subspaces = np.empty((frame_count, channel_count, len(mus), source_count), complex)
    chunk_size = max(1, _MAX_CHUNK_ENTRIES // cross_term.size)
    is_large = (
        channel_count >= _MIN_ARROWHEAD_ROWS_PER_SOURCE * source_count
        and cross_term.size * len(mus) >= _MIN_ARROWHEAD_WORK
    )
    for start in range(0, len(mus), chunk_size):
        mu_chunk, eigenvectors = mus[start : start + chunk_size], subspaces[:, :, start : start + chunk_size]
        if is_large:
            eigenvectors[:], is_verified = _solve_by_arrowhead(values, diagonal - cross_term, rotated_basis, mu_chunk)
            frame, mu = np.nonzero(~is_verified)
            eigenvectors[frame, :, mu] = _compute_dominant_eigenvectors(
                diagonal[frame] - mu_chunk[mu, None, None] * cross_term[frame], source_count
            )
        else:
            eigenvectors[:] = _compute_dominant_eigenvectors(
                diagonal[:, None] - mu_chunk[:, None, None] * cross_term[:, None], source_count
            ).swapaxes(1, 2)
    subspaces = vectors @ subspaces.reshape(frame_count, channel_count, -1)
    return subspaces.reshape(frame_count, -1, len(mus), source_count).transpose(3, 1, 0, 2).copy()


def _solve_by_arrowhead(
    values: np.ndarray, block_diagonal: np.ndarray, rotated_basis: np.ndarray, mus: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Apply solver 2. Return the eigenvectors, shape (F, M, T, P), and which passed verification, shape (F, T).

    `block_diagonal` is the corrected matrix at mu = 1, which consists of A and C only.
    """
    frame_count, channel_count, source_count = rotated_basis.shape
    # Shifting A down by more than the largest eigenvalue of R separates its eigenvectors from C's and sorts them first.
    shift = 2 * values[:, -1:]
    diagonal, block_eigenvectors = np.linalg.eigh(
        block_diagonal - (shift[..., None] * rotated_basis) @ conjugate_transpose(rotated_basis)
    )
    diagonal[:, :source_count] += shift
    coupling = conjugate_transpose(block_eigenvectors[..., source_count:]) @ (
        values[..., None] * block_eigenvectors[..., :source_count]
    )
    eigenvectors, is_verified = ArrowheadEigensolver(diagonal, coupling, 1 - mus).compute_dominant_eigenvectors()
    with np.errstate(all="ignore"):  # unverified eigenvectors may be infinite
        return (block_eigenvectors @ eigenvectors.reshape(frame_count, channel_count, -1)).reshape(
            eigenvectors.shape
        ), is_verified


def _compute_dominant_eigenvectors(matrices: np.ndarray, source_count: int) -> np.ndarray:
    return np.linalg.eigh(matrices)[1][..., -source_count:]
