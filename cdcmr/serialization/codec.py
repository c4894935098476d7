"""The binary format of the keys and values that a job yields. Compiled by Cython, see `cdcmr.utils.cython_shim`.

A value is encoded as soon as it is yielded, so the job cannot mutate it afterwards. It starts with a tag byte. The
tags 0 to 127 are those integers. None, booleans, 64-bit integers, floats, str, bytes, and tuples, lists and dicts of
these have one tag for each type. Another object is a pickled layout and its fields, see `reductions`. A value is
pickled whole if a part of it has no such form, or if a mutable object occurs twice in it. Lengths and other integers
are varints.

>>> encode([5, "hi", -1]).hex(" ")  # the tag 5; a short str of length 2, then "hi"; an int, then -1 in zigzag encoding
'05 c2 68 69 83 01'
>>> next(decode_batches(bytes.fromhex("05 c2 68 69 83 01")))
[5, 'hi', -1]

A *group* is the concatenation of one key's encoded values. A *packed buffer* is a sequence of entries, mostly in the
order of their keys. An entry has the sized sort key, then twice the size of its group, and the group. That number is
odd if the key cannot be restored from its sort key, and then the sized encoding of the key precedes the group.
Between Streaming commands, a sort key is the key's own bytes, and each value is its bytes and a line feed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from math import isfinite
from typing import TYPE_CHECKING, Any
from uuid import UUID

from cdcmr.serialization.byte_strings import MALFORMED_MESSAGE
from cdcmr.serialization.canonical_pickle import dump_tree, dumps, is_mutable, loads
from cdcmr.serialization.keys import (
    Key,
    abbreviate_key,
    custom_comparison_types,
    find_custom_comparisons,
    get_content,
    get_partition,
    get_sort_key,
    normalize_key,
    to_pair,
)
from cdcmr.serialization.reductions import make_builder, select_reducer
from cdcmr.serialization.sort_keys import (
    FRACTION_TAG,
    STR_TAG,
    compute_hash,
    decode_sort_key,
    encode_sort_key,
    is_plain,
)

if TYPE_CHECKING:
    import cython
    from cython import Py_ssize_t, bint, longlong, p_uchar, uchar, ulonglong
else:
    from cdcmr.utils import cython_shim as cython

if cython.compiled:
    from cython.cimports.cdcmr.serialization.byte_strings import (
        ByteBuffer,
        ByteReader,
        RunMerger,
        SortedRun,
        StringTable,
        copy_bytes,
        drain_buffers,
        prefetch,
    )
    from cython.cimports.cpython.exc import PyErr_CheckSignals
    from cython.cimports.cpython.long import PyLong_AsLongLongAndOverflow
    from cython.cimports.cpython.ref import Py_REFCNT
    from cython.cimports.libc.string import memchr

    _pair_count = cython.declare(cython.uint, 0)
else:
    from cdcmr.serialization.byte_strings import (
        ByteBuffer,
        ByteReader,
        RunMerger,
        SortedRun,
        StringTable,
        copy_bytes,
        drain_buffers,
    )

ORIGINAL_KEYS = ...  # the key of the empty sort key, which is reserved for `comparison_check`

_NONE = cython.declare(cython.int, 0x80)
_FALSE = cython.declare(cython.int, 0x81)
_TRUE = cython.declare(cython.int, 0x82)
_INT = cython.declare(cython.int, 0x83)
_FLOAT = cython.declare(cython.int, 0x84)
_STR = cython.declare(cython.int, 0x85)
_BYTES = cython.declare(cython.int, 0x86)
_TUPLE = cython.declare(cython.int, 0x87)
_LIST = cython.declare(cython.int, 0x88)
_DICT = cython.declare(cython.int, 0x89)
_PICKLE = cython.declare(cython.int, 0x8A)
_OBJECT = cython.declare(cython.int, 0x8B)
_SHORT_STR = cython.declare(cython.int, 0xC0)  # this tag and all higher ones: the low six bits are the length

_MAX_DEPTH = cython.declare(cython.int, 32)  # a more deeply nested value is pickled
# So is a value with more than _MAX_DEEP_TUPLES immutable objects that are directly inside _DEEP_TUPLE_DEPTH others,
# since a few shared tuples can expand to an exponentially large tree.
_DEEP_TUPLE_DEPTH = cython.declare(cython.int, 3)
_MAX_DEEP_TUPLES = cython.declare(cython.int, 256)

_PAIR_OVERHEAD_BYTES = cython.declare(cython.int, 5)  # in a `PairBuffer`: the key's id and the value's size
_DECODE_BATCH_SIZE = cython.declare(cython.int, 256)  # enough values to amortise the overhead of a call
_MAX_CACHED_LAYOUTS = cython.declare(cython.int, 1024)
_MAX_CACHED_PLAIN_KEYS = cython.declare(cython.int, 4096)  # a larger dict is slower than computing their sort keys
_PRINTABLE_TYPES = frozenset({str, int, float, bool, type(None), bytes, date, timedelta, timezone, Decimal, UUID})
_STR_SORT_TAG = cython.declare(cython.int, STR_TAG)


@cython.final
@cython.cclass
class _Encoder:
    """Appends encoded values to a buffer."""

    _text: ByteReader
    _mutables: dict[int, Any]  # those of the current value, by id. They are kept alive, so that no id is reused
    _layouts: dict[Any, bytes]  # each with its pickle
    _type_infos: dict[type, tuple[bool, Any]]  # whether each type is mutable, and its reducer
    _deep_tuple_count: Py_ssize_t

    def __init__(self) -> None:
        self._text = ByteReader()
        self._mutables, self._layouts, self._type_infos = {}, {}, {}

    @cython.cfunc
    def write_value(self, output: ByteBuffer, value: Any) -> Py_ssize_t:
        """Append the encoding of `value`, and return its size."""
        start = output.size
        self._deep_tuple_count = 0
        if not ((type(value) is int and _write_int(output, value)) or self._write_builtin(output, value, 0, 0, False)):
            output.size = start
            pickled: bytes = dumps(value)
            _write_string(output, _PICKLE, pickled, 0, len(pickled))
        return output.size - start

    @cython.cfunc
    def _write_builtin(
        self, output: ByteBuffer, value: Any, depth: cython.int, tuple_depth: cython.int, is_shared: bint
    ) -> bint:
        """Append `value` and return True. Return False, possibly after a partial write, if it must be pickled.

        `depth` containers enclose the value, and the innermost `tuple_depth` of them are tuples. `is_shared` is false
        only if the value cannot occur twice in the outermost one.
        """
        if type(value) is int and _write_int(output, value):
            return True
        if type(value) is str:
            self._text.open_text(value)
            _write_string(output, _STR, self._text.data, 0, self._text.stop)
        elif type(value) is float:
            output.write_byte(_FLOAT)
            output.write_double(value)
        elif value is None or value is False or value is True:
            output.write_byte(_NONE if value is None else _TRUE if value is True else _FALSE)
        elif type(value) is bytes:
            _write_string(output, _BYTES, value, 0, len(value))
        else:
            return depth < _MAX_DEPTH and self._write_container(output, value, depth, tuple_depth, is_shared)
        return True

    @cython.cfunc
    def _write_container(
        self, output: ByteBuffer, value: Any, depth: cython.int, tuple_depth: cython.int, is_shared: bint
    ) -> bint:
        """Continue `_write_builtin` for a value that is not a scalar."""
        if depth == 0 and self._mutables:
            self._mutables.clear()
        is_builtin: bint = type(value) is tuple or type(value) is list or type(value) is dict
        type_info = None if is_builtin else self._get_type_info(type(value))
        if (type(value) is not tuple) if is_builtin else type_info[0]:
            if is_shared:
                if id(value) in self._mutables:
                    return False
                self._mutables[id(value)] = value
            tuple_depth, is_shared = 0, False
        else:
            self._deep_tuple_count += tuple_depth >= _DEEP_TUPLE_DEPTH
            if self._deep_tuple_count > _MAX_DEEP_TUPLES:
                return False
            tuple_depth += 1
        if is_builtin:
            output.write_byte(_TUPLE if type(value) is tuple else _LIST if type(value) is list else _DICT)
        elif (reduction := type_info[1](value)) is not None:
            self._write_layout(output, reduction[0])
            value, is_shared = reduction[1], True
        else:
            return False
        output.write_varint(len(value))
        if type(value) is dict:
            for key, item in value.items():
                if not (
                    self._write_builtin(output, key, depth + 1, 0, True)
                    and self._write_builtin(output, item, depth + 1, 0, _has_other_references(item))
                ):
                    return False
            return True
        for item in value:
            if not self._write_builtin(output, item, depth + 1, tuple_depth, is_shared or _has_other_references(item)):
                return False
        return True

    @cython.cfunc
    def _get_type_info(self, cls: Any) -> tuple[bool, Any]:
        if (type_info := self._type_infos.get(cls)) is None:
            type_info = self._type_infos[cls] = is_mutable(cls), select_reducer(cls)
        return type_info

    @cython.cfunc
    def _write_layout(self, output: ByteBuffer, layout: Any) -> None:
        pickled: bytes = self._layouts.get(layout)
        if pickled is None:
            if len(self._layouts) == _MAX_CACHED_LAYOUTS:
                self._layouts.clear()
            pickled = self._layouts[layout] = dump_tree(layout)
        _write_string(output, _OBJECT, pickled, 0, len(pickled))


@cython.cfunc
def _has_other_references(item: Any) -> bint:
    """Return False if only a container and the caller's loop variable refer to `item`. Uncompiled, return True."""
    if cython.compiled:
        return Py_REFCNT(item) > 2
    return True


