"""A pickle that gives equal bytes for equal objects, as coding across replicas requires.

The standard pickle does not: its memo records which strings happen to be identical, sets are written in the order of
their hashes, and arrays include the arbitrary contents of their padding.

A value in which an object occurs twice, or which contains itself, needs the memo. To keep it from revealing whether two
equal strings or tuples are one object, immutable objects are interned: the first replaces all others of the same type
and content. That is slow, so the codec uses this pickle only for a value that `reductions` cannot take apart.

>>> row = [1]
>>> first, second, third = loads(dumps([row, row, [1]]))
>>> first is second, first is third
(True, False)
"""

import dataclasses
import datetime as dt
import io
import pickle
from collections.abc import Callable, Hashable, Iterable, Sequence, Set
from contextlib import suppress
from enum import Enum, auto
from functools import cache, cached_property, partial
from numbers import Number
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np

from cdcmr.errors import JobError
from cdcmr.utils.buffers import Bytes

_PROTOCOL = 5
_ATOMIC_TYPES = frozenset({int, float, bool, type(None), str, bytes, type})
_SCALAR_CLASSES = (dt.date, dt.time, dt.timedelta, dt.tzinfo, Number, range, np.generic, np.dtype)
_SCALAR_LIBRARIES = ("ipaddress", "pathlib", "uuid")
_PROTOCOL_HEADER = pickle.PROTO + bytes([_PROTOCOL])
_FRAMED_HEADER_BYTES = 11  # the protocol header, the FRAME opcode and its 8-byte length
_X87_MANTISSA_BITS, _X87_BYTES = 63, 10  # x86's long double uses only 10 of its 16 bytes


def dumps(obj: Any) -> bytes:
    """Return an object's canonical pickle. Raise JobError if it cannot be pickled."""
    return _dump(_CanonicalPickler(obj), obj)


def dump_tree(obj: Any) -> bytes:
    """Like `dumps`, but shorter and faster, for an object that contains no set, padding or shared mutable object."""
    pickler = _MemoryPickler()
    pickler.fast = True  # no memo
    return _dump(pickler, obj)


def _dump(pickler: "_MemoryPickler", obj: Any) -> bytes:
    """Return the pickle without its header, which is optional and would double a small value."""
    try:
        pickler.dump(obj)
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise JobError(f"a value cannot be pickled: {error}") from None
    data = pickler.file.getvalue()
    is_framed = data.startswith(pickle.FRAME, len(_PROTOCOL_HEADER))
    return data[_FRAMED_HEADER_BYTES if is_framed else len(_PROTOCOL_HEADER) :]


def loads(data: bytes) -> Any:
    """Return the object whose canonical pickle is `data`."""
    return _Unpickler(io.BytesIO(_PROTOCOL_HEADER + data)).load()  # only with the header does it find a nested class


def zero_padding(array: Any) -> Any:
    """Return the array or scalar with zeros in its padding, that is, in the bytes that belong to no field."""
    if (mask := _get_data_mask(array.dtype)) is None:
        return array
    copy = np.asanyarray(array).copy(order="C")  # `np.array` would not copy a record
    np.asarray(copy).reshape(-1).view(np.uint8).reshape(-1, len(mask))[:] &= mask
    return copy if isinstance(array, np.ndarray) else copy[()]


@cache
def _get_data_mask(dtype: np.dtype[Any]) -> Bytes | None:
    """Return a mask for the bytes of one item, with 255 for data and 0 for padding, or None if there is no padding."""
    if dtype.hasobject:
        return None
    mask = np.full(dtype.itemsize, 255, np.uint8)
    if dtype.fields:
        mask[:] = 0
        for field, offset, *_ in dtype.fields.values():
            field_mask = _get_data_mask(field.base)
            field_bytes = mask[offset : offset + field.itemsize]
            field_bytes |= 255 if field_mask is None else np.resize(field_mask, field.itemsize)
    elif dtype.char in "gG" and dtype.isnative and np.finfo(np.longdouble).nmant == _X87_MANTISSA_BITS:
        mask.reshape(-1, np.dtype("g").itemsize)[:, _X87_BYTES:] = 0
    return None if mask.all() else mask


