# cython: annotation_typing=False
"""Validate keys, and extract their content, identically on every rank. Compiled by Cython.

Two keys are equal if they are equal in a dict. Keys of different types can be sorted together:

>>> sorted([("a", 1), "b", 2.5, None, 1], key=get_sort_key)
[None, 1, 2.5, 'b', ('a', 1)]
>>> get_sort_key(1) == get_sort_key(1.0) == get_sort_key(Decimal(1))
True

Sorting and partitioning use only a key's content. This module also detects *custom comparisons*, which are `__eq__`
and `__lt__` methods that a user wrote. `comparison_check` verifies that they agree with the content.
"""

import dataclasses
import datetime as dt
import operator
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cache, partial
from itertools import islice
from numbers import Rational
from typing import Any, NoReturn
from uuid import UUID

import numpy as np

from cdcmr.errors import JobError
from cdcmr.serialization.canonical_pickle import dumps, is_frozen_dataclass, loads
from cdcmr.serialization.sort_keys import compute_hash, encode_sort_key

Key = Any
Partitioner = Callable[..., Any]  # takes a key and the number of reduce functions

# The key types with custom comparisons that were seen so far. While it is empty, no key needs to be searched for one.
custom_comparison_types: set[type] = set()

_COMPARISON_METHODS = ("__eq__", "__lt__", "__gt__")  # Python sorts by `__gt__` if there is no `__lt__`
# `get_sort_key` agrees with the comparisons of these libraries' classes.
_KNOWN_LIBRARIES = {"builtins", "datetime", "decimal", "enum", "fractions", "numpy", "pandas", "uuid"}

_BUILTIN_TYPES = (str, int, float, bytes)
_REFERENCE_TIME = dt.datetime(2000, 1, 1)  # times are compared on this date, and datetimes are measured from it
_UTC_REFERENCE_TIME = _REFERENCE_TIME.replace(tzinfo=dt.UTC)
_MAX_REPR_LENGTH = 200  # of a key in an error message


def to_pair(item: Any) -> tuple[Any, Any]:
    """Return an item that a job yielded as a (key, value) tuple, or raise JobError.

    A string, dict or set of length two is rejected, although Python would silently unpack it.
    """
    if type(item) is tuple and len(item) == 2:
        return item
    is_sequence = isinstance(item, Iterable) and not isinstance(item, str | bytes | bytearray | Mapping | Set)
    if is_sequence and len(pair := tuple(islice(item, 3))) == 2:
        return pair[0], pair[1]
    raise JobError(
        f"a job must yield (key, value) pairs, or return a list of them; "
        f"the {type(item).__name__} {reprlib.repr(item)} is not a pair"
    )


def get_content(key: Key) -> Any:
    """Return what identifies `key`, or raise JobError with the reason why it is not a valid key.

    A content is None, a number, a str, bytes, or a tuple of contents. For any other object it is a list, which has the
    name of its type, a content, and for an ambiguous datetime the name of its zone.
    """
    key_type: type = type(key)
    if key_type is str or key_type is int or key is None:
        return key
    return _convert_tuple(key) if key_type is tuple else _select_converter(key_type)(key)


def get_sort_key(key: Key) -> bytes:
    """Return a sort key: None comes first, then numbers, str, bytes, tuples and all others. Only equal keys tie."""
    return encode_sort_key(get_content(key))


@cache
def _select_converter(key_type: type) -> Callable[[Any], Any]:
    """Return the function that gives the content of a key of `key_type`."""
    if key_type.__hash__ is None:
        return _reject_key
    _get_custom_comparisons(key_type)  # registers the type in `custom_comparison_types`
    name = f"{key_type.__qualname__} {key_type.__module__}"
    converters: dict[Any, Callable[[Any], Any]] = {
        np.generic: lambda key: get_content(_convert_numpy_scalar(key)),
        tuple: _convert_tuple,
        (float, Decimal): _convert_real,
        _BUILTIN_TYPES: to_builtin,
        Rational: lambda key: Fraction(int(key.numerator), int(key.denominator)),
        Enum: partial(_convert_enum, name, {}),
        dt.time: _convert_time,
        dt.datetime: _convert_datetime,
        dt.date: lambda key: ["date", key.toordinal()],
        dt.timedelta: _convert_timedelta,
        UUID: lambda key: ["uuid", key.int],
    }
    for classes, converter in converters.items():
        if issubclass(key_type, classes):
            return converter
    if is_frozen_dataclass(key_type):
        return lambda key: [name, _convert_tuple(_get_compared_fields(key))]
    return _reject_key


