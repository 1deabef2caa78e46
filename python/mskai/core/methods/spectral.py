"""The non-ESPRIT methods that the paper compares with: root-MUSIC, MUSIC, conjugate gradient (CG) and AVF.

Each estimator takes an array model, the eigendecomposition of R and the number of sources P, and returns ascending
directions of shape (P, F).

MUSIC: R. O. Schmidt, IEEE Trans. Antennas and Propagation 34 (3), 1986. Root-MUSIC: A. J. Barabell, Proc. ICASSP, 1983.
CG: H. Semira, H. Belkacemi and S. Marcos, EURASIP J. Advances in Signal Processing, 2007, article 73871. Auxiliary
vector filtering (AVF): R. Grover, D. A. Pados and M. J. Medley, IEEE Trans. Signal Processing 55 (2), 2007.
"""

from collections.abc import Callable

import numpy as np

from ..arrays.base import ArrayModel, build_uniform_directions
from ..linalg import compute_squared_magnitude, conjugate_transpose
from .subspace import Eigendecomposition

# Derived: points 1/4 step apart, so each refinement divides the step by 4, and ten divide it by about 1e6.
_REFINEMENT_OFFSETS = np.linspace(-0.75, 0.75, 7)
_REFINEMENT_COUNT = 10
# Derived: about 2 / radians(0.2), for 0.2 degree steps at the broadside of a half-wavelength ULA. The grid step is part
# of the definition of CG and AVF.
_MIN_KRYLOV_POINTS = 576
# Empirical: eigenvalues of mean 1 that are this close are equal to within single-precision rounding.
_EIGENVALUE_TOLERANCE = 1e-6
_EPSILON = 1e-30  # prevents division by zero


# Maps directions, shape (F, G) or (G,), to spectrum values, shape (F, G).
SpectrumFunction = Callable[[np.ndarray], np.ndarray]


def compute_scan_grid_size(array: ArrayModel) -> int:
    """Return the number of grid points in a MUSIC scan of `array`."""
    return max(1024, 16 * array.num_beams)


def estimate_root_music(array: ArrayModel, eigen: Eigendecomposition, source_count: int) -> np.ndarray:
    """Return the phases of the P roots of a(1/z)^T Un Un^H a(z) that are closest to the unit circle."""
    noise_subspace = eigen.vectors[..., :-source_count]
    if not array.is_ula:
        signal_subspace = array.map_to_virtual_ula(eigen.get_signal_subspace(source_count)).T
        noise_subspace = np.linalg.svd(signal_subspace)[0][..., source_count:]
    frame_count, channel_count, _ = noise_subspace.shape
    projector = noise_subspace @ conjugate_transpose(noise_subspace)
    coefficients = np.stack(
        [projector.trace(lag, 1, 2) for lag in range(channel_count - 1, -channel_count, -1)], axis=1
    )
    end_coefficients = coefficients[:, :: 2 * channel_count - 2]
    end_coefficients[np.abs(end_coefficients) < 1e-12] = (
        1e-12  # the companion matrix needs a nonzero leading coefficient
    )
    companion = np.tile(np.eye(2 * channel_count - 2, k=-1, dtype=complex), (frame_count, 1, 1))
    companion[:, 0] = -coefficients[:, 1:] / coefficients[:, :1]
    roots = np.linalg.eigvals(companion)

    # Roots form conjugate reciprocal pairs. Rounding can put both on one side of the unit circle, so reflect all roots
    # inside and pair them by distance.
    roots /= np.maximum(compute_squared_magnitude(roots), 1)
    frame_indices, is_used, root_sums = np.arange(frame_count), np.zeros(roots.shape, bool), []
    for _ in range(source_count):
        closest = np.where(is_used, -1, np.abs(roots)).argmax(1)
        is_used[frame_indices, closest] = True
        partner = np.where(is_used, np.inf, np.abs(roots - roots[frame_indices, closest, None])).argmin(1)
        is_used[frame_indices, partner] = True
        root_sums.append(roots[frame_indices, closest] + roots[frame_indices, partner])
    return np.sort(np.angle(root_sums), axis=0)


def estimate_music(array: ArrayModel, eigen: Eigendecomposition, source_count: int) -> np.ndarray:
    """Return the P deepest minima of the MUSIC null spectrum |Un^H a|^2."""

    def evaluate_spectrum(directions: np.ndarray) -> np.ndarray:
        return compute_squared_magnitude(_compute_eigenbasis_steering(array, eigen, directions)[:, :-source_count]).sum(
            1
        )

    grid = build_uniform_directions(compute_scan_grid_size(array))
    return _find_deepest_minima(array, evaluate_spectrum, grid, evaluate_spectrum(grid), source_count)


def estimate_krylov(array: ArrayModel, eigen: Eigendecomposition, source_count: int, conjugate: bool) -> np.ndarray:
    """Return the P highest peaks of 1 / |g(n)^H G(n - 1)|^2 over grid points n, for CG (`conjugate`) or AVF.

    G is a basis of the Krylov space R a, R^2 a, ..., with P unit vectors and a last, unnormalized vector g. If a is in
    the signal subspace, P vectors span the space and g vanishes. This implementation was not checked against the
    original CG and AVF papers.
    """
    # If the noise eigenvalues are zero or all equal, g also vanishes wherever a is orthogonal to one signal
    # eigenvector. All peaks are then infinite, and those in the signal subspace are exactly the MUSIC peaks.
    noise_eigenvalues = eigen.values[:, :-source_count]
    is_exact = (
        noise_eigenvalues[:, -1] - (noise_eigenvalues[:, 0] if noise_eigenvalues.shape[1] > 1 else 0)
        < _EIGENVALUE_TOLERANCE
    )
    directions = _find_krylov_peaks(array, eigen, source_count, conjugate)
    if is_exact.any():
        directions[:, is_exact] = estimate_music(
            array.select_frames(is_exact), eigen.select_frames(is_exact), source_count
        )
    return directions


