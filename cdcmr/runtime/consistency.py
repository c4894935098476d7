"""Check that all ranks have the same software versions, job and options.

That includes the hash seed, if the job calls the built-in `hash`. cdcmr fixes the seed of the ranks that it starts, but
the ranks of a user's script under mpirun have random seeds, and would send equal keys to different reducers.
"""

import dis
import os
import platform
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np
from xxhash import xxh3_64_hexdigest

from cdcmr.errors import InputError
from cdcmr.job.definition import Job
from cdcmr.job.loading import list_bundled_jobs, locate_job
from cdcmr.planning.schemes import get_scheme_name
from cdcmr.serialization.snapshot.importer import get_user_module_path
from cdcmr.spec import OPTIONS, Spec, format_flag
from cdcmr.topology.placement import Placement
from cdcmr.version import VERSION

Properties = Mapping[str, object]  # by a name that fits in "ranks 0 and 1 differ in their ..."
MAX_PATHS_SHOWN = 3
HASH_SEED = "hash of a string"


class _PathSet:
    """A set of path arguments. Two are equal if they are spelled alike, or if their absolute paths are equal.

    A relative path is thus valid on hosts whose working directories differ.
    """

    def __init__(self, paths: Iterable[str]) -> None:
        self._spellings = sorted(str(PurePath(path)) for path in paths)
        self._absolute_paths = sorted(map(os.path.abspath, self._spellings))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _PathSet) and (
            self._spellings == other._spellings or self._absolute_paths == other._absolute_paths
        )

    def __str__(self) -> str:
        omitted_count = len(self._spellings) - MAX_PATHS_SHOWN
        return ", ".join(self._spellings[:MAX_PATHS_SHOWN]) + f" + {omitted_count:,} more" * (omitted_count > 0)


def get_required_versions(spec: Spec) -> Properties:
    """Return the versions that must be equal. Patch releases may differ, since replicas are compared by digest."""
    minor_versions = {name: ".".join(version.split(".")[:2]) for name, version in get_exact_versions().items()}
    zstd_version = None
    if spec.compress == "zstd":
        from cdcmr.utils.zstd import zstd

        zstd_version = zstd.zstd_version
    return {"version of cdcmr": VERSION, **minor_versions, "version of zstd": zstd_version}


def get_exact_versions() -> dict[str, str]:
    return {"version of Python": platform.python_version(), "version of NumPy": np.__version__}


def get_run_properties(
    spec: Spec, job_digest: str, shared_digest: str | None, placement_digest: str | None
) -> Properties:
    """Return the properties of the run that must be equal on all ranks."""
    properties: dict[str, object] = {
        "job code": job_digest,
        "placement": placement_digest,
        "--scheme": get_scheme_name(spec.scheme),
        "use of --checkpoint": bool(spec.checkpoint),
        "parameters": sorted(spec.params.items()),
        "`shared`": shared_digest,
        "timed runs of `compare`": spec.timed_runs,
        **{format_flag(name): getattr(spec, name) for name, option in OPTIONS.items() if option.must_match},
    }
    if not spec.snapshot:  # a launcher sends one `Spec` to all its ranks, but under mpirun each calls cdcmr itself
        properties[HASH_SEED] = get_seed_fingerprint(spec.job) if sys.flags.hash_randomization else None
        # With a placement, --input is only the base directory of a rank's files, and may differ.
        properties["--input"] = None if spec.placement is not None else _PathSet(spec.input)
        properties["--output"] = spec.output and _PathSet([spec.output])
    return properties


def compute_placement_digest(placement: Placement) -> str:
    nodes = [(node.name, sorted(node.files), sorted(node.reduces)) for node in placement.nodes]
    return xxh3_64_hexdigest(ascii((nodes, sorted(placement.sizes.items()))).encode())


def check_equal_properties(properties_by_rank: Sequence[Properties]) -> None:
    """Raise InputError if the properties of some rank differ from those of rank 0."""
    for rank, properties in enumerate(properties_by_rank):
        for name, value in properties_by_rank[0].items():
            if properties.get(name) != value:
                remedy = "give every host the same software, the same files and the same command"
                if isinstance(value, _PathSet):
                    remedy = "pass the same paths on all ranks; a literal {rank} in one stands for each node's number"
                elif name == HASH_SEED:
                    remedy = "the job calls hash(), so start all ranks with PYTHONHASHSEED=0, or use zlib.crc32"
                raise InputError(
                    f"ranks 0 and {rank} differ in their {name} ({value} and {properties.get(name)}); {remedy}"
                )


def get_seed_fingerprint(job: str | Job) -> int | None:
    """Return a number that identifies this process's hash seed, or None if the code of `job` does not use `hash`."""
    if isinstance(job, Job):
        visited: set[FunctionType] = set()
        has_hash_call = any(_has_hash_call(getattr(job, field.name), visited) for field in fields(job))
    else:
        has_hash_call = job not in list_bundled_jobs() and _has_hash_in_sources(locate_job(job))
    return hash("cdcmr") if has_hash_call else None


def _has_hash_in_sources(path: str) -> bool:
    """Return True if the file at `path`, or one of the user's modules that it imports, uses `hash`."""
    from cdcmr.serialization.snapshot.bytecode import compile_source
    from cdcmr.serialization.snapshot.sources import SourceCollector

    texts = SourceCollector().add_script(path).texts.values()
    return any("hash" in _list_global_names(compile_source(text)) for text in texts)


def _has_hash_call(hook: object, visited: set[FunctionType]) -> bool:
    """Return True if `hook` uses `hash`, directly, through its closure, or through the user's other code."""
    if isinstance(hook, ModuleType):
        return bool((path := get_user_module_path(hook.__name__)) and _has_hash_in_sources(path))
    if isinstance(hook, partial | MethodType):
        return _has_hash_call(hook.func if isinstance(hook, partial) else hook.__func__, visited)
    if not isinstance(hook, FunctionType) or hook in visited:
        return hook is hash
    visited.add(hook)
    namespace = {"hash": hash} | hook.__globals__
    references = [namespace.get(name) for name in _list_global_names(hook.__code__)]
    references = [
        reference
        for reference in references
        if not isinstance(reference, FunctionType)
        or reference.__globals__ is hook.__globals__
        or get_user_module_path(reference.__module__)
    ]
    for cell in hook.__closure__ or ():
        with suppress(ValueError):  # the variable is unbound
            references.append(cell.cell_contents)
    return any(_has_hash_call(reference, visited) for reference in references)


def _list_global_names(code: CodeType) -> Iterator[str]:
    """Yield the globals that `code` and its nested functions load. A `__hash__` method only serves local tables."""
    if code.co_name != "__hash__":
        yield from (op.argval for op in dis.get_instructions(code) if op.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from _list_global_names(constant)
