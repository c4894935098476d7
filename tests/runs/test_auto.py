"""`--scheme auto` on real ranks."""

import gzip
import json
import re
import shutil
from pathlib import Path

import pytest
from helpers import (
    EXAMPLES,
    PROGRAMS,
    count_input_words,
    get_error_message,
    read_directory_contents,
    read_word_counts,
    run_cdcmr,
    run_python,
    run_with_report,
)

from cdcmr import tera
from cdcmr.utils.cpu import count_usable_cores

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

SLOW_JOB = [PROGRAMS / "slow.py", "--placement p.yaml --scheme auto"]
PATCHED_SCHEDULER = {"ranks": 3, "program": PROGRAMS / "slow.py"}
# The first mapper blocks with a half-loaded table, until a speculative copy finishes its task.
HALF_LOADED_JOB = """
import os, time
TABLE = {}
def table():
    if not TABLE:
        TABLE[0] = 1
        try: os.mkdir("first"); time.sleep(100)
        except FileExistsError: TABLE.update(dict.fromkeys(range(40), 1))
    return TABLE
def mapper(line): yield line, table()[0]
def reducer(key, values): yield key, len(table())
"""


def test_single_host_maps_each_file_once_with_unchanged_output():
    tera.generate("data", 50_000, 3)
    fixed, auto = (
        run_with_report("terasort --input data --nodes 4"),
        run_with_report("terasort --input data --scheme auto"),
    )
    assert auto["output_digest"] == fixed["output_digest"] and len(auto["nodes"]) <= count_usable_cores()
    assert (auto["scheme"], auto["transport"], auto["auto"]["replicas"], fixed["auto"]) == ("uncoded", "mpi", 1, None)
    assert all(node["workers"] >= 1 for node in auto["nodes"]) and "1 replica, " in auto["auto"]["why"]
    assert {candidate["replicas"] for candidate in auto["auto"]["alternatives"]} == set(
        range(1, len(auto["nodes"]) + 1)
    )


@pytest.mark.parametrize("compress", [None, "none"])
def test_slow_uplinks_select_coding_and_respect_explicit_flags(compress):
    tera.generate("data", 100_000, 1)
    Path("n.yaml").write_text("up: 100kbit\nnodes: {node3: {up: 1gbit}}")
    report = run_with_report(
        "terasort --input data --nodes 5 --replicas 2 --scheme auto --network n.yaml",
        f"--compress {compress}" * bool(compress),
    )
    assert (report["scheme"], report["auto"]["replicas"], report["compress"]) == ("joint", 2, compress or "zstd")
    assert (report["bytes"]["values"] < report["bytes"]["uncompressed"] == 10**7) == (not compress)
    assert tera.validate("out") == (100_000, tera.checksum(Path("data/part-00000").read_bytes()))


@pytest.mark.parametrize("fault, rank", [("slow", 1), ("stuck", 0), ("stubborn", 2), ("deaf", 1)])
def test_straggler_is_not_awaited(texts, fault, rank):
    """Waiting for it would exceed the test's timeout."""
    report = run_with_report(
        *SLOW_JOB, f"--param how={fault} --param seconds=5 --param ranks={rank}", **PATCHED_SCHEDULER
    )
    assert read_word_counts("out") == count_input_words(texts) and report["counters"] == {"lines": 1240}
    assert report["nodes"][rank]["files"] == 0 and report["nodes"][rank]["name"] in report["auto"]["slow"]


def test_record_that_stalls_every_holder_fails_the_run(texts):
    flags = "--param how=stuck --param ranks=0,1 --param stall=1 --output out"
    assert re.search(
        "has not got past .*b.txt, line 1: ", get_error_message("run", *SLOW_JOB, flags, **PATCHED_SCHEDULER)
    )
    assert not Path("out").exists()


def test_reading_a_compressed_file_counts_as_progress():
    """Its text is far longer than its stored size, at which the progress bar stops."""
    Path("in.gz").write_bytes(gzip.compress(b"same\n" * 600))
    flags = "--input in.gz --scheme auto --param how=slow --param seconds=0.01 --param ranks=0 --param stall=4"
    run_with_report(PROGRAMS / "slow.py", flags, **PATCHED_SCHEDULER | {"ranks": 1})
    assert read_word_counts("out") == {"same": 600}


