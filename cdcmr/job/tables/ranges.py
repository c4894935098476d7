"""Split rows into consecutive ranges that fit in memory: of the key's hash for `reduce_table`, or of SORT_BY.

This is an external sample sort. Sampled rows delimit buckets, the rows are distributed to them through a scratch file,
and a bucket that is still too large is split again. Rows that fit in memory are neither ranked nor spilled.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from cdcmr.errors import JobError
from cdcmr.io.arrow.arrays import to_numpy
from cdcmr.io.arrow.categories import resolve_categories
from cdcmr.io.arrow.schemas import get_plain_type, unify_schemas
from cdcmr.io.arrow.tables import TableName, cast_column, concat_tables, spill_table, split_table
from cdcmr.job.context import context
from cdcmr.job.level import iter_batches
from cdcmr.job.tables.hashing import hash_rows
from cdcmr.job.tables.results import check_columns_exist
from cdcmr.utils.files import ScratchFile

MIN_SPLITTERS, MAX_SPLITTERS = 7, 31  # more save passes, but divide each batch into smaller pieces
MIN_PIECE_BYTES = 8 << 10  # spilling a smaller one is mostly overhead
SAMPLES_PER_SPLITTER = 8
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples are spread evenly, and have no period that the rows could share


class Run(NamedTuple):
    """Some rows of the table `name`, in memory or in a scratch file."""

    name: TableName
    size: int  # in bytes, with one more for each row, since a column of nulls may have none
    load: Callable[[], pa.Table]


def iter_runs(name: TableName, table: pa.Table, budget_bytes: int) -> Iterator[Run]:
    """Yield views of `table` that fit in `budget_bytes`."""
    return (Run(name, rows.nbytes + len(rows), rows.slice) for rows in split_table(table, budget_bytes))


def spill_run(file: ScratchFile, name: TableName, table: pa.Table) -> Run:
    return Run(name, table.nbytes + len(table), spill_table(file, table))


def load_runs(runs: Iterable[Run], name: TableName, schema: pa.Schema) -> pa.Table:
    """Return those of `runs` that belong to the table `name`, as one table with `schema`."""
    return concat_tables([run.load() for run in runs if run.name == name], schema)


def sum_sizes(runs: Iterable[Run]) -> int:
    return sum(run.size for run in runs)


def load_batches(runs: Iterable[Run], name: TableName, schema: pa.Schema, budget_bytes: int) -> Iterator[pa.Table]:
    """Like `load_runs`, but return several tables that each fit in `budget_bytes`."""
    batches = iter_batches((run for run in runs if run.name == name), attrgetter("size"), budget_bytes)
    return (load_runs(batch, name, schema) for batch in batches)


def sample_rows(runs: Sequence[Run], count: int, schema: pa.Schema) -> pa.Table:
    """Return the columns of `schema` for `count` rows that are spread evenly over the bytes of `runs`."""
    sizes = np.array([run.size for run in runs])
    ends = np.cumsum(sizes)
    offsets = np.arange(count) * _GOLDEN_RATIO % 1 * ends[-1]
    run_indices, samples = np.searchsorted(ends, offsets, "right"), []
    for index in sorted(set(run_indices.tolist())):
        table = runs[index].load()
        fractions = (offsets[run_indices == index] - ends[index]) / sizes[index] + 1
        table = table.select(sorted(set(schema.names).intersection(table.column_names), key=schema.get_field_index))
        samples.append(table.take((fractions * len(table)).astype(int).clip(0, len(table) - 1)))
    return concat_tables(samples, schema)


class RangeSplitter(NamedTuple):
    schemas: Mapping[TableName, pa.Schema]
    rank_schema: pa.Schema  # the columns that `rank_rows` gets
    rank_rows: Callable[[pa.Table], NDArray[Any]]  # returns numbers that compare as the rows of that table do
    budget_bytes: int

    def iter_ranges(self, runs: Sequence[Run]) -> Iterator[list[Run]]:
        """Yield the runs of each range, in order. Only a range whose rows all have one rank can exceed the budget.

        The rows of a rank keep their order. A range can be loaded only until the next one is requested.
        """
        total_bytes = sum_sizes(runs)
        if total_bytes <= self.budget_bytes:
            yield list(runs)
            return
        max_count = min(max(self.budget_bytes // MIN_PIECE_BYTES, MIN_SPLITTERS), MAX_SPLITTERS)
        splitters = self._choose_splitters(runs, min(max_count, 2 * total_bytes // self.budget_bytes))
        with closing(ScratchFile(context.scratch)) as file:
            buckets = self._distribute_rows(runs, splitters, file)
            for neighbours in iter_batches(filter(None, buckets), sum_sizes, self.budget_bytes):
                batch = list(chain.from_iterable(neighbours))
                yield from [batch] if batch in buckets[1::2] else self.iter_ranges(batch)

    def _choose_splitters(self, runs: Sequence[Run], count: int) -> pa.Table:
        """Return `count` rows that divide the bytes of `runs` about evenly."""
        sample = sample_rows(runs, (count + 1) * SAMPLES_PER_SPLITTER, self.rank_schema)
        order = np.argsort(self.rank_rows(sample), kind="stable")
        return sample.take(order[SAMPLES_PER_SPLITTER::SAMPLES_PER_SPLITTER])

    def _distribute_rows(self, runs: Sequence[Run], splitters: pa.Table, file: ScratchFile) -> list[list[Run]]:
        """Return the runs of each bucket. Those with an odd index have the rows that equal a splitter."""
        buckets: list[list[Run]] = [[] for _ in range(2 * len(splitters) + 1)]
        for name, schema in self.schemas.items():
            for table in load_batches(runs, name, schema, self.budget_bytes):
                ranks = self.rank_rows(concat_tables([splitters, table], self.rank_schema))
                bounds, ranks = np.unique(ranks[: len(splitters)]), ranks[len(splitters) :]
                indices = np.searchsorted(np.column_stack([bounds, bounds + 1]).ravel(), ranks, "right")
                for bucket, rows in zip(buckets, partition_table(table, indices, len(buckets)), strict=True):
                    if len(rows):
                        bucket.append(spill_run(file, name, rows))
        return buckets


def partition_table(table: pa.Table, indices: NDArray[Any], count: int) -> Iterator[pa.Table]:
    """Yield the rows that have each of `count` `indices`, in their original order."""
    row_counts = np.bincount(indices, minlength=count)
    if (indices[1:] < indices[:-1]).any():
        table = table.take(np.argsort(indices.astype(np.min_scalar_type(count)), kind="stable"))  # a radix sort
    return (table.slice(start, stop - start) for start, stop in pairwise([0, *np.cumsum(row_counts).tolist()]))


def sort_tables(tables: Iterable[pa.Table], sort_keys: Mapping[str, str], budget_bytes: int) -> Iterator[pa.Table]:
    """Yield the rows of `tables` in the order of SORT_BY, after a table without rows that has their schema.

    The hash of the row breaks ties, so that only values decide the order.
    """
    runs, schemas = [], []
    with closing(ScratchFile(context.scratch)) as file:
        for table in tables:
            schemas.append(table.schema)
            runs += [spill_run(file, None, rows) for rows in split_table(table, budget_bytes)]
            del table
        if not (schema := unify_schemas(schemas, "the job")).names:
            return
        check_columns_exist(schema, sort_keys, "SORT_BY", "the output")
        yield pa.Table.from_batches([], schema)
        rank_rows = partial(_rank_rows, sort_keys=sort_keys)
        for range_runs in RangeSplitter({None: schema}, schema, rank_rows, budget_bytes).iter_ranges(runs):
            for table in load_batches(range_runs, None, schema, budget_bytes):  # several only if all rows are equal
                yield table.take(_argsort_rows(table, sort_keys, hash_rows(table)))


def _argsort_rows(table: pa.Table, sort_keys: Mapping[str, str], row_hashes: NDArray[Any]) -> NDArray[Any]:
    """Return the row indices sorted by `sort_keys` and then by `row_hashes`. NaN follows numbers, and null is last."""
    columns, keys = {"hash": row_hashes}, []
    categories = resolve_categories(table.select(list(sort_keys)).schema)
    for index, (name, direction) in enumerate(sort_keys.items()):
        column = table[name]
        if name in categories:
            column = pc.index_in(column, categories[name].dictionary)
        if types.is_nested(plain_type := get_plain_type(column.type)):
            raise JobError(f"the SORT_BY column {name!r} has the nested type {column.type}; sort by a value from it")
        columns[str(index)] = cast_column(column, plain_type)
        keys.append((str(index), direction))
    return to_numpy(pc.sort_indices(pa.table(columns), [*keys, ("hash", "ascending")]))


def _rank_rows(table: pa.Table, sort_keys: Mapping[str, str]) -> NDArray[Any]:
    """Return the number of distinct rows that precede each row in the order of `sort_keys`."""
    row_hashes, ranks = hash_rows(table), np.zeros(len(table), np.intp)
    order = _argsort_rows(table, sort_keys, row_hashes)
    ranks[order[1:]] = np.cumsum(np.diff(row_hashes[order]) != 0)
    return ranks
