"""CG and AVF, compared with literal transcriptions of their definitions that share no code with the package."""

import numpy as np
import pytest
from gnuradio.mskai import core
from numpy.linalg import norm

from tests import scenes
from tests.receivers import generate_noise

GRID = np.linspace(-np.pi, np.pi, 576, endpoint=False)  # phase steps between adjacent elements
STEP = GRID[1] - GRID[0]


def compute_cg_basis(R, b, P):
    """Run P conjugate gradient steps on R w = b. Return the first P residuals normalized, and the last unnormalized."""
    residuals, d = [b], b
    for _ in range(P):
        g = residuals[-1]
        residuals.append(g - norm(g) ** 2 / np.vdot(d, R @ d) * R @ d)
        d = residuals[-1] + norm(residuals[-1]) ** 2 / norm(g) ** 2 * d
    return np.array([g / norm(g) for g in residuals[:-1]] + residuals[-1:]).T


def compute_avf_basis(R, b, P):
    """Return the auxiliary vectors: each is R w orthogonalized against the previous ones, and then updates w."""
    G, w = b[:, None], b
    for _ in range(P - 1):
        g = R @ w - G @ (G.conj().T @ R @ w)
        g /= norm(g)
        w = w - np.vdot(g, R @ w) / np.vdot(g, R @ g) * g
        G = np.column_stack([G, g])
    return np.column_stack([G, R @ w - G @ (G.conj().T @ R @ w)])


def find_highest_peaks(X, P, compute_basis):
    R = X @ X.conj().T
    R /= R.diagonal().mean()
    initial_vectors = (R @ np.exp(1j * np.outer(np.arange(len(R)), GRID))).T
    G = [compute_basis(R, image / norm(image), P) for image in initial_vectors]
    spectrum = np.array([1 / norm(G[n][:, -1].conj() @ G[n - 1]) ** 2 for n in range(len(GRID))])
    peaks = np.flatnonzero((spectrum > np.roll(spectrum, 1)) & (spectrum > np.roll(spectrum, -1)))
    return np.sort(GRID[peaks[np.argsort(-spectrum[peaks])[:P]]])


@pytest.mark.parametrize(("method", "compute_basis"), [("cg", compute_cg_basis), ("avf", compute_avf_basis)])
@pytest.mark.parametrize(
    ("channel_count", "snapshot_count", "angles", "snr_db"),
    [(4, 20, [20], 0), (10, 50, [-1, 1], 5), (40, 25, scenes.PAPER_ANGLES_DEG, -8)],
)
def test_krylov_matches_transcription_within_grid_step(
    method, compute_basis, channel_count, snapshot_count, angles, snr_db
):
    frames = scenes.generate_snapshots(2, channel_count, snapshot_count, angles, snr_db)
    estimates = np.pi * np.sin(np.radians(core.estimate(frames, len(angles), method=method).angles_deg))
    np.testing.assert_allclose(
        estimates, [find_highest_peaks(frame, len(angles), compute_basis) for frame in frames], atol=STEP
    )


def test_cg_close_pair_is_resolved():
    estimates = core.estimate(scenes.generate_snapshots(40, 10, 50, [-1, 1], 15), 2, method="cg").angles_deg
    assert scenes.compute_resolution_probability(estimates, [-1, 1]) >= 0.95


@pytest.mark.parametrize("method", ["music", "cg", "avf"])
def test_grid_search_sparse_line_reaches_both_endfires(method):
    x_positions = np.array([0, 0.35, 1.3, 1.9, 2.3])
    rng, steering = np.random.default_rng(0), np.exp(2j * np.pi * np.outer(x_positions, [-1, 1]))
    frame = 1000 * steering @ generate_noise(rng, 2, 100) + generate_noise(rng, 5, 100)
    estimates = core.estimate(
        frame, 2, method=method, positions=np.column_stack([x_positions, 0 * x_positions])
    ).angles_deg
    assert estimates == pytest.approx([-90, 90], abs=1)
