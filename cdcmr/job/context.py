"""`cdcmr.context`, through which a job reads the run's settings, and the functions that set it up for each task."""

import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING, Any

from cdcmr.job import parameters
from cdcmr.job.child_processes import ChildCounters, export_has_shared, get_inherited_params, get_initial_shared

DEFAULT_MAP_BUDGET_BYTES = 1 << 28
# Grouped values may use one sixth or one quarter of a task's memory. Packing or decoding them needs as much again.
MAP_MEMORY_DIVISOR, REDUCE_MEMORY_DIVISOR = 6, 4


class PerFileCombineRequired(Exception):
    """The combiner has read `context.file`, so the task's files must be mapped one by one."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a run that affect its job. Each field has the name of its option."""

    params: Mapping[str, str] = field(default_factory=dict)
    memory: int | None = None
    scratch: str | None = None
    encoding: str | None = None
    encoding_errors: str | None = None
    format: str | None = None
    delimiter: str | None = None
    header: int | str | None = None
    quoting: str | None = None
    ragged: bool = False
    row_names: bool = False
    output_format: str | None = None


class Context:
    r"""The state of the run that a job's hooks can read, as `cdcmr.context`.

    It has nothing about the node, because all nodes that map a file must compute the same values from it.

    Attributes:
        params: The run's `params`, or what `--param KEY=VALUE` gave, as strings.
        file: The name of the file that is being mapped, or None.
        function: The index of the reduce function that is being reduced, or None.
        files: The number of input files. Each range of a file that was split counts as one.
        functions: The number of reduce functions, and so of output files.
        memory: The bytes of the run's `memory` that one task may use, or None if there is no limit.
        shared: The run's `shared`, until the job's `prepare` has returned its replacement.

    Example:
        >>> from cdcmr import Job, context, run_local
        >>> def mapper(line):
        ...     if context.params["level"] in line:
        ...         yield context.file, line
        ...     else:
        ...         context.count("other lines")
        >>> result = run_local(Job(mapper=mapper), {"a.log": "ERROR disk\nINFO up\n"}, params={"level": "ERROR"})
        >>> result.results(), result.counters
        ([('a.log', 'ERROR disk')], {'other lines': 1})
    """

    def __init__(self) -> None:
        self.params: Mapping[str, str] = parameters.guard_parameters(get_inherited_params())
        self.files = 1
        self.functions = 1
        self.memory: int | None = None
        self.shared: Any = get_initial_shared()
        self.file: str | None = None
        self.function: int | None = None
        self._settings = Settings()
        self._counters: dict[str, int] = {}
        self._child_counters = ChildCounters()
        self._needs_equal_bytes = True
        self._was_file_read = False
        self._combined_keys = 0  # measures progress while the combiner runs and no input is read
        self._largest_key: tuple[str, int] | None = None  # of the last reduce task: its text and its size

    @property
    def scratch(self) -> str | None:
        """The run's directory for temporary files, or None for the system's.

        Example:
            >>> import tempfile
            >>> from cdcmr import context
            >>> with tempfile.TemporaryFile(dir=context.scratch) as file:
            ...     file.write(b"a sorted run")
            12
        """
        return self._settings.scratch

    def count(self, name: str, amount: int = 1) -> None:
        """Add to a counter of the report. Work on a file or a reduce function counts once, whatever its replicas.

        Args:
            name: The counter's name. A new counter starts at 0.
            amount: The whole number to add.

        Raises:
            TypeError: The amount is not a whole number.
        """
        if self._child_counters.is_in_child:
            self._child_counters.send(name, operator.index(amount))
        else:
            self._counters[name] = self._counters.get(name, 0) + operator.index(amount)

    @contextmanager
    def _hide_file(self) -> Iterator[Callable[[], bool]]:
        """Make `file` None for a combiner with values of several files. Yield a predicate for whether it was read."""
        file, self._was_file_read = vars(self).pop("file"), False
        try:
            yield lambda: self._was_file_read
        except Exception:
            if not self._was_file_read:  # otherwise the None is the likely cause, and the caller falls back
                raise
        finally:
            self.file = file

    if not TYPE_CHECKING:  # or mypy would allow any attribute

        def __getattr__(self, name: str) -> None:
            """Python calls this only for a missing attribute, so `file` costs nothing at other times."""
            if name != "file":
                raise AttributeError(f"cdcmr.context has no attribute {name!r}")
            self._was_file_read = True

    def __reduce__(self) -> str:
        return "context"  # a function shipped from a notebook must find the rank's context, not a copy


context = Context()


def begin_run(
    settings: Settings, files: int = 1, functions: int = 1, shared: object = None, needs_equal_bytes: bool = True
) -> None:
    """Initialize `context`: once before the job is imported, and again when `files` and `functions` are known."""
    if settings is not context._settings:  # the second call keeps the import's counters, which `setup` inherits
        context._counters = {}
        context._child_counters.start_collecting(settings.scratch)
    context.params, context.files, context.functions = parameters.guard_parameters(settings.params), files, functions
    context.memory, context._settings, context.shared = settings.memory, settings, shared
    context._needs_equal_bytes = needs_equal_bytes


def get_settings() -> Settings:
    return context._settings


def needs_equal_bytes() -> bool:
    """Return True if a task may run twice and be compared: on a replica, after a checkpoint, or by `compare`."""
    return context._needs_equal_bytes


@contextmanager
def task_scope(file: str | None = None, function: int | None = None) -> Iterator[dict[str, int]]:
    """Set up `context` for one task of the job. Yield its counters, which are complete when the block exits."""
    context.file, context.function, context._largest_key = file, function, None
    export_has_shared(context.shared is not None)
    try:
        yield context._counters
    finally:
        for name, amount in context._child_counters.drain().items():
            context.count(name, amount)
        context.file, context.function, context._counters = None, None, {}


def get_map_budget() -> float:
    """Return the bytes of memory that a map task's grouped values may use."""
    return context.memory / MAP_MEMORY_DIVISOR if context.memory else DEFAULT_MAP_BUDGET_BYTES


def get_reduce_budget() -> float:
    """Return the bytes of memory that a reduce task's grouped values may use."""
    return context.memory / REDUCE_MEMORY_DIVISOR if context.memory else inf
