"""MVDR beamforming: weight computation, crossfaded channel combining, and steering from bearing reports."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import caxpy

from ...core.linalg import compute_squared_magnitude
from ...messages.band import Band
from ...messages.reports import BearingReport
from ...messages.source import SourceEstimate
from ...messages.tags import StreamTag
from ...util import validation
from ...util.rate_limit import RateLimitedLogger
from ..calibration.correction_tag import CORRECTION_TAG_KEY
from ..conditions import StreamConditions
from ..settings import EstimatorSettings, SynchronizedSettings
from ..spacing import InitialFrequencyDetector
from .target import BeamSource, collect_current_sources, select_target_source

# Empirical: limit on the amplitude gain in any direction, and on the noise gain relative to a delay-and-sum beam.
_MAX_GAIN = 2.0
# Empirical: candidate loading levels relative to the target's power. Channel errors of 0.5 dB and 3 degrees leave 0.006
# of a source's power outside its steering vector, so lower loading does not deepen a null.
_DIAGONAL_LOADING_LEVELS = np.logspace(-2, 10, 61)
# Resource limit: OpenBLAS runs a longer axpy in threads, which then busy-wait on cores that the flowgraph needs.
_MAX_BLAS_VECTOR_LENGTH = 8192
# Empirical: duration of a weight change. The next change waits for it, which also bounds the cost of frequent reports.
_CROSSFADE_S = 0.02
# Empirical: the crossfade length while the sample rate is unknown, and its limits.
_DEFAULT_CROSSFADE_SAMPLES, _MIN_CROSSFADE_SAMPLES, _MAX_CROSSFADE_SAMPLES = 4000, 200, 65_000
# Resource limit on a band's frequency divided by the center frequency, since a message may contain any value.
_MAX_FREQUENCY_RATIO = 1e6


def compute_mvdr_weights(
    target_steering: np.ndarray, interferer_steering: np.ndarray, interferer_powers: np.ndarray
) -> np.ndarray:
    """Compute diagonally loaded MVDR weights, with unit gain on the target and nulls on the interferers.

    The weights are w = C^-1 a / (a^H C^-1 a), where C = B diag(p) B^H + n I and n is the smallest loading level that
    satisfies ``_MAX_GAIN``. C is reconstructed from the bearings: the sample covariance also contains the target, which
    would be canceled as soon as channel errors made its steering vector differ from a.

    Args:
        target_steering: a, shape (M,).
        interferer_steering: B, shape (M, K).
        interferer_powers: p, linear and relative to the target's power, shape (K,).

    Returns:
        The weights w, shape (M,). The beam output is w^H x.
    """
    eigenvalues, eigenvectors = np.linalg.eigh((interferer_steering * interferer_powers) @ interferer_steering.conj().T)
    target_coordinates = eigenvectors.conj().T @ target_steering
    candidate_weights = target_coordinates / (np.maximum(eigenvalues, 0) + _DIAGONAL_LOADING_LEVELS[:, None])
    candidate_weights /= (candidate_weights * target_coordinates.conj()).real.sum(1, keepdims=True)
    # By the Cauchy-Schwarz inequality, |w| |a| bounds the gain in every direction. It tends to 1 as n increases.
    is_within_gain_limit = (
        compute_squared_magnitude(candidate_weights).sum(1) * compute_squared_magnitude(target_steering).sum()
        <= _MAX_GAIN**2
    )
    return eigenvectors @ candidate_weights[is_within_gain_limit.argmax()]


class ChannelCombiner:
    """Sums the channels, each multiplied by a complex factor. Factors change by a linear crossfade, to avoid clicks."""

    def __init__(self, factors: np.ndarray) -> None:
        self._factors = self._previous_factors = factors
        # Weight of the previous factors at each remaining sample of the crossfade.
        self._ramp: np.ndarray = np.empty(0, np.complex64)

    @property
    def is_crossfading(self) -> bool:
        """Whether a crossfade is in progress."""
        return len(self._ramp) > 0

    def start_crossfade(self, factors: np.ndarray, length: int) -> None:
        """Start a crossfade of ``length`` samples to ``factors``, shape (M,). No crossfade may be in progress."""
        self._previous_factors, self._factors = self._factors, factors
        self._ramp = _build_falling_ramp(length)

    def combine_channels(self, channels: Sequence[np.ndarray], output: np.ndarray) -> None:
        """Fill ``output`` with the weighted sum of the first ``len(output)`` complex64 samples of each channel."""
        crossfade_count = min(len(self._ramp), len(output))
        output[:] = 0
        if crossfade_count:
            _accumulate_weighted_channels(channels, self._previous_factors - self._factors, output[:crossfade_count])
            output[:crossfade_count] *= self._ramp[:crossfade_count]
            self._ramp = self._ramp[crossfade_count:]
        _accumulate_weighted_channels(channels, self._factors, output)


@lru_cache(maxsize=4)
def _build_falling_ramp(length: int) -> np.ndarray:
    return (np.arange(length, 0, -1) / length).astype(np.complex64)


def _accumulate_weighted_channels(channels: Sequence[np.ndarray], factors: np.ndarray, output: np.ndarray) -> None:
    # An excluded channel may contain NaN, which a factor of 0 would not remove.
    weighted_channels = [
        (channel, factor) for channel, factor in zip(channels, factors.tolist(), strict=True) if factor
    ]
    for start in range(0, len(output), _MAX_BLAS_VECTOR_LENGTH):
        output_chunk = output[start : start + _MAX_BLAS_VECTOR_LENGTH]
        for channel, factor in weighted_channels:
            caxpy(channel[start : start + len(output_chunk)], output_chunk, a=factor)


class _BeamConfig(NamedTuple):
    """The user's parameters. The tuple is replaced atomically, so any thread may change it."""

    angle_deg: float | None
    freq_hz: float | None
    settings: EstimatorSettings


