"""The names and values of an `Exchange`'s items, and their packing into cells, which `planning.cells` defines.

A call may have many thousands of small items. So their bytes are packed into one buffer, and most passes over the items
are a `map` of a built-in function.
"""

import io
import operator
import reprlib
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from itertools import accumulate, chain, groupby, pairwise, repeat
from math import prod
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from cdcmr.errors import InputError
from cdcmr.planning.cells import Cell
from cdcmr.utils.arrays import BoolArray, compute_offsets
from cdcmr.utils.buffers import Bytes

ItemName = int | str | tuple["ItemName", ...]
CellItems = dict[Cell, list[ItemName]]

X87_MANTISSA_BITS, X87_BYTES = 63, 10  # x86's long double, which is stored in 12 or 16 bytes
MAX_NAME_DEPTH = 100  # of nested tuples; pickling and printing a name recurse once for each level
MAX_PACKED_BYTES = 4096  # to copy a larger value takes longer than to send it from its own memory

_BYTE = np.dtype(np.uint8)
_PLAIN_TYPES = {bytes, bytearray, np.ndarray}
# The result type for each supported input type. Other subclasses may have state beyond their bytes.
_RESULT_TYPES: dict[type, type] = {
    **{value_type: value_type for value_type in (*_PLAIN_TYPES, np.bytes_, np.matrix, np.recarray)},
    np.memmap: np.ndarray,
}


def normalize_names(names: Any, argument: str) -> list[ItemName]:
    """Return the distinct item names in order, with NumPy scalars converted. `argument` is named in errors."""
    if isinstance(names, str | bytes) or not np.iterable(names):
        raise InputError(f"`{argument}` must be a list of the items' names, not {reprlib.repr(names)}")

    def normalize(part: Any, name: Any, depth: int = 0) -> ItemName:
        if isinstance(part, tuple):
            if {int, str}.issuperset(map(type, part)) and depth < MAX_NAME_DEPTH:
                return tuple(part)
            if depth == MAX_NAME_DEPTH:
                raise InputError(f"`{argument}` has a name with over {MAX_NAME_DEPTH} levels of tuples; flatten it")
            return tuple(normalize(element, name, depth + 1) for element in part)
        if isinstance(part, str):
            return str.__str__(part)
        if isinstance(part, int | np.integer) and not isinstance(part, bool):
            return int(operator.index(part))
        raise InputError(
            f"`{argument}` has the name {reprlib.repr(name)}; a name must be an int, a string or a tuple of those"
        )

    names = list(names)
    is_normalized = {int, str}.issuperset(map(type, names))
    return list(dict.fromkeys(names if is_normalized else map(normalize, names, names)))


class ValueForm(NamedTuple):
    """All that a receiver needs to rebuild a value, apart from its length and its bytes."""

    result_type: type  # np.generic stands for every NumPy scalar type, which `dtype` determines
    dtype: np.dtype[Any]
    row_shape: tuple[int, ...] | None  # the shape after the first axis, or None without axes; the length is then 1
    row_bytes: int

    def get_shape(self, length: int) -> tuple[int, ...]:
        return () if self.row_shape is None else (length, *self.row_shape)

    def restore_type(self, array: np.ndarray) -> Any:
        """Return the value of `result_type` whose contents are in `array`."""
        if issubclass(self.result_type, bytes | bytearray):
            return self.result_type(array.data)
        if self.result_type is np.generic:
            return array[()]
        return array if self.result_type is np.ndarray else array.view(self.result_type)

    def read_values(self, stream: io.BytesIO, lengths: list[int]) -> Iterable[Any]:
        """Read consecutive values of this form, each into new memory of its own."""
        if self.result_type is bytes:
            return map(stream.read, lengths)
        shapes = lengths if self.row_shape == () else map(self.get_shape, lengths)
        arrays = list(map(np.empty, shapes, repeat(self.dtype)))
        deque(map(stream.readinto, arrays), maxlen=0)  # type: ignore[arg-type]
        return arrays if self.result_type is np.ndarray else map(self.restore_type, arrays)


class CellHeader(NamedTuple):
    """What the holders of a cell must agree on, and what its needers must know."""

    forms: list[ValueForm]
    lengths: list[int]
    size: int
    digest: int


