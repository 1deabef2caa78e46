"""The display's widget, which lays out the banner, the dial, the readout and the plots, and repaints on a timer."""

import math
import time

from .binding import (
    QFontMetricsF,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPixmap,
    QPointF,
    QRectF,
    QSize,
    QSizePolicy,
    Qt,
    QTimer,
    QWheelEvent,
    QWidget,
)
from .dial import Dial
from .markers import BearingMarker
from .model import CalibrationNotice, DisplayLayout, DisplayModel, ViewState
from .plots import LEGEND_HEIGHT_LINES, FrequencyPlot, TimePlot
from .readout import (
    ELEVATION_COLUMN_WIDTH_LINES,
    NARROW_TABLE_WIDTH_LINES,
    WIDE_TABLE_WIDTH_LINES,
    ColumnReadout,
    TableReadout,
)
from .scales import format_elevation
from .style import ALIGN_LEFT, Theme, apply_alpha, draw_elided_text

# Resource limits. Repainting uses this fraction of one core, which leaves a slow computer's time to the estimator.
_MAX_CPU_FRACTION = 0.06
_MIN_REFRESH_INTERVAL_S, _MAX_REFRESH_INTERVAL_S = 0.05, 0.5
_WHEEL_UNITS_PER_ROW = 40  # derived: Qt's 120 units per notch / 3 rows
_TITLE_HEIGHT_LINES = 2.2  # empirical
_WORD_WRAP_FLAGS = Qt.AlignmentFlag.AlignVCenter | Qt.TextFlag.TextWordWrap


class Banner:
    """The top of the display: the label, a badge per warning, and the result of the latest calibration."""

    def __init__(self, width: float, theme: Theme, notice: CalibrationNotice | None) -> None:
        self._theme, self._notice = theme, notice
        line_px = theme.line_height_px
        self._title_rect = QRectF(line_px / 2, 0, width - 1.5 * line_px, _TITLE_HEIGHT_LINES * line_px)
        self._notice_rect = QRectF(self._title_rect.bottomLeft(), self._title_rect.bottomRight())
        if notice:
            free_rect = self._notice_rect.adjusted(line_px / 2, 0, -line_px / 2, 0)
            text_height = (
                QFontMetricsF(theme.create_font(0.95)).boundingRect(free_rect, _WORD_WRAP_FLAGS, notice.text).height()
            )
            self._notice_rect.setHeight(min(text_height, 3 * line_px) + 0.6 * line_px)
        self.bottom_px = self._notice_rect.bottom() + (0.3 * line_px if notice else 0)

    def paint_calibration_notice(self, painter: QPainter) -> None:
        """Paint the calibration result, if there is one."""
        if not self._notice:
            return
        theme, line_px = self._theme, self._theme.line_height_px
        color = theme.usable_color if self._notice.is_successful else theme.flagged_color
        painter.fillRect(self._notice_rect, apply_alpha(color, 0.12))
        painter.fillRect(
            QRectF(self._notice_rect.left(), self._notice_rect.top(), 0.2 * line_px, self._notice_rect.height()), color
        )
        painter.setPen(theme.foreground_color)
        painter.setFont(theme.create_font(0.95))
        painter.drawText(
            self._notice_rect.adjusted(line_px / 2, 0, -line_px / 2, 0), _WORD_WRAP_FLAGS, self._notice.text
        )

    def paint_title(self, painter: QPainter, label: str, hints: list[str], warnings: list[str]) -> None:
        """Paint `hints` and `warnings` as badges from the right, and `label` in the remaining width."""
        theme, line_px = self._theme, self._theme.line_height_px
        free_rect = QRectF(self._title_rect)
        painter.setFont(theme.create_font(0.9, bold=True))
        badges = [(hint, theme.muted_color) for hint in hints] + [
            (warning, theme.flagged_color) for warning in warnings
        ]
        for text, color in badges:
            width = min(QFontMetricsF(painter.font()).horizontalAdvance(text) + 1.2 * line_px, free_rect.width())
            if width <= line_px:
                break
            badge = QRectF(free_rect.right() - width, free_rect.center().y() - 0.7 * line_px, width, 1.4 * line_px)
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(apply_alpha(color, 0.15))
            painter.drawRoundedRect(badge, 0.7 * line_px, 0.7 * line_px)
            painter.setPen(color)
            draw_elided_text(painter, badge, text)
            free_rect.setRight(badge.left() - 0.4 * line_px)
        painter.setPen(theme.foreground_color)
        painter.setFont(theme.create_font(1.15, bold=True))
        draw_elided_text(painter, free_rect, label, ALIGN_LEFT)


