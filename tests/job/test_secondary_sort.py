"""The hook `grouping_key`."""

import datetime as dt
import tracemalloc
from decimal import Decimal
from operator import itemgetter
from pathlib import Path

import pytest
from helpers import EXAMPLES
from hypothesis import given
from hypothesis import strategies as st

from cdcmr import InputError, Job, JobError, run_local
from cdcmr.serialization.grouping import MapOutputCollector, ReducerGroups


def collect_groups(pairs, grouping_key=itemgetter(0), functions=1, memory=None, **hooks):
    """Map two pairs in each task, and return the reducer's arguments."""
    actual = []
    job = Job(
        mapper=lambda line: [pairs[int(line)]],
        reducer=lambda key, values: actual.append((key, list(values))),
        grouping_key=grouping_key,
        **hooks,
    )
    text = "".join(f"{index:03}\n" for index in range(len(pairs)))
    run_local(job, {"f": text}, functions=functions, memory=memory, split=8)
    return actual


@given(
    keys=st.lists(st.tuples(st.sampled_from([-1, 1, 1.0, 1.5, Decimal("1.1"), 256]), st.text("a\0", max_size=2))),
    grouping_key=st.sampled_from(
        [itemgetter(0), itemgetter(1), lambda key: -key[0], lambda key: key, lambda key: None]
    ),
    memory=st.sampled_from([None, 60]),
)
def test_values_come_in_the_order_of_whole_keys_and_then_of_the_input(keys, grouping_key, memory):
    pairs, expected = [(key, index) for index, key in enumerate(keys)], {}
    for key, index in sorted(pairs):
        expected.setdefault(grouping_key(key), []).append(index)
    assert collect_groups(pairs, grouping_key, memory=memory) == sorted(expected.items())
    actual = collect_groups(pairs, grouping_key, functions=3, memory=memory)
    assert dict(actual) == expected and len(actual) == len(expected)


def test_partitioner_gets_the_grouping_key():
    pairs = [((dt.date(2020, 1, day), hour), hour) for hour in (9, 8) for day in (1, 2)]
    actual = collect_groups(pairs, functions=2, partitioner=lambda date, count: date.day % count)
    assert actual == [(dt.date(2020, 1, 2), [8, 9]), (dt.date(2020, 1, 1), [8, 9])]


@pytest.mark.parametrize("ordered, expected", [(True, ["1:ab", "1:e", "2:c", "3:d"]), (False, ["1:abe", "2:c", "3:d"])])
def test_combiner_gets_whole_keys(ordered, expected):
    def combiner(key, values):
        yield key, f"{key[1]}:" + "".join(value[2:] for value in values)

    pairs = [(("k", time), f"{time}:{name}") for time, name in zip([1, 1, 2, 3, 1], "abcde", strict=True)]
    assert collect_groups(pairs, combiner=combiner, ordered=ordered) == [("k", expected)]


def test_a_large_group_stays_within_the_budget():
    buffers = []
    for task in range(50):
        pairs = ((("hot", time), f"{time:0100}") for time in range(task, 50_000, 50))
        buffers.append(MapOutputCollector(pairs, grouping_key=itemgetter(0)).pack_partitions(1, None)[0][0])
    tracemalloc.start()
    groups = ReducerGroups(buffers, 200_000, has_grouping_key=True)
    actual = [(key, len(values), all(int(text) == n for n, text in enumerate(values))) for key, values in groups]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    groups.close()
    assert actual == [("hot", 50_000, True)] and peak_bytes < 500_000


class Caseless(str):
    def __eq__(self, other):
        return self.lower() == other.lower()

    def __hash__(self):
        return hash(self.lower())


def test_bad_results_and_exceptions_are_reported():
    with pytest.raises(JobError, match=r"hashable keys, and \['a'\] is a list"):
        collect_groups([("a", 1)], list)
    with pytest.raises(JobError, match=r"Caseless\.__eq__ disagrees"):
        collect_groups([("ax", 1), ("Ay", 1)], lambda key: Caseless(key[0]))
    with pytest.raises(TypeError, match="while computing the grouping key of 7"):
        collect_groups([(7, 1)])


@pytest.mark.parametrize(
    "source, message",
    [
        ("def grouping_key(key): pass", "add a reducer, or remove `grouping_key`"),
        ("reducer = print\ndef grouping_key(key, value): pass", "must be a function of 1 argument"),
        ("reducer = print\ndef group_key(key): pass", "did you mean `grouping_key`"),
        ("reducer = 'cat'\ngrouping_key = len", "is for Python hooks"),
    ],
)
def test_a_job_that_cannot_use_the_hook_is_rejected(source, message):
    Path("job.py").write_text(f"mapper = print\n{source}")
    with pytest.raises(InputError, match=message):
        run_local("job.py", {"f": ""})


def test_sessions_example():
    clicks = [("ann", "10:40"), ("bob", "09:00"), ("ann", "10:00"), ("ann", "12:00"), ("ann", "10:20")]
    text = "user,time\n" + "".join(f"{user},2024-05-01T{time}\n" for user, time in clicks)
    assert sorted(run_local(EXAMPLES / "sessions.py", {"f": text}).results(value=int)) == [("ann", 2), ("bob", 1)]


def test_the_size_of_the_largest_group_includes_its_whole_keys():
    pairs = ((("hot", time), None) for time in range(1000))
    buffer = MapOutputCollector(pairs, grouping_key=itemgetter(0)).pack_partitions(1, None)[0][0]
    groups = ReducerGroups([buffer], 1 << 20, has_grouping_key=True)
    assert [len(values) for _, values in groups] == [1000]
    key, size = groups.largest_group
    assert key == "hot" and len(buffer) / 3 < size < len(buffer)
