"""Nodes that crash, freeze or are only busy, and runs that continue or resume without them."""

import os
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest
from helpers import (
    CDCMR,
    PROGRAMS,
    count_input_words,
    get_error_message,
    read_directory_contents,
    read_word_counts,
    run_cdcmr,
    run_with_report,
    split_arguments,
    wait_for_path,
    wait_for_processes,
)

from cdcmr import Cluster, Job, tera

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

PHASES = ["start", "map", "plan", "shuffle", "reduce", "commit"]
FAULTY = PROGRAMS / "faulty.py"


@pytest.fixture(autouse=True)
def private_temp_directory(texts, monkeypatch, tmp_path_factory):
    directory = tmp_path_factory.mktemp("t")
    monkeypatch.setenv("TMPDIR", str(directory))
    monkeypatch.setattr(tempfile, "tempdir", None)
    yield
    assert not list(directory.glob("cdcmr*"))


def build_fault_flags(fault, phase, rank=1, input_flags="--placement p.yaml"):
    return split_arguments(
        FAULTY, input_flags, f"--param fault={fault} --param phase={phase} --param rank={rank} --param once=1"
    )


def read_parts(directory="out"):
    return {name: data for name, data in read_directory_contents(directory).items() if name != "_SUCCESS"}


@pytest.mark.parametrize(
    "fault, phase, rank",
    [("kill-all", "start", 0), ("stop", "map", 0), ("kill", "plan", 2), ("stop", "shuffle", 1), ("kill", "commit", 0)],
)
def test_remaining_nodes_continue_after_a_loss_in_any_phase(texts, fault, phase, rank):
    report = run_with_report(*build_fault_flags(fault, phase, rank), "--retries 1 --node-timeout 5")
    assert read_word_counts("out") == count_input_words(texts) and len(read_directory_contents("out")) == 4
    (lost,) = report["recovery"]["lost"]
    assert (lost["node"], lost["phase"]) == (["alpha", "beta", "gamma"][rank], phase)
    assert report["counters"] == {"lines": 1240} and report["recovery"]["tasks_mapped_again"] == 0
    if phase not in ("start", "map"):
        assert (report["recovery"]["tasks_kept"], report["recovery"]["tasks_mapped"]) == (4, 0)
    assert report["recovery"]["parts_kept"] == (2 if phase == "commit" else 0)


def test_one_replica_is_enough_where_all_nodes_see_the_input(texts):
    report = run_with_report(
        *build_fault_flags("kill", "reduce", input_flags="--input texts --nodes 3 --replicas 1"), "--retries 1"
    )
    assert read_word_counts("out") == count_input_words(texts) and report["counters"] == {"lines": 1240}
    assert report["recovery"]["tasks_kept"] == 2 and report["recovery"]["tasks_mapped"] == 1


def test_a_file_with_no_live_replica_is_named():
    Path("p.yaml").write_text(Path("p.yaml").read_text().replace("[a.txt, b.txt]", "[a.txt]"))
    assert "no replica of 'b.txt' is left" in get_error_message(
        "run", *build_fault_flags("kill", "map"), "--retries 1 --output out"
    )
    assert not Path("out").exists()


def test_a_further_loss_during_the_recovery():
    tera.generate("data", 20_000, 2)
    Path("job.py").write_text(
        "import os, signal\nfrom mpi4py import MPI\nfrom cdcmr.jobs.terasort import *\nsort = reduce_function\n"
        "def die(size):\n"
        "    if (MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size) == (1, size): os.kill(os.getpid(), signal.SIGKILL)\n"
        "def setup(): die(4)\n"
        "def reduce_function(function, buffers): die(5); return sort(function, buffers)\n"
    )
    flags = "--input data --nodes 5 --replicas 3"
    expected = run_with_report("terasort", flags)["output_digest"]
    report = run_with_report("job.py", flags, "--retries 2")
    assert report["output_digest"] == expected and len(report["recovery"]["lost"]) == 2


