"""Grouping on the map side and on the reduce side."""

import tracemalloc
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from cdcmr import Job, run_local
from cdcmr.serialization import grouping


def collect_groups(mapper, memory=None, files=("0",), **hooks):
    actual = []
    job = Job(mapper=mapper, reducer=lambda key, values: actual.append((key, list(values))), **hooks)
    run_local(job, dict.fromkeys(files, "x"), functions=1, memory=memory)
    return actual


@pytest.mark.parametrize("last_key", ["text", 7])
def test_many_keys_with_a_combiner(last_key):
    pairs = [(f"a long common prefix {n * n % 60_001}", n % 3 * 100) for n in range(150_000)] + [(last_key, 1)]
    expected = Counter()
    for key, value in pairs:
        expected[key] += value
    actual = collect_groups(lambda line: pairs, combiner=lambda key, values: [(key, sum(values))])
    assert [(key, sum(values)) for key, values in actual] == sorted(
        expected.items(), key=lambda pair: (pair[0] != 7, pair[0])
    )


@pytest.mark.parametrize("container", [[0], {0: 0}, np.zeros(1), bytearray(1)])
def test_value_is_captured_when_it_is_yielded(container):
    def mapper(line):
        for container[0] in (1, 2, 3):
            yield "k", (container,)

    assert [value[0][0] for value in collect_groups(mapper)[0][1]] == [1, 2, 3]


def test_keys_never_share_a_value_even_in_a_combiner():
    def combiner(key, values):
        values[0].append(key)
        yield key, values[0]

    shared = []
    assert collect_groups(lambda line: [(k, shared) for k in "aabb"], combiner=combiner) == [
        ("a", [["a"]]),
        ("b", [["b"]]),
    ]


def test_a_key_with_more_values_than_memory_is_reduced_from_disk():
    buffers = []
    for n in range(100):
        pairs = [("cold", n), *(("hot", f"{n}-{i}" * 20) for i in range(1000))]
        buffers.append(grouping.MapOutputCollector(iter(pairs)).pack_partitions(1, None)[0][0])
    tracemalloc.start()
    with closing(grouping.ReducerGroups(buffers, 200_000)) as groups:
        actual = {key: (len(values), sum(map(bool, values)), next(iter(values))) for key, values in groups}
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert actual == {"cold": (100, 99, 0), "hot": (100_000, 100_000, "0-0" * 20)}
    assert peak < sum(map(len, buffers)) / 4


@pytest.mark.parametrize("make_key", [str, lambda n: (n, "x")])
def test_merging_many_keys_needs_little_memory(make_key):
    collectors = (grouping.MapOutputCollector((make_key(n), 1) for n in range(task, 40_000, 50)) for task in range(50))
    buffers = [collector.pack_partitions(1, None)[0][0] for collector in collectors]
    tracemalloc.start()
    key_count = sum(1 for _ in grouping.ReducerGroups(buffers, 200_000))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert key_count == 40_000 and peak_bytes < 200_000


@pytest.mark.parametrize("budget", [2000, 1e9])
def test_groups_can_be_sorted_in_another_order(budget):
    buffers = grouping.MapOutputCollector((n % 70, n) for n in range(700)).pack_partitions(1, None)[0]
    with closing(grouping.ReducerGroups(buffers, budget)) as groups:
        actual = [(key, list(values)) for key, values in groups.sort_by(lambda key: -key)]
    assert actual == [(key, list(range(key, 700, 70))) for key in reversed(range(70))]


@pytest.mark.parametrize("prefix", ["", "8 bytes.", "a longer common prefix", "x" * 200])
def test_many_keys_with_a_common_prefix_are_packed_in_order(prefix):
    keys = [f"k{prefix}{n % 3:08}{n * 7919 % 2000}" for n in range(2000)] + ["k" + "\0" * n for n in range(300)]
    collectors = [grouping.MapOutputCollector((key, 1) for key in subset) for subset in [keys, *zip(sorted(keys))]]
    packed, *entries = (collector.pack_partitions(1, None)[0][0] for collector in collectors)
    assert packed == b"".join(entries)
