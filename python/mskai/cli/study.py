"""`mskai study`: run the paper's Monte Carlo experiments on any array, and write plots and tables."""

import argparse
import csv
import io
import os
import pkgutil
import re
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from .. import __version__
from ..core.arrays.factory import GEOMETRIES, SPEED_OF_LIGHT_MPS
from ..core.arrays.validation import validate_positions
from ..io.output_file import validate_output_path, write_atomically
from ..io.positions import read_positions
from ..plotting.figure import save_figure
from ..study import experiments
from ..study.experiments import ExperimentRow
from ..study.scene import DEFAULT_CORRELATION, CustomEstimator, StudyScene
from ..util import validation
from .arguments import parse_si_number

_EXPERIMENTS = {
    "accuracy": experiments.run_accuracy_experiment,
    "iterations": experiments.run_iterations_experiment,
    "covariance": experiments.run_covariance_experiment,
    "cost": experiments.run_cost_experiment,
}
# (flag, value type, metavar, help) for each field of StudyScene.
_ARGUMENT_BY_SCENE_FIELD = {
    "num_channels": ("--channels", int, "M", "number of elements"),
    "num_snapshots": ("--snapshots", int, "N", "snapshots in a frame"),
    "spacing": ("--spacing", float, "D", "distance between neighbouring elements, in wavelengths"),
    "geometry": ("--geometry", str, "SHAPE", " or ".join(GEOMETRIES)),
    "angles_deg": (
        "--angles-deg",
        float,
        "DEG",
        "source angles, measured from a line's broadside, a ring's element 0 or the y axis",
    ),
    "correlation": (
        "--correlation",
        float,
        "C",
        "correlation coefficient of each pair of correlated sources "
        f"(default: the paper's matrix for its angles, and {DEFAULT_CORRELATION} for others)",
    ),
    "snr_db": ("--snr-db", float, "DB", "SNR values, per source and element"),
    "methods": (
        "--methods",
        str,
        "NAME",
        "methods to compare; 'refined' is MS-KAI-ESPRIT with forward_backward and refine",
    ),
    "trials": ("--trials", int, "COUNT", "frames for each point of a curve"),
    "seed": ("--seed", int, "SEED", "random seed, which determines all results except timings"),
}
# These inspect the steps of MS-KAI-ESPRIT, which require a ULA or a transform to a virtual ULA.
_ULA_EXPERIMENTS = "iterations", "covariance"
_PLOT_FORMATS = "png", "pdf", "svg"
_MIN_RESOLVED_FRACTION = 0.95  # conventional definition of the resolution threshold


def add_parser(subparsers: Any) -> None:
    """Add the `study` subcommand."""
    parser = subparsers.add_parser(
        "study",
        help="rerun the paper's experiments, or evaluate another array",
        description="Simulate an array, compare the methods on it, and write a plot and a CSV file for each "
        "experiment. The defaults are the paper's scene, which takes some minutes.",
        epilog="example: mskai study --channels 5 --snapshots 1024 --angles-deg 10 20",
    )
    defaults = StudyScene()
    for name, (flag, value_type, metavar, help_text) in _ARGUMENT_BY_SCENE_FIELD.items():
        default = getattr(defaults, name)
        help_text += "" if default is None else f" (default: {_format_cell(default)})"
        nargs = "+" if isinstance(default, tuple) else None
        parser.add_argument(flag, dest=name, type=value_type, metavar=metavar, nargs=nargs, help=help_text)
    parser.add_argument(
        "--positions-m", type=Path, metavar="FILE", help="x, y and optional z in metres, one row per element"
    )
    parser.add_argument("--center-freq", type=parse_si_number, metavar="HZ", help="center frequency, for --positions-m")
    parser.add_argument(
        "--experiments",
        nargs="+",
        choices=_EXPERIMENTS,
        default=_EXPERIMENTS,
        metavar="NAME",
        help=f"experiments to run (default: {' '.join(_EXPERIMENTS)})",
    )
    parser.add_argument(
        "--estimator",
        action="append",
        default=[],
        metavar="MODULE:FUNCTION",
        help="also compare your function (snapshots, num_sources) -> angles_deg; MODULE may be in the current "
        "directory, and the option may be repeated",
    )
    parser.add_argument("--format", choices=_PLOT_FORMATS, default=_PLOT_FORMATS[0], help="of the plots (default: png)")
    parser.add_argument(
        "--out", type=Path, default="study", metavar="DIRECTORY", help="output directory (default: study)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the files of an earlier study")
    parser.set_defaults(run=_run_study)


