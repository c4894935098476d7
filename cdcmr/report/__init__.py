"""Reports of runs, plans and comparisons, and their rendering as text, JSON, CSV, HTML and plots.

Every rank imports `model` and `progress`. The other modules are imported when something is printed or saved.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

Item = TypeVar("Item")
Key = TypeVar("Key")

FORMAT_VERSION = 1  # of the JSON reports
PHASES = ("start", "map", "plan", "shuffle", "reduce", "commit")

SKEW_RATIO = 3  # of a reduce function's bytes to the mean of the other functions
MIN_SKEW_BYTES = 100_000


def is_skewed(function_bytes: int, total_bytes: int, function_count: int) -> bool:
    """Return True if a reduce function has far more bytes of values than the others have on average."""
    if function_count < 2:
        return False
    return function_bytes > max(SKEW_RATIO * (total_bytes - function_bytes) / (function_count - 1), MIN_SKEW_BYTES)


def group_by(items: Iterable[Item], get_key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Return `items` by their keys, in the order of first occurrence."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(get_key(item), []).append(item)
    return groups
