"""Batched linear algebra, compared with LAPACK."""

import numpy as np
import pytest
from gnuradio.mskai.core import linalg


@pytest.mark.parametrize("imaginary_unit", [0, 1j])
@pytest.mark.parametrize("matrix_size", [1, 2, 3, 12])
def test_solve_and_invert_badly_scaled_match_lapack(matrix_size, imaginary_unit):
    rng = np.random.default_rng(matrix_size)
    factors = rng.normal(size=(50, matrix_size, matrix_size + 2)) + imaginary_unit * rng.normal(
        size=(50, matrix_size, matrix_size + 2)
    )
    matrices, right_sides = factors @ linalg.conjugate_transpose(factors), factors[..., :2]
    scales = 10 ** rng.uniform(-15, 15, (50, matrix_size, 1))
    entry_scales = scales * scales.swapaxes(1, 2)

    solution = scales * linalg.solve_positive_definite(entry_scales * matrices, scales * right_sides)
    np.testing.assert_allclose(solution, np.linalg.solve(matrices, right_sides), atol=1e-10)
    np.testing.assert_allclose(
        entry_scales * linalg.invert_positive_definite(entry_scales * matrices), np.linalg.inv(matrices), atol=1e-10
    )


@pytest.mark.parametrize("size", [3, 4])
@pytest.mark.parametrize(
    "offsets", [[-2, -0.5, 0.1, 1.9], [-0.3, -0.1, 0.1, 0.3], [0, 1e-4, 2e-4, 5e-4], [0, 1e-3, 1, 1.002], [0, 0, 0, 0]]
)
def test_eigenvalue_phases_closed_form_matches_construction(offsets, size):
    rng = np.random.default_rng(0)
    phases, shape = rng.uniform(-1, 1, (50, 1)) + offsets[:size], (50, size, size)
    matrices = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    vectors = np.array([np.linalg.qr(matrix)[0] for matrix in matrices]) + 0.2 * np.eye(size)
    matrices = vectors * np.exp(1j * phases)[:, None] @ np.linalg.inv(vectors)
    np.testing.assert_allclose(linalg.compute_eigenvalue_phases(matrices.transpose(1, 2, 0)), phases.T, atol=1e-9)
