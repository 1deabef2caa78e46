"""The table "Proposed MS-KAI-ESPRIT Algorithm" of Pinto and de Lamare, line by line, with the paper's symbols.

It shares no code with the package, and is the reference for the core's correctness tests and benchmarks.
"""

import numpy as np
from numpy.linalg import eigh, eigvals, inv, pinv, slogdet


def run_esprit(R, P, d):
    U_s = eigh(R)[1][:, -P:]
    Psi = pinv(U_s[:-1]) @ U_s[1:]
    gamma = np.sort(np.angle(eigvals(Psi)))
    return np.arcsin(gamma / (2 * np.pi * d))


def build_vandermonde_matrix(theta, M, d):
    return np.exp(2j * np.pi * d * np.outer(np.arange(M), np.sin(theta)))


def compute_projection_matrix(A):
    return A @ inv(A.conj().T @ A) @ A.conj().T


def compute_objective(R, theta, d=0.5):
    M, P = len(R), len(theta)
    Q_B = compute_projection_matrix(build_vandermonde_matrix(theta, M, d))
    Q_B_perp = np.eye(M) - Q_B
    return slogdet(Q_B @ R @ Q_B + np.trace(Q_B_perp @ R) / (M - P) * Q_B_perp)[1]


def run_ms_kai_esprit(X, P, d=0.5, iota=0.1, iterations=None, known_deg=()):
    """Return the angles in degrees, and the mu selected in each iteration.

    One iteration is the paper's IESPRIT, and one iteration with known angles is its TS-ESPRIT.
    """
    M, N = X.shape

    # First step
    R = X @ X.conj().T / N
    theta_1 = run_esprit(R, P, d)
    theta_A = theta_1.copy()

    # Second step
    mus = np.linspace(0, 1, round(1 / iota) + 1)
    mu_opt = []
    for n in range(1, (iterations or P) + 1):
        for known in np.radians(known_deg):
            theta_A[np.argmin(np.abs(np.sin(theta_A) - np.sin(known)))] = known
        Q_A = compute_projection_matrix(build_vandermonde_matrix(theta_A, M, d))
        Q_A_perp = np.eye(M) - Q_A
        V = Q_A @ R @ Q_A_perp
        theta, U = [], []
        for mu in mus:
            R_next = R - mu * (V + V.conj().T)
            theta.append(run_esprit(R_next, P, d))
            U.append(compute_objective(R, theta[-1], d))
        best = np.argmin(U)
        mu_opt.append(mus[best])
        DOAs = theta[best]
        theta_A = np.concatenate([DOAs[:n], theta_1[n:]])

    return np.degrees(DOAs), mu_opt
