# cython: annotation_typing=False
"""Take an object apart for the record codec, as pickle does, but at a fraction of its cost. Compiled by Cython.

An object is reduced to a *layout* and a list of fields. The layout has what many objects share, such as their class
and the names of their attributes. It is hashable, so the codec pickles and unpickles it only once for all of them.

>>> layout, fields = select_reducer(np.ndarray)(np.array([1, 2], "u1"))
>>> fields
[b'\\x01\\x02', 2]
>>> make_builder(layout)(fields)
array([1, 2], dtype=uint8)
"""

import copyreg
import sys
from collections.abc import Callable
from enum import Enum
from functools import lru_cache, partial
from types import BuiltinFunctionType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any
from uuid import UUID

import numpy as np

from cdcmr.serialization.keys import get_sort_key

Layout = tuple[Any, ...]  # one of the kinds below, a class, function or dtype, and any names of members
Reduction = tuple[Layout, list[Any]]
Builder = Callable[[list[Any]], Any]
Reducer = Callable[[Any], Reduction | None]  # returns None if only the canonical pickle can represent the object

_CALL, _CONSTANT, _INSTANCE, _SLOTS, _COLLECTION, _ARRAY, _REDUCED = range(7)
_allocate = object.__new__
_NUMPY_CONVERTERS = {"?": bool} | dict.fromkeys("bhilqBHILQ", int) | dict.fromkeys("efd", float)  # by dtype.char


def make_builder(layout: Layout) -> Builder:
    """Return a function that makes an object with `layout` from its fields."""
    kind, target, *names = layout
    if kind == _CALL:
        return lambda fields: target(*fields)
    if kind == _CONSTANT:
        constant = target[names[0]] if names else target
        return lambda fields: constant
    if kind == _COLLECTION:
        return partial(tuple.__new__, target) if issubclass(target, tuple) else target
    if kind == _ARRAY:
        dtype, array_class = np.dtype(target), np.ndarray
        return lambda fields: array_class(fields[1:], dtype, bytearray(fields[0]))
    if kind == _INSTANCE:
        return partial(_build_instance, target, [sys.intern(name) for name in names])
    if kind == _SLOTS:
        return partial(_build_slots, target, [getattr(target, name).__set__ for name in names])
    return partial(_build_reduced, target)


def select_reducer(cls: type) -> Reducer:
    """Return the function that reduces instances of `cls`. Most are shortcuts for what `_reduce_by_protocol` does."""
    if cls in copyreg.dispatch_table:
        return lambda obj: None
    if cls is int:
        return lambda number: ((_CALL, int), [hex(number), 16])
    if cls is set or cls is frozenset:
        return _reduce_set
    if cls is np.ndarray:
        return _reduce_array
    if issubclass(cls, np.generic) and cls.__module__ == "numpy" and np.dtype(cls).char in _NUMPY_CONVERTERS:
        layout, convert = (_CALL, cls), _NUMPY_CONVERTERS[np.dtype(cls).char]
        return lambda scalar: (layout, [convert(scalar)])
    if issubclass(cls, (set, frozenset, np.ndarray, np.generic, np.dtype)):  # pickle's bytes are not canonical for them
        return lambda obj: None
    if issubclass(cls, (type, FunctionType)):
        return lambda obj: ((_CONSTANT, obj), [])
    if issubclass(cls, Enum):
        return _reduce_member
    if _has_custom_methods(cls, "__reduce_ex__", "__reduce__", "__getnewargs_ex__"):
        return _reduce_by_protocol
    has_custom_state = _has_custom_methods(cls, "__getstate__", "__setstate__") and cls is not UUID
    if not has_custom_state and cls.__bases__ == (tuple,) and hasattr(cls, "_fields") and not cls.__dictoffset__:
        return lambda items: ((_COLLECTION, cls), list(items))  # a named tuple
    bases = [base for base in cls.__mro__ if base is not object]
    if has_custom_state or any("__new__" in vars(base) or "__getnewargs__" in vars(base) for base in bases):
        return _reduce_by_protocol
    slots = [name for base in bases for name, member in vars(base).items() if type(member) is MemberDescriptorType]
    if cls.__dictoffset__:
        return _reduce_instance if cls.__basicsize__ <= _Empty.__basicsize__ and not slots else _reduce_by_protocol
    has_only_slots = all("__slots__" in vars(base) for base in bases) and all(
        type(getattr(cls, name)) is MemberDescriptorType for name in slots
    )
    return partial(_reduce_slots, (_SLOTS, cls, *slots), slots) if has_only_slots else _reduce_by_protocol


