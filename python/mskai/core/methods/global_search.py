"""Global minimization of the stochastic maximum-likelihood cost by multistart local search.

The ESPRIT estimate can be far from the global minimum: the phase-mode transform fails at some radii, and coherent
sources are not decorrelated. If the nearest minimum has a higher cost than sampling error explains, the descent is
restarted from the points of `restarts`. A ULA uses `local_search.refine_directions`, which is as reliable there and
faster.
"""

from typing import NamedTuple

import numpy as np

from ..arrays.base import ArrayModel
from ..linalg import conjugate_transpose
from ..signal_model import EPSILON, SignalModel
from .beam_scan import find_beamformer_peak
from .local_search import refine_directions, run_fisher_scoring
from .restarts import generate_restart_points, is_distinct_solution
from .subspace import Eigendecomposition

# Resource limit: rounds of restarts.
_MAX_ROUNDS = 3
# Resource limit: restarts cost O(P^4), and are omitted if P exceeds both this count and this fraction of the channels,
# as it does for a covariance of full rank.
_MAX_RESTART_SOURCES, _MAX_RESTART_RANK_FRACTION = 16, 2 / 3
# Empirical: snapshot count assumed for an exact covariance.
_EXACT_SNAPSHOT_COUNT = 1e5
# Empirical: a restart must improve the log-likelihood by this much, and the cost by this fraction of its excess over
# the expected cost, to count as a different minimum.
_MIN_LOG_LIKELIHOOD_GAIN = 0.01
_MIN_EXCESS_COST_FRACTION = 0.05
# Empirical: gap below the weakest signal eigenvalue, in sampling margins, above which the subspace is well defined.
_MIN_EIGENVALUE_GAP_RATIO = 100
# Derived: z^2 / 2, the log-likelihood difference that corresponds to z = 3 standard deviations.
_MIN_DECISIVE_LOG_LIKELIHOOD = 3**2 / 2
# Empirical: a source with less than this fraction of the power per element is weak.
_MAX_WEAK_SOURCE_FRACTION = 0.1
# Empirical: cost of each source outside the sector. It exceeds what array errors add to the cost of a grating lobe.
_OUTSIDE_SECTOR_PENALTY = 10.0


class LikelihoodMinimum(NamedTuple):
    """Result of the global search.

    Attributes:
        directions: Sorted directions, shape (P, F).
        has_secondary_minimum: Whether a distant minimum is nearly as likely, shape (F,).
    """

    directions: np.ndarray
    has_secondary_minimum: np.ndarray


def find_global_minimum(
    array: ArrayModel,
    covariance: np.ndarray,
    eigen: Eigendecomposition | None,
    initial_directions: np.ndarray,
    num_snapshots: np.ndarray | None,
) -> LikelihoodMinimum:
    """Find the maximum-likelihood directions.

    Args:
        array: Array model.
        covariance: Covariances with a mean diagonal of 1, shape (F, M, M).
        eigen: Eigendecomposition of `covariance`. May be None for a ULA only.
        initial_directions: First estimate, shape (P, F).
        num_snapshots: Effective snapshot counts, shape (F,), or None if `covariance` is exact.

    Returns:
        Directions that fit no worse than `initial_directions`, and the frames in which they are ambiguous.
    """
    source_count, has_secondary_minimum = len(initial_directions), np.zeros(len(covariance), bool)
    if eigen is None or array.is_ula:
        return LikelihoodMinimum(
            refine_directions(array, covariance, initial_directions, eigen and eigen.values), has_secondary_minimum
        )
    if source_count * array.num_coordinates == 1:
        return LikelihoodMinimum(find_beamformer_peak(array, covariance), has_secondary_minimum)
    snapshot_count = np.full(len(covariance), _EXACT_SNAPSHOT_COUNT) if num_snapshots is None else num_snapshots
    cost_bound, sampling_margin, has_eigenvalue_gap = _compute_cost_lower_bound(
        eigen.values, source_count, array.num_coordinates, snapshot_count
    )
    expected_cost = cost_bound + 3 * sampling_margin
    best_directions, best_cost = _minimize_penalized_cost(
        array, covariance, initial_directions, snapshot_count, expected_cost
    )
    local_minima = [(np.arange(len(covariance)), best_directions.copy(), best_cost.copy())]
    # Without an eigenvalue gap, as with coherent sources, wrong directions also approach the bound.
    acceptable_cost = np.where(has_eigenvalue_gap, cost_bound + sampling_margin, -np.inf)
    frames = np.flatnonzero(best_cost > acceptable_cost)
    is_too_costly = source_count > max(_MAX_RESTART_SOURCES, _MAX_RESTART_RANK_FRACTION * array.num_channels)
    for _ in range(0 if is_too_costly else min(source_count, _MAX_ROUNDS)):
        if not len(frames):
            break
        starts, frame_offsets = generate_restart_points(
            array.select_frames(frames), eigen.select_frames(frames), best_directions[:, frames]
        )
        trial_frames = frames[frame_offsets]
        if not len(trial_frames):
            break
        trials, costs = _minimize_penalized_cost(
            array.select_frames(trial_frames),
            covariance[trial_frames],
            starts,
            snapshot_count[trial_frames],
            expected_cost[trial_frames],
        )
        local_minima.append((trial_frames, trials, costs))
        min_gain = (_MIN_EXCESS_COST_FRACTION * (best_cost - expected_cost)).clip(
            _MIN_LOG_LIKELIHOOD_GAIN / snapshot_count, 1
        )
        improved = np.flatnonzero(costs < best_cost[trial_frames] - min_gain[trial_frames])
        improved = improved[costs[improved].argsort()]
        frames, first_indices = np.unique(trial_frames[improved], return_index=True)
        best_directions[:, frames], best_cost[frames] = (
            trials[:, improved[first_indices]],
            costs[improved[first_indices]],
        )
        frames = frames[best_cost[frames] > acceptable_cost[frames]]

    has_secondary_minimum = np.zeros(len(covariance), bool)
    for trial_frames, trials, costs in local_minima:
        is_nearly_as_likely = (
            costs < best_cost[trial_frames] + _MIN_DECISIVE_LOG_LIKELIHOOD / snapshot_count[trial_frames]
        )
        has_secondary_minimum[
            trial_frames[is_nearly_as_likely & is_distinct_solution(array, trials, best_directions[:, trial_frames])]
        ] = True
    if not array.has_virtual_ula:
        # The cost assumes white noise. Colored noise that is much stronger than the sources biases its minimum.
        is_weak = eigen.values[:, -1] - 1 < _MAX_WEAK_SOURCE_FRACTION * array.num_channels
        is_noise_biased = is_weak & (best_cost > expected_cost)
        best_directions[:, is_noise_biased], has_secondary_minimum[is_noise_biased] = (
            initial_directions[:, is_noise_biased],
            False,
        )
    return LikelihoodMinimum(array.sort_directions(best_directions), has_secondary_minimum)


