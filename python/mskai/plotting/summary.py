"""Plot of transmissions: frequency against time, colored by bearing."""

import heapq
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..signals.monitoring import PASSBAND_FRACTION
from ..tracking.summary import LoggedRun, Transmission
from .figure import create_figure, escape_plot_text, save_figure

# Resource limit: only the longest transmissions are drawn.
_MAX_TRANSMISSIONS = 20_000
_SECONDS_PER_DAY = 86_400
_UNKNOWN_BEARING_COLOR = "0.45"
_UNMONITORED_GRAY = 0.72
# Resolution of the shading in time and frequency, about one cell for each two pixels.
_SHADING_COLUMN_COUNT, _SHADING_ROW_COUNT = 450, 400


class SummaryPlot:
    """Accumulates transmissions and plots the longest ones.

    Args:
        path: Output image, validated immediately by `create_figure`.
        title: Plot title.
    """

    def __init__(self, path: Path, title: str) -> None:
        self.figure = create_figure(path)
        self._path, self._title = path, title
        self._duration_heap: list[tuple[float, int, Transmission]] = []
        self._counter = itertools.count()

    def add_transmission(self, transmission: Transmission) -> None:
        """Add a transmission, and evict the shortest one if the limit is exceeded."""
        heapq.heappush(self._duration_heap, (transmission.duration_s or 0.0, next(self._counter), transmission))
        if len(self._duration_heap) > _MAX_TRANSMISSIONS:
            heapq.heappop(self._duration_heap)

    def save_figure(self, runs: Sequence[LoggedRun] = ()) -> None:
        """Draw the retained transmissions, shade what `runs` did not monitor, and write the file."""
        transmissions = [transmission for _, _, transmission in sorted(self._duration_heap, key=lambda entry: entry[1])]
        total_count = next(self._counter)
        axes = self.figure.subplots()
        if transmissions:
            self._draw_transmissions(axes, transmissions)
            _shade_unmonitored(axes, transmissions, runs)
        else:
            axes.text(0.5, 0.5, "No transmission", ha="center", transform=axes.transAxes)
        count_label = (
            f"the {len(transmissions)} longest of {total_count}"
            if total_count > len(transmissions)
            else str(total_count)
        )
        axes.set_title(
            f"{escape_plot_text(self._title)}: {count_label} transmission{'' if total_count == 1 else 's'}", loc="left"
        )
        save_figure(self.figure, self._path)

    def _draw_transmissions(self, axes: Any, transmissions: list[Transmission]) -> None:
        from matplotlib import cm, colors  # Optional dependency.

        starts, ends = _configure_time_axis(axes, transmissions)
        frequencies_mhz = np.array([transmission.freq_hz or 0.0 for transmission in transmissions]) / 1e6
        use_azimuth = 2 * sum(transmission.azimuth_deg is not None for transmission in transmissions) > len(
            transmissions
        )
        bearings_deg = np.array(
            [transmission.azimuth_deg if use_azimuth else transmission.angle_deg for transmission in transmissions],
            float,
        )
        min_bearing_deg = 0 if use_azimuth else -180
        color_scale = cm.ScalarMappable(
            colors.Normalize(min_bearing_deg, min_bearing_deg + 360), "hsv"
        )  # Cyclic colormap.
        line_colors = color_scale.to_rgba(bearings_deg)
        line_colors[np.isnan(bearings_deg)] = colors.to_rgba(_UNKNOWN_BEARING_COLOR)
        axes.hlines(frequencies_mhz, starts, ends, colors=line_colors, linewidth=6)
        axes.scatter(
            starts, frequencies_mhz, s=36, c=line_colors, marker="|", linewidths=2
        )  # Keeps short bursts visible.
        label = "Bearing from true north (degrees)" if use_azimuth else "Angle on the array (degrees)"
        self.figure.colorbar(color_scale, ax=axes, label=label, ticks=range(min_bearing_deg, min_bearing_deg + 361, 45))
        axes.ticklabel_format(axis="y", useOffset=False, style="plain")
        if np.ptp(frequencies_mhz) < 0.02:
            axes.set_ylim(frequencies_mhz.mean() - 0.02, frequencies_mhz.mean() + 0.02)
        axes.set_ylabel("Frequency (MHz)" if frequencies_mhz.any() else "Frequency (not known)")
        axes.set_axisbelow(True)
        axes.grid(alpha=0.3)