class StreamBeamformer:
    """Steers unit gain toward a primary bearing, and nulls toward the other sources in its band.

    Only ``update_settings`` is thread-safe.

    Args:
        num_channels: Number of input channels.
        angle_deg: Select the primary bearing nearest to this angle, or with None the strongest.
        freq_hz: Select only from the band that contains this frequency, or with None from any band.
        array_options: Keyword arguments for ``EstimatorSettings``.
        warn: Called with each warning, after rate limiting.
    """

    def __init__(
        self,
        num_channels: int,
        angle_deg: float | None,
        freq_hz: float | None,
        array_options: dict[str, Any],
        warn: Callable[[str], None],
    ) -> None:
        EstimatorSettings.validate_option_names(array_options)
        self.logger = RateLimitedLogger(warn)
        # The beamformer has no frames. This length is valid with every other option.
        array_options = array_options | {"num_snapshots": 2**16}
        settings = EstimatorSettings(num_channels, **array_options)
        settings.validate_exclusive_size_options()
        self._requested_config = _build_beam_config(angle_deg, freq_hz, settings)
        self._requested_settings = SynchronizedSettings(settings)  # also follows the radio's frequency
        self._initial_frequency_detector = InitialFrequencyDetector()
        # Whether center_freq is only the radio's first tag, which is an intermediate frequency behind a converter. The
        # first report then gives the frequency at which spacing applies.
        self._is_frequency_provisional = False
        self._conditions = StreamConditions(self.logger)
        self._active_config = self._requested_config
        self._settings = self._requested_config.settings  # with the center frequency of the latest report
        self._sources: list[BeamSource] = []
        self._target: BeamSource | None = None
        self._crossfade_samples = _DEFAULT_CROSSFADE_SAMPLES
        self._combiner = ChannelCombiner(self._compute_default_factors())

    def update_settings(self, changes: dict[str, Any]) -> None:
        """Change ``angle_deg``, ``freq_hz`` or array options atomically.

        Raises:
            TypeError: A value has the wrong type.
            ValueError: A name is unknown, or a value is invalid.
            OSError: The ``response`` file cannot be read.
        """
        config, array_options = self._requested_config, dict(changes)
        angle_deg, freq_hz = (
            array_options.pop("angle_deg", config.angle_deg),
            array_options.pop("freq_hz", config.freq_hz),
        )
        config = _build_beam_config(angle_deg, freq_hz, config.settings)
        if array_options:
            self._requested_settings.update_settings(array_options)
            self._is_frequency_provisional &= "center_freq" not in array_options
            config = config._replace(settings=self._requested_settings.current)
        self._requested_config = config

    def process_tags(self, sample_offset: int, tags: list[StreamTag]) -> None:
        """Apply the ``tags`` of one sample: the calibrator's correction, and the radio's initial frequency."""
        self._conditions.process_tags(sample_offset, [tag for tag in tags if tag[1] == CORRECTION_TAG_KEY])
        settings = self._requested_settings
        previous_freq = settings.current.center_freq
        for _, key, value in tags:
            if key == "rx_freq":
                is_repeated = isinstance(value, float) and value == previous_freq
                self._is_frequency_provisional = previous_freq is None or (
                    self._is_frequency_provisional and is_repeated
                )
        if center_freq := self._initial_frequency_detector.find_initial_frequency(tags, previous_freq):
            settings.set_initial_frequency(center_freq)

    @property
    def first_active_channel(self) -> int:
        """The lowest channel index that is not excluded."""
        return self._settings.active_channels[0]

    @property
    def is_ready_to_steer(self) -> bool:
        """Whether the last crossfade is complete, so that ``update_weights`` may be called."""
        return not self._combiner.is_crossfading

    def update_weights(self, reports: Sequence[BearingReport]) -> None:
        """Select the target, and start a crossfade to its weights.

        Args:
            reports: Reports of the latest frames, newest first. Empty if none arrived since the previous call.
        """
        config = self._requested_config
        is_config_changed = config != self._active_config
        if is_config_changed:
            self._active_config, self._target = config, None
        if reports:
            self._sources = collect_current_sources(reports)
            self._update_stream_parameters(reports[0])
        elif not is_config_changed:
            return
        self._settings = self._requested_settings.current

        if target := select_target_source(self._sources, config.angle_deg, config.freq_hz, self._target):
            self._target = target
            interferers = [
                source for source in self._sources if source is not target and source.band.overlaps(target.band)
            ]
            self._combiner.start_crossfade(self._compute_factors(target, interferers), self._crossfade_samples)
        elif is_config_changed:
            self._combiner.start_crossfade(self._compute_default_factors(), self._crossfade_samples)

    def combine_channels(self, channels: Sequence[np.ndarray], output: np.ndarray) -> None:
        """Fill ``output`` with the beam of the first ``len(output)`` samples of each channel."""
        self._combiner.combine_channels(channels, output)

    def _update_stream_parameters(self, report: BearingReport) -> None:
        """Update the crossfade length and center frequency from the sample rate and tuning that ``report`` implies."""
        if report.offset > 0 and report.elapsed_s and 0 < report.elapsed_s < math.inf:
            crossfade_samples = _CROSSFADE_S * report.offset / report.elapsed_s
            # Rounding keeps the cached ramp valid between reports.
            self._crossfade_samples = int(
                round(min(max(crossfade_samples, _MIN_CROSSFADE_SAMPLES), _MAX_CROSSFADE_SAMPLES), -2)
            )
        if report.rx_freq and report.rx_freq != self._requested_settings.current.center_freq:
            try:
                if self._is_frequency_provisional:
                    self._requested_settings.set_initial_frequency(report.rx_freq)
                else:
                    self._requested_settings.update_settings({"center_freq": report.rx_freq})
            except ValueError as error:
                self.logger.log_warning("rx_freq", f"ignored a bearing's rx_freq: {error}")
        self._is_frequency_provisional = False

    def _compute_default_factors(self) -> np.ndarray:
        """Compute a delay-and-sum beam toward ``angle_deg`` or, if that is None, select the first active channel."""
        angle_deg, freq_hz, settings = self._active_config
        if angle_deg is not None:
            target = BeamSource(SourceEstimate(power_db=0.0, angle_deg=angle_deg), Band(freq_hz or 0.0, 0.0, False))
            return self._compute_factors(target, [])
        factors = np.zeros(settings.num_channels, complex)
        factors[self.first_active_channel] = 1
        return factors

    def _compute_factors(self, target: BeamSource, interferers: list[BeamSource]) -> np.ndarray:
        """Compute the conjugate MVDR weights in channel order, shape (M,), with 0 for excluded channels."""
        settings = self._settings
        response = self._conditions.compute_calibrated_response(settings)
        array, channels = settings.core_options.build_channel_mapping(
            settings.num_channels, settings.reverse_channels, response
        )
        if target.band.centre_hz and settings.center_freq:
            array = array.scale_spacing(min(abs(target.band.centre_hz / settings.center_freq), _MAX_FREQUENCY_RATIO))
        estimates = [source.estimate for source in (target, *interferers)]
        steering_matrix = array.compute_steering_matrix(
            [estimate.angle_deg for estimate in estimates], [estimate.elevation_deg or 0.0 for estimate in estimates]
        )
        powers = np.array([source.compute_power_ratio(target) for source in interferers])
        factors = np.zeros(settings.num_channels, complex)
        factors[channels] = compute_mvdr_weights(steering_matrix[:, 0], steering_matrix[:, 1:], powers).conj()
        return factors


def _build_beam_config(angle_deg: Any, freq_hz: Any, settings: EstimatorSettings) -> _BeamConfig:
    if angle_deg is not None:
        angle_deg = validation.validate_number("angle_deg", angle_deg, -360, 360, "degrees")
    if freq_hz is not None:
        freq_hz = validation.validate_number("freq_hz", freq_hz, -1e15, 1e15, "Hz")
    return _BeamConfig(angle_deg, freq_hz, settings)