def test_cancelled_mapper_leaves_no_state_for_the_reducer():
    Path("in").write_text("".join(f"{n}\n" for n in range(40)))
    Path("job.py").write_text(HALF_LOADED_JOB)
    run_with_report("job.py --input in --nodes 2 --scheme auto --workers 1")
    assert read_word_counts("out") == dict.fromkeys(map(str, range(40)), 40)


def test_two_files_of_one_task_may_be_damaged_on_different_nodes():
    names = [f"f{n}.gz" for n in range(10, 40)]
    for node, damaged in enumerate(names[:2]):
        Path(f"n{node}").mkdir()
        for name in names:
            Path(f"n{node}", name).write_bytes(gzip.compress(b"a\n")[: -6 if name == damaged else None])
    Path("p.yaml").write_text(json.dumps({"nodes": [{"root": f"n{node}", "files": names} for node in range(2)]}))
    run_with_report("wordcount --placement p.yaml --scheme auto")
    assert read_word_counts("out") == {"a": 30}


def test_duplicate_replicas_are_compared(texts):
    Path("job.py").write_text(
        "import random\ndef mapper(line): yield line, random.random()\ndef reducer(*_): return []"
    )
    Path("n.yaml").write_text("up: 1kbit")
    message = get_error_message("run job.py --placement p.yaml --scheme auto --network n.yaml --output out", status=1)
    assert "not deterministic" in message


def test_unreadable_replica_is_mapped_by_another_holder(texts):
    shutil.copytree("texts", "own")
    Path("p.yaml").write_text(Path("p.yaml").read_text().replace("beta, root: texts", "beta, root: own"))
    assert (
        "beta: cannot read"
        in run_with_report(*SLOW_JOB, "--param how=deleted --param ranks=1", **PATCHED_SCHEDULER)["warnings"][0]
    )
    assert read_word_counts("out") == count_input_words(texts)


def test_fixed_scheme_reports_progress_and_straggler(texts):
    flags = "--placement p.yaml --param how=slow --param ranks=1 --param seconds=0.02 --output out"
    process = run_cdcmr("run", PROGRAMS / "slow.py", flags, ranks=3)
    assert re.search(r"map +\d+%  .* kB of .* kB, \d+ s left, slowest beta at \d+%", process.stderr)
    assert "Straggler: beta took" in process.stdout


def test_skewed_function_is_reported():
    Path("in").write_text("hot\x1b\n" * 200_000 + "a b c d e f")
    stdout = run_cdcmr("run", EXAMPLES / "wordcount.py", "--input in --nodes 2 --functions 5 --output out").stdout
    assert "Skew: function" in stdout and "Its largest key is 'hot\\x1b', with 200" in " ".join(stdout.split())


def test_compression_and_merged_files_change_no_output(texts):
    Path("many").mkdir()
    for number, line in enumerate((texts / "a.txt").read_text().splitlines()):
        Path(f"many/{number:03}").write_text(line)
    Path("job.py").write_text("def mapper(line): yield line[:5], line\ndef reducer(key, lines): yield key, list(lines)")
    single_file = run_with_report("job.py --input texts/a.txt --nodes 3")
    parts = read_directory_contents("out")
    many_files = run_with_report("job.py --input many --nodes 3 --compress zstd --memory 1M")
    assert (
        read_directory_contents("out") == parts
        and many_files["bytes"]["uncompressed"] < 1.05 * single_file["bytes"]["values"]
    )
    assert many_files["load"] == many_files["bytes"]["broadcast"] / many_files["bytes"]["values"] > 0.15
    assert many_files["bytes"]["values"] < many_files["bytes"]["uncompressed"] / 1.5


def test_mailbox_poll_receives_all_pending_messages():
    """Otherwise a busy rank would map tasks that others have finished."""
    assert run_python(PROGRAMS / "mail.py", ranks=2).stdout == f"{list(range(10))}\n"
