"""The public result type, and the builder that fills in a batch result."""

from dataclasses import dataclass, field
from itertools import compress
from typing import Generic, TypeVar

import numpy as np

from .quality.assessment import QUALITY_FLAGS, QualityAssessment
from .signal_model import SignalModel

ALL_FLAGS = (*QUALITY_FLAGS, "bounded")
_FLAG_BITS = 1 << np.arange(len(ALL_FLAGS))
_FLAG_NAMES_BY_BITMASK = [tuple(compress(ALL_FLAGS, bits & _FLAG_BITS)) for bits in range(1 << len(ALL_FLAGS))]


# Types of the fields that differ between a single frame and a batch.
_Count = TypeVar("_Count")
_Fit = TypeVar("_Fit")
_Flags = TypeVar("_Flags")
_Reason = TypeVar("_Reason")
_Channels = TypeVar("_Channels")


@dataclass(frozen=True, eq=False)
class Result(Generic[_Count, _Fit, _Flags, _Reason, _Channels]):
    """DOA estimates of one frame or of F frames. In a batch, each field but `num_snapshots` has one entry per frame.

    Attributes:
        angles_deg: Ascending azimuths, shape (P,) or (F, P), from broadside on a line and from element 0 on a ring. NaN
            in a frame that has a `reason`. With "auto", a single frame has one entry per detected source, and a batch
            has rows of M - 1 entries padded with NaN.
        num_sources: Number of angles that are not NaN.
        mu: Reliability factor selected in each iteration; empty for methods without iterations.
        power_db: Power of each source per element, relative to a mean squared amplitude of 1.
        snr_db: SNR of each source per element.
        std_deg: Standard deviation of each angle due to noise; NaN if the number of snapshots is unknown.
        fit: Fraction of the signal power, from 0 to 1, that plane waves from these angles explain.
        flags: Tuple of warnings, such as "ambiguous" and "poor_fit"; empty if there are none.
        reason: "no_signal" or "bad_samples" if the frame has no angle, otherwise None.
        channels: Tuple of the faulty channels that caused `reason` or the flag "weak_channel".
        num_snapshots: N as passed in, or None if unknown.
        uncertainty_deg: Standard deviation of each angle's total error: noise, plus array model errors inferred from
            the frame or set by `phase_error_deg`. Never below `std_deg`.
        usable: Whether each angle is valid to within about twice `uncertainty_deg`. Without flags all angles are
            usable; with flags some may be.
        is_echo: Whether each source is a multipath component of a stronger one. None for covariance input.
        elevation_deg: Elevation of each source if `elevation` is set, otherwise None.
        elevation_uncertainty_deg: Standard deviation of each elevation if `elevation` is set, otherwise None.
    """

    angles_deg: np.ndarray
    num_sources: _Count
    mu: np.ndarray
    power_db: np.ndarray
    snr_db: np.ndarray
    std_deg: np.ndarray
    fit: _Fit
    flags: _Flags
    reason: _Reason
    channels: _Channels
    num_snapshots: float | np.ndarray | None
    uncertainty_deg: np.ndarray = field(default_factory=lambda: np.empty(0))
    usable: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    is_echo: np.ndarray | None = None
    elevation_deg: np.ndarray | None = None
    elevation_uncertainty_deg: np.ndarray | None = None

    def __post_init__(self) -> None:
        if not self.uncertainty_deg.size:
            vars(self).update(uncertainty_deg=self.std_deg)


FrameResult = Result[int, float, tuple[str, ...], str | None, tuple[int, ...]]
BatchResult = Result[
    np.ndarray, np.ndarray, tuple[tuple[str, ...], ...], tuple[str | None, ...], tuple[tuple[int, ...], ...]
]


