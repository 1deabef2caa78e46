"""Input normalization and readable validation messages for the block dialogs of GNU Radio Companion.

GRC reports a failed assertion by printing its source, and accepts only Python in a field although its canvas shows
`auto`, `Yes` and `433.92M`. It has no hook for either. Each definition in grc/ therefore ends its assertions with a
call of `review`, and writes the others as `condition  # message`. If GRC's interpreter cannot import this package, the
call is omitted and GRC prints the assertions unchanged.
"""

import ast
import inspect
import re
from collections.abc import Iterator
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from ..core.bands import ChannelizerConfig

_TEXT_TYPES = ("string", "file_open", "file_save")
_NUMBER_TYPES = ("raw", "int", "real", "real_vector")
_BOOLEAN_WORDS = {"true": "True", "on": "True", "false": "False", "off": "False"}
_SI_EXPONENTS = {"T": 12, "G": 9, "M": 6, "k": 3, "m": -3, "u": -6, "n": -9}
_SCALED_NUMBER = re.compile(rf"(?<![\w.])(\d+\.?\d*|\.\d+) ?([{''.join(_SI_EXPONENTS)}])(?![\w.])")
# In a length field, GRC displays 0.35 as 350m, but in 1.03m and 5000m the suffix most likely means metres.
_LIKELY_METRES = re.compile(r"(\d?\.\d+|\d\.?|\d{4,}) ?m")
_MILLI_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*)m(?![\w.])")
_COLON_PAIR = re.compile(r"(-?[\d.]+[kMG]?):([\d.]+[kMG])")
_SINGLE_PAIR = re.compile(r"\([^(),]+, *[\d.][^(),]*\)")

# The `hide` setting of each field, by block.
_saved_layouts: WeakKeyDictionary[Any, dict[str, str]] = WeakKeyDictionary()


def review() -> bool:
    """Normalize the fields of the block that GRC is validating, and replace failed assertions by their messages.

    Returns:
        Always True, so that GRC reports no failure for this call.
    """
    block = _find_validated_block()
    if block is None:
        return True
    variables = block.parent_flowgraph.namespace
    for field in block.params.values():
        field.set_value(_normalize_field_text(field, variables))

    block.rewrite()  # Re-evaluates the fields and clears GRC's error messages.
    _check_lengths(block)
    _check_assertions(block)
    _check_boolean_fields(block)
    if "bands" in block.params:
        _check_bands(block)
    for child in block.children():
        if child.is_valid():
            child.validate()
    _preserve_layout(block)
    _unhide_invalid_fields(block)
    for field in block.params.values():
        field.pretty_print = partial(_format_canvas_text, field)
    return True


def _find_validated_block() -> Any:
    """Search the call stack for the GRC block, because an assertion receives only the field values.

    The alternative is to patch GRC's classes. If no block is found, the result is None and GRC's default behavior
    applies.
    """
    frame = inspect.currentframe()
    while frame is not None:
        caller = frame.f_locals.get("self")
        if getattr(caller, "is_block", False):
            return caller
        frame = frame.f_back
    return None


def _normalize_field_text(field: Any, variables: dict[str, Any]) -> str:
    """Return the field's text as a Python expression if it uses canvas or command-line notation, else unchanged."""
    raw_text = field.get_value()
    text = raw_text.strip()
    if text in variables or _has_metre_suffix(field):
        return raw_text

    words = {label.lower(): value for value, label in field.options.items()}
    if field.dtype == "bool":
        words |= _BOOLEAN_WORDS
    if field.dtype == "raw":
        words["none"] = "None"
    if text.lower() in words:
        return words[text.lower()]

    if field.dtype in _NUMBER_TYPES:
        expression = _normalize_bands_text(text) if field.key == "bands" else text
        if not _is_python_expression(expression):
            expression = _SCALED_NUMBER.sub(_expand_si_prefix, expression)
        if expression != text and _is_python_expression(expression):
            return expression
    if field.dtype in _TEXT_TYPES and _is_invalid_call_argument(field):
        return repr(raw_text)
    return raw_text


def _has_metre_suffix(field: Any) -> bool:
    return field.key.endswith("_m") and _LIKELY_METRES.fullmatch(field.get_value().strip()) is not None


def _normalize_bands_text(text: str) -> str:
    """Convert `(433.92e6, 12.5e3)` or `433.92M:12.5k` to a list of (frequency, bandwidth) pairs."""
    if _SINGLE_PAIR.fullmatch(text):
        return f"[{text}]"
    pairs = [_COLON_PAIR.fullmatch(word) for word in text.replace(",", " ").split()]
    if not pairs or not all(pairs):
        return text
    return "[" + ", ".join(f"({pair[1]}, {pair[2]})" for pair in pairs if pair) + "]"


def _expand_si_prefix(number: re.Match[str]) -> str:
    return f"{number[1]}e{_SI_EXPONENTS[number[2]]}"


