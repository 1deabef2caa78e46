"""Locating the emitters of one signal: the most probable first, then the next from the remaining bearings."""

from dataclasses import replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .grid import GridPosterior
from .heading_bias import update_bias_prior
from .least_squares import EmitterFit, compute_residuals, detect_motion, fit_stationary_emitter
from .model import PositionModel, compute_correlation_exponent, scale_sigmas
from .observations import BIAS_NODES_DEG, Observations
from .region import ErrorEllipse, PosteriorRegion
from .time_slots import detect_time_slots

MAX_EMITTER_COUNT = 8
# Above the GPS error of a stationary receiver.
MIN_BASELINE_M = 40.0
# A false detection can recur by chance during a drive, but rarely in this many cells.
_MIN_DRIVE_SEGMENT_COUNT = 4
# Modes are the connected components of the highest-density regions with these probabilities.
_MODE_PROBABILITIES = 0.8, 0.5
# Two modes are distinct if their distance exceeds this multiple of the sum of their spreads.
_MIN_MODE_SEPARATION = 1.25

# Empirical (benchmarks/locating.py city, town and foxes).
# A bearing belongs to an emitter within this many sigmas. The wider gate is for removal before the next search.
_SUPPORT_GATE_SIGMAS, _REMOVAL_GATE_SIGMAS = 2.5, 3.5
# Support counts 1 for a fixed station, or for about 170 m of driving. Any two bearings intersect, and the reflections
# from one wall intersect at a point, so an additional emitter needs nearly 3.
_SUPPORT_LENGTH_M, _MOBILE_SUPPORT_FACTOR, _FULL_SUPPORT_FRACTION = 50.0, 0.6, 0.3
_MIN_SUPPORT, _MIN_DRIVE_LOG_EVIDENCE = 2.6, 7.0
# An emitter that the previous solution had is kept down to this fraction of both thresholds.
_HYSTERESIS_FACTOR = 0.6
# Limits of `_has_unresolved_emitters`: with one emitter, and on a frequency that is known to be shared.
_MAX_UNEXPLAINED_FRACTION = 0.5
_MAX_SHARED_UNEXPLAINED_FRACTION, _MIN_SHARED_EXPONENT = 0.1, 0.8
# With more emitters on a drive, the greedy search can merge two of them without leaving residuals.
_MAX_RELIABLE_EMITTER_COUNT = 2
_MAX_SLOT_OUTLIER_FRACTION = 0.25
# A residual above both limits suggests a mistake, not noise.
_MIN_GROSS_ERROR, _GROSS_ERROR_SIGMAS = np.radians(30.0), 2.0
# The least-squares fit is more accurate if it concentrates on the core of the error distribution.
_FIT_SCATTER_FRACTION = 0.6
# A gate is never narrower than this factor on the nominal sigmas, because slow errors do not show in the scatter.
_MIN_GATE_SCALE = 1.2
# The 95% point of a two-dimensional normal distribution is 2.45. A real track is not exactly straight.
_MOVING_ELLIPSE_SIGMA_COUNT = 3.5
# Derived: a track and the heading bias have five parameters. With fewer viewpoints, a track can also fit multipath.
_MIN_TRACK_SUPPORT = 5.0


class Advice(Enum):
    """Why a signal has no fix or a poor one, and what would help."""

    NOT_USABLE = "none of the bearings is usable. Check the calibration and the estimator's flags"
    NO_BASELINE = "all bearings are from one spot. Take more from other positions, a few hundred metres across them"
    RANGE_UNBOUNDED = (
        "the bearings are nearly parallel, diverge, or intersect beyond the maximum range, so the distance is unknown. "
        "Move across them, or increase the range"
    )
    INCONSISTENT = "the bearings do not intersect at one point. Check for a reversed or mistyped one, and take more"
    MOVING = "a stationary transmitter does not explain the bearings. Set forget_s to follow a moving one"
    CROWDED = "three or more transmitters share this frequency, and more may be unresolved. Drive closer to each"
    UNRESOLVED = (
        "many bearings do not point at a fix, so more transmitters on this frequency are unresolved, or multipath "
        "dominates. Take more bearings, away from buildings"
    )


class EmitterEstimate(NamedTuple):
    """One emitter's position and 95% region on the local plane.

    Attributes:
        rings_m: Outline of the region. See `PosteriorRegion.compute_rings`.
        observations: The bearings that no other emitter explains.
        is_ambiguous: The posterior has a second significant mode.
    """

    point_m: complex
    ellipse: ErrorEllipse
    rings_m: list[np.ndarray]
    observations: Observations
    is_ambiguous: bool = False
    is_moving: bool = False