@cython.cfunc
@cython.inline
def _write_int(output: ByteBuffer, value: Any) -> bint:
    """Append the int `value` and return True, or return False if it needs more than 64 bits."""
    overflow: cython.int = 0
    if cython.compiled:
        number = PyLong_AsLongLongAndOverflow(value, cython.address(overflow))
    else:
        number, overflow = value, not -(2**63) <= value < 2**63
    if overflow:
        return False
    if 0 <= number < _NONE:
        output.write_byte(number)
    else:
        bits: ulonglong = number
        output.write_byte(_INT)
        output.write_varint(bits << 1 ^ number >> 63)  # zigzag encoding: 0, -1, 1, -2 become 0, 1, 2, 3
    return True


@cython.cfunc
def _write_string(output: ByteBuffer, tag: uchar, data: p_uchar, start: Py_ssize_t, size: Py_ssize_t) -> None:
    """Append `tag`, `size` and that many bytes from `data[start]`. The size of a short str is part of its tag."""
    if tag == _STR and size <= 0xFF - _SHORT_STR:
        output.write_prefixed(_SHORT_STR + size, data, start, size)
    else:
        output.write_byte(tag)
        output.write_sized(data, start, size)


@cython.cfunc
def _read_value(reader: ByteReader, builders: dict[bytes, Any], depth: cython.int) -> Any:
    """Decode the next value, which `depth` containers enclose. `builders` caches the unpickled layouts."""
    if reader.offset == reader.stop or depth > _MAX_DEPTH:
        raise ValueError(MALFORMED_MESSAGE)
    tag: cython.int = reader.data[reader.offset]
    reader.offset += 1
    if tag < _NONE:
        return tag
    if tag >= _SHORT_STR:
        return reader.read_text(tag - _SHORT_STR)
    if tag <= _TRUE:
        return None if tag == _NONE else tag == _TRUE
    if tag == _FLOAT:
        return reader.read_double()
    varint: ulonglong = reader.read_varint()
    if tag == _INT:
        number: longlong = varint >> 1 ^ -(varint & 1)  # zigzag decoding
        return number
    if tag == _STR:
        return reader.read_text(varint)
    if tag == _BYTES:
        return reader.read_bytes(varint)
    if tag == _PICKLE:
        return loads(reader.read_bytes(varint))
    if tag == _DICT:
        mapping = {}
        for _ in range(varint):
            key = _read_value(reader, builders, depth + 1)
            mapping[key] = _read_value(reader, builders, depth + 1)
        return mapping
    if tag == _TUPLE and varint == 2:  # the most common container needs no temporary list
        return _read_value(reader, builders, depth + 1), _read_value(reader, builders, depth + 1)
    if tag == _OBJECT:
        layout = reader.read_bytes(varint)
        varint = reader.read_varint()
    remaining_size: ulonglong = reader.stop - reader.offset
    if tag > _OBJECT or varint > remaining_size:
        raise ValueError(MALFORMED_MESSAGE)
    count: Py_ssize_t = varint
    items: list[Any] = [None] * count
    for index in range(count):
        items[index] = _read_value(reader, builders, depth + 1)
    if tag != _OBJECT:
        return tuple(items) if tag == _TUPLE else items
    if (builder := builders.get(layout)) is None:
        if len(builders) == _MAX_CACHED_LAYOUTS:
            builders.clear()
        builder = builders[layout] = make_builder(loads(layout))
    return builder(items)


