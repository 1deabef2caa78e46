"""Detection of bearings that lie between two transmitters, because the source count is too low."""

import numpy as np

from ..methods import ms_kai, relax
from ..methods.local_search import run_fisher_scoring
from ..signal_model import SignalModel
from ..statistics import CovarianceStatistics
from . import fit_tests, multipath

# Derived: two equal sources a fifth of a beamwidth apart give a second eigenvalue of 3% of the first. Closer ones are
# covered by `uncertainty_deg`.
_MIN_EIGENVALUE_RATIO = 0.03
# Empirical: typical relative difference between the noise powers of channels.
_NOISE_IMBALANCE = 0.3
# Empirical: the eigenvalues of a reverberant room decrease by smaller steps than this, apart from sampling error.
_MIN_STEP_RATIO = 4
# Resource limit: number of sources beyond the given count that are fitted.
_MAX_EXTRA_SOURCES = 2
# Empirical: transmitters reach this fit with channel errors of 1 dB and 10 degrees, and diffuse scattering rarely does.
_MIN_FIT = 0.95
# Empirical: a bearing is between two sources if the nearer one is at least this fraction as far away as the other, and
# further than the given angle.
_MIN_DISTANCE_RATIO, _MIN_OFFSET_DEG = 0.15, 3.0


def detect_merged_sources(statistics: CovarianceStatistics, model: SignalModel, usable: np.ndarray) -> np.ndarray:
    """Refit frames that have more signal eigenvalues than sources, and find the bearings that match no transmitter.

    Args:
        statistics: Covariance statistics of F frames.
        model: P sources fitted to each frame.
        usable: Bearings to test, shape (F, P).

    Returns:
        Boolean mask, shape (F, P). False in frames whose further sources are multipath, which cannot be ruled out
        without subframe covariances.
    """
    source_count, is_merged = usable.shape[1], np.zeros_like(usable)
    if statistics.subframe_covariances is None:
        return is_merged
    counts = _count_transmitters(statistics, source_count) * usable.any(1)
    for count in np.unique(counts[counts > source_count]).tolist():
        frames = np.flatnonzero(counts == count)
        is_merged[frames] = _compare_with_refit(statistics.select_frames(frames), model.select_frames(frames), count)
    return is_merged & usable


def _count_transmitters(statistics: CovarianceStatistics, source_count: int) -> np.ndarray:
    """Count the strong eigenvalues up to the last step among them, shape (F,). Scattering gives no step, and 0."""
    eigenvalues = statistics.eigendecomposition.values[:, ::-1]
    signal_powers, snapshot_count = eigenvalues - eigenvalues[:, -1:], statistics.effective_snapshot_count
    sampling_spread = 0 if snapshot_count is None else 4 * np.sqrt(eigenvalues.shape[1] / snapshot_count[:, None])
    is_last_source = (
        (signal_powers[:, :-1] > (_NOISE_IMBALANCE + sampling_spread) * eigenvalues[:, -1:])
        & (signal_powers[:, :-1] > _MIN_EIGENVALUE_RATIO * signal_powers[:, source_count - 1, None])
        & (signal_powers[:, :-1] > _MIN_STEP_RATIO * (1 + sampling_spread) * signal_powers[:, 1:])
    )[:, : source_count + _MAX_EXTRA_SOURCES]
    return (is_last_source * np.arange(1, is_last_source.shape[1] + 1)).max(1)


def _compare_with_refit(statistics: CovarianceStatistics, model: SignalModel, source_count: int) -> np.ndarray:
    """Fit `source_count` sources, and return the (F, P) mask of the directions of `model` that lie between them."""
    array, covariance = model.array, statistics.covariance
    if array.is_ula:
        directions = ms_kai.estimate_esprit(array, statistics.eigendecomposition, source_count)
    else:
        directions, _ = run_fisher_scoring(array, covariance, relax.estimate_relax(array, covariance, source_count))
    distances = np.sort(array.compute_distance(directions[:, None], model.directions), axis=0)
    offsets_deg = array.compute_std_deg(model.directions, np.tile(distances[0], (array.num_coordinates, 1)))
    is_between = (distances[0] > _MIN_DISTANCE_RATIO * distances[1]) & (
        offsets_deg[: len(model.directions)] > _MIN_OFFSET_DEG
    )
    if not is_between.any():
        return np.transpose(is_between)
    refit = SignalModel(array, covariance, directions)
    fit, _ = fit_tests.compute_fit_fractions(refit, statistics.eigendecomposition.values, None)
    is_echo = multipath.detect_multipath_components(statistics, refit, refit.compute_source_powers())
    transmitter_count = source_count if is_echo is None else (~is_echo).sum(1)
    return np.transpose(is_between & (fit > _MIN_FIT) & (transmitter_count > len(model.directions)))
