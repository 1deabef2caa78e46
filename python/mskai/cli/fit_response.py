"""`mskai fit-response`: fit an array's response to recordings of one transmitter at known angles."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import response_fit
from ..core.arrays.factory import GEOMETRIES, compute_channel_order
from ..core.arrays.response import RESPONSE_RELATIVE_TOLERANCE
from ..core.arrays.response_fit import ResponseFit
from ..core.arrays.validation import validate_angles
from ..io import response as response_file
from ..io.output_file import validate_output_path
from ..io.recordings.recording import WarningCallback
from ..plotting.figure import ResponsePlot
from ..stream.settings import METRIC_SIZE_FIELDS, EstimatorSettings
from ..util.angles import wrap_signed_deg
from .arguments import add_recording_arguments, get_explicit_options, parse_si_number
from .recorded_settings import resolve_recording_settings
from .sweep import SweepMeasurement, compute_measurement_covariance, open_sweep_measurements
from .terminal import ProgressReporter, format_single_line

# Empirical: antennas and mutual coupling shift a channel by less than this, unlike uncalibrated receivers.
_MAX_ANTENNA_PHASE_DEG = 45
# Empirical: a larger bearing error more likely comes from a mistake in the sweep than from the array.
_MAX_PLAUSIBLE_ERROR_DEG = 10


def add_parser(subparsers: Any) -> None:
    """Add the `fit-response` subcommand."""
    parser = subparsers.add_parser(
        "fit-response",
        help="measure an array's response from recordings at known angles",
        usage="%(prog)s RECORDING... --angles-deg A... [--geometry G] --spacing D --out FILE [options]",
        description="Fit the array's response to recordings of one transmitter at known angles, evaluate it by "
        "leave-one-out cross-validation, and write a file for the estimator's option 'response'.",
    )
    parser.add_argument(
        "recordings",
        nargs="+",
        type=Path,
        metavar="RECORDING",
        help="one for each angle (a file, or a file for each channel), or one .npy of shape (angles, channels, N)",
    )
    parser.add_argument(
        "--angles-deg", nargs="+", type=float, required=True, metavar="A", help="clockwise, in the recordings' order"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the response file to write")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="plot the bearing errors: .png, .svg or .pdf")
    group = parser.add_argument_group("array geometry (use the same values in the estimator)")
    group.add_argument("--geometry", choices=GEOMETRIES, help="default: line, unless the recordings state it")
    size_group = group.add_mutually_exclusive_group()
    size_group.add_argument("--spacing", type=parse_si_number, metavar="D", help="element spacing in wavelengths")
    size_group.add_argument("--spacing-m", type=parse_si_number, metavar="METRES", help="element spacing in metres")
    size_group.add_argument("--radius-m", type=parse_si_number, metavar="METRES", help="radius of a ring (UCA)")
    size_group.add_argument(
        "--positions-m", type=Path, metavar="FILE", help="x, y and optional z in metres, one row per channel"
    )
    group.add_argument(
        "--center-freq", type=parse_si_number, metavar="HZ", help="default: from the recordings' metadata"
    )
    group.add_argument("--reverse-channels", action="store_true", default=None, help="reverse the channel order")
    group.add_argument("--exclude-channels", nargs="+", type=int, metavar="CHANNEL", help="channels to ignore")
    group = parser.add_argument_group("receivers")
    group.add_argument(
        "--calibration",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="calibration file for uncalibrated recordings, or one per angle if the radio was restarted",
    )
    group.add_argument(
        "--remove-dc",
        action=argparse.BooleanOptionalAction,
        help="remove each recording's mean, and any carrier at 0 Hz (default: where significant)",
    )
    add_recording_arguments(parser)
    parser.set_defaults(run=_run_fit_response)


def _run_fit_response(arguments: argparse.Namespace) -> int:
    response_fit.validate_sweep_angles(np.array(arguments.angles_deg))
    angle_count = len(arguments.angles_deg)
    calibration_paths = _assign_calibration_paths(arguments.calibration, angle_count)
    validate_output_path(arguments.out, "response", "--out")
    if arguments.plot and arguments.plot.resolve() == arguments.out.resolve():
        raise ValueError(f"--out and --plot are both {arguments.out}: give them different paths")
    plot = ResponsePlot(arguments.plot) if arguments.plot else None

    with ProgressReporter("fit-response") as progress:
        measurements = open_sweep_measurements(arguments, arguments.recordings, angle_count, progress.warn)
        settings = _resolve_settings(arguments, measurements, progress.warn)
        angles_deg = np.array(validate_angles("--angles-deg", arguments.angles_deg, settings.channel_mapping.array))
        total_count = sum(measurement.sample_count for measurement in measurements)
        covariances, completed_count = [], 0
        for measurement, calibration_path in zip(measurements, calibration_paths, strict=True):
            covariances.append(compute_measurement_covariance(measurement, settings, calibration_path, progress.warn))
            completed_count += measurement.sample_count
            progress.update_progress(completed_count, total_count)
        order = compute_channel_order(settings.geometry, settings.num_channels, settings.reverse_channels)
        element_covariances = np.array(covariances)[:, order[:, None], order]
        center_freq = abs(settings.center_freq or 0) or None
        positions = settings.core_options.positions
        fit = response_fit.fit_response(
            element_covariances, angles_deg, settings.geometry, settings.core_options.spacing, center_freq, positions
        )
        for warning in _list_fit_warnings(fit, angles_deg, is_calibrated=bool(arguments.calibration)):
            progress.warn(warning)

    response_file.write_response(arguments.out, fit.response)
    print(_format_fit_report(fit, angles_deg, [measurement.name for measurement in measurements], arguments.out))
    if plot:
        plot.save_figure(fit, angles_deg)
    return 0


def _assign_calibration_paths(paths: list[Path] | None, angle_count: int) -> list[Path | None]:
    """Return the calibration file of each angle, given none, one for all angles, or one per angle."""
    if paths and len(paths) not in (1, angle_count):
        raise ValueError(f"--calibration takes one file, or one for each of the {angle_count} angles, not {len(paths)}")
    return [paths[index % len(paths)] if paths else None for index in range(angle_count)]


def _resolve_settings(
    arguments: argparse.Namespace, measurements: list[SweepMeasurement], warn: WarningCallback
) -> EstimatorSettings:
    """Resolve the settings as the estimator would. The center frequency defaults to that of the recordings."""
    options = get_explicit_options(
        argparse.Namespace(**{name: value for name, value in vars(arguments).items() if value is not None})
    )
    # Require the size: a response fitted with the default half wavelength would bias all later bearings.
    if not {"spacing", *METRIC_SIZE_FIELDS} & {*options, *measurements[0].recording.settings}:
        raise ValueError("give the array's size: --spacing, --spacing-m, --radius-m or --positions-m")
    frequencies = [
        (measurement.name, value)
        for measurement in measurements
        for _, value in measurement.recording.get_tag_values("rx_freq")
    ]
    for name, value in frequencies:
        if abs(value - frequencies[0][1]) > RESPONSE_RELATIVE_TOLERANCE * abs(value):
            raise ValueError(
                f"{name} is at {value / 1e6:g} MHz and {frequencies[0][0]} at {frequencies[0][1] / 1e6:g} MHz: "
                "a response is valid at one frequency, so fit each frequency separately"
            )
    if frequencies:
        options.setdefault("center_freq", frequencies[0][1])
    return resolve_recording_settings(measurements[0].recording, options | {"num_snapshots": 1}, warn)


def _list_fit_warnings(fit: ResponseFit, angles_deg: np.ndarray, is_calibrated: bool) -> list[str]:
    """List the signs of a mistake in the sweep, each with its remedy."""
    response, warnings = fit.response, []
    if fit.is_likely_mirrored:
        remedy = "add or drop --reverse-channels" if response.positions is None else "make x point to the right"
        warnings.append(
            "the bearings are mirrored: check that the angles run clockwise as seen from above, "
            f"and if they do, {remedy}, here and in the estimator"
        )
    mean_error = np.exp(1j * np.radians(fit.ideal_evaluation.errors_deg)).mean()
    bias_deg = np.angle(mean_error, deg=True)
    if abs(bias_deg) > _MAX_PLAUSIBLE_ERROR_DEG and abs(mean_error) > np.cos(np.radians(_MAX_PLAUSIBLE_ERROR_DEG)):
        warnings.append(
            f"all bearings are offset by about {bias_deg:.0f} degrees: check that your angle 0 is broadside to a "
            "line, the direction of a ring's element 0, or that of y in the positions"
        )
    diagonal = response.matrix.diagonal()
    shift_deg = np.abs(np.angle(diagonal * diagonal[0].conj(), deg=True)).max()
    if shift_deg > _MAX_ANTENNA_PHASE_DEG and not (is_calibrated or fit.is_likely_mirrored):
        warnings.append(
            f"the response shifts a channel by {shift_deg:.0f} degrees. If that is the receivers' phase, it changes "
            "when the radio restarts: record the calibrator's output, or give its file with --calibration"
        )
    num_angles, element_count = len(np.unique(angles_deg)), len(response.matrix)
    # Each leave-one-out fit needs more angles than antennas.
    if not response.has_correction and num_angles <= element_count + 1:
        warnings.append(
            f"{num_angles} angles are too few to fit the coupling of {element_count} antennas: "
            f"record {2 * element_count} or more"
        )
    if response.error_deg > _MAX_PLAUSIBLE_ERROR_DEG:
        warnings.append(
            f"errors of {response.error_deg:.0f} degrees RMS remain: "
            "check the array's size and that each angle matches "
            "its recording, record more angles, and move away from reflectors"
        )
    return warnings


def _format_fit_report(fit: ResponseFit, angles_deg: np.ndarray, names: list[str], output_path: Path) -> str:
    response = fit.response
    lines = ["Error in degrees. 'After' is from fits that left the angle out.", "   angle   before    after  recording"]
    for angle, ideal_error_deg, corrected_error_deg, name in zip(
        angles_deg, fit.ideal_evaluation.errors_deg, fit.corrected_evaluation.errors_deg, names, strict=True
    ):
        lines.append(f"{angle:8g} {ideal_error_deg:+8.2f} {corrected_error_deg:+8.2f}  {format_single_line(name)}")
    lines.append(f"     RMS {fit.ideal_evaluation.rms_error_deg:8.2f} {fit.corrected_evaluation.rms_error_deg:8.2f}")
    if response.has_correction:
        lines.append(
            f"The correction helps: the residual fraction of the signal power falls from "
            f"{fit.ideal_evaluation.mean_residual_fraction:.2%} to "
            f"{fit.corrected_evaluation.mean_residual_fraction:.2%}."
        )
    else:
        lines.append("A correction would not help significantly, so the file contains none and bearings are unchanged.")
    start_deg, stop_deg = response.sector_deg
    sector = (
        "all round"
        if stop_deg - start_deg == 360
        else f"from {start_deg:g} clockwise to {wrap_signed_deg(stop_deg):g} degrees"
    )
    lines.append(f"Wrote {format_single_line(str(output_path))}, for {response.format_description()}, {sector}.")
    return "\n".join(lines)
