"""Encode and decode all pieces of a packet in one call. Compiled by Cython, see `cdcmr.utils.cython_shim`.

A symbol is scattered over a node's memory in contiguous *segments*. Three int64 tables describe the work: steps,
symbols and segments. `cdcmr.shuffle.coding_tables` builds them, and has an example.
"""

from __future__ import annotations

from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import cython
    from cython import Py_ssize_t, bint, p_longlong, p_uchar

    from cdcmr.utils.arrays import IntArray
    from cdcmr.utils.buffers import Bytes
    from cdcmr.utils.mappings import WindowedFile
else:
    from cdcmr.utils import cython_shim as cython

if cython.compiled:
    from cython.cimports.cdcmr.shuffle.kernel import MatrixProduct, view_bytes
    from cython.cimports.libc.string import memcpy, memset
else:
    from cdcmr.shuffle.kernel import MatrixProduct, view_bytes


class Action(IntEnum):
    """What a node does with one piece of a packet."""

    SKIP = 0  # nothing, since the node only relays the piece
    ENCODE = 1  # the piece's rows = matrix × held symbols
    SET = 2  # the missing symbols = matrix × (the piece's rows, held symbols)
    ADD = 3  # the same, but added to the missing symbols. The matrix may omit the columns of the held symbols


class StepColumn(IntEnum):
    """The columns of a table of steps, which has a row for each piece."""

    ACTION = 0
    MATRIX = 1  # an index into the `matrices` of a `PacketCoder`
    ROW_COUNT = 2  # the number of linear combinations in the piece
    OFFSET = 3  # of the piece in its packet
    START = 4  # the piece covers the bytes [START, STOP) of each symbol
    STOP = 5
    FIRST_SYMBOL = 6  # the piece's code has the symbols [FIRST_SYMBOL, STOP_SYMBOL)
    STOP_SYMBOL = 7


class SymbolColumn(IntEnum):
    """The columns of a table of symbols, which has a row for each symbol and a final sentinel row."""

    FIRST_SEGMENT = 0  # the symbol's segments end at the FIRST_SEGMENT of the next row
    IS_HELD = 1  # 1 if the node has the symbol before the shuffle


# The same numbers as C variables. A table is indexed as a flat array: row * width + column.
_SKIP = cython.declare(cython.int, Action.SKIP)
_ENCODE = cython.declare(cython.int, Action.ENCODE)
_SET = cython.declare(cython.int, Action.SET)
_STEP_WIDTH = cython.declare(cython.int, len(StepColumn))
_SYMBOL_WIDTH = cython.declare(cython.int, len(SymbolColumn))
_SEGMENT_WIDTH = cython.declare(cython.int, 4)

_SCRATCH_BYTES = cython.declare(cython.int, 1 << 20)  # for all symbols of a step. A longer step runs in chunks
_ALIGNMENT = cython.declare(cython.int, 64)  # a chunk is a whole number of the kernel's vector blocks


