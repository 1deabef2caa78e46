"""Figure creation and saving, and the error plot of `mskai fit-response`."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays.response_fit import ResponseFit
from ..io.output_file import validate_output_path, write_atomically

_IMAGE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def create_figure(path: Path) -> Any:
    """Validate the output path and create a Matplotlib figure, so that errors appear before a long run.

    Raises:
        ValueError: `path` has an unsupported suffix, is not writable, or holds a file of another type.
        ImportError: Matplotlib is not installed.
    """
    if path.suffix.lower() not in _IMAGE_SUFFIXES:
        raise ValueError(f"the name of the plot, {path}, must end in one of {', '.join(_IMAGE_SUFFIXES)}")
    if not path.parent.is_dir():
        raise ValueError(f"the directory of the plot, {path.parent}, does not exist")
    validate_output_path(path, path.suffix.lower()[1:], "--plot")
    from matplotlib.figure import Figure  # Optional dependency.

    return Figure(figsize=(9, 4.5), dpi=120, layout="constrained")


def escape_plot_text(text: str) -> str:
    """Escape dollar signs, which start Matplotlib's math mode, and replace characters that cannot be encoded."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def save_figure(figure: Any, path: Path) -> None:
    """Write `figure` atomically to `path`, without warnings about missing glyphs."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The title may contain characters that the font does not have.
        figure.savefig(image, format=path.suffix.lower()[1:])
    write_atomically(path, image.getvalue())


class ResponsePlot:
    """Plot of the bearing errors of a sweep before and after the response correction.

    Args:
        path: Output image, validated immediately by `create_figure`.
    """

    def __init__(self, path: Path) -> None:
        self.figure = create_figure(path)
        self._path = path

    def save_figure(self, fit: ResponseFit, angles_deg: np.ndarray) -> None:
        """Plot the errors of `fit` against the true angles `angles_deg`, shape (K,), and write the file."""
        axes = self.figure.subplots()
        axes.axhline(0, color="black", linewidth=0.8)
        corrected_label = (
            "After, on angles left out of the fit" if fit.response.has_correction else "With a correction (not kept)"
        )
        order = angles_deg.argsort()
        for evaluation, label, style in (
            (fit.ideal_evaluation, "Before", "C1s--"),
            (fit.corrected_evaluation, corrected_label, "C0o-"),
        ):
            label += f": {evaluation.rms_error_deg:.2f}° RMS"
            axes.plot(angles_deg[order], evaluation.errors_deg[order], style, label=label, markersize=4, linewidth=1)
        axes.set(xlabel="Transmitter's angle (degrees)", ylabel="Bearing's error (degrees)")
        self.figure.suptitle(f"Response of {fit.response.format_description()}")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncol=2, frameon=False, borderaxespad=0)
        axes.grid(alpha=0.3)
        save_figure(self.figure, self._path)
