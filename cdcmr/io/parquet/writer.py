"""The Parquet writer, and the part writer that converts a record-level job's pairs to row groups.

A value reads back equal or is rejected; docs/files.md lists the few exceptions. All parts must have one schema, so
batches of pairs are pickled to scratch until the merged `TypeStatistics` of all parts determine each column's type.
"""

import io
import json
import pickle
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from cdcmr.errors import JobError
from cdcmr.io.parquet.inference import TypeStatistics, compute_statistics, make_column_encoder, merge_statistics
from cdcmr.io.parquet.maps import METADATA_KEY
from cdcmr.utils.buffers import Bytes

ROW_GROUP_BYTES = 32 << 20  # in Arrow's stream format
COLUMN_NAMES = ("key", "value")


def encode_parquet(row_groups: Iterable[pa.Table], schema: pa.Schema, **options: Any) -> Iterator[bytes]:
    """Yield the bytes of a Parquet file, one row group at a time. `options` are those of `ParquetWriter`."""
    blocks: list[bytes] = []  # a growing buffer would be copied, and so need twice the memory
    with pq.ParquetWriter(SimpleNamespace(write=blocks.append, closed=False), schema, **options) as writer:
        for table in row_groups:
            writer.write_table(table)
            del table  # before the next one is built
            yield from blocks
            blocks.clear()
    yield from blocks


class PairPartWriter:
    """The `PartWriter` of record-level jobs. A batch comes from `serialize_batch`, and has `TypeStatistics`."""

    def read_type_info(self, batch: Bytes) -> TypeStatistics:
        stats: TypeStatistics = pickle.load(io.BytesIO(batch.data))
        return stats

    def merge_type_info(self, type_infos: Iterable[TypeStatistics]) -> TypeStatistics:
        return merge_statistics(type_infos)

    def get_schema(self, type_info: TypeStatistics) -> pa.Schema:
        """Return the Arrow schema for the pairs of `type_info`. Raise JobError if none can hold them."""
        with _translate_arrow_errors():
            encoders = {name: make_column_encoder(type_info.nested[name], (name,)) for name in COLUMN_NAMES}
            paths = [path for encoder in encoders.values() for path in encoder.dict_paths]
            metadata = {METADATA_KEY: json.dumps(paths)} if paths else None
            return pa.schema({name: encoder.type for name, encoder in encoders.items()}, metadata)

    def encode_part(self, batches: Sequence[Bytes], type_info: TypeStatistics) -> Iterator[bytes]:
        """Yield the blocks of the part that has `batches`. `type_info` is that of the whole output."""
        schema = self.get_schema(type_info)
        with _translate_arrow_errors():
            yield from encode_parquet(_iter_row_groups(batches, type_info, schema), schema)


def serialize_batch(pairs: list[tuple[Any, Any]]) -> bytes:
    """Return the pickled statistics of `pairs`, followed by their pickled columns."""
    # A value may be of a subclass, or have a time zone, that the job defines and plain pickle cannot find by name.
    import cloudpickle

    columns = dict(zip(COLUMN_NAMES, zip(*pairs, strict=True), strict=True))
    stats = TypeStatistics()
    for name, values in columns.items():
        stats.nested[name] = compute_statistics(values)
    return pickle.dumps(stats) + bytes(cloudpickle.dumps(columns))


@contextmanager
def _translate_arrow_errors() -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise JobError(f"cannot write a string as Parquet, which takes only valid Unicode: {error}") from None
    except (pa.ArrowException, OverflowError) as error:
        raise JobError(f"cannot write the pairs as Parquet: {error}") from None


def _iter_row_groups(batches: Sequence[Bytes], stats: TypeStatistics, schema: pa.Schema) -> Iterator[pa.Table]:
    encoders = [make_column_encoder(stats.nested[name], (name,)) for name in COLUMN_NAMES]
    tables, group_bytes = [], 0
    for batch_count, batch in enumerate(batches, 1):
        pickle.load(stream := io.BytesIO(batch.data))  # skips the statistics
        arrays = [
            pa.array(list(map(encoder.encode, values)) if encoder.convert else values, encoder.type)
            for encoder, values in zip(encoders, pickle.load(stream).values(), strict=True)
        ]
        tables.append(pa.table(arrays, schema=schema))
        group_bytes += sum(map(pa.ipc.get_record_batch_size, tables[-1].to_batches()))  # depends only on the values
        if group_bytes > ROW_GROUP_BYTES or batch_count == len(batches):
            yield pa.concat_tables(tables)
            tables, group_bytes = [], 0