class ItemSummary(NamedTuple):
    """The same for one item, to find the one whose replicas differ."""

    form: ValueForm
    length: int
    digest: int

    def describe_form(self) -> str:
        result_type, dtype, _, _ = self.form
        if issubclass(result_type, bytes | bytearray):
            return f"{self.length:,} bytes of type {result_type.__name__}"
        if result_type is np.generic:
            return f"a scalar of {dtype}"
        return f"a numpy.{result_type.__name__} of {dtype} with the shape {self.form.get_shape(self.length)}"


class PackedValues:
    """The bytes of the values that a rank holds, or of those that it is missing.

    A cell consists of its small values, which are one range of a common buffer, and then its large ones.

    Attributes:
        extents: The contiguous ranges of memory of each cell.
    """

    def __init__(
        self, item_counts: Iterable[int], forms: list[ValueForm], lengths: list[int], sources: list[Any] | None = None
    ) -> None:
        """`item_counts` is by cell, and the lists are by item. `sources` are the buffers; the default is zeros."""
        self._forms, self._lengths, self._is_borrowed = forms, lengths, sources is not None
        row_sizes = map(operator.attrgetter("row_bytes"), forms)
        sizes = np.fromiter(map(operator.mul, lengths, row_sizes), np.int64, len(forms))
        self._offsets: list[int] = compute_offsets(sizes * (sizes <= MAX_PACKED_BYTES)).tolist()
        self._cell_bounds = list(accumulate(item_counts, initial=0))
        self._large_values: dict[int, Any] = {}
        for index in np.flatnonzero(sizes > MAX_PACKED_BYTES).tolist():
            if sources is None:
                self._large_values[index] = np.zeros(forms[index].get_shape(lengths[index]), forms[index].dtype)
            else:
                self._large_values[index], sources[index] = _view_as_bytes(sources[index]), b""
        self._stream = io.BytesIO(bytes(self._offsets[-1]) if sources is None else _join_buffers(sources))

        packed, offsets = self._stream.getbuffer(), self._offsets
        self.extents = [[packed[offsets[start] : offsets[stop]]] for start, stop in pairwise(self._cell_bounds)]
        for index, value in self._large_values.items():
            self.extents[bisect_right(self._cell_bounds, index) - 1].append(_view_as_bytes(value).data)

    @classmethod
    def allocate(cls, headers: Sequence[CellHeader]) -> "PackedValues":
        """Return zeros for the cells that `headers` describe, into which decoding accumulates."""
        forms = list(chain.from_iterable(header.forms for header in headers))
        lengths = list(chain.from_iterable(header.lengths for header in headers))
        return cls([len(header.forms) for header in headers], forms, lengths)

    def create_headers(self, cells: CellItems) -> list[CellHeader]:
        """Return each cell's header. The digest is 0 for a cell that no other rank holds or needs."""
        headers = []
        for cell, buffers, (start, stop) in zip(cells, self.extents, pairwise(self._cell_bounds), strict=True):
            digest = compute_digest(buffers) if (cell.holders | cell.needers).bit_count() > 1 else 0
            size = sum(map(len, buffers))
            headers.append(CellHeader(self._forms[start:stop], self._lengths[start:stop], size, digest))
        return headers

    def summarize_items(self) -> Iterator[ItemSummary]:
        packed = self._stream.getbuffer()
        for index, (start, stop) in enumerate(pairwise(self._offsets)):
            digest = xxh3_64_intdigest(self._large_values.get(index, packed[start:stop]))
            yield ItemSummary(self._forms[index], self._lengths[index], digest)

    def unpack_values(self) -> list[Any]:
        """Return the values, each in new memory of its own. Call it once, after the shuffle."""
        self.extents.clear()  # so that each large array is freed as soon as it is converted
        values: list[Any] = []
        for stop in [*self._large_values, len(self._forms)]:
            for form, run in groupby(self._forms[len(values) : stop]):
                values += form.read_values(self._stream, self._lengths[len(values) : len(values) + len(list(run))])
            if stop in self._large_values:
                form, array = self._forms[stop], self._large_values.pop(stop)
                if self._is_borrowed:
                    array, source = np.empty(form.get_shape(self._lengths[stop]), form.dtype), array
                    _view_as_bytes(array)[:] = source
                values.append(form.restore_type(array))
        return values


def compute_digest(buffers: Iterable[memoryview]) -> int:
    digest = 0
    for buffer in buffers:
        digest = xxh3_64_intdigest(buffer, seed=digest)
    return digest


