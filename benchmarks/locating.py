"""The locator's position error, the coverage of its 95% region, and its CPU time.

Usage: python benchmarks/locating.py city [--cities etoile] [--seed 0] [--every 10]
       python benchmarks/locating.py collar
       python benchmarks/locating.py town [--first 1] [--drives 40] [--every 10]
       python benchmarks/locating.py stations | moving | foxes [--first 1] [--drives 40]
       python benchmarks/locating.py live [--seconds 20] [--signals 16]
       python benchmarks/locating.py log [--minutes 60] [--signals 16] [--format jsonl]

`city` and `collar` read the directory that MSKAI_RECORDINGS names. `city` and `town` take a few seconds per drive,
most of it in the estimator, whose reports are cached in the directory that MSKAI_TOWN_CACHE names.
"""

import argparse
import cmath
import contextlib
import io
import math
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import city
import numpy as np
import town
from gnuradio.mskai.cli.main import main as run_mskai
from gnuradio.mskai.geolocation.locator import Locator
from gnuradio.mskai.io.logs import format as log_format
from gnuradio.mskai.messages.reports import BearingReport, Fix, convert_report_to_dict, parse_bearing_report
from gnuradio.mskai.simulation.town import CHANNEL_BANDWIDTH_HZ, Town, convert_local_to_geodetic
from gnuradio.mskai.util.angles import wrap_signed_array

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import hunts

CLOSEST_APPROACH_M = 150
CHECK_TIMES_S = 10, 30, 60, 120
# A MUSIC peak is approximately Lorentzian.
HEAT_MAP_RANGE_M, HEAT_MAP_CELL_SIZE_M, HEAT_MAP_HALF_WIDTH_DEG = 1300, 20, 10


class FixScore(NamedTuple):
    error_m: float
    radius_m: float
    is_in_region: bool
    is_in_ellipse: bool
    is_moving: bool


class ScoreTable:
    """Collects the first fix of each trial under a row name. A trial without a fix counts as outside."""

    def __init__(self) -> None:
        self._scores: dict[str, list[FixScore | None]] = {}
        self._extra_counts: dict[str, int] = {}

    def add_trial(self, row_name: str, fixes: Sequence[Fix], truth: tuple[float, float]) -> None:
        score = None
        if fixes:
            fix = fixes[0]
            error_m, ellipse_radii = hunts.compute_fix_error(fix, truth)
            radius_m, is_inside = hunts.compute_region_radius_m(fix), hunts.is_in_region(fix, truth)
            score = FixScore(error_m, radius_m, is_inside, ellipse_radii <= 1, "moving" in fix.flags)
        self._scores.setdefault(row_name, []).append(score)
        self._extra_counts[row_name] = self._extra_counts.get(row_name, 0) + len(fixes[1:])

    def compute_median_error_m(self, row_name: str) -> float:
        return float(np.median([score.error_m if score else math.inf for score in self._scores[row_name]]))

    def print_rows(self) -> None:
        print("| Data | With a fix | Median error | Median radius | In region | In ellipse | `moving` | Extra fixes |")
        print("|---|---|---|---|---|---|---|---|")
        for name, scores in self._scores.items():
            table = np.array([score for score in scores if score], float).reshape(-1, len(FixScore._fields))
            cells = [name, f"{len(table)} of {len(scores)}"]
            cells += [f"{value:.0f} m" for value in np.median(table[:, :2], axis=0)]
            cells += [f"{count:.0f}" for count in table[:, 2:].sum(0)]
            print("|", " | ".join([*cells, str(self._extra_counts[name])]), "|")
        print()


def select_fixes(fixes: Iterable[Fix], freq_hz: float) -> list[Fix]:
    return [fix for fix in fixes if abs(fix.freq_hz - freq_hz) < CHANNEL_BANDWIDTH_HZ / 2]


