"""OSCT and FSCT use MPI's broadcast for each cluster and round, and the report measures those rounds."""

import csv
import json
from collections import Counter
from itertools import combinations, groupby, pairwise
from pathlib import Path

import pytest
from helpers import PROGRAMS, count_input_words, get_error_message, read_word_counts, run_cdcmr, run_python

from cdcmr import Report

pytestmark = pytest.mark.mpi

SYMMETRIC = {"input": "records", "replicas": 3}
CASCADED = {"input": "records", "placement": "cascaded.yaml"}
RUNS = {
    "osct": SYMMETRIC | {"scheme": "osct"},
    "fsct": SYMMETRIC | {"scheme": "fsct"},
    "osct-cascaded": CASCADED | {"scheme": "osct"},
    "fsct-cascaded": CASCADED | {"scheme": "fsct"},
    "joint": CASCADED,
    "joint-forced": CASCADED | {"transport": "mpi-broadcast", "network": {"up": "1mbit"}},
    "osct-sends": SYMMETRIC | {"scheme": "osct", "transport": "mpi-sends"},
    "osct-network": SYMMETRIC | {"scheme": "osct", "network": {"up": "1mbit"}},
    "serial": CASCADED | {"scheme": "fsct", "schedule": "serial", "link_rate": "20mbit"},
    "little-memory": CASCADED | {"scheme": "osct", "memory": "1M"},
}


@pytest.fixture
def runs(tmp_path):
    """Return the report of each of `RUNS` on five ranks, with its recorded MPI calls and its trace rows."""
    run_cdcmr("teragen --records 30000 --files 12 --output records", cwd=tmp_path)
    files_by_node, functions_by_node = (
        ["012345678", "01239ab", "4569a", "078b", "147a"],
        ["01", "123", "034", "245", "05"],
    )
    nodes = [
        {"files": [f"part-{int(digit, 16):05}" for digit in files], "reduces": list(map(int, functions))}
        for files, functions in zip(files_by_node, functions_by_node, strict=True)
    ]
    (tmp_path / "cascaded.yaml").write_text(json.dumps({"nodes": nodes}))
    run_python(PROGRAMS / "broadcast_spy.py", repr(json.dumps(RUNS)), ranks=5, cwd=tmp_path)
    return {
        name: json.loads((tmp_path / f"{name}.json").read_text())
        | {"trace": list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))}
        for name in RUNS
    }


def test_broadcasts_and_rounds(runs):
    """One test, so that the ranks start once however the tests are divided among processes."""
    for name in ("osct", "fsct"):
        check_symmetric_placement(runs[name])
    for name in ("osct-cascaded", "fsct-cascaded", "joint-forced", "serial", "little-memory"):
        check_broadcast_bytes_by_group(runs[name])
    for name in ("joint", "osct-sends", "osct-network"):
        assert not runs[name]["broadcasts"] and runs[name]["bytes"]["by_mpi_broadcast"] == 0
        assert sum(runs[name]["sends"]) >= runs[name]["bytes"]["delivered"] > runs[name]["bytes"]["broadcast"]
    for run in runs.values():
        check_rounds(run)
    check_serial_schedule(runs["serial"])
    assert len({run["output_digest"] for run in runs.values() if run["functions"] == 6}) == 1
    assert runs["osct"]["output_digest"] == runs["fsct"]["output_digest"] == runs["osct-sends"]["output_digest"]


@pytest.mark.slow
def test_communicators_are_created_and_freed_in_batches():
    run_cdcmr("teragen --records 20000 --files 1 --output records")
    options = SYMMETRIC | {"scheme": "osct", "memory": "1M"}
    run_python(PROGRAMS / "broadcast_spy.py", repr(json.dumps({"run": options})), ranks=7)
    run = json.loads(Path("run.json").read_text())
    assert len({tuple(call["ranks"]) for call in run["broadcasts"] if 0 in call["ranks"]}) >= 20
    assert run["max_communicators"] <= 16
    run_cdcmr("teravalidate run")


def check_symmetric_placement(run):
    clusters = list(map(list, combinations(range(5), 4)))
    assert sum(call["bytes"] for call in run["broadcasts"]) == run["bytes"]["broadcast"] and not run["sends"]
    assert sorted(map(list, {tuple(call["ranks"]) for call in run["broadcasts"]})) == clusters
    assert sorted((entry["cluster"], entry["z"]) for entry in run["rounds"]) == [(cluster, 3) for cluster in clusters]
    assert all(2.9 < entry["uncoded_bytes"] / entry["bytes"] <= 3 for entry in run["rounds"])
    assert run["seconds"]["communicators"] > 0 and run["max_communicators"] == 4
    assert ["4", "3", "5"] in [line.split()[:3] for line in str(Report(run)).splitlines()]


def check_broadcast_bytes_by_group(run):
    expected, actual = Counter(), Counter()
    for row in run["trace"]:
        expected[tuple(sorted(map(int, [row["sender"], *row["receivers"].split()])))] += int(row["bytes"])
    for call in run["broadcasts"]:
        actual[tuple(call["ranks"])] += call["bytes"]
    assert actual == {group: size for group, size in expected.items() if len(group) > 2}
    assert actual.total() == run["bytes"]["by_mpi_broadcast"] == run["bytes"]["broadcast"] - sum(run["sends"]) > 0


def check_rounds(run):
    rounds, size = run["rounds"], run["bytes"]
    assert (
        sum(entry["bytes"] for entry in rounds) == sum(int(row["bytes"]) for row in run["trace"]) == size["broadcast"]
    )
    uncoded = run["uncoded_load"] * size["values"]
    assert sum(entry["uncoded_bytes"] for entry in rounds) == pytest.approx(uncoded, abs=len(rounds))
    assert {entry["z"] is None for entry in rounds} == {run["scheme"] == "joint"}
    for entry in rounds:
        key = " ".join(map(str, entry["cluster"])), str(entry["z"] or "")
        rows = [row for row in run["trace"] if (row["cluster"], row["z"]) == key]
        assert entry["start"] == min(float(row["start"]) for row in rows) >= 0
        assert entry["start"] + entry["seconds"] == pytest.approx(max(float(row["end"]) for row in rows), abs=1e-5)
        assert entry["seconds"] > 0


def check_serial_schedule(run):
    """Assert that the senders' turns do not overlap, and that the rows of each round are contiguous."""
    turns = [list(rows) for _, rows in groupby(run["trace"], lambda row: (row["cluster"], row["z"], row["sender"]))]
    for earlier, later in pairwise(turns):
        assert max(float(row["end"]) for row in earlier) <= float(later[0]["start"])
    assert len(list(groupby(run["trace"], lambda row: (row["cluster"], row["z"])))) == len(run["rounds"])
    assert sum(entry["seconds"] for entry in run["rounds"]) >= 0.99 * run["bytes"]["broadcast"] * 8 / 20e6


def test_mpi_yields_when_blocked_and_completes_many_transfers_in_one_poll():
    run_python(PROGRAMS / "poll_progress.py", ranks=2)


def test_communicator_exhaustion_raises_a_recoverable_error(texts):
    run_python(PROGRAMS / "few_communicators.py", ranks=5)
    assert read_word_counts("out") == count_input_words("texts")


@pytest.mark.parametrize("trace, cause", [("texts/a.txt", "is among the input"), ("no/t.csv", "directory is missing")])
def test_invalid_trace_path_is_rejected_before_the_run(texts, trace, cause):
    assert cause in get_error_message("run wordcount --input texts --output out --trace", trace)
