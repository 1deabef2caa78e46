"""Reading a calibration sweep, and reducing its recordings to one covariance matrix per angle."""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core import estimate_covariance
from ..core.covariance import CovarianceAccumulator
from ..io.recordings.recording import Recording, WarningCallback
from ..messages.tags import CALIBRATION_MEASURING, CALIBRATION_STATE_KEY, KrakenCalibrationState
from ..messages.tags import KRAKEN_TAG_KEYS as KRAKEN_KEYS
from ..stream.clipping import find_clipped_indices
from ..stream.replay import TaggedChunk, apply_calibration_file, attach_tags
from ..stream.settings import EstimatorSettings
from ..stream.tuning import split_at_tags
from .arguments import open_recording_from_arguments

_MAX_CHUNK_SAMPLES = 2**19  # resource limit, over all channels
# Empirical: an interferer at this fraction of the transmitter's power shifts the principal eigenvector by degrees.
_MAX_INTERFERER_POWER_RATIO = 0.05
# Empirical: a smaller fraction of clipped samples, as from impulse noise, does not affect the fit.
_MAX_CLIPPED_FRACTION = 0.002
# Derived, with a margin: a coarsely quantized carrier is at its top code at most 1 / (sqrt(2) - 1) = 2.4 times as often
# as at the next code.
_MAX_TOP_CODE_RATIO = 4


@dataclass(frozen=True)
class SweepMeasurement:
    """The samples recorded at one angle. Measurements that share one file must be read in order."""

    name: str
    recording: Recording
    sample_count: int
    chunks: Iterable[TaggedChunk]


