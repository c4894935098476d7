"""Columnar tables and node bitsets in NumPy arrays, and vectorized operations on them.

A plan can have millions of rows, so no function here loops over rows in Python unless it converts from or to Python
objects. A *table* is a named tuple of equally long arrays. A *group* column holds the group index of each row, like the
key of an SQL `GROUP BY`. A column of node sets is a `BitsetArray`; see `to_bitsets`.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cdcmr.utils.nodeset import NodeSet

IntArray = NDArray[np.int64]
FloatArray = NDArray[np.float64]
BoolArray = NDArray[np.bool_]
BitsetArray = NDArray[np.uint8]  # a set of nodes in each row: node k is bit k % 8 of byte k // 8
AnyTable = TypeVar("AnyTable", bound=tuple[Any, ...])

# The fractional parts of this number's multiples cover [0, 1) more evenly than those of any other number.
_INVERSE_GOLDEN_RATIO = 0.6180339887498949
# Rows of `BitsetArray` are padded to whole 64-bit words, so that they can be compared and counted a word at a time.
_WORD_BITS = 64
_WORD_BYTES = 8
# A sequence is packed into one int64 only if the result stays below 2 ** this, well clear of the sign bit.
_PACKED_BITS = 62
# Fewer rows are sorted in less time than it takes to pack them.
_MIN_PACKED_ROWS = 1000


def to_int_array(numbers: Iterable[int]) -> IntArray:
    """Return `numbers` as an int64 array. The dtype is the same for empty input.

    >>> to_int_array(n * n for n in range(4)).tolist()
    [0, 1, 4, 9]
    """
    return np.fromiter(numbers, np.int64)


def select_rows(table: AnyTable, rows: Any) -> AnyTable:
    """Return the `rows` of `table`, selected by indices, a mask or a slice.

    >>> from collections import namedtuple
    >>> Files = namedtuple("Files", "node size")
    >>> select_rows(Files(to_int_array([0, 1, 2]), to_int_array([10, 20, 30])), [2, 0])
    Files(node=array([2, 0]), size=array([30, 10]))
    """
    if isinstance(rows, slice):
        return type(table)(*(column[rows] for column in table))
    rows = np.asarray(rows)
    indices = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.int64, copy=False)
    return type(table)(*(column.take(indices, axis=0) for column in table))  # far faster than indexing, for bitsets


def concat_tables(tables: Sequence[AnyTable]) -> AnyTable:
    """Concatenate the rows of `tables`, which must have the same type.

    >>> from collections import namedtuple
    >>> Files = namedtuple("Files", "node size")
    >>> first = Files(to_int_array([0]), to_int_array([10]))
    >>> concat_tables([first, Files(to_int_array([1, 2]), to_int_array([20, 30]))])
    Files(node=array([0, 1, 2]), size=array([10, 20, 30]))
    """
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


def sum_by_group(group: IntArray, values: IntArray, group_count: int) -> IntArray:
    """Return the sum of the rows of `values` for each group. Unlike `np.bincount`, this is exact above 2^53.

    >>> sum_by_group(to_int_array([0, 2, 0]), to_int_array([10, 20, 30]), group_count=3).tolist()
    [40, 0, 20]
    """
    totals = np.zeros((group_count, *values.shape[1:]), np.int64)
    np.add.at(totals, group, values)
    return totals


def max_by_group(group: IntArray, values: NDArray[Any], group_count: int) -> NDArray[Any]:
    """Return the maximum of `values`, which must not be negative, for each group. An empty group gives 0.

    >>> max_by_group(to_int_array([0, 2, 0]), to_int_array([10, 20, 30]), group_count=3).tolist()
    [30, 0, 20]
    """
    maxima = np.zeros(group_count, values.dtype)
    np.maximum.at(maxima, group, values)
    return maxima


def compute_offsets(sizes: IntArray) -> IntArray:
    """Return the start offsets of consecutive items of `sizes`, followed by the total size.

    >>> compute_offsets(to_int_array([3, 1, 2])).tolist()
    [0, 3, 4, 6]
    """
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.add.accumulate(sizes, dtype=np.int64, out=offsets[1:])
    return offsets


def mark_run_starts(*columns: NDArray[Any]) -> BoolArray:
    """Return a mask of the rows that start a run of equal rows.

    >>> mark_run_starts(to_int_array([4, 4, 7, 7]), to_int_array([0, 0, 0, 1])).tolist()
    [True, False, True, True]
    """
    starts = np.zeros(len(columns[0]), bool)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def sort_unique(numbers: IntArray) -> IntArray:
    """Return the unique values of `numbers`, sorted.

    `np.unique` gives the same, but it hashes, takes several times as long, and imports masked arrays.

    >>> sort_unique(to_int_array([7, 4, 7, 1])).tolist()
    [1, 4, 7]
    """
    ordered = np.sort(numbers)
    return ordered[mark_run_starts(ordered)]


def compute_group_offsets(group: IntArray, sizes: NDArray[Any]) -> NDArray[Any]:
    """Return the exclusive prefix sum of `sizes` within each group. The rows of a group must be adjacent.

    >>> compute_group_offsets(to_int_array([4, 4, 7, 7, 7]), to_int_array([1, 2, 3, 4, 5])).tolist()
    [0, 1, 0, 3, 7]
    """
    offsets, is_first = sizes.cumsum() - sizes, mark_run_starts(group)
    offsets -= offsets[is_first][is_first.cumsum() - 1]
    return np.asarray(offsets)


def expand_ranges(first: IntArray, stop: IntArray) -> tuple[IntArray, IntArray]:
    """Return the columns (row, number), with an entry for each number in each `range(first[row], stop[row])`.

    >>> expand_ranges(first=to_int_array([5, 0]), stop=to_int_array([7, 1]))
    (array([0, 0, 1]), array([5, 6, 0]))
    """
    counts = stop - first
    if (counts == 1).all():  # as in most plans, where each symbol has one span and each code one message
        return np.arange(len(first)), first.copy()
    row = np.repeat(np.arange(len(first)), counts)
    numbers = (stop - np.cumsum(counts))[row]  # the shift from an entry's position in the result to its number
    numbers += np.arange(len(row))
    return row, numbers


def join_sorted(keys: IntArray, sorted_keys: IntArray) -> tuple[IntArray, IntArray]:
    """Return the columns (i, j) of all pairs with `keys[i] == sorted_keys[j]`, as an inner join does. Keys are indices.

    >>> join_sorted(to_int_array([7, 5, 4]), to_int_array([4, 7, 7]))
    (array([0, 0, 2]), array([1, 2, 0]))
    """
    offsets = compute_offsets(np.bincount(sorted_keys, minlength=keys.max(initial=0) + 1))
    return expand_ranges(offsets[keys], offsets[keys + 1])


def split_ranges(start: IntArray, stop: IntArray, cuts: IntArray) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Split the ranges [start, stop) at the sorted `cuts`, and return (row, interval, start, stop) for the pieces.

    A piece comes from the range at index `row`, and is within `cuts[interval]` and `cuts[interval + 1]`. Empty pieces
    are dropped, as are ranges before the first cut or after the last.

    >>> split_ranges(start=to_int_array([1]), stop=to_int_array([9]), cuts=to_int_array([0, 4, 20]))
    (array([0, 0]), array([0, 1]), array([1, 4]), array([4, 9]))
    """
    first_interval = np.maximum(np.searchsorted(cuts, start, "right") - 1, 0)
    stop_interval = np.minimum(np.searchsorted(cuts, stop), len(cuts) - 1)
    row, interval = expand_ranges(first_interval, np.maximum(first_interval, stop_interval))
    piece_start = np.maximum(start[row], cuts[interval])
    piece_stop = np.minimum(stop[row], cuts[interval + 1])
    kept = piece_start < piece_stop
    return row[kept], interval[kept], piece_start[kept], piece_stop[kept]


