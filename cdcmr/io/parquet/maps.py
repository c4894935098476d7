"""Restore the dicts that cdcmr wrote as Parquet maps. Any other map stays a list of pairs, as pyarrow reads it."""

import json
from typing import Any

# The path from a row to a nested value. A step is a column or field name, or ITEM for every item of a list and every
# value of a map.
FieldPath = tuple[str | None, ...]
ITEM = None
METADATA_KEY = b"cdcmr.dicts"  # for a JSON list of the paths of those maps, in which an outer one comes first


def read_dict_paths(schema: Any) -> list[FieldPath]:
    """Return the paths of the maps in `schema` that were dicts.

    Other tools copy metadata while they change columns, so paths that no longer lead to a map are dropped.
    """
    paths = map(tuple, json.loads((schema.metadata or {}).get(METADATA_KEY, "[]")))
    return [path for path in paths if _is_map_path(schema, path)]


def _is_map_path(data_type: Any, path: FieldPath) -> bool:
    try:
        for step in path:
            if step is not ITEM:
                data_type = data_type.field(step).type
            else:
                data_type = data_type.item_type if hasattr(data_type, "item_type") else data_type.value_type
    except (KeyError, AttributeError, TypeError):
        return False
    return hasattr(data_type, "item_type")


def restore_dicts(value: Any, path: FieldPath) -> Any:
    """Return `value` with the lists of pairs at `path` converted to dicts."""
    if value is None:
        return None
    if not path:
        return dict(value)
    step, rest = path[0], path[1:]
    if step is not ITEM:
        return value | {step: restore_dicts(value[step], rest)}
    if isinstance(value, dict):
        return {key: restore_dicts(item, rest) for key, item in value.items()}
    # Only the entries of a map are tuples.
    return [
        (item[0], restore_dicts(item[1], rest)) if type(item) is tuple else restore_dicts(item, rest) for item in value
    ]
