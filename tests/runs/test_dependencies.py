"""A resumed run keeps its work if, and only if, all that the job has read is unchanged."""

import os
import shutil
import sqlite3
import stat
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import ROOT, get_error_message, read_word_counts, run_with_report

from cdcmr import Cluster, Job, JobError

pytestmark = pytest.mark.mpi

JOB = """
import functools, glob, os, pathlib, subprocess, tempfile
{definitions}
def get_rate(): return int({expression})
def mapper(line): yield "total", int(line) * get_rate()
def reducer(key, values):
    if os.path.exists("broken"): raise OSError("planted fault")
    yield key, sum(values)
"""
# The job's definitions, and an expression that gives the argument of `set_rate`.
READERS = {
    "file": ("", "open('rate').read()"),
    "file at import": ("RATE = pathlib.Path('rate').read_text()", "RATE"),
    "file in setup": ("def setup(): global RATE; RATE = open('rate').read()", "RATE"),
    "file in a thread": (
        "from concurrent.futures import ThreadPoolExecutor",
        "ThreadPoolExecutor().submit(pathlib.Path('rate').read_text).result()",
    ),
    "missing file": ("def load():\n try: return open('extra/rate').read()\n except OSError: return 1", "load()"),
    "existence": ("", "10 if pathlib.Path('extra/rate').exists() else 1"),
    "size": ("", "10 ** (os.path.getsize('rate') - 1)"),
    "listing": ("", "10 ** len(glob.glob('extra/*'))"),
    "variable": ("", "os.environ['RATE']"),
    "variable at import": ("RATE = os.getenv('RATE')", "RATE"),
    "missing variable": ("", "os.environb.get(b'EXTRA_RATE', 1)"),
    "copied environment": ("", "os.environ.copy().get('EXTRA_RATE', 1)"),
    "module": ("", "__import__('own' + '_rate').RATE"),
    "missing module": ("try: from extra.module import RATE\nexcept ImportError: RATE = 1", "RATE"),
    "sqlite": ("import sqlite3", "sqlite3.connect('rate.db').execute('pragma user_version').fetchone()[0]"),
    "sqlite's attach": (
        "from sqlite3 import connect\nDB = connect(':memory:')\nDB.execute('attach \"rate.db\" as other')",
        "DB.execute('pragma other.user_version').fetchone()[0]",
    ),
    "link": ("", "os.readlink('link')"),
    "real path": ("", "os.path.basename(os.path.realpath('link'))"),
    "dir_fd": ("", "os.read(os.open('../rate', os.O_RDONLY, dir_fd=os.open('extra', os.O_RDONLY)), 9)"),
    "numpy": ("import numpy", "numpy.fromfile('rate.bin', int)[0]"),
    "library": ("from library import RATE", "RATE"),
    "library's cache": ("import library", "library.read_rate()"),
    "arrow": ("import pyarrow.parquet as pq", "pq.read_table('rate.parquet')['rate'][0].as_py()"),
    "arrow's memory map": ("import pyarrow", "pyarrow.memory_map('rate').read()"),
    "polars": ("import polars", "polars.read_parquet('rate.parquet').item()"),
    "pandas": ("import pandas", "pandas.read_parquet('rate.parquet').rate[0]"),
}
QUICK_READERS = {"file", "existence", "variable at import", "missing module"}


@pytest.fixture(scope="module")
def cluster():
    with Cluster(1) as started:
        yield started


@pytest.fixture
def set_rate(monkeypatch):
    """Return a function that stores a rate, 1 or 10, in all locations that the jobs read. It starts at 1."""

    def set_rate(rate):
        monkeypatch.setenv("RATE", str(rate))
        Path("rate").write_text(str(rate))
        Path("own_rate.py").write_text(f"RATE = {rate}")
        Path("site-packages/library.py").write_text(
            f"import functools\nRATE = {rate}\n@functools.cache\ndef read_rate(): return open('rate').read()"
        )
        Path("link").unlink(missing_ok=True)
        Path("link").symlink_to(str(rate))
        np.array([rate]).tofile("rate.bin")
        pq.write_table(pa.table({"rate": [rate]}), "rate.parquet")
        with closing(sqlite3.connect("rate.db")) as database:
            database.execute(f"pragma user_version = {rate}")
        if rate != 1:
            monkeypatch.setenv("EXTRA_RATE", str(rate))
            Path("extra/rate").write_text(str(rate))

    Path("in").write_text("1\n2\n3\n")
    os.mkdir("extra"), os.mkdir("site-packages")
    monkeypatch.syspath_prepend(os.path.abspath("site-packages"))
    set_rate(1)
    return set_rate


