"""The display's polar dial: a half circle for a linear array, and a full circle otherwise."""

import math

from .binding import QColor, QFontMetricsF, QLineF, QPainter, QPainterPath, QPen, QPointF, QPolygonF, QRectF, Qt
from .markers import BearingMarker
from .scales import COVERAGE_FACTOR, AngleScale, FrequencyScale
from .style import ALIGN_LEFT, ALIGN_RIGHT, Theme, apply_alpha, draw_text

# Empirical layout. The margins hold the tick labels.
_SIDE_MARGIN_LINES, _VERTICAL_MARGIN_LINES = 3.0, 1.7
_RIM_MARKER_START_FRACTION = 0.88  # of the radius
_MULTIPATH_OPACITY, _MULTIPATH_LENGTH_FRACTION = 0.4, 0.8
_MIN_DETAILED_RADIUS_LINES = 5.5  # for the captions and the finest ticks


class Dial:
    """A plan view of the array, with its 0 degrees or true north at the top.

    Args:
        box: Area of the dial and its readout.
        theme: Colours and fonts.
        scale: Angle scale.
        readout_height_px: Height to reserve below the dial, which becomes `readout_rect`.
    """

    def __init__(self, box: QRectF, theme: Theme, scale: AngleScale, readout_height_px: float) -> None:
        self._theme = theme
        self._scale = scale
        line_px = theme.line_height_px
        height_in_radii = 2 if scale.is_full_circle else 1
        free_height = box.height() - 2 * _VERTICAL_MARGIN_LINES * line_px - readout_height_px
        self._radius = max(line_px, min(box.width() / 2 - _SIDE_MARGIN_LINES * line_px, free_height / height_in_radii))
        top = box.top() + (free_height - height_in_radii * self._radius) / 2 + _VERTICAL_MARGIN_LINES * line_px
        self._centre = QPointF(box.center().x(), top + self._radius)
        self.readout_rect = QRectF(
            box.left(),
            top + height_in_radii * self._radius + _VERTICAL_MARGIN_LINES * line_px,
            box.width(),
            readout_height_px,
        )

    def paint_scale(self, painter: QPainter) -> None:
        """Paint the face, the grid, the ticks and their labels."""
        theme, scale, radius, line_px = self._theme, self._scale, self._radius, self._theme.line_height_px
        painter.fillPath(self._create_face_path(radius), theme.plot_background_color)
        painter.setPen(QPen(theme.grid_color, 1))
        for fraction in 1 / 3, 2 / 3:
            painter.strokePath(self._create_face_path(fraction * radius), painter.pen())
        painter.drawLines(
            *[self._create_radial_line(angle_deg, 0) for angle_deg in range(scale.min_deg, scale.max_deg, 30)]
        )
        painter.strokePath(self._create_face_path(radius), QPen(theme.outline_color, 1))
        is_detailed = radius > _MIN_DETAILED_RADIUS_LINES * line_px
        for step, length, color in (2 if is_detailed else 10, 0.25, theme.outline_color), (10, 0.5, theme.muted_color):
            painter.setPen(QPen(color, 1))
            angles = range(scale.min_deg, scale.max_deg + 1, step)
            painter.drawLines(*[self._create_radial_line(angle_deg, radius - length * line_px) for angle_deg in angles])
        self._paint_tick_labels(painter, step=30 if radius > 4 * line_px else 90)
        painter.setPen(theme.muted_color)
        painter.setFont(theme.create_font(0.85))
        if is_detailed and scale is AngleScale.HALF_CIRCLE:
            draw_text(painter, self._centre + QPointF(-radius, line_px), "first element", ALIGN_LEFT)
            draw_text(painter, self._centre + QPointF(radius, line_px), "last element", ALIGN_RIGHT)

    def paint_back_half_plane(self, painter: QPainter, broadside_deg: float) -> None:
        """Shade the half plane behind a linear array, whose sources appear mirrored into the front half plane."""
        painter.fillPath(
            self._create_sector_path(broadside_deg + 90, broadside_deg + 270),
            apply_alpha(self._theme.foreground_color, 0.08),
        )

    def paint_heading(self, painter: QPainter, heading_deg: float) -> None:
        """Paint an arrow at the centre that points along the array's heading."""
        theme = self._theme
        size = min(1.5 * theme.line_height_px, self._radius / 4)
        corners = (0, size), (140, size), (180, 0.4 * size), (220, size)
        painter.setPen(QPen(theme.plot_background_color, 1))
        painter.setBrush(theme.foreground_color)
        painter.drawPolygon(
            QPolygonF([self._compute_point(heading_deg + offset_deg, radius) for offset_deg, radius in corners])
        )

    def paint_markers(
        self,
        painter: QPainter,
        markers: list[BearingMarker],
        multipath_markers: list[BearingMarker],
        rim_markers: list[BearingMarker],
    ) -> None:
        """Paint the markers. `rim_markers` are short ticks at the rim, so that hundreds do not fill the dial."""
        width = max(2.0, self._radius / 90)
        for marker in rim_markers:
            painter.setOpacity(marker.opacity)
            painter.setPen(QPen(self._theme.get_marker_color(marker), 1.5))
            painter.drawLine(self._create_radial_line(marker.angle_deg, _RIM_MARKER_START_FRACTION * self._radius))
        for marker in multipath_markers:
            painter.setOpacity(_MULTIPATH_OPACITY * marker.opacity)
            painter.setPen(QPen(self._theme.get_marker_color(marker), 1.5))
            painter.drawLine(
                QLineF(self._centre, self._compute_point(marker.angle_deg, _MULTIPATH_LENGTH_FRACTION * self._radius))
            )
        # Flagged markers are drawn last, so that a track's marker cannot cover them.
        for marker in sorted(markers, key=lambda marker: bool(marker.flags)):
            painter.setOpacity(marker.opacity)
            self._paint_marker(painter, marker, width)
        painter.setOpacity(max((marker.opacity for marker in markers), default=0))
        self._paint_dot(painter, self._centre, 2.6 * width, self._theme.foreground_color, is_hollow=True)
        painter.setOpacity(1)

    def paint_frequency_labels(
        self, painter: QPainter, markers: list[BearingMarker], frequency_scale: FrequencyScale
    ) -> None:
        """Paint each marker's frequency at the outermost free position on its line. Omit a label that does not fit."""
        theme = self._theme
        painter.setFont(theme.create_font(0.85, bold=True))
        painter.setBrush(theme.plot_background_color)
        metrics = QFontMetricsF(painter.font())
        dot_rect = QRectF(
            -theme.line_height_px / 4, -theme.line_height_px / 4, theme.line_height_px / 2, theme.line_height_px / 2
        )
        occupied_rects = [
            dot_rect.translated(self._compute_dot_position(marker))
            for marker in markers
            if not math.isnan(marker.elevation_deg)
        ]
        for marker in sorted(markers, key=lambda marker: -marker.opacity):
            if math.isnan(marker.freq_hz):
                continue
            label = frequency_scale.format_frequency(marker.freq_hz)
            width = metrics.horizontalAdvance(label) + 0.5 * theme.line_height_px
            box = self._find_label_rect(marker.angle_deg, QRectF(0, 0, width, theme.line_height_px), occupied_rects)
            if box is None:
                continue
            occupied_rects.append(box.adjusted(-1, -1, 1, 1))
            # The label fades with its marker, but its background stays opaque to cover the marker's line.
            painter.setPen(QPen(apply_alpha(theme.get_marker_color(marker), marker.opacity), 1))
            painter.drawRoundedRect(box, 0.3 * theme.line_height_px, 0.3 * theme.line_height_px)
            draw_text(painter, box.center(), label)

    def find_marker_at(self, point: QPointF, markers: list[BearingMarker]) -> BearingMarker | None:
        """Return the marker nearest to `point`, or None if none is within one line height."""

        def compute_distance_px(marker: BearingMarker) -> float:
            radius = min(QLineF(self._centre, point).length(), self._radius)
            return QLineF(point, self._compute_point(marker.angle_deg, radius)).length()

        return min(
            (marker for marker in markers if compute_distance_px(marker) < self._theme.line_height_px),
            key=compute_distance_px,
            default=None,
        )

    def _find_label_rect(self, angle_deg: float, box: QRectF, occupied_rects: list[QRectF]) -> QRectF | None:
        """Move `box` inwards along `angle_deg` until it overlaps none of `occupied_rects`. Return None on failure."""
        line_px, angle_rad = self._theme.line_height_px, math.radians(angle_deg)
        half_length = (abs(math.sin(angle_rad)) * box.width() + abs(math.cos(angle_rad)) * box.height()) / 2
        distance = self._radius - half_length - 0.7 * line_px
        while distance > half_length + line_px:
            box.moveCenter(self._compute_point(angle_deg, distance))
            if not any(map(box.intersects, occupied_rects)):
                return box
            distance -= 0.6 * line_px
        return None

    def _paint_tick_labels(self, painter: QPainter, step: int) -> None:
        theme, scale = self._theme, self._scale
        first_deg = scale.min_deg + step if scale.is_full_circle else scale.min_deg  # a circle's limits coincide
        for angle_deg in range(first_deg, scale.max_deg + 1, step):
            text = scale.format_tick(angle_deg)
            is_compass_point = text.isalpha()
            painter.setPen(theme.foreground_color if is_compass_point else theme.muted_color)
            painter.setFont(theme.create_font(1.1, bold=True) if is_compass_point else theme.create_font(0.95))
            extra_offset_lines = (
                0.18 * len(text) * abs(math.sin(math.radians(angle_deg)))
            )  # text is wider than it is tall
            draw_text(
                painter,
                self._compute_point(angle_deg, self._radius + (0.9 + extra_offset_lines) * theme.line_height_px),
                text,
            )

    def _paint_marker(self, painter: QPainter, marker: BearingMarker, width: float) -> None:
        color, angle_deg = self._theme.get_marker_color(marker), marker.angle_deg
        half_width_deg = min(COVERAGE_FACTOR * marker.uncertainty_deg, 180)
        is_visible = math.radians(half_width_deg) * self._radius > width / 2  # wider than the line
        if is_visible and not marker.flags:  # the uncertainty of an unusable bearing is invalid
            low_deg, high_deg = angle_deg - half_width_deg, angle_deg + half_width_deg
            if not self._scale.is_full_circle:
                low_deg, high_deg = max(low_deg, self._scale.min_deg), min(high_deg, self._scale.max_deg)
            painter.fillPath(self._create_sector_path(low_deg, high_deg), apply_alpha(color, 0.25))
        painter.setPen(QPen(color, width, Qt.PenStyle.DashLine if marker.flags else Qt.PenStyle.SolidLine))
        painter.drawLine(self._create_radial_line(angle_deg, 0))
        self._paint_dot(painter, self._compute_dot_position(marker), 2 * width, color, is_hollow=bool(marker.flags))

    def _compute_dot_position(self, marker: BearingMarker) -> QPointF:
        """Project the source onto the horizontal plane: its radius is proportional to cos(elevation)."""
        fraction = 1.0 if math.isnan(marker.elevation_deg) else math.cos(math.radians(marker.elevation_deg))
        return self._compute_point(marker.angle_deg, fraction * self._radius)

    def _paint_dot(self, painter: QPainter, centre: QPointF, radius: float, color: QColor, is_hollow: bool) -> None:
        painter.setPen(QPen(color, 2))
        painter.setBrush(self._theme.plot_background_color if is_hollow else color)
        painter.drawEllipse(centre, radius, radius)

    def _compute_point(self, angle_deg: float, radius: float) -> QPointF:
        angle_rad = math.radians(angle_deg)
        return self._centre + QPointF(radius * math.sin(angle_rad), -radius * math.cos(angle_rad))

    def _create_radial_line(self, angle_deg: float, inner_radius: float) -> QLineF:
        return QLineF(self._compute_point(angle_deg, inner_radius), self._compute_point(angle_deg, self._radius))

    def _create_face_path(self, radius: float) -> QPainterPath:
        if not self._scale.is_full_circle:
            return self._create_sector_path(self._scale.min_deg, self._scale.max_deg, radius)
        path = QPainterPath()
        path.addEllipse(self._centre, radius, radius)
        return path

    def _create_sector_path(self, low_deg: float, high_deg: float, radius: float | None = None) -> QPainterPath:
        radius = radius or self._radius
        square = QRectF(self._centre.x() - radius, self._centre.y() - radius, 2 * radius, 2 * radius)
        path = QPainterPath(self._centre)
        path.arcTo(square, 90 - low_deg, low_deg - high_deg)  # Qt counts anticlockwise from the right
        path.closeSubpath()
        return path