def encode(values: Iterable[Any]) -> bytes:
    """Return the group of `values`."""
    encoder, output = _Encoder(), ByteBuffer()
    for value in values:
        encoder.write_value(output, value)
    return output.to_bytes()


def encode_pairs(pairs: Iterator[Any], min_size: Py_ssize_t) -> bytes:
    """Return a group of the next pairs' keys and values in turn, until it has `min_size` bytes or `pairs` ends."""
    encoder, output = _Encoder(), ByteBuffer()
    for item in pairs:
        key, value = _check_pair(item)
        encoder.write_value(output, key)
        encoder.write_value(output, value)
        if output.size >= min_size:
            break
    return output.to_bytes()


def decode_batches(group: Any) -> Iterator[list[Any]]:
    """Yield the values in the buffer `group`, a few at a time."""
    reader, builders = ByteReader(), {}
    reader.open(group)
    while reader.offset < reader.stop:
        yield _read_values(reader, builders, _DECODE_BATCH_SIZE)


@cython.cfunc
def _read_values(reader: ByteReader, builders: dict[bytes, Any], max_count: Py_ssize_t) -> list[Any]:
    """Decode up to `max_count` values."""
    count: Py_ssize_t = 0
    start = reader.offset
    while count < max_count and start + count < reader.stop and reader.data[start + count] < _NONE:
        count += 1
    # Small integers are single bytes, so a list of them can be allocated at its final length.
    values: list[Any] = [None] * count
    for index in range(count):
        values[index] = reader.data[start + index]
    reader.offset += count
    while count < max_count and reader.offset < reader.stop:
        values.append(_read_value(reader, builders, 0))
        count += 1
    return values