def write_job(definitions, expression):
    Path("job.py").write_text(JOB.format(definitions=definitions, expression=expression))


def run_step(cluster, job="job.py", **options):
    """Return the total, the number of map tasks that were kept, and the warnings."""
    report = cluster.run(job, input="in", output="out", overwrite=True, checkpoint="state", **options)
    fields = report.to_dict()
    return read_word_counts("out")["total"], fields["recovery"]["tasks_kept"], fields["warnings"]


def interrupt_step(cluster, job="job.py", **options):
    Path("broken").touch()
    with pytest.raises(JobError, match=r"planted fault|exited with status"):
        run_step(cluster, job, **options)
    Path("broken").unlink()


@pytest.mark.parametrize(
    "name", [name if name in QUICK_READERS else pytest.param(name, marks=pytest.mark.slow) for name in READERS]
)
def test_only_a_changed_dependency_discards_work(cluster, set_rate, monkeypatch, name):
    write_job(*READERS[name])
    interrupt_step(cluster)
    if name != "copied environment":
        monkeypatch.setenv("UNRELATED", "1")
    Path("unrelated").touch()
    assert run_step(cluster) == (6, 1, [])

    interrupt_step(cluster)
    set_rate(10)
    if name == "missing module":
        Path("extra/module.py").write_text("RATE = 10")
    total, kept_count, (warning,) = run_step(cluster)
    assert (total, kept_count) == (60, 0) and "is done again" in warning


@pytest.mark.parametrize("workers", [None, 1])
def test_outputs_and_temporary_files_of_the_job_discard_nothing(cluster, set_rate, workers):
    definitions = """
def write_files():
    if not os.path.isdir("logs"): os.mkdir("logs")
    with open("logs/log", "a") as log: log.write("line")
    pathlib.Path("marker").touch()
    pathlib.Path("copy").write_text(pathlib.Path("rate").read_text())
    rate = pathlib.Path("copy").read_text()
    os.remove("copy")
    with tempfile.TemporaryDirectory() as directory:
        pathlib.Path(directory, "copy").write_text(rate)
        return pathlib.Path(directory, "copy").read_text()
"""
    write_job(definitions, "write_files()")
    interrupt_step(cluster, workers=workers)
    Path("marker").unlink()
    assert run_step(cluster, workers=workers) == (6, 1, [])


@pytest.mark.skipif(not os.access("/dev/shm", os.W_OK), reason="needs /dev/shm")
def test_a_regular_file_in_dev_shm_is_a_dependency(cluster, set_rate):
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as file:
        Path(file.name).write_text("1")
        write_job("", f"open({file.name!r}).read()")
        interrupt_step(cluster)
        Path(file.name).write_text("10")
        assert run_step(cluster)[:2] == (60, 0)


def test_a_dependency_of_reduce_discards_only_parts(cluster, set_rate):
    def reducer(key, values):
        if key == "second" and os.path.exists("broken"):
            raise OSError("planted fault")
        yield key, sum(values) * int(Path("rate").read_text())

    job = Job(
        mapper=lambda line: [("total", int(line)), ("second", 1)],
        partitioner=lambda key, function_count: int(key == "second"),
        reducer=reducer,
    )
    interrupt_step(cluster, job, functions=2)
    assert '"part"' in Path("state/_cdcmr-node0/journal").read_text()
    set_rate(10)
    assert run_step(cluster, job, functions=2)[:2] == (60, 1)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, 0, 1])
def test_a_value_that_a_library_cached_in_an_earlier_step_is_a_dependency(set_rate, workers):
    write_job(*READERS["library's cache"])
    with Cluster(1) as cluster:
        cluster.run("job.py", input="in", output="first", workers=workers)
        interrupt_step(cluster, workers=workers)
    Path("rate").write_text("10")
    with Cluster(1) as cluster:
        assert run_step(cluster, workers=workers)[:2] == (60, 0)