def split_consecutive(sizes: IntArray, cuts: IntArray) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Concatenate items of `sizes`, split them at the sorted `cuts`, and return (item, interval, start, stop).

    This is like `split_ranges`, but `start` and `stop` are relative to the start of the item.

    >>> split_consecutive(sizes=to_int_array([3, 6]), cuts=to_int_array([0, 4, 9]))
    (array([0, 1, 1]), array([0, 0, 1]), array([0, 0, 1]), array([3, 1, 6]))
    """
    offsets = compute_offsets(sizes)
    item, interval, start, stop = split_ranges(offsets[:-1], offsets[1:], cuts)
    return item, interval, start - offsets[item], stop - offsets[item]


def apportion(group: IntArray, weights: FloatArray | IntArray, totals: IntArray) -> IntArray:
    """Return integers that are proportional to `weights` and sum to `totals[group]` in each group.

    The rows of a group must be adjacent. Rounding is applied to the cumulative sums, so the totals are exact.

    >>> group, weights = to_int_array([0, 0, 0, 1]), to_int_array([1, 1, 1, 5])
    >>> apportion(group, weights, totals=to_int_array([10, 7])).tolist()
    [3, 4, 3, 7]
    """
    group_weight = np.bincount(group, weights, len(totals))[group]
    fraction = np.divide(weights, group_weight, out=np.zeros(len(group)), where=group_weight > 0)
    total = totals[group]
    starts = np.minimum(np.round(compute_group_offsets(group, fraction) * total).astype(np.int64), total)
    # Floating-point error can put the start after a zero weight just below the previous one, giving a size of -1.
    is_first = mark_run_starts(group)
    group_base = np.cumsum(total * is_first) - total
    starts = np.maximum.accumulate(group_base + starts) - group_base
    is_last = np.roll(is_first, -1)
    stops = np.where(is_last, total, np.roll(starts, -1))
    return np.asarray(stops - starts)


def make_low_discrepancy_keys(count: int) -> FloatArray:
    """Return `count` deterministic sort keys in [0, 1) that move adjacent rows far apart.

    >>> np.argsort(make_low_discrepancy_keys(8)).tolist()
    [0, 5, 2, 7, 4, 1, 6, 3]
    """
    return np.arange(count, dtype=np.float64) * _INVERSE_GOLDEN_RATIO % 1


def argsort_rows(*columns: NDArray[Any]) -> IntArray:
    """Return the stable order that sorts rows by the first column, then by the second, and so on.

    If the columns and the row's index fit one integer, those integers are sorted. That sort uses vector instructions,
    and is several times as fast as `np.lexsort`.

    >>> argsort_rows(to_int_array([7, 4, 7, 4]), to_int_array([0, 1, 0, -1])).tolist()
    [3, 1, 0, 2]
    """
    row_count = len(columns[0])
    if row_count < _MIN_PACKED_ROWS or any(column.dtype.kind not in "iu" for column in columns):
        return np.lexsort(columns[::-1])  # lexsort takes its primary key last
    packed = np.arange(row_count)
    bit_count = index_bits = row_count.bit_length()
    for column in reversed(columns):
        lowest = column.min()
        column_bits = (int(column.max()) - int(lowest)).bit_length()
        if bit_count + column_bits > _PACKED_BITS:
            return np.lexsort(columns[::-1])
        digits = column.astype(np.int64)
        digits -= lowest.astype(np.int64)
        digits <<= bit_count
        packed |= digits
        bit_count += column_bits
    packed.sort()
    packed &= (1 << index_bits) - 1
    return packed


def renumber_indices(indices: IntArray, row_count: int) -> tuple[IntArray, IntArray]:
    """Return the sorted rows that `indices` refer to, of `row_count` rows, and the position of each index among them.

    >>> renumber_indices(to_int_array([7, 4, 7]), row_count=9)
    (array([4, 7]), array([1, 0, 1]))
    """
    is_used = np.zeros(row_count, bool)
    is_used[indices] = True
    rows = np.flatnonzero(is_used)
    positions = np.empty(row_count, np.int64)
    positions[rows] = np.arange(len(rows))
    return rows, positions[indices]


def group_rows(*columns: NDArray[Any]) -> tuple[IntArray, IntArray]:
    """Group equal rows, and return the id of each row's group and the first row of each group.

    Ids count from 0 in the sorted order of the rows. A column may be `BitsetArray`.

    >>> group_rows(to_int_array([7, 4, 7, 4]), to_int_array([0, 0, 0, 1]))
    (array([2, 0, 2, 1]), array([1, 3, 0]))
    """
    keys: list[NDArray[Any]] = []
    for column in columns:
        if column.ndim > 1:
            keys.extend(_view_as_words(column).T)
        else:
            keys.append(column)
    order = argsort_rows(*keys)
    is_first = mark_run_starts(*(key[order] for key in keys))
    ids = np.empty(len(order), np.int64)
    ids[order] = is_first.cumsum() - 1
    return ids, order[is_first]


def group_sequences(values: NDArray[Any], bounds: IntArray) -> tuple[IntArray, list[bytes]]:
    """Group equal sequences, and return the id of each sequence and the raw bytes of the sequence with each id.

    Sequence i is `values[bounds[i] : bounds[i + 1]]`. The sequences must cover `values`, and no value may be negative.

    >>> ids, sequences = group_sequences(np.uint8([1, 2, 3, 1, 2]), bounds=to_int_array([0, 2, 3, 5]))
    >>> [list(sequences[n]) for n in ids], len(sequences)
    ([[1, 2], [3], [1, 2]], 2)
    """
    lengths = np.diff(bounds)
    base = int(values.max(initial=0)) + 2  # digits are value + 1, so that a trailing 0 makes a different number
    # The exponent is capped only to keep the power cheap: any longer sequence is too long as well.
    if len(lengths) and base ** min(int(lengths.max()), _PACKED_BITS + 1) < 2**_PACKED_BITS:
        # Pack each short sequence into one integer, as its digits, which avoids a Python loop.
        position = np.arange(len(values)) - np.repeat(bounds[:-1], lengths)
        terms = (values + np.int64(1)) * base**position
        packed = np.diff(compute_offsets(terms)[bounds])
        ids, examples = group_rows(packed)
        return ids, [values[bounds[n] : bounds[n + 1]].tobytes() for n in examples.tolist()]
    data = values.tobytes()
    offsets = (bounds * values.itemsize).tolist()
    sequences = map(data.__getitem__, map(slice, offsets, offsets[1:]))
    id_of: dict[bytes, int] = {}
    ids = to_int_array(id_of.setdefault(sequence, len(id_of)) for sequence in sequences)
    return ids, list(id_of)


def _view_as_words(sets: BitsetArray) -> NDArray[np.uint64]:
    """Return the same sets as rows of 64-bit words.

    >>> _view_as_words(to_bitsets([0b101], node_count=100)).shape
    (1, 2)
    """
    return np.ascontiguousarray(sets).view(np.uint64)


def to_bitsets(sets: Iterable[NodeSet], node_count: int) -> BitsetArray:
    """Return a bitset array with a row for each of `sets`, wide enough for `node_count` nodes.

    >>> to_bitsets([0b101, 1 << 8], node_count=9).tolist()
    [[5, 0, 0, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0, 0, 0]]
    """
    words = max(1, (node_count + _WORD_BITS - 1) // _WORD_BITS)
    width = words * _WORD_BYTES
    data = b"".join([node_set.to_bytes(width, "little") for node_set in sets])
    return np.frombuffer(data, np.uint8).reshape(-1, width)


def concat_bitsets(*tables: BitsetArray) -> BitsetArray:
    """Concatenate bitset arrays, padded to the width of the widest.

    >>> from_bitsets(concat_bitsets(to_bitsets([0b11], node_count=2), to_bitsets([0b100], node_count=100)))
    [3, 4]
    """
    width = max(sets.shape[1] for sets in tables)
    return np.concatenate(
        [sets if sets.shape[1] == width else np.pad(sets, [(0, 0), (0, width - sets.shape[1])]) for sets in tables]
    )


def from_bitsets(sets: BitsetArray) -> list[NodeSet]:
    """Return each row as a node set. This is the inverse of `to_bitsets`.

    >>> from_bitsets(to_bitsets([0b101, 0b010], node_count=3))
    [5, 2]
    """
    if sets.shape[1] == _WORD_BYTES:
        return list(_view_as_words(sets).ravel().tolist())
    rows = np.ascontiguousarray(sets).view(f"V{sets.shape[1]}").ravel()  # each row becomes one item of raw bytes
    return [int.from_bytes(row, "little") for row in rows.tolist()]


def unpack_bitsets(sets: BitsetArray, node_count: int) -> BoolArray:
    """Return the membership matrix, whose entry [i, j] is True if `sets[i]` contains node j.

    >>> unpack_bitsets(to_bitsets([0b011, 0b100], node_count=3), node_count=3).tolist()
    [[True, True, False], [False, False, True]]
    """
    return np.unpackbits(sets, axis=1, count=node_count, bitorder="little").view(bool)


def union_by_group(group: IntArray, sets: BitsetArray, group_count: int) -> BitsetArray:
    """Return the union of `sets` for each group.

    >>> from_bitsets(union_by_group(to_int_array([0, 0]), to_bitsets([0b001, 0b100], node_count=3), group_count=2))
    [5, 0]
    """
    unions = np.zeros((group_count, sets.shape[1]), np.uint8)
    np.bitwise_or.at(unions.view(np.uint64), group, _view_as_words(sets))
    return unions


def make_singletons(nodes: IntArray, like: BitsetArray) -> BitsetArray:
    """Return the set {node} for each of `nodes`, in rows as wide as those of `like`.

    >>> from_bitsets(make_singletons(to_int_array([0, 3]), like=to_bitsets([], node_count=4)))
    [1, 8]
    """
    return collect_members(np.arange(len(nodes)), nodes, len(nodes), like)


def collect_members(rows: IntArray, nodes: IntArray, row_count: int, like: BitsetArray) -> BitsetArray:
    """Return `row_count` sets as wide as `like`, in which `rows[i]` contains `nodes[i]`. See `expand_members`."""
    sets = np.zeros((row_count, like.shape[1]), np.uint8)
    np.bitwise_or.at(sets.reshape(-1), rows * like.shape[1] + (nodes >> 3), (1 << (nodes & 7)).astype(np.uint8))
    return sets


def find_lowest_members(sets: BitsetArray) -> IntArray:
    """Return the lowest node of each set, none of which may be empty.

    >>> find_lowest_members(to_bitsets([0b110, 1 << 70], node_count=71)).tolist()
    [1, 70]
    """
    words = _view_as_words(sets)
    index = (words != 0).argmax(axis=1)
    word = words[np.arange(len(words)), index]
    return np.asarray(index * _WORD_BITS + np.bitwise_count(~word & (word - 1)))


def count_members(sets: BitsetArray) -> IntArray:
    """Return the number of nodes in each set.

    >>> count_members(to_bitsets([0b101, 0], node_count=3)).tolist()
    [2, 0]
    """
    return np.asarray(np.einsum("ij->i", np.bitwise_count(_view_as_words(sets)), dtype=np.int64))  # faster than sum


def has_member(sets: BitsetArray, rows: Any, nodes: Any) -> BoolArray:
    """Return whether the set `sets[rows[i]]` contains `nodes[i]`, for each i. Either may be a single number.

    A node beyond the width of the rows is in no set.

    >>> has_member(to_bitsets([0b101], node_count=3), rows=0, nodes=to_int_array([0, 1, 2, 999])).tolist()
    [True, False, True, False]
    """
    words = _view_as_words(sets).view(np.int64)
    word_count = words.shape[1]
    is_in_range = nodes < word_count * _WORD_BITS
    word = words.take(rows if word_count == 1 else rows * word_count + np.minimum(nodes >> 6, word_count - 1))
    return np.asarray((word >> (nodes & 63) & 1).astype(bool) & is_in_range)


def expand_members(sets: BitsetArray) -> tuple[IntArray, IntArray]:
    """Return the columns (row, node), with an entry for each member of each set, sorted by row and then by node.

    >>> expand_members(to_bitsets([0b101, 0b010], node_count=3))
    (array([0, 0, 1]), array([0, 2, 1]))
    """
    occupied = np.flatnonzero(sets != 0)  # only these bytes are unpacked, since most sets are sparse
    row, byte = np.divmod(occupied, sets.shape[1])
    bit = np.flatnonzero(np.unpackbits(sets.take(occupied), bitorder="little").view(bool))
    entry = bit >> 3
    bit &= 7
    bit += (byte * 8)[entry]
    return row[entry], bit
