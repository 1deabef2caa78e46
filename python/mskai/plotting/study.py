"""Figures for the experiments of `study.experiments`."""

import textwrap
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import cm, colormaps, colors, ticker
from matplotlib.figure import Figure

from ..study.experiments import MU_GRID, SEARCH_STEP_DEG, TIMING_SNR_DB, ExperimentRow
from ..study.scene import CORRELATED, REFINED_METHOD, StudyScene

_EMPHASIS_STYLE = {"linewidth": 2.4, "zorder": 3}
_METHOD_STYLES: dict[str, dict[str, Any]] = {
    REFINED_METHOD: {"label": "Refined, forward-backward", "color": "#0072b2", "marker": "D", **_EMPHASIS_STYLE},
    "ms-kai-esprit": {"label": "MS-KAI-ESPRIT", "color": "#d62728", "marker": "o", **_EMPHASIS_STYLE},
    "esprit": {"label": "ESPRIT", "color": "#444444", "marker": "s"},
    "iesprit": {"label": "IESPRIT", "color": "#e69f00", "marker": "^"},
    "ts-esprit": {"label": "TS-ESPRIT", "color": "#9467bd", "marker": "v"},
    "root-music": {"label": "root-MUSIC", "color": "#009e73", "marker": "P"},
    "music": {"label": "MUSIC", "color": "#56b4e9", "marker": "X"},
    "cg": {"label": "CG", "color": "#8c564b", "marker": "<", "linestyle": ":"},
    "avf": {"label": "AVF", "color": "#cc79a7", "marker": ">", "linestyle": ":"},
}
_CRB_STYLE = {"label": "Cramér-Rao bound", "color": "black", "linestyle": "--", "zorder": 4}
_SNR_LABEL = "SNR per source and element (dB)"
_RMSE_LABEL = "RMSE (dB): 10 log$_{10}$(RMSE / 1°)"
_CUSTOM_COLORS = ("#e6007e", "#7a8b00", "#00a6a6", "#1b1464")
_UNREFINED_NOTE = "On this array these steps are biased, and the estimator refines their result"


def plot_accuracy(scene: StudyScene, rows: list[ExperimentRow]) -> Figure:
    """Plot the probability of resolution and the RMSE against SNR, from `run_accuracy_experiment`."""
    caveat = f"{scene.method_note}, so their curves may hide each other"
    figure, panels = _create_panel_grid(
        scene, "Probability of resolution", _RMSE_LABEL, xlabel=_SNR_LABEL, caveat=caveat
    )
    for correlation_mode, (upper_axes, lower_axes) in panels.items():
        for method, style in _get_estimator_styles(scene).items():
            selected_rows = _filter_rows(rows, sources=correlation_mode, method=method)
            _plot_columns(upper_axes, selected_rows, "snr_db", "resolved", style)
            _plot_columns(lower_axes, selected_rows, "snr_db", "rmse_db", style)
        _plot_columns(lower_axes, selected_rows, "snr_db", "bound_db", _CRB_STYLE)
        upper_axes.set_ylim(-0.03, 1.03)
    _add_legend(figure, lower_axes)
    return figure


def plot_iterations(scene: StudyScene, rows: list[ExperimentRow]) -> Figure:
    """Plot the RMSE against SNR, absolute and relative to ESPRIT, from `run_iterations_experiment`."""
    figure, panels = _create_panel_grid(
        scene, _RMSE_LABEL, "RMSE relative to ESPRIT's", xlabel=_SNR_LABEL, caveat=_UNREFINED_NOTE
    )
    iteration_colors = colormaps["plasma"](np.linspace(0.85, 0.1, scene.num_sources))
    styles = [_METHOD_STYLES["esprit"]]
    # Limit the legend to about ten iterations, including the last.
    stride = 1 + scene.num_sources // 10
    labeled_indices = range(scene.num_sources, 0, -stride)
    for iteration, color in enumerate(iteration_colors, 1):
        styles.append(
            {"label": f"Iteration {iteration}" if iteration in labeled_indices else None, "color": color, "marker": "o"}
        )
    for correlation_mode, (upper_axes, lower_axes) in panels.items():
        esprit_rows = _filter_rows(rows, sources=correlation_mode, iteration=0)
        for iteration, style in enumerate(styles):
            selected_rows = _filter_rows(rows, sources=correlation_mode, iteration=iteration)
            ratios = [
                row | {"ratio": row["rmse_deg"] / esprit_row["rmse_deg"]}
                for row, esprit_row in zip(selected_rows, esprit_rows, strict=True)
            ]
            _plot_columns(upper_axes, selected_rows, "snr_db", "rmse_db", style)
            _plot_columns(lower_axes, ratios, "snr_db", "ratio", style)
        _plot_columns(upper_axes, esprit_rows, "snr_db", "bound_db", _CRB_STYLE)
    _add_legend(figure, upper_axes)
    return figure