def _run_study(arguments: argparse.Namespace) -> int:
    scene = _create_scene(arguments)
    # Import the optional libraries now, so that a missing one is reported before the simulation runs.
    from tqdm import tqdm

    from ..plotting import study

    paths = {
        name: (arguments.out / f"study-{name}.csv", arguments.out / f"study-{name}.{arguments.format}")
        for name in _select_experiments(arguments.experiments, scene)
    }
    _prepare_output_directory(arguments.out, [path for pair in paths.values() for path in pair], arguments.overwrite)
    for number, (name, (table_path, plot_path)) in enumerate(paths.items(), 1):
        bar = partial(tqdm, desc=f"{name} ({number} of {len(paths)})", unit="step", smoothing=0, leave=False)
        rows = _EXPERIMENTS[name](scene, partial(bar, disable=None))
        # Another run may have written these files during the experiment.
        _prepare_output_directory(arguments.out, [table_path, plot_path], arguments.overwrite)
        write_atomically(table_path, _format_csv(scene, rows).encode())
        save_figure(getattr(study, f"plot_{name}")(scene, list(map(experiments.add_decibel_columns, rows))), plot_path)
        if name == "accuracy":
            print(_format_accuracy_summary(scene, rows))
        print(f"Wrote {plot_path} and {table_path}", flush=True)
    return 0


def _create_scene(arguments: argparse.Namespace) -> StudyScene:
    explicit_options = {
        name: value for name in _ARGUMENT_BY_SCENE_FIELD if (value := getattr(arguments, name)) is not None
    }
    if (arguments.positions_m is None) != (arguments.center_freq is None):
        raise ValueError("--positions-m and --center-freq require each other: give both, or neither")
    if arguments.positions_m is not None:
        if conflicting_fields := sorted(explicit_options.keys() & {"spacing", "geometry"}):
            raise ValueError(
                "--positions-m describes the whole array: leave out "
                f"{_ARGUMENT_BY_SCENE_FIELD[conflicting_fields[0]][0]}"
            )
        wavelengths_per_m = (
            validation.validate_number("--center-freq", arguments.center_freq, 1, 1e15, "Hz") / SPEED_OF_LIGHT_MPS
        )
        positions_m = validate_positions("--positions-m", read_positions(arguments.positions_m))
        explicit_options["positions"] = tuple(
            tuple(coordinate * wavelengths_per_m for coordinate in position) for position in positions_m
        )
        explicit_options.setdefault("num_channels", len(positions_m))
    custom_estimators = {reference: _load_estimator(reference) for reference in arguments.estimator}
    try:
        return StudyScene(**explicit_options, custom_estimators=custom_estimators)
    except ValueError as error:
        flags = {name: flag for name, (flag, *_) in _ARGUMENT_BY_SCENE_FIELD.items()} | {"positions_m": "--positions-m"}
        raise ValueError(re.sub("|".join(flags), lambda name: flags[name[0]], str(error), count=1)) from None


def _load_estimator(reference: str) -> CustomEstimator:
    """Import the function that `reference` names as MODULE:FUNCTION, searching the current directory too."""
    sys.path.append(os.getcwd())
    try:
        estimator = pkgutil.resolve_name(reference) if ":" in reference else None
    except (ValueError, ImportError, AttributeError) as error:
        raise ValueError(
            f"--estimator {reference} cannot be imported ({error}): give MODULE:FUNCTION, such as mine:estimate for "
            "the function estimate in ./mine.py"
        ) from None
    if not callable(estimator):
        raise ValueError(validation.format_argument_error("--estimator", reference, "MODULE:FUNCTION"))
    return estimator


