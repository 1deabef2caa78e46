"""The table of estimation methods. A new method needs an entry in `METHOD_REGISTRY` and in `MethodName`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ..arrays.base import ArrayModel
from . import ms_kai, spectral
from .subspace import Eigendecomposition

MethodName = Literal["ms-kai-esprit", "esprit", "iesprit", "ts-esprit", "root-music", "music", "cg", "avf"]


@dataclass(frozen=True)
class MethodSpec:
    """An estimator, and the properties that the pipeline and the variance calculation depend on.

    Attributes:
        estimate_directions: Maps (array, eigendecomposition, P) to the first or only estimate, shape (P, F).
        max_iterations: Number of MS-KAI iterations that follow, or None for all P.
        uses_known_angles: Whether `known_angles_deg` is used to form the projector Q.
        is_grid_search: Whether the method scans steering vectors. The other methods need a virtual ULA.
        variance_model: Method with the same first-order variance.
    """

    estimate_directions: Callable[[ArrayModel, Eigendecomposition, int], np.ndarray]
    max_iterations: int | None = 0
    uses_known_angles: bool = False
    is_grid_search: bool = False
    variance_model: Literal["esprit", "music"] = "esprit"

    def count_iterations(self, num_sources: int) -> int:
        """Return the number of MS-KAI iterations, and therefore of reported values of mu, for `num_sources` sources."""
        return num_sources if self.max_iterations is None else min(num_sources, self.max_iterations)


METHOD_REGISTRY = {
    "ms-kai-esprit": MethodSpec(ms_kai.estimate_esprit, max_iterations=None, uses_known_angles=True),
    "esprit": MethodSpec(ms_kai.estimate_esprit),
    "iesprit": MethodSpec(ms_kai.estimate_esprit, max_iterations=1),
    "ts-esprit": MethodSpec(ms_kai.estimate_esprit, max_iterations=1, uses_known_angles=True),
    "root-music": MethodSpec(spectral.estimate_root_music, variance_model="music"),
    "music": MethodSpec(spectral.estimate_music, is_grid_search=True, variance_model="music"),
    "cg": MethodSpec(partial(spectral.estimate_krylov, conjugate=True), is_grid_search=True, variance_model="music"),
    "avf": MethodSpec(partial(spectral.estimate_krylov, conjugate=False), is_grid_search=True, variance_model="music"),
}
