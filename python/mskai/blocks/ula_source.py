"""The Simulated ULA Source block."""

import copy
import time
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pmt
from gnuradio import gr
from numpy.typing import ArrayLike

from ..core.arrays.factory import Geometry
from ..simulation.scenario import Scenario
from ..simulation.simulator import ArraySimulator
from ..util import validation
from .support import pmt_reader
from .support.message_block import BlockLogger
from .support.setters import generate_setters

_CMD_PORT, _GPS_PORT, _RX_FREQ_KEY = map(pmt.intern, ("cmd", "gps", "rx_freq"))
_RUNTIME_SETTINGS = (
    "angles_deg",
    "snr_db",
    "spacing",
    "correlation",
    "gain_db",
    "phase_deg",
    "delay_samples",
    "reference",
    "reference_snr_db",
    "sample_rate",
    "center_freq",
    "freq_hz",
    "bandwidth_hz",
    "on_s",
    "off_s",
    "start_s",
    "rate_deg_s",
    "elevation_deg",
    "echoes",
    "outside_noise_db",
    "outside_noise_from",
)
# One value for all sources, or one per source.
PerSourceValue = float | Sequence[float | None] | np.ndarray | None


@generate_setters(
    _RUNTIME_SETTINGS, angles_deg="The source count may change, unless another argument has one value per source."
)
class ula_source(gr.sync_block):
    """Simulated antenna array that receives sources in white noise of unit power.

    The `set_<argument>` methods work while the flowgraph runs. An invalid value is logged and ignored. The `cmd`
    port takes the same values by name, as a pair or a dict, and `(freq . Hz)` retunes the block like a radio.

    Args:
        num_channels: Number of elements and of complex64 outputs, M.
        angles_deg: Source angles, from broadside or from element 0 of a ring. An empty list gives noise only.
        snr_db: SNR at one element, within the source's bandwidth: one value, or one per source.
        spacing: Distance between adjacent elements, in wavelengths.
        correlation: None, one coefficient for all source pairs, or the source correlation matrix.
        seed: Makes the samples reproducible, independently of the scheduler's buffer sizes.
        gain_db: Receiver gain error, applied to signal and noise: one value, or one per channel.
        phase_deg: Receiver phase error: one value, or one per channel.
        delay_samples: Receiver delay, which may be fractional: one value, or one per channel.
        reference: Feed all receivers a common wideband noise source instead of the antennas. The messages `(reference .
            #t)` and `(reference . #f)` on the `reference` port also switch this.
        reference_snr_db: SNR of the reference at each receiver.
        geometry: "line" (ULA), or "ring" (UCA) with the elements numbered clockwise.
        sample_rate: Sample rate in Hz, required by arguments in Hz or seconds. The block does not throttle.
        center_freq: Center frequency in Hz, at which `spacing` applies. Each source's steering vector uses that
            source's frequency.
        freq_hz: Frequency of each source: `center_freq` (0 if unset) plus its offset. None is the center frequency.
        bandwidth_hz: Bandwidth of each source. None fills the stream. 0 is a carrier, whose SNR is relative to the
            noise in the entire stream.
        on_s: Duration of each periodic transmission. None is continuous.
        off_s: Pause between transmissions. 0 is continuous.
        start_s: Time at which a transmission starts.
        rate_deg_s: Angular rate of each source, which circles a ring or sweeps back and forth in front of a line.
        positions_m: (x, y) or (x, y, z) of each element, overriding `geometry` and `spacing`. Requires `center_freq`.
        elevation_deg: Elevation of each source above the horizon.
        echoes: Multipath components as (source, angle_deg, level_db, doppler_hz). `source` is a zero-based index,
            `level_db` is relative to the direct path, and `doppler_hz` is optional.
        outside_noise_db: Ambient noise power relative to the receiver noise.
        outside_noise_from: "sky", "horizon", or the angle from which horizontal noise is strongest.
        town: Simulate a drive through a town with two FM transmitters, selected by `seed`. `angles_deg` must be empty.
            The `gps` port publishes the vehicle's fixes for the station block's `gps` port.
        retune_latency_s: Stream time from a change of `center_freq` until the samples have the new frequency.
        retune_phases: The receivers' phases, in addition to `phase_deg`: "fixed" adds none, "repeatable" adds random
            phases that depend only on the frequency, and "random" adds new ones at each retune.
        tag_retunes: Put an `rx_freq` tag on the first sample after each retune. The tags begin with the first message
            on `cmd`, or at the start if `retune_latency_s` is set.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range or inconsistent with another.

    Example: `ula_source(5, [-30, 20], [30, 10], sample_rate=2.4e6, freq_hz=[-400e3, 150e3])`
    """

    def __init__(
        self,
        num_channels: int,
        angles_deg: ArrayLike,
        snr_db: ArrayLike = 10.0,
        spacing: float = 0.5,
        correlation: ArrayLike | None = None,
        seed: int | None = None,
        *,
        gain_db: ArrayLike = 0.0,
        phase_deg: ArrayLike = 0.0,
        delay_samples: ArrayLike = 0.0,
        reference: bool = False,
        reference_snr_db: float = 30.0,
        geometry: Geometry = "line",
        sample_rate: float | None = None,
        center_freq: float | None = None,
        freq_hz: PerSourceValue = None,
        bandwidth_hz: PerSourceValue = None,
        on_s: PerSourceValue = None,
        off_s: PerSourceValue = 0.0,
        start_s: PerSourceValue = 0.0,
        rate_deg_s: PerSourceValue = 0.0,
        positions_m: ArrayLike | None = None,
        elevation_deg: PerSourceValue = 0.0,
        echoes: Sequence[Sequence[float]] | None = None,
        outside_noise_db: float | None = None,
        outside_noise_from: str | float = "sky",
        town: bool = False,
        retune_latency_s: float = 0.0,
        retune_phases: Literal["fixed", "repeatable", "random"] = "fixed",
        tag_retunes: bool = True,
    ) -> None:
        scenario = Scenario(
            num_channels=num_channels,
            angles_deg=angles_deg,
            snr_db=snr_db,
            spacing=spacing,
            correlation=correlation,
            gain_db=gain_db,
            phase_deg=phase_deg,
            delay_samples=delay_samples,
            reference=reference,
            reference_snr_db=reference_snr_db,
            geometry=geometry,
            sample_rate=sample_rate,
            center_freq=center_freq,
            freq_hz=freq_hz,
            bandwidth_hz=bandwidth_hz,
            on_s=on_s,
            off_s=off_s,
            start_s=start_s,
            rate_deg_s=rate_deg_s,
            positions_m=positions_m,
            elevation_deg=elevation_deg,
            echoes=echoes,
            outside_noise_db=outside_noise_db,
            outside_noise_from=outside_noise_from,
            town=town,
            retune_latency_s=retune_latency_s,
            retune_phases=retune_phases,
        )
        self._simulator = ArraySimulator(copy.deepcopy(scenario), seed)
        self._tag_retunes = validation.validate_boolean("tag_retunes", tag_retunes)
        # Without commands or latency no tag is needed, and one would override center_freq behind a translating filter.
        self._is_tag_required = bool(retune_latency_s)
        self._log = BlockLogger("ula_source")
        gr.sync_block.__init__(self, name="ula_source", in_sig=None, out_sig=[np.complex64] * int(num_channels))
        self.message_port_register_in(pmt.intern("reference"))
        self.set_msg_handler(pmt.intern("reference"), self._handle_reference_message)
        self.message_port_register_in(_CMD_PORT)
        self.set_msg_handler(_CMD_PORT, self._handle_command)
        self.message_port_register_out(_GPS_PORT)
        self._creation_unix_time = time.time()
        self._stream_time_s = self._run_start_time_s = 0.0

    def start(self) -> bool:
        """Restart `elapsed_s` in the GPS messages at 0, as the estimator does. The simulated drive continues."""
        self._run_start_time_s = self._stream_time_s
        return True

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        """Write the next samples to all outputs and publish pending GPS fixes. Return the sample count."""
        samples = self._simulator.read_samples(len(output_items[0]))
        self._write_frequency_tags(len(output_items))
        # Samples are delayed in buffers and messages are not, so each fix carries its stream time.
        for second, fix in self._simulator.poll_gps_fixes().items():
            report = fix.to_gpsd_report(self._creation_unix_time + second) | {
                "elapsed_s": second - self._run_start_time_s
            }
            self.message_port_pub(_GPS_PORT, pmt.to_pmt(report))
        if sample_rate := self._simulator.scenario.sample_rate:
            self._stream_time_s += samples.shape[1] / sample_rate
        for output, row in zip(output_items, samples, strict=True):
            output[: len(row)] = row
        return samples.shape[1]

    def _write_frequency_tags(self, channel_count: int) -> None:
        freq_hz = self._simulator.pop_retune()
        if not self.nitems_written(0):
            freq_hz = self._simulator.scenario.center_freq
        if freq_hz is not None and self._tag_retunes and self._is_tag_required:
            for channel in range(channel_count):
                self.add_item_tag(channel, self.nitems_written(channel), _RX_FREQ_KEY, pmt.from_double(freq_hz))

    def _handle_command(self, message: Any) -> None:
        try:
            command = pmt_reader.parse_tuning_command(message)
        except ValueError as error:
            self._log.error(f"{error}; the message was ignored")
            return
        self._is_tag_required = True
        if unknown_keys := command.keys() - _RUNTIME_SETTINGS:
            self._log.warn(f"ignored the unknown keys {sorted(unknown_keys)} on the cmd port")
        self.configure(**{name: value for name, value in command.items() if name not in unknown_keys})

    def _handle_reference_message(self, message: Any) -> None:
        value = pmt.cdr(message) if pmt.is_pair(message) else message
        if pmt.is_bool(value) or pmt.is_integer(value):
            self.configure(reference=pmt.to_python(value))
        else:
            self._log.error("the reference port takes (reference . #t) or (reference . #f); the message was ignored")

    def configure(self, **settings: Any) -> None:
        """Change arguments while running. If any is invalid, log an error and keep all previous values."""
        # An exception would terminate a Qt program whose widget called the setter.
        try:
            self._simulator.update_scenario(settings)
        except (TypeError, ValueError) as error:
            self._log.error(f"{error}; the old value stays")
