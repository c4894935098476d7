"""How a job's spec reaches a rank and runs there.

It is a separate module, so that the driver does not import the runtime, and the ranks do not import the driver.
"""

from dataclasses import replace
from functools import partial
from typing import Any

from cdcmr.errors import InputError
from cdcmr.report.model import Report
from cdcmr.spec import Spec


def run_on_rank(spec: Spec, comm: Any) -> Report:
    """Run the job on `comm`, and return its report. Collective."""
    from cdcmr.runtime.run import run_job

    try:
        return run_job(spec, comm)
    except InputError:
        if spec.checkpoint:
            from cdcmr.runtime.checkpoint.directory import remove_empty_checkpoints

            remove_empty_checkpoints(spec.checkpoint)
        raise


def strip_snapshot_objects(spec: Spec) -> Spec:
    """Return `spec` without the Python objects that `load_run` restores from its snapshot."""
    objects: dict[str, Any] = {name: "" for name in ("job", "scheme") if not isinstance(getattr(spec, name), str)}
    return replace(spec, shared=None, **objects)


def load_run(spec: Spec) -> "partial[Report]":
    """Load the snapshot of `spec`, and return `run_on_rank` bound to the restored spec."""
    assert spec.snapshot
    if spec.checkpoint:  # loading the snapshot imports the job's modules
        from cdcmr.runtime.checkpoint.recorder import DependencyRecorder

        if DependencyRecorder.current:  # left over from a job that failed to load
            DependencyRecorder.current.stop()
        DependencyRecorder.get_or_start()
    job, scheme, shared = spec.snapshot.load()
    return partial(run_on_rank, replace(spec, job=spec.job or job, scheme=spec.scheme or scheme, shared=shared))
