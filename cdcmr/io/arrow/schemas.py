"""Arrow schemas: a job's declared columns, the types in which tables are shuffled, and type unification."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from cdcmr.errors import InputError, JobError

ColumnTypes = dict[str, pa.DataType]
TypeConverter = Callable[[pa.DataType], pa.DataType]

_DECIMAL = re.compile(r"decimal(?:128|256)?\((\d+), *(\d+)\)")
_ZONED_TIMESTAMP = re.compile(r"timestamp\[(\w+), *tz=(.+)\]")
MAX_DECIMAL128_DIGITS = 38
MAX_EXACT_FLOAT_INTEGER = 2**53  # a float64 holds every integer up to this magnitude
NANOSECONDS_PER_UNIT = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
INTEGER_DIGITS = 20  # of the largest uint64
_TENTATIVE = b"type"  # a key of field metadata, with the value "tentative"
# By the type's id, since hashing a type is slow.
_DECODED_TYPES = {pa.binary_view().id: pa.binary(), pa.month_day_nano_interval().id: pa.duration("us")}
_PLAIN_TYPES = {pa.float16().id: pa.float32(), pa.date64().id: pa.date32()}
_LIST_TYPES = pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.ListViewType | pa.LargeListViewType


def parse_columns(declared: Mapping[str, object] | None) -> ColumnTypes | None:
    """Return the type of each column in a job's COLUMNS."""
    if declared is None:
        return None
    return {name: _parse_type(name, declaration) for name, declaration in declared.items()}


def _parse_type(column: str, declaration: object) -> pa.DataType:
    if isinstance(declaration, pa.DataType):
        return declaration
    if isinstance(declaration, str) and declaration.lower() != "float":  # that means 32 bits to Arrow, and 64 to Python
        with suppress(ValueError):
            if decimal := _DECIMAL.fullmatch(declaration):
                return make_decimal_type(int(decimal[1]), int(decimal[2]))
            if timestamp := _ZONED_TIMESTAMP.fullmatch(declaration):
                return pa.timestamp(*timestamp.groups())
            return pa.type_for_alias(declaration)
    raise InputError(
        f"COLUMNS gives {column!r} the type {declaration!r}; use a pyarrow type, or a name such as 'string', 'int64', "
        "'float64', 'bool', 'decimal(12, 2)', 'date32', 'timestamp[us]' or 'timestamp[us, tz=UTC]'"
    )


def make_empty_table(columns: ColumnTypes | pa.Schema) -> pa.Table:
    """`Schema.empty_table` fails for an extension type inside a list, struct or map."""
    schema = pa.schema(columns)
    return pa.table([pa.nulls(0, field.type) for field in schema], schema=schema)


def make_decimal_type(digits: int, scale: int) -> pa.DataType:
    return (pa.decimal128 if digits <= MAX_DECIMAL128_DIGITS else pa.decimal256)(digits, scale)


def select_present_columns(declared: ColumnTypes, names: Collection[str], path: str) -> ColumnTypes:
    """Return the `declared` columns that are among a file's `names`.

    Raise InputError if there is none, or if a missing one seems misspelled, since its cells would be dropped silently.
    """
    if not (present := {name: data_type for name, data_type in declared.items() if name in names}):
        found = f"; it has {', '.join(map(repr, names))}" if names else ""
        raise InputError(f"{path} has none of the job's COLUMNS, which are {', '.join(map(repr, declared))}{found}")
    missing = {normalize_name(name): name for name in declared if name not in present}
    for name in names:
        if name not in declared and (declared_name := missing.get(normalize_name(name))):
            raise InputError(
                f"{path} has the column {name!r}, but COLUMNS names {declared_name!r}; "
                "spell them alike, or declare both and rename one in map_table"
            )
    return present


