"""Configuration of a Monte Carlo study: the array, the sources, the methods and the seeded trials."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import core
from ..core import simulation
from ..core.arrays.base import ArrayModel
from ..core.arrays.factory import GEOMETRIES, Positions
from ..core.arrays.validation import validate_angles
from ..core.options import METHOD_NAMES as CORE_METHODS
from ..core.quality import variance
from ..simulation import snapshots
from ..util import validation
from ..util.angles import wrap_signed_array

# Maps snapshots of shape (M, N) and the number of sources P to P angles in degrees.
CustomEstimator = Callable[[np.ndarray, int], ArrayLike]

REFINED_METHOD = "refined"
STUDY_METHODS = (REFINED_METHOD, *CORE_METHODS)
UNCORRELATED, CORRELATED = "uncorrelated", "correlated"
# Correlation coefficient of each source pair, where the paper's matrix does not apply.
DEFAULT_CORRELATION = 0.9

# Input limit: coincident sources have no resolution criterion.
_MIN_SEPARATION_DEG = 0.001
# Resource limit: random values drawn per batch, so that memory does not grow with the trial count.
_MAX_BATCH_VALUES = 2**18


@dataclass(frozen=True, kw_only=True)
class StudyScene:
    """Equal-power sources in white noise, simulated both uncorrelated and correlated. The defaults are the paper's.

    Attributes:
        num_channels: Number of elements, M.
        num_snapshots: Snapshots per trial, N.
        spacing: Distance between adjacent elements, in wavelengths.
        geometry: "line" (ULA) or "ring" (UCA).
        positions: Element positions in wavelengths, which override `geometry` and `spacing`.
        angles_deg: Angles of the P sources.
        correlation: Coefficient of every source pair. None selects the paper's matrix for the paper's angles, and
            `DEFAULT_CORRELATION` otherwise.
        snr_db: SNRs to simulate, per source and element.
        methods: Names from `STUDY_METHODS`.
        custom_estimators: The user's estimators by name, which are compared with `methods`.
        trials: Number of trials per condition.
        seed: Seed of the random number generator.
    """

    num_channels: int = snapshots.PAPER_NUM_CHANNELS
    num_snapshots: int = snapshots.PAPER_NUM_SNAPSHOTS
    spacing: float = 0.5
    geometry: str = "line"
    positions: Positions | None = None
    angles_deg: Sequence[float] = snapshots.PAPER_ANGLES_DEG
    correlation: float | None = None
    snr_db: Sequence[float] = tuple(range(-6, 21, 2))
    methods: Sequence[str] = STUDY_METHODS
    custom_estimators: Mapping[str, CustomEstimator] = field(default_factory=dict)
    trials: int = 200
    seed: int = 1

    def __post_init__(self) -> None:
        validation.validate_choice("geometry", self.geometry, GEOMETRIES)
        selected_methods = [
            validation.validate_choice("each of methods", method, STUDY_METHODS) for method in self.methods
        ]
        vars(self).update(
            num_channels=validation.validate_num_channels(self.num_channels),
            num_snapshots=validation.validate_integer("num_snapshots", self.num_snapshots, 1, validation.MAX_SNAPSHOTS),
            spacing=validation.validate_number("spacing", self.spacing, 0.01, 100, "wavelengths"),
            snr_db=tuple(sorted(set(validation.validate_numbers("snr_db", self.snr_db, -100, 100, "dB")))),
            methods=tuple(method for method in STUDY_METHODS if method in selected_methods),
            trials=validation.validate_integer("trials", self.trials, 1, 10**6),
            seed=validation.validate_integer("seed", self.seed, 0, 2**53),
        )
        vars(self).update(angles_deg=tuple(sorted(validate_angles("angles_deg", self.angles_deg, self.array))))
        self._validate_angles()
        if self.correlation is None and self.angles_deg != snapshots.PAPER_ANGLES_DEG:
            vars(self).update(correlation=DEFAULT_CORRELATION)
        simulation.build_correlation_matrix(self.correlation, self.num_sources)

    def _validate_angles(self) -> None:
        array, spacing = self.array, float(self.array.spacing)
        max_angle_deg = np.inf if array.has_full_azimuth else 90
        if array.is_ula:
            max_angle_deg = np.degrees(np.arcsin(min(1, 0.5 / spacing)))
        if not 0 < self.num_sources < self.num_channels:
            allowed = f"1 to {self.num_channels - 1} angles (fewer than the {self.num_channels} channels)"
        elif np.abs(np.subtract(self.angles_deg, array.broadside_deg)).max() >= max_angle_deg:
            allowed = f"less than {max_angle_deg:.4g} degrees from broadside at a spacing of {spacing:g} wavelengths"
        elif self._compute_separations_deg().min() < _MIN_SEPARATION_DEG:
            allowed = f"at least {_MIN_SEPARATION_DEG} degrees apart"
        else:
            return
        raise ValueError(validation.format_argument_error("angles_deg", list(self.angles_deg), allowed))

    @cached_property
    def array(self) -> ArrayModel:
        """Array model."""
        return snapshots.build_validated_array(
            self.num_channels, self.geometry, self.spacing, self.positions, "positions_m"
        )

    @property
    def method_note(self) -> str | None:
        """Description of how the methods differ from the paper's on this array, or None for a ULA."""
        if self.array.is_ula:
            return None
        difference = "is refined" if self.array.has_virtual_ula else "gives way to one likelihood search"
        return f"On this array, every method but MUSIC, CG and AVF {difference}"

    @property
    def num_sources(self) -> int:
        """Number of sources, P."""
        return len(self.angles_deg)

    @property
    def correlation_modes(self) -> tuple[str, ...]:
        """Correlation modes to simulate. A single source has only `UNCORRELATED`."""
        return (UNCORRELATED, CORRELATED) if self.num_sources > 1 else (UNCORRELATED,)

    @property
    def estimator_names(self) -> tuple[str, ...]:
        """Names of the built-in methods to compare, followed by those of the custom estimators."""
        return (*self.methods, *self.custom_estimators)

    def estimate_angles_deg(self, estimator_name: str, frames: np.ndarray) -> np.ndarray:
        """Run one of `estimator_names` on `frames`, shape (F, M, N), and return ascending angles, shape (F, P).

        Raises:
            ValueError: If a custom estimator does not return P real numbers.
        """
        if estimator_name not in self.custom_estimators:
            return core.estimate(frames, self.num_sources, **self._get_estimator_options(estimator_name)).angles_deg
        angles_deg = np.empty((len(frames), self.num_sources))
        for frame, row in zip(frames, angles_deg, strict=True):
            returned = self.custom_estimators[estimator_name](frame.copy(), self.num_sources)
            values = np.ravel(returned)
            if values.shape != row.shape or values.dtype.kind not in "iuf":
                allowed = f"{self.num_sources} real angle(s) in degrees, with NaN for a source that was not found"
                raise ValueError(validation.format_argument_error(f"the result of {estimator_name}", returned, allowed))
            row[:] = values
        return np.sort(wrap_signed_array(angles_deg) if self.array.has_full_azimuth else angles_deg, axis=1)

    def _get_estimator_options(self, method: str) -> dict[str, Any]:
        """Return the options of `core.estimate`. As in the paper, TS-ESPRIT knows the upper half of the angles."""
        array_options = {"spacing": self.spacing, "geometry": self.geometry, "positions": self.positions}
        if method == REFINED_METHOD:
            return array_options | {"forward_backward": True, "refine": True}
        known_angles_deg = self.angles_deg[(self.num_sources + 1) // 2 :] if method == "ts-esprit" else ()
        return array_options | {"method": method, "known_angles_deg": known_angles_deg}

    def compute_resolution_tolerances_deg(self) -> np.ndarray:
        """Return each source's maximum error in a resolved trial, shape (P,).

        The tolerance is half the separation from the nearest source, or half a beamwidth for a single source.
        """
        if self.num_sources == 1:
            half_beamwidth = np.array(np.pi / self.array.num_beams)
            return self.array.compute_std_deg(
                self.array.convert_to_directions(np.array(self.angles_deg)), half_beamwidth
            )
        separations_deg = self._compute_separations_deg()
        return np.minimum(separations_deg, np.roll(separations_deg, 1)) / 2

    def compute_errors_deg(self, estimates_deg: np.ndarray) -> np.ndarray:
        """Return the errors of ascending estimates, shape (trials, P).

        With a 360 degree field of view, each trial uses the cyclic assignment with the least squared error.
        """
        if not self.array.has_full_azimuth:
            return estimates_deg - self.angles_deg
        cyclic_errors = [
            wrap_signed_array(np.roll(estimates_deg, shift, 1) - self.angles_deg) for shift in range(self.num_sources)
        ]
        errors = np.stack(cyclic_errors, axis=1)
        return errors[np.arange(len(errors)), (errors**2).sum(2).argmin(1)]

    def compute_crb_deg(self, correlation_mode: str, snr_db: float) -> float:
        """Return the deterministic Cramer-Rao bound on the RMSE over all sources, or infinity if there is none."""
        source_covariance = simulation.build_source_covariance(
            snr_db, self._get_correlation(correlation_mode), self.num_sources
        )
        bounds_deg = variance.compute_deterministic_crb_deg(
            self.array, self.num_snapshots, np.array(self.angles_deg), source_covariance
        )
        return float(np.sqrt(np.mean(bounds_deg**2)))

    def compute_mixing_matrix(self, correlation_mode: str, snr_db: float) -> np.ndarray:
        """Return the matrix, shape (M, P + M), from unit-power white signals and noise to the element outputs."""
        source_covariance = simulation.build_source_covariance(
            snr_db, self._get_correlation(correlation_mode), self.num_sources
        )
        source_mixing_matrix = self.array.compute_steering_matrix(
            self.angles_deg
        ) @ simulation.compute_matrix_square_root(source_covariance)
        return np.hstack([source_mixing_matrix, np.eye(self.num_channels)])

    def generate_snapshots(self, correlation_mode: str, snr_db: float) -> Iterator[np.ndarray]:
        """Yield all trials in batches of shape (F, M, n), each with the covariance distribution of N snapshots.

        All methods, modes and SNRs use common random numbers, which reduces the variance of their differences.
        With a custom estimator, which may use more than the covariance, n is N.
        """
        rng, mixing_matrix = np.random.default_rng(self.seed), self.compute_mixing_matrix(correlation_mode, snr_db)
        dimension = mixing_matrix.shape[1]
        draw_snapshots: Callable[..., np.ndarray]
        draw_snapshots, column_count = _draw_equivalent_snapshots, dimension
        if self.custom_estimators:
            draw_snapshots, column_count = simulation.draw_circular_gaussian, max(dimension, self.num_snapshots)
        batch_size = max(1, _MAX_BATCH_VALUES // (dimension * column_count))
        for first_trial in range(0, self.trials, batch_size):
            yield mixing_matrix @ draw_snapshots(
                rng, min(batch_size, self.trials - first_trial), dimension, self.num_snapshots
            )

    def _compute_separations_deg(self) -> np.ndarray:
        """Return the angle from each source to the next. The last is infinite without a 360 degree field of view."""
        return np.diff(self.angles_deg, append=self.angles_deg[0] + 360 if self.array.has_full_azimuth else np.inf)

    def _get_correlation(self, correlation_mode: str) -> Any:
        if correlation_mode == UNCORRELATED:
            return None
        return snapshots.PAPER_CORRELATION if self.correlation is None else self.correlation


def _draw_equivalent_snapshots(
    rng: np.random.Generator, frame_count: int, dimension: int, snapshot_count: int
) -> np.ndarray:
    """Draw snapshots whose sample covariance has the Wishart distribution of `snapshot_count` white snapshots.

    The methods use only the covariance, so its triangular factor (Bartlett decomposition) replaces a long frame, and
    the cost is independent of `snapshot_count`. The shape is (frame_count, dimension, min(dimension, snapshot_count)).
    """
    if snapshot_count <= dimension:
        return simulation.draw_circular_gaussian(rng, frame_count, dimension, snapshot_count)
    lower_triangle = np.tril(simulation.draw_circular_gaussian(rng, frame_count, dimension, dimension), -1)
    diagonal = np.sqrt(rng.gamma(snapshot_count - np.arange(dimension), size=(frame_count, dimension)))
    return (lower_triangle + diagonal[:, None] * np.eye(dimension)) * np.sqrt(dimension / snapshot_count)
