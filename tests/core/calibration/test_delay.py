"""Integer and fractional time shifts."""

import numpy as np
import pytest
from gnuradio.mskai.core.calibration import delay


def advance_valid_samples(samples, shifts):
    shifts = np.array(shifts)
    left_margin, right_margin = delay.compute_shift_margins(shifts)
    return left_margin, delay.advance_channels(
        samples, shifts, left_margin, samples.shape[1] - left_margin - right_margin
    )


def test_advance_integer_shifts_copy_exactly():
    start, shifted = advance_valid_samples(np.tile(np.arange(20, dtype=np.complex64), (3, 1)), [0, 5, -3])
    assert start == 3
    np.testing.assert_array_equal(shifted, np.arange(3, 15) + np.array([[0], [5], [-3]]))


@pytest.mark.parametrize("frequency", np.linspace(-0.4, 0.4, 9))
def test_advance_fractional_shifts_accurate_in_passband(frequency):
    shifts = np.array([0, 0.5, -0.25, 18.4, -100.9])
    start, shifted = advance_valid_samples(np.tile(np.exp(2j * np.pi * frequency * np.arange(2000)), (5, 1)), shifts)
    times = start + np.arange(shifted.shape[1]) + shifts[:, None]
    np.testing.assert_allclose(shifted, np.exp(2j * np.pi * frequency * times), atol=2e-3)


@pytest.mark.parametrize("frequency", [0.43, -0.46, 0.49])
def test_advance_band_edges_match_across_channels(frequency):
    shifts = np.array([0, 0.5, -0.25])
    _, shifted = advance_valid_samples(np.exp(2j * np.pi * frequency * (np.arange(1000) - shifts[:, None])), shifts)
    np.testing.assert_allclose(shifted - shifted[0], 0, atol=2e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_advance_nonfinite_sample_does_not_spread(value):
    samples = np.ones((2, 2000), np.complex64)
    samples[1, 700] = value
    start, shifted = advance_valid_samples(samples, [0, 7.3])
    assert np.argwhere(~np.isfinite(shifted)).tolist() == [[1, 700 - 7 - start]]
