"""Limit the libraries' thread pools to one thread in each process that runs a table job.

Ranks and workers are the parallelism here, and each has about one core. More threads would also add floats in varying
order, so that replicas would differ.
"""

import os
import sys
from types import ModuleType

import pyarrow as pa

from cdcmr.utils.import_hooks import call_after_import


def limit_thread_pools() -> list[str]:
    """Return a warning for each pool that it is too late to limit. The job's `setup` may still choose otherwise."""
    pa.set_cpu_count(1)
    pa.enable_signal_handlers(False)  # or its readers would take over the signals by which a run is stopped
    call_after_import("duckdb", _limit_duckdb)  # no environment variable can do that

    expected_size = os.environ.setdefault("POLARS_MAX_THREADS", "1")  # read on import; see `get_default_variables`
    if (polars := sys.modules.get("polars")) and str(polars.thread_pool_size()) != expected_size:
        return ["Polars had started its threads before the job was loaded; set POLARS_MAX_THREADS=1 to limit them"]
    return []


def _limit_duckdb(duckdb: ModuleType) -> None:
    duckdb.execute("SET threads = 1")
