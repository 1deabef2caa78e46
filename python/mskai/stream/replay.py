"""Replay of a recording as the tagged, optionally calibrated chunks that a flowgraph would deliver."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..core.calibration import measurement
from ..core.calibration.model import Calibration
from ..io import calibration
from ..messages.tags import (
    CALIBRATION_MEASURING,
    CALIBRATION_STALE,
    CALIBRATION_STATE_KEY,
    CALIBRATION_VALID,
    StreamTag,
)
from ..util.rate_limit import RateLimitedLogger
from .calibration.procedure import CalibrationProcedure
from .calibration.settings import CalibratorSettings
from .settings import EstimatorSettings

TaggedChunk = tuple[np.ndarray, list[StreamTag]]


def attach_tags(chunks: Iterable[np.ndarray], tags: Iterable[StreamTag]) -> Iterator[TaggedChunk]:
    """Pair each chunk with the tags that fall within it.

    Args:
        chunks: Consecutive sample arrays, each of shape (M, n).
        tags: Tags in ascending order of their offset from the start of the stream.

    Yields:
        (samples, tags) for each chunk.
    """
    pending_tags, end_offset = deque(tags), 0
    for samples in chunks:
        end_offset += samples.shape[1]
        yield samples, _pop_tags_before(pending_tags, end_offset)


def apply_calibration_file(
    chunks: Iterable[TaggedChunk], path: Path, settings: EstimatorSettings, warn: Callable[[str], None]
) -> Iterator[TaggedChunk]:
    """Correct a stream with a calibration file, as the calibrator block does.

    Args:
        chunks: Consecutive (samples, tags) pairs, with samples of shape (M, n).
        path: Calibration file.
        settings: Settings of the estimator that receives the output.
        warn: Called with a message if the file was measured at another tuning.

    Returns:
        The corrected chunks, with the calibrator's tags added.

    Raises:
        OSError: The file cannot be read.
        ValueError: The file is malformed or has a different number of channels.
    """
    stored = calibration.read_calibration(path, settings.num_channels)  # CalibrationProcedure accepts a missing file
    calibrator_settings = CalibratorSettings(
        settings.num_channels,
        center_freq=_make_frequency_nonnegative(settings.center_freq),
        hold_center_freq=settings.hold_center_freq,
        sample_rate=settings.sample_rate,
    )
    # Warnings are discarded here, because the estimator also logs malformed and conflicting tags.
    procedure = CalibrationProcedure(
        calibrator_settings, measurement.MIN_MEASUREMENT_SAMPLES, 0, path, RateLimitedLogger(lambda _: None)
    )
    # A table may have an entry for a frequency that only the recording's tags give.
    if procedure.state == CALIBRATION_STALE and (settings.center_freq or isinstance(stored, Calibration)):
        warn(f"{path} is for another frequency or sample rate, so bearings are flagged stale_calibration")
    return _correct_chunks(chunks, procedure)


def _correct_chunks(chunks: Iterable[TaggedChunk], procedure: CalibrationProcedure) -> Iterator[TaggedChunk]:
    pending_tags: deque[StreamTag] = deque()
    recorded_state = calibrator_state = CALIBRATION_VALID
    for samples, tags in chunks:
        procedure.process_samples(
            samples,
            [
                (offset, key, _make_frequency_nonnegative(value) if key == "rx_freq" else value)
                for offset, key, value in tags
            ],
        )
        pending_tags.extend(tags)
        corrected = procedure.output.pull_samples(procedure.output.ready_sample_count)
        calibrator_tags = procedure.output.pop_tags()
        recorded_tags = _pop_tags_before(pending_tags, procedure.output.output_sample_count)

        output_tags = []
        tags_with_origin = [(tag, False) for tag in recorded_tags] + [(tag, True) for tag in calibrator_tags]
        for (offset, key, value), is_from_calibrator in sorted(tags_with_origin, key=lambda pair: pair[0][0]):
            if key == CALIBRATION_STATE_KEY:
                if is_from_calibrator:
                    calibrator_state = value
                else:
                    recorded_state = value
                # Samples recorded with the reference on keep the measuring state, whatever the file's state is.
                value = CALIBRATION_MEASURING if recorded_state == CALIBRATION_MEASURING else calibrator_state
            output_tags.append((offset, key, value))
        if corrected.size:
            yield corrected, output_tags


def _make_frequency_nonnegative(frequency: Any) -> Any:
    """Return the magnitude of a relative, possibly negative frequency. The calibrator only detects changes in it."""
    return abs(frequency) if isinstance(frequency, int | float) else frequency


def _pop_tags_before(pending_tags: deque[Any], end_offset: int) -> list[Any]:
    popped_tags = []
    while pending_tags and pending_tags[0][0] < end_offset:
        popped_tags.append(pending_tags.popleft())
    return popped_tags
