"""A job: its hooks and constants, their validation, and the traits that the runtime derives from them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cdcmr.errors import InputError, check_choice
from cdcmr.job.unused_hooks import check_unused_hooks
from cdcmr.utils.units import format_count

Hook = Callable[..., Any]
FORMATS = ("text", "csv", "jsonl", "parquet", "pairs")
OUTPUT_FORMATS = ("pairs", "jsonl", "csv", "parquet", "values")
TABLE_FORMATS = ("csv", "jsonl", "parquet")
SORT_DIRECTIONS = ("ascending", "descending")
ENCODING_ERRORS = ("strict", "replace", "skip")
# Hadoop's block size. A smaller file is not split, so one Streaming command sees all of it.
STREAMING_SPLIT_BYTES = 128 << 20

_ARGUMENT_COUNTS = {  # of each hook. All other fields of `Job` are constants, which a job file spells in upper case
    "setup": 0,
    "mapper": 1,
    "map_file": 1,
    "map_files": 1,
    "map_table": 1,
    "reduce_table": 1,
    "combine_function": 2,
    "sample": 1,
    "prepare": 1,
    "combiner": 2,
    "reducer": 2,
    "partitioner": 2,
    "grouping_key": 1,
    "reduce_function": 2,
}
_MAP_HOOKS = ("mapper", "map_file", "map_files", "map_table")
_COMMAND_HOOKS = ("mapper", "combiner", "reducer")  # these may be Streaming commands
_TABLE_FIELDS = ("map_table", "reduce_table", "columns", "key", "sort_by")
# In a job file, each of these fields is read only beside one of the listed hooks. Elsewhere the name is free for other
# uses, such as `from random import sample`, or a `KEY` that a mapper reads.
_REQUIRED_HOOKS = {
    "sample": ("prepare",),
    "format": ("mapper", "map_table"),
    "npy": ("map_file", "map_files"),
    "columns": ("map_table",),
    "key": ("map_table",),
    "sort_by": ("map_table",),
}


@dataclass(frozen=True, kw_only=True)
class Job:
    r"""A job that is built in Python. Its keywords are the names that a job file may define, in lower case.

    A record-level job has a `mapper` and usually a `reducer`, which work on pairs. A block-level job has `map_file` and
    `reduce_function`, which work on buffers of bytes. A table-level job has `map_table` and usually `reduce_table`,
    which work on Arrow tables. Each must be deterministic: several nodes map the same input, and
    decoding relies on their values being equal. docs/jobs.md has the details.

    The word *function* here means a reduce function, which is a partition of the keys. Each gives one output file.

    Args:
        mapper: `mapper(record)` yields (key, value) pairs. A string is a Hadoop Streaming command.
        combiner: `combiner(key, values)` yields fewer pairs before the shuffle. It may run for any part of a key's
            values, or not at all. A string is a Hadoop Streaming command.
        reducer: `reducer(key, values)` yields the output's pairs. A string is a Hadoop Streaming command. Without a
            reducer, the mapper's pairs are the output.
        partitioner: `partitioner(key, functions)` returns the index of the key's reduce function, below `functions`.
        grouping_key: `grouping_key(key)` makes a secondary sort. The partitioner and the reducer get its result as the
            key, and the reducer gets the values in the order of their whole keys. The combiner gets whole keys.
        map_file: `map_file(file)` gets an `InputFile`, and returns one buffer per reduce function, as a list. For a
            large file it may yield such a list for each block. In a job with a `reducer`, it yields pairs instead.
        map_files: `map_files(files)` replaces `map_file`, and gets several consecutive files at once.
        reduce_function: `reduce_function(function, buffers)` returns or yields the bytes of one output file.
        setup: `setup()` runs once in each process that runs the job, before any mapping.
        sample: `sample(file)` runs on each file before the map phase, and returns something for `prepare`.
        prepare: `prepare(samples)` runs once on all samples. Its result becomes `context.shared` on every node.
        record_bytes: The size of a block-level job's records. Files may then be split between records.
        text: Whether a block-level job's files are text, which may be split between lines.
        npy: Whether a block-level job's files are .npy files, which may be split between rows.
        reducers: The number of nodes that compute each reduce function, unless the run says otherwise.
        format: The format of the input, unless the run says otherwise: "text", "csv", "jsonl", "parquet" or "pairs".
        ordered: Whether a key's values must reach the reducer in the order of the input. False lets cdcmr merge the
            output of map tasks before the shuffle, which suits aggregations.
        combine_function: `combine_function(function, buffers)` merges several buffers into one, for a block-level job
            with `ordered=False`.
        map_table: `map_table(table)` gets a `pyarrow.Table` with some rows of a file. It returns a table of any library
            that has Arrow's stream interface, a dict of such tables by name, or None.
        reduce_table: `reduce_table(table)` gets all rows of some keys, or a dict of them by name, and returns a table
            or None. Without it, the rows of `map_table` are the output.
        columns: The columns that `map_table` gets, each with its pyarrow type or the name of one.
        key: The columns of `map_table`'s result by which rows go to reduce functions.
        sort_by: The columns that order each part of a table-level job: names, or pairs like `("n", "descending")`.

    Raises:
        InputError: The keywords do not make a job, or a hook takes the wrong number of arguments.

    Example:
        >>> import cdcmr
        >>> def mapper(row):
        ...     yield row["city"], int(row["amount"])
        >>> def reducer(city, amounts):
        ...     yield city, sum(amounts)
        >>> job = cdcmr.Job(mapper=mapper, reducer=reducer, format="csv")
        >>> sales = "city,amount\nOslo,3\nLima,4\nOslo,5\n"
        >>> sorted(cdcmr.run_local(job, {"sales.csv": sales}).results(value=int))
        [('Lima', 4), ('Oslo', 8)]
        >>> job.map_only, job.streams
        (False, False)
    """

    mapper: Hook | str | None = None
    combiner: Hook | str | None = None
    reducer: Hook | str | None = None
    partitioner: Hook | None = None
    grouping_key: Hook | None = None
    map_file: Hook | None = None
    map_files: Hook | None = None
    reduce_function: Hook | None = None
    setup: Hook | None = None
    sample: Hook | None = None
    prepare: Hook | None = None
    record_bytes: int | None = None
    text: bool = False
    npy: bool = False
    reducers: int = 1
    format: str | None = None
    ordered: bool = True
    combine_function: Hook | None = None
    map_table: Hook | None = None
    reduce_table: Hook | None = None
    columns: Mapping[str, Any] | None = field(default=None, hash=False)
    key: str | Sequence[str] | None = field(default=None, hash=False)
    sort_by: str | Sequence[str | tuple[str, str]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        self._check_level()
        if self.combine_function and (self.ordered or not self.reduce_function):
            raise InputError("combine_function is for a block-level job that says ORDERED = False")
        check_choice("format", self.format, FORMATS)
        if self.npy and (self.mapper or self.text is True or self.record_bytes):
            raise InputError("NPY is for a block-level job, and cannot go with TEXT or RECORD_BYTES")
        if bool(self.sample) != bool(self.prepare):
            raise InputError("a job defines both sample(file) and prepare(samples), or neither")
        for name, argument_count in _ARGUMENT_COUNTS.items():
            _check_hook(name, getattr(self, name), argument_count)
        for name in ("record_bytes", "reducers"):
            if (value := getattr(self, name)) is not None and not (isinstance(value, int) and value >= 1):
                raise InputError(f"{name.upper()} must be a whole number of at least 1, not {value!r}")

    def _check_level(self) -> None:
        """Raise InputError unless the hooks make a complete job of exactly one level."""
        map_hooks = [f"`{name}`" for name in _MAP_HOOKS if getattr(self, name)]
        record_hooks = [f"`{name}`" for name in (*_COMMAND_HOOKS, "partitioner", "grouping_key") if getattr(self, name)]
        maps_file_to_pairs = self.map_file and callable(self.reducer) and not self.streams
        has_block_hooks = any([self.map_file and not maps_file_to_pairs, self.map_files, self.reduce_function])
        if len(map_hooks) > 1:
            raise InputError(
                f"a job has one map hook, but this one defines {' and '.join(map_hooks)}; remove or rename all but one"
            )
        if any(getattr(self, name) is not None for name in _TABLE_FIELDS):
            self._check_table_level(has_other_hooks=bool(record_hooks or has_block_hooks))
        elif has_block_hooks:
            if record_hooks or not map_hooks or not self.reduce_function:
                remedy = f"; remove {' and '.join(record_hooks)}" if record_hooks else ""
                raise InputError(
                    f"a block-level job defines both map_file and reduce_function, and no mapper or reducer{remedy}"
                )
        elif not map_hooks:
            raise InputError("a job must define mapper(line) and reducer(key, values), or a mapper alone")
        elif self.grouping_key and self.streams:
            raise InputError("`grouping_key` is for Python hooks; a command sorts by Hadoop's key-field options")
        elif not self.reducer and (other_hooks := " and ".join(record_hooks[1:])):
            raise InputError(
                f"a job with {other_hooks} must define mapper(line) and reducer(key, values); "
                f"add a reducer, or remove {other_hooks}"
            )

    def _check_table_level(self, has_other_hooks: bool) -> None:
        if has_other_hooks or not self.map_table:
            raise InputError(
                "a table-level job defines map_table(table) and usually reduce_table(table), "
                "and no hook of another level, such as mapper or reducer"
            )
        parse_sort_keys(self.sort_by)
        key, columns = self.key, self.columns
        if self.reduce_table and key is None:
            raise InputError('a job with reduce_table must name the columns that group its rows, as in KEY = ["shop"]')
        if not (key is None or (isinstance(key, Sequence) and all(isinstance(name, str) for name in key))):
            raise InputError(f"KEY must be a list of column names, not {key!r}")
        has_column_names = isinstance(columns, Mapping) and columns and all(isinstance(name, str) for name in columns)
        if not (columns is None or has_column_names):
            raise InputError(
                f"COLUMNS must give each column's type by its name, as in {{'n': 'int64'}}, not {columns!r}"
            )

    @property
    def map_only(self) -> bool:
        """Whether the job has a mapper and no reducer. Hadoop Streaming writes that as the reducer `NONE`."""
        return bool(self.mapper) and self.reducer in (None, "NONE")

    @property
    def streams(self) -> bool:
        """Whether any hook is a Hadoop Streaming command."""
        return any(isinstance(getattr(self, name), str) for name in _COMMAND_HOOKS)


def parse_sort_keys(sort_by: object) -> dict[str, str]:
    """Return the direction of each column in a job's SORT_BY. Raise InputError if it is malformed."""
    directions: dict[str, str] = {}
    for entry in () if sort_by is None else sort_by if isinstance(sort_by, list | tuple) else [sort_by]:
        match (entry, "ascending") if isinstance(entry, str) and entry not in SORT_DIRECTIONS else entry:
            case [str(name), direction] if direction in SORT_DIRECTIONS and name not in directions:
                directions[name] = direction
            case _:
                raise InputError(
                    "SORT_BY must list each column once, alone or with 'ascending' or 'descending', "
                    f"as in [('revenue', 'descending'), 'shop'], not {sort_by!r}"
                )
    return directions