def _convert_tuple(key: Any) -> Any:
    return tuple([get_content(item) for item in key])


def _convert_real(key: Any) -> Any:
    number = Decimal(key) if isinstance(key, Decimal) else float(key)
    if number.is_nan() if isinstance(number, Decimal) else number != number:
        _reject_nan(key)
    return number


def _convert_enum(name: str, ordinals: dict[str, int], key: Any) -> Any:
    """Order the members of an enum by their values if those are integers, and otherwise as they are defined."""
    if isinstance(key._value_, int):
        return [name, int(key._value_)]
    if not ordinals:
        ordinals.update({member: index for index, member in enumerate(type(key)._member_names_)})
    return [name, ordinals[key._name_]]


def _convert_time(key: Any) -> Any:
    offset = key.utcoffset()
    zone = None if offset is None else dt.timezone(offset)
    return ["time", _convert_datetime(dt.datetime.combine(_REFERENCE_TIME, key, zone))]


def _convert_datetime(key: Any) -> Any:
    """The same instant in two zones is one key, and so are both occurrences of a repeated hour."""
    if key != key:
        _reject_nan(key)
    first = key.replace(fold=0) if key.fold else key
    if key.utcoffset() is None:
        return ["datetime", (0, _convert_timedelta(first - _REFERENCE_TIME))]
    content = ["datetime", (1, _convert_timedelta(first - _UTC_REFERENCE_TIME))]
    if type(key.tzinfo) is dt.timezone or key.utcoffset() == key.replace(fold=1 - key.fold).utcoffset():
        return content
    if loads(dumps(key)) != key:
        raise JobError(
            f"the key {key} is in an hour in which clocks change, where a {type(key.tzinfo).__name__} time does not "
            "equal its own copy; use zoneinfo, or convert it with .astimezone(datetime.UTC)"
        )
    return [*content, str(key.tzinfo)]  # a repeated or skipped local time equals no time in another zone


def _convert_timedelta(key: Any) -> Any:
    return ["timedelta", (key.days, key.seconds, key.microseconds, int(getattr(key, "nanoseconds", 0)))]


def _reject_nan(key: Key) -> NoReturn:
    raise JobError(f"a key is NaN ({key!r}), which equals nothing and so cannot be grouped; emit None instead")


def _reject_key(key: Key) -> NoReturn:
    description = f"{reprlib.repr(key)} is a {type(key).__name__}"
    if dataclasses.is_dataclass(key):
        remedy = "declare it with @dataclass(frozen=True)"
    else:
        remedy = "convert it, as with " + ("tuple(sorted(...))" if isinstance(key, Set) else "tuple() or str()")
    if type(key).__hash__ is None:
        raise JobError(f"a job must yield hashable keys, and {description}; {remedy}")
    raise JobError(
        f"the key {description}; keys must be str, bytes, real numbers, None, "
        f"dates, times, UUIDs, enums, or tuples or frozen dataclasses of these, so {remedy}"
    )


def normalize_key(key: Key) -> Key:
    """Return a valid `key` as the reducer will receive it.

    NumPy scalars and subclasses of built-ins become plain built-ins. Named tuples and enums keep their class, if it can
    be pickled.
    """
    key_type: type = type(key)
    if key_type is not tuple and _is_preserved(key_type):
        return key
    if isinstance(key, tuple):
        return tuple([normalize_key(item) for item in key])
    return _convert_numpy_scalar(key) if isinstance(key, np.generic) else to_builtin(key)


