"""A job's code in worker processes, and the effect of an abort on code that runs in the rank."""

import gzip
import json
import os
import re
import subprocess
from collections import Counter
from pathlib import Path

import psutil
import pytest
from helpers import (
    CDCMR,
    EXAMPLES,
    build_mpirun_prefix,
    count_input_words,
    get_error_message,
    read_directory_contents,
    read_word_counts,
    run_cdcmr,
    run_python,
    run_with_report,
    split_arguments,
    wait_for_path,
    wait_for_processes,
)

from cdcmr import Cluster, Job, JobError, tera

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

SUM_REDUCER = "def reducer(key, values): yield key, sum(values)"


def write_job(*lines):
    Path("job.py").write_text("\n".join(["import os, signal, time, pathlib", "from cdcmr import context", *lines]))


def write_numbers(count):
    Path("in").write_text("".join(f"{n}\n" for n in range(count)))


@pytest.fixture(scope="module")
def cluster():
    with Cluster(2) as cluster:
        yield cluster


@pytest.mark.parametrize(
    "name, options",
    [
        ("wordcount", {}),
        ("invindex", {"compress": "zstd", "memory": "1M"}),
        (EXAMPLES / "wordcount.py", {"output_format": "parquet", "functions": 5, "reducers": 2}),
        (Job(mapper=lambda line: [(line[:5], line)]), {"functions": 3}),
        (Job(mapper="cut -c 1-5", reducer="uniq -c"), {"split": "4k"}),
    ],
)
def test_workers_change_neither_the_output_nor_the_counters(cluster, texts, name, options):
    plain, with_workers = (
        cluster.run(name, input=texts, output=f"out{count}", replicas=1, workers=count, **options)
        for count in (None, 3)
    )
    assert (
        read_directory_contents("out3") == read_directory_contents("outNone")
        and with_workers.counters == plain.counters
    )
    assert [node["workers"] for report in (plain, with_workers) for node in report.to_dict()["nodes"]] == [0, 0, 3, 3]


def test_terasort_in_workers_with_sampling_and_spilling(cluster):
    tera.generate("data", 40_000, 1)
    cluster.run("terasort", input="data", output="plain", functions=4)
    report = cluster.run("terasort", input="data", output="out", functions=4, workers=2, memory="2M")
    assert read_directory_contents("out") == read_directory_contents("plain") and report.bytes["spilled"] > 0


def test_batches_of_small_tasks_keep_their_order_and_name_the_failed_file(cluster):
    Path("in").mkdir()
    for number in range(400):
        Path(f"in/{number:03}").write_text(f"{number}\n")
    write_job(
        "def map_file(file):",
        "    if file.name == context.params['bad']: raise ValueError('bad file')",
        "    return [b''.join(file.blocks(100))]",
        "def reduce_function(_, buffers): return list(buffers)",
    )
    options = {"input": "in", "output": "out", "functions": 1, "workers": 1}
    with pytest.raises(JobError, match=r"bad file\nwhile mapping 'in/003'"):
        cluster.run("job.py", params={"bad": "in/003"}, **options)
    cluster.run("job.py", params={"bad": ""}, **options)
    assert Path("out/part-00000").read_text().split() == list(map(str, range(400)))


def test_nodes_with_different_worker_counts_create_equal_tasks(texts):
    command = "run wordcount --placement p.yaml --memory 1M --output out --report report.json --workers"
    run_cdcmr(command, "3 : -n 1", Path(CDCMR), command, "0 : -n 1", Path(CDCMR), command, "auto", ranks=1)
    report = json.loads(Path("report.json").read_text())
    assert [node["workers"] for node in report["nodes"]][:2] == [3, 0] and report["replicas"] == 2
    assert read_word_counts("out") == count_input_words(texts)


def test_one_file_uses_all_workers_and_each_runs_setup():
    write_numbers(2000)
    write_job(
        "def setup(): global PID; PID = os.getpid()",
        "def mapper(line):",
        "    pathlib.Path(f'mapping.{PID}').touch()",
        "    while int(line) % 50 == 0 and len(list(pathlib.Path().glob('mapping.*'))) < 4: time.sleep(0.01)",
        "    yield 'lines', 1",
        SUM_REDUCER,
    )
    run_with_report("job.py --input in --nodes 1 --workers 4")
    assert read_word_counts("out") == {"lines": 2000} and len(list(Path().glob("mapping.*"))) == 4


