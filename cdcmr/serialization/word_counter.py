"""Count words, and merge the counts. Compiled by Cython, see `cdcmr.utils.cython_shim`.

Counts are serialised as `word<TAB>count` lines, sorted by word. `cdcmr.job.words` is the public interface.

>>> counter = WordCounter()
>>> counter.add_text("to be or not to be")
4
>>> (lines,) = counter.pack(1)
>>> list(merge_lines([lines, b"be\\t40\\n"], block_size=1000))
[b'be\\t42\\nnot\\t1\\nor\\t1\\nto\\t2\\n']
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import cython
    from cython import Py_ssize_t, p_uchar, ulonglong
else:
    from cdcmr.utils import cython_shim as cython

if cython.compiled:
    from cython.cimports.cdcmr.serialization.byte_strings import (
        ByteBuffer,
        RunMerger,
        SortedRun,
        StringTable,
        count_trailing_zeros,
        drain_buffers,
        load_little_endian,
        prefetch,
    )
else:
    from cdcmr.serialization.byte_strings import ByteBuffer, RunMerger, SortedRun, StringTable, drain_buffers

_MAX_UNCOUNTED_BYTES = cython.declare(cython.int, 4096)  # of word ids, so that they stay in the L1 cache


@cython.final
@cython.cclass
class WordCounter:
    """Counts the words that `str.split` finds. Compiled, it creates no Python object for any word."""

    _words: StringTable
    _counts: ByteBuffer  # an int64 for each word id
    _split_counts: Any  # only in uncompiled code: the counts that `pack` has yet to move to the table

    def __init__(self) -> None:
        self._words, self._counts, self._split_counts = StringTable(), ByteBuffer(), Counter()

    def add_text(self, text: Any) -> int:
        """Count the words of `text`, and return the number of distinct words so far. A buffer must hold UTF-8."""
        if not isinstance(text, str):
            text = str(text, "utf-8")
        if not cython.compiled:  # the interpreter would take a hundred times longer for the scan below
            self._split_counts.update(str.split(text))
            return len(self._split_counts)
        encoded: bytes = str.encode(text)
        data: p_uchar = encoded
        size = len(encoded)
        offset: Py_ssize_t = 0
        while offset < size:
            start = offset
            space_size: Py_ssize_t = 0
            while offset < size:
                offset = _skip_word_bytes(data, offset, size)
                space_size = _get_whitespace_length(data, offset)
                if space_size or offset == size:
                    break
                offset += 1
            if offset > start:
                self._words.append(data, start, offset - start, size)
                if self._words.ids.size >= _MAX_UNCOUNTED_BYTES:
                    self._count_ids()
            offset += space_size
        self._count_ids()
        return self._words.count

    @cython.cfunc
    def _count_ids(self) -> None:
        """Increment the count of each word that was appended to the table since the last call."""
        words = self._words
        words.flush()
        self._counts.write_zeros(8 * words.count - self._counts.size)
        counts, word_ids = self._counts.view_int64(), words.ids.view_uint32()
        for index in range(words.ids.size // 4):
            counts[word_ids[index]] += 1
        words.ids.size = 0

    def pack(self, function_count: Py_ssize_t) -> list[bytes]:
        """Return the sorted lines of each reduce function. Words are partitioned as by `partition_keys`."""
        if function_count < 1:
            raise ValueError(f"function_count must be at least 1, not {function_count}")
        words, word = self._words, ByteBuffer()
        if cython.compiled:
            counts = self._counts.view_int64()
        else:
            for encoded in map(str.encode, self._split_counts):
                words.append(encoded, 0, len(encoded), len(encoded))
            counts = list(self._split_counts.values())
        outputs = [ByteBuffer() for _ in range(function_count)]
        output: ByteBuffer
        words.sort()
        for position in range(words.count):
            if cython.compiled:
                prefetch(counts + words.get_sorted_id(min(position + 8, words.count - 1)))
            words.copy_sorted_string(position, word)
            output = outputs[word.compute_crc32() % function_count]
            output.write_count_line(word.data, 0, word.size, counts[words.get_sorted_id(position)])
        return drain_buffers(outputs)


@cython.cfunc
@cython.exceptval(check=False)
def _skip_word_bytes(data: p_uchar, offset: Py_ssize_t, size: Py_ssize_t) -> Py_ssize_t:
    """Advance `offset` over bytes that cannot start whitespace, 8 at a time. It may stop early near `size`."""
    low_bits: ulonglong = 0x0101010101010101
    while size - offset >= 8:
        block = load_little_endian(data + offset)
        matches = (block - 0x21 * low_bits) & ~block  # the top bit of each byte below 0x21
        if block & 0x80 * low_bits:  # and of 0xC2 and 0xE0 to 0xE3, which become zero bytes
            latin_leads, wide_leads = block ^ 0xC2 * low_bits, (block ^ 0xE0 * low_bits) & 0xFC * low_bits
            matches |= (latin_leads - low_bits) & ~latin_leads | (wide_leads - low_bits) & ~wide_leads
        matches &= 0x80 * low_bits
        if matches:
            return offset + count_trailing_zeros(matches) // 8
        offset += 8
    return offset


@cython.cfunc
@cython.exceptval(check=False)
def _get_whitespace_length(data: p_uchar, offset: Py_ssize_t) -> Py_ssize_t:
    """Return the size of the whitespace character at `data[offset]`, or 0. `data` is valid, NUL-terminated UTF-8."""
    lead = data[offset]
    if lead < 0x80:
        return 0x1C <= lead <= 0x20 or 0x09 <= lead <= 0x0D
    if lead == 0xC2:
        return 2 if data[offset + 1] in (0x85, 0xA0) else 0
    if not 0xE1 <= lead <= 0xE3:
        return 0
    code_point: cython.int = (lead & 0x0F) << 12 | (data[offset + 1] & 0x3F) << 6 | data[offset + 2] & 0x3F
    return 3 if 0x2000 <= code_point <= 0x200A or code_point in (0x1680, 0x2028, 0x2029, 0x202F, 0x205F, 0x3000) else 0


@cython.final
@cython.cclass
class _LineRun(SortedRun):
    """The `word<TAB>count` lines of one buffer."""

    count: ulonglong

    def __init__(self, lines: Any) -> None:
        self.open(lines)

    @cython.cfunc
    def parse_entry(self) -> None:
        data, offset, stop = self.data, self.offset, self.stop
        while offset < stop and data[offset] != 0x09:  # tab
            offset += 1
        self.key_start, self.key_size = self.offset, offset - self.offset
        offset += 1
        count: ulonglong = 0
        while offset < stop and 0x30 <= data[offset] <= 0x39:  # digits
            count = 10 * count + data[offset] - 0x30
            offset += 1
        if offset >= stop or data[offset] != 0x0A:  # line feed
            raise ValueError("merge_counts takes only what count_words made")
        self.count, self.offset = count, offset + 1


def merge_lines(buffers: Iterable[Any], block_size: Py_ssize_t) -> Iterator[bytes]:
    """Merge buffers of sorted lines and sum the counts of equal words. Yield blocks of about `block_size` bytes."""
    merger = RunMerger([_LineRun(lines) for lines in buffers])
    while not merger.is_exhausted:
        yield _merge_block(merger, block_size)


@cython.cfunc
def _merge_block(merger: RunMerger, block_size: Py_ssize_t) -> bytes:
    output = ByteBuffer()
    run: _LineRun
    while not merger.is_exhausted and output.size < block_size:
        run = merger.winner
        data, start, size = run.data, run.key_start, run.key_size
        total = run.count
        while merger.advance():
            run = merger.winner
            total += run.count
        output.write_count_line(data, start, size, total)
    return output.to_bytes()
