"""The Qt classes of the flowgraph's binding: PyQt5 in GNU Radio 3.10, and PyQt6 in its main branch.

A widget must use the binding of the QApplication, although a library may have imported the other one too.
"""

# ruff: noqa: F401

import sys
from importlib.util import find_spec
from typing import TYPE_CHECKING

_HAS_PYQT5_APPLICATION = "PyQt5.QtCore" in sys.modules and sys.modules["PyQt5.QtCore"].QCoreApplication.instance()

if TYPE_CHECKING or _HAS_PYQT5_APPLICATION or ("PyQt6.QtCore" not in sys.modules and find_spec("PyQt5")):
    from PyQt5.QtCore import QLineF, QPointF, QRectF, QSize, Qt, QTimer
    from PyQt5.QtGui import (
        QColor,
        QFont,
        QFontMetricsF,
        QImage,
        QMouseEvent,
        QPainter,
        QPainterPath,
        QPaintEvent,
        QPalette,
        QPen,
        QPixmap,
        QPolygonF,
        QWheelEvent,
    )
    from PyQt5.QtWidgets import QApplication, QSizePolicy, QWidget
else:
    from PyQt6.QtCore import QLineF, QPointF, QRectF, QSize, Qt, QTimer
    from PyQt6.QtGui import (
        QColor,
        QFont,
        QFontMetricsF,
        QImage,
        QMouseEvent,
        QPainter,
        QPainterPath,
        QPaintEvent,
        QPalette,
        QPen,
        QPixmap,
        QPolygonF,
        QWheelEvent,
    )
    from PyQt6.QtWidgets import QApplication, QSizePolicy, QWidget
