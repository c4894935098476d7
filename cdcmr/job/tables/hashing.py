"""Hash the rows of Arrow tables, and order rows by their hashes.

Equal keys get equal hashes, whatever the width or the unit of their types. A map task cannot know the types that the
other tasks have, and Arrow has no hash that is stable across types.

>>> data_types = pa.int8(), pa.uint64(), pa.float32(), pa.decimal128(5, 2)
>>> len({hash_rows(pa.table({"k": pa.array([0], data_type)}), by_value=True)[0] for data_type in data_types})
1
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types
from xxhash import xxh3_64_intdigest

from cdcmr.io.arrow.arrays import flatten_lists, get_characters, sum_by_list, to_numpy
from cdcmr.io.arrow.casts import rebuild_array
from cdcmr.io.arrow.schemas import NANOSECONDS_PER_UNIT, get_plain_type, is_text_or_binary

Hashes = NDArray[np.uint64]

BATCH_ROWS = 1 << 15  # the temporary arrays for this many rows stay in the cache
MAX_SHORT_STRING_BYTES = 64  # for a longer string, one call of xxhash costs less than NumPy's passes over its words
_WORD_MASKS = np.array([(1 << 8 * byte_count) - 1 for byte_count in range(9)], np.uint64)


def hash_rows(table: pa.Table, by_value: bool = False) -> Hashes:
    """Return a hash of each row. Unless `by_value`, it distinguishes -0.0 from 0.0, and adjacent large integers."""
    hashes, start = np.zeros(len(table), np.uint64), 0
    for batch in table.to_batches(BATCH_ROWS):
        batch_hashes, start = hashes[start : start + len(batch)], start + len(batch)
        for column in batch.columns:
            batch_hashes += _hash_array(column, by_value)
            _mix_bits(batch_hashes)
    return hashes


def choose_functions(table: pa.Table, key: Sequence[str], function_count: int) -> NDArray[np.int64]:
    """Return the function of each row, from the lower 32 bits of its key's hash. With an empty `key` that is 0."""
    hashes = hash_rows(table.select(key), by_value=True)
    hashes &= 0xFFFFFFFF
    hashes *= function_count
    hashes >>= 32
    return hashes.view(np.int64)


def argsort_by_function(table: pa.Table, functions: NDArray[np.integer], function_count: int) -> NDArray[np.intp]:
    """Return the row indices sorted by `functions` and then by the row's hash, so that only values decide the order."""
    bit_count = function_count.bit_length()
    return np.argsort(functions.astype(np.uint64) << (64 - bit_count) | hash_rows(table) >> bit_count)


def compute_key_positions(table: pa.Table, key: Sequence[str]) -> Hashes:
    """Return the upper 32 bits of each key's hash. They order the keys within a function."""
    return hash_rows(table.select(key), by_value=True) >> np.uint64(32)


def argsort_by_key(table: pa.Table, key: Sequence[str]) -> NDArray[np.int64]:
    """Return the row indices sorted by the position of `key` and then by the row's hash.

    The results for consecutive ranges of positions are then in one order, wherever the ranges end.
    """
    positions = compute_key_positions(table, key)
    order, sorted_positions = _sort_positions(positions)
    is_tied = np.zeros(len(table) + 1, bool)
    is_tied[1:-1] = sorted_positions[1:] == sorted_positions[:-1]
    is_tied = is_tied[1:] | is_tied[:-1]
    tied_rows = order[is_tied]
    is_taking_cheaper = len(tied_rows) < len(table) // 2
    tied_rows = tied_rows[
        np.argsort(hash_rows(table.take(tied_rows)) if is_taking_cheaper else hash_rows(table)[tied_rows])
    ]
    order[is_tied] = tied_rows[_sort_positions(positions[tied_rows])[0]]
    return order


def _sort_positions(positions: Hashes) -> tuple[NDArray[np.int64], Hashes]:
    """Return a stable argsort and the sorted `positions`. One sort of packed pairs is several times faster."""
    pairs: Hashes = positions << np.uint64(32) | np.arange(len(positions), dtype=np.uint64)
    pairs.sort()
    return (pairs & 0xFFFFFFFF).view(np.int64), pairs >> np.uint64(32)


