"""The spectrum that ``mskai estimate --plot`` draws."""

import numpy as np
import pytest
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.mean_spectrum import MeanSpatialSpectrum
from gnuradio.mskai.stream.settings import EstimatorSettings
from scipy.signal import find_peaks

from tests import scenes
from tests.receivers import generate_noise


def find_peak_angles_deg(samples, settings):
    estimator, spectrum = StreamEstimator(settings, lambda text: None), MeanSpatialSpectrum()
    for chunk in np.array_split(samples.astype(np.complex64), 2, axis=1):
        spectrum.accumulate_chunk(chunk, list(estimator.process_samples(chunk)), settings)
    angles_deg, power_db = spectrum.compute_spectrum_db()
    return angles_deg[find_peaks(power_db, prominence=6)[0]]


def test_mean_spectrum_nan_and_reversed_channels_peaks_at_sources():
    samples = scenes.generate_sample_stream(4096, [-30, 20], 20, size=5)[::-1].copy()
    samples[1, 700] = np.nan
    assert find_peak_angles_deg(samples, EstimatorSettings(5, 512, 2, reverse_channels=True)) == pytest.approx(
        [-30, 20], abs=0.5
    )


def test_mean_spectrum_bands_resolve_more_sources_than_antennas():
    angles, cycles = [-50, -15, 20, 55], [0.3, -0.1, 0.1, -0.3]
    samples = generate_noise(np.random.default_rng(0), 3, 16384)
    for angle, offset in zip(angles, cycles, strict=True):
        samples += (
            3
            * scenes.compute_ula_steering(3, [angle], 0.4 * (1 + offset / 2))
            * np.exp(2j * np.pi * offset * np.arange(16384))
        )
    bands = [(2e6 + 1e6 * offset, 2e4) for offset in cycles]
    settings = EstimatorSettings(3, 4096, spacing=0.4, center_freq=2e6, sample_rate=1e6, bands=bands)
    assert find_peak_angles_deg(samples, settings) == pytest.approx(angles, abs=0.5)
