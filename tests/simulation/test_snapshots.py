"""The covariance of simulated sources."""

import numpy as np
import pytest
from gnuradio.mskai.core.simulation import build_source_covariance
from gnuradio.mskai.simulation import snapshots

PUBLISHED_CORRELATION = np.array([[1, 0.9, 0.6, 0], [0.9, 1, 0.4, 0.5], [0.6, 0.4, 1, 0], [0, 0.5, 0, 1]])


def test_source_covariance_scalar_applies_to_all_pairs():
    np.testing.assert_allclose(build_source_covariance(10, 0.5, 3), 5 + 5 * np.eye(3))


def test_paper_correlation_flips_one_eigenvalue():
    with pytest.raises(ValueError, match=r"positive semidefinite.*-0\.04"):
        build_source_covariance(0, PUBLISHED_CORRELATION, 4)
    covariance = build_source_covariance(0, snapshots.PAPER_CORRELATION, 4)
    np.testing.assert_allclose(np.linalg.eigvalsh(covariance - PUBLISHED_CORRELATION), [0, 0, 0, 0.08], atol=1e-3)


@pytest.mark.parametrize(
    ("correlation", "expected_message"),
    [
        (1.5, "from -1 to 1"),
        (np.eye(3), "2 x 2"),
        ([[1, 0], [0]], "2 x 2"),
        ("high", "2 x 2"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
        ([[1, 0.5j], [0.5j, 1]], "Hermitian"),
    ],
)
def test_source_covariance_invalid_correlation_raises(correlation, expected_message):
    with pytest.raises((TypeError, ValueError), match=expected_message):
        build_source_covariance(0, correlation, 2)
