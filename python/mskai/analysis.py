"""Offline analysis of samples in memory, with the results of the estimator block and without GNU Radio."""

import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .core.spatial_spectrum import validate_complex_samples
from .messages.reports import FIELD_SPECS, BearingReport, ValueType, convert_report_to_dict
from .stream.estimator import MAX_CHUNK_SAMPLES, StreamEstimator
from .stream.settings import EstimatorSettings
from .util import validation

# The dtypes that pmt.to_python gives to the vectors of a message.
_DTYPE_BY_VALUE_TYPE = {
    ValueType.PER_SOURCE_DOUBLE_VECTOR: np.float64,
    ValueType.DOUBLE_VECTOR: np.float64,
    ValueType.BOOL_VECTOR: np.uint8,
}


def analyse(
    samples: ArrayLike, num_snapshots: int, num_sources: int | Literal["auto"] = 1, **options: Any
) -> list[dict[str, Any]]:
    """Compute the ``doa`` messages that the estimator block would send for ``samples``.

    The warnings that the block would log are issued as Python warnings.

    Args:
        samples: Complex samples, shape (M, number of samples). A memory-mapped array is read in chunks.
        num_snapshots: N, the number of samples per channel in a frame.
        num_sources: P, from 1 to M - 1, or "auto". With ``bands``, the number in each band.
        **options: Any keyword arguments of ``doa_estimator``. ``realtime`` is ignored, so no frame is skipped.

    Returns:
        One dict for each frame that has a bearing or, with ``bands``, for each such band of each frame.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range, or ``samples`` is shorter than one frame.
        OSError: The ``response`` file cannot be read.

    Example:
        >>> steering = np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(20)))
        >>> [doa["angles_deg"].round(3) for doa in analyse(np.outer(steering, np.exp(1j * np.arange(128))), 64)]
        [array([20.]), array([20.])]
    """
    rows = validate_complex_samples("samples", samples, "(M, samples)", (2,))
    EstimatorSettings.validate_option_names(options)
    options["realtime"] = False  # load shedding applies only to live streams
    settings = EstimatorSettings(len(rows), num_snapshots, num_sources, **options)
    settings.validate_exclusive_size_options()
    if rows.shape[1] < settings.num_snapshots:
        raise ValueError(
            validation.format_argument_error(
                "num_snapshots", num_snapshots, f"at most the {rows.shape[1]} samples given"
            )
        )

    warning_messages: list[str] = []
    estimator = StreamEstimator(settings, warning_messages.append)
    messages, chunk_length = [], MAX_CHUNK_SAMPLES // len(rows)
    for start in range(0, rows.shape[1], chunk_length):
        reports = estimator.process_samples(np.ascontiguousarray(rows[:, start : start + chunk_length], np.complex64))
        messages += [_convert_report_to_message(report) for report in reports if isinstance(report, BearingReport)]
    for text in warning_messages:
        warnings.warn(text, stacklevel=2)
    return messages


def _convert_report_to_message(report: BearingReport) -> dict[str, Any]:
    message = convert_report_to_dict(report)
    for name, value in message.items():
        if FIELD_SPECS[name].value_type in _DTYPE_BY_VALUE_TYPE:
            message[name] = np.array(value, _DTYPE_BY_VALUE_TYPE[FIELD_SPECS[name].value_type])
    return message | {"flags": list(report.flags)}