class SignalSolution(NamedTuple):
    """The emitters of one signal.

    Attributes:
        bias_likelihoods: Likelihood of each heading bias, in the shape of `Observations.bias_priors`, or None if the
            signal does not measure it.
    """

    emitters: list[EmitterEstimate]
    advice: Advice | None = None
    bias_likelihoods: np.ndarray | None = None


def locate_emitters(
    observations: Observations, range_m: float, previous_count: int = 0, is_possible_duplicate: bool = False
) -> SignalSolution:
    """Locate every emitter that the bearings support.

    Args:
        observations: Bearings of the signal.
        range_m: Maximum distance from an emitter to the nearest segment.
        previous_count: Number of emitters in the previous solution, for hysteresis.
        is_possible_duplicate: Another signal's emitter may explain these bearings, so the first emitter needs the same
            support as an additional one.
    """
    if not observations.is_primary.any():
        return SignalSolution([], Advice.NOT_USABLE)
    if observations.separations_m.max() < MIN_BASELINE_M:
        return SignalSolution([], Advice.NO_BASELINE)
    primary_segment_count = np.count_nonzero(observations.sum_by_segment(observations.is_primary))
    if observations.is_drive and primary_segment_count < _MIN_DRIVE_SEGMENT_COUNT and not previous_count:
        return SignalSolution([])

    def get_threshold_factor(emitter_index: int) -> float:
        return _HYSTERESIS_FACTOR if emitter_index < previous_count and observations.is_drive else 1.0

    if is_possible_duplicate and _compute_support(
        observations, observations.is_primary
    ) < _MIN_SUPPORT * get_threshold_factor(0):
        return SignalSolution([])
    first = _Candidate(observations, range_m)
    if is_possible_duplicate and not first.is_significant(get_threshold_factor(0)):
        return SignalSolution([])
    if moving_estimate := _estimate_moving_emitter(first):
        return SignalSolution([moving_estimate], Advice.MOVING)

    candidates = [first]
    sigma_counts = [first.compute_sigma_counts(observations)]
    while len(candidates) < MAX_EMITTER_COUNT and first.is_direct:
        factor = get_threshold_factor(len(candidates))
        is_remaining = np.min(sigma_counts, axis=0) > _REMOVAL_GATE_SIGMAS
        if _compute_support(observations, is_remaining) < factor * _MIN_SUPPORT:
            break
        candidate = _Candidate(observations.select_bearings(is_remaining), range_m)
        if not candidate.is_significant(factor):
            break
        candidates.append(candidate)
        sigma_counts.append(candidate.compute_sigma_counts(observations))
    if len(candidates) > 1:
        candidates = _refine_candidates(observations, candidates, np.array(sigma_counts))

    first = candidates[0]
    advice = None
    if _has_unresolved_emitters(observations, candidates):
        advice = Advice.UNRESOLVED
    elif observations.is_drive and len(candidates) > _MAX_RELIABLE_EMITTER_COUNT:
        advice = Advice.CROWDED
    elif first.is_direct and np.abs(first.fit.point_m - observations.positions_m).min() > range_m:
        advice = Advice.RANGE_UNBOUNDED
    elif not observations.is_drive and len(candidates) == 1 and first.has_inconsistent_segment():
        advice = Advice.INCONSISTENT
    if advice in (Advice.UNRESOLVED, Advice.CROWDED) and (cycle := _find_emitter_cycle(observations, range_m)):
        return SignalSolution([candidate.build_estimate() for candidate in cycle])
    emitters = [candidate.build_estimate() for candidate in candidates]
    if first.is_direct and advice in (Advice.UNRESOLVED, Advice.CROWDED):
        # The bearings of different emitters also intersect where there is none.
        emitters = [emitter._replace(is_ambiguous=True) for emitter in emitters]
    return SignalSolution(emitters, advice, None if is_possible_duplicate else first.bias_likelihoods)


def measure_heading_biases(observations: Observations, range_m: float) -> np.ndarray | None:
    """Return `SignalSolution.bias_likelihoods` from the most probable emitter alone."""
    candidate = _Candidate(observations, range_m)
    return (
        None
        if detect_motion(observations, candidate.posterior.points_m[0], candidate.biases)
        else candidate.bias_likelihoods
    )