def _minimize_penalized_cost(
    array: ArrayModel,
    covariance: np.ndarray,
    initial_directions: np.ndarray,
    snapshot_count: np.ndarray,
    expected_cost: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest minimum, and its cost plus a penalty for correlation between the sources.

    On a small UCA, wrong directions can span the true signal subspace, but only with correlated amplitudes. The penalty
    is the smaller of the cost of assuming uncorrelated sources and the BIC term, ln N per complex correlation.
    """
    directions, costs = run_fisher_scoring(array, covariance, initial_directions, expected_cost)
    costs = costs + _OUTSIDE_SECTOR_PENALTY * array.is_outside_sector(directions).sum(0)
    model = SignalModel(array, covariance, directions)
    # An eigenvalue below the noise power lowers the cost but implies negative source power. Clamp that power to 0.
    eigenvalue_ratios = np.clip(model.signal_eigenvalues / model.noise_power[:, None], EPSILON, 1)
    costs = costs + (eigenvalue_ratios - 1 - np.log(eigenvalue_ratios)).sum(1)
    source_covariance = (model.basis_transform * model.eigenvalues_above_noise[:, None]) @ conjugate_transpose(
        model.basis_transform
    )
    independence_cost = np.log(model.compute_source_powers()).sum(1) - np.linalg.slogdet(source_covariance)[1]
    pair_count = len(directions) * (len(directions) - 1) / 2
    return directions, costs + np.minimum(independence_cost, pair_count * np.log(snapshot_count) / snapshot_count)


def _compute_cost_lower_bound(
    eigenvalues: np.ndarray, source_count: int, num_coordinates: int, snapshot_count: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the lower bound of the cost, its sampling margin, and whether the eigenvalue gap is clear; each (F,).

    The P dominant eigenvectors attain the bound. By Wilks's theorem, N times the excess cost of the true directions is
    half a chi-squared variable, with one degree of freedom per parameter that the uncorrelated-source model omits.
    """
    channel_count = eigenvalues.shape[1]
    values = np.maximum(eigenvalues, 1e-15)
    noise_power = values[:, :-source_count].mean(1)
    cost_bound = np.log(values[:, -source_count:]).sum(1) + (channel_count - source_count) * np.log(noise_power)
    # The subspace and the correlations are complex parameters; the model replaces them with D P real coordinates.
    mean_loss = max(
        source_count * (channel_count - source_count)
        + source_count * (source_count - 1) / 2
        - source_count * num_coordinates / 2,
        0.5,
    )
    sampling_margin = (mean_loss + 2 * np.sqrt(mean_loss)) / snapshot_count
    return (
        cost_bound,
        sampling_margin,
        values[:, -source_count] - values[:, -source_count - 1]
        > _MIN_EIGENVALUE_GAP_RATIO * sampling_margin * noise_power,
    )