def solve_during_drive(reports: Sequence[BearingReport]) -> Iterator[tuple[str, list[Fix], BearingReport]]:
    """Yield a label, the fixes and the latest report at `CHECK_TIMES_S` after the first report, and at the end."""
    locator, pending_times_s = Locator(), list(CHECK_TIMES_S)
    for index, report in enumerate(reports):
        while pending_times_s and report.elapsed_s - reports[0].elapsed_s > pending_times_s[0]:
            yield f"after {pending_times_s.pop(0)} s", locator.compute_fixes(), reports[index - 1]
        locator.process_report(report)
    yield "at the end", locator.compute_fixes(), reports[-1]


def is_direction_correct(fixes: Sequence[Fix], report: BearingReport, truth: tuple[float, float]) -> bool:
    """Test whether the first fix lies within 45 degrees of the transmitter, as seen from the vehicle."""
    if not fixes:
        return False
    vehicle = report.latitude, report.longitude
    ratio = hunts.convert_to_point((fixes[0].latitude, fixes[0].longitude), vehicle) / hunts.convert_to_point(
        truth, vehicle
    )
    return abs(np.angle(ratio, deg=True)) < 45


def compute_heat_map_error_m(reports: Sequence[BearingReport], truth: tuple[float, float]) -> float:
    """KrakenRF's method: the maximum, on a grid about the route, of the sum of each report's main lobe."""
    origins_m = np.array([hunts.convert_to_point((report.latitude, report.longitude), truth) for report in reports])
    axis_m = np.arange(-HEAT_MAP_RANGE_M, HEAT_MAP_RANGE_M, HEAT_MAP_CELL_SIZE_M)
    cells_m = (origins_m.mean() + axis_m[:, None] + 1j * axis_m).ravel().astype(np.complex64)
    sums = np.zeros(len(cells_m), np.float32)
    for origin_m, report in zip(origins_m.tolist(), reports, strict=True):
        rotation = cmath.rect(1, -math.radians(report.azimuth_deg[np.argmax(report.power_db)]))
        sums += 1 / (1 + (np.angle((cells_m - origin_m) * rotation, deg=True) / HEAT_MAP_HALF_WIDTH_DEG) ** 2)
    return float(abs(cells_m[sums.argmax()]))


def run_city(arguments: argparse.Namespace) -> None:
    for name in arguments.cities:
        for variant in "canyon", "over_roof":
            path = city.get_recordings_directory() / "city" / f"{name}_{variant}.npz"
            table, directions, bearings, heat_map_errors_m = ScoreTable(), [], [], []
            for drive_index in range(city.count_drives(path)):
                drive = city.simulate_drive(path, drive_index, arguments.seed, arguments.every)
                reports = [report for report in drive.reports if report.azimuth_deg]
                if not any(report.primary_indices for report in reports):
                    print(f"{path.stem}: drive {drive_index} has no primary bearing")
                    continue
                for label, fixes, report in solve_during_drive(reports):
                    fixes = select_fixes(fixes, drive.freq_hz)
                    table.add_trial(f"{path.stem} {label}", fixes, drive.transmitter)
                    if label == f"after {CHECK_TIMES_S[0]} s":
                        directions.append(is_direction_correct(fixes, report, drive.transmitter))
                signal_reports = [r for r in reports if abs(r.freq_hz - drive.freq_hz) < CHANNEL_BANDWIDTH_HZ / 2]
                heat_map_errors_m.append(compute_heat_map_error_m(signal_reports, drive.transmitter))
                half_count = len(reports) // 2
                for half in reports[:half_count], reports[half_count:]:
                    if fixes := select_fixes(hunts.run_locator(half).compute_fixes(), drive.freq_hz):
                        table.add_trial(f"{path.stem} either half", fixes, drive.transmitter)
                bearings += [
                    (report.angles_deg[index] - true_angle_deg, report.uncertainty_deg[index])
                    for report, true_angle_deg, is_visible in zip(
                        drive.reports, drive.true_angles_deg, drive.has_line_of_sight, strict=True
                    )
                    for index in report.primary_indices
                    if not is_visible
                ]
            table.print_rows()
            heat_map_error_m = np.median(heat_map_errors_m)
            error_ratio = table.compute_median_error_m(f"{path.stem} at the end") / heat_map_error_m
            print(f"Median error of the heat map: {heat_map_error_m:.0f} m. The locator's is {error_ratio:.2f} of it.")
            errors_deg, uncertainties_deg = np.array(bearings).T
            wrong_fraction = np.mean(np.abs(wrap_signed_array(errors_deg)) > np.maximum(3 * uncertainties_deg, 3))
            print(f"Direction within 45 degrees after {CHECK_TIMES_S[0]} s: {sum(directions)} of {len(directions)}.")
            print(f"Primary bearings without line of sight that are wrong: {wrong_fraction:.0%}.\n")


