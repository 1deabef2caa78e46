"""The MS-KAI-ESPRIT DOA estimator block."""

import dataclasses
import os
import time
import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NoReturn

import numpy as np
import pmt
from gnuradio import gr

from ..core.arrays.factory import Geometry
from ..core.methods.registry import MethodName
from ..core.options import Criterion
from ..messages.timestamps import WallClock
from ..stream.estimator import ESTIMATOR_TAG_KEYS, MAX_CHUNK_SAMPLES, StreamEstimator
from ..stream.settings import EstimatorSettings
from ..stream.spatial_spectrum import SpatialSpectrumPublisher
from ..util.blas_threads import BLAS_THREAD_LIMITER
from .scanner import scanner
from .support import backpressure, pmt_reader
from .support.backpressure import BacklogMonitor, register_sender, unregister_sender
from .support.message_block import BlockLogger
from .support.pmt_writer import ANGLE_PORT, DOA_PORT, SPECTRUM_PORT, STATUS_PORT, publish_reports, publish_spectrum
from .support.setters import generate_setters
from .support.tags import TagReader

BandsArgument = Literal["auto"] | Sequence[tuple[float, float]] | None

_CMD_PORT = pmt.intern("cmd")
# Empirical: the longest sleep in ``work``, during which the scheduler cannot deliver a command or a stop.
_MAX_SLEEP_S = 0.01


