"""Memory mappings as arrays, and `WindowedFile`, which maps only the parts of a file that are in use.

Python's `mmap` module cannot align a mapping, which huge pages require, and it keeps a descriptor open for each one.
"""

import ctypes
import errno
import mmap
import os
import sys
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from cdcmr.utils.arrays import IntArray
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.files import ScratchFile

HUGE_PAGE_BYTES = 2 << 20
WINDOW_BYTES = 4 << 20
MAX_MAPPINGS = 20_000  # for one list of views. Linux allows a process 65,530 by default
ANONYMOUS = -1  # in place of a descriptor
EMPTY = np.zeros(0, np.uint8)

_IS_LINUX = sys.platform == "linux"
# Without MAP_NORESERVE, Linux refuses such a mapping of a file that is larger than the memory.
COPY_ON_WRITE = mmap.MAP_PRIVATE | (0x4000 if _IS_LINUX else 0)
_MAP_FIXED, _MAP_FAILED = 0x10, ctypes.c_void_p(-1).value
_MADV_REMOVE, _MADV_HUGEPAGE, _MADV_POPULATE_WRITE, _MADV_COLLAPSE = 9, 14, 23, 25

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]


class _Mapping:
    """The base object of an array, which unmaps the memory when the last view of it is dropped."""

    _unmap = _libc.munmap  # module variables may be gone when the interpreter exits

    def __init__(self, address: int, size: int) -> None:
        self._range = address, size
        self.__array_interface__ = {"version": 3, "data": (address, False), "shape": (size,), "typestr": "|u1"}

    def __del__(self) -> None:
        self._unmap(*self._range)


def map_array(descriptor: int, offset: int, size: int, flags: int = mmap.MAP_SHARED) -> Bytes:
    """Map `size` bytes of a file from `offset`, or fresh memory if `descriptor` is `ANONYMOUS`.

    Raise MemoryError if the address space is exhausted.
    """
    if descriptor == ANONYMOUS:
        offset, flags = 0, mmap.MAP_PRIVATE | mmap.MAP_ANON
    protection = mmap.PROT_READ | mmap.PROT_WRITE
    if size < HUGE_PAGE_BYTES or offset % HUGE_PAGE_BYTES:
        return np.asarray(_Mapping(_call_mmap(None, size, protection, flags, descriptor, offset), size))
    mapping = _Mapping(address := _reserve_aligned_range(size), size)
    _call_mmap(address, size, protection, flags | _MAP_FIXED, descriptor, offset)
    if _IS_LINUX and descriptor == ANONYMOUS:
        _libc.madvise(address, size, _MADV_HUGEPAGE)
    return np.asarray(mapping)


def _reserve_aligned_range(size: int) -> int:
    """Return the address of `size` inaccessible bytes that start at a huge page."""
    size = round_up(size, mmap.PAGESIZE)
    start = _call_mmap(None, size + HUGE_PAGE_BYTES, 0, mmap.MAP_PRIVATE | mmap.MAP_ANON, ANONYMOUS, 0)
    address = round_up(start, HUGE_PAGE_BYTES)
    if address > start:
        _libc.munmap(start, address - start)
    _libc.munmap(address + size, start + HUGE_PAGE_BYTES - address)
    return address


def _call_mmap(*arguments: int | None) -> int:
    if (address := _libc.mmap(*arguments)) == _MAP_FAILED:
        code = ctypes.get_errno()
        raise MemoryError if code == errno.ENOMEM else OSError(code, os.strerror(code))
    return int(address)


