"""The ranges of a .npy file contain each row once, and a run warns about nodes that get no rows."""

import gzip
import io
from pathlib import Path

import numpy as np
import pytest

from cdcmr import Cluster, InputError, Job, JobError, context, run_local

MATRIX = np.arange(600.0).reshape(100, 6)


def serialize_array(array, version=None):
    np.lib.format.write_array(stream := io.BytesIO(), array, version)
    return stream.getvalue()


def make_header(shape):
    np.lib.format.write_array_header_2_0(
        stream := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


def read_ranges(data, name="x.npy", read=lambda file: file.array(), **options):
    """Return the first row's index and the result of `read`, for each range."""
    results = []

    def map_file(file):
        results.append((file.start, read(file)))
        return [b""] * context.functions

    run_local(Job(map_file=map_file, reduce_function=lambda _, buffers: buffers, npy=True), {name: data}, **options)
    return results


@pytest.mark.parametrize("split", [7, 128, 1000])
@pytest.mark.parametrize(
    "array, version",
    [
        (MATRIX[:30], (1, 0)),
        (MATRIX.astype(">i2").reshape(50, 3, 4), (2, 0)),
        (np.arange(150).astype("datetime64[s]"), None),
        (np.array([(n, (n, -n), f"é{n}") for n in range(50)], [("é", ">u2"), ("点", "f4", 2), ("s", "U3")]), (3, 0)),
    ],
)
def test_any_split_yields_each_row_once(array, version, split):
    actual = read_ranges(serialize_array(array, version), split=split)
    assert sum(len(rows) > 0 for _, rows in actual) > 1 and sum(len(rows) for _, rows in actual) == len(array)
    position = 0
    for start, rows in actual:
        assert start == position and rows.dtype == array.dtype and rows.flags.writeable
        np.testing.assert_array_equal(rows, array[start : (position := start + len(rows))], strict=True)


@pytest.mark.parametrize("array", [np.asfortranarray(MATRIX), np.array(3.5), np.zeros((0, 4)), np.zeros((4, 0))])
def test_unsplittable_array_is_read_whole(array):
    for read in (lambda file: [file.array()], lambda file: list(file.arrays(8))):
        ((_, (actual_array,)),) = read_ranges(serialize_array(array), read=read, split=50)
        np.testing.assert_array_equal(actual_array, array, strict=True)


@pytest.mark.parametrize("name, pack, ranges", [("x.npy", bytes, 3), ("x.npy.gz", gzip.compress, 1)])
def test_rows_are_read_in_blocks(name, pack, ranges):
    actual = read_ranges(pack(serialize_array(MATRIX)), name, lambda file: list(file.arrays(150)), split=2000)
    blocks = [block for _, blocks in actual for block in blocks]
    assert len(actual) == ranges and max(map(len, blocks)) == 3 and np.array_equal(np.concatenate(blocks), MATRIX)


@pytest.mark.parametrize(
    "name, data, problem",
    [
        ("x.npy", serialize_array(MATRIX)[:-48], "is truncated"),
        ("x.npy.gz", gzip.compress(serialize_array(MATRIX)[:-48]), "is truncated"),
        ("x.npy", serialize_array(MATRIX) * 2, "has more than its one array"),
        ("x.npy.gz", gzip.compress(serialize_array(MATRIX) * 2), "has more than its one array"),
        *(("x.npy", serialize_array(MATRIX)[:length], "is not a whole .npy file") for length in (0, 4, 8, 9, 60)),
        ("x.npy", serialize_array(MATRIX).replace(b"(100,", b"(-10,"), "is not a whole .npy file"),
        ("x.npy", serialize_array(MATRIX).replace(b"}", b"("), "is not a whole .npy file"),
        ("x.npy.gz", gzip.compress(make_header((1 << 50,))), "is truncated"),
        ("x.npy", make_header((1 << 50,)), "is truncated"),
        *(("x.npy", make_header(shape), "is not a whole .npy file") for shape in [(0, 1 << 70), (1,) * 999]),
        ("x.npy", serialize_array(np.array([{}, None])), "holds pickled Python objects"),
        ("x.npz", b"PK\3\4" + bytes(40), "is a zip file"),
        ("x.csv", b"a,b\n1,2\n", "is not a .npy file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_invalid_file_is_named_in_error(name, data, problem):
    with pytest.raises(InputError, match=f"{name} {problem}"):
        read_ranges(data, name, split=500)


def test_buffer_of_compressed_array_grows(monkeypatch):
    monkeypatch.setattr("cdcmr.io.npy.READ_BYTES", 100)
    ((_, array),) = read_ranges(gzip.compress(serialize_array(MATRIX)), "x.npy.gz")
    np.testing.assert_array_equal(array, MATRIX, strict=True)


@pytest.mark.parametrize("dtype", [">f8", [("point", ">f4", 2)]])
def test_buffer_with_inherited_non_native_byte_order_is_rejected(dtype):
    def run(array, **hooks):
        job = Job(reduce_function=lambda _, buffers: buffers, npy=True, **hooks)
        return run_local(job, {"x.npy": serialize_array(array)}, functions=1).parts

    swapped, native = np.ones(3, dtype), np.ones(3, np.dtype(dtype).newbyteorder("="))
    with pytest.raises(JobError, match=r"x\.npy .* byte order"):
        run(swapped, map_file=lambda file: [file.array()])
    with pytest.raises(JobError, match=r"x\.npy .* byte order"):
        run(swapped, map_files=lambda files: [file.array() for file in files])
    with pytest.raises(JobError, match=r"x\.npy .* byte order"):
        run(swapped, map_file=lambda file: [memoryview(file.array())])
    assert run(swapped, map_file=lambda file: [file.array().astype(native.dtype)]) == [native.tobytes()]
    assert run(native, map_file=lambda file: [file.array().astype(dtype)]) == [swapped.tobytes()]


def test_byte_access_is_rejected():
    with pytest.raises(JobError, match=r"file\.array\(\)"):
        read_ranges(serialize_array(MATRIX), read=lambda file: file.read())


def test_run_splits_between_rows_or_warns_of_idle_nodes():
    def map_file(file):
        context.count("ranges")
        return [file.array()]

    job = Job(map_file=map_file, reduce_function=lambda _, buffers: buffers, npy=True)
    undeclared = Job(map_file=lambda file: [file.read()], reduce_function=job.reduce_function)
    matrix = np.arange(6000.0).reshape(-1, 6)
    with Cluster(2) as cluster:

        def run(job, array, **options):
            np.save("x.npy", array)
            report = cluster.run(job, input="x.npy", output="out", overwrite=True, replicas=1, functions=1, **options)
            return report.counters.get("ranges"), "".join(report.to_dict()["warnings"])

        for options, min_range_count in (({}, 2), ({"workers": 2}, 8), ({"workers": 1, "waves": 3}, 6)):
            ranges, warnings = run(job, matrix, **options)
            assert (
                ranges >= min_range_count and not warnings and Path("out/part-00000").read_bytes() == matrix.tobytes()
            )
        idle = "1 of 2 nodes is idle during Map: x.npy is "
        assert run(job, np.asfortranarray(matrix))[1].startswith(f"{idle}not split, because its array is in Fortran")
        assert run(job, matrix.reshape(1, -1))[1] == f"{idle}split only between rows, and has too few"
        assert run(undeclared, matrix)[1].startswith(f"{idle}not split, because the job does not say")
        assert "--split" in run(job, matrix, split="1M")[1]

        arrow = pytest.importorskip("pyarrow")
        pytest.importorskip("pyarrow.parquet").write_table(arrow.table({"n": matrix.ravel()}), "t.parquet")
        report = cluster.run(Job(mapper=lambda row: [], format="parquet"), input="t.parquet", output="t", replicas=1)
        assert "between row groups" in report.to_dict()["warnings"][0]
