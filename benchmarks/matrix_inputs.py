"""Generate matrix.py's inputs from a seed."""

import bz2
import gzip
import io
import lzma
import subprocess
import tarfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import pyarrow as pa
import yaml
from common import CDCMR

from cdcmr import tera

VOCABULARY_SIZE = 200_000
WORDS_PER_LINE = 10
WORDS_PER_SMALL_FILE = 1000
PART_COUNT = 4  # of an input that has several files
MEMBERS_PER_ARCHIVE = 500
COMPRESSORS = {
    "gz": partial(gzip.compress, compresslevel=1),
    "bz2": partial(bz2.compress, compresslevel=1),
    "xz": partial(lzma.compress, preset=0),
    "zst": partial(pa.compress, codec="zstd", asbytes=True),
}


class Request(NamedTuple):
    directory: Path
    size: int
    variant: str
    seed: int


def write_nothing(request: Request) -> None:
    """Leave the directory empty, for a command without input."""


def _generate_text(word_count: int, seed: int) -> bytes:
    """Return lines of words whose frequencies follow Zipf's law."""
    rng = np.random.default_rng(seed)
    letters = rng.integers(ord("a"), ord("z") + 1, (VOCABULARY_SIZE, 11), np.uint8)
    lengths = rng.integers(2, 5, VOCABULARY_SIZE) + np.log(np.arange(VOCABULARY_SIZE) + 1).astype(int) // 2
    words = [row[:length].tobytes() for row, length in zip(letters, lengths, strict=True)]
    tokens = pa.array([word + end for end in (b" ", b"\n") for word in words], pa.large_binary())
    chunks = []
    for start in range(0, word_count, 1_000_000):
        indices = (VOCABULARY_SIZE ** rng.random(min(1_000_000, word_count - start))).astype(int) - 1
        indices[::-WORDS_PER_LINE] += VOCABULARY_SIZE
        chunk = tokens.take(indices)
        chunks.append(chunk.buffers()[2][: chunk.total_values_length])
    return b"".join(chunks)


