"""Reject keys whose custom `__eq__` disagrees with their grouping, or whose custom `__lt__` disagrees with their order.

Keys are partitioned and sorted by their content, since that is identical in every process. Most custom comparisons
agree with the content, but only actual keys can show whether one does. So a mapper sends each such key as it was
yielded, with the index of its reduce function, as a value of the reserved key `ORIGINAL_KEYS`. Equal keys may be in any
two partitions, so reduce function 0 receives all keys that have a custom `__eq__`.
"""

from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise
from typing import NoReturn

from cdcmr.errors import JobError
from cdcmr.serialization import canonical_pickle, codec
from cdcmr.serialization.keys import (
    Key,
    Partitioner,
    abbreviate_key,
    find_custom_comparisons,
    get_partition,
    get_sort_key,
    normalize_key,
)


def pack_custom_keys(
    keys: list[Key], function_count: int, partitioner: Partitioner | None, has_grouping_key: bool
) -> list[bytes]:
    """Return a packed buffer for each reduce function, with those of `keys` that it must check.

    Keys that cannot be pickled are checked here instead, as far as one mapper can.
    """
    if has_grouping_key:  # equal grouping keys must meet even if their whole keys differ
        keys = [*keys, *{key[:1]: None for key in keys if any(find_custom_comparisons(key[0]))}]
    original_keys: list[list[tuple[int, bytes]]] = [[] for _ in range(function_count)]
    local_checker = _ComparisonChecker()
    for key in keys:
        methods = {name for _, name in find_custom_comparisons(key)}
        normalized_key = normalize_key(key)
        partitioned_key = normalized_key[0] if has_grouping_key else normalized_key
        function_index = get_partition(partitioned_key, function_count, partitioner)
        if pickled := _try_pickle(key):
            original_keys[0 if "__eq__" in methods else function_index].append((function_index, pickled))
        elif methods != {"__eq__"}:
            raise JobError(
                f"keys are sorted by their content, and {_get_method_name(key, is_equality=False)} cannot be checked "
                f"against that, since the key {abbreviate_key(key)} cannot be pickled; "
                "define its class at the top level of a module"
            )
        elif hash(key) != hash(normalized_key):  # then other mappers may have keys that equal it
            _raise_equality_error(key, f"the key {abbreviate_key(key)} does not hash as its content does")
        else:
            local_checker.add_key(function_index, key)
    return [codec.pack_original_keys(sorted(entries)) for entries in original_keys]


def check_custom_keys(entries: Iterable[tuple[int, bytes]]) -> None:
    """Check the values of `ORIGINAL_KEYS`."""
    checker = _ComparisonChecker()
    for function_index, pickled in entries:
        checker.add_key(function_index, canonical_pickle.loads(pickled))
    checker.check_order()


def _try_pickle(key: Key) -> bytes | None:
    """Return the pickle of `key`, or None if the round trip fails, as for a class defined inside a function."""
    with suppress(Exception):
        canonical_pickle.loads(pickled := canonical_pickle.dumps(key))
        return pickled
    return None


class _ComparisonChecker:
    """Compares keys by their custom methods, and raises JobError if the result differs from comparing their content."""

    def __init__(self) -> None:
        self._first_equal_key: dict[Key, tuple[Key, tuple[int, bytes]]] = {}  # with the id of its group
        self._first_key_by_group: dict[tuple[int, bytes], Key] = {}

    def add_key(self, function_index: int, key: Key) -> None:
        """Raise JobError unless `key` shares its group with exactly those earlier keys that it equals."""
        group_id = function_index, get_sort_key(key)
        first, first_group_id = self._first_equal_key.setdefault(key, (key, group_id))
        if first_group_id != group_id and any(name == "__eq__" for _, name in find_custom_comparisons(key)):
            problem = f"{abbreviate_key(first)} and {abbreviate_key(key)} are equal, but would be reduced apart"
            _raise_equality_error(key, problem)
        first = self._first_key_by_group.setdefault(group_id, key)
        if not (first is key or first == key):
            problem = f"{abbreviate_key(first)} and {abbreviate_key(key)} differ, but would be reduced as one"
            _raise_equality_error(key, problem)

    def check_order(self) -> None:
        """Raise JobError if a custom comparison reverses two keys that are adjacent in one reduce function."""
        entries = sorted(self._first_key_by_group.items())
        for ((function_index, _), earlier), ((next_function_index, _), later) in pairwise(entries):
            if function_index == next_function_index and _is_less(later, earlier) and not _is_less(earlier, later):
                raise JobError(
                    f"keys are sorted by their content, and {_get_method_name(later, is_equality=False)} disagrees "
                    f"with that: it puts {abbreviate_key(later)} before {abbreviate_key(earlier)}; "
                    "yield a key whose content sorts in the intended order, such as (user, -day)"
                )


def _is_less(key: Key, other: Key) -> bool:
    try:
        return bool(key < other)
    except (TypeError, AttributeError):  # their class does not order these two
        return False


def _get_method_name(key: Key, is_equality: bool) -> str:
    """Return the qualified name of a custom comparison of `key`, preferring `__eq__` exactly if `is_equality`."""
    comparisons = list(find_custom_comparisons(key))
    key_type, name = next((pair for pair in comparisons if (pair[1] == "__eq__") == is_equality), comparisons[0])
    return f"{key_type.__qualname__}.{name}"


def _raise_equality_error(key: Key, problem: str) -> NoReturn:
    raise JobError(
        f"keys are grouped by their content, and {_get_method_name(key, is_equality=True)} disagrees with that: "
        f"{problem}; yield what it compares as the key, such as name.lower(), and the rest in the value"
    )