def _check_hook(name: str, hook: Any, argument_count: int) -> None:
    """Raise InputError unless `hook` is None, is an allowed command, or accepts `argument_count` arguments."""
    if hook is None or (isinstance(hook, str) and name in _COMMAND_HOOKS):
        return
    try:
        inspect.signature(hook).bind(*range(argument_count))
    except TypeError:
        raise InputError(f"`{name}` must be a function of {format_count(argument_count, 'argument')}") from None
    except ValueError:  # some built-ins have no signature
        pass


def build_job(source: object) -> Job:
    """Return the job that the attributes of a module, class or other object define."""
    attribute_names = {name: name if name in _ARGUMENT_COUNTS else name.upper() for name in Job.__dataclass_fields__}
    defined = {name for name, attribute in attribute_names.items() if hasattr(source, attribute)}
    values = {
        name: getattr(source, attribute)
        for name, attribute in attribute_names.items()
        if name in defined and (name not in _REQUIRED_HOOKS or not defined.isdisjoint(_REQUIRED_HOOKS[name]))
    }
    _check_constants(values)
    check_unused_hooks(
        source,
        undefined=[attribute for name, attribute in attribute_names.items() if name not in values],
        used=[attribute_names[name] for name in values],
    )
    return Job(**values)


def _check_constants(values: Mapping[str, object]) -> None:
    """Raise InputError for a constant of a job file whose value shows that it is mistyped or has another purpose."""
    for name, value in values.items():
        if name in ("ordered", "npy") and not isinstance(value, bool):
            expected = "True or False"
        elif name == "format" and value is not None and str(value) not in FORMATS:
            expected = f"one of {', '.join(FORMATS)}"
        else:
            continue
        raise InputError(
            f"{name.upper()} must be {expected}, not {value!r}; "
            f"if it is not meant for cdcmr, rename it `_{name.upper()}`"
        )


