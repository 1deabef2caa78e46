"""Linear algebra on large batches of small matrices.

LAPACK has microseconds of overhead per matrix. Here, P columns of length M are one array of shape (P, M, ...) with the
batch on the last axes, so that each operation is one long NumPy loop. Shapes that start with F are batch-first, as in
NumPy.
"""

from collections.abc import Callable

import numpy as np

# Empirical: columns start with a norm of at least 1. One with a smaller squared norm after orthogonalization is
# linearly dependent.
_MIN_SQUARED_NORM = 1e-14
# Empirical: for fewer matrices, one LAPACK call is faster than the NumPy calls of the closed form.
_MIN_CLOSED_FORM_BATCH_SIZE = 24


# glibc returns freed memory to the system until a larger block has been freed (mallopt(3), M_MMAP_THRESHOLD).
# Allocating and freeing this untouched block avoids page faults for the temporaries of every batch.
np.empty(2**24, np.uint8)


def compute_squared_magnitude(values: np.ndarray) -> np.ndarray:
    """Return |z|^2 elementwise, without the square root of np.abs."""
    return values.real**2 + values.imag**2


def conjugate_transpose(matrices: np.ndarray) -> np.ndarray:
    """Return the conjugate transposes of `matrices`, shape (..., rows, columns)."""
    return matrices.conj().swapaxes(-1, -2)


def map_unique_values(values: np.ndarray, function: Callable[[float], float | np.ndarray]) -> np.ndarray:
    """Apply an expensive function once per distinct value.

    Args:
        values: Shape (F,).
        function: Maps one value to a scalar or an array.

    Returns:
        Results stacked on the first axis, which has length F, or 1 if all `values` are equal.
    """
    if len(values) and (values == values[0]).all():
        return np.array([function(float(values[0]))])
    unique_values, inverse_indices = np.unique(values, return_inverse=True)
    return np.array([function(value) for value in unique_values.tolist()])[inverse_indices]


def orthonormalize_columns(columns: np.ndarray, row_count: int | None = None) -> np.ndarray:
    """Orthonormalize by modified Gram-Schmidt, in place. A linearly dependent column becomes zero.

    Args:
        columns: Shape (P, M, ...).
        row_count: If given, inner products use only rows [:row_count]; the other rows undergo the same column
            operations.

    Returns:
        `columns`.
    """
    for index, column in enumerate(columns):
        # Entry 0 is the squared norm of the column; the others are its inner products with the later columns.
        inner_products = np.einsum("m...,pm...->p...", column[:row_count].conj(), columns[index:, :row_count])
        squared_norm = inner_products[0].real
        scale = (1 / np.sqrt(np.where(squared_norm > _MIN_SQUARED_NORM, squared_norm, np.inf))).astype(complex)
        column *= scale
        if len(inner_products) > 1:
            columns[index + 1 :] -= column * (scale * inner_products[1:, None])
    return columns


def compute_inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left^H right, shape (P, P, ...), for columns of shape (P, M, ...)."""
    return np.einsum("pm...,qm...->pq...", left.conj(), right)


def apply_frame_matrices(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Multiply `columns`, shape (P, M, F, T), by each frame's matrix in `matrices`, shape (F, M, M)."""
    products = np.empty_like(columns, order="C")
    np.matmul(matrices, columns.swapaxes(1, 2), out=products.swapaxes(1, 2))
    return products


def compute_log_determinant(matrices: np.ndarray) -> np.ndarray:
    """Return ln det of Hermitian `matrices`, shape (P, P, ...); NaN where one is not positive definite."""
    pivot = matrices[0, 0].real
    pivot = np.where(pivot > 0, pivot, np.nan)
    if len(matrices) == 1:
        return np.log(pivot)
    return np.log(pivot) + compute_log_determinant(
        matrices[1:, 1:] - matrices[1:, :1] * (matrices[:1, 1:] * (1 / pivot))
    )


