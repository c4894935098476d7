"""`Arena` stores values: in memory up to a budget, and beyond it in a spill file.

A value's address is a slab index and an offset. Slicing any slab gives an array, so callers need not know where it
resides.
"""

import fcntl
import mmap
from collections.abc import Collection, Sequence
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from cdcmr.utils import mappings
from cdcmr.utils.arrays import IntArray, compute_offsets
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.files import ScratchFile
from cdcmr.utils.mappings import COPY_ON_WRITE, EMPTY, HUGE_PAGE_BYTES, WindowedFile, round_up

DISK_SLAB = 0  # the index of the slab that is the spill file
VALUE_MEMORY_FRACTION = 0.6  # of --memory; the rest is for the shuffle's buffers and the job's own work

Slab = Bytes | WindowedFile

# Each slab holds values of one lifetime. A positive one is transient: it ends when the caller releases it.
PERMANENT = 0
_RELEASED = -1

_FIRST_SLAB_BYTES = 1 << 18  # of small pages, so that a small job clears no huge one
_MIN_SLAB_BYTES = 4 << 20
_SLAB_GROWTH = 1 / 32  # a new slab has at least this fraction of the capacity so far
_MAX_SLABS = 1024  # at that rate, more than a 64-bit address space holds
# The columns of the table of slabs. TOUCHED is the maximum that USED has had, and so the memory that a slab occupies.
_FILE_OFFSET, _CAPACITY, _USED, _TOUCHED, _LIFETIME = _COLUMNS = range(5)
_TABLE_BYTES = 8 * len(_COLUMNS) * _MAX_SLABS


def get_views(slabs: Sequence[Slab], locations: Sequence[tuple[int, int, int]] | IntArray) -> list[Bytes]:
    """Return a view for each (slab, offset, length) of `locations`. Only those parts of the spill file are mapped."""
    table, disk = np.asarray(locations, np.int64).reshape(-1, 3), slabs[DISK_SLAB]
    if not isinstance(disk, WindowedFile):
        return [slabs[slab][offset : offset + length] for slab, offset, length in table.tolist()]
    spilled = iter(disk.get_views(*table[table[:, 0] == DISK_SLAB, 1:].T))
    return [
        next(spilled) if slab == DISK_SLAB else slabs[slab][offset : offset + length]
        for slab, offset, length in table.tolist()
    ]


def get_coder_slabs(slabs: Sequence[Slab]) -> list[memoryview | WindowedFile]:
    """Return `slabs` in the form that `CellLayout` takes."""
    return [slab if isinstance(slab, WindowedFile) else slab.data for slab in slabs]


