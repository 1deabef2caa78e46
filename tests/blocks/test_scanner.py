"""The scanner in a closed loop with the simulated source, the calibrator and the estimator."""

import pmt
import pytest
from gnuradio import gr, mskai

from tests import flowgraphs

SAMPLE_RATE_HZ = 100e3
ANGLES_DEG = {300e6: -40, 350e6: 10, 400e6: 50}
TUNING = {"sample_rate": SAMPLE_RATE_HZ, "center_freq": 400.02e6}


class RefusingTuner(gr.basic_block):
    """Forwards each command, unless its frequency is near 350 MHz."""

    def __init__(self):
        gr.basic_block.__init__(self, "tuner", None, None)
        self.message_port_register_in(pmt.intern("in"))
        self.message_port_register_out(pmt.intern("out"))
        self.set_msg_handler(pmt.intern("in"), self.forward_command)

    def forward_command(self, message):
        if abs(pmt.to_python(message)["freq"] - 350e6) > 1e6:
            self.message_port_pub(pmt.intern("out"), message)


def run_scan(calibrator=None, tuner=None, bands="auto", timeout_s=60, **source_options):
    """Scan for more than one sweep, and return the estimator's usable bearings as (freq_hz, angle_deg)."""
    top = gr.top_block()
    signals = {"freq_hz": list(ANGLES_DEG), "bandwidth_hz": 5e3}
    source = mskai.ula_source(3, list(ANGLES_DEG.values()), 20, 0.45, seed=1, **TUNING, **signals, **source_options)
    estimator = mskai.doa_estimator(3, 8192, "auto", spacing=0.45, bands=bands, **TUNING)
    scanner = mskai.scanner(SAMPLE_RATE_HZ, list(ANGLES_DEG), dwell_s=0.2, retune_timeout_s=timeout_s)
    chain = [source, calibrator, estimator] if calibrator else [source, estimator]
    estimator.set_output_multiple(2**15)  # A full input buffer then delays each retune by about 0.7 s.
    for channel in range(3):
        top.connect(*[(block, channel) for block in chain])
    for block in chain[1:]:
        top.msg_connect(scanner, "freq", block, "cmd")
    for port in "doa", "status":
        top.msg_connect(estimator, port, scanner, port)
    if tuner:
        top.msg_connect(scanner, "command", tuner, "in")
    top.msg_connect(*((tuner, "out") if tuner else (scanner, "command")), source, "cmd")
    if calibrator:
        top.msg_connect(calibrator, "reference", source, "reference")
    reports = flowgraphs.MessageCollector(top, estimator, "doa")
    requests = flowgraphs.MessageCollector(top, scanner, "freq")
    top.start()
    try:
        flowgraphs.wait_until(lambda: len(requests) > 4)
    finally:
        top.stop()
        flowgraphs.wait_for_flowgraph(top)
    return [(record["freq_hz"], record["angles_deg"][0]) for record in reports.get_dicts() if record["usable"][0]]


def assert_bearings_match(bearings, frequencies_hz):
    assert {round(freq_hz, -4) for freq_hz, _ in bearings} == set(frequencies_hz)
    assert max(abs(angle_deg - ANGLES_DEG[round(freq_hz, -4)]) for freq_hz, angle_deg in bearings) < 3


@pytest.mark.parametrize(("tag_retunes", "latency_s"), [(True, 0), (True, 1.0), (False, 0.1)])
def test_scan_labels_every_bearing_correctly(tag_retunes, latency_s):
    assert_bearings_match(run_scan(tag_retunes=tag_retunes, retune_latency_s=latency_s), ANGLES_DEG)


def test_scan_refused_retune_is_logged_and_skipped(capfd):
    assert_bearings_match(run_scan(tuner=RefusingTuner(), timeout_s=1.5, retune_latency_s=0.1), [300e6, 400e6])
    assert "skipped the tuning 350" in "".join(capfd.readouterr())


@pytest.mark.parametrize("tag_retunes", [True, False])
def test_scan_measured_and_stored_calibrations_correct_phases(tmp_path, tag_retunes):
    options = {"retune_phases": "repeatable", "retune_latency_s": 0.1, "tag_retunes": tag_retunes}
    for measure_on_retune in True, False:
        calibrator = mskai.calibrator(
            3, 4096, path=tmp_path / "array.json", per_frequency=True, measure_on_retune=measure_on_retune, **TUNING
        )
        assert_bearings_match(run_scan(calibrator, **options), ANGLES_DEG)


def test_hold_command_stops_and_resumes_scan():
    top, scanner = gr.top_block(), mskai.scanner(SAMPLE_RATE_HZ, list(ANGLES_DEG))
    requests = flowgraphs.MessageCollector(top, scanner, "freq")
    top.start()
    for count, value in enumerate([pmt.from_double(400e6), pmt.PMT_NIL], 1):
        flowgraphs.wait_until(lambda count=count: len(requests) == count)
        scanner.to_basic_block()._post(pmt.intern("cmd"), pmt.cons(pmt.intern("hold"), value))
    flowgraphs.wait_until(lambda: len(requests) == 3)
    top.stop()
    flowgraphs.wait_for_flowgraph(top)
    assert [round(pmt.to_double(pmt.cdr(pair)), -6) for pair in requests.get_messages()] == [300e6, 400e6, 300e6]


def test_scan_listed_bands_outside_span_give_no_warning(capfd):
    assert_bearings_match(run_scan(bands=[(freq_hz, 5e3) for freq_hz in ANGLES_DEG], retune_latency_s=0.1), ANGLES_DEG)
    assert "warn" not in "".join(capfd.readouterr())


@pytest.mark.parametrize(("radio_name", "added_keys"), [("source", {}), ("usrp_source", {"tag": True})])
def test_command_has_extra_keys_and_requests_uhd_tags(radio_name, added_keys):
    top, scanner = gr.top_block(), mskai.scanner(1e6, start_hz=1e8, stop_hz=1e8, extra_command={"gain": 30.0})
    radio = gr.basic_block(radio_name, None, None)
    radio.message_port_register_in(pmt.intern("command"))
    top.msg_connect(scanner, "command", radio, "command")
    commands = flowgraphs.MessageCollector(top, scanner, "command")
    top.start()
    flowgraphs.wait_until(lambda: len(commands))
    top.stop()
    flowgraphs.wait_for_flowgraph(top)
    assert commands.get_dicts() == [{"freq": 1e8, "gain": 30.0} | added_keys]
