"""The results that record-level hooks may return, and the notes on their exceptions."""

import gzip

import pytest

from cdcmr import Job, JobError, context, run_local


def sum_values(key, values):
    yield key, sum(values)


@pytest.mark.parametrize("result", [("US", "CA"), "ab", {("a", "b"): 1}, ["de", "fr"], 7])
@pytest.mark.parametrize("hook", ["mapper", "combiner", "reducer"])
def test_result_that_is_not_pairs_is_rejected(hook, result):
    hooks = {"mapper": lambda line: [("k", 1)] * 2, "combiner": None, "reducer": sum_values}
    with pytest.raises(JobError, match=r"\(key, value\) pairs"):
        run_local(Job(**hooks | {hook: lambda *arguments: result}), {"f": "x"})


def test_map_file_yields_pairs_for_a_reducer():
    job = Job(map_file=lambda file: [("bytes", len(file.read()))], combiner=sum_values, reducer=sum_values)
    result = run_local(job, {"a": "xy", "b": "", "c": "z"}, functions=1, output_format="jsonl")
    assert result.parts == [b'{"key": "bytes", "value": 3}\n']


def test_job_without_a_reducer_keeps_the_order_across_blocks():
    job = Job(mapper=lambda line: ((-n, [n, line]) for n in range(3000)))
    result = run_local(job, {"a": "x" * 200, "b": ""}, memory="1M")
    assert result.results() == [(str(-n), str([n, "x" * 200])) for n in range(3000)]


def test_iterable_of_two_items_is_a_pair():
    job = Job(mapper=lambda line: [[1, 2], map(int, "13")], reducer=sum_values)
    assert run_local(job, {"f": "x"}).results() == [("1", "5")]


@pytest.mark.parametrize(
    "encode, split", [(str.encode, None), (str.encode, 1000), (lambda x: gzip.compress(x.encode()), 9)]
)
@pytest.mark.parametrize("level", ["record", "block"])
def test_exception_note_has_line_number_in_whole_file(encode, split, level):
    job = Job(mapper=lambda line: [("k", float(line))], reducer=sum_values)
    if level == "block":
        job = Job(map_file=lambda file: [b"%f" % sum(map(float, file.lines()))] * 2, reduce_function=print, text=True)
    with pytest.raises(ValueError) as raised:
        run_local(job, {"a": "1", "in": encode("1.0000\r\n" * 70_000 + "oops\n2\n")}, split=split and split * 100)
    assert raised.value.__notes__[0].endswith("in, line 70001: 'oops'")


@pytest.mark.parametrize(
    "hook, verb", [("combiner", "combining"), ("partitioner", "partitioning"), ("reducer", "reducing")]
)
def test_exception_note_has_key(hook, verb):
    hooks = {"mapper": lambda line: [((line, 1), 1)] * 2, "reducer": sum_values, hook: lambda key, other: 1 / 0}
    with pytest.raises(ZeroDivisionError) as raised:
        run_local(Job(**hooks), {"f": "x"})
    assert raised.value.__notes__ == [f"while {verb} the key ('x', 1)"]


def test_map_only_job_preserves_input_order():
    job = Job(mapper=lambda line: [([line], context.file)])
    result = run_local(job, {"a": "z\ny", "b": "x\nz"}, functions=3, memory=6)
    assert result.results() == [("['z']", "a"), ("['y']", "a"), ("['x']", "b"), ("['z']", "b")]
