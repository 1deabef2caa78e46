"""Direction finding on a line or a ring of antennas with MS-KAI-ESPRIT.

The blocks load on first use, so that ``core`` works without GNU Radio and headless flowgraphs never import Qt.
"""

import sys as _sys
from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import Any as _Any

from . import core
from .analysis import analyse
from .install.grc_dialogs import review as _review_dialog  # noqa: F401 (the definitions in grc/ call it)

__version__ = "0.2.0"

_BLOCKS = (
    "beamformer",
    "calibrator",
    "doa_display",
    "doa_estimator",
    "doa_log",
    "doa_tracker",
    "locator",
    "map_feed",
    "scanner",
    "station",
    "ula_source",
)

__all__ = ["analyse", "core"]

# `mskai grc link` puts the libraries that pip installed with this package here, since GRC's interpreter lacks them.
if (_linked_libraries := _Path(__file__).parent.with_name("mskai-libraries")).is_dir():
    _sys.path.append(str(_linked_libraries))


def __getattr__(name: str) -> _Any:
    if name not in _BLOCKS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f".blocks.{name}", __name__), name)


def __dir__() -> list[str]:
    return ["__version__", *__all__, *_BLOCKS]