def run_town(arguments: argparse.Namespace) -> None:
    table = ScoreTable()
    for seed in range(arguments.first, arguments.first + arguments.drives):
        drive = town.simulate_drive(seed, frame_stride=arguments.every, closest_approach_m=CLOSEST_APPROACH_M)
        reports = [report for report in drive.reports if isinstance(report, BearingReport) and report.azimuth_deg]
        for label, fixes, _ in solve_during_drive(reports):
            for transmitter in drive.town.transmitters:
                own_fixes = select_fixes(fixes, town.CENTER_FREQ_HZ + transmitter.offset_hz)
                table.add_trial(f"{transmitter.name} {label}", own_fixes, transmitter.position)
    table.print_rows()


def locate_manual_bearings(rows: Iterable[Sequence[float]], uncertainty_deg: float = math.nan) -> list[Fix]:
    """Each row is a latitude, a longitude and an azimuth in degrees."""
    keys = {"angles_deg": [0.0], "uncertainty_deg": [uncertainty_deg], "geometry": "ring"}
    return hunts.run_locator(
        parse_bearing_report(keys | {"latitude": latitude, "longitude": longitude, "azimuth_deg": [azimuth_deg]})
        for latitude, longitude, azimuth_deg in rows
    ).compute_fixes()


def run_collar(arguments: argparse.Namespace) -> None:
    rows = np.loadtxt(city.get_recordings_directory() / "collar-trials.csv", delimiter=",", skiprows=1)
    table = ScoreTable()
    for name, uncertainty_deg in ("Default uncertainty", math.nan), ("`uncertainty_deg` 20", 20.0):
        for trial in np.unique(rows[:, 0]):
            trial_rows = rows[rows[:, 0] == trial]
            table.add_trial(name, locate_manual_bearings(trial_rows[:, 1:4], uncertainty_deg), tuple(trial_rows[0, 4:]))
    table.print_rows()


def run_stations(arguments: argparse.Namespace) -> None:
    """Three or four stations on a circle of 1.3 km. The errors have a median of 6.5 degrees, and 13% exceed 20."""
    table = ScoreTable()
    for seed in range(arguments.first, arguments.first + arguments.drives):
        rng, count = np.random.default_rng(seed), 3 + seed % 2
        points_m = 1300 * np.exp(1j * (math.tau * np.arange(count) / count + rng.normal(0, 0.3, count)))
        target_m = 1500 * math.sqrt(rng.random()) * draw_phasor(rng)
        azimuths_deg = np.angle(target_m - points_m, deg=True) + 8 * rng.standard_t(2, count)
        rows = [
            (*hunts.convert_to_lat_lon(point), azimuth) for point, azimuth in zip(points_m, azimuths_deg, strict=True)
        ]
        table.add_trial("Fixed stations", locate_manual_bearings(rows), hunts.convert_to_lat_lon(target_m))
    table.print_rows()


def draw_phasor(rng: np.random.Generator) -> complex:
    return complex(np.exp(1j * math.tau * rng.random()))


