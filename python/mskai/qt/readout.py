"""Numeric readouts of the markers: large columns below the dial for a few, or a table for many."""

import math

from .binding import QColor, QFontMetricsF, QLineF, QPainter, QPen, QPointF, QRectF
from .markers import BearingMarker
from .model import DisplayLayout
from .scales import format_decibels, format_elevation, format_flags, format_uncertainty
from .style import ALIGN_LEFT, ALIGN_RIGHT, Theme, draw_elided_text, draw_text

# Empirical layout, in line heights.
NARROW_TABLE_WIDTH_LINES, WIDE_TABLE_WIDTH_LINES, ELEVATION_COLUMN_WIDTH_LINES = 9.5, 16.5, 3.6
_MIN_ROW_HEIGHT_LINES, _MAX_ROW_HEIGHT_LINES = 1.25, 1.7
_PREFERRED_ROW_COUNT = 17  # 16 signals and the header


class ColumnReadout:
    """One column per marker, in the largest font that fits."""

    def __init__(self, box: QRectF, theme: Theme, layout: DisplayLayout) -> None:
        self._box, self._theme, self._layout = box, theme, layout

    @staticmethod
    def compute_height_px(theme: Theme, layout: DisplayLayout) -> float:
        """Return the height that the readout needs for `layout`."""
        return (4.1 + 1.1 * bool(layout.frequency_scale) + 1.1 * layout.has_elevation) * theme.line_height_px

    def paint(self, painter: QPainter, markers: list[BearingMarker]) -> None:
        """Paint each marker's angle, with its frequency, uncertainty, SNR and elevation below."""
        theme, frequency_scale = self._theme, self._layout.frequency_scale
        columns = self._compute_column_rects(len(markers))
        width = columns[0].width()
        max_text_width = QFontMetricsF(theme.create_font(bold=True)).horizontalAdvance(
            self._layout.angle_scale.format_angle(-188.8)
        )
        font_scale = min(2.3, 0.9 * width / max_text_width)
        for marker, column in zip(markers, columns, strict=True):
            quality = [format_uncertainty(marker.uncertainty_deg)]
            if width > 6.5 * theme.line_height_px and (snr := format_decibels(marker.snr_db)):
                quality.append(f"SNR {snr}" if width > 8.5 * theme.line_height_px else snr)
            details = ["   ".join(quality).strip()]
            if elevation_text := format_elevation(marker.elevation_deg):
                details.append(f"{elevation_text} {format_uncertainty(marker.elevation_uncertainty_deg)}".strip())
            if frequency_scale and not math.isnan(marker.freq_hz):
                details.insert(0, f"{frequency_scale.format_frequency(marker.freq_hz)} {frequency_scale.unit}")
            painter.setOpacity(marker.opacity)
            headline = self._layout.angle_scale.format_angle(marker.angle_deg)
            _paint_entry(painter, theme, column, headline, details, theme.get_marker_color(marker), font_scale)
        painter.setOpacity(1)

    def find_marker_at(self, point: QPointF, markers: list[BearingMarker]) -> BearingMarker | None:
        """Return the marker whose column contains `point`, or None."""
        columns = self._compute_column_rects(len(markers))
        return next((marker for marker, column in zip(markers, columns, strict=True) if column.contains(point)), None)

    def paint_no_signal(self, painter: QPainter, last_bearing_age_s: float) -> None:
        """Paint "No signal" and the age of the latest bearing."""
        _paint_entry(
            painter,
            self._theme,
            self._box,
            "No signal",
            [_format_bearing_age(last_bearing_age_s)],
            self._theme.muted_color,
            1.9,
        )

    def _compute_column_rects(self, marker_count: int) -> list[QRectF]:
        box = self._box
        width = min(box.width() / max(marker_count, 1), 11 * self._theme.line_height_px)
        left = box.center().x() - width * marker_count / 2
        return [QRectF(left + index * width, box.top(), width, box.height()) for index in range(marker_count)]


