"""The display's Cartesian plots: bearing against time, and bearing against frequency."""

import math
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .binding import QColor, QFontMetricsF, QImage, QLineF, QPainter, QPen, QPointF, QRectF, Qt
from .history import FIRST_TRACK_COLOR_CODE, TIME_SLOT_COUNT, UNTRACKED_COLOR_CODE, HistoryPoints, HistoryTrace
from .markers import BearingMarker
from .model import DisplayLayout
from .scales import COVERAGE_FACTOR, MINUS_SIGN, AngleScale, FrequencyScale
from .style import ALIGN_LEFT, ALIGN_RIGHT, Theme, apply_alpha, draw_text

_TIME_UNITS = ((86_400, "d"), (3600, "h"), (60, "min"), (1, "s"))
_TIME_STEPS_S = (0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21_600, 43_200, 86_400)
# Opacity of each pixel, from 0 to 15. The shapes differ so that colour is not the only indication of a flag.
_DOT_SPRITE = np.array([[7, 14, 7], [14, 15, 14], [7, 14, 7]], np.uint8)
_CROSS_SPRITE = (15 * np.maximum(np.eye(5), np.eye(5)[::-1])).astype(np.uint8)
# Empirical layout.
_MIN_FAULT_WIDTH_PX = 3  # a narrower bar looks like a grid line
LEGEND_HEIGHT_LINES = 1.4

_Angles = TypeVar("_Angles", float, NDArray[np.float64])


class BearingAxes:
    """Axes with the bearing on the vertical axis. `plot_rect` is the data area within `box`."""

    def __init__(self, box: QRectF, theme: Theme, scale: AngleScale) -> None:
        self._box, self._theme, self._scale = box, theme, scale
        line_px = theme.line_height_px
        self.plot_rect = QRectF(box.adjusted(3.2 * line_px, 0.6 * line_px, -1.1 * line_px, -1.8 * line_px).toRect())

    def compute_y_offset_px(self, angle_deg: _Angles) -> _Angles:
        """Convert angles to pixels below the top of `plot_rect`."""
        return (self._scale.max_deg - angle_deg) * (
            self.plot_rect.height() / (self._scale.max_deg - self._scale.min_deg)
        )

    def paint(self, painter: QPainter, ticks: Iterable[tuple[float, str]]) -> None:
        """Paint the background, the grid and the labels. Each of `ticks` is a fraction of the width and a label."""
        theme, scale, area, line_px = self._theme, self._scale, self.plot_rect, self._theme.line_height_px
        painter.fillRect(area, theme.plot_background_color)
        painter.setFont(theme.create_font(0.95))
        min_step = 1.6 * line_px * (scale.max_deg - scale.min_deg) / max(area.height(), 1)
        step = next((step for step in (30, 45, 90) if step >= min_step), 180)
        for angle_deg in range(scale.min_deg, scale.max_deg + 1, step):
            y = round(area.top() + self.compute_y_offset_px(float(angle_deg))) + 0.5
            painter.setPen(QPen(theme.outline_color if angle_deg == 0 else theme.grid_color, 1))
            painter.drawLine(QLineF(area.left(), y, area.right(), y))
            painter.setPen(theme.muted_color)
            draw_text(painter, QPointF(area.left() - 0.4 * line_px, y), scale.format_tick(angle_deg), ALIGN_RIGHT)
        for fraction, text in ticks:
            x = round(area.left() + fraction * area.width()) + 0.5
            painter.setPen(QPen(theme.grid_color, 1))
            painter.drawLine(QLineF(x, area.top(), x, area.bottom()))
            painter.setPen(theme.muted_color)
            max_x = self._box.right() - QFontMetricsF(painter.font()).horizontalAdvance(text) / 2 - 1
            draw_text(painter, QPointF(min(x, max_x), area.bottom() + line_px), text)
        painter.setPen(QPen(theme.outline_color, 1))
        painter.drawRect(area.translated(0.5, 0.5))