@cython.cfunc
@cython.inline
def _check_pair(item: Any) -> Any:
    """Return an item that the job yielded as a (key, value) tuple, or raise JobError."""
    global _pair_count
    if cython.compiled:
        _pair_count += 1
        if _pair_count % 65536 == 0:
            PyErr_CheckSignals()  # an iterator that is implemented in C never runs the signal handlers
    return item if type(item) is tuple and len(item) == 2 else to_pair(item)


@cython.cclass
class PairBuffer:
    """Collects a mapper's pairs. Values are appended to one log, and their keys' ids to another, until `pack`.

    With a `grouping_key`, the key that is stored is `(grouping_key(key), key)`, and its first item is partitioned.
    """

    _grouping_key: Any
    _has_raw_keys: bint  # whether the partitioner gets the sort keys themselves
    _encoder: _Encoder
    _keys: StringTable  # of the sort keys
    _values: ByteBuffer  # the size and the encoding of each value
    _id_cache: dict[Key, int]
    # For each key that is not its own sort key: its hash, and its sized encoding, which is empty if it is plain.
    _key_details: ByteBuffer
    _detail_offsets: ByteBuffer  # an int64 for each key id up to the last with details, or 0 if it has none
    _encoded_key: ByteBuffer
    _custom_keys: list[Key]

    def __init__(self, grouping_key: Any = None) -> None:
        self._grouping_key, self._encoder, self._id_cache, self._custom_keys = grouping_key, _Encoder(), {}, []
        self._keys, self._values, self._has_raw_keys = StringTable(), ByteBuffer(), False
        self._key_details, self._detail_offsets, self._encoded_key = ByteBuffer(), ByteBuffer(), ByteBuffer()
        self._key_details.write_byte(0)

    @property
    def key_count(self) -> int:
        return self._keys.count

    @property
    def custom_keys(self) -> list[Key]:
        """The stored keys that have custom comparisons, as they were yielded."""
        return self._custom_keys

    def collect(self, pairs: Iterator[Any], budget: float, key_bytes: Py_ssize_t) -> bool:
        """Consume `pairs`. Stop and return True once they exceed `budget` bytes, of which a key takes `key_bytes`."""
        encoder, encoded, text, keys = self._encoder, ByteBuffer(), ByteReader(), self._keys
        value_bytes: Py_ssize_t = 0
        for item in pairs:
            key, value = _check_pair(item)
            encoded.size = 0
            encoder.write_value(encoded, value)
            self._values.write_sized(encoded.data, 0, encoded.size)
            value_bytes += encoded.size + _PAIR_OVERHEAD_BYTES
            if self._grouping_key is not None:
                key = self._prepend_grouping_key(key)
            if type(key) is str:
                text.open_text(key)
            if type(key) is str and text.stop and text.data[0] > _STR_SORT_TAG:
                keys.append(text.data, 0, text.stop, text.stop)
            else:
                self._append_key(key)
            if value_bytes + self._key_details.size + (keys.count + keys.pending_count) * key_bytes > budget:
                keys.flush()  # near the budget, it matters which of the pending keys are new
                if value_bytes + self._key_details.size + keys.count * key_bytes > budget:
                    return True
        keys.flush()
        return False

    @cython.cfunc
    def _prepend_grouping_key(self, key: Key) -> Any:
        try:
            return self._grouping_key(key), key
        except Exception as error:
            error.add_note(f"while computing the grouping key of {abbreviate_key(key)}")
            raise

    @cython.cfunc
    def _append_key(self, key: Key) -> None:
        """Log the id of a key that is not its own sort key. Raise JobError if it is invalid."""
        keys = self._keys
        if keys.pending_count:
            keys.flush()
        try:
            key_id, is_cacheable = self._id_cache.get(key), True
        except Exception:  # it is unhashable, which `get_content` reports, or a Decimal has met an equal NumPy integer
            key_id, is_cacheable = None, False
        position = keys.ids.size // 4
        if key_id is not None:
            keys.ids.allocate(4)
            keys.ids.view_uint32()[position] = key_id
            return
        is_plain_key: bint = is_plain(key)
        content = key if is_plain_key else get_content(key)
        sort_key: bytes = encode_sort_key(content)
        old_count = keys.count
        keys.append(sort_key, 0, len(sort_key), len(sort_key))
        keys.flush()
        if keys.count > old_count:
            self._write_details(key, content if self._grouping_key is None else content[0], is_plain_key)
        if is_cacheable and (not is_plain_key or len(self._id_cache) < _MAX_CACHED_PLAIN_KEYS):
            self._id_cache[key] = keys.ids.view_uint32()[position]
        if not is_plain_key and custom_comparison_types and any(find_custom_comparisons(key)):
            self._custom_keys.append(key)

    @cython.cfunc
    def _write_details(self, key: Key, hashed_content: Any, is_plain_key: bint) -> None:
        """Store the details of the newest key."""
        details, offsets = self._key_details, self._detail_offsets
        offsets.write_zeros(8 * self._keys.count - offsets.size)
        offsets.view_int64()[self._keys.count - 1] = details.size
        details.write_varint(compute_hash(hashed_content))
        if is_plain_key:
            details.write_byte(0)
        else:
            encoded = self._encoded_key
            encoded.size = 0
            self._encoder.write_value(encoded, normalize_key(key))
            details.write_sized(encoded.data, 0, encoded.size)

    def pack(self, function_count: Py_ssize_t, partitioner: Any, combine_threshold: Py_ssize_t) -> list[bytes]:
        """Return a packed buffer for each reduce function, and then one with the groups for the combiner.

        Keys are sorted, and partitioned as by `get_partition`. If `combine_threshold` is 0, the combiner gets no
        group. Otherwise it gets each one with two or more values, unless those are at most that many one-byte values.
        """
        keys, sort_key, details, builders = self._keys, ByteBuffer(), _read_buffer(self._key_details), {}
        outputs = [ByteBuffer() for _ in range(function_count + 1)]
        # A row of two columns for each key id. It holds the size and the value count of the key's group, and later
        # the offset of its next value and the index of its output.
        table = ByteBuffer()
        table.write_zeros(2 * 8 * keys.count)
        rows = table.view_int64()
        key_ids = keys.ids.view_uint32()
        pair_count = keys.ids.size // 4
        output_index: Py_ssize_t
        key_size: Py_ssize_t
        row: Py_ssize_t
        size: Py_ssize_t
        output: ByteBuffer

        log = _read_buffer(self._values)
        for index in range(pair_count):
            row, size = 2 * key_ids[index], log.read_varint()
            log.offset += size
            rows[row] += size
            rows[row + 1] += 1

        keys.sort()
        for position in range(keys.count):
            if cython.compiled:
                prefetch(rows + 2 * keys.get_sorted_id(min(position + 8, keys.count - 1)))
            keys.copy_sorted_string(position, sort_key)
            key_id = keys.get_sorted_id(position)
            row = 2 * key_id
            size, value_count = rows[row], rows[row + 1]
            details.offset = self._detail_offsets.view_int64()[key_id] if 8 * key_id < self._detail_offsets.size else 0
            key_hash: cython.uint = details.read_varint() if details.offset else sort_key.compute_crc32()
            key_size = details.read_varint() if details.offset else 0
            key_start = details.offset
            if combine_threshold > 0 and value_count > (combine_threshold if size == value_count else 1):
                output_index = function_count
            elif partitioner is None:
                output_index = key_hash % function_count
            elif self._has_raw_keys:
                output_index = partitioner(sort_key.to_bytes(), function_count)
            else:
                key = _read_value(details, builders, 0) if key_size else decode_sort_key(sort_key.to_bytes())
                output_index = get_partition(key if self._grouping_key is None else key[0], function_count, partitioner)
            output = outputs[output_index]
            output.write_sized(sort_key.data, 0, sort_key.size)
            output.write_varint(2 * size + (key_size > 0))
            if key_size:
                output.write_sized(details.data, key_start, key_size)
            rows[row], rows[row + 1] = output.allocate(size), output_index

        log = _read_buffer(self._values)
        for index in range(pair_count):
            row, size = 2 * key_ids[index], log.read_varint()
            output = outputs[rows[row + 1]]
            copy_bytes(output.data, rows[row], log.data, log.offset, size)
            log.offset += size
            rows[row] += size
        return drain_buffers(outputs)


