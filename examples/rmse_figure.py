#!/usr/bin/env python3
"""Reproduce the RMSE figure of the MS-KAI-ESPRIT paper, with one extra estimator. Writes rmse.pdf."""

import matplotlib.pyplot as plt
import numpy as np
from gnuradio.mskai import core
from scipy.signal import find_peaks

ANGLES_DEG, NUM_CHANNELS, NUM_SNAPSHOTS, NUM_TRIALS = [10.2, 12.6, 15.0, 17.4], 40, 25, 100
SNRS_DB = range(-6, 21, 2)
GRID_DEG = np.linspace(-90, 90, 3601)
GRID_STEERING = core.compute_steering_vectors(GRID_DEG, NUM_CHANNELS)


def estimate_min_norm(snapshots, num_sources):
    """Estimate the angles by the minimum-norm method of Kumaresan and Tufts. Put your own estimator here."""
    noise_subspace = np.linalg.svd(snapshots)[0][:, num_sources:]
    spectrum = 1 / np.abs(noise_subspace[0] @ noise_subspace.conj().T @ GRID_STEERING)
    peaks, _ = find_peaks(spectrum)
    return np.sort(GRID_DEG[peaks[spectrum[peaks].argsort()[-num_sources:]]])


def compute_rms_db(errors_deg):
    """Return the root mean square of `errors_deg` in dB relative to 1 degree."""
    return 10 * np.log10(np.sqrt(np.mean(np.square(errors_deg))))


curves = {}
for snr_db in SNRS_DB:
    scene = ANGLES_DEG, NUM_CHANNELS, NUM_SNAPSHOTS, snr_db
    frames = core.simulate_snapshots(*scene, num_frames=NUM_TRIALS, seed=1)
    estimates = {"min-norm": np.array([estimate_min_norm(frame, len(ANGLES_DEG)) for frame in frames])}
    for method in "ms-kai-esprit", "iesprit", "esprit", "root-music", "music":
        estimates[method] = core.estimate(frames, len(ANGLES_DEG), method=method).angles_deg
    for name, angles_deg in estimates.items():
        curves.setdefault(name, []).append(compute_rms_db(angles_deg - ANGLES_DEG))
    curves.setdefault("CRB", []).append(compute_rms_db(core.compute_crb_deg(*scene)))

for name, rmse_db in curves.items():
    plt.plot(SNRS_DB, rmse_db, "k--" if name == "CRB" else "o-", label=name)
plt.gca().set(xlabel="SNR (dB)", ylabel="RMSE (dB)")
plt.grid()
plt.legend()
plt.savefig("rmse.pdf")
