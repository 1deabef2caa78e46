"""Reference steering vectors of ideal and coupled arrays, computed independently of the package."""

from itertools import permutations

import numpy as np
from scipy import special

from tests.receivers import generate_noise


def compute_element_positions(geometry, size, spacing):
    """Return positions as east + j north, in wavelengths. A line runs eastward; a ring runs clockwise from north."""
    if geometry == "line":
        return spacing * np.arange(size) + 0j
    corners = 1j * np.exp(-2j * np.pi * np.arange(size) / size)
    return corners * spacing / abs(corners[1] - corners[0])


def compute_ideal_steering(geometry, size, spacing, angles_deg):
    """Return steering matrices, shape (..., M, P), for azimuths clockwise from north, shape (..., P)."""
    angles, positions = (
        np.radians(angles_deg)[..., None, :],
        compute_element_positions(geometry, size, spacing)[:, None],
    )
    return np.exp(2j * np.pi * (positions.real * np.sin(angles) + positions.imag * np.cos(angles)))


def compute_dipole_steering(geometry, size, spacing, angles_deg):
    """Return steering matrices of half-wave dipoles with 50 ohm loads, coupled by the induced-EMF method (Carter)."""
    positions = compute_element_positions(geometry, size, spacing)
    distance = np.abs(positions[:, None] - positions) + np.eye(size)
    slant = np.hypot(distance, 0.5)
    sines, cosines = special.sici(2 * np.pi * np.array([distance, slant + 0.5, slant - 0.5]))
    impedance = 30 * np.tensordot([2, -1, -1], cosines - 1j * sines, 1)
    np.fill_diagonal(impedance, 73.1 + 42.5j + 50)
    return 130 * np.linalg.inv(impedance) @ compute_ideal_steering(geometry, size, spacing, angles_deg)


def simulate_received_snapshots(mixing, length, snr_db, seed=0):
    """Return snapshots, shape (F, M, N), of uncorrelated sources mixed by `mixing`, (F, M, P), in unit-power noise."""
    rng, (frame_count, channel_count, source_count) = np.random.default_rng(seed), mixing.shape
    return mixing * 10 ** (np.array(snr_db) / 20) @ generate_noise(
        rng, frame_count, source_count, length
    ) + generate_noise(rng, frame_count, channel_count, length)


def compute_sample_covariances(snapshots):
    return snapshots @ snapshots.conj().swapaxes(-1, -2) / snapshots.shape[-1]


def compute_matched_errors_deg(estimates_deg, true_deg):
    """Return wrapped errors, shape (F, P), for the assignment of estimates to sources with the least squared error."""
    orders = permutations(range(true_deg.shape[1]))
    errors = np.array([(estimates_deg[:, order] - true_deg + 180) % 360 - 180 for order in orders])
    return errors[(errors**2).sum(2).argmin(0), np.arange(len(true_deg))]


def compute_rms(values):
    return np.sqrt(np.mean(np.square(values)))


def compute_uca_crb_deg(size, spacing, angles_deg, source_covariances, length):
    """Return the RMS deterministic Cramer-Rao bound for angles, shape (F, P), and source covariances, (F, P, P)."""
    vectors, upper, lower = (
        compute_ideal_steering("ring", size, spacing, angles_deg + step) for step in (0, 1e-4, -1e-4)
    )
    derivatives = (np.eye(size) - vectors @ np.linalg.pinv(vectors)) @ (upper - lower) / 2e-4
    information = (
        2 * length * (derivatives.conj().swapaxes(1, 2) @ derivatives * source_covariances.swapaxes(-1, -2)).real
    )
    return np.sqrt(np.linalg.inv(information).diagonal(axis1=1, axis2=2).mean())