def round_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def populate_huge_pages(memory: Bytes) -> None:
    """Allocate the pages of an aligned, untouched range of shared memory, as huge pages where Linux can.

    They are about 7 times cheaper to fill, map and free than small ones. Most systems give shared memory none on a
    fault, but since Linux 6.1 MADV_COLLAPSE overrides that setting. It needs one small page in each huge one.
    """
    if not (_IS_LINUX and len(memory)):
        return
    memory[::HUGE_PAGE_BYTES] = 0
    for advice in (_MADV_COLLAPSE, _MADV_POPULATE_WRITE):
        if not _libc.madvise(memory.ctypes.data, len(memory), advice):
            return
    if ctypes.get_errno() in (errno.ENOMEM, errno.EFAULT):  # a store to these pages would raise SIGBUS
        raise MemoryError


def discard_pages(memory: Bytes) -> bool:
    """Return the pages of a shared mapping to the system. It reads as zeros afterwards, unless this returns False."""
    return _IS_LINUX and not _libc.madvise(memory.ctypes.data, len(memory), _MADV_REMOVE)


class WindowedFile:
    """An append-only file that can be sliced like an array, but takes address space only for the slices in use."""

    def __init__(self, scratch: ScratchFile, flags: int = mmap.MAP_SHARED) -> None:
        self.scratch, self._flags = scratch, flags
        self._window, self._window_start = EMPTY, 0

    def __reduce__(self) -> tuple[Any, ...]:
        return WindowedFile, (self.scratch, self._flags)  # without the window, which would be pickled as its bytes

    def __len__(self) -> int:
        return os.fstat(self.scratch.file.fileno()).st_size

    def __getitem__(self, span: slice) -> Bytes:
        """Return a view of the bytes [span.start, span.stop), or of those that the file has. It pins its window."""
        start, stop = int(span.start), int(span.stop)
        if start < self._window_start or stop > self._window_start + len(self._window):
            self._window_start = start - start % mmap.PAGESIZE
            self._window = self._map(self._window_start, min(max(stop, start + WINDOW_BYTES), len(self)))
        return self._window[start - self._window_start : stop - self._window_start]

    def get_views(self, offsets: IntArray, lengths: IntArray) -> list[Bytes]:
        """Return views of disjoint ranges. The gaps between them are mapped only as far as `MAX_MAPPINGS` requires."""
        if not len(offsets):
            return []
        order = np.argsort(offsets)
        starts, stops = offsets[order], (offsets + lengths)[order]
        gaps = starts[1:] - stops[:-1]
        cuts = np.argsort(-gaps)[: min(np.count_nonzero(gaps > mmap.PAGESIZE), MAX_MAPPINGS - 1)] + 1
        ranges, views, file_size = np.column_stack([order, starts, stops]).tolist(), [EMPTY] * len(order), len(self)
        for first, last in pairwise([0, *sorted(cuts.tolist()), len(order)]):
            base = ranges[first][1] // mmap.PAGESIZE * mmap.PAGESIZE
            window = self._map(base, min(int(stops[first:last].max()), file_size))
            for index, start, stop in ranges[first:last]:
                views[index] = window[start - base : stop - base]
        return views

    def append_zeros(self, size: int) -> int:
        """Add `size` zeros and return their offset."""
        offset = len(self)
        self.scratch.resize(offset + size)
        return offset

    def write(self, offset: int, buffers: Sequence[Bytes]) -> None:
        """Write with system calls, which is faster than faulting a mapping in page by page."""
        for buffer in buffers:
            self.scratch.write(offset, buffer)
            offset += len(buffer)

    def read_into(self, offset: int, buffer: Bytes) -> None:
        """Fill `buffer` from `offset`. For scattered accesses, this is cheaper than a window for each."""
        with self.scratch.translate_errors():
            if os.preadv(self.scratch.file.fileno(), [buffer.data], offset) < len(buffer):
                raise OSError(errno.EIO, f"the file ends before byte {offset + len(buffer)}")

    def close(self) -> None:
        self._window = EMPTY
        self.scratch.close()

    def _map(self, start: int, stop: int) -> Bytes:
        if stop <= start:
            return EMPTY
        with self.scratch.translate_errors():
            return map_array(self.scratch.file.fileno(), start, stop - start, self._flags)