def _find_krylov_peaks(array: ArrayModel, eigen: Eigendecomposition, source_count: int, conjugate: bool) -> np.ndarray:
    grid = build_uniform_directions(max(_MIN_KRYLOV_POINTS, 12 * array.num_beams))
    step = grid[1] - grid[0]

    def compute_basis(directions: np.ndarray) -> np.ndarray:
        return _compute_krylov_basis(
            eigen.values, _compute_eigenbasis_steering(array, eigen, directions), source_count, conjugate
        )

    def compute_overlap(current: np.ndarray, previous: np.ndarray) -> np.ndarray:
        return compute_squared_magnitude(np.einsum("fmg,kfmg->kfg", current[-1].conj(), previous)).sum(0)

    def evaluate_spectrum(directions: np.ndarray) -> np.ndarray:
        return compute_overlap(compute_basis(directions), compute_basis(directions - step))

    grid_values = []
    for chunk in np.array_split(grid, 1 + source_count // 4):  # keeps memory independent of P
        bases = compute_basis(np.append(chunk[0] - step, chunk))
        grid_values.append(compute_overlap(bases[..., 1:], bases[..., :-1]))
    return _find_deepest_minima(array, evaluate_spectrum, grid, np.concatenate(grid_values, axis=1), source_count)


def _compute_krylov_basis(
    eigenvalues: np.ndarray, steering: np.ndarray, source_count: int, conjugate: bool
) -> np.ndarray:
    """Return G, shape (P + 1, F, M, G), for `steering` of shape (F, M, G), in the eigenbasis of R.

    Up to sign, the CG residuals and the AVF vectors are both the Lanczos vectors from v[0] = R a / |R a|:

        beta[k + 1] v[k + 1] = R v[k] - alpha[k] v[k] - beta[k] v[k - 1],    alpha[k] = v[k]^H R v[k].

    They differ in the norm of g. In CG it is beta[1] ... beta[P] / (d[0] ... d[P - 1]), with the pivots d[k] = alpha[k]
    - beta[k]^2 / d[k - 1]. In AVF it is beta[1] ... beta[P] / (alpha[1] ... alpha[P - 1]).
    """
    eigenvalues = eigenvalues[..., None]
    basis = np.empty((source_count + 1, *steering.shape), complex)
    first_vector = eigenvalues * steering
    basis[0] = first_vector / (_compute_column_norms(first_vector) + _EPSILON)
    beta, pivot, last_norm = np.zeros(1), np.ones(1), np.ones(1)
    for k in range(source_count):
        alpha = (eigenvalues * compute_squared_magnitude(basis[k])).sum(1, keepdims=True) + _EPSILON
        pivot = np.maximum(alpha - beta**2 / pivot, _EPSILON)
        next_vector = (eigenvalues - alpha) * basis[k]
        # Full reorthogonalization, instead of the three-term recurrence, keeps rounding errors out of a small g.
        for basis_vector in basis[: k + 1]:
            next_vector -= basis_vector * np.einsum("fmg,fmg->fg", basis_vector.conj(), next_vector)[:, None]
        beta = _compute_column_norms(next_vector) + _EPSILON
        basis[k + 1] = next_vector / beta
        last_norm = last_norm * beta / (pivot if conjugate else alpha if k else 1)
    basis[-1] *= last_norm
    return basis


def _compute_column_norms(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(compute_squared_magnitude(columns).sum(1, keepdims=True))


def _compute_eigenbasis_steering(array: ArrayModel, eigen: Eigendecomposition, directions: np.ndarray) -> np.ndarray:
    """Return the steering vectors in the eigenbasis of R, shape (F, M, G)."""
    steering = array.compute_manifold(directions)
    if not array.is_ula:
        # Normalize, so that the gain pattern of a measured response does not create peaks or nulls.
        steering = steering / np.sqrt(compute_squared_magnitude(steering).mean(1, keepdims=True))
    return conjugate_transpose(eigen.vectors) @ steering


def _find_deepest_minima(
    array: ArrayModel, evaluate_spectrum: SpectrumFunction, grid: np.ndarray, grid_values: np.ndarray, source_count: int
) -> np.ndarray:
    """Find the P deepest local minima of `grid_values`, shape (F, G), and refine each on successively finer grids.

    If a frame has fewer than P minima, its deepest is repeated.
    """
    left, right = np.roll(grid_values, 1, axis=1), np.roll(grid_values, -1, axis=1)
    if array.compute_distance(grid[:1], grid[-1:]) > np.pi:  # non-periodic grid, as for a non-uniform linear array
        left[:, 0] = right[:, -1] = np.inf
    is_minimum = (grid_values < left) & (grid_values <= right)
    points = np.where(is_minimum, grid_values, np.inf).argsort(1, kind="stable")[:, :source_count]
    minima = grid[np.where(np.take_along_axis(is_minimum, points, axis=1), points, points[:, :1])]
    for iteration in range(_REFINEMENT_COUNT):
        steps = (grid[1] - grid[0]) / 4**iteration * _REFINEMENT_OFFSETS
        local_values = evaluate_spectrum((minima[..., None] + steps).reshape(len(minima), -1))
        minima = minima + steps[local_values.reshape(*minima.shape, -1).argmin(2)]
    return array.sort_directions(minima.T)
