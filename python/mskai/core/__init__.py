"""Array processing on NumPy arrays, without GNU Radio: DOA estimation, spatial spectra, simulation and bounds.

The names exported here are public. The submodules may change in any release.
"""

from .estimation import estimate, estimate_covariance
from .research import compute_crb_deg, compute_steering_vectors, simulate_snapshots
from .result import Result
from .spatial_spectrum import spectrum

__all__ = [
    "Result",
    "compute_crb_deg",
    "compute_steering_vectors",
    "estimate",
    "estimate_covariance",
    "simulate_snapshots",
    "spectrum",
]
