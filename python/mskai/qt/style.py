"""The display's colours and text, derived from the window's palette and font so that any Qt theme is legible."""

from .binding import QColor, QFont, QFontMetricsF, QPainter, QPalette, QPointF, QRectF, Qt, QWidget
from .markers import BearingMarker
from .model import DisplayLayout

ALIGN_LEFT = Qt.AlignmentFlag.AlignLeft
ALIGN_CENTER = Qt.AlignmentFlag.AlignHCenter
ALIGN_RIGHT = Qt.AlignmentFlag.AlignRight
_MIN_LINE_HEIGHT_PX = 13  # empirical: the smallest legible line

# Pairs for a light and a dark window. Orange and grey are reserved for flagged and untracked bearings.
_TRACK_PALETTE = (
    ("#0a66c2", "#4cc2ff"),
    ("#c2186b", "#ff7ab8"),
    ("#0b7a3b", "#4fdc86"),
    ("#7a35d6", "#b99aff"),
    ("#00757f", "#2fe0d6"),
    ("#636e00", "#d3e04a"),
    ("#23308f", "#8a9dff"),
    ("#a51fb0", "#ee82f5"),
    ("#2f5546", "#b4e6c8"),
    ("#7b2140", "#f2c4d6"),
)


class Theme:
    """Colours and font sizes. Create one per repaint, because GRC applies its style sheet after building widgets."""

    def __init__(self, widget: QWidget, layout: DisplayLayout) -> None:
        self.window_color = widget.palette().color(QPalette.ColorRole.Window)
        is_dark = self.window_color.lightnessF() < 0.5
        self.foreground_color = QColor("#eef1f5" if is_dark else "#1b2028")
        self.plot_background_color = (
            _blend_colors(self.window_color, QColor("#9db4d6"), 0.11)
            if is_dark
            else _blend_colors(self.window_color, QColor("white"), 0.85)
        )
        self.muted_color = _blend_colors(self.window_color, self.foreground_color, 0.68)
        self.outline_color = _blend_colors(self.plot_background_color, self.foreground_color, 0.3)
        self.grid_color = _blend_colors(self.plot_background_color, self.foreground_color, 0.1)
        # Blue and orange remain distinguishable with a colour vision deficiency.
        self.usable_color = QColor("#4cc2ff" if is_dark else "#0a66c2")
        self.flagged_color = QColor("#ffab40" if is_dark else "#ad4a00")
        self.track_colors = [QColor(colors[is_dark]) for colors in _TRACK_PALETTE]
        self.untracked_color = self.muted_color if layout.has_tracks else self.usable_color
        self._font = widget.font()
        # The unit of all margins and font sizes: the line height of the widget's font, reduced for a small widget.
        self.line_height_px = min(QFontMetricsF(self._font).height(), widget.width() / 44, widget.height() / 18)
        if layout.has_table:  # the table adds a third column
            self.line_height_px = min(self.line_height_px, max(widget.width() / 60, _MIN_LINE_HEIGHT_PX))

    def get_marker_color(self, marker: BearingMarker) -> QColor:
        """Return the colour of a flagged, untracked or tracked marker."""
        if marker.flags:
            return self.flagged_color
        return self.untracked_color if marker.track_color_index is None else self.track_colors[marker.track_color_index]

    def create_font(self, scale: float = 1.0, bold: bool = False) -> QFont:
        """Create a font of `scale` times the base size."""
        font = QFont(self._font)
        font.setPixelSize(max(1, round(0.8 * self.line_height_px * scale)))
        font.setBold(bold)
        return font


def apply_alpha(color: QColor, alpha: float) -> QColor:
    """Return a copy of `color` with an opacity `alpha` from 0 to 1."""
    result = QColor(color)
    result.setAlphaF(alpha)
    return result


def draw_text(painter: QPainter, anchor: QPointF, text: str, align: Qt.AlignmentFlag = ALIGN_CENTER) -> float:
    """Draw one line of plain text, vertically centred on `anchor`, and return its width in pixels."""
    metrics = QFontMetricsF(painter.font())
    width = metrics.horizontalAdvance(text)
    left = anchor.x() - {ALIGN_LEFT: 0, ALIGN_CENTER: width / 2, ALIGN_RIGHT: width}[align]
    painter.drawText(QPointF(left, anchor.y() + metrics.capHeight() / 2), text)
    return width


def draw_elided_text(painter: QPainter, box: QRectF, text: str, align: Qt.AlignmentFlag = ALIGN_CENTER) -> float:
    """Draw one line of plain text in `box`, elided if it is too wide, and return its width in pixels."""
    text = QFontMetricsF(painter.font()).elidedText(text, Qt.TextElideMode.ElideRight, box.width())
    x = {ALIGN_LEFT: box.left(), ALIGN_CENTER: box.center().x(), ALIGN_RIGHT: box.right()}[align]
    return draw_text(painter, QPointF(x, box.center().y()), text, align)


def _blend_colors(base: QColor, other: QColor, fraction: float) -> QColor:
    pairs = (base.redF(), other.redF()), (base.greenF(), other.greenF()), (base.blueF(), other.blueF())
    return QColor.fromRgbF(*(start + fraction * (end - start) for start, end in pairs))