class TimePlot:
    """Bearing against time over the last `span_s` seconds, with the current time at the right edge."""

    def __init__(self, box: QRectF, theme: Theme, layout: DisplayLayout, span_s: float) -> None:
        self._theme, self._layout, self._span_s = theme, layout, span_s
        self._axes = BearingAxes(
            box.adjusted(0, 0, 0, -LEGEND_HEIGHT_LINES * theme.line_height_px), theme, layout.angle_scale
        )
        self._usable_colors = [theme.untracked_color, *theme.track_colors]  # indexed by colour code - 1

    def paint_scale(self, painter: QPainter) -> None:
        """Paint the axes and the legend."""
        min_step = self._span_s * 4.5 * self._theme.line_height_px / max(self._axes.plot_rect.width(), 1)
        step = next((step for step in _TIME_STEPS_S if step >= min_step), self._span_s)
        unit_s, unit = next(((size, name) for size, name in _TIME_UNITS if step % size == 0), _TIME_UNITS[-1])
        ages_s = [index * step for index in range(int(self._span_s / step + 1e-9) + 1)]
        ticks = [
            (1 - age_s / self._span_s, f"{MINUS_SIGN}{age_s / unit_s:g} {unit}" if age_s else "now") for age_s in ages_s
        ]
        self._axes.paint(painter, ticks)
        self._paint_legend(painter)

    def paint_trace(self, painter: QPainter, trace: HistoryTrace) -> None:
        """Paint the faults, the flagged bearings and the usable bearings of `trace`, in that order."""
        area = self._axes.plot_rect
        width, height = int(area.width()), int(area.height())
        if width < 1 or height < 1:
            return
        # Rounding absolute slot positions scrolls all points together, which prevents jitter between them.
        edges = (trace.last_slot_index + np.arange(1 - TIME_SLOT_COUNT, 2, dtype=np.int64)) * width // TIME_SLOT_COUNT
        edges -= edges[0]
        starts, ends = np.flatnonzero(np.diff(trace.fault_mask, prepend=False, append=False)).reshape(-1, 2).T
        for left, right in zip(map(int, edges[starts]), map(int, edges[ends]), strict=True):
            bar_width = max(right - left, _MIN_FAULT_WIDTH_PX)
            painter.fillRect(
                QRectF(area.left() + right - bar_width, area.top(), bar_width, height), self._get_fault_color()
            )
        self._paint_points(
            painter, trace.flagged_points, edges, _CROSS_SPRITE, [self._theme.flagged_color] * len(self._usable_colors)
        )
        self._paint_points(painter, trace.usable_points, edges, _DOT_SPRITE, self._usable_colors)

    def _paint_points(
        self,
        painter: QPainter,
        points: HistoryPoints,
        edges: NDArray[np.int64],
        sprite: NDArray[np.uint8],
        colors: list[QColor],
    ) -> None:
        if not points.slot_indices.size:
            return
        rows = np.rint(self._axes.compute_y_offset_px(points.angles_deg)).astype(int)
        columns = edges[points.slot_indices + 1]
        top, left = int(rows.min()), int(columns.min())
        centres = np.zeros((rows.max() - top + 1, columns.max() - left + 1), np.uint8)
        is_untracked = points.color_codes == UNTRACKED_COLOR_CODE
        for mask in is_untracked, ~is_untracked:  # tracks are drawn on top
            centres[rows[mask] - top, columns[mask] - left] = points.color_codes[mask]
        _draw_sprites(painter, self._axes.plot_rect.topLeft() + QPointF(left, top), centres, sprite, colors)

    def _get_fault_color(self) -> QColor:
        return apply_alpha(self._theme.foreground_color, 0.16)

    def _paint_legend(self, painter: QPainter) -> None:
        theme, area, line_px = self._theme, self._axes.plot_rect, self._theme.line_height_px
        painter.setFont(theme.create_font(0.85))
        painter.setPen(theme.muted_color)
        entries = [
            ("bearing", _DOT_SPRITE, [UNTRACKED_COLOR_CODE, 0, 0, 0, 0, 0, UNTRACKED_COLOR_CODE], self._usable_colors)
        ]
        if self._layout.has_tracks:
            entries = [
                ("tracks", _DOT_SPRITE, [FIRST_TRACK_COLOR_CODE + step // 3 for step in range(9)], self._usable_colors)
            ]
        entries.append(
            (
                "not usable",
                _CROSS_SPRITE,
                [UNTRACKED_COLOR_CODE, 0, 0, 0, 0, 0, UNTRACKED_COLOR_CODE],
                [theme.flagged_color],
            )
        )
        x = area.left() + (0.3 if area.width() > 15 * line_px else -2.5) * line_px
        y = math.floor(area.bottom() + 2.5 * line_px)
        for text, sprite, color_codes, colors in entries:
            _draw_sprites(painter, QPointF(round(x), y), np.array([color_codes], np.uint8), sprite, colors)
            x += 2 * line_px + draw_text(painter, QPointF(x + line_px, y), text, ALIGN_LEFT)
        painter.fillRect(QRectF(x, y - 0.35 * line_px, 0.6 * line_px, 0.7 * line_px), self._get_fault_color())
        draw_text(painter, QPointF(x + line_px, y), "frames lost", ALIGN_LEFT)


def _draw_sprites(
    painter: QPainter, origin: QPointF, centres: NDArray[np.uint8], sprite: NDArray[np.uint8], colors: Sequence[QColor]
) -> None:
    """Draw `sprite` at each non-zero pixel of `centres`. A pixel value k, from 1 to 15, selects `colors[k - 1]`.

    The sprites are composed into one image, so the cost is independent of their number. Drawing them individually would
    stall the GUI on a plot full of noise.
    """
    height, width = centres.shape
    margin_px = len(sprite) // 2
    # A pixel is 16 * colour code + opacity, so the higher code takes priority where sprites overlap.
    pixels = np.zeros((height + 2 * margin_px, width + 2 * margin_px), np.uint8)
    for opacity in np.unique(sprite[sprite > 0]):
        layer = centres * np.uint8(16) + opacity
        for row, column in np.argwhere(sprite == opacity):
            shifted = pixels[row : row + height, column : column + width]
            np.maximum(shifted, layer, out=shifted)
    data = pixels.tobytes()  # QImage does not copy, so this must outlive it
    image = QImage(data, pixels.shape[1], pixels.shape[0], pixels.shape[1], QImage.Format.Format_Indexed8)
    rgbs = [color.rgb() & 0xFFFFFF for color in colors]
    image.setColorTable([0] * 16 + [17 * opacity << 24 | rgb for rgb in rgbs for opacity in range(16)])
    painter.drawImage(origin - QPointF(margin_px, margin_px), image)


class FrequencyPlot:
    """Bearing against frequency. A usable marker spans its band and its 95% interval; a flagged one is a cross."""

    def __init__(self, box: QRectF, theme: Theme, angle_scale: AngleScale, frequency_scale: FrequencyScale) -> None:
        self._theme, self._angle_scale, self._frequency_scale = theme, angle_scale, frequency_scale
        self._axes = BearingAxes(box, theme, angle_scale)

    def paint_scale(self, painter: QPainter) -> None:
        """Paint the axes."""
        ticks = self._frequency_scale.compute_ticks(
            max_tick_count=self._axes.plot_rect.width() / (4.2 * self._theme.line_height_px)
        )
        texts = [text for _, text in ticks]
        if texts:
            texts[0] += f" {self._frequency_scale.unit}"
        self._axes.paint(painter, zip((self._compute_x_fraction(freq_hz) for freq_hz, _ in ticks), texts, strict=True))

    def paint_markers(self, painter: QPainter, markers: list[BearingMarker]) -> None:
        """Paint the markers that have a frequency."""
        area = self._axes.plot_rect
        size = self._theme.line_height_px * (0.4 if len(markers) <= 64 else 0.22)
        painter.save()
        painter.setClipRect(area.adjusted(-size, -size / 2, size, size / 2))
        for marker in markers:
            if not math.isnan(marker.freq_hz):
                painter.setOpacity(marker.opacity)
                self._paint_marker(painter, marker, size)
        painter.restore()

    def find_marker_at(self, point: QPointF, markers: list[BearingMarker]) -> BearingMarker | None:
        """Return the marker nearest in frequency to `point`, or None if `point` is outside the plot."""
        area = self._axes.plot_rect
        if not area.contains(point):
            return None
        fraction = (point.x() - area.left()) / area.width()
        candidates = (marker for marker in markers if not math.isnan(marker.freq_hz))
        return min(
            candidates, key=lambda marker: abs(self._compute_x_fraction(marker.freq_hz) - fraction), default=None
        )

    def _paint_marker(self, painter: QPainter, marker: BearingMarker, size: float) -> None:
        area, color = self._axes.plot_rect, self._theme.get_marker_color(marker)
        left, right = (self._compute_x_fraction(marker.freq_hz + side * marker.bandwidth_hz / 2) for side in (-1, 1))
        x = area.left() + (left + right) / 2 * area.width()
        y = area.top() + self._axes.compute_y_offset_px(marker.angle_deg)
        width = max((right - left) * area.width(), size)
        half_height_px = self._axes.compute_y_offset_px(0.0) - self._axes.compute_y_offset_px(
            min(COVERAGE_FACTOR * marker.uncertainty_deg, 180.0)
        )
        if half_height_px > size / 2 and not marker.flags:
            # On a full circle, the interval wraps around the top and bottom edges.
            for shift in (-area.height(), 0, area.height()) if self._angle_scale.is_full_circle else (0,):
                painter.fillRect(
                    QRectF(x - width / 2, y + shift - half_height_px, width, 2 * half_height_px),
                    apply_alpha(color, 0.3),
                )
        if marker.flags:
            arm_px = 0.6 * size
            painter.setPen(QPen(color, 1.5))
            painter.drawLines(
                *[QLineF(x - arm_px, y - side * arm_px, x + arm_px, y + side * arm_px) for side in (-1, 1)]
            )
        else:
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(color)
            painter.drawRoundedRect(QRectF(x - width / 2, y - size / 2, width, size), size / 2, size / 2)

    def _compute_x_fraction(self, freq_hz: float) -> float:
        return (freq_hz - self._frequency_scale.low_hz) / (self._frequency_scale.high_hz - self._frequency_scale.low_hz)