class PanelComponents:
    """The layout of the display: the banner, and below it the dial, the optional table and the plots."""

    def __init__(self, box: QRectF, theme: Theme, layout: DisplayLayout, span_s: float) -> None:
        line_px = theme.line_height_px
        self.banner = Banner(box.width(), theme, layout.calibration_notice)
        top, height = self.banner.bottom_px, box.height() - self.banner.bottom_px
        self.readout: ColumnReadout | TableReadout
        if layout.has_table:
            elevation_width_lines = ELEVATION_COLUMN_WIDTH_LINES * layout.has_elevation
            table_width = line_px * (
                elevation_width_lines
                + (
                    WIDE_TABLE_WIDTH_LINES
                    if box.width() > (56 + elevation_width_lines) * line_px
                    else NARROW_TABLE_WIDTH_LINES
                )
            )
            side_width = (box.width() - table_width) / 2
            self.dial = Dial(QRectF(0, top, side_width, height), theme, layout.angle_scale, 0)
            self.readout = TableReadout(QRectF(side_width, top, table_width, height - 0.3 * line_px), theme, layout)
        else:
            side_width = box.width() / 2
            self.dial = Dial(
                QRectF(0, top, side_width, height),
                theme,
                layout.angle_scale,
                ColumnReadout.compute_height_px(theme, layout),
            )
            self.readout = ColumnReadout(self.dial.readout_rect, theme, layout)
        plots_rect = QRectF(box.width() - side_width, top, side_width, height)
        self.frequency_plot = None
        if layout.frequency_scale:
            frequency_rect = QRectF(plots_rect.left(), top, side_width, (height - LEGEND_HEIGHT_LINES * line_px) / 2)
            self.frequency_plot = FrequencyPlot(frequency_rect, theme, layout.angle_scale, layout.frequency_scale)
            plots_rect.setTop(frequency_rect.bottom())
        self.time_plot = TimePlot(plots_rect, theme, layout, span_s)

    def paint_scales(self, painter: QPainter) -> None:
        """Paint the static background of all components."""
        self.banner.paint_calibration_notice(painter)
        self.dial.paint_scale(painter)
        self.time_plot.paint_scale(painter)
        if self.frequency_plot:
            self.frequency_plot.paint_scale(painter)
        if isinstance(self.readout, TableReadout):
            self.readout.paint_header(painter)

    def find_marker_at(
        self, point: QPointF, markers: list[BearingMarker], visible_markers: list[BearingMarker]
    ) -> BearingMarker | None:
        """Return the marker at `point` in the readout, the dial or the frequency plot, or None."""
        plot_marker = self.frequency_plot.find_marker_at(point, markers) if self.frequency_plot else None
        return (
            self.readout.find_marker_at(point, visible_markers)
            or self.dial.find_marker_at(point, markers)
            or plot_marker
        )


