"""The bundled jobs and the examples, without MPI."""

import gzip
import io
import json
import random
from pathlib import Path

import numpy as np
import pytest
from helpers import EXAMPLES, get_error_message, run_cdcmr

from cdcmr import InputError, run_local, tera
from cdcmr.jobs import gram, terasort

KEY_GENERATORS = {
    "binary": lambda rng: rng.randbytes(10),
    "ascii": lambda rng: bytes(rng.choices(range(32, 127), k=10)),
    "all equal": lambda rng: b"0123456789",
    "last bytes differ": lambda rng: bytes(8) + rng.randbytes(2),
    "zero bytes": lambda rng: bytes(rng.choices([0, 0, 0, 1, 255], k=10)),
    "skewed": lambda rng: int(rng.paretovariate(0.5) % 2**80).to_bytes(10),
}


@pytest.mark.parametrize("distribution", KEY_GENERATORS)
@pytest.mark.parametrize("memory", [None, "200K"])
def test_terasort_is_a_stable_sort_on_ten_bytes(distribution, memory):
    rng = random.Random(distribution)
    records = [KEY_GENERATORS[distribution](rng) + b"%088d\r\n" % (7919 * n % 5000) for n in range(5000)]
    files = {"a": b"".join(records[:4000]), "b": b"", "c.gz": gzip.compress(b"".join(records[4000:]))}
    parts = run_local("terasort", files, functions=4, memory=memory).parts
    assert b"".join(parts) == b"".join(sorted(records, key=lambda record: record[:10]))
    if distribution in ("binary", "ascii", "last bytes differ"):
        assert max(map(len, parts)) < 1.1 * min(map(len, parts))


@pytest.mark.parametrize("distribution", KEY_GENERATORS)
def test_terasort_merges_many_runs_in_passes_of_bounded_ranges(distribution, monkeypatch):
    tables, compute_bounds = [], terasort._compute_range_bounds
    monkeypatch.setattr(terasort, "_MAX_RANGES", 16)
    monkeypatch.setattr(
        terasort, "_compute_range_bounds", lambda *arguments: tables.append(compute_bounds(*arguments)) or tables[-1]
    )
    rng = random.Random(distribution)
    records = [KEY_GENERATORS[distribution](rng) + rng.choice([b"\0", b"\xff"]) * 90 for _ in range(12_000)]
    (part,) = run_local(terasort, {"a": b"".join(records)}, functions=1, memory="64K").parts
    assert part == b"".join(sorted(records, key=lambda record: record[:10]))
    assert max(table.size for table in tables) < 16 * 24


def test_terasort_accepts_empty_file_and_rejects_partial_record():
    assert run_local("terasort", {"a": b""}).parts == [b"", b""]
    for name, data in (("a", bytes(150)), ("a.gz", gzip.compress(bytes(150)))):
        with pytest.raises(InputError, match="150 bytes, which is no multiple of 100"):
            run_local("terasort", {name: data})


def test_teragen_matches_hadoop_checksum_across_files():
    run_cdcmr("teragen --records 1000 --files 7 --output data")
    data = b"".join(path.read_bytes() for path in sorted(Path("data").glob("part-*")))
    assert f"{tera.checksum(data):x}" == "1f9ffe645ec"
    assert data[:12] == b"JimGrayRIP\x00\x11"


def test_teravalidate_detects_unsorted_and_missing_records():
    Path("out").mkdir()
    low, high = bytes(9) + b"\1" + bytes(90), bytes(9) + b"\2" + bytes(90)
    Path("out/part-00000").write_bytes(low + high)
    assert "records\t2\n" in run_cdcmr("teravalidate out").stdout
    assert "not abc" in get_error_message("teravalidate out --checksum abc", status=1)
    Path("out/part-00001").write_bytes(low)
    assert "in part-00001, the key of record 0" in get_error_message("teravalidate out", status=1)


def test_inverted_index():
    result = run_local("invindex", {"a": "The cat.\nthe dog", "b é": "A dog"}, params={"min_length": 2})
    assert dict(result.results(value=json.loads)) == {"the": ["a"], "cat": ["a"], "dog": ["a", "b é"]}
    assert result.counters == {"lines": 3}


