"""Compare the output of a case of matrix.py with its rival's."""

import json
import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import yaml


class Outputs(NamedTuple):
    actual: Path
    expected: Path
    input: Path

    def is_equal(self, read: Callable[[Path], object]) -> bool:
        """Return True if `read` gives the same for both outputs. An empty result proves nothing, so it fails."""
        return bool(expected := read(self.expected)) and read(self.actual) == expected


def _list_parts(directory: Path) -> list[Path]:
    return sorted(path for path in directory.rglob("[!_.]*") if path.is_file())


def _read_lines(directory: Path) -> list[bytes]:
    return [line for path in _list_parts(directory) for line in path.read_bytes().splitlines()]


def has_same_lines(outputs: Outputs) -> bool:
    """Compare lines in any order. A sum of their hashes takes less time than sorting millions of them."""
    return outputs.is_equal(lambda directory: sum(map(hash, _read_lines(directory))))


def has_same_fields(outputs: Outputs) -> bool:
    """Compare lines but for their spacing: Streaming ends a line without a value with a tab."""
    return outputs.is_equal(lambda directory: Counter(tuple(line.split()) for line in _read_lines(directory)))


def has_same_bytes(outputs: Outputs) -> bool:
    def compute_checksum(directory: Path) -> int:
        checksum = 0
        for path in _list_parts(directory):
            checksum = zlib.crc32(np.memmap(path, mode="r"), checksum)
        return checksum

    return outputs.is_equal(compute_checksum)


def has_same_rows(outputs: Outputs) -> bool:
    """Compare tables of CSV, JSON lines or Parquet, whose rows and columns may have any order."""
    reader = f"read_{_list_parts(outputs.expected)[0].suffix[1:].removesuffix('l')}"

    def hash_rows(directory: Path) -> object:
        table = duckdb.sql(f"from {reader}({list(map(str, _list_parts(directory)))})")
        names = sorted(table.columns)
        cells = ", ".join(f'"{name}"::varchar' for name in names)
        [(row_count, digest)] = table.aggregate(f"count(*), sum(hash(concat_ws('|', {cells})))").fetchall()
        return row_count and (names, digest)

    return outputs.is_equal(hash_rows)


def has_descending_revenue(outputs: Outputs) -> bool:
    """Compare tables, and check the order within each part."""
    columns = (duckdb.read_csv(str(path)).fetchnumpy()["revenue"] for path in _list_parts(outputs.actual))
    return has_same_rows(outputs) and all(np.all(np.diff(column) <= 0) for column in columns)


def has_same_matrix(outputs: Outputs) -> bool:
    actual, expected = (
        [json.loads(line.split(b"\t")[1]) for line in _read_lines(directory)]
        for directory in (outputs.actual, outputs.expected)
    )
    return np.shape(actual) == np.shape(expected) and np.allclose(actual, expected, rtol=1e-9)


def has_word_counts(outputs: Outputs) -> bool:
    counts = Counter(word for line in _read_lines(outputs.input) for word in line.split())
    return sorted(_read_lines(outputs.actual)) == sorted(b"%b\t%d" % pair for pair in counts.items())


def has_same_holder_sets(outputs: Outputs) -> bool:
    """Compare the number of files that each set of nodes holds."""

    def count_files(directory: Path) -> Counter[tuple[int, ...]]:
        holders = defaultdict(list)
        for rank, node in enumerate(yaml.load((directory / "placement.yaml").read_text(), yaml.CSafeLoader)["nodes"]):
            for name in node["files"]:
                holders[name].append(rank)
        return Counter(map(tuple, holders.values()))

    return outputs.is_equal(count_files)


def has_same_uncoded_load(outputs: Outputs) -> bool:
    actual, expected = (
        Fraction(json.loads((directory / "plan.json").read_text())["loads"]["uncoded"])
        for directory in (outputs.actual, outputs.expected)
    )
    return math.isclose(actual, expected)


def has_same_plots(outputs: Outputs) -> bool:
    """Compare only the plots' names: the floor of `sweep` computes no load."""
    return outputs.is_equal(lambda directory: {path.name for path in directory.glob("bias-*")})
