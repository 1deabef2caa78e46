"""Status reports and log messages for the results of calibration attempts."""

import time
from collections.abc import Sequence

from ...messages.reports import CalibrationStatus
from ...stream.calibration.procedure import CalibrationAttemptResult
from ...util.rate_limit import format_channel_names
from .message_block import BlockLogger

_FAILURE_MESSAGE_BY_REASON = {
    "no_reference": "no two channels receive the same signal. Switch the reference on, or make it stronger",
    "incoherent": (
        "{channels} did not correlate with the reference. Check their cables, their shared clock and oscillator, "
        "that I and Q are not swapped, and that no delay exceeds a quarter of num_samples. "
        "To operate without a faulty antenna, list it in exclude_channels"
    ),
    "unstable": (
        "the phase of {channels} drifted during the measurement. Check their shared oscillator and that nothing else "
        "was on the air, and raise settle_samples if the reference comes on late"
    ),
    "second_signal": (
        "a second signal was received with the reference: a transmitter, strong multipath, or clipping distortion. "
        "Disconnect the antennas or wait for a clear band, and use noise 20 dB above all else, below full scale"
    ),
    "bad_samples": "{channels} contained NaN or infinite samples",
}


def describe_calibration_failure(reason: str, channels: Sequence[int]) -> str:
    """Return the cause of a failed attempt and its remedy.

    Args:
        reason: The ``reason`` of the measurement. An unknown value gives an empty string.
        channels: The faulty channels.
    """
    return _FAILURE_MESSAGE_BY_REASON.get(reason, "").format(channels=format_channel_names(tuple(channels)))


def build_calibration_status(attempt_result: CalibrationAttemptResult) -> CalibrationStatus:
    """Convert ``attempt_result`` to the report for the ``status`` port, with the current time as ``unix_time``."""
    measurement, calibration = attempt_result.measurement, attempt_result.measurement.calibration
    return CalibrationStatus(
        ok=measurement.reason is None,
        offset=attempt_result.offset,
        gain_db=calibration.gain_db,
        phase_deg=calibration.phase_deg,
        delay_samples=calibration.delay_samples,
        delay_measured=measurement.delay_measured,
        coherence=measurement.coherence,
        saved=attempt_result.saved_file is not None,
        reason=measurement.reason,
        channels=measurement.channels if measurement.reason else None,
        unix_time=time.time(),
    )


def log_calibration_result(logger: BlockLogger, attempt_result: CalibrationAttemptResult) -> None:
    """Log the measured values of ``attempt_result``, or the cause of its failure and the remedy."""
    measurement, calibration = attempt_result.measurement, attempt_result.measurement.calibration
    if measurement.reason:
        cause = describe_calibration_failure(measurement.reason, measurement.channels)
        logger.error(f"calibration refused, and the previous one kept: {cause}")
        return
    transmitter = calibration.transmitter
    reference_description = f"a transmitter at {transmitter.angle_deg:g} degrees" if transmitter else "a splitter"
    logger.info(
        f"calibrated: gains {_format_values(calibration.gain_db)} dB, "
        f"phases {_format_values(calibration.phase_deg)} degrees, "
        f"delays {_format_values(calibration.delay_samples)} samples, assuming {reference_description}"
    )
    if not measurement.delay_measured:
        logger.warn(
            "the reference is too narrow to measure delays, so only gain and phase were measured. If the channel "
            "delays differ, bearings are valid only at the reference's frequency: use a wideband noise source"
        )
    if attempt_result.save_error:
        logger.error(f"the calibration is in use, but was not saved: {attempt_result.save_error}")


def _format_values(values: tuple[float, ...]) -> str:
    return "[" + ", ".join(f"{value:.2f}" for value in values) + "]"