def test_replicas_with_different_line_endings_are_not_split():
    for node, end in enumerate(["\n", "\r\n"]):
        Path(f"n{node}").mkdir()
        Path(f"n{node}/a").write_text("".join(f"{n % 7}{end}" for n in range(700)), newline="")
    Path("p.yaml").write_text("nodes: [{root: n0, files: [a]}, {root: n1, files: [a]}]")
    run_with_report("wordcount --placement p.yaml --workers 3")
    assert read_word_counts("out") == dict.fromkeys(map(str, range(7)), 100)


def test_auto_does_not_split_input_of_map_file():
    write_numbers(2000)
    write_job(
        "TEXT = True",
        "def map_file(file): return [b'a\\t1\\n']",
        "def reduce_function(_, buffers): return list(buffers)",
    )
    Path("p.yaml").write_text("nodes: [{files: [in]}]")
    run_with_report("job.py --placement p.yaml --scheme auto")
    assert read_word_counts("out") == {"a": 1}


@pytest.mark.parametrize("hook", ["setup", "mapper", "reducer"])
def test_worker_crash_retries_only_its_call(hook):
    write_numbers(500)
    write_job(
        "def die(hook):",
        f"    for name in 'ab' if hook == {hook!r} else '':",
        "        try: os.mkdir(name); os.kill(os.getpid(), signal.SIGKILL)",
        "        except FileExistsError: pass",
        "def setup(): die('setup')",
        "def mapper(line): context.count('lines'); line != '300' or die('mapper'); yield 'k', 1",
        "def reducer(key, values): context.count('keys'); die('reducer'); yield key, sum(values)",
    )
    report = run_with_report("job.py --input in --nodes 1 --workers 2")
    assert read_word_counts("out") == {"k": 500} and report["counters"] == {"keys": 1, "lines": 500}
    assert ["node0: a worker was killed by SIGKILL" in warning for warning in report["warnings"]] == [True] * 2


@pytest.mark.parametrize(
    "input_format, record", [("text", "in, line 1235: '1234'"), ("csv --header none", "in, line 1235: '1234'")]
)
def test_third_crash_reports_the_record(input_format, record):
    write_numbers(2000)
    write_job(
        "import ctypes",
        "def mapper(record):",
        "    if '1234' in str(record): print('attempt'); ctypes.string_at(0)",
        "    yield 'k', 1",
        SUM_REDUCER,
    )
    completed = run_cdcmr(f"run job.py --input in --format {input_format} --nodes 1 --workers 2 --output out", status=1)
    assert f"a worker was killed by SIGSEGV, in the last of 3 attempts, at {record}" in completed.stderr
    assert completed.stdout == "attempt\n" * 3 and not Path("out").exists()


def test_traceback_is_equal_with_and_without_workers():
    write_numbers(2000)
    write_job("def mapper(line): yield 1, 1 / (int(line) - 1500)", SUM_REDUCER)
    plain, from_worker = (
        get_error_message("run job.py --input in --nodes 1 --output out --workers", count, status=1) for count in (0, 2)
    )
    assert from_worker == plain and "in, line 1501" in plain


@pytest.mark.parametrize("ranks, killed", [(None, "rank"), (1, "rank"), (1, "supervisor")])
def test_no_worker_or_child_of_one_outlives_a_killed_rank(ranks, killed):
    write_numbers(2000)
    write_job(
        "import subprocess, ctypes",
        "def mapper(line):",
        "    child = subprocess.Popen(['sleep', '100'])",
        "    pathlib.Path('draft').write_text(f'{os.getpid()} {child.pid}'); os.rename('draft', 'pids')",
        "    ctypes.PyDLL(None).sleep(100)",
    )
    command = [
        *build_mpirun_prefix(ranks),
        CDCMR,
        *split_arguments("run job.py --input in --nodes 1 --workers 1 --output out"),
    ]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_for_path("pids")
    worker, child = (psutil.Process(int(pid)) for pid in Path("pids").read_text().split())
    supervisor = worker.parent()
    (rank,) = set(supervisor.children()) - {worker}
    {"rank": rank, "supervisor": supervisor}[killed].kill()
    assert process.wait(30) != 0
    assert not wait_for_processes([worker, child, rank, supervisor])