def _hash_array(array: pa.Array, by_value: bool) -> Hashes:
    """Return a hash of each value. A null gives 0."""
    if not array.null_count and len(array):
        return _mix_bits(_to_integers(array, by_value) + np.uint64(0x9E3779B97F4A7C15))
    hashes = np.zeros(len(array), np.uint64)
    if array.null_count < len(array):
        hashes[to_numpy(array.is_valid())] = _hash_array(array.drop_null(), by_value)
    return hashes


def _to_integers(array: pa.Array, by_value: bool) -> Hashes:
    if (data_type := get_plain_type(array.type)) != array.type and not types.is_nested(array.type):
        array = rebuild_array(array, data_type)
    if types.is_struct(data_type):  # neither the order of the fields nor a null field may affect the sum
        factors = (np.uint64(xxh3_64_intdigest(name.encode()) | 1) for name in data_type.names)
        terms = (_hash_array(child, by_value) * factor for child, factor in zip(array.flatten(), factors, strict=True))
        return sum(terms, np.zeros(len(array), np.uint64))
    if types.is_nested(data_type):
        lengths, items = flatten_lists(array)
        item_numbers = np.arange(1, len(items) + 1) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        return sum_by_list(_mix_bits(_hash_array(items, by_value) + item_numbers.astype(np.uint64)), lengths)
    if is_text_or_binary(data_type):
        return _hash_strings(array)
    if types.is_temporal(data_type):
        ticks = to_numpy(array.view(f"int{data_type.bit_width}")).astype(np.uint64)
        has_unit = by_value and hasattr(data_type, "unit")
        return ticks * np.uint64(NANOSECONDS_PER_UNIT[data_type.unit]) if has_unit else ticks
    if types.is_decimal(data_type) and by_value:
        return _convert_decimals(array)
    if types.is_decimal(data_type):
        return _hash_strings(array.view(pa.binary(data_type.byte_width)).cast(pa.binary()))
    if by_value or types.is_floating(data_type):
        return _to_float_bits(array, by_value)
    return to_numpy(array).astype(np.uint64)


def _hash_strings(strings: pa.Array) -> Hashes:
    """Hash the first 8 bytes of all short strings at once, then the next 8 bytes of those that have more, and so on."""
    characters, offsets = get_characters(strings)
    starts, lengths = offsets[:-1].astype(np.intp), np.diff(offsets).astype(np.intp)
    data = b"".join([characters.data, bytes(8)])
    words = np.ndarray(len(data) - 7, "<u8", data, strides=1)  # one starts at every byte
    hashes = _mix_bits(lengths.astype(np.uint64))
    is_short = lengths <= MAX_SHORT_STRING_BYTES
    for offset in range(0, lengths.max(where=is_short, initial=0), 8):
        is_unfinished = is_short & (lengths > offset)
        rows = slice(None) if is_unfinished.all() else np.flatnonzero(is_unfinished)
        masks = _WORD_MASKS.take(lengths[rows] - offset, mode="clip")
        hashes[rows] = _mix_bits(hashes[rows] ^ words[starts[rows] + offset] & masks)
    if not is_short.all():
        long_strings = strings.filter(~is_short).cast(pa.large_binary()).to_pylist()
        hashes[~is_short] = np.fromiter(map(xxh3_64_intdigest, long_strings), np.uint64)
    return hashes


def _convert_decimals(array: pa.Array) -> Hashes:
    """Return each decimal's float bits. One above 2**64 can equal no integer, so its digits are hashed instead."""
    texts = array.cast(pa.string())  # Arrow's direct cast to floats rounds differently for different scales
    bits = _to_float_bits(texts, by_value=True)
    if (is_huge := np.abs(bits.view(np.float64)) > 2.0**64).any():
        bits[is_huge] = _hash_strings(pc.replace_substring_regex(texts.filter(is_huge), r"\.\d*", ""))
    return bits


def _to_float_bits(array: pa.Array, by_value: bool) -> Hashes:
    floats = to_numpy(rebuild_array(array.cast(pa.float64(), safe=False), pa.float64()))
    return (floats + 0.0 if by_value else floats).view(np.uint64)  # the sum turns -0.0 into 0.0


def _mix_bits(numbers: Hashes) -> Hashes:
    """Apply the finalizer of SplitMix64 in place, after which each bit depends on all bits of the input."""
    numbers ^= numbers >> 30
    numbers *= np.uint64(0xBF58476D1CE4E5B9)
    numbers ^= numbers >> 27
    numbers *= np.uint64(0x94D049BB133111EB)
    numbers ^= numbers >> 31
    return numbers
