r"""The `key<TAB>value` lines of record-level output, written and parsed.

A string is written verbatim, including backslashes. It is written as a JSON string only if it would break the line, or
could be mistaken for such a JSON string. Any other object is written as Python prints it, but untruncated and
identically in every process. If that is impossible, it is rejected.

>>> print(format_key("C:\\new"), format_key("two\nlines"))
C:\new "two\nlines"
>>> parse_value(format_value("two\nlines"))
'two\nlines'
"""

import gc
import json
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from types import FunctionType, ModuleType
from typing import Any, NoReturn

import numpy as np

from cdcmr.errors import JobError
from cdcmr.serialization.grouping import SpilledValues
from cdcmr.serialization.keys import to_builtin

_SCALAR_TYPES = frozenset({int, float, bool, type(None), str, bytes, complex})
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# Text without these substrings has no memory address and is not truncated, so it needs no further check.
_SUSPECT_SUBSTRINGS = (" at 0x", "...", "…", "\n", "<")
# The objects of these libraries print as summaries that leave data out.
_TRUNCATING_LIBRARIES = ("pandas", "polars", "pyarrow", "xarray", "dask", "torch", "scipy", "re")

BuiltinOverrides = Mapping[int, Any]  # maps an object's id to the built-in value to write in its place
NO_OVERRIDES: BuiltinOverrides = {}
# The separators of `str.splitlines`, and the surrogates, which UTF-8 cannot encode.
_LINE_BREAKS = "\n\r\v\f\x1c-\x1e\x85\u2028\u2029\ud800-\udfff"
_SPECIAL_IN_KEY = re.compile(f"[\t{_LINE_BREAKS}]")
_SPECIAL_IN_VALUE = re.compile(f"[{_LINE_BREAKS}]")


def format_pair_line(key: Any, value: Any, overrides: BuiltinOverrides) -> str:
    return f"{_format_field(key, _SPECIAL_IN_KEY, overrides)}\t{_format_field(value, _SPECIAL_IN_VALUE, overrides)}\n"