@cython.final
@cython.cclass
class LineGroups(PairBuffer):
    """Collects a Streaming mapper's lines, none of which becomes a Python object.

    A line's key ends at its `key_field_count`-th `separator`. A line with fewer has an empty value.
    """

    _separator: bytes
    _key_field_count: Py_ssize_t

    def __init__(self, separator: bytes, key_field_count: Py_ssize_t) -> None:
        PairBuffer.__init__(self)
        self._separator, self._key_field_count, self._has_raw_keys = separator, key_field_count, True

    def estimate_size(self, bytes_per_key: Py_ssize_t) -> int:
        """Return the bytes in use, as a function of the lines alone, so that all replicas flush at the same line."""
        return bytes_per_key * self._keys.count + self._keys.ids.size + self._values.size

    def add_lines(self, lines: bytes) -> None:
        """Add `lines`, each of which ends with LF or CRLF."""
        data: p_uchar = lines
        size = len(lines)
        start: Py_ssize_t = 0
        while start < size:
            line_feed = _find_byte(data, 0x0A, start, size)
            stop: Py_ssize_t = line_feed - 1 if line_feed > start and data[line_feed - 1] == 0x0D else line_feed
            key_stop = self._find_key_stop(data, start, stop)
            self._keys.append(data, start, key_stop - start, size)
            value_start: Py_ssize_t = min(key_stop + len(self._separator), stop)
            self._values.write_varint(stop - value_start + 1)
            self._values.write(data, value_start, stop - value_start)
            self._values.write_byte(0x0A)
            start = line_feed + 1
        self._keys.flush()

    @cython.cfunc
    def _find_key_stop(self, data: p_uchar, start: Py_ssize_t, stop: Py_ssize_t) -> Py_ssize_t:
        separator: p_uchar = self._separator
        separator_size, remaining_count = len(self._separator), self._key_field_count
        while (start := _find_byte(data, separator[0], start, stop)) + separator_size <= stop:
            for index in range(1, separator_size):
                if data[start + index] != separator[index]:
                    start += 1
                    break
            else:
                remaining_count -= 1
                if not remaining_count:
                    return start
                start += separator_size
        return stop

    def pack_lines(self, function_count: Py_ssize_t, partitioner: Any) -> list[bytes]:
        """Return a buffer for each reduce function, by `partitioner(key, function_count)` or else the key's CRC-32."""
        return self.pack(function_count, partitioner, 0)[:function_count]


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _find_byte(data: p_uchar, byte: uchar, start: Py_ssize_t, stop: Py_ssize_t) -> Py_ssize_t:
    """Return the offset of the first `byte` in `data[start:stop]`, or `stop`."""
    if cython.compiled:
        match = cython.cast(p_uchar, memchr(data + start, byte, stop - start))
        return match - data if match else stop
    while start < stop and data[start] != byte:
        start += 1
    return start


