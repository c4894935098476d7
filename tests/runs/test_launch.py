"""Launching a run in various environments: batch schedulers, failing launchers, closed pipes and child processes."""

import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from helpers import (
    CDCMR,
    build_mpirun_prefix,
    count_input_words,
    get_error_message,
    read_directory_contents,
    read_word_counts,
    run_cdcmr,
    run_python,
    run_subprocess,
    run_with_report,
    split_arguments,
)

pytestmark = pytest.mark.mpi

WORDCOUNT = "run wordcount --placement p.yaml --output out"
SLURM = {"SLURM_JOBID": "1", "SLURM_JOB_ID": "1", "SLURM_NNODES": "1", "SLURM_NODELIST": "localhost"}
SLURM["SLURM_TASKS_PER_NODE"] = "2"
PTY = {"SLURM_PTY_PORT": "1", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "PMI_RANK": "0", "PMI_SIZE": "4"}


@pytest.mark.parametrize(
    "variables",
    [
        SLURM | PTY | {"PMI_FD": "99"},
        {"PBS_JOBID": "1", "PBS_ENVIRONMENT": "PBS_BATCH", "PBS_NODEFILE": "hosts"},
        {"LSB_JOBID": "1", "LSF_BINDIR": "none", "LSB_MCPU_HOSTS": "localhost 1"},
    ],
)
def test_plain_run_in_allocation_starts_own_ranks(variables):
    Path("hosts").write_text("localhost\n")
    Path("in").write_text("x\n")
    name = next(iter(variables))
    mapper = f"""'echo "${name} ${{PMI_SIZE:-no}} ${{OMPI_COMM_WORLD_SIZE:-no}} $PYTHONPATH"'"""
    report = run_with_report(
        "--input in --nodes 2 --reducer NONE --mapper", mapper, env=variables | {"PYTHONPATH": "mine"}
    )
    assert len(report["nodes"]) == 2 and read_directory_contents("out")["part-00000"] == b"1 no no mine\n"


@pytest.mark.skipif("CDCMR_MPIEXEC" in os.environ, reason="an option of MPICH's launcher")
def test_mpirun_with_pmi_port(texts):
    result = run_subprocess([*build_mpirun_prefix(3), "-pmi-port", CDCMR, *split_arguments(WORDCOUNT)])
    assert result.stdout.count("wordcount on 3 nodes") == 1 and read_word_counts("out") == count_input_words(texts)


def test_timeout_covers_hanging_mpiexec(texts):
    Path("stuck").write_text("#!/bin/sh\nexec sleep 100\n")
    Path("stuck").chmod(0o755)
    assert "while starting" in get_error_message(WORDCOUNT, "--timeout 1", status=1, env={"CDCMR_MPIEXEC": "./stuck"})


def test_failed_launch_is_retried(texts):
    Path("flaky").write_text(f'#!/bin/sh\nmkdir tried && exit 9\nexec {build_mpirun_prefix(1)[0]} "$@"\n')
    Path("flaky").chmod(0o755)
    assert "could not run the ranks" in get_error_message(WORDCOUNT, status=1, env={"CDCMR_MPIEXEC": "./flaky"})
    os.rmdir("tried")
    result = run_cdcmr(WORDCOUNT, "--retries 1", env={"CDCMR_MPIEXEC": "./flaky"})
    assert "they start again" in result.stderr and read_word_counts("out") == count_input_words(texts)


def test_nodes_start_if_mpiexec_changes_their_environment(texts):
    """Each process then executes itself again, which must not disconnect a client from the fork server."""
    Path("wrapper").write_text(f'#!/bin/sh\nunset PYTHONHASHSEED\nexec {build_mpirun_prefix(1)[0]} "$@"\n')
    Path("wrapper").chmod(0o755)
    run_cdcmr(WORDCOUNT, "--timeout 40", env={"CDCMR_MPIEXEC": "./wrapper"})
    assert read_word_counts("out") == count_input_words(texts)


def test_timeout_covers_missing_rank(texts):
    result = run_cdcmr(WORDCOUNT, "--timeout 1 : -n 1 sleep 100", ranks=2, status=None)
    assert result.returncode and "timed out after 1 s while starting" in result.stderr


@pytest.mark.parametrize("redirection", ["2>&1 | true", ">&- 2>&-"])
def test_closed_stdout_does_not_fail_job(texts, redirection):
    Path("job.py").write_text("def mapper(line): print(line); yield line, 1\ndef reducer(key, values): yield key, 1")
    command = f"set -o pipefail; {CDCMR} run job.py --placement p.yaml --output out --report r.json {redirection}"
    subprocess.run(["bash", "-c", command], check=True, timeout=60)
    assert Path("out/_SUCCESS").exists() and Path("r.json").exists()