class Arena:
    """An allocator that frees values only together: all of one lifetime by `release`, or all by `close`.

    The slabs in memory consist of huge pages. Those of a shared arena are ranges of one file, which starts with the
    table of slabs. A worker that is killed between two stores leaves that table valid.
    """

    def __init__(self, budget: float = inf, spill_directory: str | None = None, shared: bool = False) -> None:
        """Use up to `budget` bytes of memory, and spill the rest to a file in `spill_directory`.

        A `shared` arena can be pickled for a worker, which then reads and appends to the same memory and file.
        """
        self.budget, self.spill_directory = budget, spill_directory
        self.transient_budget = 0.0  # the part of `budget` that is reserved for transient values
        self._memory = ScratchFile.create_in_memory() if shared else None
        if self._memory:
            self._memory.resize(_TABLE_BYTES)
        self._disk = WindowedFile(ScratchFile(spill_directory)) if shared and budget < inf else None
        self._is_persistent = False
        self._mapped_slabs: dict[int, Bytes] = {}  # in this process
        self._latest_slabs: dict[int, int] = {}  # for each lifetime, the slab that this process used last

    @classmethod
    def from_file(cls, file: ScratchFile, spill_directory: str | None) -> "Arena":
        """Return a shared arena that appends all values to `file`, where they outlive the process."""
        arena = cls(inf, spill_directory, shared=True)
        arena._disk, arena._is_persistent = WindowedFile(file), True
        return arena

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_table"}
        return state | {"_mapped_slabs": {}, "_latest_slabs": {}}

    @property
    def slabs(self) -> list[Slab]:
        """The slabs, covering everything that has been allocated so far."""
        return [EMPTY if self._disk is None else self._disk, *map(self._get_slab, range(1, len(self._rows)))]

    def get_private_slabs(self) -> list[Slab]:
        """Return copy-on-write slabs for the job's code: it may modify its buffers, and a retry must not see that."""
        disk = EMPTY if self._disk is None else WindowedFile(self._disk.scratch, COPY_ON_WRITE)
        if not self._memory:  # without workers or a checkpoint, there is no retry
            return [disk, *self.slabs[1:]]
        rows = self._rows[1:].tolist()
        return [disk, *(self._map(offset, size, COPY_ON_WRITE) if used else EMPTY for offset, size, used, *_ in rows)]

    @property
    def spilled_bytes(self) -> int:
        return 0 if self._disk is None or self._is_persistent else len(self._disk)

    @property
    def unused_budget(self) -> float:
        """The bytes that permanent values may still take."""
        return max(0, self._compute_unused_budget(PERMANENT))

    def allocate(self, size: int) -> tuple[int, int]:
        """Return the slab and the offset of `size` zeros, which may be written through the slab."""
        slab, offset, dirty_bytes = self._reserve(size, PERMANENT)
        if slab != DISK_SLAB:
            self._get_slab(slab)[offset : offset + dirty_bytes] = 0
        elif size:
            self._get_spill_file().scratch.preallocate(offset, size)
        return slab, offset

    def allocate_all(self, sizes: IntArray) -> tuple[IntArray, IntArray]:
        """Return the slab and the offset of zeros for each of `sizes`. As many as the budget allows are in memory."""
        offsets = compute_offsets(sizes)
        fitting_count = int(np.searchsorted(offsets[1:], self.unused_budget, "right"))
        slab, offset = np.empty((2, len(sizes)), np.int64)
        for first, stop in (0, fitting_count), (fitting_count, len(sizes)):
            slab[first:stop], start = self.allocate(int(offsets[stop] - offsets[first]))
            offset[first:stop] = offsets[first:stop] - offsets[first] + start
        return slab, offset

    def put(self, buffers: Sequence[Bytes], lifetime: int = PERMANENT) -> tuple[int, int]:
        """Append copies of `buffers` contiguously, and return their slab and offset."""
        size = sum(map(len, buffers))
        slab, offset, _ = self._reserve(size, lifetime)
        if slab != DISK_SLAB:
            np.concatenate(buffers, out=self._get_slab(slab)[offset : offset + size])
        elif size:
            self._get_spill_file().write(offset, buffers)
        return slab, offset

    def release(self, live_lifetimes: Collection[int]) -> None:
        """Free the transient values, except for `live_lifetimes`. No process may be writing those that are freed.

        Their pages serve later values, since a fresh page costs more than filling it.
        """
        self._set_lock(fcntl.LOCK_EX)
        try:
            rows = self._rows
            is_dead = ~np.isin(rows[:, _LIFETIME], [PERMANENT, *live_lifetimes])
            rows[is_dead, _USED], rows[is_dead, _LIFETIME] = 0, _RELEASED
        finally:
            self._set_lock(fcntl.LOCK_UN)

    def discard_spilled(self, offsets: IntArray, lengths: IntArray) -> None:
        """Return the disk space of these ranges of the spill file, except for the pages that they share with others."""
        if self._disk is not None and not self._is_persistent:
            for offset, length in zip(offsets.tolist(), lengths.tolist(), strict=True):
                start, stop = round_up(offset, mmap.PAGESIZE), (offset + length) // mmap.PAGESIZE * mmap.PAGESIZE
                if start < stop:
                    mappings.discard_pages(self._disk[start:stop])

    def end_transient_use(self) -> None:
        """Free all transient values, and return their pages to the system and their budget to permanent values."""
        self.release(())
        for slab in np.flatnonzero(self._rows[:, _LIFETIME] == _RELEASED).tolist():
            if mappings.discard_pages(self._get_slab(slab)):
                self._table[slab, _TOUCHED] = 0
            del self._mapped_slabs[slab]
        self.transient_budget = 0

    def close(self) -> None:
        """Release the memory and the file. Existing views stay valid while they are referenced."""
        for file in self._disk, self._memory:
            if file is not None:
                file.close()
        self._memory, self._disk, self._mapped_slabs = None, None, {}
        vars(self).pop("_table", None)

    def _get_spill_file(self) -> WindowedFile:
        if self._disk is None:
            self._disk = WindowedFile(ScratchFile(self.spill_directory))
        return self._disk

    def _map(self, offset: int, size: int, flags: int = mmap.MAP_SHARED) -> Bytes:
        descriptor = self._memory.file.fileno() if self._memory else mappings.ANONYMOUS
        return mappings.map_array(descriptor, offset, size, flags)

    def _get_slab(self, slab: int) -> Bytes:
        if slab not in self._mapped_slabs:
            self._mapped_slabs[slab] = self._map(*self._table[slab, :_USED].tolist())
        return self._mapped_slabs[slab]

    @cached_property
    def _table(self) -> IntArray:
        return self._map(0, _TABLE_BYTES).view(np.int64).reshape(_MAX_SLABS, -1)

    @property
    def _rows(self) -> IntArray:
        """A view of the rows of the slabs that exist. That of `DISK_SLAB` stays zero."""
        return self._table[: 1 + np.count_nonzero(self._table[:, _CAPACITY])]

    def _set_lock(self, operation: int) -> None:
        """Lock or unlock the table against other processes. The kernel releases the lock if its owner dies."""
        if self._memory:
            fcntl.lockf(self._memory.file, operation)

    def _compute_unused_budget(self, lifetime: int) -> float:
        """Transient and permanent values have separate budgets. Released slabs count as transient."""
        rows, is_permanent = self._rows, lifetime == PERMANENT
        budget = self.budget - self.transient_budget if is_permanent else self.transient_budget
        return budget - int(rows[:, _TOUCHED] @ ((rows[:, _LIFETIME] == PERMANENT) == is_permanent))

    def _reserve(self, size: int, lifetime: int) -> tuple[int, int, int]:
        """Return the slab and the offset of `size` bytes, and how many of the first ones have been used before."""
        if not size:
            return DISK_SLAB, 0, 0
        self._set_lock(fcntl.LOCK_EX)
        try:
            slab = DISK_SLAB if self._is_persistent else self._choose_slab(size, lifetime)
            if slab == DISK_SLAB:
                return slab, self._get_spill_file().append_zeros(size), 0
            self._latest_slabs[lifetime], row = slab, self._table[slab]
            _, capacity, offset, touched, _ = row.tolist()
            start, stop = round_up(touched, HUGE_PAGE_BYTES), round_up(offset + size, HUGE_PAGE_BYTES)
            if self._memory and start < stop <= capacity:
                mappings.populate_huge_pages(self._get_slab(slab)[start:stop])
            row[_LIFETIME], row[_TOUCHED], row[_USED] = lifetime, max(touched, offset + size), offset + size
            return slab, offset, min(size, touched - offset)
        finally:
            self._set_lock(fcntl.LOCK_UN)

    def _choose_slab(self, size: int, lifetime: int) -> int:
        """Return the slab that needs the fewest fresh bytes, or else a new one, or `DISK_SLAB` beyond the budget."""
        has_budget, slab = self.budget < inf, self._latest_slabs.get(lifetime, DISK_SLAB)
        _, capacity, used, touched, owner = self._table[slab].tolist()
        if not has_budget and owner == lifetime and used + size <= min(capacity, round_up(touched, HUGE_PAGE_BYTES)):
            return slab
        _, capacity, used, touched, lifetimes = self._rows.T
        # Under a budget, transient values would spill if permanent ones took their memory.
        may_reuse = lifetime != PERMANENT or not has_budget
        is_usable = ((lifetimes == lifetime) | ((lifetimes == _RELEASED) & may_reuse)) & (used + size <= capacity)
        fresh_bytes = np.where(is_usable, np.maximum(used + size - touched, 0), size)
        slab = int(np.lexsort([used == 0, fresh_bytes, ~is_usable])[0])  # on a tie, fill a slab that is in use
        if has_budget and fresh_bytes[slab] > max(0, self._compute_unused_budget(lifetime)):
            return DISK_SLAB
        return slab if is_usable[slab] else self._add_slab(size)

    def _add_slab(self, block_size: int) -> int:
        """Add a slab of about a multiple of `block_size`, so that little of it is wasted, and return its index."""
        rows = self._rows
        end = int((rows[:, _FILE_OFFSET] + rows[:, _CAPACITY]).max(initial=_TABLE_BYTES))
        if len(rows) == 1 and block_size <= _FIRST_SLAB_BYTES:
            start, capacity = round_up(end, mmap.PAGESIZE), _FIRST_SLAB_BYTES
        else:
            size = round_up(max(_MIN_SLAB_BYTES, int(_SLAB_GROWTH * end)), block_size)
            start, capacity = round_up(end, HUGE_PAGE_BYTES), round_up(size, HUGE_PAGE_BYTES)
        if self._memory:
            self._memory.resize(start + capacity)
        self._table[len(rows), _FILE_OFFSET] = start
        self._table[len(rows), _CAPACITY] = capacity
        return len(rows)
