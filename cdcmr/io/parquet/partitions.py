"""What the directories above a Parquet file imply: its Hive partition, and whether a table format manages it."""

from collections.abc import Iterable
from functools import partial
from glob import glob
from os.path import abspath, basename, dirname, isdir
from pathlib import Path, PurePath
from urllib.parse import unquote

from cdcmr.errors import InputError
from cdcmr.io.streams import HEAD_BYTES, PARQUET, detect_file_type, translate_read_errors

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_unescape = partial(unquote, errors="surrogateescape")


def parse_partition_columns(name: str) -> dict[str, str | None]:
    """Return the columns that Hive's layout stores in the directory names of `name`.

    The values stay strings, because one file does not show whether all partitions have numeric values.

    >>> parse_partition_columns("sales/year=2024/shop=a%2Fb/till=__HIVE_DEFAULT_PARTITION__/0.parquet")
    {'year': '2024', 'shop': 'a/b', 'till': None}
    """
    columns = {}
    for directory in PurePath(name).parent.parts:
        column, equals, value = directory.partition("=")
        if column and equals:
            columns[_unescape(column)] = None if value == HIVE_NULL else _unescape(value)
    return columns


def find_copy_root(common_directory: str, paths: Iterable[str]) -> str:
    """Return the directory relative to which copies of `paths` must keep their paths, to lose no partition column.

    That is above `common_directory` if all files are in one partition. Raise InputError for the files of a managed
    table, since their copies could no longer be recognised.
    """
    directory = common_directory
    for path in filter(_is_parquet, paths):
        check_not_managed_table(path)
        while "=" in basename(directory):
            directory = dirname(directory)
    return directory


def _is_parquet(path: str) -> bool:
    with translate_read_errors(path), open(path, "rb") as stream:
        return detect_file_type(stream.read(HEAD_BYTES)) == PARQUET


def check_not_managed_table(path: str) -> None:
    """Raise InputError if `path` belongs to a table whose transaction log, not its directory, defines its rows."""
    file = Path(abspath(path))  # symlinks are not resolved, so a directory of links can select the current files
    for directory in file.parents:
        is_in_iceberg_layout = file.relative_to(directory).parts[0] in ("data", "metadata")
        if isdir(directory / "_delta_log"):
            table_format = "Delta Lake"
        elif isdir(directory / ".hoodie"):
            table_format = "Hudi"
        elif is_in_iceberg_layout and glob("metadata/*.metadata.json*", root_dir=directory):
            table_format = "Iceberg"
        else:
            continue
        raise InputError(
            f"{path} is in the {table_format} table {directory}, whose files may hold deleted and outdated rows; "
            "export the table to plain Parquet files first"
        )