def test_a_cluster_continues_after_a_loss_and_restarts_the_node(texts):
    def mapper(line):
        if line.startswith("die") and not os.path.exists("died"):
            os.mkdir("died")
            os._exit(1)
        yield "lines", 1

    Path("in").write_text("a\n" * 3000 + "die\n")
    job = Job(mapper=mapper, reducer=lambda key, ones: [(key, sum(ones))])
    with Cluster(3) as cluster:
        for nodes in (2, 3):
            report = cluster.run(job, input="in", output="out", replicas=1, retries=1, overwrite=True)
            assert list(report.results(value=int)) == [("lines", 3001)] and len(report.to_dict()["nodes"]) == nodes


@pytest.mark.parametrize("fault, rank, message", [("stop", 0, "is frozen"), ("kill", 2, "was killed by SIGKILL")])
def test_a_lost_node_is_named_under_mpirun(fault, rank, message):
    process = run_cdcmr(
        "run", *build_fault_flags(fault, "shuffle", rank), "--output out --node-timeout 4", ranks=3, status=None
    )
    name = ["alpha", "beta", "gamma"][rank]
    assert process.returncode and f"cdcmr: error: {name} (rank {rank}) {message}" in process.stderr
    assert not Path("out/_SUCCESS").exists()


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_node_that_freezes_after_the_commit_is_named(texts, ranks):
    Path("job.py").write_text(
        "import atexit, os, signal\nfrom mpi4py import MPI\nfrom cdcmr.jobs.wordcount import *\n"
        "if MPI.COMM_WORLD.rank: atexit.register(os.kill, os.getpid(), signal.SIGSTOP)\n"
    )
    process = run_cdcmr("run job.py --input texts --output out --nodes 2 --node-timeout 3", ranks=ranks, status=None)
    assert "node1 (rank 1) is frozen" in process.stderr and "its result is in place" in process.stderr
    assert bool(process.returncode) == bool(ranks) and read_word_counts("out") == count_input_words(texts)


def test_a_node_inside_one_long_call_into_c_is_not_reported_as_failed(texts):
    run_with_report(*build_fault_flags("busy", "map"), "--param seconds=8 --node-timeout 6", ranks=3)
    assert read_word_counts("out") == count_input_words(texts)


def interrupt_at_commit(*flags):
    """Run under mpirun until the commit, at which one rank fails. Return the flags that resume the run."""
    command = [*build_fault_flags("raise", "commit", rank=0), "--checkpoint state", *flags]
    assert "planted fault" in get_error_message("run", *command, "--output out", ranks=3, status=1)
    return command


@pytest.mark.parametrize("flags", ["", "--scheme auto --workers 0 --compress zstd --output-format parquet"])
def test_a_checkpoint_resumes_with_all_its_work_and_is_then_removed(flags):
    run_with_report(*build_fault_flags("raise", "never"), flags)
    expected = read_parts()
    command = interrupt_at_commit(flags + " --overwrite")
    assert {stat.S_IMODE(directory.stat().st_mode) for directory in Path("state").iterdir()} == {0o700}
    Path("state/_cdcmr-node0/notes").write_text("mine")
    report = run_with_report(*command, ranks=3)
    assert read_parts() == expected and report["counters"] == {"lines": 1240} and not report["warnings"]
    assert [report["recovery"][name] for name in ("tasks_mapped", "bytes_received", "parts_reduced")] == [0, 0, 0]
    assert [path.name for path in Path("state").rglob("*") if path.is_file()] == ["notes"]


def test_a_checkpoint_resumes_on_fewer_ranks(texts):
    command = [*build_fault_flags("raise", "reduce", input_flags="--input texts"), "--checkpoint state"]
    get_error_message("run", *command, "--output out", ranks=3, status=1)
    report = run_with_report(*command, "--exclude node1", ranks=2)
    assert read_word_counts("out") == count_input_words(texts) and len(read_parts()) == 3 and not Path("state").exists()
    assert report["recovery"]["lost"][0]["node"] == "node1" and report["recovery"]["tasks_mapped"] == 0


def corrupt_byte(path, fraction):
    data = bytearray(Path(path).read_bytes())
    data[int(fraction * len(data))] ^= 1
    Path(path).write_bytes(data)