class _Candidate:
    """The posterior of one emitter, and a least-squares fit at its maximum.

    Attributes:
        is_direct: Whether a regime with a direct path is more probable than the canyon.
        biases: Heading bias of each bias group at the posterior's maximum, shape (G,).
    """

    def __init__(self, observations: Observations, range_m: float) -> None:
        self.observations = observations
        self.model = model = PositionModel(observations, range_m)
        self.posterior = posterior = GridPosterior(model)
        regime_probabilities, bias_probabilities = model.compute_marginals(posterior.sample_points())
        self.is_direct = regime_probabilities @ [regime.is_canyon for regime in model.regimes] < 0.5
        self.bias_likelihoods = bias_probabilities / (observations.bias_priors + 1e-300)
        self.biases = model.compute_marginals(posterior.points_m[:1])[1] @ np.radians(BIAS_NODES_DEG)
        self._error_scale = observations.scatter_ratio if observations.is_drive else 1.0

    @cached_property
    def fit(self) -> EmitterFit:
        """The least-squares fit, which a measurement of the heading bias does not need."""
        fit_scale = self._error_scale * (_FIT_SCATTER_FRACTION if self.observations.is_drive else 1.0)
        return fit_stationary_emitter(self.observations, self.posterior.points_m[0], self.biases, fit_scale)

    @cached_property
    def exponent(self) -> float:
        """Power of the likelihood that gives the region. See `compute_correlation_exponent`."""
        has_residuals = self.is_direct and self.observations.is_drive
        return compute_correlation_exponent(self.observations, self.fit.residuals) if has_residuals else 1.0

    def compute_sigma_counts(self, observations: Observations) -> np.ndarray:
        """Return the normalized residuals, shape (N,). Only one bearing of a report can be finite."""
        residuals, is_nearest = compute_residuals(observations, self.fit.point_m, self.fit.biases)
        return np.where(
            is_nearest,
            np.abs(residuals) / scale_sigmas(observations.sigmas, max(self._error_scale, _MIN_GATE_SCALE)),
            np.inf,
        )

    def is_significant(self, threshold_factor: float) -> bool:
        is_inlier = self.compute_sigma_counts(self.observations) < _SUPPORT_GATE_SIGMAS
        return (
            self.is_direct
            and _compute_support(self.observations, is_inlier) >= threshold_factor * _MIN_SUPPORT
            and self.posterior.log_evidence
            >= threshold_factor * (_MIN_DRIVE_LOG_EVIDENCE if self.observations.is_drive else 0.0)
        )

    def has_inconsistent_segment(self) -> bool:
        """Test whether all primary bearings of some segment miss the fit by a gross error."""
        observations = self.observations
        is_inlier = np.abs(self.fit.residuals) < np.maximum(_MIN_GROSS_ERROR, _GROSS_ERROR_SIGMAS * observations.sigmas)
        has_primary = observations.sum_by_segment(observations.is_primary) > 0
        return not observations.sum_by_segment(is_inlier)[has_primary].all()

    def build_estimate(self) -> EmitterEstimate:
        """Use the least-squares point if it is central in the main mode, or else that mode's geometric median."""
        # In the city drives, an exponent below 1 widens the regions without adding coverage.
        posterior = self.posterior.compute_final_posterior(max(self.exponent, 1.0))
        region = PosteriorRegion(posterior)
        modes_by_level = [region.find_modes(probability) for probability in _MODE_PROBABILITIES]
        main_mode = modes_by_level[0][0]
        is_fit_central = self.is_direct and abs(self.fit.point_m - main_mode.median_m) < main_mode.spread_m
        point_m = self.fit.point_m if is_fit_central else main_mode.median_m
        is_ambiguous = any(
            abs(mode.median_m - first.median_m) > _MIN_MODE_SEPARATION * (mode.spread_m + first.spread_m)
            for first, *others in modes_by_level
            for mode in others
        )
        ellipse = region.compute_ellipse(point_m)
        return EmitterEstimate(point_m, ellipse, region.compute_rings(), self.observations, is_ambiguous)


