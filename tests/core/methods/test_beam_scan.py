"""The single-source beamformer peak search."""

import numpy as np
import pytest
from gnuradio.mskai.core.arrays.factory import make_array
from gnuradio.mskai.core.arrays.response import ArrayResponse
from gnuradio.mskai.core.methods.beam_scan import find_beamformer_peak

from tests import antennas
from tests.receivers import generate_noise

DENSE_GRID_DEG = np.arange(-180, 180, 0.25)


@pytest.mark.parametrize(
    ("channel_count", "spacing", "coupling"), [(3, 0.2, 0), (4, 0.47, 0), (5, 0.35, 0.5), (12, 0.6, 0)]
)
def test_beamformer_peak_in_noise_beats_dense_scan(channel_count, spacing, coupling):
    rng = np.random.default_rng(channel_count)
    matrix = np.eye(channel_count) + coupling * generate_noise(rng, channel_count, channel_count)
    array = make_array("ring", channel_count, spacing, ArrayResponse("ring", spacing, None, (-180, 180), matrix, 0))
    covariances = antennas.compute_sample_covariances(generate_noise(rng, 150, channel_count, 2))

    def compute_beam_powers(angles_deg):
        vectors = matrix @ antennas.compute_ideal_steering("ring", channel_count, spacing, angles_deg)
        return (vectors.conj() * (covariances @ vectors)).real.sum(-2) / (np.abs(vectors) ** 2).sum(-2)

    peak_powers = compute_beam_powers(np.degrees(find_beamformer_peak(array, covariances)).T)
    assert (peak_powers[:, 0] > compute_beam_powers(DENSE_GRID_DEG).max(1) - 1e-9).all()


def test_beamformer_peak_per_frame_spacing_is_exact():
    spacings, angles = np.array([0.01, 0.2, 0.47]), np.array([[179.99], [-0.3], [77.7]])
    vectors = np.array(
        [antennas.compute_ideal_steering("ring", 5, *frame) for frame in zip(spacings, angles, strict=True)]
    )
    directions = find_beamformer_peak(make_array("ring", 5, spacings), antennas.compute_sample_covariances(vectors))
    np.testing.assert_allclose(np.degrees(directions).T, angles, atol=1e-5)