def compute_weighted_sum(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return `rows @ weights` for 1-D `weights` without OpenBLAS threads; see `solve_positive_definite`."""
    sums: np.ndarray = np.einsum("...k,k->...", rows, weights)
    return sums


def solve_positive_definite(matrices: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    """Solve positive definite systems by Gauss-Jordan elimination without pivoting.

    np.linalg.solve is avoided because OpenBLAS passes even small systems to its threads, which then busy-wait on the
    cores that the flowgraph needs.

    Args:
        matrices: Shape (F, P, P).
        right_sides: Shape (F, P, K).

    Returns:
        Solutions, shape (F, P, K).
    """
    size = matrices.shape[-1]
    rows = np.concatenate([matrices, right_sides], axis=2).transpose(1, 2, 0).copy()
    for index in range(size):
        remaining = rows[:, index + 1 :]  # the earlier columns are eliminated, and not read again
        pivot_row = remaining[index] / rows[index, index]
        remaining -= rows[:, index, None] * pivot_row
        remaining[index] = pivot_row
    return rows[:, size:].transpose(2, 0, 1).copy()


def invert_positive_definite(matrices: np.ndarray) -> np.ndarray:
    """Invert positive definite `matrices`, shape (F, P, P)."""
    return solve_positive_definite(matrices, np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape))


def decompose_hermitian(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute np.linalg.eigh, in closed form (one Jacobi rotation) for P <= 2.

    Args:
        matrices: Hermitian matrices, shape (F, P, P).

    Returns:
        Ascending eigenvalues, shape (F, P), and eigenvectors as columns, shape (F, P, P).
    """
    size = matrices.shape[-1]
    if size == 1:
        return matrices[:, 0].real.copy(), np.ones_like(matrices)
    if size > 2 or len(matrices) < _MIN_CLOSED_FORM_BATCH_SIZE:
        values, vectors = np.linalg.eigh(matrices)
        return values, vectors
    top_left, bottom_right, off_diagonal = matrices[:, 0, 0].real, matrices[:, 1, 1].real, matrices[:, 1, 0]
    mean, half_difference, coupling = (top_left + bottom_right) / 2, (top_left - bottom_right) / 2, np.abs(off_diagonal)
    radius = np.hypot(half_difference, coupling)
    rotation_angle = np.arctan2(coupling, half_difference) / 2
    cosine, sine = np.cos(rotation_angle), np.sin(rotation_angle) * np.exp(1j * np.angle(off_diagonal))
    vectors = np.stack([-sine.conj(), cosine, cosine, sine], axis=1).reshape(-1, 2, 2)
    return np.stack([mean - radius, mean + radius], axis=1), vectors


def compute_eigenvalue_phases(matrices: np.ndarray) -> np.ndarray:
    """Return the ascending eigenvalue phases in radians, shape (P, ...), of `matrices`, shape (P, P, ...)."""
    if len(matrices) == 1:
        return np.angle(matrices[0])
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        trace, root = a + d, np.sqrt((a - d) ** 2 + 4 * b * c)
        first_phase, second_phase = np.angle(np.array([trace + root, trace - root]))
        return np.array([np.minimum(first_phase, second_phase), np.maximum(first_phase, second_phase)])
    if len(matrices) <= 4 and matrices[0, 0].size >= _MIN_CLOSED_FORM_BATCH_SIZE:
        return np.sort(np.angle(_solve_characteristic_equation(matrices)), axis=0)
    eigenvalues = np.linalg.eigvals(np.moveaxis(matrices, (0, 1), (-2, -1)))
    return np.moveaxis(np.sort(np.angle(eigenvalues)), -1, 0)


def _solve_characteristic_equation(matrices: np.ndarray) -> np.ndarray:
    """Return the eigenvalues, shape (P, ...), of `matrices`, shape (P, P, ...), in closed form for P = 3 or 4."""
    size = len(matrices)
    mean = matrices.trace() / size
    shifted = matrices - np.multiply.outer(np.eye(size), mean)
    square = np.einsum("ik...,kj...->ij...", shifted, shifted)
    # Newton's identities give the coefficients of t^3 + p t + q, or of t^4 + p t^2 + q t + r, from traces of powers.
    p, q = -square.trace() / 2, -np.einsum("ij...,ji...->...", square, shifted) / 3
    if size == 3:
        return np.asarray(mean + _solve_depressed_cubic(p, q))
    r = p * p / 2 - np.einsum("ij...,ji...->...", square, square) / 4
    # Euler's method: t = (+-u +-v +-w) / 2 with u v w = -q, where u^2, v^2 and w^2 are roots of the resolvent cubic.
    resolvent_roots = _solve_depressed_cubic(-p * p / 3 - 4 * r, (8 / 3 * r - 2 / 27 * p * p) * p - q * q) - 2 / 3 * p
    _, u, v = np.sqrt(np.take_along_axis(resolvent_roots, np.abs(resolvent_roots).argsort(0), 0))
    w = -q / np.where(u * v == 0, 1, u * v)  # the square root of the smallest root would lose precision
    return np.asarray(mean + np.array([u + v + w, u - v - w, v - u - w, w - u - v]) / 2)


def _solve_depressed_cubic(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return the three complex roots of t^3 + p t + q on a new first axis, by Cardano's formula."""
    root = np.sqrt(q * q / 4 + p * p * p / 27)
    cube = np.where((q * root.conj()).real > 0, -root, root) - q / 2  # the sign that avoids cancellation
    cube_roots = np.cbrt(np.abs(cube)) * np.exp(1j / 3 * np.angle(cube))
    cube_roots = np.multiply.outer(np.exp(2j * np.pi / 3 * np.arange(3)), cube_roots)
    return np.asarray(cube_roots - p / 3 / np.where(cube_roots == 0, 1, cube_roots))
