"""The Beamformer block."""

import os
import time
from collections import deque
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pmt
from gnuradio import gr
from numpy.typing import ArrayLike

from ..core.arrays.factory import Geometry
from ..core.bands import MAX_BANDS
from ..messages.reports import BearingReport
from ..messages.tags import PHASE_STATE_KEY, StreamTag
from ..stream.beamformer.beamformer import StreamBeamformer
from ..stream.calibration import correction_tag
from .support import backpressure, pmt_reader
from .support.backpressure import MESSAGE_BLOCK_REGISTRY
from .support.message_block import BlockLogger
from .support.pmt_reader import decode_doa_metadata
from .support.pmt_writer import DOA_PORT
from .support.setters import generate_setters
from .support.tags import decode_tag_key

_CMD_PORT = pmt.intern("cmd")
_TAG_KEYS = correction_tag.CORRECTION_TAG_KEY, "rx_freq", PHASE_STATE_KEY
# Resource limit: samples per call, summed over all channels, for which the buffers are sized.
_MAX_CHUNK_SAMPLES = 2**21
# Empirical: the overhead of a call equals the cost of thousands of samples, more than a radio packet contains. After a
# call with fewer samples than the first value, the block sleeps for the second so that more accumulate.
_MIN_BATCH_SAMPLES, _BATCH_DELAY_S = 2**16, 0.015
# Empirical: a run waits this long for its first bearing, since a short file would otherwise end before it. The buffers
# can hold a live stream for this time.
_FIRST_BEARING_TIMEOUT_S = 0.15


