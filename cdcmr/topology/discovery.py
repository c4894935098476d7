"""Discover the placement of files that are already stored in the nodes' own directories."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from cdcmr.errors import InputError
from cdcmr.io.datasets import find_manifest, find_stored_parts, iter_renamed_part_candidates
from cdcmr.io.listing import list_directory
from cdcmr.io.manifest import Manifest
from cdcmr.topology.placement import Node, Placement
from cdcmr.utils.units import format_count


class NodeDirectory(NamedTuple):
    """The contents of one node's directory."""

    root: str
    manifest: Manifest | None
    sizes: dict[str, int] | None  # None if there is no such directory
    part_files: tuple[tuple[str, str], ...] = ()  # (part name, file name), where a file may have another name
    host: str = ""
    problem: str = ""  # why it could not be listed


def list_node_files(host: str, root: str) -> NodeDirectory:
    """Return all data files in `root`, for `cdcmr place scan`. They include parts that were compressed or renamed."""
    try:
        sizes, manifest = list_directory(root), find_manifest(root)
        stored = find_stored_parts(manifest, root) if manifest else {}
        return NodeDirectory(root, manifest, sizes, tuple(stored.items()), host)
    except (InputError, OSError) as error:  # it is reported once the node has a name
        return NodeDirectory(root, None, None, host=host, problem=str(error))


def read_node_directory(root: str) -> NodeDirectory:
    """Return the input of a run in `root`: the parts that have their names in its manifest, or else all data files."""
    if not os.path.isdir(root):
        return NodeDirectory(root, None, None)
    if not (manifest := find_manifest(root)):
        return NodeDirectory(root, None, list_directory(root))
    sizes = manifest.get_present_sizes(root)
    return NodeDirectory(root, manifest, sizes, tuple(iter_renamed_part_candidates(manifest, root, sizes)))


def build_placement_from_listings(listings: Sequence[NodeDirectory]) -> Placement:
    """Return the placement of the results of `list_node_files`. Nodes are named after their hosts if those differ."""
    placement = _build_placement(listings, [listing.host for listing in listings])
    first_seen: dict[tuple[str, str], tuple[str, str]] = {}  # the file and its root, by a part's name and digest
    manifests = [(listing, listing.manifest) for listing in listings if listing.manifest]
    for listing, manifest in manifests:
        for part, file in listing.part_files:
            other_file, other_root = first_seen.setdefault((part, manifest.parts[part].digest), (file, listing.root))
            if file != other_file:
                raise InputError(
                    f"{part} is stored as {other_file} in {other_root} and as {file} in {listing.root}, "
                    "so it would be read twice; compress or rename all its replicas alike"
                )
    present = {part for part, _ in first_seen} | placement.sizes.keys()
    for listing, manifest in manifests:
        manifest.require_parts(present, f"even with the other directories, {listing.root}")
    return placement


def find_common_manifest(directories: Sequence[NodeDirectory], description: str) -> Manifest | None:
    """Return the manifest of `directories`, or None if none has one.

    Raises:
        InputError: The directories come from different runs, or a part is in none of them.
    """
    manifests = [(rank, directory.manifest) for rank, directory in enumerate(directories) if directory.manifest]
    if not manifests:
        return None
    first_rank, manifest = manifests[0]
    for rank, directory in enumerate(directories):
        if directory.sizes and directory.manifest != manifest:
            raise InputError(
                f"{directory.root} on rank {rank} is not of the same run as "
                f"{directories[first_rank].root} on rank {first_rank}; "
                "move the older of the two away, or write all the directories again with --overwrite"
            )
    present = {name for directory in directories for name in directory.sizes or ()}
    notes = (
        f"{os.path.join(directory.root, file)} does not count; parts on several nodes must keep their names and bytes"
        for directory in directories
        for name, file in directory.part_files
        if name not in present
    )
    manifest.require_parts(present, description, next(notes, ""))
    return manifest


def build_placement_from_directories(directories: Sequence[NodeDirectory], description: str) -> Placement:
    """Return the placement of the files in `directories`. With a manifest, some directories may be missing."""
    manifest = find_common_manifest(directories, description)
    for rank, directory in enumerate(directories):
        if directory.sizes is None and not manifest:
            raise InputError(f"the input {directory.root} is not a directory on rank {rank}")
    return _build_placement(directories, [node.name for node in manifest.nodes] if manifest else [])


def _build_placement(directories: Sequence[NodeDirectory], names: list[str]) -> Placement:
    """Return the placement with reduce function k on node k. Nodes are numbered unless each has one of `names`."""
    if not len(names) == len(set(names) - {""}) == len(directories):
        names = [f"node{rank}" for rank in range(len(directories))]
    nodes = []
    first_seen: dict[str, tuple[int, str]] = {}  # each file's size, and the first node that has it
    for rank, (name, directory) in enumerate(zip(names, directories, strict=True)):
        if directory.problem:
            raise InputError(f"{name}: {directory.problem}")
        for file, size in (directory.sizes or {}).items():
            other_size, other_node = first_seen.setdefault(file, (size, name))
            if size != other_size:
                raise InputError(
                    f"{file!r} has {format_count(other_size, 'byte')} on {other_node} and {size:,} on {name}; "
                    "equal names must be replicas, so copy it again or rename one"
                )
        nodes.append(Node(name, tuple(directory.sizes or ()), (rank,), directory.root))
    if not first_seen:
        raise InputError("none of the directories has a file")
    return Placement(tuple(nodes), {file: size for file, (size, _) in first_seen.items()})
