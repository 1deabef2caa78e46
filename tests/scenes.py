"""Snapshots, covariances and Cramer-Rao bounds of known ULA scenes, computed independently of the package."""

import os
from pathlib import Path

import numpy as np
import pytest

from tests.receivers import generate_noise

PAPER_ANGLES_DEG = [10.2, 12.6, 15.0, 17.4]
RECOMMENDED_OPTIONS = {"forward_backward": True, "refine": True}

RECORDINGS_DIRECTORY = Path(os.environ.get("MSKAI_RECORDINGS", ""))
requires_recordings = pytest.mark.skipif(not os.environ.get("MSKAI_RECORDINGS"), reason="MSKAI_RECORDINGS is not set")


def make_paper_correlation():
    """Return the paper's source correlation matrix, with the sign of its negative eigenvalue flipped."""
    values, vectors = np.linalg.eigh([[1, 0.9, 0.6, 0], [0.9, 1, 0.4, 0.5], [0.6, 0.4, 1, 0], [0, 0.5, 0, 1]])
    return vectors * np.abs(values) @ vectors.T


def make_coherent_correlation(phase):
    return np.array([[1, np.exp(1j * phase)], [np.exp(-1j * phase), 1]])


def compute_ula_steering(size, angles_deg, spacing=0.5):
    return np.exp(2j * np.pi * spacing * np.outer(np.arange(size), np.sin(np.radians(angles_deg))))


def compute_source_covariance(angles_deg, snr_db, correlation):
    amplitudes = np.broadcast_to(10 ** (np.array(snr_db) / 20), len(angles_deg))
    return np.outer(amplitudes, amplitudes) * (np.eye(len(angles_deg)) if correlation is None else correlation)


def compute_exact_covariance(size, angles_deg, snr_db, spacing=0.5, correlation=None):
    """Return the exact covariance, shape (M, M), with unit-power noise."""
    vectors = compute_ula_steering(size, angles_deg, spacing)
    return vectors @ compute_source_covariance(angles_deg, snr_db, correlation) @ vectors.conj().T + np.eye(size)


def generate_snapshots(frames, size, length, angles_deg, snr_db, spacing=0.5, correlation=None, seed=0):
    """Return snapshots, shape (F, M, N), with unit-power noise."""
    rng = np.random.default_rng(seed)
    values, vectors = np.linalg.eigh(compute_source_covariance(angles_deg, snr_db, correlation))
    mixing = compute_ula_steering(size, angles_deg, spacing) @ (vectors * np.sqrt(values.clip(0)) @ vectors.conj().T)
    return mixing @ generate_noise(rng, frames, len(angles_deg), length) + generate_noise(rng, frames, size, length)


def generate_sample_stream(length, angles_deg=(20,), snr_db=20, size=4, **scene):
    """Return complex64 samples, shape (M, `length`)."""
    return generate_snapshots(1, size, length, angles_deg, snr_db, **scene)[0].astype(np.complex64)


def compute_ula_crb_deg(size, length, angles_deg, snr_db, correlation=None):
    """Return the deterministic Cramer-Rao bound of Stoica and Nehorai, as an RMS over the sources."""
    vectors = compute_ula_steering(size, angles_deg)
    derivatives = (
        compute_ula_steering(size, np.add(angles_deg, 1e-5)) - compute_ula_steering(size, np.subtract(angles_deg, 1e-5))
    ) / 2e-5
    null_projector = np.eye(size) - vectors @ np.linalg.pinv(vectors)
    information = (
        derivatives.conj().T
        @ null_projector
        @ derivatives
        * compute_source_covariance(angles_deg, snr_db, correlation).T
    ).real
    return np.sqrt(np.linalg.inv(2 * length * information).diagonal().mean())


def compute_resolution_probability(estimates, angles_deg):
    return (np.abs(estimates - angles_deg) < np.diff(angles_deg).min() / 2).all(1).mean()