class TableReadout:
    """One row per marker. A narrow table omits the error and SNR columns."""

    def __init__(self, box: QRectF, theme: Theme, layout: DisplayLayout) -> None:
        self._box, self._theme, self._layout = box, theme, layout
        self._elevation_width_lines = ELEVATION_COLUMN_WIDTH_LINES * layout.has_elevation
        self._is_wide = (
            box.width() > (NARROW_TABLE_WIDTH_LINES + self._elevation_width_lines + 1) * theme.line_height_px
        )
        self._row_height = min(
            max(box.height() / _PREFERRED_ROW_COUNT, _MIN_ROW_HEIGHT_LINES * theme.line_height_px),
            _MAX_ROW_HEIGHT_LINES * theme.line_height_px,
        )
        self._max_row_count = max(2, int(box.height() / self._row_height + 1e-6) - 1)

    def compute_visible_rows(self, marker_count: int, first_row: int) -> range:
        """Return the indices of the visible markers, starting at `first_row` clamped so that the table is full."""
        if marker_count <= self._max_row_count:
            return range(marker_count)
        row_count = self._max_row_count - 1  # the last row shows the scroll position
        first_row = max(0, min(first_row, marker_count - row_count))
        return range(first_row, first_row + row_count)

    def paint_header(self, painter: QPainter) -> None:
        """Paint the column names and the separator below them."""
        theme, frequency_scale = self._theme, self._layout.frequency_scale
        painter.setPen(theme.muted_color)
        painter.setFont(theme.create_font(0.85))
        unit = frequency_scale.unit if frequency_scale else ""
        self._paint_cells(painter, -1, [unit, "bearing", "elevation", "error", "SNR"])
        painter.setPen(QPen(theme.outline_color, 1))
        separator_y = round(self._box.top() + self._row_height) - 0.5
        painter.drawLine(
            QLineF(
                self._box.left() + theme.line_height_px,
                separator_y,
                self._box.right() - theme.line_height_px / 2,
                separator_y,
            )
        )

    def paint(self, painter: QPainter, markers: list[BearingMarker], visible_rows: range) -> None:
        """Paint the markers with the indices `visible_rows`, and the scroll position if others are hidden."""
        theme, frequency_scale = self._theme, self._layout.frequency_scale
        bold_font, regular_font = theme.create_font(0.95, bold=True), theme.create_font(0.95)
        for row, marker in enumerate(markers[visible_rows.start : visible_rows.stop]):
            painter.setOpacity(marker.opacity)
            painter.setPen(theme.get_marker_color(marker))
            painter.setFont(bold_font)
            has_frequency = frequency_scale and not math.isnan(marker.freq_hz)
            frequency_text = (
                frequency_scale.format_frequency(marker.freq_hz) if frequency_scale and has_frequency else ""
            )
            elevation_text = format_elevation(marker.elevation_deg)
            self._paint_cells(
                painter, row, [frequency_text, self._layout.angle_scale.format_angle(marker.angle_deg), elevation_text]
            )
            painter.setFont(regular_font)
            if marker.flags:
                self._paint_flags(painter, row, marker.flags)
            else:
                painter.setPen(theme.muted_color)
                quality = format_uncertainty(marker.uncertainty_deg), format_decibels(marker.snr_db)
                self._paint_cells(painter, row, ["", "", "", *quality])
        painter.setOpacity(1)
        if len(visible_rows) < len(markers):
            painter.setPen(theme.muted_color)
            painter.setFont(theme.create_font(0.85))
            hint = ": scroll for more" if self._is_wide else ""
            draw_elided_text(
                painter,
                self._compute_row_rect(len(visible_rows)),
                f"{visible_rows.start + 1} to {visible_rows.stop} of {len(markers)}{hint}",
            )

    def find_marker_at(self, point: QPointF, visible_markers: list[BearingMarker]) -> BearingMarker | None:
        """Return the marker whose row contains `point`, or None."""
        return next(
            (marker for row, marker in enumerate(visible_markers) if self._compute_row_rect(row).contains(point)), None
        )

    def paint_no_signal(self, painter: QPainter, last_bearing_age_s: float) -> None:
        """Paint "No signal" and the age of the latest bearing."""
        box = self._box.adjusted(0, 2 * self._theme.line_height_px, 0, 0)
        _paint_entry(
            painter,
            self._theme,
            box,
            "No signal",
            [_format_bearing_age(last_bearing_age_s)],
            self._theme.muted_color,
            1.5,
        )

    def _compute_row_rect(self, row: int) -> QRectF:
        height = self._row_height
        return QRectF(self._box.left(), self._box.top() + (row + 1) * height, self._box.width(), height)

    def _paint_cells(self, painter: QPainter, row: int, cells: list[str]) -> None:
        box = self._compute_row_rect(row)
        # Right edges of the frequency, bearing, elevation, error and SNR columns, in line heights; 0 if omitted.
        right_edges = [4.6, 8.8, self._elevation_width_lines and 8.8 + self._elevation_width_lines]
        right_edges += [12.6 + self._elevation_width_lines, 16.0 + self._elevation_width_lines] if self._is_wide else []
        for edge, text in zip(right_edges, cells, strict=False):
            if text and edge:
                draw_text(
                    painter,
                    QPointF(box.left() + edge * self._theme.line_height_px, box.center().y()),
                    text,
                    ALIGN_RIGHT,
                )

    def _paint_flags(self, painter: QPainter, row: int, flags: tuple[str, ...]) -> None:
        """Paint `flags` over the error and SNR columns, whose values are invalid for an unusable bearing."""
        box, line_px = self._compute_row_rect(row), self._theme.line_height_px
        if self._is_wide:
            draw_elided_text(
                painter,
                box.adjusted((NARROW_TABLE_WIDTH_LINES + self._elevation_width_lines) * line_px, 0, 0, 0),
                format_flags(flags),
                ALIGN_LEFT,
            )
        else:
            draw_text(painter, QPointF(box.right(), box.center().y()), "\N{MULTIPLICATION SIGN}", ALIGN_RIGHT)


def _paint_entry(
    painter: QPainter, theme: Theme, box: QRectF, headline: str, details: list[str], color: QColor, font_scale: float
) -> None:
    line_px = theme.line_height_px
    painter.setPen(color)
    painter.setFont(theme.create_font(font_scale, bold=True))
    draw_elided_text(painter, QRectF(box.left(), box.top(), box.width(), 2.4 * line_px), headline)
    painter.setPen(theme.muted_color)
    painter.setFont(theme.create_font(0.95))
    for index, detail in enumerate(details):
        draw_elided_text(
            painter, QRectF(box.left(), box.top() + (2.4 + 1.1 * index) * line_px, box.width(), line_px), detail
        )


def _format_bearing_age(last_bearing_age_s: float) -> str:
    if math.isinf(last_bearing_age_s):
        return "no bearing yet"
    unit_s, unit = (1, "s") if last_bearing_age_s < 120 else (60, "min") if last_bearing_age_s < 7200 else (3600, "h")
    return f"last bearing {last_bearing_age_s / unit_s:.0f} {unit} ago"