def _shade_unmonitored(axes: Any, transmissions: list[Transmission], runs: Sequence[LoggedRun]) -> None:
    """Extend the axes over all dwells, and shade each cell by the fraction of its time that was not monitored."""
    from matplotlib import dates, patches

    runs = [run for run in runs if run.history.sample_rate and run.history.rx_freq]
    has_dates = all(transmission.unix_time is not None for transmission in transmissions)
    if not runs or (any(run.start_unix_time is None for run in runs) if has_dates else len(runs) > 1):
        return  # The log has no tunings, or its runs have no common time axis.
    dwells_by_passband: dict[tuple[float, float], list[tuple[float, float]]] = {}
    for run in runs:
        origin, scale = 0.0, 1.0
        if has_dates:
            scale = 1 / _SECONDS_PER_DAY
            origin = dates.date2num(np.datetime64(0, "s")) + (run.start_unix_time or 0.0) * scale
        radius_hz = PASSBAND_FRACTION * run.history.sample_rate
        for tuning_hz, start_s, end_s in run.history.iter_dwells():
            passband_mhz = (tuning_hz - radius_hz) / 1e6, (tuning_hz + radius_hz) / 1e6
            dwells_by_passband.setdefault(passband_mhz, []).append((origin + start_s * scale, origin + end_s * scale))
    x_values = np.concatenate([axes.get_xlim(), *map(np.ravel, dwells_by_passband.values())])
    y_values = np.array(axes.get_ylim())
    if len(dwells_by_passband) > 1:
        y_values = np.append(y_values, list(dwells_by_passband))
    extent = x_values.min(), x_values.max(), y_values.min(), y_values.max()
    x_edges = np.linspace(*extent[:2], _SHADING_COLUMN_COUNT + 1)
    rows_mhz = np.linspace(*extent[2:], _SHADING_ROW_COUNT)
    fractions = np.zeros((_SHADING_ROW_COUNT, _SHADING_COLUMN_COUNT))
    for (low_mhz, high_mhz), dwells in dwells_by_passband.items():
        bounds = np.array(sorted(dwells))
        durations = bounds[:, 1] - bounds[:, 0]
        totals = np.column_stack([durations.cumsum() - durations, durations.cumsum()])
        monitored = np.diff(np.interp(x_edges, bounds.ravel(), totals.ravel())) / np.diff(x_edges)
        fractions[(low_mhz <= rows_mhz) & (rows_mhz <= high_mhz)] += monitored
    # The square root separates a frequency that is monitored briefly in each sweep from one that never is.
    grays = _UNMONITORED_GRAY + (1 - _UNMONITORED_GRAY) * np.sqrt(fractions.clip(0, 1))
    axes.imshow(grays, "gray", vmin=0, vmax=1, extent=extent, origin="lower", aspect="auto", zorder=0)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    handles = [
        patches.Patch(facecolor=color, edgecolor="0.3", label=label)
        for color, label in (("white", "Monitored"), (str(_UNMONITORED_GRAY), "Not monitored"))
    ]
    axes.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncol=2, frameon=False, borderaxespad=0)


def _configure_time_axis(axes: Any, transmissions: list[Transmission]) -> tuple[np.ndarray, np.ndarray]:
    """Label the x axis with UTC, elapsed time or the row number, and return the start and end coordinates."""
    from matplotlib import dates

    durations_s = np.array([transmission.duration_s or 0.0 for transmission in transmissions])
    if all(transmission.unix_time is not None for transmission in transmissions):
        starts = (
            dates.date2num(np.datetime64(0, "s"))
            + np.array([transmission.unix_time for transmission in transmissions]) / _SECONDS_PER_DAY
        )
        locator = dates.AutoDateLocator()
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        axes.set_xlabel("Time (UTC)")
        ends = starts + durations_s / _SECONDS_PER_DAY
        margin = max(0.03 * (ends.max() - starts.min()), 3 / _SECONDS_PER_DAY)
        axes.set_xlim(starts.min() - margin, ends.max() + margin)
        return starts, ends
    if all(transmission.start_s is not None for transmission in transmissions):
        starts = np.array([transmission.start_s for transmission in transmissions])
        axes.set_xlabel("Time (s)")
        return starts, starts + durations_s
    axes.set_xlabel("Row of the summary")
    starts = np.arange(1.0, len(transmissions) + 1)
    return starts, starts