def test_corrupt_or_stale_work_is_recomputed(texts):
    command = interrupt_at_commit()
    corrupt_byte("state/_cdcmr-node0/values", 0.1)
    corrupt_byte("state/_cdcmr-node1/journal", 0.5)
    os.truncate("state/_cdcmr-node2/values", 1000)
    corrupt_byte("state/_cdcmr-node2/part-00002", 0.5)
    original_status = (texts / "c.txt").stat()
    (texts / "c.txt").write_text((texts / "c.txt").read_text().replace("word1", "word2"))
    os.utime(texts / "c.txt", ns=(original_status.st_atime_ns, original_status.st_mtime_ns))
    warnings = "\n".join(run_with_report(*command, ranks=3)["warnings"])
    assert read_word_counts("out") == count_input_words(texts)
    assert all(
        text in warnings for text in ("do not match their digests", "journal are corrupt", "'c.txt' has changed")
    )


def test_the_checkpoint_of_other_code_is_not_used(texts):
    shutil.copy(FAULTY, "job.py")
    Path("helper.py").write_text("WEIGHT = 1")
    with open("job.py", "a") as job:
        job.write("def reducer(word, values):\n    import helper\n    yield word, helper.WEIGHT * len(values)\n")
    command = ["job.py", *build_fault_flags("raise", "commit", rank=0)[1:], "--checkpoint state"]
    get_error_message("run", *command, "--output out", status=1)
    Path("helper.py").write_text("WEIGHT = 20")
    assert "other job code" in run_with_report(*command)["warnings"][0]
    assert read_word_counts("out") == {word: 20 * count for word, count in count_input_words(texts).items()}


def test_the_checkpoint_of_an_edited_module_from_another_directory_is_not_used():
    Path("in").write_text("x\n")
    os.makedirs("jobs"), os.makedirs("library")
    Path("jobs/job.py").write_text(
        "import os, sys\nsys.path.append(os.path.abspath('library'))\nimport vocabulary\n"
        "def mapper(line): yield vocabulary.WORD, 1\n"
        "def reducer(word, ones): os.stat('ready'); yield word, sum(ones)\n"
    )
    command = "jobs/job.py --input in --nodes 1 --checkpoint state"
    Path("library/vocabulary.py").write_text("WORD = 'old'")
    assert "ready" in get_error_message("run", command, "--output out", status=1)
    Path("library/vocabulary.py").write_text("WORD = 'new'")
    Path("ready").touch()
    assert "other job code" in run_with_report(command)["warnings"][0] and read_word_counts("out") == {"new": 1}


def test_a_resumed_run_does_not_replace_the_result_of_another(texts):
    command = ["run", *build_fault_flags("raise", "commit", rank=0), "--checkpoint state --output out"]
    assert "planted fault" in get_error_message(*command, status=1)
    run_cdcmr("run wordcount --input texts/c.txt --output out")
    other_output = read_directory_contents("out")
    assert "is not empty" in get_error_message(*command) and read_directory_contents("out") == other_output


def test_a_resumed_run_replaces_what_it_has_committed_itself(texts):
    command = ["run", *build_fault_flags("raise", "commit", rank=0), "--checkpoint state --output out"]
    assert "planted fault" in get_error_message(*command, status=1)
    run_cdcmr("run wordcount --placement p.yaml --output out")  # the same parts, as if the commit had completed
    run_cdcmr(*command)
    assert read_word_counts("out") == count_input_words(texts) and not Path("state").exists()


def test_a_lost_node_is_named_by_the_rank_that_exclude_takes():
    message = get_error_message(
        "run", *build_fault_flags("kill", "map", 2, "--input texts --nodes 4"), "--exclude 0 --output out", status=1
    )
    assert "node3 (rank 3) was killed" in message


def test_a_checkpoint_that_other_users_can_write_is_refused():
    Path("state/_cdcmr-node1").mkdir(parents=True)
    Path("state/_cdcmr-node1").chmod(0o777)
    assert "other users must have no permissions" in get_error_message(
        "run wordcount --placement p.yaml --checkpoint state --output out"
    )