def drive_three_turns(rng: np.random.Generator, duration_s: float, get_target_m: Callable[[float], complex]) -> Locator:
    """Drive at 12 m/s about the origin, with 3 degrees of noise and up to 5 degrees of heading bias."""
    step_s = 10 * town.FRAME_DURATION_S
    times_s = np.arange(0, duration_s, step_s)
    headings_deg = (rng.uniform(0, 360) + np.cumsum(rng.choice([-90, 90], 4)))[(4 * times_s // duration_s).astype(int)]
    points_m = np.cumsum(12 * step_s * np.exp(1j * np.radians(headings_deg)))
    errors_deg = rng.uniform(-5, 5) + rng.normal(0, 3, len(times_s))
    rows = zip(times_s, points_m - points_m.mean(), errors_deg, headings_deg % 360, strict=True)
    return hunts.run_locator(
        hunts.make_station_report(point_m, [get_target_m(time_s)], error_deg, heading_deg, elapsed_s=time_s)
        for time_s, point_m, error_deg, heading_deg in rows
    )


def run_moving(arguments: argparse.Namespace) -> None:
    """A transmitter 1 km away during a drive of 270 s. The truth is its last position."""
    table = ScoreTable()
    for speed_m_s in 0, 1.4, 10:
        for seed in range(arguments.first, arguments.first + arguments.drives):
            rng = np.random.default_rng(seed)
            get_target_m = np.poly1d([speed_m_s * draw_phasor(rng), 1000 * draw_phasor(rng)])(np.poly1d([1, -135]))
            fixes = drive_three_turns(rng, 270, get_target_m).compute_fixes()
            table.add_trial(f"{speed_m_s} m/s", fixes, hunts.convert_to_lat_lon(get_target_m(270)))
    table.print_rows()


def run_foxes(arguments: argparse.Namespace) -> None:
    """Five transmitters 300 to 900 m from the route's centre alternate on one frequency, during a drive of 300 s."""
    for turn_s in 20, 60:
        counts = []
        for seed in range(arguments.first, arguments.first + arguments.drives):
            rng = np.random.default_rng(seed)
            targets_m = rng.uniform(300, 900, 5) * np.exp(1j * math.tau * (np.arange(5) + rng.uniform(0, 0.6, 5)) / 5)
            schedule_m = np.repeat(np.tile(targets_m, 3), turn_s)
            locator = drive_three_turns(rng, 300, lambda time_s, schedule_m=schedule_m: schedule_m[int(time_s)])
            fixes = locator.compute_fixes()
            positions = [hunts.convert_to_lat_lon(target_m) for target_m in targets_m]
            correct_count = sum(any(hunts.is_in_region(fix, position) for position in positions) for fix in fixes)
            counts.append((len(fixes), correct_count, "unresolved" in " ".join(locator.get_advice().values())))
        fix_count, correct_count, warning_count = np.sum(counts, axis=0)
        print(
            f"Turns of {turn_s} s: {fix_count} fixes in {len(counts)} drives, "
            f"{correct_count} with a transmitter in the region; {warning_count} drives with a warning"
        )


def generate_crowd_reports(
    duration_s: float, signal_count: int, start_s: float = 0.0, frame_s: float = town.FRAME_DURATION_S
) -> Iterator[BearingReport]:
    """Frames along the town's route. Each signal has a bearing with 5 degrees of noise, and a reflection."""
    rng, route = np.random.default_rng(1), Town(1).route
    targets_m = rng.uniform(300, 1500, signal_count) * np.exp(1j * math.tau * rng.random(signal_count))
    for time_s in np.arange(start_s, start_s + duration_s, frame_s).tolist():
        point_m = complex(route.get_position_m(math.floor(time_s)))
        latitude, longitude = convert_local_to_geodetic(point_m)
        direct_deg = np.angle(targets_m - point_m, deg=True) + rng.normal(0, 5, signal_count)
        azimuths_deg = np.column_stack([direct_deg, rng.uniform(0, 360, signal_count)]) % 360
        for index, noise in enumerate(rng.random((signal_count, 2))):
            yield BearingReport(
                angles_deg=(azimuths_deg[index] - 180).tolist(),
                offset=round(time_s * 2.4e6),
                num_snapshots=65536,
                num_sources=2,
                mu=[],
                power_db=(noise + np.array([20, 10])).tolist(),
                snr_db=(noise + np.array([25, 15])).tolist(),
                std_deg=noise.tolist(),
                uncertainty_deg=(noise + 5).tolist(),
                fit=noise[0].item(),
                flags=(),
                rx_freq=town.CENTER_FREQ_HZ,
                unix_time=town.START_UNIX_TIME + time_s,
                elapsed_s=time_s,
                geometry="ring",
                freq_hz=town.CENTER_FREQ_HZ + 1e5 * index + 200 * noise[1].item(),
                bandwidth_hz=CHANNEL_BANDWIDTH_HZ,
                band_listed=False,
                azimuth_deg=azimuths_deg[index].tolist(),
                heading_deg=180.0,
                latitude=latitude,
                longitude=longitude,
                usable=[1, 1],
                is_echo=[0, 1],
                signal_id=index + 1,
            )


def run_live(arguments: argparse.Namespace) -> None:
    """Measure at a radio's frame rate, after ten minutes of driving have filled the locator's memory."""
    import pmt
    from gnuradio import blocks, gr, mskai
    from gnuradio.mskai.blocks.support.pmt_writer import DOA_PORT, encode_report

    signal_count = arguments.signals
    top_block, locator, sink = gr.top_block(), mskai.locator(), blocks.message_debug()
    top_block.msg_connect(locator, "fix", sink, "store")
    post_message = locator.to_basic_block()._post
    messages = [
        encode_report(report) for report in generate_crowd_reports(arguments.seconds, signal_count, start_s=600)
    ]
    top_block.start()
    for report in generate_crowd_reports(600, signal_count, frame_s=0.5):
        post_message(DOA_PORT, encode_report(report))
    while locator.nmsgs(DOA_PORT):
        time.sleep(0.5)
    time.sleep(20)  # until the solutions that the fast replay left overdue are done, and their CPU time is repaid
    start_s, start_cpu_s = time.monotonic(), time.process_time() - time.thread_time()
    for index, message in enumerate(messages):
        if index % signal_count == 0:
            time.sleep(max(start_s + index // signal_count * town.FRAME_DURATION_S - time.monotonic(), 0))
        post_message(DOA_PORT, message)
    cpu_fraction = (time.process_time() - time.thread_time() - start_cpu_s) / arguments.seconds
    fix_ids = {pmt.to_python(sink.get_message(index))["fix_id"] for index in range(sink.num_messages())}
    top_block.stop()
    top_block.wait()
    print(f"{signal_count} transmitters, live: {len(fix_ids)} fixes for {cpu_fraction:.1%} of a core")


def run_log(arguments: argparse.Namespace) -> None:
    is_csv = arguments.format == "csv"
    format_record = log_format.format_csv_rows if is_csv else log_format.format_json_line
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "drive.log")
        with path.open("w") as file:
            file.write(log_format.CSV_HEADER if is_csv else "")
            reports = generate_crowd_reports(60 * arguments.minutes, arguments.signals)
            file.writelines(format_record(convert_report_to_dict(report)) for report in reports)
        start_cpu_s = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()) as output:
            run_mskai(["locate", str(path), "--format", "jsonl"])
        cpu_s, size_mb = time.process_time() - start_cpu_s, path.stat().st_size / 1e6
    fix_count = len(output.getvalue().splitlines())
    print(
        f"{arguments.minutes} minutes of {arguments.signals} signals, {size_mb:.0f} MB of {arguments.format}: "
        f"{fix_count} fixes in {cpu_s:.1f} s"
    )


def main() -> None:
    benchmarks = [run_city, run_collar, run_town, run_stations, run_moving, run_foxes, run_live, run_log]
    benchmarks_by_name = {benchmark.__name__.removeprefix("run_"): benchmark for benchmark in benchmarks}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", choices=benchmarks_by_name)
    defaults = {"first": 1, "drives": 40, "seed": 0, "every": 10, "seconds": 20, "minutes": 60, "signals": 16}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--cities", nargs="+", default=["etoile"])
    parser.add_argument("--format", choices=["jsonl", "csv"], default="jsonl")
    arguments = parser.parse_args()
    benchmarks_by_name[arguments.benchmark](arguments)


if __name__ == "__main__":
    main()