def encode_values(names: Sequence[ItemName], items: Mapping[Any, Any]) -> tuple[list[ValueForm], list[int], list[Any]]:
    """Return the form, the length and a buffer of each named item. Raise InputError for an invalid value."""
    values = list(map(items.__getitem__, names))
    types = list(map(type, values))
    if not _PLAIN_TYPES.issuperset(types):
        for index, value in enumerate(values):
            if types[index] not in _PLAIN_TYPES:
                types[index] = _get_result_type(names[index], value)
                values[index] = np.frombuffer(value, _BYTE) if isinstance(value, bytes) else np.asarray(value)
    dtypes = list(map(getattr, values, repeat("dtype"), repeat(_BYTE)))
    row_shapes: list[Any] = [()] * len(values)
    if list(map(getattr, values, repeat("ndim"), repeat(1))).count(1) < len(values):
        shapes = list(map(getattr, values, repeat("shape"), repeat((0,))))
        row_shapes = [shape[1:] if shape else None for shape in shapes]
        values = [value if shape else value.reshape(1) for value, shape in zip(values, shapes, strict=True)]
    lengths = list(map(len, values))

    distinct_dtypes = dict.fromkeys(dtypes)
    for dtype in distinct_dtypes:
        if dtype.hasobject:
            name = names[dtypes.index(dtype)]
            raise InputError(f"the item {name!r} is an array of objects ({dtype}); pickle it, and pass the bytes")
    if any(_get_data_mask(dtype) is not None for dtype in distinct_dtypes):
        for index, mask in enumerate(map(_get_data_mask, dtypes)):
            if mask is not None:
                values[index] = _view_as_bytes(values[index]).reshape(-1, len(mask)) * mask

    @cache  # equal forms are one object, which is pickled once
    def make_form(result_type: type, dtype: np.dtype[Any], row_shape: tuple[int, ...] | None) -> ValueForm:
        return ValueForm(result_type, dtype, row_shape, prod(row_shape or ()) * dtype.itemsize)

    columns: tuple[list[Any], ...] = types, dtypes, row_shapes
    if values and all(column.count(column[0]) == len(values) for column in columns):
        return [make_form(types[0], dtypes[0], row_shapes[0])] * len(values), lengths, values
    return list(map(make_form, types, dtypes, row_shapes)), lengths, values


def _get_result_type(name: ItemName, value: Any) -> type:
    """Return the type in which `value` arrives. Raise InputError if its type cannot be rebuilt from its bytes."""
    value_type = type(value)
    if value_type in _RESULT_TYPES:
        return _RESULT_TYPES[value_type]
    if isinstance(value, np.generic) and value_type is value.dtype.type:
        return np.generic
    if not isinstance(value, np.ndarray | np.generic | bytes | bytearray):
        raise InputError(f"the item {name!r} must be a NumPy array or bytes, not {value_type.__name__}")
    if hasattr(value_type, "mask"):
        raise InputError(f"the item {name!r} is a masked array; pass its data and its mask as two items")
    conversion = "bytes" if isinstance(value, bytes | bytearray) else "numpy.asarray"
    raise InputError(
        f"the item {name!r} is of the subclass {value_type.__name__}, whose type and attributes would be lost; "
        f"pass {conversion}(value), and rebuild it on the receiving rank"
    )


def _join_buffers(sources: list[Any]) -> bytes:
    try:
        return b"".join(sources)
    except TypeError:  # an array is not in C order
        return b"".join([source.tobytes() if isinstance(source, np.ndarray) else source for source in sources])


def _view_as_bytes(source: Any) -> Bytes:
    """Return the bytes of an array or a bytes object in C order. They are copied only if they are not contiguous."""
    return np.frombuffer(np.ascontiguousarray(source) if isinstance(source, np.ndarray) else source, _BYTE)


@lru_cache(maxsize=256)
def _get_data_mask(dtype: np.dtype[Any]) -> BoolArray | None:
    """Return a mask of an element's non-padding bytes, or None if it has no padding. Replicas may differ there."""
    data_mask = np.ones(dtype.itemsize, bool)
    if dtype.fields is not None:
        data_mask[:] = False
        for field, offset, *_ in dtype.fields.values():
            inner = _get_data_mask(field)
            data_mask[offset : offset + field.itemsize] |= True if inner is None else inner
    elif dtype.subdtype and (inner := _get_data_mask(dtype.base)) is not None:
        data_mask = np.resize(inner, dtype.itemsize)
    elif dtype.kind in "fc" and dtype.isnative and np.finfo(dtype).nmant == X87_MANTISSA_BITS:
        data_mask = np.arange(dtype.itemsize) % np.finfo(dtype).dtype.itemsize < X87_BYTES
    return None if data_mask.all() else data_mask
