"""Every process has an owner, which enforces its deadline, reports its outcome correctly, and cleans up after it."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import psutil
import pytest
from helpers import (
    CDCMR,
    get_error_message,
    read_word_counts,
    run_cdcmr,
    run_subprocess,
    run_with_report,
    split_arguments,
    wait_for_path,
    wait_for_processes,
)

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

RUN = "run job.py --input in --output out --quiet"
BLOCK_IN_C = "signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals()); ctypes.PyDLL(None).sleep(100)"


def write_job(*lines):
    Path("in").write_text("x\n")
    Path("job.py").write_text("\n".join(["import atexit, ctypes, os, resource, signal, subprocess, sys, time", *lines]))


def start_command(*arguments):
    return psutil.Popen(
        [CDCMR, *split_arguments(*arguments)],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # tests in a shell's background ignore it
    )


def test_write_failure_on_all_ranks_is_reported_and_keeps_checkpoint():
    write_job(
        "def mapper(line): yield line * 999, 1",
        "def reducer(key, values): resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); yield key, 1",
    )
    assert "File too large" in get_error_message(RUN, "--nodes 2 --checkpoint state --retries 1", status=1)
    assert len(list(Path("state").glob("*/journal"))) == 2


@pytest.mark.parametrize("ranks", [None, 2])
def test_timeout_kills_ranks_blocked_in_c(ranks):
    write_job(f"def setup(): {BLOCK_IN_C}", "def mapper(line): pass")
    result = run_cdcmr(RUN, "--nodes 2 --timeout 5", ranks=ranks, status=None)
    assert result.returncode and result.stderr.count("cdcmr: error: timed out after 5 s") == 1


def test_retries_share_one_deadline():
    """The first attempt ends after half of the time, so the second cannot have the two thirds that it would need."""
    write_job(
        "from mpi4py import MPI",
        "def setup():",
        "    if MPI.COMM_WORLD.size == 2: time.sleep(3); MPI.COMM_WORLD.rank and os._exit(9)",
        "    time.sleep(4)",
        "def mapper(line): yield line, 1",
    )
    assert "timed out after 6 s" in get_error_message(RUN, "--nodes 2 --retries 1 --timeout 6", status=1)


def test_frozen_worker_is_replaced():
    write_job(
        "def mapper(line):",
        "    if not os.path.exists('once'): os.mkdir('once'); os.kill(os.getpid(), signal.SIGSTOP)",
        "    yield line, 1",
    )
    (warning,) = run_with_report("job.py --input in --nodes 1 --workers 1 --node-timeout 3")["warnings"]
    assert "a worker was frozen" in warning and read_word_counts("out") == {"x": 1}


def test_second_interrupt_leaves_no_process():
    write_job(
        "def mapper(line):",
        "    subprocess.Popen(['sleep', '100'], start_new_session=True)",
        f"    os.mkdir('stuck'); {BLOCK_IN_C}",
    )
    command = start_command(RUN, "--nodes 1")
    wait_for_path("stuck")
    processes = command.children(recursive=True)
    while command.poll() is None and wait_for_processes([command], seconds=0.3):
        command.send_signal(signal.SIGINT)
    assert "interrupted" in command.communicate()[1] and not wait_for_processes(processes, seconds=5)


def start_waiting_job(flags):
    """Return the command, and the process that is inside the mapper."""
    write_job(
        "def mapper(line): os.symlink('.', f'pid-{os.getpid()}'); os.makedirs('busy', exist_ok=True); time.sleep(100)"
    )
    command = start_command(RUN, "--replicas 1", flags)
    wait_for_path("busy")
    return command, psutil.Process(int(next(Path().glob("pid-*")).name.removeprefix("pid-")))


def test_sighup_to_all_processes_leaves_no_file():
    Path("scratch").mkdir()
    command, _ = start_waiting_job("--nodes 1 --retries 1 --scratch scratch")
    processes = [
        member for member in [command, *command.children(recursive=True)] if member.name().startswith(("py", "cdcmr"))
    ]
    for process in processes:
        process.send_signal(signal.SIGHUP)
    command.communicate(timeout=60)
    assert not wait_for_processes(processes, seconds=30) and not os.listdir("scratch") and not os.path.exists("out")


@pytest.mark.parametrize("signal_number", [signal.SIGTERM, signal.SIGINT])
def test_signal_to_worker_first_is_reported_as_interrupt(signal_number):
    command, worker = start_waiting_job("--nodes 1 --workers 1")
    supervisor = worker.parent()
    worker.send_signal(signal_number)
    wait_for_processes([worker], seconds=0.05)
    supervisor.send_signal(signal_number)
    assert command.communicate(timeout=60)[1] == "cdcmr: error: interrupted in the map phase\n"


@pytest.mark.skipif("CDCMR_MPIEXEC" in os.environ, reason="Open MPI's ranks do not die with their launcher at once")
def test_killed_mpiexec_is_reported():
    command, _ = start_waiting_job("--nodes 1")
    command.children()[0].kill()
    assert "after mpiexec was killed by SIGKILL" in command.communicate(timeout=60)[1]


@pytest.mark.parametrize(("signal_number", "cause"), [(signal.SIGKILL, "node"), (signal.SIGTERM, "interrupted")])
def test_signal_to_fork_server_ends_all_nodes(signal_number, cause):
    command, rank = start_waiting_job("--nodes 2")
    processes = command.children(recursive=True)
    assert rank.name() == rank.parent().name() and rank.name() in ("cdcmr-rank-0", "cdcmr-rank-1")
    rank.parent().parent().send_signal(signal_number)
    assert cause in command.communicate(timeout=60)[1] and not wait_for_processes(processes, seconds=5)


def test_only_dead_rank_is_reported_under_mpirun():
    write_job("def mapper(line): os.kill(os.getpid(), signal.SIGKILL)")
    stderr = run_cdcmr(RUN, "--replicas 1", ranks=3, status=None).stderr
    assert stderr.count("was killed by SIGKILL") == 1 and "MPI_ABORT" not in stderr.upper()


def test_signal_after_commit_reports_complete_result():
    write_job("def mapper(line): atexit.register(lambda: (os.mkdir('exiting'), time.sleep(100))); yield line, 1")
    command = start_command(RUN, "--nodes 1")
    wait_for_path("exiting")
    command.terminate()
    assert "interrupted; the work is complete" in command.communicate(timeout=60)[1] and read_word_counts("out") == {
        "x": 1
    }


@pytest.mark.parametrize("workers", [0, 1])
def test_child_processes_inherit_no_rank_state(workers):
    write_job(
        "import multiprocessing",
        "if 'PMI_RANK' in os.environ: os.register_at_fork(before=lambda: FORKING or os.abort())",
        "FORKING = False",
        "def mapper(line):",
        "    global FORKING; FORKING = True",
        "    child = multiprocessing.get_context('fork').Process(target=time.sleep, args=[100])",
        "    child.start(); child.terminate(); child.join(); FORKING = False",
        "    yield 'ended by', -child.exitcode",
        "    yield 'variables', subprocess.check_output('env').count(b'\\nPMI')",
        "    try: os.wait()",
        "    except ChildProcessError: yield 'further children', 0",
    )
    run_cdcmr(RUN, "--replicas 1 --workers", workers, ranks=2)
    assert read_word_counts("out") == {"ended by": signal.SIGTERM, "variables": 0, "further children": 0}


def test_out_of_memory_is_reported():
    write_job(
        "import psutil; CACHE = []",
        "def mapper(line):",
        "    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (50 << 20),) * 2)",
        "    while True: CACHE.append(str(len(CACHE)) * 300)",
    )
    assert "ran out of memory" in get_error_message(RUN, "--nodes 1", status=1)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_full_stdout_is_reported():
    write_job("def mapper(line): yield line, 1")
    result = run_subprocess(["sh", "-c", f"{CDCMR} run job.py --input in --nodes 1 --output out >/dev/full"], status=1)
    assert "cannot write to standard output: No space left on device; the work is complete" in result.stderr


@pytest.mark.skipif("CDCMR_MPIEXEC" in os.environ, reason="Open MPI does without shared memory")
def test_full_shared_memory_is_reported_and_cleaned_up():
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"]).returncode:
        pytest.skip("a private /dev/shm needs root")
    write_job("def mapper(line): yield line, 1")
    script = f"mount -t tmpfs -o size=64k none /dev/shm && {CDCMR} {RUN} --nodes 3; ls /dev/shm"
    result = run_subprocess(["unshare", "-m", "sh", "-c", script])
    assert "/dev/shm is full" in result.stderr and not result.stdout
