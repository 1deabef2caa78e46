"""Monte Carlo experiments: accuracy per method and per iteration, covariance error, and computational cost."""

import timeit
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..core import simulation
from ..core.covariance import compute_sample_covariance, normalize_covariance
from ..core.linalg import compute_squared_magnitude, conjugate_transpose
from ..core.methods import ms_kai
from ..core.methods.subspace import Eigendecomposition
from ..core.options import EstimationOptions
from ..util import validation
from .scene import UNCORRELATED, StudyScene

ExperimentRow = dict[str, Any]
# Wraps the list of steps of an experiment in an iterable, such as a progress bar.
ProgressWrapper = Callable[[list[Any]], Iterable[Any]]

MU_GRID = ms_kai.build_mu_grid(EstimationOptions().mu_step)
# Settings of the cost experiment. The paper does not specify the search step.
TIMING_SNR_DB = 10
SEARCH_STEP_DEG = 0.1
_ARRAY_SIZE_FACTORS = (0.25, 0.5, 0.75, 1, 1.5, 2, 2.5)
# Resource limit. Longer frames only add covariance computation, which is the same for every method.
_MAX_TIMING_SNAPSHOTS = 4096
_TIMING_REPEAT_COUNT = 3


def run_accuracy_experiment(scene: StudyScene, progress_wrapper: ProgressWrapper = iter) -> list[ExperimentRow]:
    """Measure the probability of resolution and the RMSE of each method.

    Args:
        scene: Array, sources and trials to simulate.
        progress_wrapper: Progress indicator.

    Returns:
        One row per correlation mode, SNR and method: sources, snr_db, method, resolved, rmse_deg and bound_deg.
    """
    rows = []
    for correlation_mode, snr_db, method in progress_wrapper(
        list(product(scene.correlation_modes, scene.snr_db, scene.estimator_names))
    ):
        estimates_deg = [
            scene.estimate_angles_deg(method, batch) for batch in scene.generate_snapshots(correlation_mode, snr_db)
        ]
        metrics = compute_accuracy_metrics(scene, np.concatenate(estimates_deg))
        crb_deg = scene.compute_crb_deg(correlation_mode, snr_db)
        rows.append({"sources": correlation_mode, "snr_db": snr_db, "method": method, **metrics, "bound_deg": crb_deg})
    return rows


def run_iterations_experiment(scene: StudyScene, progress_wrapper: ProgressWrapper = iter) -> list[ExperimentRow]:
    """Measure the accuracy after each MS-KAI-ESPRIT iteration. Iteration 0 is plain ESPRIT.

    The estimates are not refined, so a UCA shows the bias of its phase-mode transform.

    Args:
        scene: Array, sources and trials to simulate.
        progress_wrapper: Progress indicator.

    Returns:
        One row per correlation mode, SNR and iteration: sources, snr_db, iteration, resolved, rmse_deg and bound_deg.
    """
    rows = []
    for correlation_mode, snr_db in progress_wrapper(list(product(scene.correlation_modes, scene.snr_db))):
        estimates_deg = np.concatenate(
            [_estimate_per_iteration(scene, batch) for batch in scene.generate_snapshots(correlation_mode, snr_db)],
            axis=1,
        )
        crb_deg = scene.compute_crb_deg(correlation_mode, snr_db)
        rows += [
            {
                "sources": correlation_mode,
                "snr_db": snr_db,
                "iteration": iteration,
                **compute_accuracy_metrics(scene, angles),
                "bound_deg": crb_deg,
            }
            for iteration, angles in enumerate(estimates_deg)
        ]
    return rows


