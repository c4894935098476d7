"""Keep the order of an ordered dictionary's categories, as of a pandas Categorical or a Polars Enum.

The column is shuffled in decoded form, and its field's metadata has one entry for each distinct list of categories:
a run whose column is named after the index type. The lists are merged only where the order is observable: in the
argument of `reduce_table`, and in Parquet output.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from xxhash import xxh3_64_hexdigest

from cdcmr.io.arrow.arrays import to_numpy
from cdcmr.io.arrow.casts import rebuild_array
from cdcmr.io.arrow.schemas import get_decoded_type, is_ordered_dictionary, is_text
from cdcmr.io.arrow.tables import canonicalize_table, serialize_run, translate_column_error

_KEY_PREFIX = b"categories:"
_NESTED_KEY = b"nested categories"
_REMEDY = "or cast it to a plain type if its order does not matter"


def make_category_metadata(column: pa.ChunkedArray) -> dict[bytes, bytes]:
    """Return the field metadata for `column`, which is empty unless its type has an ordered dictionary."""
    if not is_ordered_dictionary(column.type):
        return {_NESTED_KEY: b""} if _has_ordered_dictionary(column.type) else {}
    metadata = {}
    for chunk in column.chunks:
        categories = rebuild_array(chunk.dictionary, get_decoded_type(column.type)).drop_null().unique()
        if len(categories):
            serialized = bytes(serialize_run(canonicalize_table(pa.table({str(column.type.index_type): categories}))))
            metadata[_KEY_PREFIX + xxh3_64_hexdigest(serialized).encode()] = serialized
    return dict(sorted(metadata.items()))


def _has_ordered_dictionary(data_type: pa.DataType) -> bool:
    child_types = (data_type.field(index).type for index in range(data_type.num_fields))
    return is_ordered_dictionary(data_type) or any(map(_has_ordered_dictionary, child_types))


def resolve_categories(schema: pa.Schema) -> dict[str, pa.DictionaryArray]:
    """Return an empty array with each ordered column's categories. Raise JobError if it has no single order."""
    categories = {}
    for field in schema:
        metadata = field.metadata or {}
        with translate_column_error(field.name):
            if _NESTED_KEY in metadata:
                raise ValueError(
                    "an ordered dictionary inside a list, struct or map would lose its order; "
                    f"make it a column of its own, {_REMEDY}"
                )
            runs = [
                pa.ipc.open_stream(metadata[key]).read_next_batch() for key in sorted(metadata) if _KEY_PREFIX in key
            ]
            if runs:
                merged = _merge_category_lists([rebuild_array(run.column(0), field.type) for run in runs])
                index_type, *other_types = {run.schema.names[0] for run in runs}
                if other_types or len(merged) - 1 > np.iinfo(index_type).max:
                    index_type = "int32"
                categories[field.name] = pa.DictionaryArray.from_arrays(pa.array([], index_type), merged, ordered=True)
    return categories


def _merge_category_lists(category_lists: Sequence[pa.Array]) -> pa.Array:
    """Return a list that has each of `category_lists` as a subsequence: the longest, or else the sorted union."""
    for merged in (max(category_lists, key=len), pa.concat_arrays(category_lists).unique().sort()):
        index_lists = (pc.index_in(categories, merged) for categories in category_lists)
        if all(not indices.null_count and (np.diff(to_numpy(indices)) > 0).all() for indices in index_lists):
            return merged
    raise ValueError(
        "it is an ordered dictionary whose categories differ between results; "
        f"give it the same categories in every result, {_REMEDY}"
    )


def encode_categories(table: pa.Table, categories: Mapping[str, pa.DictionaryArray]) -> pa.Table:
    """Return `table` with an ordered dictionary for each column in `categories`."""
    for name, empty in categories.items():
        dictionary = empty.dictionary
        with translate_column_error(name):
            indices = pc.index_in(table[name], dictionary).combine_chunks()
            if indices.null_count > table[name].null_count:
                raise ValueError(
                    "it is an ordered dictionary in one result, and has a value outside those categories in another; "
                    f"give it the same categories in every result, {_REMEDY}"
                )
        column = pa.DictionaryArray.from_arrays(indices.cast(empty.type.index_type), dictionary, ordered=True)
        metadata = None
        if is_text(dictionary.type):  # Polars ignores Arrow's `ordered` flag, and imports an Enum only with this
            metadata = {"_PL_ENUM_VALUES2": "".join(f"{len(text.encode())};{text}" for text in dictionary.to_pylist())}
        field = pa.field(name, column.type, metadata=metadata)
        table = table.set_column(table.schema.get_field_index(name), field, column)
    return table
