"""Locate a job by its name or path, load it, and capture a snapshot or a digest of its code."""

import inspect
import os
import pkgutil
from contextlib import suppress
from dataclasses import fields
from functools import cache

import xxhash

from cdcmr.errors import InputError
from cdcmr.job.child_processes import export_job
from cdcmr.job.context import get_settings
from cdcmr.job.definition import Job, build_job
from cdcmr.serialization.snapshot.importer import get_user_module_path, run_script
from cdcmr.serialization.snapshot.model import Snapshot, capture_decimal_context
from cdcmr.utils import file_mirror
from cdcmr.utils.interpreter import USER_MODULE

COMMAND_ID_VARIABLE = "CDCMR_JOB_COMMAND_ID"  # equal in all retries of one command, which share its snapshot


@cache
def list_bundled_jobs() -> dict[str, str]:
    """Return the path of each job that ships with cdcmr, by its name."""
    from cdcmr import jobs

    directory = os.path.dirname(jobs.__file__)
    return {module.name: os.path.join(directory, f"{module.name}.py") for module in pkgutil.iter_modules([directory])}


_TABLE_JOB_VARIABLES = {
    "POLARS_MAX_THREADS": "1",  # see `tables.threads`
    "POLARS_ENGINE_AFFINITY": "in-memory",  # its streaming engine adds floats in varying order, even on one thread
    "ARROW_DEFAULT_MEMORY_POOL": "system",  # with mimalloc, the kernel clears far more pages
}


def normalize_job(job: object) -> str | Job:
    """Return a name or path as a string, and a module or other object as a `Job`."""
    if isinstance(job, str | os.PathLike):
        return str(os.fspath(job))
    return job if isinstance(job, Job) else build_job(job)


def locate_job(job: str) -> str:
    """Return the absolute path of a bundled job or a job file."""
    path = list_bundled_jobs().get(job) or file_mirror.get_mirrored_path(job)
    if not os.path.isfile(path):
        raise InputError(f"the job {job!r} is neither a Python file nor one of {', '.join(list_bundled_jobs())}")
    return os.path.abspath(path)


def load_job(job: str | Job) -> tuple[Job, str]:
    """Return the job and, if it comes from a file, a digest of its code."""
    export_job(None if isinstance(job, Job) else locate_job(job), get_settings().params)
    if isinstance(job, Job):
        return job, ""
    module, digest = run_script(
        list_bundled_jobs().get(job, job), USER_MODULE, imports_neighbours=job not in list_bundled_jobs()
    )
    try:
        return build_job(module), digest
    except InputError as error:
        raise InputError(f"{job}: {error}") from None


def compute_source_digest(job: Job) -> str:
    """Return a digest of the code of a job that was built in Python. Only the process that built it has the source."""
    return xxhash.xxh3_64_hexdigest(repr([_get_source(getattr(job, field.name)) for field in fields(job)]).encode())


def capture_job_snapshot(
    job: str | Job,
    scheme: object = "",
    *,
    shared: object = None,
    for_hosts: bool = False,
    for_checkpoint: bool = False,
    in_rank: bool = False,
) -> Snapshot:
    """Return the snapshot of a run's user code.

    For other hosts or a checkpoint, it includes all files of each package. A checkpoint also needs its digest.
    `in_rank` says that the caller is itself a rank, as under mpirun, so the run has no retries.
    """
    job_path = locate_job(job) if isinstance(job, str) and job not in list_bundled_jobs() else None
    is_scheme_file = isinstance(scheme, str) and scheme.lower().endswith(".py") and os.path.isfile(scheme)
    objects = (None if isinstance(job, str) else job, None if isinstance(scheme, str) else scheme, shared)
    has_objects = any(item is not None for item in objects)
    variables = get_default_variables(job) | ({COMMAND_ID_VARIABLE: os.urandom(8).hex()} if for_checkpoint else {})
    snapshot = Snapshot(capture_decimal_context(), default_variables=variables)
    if not (job_path or is_scheme_file or has_objects):
        return snapshot

    from cdcmr.serialization.snapshot.sources import SourceCollector

    whole_packages = for_hosts or for_checkpoint
    sources = SourceCollector(whole_packages)
    if job_path:
        sources.add_script(job_path)
    # A scheme's file has its own modules, whose names may collide with the job's.
    scheme_texts = SourceCollector(whole_packages).add_script(str(scheme)).texts if is_scheme_file else {}
    sources.add_dynamic_imports()
    if has_objects or any(map(get_user_module_path, sources.modules)):
        from cdcmr.serialization.snapshot.caller_state import CallerState  # cloudpickle is slow to import

        state = CallerState(sources, objects)
        may_be_retried = for_checkpoint and not in_rank  # by then, another thread may have changed the caller's arrays
        snapshot = snapshot._replace(
            settings=state.settings,
            required_modules=state.list_required_modules(),
            pickled=state.pickled,
            buffers=[bytearray(buffer.raw()) for buffer in state.buffers] if may_be_retried else state.buffers,
            digest=state.compute_digest() if for_checkpoint else "",
        )
    return snapshot._replace(texts=scheme_texts | sources.texts, modules=sources.modules)


def get_default_variables(job: str | Job) -> dict[str, str]:
    """Return the environment variables that must be set before the job is loaded."""
    maps_tables = isinstance(job, Job) and bool(job.map_table)
    if isinstance(job, str) and job not in list_bundled_jobs():
        with suppress(OSError), open(locate_job(job), "rb") as file:  # loading reports why it cannot be read
            maps_tables = b"map_table" in file.read()
    return _TABLE_JOB_VARIABLES if maps_tables else {}


def _get_source(hook: object) -> object:
    if not callable(hook):
        return hook
    try:
        return inspect.getsource(hook)
    except (OSError, TypeError):
        return getattr(hook, "__qualname__", type(hook).__qualname__)
