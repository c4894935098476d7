"""`cdcmr collect`: copy all parts of an output to rank 0's host."""

import os
import socket
from typing import Any, NamedTuple

from cdcmr.errors import InputError
from cdcmr.io.manifest import SUCCESS_FILE, Manifest, Part, StorageNode, read_manifest
from cdcmr.io.output import PART_NAME, format_part_name
from cdcmr.runtime.abort import abort_on_failure
from cdcmr.runtime.filecopy import CollectRequest
from cdcmr.runtime.filecopy.destination import (
    Changes,
    Destination,
    compute_size_and_digest,
    find_replaced_input,
    has_part,
    plan_changes,
    read_raw_blocks,
)
from cdcmr.runtime.filecopy.permissions import Modes, intersect_modes, read_modes
from cdcmr.runtime.filecopy.transfer import FileCopy, copy_parts
from cdcmr.runtime.layout import RANK_PLACEHOLDER
from cdcmr.runtime.session import PhaseTracker
from cdcmr.topology.discovery import NodeDirectory, find_common_manifest
from cdcmr.utils.units import format_count


class _Source(NamedTuple):
    """The input directory of one rank."""

    host: str
    path: str
    manifest: Manifest | None
    has_success_file: bool
    parts: dict[str, Part]  # those that match the manifest, or all if there is none
    modes: Modes


def collect_output(request: CollectRequest, comm: Any) -> str:
    """Copy the missing parts to `request.output` on rank 0, and return a summary line. This is collective."""
    with abort_on_failure(comm, request.timeouts) as abort:
        world, phases = abort.world, PhaseTracker(abort, request.progress)
        directory = request.input.replace(RANK_PLACEHOLDER, str(world.rank))
        with phases.enter_phase("check"), abort.track_activity("checking its local parts"):
            local_source = _scan_source(directory, request.output)
        sources = world.allgather(local_source)
        manifest = _find_manifest(sources, request.input) or _build_manifest(sources, request.input)
        with abort.track_activity("checking its local parts"):
            changes = _plan_output(request, manifest, sources) if world.rank == 0 else None
        copies = _choose_senders(world.broadcast(changes.missing if changes else []), sources, manifest)
        modes = intersect_modes(source.modes for source in sources)
        destination = Destination(request.output, manifest, modes, changes, world.rank)
        copy_parts(world, phases, copies, lambda name: read_raw_blocks(os.path.join(directory, name)), destination)
        phases.status.drain()
    parts = "its one part" if len(manifest.parts) == 1 else f"all {len(manifest.parts):,} parts"
    return f"{request.output} has {parts}: {format_count(len(copies), 'was', 'were')} copied."


def _scan_source(directory: str, output_directory: str) -> _Source:
    """Verify the parts in `directory`, which may be the destination of an earlier, interrupted `collect`."""
    if manifest := read_manifest(directory, allow_incomplete=True):
        parts = {name: part for name, part in manifest.parts.items() if has_part(directory, name, part)}
    else:
        blocks = {name: read_raw_blocks(os.path.join(directory, name)) for name in _list_parts(directory)}
        parts = {name: Part(*compute_size_and_digest(blocks[name]), nodes=()) for name in blocks}
    modes = read_modes(directory, {name: os.path.join(directory, name) for name in parts}, output_directory)
    has_success_file = os.path.isfile(os.path.join(directory, SUCCESS_FILE))
    return _Source(socket.gethostname(), directory, manifest, has_success_file, parts, modes)


def _find_manifest(sources: list[_Source], input_name: str) -> Manifest | None:
    """Return the manifest that all `sources` share. A source without one shares any that lists all of its parts.

    Hadoop writes an empty `_SUCCESS` in each directory. If an earlier `collect` gathered such an output into one of
    those directories, only that directory has a manifest.
    """
    if not (first := next((source.manifest for source in sources if source.manifest), None)):
        return None
    directories = []
    for source in sources:
        is_listed = all(part.has_same_bytes(first.parts.get(name)) for name, part in source.parts.items())
        sizes = {name: part.size for name, part in source.parts.items()}
        directories.append(NodeDirectory(source.path, source.manifest or (first if is_listed else None), sizes))
    return find_common_manifest(directories, f"with corrupt copies left out, {input_name}")


def _build_manifest(sources: list[_Source], input_name: str) -> Manifest:
    """Return a manifest for an output whose `_SUCCESS` is empty. Missing parts after the last cannot be detected."""
    if not any(source.parts for source in sources):
        raise InputError(f"no node has {format_part_name(0)} in {input_name}")
    parts: dict[str, Part] = {}
    for rank, source in enumerate(sources):
        if not source.has_success_file:
            raise InputError(
                f"{source.path} on rank {rank} has no {SUCCESS_FILE}, so the job that wrote it may not have finished; "
                f"run that job again, or make an empty {SUCCESS_FILE} there if you know that no part is missing"
            )
        for name, part in source.parts.items():
            if not part.has_same_bytes(parts.setdefault(name, part._replace(nodes=(f"node{rank}",)))):
                raise InputError(f"the nodes have different copies of {name} in {input_name}")
    for name in map(format_part_name, range(len(parts))):
        if name not in parts:
            raise InputError(f"no node has {name} in {input_name}")
    nodes = tuple(StorageNode(f"node{rank}", source.host, None) for rank, source in enumerate(sources))
    return Manifest(nodes, dict(sorted(parts.items())))


def _plan_output(request: CollectRequest, manifest: Manifest, sources: list[_Source]) -> Changes:
    """Return the changes to `request.output`. As in a job's output, no part of another result may remain there."""
    output = request.output
    foreign_parts = [name for name in _list_parts(output) if name not in manifest.parts]
    if foreign_parts and not request.overwrite:
        raise InputError(f"{output} has {foreign_parts[0]}, of another output; pass --overwrite to replace that")
    is_source = os.path.realpath(output) in (os.path.realpath(source.path) for source in sources)
    missing, obsolete = plan_changes(output, manifest, manifest.parts, request.overwrite, is_source)
    obsolete += foreign_parts
    inputs = (os.path.join(sources[0].path, name) for name in sources[0].parts)  # they may be inside `output`
    if path := find_replaced_input(inputs, output, [*missing, *obsolete]):
        raise InputError(f"the output would replace the input {path}; choose another --output")
    return Changes(missing, obsolete)


def _choose_senders(missing: list[str], sources: list[_Source], manifest: Manifest) -> list[FileCopy]:
    """Return a copy to rank 0 for each `missing` part: a local one if possible, else from the least loaded holder."""
    bytes_to_send = [0] * len(sources)
    copies = []
    for name in missing:
        holders = [rank for rank, source in enumerate(sources) if name in source.parts]
        sender = 0 if 0 in holders else min(holders, key=lambda rank: bytes_to_send[rank])
        bytes_to_send[sender] += manifest.parts[name].size
        copies.append(FileCopy(sender, 0, name))
    return copies


def _list_parts(directory: str) -> list[str]:
    """Return the sorted names of the part files in `directory`, which need not exist."""
    return sorted(filter(PART_NAME.fullmatch, os.listdir(directory))) if os.path.isdir(directory) else []
