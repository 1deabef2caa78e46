"""Application of the core pipeline to full-span frames or to bands, with the array of the estimator's settings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core import pipeline
from ..core.arrays.factory import ChannelMapping
from ..core.arrays.response import ArrayResponse
from ..core.bands import BandBatch, ChannelizerConfig
from ..core.covariance import CovarianceBatch, CovarianceProvider
from ..core.linalg import conjugate_transpose
from ..core.quality import distortion
from ..core.result import BatchResult
from .elevation_check import estimate_high_elevation_deg
from .estimator_logger import EstimatorLogger
from .settings import EstimatorSettings

# Derived: the cutoff of the calibrator's fractional delay filter, above which its response differs between channels.
_MAX_INTERPOLATED_CYCLES_PER_SAMPLE = 0.45
# Empirical: factor by which spectral leakage into a band varies with the interferer's position between two FFT bins.
_LEAKAGE_MARGIN = 4.0
# Empirical: a source that is fitted to noise alone is weaker than this.
_MIN_ELEVATION_CHECK_SNR_DB = -6.0


@dataclass(frozen=True)
class EstimateBatch:
    """Estimates with one row per frame or band.

    Attributes:
        result: The result of the core pipeline.
        is_response_stale: Whether the array response was measured at another frequency or spacing, shape (F,).
        covariance_provider: Gives the covariances of the rows.
        channel_mapping: The array model of the rows, with any measured response.
    """

    result: BatchResult
    is_response_stale: np.ndarray
    covariance_provider: CovarianceProvider
    channel_mapping: ChannelMapping

    def get_covariance(self, row: int) -> np.ndarray:
        """Return the sample covariance of ``row``, shape (M, M)."""
        return self.covariance_provider(slice(row, row + 1)).covariance[0]


def estimate_frames(
    covariance_provider: CovarianceProvider,
    frame_count: int,
    num_snapshots: int,
    settings: EstimatorSettings,
    response: ArrayResponse | None,
    logger: EstimatorLogger,
) -> EstimateBatch:
    """Estimate directions over the full span of each frame.

    Args:
        covariance_provider: Gives the covariances of the frames.
        frame_count: Number of frames.
        num_snapshots: Samples per channel in a frame.
        settings: Array and estimation options.
        response: Measured array response, or None for the ideal one.
        logger: Receives warnings about spatial aliasing and an inapplicable response.

    Returns:
        One row per frame.
    """
    array = settings.channel_mapping.array
    logger.log_spatial_aliasing(array)

    def provide_and_log(frames: slice) -> CovarianceBatch:
        batch = covariance_provider(frames)
        if settings.remove_dc is None and batch.has_dc_offset.any():
            logger.log_dc_removal()
        return batch

    result, channel_mapping = _run_core_pipeline(provide_and_log, frame_count, num_snapshots, 1.0, settings, response)
    is_applicable = _check_response_applicability(array.spacing, settings.center_freq, settings, logger)
    estimates = EstimateBatch(
        result, np.broadcast_to(~is_applicable, frame_count), covariance_provider, channel_mapping
    )
    logger.log_high_source(_estimate_missed_elevations(estimates, np.ones(frame_count), settings))
    return estimates


def estimate_bands(
    batch: BandBatch,
    channelizer_config: ChannelizerConfig,
    settings: EstimatorSettings,
    response: ArrayResponse | None,
    logger: EstimatorLogger,
    is_interpolated: bool = False,
) -> EstimateBatch:
    """Estimate directions in each band, with the element spacing scaled to the band's frequency.

    Args:
        batch: The bands of one or more frames.
        channelizer_config: The configuration that produced ``batch``.
        settings: Array and estimation options.
        response: Measured array response, or None for the ideal one.
        logger: Receives warnings about spatial aliasing, an inapplicable response and band edges.
        is_interpolated: Whether the samples passed through a calibrator's fractional delay filter.

    Returns:
        One row per band.
    """
    is_tuned = channelizer_config.tuned_freq_hz > 0
    spacing_scale = (
        np.maximum(np.abs(batch.centroid_hz) / channelizer_config.tuned_freq_hz, 1e-6)
        if is_tuned
        else np.ones(len(batch.frame_indices))
    )
    array = settings.channel_mapping.array
    logger.log_spatial_aliasing(array.scale_spacing(float(spacing_scale.max(initial=1))))
    if batch.has_dc_offset.any():
        logger.log_dc_removal()
    is_artifact = batch.is_spurious | _detect_clipping_products(batch, channelizer_config)
    if is_interpolated:
        is_artifact |= _detect_bands_beyond_interpolator(batch, channelizer_config, logger)
    artifact_power = np.where(is_artifact, np.inf, _LEAKAGE_MARGIN * batch.leakage_power)

    def covariance_provider(rows: slice) -> CovarianceBatch:
        def compute_subframe_covariances(
            bands: np.ndarray, weights: np.ndarray | None
        ) -> tuple[np.ndarray, np.ndarray]:
            covariances, snapshot_count = batch.subframe_covariances(
                rows.start + bands, split_by_frequency=weights is not None
            )
            if weights is None:
                return covariances, snapshot_count
            return weights[:, None] @ covariances @ conjugate_transpose(weights)[:, None], snapshot_count

        return CovarianceBatch(
            batch.covariance[rows],
            None,
            compute_subframe_covariances,
            batch.noise_covariance[rows],
            artifact_power[rows],
        )

    # Load shedding cannot limit the cost of a single frame with many difficult bands, so the core gets a budget.
    budgeted_frame_count = len(batch.is_channel_nonfinite) * settings.realtime
    result, channel_mapping = _run_core_pipeline(
        covariance_provider,
        len(spacing_scale),
        batch.effective_snapshot_count,
        spacing_scale,
        settings,
        response,
        budgeted_frame_count,
    )
    is_applicable = _check_response_applicability(
        array.spacing * spacing_scale, batch.centroid_hz if is_tuned else None, settings, logger
    )
    estimates = EstimateBatch(result, ~is_applicable, covariance_provider, channel_mapping)
    logger.log_high_source(_estimate_missed_elevations(estimates, spacing_scale, settings))
    return estimates


def _estimate_missed_elevations(
    estimates: EstimateBatch, spacing_scale: np.ndarray, settings: EstimatorSettings
) -> Iterator[float | None]:
    """For each row with a poor fit and no usable bearing, yield the elevation that explains it, or None."""
    (array, channels), result = settings.channel_mapping, estimates.result
    if settings.elevation or not array.has_full_azimuth:
        return
    for row in map(int, np.flatnonzero(~result.usable.any(1) & (result.snr_db[:, 0] > _MIN_ELEVATION_CHECK_SNR_DB))):
        if "poor_fit" in result.flags[row]:
            positions = array.positions[channels.argsort()] * spacing_scale[row]
            yield estimate_high_elevation_deg(estimates.get_covariance(row), positions)


def _run_core_pipeline(
    covariance_provider: CovarianceProvider,
    row_count: int,
    snapshot_count: int | np.ndarray,
    spacing_scale: float | np.ndarray,
    settings: EstimatorSettings,
    response: ArrayResponse | None,
    budgeted_frame_count: int = 0,
) -> tuple[BatchResult, ChannelMapping]:
    array, channels = settings.core_options.build_channel_mapping(
        settings.num_channels, settings.reverse_channels, response
    )
    channel_mapping = ChannelMapping(array.scale_spacing(spacing_scale), channels)
    result = pipeline.run_pipeline(
        covariance_provider,
        row_count,
        settings.num_sources,
        snapshot_count,
        settings.core_options,
        channel_mapping,
        budgeted_frame_count,
    )
    return result, channel_mapping


def _detect_clipping_products(batch: BandBatch, channelizer_config: ChannelizerConfig) -> np.ndarray:
    centers, widths = (
        (batch.freq_hz - channelizer_config.tuned_freq_hz) / channelizer_config.span_hz,
        batch.bandwidth_hz / channelizer_config.span_hz,
    )
    return distortion.detect_clipping_product_bands(batch.frame_indices, centers, widths, batch.covariance)


def _detect_bands_beyond_interpolator(
    batch: BandBatch, channelizer_config: ChannelizerConfig, logger: EstimatorLogger
) -> np.ndarray:
    """Return a mask of the bands so near the span's edges that the fractional delay filter creates false sources."""
    max_offset_hz = _MAX_INTERPOLATED_CYCLES_PER_SAMPLE * channelizer_config.span_hz
    is_beyond_cutoff = np.abs(batch.centroid_hz - channelizer_config.tuned_freq_hz) > max_offset_hz
    if is_beyond_cutoff.any():
        logger.log_warning_once(
            "interpolated",
            f"the calibrator removes fractional delays only within {max_offset_hz:.6g} Hz of the tuning, so bands "
            "further out are flagged spurious. Tune nearer to them, or raise the sample rate",
        )
    return is_beyond_cutoff


def _check_response_applicability(
    spacing: float | np.ndarray,
    freq_hz: float | np.ndarray | None,
    settings: EstimatorSettings,
    logger: EstimatorLogger,
) -> np.ndarray:
    """Return a mask of where the measured response applies, and log a warning if it does not apply everywhere."""
    response = settings.measured_response
    if response is None:
        return np.ones(np.shape(spacing), bool)
    is_applicable = np.asarray(response.is_applicable(spacing, freq_hz))
    if not is_applicable.all():
        logger.log_warning_once(
            "response",
            f"the response is that of {response.format_description()}, so bearings at another frequency or spacing "
            "are flagged stale_calibration. Measure the array at that frequency too, or omit response",
        )
    return is_applicable
