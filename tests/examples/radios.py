"""Simulated radio sources, so that the hardware examples run without a network or a device."""

import math
import time
import types

import gnuradio
import numpy as np
import pmt
from gnuradio import blocks, gr, mskai, uhd

SPEED_OF_LIGHT_M_S = 299_792_458
RING_SPACING_M = 0.4 * math.sin(math.pi / 5)
USRP_METHODS = frozenset(dir(uhd.usrp_source))


class SimulatedArrayRadio(gr.hier_block2):
    """Array with element spacing `spacing_m` and one source, initially at 0 degrees. Set its angle through `array`.

    Sample magnitudes are well below full scale (1.0), as with a real radio.
    """

    def __init__(self, num_channels, spacing_m, sample_rate, **options):
        outputs = gr.io_signature(num_channels, num_channels, gr.sizeof_gr_complex)
        gr.hier_block2.__init__(self, "radio", gr.io_signature(0, 0, 0), outputs)
        self.spacing_m = spacing_m
        self.array = mskai.ula_source(num_channels, [0], 25, seed=1, gain_db=-50, sample_rate=sample_rate, **options)
        self.throttle = blocks.throttle(gr.sizeof_gr_complex, sample_rate)
        self.connect(self.array, self.throttle, self)
        for channel in range(1, num_channels):
            self.connect((self.array, channel), (self, channel))

    def tune(self, frequency_hz):
        self.array.set_spacing(self.spacing_m * frequency_hz / SPEED_OF_LIGHT_M_S)


class SimulatedKraken(SimulatedArrayRadio):
    """KrakenSDR with a UCA of 0.2 m radius and one source 100 kHz above the center frequency.

    The nominal sample rate is that of Heimdall decimating by 8. Samples are sent 4 times faster to shorten the tests.
    """

    def __init__(self, address, port, control_port, num_channels, frequency_mhz, gains, debug):
        super().__init__(num_channels, RING_SPACING_M, 300e3, geometry="ring", freq_hz=100e3, bandwidth_hz=25e3)
        self.throttle.set_sample_rate(4 * 300e3)
        assert len(gains) == num_channels
        self.set_freq(frequency_mhz)

    def set_freq(self, frequency_mhz):
        self.tune(frequency_mhz * 1e6)


class SimulatedKrakenV2(gr.sync_block):
    """KrakenSDR with a UCA of 0.2 m radius, gr-krakensdr_v2's stream tags and one source at `angle_deg`.

    After a frequency or gain change, the phases are wrong and `phase_state` is 5 until `converge` is called.
    """

    def __init__(
        self, address, port, control_port, num_channels, frequency_mhz, gain, coherent_only, removes_dc, debug
    ):
        gr.sync_block.__init__(self, "radio", None, [np.complex64] * num_channels)
        self.angle_deg, self._frequency_hz, self._phase_state, self._tagged_state = 140, frequency_mhz * 1e6, 4, None
        rng = np.random.default_rng(1)
        self._noise = 0.003 * rng.standard_normal((num_channels, 2**17)).view(complex)
        self._signal = 0.03 * np.exp(1j * np.cumsum(2 * np.pi * 105e3 / 2.4e6 + 0.05 * rng.standard_normal(2**16)))

    def set_freq(self, frequency_mhz):
        if frequency_mhz * 1e6 != self._frequency_hz:
            self._phase_state, self._frequency_hz = 5, frequency_mhz * 1e6

    def set_gain(self, gain):
        self._phase_state = 5

    def converge(self):
        self._phase_state = 4

    def work(self, input_items, output_items):
        frequency_hz, phase_state = state = self._frequency_hz, self._phase_state
        start_offset = self.nitems_written(0)
        start = start_offset % len(self._signal)
        count = min(len(output_items[0]), len(self._signal) - start)
        tags = {"rx_freq": float(np.float32(frequency_hz)), "phase_state": phase_state, "noise_source": False}
        angle = math.radians(self.angle_deg + (15 if phase_state != 4 else 0))  # undetectable from the residual
        for channel, output in enumerate(output_items):
            path_m = 0.2 * math.cos(angle - 2 * math.pi * channel / len(output_items))
            signal = (
                np.exp(2j * np.pi * path_m * frequency_hz / SPEED_OF_LIGHT_M_S) * self._signal[start : start + count]
            )
            output[:count] = signal + self._noise[channel, start : start + count]
            for key, value in tags.items() if state != self._tagged_state else ():
                self.add_item_tag(channel, start_offset, pmt.intern(key), pmt.to_pmt(value))
        self._tagged_state = state
        time.sleep(count / 4.8e6)
        return count


class SimulatedUsrp(SimulatedArrayRadio):
    """USRP source that prints the (channel, frequency) pairs tuned by each timed command."""

    def __init__(self, address, stream_args):
        super().__init__(len(stream_args.channels), 0.06, 1e6, phase_deg=[0, 100, -170, 45], bandwidth_hz=200e3)
        self._tunings = []

    def set_center_freq(self, request, channel):
        self.tune(float(request))
        self._tunings.append((channel, getattr(request, "rf_freq", None)))
        return uhd.tune_result()

    def get_time_now(self):
        return uhd.time_spec(0)

    def set_command_time(self, command_time):
        self._tunings.clear()

    def clear_command_time(self):
        print("timed:", self._tunings, flush=True)

    def __getattr__(self, name):
        if name.startswith("set_") and name in USRP_METHODS:
            return lambda *arguments: None
        return super().__getattr__(name)


def install():
    uhd.usrp_source = SimulatedUsrp
    gnuradio.krakensdr = types.SimpleNamespace(krakensdr_source=SimulatedKraken)
    gnuradio.krakensdr_v2 = types.SimpleNamespace(krakensdr_source=SimulatedKrakenV2)