def run_covariance_experiment(scene: StudyScene, progress_wrapper: ProgressWrapper = iter) -> list[ExperimentRow]:
    """Measure the mean squared Frobenius error of R - mu (V + V^H) at the first iteration.

    Args:
        scene: Array, sources and trials to simulate.
        progress_wrapper: Progress indicator.

    Returns:
        One row per correlation mode, SNR and mu: sources, snr_db, mu, mse and relative_mse (relative to mu = 0).
    """
    rows = []
    for correlation_mode, snr_db in progress_wrapper(list(product(scene.correlation_modes, scene.snr_db))):
        mixing_matrix = scene.compute_mixing_matrix(correlation_mode, snr_db)
        true_covariance = mixing_matrix @ conjugate_transpose(mixing_matrix)
        errors = sum(
            _compute_covariance_errors(scene, batch, true_covariance)
            for batch in scene.generate_snapshots(correlation_mode, snr_db)
        )
        mean_errors = (np.array(errors) / scene.trials).tolist()
        rows += [
            {"sources": correlation_mode, "snr_db": snr_db, "mu": mu, "mse": mse, "relative_mse": mse / mean_errors[0]}
            for mu, mse in zip(MU_GRID.tolist(), mean_errors, strict=True)
        ]
    return rows


def add_decibel_columns(row: ExperimentRow) -> ExperimentRow:
    """Return `row` with any RMSE and bound also as rmse_db and bound_db, 10 log10 of degrees as in the paper."""
    with np.errstate(divide="ignore"):
        return row | {
            f"{name}_db": float(10 * np.log10(row[f"{name}_deg"])) for name in ("rmse", "bound") if f"{name}_deg" in row
        }


def compute_accuracy_metrics(scene: StudyScene, angles_deg: np.ndarray) -> ExperimentRow:
    """Return the fraction of trials resolved and the RMSE of ascending estimates `angles_deg`, shape (trials, P)."""
    errors = scene.compute_errors_deg(angles_deg)
    return {
        "resolved": float((np.abs(errors) < scene.compute_resolution_tolerances_deg()).all(1).mean()),
        "rmse_deg": float(np.sqrt(np.mean(errors**2))),
    }


def _estimate_per_iteration(scene: StudyScene, snapshots: np.ndarray) -> np.ndarray:
    """Return the angles in degrees after ESPRIT and after each iteration, shape (P + 1, F, P)."""
    sample_covariance = normalize_covariance(compute_sample_covariance(snapshots))
    eigen = Eigendecomposition(*np.linalg.eigh(sample_covariance))
    esprit_directions = ms_kai.estimate_esprit(scene.array, eigen, scene.num_sources)
    iteration_directions = [
        best
        for best, _ in ms_kai.iterate_ms_kai(
            scene.array, sample_covariance, eigen, esprit_directions, MU_GRID, np.empty(0)
        )
    ]
    return np.array(
        [scene.array.convert_to_degrees(directions).T for directions in (esprit_directions, *iteration_directions)]
    )


def _compute_covariance_errors(scene: StudyScene, snapshots: np.ndarray, true_covariance: np.ndarray) -> np.ndarray:
    """Return the squared Frobenius error for each mu in `MU_GRID`, summed over the frames."""
    sample_covariance = compute_sample_covariance(snapshots)
    esprit_directions = ms_kai.estimate_esprit(
        scene.array, Eigendecomposition(*np.linalg.eigh(sample_covariance)), scene.num_sources
    )
    steering = scene.array.compute_steering_vectors(esprit_directions).T
    projector = steering @ np.linalg.pinv(steering)
    leakage = projector @ sample_covariance @ (np.eye(scene.num_channels) - projector)
    return np.array(
        [
            compute_squared_magnitude(
                sample_covariance - mu * (leakage + conjugate_transpose(leakage)) - true_covariance
            ).sum()
            for mu in MU_GRID
        ]
    )


