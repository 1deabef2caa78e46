"""Each package imports only from lower layers, so it can be read and tested without those above it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE_DIRECTORY = Path(__file__).parents[1] / "python" / "mskai"
# From the bottom up, as in CONTRIBUTING.md.
LAYERS = [
    {"util"},
    {"core"},
    {"messages"},
    {"navigation"},
    {"io", "signals", "simulation"},
    {"stream", "tracking", "geolocation", "scanning", "study"},
    {"analysis", "qt", "web", "export", "plotting"},
    {"blocks"},
    {"install"},
    {"cli"},
]
LAYER_INDICES = {package: index for index, layer in enumerate(LAYERS) for package in layer}


def find_imported_packages(package):
    """Return the other top-level packages and modules that `package` imports, also inside functions."""
    imported = set()
    for path in [*PACKAGE_DIRECTORY.glob(f"{package}.py"), *PACKAGE_DIRECTORY.glob(f"{package}/**/*.py")]:
        parent = ".".join(path.relative_to(PACKAGE_DIRECTORY.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = resolve_name("." * node.level + (node.module or ""), parent)
                imported |= {f"{module}.{alias.name}".split(".")[1] for alias in node.names}
    return imported & LAYER_INDICES.keys() - {package}


def test_layers_cover_every_package():
    packages = {
        path.relative_to(PACKAGE_DIRECTORY).with_suffix("").parts[0] for path in PACKAGE_DIRECTORY.rglob("*.py")
    }
    assert packages - {"__init__", "__main__"} == LAYER_INDICES.keys()


def test_find_imported_packages_sees_known_import():
    assert "core" in find_imported_packages("stream")


@pytest.mark.parametrize("package", sorted(LAYER_INDICES))
def test_package_imports_only_lower_layers(package):
    assert {name for name in find_imported_packages(package) if LAYER_INDICES[name] >= LAYER_INDICES[package]} == set()