@pytest.mark.parametrize("flags", ["--workers 0", "--scheme auto"])
def test_job_may_use_alarms(flags):
    write_numbers(3)
    write_job(
        "def late(*_): raise TimeoutError",
        "def setup(): signal.signal(signal.SIGALRM, late)",
        "def mapper(line):",
        "    signal.setitimer(signal.ITIMER_REAL, 0.3 if line == '1' else 50)",
        "    try: time.sleep(100 if line == '1' else 0.3); yield 'in time', 1",
        "    except TimeoutError: yield 'late', 1",
        "    finally: signal.alarm(0)",
        SUM_REDUCER,
    )
    run_with_report("job.py --input in --nodes 2", flags)
    assert read_word_counts("out") == {"in time": 2, "late": 1}


@pytest.mark.parametrize(
    "catching_code",
    [
        "    try: time.sleep(100 * (line == '7'))\n    except: return",
        "    while line == '7':\n        try: time.sleep(100)\n        except: pass",
    ],
)
def test_abort_succeeds_although_job_catches_it(catching_code):
    write_numbers(20)
    write_job(
        "def mapper(line):", "    pathlib.Path(f'saw.{line}').touch()", catching_code, "    yield 'k', 1", SUM_REDUCER
    )
    assert "timed out after 3 s" in get_error_message(
        "run job.py --input in --nodes 1 --timeout 3 --output out", status=1
    )
    assert not Path("out").exists() and not Path("saw.8").exists()


def test_after_an_interruption_a_cluster_runs_jobs_in_a_fresh_process():
    write_numbers(1)
    write_job("import string", "def mapper(line): string.HALF_MADE = True; time.sleep(100)")
    with Cluster(1) as cluster:
        with pytest.raises(JobError, match="timed out"):
            cluster.run("job.py", input="in", output="out", timeout=3)
        write_job("import string", "def mapper(line): yield 'half made', int(hasattr(string, 'HALF_MADE'))")
        assert list(cluster.run("job.py", input="in", output="out").results()) == [("half made", "0")]


HOST_PROGRAM = """
import contextlib, io, os, threading, cdcmr, rates
from mpi4py import MPI
from dataclasses import dataclass

@dataclass
class Seen:
    in_rank: bool

RANK_PID, lock, rates.RATE = os.getpid(), threading.Lock(), 22
def mapper(line): print("mapping"); yield rates.RATE, Seen(os.getpid() == RANK_PID)
def locked(line):
    with lock: yield from mapper(line)
def reducer(key, values): yield key, values[0].in_rank
def broadcast(): MPI.COMM_WORLD.bcast(1)

for hooks in {"mapper": mapper}, {"mapper": locked}, {"mapper": mapper, "setup": broadcast}:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        job = cdcmr.Job(reducer=reducer, **hooks)
        report = cdcmr.run(job, input="in", output="out", overwrite=True, scheme="auto", comm=MPI.COMM_WORLD)
    print(*next(report.results()), printed.getvalue().strip())
"""


def test_host_program_job_runs_in_workers_or_falls_back_to_rank():
    write_numbers(1)
    Path("rates.py").write_text("RATE = 1")
    Path("host.py").write_text(HOST_PROGRAM)
    assert run_python("host.py", ranks=1).stdout.splitlines() == ["22 False mapping", *["22 True mapping"] * 2]


def test_chdir_in_job_does_not_affect_run_paths():
    Path("code").mkdir()
    Path("in").write_text("meant\n")
    Path("code/in").write_text("beside\n")
    write_job("os.chdir('code')", "def mapper(line): yield line + open('in').read().strip(), 1")
    for workers in (0, 1):
        run_with_report("job.py --input in --nodes 1 --workers", workers)
        assert read_word_counts("out") == {"meantbeside": 1}