def run_cost_experiment(scene: StudyScene, progress_wrapper: ProgressWrapper = iter) -> list[ExperimentRow]:
    """Measure the cost per frame of each method. A ULA or UCA is evaluated at several element counts.

    Args:
        scene: Array, sources and methods to evaluate.
        progress_wrapper: Progress indicator.

    Returns:
        One row per element count and method: num_channels, num_snapshots, method, multiplications (None if the paper
            gives no formula) and seconds.
    """
    scales = (1,) if scene.positions else _ARRAY_SIZE_FACTORS
    channel_counts = {min(round(scale * scene.num_channels), validation.MAX_CHANNELS) for scale in scales}
    min_channel_count = max(scene.num_sources + 1, 3 if scene.array.has_full_azimuth else 2)
    snapshot_count = min(scene.num_snapshots, _MAX_TIMING_SNAPSHOTS)
    return [
        {
            "num_channels": channel_count,
            "num_snapshots": snapshot_count,
            "method": method,
            "multiplications": count_multiplications(
                channel_count, snapshot_count, scene.num_sources, len(MU_GRID)
            ).get(method),
            "seconds": _measure_frame_time_s(
                replace(scene, num_channels=channel_count, num_snapshots=snapshot_count), method
            ),
        }
        for channel_count, method in progress_wrapper(
            list(
                product(
                    sorted(candidate for candidate in channel_counts if candidate >= min_channel_count),
                    scene.estimator_names,
                )
            )
        )
        # A custom estimator is not told the array, so it may be written for this element count only.
        if method in scene.methods or channel_count == scene.num_channels
    ]


def count_multiplications(m: int, n: int, p: int, mu_count: int) -> dict[str, int]:
    """Evaluate the paper's complexity tables, which have no entry for IESPRIT.

    Args:
        m: Number of elements, M.
        n: Number of snapshots, N.
        p: Number of sources, P.
        mu_count: Number of values of mu, tau.

    Returns:
        Multiplications per frame, by method name.
    """
    grid_point_count, svd, roots = 180 / SEARCH_STEP_DEG, 8 * m * n**2, p**2 * (8.5 * p + 0.5)
    cost_per_mu = 10 / 3 * m**3 + m**2 * (3 * p + 2) + m * (2.5 * p**2 + 0.5 * p) + svd + roots
    cost_per_iteration = 2 * m**3 + m**2 * p + m * (1.5 * p**2 + 0.5 * p) + p**2 * (0.5 * p + 1.5)
    first_step = 2 * m**2 * p + m * (p**2 - p) + svd + p**2 * (8 * p - 1)
    two_step = 3 * m**2 * p + m * (2.5 * p**2 - 1.5 * p) + svd + roots
    counts = {
        "ms-kai-esprit": p * (mu_count * cost_per_mu + cost_per_iteration) + first_step,
        "esprit": 2 * m**2 * p + m * (p**2 - 2 * p) + svd + 8 * p**3 - p**2,
        "ts-esprit": mu_count * (3 * m**3 + 2 * m**2 + two_step + 1) + 2 * m**3 + two_step,
        "root-music": 2 * m**3 - m**2 * p + svd,
        "music": grid_point_count * (m**2 + m * (2 - p) - p) + svd,
        "cg": grid_point_count * (m**2 * (p + 1) + m * (6 * p + 2) + p + 1) + m**2 * n,
        "avf": grid_point_count * (m**2 * (3 * p + 1) + m * (4 * p - 2) + p + 2) + m**2 * n,
    }
    return {method: round(count) for method, count in counts.items()}


def _measure_frame_time_s(scene: StudyScene, method: str) -> float:
    """Return the minimum time per frame over repeated batches. The batch size shrinks as the array grows."""
    channel_count, snapshot_count = scene.num_channels, scene.num_snapshots
    frame_count = min(scene.trials, max(2, 2**16 // channel_count**2))
    rng = np.random.default_rng(scene.seed)
    mixing_matrix = scene.compute_mixing_matrix(UNCORRELATED, TIMING_SNR_DB)
    snapshots = mixing_matrix @ simulation.draw_circular_gaussian(
        rng, frame_count, mixing_matrix.shape[1], snapshot_count
    )
    timer = timeit.Timer(lambda: scene.estimate_angles_deg(method, snapshots))
    return min(timer.repeat(_TIMING_REPEAT_COUNT, 1)) / frame_count
