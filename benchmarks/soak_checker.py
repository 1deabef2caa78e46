"""Checks that the soak test reports every frame exactly once, and scores its bearings and fixes against the truth."""

import json
import math
from collections import Counter, defaultdict
from pathlib import Path

import pmt
from fault_injection import SAMPLE_RATE_HZ, START_UNIX_TIME, FaultInjectingSource, TownSequence
from gnuradio import gr
from gnuradio.mskai.blocks.support.pmt_reader import decode_doa_metadata, decode_pmt_dict
from gnuradio.mskai.messages.reports import (
    BearingReport,
    Fix,
    StatusReport,
    convert_report_to_dict,
    parse_fix,
    parse_status_report,
)
from gnuradio.mskai.util.angles import wrap_signed_deg

FRAME_LENGTHS = (1350, 2700)  # 27 and 54 ms
_IN, _FIX, _SYSTEM = map(pmt.intern, ("in", "fix", "system"))
_METRES_PER_DEGREE = 111_195


class SoakChecker(gr.basic_block):
    """Receives the estimator's `doa` and `status` on one port, `in`, to preserve their order, and the locator's `fix`.

    Outliers are written to `outlier_path` as the estimator publishes them, before the station adds heading uncertainty.
    """

    def __init__(self, sequence: TownSequence, source: FaultInjectingSource, outlier_path: Path) -> None:
        gr.basic_block.__init__(self, name="soak_checker", in_sig=None, out_sig=None)
        self.sequence_error_count = self.doa_message_count = 0
        self.is_realtime = False
        self.frame_counts: Counter[str] = Counter()  # By status.
        self.bearing_counts: dict[str, Counter[str]] = defaultdict(Counter)  # By fault or propagation condition.
        self.fix_counts: dict[tuple[int, int], Counter[str]] = defaultdict(Counter)  # By lap and transmitter.
        self.last_fixes: dict[int, Fix] = {}
        self.sequence, self._source, self._outlier_path = sequence, source, outlier_path
        self._expected_offsets: range | list[int] = [0]  # Valid offsets of the next frame.
        self._frame_reports: list[BearingReport] = []
        for port, handler in (_IN, self.handle_report), (_FIX, self.handle_fix):
            self.message_port_register_in(port)
            self.set_msg_handler(port, handler)

    def handle_report(self, message: object) -> None:
        report = (
            decode_doa_metadata(pmt.car(message))
            if pmt.is_pdu(message)
            else parse_status_report(decode_pmt_dict(message))
        )
        if not self._is_next_band(report):
            self._end_frame()
            self._check_sequence(report.offset in self._expected_offsets, f"the message at {report.offset}")
        if isinstance(report, BearingReport):
            self.doa_message_count += 1
            self._frame_reports.append(report)
            self._expected_offsets = [report.offset + report.num_snapshots]
            return
        self.frame_counts[report.reason] += report.frames
        self._expected_offsets = [report.offset + report.frames * frame_length for frame_length in FRAME_LENGTHS]
        if report.reason == "discontinuity":
            self._expected_offsets = range(report.offset + 1, report.offset + max(FRAME_LENGTHS))
        elif report.reason == "no_signal":
            for frame in range(report.frames):
                self._score_frame([], report.unix_time + frame * FRAME_LENGTHS[0] / SAMPLE_RATE_HZ, FRAME_LENGTHS[0])

    def handle_fix(self, message: object) -> None:
        fix = parse_fix(decode_pmt_dict(message))
        lap, _ = transmitter = self.sequence.find_transmitter(fix.freq_hz)
        if lap == self.sequence.get_lap_index(self._source.time_s):  # Fixes of earlier laps are repeats.
            _, normalized_error = self.compute_fix_error(fix)
            self.fix_counts[transmitter].update(sent=1, outside=normalized_error > 1, far_outside=normalized_error > 2)
        self.last_fixes[fix.fix_id] = fix

    def compute_fix_error(self, fix: Fix) -> tuple[float, float]:
        """Return the position error of `fix` in metres, and normalized to its error ellipse."""
        lap, index = self.sequence.find_transmitter(fix.freq_hz)
        truth = self.sequence.towns[lap].transmitters[index].position
        east_deg = (truth.longitude - fix.longitude) * math.cos(math.radians(fix.latitude))
        error_m = _METRES_PER_DEGREE * complex(truth.latitude - fix.latitude, east_deg)
        error_on_axes_m = error_m / math.e ** (1j * math.radians(fix.major_azimuth_deg))
        return abs(error_m), math.hypot(error_on_axes_m.real / fix.major_m, error_on_axes_m.imag / fix.minor_m)

    def end_run(self, consumed_count: int) -> None:
        """Process the queued messages, and check that less than one frame of samples is unreported."""
        # A second port's "done" would end the next run.
        for port, handle in (_SYSTEM, id), (_IN, self.handle_report), (_FIX, self.handle_fix):
            for _ in range(self.nmsgs(port)):
                handle(self.delete_head_nowait(port))
        self._end_frame()
        self._check_sequence(
            any(0 <= consumed_count - end < max(FRAME_LENGTHS) for end in self._expected_offsets),
            f"the run's end at {consumed_count}",
        )
        self._expected_offsets = [0]

    def _is_next_band(self, report: BearingReport | StatusReport) -> bool:
        """Test whether `report` continues the frame. Bands ascend in frequency, and one may lie in a wider one."""
        if not self._frame_reports or isinstance(report, StatusReport):
            return False
        last = self._frame_reports[-1]
        is_repeat = (report.freq_hz, report.bandwidth_hz) == (last.freq_hz, last.bandwidth_hz)
        return report.offset == last.offset and report.freq_hz >= last.freq_hz and not is_repeat

    def _check_sequence(self, is_in_sequence: bool, description: str) -> None:
        if not is_in_sequence:
            self.sequence_error_count += 1
            print(
                f"Sequence error at {self._source.time_s:.1f} s: {description} does not follow {self._expected_offsets}"
            )

    def _end_frame(self) -> None:
        if self._frame_reports:
            self.frame_counts["with bearings"] += 1
            self._score_frame(
                self._frame_reports, self._frame_reports[0].unix_time, self._frame_reports[0].num_snapshots
            )
        self._frame_reports = []

    def _score_frame(self, frame_reports: list[BearingReport], unix_time: float, frame_length: int) -> None:
        start_s, duration_s = unix_time - START_UNIX_TIME, frame_length / SAMPLE_RATE_HZ
        lap = self.sequence.get_lap_index(start_s)
        fault = self._source.find_fault(start_s, start_s + duration_s)
        for index in range(2):
            truth = self.sequence.towns[lap].compute_ground_truth(index, start_s + duration_s / 2)
            if not truth.is_transmitting:
                continue
            reports = [
                report for report in frame_reports if self.sequence.find_transmitter(report.freq_hz) == (lap, index)
            ]
            primary_bearings = [(report, source_index) for report in reports for source_index in report.primary_indices]
            is_corrupted = fault not in (None, "no gps", "retune")
            los_label = "LOS, realtime" if self.is_realtime else "LOS"
            counts = self.bearing_counts[fault if is_corrupted else los_label if truth.has_line_of_sight else "NLOS"]
            counts.update(frames=1, one=len(primary_bearings) == 1, several=len(primary_bearings) > 1)
            if len(primary_bearings) != 1:
                continue
            report, source_index = primary_bearings[0]
            if abs(wrap_signed_deg(report.angles_deg[source_index] - truth.angle_deg)) > max(
                3, 3 * report.uncertainty_deg[source_index]
            ):
                counts["outliers"] += 1
                with self._outlier_path.open("a") as file:
                    print(
                        json.dumps(convert_report_to_dict(report) | {"truth": truth._asdict(), "fault": fault}),
                        file=file,
                    )
