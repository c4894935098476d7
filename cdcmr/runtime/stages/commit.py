"""The commit stage: `OutputCommitter` prepares the output directories, and publishes the parts in all or none."""

import os
import socket
import tempfile
from collections.abc import Mapping, Sequence

from cdcmr.errors import JobError
from cdcmr.io.manifest import Manifest, Part, StorageNode
from cdcmr.io.output import (
    OutputDirectory,
    ResolvedInputs,
    compute_output_digest,
    format_part_name,
    generate_run_id,
    has_result,
)
from cdcmr.report.model import Report
from cdcmr.runtime.checkpoint.base import Checkpoint
from cdcmr.runtime.checkpoint.directory import remove_checkpoints
from cdcmr.runtime.job_setup import JobSetup
from cdcmr.runtime.layout import RANK_PLACEHOLDER, expand_rank
from cdcmr.runtime.session import Session
from cdcmr.runtime.stages.reduce import ReduceStage
from cdcmr.runtime.tasks import Assignment
from cdcmr.utils.nodeset import get_members


class OutputCommitter:
    """This node's side of the commit protocol. Until `finish`, an abort rolls `output` back."""

    def __init__(self, session: Session, setup: JobSetup, checkpoint: Checkpoint, inputs: ResolvedInputs) -> None:
        """Collective. Create the staging directory, unless a commit would overwrite one of `inputs`.

        The leader rank of `output` can be read after the next collective.
        """
        self._session, self._setup, self._checkpoint = session, setup, checkpoint
        spec, world, history = session.spec, session.world, checkpoint.history
        run_id = spec.run_id or world.broadcast(generate_run_id())
        checkpoint.begin_attempt(run_id)
        if spec.output:
            self.output = OutputDirectory(expand_rank(spec.output, setup.node_index), run_id)
        else:
            path = os.path.join(spec.scratch or tempfile.gettempdir(), f"cdcmr-{run_id}")
            self.output = OutputDirectory(path, run_id, is_temporary=True)
        self.output.check_inputs_preserved(inputs)
        self.output.stale_directories = [OutputDirectory(path, run_id) for path in self._find_stale_directories()]
        if checkpoint.is_persistent:
            world.barrier()  # any node that survives must have recorded this attempt's staging directory
        session.abort.output = self.output
        with session.abort.track_activity("preparing the output directory"):
            for directory in (self.output, *self.output.stale_directories):
                directory.prepare(spec.overwrite, world.rank, history.run_ids, history.output_digests)

    def commit(self, assignment: Assignment, result: ReduceStage) -> Manifest:
        """Collective. Verify the staged parts, install them in every output directory, and then write the manifests.

        When this returns on rank 0, all manifests are written. Signals and timeouts are ignored from then on.
        """
        spec, world, abort, output = self._session.spec, self._session.world, self._session.abort, self.output
        node_directory = output.path if RANK_PLACEHOLDER in (spec.output or "") else None
        local_node = StorageNode(assignment.node_names[world.rank], socket.gethostname(), node_directory)
        local_parts = {index: (part.size, part.digest) for index, part in result.parts.items()}
        with abort.track_activity("committing the output"):
            for function_index, version in result.staged_versions.items():
                output.verify_part(function_index, *local_parts[function_index], version)

        reports = world.gather((local_node, local_parts))
        parts = _merge_part_lists(assignment, result.writers, [parts for _, parts in reports]) if reports else {}
        if default_format := self._setup.traits.default_output_format:
            output_format = spec.output_format or default_format
            parts = {name: part._replace(output_format=output_format) for name, part in parts.items()}
        manifest = world.broadcast(Manifest(tuple(node for node, _ in reports), parts))

        self._checkpoint.record_commit(compute_output_digest(manifest))
        with abort.track_activity("committing the output"):
            output.install_parts(len(assignment.reducers))
        world.barrier()
        with abort.track_activity("committing the output"):
            output.write_manifest(manifest.to_json())
        abort.disable_interrupts()
        world.gather(None)
        return manifest

    def finish(self, report: Report) -> None:
        """Collective. Make the commit irreversible. Every output directory must have its manifest."""
        session, spec = self._session, self._session.spec
        if spec.output:
            session.abort.report_success(report)
        self.output.finish_commit()
        if spec.checkpoint and not spec.launcher_removes_state:
            session.world.barrier()  # no node removes its checkpoint while another could still roll back
            remove_checkpoints(spec.checkpoint)

    def _find_stale_directories(self) -> list[str]:
        """Return the output directories on this host that belong to nodes without a rank and have an earlier result.

        The commit replaces those results too. Otherwise a glob such as `out*/part-*` would match old and new parts.
        """
        session, pattern = self._session, self._session.spec.output or ""
        is_per_node = RANK_PLACEHOLDER in pattern
        if not (is_per_node or (pattern and self._setup.nodes.is_multi_host)):
            return []
        directories, unreachable_names = [], []
        for node_index, name in enumerate(self._setup.declared_names):
            if name not in session.abort.node_names:
                directory = expand_rank(pattern, node_index)
                if not (is_per_node and os.access(directory, os.R_OK) and os.path.isdir(directory)):
                    unreachable_names.append(name)
                elif has_result(directory):
                    directories.append(directory)
        if unreachable_names and session.spec.overwrite:
            names = ", ".join(unreachable_names)
            session.warn(f"an older result may be left in the output directory of {names}; remove it there")
        return directories


def _merge_part_lists(
    assignment: Assignment, writers: list[list[int]], parts_by_rank: Sequence[Mapping[int, tuple[int, str]]]
) -> dict[str, Part]:
    """Return the manifest's parts by name. Raise JobError if a function's reducers differ in size or digest."""
    parts = {}
    for function_index, reducers in enumerate(assignment.reducers):
        results = {parts_by_rank[rank][function_index] for rank in get_members(reducers)}
        if len(results) > 1:
            raise JobError(
                f"{assignment.format_nodes(reducers)} reduced the same values of function {function_index} to "
                "different results. The reducer is not deterministic: look for random numbers, the clock, or object ids"
            )
        writer_names = tuple(assignment.node_names[rank] for rank in sorted(writers[function_index]))
        parts[format_part_name(function_index)] = Part(*results.pop(), writer_names)
    return parts
