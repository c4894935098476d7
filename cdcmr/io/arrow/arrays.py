"""Take Arrow arrays apart, mostly as NumPy views of their buffers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from cdcmr.io.arrow.schemas import is_large


def get_fixed_width_values(array: pa.Array, valid: NDArray[np.bool_] | None) -> NDArray[Any]:
    """Return the bytes of the values. They are copied only to overwrite a null or a NaN."""
    width = array.type.byte_width
    values = np.frombuffer(array.buffers()[1] or b"", np.uint8)[array.offset * width :][: len(array) * width]
    if valid is not None:
        values = values.copy()
        values.reshape(len(array), width)[~valid] = 0
    if types.is_floating(array.type) and (is_nan := np.isnan(floats := values.view(f"f{width}"))).any():
        return np.where(is_nan, np.nan, floats)
    return values


def to_numpy(array: pa.Array) -> NDArray[Any]:
    """Booleans and numbers avoid `Array.to_numpy`, which imports pandas."""
    if isinstance(array, pa.BooleanArray) and not array.null_count:
        return to_numpy(array.cast(pa.uint8())).view(np.bool_)
    if isinstance(array, pa.IntegerArray | pa.FloatingPointArray) and not array.null_count:
        return np.asarray(get_fixed_width_values(array, None).view(array.type.to_pandas_dtype()))
    return np.asarray(array.to_numpy(zero_copy_only=False))


def get_byte_lengths(strings: pa.Array) -> NDArray[Any]:
    return to_numpy(pc.binary_length(strings).fill_null(0))


def sum_by_list(numbers: NDArray[Any], lengths: NDArray[Any]) -> NDArray[Any]:
    """Return the sum of `numbers`, which has one entry for each item, over each list of these `lengths`."""
    totals, ends = np.concatenate([np.zeros(1, numbers.dtype), np.cumsum(numbers)]), np.cumsum(lengths)
    return np.asarray(totals[ends] - totals[ends - lengths])


def get_characters(texts: pa.Array) -> tuple[NDArray[np.uint8], NDArray[Any]]:
    """Return a view of the bytes of an array of strings or binaries, and the offsets that bound each string in it."""
    _, offset_buffer, data = texts.buffers()
    width = 8 if is_large(texts.type) else 4
    offsets = np.frombuffer(offset_buffer or bytes(width), f"i{width}", len(texts) + 1, width * texts.offset)
    return np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]], offsets - offsets[0]


def make_lists(lengths: Any, items: pa.Array, is_null: pa.Array | None) -> pa.Array:
    """The inverse of `flatten_lists`."""
    return pa.ListArray.from_arrays(pa.array(np.append(0, np.cumsum(lengths)), pa.int32()), items, mask=is_null)


def flatten_lists(lists: pa.Array) -> tuple[NDArray[Any], pa.Array]:
    """Return the length of each list or map, and all their items concatenated. A null has length 0."""
    if types.is_map(lists.type):
        lists = lists.cast(pa.list_(pa.struct({"key": lists.type.key_type, "value": lists.type.item_type})))
    return pc.list_value_length(lists).fill_null(0).to_numpy(), lists.flatten()


def iter_leaves(array: pa.Array) -> Iterator[pa.Array]:
    """Yield the primitive arrays inside `array`."""
    if isinstance(array, pa.ExtensionArray):
        yield from iter_leaves(array.storage)
    elif isinstance(array, pa.StructArray):
        for field in array.flatten():
            yield from iter_leaves(field)
    elif array.type.num_fields:  # a map, or any kind of list
        yield from iter_leaves(array.values)
    else:
        yield array


def override_cells(texts: pa.Array, mask: pa.Array, rewrite: Callable[[str], str]) -> pa.Array:
    """Return `texts`, with `rewrite` applied at each index where `mask` is true."""
    if not mask.true_count:
        return texts
    replacements = pa.array([text and rewrite(text) for text in texts.filter(mask).to_pylist()], pa.string())
    return pc.replace_with_mask(texts, mask.fill_null(False), replacements)
