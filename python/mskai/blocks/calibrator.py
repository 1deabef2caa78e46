"""The Array Calibration block."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from ..core.arrays.factory import Geometry, Positions
from ..core.calibration import measurement
from ..messages.tags import CALIBRATION_STALE, CALIBRATION_STATE_KEY
from ..stream.calibration.procedure import CALIBRATOR_TAG_KEYS, RETUNE_LATENCY_S, CalibrationProcedure
from ..stream.calibration.settings import CalibratorSettings
from ..util import validation
from ..util.rate_limit import RateLimitedLogger
from .support import backpressure, calibration_status, pmt_reader, pmt_writer
from .support.message_block import BlockLogger
from .support.pmt_writer import STATUS_PORT
from .support.setters import generate_setters
from .support.tags import TagForwarder, TagReader

_CMD_PORT, _REFERENCE_PORT = map(pmt.intern, ("cmd", "reference"))
# Resource limit: 1 GB of complex64 samples, summed over all channels.
_MAX_COLLECTED_SAMPLES = 2**27
# Resource limit: samples per call, summed over all inputs.
_MAX_CHUNK_SAMPLES = 2**18


@generate_setters(
    [field.name for field in dataclasses.fields(CalibratorSettings) if field.name != "num_channels"],
    spacing="The value is in wavelengths, and replaces a size in metres.",
    center_freq="Use this to report a retune that the radio does not tag.",
    sample_rate="Use this to report a rate change that the radio does not tag.",
)
class calibrator(gr.basic_block):
    """Equalizes the delay, gain and phase of all receivers to those of channel 0, measured on a reference signal.

    Output sample k corresponds to input sample k of channel 0, for any delays. ``calibration`` tags mark the output as
    ``measuring``, ``valid`` or ``stale`` for the estimator.

    The ``cmd`` port accepts ``(calibrate . #t)`` and the setters' values by name, as a pair or a dict. ``status``
    publishes the result of each attempt, and ``reference`` publishes when to switch the reference on and off.

    The arguments ``geometry``, ``spacing``, ``spacing_m``, ``radius_m``, ``positions_m`` and ``reverse_channels``
    describe the array as in ``doa_estimator``. They are used only with an over-the-air reference.

    Args:
        num_channels: M, the number of complex64 inputs and outputs.
        num_samples: Samples per channel in a measurement. Delays up to a quarter of this are found.
        reference_angle_deg: Direction of the reference transmitter. 0 means a signal split to all inputs.
        over_the_air: The reference is a transmitter even if ``reference_angle_deg`` is 0, which matters on a ring.
        exclude_channels: Inputs that are not measured, such as that of a faulty antenna. They pass unchanged, and the
            first other channel replaces channel 0.
        path: Calibration file, loaded if it exists and written after each successful measurement.
        measure_on_start: Measure whenever the flowgraph starts.
        settle_samples: Samples to wait after the reference is switched on or the radio is retuned, and again after the
            reference is switched off.
        center_freq: Center frequency in Hz, for a radio that sends no ``rx_freq`` tags.
        sample_rate: Sample rate in Hz, for a radio that sends no ``rx_rate`` tags.
        hold_center_freq: An ``rx_freq`` tag marks a retune, but does not replace ``center_freq``.
        full_scale: Value of I or Q at which the receivers clip. If set, ``clipped`` tags mark clipped samples.
        per_frequency: Keep one calibration for each center frequency, for a radio whose phases repeat. ``path`` then
            holds a table, and a file that already holds one implies this option.
        measure_on_retune: Measure after every retune, and at the start unless a stored calibration applies. A
            ``settle_samples`` of 0 then means 0.25 s plus the length of the input buffer.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range, or the file at ``path`` is invalid.

    Example:
        calibrator(4, measure_on_start=True, settle_samples=500_000)
    """

    def __init__(
        self,
        num_channels: int,
        num_samples: int = 65536,
        reference_angle_deg: float = 0.0,
        spacing: float = 0.5,
        path: str | os.PathLike[str] | None = None,
        measure_on_start: bool = False,
        *,
        settle_samples: int = 0,
        center_freq: float | None = None,
        sample_rate: float | None = None,
        geometry: Geometry = "line",
        spacing_m: float | None = None,
        radius_m: float | None = None,
        reverse_channels: bool = False,
        over_the_air: bool = False,
        hold_center_freq: bool = False,
        full_scale: float | None = None,
        positions_m: Positions | None = None,
        exclude_channels: Sequence[int] = (),
        per_frequency: bool = False,
        measure_on_retune: bool = False,
    ) -> None:
        settings = CalibratorSettings(
            num_channels=num_channels,
            reference_angle_deg=reference_angle_deg,
            over_the_air=over_the_air,
            geometry=geometry,
            spacing=spacing,
            spacing_m=spacing_m,
            radius_m=radius_m,
            reverse_channels=reverse_channels,
            center_freq=center_freq,
            hold_center_freq=hold_center_freq,
            sample_rate=sample_rate,
            full_scale=full_scale,
            positions_m=positions_m,
            exclude_channels=exclude_channels,
        )
        settings.estimator_settings.validate_exclusive_size_options()
        if not isinstance(path, str | os.PathLike | None):
            raise TypeError(validation.format_argument_error("path", path, "a file name or None"))
        self._num_channels = settings.num_channels
        self._measure_on_start = validation.validate_boolean("measure_on_start", measure_on_start)
        max_num_samples = min(measurement.MAX_MEASUREMENT_SAMPLES, _MAX_COLLECTED_SAMPLES // self._num_channels)
        num_samples = validation.validate_integer(
            "num_samples", num_samples, measurement.MIN_MEASUREMENT_SAMPLES, max_num_samples
        )
        settle_samples = validation.validate_integer("settle_samples", settle_samples, 0, 2**40)
        per_frequency = validation.validate_boolean("per_frequency", per_frequency)
        self._measure_on_retune = validation.validate_boolean("measure_on_retune", measure_on_retune)
        settle_s = 0.0
        if measure_on_retune and not settle_samples:
            # Without settling, buffered antenna samples would be measured as the reference.
            settle_samples, settle_s = 2 * _MAX_CHUNK_SAMPLES // self._num_channels, RETUNE_LATENCY_S
        absolute_path = Path(path).expanduser().absolute() if path else None

        self._log = BlockLogger("calibrator")
        self._rate_limited_logger = RateLimitedLogger(self._log.warn)
        self._procedure = CalibrationProcedure(
            settings,
            num_samples,
            settle_samples,
            absolute_path,
            self._rate_limited_logger,
            per_frequency,
            measure_on_retune,
            settle_s,
        )
        max_stored_delay = self._procedure.max_stored_delay
        if max_stored_delay > measurement.compute_max_delay_samples(num_samples):
            # A measurement could not find this delay, and would overwrite the file with a wrong one.
            requirement = (
                f"at least {4 * math.ceil(max_stored_delay)} for the delay of {max_stored_delay:g} samples in {path}"
            )
            raise ValueError(validation.format_argument_error("num_samples", num_samples, requirement))
        self._is_reference_on = False

        signature = [np.complex64] * self._num_channels
        gr.basic_block.__init__(self, name="calibrator", in_sig=signature, out_sig=signature)
        backpressure.request_large_buffers(self, _MAX_CHUNK_SAMPLES)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._tag_reader = TagReader(self, CALIBRATOR_TAG_KEYS)
        self.message_port_register_in(_CMD_PORT)
        self.set_msg_handler(_CMD_PORT, self._handle_command)
        self.message_port_register_out(STATUS_PORT)
        self.message_port_register_out(_REFERENCE_PORT)

    def calibrate(self) -> None:
        """Start a measurement at the next sample, or after the measurement in progress."""
        self.configure(calibrate=True)

    def configure(self, **changes: Any) -> None:
        """Change parameters atomically, from any thread. If any value is invalid, log it and change nothing.

        Array parameters apply from the next measurement on.
        """
        try:
            self._procedure.update_settings(changes)
        except (TypeError, ValueError) as error:
            # An exception would terminate a Qt application whose slider called a setter.
            self._log.error(f"{error}; nothing was changed")

    def start(self) -> bool:
        """Prepare for a run of the flowgraph, and request a measurement if ``measure_on_start`` is set."""
        backpressure.reset_output_multiple(self)
        backpressure.register_sender(self)
        self._procedure.restart_stream()
        self._tag_reader.reset()
        self._tag_forwarder = TagForwarder(self, self._num_channels)
        self._is_reference_on = False  # an interrupted measurement then requests the reference again
        is_calibration_missing = self._measure_on_retune and not self._procedure.is_valid_for_tuning
        if (self._measure_on_start or is_calibration_missing) and not self._procedure.is_busy:
            self.calibrate()
        return True

    def stop(self) -> bool:
        """Finish and publish a measurement that has all its samples, and end the run."""
        backpressure.request_large_buffers(self, _MAX_CHUNK_SAMPLES)
        self._procedure.finish_stream()
        self._publish_attempt_results()
        if self._procedure.is_reference_required:
            self._log.warn("stopped during a measurement: the calibration is unchanged, and the reference is still on")
        backpressure.unregister_sender(self)
        return True

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Require no input while corrected samples are pending, and otherwise one sample per input."""
        return [0 if self._procedure.output.ready_sample_count > 0 else 1] * ninputs

    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        """Consume input, advance the calibration procedure, and return the number of corrected samples written."""
        capacity = len(output_items[0])
        self._procedure.apply_pending_settings(min(map(len, input_items)))
        self._publish_reference_state()
        sample_count = min(capacity - self._procedure.output.ready_sample_count, *map(len, input_items))
        if sample_count > 0:
            self._consume_input(input_items, sample_count)
            self._publish_reference_state()
        self._publish_attempt_results()
        return self._write_output(output_items, capacity)

    def _consume_input(self, inputs: list[np.ndarray], sample_count: int) -> None:
        start_offset = self._procedure.output.input_sample_count
        shift = start_offset - self.nitems_read(0)
        tags = [(offset + shift, key, value) for offset, key, value in self._tag_reader.read_tags(sample_count)]
        self._tag_forwarder.read_input_tags(start_offset, sample_count)
        self._procedure.process_samples([row[:sample_count] for row in inputs], tags)
        self.consume_each(sample_count)

    def _write_output(self, outputs: list[np.ndarray], capacity: int) -> int:
        output = self._procedure.output
        start_offset, sample_count = output.output_sample_count, min(capacity, output.ready_sample_count)
        if sample_count <= 0:
            return 0
        output.pull_samples_into([target[:sample_count] for target in outputs])
        self._tag_forwarder.write_output_tags(start_offset, sample_count, output.integer_delays)
        for offset, key, value in output.pop_tags():
            self.add_item_tag(0, self.nitems_written(0) + offset - start_offset, pmt.intern(key), pmt.to_pmt(value))
            if key == CALIBRATION_STATE_KEY and value == CALIBRATION_STALE and not self._procedure.is_valid_for_tuning:
                self._rate_limited_logger.log_warning(
                    CALIBRATION_STALE,
                    "there is no calibration for the present tuning, so bearings are flagged stale_calibration. "
                    "Connect the reference and send (calibrate . #t) to the cmd port",
                )
        return sample_count

    def _publish_attempt_results(self) -> None:
        while self._procedure.attempt_results:
            attempt_result = self._procedure.attempt_results.popleft()
            calibration_status.log_calibration_result(self._log, attempt_result)
            self.message_port_pub(
                STATUS_PORT, pmt_writer.encode_report(calibration_status.build_calibration_status(attempt_result))
            )

    def _publish_reference_state(self) -> None:
        if self._procedure.is_reference_required != self._is_reference_on:
            self._is_reference_on = not self._is_reference_on
            self.message_port_pub(_REFERENCE_PORT, pmt.cons(_REFERENCE_PORT, pmt.from_bool(self._is_reference_on)))

    def _handle_command(self, message: Any) -> None:
        try:
            self._procedure.update_settings(pmt_reader.parse_tuning_command(message))
        except (TypeError, ValueError) as error:
            self._log.error(f"{error}; nothing was changed")
