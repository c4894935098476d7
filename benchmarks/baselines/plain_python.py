"""A record-level job's hooks in one process. Usage: INPUT_DIR OUTPUT_DIR JOB_FILE INPUT_FORMAT OUTPUT_FORMAT.

Each library is imported only if the formats need it, as in a script for one job.
"""

import importlib
import io
import runpy
import sys
from collections import defaultdict
from operator import itemgetter
from pathlib import Path

ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
DECOMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma", ".zst": ZSTD}


def open_members(path):
    if path.suffix == ".zip":
        import zipfile

        with zipfile.ZipFile(path) as archive:
            yield from map(archive.open, archive.infolist())
    elif ".tar" in path.suffixes:
        import tarfile

        with tarfile.open(path) as archive:
            yield from map(archive.extractfile, archive)
    else:
        with importlib.import_module(DECOMPRESSORS.get(path.suffix, "io")).open(path, "rb") as file:
            yield file


def read_batches(path, input_format):
    """Yield iterables of records, so that no generator of this script runs for each record."""
    if input_format == "parquet":
        import pyarrow.parquet as pq

        yield from (batch.to_pylist() for batch in pq.ParquetFile(path).iter_batches(4096))
        return
    for member in open_members(path):
        lines = io.TextIOWrapper(member, "utf-8")
        if input_format == "csv":
            import csv

            yield csv.DictReader(lines)
        elif input_format == "jsonl":
            import json

            yield map(json.loads, lines)
        else:
            while batch := (lines.read(1 << 16) + lines.readline()).splitlines():
                yield [line.split("\t", 1) for line in batch] if input_format == "pairs" else batch


def map_and_reduce(job, batches):
    mapper, reducer = job["mapper"], job.get("reducer")
    if not reducer:
        return (pair for batch in batches for record in batch for pair in mapper(record))
    if "grouping_key" in job:
        return map_and_reduce_in_order(mapper, job["grouping_key"], reducer, batches)
    groups = defaultdict(list)
    for batch in batches:
        for record in batch:
            for key, value in mapper(record):
                groups[key].append(value)
    return (pair for key in sorted(groups) for pair in reducer(key, groups[key]))


def map_and_reduce_in_order(mapper, grouping_key, reducer, batches):
    groups = defaultdict(list)
    for batch in batches:
        for record in batch:
            for pair in mapper(record):
                groups[grouping_key(pair[0])].append(pair)
    for key in sorted(groups):
        yield from reducer(key, [value for _, value in sorted(groups[key], key=itemgetter(0))])


def write_pairs(pairs, path, output_format):
    if output_format == "parquet":
        import pyarrow as pa
        import pyarrow.parquet as pq

        keys, values = [], []
        for key, value in pairs:
            keys.append(key)
            values.append(value)
        pq.write_table(pa.table({"key": keys, "value": values}), path)
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        if output_format == "csv":
            import csv

            file.write("key,value\r\n")
            csv.writer(file).writerows(pairs)
        elif output_format == "jsonl":
            import json

            file.writelines(json.dumps({"key": key, "value": value}) + "\n" for key, value in pairs)
        elif output_format == "values":
            file.writelines(f"{value}\n" for _, value in pairs)
        else:
            file.writelines(f"{key}\t{value}\n" for key, value in pairs)


def main(data, directory, job_file, input_format, output_format):
    batches = (batch for path in sorted(Path(data).iterdir()) for batch in read_batches(path, input_format))
    pairs = map_and_reduce(runpy.run_path(job_file), batches)
    Path(directory).mkdir()
    write_pairs(pairs, Path(directory, f"part.{output_format}"), output_format)


main(*sys.argv[1:])
