"""Group values by key, within a memory budget: on the map side for packing, and on the reduce side for the reducer."""

import mmap
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import cached_property, partial
from itertools import chain, islice, repeat
from math import inf
from typing import Any

from cdcmr.serialization import KEY_BYTES, codec
from cdcmr.serialization.keys import Key, Partitioner, get_sort_key
from cdcmr.utils.files import ScratchFile

Group = tuple[Key, Collection[Any]]

# With more than _MANY_KEYS keys, sending up to _FEW_VALUES one-byte values is cheaper than calling the combiner.
_MANY_KEYS = 20_000
_FEW_VALUES = 16

# A decoded value takes about _DECODED_SIZE_RATIO times its encoded size, plus _VALUE_BYTES for the Python object.
_DECODED_SIZE_RATIO = 2
_VALUE_BYTES = 40


class MapOutputCollector:
    """Groups a mapper's pairs by key, and packs them into a buffer for each reduce function.

    Attributes:
        is_full: Whether the budget was exceeded, in which case the iterator may have more pairs.
    """

    def __init__(
        self, pairs: Iterator[Any], budget: float = inf, grouping_key: Callable[[Key], Key] | None = None
    ) -> None:
        """Consume `pairs` until it ends, or the groups use more than `budget` bytes."""
        self._buffer, self._has_grouping_key = codec.PairBuffer(grouping_key), grouping_key is not None
        self.is_full = self._buffer.collect(pairs, budget, KEY_BYTES)

    def iter_groups(self) -> Iterator[Group]:
        """Yield each whole key with its values."""
        return iter_map_output(self._buffer.pack(1, None, 0), self._has_grouping_key)

    def pack_partitions(
        self, function_count: int, partitioner: Partitioner | None, combining: bool = False
    ) -> tuple[list[bytes], Iterator[Group]]:
        """Return a packed buffer for each reduce function and, if `combining`, the groups withheld for the combiner.

        Keys are sorted, so that the bytes do not depend on the order in which different keys were yielded.
        """
        combine_threshold = (_FEW_VALUES if self._buffer.key_count > _MANY_KEYS else 1) if combining else 0
        *buffers, withheld = self._buffer.pack(function_count, partitioner, combine_threshold)
        if self._buffer.custom_keys:
            from cdcmr.serialization.comparison_check import pack_custom_keys

            suffixes = pack_custom_keys(self._buffer.custom_keys, function_count, partitioner, self._has_grouping_key)
            buffers = [buffer + suffix for buffer, suffix in zip(buffers, suffixes, strict=True)]
        return buffers, iter_map_output([withheld], self._has_grouping_key)


def iter_map_output(buffers: Iterable[Any], has_grouping_key: bool = False) -> Iterator[Group]:
    """Merge packed buffers by their whole keys, without any check. The first key may be `ORIGINAL_KEYS`."""
    groups = codec.GroupIterator(buffers, False, inf, None)
    if not has_grouping_key:
        return groups
    return ((key if key is codec.ORIGINAL_KEYS else key[1], values) for key, values in groups)


class SpilledValues:
    """The values of one key, if they do not fit in memory. Each iteration decodes them again, in batches."""

    def __init__(self, fragments: list[Callable[[], bytes]]) -> None:
        """Each of `fragments` returns some consecutive encoded values, from memory or from disk."""
        self._fragments = fragments

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        return chain.from_iterable(self._iter_batches())

    def __contains__(self, value: object) -> bool:
        return any(item == value for item in self)

    def __repr__(self) -> str:
        return f"[{', '.join(map(repr, self))}]"  # the repr of the equivalent list

    @cached_property
    def _count(self) -> int:
        return sum(map(len, self._iter_batches()))

    def _iter_batches(self) -> Iterator[list[Any]]:
        for fragment in self._fragments:
            yield from codec.decode_batches(fragment())


class ReducerGroups:
    """The keys of one reduce function in sorted order, each with its values in the order of the input.

    Args:
        buffers: The mappers' packed buffers for the function.
        budget: The bytes of memory for one key's values. Beyond that, they are spilled to disk.
        scratch_directory: The directory of the spill files.
        has_grouping_key: Whether the mappers had one. Its results are then the keys, and the whole keys order the
            values.
    """

    def __init__(
        self,
        buffers: Sequence[Any],
        budget: float,
        scratch_directory: str | None = None,
        has_grouping_key: bool = False,
    ) -> None:
        self._budget, self._scratch_directory = budget, scratch_directory
        self._resources = ExitStack()
        max_size = budget / (_DECODED_SIZE_RATIO + _VALUE_BYTES)  # such a group fits even if each byte is a value
        self._groups = codec.GroupIterator(buffers, has_grouping_key, max_size, self._load_large_group)

    @property
    def largest_group(self) -> tuple[Key, int]:
        """The key with the most bytes of values so far, and that size."""
        return self._groups.largest_group

    def __iter__(self) -> Iterator[Group]:
        first_groups = list(islice(self._groups, 1))
        if not first_groups or first_groups[0][0] is not codec.ORIGINAL_KEYS:
            return chain(iter(first_groups), self._groups)  # an exhausted iterator frees its list
        from cdcmr.serialization.comparison_check import check_custom_keys

        check_custom_keys(first_groups[0][1])
        return self._groups

    def close(self) -> None:
        """Remove the spilled values, and release the buffers."""
        self._resources.close()
        del self._groups  # it refers back to this object

    def sort_by(self, sort_key: Callable[[Key], Key]) -> Iterator[Group]:
        """Yield the groups in the order of `sort_key(key)`. They are sorted again, on disk beyond the budget."""
        pairs = chain.from_iterable(zip(repeat((get_sort_key(sort_key(key)), key)), values) for key, values in self)
        runs: list[Any] = []
        while True:
            collector = MapOutputCollector(pairs, self._budget)
            run = collector.pack_partitions(1, None)[0][0]
            if not collector.is_full:
                break
            runs.append(slice(offset := self._spill_file.append(run), offset + len(run)))
        del collector
        if runs:
            spilled = memoryview(mmap.mmap(self._spill_file.file.fileno(), 0, prot=mmap.PROT_READ))
            runs = [spilled[extent] for extent in runs]
        with closing(ReducerGroups([*runs, run], self._budget, self._scratch_directory)) as groups:
            yield from ((key, values) for (_, key), values in groups)

    @cached_property
    def _spill_file(self) -> ScratchFile:
        return self._resources.enter_context(closing(ScratchFile(self._scratch_directory)))

    def _load_large_group(self, encoded_values: Iterator[bytes]) -> Collection[Any]:
        """Return one key's values: as a list if that fits in the budget, and otherwise as `SpilledValues`."""
        fragments: list[Callable[[], bytes]] = []
        decoded_size = 0
        for data in encoded_values:
            decoded_size += _DECODED_SIZE_RATIO * len(data)
            if decoded_size <= self._budget:
                fragments.append(partial(bytes, data))
            else:
                fragments.append(partial(self._spill_file.read, self._spill_file.append(data), len(data)))
        values = SpilledValues(fragments)
        # The first test skips the pass that counts the values.
        is_too_large = decoded_size > self._budget or decoded_size + _VALUE_BYTES * len(values) > self._budget
        return values if is_too_large else list(values)