@pytest.mark.parametrize(
    "options", [{"output_format": "csv"}, {"memory": "200K", "split": 70_000, "params": {"min_length": 3}}]
)
def test_inverted_index_equals_record_level_example(options):
    rng = random.Random(0)
    letters = [*"abcdeF_1" * 3, *" \t\n.'\x1c", *"ÉΣßİ中\u2028\u0301"]
    sizes = {"z": 150_000, 'a "b"\\': 300, "a": 0, "é\t": 2000, "a b": 900}
    files = {name: "".join(rng.choices(letters, k=size)) for name, size in sizes.items()}
    files["ascii.gz"] = gzip.compress("".join(rng.choices(letters[:30], k=9000)).encode())
    actual, expected = (run_local(job, files, **options) for job in ("invindex", EXAMPLES / "invindex.py"))
    assert (actual.parts, actual.counters) == (expected.parts, expected.counters)
    assert run_local("invindex", {"empty": ""}).parts == [b"", b""]


def test_gram_rejects_incompatible_matrices():
    files = {}
    for columns in (2, 3):
        np.save(stream := io.BytesIO(), np.ones((4, columns)))
        files[f"{columns}.npy"] = stream.getvalue()
    with pytest.raises(InputError, match=r"3\.npy has 3 columns, but 2\.npy has 2"):
        run_local("gram", files)
    with pytest.raises(InputError, match=r"not a \.npy file"):
        run_local("gram", {"a.txt": "text"})
    with pytest.raises(InputError, match="more than its one array"):
        run_local("gram", {"a.npy": files["2.npy"] * 2})


@pytest.mark.parametrize("split", [None, 7])
def test_gram_reads_any_byte_order_in_any_ranges(split):
    np.save(stream := io.BytesIO(), np.array([[1, 2], [3, 4], [5, 6]], ">f8"))
    result = run_local("gram", {"x.npy": stream.getvalue()}, split=split)
    assert result.results() == [("0", "[35.0, 44.0]"), ("1", "[44.0, 56.0]")]


GRAM_INPUTS = {
    "normal": lambda rng, rows: rows,
    "integers": lambda rng, rows: np.round(9 * rows),
    "scaled columns": lambda rng, rows: rows * 10.0 ** rng.integers(-150, 150, rows.shape[1]),
    "sparse": lambda rng, rows: rows * (rng.random(rows.shape) < 0.02),
    "outlier": lambda rng, rows: np.vstack([rows, np.eye(1, rows.shape[1]) * 1e20]),
    "tiny column": lambda rng, rows: np.round(9 * rows) * [1e-200, *[1] * (rows.shape[1] - 1)],
    "not finite": lambda rng, rows: np.vstack([rows, [np.inf, np.nan, *rows[0, 2:]]]),
}


@pytest.mark.parametrize("kind", GRAM_INPUTS)
def test_gram_is_accurate(kind):
    rng = np.random.default_rng(0)
    rows = GRAM_INPUTS[kind](rng, rng.normal(size=(2500, 40)))
    np.save(stream := io.BytesIO(), np.asfortranarray(rows))
    results = run_local("gram", {"x.npy": stream.getvalue()}).results()
    actual = np.array([values.strip("[]").split(",") for _, values in results], float)
    expected, magnitudes = (np.einsum("ni,nj->ij", matrix, matrix) for matrix in (rows, np.abs(rows)))
    is_finite = np.isfinite(expected)
    np.testing.assert_array_equal(actual[~is_finite], expected[~is_finite])
    assert np.all(np.abs(actual[is_finite] - expected[is_finite]) <= 1e-12 * magnitudes[is_finite])


def test_gram_does_not_depend_on_blas_summation_order():
    rng = np.random.default_rng(0)
    rows, is_off_diagonal = rng.random((2048, 40)), ~np.eye(40, dtype=bool)
    first, second = (gram._compute_gram(matrix)[is_off_diagonal] for matrix in (rows, rng.permutation(rows)))
    assert first.tobytes() == second.tobytes()


def test_histogram_example():
    numbers = np.random.default_rng(0).normal(size=300_000)
    result = run_local(EXAMPLES / "histogram.py", {"a": numbers[:9].tobytes(), "b": numbers[9:].tobytes()}, functions=3)
    assert [count for _, count in result.results(value=int)] == np.histogram(numbers, 10)[0].tolist()