class _Mutability(Enum):
    """The category of a type. Only for a mutable object do two references differ from two copies."""

    ATOM = auto()  # has no children, or is pickled by name
    SCALAR = auto()  # another immutable value, such as a date
    FROZEN_CONTAINER = auto()
    MUTABLE = auto()


@cache
def _get_mutability(cls: type) -> _Mutability:
    if cls in _ATOMIC_TYPES or issubclass(cls, type | FunctionType | BuiltinFunctionType) or issubclass(cls, Enum):
        return _Mutability.ATOM
    if cls is frozenset or issubclass(cls, tuple) or is_frozen_dataclass(cls):
        return _Mutability.FROZEN_CONTAINER
    is_scalar = issubclass(cls, _SCALAR_CLASSES) or cls.__module__.partition(".")[0] in _SCALAR_LIBRARIES
    return _Mutability.SCALAR if is_scalar and cls is not np.void else _Mutability.MUTABLE


def is_mutable(cls: type) -> bool:
    """Return True if two references to an instance of `cls` differ from two copies of it."""
    return _get_mutability(cls) is _Mutability.MUTABLE


def is_frozen_dataclass(cls: type) -> bool:
    parameters = getattr(cls, "__dataclass_params__", None)
    return bool(parameters and parameters.frozen and parameters.eq)


def _get_children(container: Any) -> list[Any]:
    """Return all objects that a tuple, a frozenset or a frozen dataclass refers to."""
    if isinstance(container, tuple | frozenset):
        children = list(container)
    else:
        children = [getattr(container, field.name, None) for field in dataclasses.fields(container)]
    attributes = getattr(container, "__dict__", None)
    return [*children, *attributes, *attributes.values()] if attributes else children


class _MemoryPickler(pickle.Pickler):
    def __init__(self) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, _PROTOCOL)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, pid: Any) -> Any:
        return pid  # the "id" is the canonical object itself


class _Surrogate:
    """An object that is pickled in place of another, and unpickled as that other."""

    def __init__(self, *reduced: Any) -> None:
        self._reduced = reduced

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced


