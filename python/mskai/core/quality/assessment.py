"""Entry point of quality assessment: source powers, standard deviations, flags and the `usable` mask."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..linalg import compute_squared_magnitude
from ..options import EstimationOptions
from ..signal_model import SignalModel
from ..statistics import CovarianceStatistics
from . import ambiguity, array_mismatch, fit_tests, model_error, multipath, spurious, validity, variance
from .distortion import MAX_DISTORTION_POWER_RATIO
from .residual import SubspaceResidual

# All flags that the core can set, in the order in which a result lists them.
QUALITY_FLAGS = ("ambiguous", "out_of_range", "poor_fit", "weak_channel", "spurious")

# Derived: from these degrees of freedom on, the Student's t correction is below 3% (about 1% for a band), and is
# skipped.
_MAX_STUDENT_T_DOF, _MAX_BAND_STUDENT_T_DOF = 50, 200
# Empirical: the first-order error analysis does not hold beyond this standard deviation.
_MAX_VALID_STD_BEAMWIDTHS = 0.5
# Empirical: a source suggests overfitting if its uncertainty exceeds the first value, or if one signal dominates and
# the nearest source is within the second value.
_MAX_UNCERTAINTY_DEG, _MIN_SEPARATION_SIGMAS = 15, 4
# Empirical: typical RMS phase error of a calibrated channel, assumed where the fit leaves no phase residual.
_UNOBSERVABLE_PHASE_ERROR_DEG = 5.0


class QualityAssessment(NamedTuple):
    """Quality of P directions in each of F frames.

    Attributes:
        powers: Source powers on the scale of the covariance, shape (F, P).
        noise_power: Noise power on the same scale, shape (F,).
        std_deg: Standard deviations due to noise, shape (F, D P). NaN for an exact covariance.
        uncertainty_deg: Standard deviations including array errors and multipath, shape (F, D P).
        fit: Fraction of the signal power that the sources explain, shape (F,).
        flags: Frame mask of shape (F,) for each name in QUALITY_FLAGS.
        usable: Mask of valid bearings, shape (F, P).
        is_echo: Mask of multipath components, shape (F, P), or None without subframe covariances.
        is_channel_faulty: Mask of silent or weak channels, shape (F, M).
        is_split_source: Frames whose two sources are one source split by array errors, shape (F,).
        is_overfitted: Frames whose extra sources may be fitted to multipath or array errors and degrade the strongest
            source, shape (F,).
    """

    powers: np.ndarray
    noise_power: np.ndarray
    std_deg: np.ndarray
    uncertainty_deg: np.ndarray
    fit: np.ndarray
    flags: dict[str, np.ndarray]
    usable: np.ndarray
    is_echo: np.ndarray | None
    is_channel_faulty: np.ndarray
    is_split_source: np.ndarray
    is_overfitted: np.ndarray


class _FitTestResults(NamedTuple):
    """Goodness of fit of each frame, and significance of each source."""

    fit_fraction: np.ndarray  # (F,), of the signal power
    fit_fraction_with_coupling: np.ndarray  # (F,), including what mutual coupling explains
    is_poor_fit: np.ndarray  # (F,)
    is_geometry_mismatch: np.ndarray  # (F,)
    is_channel_faulty: np.ndarray  # (F, M)
    powers: np.ndarray  # (F, P)
    is_insignificant: np.ndarray  # (F, P), sources that noise or another source explains equally well


def assess_quality(
    statistics: CovarianceStatistics, model: SignalModel, has_secondary_minimum: np.ndarray, options: EstimationOptions
) -> QualityAssessment:
    """Compute the powers, standard deviations, flags and validity of fitted sources.

    Args:
        statistics: Covariance statistics of F frames.
        model: P sources, fitted after any forward-backward averaging.
        has_secondary_minimum: Frames in which other directions have a similar likelihood, shape (F,).
        options: Estimation options, which determine the method's sensitivity and the assumed phase error.

    Returns:
        The assessment of every frame and source.
    """
    errors, residual = (
        variance.compute_first_order_errors(statistics, model, options),
        SubspaceResidual(statistics, model),
    )
    noise_std = np.sqrt(errors.variance)
    fit = _run_fit_tests(statistics, residual, noise_std)
    source_count, powers, is_poor_fit, has_weak_channel = (
        len(model.directions),
        fit.powers,
        fit.is_poor_fit,
        np.any(fit.is_channel_faulty, 1),
    )

    # Uncertainty, ambiguity, and sources that are not transmitters.
    phase_error_deg = options.phase_error_deg
    if phase_error_deg is None:
        is_unobservable = model.array.num_channels - source_count <= model.array.num_coordinates
        phase_error_deg = _UNOBSERVABLE_PHASE_ERROR_DEG * is_unobservable
    variances = model_error.compute_total_variance(residual, errors, math.radians(phase_error_deg))
    total_std = np.sqrt(
        variances + model_error.compute_unresolved_source_variance(residual, statistics.eigendecomposition, powers)
    )
    std_deg, uncertainty_deg = _convert_std_to_degrees(statistics, model, noise_std, total_std)
    is_source_ambiguous, is_frame_ambiguous = ambiguity.detect_ambiguities(
        residual, fit.fit_fraction_with_coupling, is_poor_fit, has_secondary_minimum, noise_std, total_std
    )
    out_of_range = model.array.is_out_of_range(model.directions).T
    if model.array.sector_deg is not None:
        out_of_range |= model.array.is_outside_sector(model.directions, 2 * uncertainty_deg[:, :source_count].T).T
    is_spurious, is_split_source = spurious.detect_spurious_sources(residual, statistics, powers, ~is_poor_fit)
    is_artifact = spurious.find_artifact_sources(statistics, powers)
    is_echo = multipath.detect_multipath_components(statistics, model, powers)

    # Decide which bearings of a flagged frame remain usable.
    has_out_of_range_source, is_single_signal = (
        np.any(out_of_range, 1),
        multipath.is_single_transmission(statistics, is_echo) | (source_count == 1),
    )
    is_valid, is_poor_fit = _test_validity(
        statistics, residual, fit, is_spurious | has_weak_channel | has_out_of_range_source, is_single_signal, total_std
    )
    flag_masks = [
        is_frame_ambiguous,
        has_out_of_range_source,
        is_poor_fit,
        has_weak_channel,
        is_spurious | np.any(is_artifact, 1),
    ]
    flags = dict(zip(QUALITY_FLAGS, flag_masks, strict=True))
    usable = ~np.logical_or.reduce(flag_masks)[:, None] | (
        is_valid & ~(is_source_ambiguous | out_of_range | is_artifact)
    )

    # Decide whether a lower model order should be tried.
    has_model_error = residual.is_significant | (statistics.signal_rank > source_count)
    is_overfitted = has_model_error & ~fit.is_geometry_mismatch & (source_count > 1)
    if is_overfitted.any():
        is_imprecise = (uncertainty_deg[:, :source_count] > _MAX_UNCERTAINTY_DEG) | out_of_range
        has_dominant_signal = 2 * residual.eigenvalues_above_noise[:, :1] > residual.eigenvalues_above_noise.sum(
            1, keepdims=True
        )
        is_imprecise |= has_dominant_signal & fit_tests.has_neighbor_within(model, _MIN_SEPARATION_SIGMAS * total_std)
        is_overfitted &= _is_degraded_by_extra_sources(
            powers, usable, is_imprecise & ~statistics.is_single_emitter[:, None], is_single_signal, flags
        )
    noise_power = _select_noise_power(statistics, model, has_model_error)
    return QualityAssessment(
        powers,
        noise_power,
        std_deg,
        uncertainty_deg,
        fit.fit_fraction,
        flags,
        usable,
        is_echo,
        fit.is_channel_faulty,
        is_split_source,
        is_overfitted,
    )


def _run_fit_tests(
    statistics: CovarianceStatistics, residual: SubspaceResidual, noise_std: np.ndarray
) -> _FitTestResults:
    """Test the goodness of fit, the significance of each source, the channel levels and the geometry."""
    model, snapshot_count, source_count = (
        residual.model,
        statistics.effective_snapshot_count,
        residual.eigenvectors.shape[2],
    )
    # Fewer snapshots excuse a larger residual, so the effective count, which errs low, would hide poor fits.
    fit_fraction, unexplained = fit_tests.compute_fit_fractions(
        model, np.asfortranarray(statistics.eigendecomposition.values), statistics.nominal_snapshot_count
    )
    powers, is_insignificant = (
        np.asfortranarray(model.compute_source_powers()),
        fit_tests.detect_insignificant_sources(model, snapshot_count),
    )
    if source_count > 1 and (is_unresolved := fit_tests.has_neighbor_within(model, noise_std / 2)).any():
        # Two unresolved sources may be one or none, and are fitted with large amplitudes that cancel.
        powers = np.where(is_unresolved, np.minimum(powers, model.compute_beam_powers()), powers)
        is_insignificant |= is_unresolved
    if 1 < source_count < model.array.num_channels - 1:
        # Two sources can sum to a signal in a single channel, such as the output of a stuck ADC.
        is_insignificant |= (
            compute_squared_magnitude(residual.eigenvectors).max(1) * residual.is_signal
            > spurious.SINGLE_CHANNEL_POWER_FRACTION
        ).any(1, keepdims=True)
    if statistics.max_source_count.min() < source_count:
        is_insignificant |= (-powers).argsort(1).argsort(1) >= statistics.max_source_count[:, None]
    is_poor_fit = (unexplained > fit_tests.MAX_RESIDUAL_FRACTION) | is_insignificant.any(1)
    is_weak_channel = fit_tests.detect_weak_channels(
        statistics.covariance, model, np.where(is_poor_fit, 1, unexplained), snapshot_count
    )

    fit_fraction_with_coupling = fit_fraction.copy()
    if len(coupled_frames := array_mismatch.find_mutual_coupling_frames(residual, is_poor_fit)):
        # The residual still increases the uncertainty. A channel that other elements shadow is not faulty.
        is_poor_fit[coupled_frames] = is_weak_channel[coupled_frames] = False
        fit_fraction_with_coupling[coupled_frames] = 1 - array_mismatch.MAX_COUPLING_RESIDUAL_FRACTION
    is_geometry_mismatch = array_mismatch.detect_geometry_mismatch(residual, statistics)
    return _FitTestResults(
        fit_fraction,
        fit_fraction_with_coupling,
        is_poor_fit | is_geometry_mismatch,
        is_geometry_mismatch,
        statistics.zero_power_mask | is_weak_channel,
        powers,
        is_insignificant,
    )


def _test_validity(
    statistics: CovarianceStatistics,
    residual: SubspaceResidual,
    fit: _FitTestResults,
    is_flagged: np.ndarray,
    is_single_signal: np.ndarray,
    total_std: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (F, P) mask of valid bearings, and the (F,) poor fits extended by borderline fits that fail."""
    is_valid, is_poor_fit, source_count = np.ones(fit.powers.shape, bool), fit.is_poor_fit.copy(), fit.powers.shape[1]
    is_borderline = validity.is_borderline_fit(residual, fit.fit_fraction_with_coupling)
    if len(frames := (is_poor_fit | is_flagged | is_borderline).nonzero()[0]):
        is_likely = (
            validity.compute_validity_log_odds(
                residual.select_frames(frames), statistics.covariance[frames], is_single_signal[frames]
            )
            > 0
        )
        is_poor_fit[frames] |= is_borderline[frames] & ~is_likely[:, 0]
        # A faint source may be an artifact of the strong ones. If it is the only defect, the strong ones are valid.
        is_faint = fit.powers < MAX_DISTORTION_POWER_RATIO * fit.powers.max(1, keepdims=True)
        is_likely |= (is_faint.any(1) & ~is_poor_fit & ~fit.is_channel_faulty.any(1))[frames, None]
        is_precise = (
            total_std[:, :source_count] < _MAX_VALID_STD_BEAMWIDTHS * 2 * np.pi / residual.model.array.num_beams
        )
        is_model_consistent = (
            (residual.rank == source_count) & ~fit.is_geometry_mismatch & ~statistics.zero_power_mask.any(1)
        )
        is_valid[frames] = (
            is_likely & (is_precise & ~is_faint & ~fit.is_insignificant & is_model_consistent[:, None])[frames]
        )
    return is_valid, is_poor_fit