class DisplayPanel(QWidget):
    """The widget that draws `model` under the title `label`. Its accessible description states the same as text."""

    def __init__(self, model: DisplayModel, label: str) -> None:
        super().__init__()
        self._model = model
        self._label = " ".join(label.split())
        self._background = QPixmap()
        self._background_key: object = None
        self._first_row = 0.0
        # The components, all markers and the markers with a readout row, as last painted.
        self._last_painted: tuple[PanelComponents, list[BearingMarker], list[BearingMarker]] | None = None
        self._mean_paint_time_s = 0.0
        self.setAccessibleName(self._label or "Direction of arrival")
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._refresh_view)
        self._timer.start(round(1000 * _MIN_REFRESH_INTERVAL_S))

    def minimumSizeHint(self) -> QSize:
        """Return the smallest legible size."""
        return QSize(560, 240)

    def sizeHint(self) -> QSize:
        """Return the preferred size."""
        return QSize(960, 400)

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        """Scroll the table."""
        if event:
            self._first_row -= event.angleDelta().y() / _WHEEL_UNITS_PER_ROW
            self.update()

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        """Select the signal under the pointer. A click on the selected signal, or on none, clears the selection."""
        if not event or not self._last_painted:
            return
        components, markers, visible_markers = self._last_painted
        marker, selection = (
            components.find_marker_at(QPointF(event.pos()), markers, visible_markers),
            self._model.selected_marker,
        )
        is_new = (
            marker and not math.isnan(marker.freq_hz) and not (selection and selection.signal_id == marker.signal_id)
        )
        self._model.selected_marker = marker if is_new else None
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        """Paint the current state, and update the exponential moving average of the CPU time per repaint."""
        start_time_s = time.thread_time()
        # Painting releases the GIL hundreds of times. The lock keeps a backlogged handler from taking it each time.
        with self._model.lock:
            self._paint_view()
        self._mean_paint_time_s += 0.2 * (time.thread_time() - start_time_s - self._mean_paint_time_s)

    def _refresh_view(self) -> None:
        """Request a repaint, and adapt the timer interval to the CPU limit."""
        start_time_s = time.thread_time()
        self.setAccessibleDescription(_describe_view_state(self._model.build_view_state()))
        redraw_s = self._mean_paint_time_s + time.thread_time() - start_time_s
        self._timer.setInterval(
            round(1000 * min(max(redraw_s / _MAX_CPU_FRACTION, _MIN_REFRESH_INTERVAL_S), _MAX_REFRESH_INTERVAL_S))
        )
        self.update()

    def _paint_view(self) -> None:
        state = self._model.build_view_state()
        layout = state.layout
        theme = Theme(self, layout)
        components = PanelComponents(QRectF(self.rect()), theme, layout, self._model.history.span_s)
        background = self._render_background(theme, layout, components)
        signal_id = state.selected_marker.signal_id if state.selected_marker else None
        self._last_painted = components, [], []
        with QPainter(self) as painter:
            painter.drawPixmap(0, 0, background)
            trace = self._model.history.get_trace(self._model.clock(), layout.angle_scale, signal_id)
            components.time_plot.paint_trace(painter, trace)
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            components.banner.paint_title(painter, self._label, _format_hints(state), state.warnings)
            if state.broadside_deg is not None:
                components.dial.paint_back_half_plane(painter, state.broadside_deg)
            if state.markers:
                self._paint_markers(painter, components, state)
            else:
                components.readout.paint_no_signal(painter, state.last_bearing_age_s)

    def _paint_markers(self, painter: QPainter, components: PanelComponents, state: ViewState) -> None:
        markers = state.markers
        visible_rows = range(len(markers))
        if isinstance(components.readout, TableReadout):
            visible_rows = components.readout.compute_visible_rows(len(markers), math.floor(self._first_row))
            self._first_row = visible_rows.start + self._first_row % 1
            components.readout.paint(painter, markers, visible_rows)
        else:
            components.readout.paint(painter, markers)
        visible_markers = markers[visible_rows.start : visible_rows.stop]
        self._last_painted = components, markers, visible_markers
        full_markers = [
            marker
            for marker in (markers if state.selected_marker else visible_markers)
            if state.is_in_selection(marker)
        ]
        signal_ids = {marker.signal_id for marker in full_markers}
        multipath_markers = [marker for marker in state.multipath_markers if marker.signal_id in signal_ids]
        rim_markers = [
            marker
            for row, marker in enumerate(markers)
            if marker.signal_id not in signal_ids or row not in visible_rows
        ]
        components.dial.paint_markers(painter, full_markers, multipath_markers, rim_markers)
        if state.heading_deg is not None:
            components.dial.paint_heading(painter, state.heading_deg)
        if components.frequency_plot and state.layout.frequency_scale:
            components.dial.paint_frequency_labels(painter, full_markers, state.layout.frequency_scale)
            components.frequency_plot.paint_markers(painter, markers)

    def _render_background(self, theme: Theme, layout: DisplayLayout, components: PanelComponents) -> QPixmap:
        """Return the static background, which is cached until the size, the theme or the layout changes."""
        pixel_ratio = self.devicePixelRatioF()
        key = self.size(), pixel_ratio, theme.window_color, theme.create_font(), layout
        if key != self._background_key:
            self._background_key = key
            self._background = QPixmap(self.size() * pixel_ratio)
            self._background.setDevicePixelRatio(pixel_ratio)
            self._background.fill(theme.window_color)
            with QPainter(self._background) as painter:
                painter.setRenderHint(QPainter.RenderHint.Antialiasing)
                components.paint_scales(painter)
        return self._background


def _format_marker_frequency(marker: BearingMarker, layout: DisplayLayout) -> str:
    """Format the marker's frequency with its unit, or return "" if it is unknown."""
    if not layout.frequency_scale or math.isnan(marker.freq_hz):
        return ""
    return f"{layout.frequency_scale.format_frequency(marker.freq_hz)} {layout.frequency_scale.unit}"


def _format_hints(state: ViewState) -> list[str]:
    """Format the tuned frequency and the selected signal, where they are known."""
    hints = [f"tuned to {state.rx_freq / 1e6:.3f} MHz"] if state.rx_freq else []
    if state.selected_marker:
        hints.append(f"only {_format_marker_frequency(state.selected_marker, state.layout)}: click for all")
    return hints


def _describe_view_state(state: ViewState) -> str:
    layout = state.layout

    def describe_marker(marker: BearingMarker) -> str:
        frequency = _format_marker_frequency(marker, layout)
        fields = (
            layout.angle_scale.format_angle(marker.angle_deg),
            format_elevation(marker.elevation_deg),
            frequency and f"at {frequency}",
        )
        return " ".join(filter(None, fields))

    descriptions = [describe_marker(marker) for marker in state.markers if state.is_in_selection(marker)] or [
        "No signal"
    ]
    notice_text = layout.calibration_notice.text if layout.calibration_notice else ""
    return ", ".join(filter(None, [*descriptions, *state.warnings, notice_text, *_format_hints(state)]))