def _is_invalid_call_argument(field: Any) -> bool:
    """Detect text such as `"Roof" #2`, which GRC emits as Python, so that its comment truncates the call."""
    return not _is_python_expression(f"({field.to_code()})")


def _is_python_expression(text: str) -> bool:
    try:
        ast.parse(text, mode="eval")
    except (SyntaxError, ValueError):
        return False
    return True


def _check_lengths(block: Any) -> None:
    for field in filter(_has_metre_suffix, block.params.values()):
        field.add_error_message("Leave out the m, which GRC takes for a thousandth.")


def _check_boolean_fields(block: Any) -> None:
    """Reject non-boolean values such as `'no'`, which GRC accepts but the block rejects at run time."""
    for field in block.params.values():
        if field.dtype == "bool" and not _evaluate_condition(
            block.parent_flowgraph, f"({field.get_value()}) in (0, 1)"
        ):
            field.add_error_message(f"Set {field.name} to Yes or No, or to a variable that is True or False.")


def _check_assertions(block: Any) -> None:
    """Attach each failed assertion's message to its first field, unless one of its fields already has an error."""
    invalid_keys = {key for key, field in block.params.items() if not field.is_valid()}
    reported_keys: set[str] = set()
    for condition, (key, *other_keys), message in _parse_assertions(block):
        if key in reported_keys or not all(block.params[other_key].is_valid() for other_key in other_keys):
            continue
        if key in invalid_keys or not _evaluate_condition(block, condition):
            block.params[key].add_error_message(message.format_map(block.namespace))
            reported_keys.add(key)


def _parse_assertions(block: Any) -> Iterator[tuple[str, list[str], str]]:
    """Yield the condition, the referenced field keys in order, and the message of each assertion."""
    for assertion in block.asserts:
        condition, _, message = assertion.partition("  # ")
        if message:
            words = dict.fromkeys(re.findall(r"\w+", condition))
            yield condition, [word for word in words if word in block.params], message


def _check_bands(block: Any) -> None:
    """Validate the bands against the frame length by constructing the `ChannelizerConfig`."""
    values = block.namespace
    if values["bands"] is None or not all(field.is_valid() for field in block.params.values()):
        return
    stream_parameters = (
        values["sample_rate"],
        values["center_freq"],
        round(values["num_snapshots"]),
        values["num_channels"],
    )
    try:
        ChannelizerConfig(values["bands"], values["resolution_hz"], *stream_parameters)
    except (TypeError, ValueError) as error:
        labels = {key: field.name for key, field in block.params.items() if "_" in key}
        message = re.sub(r"\w+", lambda word: labels.get(word[0], word[0]), str(error))
        block.params["bands"].add_error_message(f"{message[0].upper()}{message[1:]}.")


def _preserve_layout(block: Any) -> None:
    """Keep field visibility unchanged while a drop-down contains incomplete input.

    GRC applies every keystroke, and the field loses focus whenever another field is shown or hidden.
    """
    if any(_is_field_incomplete(block, key) for key, field in block.params.items() if field.options):
        for key, hide in _saved_layouts.get(block, {}).items():
            block.params[key].hide = hide
    else:
        _saved_layouts[block] = {key: field.hide for key, field in block.params.items() if key != "id"}


def _is_field_incomplete(block: Any, key: str) -> bool:
    """Test whether the field is empty or invalid independently of the other fields."""
    field = block.params[key]
    if not field.get_value():
        return True
    if field.is_valid():
        return False
    field_conditions = (condition for condition, keys, _ in _parse_assertions(block) if keys == [key])
    return field.get_evaluated() is None or not all(
        _evaluate_condition(block, condition) for condition in field_conditions
    )


def _unhide_invalid_fields(block: Any) -> None:
    """Show hidden fields that have errors, so that the user can correct them."""
    for field in block.params.values():
        has_hide_expression = field.get_raw("hide") not in ("all", "part", "none")  # GRC re-evaluates only expressions.
        if has_hide_expression and not field.is_valid():
            field.hide = "none"


def _format_canvas_text(field: Any) -> str:
    """Format numbers without the milli prefix: 0.2, not 200m. Only GRC's GUI defines and calls `pretty_print`."""
    if field.key == "spacing" and field.is_valid():
        return f"{field.get_evaluated():.4g}"  # GRC would truncate the value after the long label.
    text = str(type(field).pretty_print(field))
    is_number = field.is_valid() and field.dtype in _NUMBER_TYPES and not isinstance(field.get_evaluated(), str)
    return _MILLI_NUMBER.sub(lambda number: f"{float(number[1]) / 1000:g}", text) if is_number else text


def _evaluate_condition(scope: Any, condition: str) -> bool:
    try:
        return bool(scope.evaluate(condition))
    except Exception:  # Field values can have any type.
        return False
