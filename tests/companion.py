"""Headless GRC: validates a block and generates its code with GRC's own implementation."""

import ast
import inspect
import os
import re
import shutil
from pathlib import Path
from unittest import mock

from gnuradio import gr, mskai
from gnuradio.grc.core import Constants
from gnuradio.grc.core.platform import Platform

BLOCK_DEFINITIONS_DIRECTORY = Path(__file__).parent.parent / "grc"
_STOCK_BLOCK_IDS = ("options", "variable", "parameter", "import")


def load_platform(temporary_directory, definitions=BLOCK_DEFINITIONS_DIRECTORY):
    """Return a GRC platform with only the blocks in `definitions` and `_STOCK_BLOCK_IDS`."""
    platform = Platform(name="tests", prefs=gr.prefs(), version=gr.version(), version_parts=("3", "10", "0"))
    directories = [Path(directory) for directory in platform.config.block_paths]
    patterns = ["*.domain.yml", *(f"{name}.block.yml" for name in _STOCK_BLOCK_IDS)]
    stock = [str(file) for directory in directories for pattern in patterns for file in directory.glob(pattern)]
    with (
        mock.patch.object(Constants, "CACHE_FILE", str(temporary_directory / "cache.json"), create=True),
        mock.patch.dict(os.environ, XDG_CACHE_HOME=str(temporary_directory)),
    ):
        platform.build_library([*stock, str(definitions)])
    return platform


def make_minimal_grc_environment(flowgraphs, temporary_directory):
    """Return an environment that limits grcc to the stock blocks of `flowgraphs`. Loading all takes seconds."""
    required_ids = {*_STOCK_BLOCK_IDS, *re.findall(r"\bid: (\w+)", "".join(path.read_text() for path in flowgraphs))}
    directory = temporary_directory / "stock"
    directory.mkdir()
    for stock in gr.prefs().get_string("grc", "global_blocks_path", "").split(os.pathsep):
        for file in Path(stock).glob("*.yml"):
            ids = re.findall(r"(?m)^id: (\w+?)_?\b", file.read_text())  # "import" is defined as "import_"
            if file.name.endswith(".domain.yml") or required_ids.intersection(ids):
                shutil.copy(file, directory)
    return {"GR_CONF_GRC_GLOBAL_BLOCKS_PATH": str(directory)}


class GrcBlockDialog:
    """A single block in a GRC flowgraph, with its fields set to `field_texts`."""

    def __init__(self, platform, name, variables=None, **field_texts):
        self.name = name
        self.flowgraph = platform.make_flow_graph()
        self.flowgraph.options_block.params["id"].set_value("trial")
        self.flowgraph.options_block.params["generate_options"].set_value("qt_gui")
        self.variables = {"samp_rate": 32000, **(variables or {})}
        for variable, value in self.variables.items():
            self._add_block("variable", id=variable, value=repr(value))
        self.block = self._add_block(f"mskai_{name}", id="block", **field_texts)
        self.flowgraph.rewrite()
        self.flowgraph.validate()

    def _add_block(self, key, **field_texts):
        block = self.flowgraph.new_block(key)
        for field, text in field_texts.items():
            block.params[field].set_value(text)
        return block

    def set_field(self, key, text):
        """Change one field, as the open dialog does."""
        self.block.params[key].set_value(text)
        self.block.rewrite()
        self.block.validate()

    def get_validation_errors(self):
        """Return error messages by field key, with block-level errors under None. Port errors are omitted."""
        errors = {}
        for element, message in self.block.iter_error_messages():
            if not element.is_port:
                errors.setdefault(element.key if element.is_param else None, []).append(message)
        return errors

    def get_visible_fields(self):
        """Map each visible field to its dialog tab."""
        return {key: field.category for key, field in self.block.params.items() if field.hide != "all"}

    def get_constructor_arguments(self):
        """Return the constructor arguments in the generated script, by name."""
        return evaluate_constructor_arguments(self.block, self.variables)

    def make_block(self):
        """Construct the block with the generated script's arguments."""
        return getattr(mskai, self.name)(**self.get_constructor_arguments())

    def get_callbacks(self, variable):
        """Return the statements that the generated script executes when `variable` changes."""
        generator = self.flowgraph.parent_platform.Generator(self.flowgraph, "unused")
        return [re.sub(r"^self\.block\.", "", statement) for statement in generator._callbacks()[variable]]


def evaluate_constructor_arguments(block, variables):
    """Evaluate the `make` template of a GRC block and return its arguments by name."""
    call = ast.parse(block.templates.render("make")).body[0].value
    assert ast.unparse(call.func) == block.key.replace("_", ".", 1)
    signature = inspect.signature(getattr(mskai, call.func.attr))
    call.func = ast.Name("bind", ast.Load())
    bound = eval(ast.unparse(call), {**variables, "bind": signature.bind})
    by_position = dict(zip(signature.parameters, bound.args, strict=False))
    return by_position | bound.kwargs