def normalize_name(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()


def is_text(data_type: pa.DataType) -> bool:
    return bool(types.is_string(data_type) or types.is_large_string(data_type) or types.is_string_view(data_type))


def is_binary(data_type: pa.DataType) -> bool:
    return data_type in (pa.binary(), pa.large_binary(), pa.binary_view()) or types.is_fixed_size_binary(data_type)


def is_large(data_type: pa.DataType) -> bool:
    """Return True if `data_type` has 64-bit offsets, so that one array may exceed 2 GB."""
    return any(test(data_type) for test in (types.is_large_string, types.is_large_binary, types.is_large_list))


def is_ordered_dictionary(data_type: pa.DataType) -> bool:
    return bool(types.is_dictionary(data_type) and data_type.ordered)


def is_text_or_binary(data_type: pa.DataType) -> bool:
    return is_text(data_type) or is_binary(data_type)


def get_decoded_type(data_type: pa.DataType) -> pa.DataType:
    """Return the type in which values of `data_type` are shuffled and written. Raise ValueError if there is none.

    That is `data_type` itself, except for encodings and views, which few of Arrow's kernels accept, and for intervals
    and pandas' own types, which Parquet and other libraries lack.

    >>> print(get_decoded_type(pa.list_(pa.dictionary(pa.int8(), pa.string_view()), 2)))
    fixed_size_list<item: string>[2]
    """
    if types.is_dictionary(data_type) or types.is_run_end_encoded(data_type):
        return get_decoded_type(data_type.value_type)
    if types.is_string_view(data_type) or is_pandas_type(data_type):
        return pa.string()
    if isinstance(data_type, pa.BaseExtensionType):
        storage_type = get_decoded_type(data_type.storage_type)
        return data_type if storage_type == data_type.storage_type else storage_type
    if types.is_nested(data_type):
        return _map_children(data_type, get_decoded_type)
    return _DECODED_TYPES.get(data_type.id, data_type)


def get_plain_type(data_type: pa.DataType, large: bool = False) -> pa.DataType:
    """Return the most common type that has the values of a decoded `data_type`, with 64-bit offsets if `large`."""
    if is_text(data_type) or isinstance(data_type, pa.UuidType):
        return pa.large_string() if large else pa.string()
    if is_text_or_binary(data_type):
        return pa.large_binary() if large else pa.binary()
    if isinstance(data_type, pa.BaseExtensionType):
        return get_plain_type(data_type.storage_type, large)
    if types.is_nested(data_type):
        return _map_children(data_type, partial(get_plain_type, large=large), pa.large_list if large else pa.list_)
    if types.is_decimal(data_type):
        return make_decimal_type(data_type.precision, data_type.scale)
    return _PLAIN_TYPES.get(data_type.id, data_type)


def _map_children(data_type: pa.DataType, convert: TypeConverter, make_list: Any = None) -> pa.DataType:
    """Without `make_list`, a large or fixed-size list stays one."""
    if types.is_map(data_type):
        return pa.map_(convert(data_type.key_type), convert(data_type.item_type))
    if isinstance(data_type, _LIST_TYPES):
        make_default = partial(pa.list_, list_size=getattr(data_type, "list_size", -1))
        return (make_list or (pa.large_list if is_large(data_type) else make_default))(convert(data_type.value_type))
    if types.is_struct(data_type) and len(set(data_type.names)) == data_type.num_fields:
        return pa.struct({field.name: convert(field.type) for field in data_type})
    raise ValueError(f"cdcmr cannot write the type {data_type}; cast it to a plain one")


def replace_types(data_type: pa.DataType, replace: TypeConverter) -> pa.DataType:
    """Return `data_type` with `replace` applied to each type that has no children, at any depth."""
    if not data_type.num_fields:
        return replace(data_type)
    return _map_children(data_type, partial(replace_types, replace=replace))


def is_pandas_type(data_type: pa.DataType) -> bool:
    return getattr(data_type, "extension_name", None) in ("pandas.period", "pandas.interval")


def make_field(name: str, data_type: pa.DataType, has_values: bool, metadata: dict[bytes, bytes]) -> pa.Field:
    """Return a field, marked as tentative unless it `has_values`: pandas types any all-null column as float64."""
    if not has_values:
        metadata = metadata | {_TENTATIVE: b"tentative"}
    return pa.field(name, data_type, metadata=metadata or None)


def is_tentative(field: pa.Field) -> bool:
    return _TENTATIVE in (field.metadata or {})


def strip_field_metadata(schema: pa.Schema) -> pa.Schema:
    """Return `schema` as hooks and files get it, without the metadata of its fields."""
    return pa.schema(field.remove_metadata() for field in schema)


def unify_schemas(schemas: Iterable[pa.Schema], source: str) -> pa.Schema:
    """Return a schema with the columns of all `schemas`. Raise JobError, naming `source`, if their types conflict."""
    fields_by_name = defaultdict(list)
    for schema in {bytes(schema.serialize()): schema for schema in schemas}.values():
        for field in schema:
            fields_by_name[field.name].append(field)
    return pa.schema(_unify_fields(fields, source) for fields in fields_by_name.values())


def _unify_fields(fields: list[pa.Field], source: str) -> pa.Field:
    name, definite_types = fields[0].name, [field.type for field in fields if not is_tentative(field)]
    try:
        data_type = reduce(unify_types, definite_types or [min(fields, key=_rank_tentative_type).type])
    except ValueError:
        raise JobError(
            f"{source} gave the column {name!r} both as {' and as '.join(dict.fromkeys(map(str, definite_types)))}; "
            "cast it to one type, or declare it in COLUMNS"
        ) from None
    metadata = {key: value for field in fields for key, value in (field.metadata or {}).items() if key != _TENTATIVE}
    return make_field(name, data_type, bool(definite_types), metadata)


def _rank_tentative_type(field: pa.Field) -> tuple[bool, bool, str]:
    """Return a sort key that puts the libraries' default types last. The name breaks ties deterministically."""
    return types.is_null(field.type), field.type == pa.float64(), str(field.type)


def unify_types(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    """Return the type that holds the values of both `first` and `second`. Raise ValueError if there is none.

    Arrow's own promotion would combine strings with bytes and decimals with floats, whose equal keys hash differently.
    """

    def are_both(*predicates: Callable[[pa.DataType], bool]) -> bool:
        return all(any(predicate(data_type) for predicate in predicates) for data_type in (first, second))

    if first == second or types.is_null(second):
        return first
    if types.is_null(first):
        return second
    if sum(isinstance(data_type, pa.BaseExtensionType) for data_type in (first, second)) == 1:
        return unify_types(get_plain_type(first), get_plain_type(second))
    if are_both(is_text) or are_both(is_binary) or are_both(types.is_date):
        return get_plain_type(first)
    if are_both(types.is_integer):
        common = np.promote_types(str(first), str(second))
        return pa.int64() if common.kind == "f" else pa.from_numpy_dtype(common)
    if are_both(types.is_integer, types.is_floating):
        return pa.float64()
    if are_both(types.is_integer, types.is_decimal):
        scale = max(getattr(data_type, "scale", 0) for data_type in (first, second))
        digits = (
            number.precision - number.scale if types.is_decimal(number) else INTEGER_DIGITS
            for number in (first, second)
        )
        return make_decimal_type(max(digits) + scale, scale)
    if are_both(types.is_time) or are_both(types.is_duration):
        return min(first, second, key=lambda data_type: NANOSECONDS_PER_UNIT[data_type.unit])
    if are_both(types.is_timestamp) and bool(first.tz) == bool(second.tz):
        unit = min(first.unit, second.unit, key=NANOSECONDS_PER_UNIT.__getitem__)
        return pa.timestamp(unit, first.tz if first.tz == second.tz else "UTC")
    if isinstance(first, _LIST_TYPES) and isinstance(second, _LIST_TYPES):
        return pa.list_(unify_types(first.value_type, second.value_type))
    if are_both(types.is_map):
        return pa.map_(unify_types(first.key_type, second.key_type), unify_types(first.item_type, second.item_type))
    if are_both(types.is_struct):
        fields = {field.name: field.type for field in first}
        return pa.struct(
            fields | {field.name: unify_types(fields.get(field.name, pa.null()), field.type) for field in second}
        )
    raise ValueError("the types conflict")