@cython.final
@cython.cclass
class PacketCoder:
    """One node's matrices, and the locations of its symbols.

    Args:
        matrices: The row-major encoding and decoding matrices.
        symbols: A table with the columns of `SymbolColumn`.
        segments: Rows of (position in the symbol, slab index, offset in that slab, length), ordered by position within
            each symbol. Beyond its last segment, a symbol is all zeros.
        slabs: The memory that the segments refer to. A slab with only held symbols may be read-only. A slab
            that is a file is never mapped: its segments are copied through the scratch rows.
    """

    _matrices: list[bytes]
    _slabs: list[Any]
    _tables: tuple[IntArray, IntArray]  # owns the memory of the next two
    _symbols: p_longlong
    _segments: p_longlong
    _symbol_count: Py_ssize_t
    _product: MatrixProduct
    _scratch: p_uchar  # a row for each symbol of a step, for those that cannot be read or written in place
    _scratch_storage: Any

    # The current step.
    _action: cython.int
    _matrix: bytes
    _row_count: Py_ssize_t
    _row_length: Py_ssize_t
    _first_symbol: Py_ssize_t
    _stop_symbol: Py_ssize_t

    def __init__(
        self, matrices: list[bytes], symbols: IntArray, segments: IntArray, slabs: list[memoryview | WindowedFile]
    ) -> None:
        self._matrices, self._slabs, self._tables = matrices, slabs, (symbols, segments)
        self._symbols, self._segments = _flatten_table(symbols), _flatten_table(segments)
        self._symbol_count = len(symbols) - 1
        self._product, self._scratch_storage = MatrixProduct(), np.empty(0, np.uint8)

    def run_steps(self, steps: IntArray, packet: Bytes) -> None:
        """Run the steps of one packet. Encoding writes to `packet`, and decoding writes to the slabs."""
        table = _flatten_table(steps)
        packet_size = len(packet)
        data = view_bytes(packet, packet_size, True)
        for index in range(len(steps)):
            row = index * _STEP_WIDTH  # its columns are read in the order of `StepColumn`
            self._action = table[row]
            if self._action == _SKIP:
                continue
            self._matrix = self._matrices[table[row + 1]]
            self._row_count, offset, start, stop = table[row + 2], table[row + 3], table[row + 4], table[row + 5]
            self._first_symbol, self._stop_symbol = table[row + 6], table[row + 7]
            self._row_length = stop - start
            if offset + self._row_count * self._row_length > packet_size or self._stop_symbol > self._symbol_count:
                raise ValueError(f"the step {steps[index].tolist()} exceeds its packet or the table of symbols")
            self._run_step(data, offset, start, stop)

    @cython.cfunc
    def _run_step(self, packet: p_uchar, offset: Py_ssize_t, start: Py_ssize_t, stop: Py_ssize_t) -> None:
        """Run the current step on the bytes [start, stop) of its symbols, and the piece at `packet[offset]`."""
        symbol_count = self._stop_symbol - self._first_symbol
        chunk_size = min(stop - start, (_SCRATCH_BYTES // (symbol_count + 1) // _ALIGNMENT + 1) * _ALIGNMENT)
        if len(self._scratch_storage) <= symbol_count * chunk_size:  # so the first step always allocates
            self._scratch_storage = np.empty(symbol_count * chunk_size + 1, np.uint8)
            self._scratch = view_bytes(self._scratch_storage, 0, True)
        while start < stop:
            self._run_chunk(packet, offset, start, min(chunk_size, stop - start))
            offset += chunk_size
            start += chunk_size

    @cython.cfunc
    def _run_chunk(self, packet: p_uchar, offset: Py_ssize_t, start: Py_ssize_t, size: Py_ssize_t) -> None:
        """Run the current step on `size` bytes of each row: from `start` in a symbol, and from `offset` in `packet`."""
        product, scratch, is_encoding = self._product, self._scratch, self._action == _ENCODE
        product.reset(self._row_count + self._stop_symbol - self._first_symbol)
        for row in range(self._row_count):
            if is_encoding:
                product.add_output(packet, offset + row * self._row_length)
            else:
                product.add_input(packet, offset + row * self._row_length)

        needs_scatter = False
        for symbol in range(self._first_symbol, self._stop_symbol):
            if not is_encoding and not self._is_held(symbol):
                segment = self._find_output_segment(symbol, start, size)
                if segment >= 0:
                    product.add_output(self._view_slab(segment, True), self._get_slab_offset(segment, start))
                else:
                    product.add_output(scratch, (symbol - self._first_symbol) * size)
                    needs_scatter = True

        for symbol in range(self._first_symbol, self._stop_symbol):
            if self._is_held(symbol) and product.input_count * product.output_count < len(self._matrix):
                segment = self._find_enclosing_segment(symbol, start, size)
                if segment >= 0:
                    product.add_input(self._view_slab(segment, False), self._get_slab_offset(segment, start))
                else:
                    self._copy_segments(symbol, start, size, True)
                    product.add_input(scratch, (symbol - self._first_symbol) * size)

        product.compute(self._matrix, size, True)
        if needs_scatter:
            for symbol in range(self._first_symbol, self._stop_symbol):
                if not self._is_held(symbol) and self._find_output_segment(symbol, start, size) < 0:
                    self._copy_segments(symbol, start, size, False)

    @cython.cfunc
    def _copy_segments(self, symbol: Py_ssize_t, start: Py_ssize_t, size: Py_ssize_t, is_gather: bint) -> None:
        """Gather `size` bytes of `symbol` from `start` into its scratch row, or scatter that row to the symbol."""
        scratch, offset, stop = self._scratch, (symbol - self._first_symbol) * size, start + size
        segment = self._find_segment(symbol, start)
        while segment < self._get_first_segment(symbol + 1) and start < stop:
            slab_offset = self._get_slab_offset(segment, start)
            length = min(stop, self._get_segment_stop(segment)) - start
            if not self._is_in_memory(segment):
                self._copy_file_range(segment, slab_offset, self._scratch_storage[offset : offset + length], is_gather)
            elif is_gather:
                _copy_bytes(scratch, offset, self._view_slab(segment, False), slab_offset, length)
            elif self._action == _SET:
                _copy_bytes(self._view_slab(segment, True), slab_offset, scratch, offset, length)
            else:
                _xor_bytes(self._view_slab(segment, True), slab_offset, scratch, offset, length)
            segment += 1
            offset += length
            start += length
        if is_gather:
            _zero_bytes(scratch, offset, stop - start)

    @cython.cfunc
    def _copy_file_range(self, segment: Py_ssize_t, offset: Py_ssize_t, row: Any, is_gather: bint) -> None:
        """Read `row` from `offset` in the file of `segment`, or set or add it there."""
        file = self._slabs[self._segments[segment * _SEGMENT_WIDTH + 1]]
        if is_gather:
            file.read_into(offset, row)
            return
        if self._action != _SET:
            partial_sum = np.empty_like(row)
            file.read_into(offset, partial_sum)
            row ^= partial_sum
        file.write(offset, [row])

    @cython.cfunc
    def _is_in_memory(self, segment: Py_ssize_t) -> bint:
        return isinstance(self._slabs[self._segments[segment * _SEGMENT_WIDTH + 1]], memoryview)

    @cython.cfunc
    @cython.exceptval(check=False)
    def _find_segment(self, symbol: Py_ssize_t, position: Py_ssize_t) -> Py_ssize_t:
        """Return the first segment of `symbol` that ends after `position`, or else the first of the next symbol."""
        low, high = self._get_first_segment(symbol), self._get_first_segment(symbol + 1)
        while low < high:
            middle = (low + high) // 2
            if self._get_segment_stop(middle) <= position:
                low = middle + 1
            else:
                high = middle
        return low

    @cython.cfunc
    def _find_enclosing_segment(self, symbol: Py_ssize_t, start: Py_ssize_t, size: Py_ssize_t) -> Py_ssize_t:
        """Return the segment in memory that contains all `size` bytes of `symbol` from `start`, or -1."""
        segment = self._find_segment(symbol, start)
        if segment < self._get_first_segment(symbol + 1) and self._get_segment_stop(segment) >= start + size:
            return segment if self._is_in_memory(segment) else -1
        return -1

    @cython.cfunc
    def _find_output_segment(self, symbol: Py_ssize_t, start: Py_ssize_t, size: Py_ssize_t) -> Py_ssize_t:
        """Return the segment into which the kernel can decode directly, or -1. The kernel cannot add to its output."""
        return self._find_enclosing_segment(symbol, start, size) if self._action == _SET else -1

    @cython.cfunc
    @cython.exceptval(check=False)
    def _get_first_segment(self, symbol: Py_ssize_t) -> Py_ssize_t:
        return self._symbols[symbol * _SYMBOL_WIDTH]

    @cython.cfunc
    @cython.exceptval(check=False)
    def _is_held(self, symbol: Py_ssize_t) -> bint:
        return self._symbols[symbol * _SYMBOL_WIDTH + 1] != 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def _get_segment_stop(self, segment: Py_ssize_t) -> Py_ssize_t:
        """Return the position in its symbol at which `segment` ends."""
        row = segment * _SEGMENT_WIDTH
        return self._segments[row] + self._segments[row + 3]

    @cython.cfunc
    @cython.exceptval(check=False)
    def _get_slab_offset(self, segment: Py_ssize_t, position: Py_ssize_t) -> Py_ssize_t:
        """Return the offset in the slab of `segment` that corresponds to `position` in its symbol."""
        row = segment * _SEGMENT_WIDTH
        return self._segments[row + 2] + position - self._segments[row]

    @cython.cfunc
    def _view_slab(self, segment: Py_ssize_t, is_written: bint) -> p_uchar:
        """Return the bytes of the slab of `segment`. Raise ValueError if the segment is not inside that slab."""
        row = segment * _SEGMENT_WIDTH
        offset, length = self._segments[row + 2], self._segments[row + 3]
        if offset < 0 or length < 0:
            raise ValueError(f"segment {segment} has the offset {offset} and the length {length}")
        return view_bytes(self._slabs[self._segments[row + 1]], offset + length, is_written)


@cython.cfunc
def _flatten_table(table: Any) -> p_longlong:
    """Return a flat view of a C-contiguous int64 array."""
    if cython.compiled:
        return cython.cast(p_longlong, view_bytes(table, 0, False))
    return memoryview(table.reshape(-1))


@cython.cfunc
def _copy_bytes(target: p_uchar, offset: Py_ssize_t, source: p_uchar, start: Py_ssize_t, size: Py_ssize_t) -> None:
    if cython.compiled:
        memcpy(target + offset, source + start, size)
    else:
        target[offset : offset + size] = source[start : start + size]


@cython.cfunc
def _xor_bytes(target: p_uchar, offset: Py_ssize_t, source: p_uchar, start: Py_ssize_t, size: Py_ssize_t) -> None:
    if cython.compiled:
        for index in range(size):
            target[offset + index] ^= source[start + index]
    else:
        target[offset : offset + size] ^= source[start : start + size]


@cython.cfunc
def _zero_bytes(target: p_uchar, offset: Py_ssize_t, size: Py_ssize_t) -> None:
    if cython.compiled:
        memset(target + offset, 0, size)
    else:
        target[offset : offset + size] = 0