def _split_lines(text: bytes, count: int) -> list[bytes]:
    bounds = [0, *(text.index(b"\n", len(text) * index // count - 1) + 1 for index in range(1, count + 1))]
    return [text[bounds[index] : bounds[index + 1]] for index in range(count)]


def write_text(request: Request) -> None:
    """Write `size` words."""
    (request.directory / "words.txt").write_bytes(_generate_text(request.size, request.seed))


def write_distributed_text(request: Request) -> None:
    """Write `size` words, divided among the directories `0` and `1` of two nodes."""
    write_text(request)
    path, output = request.directory / "words.txt", request.directory / "{rank}"
    command = [CDCMR, "distribute", "--input", path, "--output", output, "--nodes", "2", "--replicas", "1"]
    subprocess.run(command, check=True, capture_output=True, timeout=600)
    path.unlink()


def write_small_files(request: Request) -> None:
    """Write `size` files of a few kilobytes."""
    text = _generate_text(request.size * WORDS_PER_SMALL_FILE, request.seed)
    for index, lines in enumerate(_split_lines(text, request.size)):
        (request.directory / f"{index:05d}.txt").write_bytes(lines)


def _write_table(request: Request, name: str, row_count: int, columns: str, options: str = "") -> Path:
    """Write a table of SQL expressions of the row's index `n`. `draw(n, stream, stop)` is a random integer."""
    path = request.directory / name
    with duckdb.connect() as connection:
        random_bits = f"hash(n + {request.seed}::bigint * 4096 + (stream::bigint << 44)) >> 1"
        connection.execute(f"create macro draw(n, stream, stop) as ({random_bits})::bigint % stop")
        connection.execute(f"copy (select {columns} from range({row_count}) numbers(n)) to '{path}' {options}")
    return path


def write_sales(request: Request) -> None:
    """Write `size` rows, in the format `variant`, with a customer for every six."""
    columns = f"""n as "order", 'shop' || draw(n, 1, 1000) as shop, 'item' || draw(n, 2, 50000) as item,
        draw(n, 3, {request.size // 6}) as customer, date '2024-01-01' + draw(n, 4, 90)::int as day,
        draw(n, 5, 10000) as amount"""
    _write_table(request, f"sales.{request.variant}", request.size, columns)


def write_wide_table(request: Request) -> None:
    """Write 20,000 rows with `size` columns of numbers, in the format `variant`."""
    columns = [f"draw(n, {index}, 10000) as {f'c{index}' if index else 'amount'}" for index in range(request.size)]
    _write_table(request, f"wide.{request.variant}", 20_000, ", ".join(columns))


def write_orders_and_customers(request: Request) -> None:
    """Write `size` orders, and a customer for every four. One order in eleven has no customer."""
    customer_count = request.size // 4
    _write_table(request, "customers.csv", customer_count, "'c' || n as customer, 'city' || draw(n, 1, 5000) as city")
    columns = f"""n as "order", 'c' || draw(n, 2, {customer_count * 11 // 10}) as customer,
        'item' || draw(n, 3, 50000) as item"""
    _write_table(request, "orders.csv", request.size, columns)


def write_events(request: Request) -> None:
    """Write `size` lines with a user's number, an action, a date and an amount, separated by tabs."""
    columns = f"""draw(n, 1, {request.size // 5}), 'action' || draw(n, 2, 300),
        date '2024-01-01' + draw(n, 3, 365)::int, draw(n, 4, 10000)"""
    _write_table(request, "events.tsv", request.size, columns, "(header false, delimiter '\t')")


def write_pairs(request: Request) -> None:
    """Write `size` lines with a distinct key and a number."""
    _write_table(
        request, "pairs.tsv", request.size, "'key' || n, draw(n, 1, 1 << 30)", "(header false, delimiter '\t')"
    )


def write_packed_events(request: Request) -> None:
    """Write the lines of `write_events` as several compressed files or archives, whose suffix is `variant`."""
    write_events(request)
    parts = _split_lines((path := request.directory / "events.tsv").read_bytes(), PART_COUNT)
    path.unlink()
    pack = {**COMPRESSORS, "zip": _pack_zip, "tar.gz": _pack_tar}[request.variant]
    with ThreadPoolExecutor() as executor:
        for index, data in enumerate(executor.map(pack, parts)):
            (request.directory / f"events-{index}.{request.variant}").write_bytes(data)


def _pack_zip(text: bytes) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for index, lines in enumerate(_split_lines(text, MEMBERS_PER_ARCHIVE)):
            archive.writestr(f"{index}.tsv", lines)
    return buffer.getvalue()


def _pack_tar(text: bytes) -> bytes:
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz", compresslevel=1) as archive:
        for index, lines in enumerate(_split_lines(text, MEMBERS_PER_ARCHIVE)):
            header = tarfile.TarInfo(f"{index}.tsv")
            header.size = len(lines)
            archive.addfile(header, io.BytesIO(lines))
    return buffer.getvalue()


def write_records(request: Request) -> None:
    """Write `size` records of TeraGen, from the index `seed` on."""
    for index in range(PART_COUNT):
        first, stop = (request.seed + request.size * bound // PART_COUNT for bound in (index, index + 1))
        with (request.directory / f"part-{index:05d}").open("wb") as file:
            file.writelines(tera.make_records(first, stop))


def write_teragen_records(request: Request) -> None:
    """Write the first `size` records of TeraGen, which takes no seed."""
    write_records(request._replace(seed=0))


def write_sorted_records(request: Request) -> None:
    """Write `size` records whose keys ascend."""
    with (request.directory / "part-00000").open("wb") as file:
        for batch in tera.make_records(request.seed, request.seed + request.size):
            records = batch.reshape(-1, tera.RECORD_BYTES)
            records[:, :8].view(">u8")[:, 0] = file.tell() + np.arange(len(records))
            file.write(batch)


def write_matrix(request: Request) -> None:
    """Write `size` rows of 200 floats, as several .npy files."""
    rng = np.random.default_rng(request.seed)
    for index in range(PART_COUNT):
        np.save(request.directory / f"rows-{index}.npy", rng.random((request.size // PART_COUNT, 200)))


def write_floats(request: Request) -> None:
    """Write `size` raw floats."""
    np.random.default_rng(request.seed).random(request.size).tofile(request.directory / "numbers.f64")


def write_placement(request: Request) -> None:
    """Write a placement of `size` files, each on three random nodes of six."""
    holders = np.random.default_rng(request.seed).random((request.size, 6)).argsort() < 3
    nodes = [{"files": [f"w{index}" for index in np.flatnonzero(column)]} for column in holders.T]
    (request.directory / "placement.yaml").write_text(yaml.dump({"nodes": nodes}, Dumper=yaml.CSafeDumper))
