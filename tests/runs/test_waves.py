"""A shuffle in waves produces the same output as a single one, and starts before Map has ended."""

import gzip
import os
import shutil
from pathlib import Path

import pytest
from helpers import EXAMPLES, count_input_words, get_error_message, read_word_counts, run_with_report

from cdcmr import Cluster, Job, JobError, tera

pytestmark = pytest.mark.mpi

UNEVEN_PLACEMENT = (
    "nodes: [{files: [part-00000, part-00001, part-00002], reduces: [0, 1]}, {files: [part-00000, part-00003], "
    "reduces: [1, 2]}, {files: [part-00001, part-00003], reduces: [0, 3]}, {files: [part-00002], reduces: [3]}]"
)


@pytest.fixture(scope="module")
def cluster():
    with Cluster(4) as cluster:
        yield cluster


def run_to_dict(cluster, job, **options):
    return cluster.run(job, output="out", overwrite=True, **options).to_dict()


def test_waves_do_not_change_the_output(cluster):
    tera.generate("data", 20_000, 4)
    Path("uneven.yaml").write_text(UNEVEN_PLACEMENT)
    expected = run_to_dict(cluster, "terasort", input="data")
    cases = [
        *({"scheme": scheme} for scheme in ("uncoded", "osct", "fsct", "joint", EXAMPLES / "cdc_scheme.py")),
        {"reducers": 2, "functions": 4, "compress": "zstd", "workers": 2},
        {"assign": "planned", "network": {"up": "1mbit", "nodes": {0: {"up": "1gbit"}}}},
        {"checkpoint": "state", "schedule": "serial", "transport": "mpi-broadcast"},
        {"scheme": "auto", "link_rate": "8mbit"},
    ]
    for options in cases:
        report = run_to_dict(cluster, "terasort", input="data", waves=3, **options)
        assert report["output_digest"] == expected["output_digest"] and len(report["waves"]) >= 3, options
        sizes = [sum(entry["bytes"] for entry in report[name]) for name in ("waves", "rounds")]
        assert sizes == [report["bytes"]["broadcast"]] * 2 and report["bytes"]["values"] > 0
        phases = ("start", "map", "plan", "shuffle", "reduce", "commit")
        assert all(0 < report["seconds"][name] < report["seconds"]["total"] for name in phases)
        if options == {"scheme": "joint"}:
            assert report["load"] < 1.05 * expected["load"] and report["uncoded_load"] == expected["uncoded_load"]
    uneven = [
        run_to_dict(cluster, "terasort", input="data", placement="uneven.yaml", waves=wave_count)
        for wave_count in (1, 5)
    ]
    assert uneven[0]["output_digest"] == uneven[1]["output_digest"] and len(uneven[1]["waves"]) >= 5


def test_wave_is_sent_before_last_task_finishes(cluster):
    """Each node's last line waits until the user's scheme has been asked for a plan."""
    Path("in").write_text("".join(f"{number:099}\n" for number in range(1200)))
    Path("scheme.py").write_text("def scheme(shuffle): open('planned', 'w'); shuffle.send_rest()")
    Path("job.py").write_text(
        "import os, time\ndef mapper(line):\n"
        "    while int(line) % 200 == 199 and not os.path.exists('planned'): time.sleep(0.01)\n"
        "    yield int(line), 1\ndef reducer(key, values): yield key, sum(values)"
    )
    report = run_to_dict(cluster, "job.py", input="in", waves=4, scheme="scheme.py", timeout=60)
    assert read_word_counts("out") == {str(number): 1 for number in range(1200)}
    assert {node["workers"] for node in report["nodes"]} == {1}


def test_worker_goes_on_while_its_rank_plans():
    """The first plan waits for the last line of rank 0. It prints meanwhile, which a signal handler must not do."""
    Path("in").write_text("".join(f"{number:099}\n" for number in range(1600)))
    Path("scheme.py").write_text(
        "import os, sys, time\ndef scheme(shuffle):\n"
        "    while not os.path.exists('mapped'): print(end=' ', file=sys.stderr, flush=True)\n"
        "    shuffle.send_rest()"
    )
    Path("job.py").write_text(
        "import time\ndef mapper(line):\n"
        "    if int(line) % 100 == 50: time.sleep(0.05)\n"
        "    if int(line) == 799: open('mapped', 'w')\n"
        "    yield int(line), 1\ndef reducer(key, values): yield key, sum(values)"
    )
    flags = "--nodes 2 --replicas 1 --waves 8 --scheme scheme.py --plan-budget 200 --verbose --timeout 30"
    assert len(run_with_report("job.py --input in", flags)["waves"]) == 8


def test_map_is_held_back_for_a_slow_shuffle(cluster):
    tera.generate("data", 120_000, 4)
    Path("scheme.py").write_text("import time\ndef scheme(shuffle): time.sleep(0.05); shuffle.send_rest()")
    options = {"input": "data", "replicas": 3, "scheme": "scheme.py", "memory": "8M", "waves": "auto"}
    report = run_to_dict(cluster, "terasort", **options)
    assert len(report["waves"]) >= 4 and report["bytes"]["spilled"] < 0.5 * report["bytes"]["values"]