@pytest.mark.parametrize("workers, ranks", [(0, None), (0, 1), (1, None)])
def test_job_process_runs_normal_interpreter_shutdown(texts, workers, ranks):
    write_job(
        "import atexit, gzip, tempfile, threading, typing",
        "class Remembered: pass",
        "typing.List[Remembered]  # a library's cache now refers to the job",
        "def after_the_main_thread(): threading.main_thread().join(); os.mkdir('thread')",
        "def setup():",
        "    global DIRECTORY, PACKED",
        "    DIRECTORY = tempfile.TemporaryDirectory(prefix='temporary', dir='.')",
        "    PACKED, Remembered.log = gzip.open('log.gz', 'wt'), open('log', 'w')",
        "    atexit.register(Remembered.log.write, 'end'), atexit.register(PACKED.close)",
        "    threading.Thread(target=after_the_main_thread).start()",
        "def mapper(line): Remembered.log.write('x'); PACKED.write('x')",
    )
    run_with_report("job.py --input texts --nodes 1 --workers", workers, ranks=ranks)
    assert Path("thread").exists() and not list(Path().glob("temporary*"))
    assert Path("log").read_text() == "x" * 1240 + "end"
    assert gzip.decompress(Path("log.gz").read_bytes()) == b"x" * 1240


def test_worker_finalizes_globals_of_job(texts):
    write_job(
        "import tempfile",
        "def setup():",
        "    global FILE",
        "    FILE = tempfile.NamedTemporaryFile(prefix='job-', dir='.')",
        "def mapper(line): pass",
    )
    run_with_report("job.py --input texts --nodes 1 --workers 1")
    assert not list(Path().glob("job-*"))


@pytest.mark.parametrize("workers", [0, 1])
def test_open_files_of_a_job_built_in_python_are_flushed(texts, workers):
    class Logs:
        pass

    def setup():
        Logs.lines = open("log", "a")  # noqa: SIM115

    def mapper(line):
        Logs.lines.write("x")

    with Cluster(1) as cluster:
        for _ in range(2):
            cluster.run(Job(mapper=mapper, setup=setup), input="texts", output="out", overwrite=True, workers=workers)
    assert Path("log").read_text() == "x" * 2 * 1240


@pytest.mark.parametrize("workers", [0, 1])
def test_job_that_does_not_exit_is_killed_with_a_warning(workers):
    write_numbers(1)
    write_job("import atexit", "def mapper(line): atexit.register(time.sleep, 1000); yield 'k', 1")
    completed = run_cdcmr("run job.py --input in --nodes 1 --output out --quiet --workers", workers)
    assert "had not exited 10 s after its work" in completed.stderr and read_word_counts("out") == {"k": 1}


@pytest.mark.parametrize("workers, ranks", [(0, None), (0, 1), (1, None)])
def test_job_may_close_its_standard_output(workers, ranks):
    write_numbers(2)
    write_job("import sys", "def mapper(line):", "    with sys.stdout as out: print('saw', line, file=out)")
    completed = run_cdcmr("run job.py --input in --nodes 1 --output out --workers", workers, ranks=ranks)
    assert completed.stdout.count("saw ") == 2 and "load" in completed.stdout and "Traceback" not in completed.stderr


@pytest.mark.parametrize("workers", [0, 1])
def test_later_jobs_can_print_after_one_has_reopened_its_standard_output(workers, capfd):
    write_numbers(1)
    with Cluster(1) as cluster:
        for statement in ["sys.stdout = os.fdopen(sys.stdout.fileno(), 'w', 1)", "", ""] * 2:
            write_job("import sys", statement, "def mapper(line): print('printed')")
            cluster.run("job.py", input="in", output="out", overwrite=True, workers=workers)
    assert capfd.readouterr().out.count("printed") == 6


def test_unclosed_process_pool_exits_without_error():
    write_numbers(1)
    write_job(
        "from concurrent.futures import ProcessPoolExecutor",
        "POOL = ProcessPoolExecutor(1)",
        "def mapper(line): yield 'k', POOL.submit(abs, -1).result()",
    )
    assert "Exception" not in run_cdcmr("run job.py --input in --nodes 1 --output out").stderr


def test_signal_does_not_truncate_unbuffered_output():
    write_numbers(1)
    write_job(
        "def mapper(line):",
        "    signal.signal(signal.SIGALRM, lambda *_: None); signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)",
        "    print('y' * 5_000_000); signal.setitimer(signal.ITIMER_REAL, 0)",
    )
    completed = run_cdcmr("run job.py --input in --nodes 1 --output out --quiet", env={"PYTHONUNBUFFERED": "1"})
    assert len(completed.stdout) == 5_000_001