def read_pairs(lines: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield the pair on each line, with both fields unquoted."""
    for line in lines:
        key, _, value = line.removesuffix("\n").partition("\t")
        yield (_unquote(key, _SPECIAL_IN_KEY) or key, parse_value(value)) if "\\" in line else (key, value)


def parse_value(text: str) -> str:
    return _unquote(text, _SPECIAL_IN_VALUE) or text


def format_key(key: Any, overrides: BuiltinOverrides = NO_OVERRIDES) -> str:
    return _format_field(key, _SPECIAL_IN_KEY, overrides)


def format_value(value: Any, overrides: BuiltinOverrides = NO_OVERRIDES) -> str:
    return _format_field(value, _SPECIAL_IN_VALUE, overrides)


def _format_field(item: Any, special_characters: re.Pattern[str], overrides: BuiltinOverrides) -> str:
    """Return `item` as text, quoted if it has `special_characters` or could be mistaken for quoted text."""
    if type(item) in (int, float) or (type(item) is str and item.isprintable() and "\\" not in item):
        return str(item)
    try:
        is_verbatim = isinstance(item, str) and id(item) not in overrides
        text = item if is_verbatim else format_literal(item, overrides, top=True)
    except RecursionError:
        raise_unwritable(item, "it contains itself")
    return json.dumps(text) if special_characters.search(text) or _unquote(text, special_characters) else text


def _unquote(text: str, special_characters: re.Pattern[str]) -> str | None:
    """Return the original text if `text` is a JSON string that `_format_field` could have written, or else None."""
    if not (text.startswith('"') and text.endswith('"') and "\\" in text):
        return None
    try:
        decoded: str = json.loads(text)
    except ValueError:
        return None
    return decoded if special_characters.search(decoded) or _unquote(decoded, special_characters) else None


def find_builtin_overrides(key: Any) -> dict[int, Any]:
    """Map the id of each named tuple and enum in `key` to the built-in value that it equals.

    If the reducer yields the key, it is written with those built-in values.
    """
    if isinstance(key, tuple):
        overrides = {object_id: builtin for item in key for object_id, builtin in find_builtin_overrides(item).items()}
        return overrides if type(key) is tuple else overrides | {id(key): tuple(key)}
    return {id(key): to_builtin(key)} if isinstance(key, Enum) and isinstance(key, str | int | float | bytes) else {}


def format_literal(item: Any, overrides: BuiltinOverrides, top: bool = False) -> str:
    """Return `item` as text: like `str` if it is the `top`-level object, and like `repr` inside a container."""
    if type(item) not in _SCALAR_TYPES:
        item = unwrap_array(overrides.get(id(item), item))
    item_type = type(item)
    if item_type in _SCALAR_TYPES:
        return str(item) if top else repr(item)
    if item_type is list or item_type is SpilledValues:
        return f"[{', '.join([format_literal(element, overrides) for element in item])}]"
    if item_type is tuple:
        items = ", ".join([format_literal(element, overrides) for element in item])
        return f"({items},)" if len(item) == 1 else f"({items})"
    if isinstance(item, dict):
        entries = (
            f"{format_literal(key, overrides)}: {format_literal(value, overrides)}" for key, value in item.items()
        )
        return "{" + ", ".join(entries) + "}"
    if isinstance(item, set | frozenset) and item:
        return "{" + ", ".join(sorted(format_literal(element, overrides) for element in item)) + "}"
    return format_object(item, top)


def unwrap_array(item: Any) -> Any:
    """Convert an array or a Series to built-ins, preserving what `tolist` would lose. Return others unchanged."""
    if _get_library_name(item) == "numpy" and hasattr(item, "dtype") and _has_time_field(item.dtype):
        if item.ndim or item.dtype.names:
            return list(item) if item.ndim else tuple(item[name] for name in item.dtype.names or ())
        # Python's own types stop at microseconds, so finer times would become bare integers.
        return str(item) if isinstance(item.tolist(), int) else item.tolist()
    if _get_library_name(item) == "pandas" and type(item).__name__ == "Series":
        if list(item.index) == list(range(len(item))):
            return item.tolist()
        if not item.index.is_unique:
            raise_unwritable(item, "its index has repeats; use list(x.items())")
        return item.to_dict()
    return item.tolist() if callable(getattr(item, "tolist", None)) and not isinstance(item, type) else item


def _has_time_field(dtype: np.dtype[Any]) -> bool:
    return dtype.base.kind in "mM" or any(_has_time_field(field[0]) for field in (dtype.base.fields or {}).values())


def format_object(item: Any, top: bool) -> str:
    """Return `str(item)` if `top`, or else `repr(item)`. Raise JobError if that has an address or is truncated."""
    if isinstance(item, Iterator):
        raise_unwritable(item, "a generator or other iterator has no text; wrap it in list()")
    text = str(item) if top else repr(item)
    if any(marker in text for marker in ("[", "array(", "void(")):  # setting the options costs several microseconds
        with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
            text = str(item) if top else repr(item)
    if not any(substring in text for substring in _SUSPECT_SUBSTRINGS):
        return text
    contents = list(_iter_reachable(item))
    strings = (element for element in contents if isinstance(element, str | bytes))
    stored_text = "".join(string if isinstance(string, str) else repr(string) for string in strings)
    if any(address not in stored_text for address in _ADDRESS.findall(text)):
        raise_unwritable(item, f"it prints as an address, {text[:100]}; give its class a __repr__, or yield its fields")
    for element in contents:
        if _is_summary(element) and (element is item or repr(element) in text):
            raise_unwritable(
                element, "it prints only a summary of itself; convert it, as with .to_dict('records') or .tolist()"
            )
    return text


def _is_summary(item: Any) -> bool:
    if type(item).__name__ == "DataFrame" and _get_library_name(item) == "pandas":
        return bool(repr(item) != item.to_string(float_format=lambda x: repr(float(x)), max_colwidth=None))
    return _get_library_name(item) in _TRUNCATING_LIBRARIES and (hasattr(item, "shape") or isinstance(item, re.Match))


def _get_library_name(item: Any) -> str:
    return str(type(item).__module__).partition(".")[0]


def _iter_reachable(item: Any) -> Iterator[Any]:
    """Yield `item` and all data reachable from it, without entering the objects of `_TRUNCATING_LIBRARIES`."""
    seen, stack = set(), [item]
    while stack:
        element = stack.pop()
        if id(element) not in seen and not isinstance(element, type | ModuleType | FunctionType):
            seen.add(id(element))
            yield element
            if _get_library_name(element) not in _TRUNCATING_LIBRARIES:
                stack += gc.get_referents(element)


def raise_unwritable(item: Any, reason: str) -> NoReturn:
    raise JobError(f"a {type(item).__name__} cannot be written to the output: {reason}")
