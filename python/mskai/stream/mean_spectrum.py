"""The mean Capon spatial spectrum of a recording."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import fft

from ..core import spatial_spectrum
from ..core.arrays.base import ArrayModel
from ..core.covariance import CovarianceAccumulator, compute_sample_covariance
from ..messages.reports import BearingReport, StatusReport
from .settings import EstimatorSettings

# Resource limits: the angular grid step, and the number of frames sampled from each chunk.
_GRID_STEP_DEG = 0.5
_MAX_FRAMES_PER_CHUNK = 8


class MeanSpatialSpectrum:
    """The mean Capon spectrum of a recording, over a subset of the frames or bands that gave bearings.

    Each spectrum is normalized to unit area, so weak signals remain visible. The height of a peak reflects its
    sharpness and the fraction of the time for which it was present.
    """

    def __init__(self) -> None:
        self._next_sample_offset = 0
        self._angles_deg = self._spectrum_sum = np.empty(0)

    def accumulate_chunk(
        self, samples: np.ndarray, reports: Sequence[BearingReport | StatusReport], settings: EstimatorSettings
    ) -> None:
        """Add the next chunk of the stream.

        Args:
            samples: Complex samples, shape (M, n).
            reports: Reports of the frames that end in this chunk.
            settings: The settings in effect at the end of the chunk.
        """
        chunk_offset, self._next_sample_offset = self._next_sample_offset, self._next_sample_offset + samples.shape[1]
        reports_by_offset = defaultdict(list)
        for report in reports:
            # A report with another rx_freq precedes a retune.
            if isinstance(report, BearingReport) and report.rx_freq == settings.center_freq:
                reports_by_offset[report.offset].append(report)
        for offset in list(reports_by_offset)[:: 1 + len(reports_by_offset) // _MAX_FRAMES_PER_CHUNK]:
            start, stop = (max(boundary - chunk_offset, 0) for boundary in (offset, offset + settings.num_snapshots))
            frame = samples[settings.channel_mapping.channels, start:stop]
            # otherwise the frame lies mostly in earlier chunks
            if 2 * frame.shape[1] >= min(settings.num_snapshots, samples.shape[1]):
                self._add_frame(frame, reports_by_offset[offset], settings)

    def compute_spectrum_db(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the angles in degrees and the spectrum in dB relative to its peak, or None without any bearing."""
        return (
            (self._angles_deg, 10 * np.log10(self._spectrum_sum / self._spectrum_sum.max()))
            if self._spectrum_sum.any()
            else None
        )

    def _add_frame(self, frame: np.ndarray, reports: list[BearingReport], settings: EstimatorSettings) -> None:
        array = settings.channel_mapping.array
        if not len(self._spectrum_sum):
            self._angles_deg = spatial_spectrum.build_angle_grid(array, _GRID_STEP_DEG)
            self._spectrum_sum = np.zeros(len(self._angles_deg))
        if (
            dc_offset := CovarianceAccumulator(frame[:, None], settings.remove_dc).compute_batch().dc_offset
        ) is not None:
            frame = frame - dc_offset.T.astype(frame.dtype)
        if not (settings.bands and settings.sample_rate):
            self._add_snapshots(frame, array)
            return
        bins = fft.fft(frame * np.hanning(frame.shape[1]).astype(np.float32))
        freqs_hz = (settings.center_freq or 0) + fft.fftfreq(frame.shape[1], 1 / settings.sample_rate)
        for report in reports:
            freq_hz, width_hz = report.freq_hz or 0, report.bandwidth_hz or 0
            spacing_scale = abs(freq_hz / settings.center_freq) if settings.center_freq else 1
            self._add_snapshots(bins[:, np.abs(freqs_hz - freq_hz) <= width_hz / 2], array.scale_spacing(spacing_scale))

    def _add_snapshots(self, snapshots: np.ndarray, array: ArrayModel) -> None:
        if snapshots.size:
            covariance = compute_sample_covariance(snapshots[None])
            power = spatial_spectrum.compute_spatial_spectrum(
                covariance, snapshots.shape[1], array, self._angles_deg, "capon"
            )[0]
            self._spectrum_sum += power / power.sum()
