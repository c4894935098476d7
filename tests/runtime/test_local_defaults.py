"""The node and replica counts of a run whose ranks cdcmr starts on one host."""

import os
from pathlib import Path

import pytest
from helpers import count_input_words, read_word_counts, run_with_report

import cdcmr
from cdcmr.runtime.layout import MIN_BYTES_PER_RANK, apply_local_defaults
from cdcmr.spec import Spec


@pytest.fixture
def choose_counts(monkeypatch):
    """Return a function that gives the (nodes, replicas) for a host's cores, an input size and the options of a run."""

    def choose(core_count, input_bytes=100 * MIN_BYTES_PER_RANK, **options):
        monkeypatch.setattr("cdcmr.runtime.layout.count_usable_cores", lambda: core_count)
        with open("input", "wb") as file:
            file.truncate(input_bytes)
        spec = apply_local_defaults(Spec.parse({"input": "input"} | options, job="wordcount"))
        return spec.nodes, spec.replicas

    return choose


def test_node_count_follows_cores_and_input(choose_counts):
    assert [choose_counts(count) for count in (1, 2, 3, 16, 128)] == [(1, 1), (2, 1), (3, 1), (16, 1), (100, 1)]
    assert [choose_counts(count, input_bytes=10) for count in (1, 2, 128)] == [(1, 1), (2, 1), (4, 1)]


@pytest.mark.parametrize(
    "options",
    [
        {"nodes": 4},
        {"replicas": 2},
        {"scheme": "joint"},
        {"transport": "mpi"},
        {"network": {"up": "1gbit"}},
        {"link_rate": "1gbit"},
        {"placement": "p.yaml"},
        {"input": "disk{rank}"},
        {"hosts": ["localhost"]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_explicit_option_keeps_general_defaults(choose_counts, options):
    assert choose_counts(16, **options) == (options.get("nodes"), options.get("replicas"))


@pytest.mark.parametrize(
    ("options", "expected_node_counts"),
    [
        ({"checkpoint": "state"}, [None, None]),
        ({"checkpoint": "state", "exclude": "node3"}, [None, None]),
        ({"output": "out{rank}"}, [None, None]),
        ({"retries": 1}, [4, 16]),
        ({"reducers": 3}, [3, 16]),
        ({"memory": "1G"}, [1, 4]),
        ({"workers": 2}, [1, 4]),
        ({"workers": 0}, [1, 16]),
    ],
)
def test_per_node_option_bounds_node_count(choose_counts, options, expected_node_counts):
    assert [choose_counts(count, **options) for count in (1, 16)] == [(count, 1) for count in expected_node_counts]


@pytest.mark.mpi
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_run_on_one_core_has_one_node_and_four_parts(texts):
    core = min(os.sched_getaffinity(0))
    report = run_with_report("wordcount --input texts", preexec_fn=lambda: os.sched_setaffinity(0, {core}))
    assert (len(report["nodes"]), report["replicas"], len(list(Path("out").glob("part-*")))) == (1, 1, 4)
    assert read_word_counts("out") == count_input_words(texts)
    assert "pass --replicas 2" in str(cdcmr.Report(report))


@pytest.mark.mpi
def test_default_cluster_maps_once_unless_step_names_scheme(texts):
    with cdcmr.Cluster() as cluster:
        plain = cluster.run("wordcount", input=texts, output="plain").to_dict()
        coded = cluster.run("wordcount", input=texts, output="coded", scheme="joint").to_dict()
    assert [(len(report["nodes"]), report["replicas"]) for report in (plain, coded)] == [(4, 1), (4, 2)]
    assert plain["output_digest"] == coded["output_digest"] and not coded["local_defaults"]