class BatchResultBuilder:
    """Collects the estimates of F frames, one group of frames at a time.

    Attributes:
        mean_power: Mean channel power by which each covariance was normalized, shape (F,).
        is_nonfinite: Whether each frame contains non-finite samples, shape (F,).
        faulty_channel_mask: Faulty elements, shape (F, M).
    """

    def __init__(self, frame_count: int, channel_count: int, max_source_count: int, iteration_count: int) -> None:
        self.mean_power, self._fit = np.full((2, frame_count), np.nan)
        self.is_nonfinite = np.zeros(frame_count, bool)
        self.faulty_channel_mask = np.zeros((frame_count, channel_count), bool)
        self._source_values = np.full((7, frame_count, max_source_count), np.nan)
        self._mu = np.full((frame_count, iteration_count), np.nan)
        self._usable, self._is_echo = np.zeros((2, frame_count, max_source_count), bool)
        self._counts, self._flags = np.zeros((2, frame_count), int)

    def store_estimates(
        self,
        frames: np.ndarray,
        model: SignalModel,
        mu: np.ndarray,
        assessment: QualityAssessment,
        selection: np.ndarray | slice,
    ) -> None:
        """Store the estimates of a group of frames, replacing any earlier ones.

        Args:
            frames: Indices of the group's frames in the batch, shape (G,).
            model: Fitted sources of the group.
            mu: Reliability factors, shape (G, iterations).
            assessment: Quality of the fitted sources.
            selection: Mask or slice of the group's frames to store.
        """
        array, source_count = model.array, len(model.directions)
        powers_db = 10 * np.log10(assessment.powers)
        source_values = [
            array.convert_to_degrees(model.directions).T,
            powers_db + 10 * np.log10(self.mean_power[frames])[:, None],
            powers_db - 10 * np.log10(assessment.noise_power)[:, None],
            assessment.std_deg[:, :source_count],
            assessment.uncertainty_deg[:, :source_count],
        ]
        if array.num_coordinates > 1:
            source_values += [
                array.convert_to_elevation_deg(model.directions).T,
                assessment.uncertainty_deg[:, source_count:],
            ]
        frames = frames[selection]
        if self._counts[frames].any():
            self._source_values[:, frames] = self._mu[frames] = np.nan
            self._usable[frames] = self._is_echo[frames] = False
        self._source_values[: len(source_values), frames, :source_count] = np.array(source_values)[:, selection]
        self._mu[frames, : mu.shape[1]] = mu[selection]
        self._usable[frames, :source_count] = assessment.usable[selection]
        if assessment.is_echo is not None:
            self._is_echo[frames, :source_count] = assessment.is_echo[selection]
        self._counts[frames] = source_count
        self._fit[frames] = assessment.fit[selection]
        self._flags[frames] = (_FLAG_BITS[:-1] @ [assessment.flags[name] for name in QUALITY_FLAGS])[selection]
        self.faulty_channel_mask[frames] = assessment.is_channel_faulty[selection]

    def set_bounded_flag(self, frames: np.ndarray) -> None:
        """Flag the `frames` in which the work budget prevented a search for all sources."""
        self._flags[frames] |= _FLAG_BITS[-1]

    def build_result(
        self,
        element_channels: np.ndarray,
        num_snapshots: float | np.ndarray | None,
        has_elevation: bool,
        has_subframes: bool,
    ) -> BatchResult:
        """Return the completed batch.

        Args:
            element_channels: Channel index of each element, shape (M,).
            num_snapshots: Value of `Result.num_snapshots`.
            has_elevation: Whether to include the elevation fields.
            has_subframes: Whether subframe covariances were available, so that `is_echo` is known.
        """
        reasons: list[str | None] = [None] * len(self._counts)
        for frame in np.flatnonzero(self._counts == 0):
            reasons[frame] = "bad_samples" if self.is_nonfinite[frame] else "no_signal"
        channels: list[tuple[int, ...]] = [()] * len(self._counts)
        for frame in np.flatnonzero(self.faulty_channel_mask.any(1)):
            channels[frame] = tuple(sorted(element_channels[self.faulty_channel_mask[frame]].tolist()))
        angles, power, snr, std, uncertainty, elevation, elevation_uncertainty = self._source_values
        return Result(
            angles_deg=angles,
            num_sources=self._counts,
            mu=self._mu,
            power_db=power,
            snr_db=snr,
            std_deg=std,
            fit=self._fit,
            flags=tuple(map(_FLAG_NAMES_BY_BITMASK.__getitem__, self._flags.tolist())),
            reason=tuple(reasons),
            channels=tuple(channels),
            num_snapshots=num_snapshots,
            uncertainty_deg=uncertainty,
            usable=self._usable,
            is_echo=self._is_echo if has_subframes else None,
            elevation_deg=elevation if has_elevation else None,
            elevation_uncertainty_deg=elevation_uncertainty if has_elevation else None,
        )
