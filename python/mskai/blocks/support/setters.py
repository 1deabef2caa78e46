"""Generation of the ``set_<name>`` methods that GRC callbacks and user programs call."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

_BlockClass = TypeVar("_BlockClass", bound=type)


def generate_setters(names: Iterable[str], /, **notes: str) -> Callable[[_BlockClass], _BlockClass]:
    """Create a class decorator that adds a method ``set_<name>(self, <name>)`` for each setting.

    Each setter calls ``self.configure(<name>=value)``. Its parameter has the annotation of the constructor parameter
    of the same name.

    Args:
        names: Names of the constructor parameters that can change at run time.
        **notes: Text to append to a setter's docstring, by parameter name.

    Returns:
        The class decorator. It raises KeyError for a name that is not a constructor parameter.
    """

    def add_setters(block_class: _BlockClass) -> _BlockClass:
        parameters = inspect.signature(vars(block_class)["__init__"]).parameters
        for name in names:
            setter = _create_setter(block_class, parameters[name], notes.get(name, ""))
            setattr(block_class, setter.__name__, setter)
        return block_class

    return add_setters


def _create_setter(block_class: type, parameter: inspect.Parameter, note: str) -> Callable[..., None]:
    name, kind = parameter.name, inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature(
        [inspect.Parameter("self", kind), inspect.Parameter(name, kind, annotation=parameter.annotation)],
        return_annotation=None,
    )

    def set_value(self: Any, *args: Any, **kwargs: Any) -> None:
        self.configure(**{name: signature.bind(self, *args, **kwargs).arguments[name]})

    set_value.__name__ = f"set_{name}"
    set_value.__qualname__ = f"{block_class.__qualname__}.set_{name}"
    set_value.__module__ = block_class.__module__
    set_value.__doc__ = f"Change ``{name}`` at run time, as ``configure({name}=...)`` does. {note}".rstrip()
    set_value.__signature__ = signature  # type: ignore[attr-defined]
    return set_value
