"""A simulated five-channel SDR with a noise source and a GPS receiver, which injects random faults during a drive."""

import math
import time
from bisect import bisect
from typing import NamedTuple

import numpy as np
import pmt
from gnuradio import gr
from gnuradio.mskai.simulation.route import ROUTE_PERIOD_S
from gnuradio.mskai.simulation.town import Town
from gnuradio.mskai.simulation.vehicle import VehicleChannelModel
from gnuradio.mskai.simulation.waveforms import WAVEFORM_BLOCK_LENGTH, generate_white_noise
from town import CENTER_FREQ_HZ, UCA_POSITIONS_M

SAMPLE_RATE_HZ, FULL_SCALE = 50e3, 1000.0
START_UNIX_TIME = int(time.time())  # The map feed discards old bearings.
_FAULT_KINDS = ("nan", "infinity", "silence", "dead channel", "clipping", "gap", "retune", "no gps")
_MEAN_FAULT_INTERVAL_S, _MAX_FAULT_DURATION_S, _MAX_GPS_FAULT_DURATION_S = 15.0, 3.0, 10.0
_MAX_TUNING_OFFSET_HZ, _TOWN_STEP_HZ = 8e3, 50e3
_CHUNK_SAMPLES = 8 * WAVEFORM_BLOCK_LENGTH
_GPS, _REFERENCE = pmt.intern("gps"), pmt.intern("reference")


class Fault(NamedTuple):
    start_s: float
    end_s: float
    kind: str
    channel: int