@generate_setters(
    [field.name for field in dataclasses.fields(EstimatorSettings) if field.name != "num_channels"],
    spacing="The value is in wavelengths, and replaces a size in metres.",
    spacing_m="None restores ``spacing``.",
    radius_m="None restores ``spacing``.",
    positions_m="None restores ``geometry`` and ``spacing``.",
    response="The file is read again even if the path is unchanged.",
)
class doa_estimator(gr.sync_block):
    """Estimates directions of arrival from the M coherent channels of an antenna array.

    Every complete frame is reported once, in order. Each band with a bearing gives a PDU on ``doa``, and the frame's
    strongest primary bearing goes to ``angle``. A frame without a bearing is reported on ``status``, with the reason.
    If ``spectrum`` is connected, it carries the Capon spatial spectrum in dB, at most ten times a second.

    The arguments that are not listed below are those of ``core.estimate``. Every argument except ``num_channels`` can
    change at run time: by its setter, from any thread, or by name at the ``cmd`` port, as a pair or a dict. An invalid
    value is then logged and ignored. At ``cmd``, ``freq`` is a synonym of ``center_freq``.

    Args:
        num_channels: M, the number of complex64 inputs.
        num_snapshots: N, the number of samples per channel in a frame.
        num_sources: P, from 1 to M - 1, or "auto". With ``bands``, the number in each band.
        spacing: Distance between adjacent elements in wavelengths, at the frequency in effect when it is set. It scales
            with each retune.
        spacing_m: The same distance in metres, instead of ``spacing``. Requires ``center_freq``.
        radius_m: Radius of a ring in metres, instead of ``spacing``. Requires ``center_freq``.
        positions_m: (x, y) or (x, y, z) of each channel in metres, instead of the geometry and size. Requires
            ``center_freq``.
        reverse_channels: The channels start at the last element of a line, or run anticlockwise around a ring.
        response: Array response file from ``mskai fit-response``.
        center_freq: Center frequency in Hz, until an ``rx_freq`` tag replaces it.
        sample_rate: Sample rate in Hz, until an ``rx_rate`` tag replaces it. If the first tag is at least 1.5 times
            this value, a decimating filter is assumed: both values hold, and later tags apply as changes to them.
        hold_center_freq: Keep ``center_freq`` regardless of tags, as required behind a frequency converter.
        settle_samples: Number of samples to discard after a start or a retune, while the tuner settles. None
            discards 0.25 s after each retune if the sample rate is known, and nothing at the start.
        full_scale: Value of I or Q at which the receiver clips.
        remove_dc: None removes a DC offset wherever it is significant, True removes the mean of every frame, and False
            keeps it, and so keeps a carrier at exactly 0 Hz.
        phase_error_deg: RMS phase error of each channel. None means 5 degrees where the channels are too few to
            measure it, as with one more channel than sources, and otherwise 0.
        bands: None for the full span, a list of (freq_hz, bandwidth_hz), or "auto" to detect every signal.
        resolution_hz: Frequency resolution of ``bands``. None selects it from the sample rate and frame length.
        hop: Samples between the starts of consecutive frames. None means ``num_snapshots``.
        realtime: Skip frames under overload instead of applying backpressure to the radio.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range, or conflicts with another.
        OSError: The ``response`` file cannot be read.

    Example:
        doa_estimator(5, 65536, "auto", geometry="ring", radius_m=0.2, center_freq=434e6, sample_rate=2e6, bands="auto")
    """

    def __init__(
        self,
        num_channels: int,
        num_snapshots: int,
        num_sources: int | Literal["auto"] = 1,
        *,
        geometry: Geometry = "line",
        spacing: float = 0.5,
        spacing_m: float | None = None,
        radius_m: float | None = None,
        positions_m: Sequence[Sequence[float]] | None = None,
        elevation: bool = False,
        exclude_channels: Sequence[int] = (),
        sector_deg: Sequence[float] | None = None,
        reverse_channels: bool = False,
        response: str | os.PathLike[str] | None = None,
        phase_error_deg: float | None = None,
        center_freq: float | None = None,
        sample_rate: float | None = None,
        hold_center_freq: bool = False,
        settle_samples: int | None = None,
        full_scale: float | None = None,
        remove_dc: bool | None = None,
        bands: BandsArgument = None,
        resolution_hz: float | None = None,
        hop: int | None = None,
        realtime: bool = False,
        method: MethodName = "ms-kai-esprit",
        mu_step: float = 0.1,
        known_angles_deg: Sequence[float] = (),
        forward_backward: bool = False,
        subarray_size: int | None = None,
        refine: bool = False,
        criterion: Criterion = "robust",
        threshold_db: float = 3.0,
        **unknown_options: NoReturn,
    ) -> None:
        arguments = locals()
        EstimatorSettings.validate_option_names(unknown_options)
        settings = EstimatorSettings(
            **{field.name: arguments[field.name] for field in dataclasses.fields(EstimatorSettings)}
        )
        settings.validate_exclusive_size_options()
        self._log = BlockLogger("doa_estimator")
        self._stream = StreamEstimator(settings, self._log.warn)
        self._is_started = False
        gr.sync_block.__init__(self, name="doa_estimator", in_sig=[np.complex64] * settings.num_channels, out_sig=None)
        for port in DOA_PORT, ANGLE_PORT, STATUS_PORT, SPECTRUM_PORT:
            self.message_port_register_out(port)
        self.message_port_register_in(_CMD_PORT)
        self.set_msg_handler(_CMD_PORT, self._handle_command)
        self._tag_reader = TagReader(self, ESTIMATOR_TAG_KEYS, self._stream.logger)
        backpressure.request_large_buffers(self, MAX_CHUNK_SAMPLES)

    def configure(self, **changes: Any) -> None:
        """Change parameters atomically, from any thread. If any value is invalid, log it and change nothing."""
        try:
            self._stream.update_settings(changes)
        except (TypeError, ValueError, OSError) as error:
            # An exception would terminate a Qt application whose slider called a setter.
            self._log_rejected_change(error)

    def start(self) -> bool:
        """Prepare for a run of the flowgraph."""
        backpressure.reset_output_multiple(self)
        self._is_started = False
        self._wall_clock = WallClock()
        self._backlog_monitor = BacklogMonitor(self, self._stream.logger)
        is_connected = not pmt.is_null(self.message_subscribers(SPECTRUM_PORT))
        self._stream.spectrum_publisher = (
            SpatialSpectrumPublisher(partial(publish_spectrum, weakref.proxy(self))) if is_connected else None
        )
        self._stream.logger.is_scanning = any(
            isinstance(consumer, scanner) for consumer, _ in backpressure.find_downstream_queues(self)
        )
        register_sender(self)
        BLAS_THREAD_LIMITER.acquire_limit(self)
        return True

    def stop(self) -> bool:
        """End the run, and request large buffers for the next one."""
        backpressure.request_large_buffers(self, MAX_CHUNK_SAMPLES)
        unregister_sender(self)
        BLAS_THREAD_LIMITER.release_limit(self)
        return True

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        """Process input samples and publish their reports. Consume nothing while batching or under backpressure."""
        if not self._is_started:
            self._stream.restart_stream(self.nitems_read(0), self._wall_clock)
            self._tag_reader.reset()
            self._is_started = True
        available_count = len(input_items[0])
        if wait_s := self._stream.compute_batch_delay_s(available_count):
            time.sleep(min(wait_s, _MAX_SLEEP_S))
            return 0
        self._stream.slow_consumer_name = self._backlog_monitor.find_slow_consumer()
        if self._stream.slow_consumer_name and not self._stream.is_load_shedding_enabled:
            time.sleep(_MAX_SLEEP_S)
            return 0
        self._stream.record_buffered_samples(available_count)
        sample_count = self._stream.compute_chunk_length(available_count)
        rows = [row[:sample_count] for row in input_items]
        publish_reports(
            self,
            self._stream.process_chunk(rows, self._tag_reader.read_tags(sample_count), available_count - sample_count),
        )
        return sample_count

    def _handle_command(self, message: Any) -> None:
        try:
            self._stream.update_settings(pmt_reader.parse_tuning_command(message))
        except (TypeError, ValueError, OSError) as error:
            self._log_rejected_change(error)

    def _log_rejected_change(self, error: Exception) -> None:
        self._stream.logger.log_warning(str(error).partition(" ")[0], f"{error}; nothing was changed")
