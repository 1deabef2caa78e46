"""Plot of bearings against time, with optional frequency, elevation and spectrum panels, in bounded memory."""

from collections import defaultdict
from collections.abc import Callable
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..messages.reports import BearingReport, FieldOfView, StatusReport
from .figure import create_figure, escape_plot_text, save_figure

# Resource limit: points per series, above which the series is decimated.
MAX_PLOT_POINTS = 10_000
PRIMARY_KIND, MULTIPATH_KIND, UNUSABLE_KIND = "bearing", "echo", "unusable bearing"
_UNUSABLE_COLOR, _BACKGROUND_COLOR = "C1", "0.7"
_SIGNAL_COLORS = ("C0", "C2", "C3", "C4", "C9", "C5", "C6", "C8")
# Display choice: more labels would overlap.
_MAX_TRACK_LABELS = 24
# Marker style by point kind, in drawing order.
_MARKER_STYLES: dict[str, dict[str, Any]] = {
    UNUSABLE_KIND: {"marker": "x", "markersize": 4, "markeredgewidth": 0.8},
    MULTIPATH_KIND: {"marker": "o", "markersize": 3.5, "markerfacecolor": "none", "markeredgewidth": 0.6, "alpha": 0.6},
    PRIMARY_KIND: {"marker": ".", "markersize": 4},
}
# Display choice: dynamic range of the spectrum panel.
_SPECTRUM_RANGE_DB = 40


class BearingPlotPoint(NamedTuple):
    """One source of a report. Angles are in degrees, and `time` is in seconds or samples.

    `kind` is `PRIMARY_KIND`, `MULTIPATH_KIND` or `UNUSABLE_KIND`.
    """

    time: float
    angle: float
    uncertainty: float
    elevation: float | None
    elevation_uncertainty: float
    kind: str
    freq_hz: float | None
    bandwidth_hz: float
    track_id: int | None


def create_plot_point(time: float, report: BearingReport, source_index: int) -> BearingPlotPoint:
    """Return the plot point of source `source_index` of `report`."""
    return BearingPlotPoint(
        time=time,
        angle=report.angles_deg[source_index],
        uncertainty=report.uncertainty_deg[source_index],
        elevation=report.elevation_deg[source_index] if report.elevation_deg else None,
        elevation_uncertainty=report.elevation_uncertainty_deg[source_index]
        if report.elevation_uncertainty_deg
        else 0.0,
        kind=MULTIPATH_KIND
        if report.is_multipath(source_index)
        else PRIMARY_KIND
        if report.is_primary(source_index)
        else UNUSABLE_KIND,
        freq_hz=report.freq_hz,
        bandwidth_hz=report.bandwidth_hz or 0,
        track_id=report.track_id,
    )


class DecimatedPointSeries:
    """Bounded point buffer that keeps all points of every `stride`-th time value, to decimate all signals equally."""

    def __init__(self) -> None:
        self.stride = 1
        self._indexed_points: list[tuple[int, BearingPlotPoint]] = []
        self._time_index, self._time = -1, float("nan")

    def add_point(self, point: BearingPlotPoint) -> None:
        """Add a point, and double `stride` if the buffer exceeds `MAX_PLOT_POINTS`."""
        if point.time != self._time:
            self._time_index, self._time = self._time_index + 1, point.time
        if self._time_index % self.stride == 0:
            self._indexed_points.append((self._time_index, point))
        if len(self._indexed_points) > MAX_PLOT_POINTS and self._time_index >= self.stride:
            self.stride *= 2
            self._indexed_points = [
                (time_index, point) for time_index, point in self._indexed_points if time_index % self.stride == 0
            ]

    @property
    def points(self) -> list[BearingPlotPoint]:
        """Retained points, in insertion order."""
        return [point for _, point in self._indexed_points]


_PointGroups = dict[tuple[str, str], list[BearingPlotPoint]]  # Keyed by (kind, color).


