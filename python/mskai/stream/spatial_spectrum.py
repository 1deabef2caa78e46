"""Rate-limited Capon (MVDR) spectra of the estimator's newest frame, for its `spectrum` port."""

from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

import numpy as np

from ..core.spatial_spectrum import build_angle_grid, compute_spatial_spectrum
from .analysis import EstimateBatch

# Resource limits: the rate of spectra, and the fraction of the block's time that they may take on a large array.
_MIN_INTERVAL_S = 0.1
_MAX_TIME_FRACTION = 0.1
_ANGLE_STEP_DEG = 0.5  # The vector lengths in users' flowgraphs depend on this value.


class SpatialSpectrum(NamedTuple):
    """Capon spectrum of one frame or band.

    Attributes:
        angles_deg: Azimuths that cover the array's field of view, shape (G,).
        power_db: Power at one antenna for each azimuth, shape (G,).
        offset: Stream offset of the frame's first sample.
        freq_hz: Center frequency of the band, or None for the full span.
    """

    angles_deg: np.ndarray
    power_db: np.ndarray
    offset: int
    freq_hz: float | None


class SpatialSpectrumPublisher:
    """Computes a spectrum whenever one is due.

    Args:
        publish: Called with each spectrum.
    """

    def __init__(self, publish: Callable[[SpatialSpectrum], None]) -> None:
        self._publish = publish
        self._due_time_s = -np.inf

    def process_estimates(
        self, estimates: EstimateBatch, rows: np.ndarray, offset: int, freqs_hz: np.ndarray | None = None
    ) -> None:
        """Publish the spectrum of the strongest of `rows`, unless the previous spectrum is too recent.

        Args:
            estimates: Estimates of several frames or bands.
            rows: Indices of the rows of `estimates` that belong to one frame.
            offset: Stream offset of that frame.
            freqs_hz: Center frequency of every row of `estimates`, or None without bands.
        """
        if (start_time_s := monotonic()) < self._due_time_s:
            return
        covariances = {row: estimates.get_covariance(row) for row in rows.tolist()}
        powers = {row: power for row, matrix in covariances.items() if 0 < (power := matrix.trace().real) < np.inf}
        if not powers:
            return
        row = max(powers, key=powers.__getitem__)
        array, channels = estimates.channel_mapping
        array = array.select_frames(np.array([row]))
        order = channels.argsort().argsort()
        angles_deg = build_angle_grid(array, _ANGLE_STEP_DEG)
        snapshot_count = np.min(np.asarray(estimates.result.num_snapshots))
        covariance = covariances[row][np.ix_(order, order)]
        power = compute_spatial_spectrum(covariance[None], snapshot_count, array, angles_deg, "capon")[0]
        freq_hz = None if freqs_hz is None else float(freqs_hz[row])
        self._publish(SpatialSpectrum(angles_deg, 10 * np.log10(power), offset, freq_hz))
        end_time_s = monotonic()
        self._due_time_s = end_time_s + max(_MIN_INTERVAL_S, (end_time_s - start_time_s) / _MAX_TIME_FRACTION)
