"""The P dominant eigenvectors of a block arrowhead H(t) = [[diag(a), t B^H], [t B, diag(d)]], for many t at once.

B has P columns. Eliminating the lower rows of H - s I leaves the P x P Schur complement

    S(s) = diag(a) - s I + t^2 B^H (s I - diag(d))^-1 B,

so a step of Rayleigh quotient iteration solves a P x P system instead of an M x M one. Each of a frame's K = T P
eigenvectors is a column [x; y], where x has shape (F, P, K) and y has shape (F, M - P, K).
"""

import numpy as np

from ..linalg import compute_squared_magnitude, conjugate_transpose

# Empirical: Rayleigh quotient iteration converges cubically, and every result is verified.
_ITERATION_COUNT = 3
# Empirical, relative to the largest eigenvalue. An eigenvector's error is bounded by its residual over its gap.
_MAX_RELATIVE_RESIDUAL = 1e-11
_MIN_RELATIVE_GAP = 1e-5
# Empirical, relative to the largest eigenvalue: keeps H - s I invertible if s is already exact, as at t = 0.
_RELATIVE_SHIFT_OFFSET = 1e-13


class ArrowheadEigensolver:
    """Batched Rayleigh quotient iteration for H(t).

    Args:
        diagonal: a followed by d in ascending order, shape (F, M).
        coupling: B, shape (F, M - P, P).
        factors: Values of t, shape (T,).
    """

    def __init__(self, diagonal: np.ndarray, coupling: np.ndarray, factors: np.ndarray) -> None:
        frame_count, noise_dimension, source_count = coupling.shape
        self._source_count, self._factors, self._t = source_count, factors, factors.repeat(source_count)
        self._a, self._d = diagonal[:, :source_count, None], diagonal[:, source_count:, None]
        self._b, self._b_adjoint = coupling, conjugate_transpose(coupling).copy()
        # Store b^H b of each row as real numbers, so that one real matrix product sums them for all shifts.
        outer_products = coupling.conj()[..., None] * coupling[..., None, :]
        self._outer_products = (
            np.ascontiguousarray(outer_products).reshape(frame_count, noise_dimension, -1).view(float)
        )

    @np.errstate(all="ignore")  # a zero pivot affects only one eigenvector, which then fails verification
    def compute_dominant_eigenvectors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvectors, shape (F, M, T, P), and whether they were verified as dominant, shape (F, T)."""
        values, x, y = self._compute_initial_eigenpairs()
        shift_offset = _RELATIVE_SHIFT_OFFSET * values.max(1, keepdims=True)
        for _ in range(_ITERATION_COUNT):
            values, x, y = self._apply_rayleigh_step(values + shift_offset, x, y)
        vectors = np.concatenate([x, y], axis=1)
        return vectors.reshape(*vectors.shape[:2], -1, self._source_count), self._verify_dominance(values, x, y)

    def _compute_initial_eigenpairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the Ritz pairs of H on the rows of a and the P largest d. Other rows of y are t B x / (value - d)."""
        source_count, frame_count = self._source_count, len(self._a)
        reduced_size = 2 * source_count
        reduced = np.zeros((frame_count, len(self._factors), reduced_size, reduced_size), complex)
        reduced[..., range(reduced_size), range(reduced_size)] = np.hstack(
            [self._a, self._d[:, -source_count:]]
        ).swapaxes(1, 2)
        reduced[..., source_count:, :source_count] = self._factors[:, None, None] * self._b[:, None, -source_count:]
        values, vectors = np.linalg.eigh(reduced)  # eigh reads only the lower triangle
        values = values[..., -source_count:].reshape(frame_count, -1)
        vectors = vectors[..., -source_count:].swapaxes(1, 2).reshape(frame_count, reduced_size, -1)
        x = vectors[:, :source_count]
        gaps = values[:, None] - self._d[:, :-source_count]
        remaining_rows = (self._b[:, :-source_count] @ x) * (self._t / gaps)
        power = compute_squared_magnitude(remaining_rows)
        values = values + (power * gaps).sum(1) / (1 + power.sum(1))  # Rayleigh quotient of the full vector
        return values, x, np.concatenate([remaining_rows, vectors[:, source_count:]], axis=1)

    def _apply_rayleigh_step(
        self, shifts: np.ndarray, x: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Solve (H - s I) v' = v. Return the Rayleigh quotient s + v'^H v / v'^H v', and v' with unit norm."""
        inverse_gaps = 1 / (shifts[:, None] - self._d)
        right_side = x + self._t * (self._b_adjoint @ (inverse_gaps * y))
        new_x = _solve_hermitian(
            self._compute_schur_complement(shifts, inverse_gaps, self._t), right_side.swapaxes(0, 1)
        ).swapaxes(0, 1)
        new_y = self._b @ (self._t * new_x)
        new_y -= y
        new_y *= inverse_gaps
        squared_norm = _compute_real_inner_products(new_x, new_x) + _compute_real_inner_products(new_y, new_y)
        values = (
            shifts + (_compute_real_inner_products(new_x, x) + _compute_real_inner_products(new_y, y)) / squared_norm
        )
        scale = squared_norm[:, None] ** -0.5
        return values, new_x * scale, new_y * scale

    def _compute_schur_complement(self, shifts: np.ndarray, inverse_gaps: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return S, shape (P, P, F, K), for `shifts` s, shape (F, K), and `inverse_gaps` 1 / (s - d), (F, M - P, K)."""
        source_count = self._source_count
        sums = ((inverse_gaps * t**2).swapaxes(1, 2) @ self._outer_products).view(complex)
        schur = sums.transpose(2, 0, 1).copy()
        schur[:: source_count + 1] += self._a.swapaxes(0, 1) - shifts
        return schur.reshape(source_count, source_count, *shifts.shape)

    def _verify_dominance(self, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Test that the P pairs are distinct eigenpairs and that no other eigenvalue of H exceeds theirs.

        By Haynsworth's inertia additivity, the number of eigenvalues above s is the number of entries of d above s plus
        the number of positive pivots of S(s).
        """
        upper = (self._a - values[:, None]) * x + self._t * (self._b_adjoint @ y)
        lower = (self._d - values[:, None]) * y + self._b @ (self._t * x)
        shape = len(values), -1, self._source_count
        residual = (
            np.sqrt(_compute_real_inner_products(upper, upper) + _compute_real_inner_products(lower, lower))
            .reshape(shape)
            .max(2)
        )
        values = np.sort(values.reshape(shape))
        gap = _MIN_RELATIVE_GAP * values[..., -1]
        threshold = values[..., 0] - gap
        schur = self._compute_schur_complement(threshold, 1 / (threshold[:, None] - self._d), self._factors)
        _apply_gaussian_elimination(schur)
        count_above = (self._d > threshold[:, None]).sum(1) + (schur.diagonal().real > 0).sum(2)
        is_distinct = (np.diff(values) > gap[..., None]).all(2)
        return (residual < _MAX_RELATIVE_RESIDUAL * values[..., -1]) & is_distinct & (count_above == self._source_count)


def _compute_real_inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return Re(left^H right) for each column of arrays of shape (F, rows, K)."""
    parts = np.einsum("fmk,fmk->fk", np.ascontiguousarray(left).view(float), np.ascontiguousarray(right).view(float))
    return parts[:, ::2] + parts[:, 1::2]


def _apply_gaussian_elimination(rows: np.ndarray) -> None:
    """Reduce Hermitian `rows`, shape (P, >= P, ...), in place. Only the resulting upper triangle is valid."""
    for k in range(len(rows) - 1):
        rows[k + 1 :, k + 1 :] -= (rows[k + 1 :, k] * (1 / rows[k, k].real))[:, None] * rows[k, k + 1 :]


def _solve_hermitian(matrices: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """Solve Hermitian systems with `matrices` of shape (P, P, ...) and `right_side` of shape (P, ...)."""
    rows = np.concatenate([matrices, right_side[:, None]], axis=1)
    _apply_gaussian_elimination(rows)
    solution = rows[:, -1]
    for k in reversed(range(len(rows))):
        solution[k] *= 1 / rows[k, k].real
        solution[:k] -= rows[:k, k] * solution[k]
    return solution
