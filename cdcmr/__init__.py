r"""MapReduce on MPI with a coded shuffle.

Each part of the input is mapped on several nodes. A node can then combine values for different receivers into one
message, because each receiver can subtract the values that it mapped itself. That shortens the shuffle.

`run` runs a job, a `Cluster` runs several on the same processes, and `run_local` tests one without MPI. `compare`
times a job with and without coding, and `plan` predicts the saving without running anything. An `Exchange` is the
coded shuffle alone, for the arrays of your own MPI program.

The names in `__all__` are the public API and will keep working. Submodules are private.

Example:
    >>> import cdcmr
    >>> job = cdcmr.Job(mapper=lambda line: [(len(line), 1)], reducer=lambda length, ones: [(length, sum(ones))])
    >>> sorted(cdcmr.run_local(job, {"pets.txt": "cat\ndog\nparrot\n"}).results(int, int))
    [(3, 2), (6, 1)]
"""

import importlib
from typing import TYPE_CHECKING

from cdcmr.errors import Error, InputError, JobError
from cdcmr.version import VERSION as __version__

__all__ = [
    "Analysis",
    "Cluster",
    "Comparison",
    "Error",
    "Exchange",
    "InputError",
    "InputFile",
    "Job",
    "JobError",
    "Piece",
    "Report",
    "Shuffle",
    "SymmetricAnalysis",
    "__version__",
    "compare",
    "context",
    "count_words",
    "merge_counts",
    "plan",
    "run",
    "run_local",
]

if TYPE_CHECKING:
    from cdcmr.api import Cluster, compare, plan, run
    from cdcmr.exchange import Exchange
    from cdcmr.io.input_file import InputFile
    from cdcmr.job.context import context
    from cdcmr.job.definition import Job
    from cdcmr.job.words import count_words, merge_counts
    from cdcmr.local import run_local
    from cdcmr.planning.analysis import Analysis
    from cdcmr.planning.scheme_api import Piece, Shuffle
    from cdcmr.planning.symmetric import SymmetricAnalysis
    from cdcmr.report.comparison.model import Comparison
    from cdcmr.report.model import Report
else:
    # Loaded on first use: a command that only launches ranks should not wait for NumPy.
    _MODULE_BY_NAME = {
        "Analysis": "planning.analysis",
        "SymmetricAnalysis": "planning.symmetric",
        "Cluster": "api",
        "Comparison": "report.comparison.model",
        "Exchange": "exchange",
        "InputFile": "io.input_file",
        "Job": "job.definition",
        "Piece": "planning.scheme_api",
        "Report": "report.model",
        "Shuffle": "planning.scheme_api",
        "compare": "api",
        "context": "job.context",
        "count_words": "job.words",
        "merge_counts": "job.words",
        "plan": "api",
        "run": "api",
        "run_local": "local",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULE_BY_NAME:
            raise AttributeError(f"module 'cdcmr' has no attribute {name!r}")
        return getattr(importlib.import_module(f"cdcmr.{_MODULE_BY_NAME[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