@pytest.mark.parametrize("scheme, reducers", [("joint", 1), ("fsct", 2)])
def test_an_interrupted_shuffle_is_not_sent_again(scheme, reducers):
    tera.generate("data", 100_000, 1)
    Path("job.py").write_text(
        "import os\nfrom cdcmr.jobs.terasort import *\nfrom cdcmr.shuffle.executor import Executor\n"
        "def advance(self, advance=Executor.advance):\n"
        "    if self.finished_bytes > 0.7 * self.total_bytes and not os.path.exists('resumed'): raise KeyError\n"
        "    return advance(self)\n"
        "Executor.advance = advance\n"
    )
    flags = f"--input data --nodes 4 --replicas 2 --reducers {reducers} --scheme {scheme} --link-rate 40mbit"
    baseline = run_with_report("terasort", flags)
    get_error_message("run job.py", flags, "--checkpoint state --output out --overwrite", status=1)
    Path("resumed").touch()
    report = run_with_report("job.py", flags, "--checkpoint state")
    restored, resent = report["recovery"]["bytes_kept"], report["recovery"]["bytes_received"]
    required_bytes = 10**7 * reducers / 2
    assert (
        report["output_digest"] == baseline["output_digest"]
        and restored > 0
        and resent < baseline["bytes"]["delivered"]
    )
    assert report["uncoded_load"] < baseline["uncoded_load"] and (
        reducers > 1 or restored + resent == pytest.approx(required_bytes, 0.02)
    )


def test_a_hosts_file_may_list_this_host(texts):
    Path("hosts").write_bytes(b"\xef\xbb\xbf# mine\r\nlocalhost:4\r\n\r\nlocalhost slots=2\r\n")
    assert len(run_with_report("wordcount --input texts --hosts hosts")["nodes"]) == 2 and read_word_counts(
        "out"
    ) == count_input_words(texts)
    assert "has 3 nodes, but --hosts lists 2" in get_error_message(
        "run wordcount --placement p.yaml --hosts hosts --output x"
    )
    assert "leave out either" in get_error_message("run wordcount --input texts --hosts hosts --output x", ranks=2)


@pytest.mark.parametrize(
    "text, message",
    [
        ("a\n-oProxyCommand=x\n", "line 2: '-oProxyCommand=x' is not a host"),
        ("me@a", "set the user in"),
        ("a,b", "one name or IPv4 address on each line"),
        ("a\nb\na", "put its lines together"),
        ("# none", "the number of hosts must be from 1"),
    ],
)
def test_a_bad_hosts_file_is_refused(text, message):
    Path("hosts").write_text(text)
    assert message in get_error_message("run wordcount --input texts --hosts hosts --output out")


def test_the_first_node_to_die_is_named_although_the_driver_polls_late():
    Path("job.py").write_text(
        "import os, psutil, signal, time\nfrom mpi4py import MPI\n"
        "def mapper(line):\n"
        "    if MPI.COMM_WORLD.rank == 2:\n"
        "        launcher = next(parent for parent in psutil.Process().parents() if 'run' in parent.cmdline())\n"
        "        launcher.suspend(); print(os.getpid(), file=open('pid', 'w'), flush=True); os.rename('pid', 'ready')\n"
        "        while not os.path.exists('go'): time.sleep(0.01)\n"
        "        os.kill(os.getpid(), signal.SIGKILL)\n"
        "    time.sleep(100)\n"
    )
    process = psutil.Popen(
        [CDCMR, *split_arguments("run job.py --placement p.yaml --output out")], stderr=subprocess.PIPE, text=True
    )
    try:
        wait_for_path("ready")
        dying = psutil.Process(int(Path("ready").read_text()))
        Path("go").touch()
        assert not wait_for_processes([dying])
    finally:
        process.resume()
    assert "error: gamma (rank 2) " in process.communicate(timeout=30)[1]


def test_the_checkpoint_of_an_edited_streaming_script_is_not_used():
    Path("in").write_text("x\n")
    Path("m.py").write_text("import helper; print(helper.WORD)")
    command = ["--input in --nodes 2 --checkpoint state{rank} --mapper", f"'{sys.executable} m.py|cat'"]
    command += ["--reducer 'test -e second && cat'"]
    Path("helper.py").write_text("WORD = 'old\t1'")
    get_error_message("run", *command, "--output out", status=1)
    assert Path("state1/_cdcmr-node1").is_dir()
    Path("helper.py").write_text("WORD = 'newer\t1'")
    Path("second").touch()
    run_with_report(*command)
    assert read_word_counts("out") == {"newer": 1} and not list(Path().glob("state*"))