@pytest.mark.parametrize("workers", [0, 1])
def test_unpicklable_prepare_result_is_reported(workers):
    write_numbers(1)
    write_job("def sample(file): return 1", "def prepare(samples): return lambda: 1", "def mapper(line): yield 'k', 1")
    message = get_error_message("run job.py --input in --nodes 2 --output out --workers", workers, status=1)
    assert "must be picklable" in message and "Traceback" not in message


def test_holders_of_the_same_files_share_the_sampling():
    for name in "ab":
        Path(name).write_text("x\n")
    Path("p.yaml").write_text("nodes: [{files: [a, b], reduces: [0]}, {files: [a, b], reduces: [1]}]")
    write_job(
        "import os",
        "def sample(file): return os.getpid()",
        "def prepare(samples): assert len(set(samples)) == 2",
        "def mapper(line): yield 'k', 1",
    )
    run_cdcmr("run job.py --placement p.yaml --output out")


def test_verbose_lines_have_their_time_and_node(texts):
    Path("n.yaml").write_text("up: 1kbit")
    completed = run_cdcmr(
        "run wordcount --placement p.yaml --scheme auto --network n.yaml --output out --verbose --quiet"
    )
    lines = [
        re.fullmatch(r"\d\d:\d\d:\d\d\.\d{3} (\w+) (cdcmr\S+): .+", line) for line in completed.stderr.splitlines()
    ]
    assert all(lines) and Counter(line[1] for line in lines).keys() >= {"alpha", "beta", "gamma"}
    assert all(text in completed.stderr for text in ("Map task 0 is submitted", "auto chose", "through relays"))
    assert run_cdcmr("run wordcount --placement p.yaml --output quiet --quiet").stderr == ""


@pytest.mark.parametrize("value", ["-1", "1.5", "many", "99999"])
def test_invalid_worker_count_is_rejected(texts, value):
    assert "--workers must be auto, or" in get_error_message(
        "run wordcount --input texts --output out", f"--workers={value}"
    )
    assert not os.path.exists("out")


def test_retry_gets_unmodified_buffers():
    write_numbers(1)
    write_job(
        "def map_file(file): return [b'a\\t1\\n']",
        "def reduce_function(function, buffers):",
        "    buffers[0][2] += 1",
        "    if not os.path.exists('died'): os.mkdir('died'); os._exit(1)",
        "    return buffers[0]",
    )
    run_with_report("job.py --input in --nodes 1 --workers 1")
    assert read_word_counts("out") == {"a": 2}


SETTINGS = """
import os
RATE, OPTIONS, PID = 1, None, 0
PID = os.getpid()
def mapper(line): yield from {"rate": RATE, "option": OPTIONS.size, "own": int(PID == os.getpid())}.items()
"""


def test_caller_module_settings_reach_ranks_except_process_id():
    write_numbers(1)
    Path("rates.py").write_text(SETTINGS)
    Path("caller.py").write_text(
        "import cdcmr, rates\nclass Options: size = 3\nrates.RATE, rates.OPTIONS = 22, Options()\n"
        "cdcmr.run(rates, input='in', output='out', nodes=1)"
    )
    assert "warning" not in run_python("caller.py").stderr
    assert read_word_counts("out") == {"rate": 22, "option": 3, "own": 1}


def test_worker_that_dies_between_two_initializing_calls_is_replaced():
    """Rank 1 is slow to load the job, so the worker of rank 0 is idle when its timer kills it."""
    Path("in").write_text("a\nb\n")
    Path("job.py").write_text(
        "import os, threading, time\nfrom mpi4py import MPI\n"
        "if MPI.COMM_WORLD.rank == 1: time.sleep(1)\n"
        "elif not os.path.exists('killed'): open('killed', 'w'); threading.Timer(0.2, os._exit, [1]).start()\n"
        "def mapper(line): yield line, 1\ndef reducer(key, values): yield key, sum(values)"
    )
    run_with_report("job.py --input in --nodes 2 --workers 1 --timeout 20")
    assert read_word_counts("out") == {"a": 1, "b": 1}