def test_values_that_spill_before_they_are_sent_give_the_same_output(cluster):
    tera.generate("data", 80_000, 4)
    expected = run_to_dict(cluster, "terasort", input="data")
    report = run_to_dict(cluster, "terasort", input="data", memory="1M", waves=3)
    assert report["output_digest"] == expected["output_digest"] and report["bytes"]["spilled"] > 8_000_000


def test_job_in_a_worker_finds_the_scratch_directory(cluster):
    Path("in").write_text("a\n")
    Path("disk").mkdir()
    Path("job.py").write_text("from cdcmr import context\ndef mapper(line): yield context.scratch, 1")
    run_to_dict(cluster, "job.py", input="in", scratch="disk", waves=2)
    assert read_word_counts("out") == {os.path.abspath("disk"): 1}


def test_queued_tasks_survive_a_worker_crash(cluster):
    Path("in").write_text("".join(f"{number:099}\n" for number in range(1200)))
    Path("job.py").write_text(
        "import os\ndef mapper(line):\n"
        "    if int(line) == 120 and not os.path.exists('crashed'): open('crashed', 'w'); os.kill(os.getpid(), 9)\n"
        "    yield int(line), 1\ndef reducer(key, values): yield key, sum(values)"
    )
    report = run_to_dict(cluster, "job.py", input="in", replicas=1, waves=8)
    assert read_word_counts("out") == {str(number): 1 for number in range(1200)}
    assert len(report["warnings"]) == 1 and "trying that again" in report["warnings"][0]


@pytest.mark.parametrize(
    "job, options, expected_note",
    [
        ("wordcount", {"waves": 4}, "merged"),
        (Job(mapper=lambda line: [(0, 1)], combiner=max, reducer=lambda *_: []), {"waves": 4}, "combiner"),
        (EXAMPLES / "wordcount.py", {"waves": 4, "workers": 0}, "in the ranks"),
        (EXAMPLES / "wordcount.py", {"waves": "auto"}, "on one host"),
        (EXAMPLES / "wordcount.py", {"waves": 4, "replicas": 4}, "no values to send"),
        (EXAMPLES / "wordcount.py", {"waves": 4, "scheme": "auto"}, "no further replicas"),
    ],
)
def test_report_explains_a_single_wave(cluster, job, options, expected_note):
    Path("in").touch()
    report = run_to_dict(cluster, job, input="in", **options)
    assert len(report["waves"]) == 1 and expected_note in report["waves_note"]


def test_replicas_are_compared_before_a_wave_and_errors_name_their_task(cluster):
    Path("in").write_text("x\n" * 5000)
    with pytest.raises(JobError, match="not deterministic"):
        run_to_dict(cluster, Job(mapper=lambda line: [(0, os.getpid())], reducer=lambda *_: []), input="in", waves=3)
    with pytest.raises(JobError, match=r"(?s)while mapping.*ZeroDivisionError"):
        run_to_dict(cluster, Job(mapper=lambda line: [(0, 1 / 0)], reducer=lambda *_: []), input="in", waves=3)


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--waves 4", "--waves 12 --memory 1M --workers 1"])
def test_unreadable_replica_is_dropped_during_waves(texts, flags):
    expected = count_input_words(texts)
    Path("texts/b.txt.gz").write_bytes(gzip.compress(Path("texts/b.txt").read_bytes()))
    shutil.copytree("texts", "copies")
    os.truncate("copies/b.txt.gz", 1000)
    text = Path("p.yaml").read_text().replace("b.txt", "b.txt.gz")
    Path("p.yaml").write_text(text.replace("beta, root: texts", "beta, root: copies"))
    report = run_with_report(EXAMPLES / "wordcount.py", "--placement p.yaml", flags)
    assert read_word_counts("out") == expected and "going on without this replica" in report["warnings"][0]


@pytest.mark.slow
def test_values_of_earlier_waves_survive_node_loss(texts):
    Path("job.py").write_text(
        "import os, time\nfrom mpi4py import MPI\ndef mapper(line): return [(word, 1) for word in line.split()]\n"
        "def reducer(word, ones):\n"
        "    if (MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size) == (1, 3): os.kill(os.getppid(), 9); time.sleep(30)\n"
        "    yield word, sum(ones)\n"
    )
    single, several = (
        run_with_report(f"job.py --placement p.yaml --retries 1 --overwrite --waves {wave_count}")
        for wave_count in (1, 4)
    )
    assert read_word_counts("out") == count_input_words(texts) and len(single["waves"]) == 1
    assert several["recovery"]["bytes_kept"] >= single["recovery"]["bytes_kept"] > 0


@pytest.mark.parametrize("value", ["0", "1.5", "many", "257"])
def test_invalid_wave_count_is_rejected(texts, value):
    assert "--waves must be auto, or" in get_error_message("run wordcount --input texts --output out --waves", value)