class _CanonicalPickler(_MemoryPickler):
    """Pickles the one value `root`. Its tables keep each object alive, so no id is reused."""

    def __init__(self, root: Any) -> None:
        super().__init__()
        self._root = root
        self.mutables: dict[int, Any] = {}  # by id, in traversal order
        self._interned_by_content: dict[Hashable, Any] = {}
        self._interned_by_id: dict[int, tuple[Any, Any]] = {}
        self._surrogates: dict[int, _Surrogate] = {}

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, set | frozenset):  # a subclass
            reduced = obj.__reduce_ex__(_PROTOCOL)
            if isinstance(reduced, tuple) and reduced[1] == (list(obj),):
                return (reduced[0], (self.sort_items(obj),), *reduced[2:])
        return NotImplemented

    def persistent_id(self, obj: Any) -> Any:
        """Return a canonical form to pickle in place of an object, or None to pickle the object itself."""
        cls: type = type(obj)
        if cls is str or cls is bytes:
            return self._interned_by_content.setdefault((cls, obj), obj)
        mutability = _get_mutability(cls)
        if mutability is _Mutability.ATOM or cls is _Surrogate:
            return None
        if mutability is _Mutability.MUTABLE:
            self.mutables[id(obj)] = obj
        else:
            obj = self._intern(obj)
        is_numeric_array = isinstance(obj, np.ndarray | np.generic) and not obj.dtype.hasobject
        if cls is set or cls is frozenset or is_numeric_array:
            if id(obj) not in self._surrogates:
                self._surrogates[id(obj)] = self._make_surrogate(obj)
            return self._surrogates[id(obj)]
        return None if mutability is _Mutability.MUTABLE else obj

    def _make_surrogate(self, obj: Any) -> _Surrogate:
        if isinstance(obj, frozenset):
            return _Surrogate(frozenset, (tuple(self.sort_items(obj)),))
        if isinstance(obj, set):  # it is created empty and filled later, because an item may refer back to it
            return _Surrogate(set, (), self.sort_items(obj), None, None, set.update)
        # An array is pickled separately. Otherwise two equal arrays would write to one interned bytes object.
        return _Surrogate(loads, (_try_dump_tree(array := zero_padding(obj)) or pickle.dumps(array, _PROTOCOL),))

    def _intern(self, obj: Any) -> Any:
        """Return the first immutable object of this value that has the same type and content."""
        if id(obj) not in self._interned_by_id:
            self._interned_by_id[id(obj)] = obj, obj  # in case it is part of a cycle
            cls: type = type(obj)
            content: Hashable
            if _get_mutability(cls) is _Mutability.SCALAR:
                content = _try_dump_tree(zero_padding(obj) if isinstance(obj, np.generic) else obj) or id(obj)
            else:
                content = (frozenset if cls is frozenset else tuple)(map(self._get_identity, _get_children(obj)))
            self._interned_by_id[id(obj)] = obj, self._interned_by_content.setdefault((cls, content), obj)
        return self._interned_by_id[id(obj)][1]

    def _get_identity(self, obj: Any) -> Hashable:
        """Return a token that is equal for two objects only if they are interchangeable."""
        cls: type = type(obj)
        mutability = _get_mutability(cls)
        if mutability is _Mutability.ATOM:
            return cls, obj.hex() if cls is float else obj  # 0.0 equals -0.0
        return id(obj if mutability is _Mutability.MUTABLE else self._intern(obj))

    def sort_items(self, items: Set[Any]) -> list[Any]:
        """Sort a set's items by their content, and break ties by where else they occur in the value."""
        return _sort_lazily(items, [_dump_outline, partial(_dump_outline, set_depth=1), self._find_occurrences])

    def _find_occurrences(self, item: Any) -> tuple[tuple[int, ...], ...]:
        """Return where the mutable objects of `item` occur outside sets, and which of the value's sets contain it."""
        root_outline = self._root_outline
        return (
            tuple(root_outline.indices.get(object_id, -1) for object_id in _Outline(item).mutables),
            tuple(index for index, items in enumerate(root_outline.sets) if item in items),
        )

    @cached_property
    def _root_outline(self) -> "_Outline":
        return _Outline(self._root)


class _Outline(_CanonicalPickler):
    """A sort key for `root`, which cannot be unpickled. For a set nested in `set_depth` others, it has only the size.

    Attributes:
        sort_key: The pickle.
        sets: The sets that were reached.
        indices: The position in the traversal of each mutable object that was reached, by id.
    """

    def __init__(self, root: Any, set_depth: int = 0) -> None:
        super().__init__(root)
        self._set_depth = set_depth
        self.sets: list[Set[Any]] = []
        self.sort_key = _dump(self, root)
        self.indices = {object_id: index for index, object_id in enumerate(self.mutables)}

    def sort_items(self, items: Set[Any]) -> list[Any]:
        self.sets.append(items)
        return sorted(_dump_outline(item, self._set_depth - 1) for item in items) if self._set_depth else [len(items)]


def _dump_outline(item: Any, set_depth: int = 0) -> bytes:
    return ascii(item).encode() if type(item) in (str, float) else _Outline(item, set_depth).sort_key


def _try_dump_tree(obj: Any) -> bytes | None:
    with suppress(JobError):  # an attribute of a subclass's instance refers back to it
        return dump_tree(obj)
    return None


def _sort_lazily(items: Iterable[Any], key_functions: Sequence[Callable[[Any], Any]]) -> list[Any]:
    """Sort by the first of `key_functions`. Each later one is called only for the items that still tie."""
    items = list(items)
    if len(items) < 2 or not key_functions:
        return items
    ties: dict[Any, list[Any]] = {}
    for item in items:
        ties.setdefault(key_functions[0](item), []).append(item)
    return [item for key in sorted(ties) for item in _sort_lazily(ties[key], key_functions[1:])]