def _refine_candidates(
    observations: Observations, candidates: list[_Candidate], sigma_counts: np.ndarray
) -> list[_Candidate]:
    """Assign each bearing to the nearest emitter, and solve each emitter again without the others' bearings.

    `sigma_counts` is the normalized residual of each bearing for each candidate, shape (E, N), and is overwritten.
    """
    range_m = candidates[0].model.range_m
    refined: list[_Candidate] = []
    for index in range(len(candidates)):
        is_unassigned = sigma_counts.min(0) > _REMOVAL_GATE_SIGMAS
        is_assigned = (sigma_counts.argmin(0) == index) & ~is_unassigned
        # An early candidate can be an intersection of the bearings of later ones, which then take them over.
        is_last = not refined and index == len(candidates) - 1
        if _compute_support(observations, is_assigned) < _HYSTERESIS_FACTOR * _MIN_SUPPORT and not is_last:
            sigma_counts[index] = np.inf
            continue
        subset = observations.select_bearings(is_assigned | is_unassigned)
        if observations.is_drive:
            others = [other.bias_likelihoods for other in candidates if other is not candidates[index]]
            subset = replace(subset, bias_priors=update_bias_prior(subset.bias_priors, others))
        refined.append(_Candidate(subset, range_m))
        sigma_counts[index] = refined[-1].compute_sigma_counts(observations)
    return refined


def _find_emitter_cycle(observations: Observations, range_m: float) -> list[_Candidate]:
    """Return the emitters of the shortest cycle of time slots that explains the bearings, or an empty list."""
    if (slot_times := detect_time_slots(observations)) is None:
        return []
    slots, slot_count = np.floor(slot_times), round(np.ptp(slot_times))
    # The bearings of two different emitters often intersect, so a cycle is accepted only if all of it has repeated.
    groupings = [slots % length for length in range(2, min(slot_count // 2, MAX_EMITTER_COUNT) + 1)]
    for groups in groupings + [slots] * (slot_count < MAX_EMITTER_COUNT):
        candidates = []
        for mask in groups == np.unique(groups)[:, None]:
            if _compute_support(observations, mask) < _HYSTERESIS_FACTOR * _MIN_SUPPORT:
                continue
            subset = observations.select_bearings(mask)
            candidates.append(candidate := _Candidate(subset, range_m))
            is_outlier = candidate.compute_sigma_counts(subset)[subset.is_primary] > _SUPPORT_GATE_SIGMAS
            if is_outlier.mean() > _MAX_SLOT_OUTLIER_FRACTION or not candidate.is_direct:
                break
        else:
            return candidates if len(candidates) > _MAX_RELIABLE_EMITTER_COUNT else []
    return []


def _has_unresolved_emitters(observations: Observations, candidates: list[_Candidate]) -> bool:
    """Test whether many bearings fit no candidate, or several candidates fit only with systematic residuals."""
    is_unexplained = np.min([c.compute_sigma_counts(observations) for c in candidates], axis=0) > _REMOVAL_GATE_SIGMAS
    max_fraction = _MAX_UNEXPLAINED_FRACTION if len(candidates) == 1 else _MAX_SHARED_UNEXPLAINED_FRACTION
    if np.mean(is_unexplained[observations.is_primary]) > max_fraction:
        return _compute_support(observations, is_unexplained) > _MIN_SUPPORT
    return len(candidates) > 1 and min(candidate.exponent for candidate in candidates) < _MIN_SHARED_EXPONENT


def _estimate_moving_emitter(candidate: _Candidate) -> EmitterEstimate | None:
    """Return the last position of a constant-velocity fit, or None if the emitter is stationary."""
    observations, range_m = candidate.model.observations, candidate.model.range_m
    fit = detect_motion(observations, candidate.posterior.points_m[0], candidate.biases)
    if fit is None:
        return None
    ellipse = ErrorEllipse.from_covariance(fit.covariance_m2, _MOVING_ELLIPSE_SIGMA_COUNT)
    is_determined = (
        not observations.is_drive or _compute_support(observations, observations.is_primary) > _MIN_TRACK_SUPPORT
    )
    if is_determined and ellipse.major_m < np.abs(fit.point_m - observations.positions_m).max() < range_m:
        return EmitterEstimate(
            fit.point_m, ellipse, [ellipse.compute_outline(fit.point_m)], observations, is_moving=True
        )
    return candidate.build_estimate()._replace(is_moving=True)  # the track's range is unobservable


def _compute_support(observations: Observations, mask: np.ndarray) -> float:
    """Count the independent viewpoints among the primary bearings in `mask`, shape (N,)."""
    occupancy = np.minimum(observations.sum_by_segment(mask & observations.is_primary) / _FULL_SUPPORT_FRACTION, 1)
    weights = observations.compute_independence_weights(_SUPPORT_LENGTH_M)
    return float(occupancy @ (weights * np.where(observations.is_mobile, _MOBILE_SUPPORT_FACTOR, 1)))
