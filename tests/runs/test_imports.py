"""A run imports only what it uses, since each module adds to the start-up time of every process."""

import gzip
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from helpers import count_input_words, read_word_counts, run_cdcmr

pytestmark = pytest.mark.mpi

# Python imports `sitecustomize` at start-up. This one records each later import in a file named after the rank.
RECORDER = """
import os, sys

class Recorder:
    def find_spec(name, path, target=None):
        rank = os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK") or "command"
        with open(os.path.join(os.path.dirname(__file__), rank), "a") as file:
            print(name, file=file)

sys.meta_path.insert(0, Recorder)
"""

# Each name is a module or a package.
UNUSED = """
    backports.zstd compression.zstd cloudpickle csv difflib galois gzip html logging matplotlib pyarrow rich
    scipy tarfile uuid yaml zipfile
    cdcmr.planning.analysis cdcmr.api cdcmr.runtime.filecopy cdcmr.io.archives cdcmr.io.csv.header cdcmr.io.arrow
    cdcmr.job.record_level cdcmr.job.streaming cdcmr.planning.reducers cdcmr.planning.user_scheme
    cdcmr.serialization.codec cdcmr.io.parquet cdcmr.report.charts cdcmr.report.comparison cdcmr.runtime.auto
    cdcmr.runtime.checkpoint.state cdcmr.runtime.probe cdcmr.runtime.workers.pool
    cdcmr.runtime.workers.worker cdcmr.transport.multicast
    cdcmr.serialization.snapshot.unpickler cdcmr.serialization.snapshot.settings cdcmr.serialization.snapshot.sources
    cdcmr.job.tables
    cdcmr.cli.compare cdcmr.cli.place cdcmr.cli.sweep
"""
ONLY_ON_RANK_0 = """
    highspy cdcmr.topology.splits cdcmr.planning.check cdcmr.planning.planner cdcmr.planning.routing
    cdcmr.planning.schemes.joint cdcmr.planning.solver cdcmr.runtime.summary cdcmr.shuffle.timeline
"""
ONLY_ON_RANKS = "mpi4py numpy cdcmr.runtime.run cdcmr.shuffle"
ONLY_TO_LAUNCH = "cdcmr.launcher.driver cdcmr.launcher.agent cdcmr.launcher.mpiexec"
ONLY_TO_PRINT = "cdcmr.report.layout cdcmr.report.run_view decimal statistics"


def test_every_listed_module_exists():
    """A module that has been renamed would otherwise never count as imported."""
    names = " ".join([UNUSED, ONLY_ON_RANK_0, ONLY_ON_RANKS, ONLY_TO_LAUNCH, ONLY_TO_PRINT]).split()
    unavailable_module = "backports.zstd" if sys.version_info >= (3, 14) else "compression.zstd"
    assert [name for name in names if name != unavailable_module and not find_spec(name)] == []


def get_imported_modules(process, *module_lists):
    """Return the names in `module_lists` that `process` (a rank number, or "command") has imported."""
    return set(Path("recorder", process).read_text().split()) & set(" ".join(module_lists).split())


@pytest.mark.parametrize("ranks", [None, 3], ids=["launched by cdcmr", "under mpirun"])
def test_a_plain_word_count_imports_only_what_it_uses(texts, ranks):
    Path("recorder").mkdir()
    Path("recorder/sitecustomize.py").write_text(RECORDER)
    environment = {"PYTHONPATH": str(Path("recorder").resolve())}
    run_cdcmr("run wordcount --input texts --nodes 3 --output out", ranks=ranks, env=environment)

    assert get_imported_modules("0", ONLY_ON_RANK_0) >= {"cdcmr.planning.planner", "cdcmr.runtime.summary"}
    assert not get_imported_modules("0", UNUSED)
    assert not get_imported_modules("1", UNUSED, ONLY_ON_RANK_0, ONLY_TO_PRINT)
    assert not get_imported_modules("1", ONLY_TO_LAUNCH)
    importers = [rank for rank in "012" if get_imported_modules(rank, "numpy")]
    assert len(importers) == (ranks or 1)
    if not ranks:
        assert not get_imported_modules("0", ONLY_TO_PRINT)
        assert not get_imported_modules("command", UNUSED, ONLY_ON_RANK_0, ONLY_ON_RANKS)


def test_files_beside_a_job_do_not_shadow_lazily_imported_standard_modules(texts):
    Path("packed").mkdir()
    for path in Path("texts").iterdir():
        Path("packed", path.name).write_bytes(gzip.compress(path.read_bytes()))
    for name in ("decimal", "gzip", "logging", "tarfile", "uuid"):
        Path(f"{name}.py").write_text("raise SystemExit('this is not the standard module')")
    Path("statistics.py").write_text(
        "import statistics\n"
        "def mapper(line): return [(word, 1) for word in line.split()]\n"
        "def reducer(word, ones): yield word, int(statistics.median([sum(ones)]))\n"
    )
    run_cdcmr("run statistics.py --input packed --nodes 2 --output out")
    assert read_word_counts("out") == count_input_words("texts")