def open_sweep_measurements(
    arguments: argparse.Namespace, paths: list[Path], angle_count: int, warn: WarningCallback
) -> list[SweepMeasurement]:
    """Open one measurement per angle.

    `paths` is one array of shape (angles, channels, N), one file per angle, or one file per angle and channel.
    """
    if len(paths) == 1:
        return _split_into_measurements(open_recording_from_arguments(arguments, paths, None, warn), angle_count)
    files_per_angle, remainder = divmod(len(paths), angle_count)
    if remainder:
        raise ValueError(
            f"{len(paths)} recordings cannot be divided among {angle_count} angles: give one recording for each angle"
        )
    groups = [paths[first : first + files_per_angle] for first in range(0, len(paths), files_per_angle)]
    recordings = [open_recording_from_arguments(arguments, group, None, warn) for group in groups]
    for recording in recordings:
        if recording.num_channels != recordings[0].num_channels:
            raise ValueError(
                f"{recording.name} has {recording.num_channels} channels and {recordings[0].name} has "
                f"{recordings[0].num_channels}: record every angle with the same array"
            )
    return [
        SweepMeasurement(
            recording.name,
            recording,
            recording.sample_count,
            attach_tags(recording.read_chunks(_MAX_CHUNK_SAMPLES // recording.num_channels), recording.tags),
        )
        for recording in recordings
    ]


def _split_into_measurements(recording: Recording, angle_count: int) -> list[SweepMeasurement]:
    frame_length = recording.frame_length
    if not frame_length or recording.sample_count != angle_count * frame_length:
        frame_count = recording.sample_count // frame_length if frame_length else 1
        raise ValueError(
            f"{recording.name} holds {frame_count} recording(s), but there are {angle_count} angles: "
            "give one recording for each "
            "angle, or one .npy file of shape (angles, channels, N)"
        )
    frames = recording.read_chunks(frame_length)

    def read_next_frame() -> Iterator[TaggedChunk]:
        yield next(frames), []

    return [
        SweepMeasurement(f"{recording.name}[{index}]", recording, frame_length, read_next_frame())
        for index in range(angle_count)
    ]


def compute_measurement_covariance(
    measurement: SweepMeasurement, settings: EstimatorSettings, calibration_path: Path | None, warn: WarningCallback
) -> np.ndarray:
    """Compute the sample covariance of `measurement`, shape (M, M), after any calibration.

    The rows and columns of excluded channels are 0. Clipping or a second signal causes a warning.

    Raises:
        ValueError: The measurement is too short, is not finite, has no signal, or has a silent channel.
    """
    detector = _ClippingDetector(measurement.recording, settings.active_channels)
    chunks: Iterable[TaggedChunk] = map(detector.inspect_chunk, measurement.chunks)
    if calibration_path is not None:
        chunks = apply_calibration_file(chunks, calibration_path, settings, warn)
    accumulator: CovarianceAccumulator | None = None
    for samples in _skip_calibration_samples(chunks):
        if accumulator is None:
            accumulator = CovarianceAccumulator(samples[:, None], settings.remove_dc)
        else:
            accumulator.add_samples(samples[:, None])
    if accumulator is None or accumulator.sample_count < settings.num_channels:
        raise ValueError(
            f"{measurement.name} has fewer usable samples than channels: record for longer, once calibrated"
        )
    active_indices = np.ix_(settings.active_channels, settings.active_channels)
    covariance = np.zeros((settings.num_channels,) * 2, complex)
    batch = accumulator.compute_batch()
    covariance[active_indices] = batch.covariance[0][active_indices]
    if settings.remove_dc is None and batch.has_dc_offset[0]:
        warn(f"removed a DC offset from {measurement.name}. If it is the transmitter's carrier, use --no-remove-dc")
    has_second_signal = _detect_second_signal(
        measurement.name, covariance[active_indices], accumulator.sample_count, settings.active_channels
    )
    if detector.is_clipped:  # clipping products would be mistaken for a second signal
        warn(f"{measurement.name} is clipped, which distorts the phases: record it again with less gain")
    elif has_second_signal:
        warn(f"{measurement.name} holds a second signal: record it again on a clear frequency")
    return covariance


class _ClippingDetector:
    """Detects clipping from the radio's tags, from integer full scale, and from flat tops in any sample type."""

    def __init__(self, recording: Recording, channels: list[int]) -> None:
        self._channels = channels
        self.is_clipped = any(value for _, value in recording.get_tag_values("clipped"))
        self._full_scale = recording.settings.get("full_scale")

    def inspect_chunk(self, chunk: TaggedChunk) -> TaggedChunk:
        samples = chunk[0][self._channels]
        if (
            self._full_scale
            and len(find_clipped_indices(samples, self._full_scale)) > _MAX_CLIPPED_FRACTION * samples.shape[1]
        ):
            self.is_clipped = True
        self.is_clipped = self.is_clipped or any(map(_has_flat_top, samples))
        return chunk


def _has_flat_top(channel: np.ndarray) -> bool:
    """Test whether I and Q equal their maximum far more often than the next lower value."""
    components = np.concatenate([channel.real, channel.imag])
    is_top = components == components.max()
    below = components[~is_top]
    if is_top.sum() <= _MAX_CLIPPED_FRACTION * len(channel) or not len(below):
        return False
    return bool(is_top.sum() > _MAX_TOP_CODE_RATIO * (1 + (below == below.max()).sum()))


def _skip_calibration_samples(chunks: Iterable[TaggedChunk]) -> Iterator[np.ndarray]:
    """Yield the samples, except those recorded while a calibrator or the radio was calibrating."""
    offset, state, kraken_state = 0, None, KrakenCalibrationState()
    for samples, tags in chunks:
        for first_tags, rows in split_at_tags(list(samples), offset, tags):
            for _, key, value in first_tags:
                if key == CALIBRATION_STATE_KEY:
                    state = value
                elif key in KRAKEN_KEYS:
                    kraken_state.process_tag(key, value)
            if state != CALIBRATION_MEASURING and kraken_state.is_calibrated and not kraken_state.is_noise_source_on:
                yield np.array(rows)
        offset += samples.shape[1]


def _detect_second_signal(name: str, covariance: np.ndarray, sample_count: int, channels: list[int]) -> bool:
    """Return whether there is a significant second signal. Raise ValueError unless every channel has a signal."""
    result = estimate_covariance(covariance[None], "auto", sample_count, method="esprit")
    power = covariance.diagonal().real
    if result.reason == ("bad_samples",):
        raise ValueError(f"{name} holds NaN or infinity: record it again, or leave it and its angle out")
    if result.reason != (None,):
        raise ValueError(
            f"{name} holds no signal: record it again with the transmitter on and in the band, "
            "or leave it and its angle out"
        )
    if not power.all():
        raise ValueError(
            f"channel {channels[power.argmin()]} of {name} is silent: check its cable and record it again, "
            "or list it in --exclude-channels"
        )
    noise_eigenvalue, second_eigenvalue, largest_eigenvalue = np.linalg.eigvalsh(covariance)[[0, -2, -1]]
    return bool(
        np.max(result.num_sources) > 1
        and second_eigenvalue - noise_eigenvalue > _MAX_INTERFERER_POWER_RATIO * largest_eigenvalue
    )