def _has_custom_methods(cls: type, *names: str) -> bool:
    """Return True if `cls` has one of these methods, other than from `object` or as generated for a dataclass."""
    methods = [
        getattr(cls, name, None) for name in names if getattr(cls, name, None) is not getattr(object, name, None)
    ]
    return any(getattr(method, "__module__", None) != "dataclasses" for method in methods)


class _Empty:
    """A class whose instances have only a `__dict__`."""


def _reduce_member(member: Any) -> Reduction | None:
    cls, name = type(member), member._name_
    return ((_CONSTANT, cls, name), []) if name in cls._member_map_ else _reduce_by_protocol(member)


def _reduce_instance(obj: Any) -> Reduction | None:
    attributes = obj.__dict__
    for name in attributes:
        if type(name) is not str:
            return None
    return (_INSTANCE, type(obj), *attributes), list(attributes.values())


def _build_instance(cls: type, names: list[str], fields: list[Any]) -> Any:
    obj: Any = _allocate(cls)
    attributes = obj.__dict__
    for index in range(len(fields)):
        attributes[names[index]] = fields[index]
    return obj


def _reduce_slots(layout: Layout, names: list[str], obj: Any) -> Reduction | None:
    try:
        return layout, [getattr(obj, name) for name in names]
    except AttributeError:  # a slot is empty
        return _reduce_by_protocol(obj)


def _build_slots(cls: type, setters: list[Any], fields: list[Any]) -> Any:
    obj: Any = _allocate(cls)
    for index in range(len(fields)):
        setters[index](obj, fields[index])
    return obj


def _reduce_set(items: Any) -> Reduction | None:
    """Sort the items as keys, since the order of a set depends on its history."""
    try:
        by_key = {get_sort_key(item): item for item in items}
    except Exception:  # an item is no valid key
        return None
    return ((_COLLECTION, type(items)), [by_key[key] for key in sorted(by_key)]) if len(by_key) == len(items) else None


def _reduce_array(array: Any) -> Reduction | None:
    dtype, shape = array.dtype, array.shape
    layout = _get_array_layout(dtype)
    if layout is None or dtype.metadata or (len(shape) > 1 and array.flags.fnc):  # pickle keeps Fortran order
        return None
    return layout, [array.tobytes(), *shape]


@lru_cache(256)
def _get_array_layout(dtype: Any) -> Layout | None:
    """Return the layout for a dtype that its text describes, and that has neither objects nor padding."""
    is_simple = dtype.kind in "biufcmMSU" and dtype.char not in "gG" and dtype.isbuiltin != 2 and dtype.itemsize
    return (_ARRAY, dtype.str) if is_simple else None


def _reduce_by_protocol(obj: Any) -> Reduction | None:
    """Reduce `obj` by its `__reduce_ex__`. The fields are the arguments, then any state, list items and dict items."""
    try:
        reduced = obj.__reduce_ex__(4)
    except Exception:  # the canonical pickle reports it
        return None
    if type(reduced) is not tuple or not 2 <= len(reduced) <= 5 or not _is_global(reduced[0]):
        return None
    if len(reduced) == 2:
        return (_CALL, reduced[0]), list(reduced[1])
    parts: list[Any] = [*reduced, None, None, None]
    function, arguments, state, list_items, dict_items = parts[:5]
    if type(state) is dict:
        state = dict(state)  # an immutable object may occur twice, and its `__dict__` must not count as shared
    elif type(state) is tuple and len(state) == 2 and state[0] is getattr(obj, "__dict__", ()):
        state = dict(state[0]), state[1]
    return (_REDUCED, function), [*arguments, state, list_items and list(list_items), dict_items and list(dict_items)]


def _is_global(function: Any) -> bool:
    """Return True if `function` is pickled by name, and so has no state that a cached layout would miss."""
    if type(function) is BuiltinFunctionType or type(function) is MethodType:
        return isinstance(function.__self__, (type, ModuleType))
    return isinstance(function, (type, FunctionType))


def _build_reduced(function: Callable[..., Any], fields: list[Any]) -> Any:
    dict_items, list_items, state = fields.pop(), fields.pop(), fields.pop()
    obj = function(*fields)
    if list_items and hasattr(obj, "extend"):
        obj.extend(list_items)
    else:
        for item in list_items or ():
            obj.append(item)
    for key, item in dict_items or ():
        obj[key] = item
    if state is not None and hasattr(obj, "__setstate__"):
        obj.__setstate__(state)
        return obj
    attributes, slots = state if isinstance(state, tuple) else (state, None)
    if attributes:
        obj.__dict__.update(attributes)
    for name, item in slots.items() if slots else ():
        setattr(obj, name, item)
    return obj