@cython.cfunc
def _read_buffer(buffer: ByteBuffer) -> ByteReader:
    reader = ByteReader()
    reader.data, reader.offset, reader.stop = buffer.data, 0, buffer.size
    return reader


def pack_original_keys(values: Iterable[Any]) -> bytes:
    """Return a packed buffer with `values` under the key `ORIGINAL_KEYS`."""
    output, group = ByteBuffer(), encode(values)
    output.write_byte(0)
    output.write_varint(2 * len(group))
    return output.to_bytes() + group if group else b""


@cython.final
@cython.cclass
class _PackedRun(SortedRun):
    """The entries of a packed buffer from `start` on."""

    encoded_key_start: Py_ssize_t  # 0 if the entry has only the sort key
    group_start: Py_ssize_t
    group_size: Py_ssize_t

    def __init__(self, packed: Any, start: Py_ssize_t) -> None:
        self.open(packed)
        self.offset = start

    @cython.cfunc
    def parse_entry(self) -> None:
        self.key_size = self.read_varint()
        self.key_start = self.skip(self.key_size)
        header: ulonglong = self.read_varint()
        self.encoded_key_start = self.skip(self.read_varint()) if header & 1 else 0
        self.group_size = header >> 1
        self.group_start = self.skip(self.group_size)


@cython.cfunc
def _split_into_runs(packed: Any) -> list[_PackedRun]:
    """Return a run for each maximal range of ascending keys in `packed`.

    A mapper sorts its keys, so there is usually one run, or two if a combiner has appended its output.
    """
    runs = [_PackedRun(packed, 0)]
    scanner = _PackedRun(packed, 0)
    scanner.advance()
    while scanner.offset < scanner.stop:
        start, previous_prefix = scanner.offset, scanner.key_prefix
        previous_start, previous_size = scanner.key_start, scanner.key_size
        scanner.advance()
        if scanner.compare_key(previous_prefix, scanner.data, previous_start, previous_size) < 0:
            last_run: _PackedRun = runs[len(runs) - 1]
            last_run.stop = start
            runs.append(_PackedRun(packed, start))
    return runs


@cython.cfunc
def _create_merger(buffers: Any) -> RunMerger:
    return RunMerger([run for packed in buffers if len(packed) for run in _split_into_runs(packed)])