def plot_covariance(scene: StudyScene, rows: list[ExperimentRow]) -> Figure:
    """Plot the MSE of the corrected covariance against mu for each SNR, from `run_covariance_experiment`."""
    ylabel = "Covariance MSE relative to $\\mu$ = 0"
    figure, panels = _create_panel_grid(scene, ylabel, xlabel="$\\mu$", caveat=_UNREFINED_NOTE, sharey=False)
    snr_count = len(scene.snr_db)
    palette = colormaps["viridis"](np.linspace(0, 1, snr_count))
    color_scale = cm.ScalarMappable(colors.Normalize(-0.5, snr_count - 0.5), colors.ListedColormap(palette))
    for correlation_mode, (axes,) in panels.items():
        axes.axhline(1, color="black", linewidth=0.8)
        for index, snr_db in enumerate(scene.snr_db):
            _plot_columns(
                axes,
                _filter_rows(rows, sources=correlation_mode, snr_db=snr_db),
                "mu",
                "relative_mse",
                {"c": palette[index]},
            )
    colorbar = figure.colorbar(color_scale, ax=figure.axes, label="SNR (dB)")
    labeled_indices = range(0, snr_count, 1 + snr_count // 16)
    colorbar.set_ticks(labeled_indices, labels=[f"{scene.snr_db[index]:g}" for index in labeled_indices])
    return figure


def plot_cost(scene: StudyScene, rows: list[ExperimentRow]) -> Figure:
    """Plot multiplication counts and measured times against the element count, from `run_cost_experiment`."""
    figure = _create_titled_figure(
        f"N = {rows[0]['num_snapshots']}, P = {scene.num_sources}, {len(MU_GRID)} values of $\\mu$", 1
    )
    count_axes, time_axes = figure.subplots(1, 2, sharex=True)
    for method, style in _get_estimator_styles(scene).items():
        selected_rows = [row | {"ms": 1000 * row["seconds"]} for row in _filter_rows(rows, method=method)]
        _plot_columns(time_axes, selected_rows, "num_channels", "ms", style)
        if selected_rows[0]["multiplications"]:
            _plot_columns(count_axes, selected_rows, "num_channels", "multiplications", style)
    count_axes.set(title=f"The paper's counts (scans in {SEARCH_STEP_DEG}° steps)", ylabel="Multiplications per frame")
    count_axes.set_yscale("log")
    time_axes.set(title=f"Measured in batches at {TIMING_SNR_DB} dB", ylabel="Milliseconds per frame")
    _set_log_scale(time_axes)
    for axes in count_axes, time_axes:
        axes.set_xlabel("Elements, M")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    _add_legend(figure, time_axes)
    return figure


def _get_estimator_styles(scene: StudyScene) -> dict[str, dict[str, Any]]:
    custom_styles = {
        name: {"label": f" {name}", "color": color, "marker": "*", "markersize": 8, **_EMPHASIS_STYLE}
        for name, color in zip(scene.custom_estimators, cycle(_CUSTOM_COLORS))
    }  # The space keeps a name that starts with an underscore in the legend.
    return {method: _METHOD_STYLES[method] for method in scene.methods} | custom_styles


def _create_titled_figure(title: str, row_count: int) -> Figure:
    figure = Figure(figsize=(11, 1.4 + 3.1 * row_count), dpi=100, layout="constrained")
    figure.suptitle(title)
    return figure


def _create_panel_grid(
    scene: StudyScene, *ylabels: str, xlabel: str, caveat: str, sharey: Any = "row"
) -> tuple[Figure, dict[str, Any]]:
    """Create a figure with one row of axes per y label and one column per correlation mode.

    `caveat` is appended to the title if the array is not a ULA. Returns the figure and each mode's column of axes.
    """
    angles = textwrap.shorten(", ".join(f"{angle:g}°" for angle in scene.angles_deg), 50, placeholder=" ...")
    geometry_label = "Array" if scene.positions else scene.geometry.capitalize()
    size_label = "given positions" if scene.positions else f"spacing {scene.spacing:g} λ"
    title = (
        f"{geometry_label} of M = {scene.num_channels}, N = {scene.num_snapshots}, {size_label}, "
        f"source{'s' * (scene.num_sources > 1)} at {angles}; {scene.trials} trials"
    )
    if scene.method_note:
        title += f"\n{caveat}"
    figure = _create_titled_figure(title, len(ylabels))
    grid = figure.subplots(len(ylabels), len(scene.correlation_modes), sharex=True, sharey=sharey, squeeze=False)
    correlation = "the paper's matrix" if scene.correlation is None else f"coefficient {scene.correlation:g}"
    for correlation_mode, column in zip(scene.correlation_modes, grid.T, strict=True):
        if scene.num_sources > 1:
            column[0].set_title(f"Correlated: {correlation}" if correlation_mode == CORRELATED else "Uncorrelated")
        column[-1].set_xlabel(xlabel)
    for label, row in zip(ylabels, grid, strict=True):
        row[0].set_ylabel(label)
    for axes in grid.flat:
        axes.grid(alpha=0.3)
    return figure, dict(zip(scene.correlation_modes, grid.T, strict=True))


def _filter_rows(rows: list[ExperimentRow], **criteria: Any) -> list[ExperimentRow]:
    return [row for row in rows if criteria.items() <= row.items()]


def _plot_columns(axes: Any, rows: list[ExperimentRow], x_column: str, y_column: str, style: dict[str, Any]) -> None:
    defaults = {"linewidth": 1.2, "markersize": 4.5, "marker": "" if len(rows) > 1 else "_"}
    axes.plot([row[x_column] for row in rows], [row[y_column] for row in rows], **defaults | style)


def _set_log_scale(axes: Any) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 200 * low:
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")


def _add_legend(figure: Figure, source_axes: Any) -> None:
    """Add the legend beside the top row of axes. Figure legends get layout space only from Matplotlib 3.7."""
    corner_axes = figure.axes[source_axes.get_gridspec().ncols - 1]
    corner_axes.legend(*source_axes.get_legend_handles_labels(), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