POOL = """
import multiprocessing, typing, cdcmr
class Repeated(typing.NamedTuple):
    text: str
def repeat(text): return Repeated(text * int(cdcmr.context.params["times"]))
def mapper(line):
    for method in ("spawn", "forkserver"):
        with multiprocessing.get_context(method).Pool(1) as pool:
            repeated = pool.apply(repeat, [line])
        yield repeated.text, int(isinstance(repeated, Repeated))
def reducer(key, values): yield key, sum(values)
if __name__ == "__main__":
    with cdcmr.Cluster(1) as cluster:
        cluster.run("job.py", input="in", output="file", params={"times": "3"})
        cluster.run(cdcmr.Job(mapper=mapper, reducer=reducer), input="in", output="script", params={"times": "4"})
"""


def test_job_can_spawn_process_pool():
    Path("in").write_text("a\n")
    Path("job.py").write_text(POOL)
    run_with_report("job.py --input in --param times=2", ranks=2)
    run_python("job.py")
    assert [read_word_counts(directory) for directory in ("out", "file", "script")] == [
        {"aa": 2},
        {"aaa": 2},
        {"aaaa": 2},
    ]


def test_job_can_wait_for_pipe_reader_at_exit():
    """Python 3.12 itself does so, for the resource tracker of a pool."""
    Path("in").write_text("a\n")
    Path("job.py").write_text(
        "import atexit, subprocess\n"
        "atexit.register(subprocess.Popen('cat', stdin=subprocess.PIPE).communicate)\n"
        "def mapper(line): yield line, 1"
    )
    run_with_report("job.py --input in", ranks=2)
    assert read_word_counts("out") == {"a": 1}


@pytest.mark.parametrize("ranks", [None, 3])
def test_set_with_none_iterates_identically_on_all_ranks(texts, ranks):
    Path("job.py").write_text(
        "def mapper(line): yield 1, list({None, *line.split(), (None, 1)})\n"
        "def reducer(key, values): yield key, len(values)"
    )
    run_with_report("job.py --placement p.yaml", ranks=ranks)
    assert read_word_counts("out") == {"1": 1240}


def test_streaming_input_is_split_only_on_request():
    Path("in.csv").write_text("n\n" + "1\n" * 5000)
    flags = "--input in.csv --nodes 2 --replicas 1 -D mapreduce.job.reduces=1 --mapper 'tail -n +2' --reducer 'wc -l'"
    run_with_report(flags)
    assert list(read_directory_contents("out").values())[1:] == [b"5000\n"]
    run_with_report(flags, "--split 1k")
    assert read_directory_contents("out")["part-00000"] == b"4999\n"


def test_error_has_line_number_in_split_file():
    Path("in").write_text("1\n" * 4000 + "oops\n")
    Path("job.py").write_text("def mapper(line): yield 1, float(line.upper())\nreducer = print")
    assert "in, line 4001: 'oops'" in get_error_message(
        "run job.py --input in --nodes 2 --replicas 1 --output out", status=1
    )


def test_plan_exceeding_mpi_tag_limit_is_rejected(texts):
    Path("job.py").write_text(
        "from cdcmr.jobs.wordcount import *\nfrom cdcmr.transport import mpi\n"
        "mpi._get_max_tag = lambda: mpi.FIRST_STREAM_TAG + 3\n"
    )
    assert "MPI_TAG_UB" in get_error_message("run job.py --input texts --nodes 3 --replicas 1 --output out", status=1)
    assert not Path("out/_SUCCESS").exists()


@pytest.mark.slow
@pytest.mark.skipif("CDCMR_MPIEXEC" in os.environ, reason="options of MPICH's launcher")
def test_mpirun_exits_if_host_freezes_after_commit():
    """Each of the two addresses gets its own proxy of mpirun, as a host would."""
    Path("in").write_text("x\n")
    Path("job.py").write_text(
        "import atexit, os, psutil\nfrom mpi4py import MPI\ndef mapper(line): yield line, 1\n"
        "def reducer(key, ones): yield key, sum(ones)\n"
        "def freeze():\n"
        "    host = [*psutil.Process().parents()[:2], psutil.Process()]\n"
        "    print(*(member.pid for member in host), file=open('frozen', 'w'), flush=True)\n"
        "    for member in host: member.suspend()\n"
        "if MPI.COMM_WORLD.rank == 1: atexit.register(freeze)\n"
    )
    command = [*build_mpirun_prefix(2), *split_arguments("-launcher fork -hosts 127.0.0.1,127.0.0.2"), CDCMR]
    command += split_arguments("run job.py --input in --output out --node-timeout 2")
    with open("log", "w") as log:  # a pipe would stay open in the frozen processes
        try:
            status = subprocess.run(command, stdout=log, stderr=log, timeout=40).returncode
        finally:
            for pid in Path("frozen").read_text().split():
                with suppress(ProcessLookupError):
                    os.kill(int(pid), signal.SIGKILL)
    assert status and "the work is complete" in Path("log").read_text() and read_word_counts("out") == {"x": 1}