def merge_packed(buffers: Any, is_combining: bint) -> list[bytes]:
    """Merge packed buffers into one. Return it and, if `is_combining`, one with the keys that had several entries."""
    merger, group, outputs = _create_merger(buffers), ByteBuffer(), [ByteBuffer(), ByteBuffer()]
    run: _PackedRun
    while not merger.is_exhausted:
        first: _PackedRun = merger.winner
        key_start, key_size, encoded_start = first.key_start, first.key_size, first.encoded_key_start
        encoded_stop, first_size = first.group_start, first.group_size
        group.size = 0
        is_same_key = True
        while is_same_key:
            run = merger.winner
            group.write(run.data, run.group_start, run.group_size)
            is_same_key = merger.advance()
        output: ByteBuffer = outputs[1 if is_combining and key_size and group.size > first_size else 0]
        output.write_sized(first.data, key_start, key_size)
        output.write_varint(2 * group.size + (encoded_start > 0))
        if encoded_start:
            output.write_sized(first.data, encoded_start, encoded_stop - encoded_start)
        output.write(group.data, 0, group.size)
    return drain_buffers(outputs)


def merge_line_groups(buffers: Any, separator: bytes, block_size: Py_ssize_t) -> Iterator[bytes]:
    """Merge the buffers of `LineGroups`. Yield lines of key, `separator` and value, in blocks of about `block_size`."""
    merger = RunMerger([_PackedRun(packed, 0) for packed in buffers])
    while not merger.is_exhausted:
        yield _merge_line_block(merger, separator, block_size)


@cython.cfunc
def _merge_line_block(merger: RunMerger, separator: bytes, block_size: Py_ssize_t) -> bytes:
    output = ByteBuffer()
    while not merger.is_exhausted and output.size < block_size:
        run: _PackedRun = merger.winner
        while run.group_start < run.offset and output.size < block_size:
            stop = min(_find_byte(run.data, 0x0A, run.group_start, run.offset) + 1, run.offset)
            output.write(run.data, run.key_start, run.key_size)
            output.write_bytes(separator)
            output.write(run.data, run.group_start, stop - run.group_start)
            run.group_start = stop
        if run.group_start == run.offset:
            merger.advance()
    return output.to_bytes()


@cython.final
@cython.cclass
class GroupIterator:
    """Merges packed buffers, and yields each key with its values, which keep the order of the buffers.

    The buffers are already sorted, so the only memory that this needs is for one group.

    Args:
        buffers: The packed buffers.
        is_by_prefix: Whether keys are pairs, of which only the first item identifies the group and is yielded.
        max_size: The size of the largest group to decode at once.
        load_large_group: Returns the values of a larger group, given an iterator of its consecutive fragments.
    """

    _merger: RunMerger
    _is_by_prefix: bint
    _max_size: cython.double
    _load_large_group: Any
    _builders: dict[bytes, Any]
    _reader: ByteReader
    _prefix: bytes  # of the current group's sort keys, or None if they are all equal
    _fragment: ByteBuffer
    _is_group_complete: bint
    _group_size: Py_ssize_t  # with the keys, which are most of it in a secondary sort
    _largest_size: Py_ssize_t
    _largest_key: Key

    def __init__(self, buffers: Any, is_by_prefix: bint, max_size: cython.double, load_large_group: Any) -> None:
        self._merger = _create_merger(buffers)
        self._is_by_prefix, self._max_size, self._load_large_group = is_by_prefix, max_size, load_large_group
        self._builders, self._reader, self._fragment = {}, ByteReader(), ByteBuffer()
        self._prefix, self._largest_key, self._largest_size = None, None, 0

    @property
    def largest_group(self) -> tuple[Key, int]:
        """The key with the most bytes of pairs so far, and that size."""
        return self._largest_key, self._largest_size

    def __iter__(self) -> GroupIterator:
        return self

    def __next__(self) -> tuple[Key, Any]:
        if self._merger.is_exhausted:
            raise StopIteration
        key, reader = self._read_key(), self._reader
        if self._is_by_prefix and key is not ORIGINAL_KEYS:
            key = key[0]
            self._prefix = get_sort_key((key,)).removesuffix(b"\0")
        self._group_size = 0
        self._read_fragment()
        if self._fragment.size > self._max_size:
            values = self._load_large_group(self._iter_fragments())
        else:
            reader.data, reader.offset, reader.stop = self._fragment.data, 0, self._fragment.size
            values = _read_values(reader, self._builders, reader.stop)
        if self._group_size > self._largest_size and key is not ORIGINAL_KEYS:
            self._largest_key, self._largest_size = key, self._group_size
        return key, values

    @cython.cfunc
    def _read_key(self) -> Key:
        run: _PackedRun = self._merger.winner
        reader = self._reader
        reader.data, reader.offset, reader.stop = run.data, run.encoded_key_start or run.key_start, run.stop
        if run.encoded_key_start:
            return _read_value(reader, self._builders, 0)
        if not run.key_size:
            return ORIGINAL_KEYS
        if _STR_SORT_TAG < run.data[run.key_start] < 0x80:
            return reader.read_text(run.key_size)
        return decode_sort_key(reader.read_bytes(run.key_size))

    @cython.cfunc
    def _read_fragment(self) -> None:
        """Replace `_fragment` with the next values of the group, up to its end or just beyond `_max_size` bytes."""
        merger, fragment = self._merger, self._fragment
        run: _PackedRun
        fragment.size, self._is_group_complete = 0, False
        while not self._is_group_complete and fragment.size <= self._max_size:
            run = merger.winner
            fragment.write(run.data, run.group_start, run.group_size)
            self._group_size += run.key_size + run.group_size
            self._is_group_complete = not (merger.advance() or (self._prefix is not None and self._has_prefix()))

    @cython.cfunc
    def _has_prefix(self) -> bint:
        """Return True if the next key has the same first item. A number's floor is a prefix of it, but differs."""
        run, size = self._merger.winner, len(self._prefix)
        prefix: p_uchar = self._prefix
        if self._merger.is_exhausted or run.key_size <= size:
            return False
        for index in range(size):
            if run.data[run.key_start + index] != prefix[index]:
                return False
        return run.data[run.key_start + size] != FRACTION_TAG

    def _iter_fragments(self) -> Iterator[bytes]:
        yield self._fragment.to_bytes()
        while not self._is_group_complete:
            self._read_fragment()
            yield self._fragment.to_bytes()