class BearingPlot:
    """Accumulates reports and plots their bearings against time.

    Args:
        path: Output image, validated immediately by `create_figure`.
        title: Plot title.
    """

    def __init__(self, path: Path, title: str) -> None:
        self.figure = create_figure(path)
        self._path, self._title, self._field_of_view = path, title, FieldOfView()
        self._frame_series, self._track_series = DecimatedPointSeries(), DecimatedPointSeries()
        self._end_time, self._is_time_in_seconds = 0.0, False

    def add_report(self, report: BearingReport | StatusReport) -> None:
        """Add a frame or track report. A status report only extends the time axis."""
        self._is_time_in_seconds = report.elapsed_s is not None
        time = report.offset if report.elapsed_s is None else report.elapsed_s
        self._end_time = max(self._end_time, time)
        if report.track_id is None:
            self._field_of_view = FieldOfView.from_report(report)
        if isinstance(report, BearingReport):
            series = self._frame_series if report.track_id is None else self._track_series
            for source_index in range(len(report.angles_deg)):
                series.add_point(create_plot_point(time, report, source_index))

    def save_figure(self, spectrum: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        """Draw the accumulated reports and write the file.

        Args:
            spectrum: Angles in degrees and power in dB, both of shape (G,), for a spatial spectrum panel.
        """
        frames, tracks = self._frame_series.points, self._track_series.points
        colors = _assign_frequency_colors(frames + tracks)
        has_elevation = any(point.elevation is not None for point in frames)
        widths = [5] + [2] * bool(colors) + [1.5] * bool(spectrum)
        heights = [5, 2] if has_elevation else [1]
        grid = self.figure.add_gridspec(len(heights), len(widths), width_ratios=widths, height_ratios=heights)
        axes = self.figure.add_subplot(grid[0, 0])
        side_panels = [self.figure.add_subplot(grid[0, column], sharey=axes) for column in range(1, len(widths))]
        for side in side_panels:
            side.tick_params(labelleft=False)

        groups = (
            _group_points(frames, {}, _BACKGROUND_COLOR) if tracks else _group_points(frames, colors, _SIGNAL_COLORS[0])
        )
        _draw_frames(axes, groups, attrgetter("time", "angle", "uncertainty"))
        _draw_tracks(axes, tracks, colors)
        if colors:
            _draw_frequencies(side_panels[0], frames, colors)
        if spectrum:
            _draw_spectrum(side_panels[-1], *spectrum)
        bottom_axes = axes
        if has_elevation:
            axes.tick_params(labelbottom=False)
            bottom_axes = self.figure.add_subplot(grid[1, 0], sharex=axes, ylabel="Elevation (degrees)")
            _draw_frames(bottom_axes, groups, attrgetter("time", "elevation", "elevation_uncertainty"))
            bottom_axes.set_ylim(-90 if any((point.elevation or 0) < 0 for point in frames) else 0, 90)
        decimation_note = (
            f" (one frame in {self._frame_series.stride} is shown)" if self._frame_series.stride > 1 else ""
        )
        bottom_axes.set_xlabel(("Time (s)" if self._is_time_in_seconds else "Sample") + decimation_note)
        self._decorate_axes(axes, {point.kind for point in frames}, bool(tracks))
        save_figure(self.figure, self._path)

    def _decorate_axes(self, axes: Any, kinds: set[str], has_tracks: bool) -> None:
        """Add the legend, title, limits and grid."""
        legend_handles = axes.plot([], [], "-", color="0.3", label="track") if has_tracks else []
        for kind in filter(kinds.__contains__, reversed(_MARKER_STYLES)):
            color = _UNUSABLE_COLOR if kind == UNUSABLE_KIND else _BACKGROUND_COLOR if has_tracks else "0.3"
            label = "bearing ± uncertainty" if kind == PRIMARY_KIND else kind
            legend_handles += axes.plot([], [], linestyle="", color=color, label=label, **_MARKER_STYLES[kind])
        if legend_handles:
            placement = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
            axes.legend(handles=legend_handles, ncol=4, frameon=False, handletextpad=0.4, **placement).set_in_layout(
                False
            )
        else:
            axes.text(0.5, 0.55, "No frame gave a bearing", ha="center", transform=axes.transAxes)
        axes.update_datalim([(0, 0), (self._end_time, 0)])
        axes.autoscale_view()
        center_deg, half_span_deg, tick_step_deg = (
            (0.0, 180, 45) if self._field_of_view.has_full_azimuth else (self._field_of_view.broadside_deg, 90, 30)
        )
        axes.set(ylabel="Bearing (degrees)", yticks=range(-360, 361, tick_step_deg))
        axes.set_ylim(center_deg - half_span_deg, center_deg + half_span_deg)
        axes.set_title(escape_plot_text(self._title), loc="left", pad=22)
        for panel in self.figure.axes:
            panel.grid(alpha=0.3)


def _assign_frequency_colors(points: list[BearingPlotPoint]) -> dict[float | None, str]:
    """Map frequencies to colors. Those within half a bandwidth get one color, since detected centers vary."""
    bandwidths_hz = {point.freq_hz: point.bandwidth_hz for point in points if point.freq_hz is not None}
    colors: dict[float | None, str] = {}
    signal_index, previous_freq_hz = -1, None
    for freq_hz in sorted(bandwidths_hz):
        signal_index += (
            previous_freq_hz is None
            or freq_hz - previous_freq_hz > min(bandwidths_hz[freq_hz], bandwidths_hz[previous_freq_hz]) / 2
        )
        colors[freq_hz], previous_freq_hz = _SIGNAL_COLORS[signal_index % len(_SIGNAL_COLORS)], freq_hz
    return colors


def _group_points(points: list[BearingPlotPoint], colors: dict[float | None, str], default_color: str) -> _PointGroups:
    """Group points by (kind, color), in drawing order."""
    groups = defaultdict(list)
    for point in sorted(points, key=lambda point: list(_MARKER_STYLES).index(point.kind)):
        color = _UNUSABLE_COLOR if point.kind == UNUSABLE_KIND else colors.get(point.freq_hz, default_color)
        groups[point.kind, color].append(point)
    return groups


def _draw_frames(
    axes: Any, groups: _PointGroups, get_coordinates: Callable[[BearingPlotPoint], tuple[Any, ...]]
) -> None:
    """Draw markers and error bars. `get_coordinates` returns the (x, y, y error) of a point."""
    for (kind, color), points in groups.items():
        x_values, y_values, errors = np.array(list(map(get_coordinates, points)), float).T
        axes.plot(x_values, y_values, linestyle="", color=color, label=kind, clip_on=False, **_MARKER_STYLES[kind])
        if kind == PRIMARY_KIND:  # The uncertainty of echoes and unusable bearings is not reliable.
            errors = np.minimum(np.nan_to_num(errors), 360)
            axes.vlines(x_values, y_values - errors, y_values + errors, color=color, linewidth=0.8, alpha=0.3, zorder=1)


def _draw_spectrum(axes: Any, angles_deg: np.ndarray, power_db: np.ndarray) -> None:
    floor_db = max(power_db.min(), -_SPECTRUM_RANGE_DB) - 1
    axes.plot(power_db, angles_deg, color="0.3", linewidth=1, label="spectrum")
    axes.fill_betweenx(angles_deg, floor_db, power_db, color="0.3", alpha=0.15, linewidth=0)
    axes.set(xlim=(floor_db, 1), xlabel="Mean Capon\nspectrum (dB)")


def _draw_frequencies(axes: Any, points: list[BearingPlotPoint], colors: dict[float | None, str]) -> None:
    """Draw bearing against frequency. This panel is also the color key of the time panel."""
    max_freq_hz = max(abs(freq_hz or 0) for freq_hz in colors)
    unit_hz, unit_name = (1e6, "MHz") if max_freq_hz >= 2e6 else (1e3, "kHz")
    groups = _group_points(points, colors, _SIGNAL_COLORS[0])
    _draw_frames(axes, groups, lambda point: ((point.freq_hz or 0) / unit_hz, point.angle, 0))
    edges = [((point.freq_hz or 0) + side * point.bandwidth_hz) / unit_hz for point in points for side in (-0.5, 0.5)]
    axes.update_datalim([(min(edges), 0), (max(edges), 0)])
    axes.autoscale_view()
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    axes.locator_params(axis="x", nbins=3)
    axes.set_xlabel(f"Frequency ({unit_name})")


def _draw_tracks(axes: Any, points: list[BearingPlotPoint], colors: dict[float | None, str]) -> None:
    tracks = defaultdict(list)
    for point in points:
        tracks[point.track_id].append(point)
    for index, (track_id, track_points) in enumerate(tracks.items()):
        color = colors.get(track_points[0].freq_hz, _SIGNAL_COLORS[index % len(_SIGNAL_COLORS)])
        values = np.array([point[:3] for point in track_points])
        # NaN breaks the line where the bearing wraps at 180 degrees.
        wrap_indices = np.flatnonzero(np.abs(np.diff(values[:, 1])) > 180) + 1
        times, angles, errors = np.insert(values, wrap_indices, np.nan, axis=0).T
        axes.plot(
            times, angles, "-" if len(track_points) > 1 else "_", color=color, label=f"track {track_id}", zorder=3
        )
        axes.fill_between(times, angles - errors, angles + errors, color=color, alpha=0.2, linewidth=0)
        if len(tracks) <= _MAX_TRACK_LABELS:
            placement = {"xytext": (0, 5), "textcoords": "offset points"}
            axes.annotate(f"#{track_id}", (times[0], angles[0]), color=color, fontsize="small", **placement)