def _select_experiments(requested_names: Iterable[str], scene: StudyScene) -> list[str]:
    """Return the requested experiments that support the scene's array, in the order of `_EXPERIMENTS`."""
    names = [name for name in _EXPERIMENTS if name in requested_names]
    supported_names = [name for name in names if scene.array.has_virtual_ula or name not in _ULA_EXPERIMENTS]
    reason = "the paper's steps require a uniform line or ring (ULA or UCA)"
    if not supported_names:
        raise ValueError(f"{reason}: choose accuracy or cost for --experiments")
    if skipped_names := [name for name in names if name not in supported_names]:
        print(f"Leaving out {' and '.join(skipped_names)}, since {reason}.")
    return supported_names


def _prepare_output_directory(output_directory: Path, paths: list[Path], overwrite: bool) -> None:
    """Create `output_directory`, and raise ValueError if any of `paths` could not be written."""
    for path in paths:
        if os.path.lexists(path) and not overwrite:
            raise ValueError(f"{path} exists: choose another directory with --out, or add --overwrite")
    if os.path.lexists(output_directory) and not output_directory.is_dir():
        raise ValueError(f"--out must be a directory, but {output_directory} is not")
    for path in paths:
        validate_output_path(path, "study table" if path.suffix == ".csv" else path.suffix[1:], "--out")
    output_directory.mkdir(parents=True, exist_ok=True)


def _format_csv(scene: StudyScene, rows: list[ExperimentRow]) -> str:
    """Format `rows` as CSV. Each row includes the scene, so that tables of several arrays can be concatenated."""
    excluded_fields = "methods", "snr_db", "geometry", *rows[0]
    settings = {name: getattr(scene, name) for name in _ARGUMENT_BY_SCENE_FIELD if name not in excluded_fields}
    settings |= {"correlation": "paper" if scene.correlation is None else scene.correlation, "version": __version__}
    settings["geometry"] = scene.geometry  # last, so that the other columns keep their indices
    if scene.positions:
        settings |= {"spacing": None, "geometry": "positions"}
    settings["positions"] = scene.positions  # x, y and z of each antenna in turn, in wavelengths
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    records = [experiments.add_decibel_columns(row | settings) for row in rows]
    writer.writerow(records[0])
    writer.writerows(map(_format_cell, record.values()) for record in records)
    return text.getvalue()


def _format_cell(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(_format_cell, value))
    if isinstance(value, float):
        return f"{value:.8g}"
    return "" if value is None else str(value)


def _format_accuracy_summary(scene: StudyScene, rows: list[ExperimentRow]) -> str:
    """Tabulate each method's resolution threshold SNR, and its RMSE at the highest SNR."""
    columns = f"{f'{_MIN_RESOLVED_FRACTION:.0%} resolved':>16}{f'RMSE at {scene.snr_db[-1]:g} dB':>17}"
    name_width = max(14, *(len(name) + 1 for name in scene.estimator_names))
    lines = [" " * name_width + "".join(f"{mode + ' sources':>33}" for mode in scene.correlation_modes)]
    lines.append(f"{'method':{name_width}}" + columns * len(scene.correlation_modes))
    for method in scene.estimator_names:
        line = f"{method:{name_width}}"
        for mode in scene.correlation_modes:
            curve = [row for row in rows if (row["sources"], row["method"]) == (mode, method)]
            max_failing_snr_db = max(
                (row["snr_db"] for row in curve if row["resolved"] < _MIN_RESOLVED_FRACTION), default=float("-inf")
            )
            threshold = next(
                (f"from {snr_db:g} dB" for snr_db in scene.snr_db if snr_db > max_failing_snr_db), "not reached"
            )
            line += f"{threshold:>16}{curve[-1]['rmse_deg']:>13.3g} deg"
        lines.append(line)
    bounds = (scene.compute_crb_deg(mode, scene.snr_db[-1]) for mode in scene.correlation_modes)
    lines.append(f"{'bound':{name_width}}" + "".join(f"{bound:>29.3g} deg" for bound in bounds))
    if scene.method_note:
        lines.append(f"{scene.method_note}.")
    return "\n".join(lines) + "\n"