class JobTraits(NamedTuple):
    """What the runtime must know about a job to split and open its input. It holds none of the job's code."""

    record_bytes: int | None
    reads_lines: bool
    reads_npy: bool
    format: str | None  # the default of --format
    maps_records: bool  # its mapper is a Python function
    maps_tables: bool
    maps_by_command: bool  # its mapper is a Streaming command
    has_combiner: bool
    merges_files: bool  # consecutive files of the input may be mapped in one task
    merges_tasks: bool  # the output of any tasks may be merged, since the order of the values does not matter
    commands: tuple[str, ...]  # those of its hooks that are Streaming commands
    has_sampler: bool
    reducers: int
    default_output_format: str | None  # None if it writes raw bytes, to which --output-format does not apply


def get_traits(job: Job) -> JobTraits:
    maps_one_file = job.map_file and job.reduce_function
    only_maps_tables = job.map_table and not job.reduce_table
    can_merge_pairs = not (job.reduce_function or job.map_table or job.map_only or job.streams)
    writes_pairs = callable(job.mapper if job.map_only else job.reducer)
    return JobTraits(
        record_bytes=job.record_bytes,
        reads_lines=reads_lines(job),
        reads_npy=job.npy,
        format=job.format,
        maps_records=callable(job.mapper),
        maps_tables=bool(job.map_table),
        maps_by_command=isinstance(job.mapper, str),
        has_combiner=bool(job.combiner),
        merges_files=not (maps_one_file or job.map_only or only_maps_tables or isinstance(job.combiner, str)),
        merges_tasks=not job.ordered and bool(job.combine_function or can_merge_pairs),
        commands=tuple(hook for hook in (job.mapper, job.combiner, job.reducer) if isinstance(hook, str)),
        has_sampler=bool(job.sample),
        reducers=job.reducers,
        default_output_format="csv" if job.map_table else "pairs" if writes_pairs else None,
    )


def reads_lines(job: Job) -> bool:
    """Return True if the job reads its input as text, which may be split between lines."""
    return job.text is True or bool(job.mapper or job.map_table)