def _is_degraded_by_extra_sources(
    powers: np.ndarray,
    usable: np.ndarray,
    is_imprecise: np.ndarray,
    is_single_signal: np.ndarray,
    flags: dict[str, np.ndarray],
) -> np.ndarray:
    """Test each frame for an imprecise bearing, or a poor or unusable fit of what may be a single emitter."""
    strongest = np.arange(len(powers)), powers.argmax(1)
    is_degraded = np.where(flags["spurious"], is_imprecise[strongest], is_imprecise.any(1))
    may_be_one_emitter = (usable.sum(1) <= 1) | is_single_signal
    return is_degraded | (may_be_one_emitter & (flags["poor_fit"] | ~usable[strongest]))


def _select_noise_power(
    statistics: CovarianceStatistics, model: SignalModel, has_model_error: np.ndarray
) -> np.ndarray:
    """Select the model's residual power, unless unexplained signal or colored noise biases it. Shape (F,)."""
    has_unexplained_signal = has_model_error & (model.noise_power > 1.25 * statistics.noise_power)
    is_biased = (
        has_unexplained_signal | statistics.is_overloaded | (statistics.max_source_count < model.basis.shape[1] - 1)
    )
    return np.where(is_biased, statistics.noise_power, model.noise_power)


def _convert_std_to_degrees(
    statistics: CovarianceStatistics, model: SignalModel, noise_std: np.ndarray, total_std: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `std_deg` and `uncertainty_deg`, corrected so that two standard deviations cover 95% of the errors.

    The noise power is estimated from 2 N (M - P) real observations, of which the directions consume P, so the
    normalized error follows Student's t. A band has more observations than its effective snapshot count implies.
    """
    array, snapshot_count, (channel_count, source_count) = (
        model.array,
        statistics.effective_snapshot_count,
        model.basis.shape[1:],
    )
    std_deg, uncertainty_deg = (array.compute_std_deg(model.directions, std.T).T for std in (noise_std, total_std))
    max_dof, parameter_count = (
        (_MAX_BAND_STUDENT_T_DOF, 0) if statistics.is_band else (_MAX_STUDENT_T_DOF, source_count)
    )
    if snapshot_count is not None and len(
        frames := np.flatnonzero(2 * snapshot_count * (channel_count - source_count) < max_dof)
    ):
        observation_count = 2 * snapshot_count[frames, None] * (channel_count - source_count)
        degrees_of_freedom = np.maximum(observation_count - parameter_count, 1)
        factors = (
            special.stdtrit(degrees_of_freedom, special.ndtr(2)) / 2 * np.sqrt(observation_count / degrees_of_freedom)
        )
        std_deg[frames] = np.maximum(std_deg[frames], np.minimum(std_deg[frames] * factors, 90))
    uncertainty_deg = np.maximum(
        uncertainty_deg, np.hypot(std_deg, array.rms_error_deg) if array.rms_error_deg else std_deg
    )
    return (np.full_like(std_deg, np.nan) if snapshot_count is None else std_deg), uncertainty_deg
