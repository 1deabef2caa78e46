"""Clipping products in separate bands are identified by their frequency and phases."""

import numpy as np
import pytest
from gnuradio.mskai.core.quality import distortion

from tests import faults, scenes

FFT_SIZE = 1024


def classify_clipped_bins(carriers, limit):
    """Clip (bin, angle_deg, amplitude) carriers at `limit`. Return the unflagged bins and the occupied bin count."""
    bins, angles_deg, amplitudes = np.transpose(carriers)
    tones = amplitudes[:, None] * np.exp(2j * np.pi * bins[:, None] * np.arange(FFT_SIZE) / FFT_SIZE)
    samples = (scenes.compute_ula_steering(4, angles_deg) @ tones).view(float).clip(-limit, limit).view(complex)
    spectrum = np.fft.fft(samples).T / FFT_SIZE
    occupied_bins = np.flatnonzero(np.abs(spectrum[:, 0]) > 5e-3)
    covariance = faults.compute_outer_product(spectrum[occupied_bins, :, None])
    widths = np.full(len(occupied_bins), 1 / FFT_SIZE)
    is_flagged = distortion.detect_clipping_product_bands(
        np.zeros(len(occupied_bins), int), np.fft.fftfreq(FFT_SIZE)[occupied_bins], widths, covariance
    )
    return occupied_bins[~is_flagged].tolist(), len(occupied_bins)


@pytest.mark.parametrize("carriers", [[(37, 40, 1)], [(301, -15, 1)], [(37, 40, 0.5), (150, -25, 0.5)]], ids=str)
@pytest.mark.parametrize("limit", [0.8, 0.4])
def test_clipping_products_clipped_frame_leaves_only_carriers(carriers, limit):
    unflagged_bins, occupied_count = classify_clipped_bins(carriers, limit)
    assert occupied_count > len(carriers)
    assert unflagged_bins == [carrier[0] for carrier in carriers]


@pytest.mark.parametrize("weak", [(-3 * 37, 25, 0.1), (200, np.degrees(np.arcsin(-3 * np.sin(np.radians(10)))), 0.1)])
def test_clipping_products_partial_match_is_unflagged(weak):
    unflagged_bins, occupied_count = classify_clipped_bins([(37, 10, 1), weak], limit=2)
    assert len(unflagged_bins) == occupied_count == 2


def test_clipping_products_two_frames_are_independent():
    steering_vectors = scenes.compute_ula_steering(4, [10, 50, 10]).T * [[1], [0.1], [1]]
    vectors = np.concatenate([steering_vectors, 0.1 * steering_vectors[:1].conj() ** 3])
    frame_indices, centers = np.array([0, 0, 1, 1]), np.array([0.1, -0.2, 0.1, -0.3])
    is_flagged = distortion.detect_clipping_product_bands(
        frame_indices, centers, np.full(4, 0.01), faults.compute_outer_product(vectors[..., None])
    )
    assert is_flagged.tolist() == [False, False, False, True]