@cache
def _is_preserved(key_type: type) -> bool:
    """Return True if the reducer gets keys of `key_type` in that type. It cannot import a class that is local."""
    if key_type in (*_BUILTIN_TYPES, bool) or not issubclass(key_type, (*_BUILTIN_TYPES, tuple, np.generic)):
        return True
    try:
        dumps(key_type)
    except JobError:
        return False
    return issubclass(key_type, Enum) or hasattr(key_type, "_fields")


def to_builtin(key: Any) -> Any:
    """Return the exact str, int, float or bytes that equals `key`, an instance of a subclass of one of them."""
    if isinstance(key, str):
        return str.__str__(key)  # str() of an enum member is its name
    if isinstance(key, int):
        return int(key)
    return float(key) if isinstance(key, float) else bytes(key)


def _convert_numpy_scalar(key: Any) -> Any:
    """Return the Python value that equals a NumPy scalar. Raise JobError for a time that has none."""
    kind = key.dtype.kind
    if kind not in "mM":  # neither timedelta64 nor datetime64
        return int(key) if kind in "iu" else float(key) if kind == "f" else complex(key) if kind == "c" else key.item()
    item = key.item()
    if isinstance(item, int) and np.datetime_data(key.dtype)[0].endswith("s"):  # finer than Python's microseconds
        rounded = key.astype(f"{kind}8[us]")
        item = rounded.item() if rounded == key else None
    if item is None or isinstance(item, int):
        raise JobError(f"the key {key!r} has no exact form in Python's datetime; convert it, as with str()")
    return item


def get_partition(key: Key, function_count: int, partitioner: Partitioner | None = None) -> int:
    """Return the index of the reduce function of `key`. Without a partitioner, its hash decides."""
    if partitioner is None:
        return int(compute_hash(get_content(key)) % function_count)
    try:
        function_index = partitioner(key, function_count)
    except Exception as error:
        error.add_note(f"while partitioning the key {abbreviate_key(key)}")
        raise
    if not isinstance(function_index, (int, np.integer)) or not 0 <= function_index < function_count:
        raise JobError(
            f"the partitioner must return a whole number from 0 to {function_count - 1}, "
            f"not {function_index!r} (for the key {abbreviate_key(key)})"
        )
    return operator.index(function_index)


def abbreviate_key(key: Key) -> str:
    """Return the repr of `key`, truncated for an error message."""
    text = repr(key)
    return text if len(text) <= _MAX_REPR_LENGTH else f"{text[:_MAX_REPR_LENGTH]} ..."


@cache
def _get_custom_comparisons(key_type: type) -> frozenset[str]:
    """Return the names of the custom comparisons of `key_type`. If it has any, add it to `custom_comparison_types`."""
    names = frozenset(name for name in _COMPARISON_METHODS if _is_custom_method(key_type, name))
    if names:
        custom_comparison_types.add(key_type)
    return names


def _is_custom_method(key_type: type, name: str) -> bool:
    owner = next(base for base in key_type.__mro__ if name in vars(base))
    code = getattr(vars(owner)[name], "__code__", None)
    is_generated_by_dataclass = code is not None and code.co_qualname.startswith("__create_fn__.")
    return not is_generated_by_dataclass and owner.__module__.partition(".")[0] not in _KNOWN_LIBRARIES


def find_custom_comparisons(key: Key) -> Iterator[tuple[type, str]]:
    """Yield the class and the method name of each custom comparison of `key` and, recursively, of its fields."""
    key_type: type = type(key)
    for name in sorted(_get_custom_comparisons(key_type)):
        yield key_type, name
    fields = key if isinstance(key, tuple) else _get_compared_fields(key) if dataclasses.is_dataclass(key) else ()
    for field in fields:
        yield from find_custom_comparisons(field)


def _get_compared_fields(key: Any) -> list[Any]:
    key_type: type = type(key)
    return [getattr(key, name) for name in _get_compared_names(key_type)]


@cache
def _get_compared_names(key_type: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(key_type) if field.compare]