class TownSequence:
    """One lap of each of several towns, each at a different frequency. Array errors and heading bias are constant."""

    def __init__(self, seed: int, duration_s: float) -> None:
        laps = range(math.ceil(duration_s / ROUTE_PERIOD_S) + 1)
        self.center_freqs = [CENTER_FREQ_HZ + lap * _TOWN_STEP_HZ for lap in laps]
        self.towns = [Town(seed + lap) for lap in laps]
        for town in self.towns:
            town.heading_bias_deg = self.towns[0].heading_bias_deg
        self.channel_models = [
            VehicleChannelModel(self.towns[lap], seed + lap, UCA_POSITIONS_M, self.center_freqs[lap], SAMPLE_RATE_HZ)
            for lap in laps
        ]

    @staticmethod
    def get_lap_index(time_s: float) -> int:
        return int(time_s // ROUTE_PERIOD_S)

    def find_transmitter(self, freq_hz: float) -> tuple[int, int]:
        """Return the lap index and the transmitter index of the transmitter nearest to `freq_hz`."""
        lap = round((freq_hz - CENTER_FREQ_HZ) / _TOWN_STEP_HZ)
        return lap, int(freq_hz > self.center_freqs[lap])


class FaultInjectingSource(gr.sync_block):
    """A source that tags its stream as gr-uhd does, at `speed` times real time. A retune randomizes its phases."""

    def __init__(self, sequence: TownSequence, seed: int, speed: float) -> None:
        gr.sync_block.__init__(self, name="faulty_radio", in_sig=None, out_sig=[np.complex64] * len(UCA_POSITIONS_M))
        self.end_time_s = math.inf
        self.faults = [Fault(-1, -1, "none", 0)]
        self._sequence, self._speed, self._rng = sequence, speed, np.random.default_rng(seed)
        self._sample_index = 0  # Includes the samples lost in gaps.
        self._pending_samples = np.zeros((len(UCA_POSITIONS_M), 0), np.complex64)
        self._next_fault_s = _MEAN_FAULT_INTERVAL_S
        self._is_reference_on = False
        self._retune()
        self.message_port_register_out(_GPS)
        self.message_port_register_in(_REFERENCE)
        self.set_msg_handler(_REFERENCE, self.handle_reference)

    @property
    def time_s(self) -> float:
        return self._sample_index / SAMPLE_RATE_HZ

    def find_fault(self, start_s: float, end_s: float) -> str | None:
        fault = self.faults[bisect(self.faults, (end_s,)) - 1]
        return fault.kind if fault.end_s > start_s else None

    def handle_reference(self, message: object) -> None:
        self._is_reference_on = pmt.to_bool(pmt.cdr(message))

    def start(self) -> bool:
        self._started_s, self._next_gps_s = self.time_s, math.floor(self.time_s)
        self._needs_tags = True
        self._next_output_time_s = time.monotonic()
        return True

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        if self.time_s >= self.end_time_s:
            return -1
        if not self._pending_samples.size:
            self._generate_chunk()
        if self._needs_tags:
            self._add_tags()
        count = min(len(output_items[0]), self._pending_samples.shape[1], WAVEFORM_BLOCK_LENGTH)
        received, self._pending_samples = self._pending_samples[:, :count], self._pending_samples[:, count:]
        if self._is_reference_on:
            received = 30 * generate_white_noise(self._rng, 1, count)
        samples = (received + generate_white_noise(self._rng, len(UCA_POSITIONS_M), count)) * self._gains
        self._inject_fault(samples)
        for output, row in zip(output_items, samples, strict=True):
            output[:count] = row
        self._sample_index += count
        self._send_gps()
        self._next_output_time_s = max(
            self._next_output_time_s + count / SAMPLE_RATE_HZ / self._speed, time.monotonic() - 0.1
        )
        time.sleep(max(0, self._next_output_time_s - time.monotonic()))
        return count

    def _generate_chunk(self) -> None:
        # A gap before the first sample of a run would not be counted in elapsed_s.
        if self.time_s >= self._next_fault_s and self.nitems_written(0):
            self._begin_fault()
        if self._sequence.get_lap_index(self.time_s) != self._lap:
            self._retune()
        received = self._sequence.channel_models[self._lap].generate_received_samples(self.time_s, _CHUNK_SAMPLES)
        phase_cycles = self._tuning_offset_hz * (self.time_s + np.arange(_CHUNK_SAMPLES) / SAMPLE_RATE_HZ)
        factors = self._sequence.channel_models[0].complex_gains[:, None] * np.exp(-2j * np.pi * phase_cycles)
        self._pending_samples = (received * factors).astype(np.complex64)

    def _begin_fault(self) -> None:
        kind = str(self._rng.choice(_FAULT_KINDS))
        duration_s = self._rng.uniform(0, _MAX_GPS_FAULT_DURATION_S if kind == "no gps" else _MAX_FAULT_DURATION_S)
        self.faults.append(
            Fault(self.time_s, self.time_s + duration_s, kind, int(self._rng.integers(len(UCA_POSITIONS_M))))
        )
        self._next_fault_s = self.time_s + duration_s + self._rng.exponential(_MEAN_FAULT_INTERVAL_S)
        if kind == "gap":
            self._sample_index += math.ceil(duration_s * SAMPLE_RATE_HZ)
            self._needs_tags = True
        if kind == "retune":
            self._retune()

    def _retune(self) -> None:
        self._lap = self._sequence.get_lap_index(self.time_s)
        self._tuning_offset_hz = self._rng.uniform(-_MAX_TUNING_OFFSET_HZ, _MAX_TUNING_OFFSET_HZ)
        self._gains = np.exp(2j * np.pi * self._rng.random((len(UCA_POSITIONS_M), 1))).astype(np.complex64)
        self._needs_tags = self.needs_calibration = True

    def _add_tags(self) -> None:
        self._needs_tags = False
        seconds, remainder = divmod(self._sample_index, int(SAMPLE_RATE_HZ))
        values = {
            "rx_time": pmt.make_tuple(
                pmt.from_uint64(START_UNIX_TIME + seconds), pmt.from_double(remainder / SAMPLE_RATE_HZ)
            ),
            "rx_rate": pmt.from_double(SAMPLE_RATE_HZ),
            "rx_freq": pmt.from_double(self._sequence.center_freqs[self._lap] + self._tuning_offset_hz),
        }
        for channel in range(len(UCA_POSITIONS_M)):
            for key, value in values.items():
                self.add_item_tag(channel, self.nitems_written(0), pmt.intern(key), value)

    def _inject_fault(self, samples: np.ndarray) -> None:
        kind, row = self.find_fault(self.time_s, self.time_s + 1e-9), samples[self.faults[-1].channel]
        if kind in ("nan", "infinity"):
            row[len(row) // 2] = float(kind)
        elif kind == "dead channel":
            row[:] = generate_white_noise(self._rng, 1, len(row))[0]  # Receiver noise remains.
        elif kind == "silence":
            samples[:] = 0
        elif kind == "clipping":
            parts = samples.view(np.float32)
            parts[:] = np.clip(parts * (FULL_SCALE / parts.std()), -FULL_SCALE, FULL_SCALE)

    def _send_gps(self) -> None:
        while (second := self._next_gps_s) <= self.time_s:
            self._next_gps_s += 1
            if self.find_fault(second, second) != "no gps":
                fix = (
                    self._sequence.towns[self._sequence.get_lap_index(second)]
                    .simulate_gps_fix(second)
                    .to_gpsd_report(START_UNIX_TIME + second)
                )
                self.message_port_pub(_GPS, pmt.to_pmt(fix | {"elapsed_s": second - self._started_s}))