def format_pair_lines(
    pairs: Iterator[Any],
    format_line: Callable[[Any, Any], str],
    template: bytes,
    is_typed: bint,
    min_size: Py_ssize_t,
) -> bytes:
    """Return the lines of the next pairs, until they have `min_size` bytes or `pairs` ends.

    `format_line(key, value)` makes a line. It is not called for fields that need no escaping, which replace KEY and
    VALUE in `template`. If `is_typed`, those are only numbers and strings, and the strings are put in quotes.
    """
    output, text, has_key = ByteBuffer(), ByteReader(), b"KEY" in template
    prefix, _, rest = template.rpartition(b"KEY")
    separator, suffix = rest.split(b"VALUE")
    for item in pairs:
        key, value = _check_pair(item)
        start = output.size
        output.write_bytes(prefix)
        if not (
            (not has_key or _write_field(output, text, key, is_typed, separator))
            and _write_field(output, text, value, is_typed, suffix)
        ):
            output.size = start
            output.write_bytes(format_line(key, value).encode("utf-8", "backslashreplace"))
        if output.size >= min_size:
            break
    return output.to_bytes()


@cython.cfunc
def _write_field(output: ByteBuffer, text: ByteReader, item: Any, is_typed: bint, suffix: bytes) -> bint:
    """Append `str(item)` and `suffix`, and return True, if that text is exact and needs no escaping."""
    is_number: bint = type(item) is int or (type(item) is float and isfinite(item))
    if not (is_number or type(item) is str or (not is_typed and _prints_exactly(item, 0))):
        return False
    string = repr(item) if is_number else str(item)
    text.open_text(string)
    if not (is_number or _is_verbatim(text, string, is_typed)):
        return False
    if is_typed and not is_number:
        output.write_prefixed(ord('"'), text.data, 0, text.stop)
        output.write_byte(ord('"'))
    else:
        output.write(text.data, 0, text.stop)
    output.write_bytes(suffix)
    return True


@cython.cfunc
def _is_verbatim(text: ByteReader, string: str, is_typed: bint) -> bint:
    """Return True if `string`, whose UTF-8 is in `text`, needs no escaping. In CSV, that also applies to a formula."""
    if text.stop and (text.data[0] in b" '=+-@" if is_typed else text.data[0] == ord('"')):
        return False
    is_printable_ascii: bint = True
    for index in range(text.stop):
        if is_typed and text.data[index] in b'"\\':
            return False
        is_printable_ascii &= ord(" ") <= text.data[index] <= ord("~")
    return is_printable_ascii or string.isprintable()


@cython.cfunc
def _prints_exactly(item: Any, depth: cython.int) -> bint:
    """Return True if `item` has only built-in containers, and scalars whose text is the same in every process."""
    if type(item) is not tuple and type(item) is not list and type(item) is not dict:
        return type(item) in _PRINTABLE_TYPES or (type(item) is datetime and type(item.tzinfo) in _PRINTABLE_TYPES)
    if depth == _MAX_DEPTH:  # it may contain itself
        return False
    for element in item.items() if type(item) is dict else item:  # noqa: SIM110 (a loop compiles to faster code)
        if not _prints_exactly(element, depth + 1):
            return False
    return True