@generate_setters(["angle_deg", "freq_hz", "center_freq"])
class beamformer(gr.sync_block):
    """Outputs the samples of one transmitter, with nulls on the other sources in its band (MVDR beamforming).

    Connect the same M channels as to the estimator, and the ``doa`` port of the estimator or of a tracker. The output
    has the input sample rate and the tags of the first active channel. It still contains the full span, so filter it
    before demodulation.

    The arguments that are not listed below describe the array as in ``doa_estimator``. The estimator's other options
    are accepted and have no effect, so one dict can configure both blocks. ``center_freq`` is updated from the
    ``rx_freq`` of the bearings. The ``cmd`` port accepts any argument by name, and ``freq`` for ``center_freq``.

    Args:
        num_channels: M, the number of complex64 inputs.
        angle_deg: Track the primary bearing nearest to this angle, and steer to the angle until a bearing arrives. None
            tracks the strongest, and outputs the first active channel until then.
        freq_hz: Use only bearings from the band that contains this frequency. None uses all bands.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range, or conflicts with another.
        OSError: The ``response`` file cannot be read.

    Example:
        beamformer(5, 40, 433.9e6, geometry="ring", radius_m=0.2, center_freq=434e6)
    """

    def __init__(
        self,
        num_channels: int,
        angle_deg: float | None = None,
        freq_hz: float | None = None,
        *,
        geometry: Geometry = "line",
        spacing: float = 0.5,
        spacing_m: float | None = None,
        radius_m: float | None = None,
        positions_m: ArrayLike | None = None,
        center_freq: float | None = None,
        reverse_channels: bool = False,
        exclude_channels: Sequence[int] = (),
        response: str | os.PathLike[str] | None = None,
        **estimator_options: Any,
    ) -> None:
        array_options: dict[str, Any] = {
            "geometry": geometry,
            "spacing": spacing,
            "spacing_m": spacing_m,
            "radius_m": radius_m,
        }
        array_options |= {"positions_m": positions_m, "center_freq": center_freq, "reverse_channels": reverse_channels}
        array_options |= {"exclude_channels": exclude_channels, "response": response}
        self._beamformer = StreamBeamformer(
            num_channels, angle_deg, freq_hz, array_options | estimator_options, BlockLogger("beamformer").warn
        )
        gr.sync_block.__init__(
            self, name="beamformer", in_sig=[np.complex64] * int(num_channels), out_sig=[np.complex64]
        )
        # Only the last two frames are used, so messages are not decoded until the weights can change again.
        self._pending_messages: deque[Any] = deque(maxlen=2 * MAX_BANDS)
        self._reports: list[BearingReport] = []
        self.message_port_register_in(DOA_PORT)
        self.set_msg_handler(DOA_PORT, self._queue_doa_messages)
        self.message_port_register_in(_CMD_PORT)
        self.set_msg_handler(_CMD_PORT, self._handle_command)
        # Cached, because a Python block resolves these methods through a slow __getattr__.
        self.nmsgs, self.delete_head_nowait = self.gateway.nmsgs, self.gateway.delete_head_nowait
        # A radio tags every channel, and the default policy would copy all M tags to the output.
        self.set_tag_propagation_policy(gr.TPP_DONT)
        backpressure.request_large_buffers(self, _MAX_CHUNK_SAMPLES)
        self.drops_backlog = True
        self.active_senders: set[str] = set()
        MESSAGE_BLOCK_REGISTRY.add(self)

    def configure(self, **changes: Any) -> None:
        """Change parameters atomically, from any thread. If any value is invalid, log it and change nothing."""
        try:
            self._beamformer.update_settings(changes)
        except (TypeError, ValueError, OSError) as error:
            # An exception would terminate a Qt application whose slider called a setter.
            self._beamformer.logger.log_warning(str(error).partition(" ")[0], f"{error}; nothing was changed")

    def start(self) -> bool:
        """Prepare for a run of the flowgraph."""
        backpressure.reset_output_multiple(self)
        self._max_sample_count = 0
        self._waited_s = 0.0
        return True

    def stop(self) -> bool:
        """End the run, and request large buffers for the next one."""
        backpressure.request_large_buffers(self, _MAX_CHUNK_SAMPLES)
        return True

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        """Update the weights from new bearings, and write the beam's samples to the output."""
        if (
            not (self._max_sample_count or self._pending_messages)
            and self.active_senders
            and self._waited_s < _FIRST_BEARING_TIMEOUT_S
        ):
            time.sleep(_BATCH_DELAY_S)
            self._waited_s += _BATCH_DELAY_S
            return 0
        output = output_items[0]
        self._forward_tags(len(output))
        if self._beamformer.is_ready_to_steer:
            self._beamformer.update_weights(self._decode_latest_reports())
        self._beamformer.combine_channels(input_items, output)
        self._wait_for_batch(len(output))
        return len(output)

    def _handle_command(self, message: Any) -> None:
        try:
            self.configure(**pmt_reader.parse_tuning_command(message))
        except (TypeError, ValueError) as error:
            self._beamformer.logger.log_warning("cmd", f"{error}; nothing was changed")

    def _wait_for_batch(self, sample_count: int) -> None:
        """Sleep after a small batch, unless it equals the largest so far and so may be the max_noutput_items limit."""
        if sample_count < _MIN_BATCH_SAMPLES and sample_count != self._max_sample_count:
            time.sleep(_BATCH_DELAY_S)
        self._max_sample_count = max(self._max_sample_count, sample_count)

    def _forward_tags(self, sample_count: int) -> None:
        tags_by_offset: dict[int, list[StreamTag]] = {}
        for tag in self.get_tags_in_window(self._beamformer.first_active_channel, 0, sample_count):
            self.add_item_tag(0, tag.offset, tag.key, tag.value, tag.srcid)
            if (key := decode_tag_key(tag.key)) in _TAG_KEYS:
                try:
                    value = pmt_reader.convert_pmt_to_python(tag.value)
                    tags_by_offset.setdefault(tag.offset, []).append((tag.offset, key, value))
                except ValueError as error:
                    self._beamformer.logger.log_warning("tag", f"ignored the {key} tag: {error}")
        for offset, tags in tags_by_offset.items():
            self._beamformer.process_tags(offset, tags)

    def _queue_doa_messages(self, first_message: Any) -> None:
        """Queue ``first_message`` and drain the port, so that the scheduler need not acquire the GIL per message."""
        self._pending_messages.append(first_message)
        self._pending_messages.extend(self.delete_head_nowait(DOA_PORT) for _ in range(self.nmsgs(DOA_PORT)))

    def _decode_latest_reports(self) -> list[BearingReport]:
        """Return the reports of the last two frames, newest first, or an empty list if no message has arrived."""
        if not self._pending_messages:
            return []
        reports: list[BearingReport] = []
        offsets: set[int] = set()
        for report in chain(filter(None, map(self._decode_message, reversed(self._pending_messages))), self._reports):
            offsets.add(report.offset)
            if len(offsets) > 2 or len(reports) == self._pending_messages.maxlen:
                break
            reports.append(report)
        self._pending_messages.clear()
        self._reports = reports
        return reports

    def _decode_message(self, message: Any) -> BearingReport | None:
        try:
            if not pmt.is_pdu(message):
                raise ValueError("the message is not a PDU")
            return decode_doa_metadata(pmt.car(message))
        except Exception as error:  # a message port can receive any PMT
            self._beamformer.logger.log_warning("doa", f"ignored a message at doa: {error}")
            return None