@pytest.mark.parametrize("is_streaming", [False, True])
def test_work_of_a_child_process_is_kept_only_if_its_files_are_declared(cluster, set_rate, is_streaming):
    write_job("", "subprocess.check_output(['cat', 'rate'])")
    streaming_job = Job(mapper="""printf 'total\\t%s\\n' $((6 * $(cat rate)))""", reducer="test ! -e broken && cat")
    job = streaming_job if is_streaming else "job.py"
    interrupt_step(cluster, job)
    total, kept_count, (warning,) = run_step(cluster, job)
    assert (total, kept_count) == (6, 0) and "--param checkpoint.files=" in warning

    params = {"checkpoint.files": "rate,extra"}
    interrupt_step(cluster, job, params=params)
    assert run_step(cluster, job, params=params) == (6, 1, [])
    interrupt_step(cluster, job, params=params)
    Path("rate").write_text("10")
    assert run_step(cluster, job, params=params)[:2] == (60, 0)


@pytest.mark.slow
def test_a_retry_keeps_the_work_of_child_processes():
    Path("in").write_text("x\n" * 100)
    Path("job.py").write_text(
        "import os\nmapper = 'cat'\n"
        "def reducer(key, values):\n"
        "    if not os.path.exists('crashed'): os.mkdir('crashed'); os._exit(1)\n"
        "    yield key, len(values)\n"
    )
    recovery = run_with_report("job.py --input in --nodes 2 --replicas 2 --retries 1")["recovery"]
    assert read_word_counts("out") == {"x": 100} and recovery["tasks_kept"] and not recovery["tasks_mapped"]


@pytest.mark.slow
@pytest.mark.parametrize("rank_count, flags", [(2, ""), (None, "--nodes 2 --scheme auto")])
def test_all_nodes_check_their_dependencies(set_rate, monkeypatch, rank_count, flags):
    write_job(*READERS["variable"])
    command = f"job.py --input in --checkpoint state {flags}"
    Path("broken").touch()
    get_error_message("run", command, "--output out", ranks=rank_count, status=1)
    monkeypatch.setenv("UNRELATED", "1")
    assert "done again" not in get_error_message("run", command, "--output out", ranks=rank_count, status=1)
    Path("broken").unlink()
    set_rate(10)
    run_with_report(command, ranks=rank_count)
    assert read_word_counts("out") == {"total": 60}


def test_the_state_is_private_and_has_no_value_of_a_variable(cluster, set_rate, monkeypatch):
    monkeypatch.setenv("TOKEN", "secret-value")
    write_job("", "len(os.environ['TOKEN'])")
    interrupt_step(cluster)
    journal = Path("state/_cdcmr-node0/journal").read_text()
    assert "TOKEN" in journal and "secret-value" not in journal
    assert {stat.S_IMODE(path.stat().st_mode) for path in (Path("state"), *Path("state").rglob("*"))} == {0o700, 0o600}


def test_a_corrupt_record_of_dependencies_discards_its_work(cluster, set_rate):
    write_job(*READERS["file"])
    interrupt_step(cluster)
    journal = Path("state/_cdcmr-node0/journal")
    journal.write_text(journal.read_text().replace('/rate"', '/other"'))
    set_rate(10)
    assert run_step(cluster)[:2] == (60, 0)


def test_a_job_that_catches_the_refusal_of_mpi_in_a_worker_fails(cluster, set_rate):
    definitions = (
        "from mpi4py import MPI\ndef load():\n try: return MPI.COMM_SELF.bcast(1)\n except Exception: return 0"
    )
    write_job(definitions, "load()")
    with pytest.raises(JobError, match="pass --workers 0"):
        cluster.run("job.py", input="in", output="out", workers=1)


def test_a_released_checkpoint_has_no_dependencies_and_is_redone(cluster):
    """Release 845101c has mapped `texts`, and failed to reduce."""
    released = ROOT / "tests/released"
    shutil.copytree(released / "interrupted-845101c/state", "state")
    shutil.copytree(released / "texts", "texts")
    Path("state/_cdcmr-node0").chmod(0o700)
    Path("ready").touch()
    report = cluster.run(released / "interrupted/job.py", input="texts", output="out", checkpoint="state")
    (warning,) = report.to_dict()["warnings"]
    word_count = sum(len(path.read_text().split()) for path in Path("texts").iterdir())
    assert "other versions" in warning and sum(read_word_counts("out").values()) == word_count
