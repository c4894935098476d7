"""Find, check and compare the replicas of the input files before Map.

A replica that is missing, unreadable or corrupt is dropped, as long as its file has another. Replicas that are separate
files on disk are compared by digest, and the run fails if their contents differ.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from xxhash import xxh3_64

from cdcmr.errors import InputError
from cdcmr.io.datasets import find_corrupt_parts, find_manifest
from cdcmr.io.input_file import measure_file_range
from cdcmr.io.streams import UnreadableError, translate_read_errors
from cdcmr.io.versions import InputVersion, compute_digest
from cdcmr.job.context import get_settings
from cdcmr.job.definition import JobTraits
from cdcmr.job.tasks import open_input
from cdcmr.runtime.job_setup import JobSetup
from cdcmr.runtime.session import Session
from cdcmr.runtime.tasks import MapTask
from cdcmr.runtime.workers.calls import LocalSplit
from cdcmr.spec import AUTO
from cdcmr.topology.placement import Placement
from cdcmr.transport.interfaces import get_machine_id
from cdcmr.utils.nodeset import NodeSet, get_members

LostReplicas = dict[tuple[int, str], str]  # the reason, by rank and file
READ_BYTES = 1 << 22
MAX_NODES_SHOWN = 8


@dataclass(frozen=True)
class ReplicaCatalog:
    """The usable replicas of the input files, and this node's view of its local ones."""

    placement: Placement  # without the replicas that have been dropped
    directory: str  # the base directory of this node's files
    sizes: Mapping[str, int] = field(default_factory=dict)  # of all files
    unsplittable: Mapping[str, str] = field(default_factory=dict)  # the reason, for each file that cannot be split
    drop_reasons: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # why replicas of a file were dropped
    versions: Mapping[str, InputVersion] = field(default_factory=dict)  # of this node's files at the start, by path
    digests: Mapping[str, str] = field(default_factory=dict)  # of local files that have separate replicas, by path

    def get_path(self, name: str) -> str:
        return os.path.join(self.directory, self.placement.get_file_range(name).path)

    def locate_split(self, name: str, start: int, stop: int | None) -> LocalSplit:
        path = self.placement.get_file_range(name).path
        return LocalSplit(name, path, os.path.join(self.directory, path), start, stop, self.versions.get(path))

    def add_holders(self, tasks: Sequence[MapTask], nodes: Sequence[NodeSet]) -> "ReplicaCatalog":
        """Add `nodes[i]` to the holders of the files of `tasks[i]`. Valid only for input that all nodes can read."""
        files = [dict.fromkeys(node.files) for node in self.placement.nodes]
        for task, readers in zip(tasks, nodes, strict=True):
            for rank in get_members(readers):
                files[rank] |= dict.fromkeys(split.name for split in task.splits)
        updated_nodes = tuple(
            replace(node, files=tuple(names)) for node, names in zip(self.placement.nodes, files, strict=True)
        )
        return replace(self, placement=replace(self.placement, nodes=updated_nodes))

    def drop_replicas(self, lost: LostReplicas, session: Session) -> "ReplicaCatalog":
        """Return the catalog without `lost`, and warn of each. Raise InputError if a file has no replica left."""
        if not lost:
            return self
        lost, reasons, placement = dict(sorted(lost.items())), dict(self.drop_reasons), self.placement
        for (rank, name), reason in lost.items():
            reasons[name] = (*reasons.get(name, ()), f"{placement.nodes[rank].name}: {reason}")
        for _, name in lost:
            if all((rank, name) in lost for rank in get_members(placement.holders[name])):
                heading = f"no replica of {placement.get_file_range(name).path!r} can be read"
                raise InputError("\n  ".join([heading, *reasons[name]]))
        for (rank, name), reason in lost.items():
            session.warn(f"{placement.nodes[rank].name}: {reason}; going on without this replica of {name!r}")
        return replace(self, placement=placement.drop_replicas(lost), drop_reasons=reasons)


def find_replicas(session: Session, setup: JobSetup, replicas: ReplicaCatalog) -> ReplicaCatalog:
    """Collective. Open every local file to get its size, drop the unusable replicas, and compare the others."""
    world = session.world
    replicas = replace(replicas, versions=_read_versions(session, setup, replicas))
    local_sizes, unsplittable, unreadable = _measure_local_files(session, setup, replicas)

    sizes: dict[str, int] = {}
    lost: LostReplicas = {}
    versions = dict(replicas.versions)
    readable = {path: version for path, version in versions.items() if (world.rank, path) not in unreadable}
    if setup.is_auto_placed and session.spec.scheme != AUTO and not setup.nodes.is_multi_host:
        # Only the versions of a path that two nodes open are compared.
        other_names = (name for name, holders in replicas.placement.holders.items() if holders != 1 << world.rank)
        shared_paths = replicas.placement.group_by_path(other_names)
        readable = {path: version for path, version in readable.items() if path in shared_paths}
    local_files = NodeFiles(replicas.placement.nodes[world.rank].name, get_machine_id(), readable)
    reports = world.allgather((local_sizes, unsplittable, unreadable, local_files))
    for peer_sizes, peer_unsplittable, peer_lost, peer_files in reports:
        versions |= _find_prefix_versions(versions, peer_files.versions, replicas.directory)
        unsplittable |= peer_unsplittable
        sizes |= peer_sizes
        lost |= peer_lost
    files_by_rank = [files for *_, files in reports]
    if world.rank == 0 and not setup.is_auto_placed:  # an auto-placed listing has each real path once
        _check_no_aliases(files_by_rank)
    replicas = replace(replicas, sizes=sizes, unsplittable=unsplittable, versions=versions).drop_replicas(lost, session)
    if not (separate_paths := find_separate_replicas(files_by_rank)):
        return replicas

    digests = {}
    for path in sorted(separate_paths & readable.keys()):
        disk_path = os.path.join(replicas.directory, path)
        with session.abort.track_activity(f"hashing {path!r}"), translate_read_errors(disk_path):
            digests[path] = compute_digest(disk_path, 0, versions[path].file.size)
    replicas = replace(replicas, digests=digests)
    distinct = {pair for peer_digests in world.allgather(digests) for pair in peer_digests.items()}
    differing_paths = sorted(path for path, count in Counter(path for path, _ in distinct).items() if count > 1)
    return _compare_contents(session, setup, replicas, differing_paths) if differing_paths else replicas


def _measure_local_files(
    session: Session, setup: JobSetup, replicas: ReplicaCatalog
) -> tuple[dict[str, int], dict[str, str], LostReplicas]:
    """Open each local path once. Return the sizes of its files, why they cannot be split, or why it is unreadable."""
    placement, rank = replicas.placement, session.world.rank
    corrupt = _find_corrupt_parts(session, setup, replicas)
    sizes, unsplittable, unreadable = {}, dict[str, str](), LostReplicas()
    for path, names in placement.group_by_path(placement.nodes[rank].files).items():
        disk_path = os.path.join(replicas.directory, path)
        with session.abort.track_activity(f"opening {names[0]!r}"):
            try:
                if reason := corrupt.get(disk_path):
                    raise UnreadableError(reason)
                file = open_input(setup.traits, path, disk_path, version=replicas.versions.get(path))
            except UnreadableError as error:
                if _is_replica_by_name_only(setup, replicas, names[0]):
                    raise InputError(f"{error}; so it cannot be compared with the other files named {path!r}") from None
                unreadable |= {(rank, name): str(error) for name in names}
                continue
        for name in names:
            sizes[name], reason = measure_file_range(file, *placement.get_file_range(name)[1:])
            if reason:
                unsplittable[name] = reason
    return sizes, unsplittable, unreadable


def _compare_contents(
    session: Session, setup: JobSetup, replicas: ReplicaCatalog, paths: Collection[str]
) -> ReplicaCatalog:
    """Collective. Drop the corrupt replicas of `paths`, whose replicas have different digests.

    Raise InputError if the contents of the others differ. Only a placement file can declare that files with different
    line endings, encoding or compression are replicas.
    """
    local_digests, local_lost = {path: replicas.digests[path] for path in paths if path in replicas.digests}, {}
    # Auto-placed input has byte ranges, which are valid only if the stored bytes are equal.
    for path in () if setup.is_auto_placed else list(local_digests):
        with session.abort.track_activity(f"reading {path!r} again"):
            try:
                for reason in find_corrupt_parts([replicas.get_path(path)], trust_timestamps=False).values():
                    raise UnreadableError(reason)
                if setup.placement_digest:
                    local_digests[path] = _compute_content_digest(setup.traits, replicas, path)
            except UnreadableError as error:
                local_lost[session.world.rank, path] = str(error)
                del local_digests[path]
    reports = session.world.allgather((local_digests, local_lost))

    for path in paths:
        pairs = zip(replicas.placement.nodes, reports, strict=True)
        digests = {node.name: peer_digests[path] for node, (peer_digests, _) in pairs if path in peer_digests}
        if len(set(digests.values())) > 1:
            first_holders = {digest: name for name, digest in reversed(digests.items())}
            lines = sorted(f"\n  {name}: digest {digest}" for digest, name in first_holders.items())
            raise InputError(
                f"the replicas of {path!r} differ; if one is stale or corrupt, copy the file again, and if they are "
                f"separate data, give them different names{''.join(lines[:MAX_NODES_SHOWN])}"
            )
    lost: LostReplicas = {replica: reason for _, peer_lost in reports for replica, reason in peer_lost.items()}
    # A byte offset would fall between different records in each replica.
    unsplittable = {**replicas.unsplittable, **dict.fromkeys(paths, "its replicas are stored differently")}
    return replace(replicas, unsplittable=unsplittable).drop_replicas(lost, session)


def _compute_content_digest(traits: JobTraits, replicas: ReplicaCatalog, path: str) -> str:
    """Return a digest of what the job would read: the unpacked bytes, or the decoded text of each member."""
    file, digest = open_input(traits, path, replicas.get_path(path), version=replicas.versions[path]), xxh3_64()
    if traits.reads_lines and (get_settings().format or traits.format) != "parquet":
        for member in file._iter_members():
            digest.update(f"\0{member.name}\0".encode(errors="surrogatepass"))
            for text in member.text():
                digest.update(text.encode(errors="surrogatepass"))
    else:
        for block in file.blocks(READ_BYTES):
            digest.update(block)
    return digest.hexdigest()


def _is_replica_by_name_only(setup: JobSetup, replicas: ReplicaCatalog, name: str) -> bool:
    """Return whether several nodes have a file of this name, and no placement file or manifest says it is one file."""
    is_declared = setup.is_auto_placed or setup.placement_digest or find_manifest(replicas.directory)
    return replicas.placement.holders[name].bit_count() > 1 and not is_declared


def _find_corrupt_parts(session: Session, setup: JobSetup, replicas: ReplicaCatalog) -> dict[str, str]:
    """Return why each of this node's files that contradicts its manifest cannot be used, by its path on disk."""
    placement, rank = replicas.placement, session.world.rank
    names = placement.nodes[rank].files
    if setup.is_auto_placed:  # all nodes have the same bytes, so one holder of a file's first range checks it
        names = tuple(
            name
            for index, (name, holders) in enumerate(placement.holders.items())
            if not placement.get_file_range(name).start and get_members(holders)[index % holders.bit_count()] == rank
        )
    with session.abort.track_activity("checking the input against its manifest"):
        corrupt = find_corrupt_parts(map(replicas.get_path, names))
    if corrupt and setup.is_auto_placed:
        raise InputError(next(iter(corrupt.values())))
    return corrupt


def _find_prefix_versions(
    local_versions: Mapping[str, InputVersion], peer_versions: Mapping[str, InputVersion], directory: str
) -> dict[str, InputVersion]:
    """Return the `peer_versions` that are prefixes of local files that have grown. All nodes must read the same."""
    prefix_versions = {}
    for path, version in peer_versions.items():
        if (
            path in local_versions
            and version.file.inode == local_versions[path].file.inode
            and version.file.size < local_versions[path].file.size
        ):
            with suppress(OSError), open(os.path.join(directory, path), "rb") as stream:
                if version.is_prefix_of(stream.fileno()):
                    prefix_versions[path] = version
    return prefix_versions


def _read_versions(session: Session, setup: JobSetup, replicas: ReplicaCatalog) -> dict[str, InputVersion]:
    """Return the current versions of the files that this node may read.

    All nodes record them before Map, so that two nodes cannot read different versions of one file unnoticed.
    """
    placement = replicas.placement
    may_read_any = session.spec.scheme == AUTO
    # Rank 0 has split all files into ranges, so other hosts must read the versions that it saw.
    is_multi_host_root = session.world.rank == 0 and setup.nodes.is_multi_host
    needs_all = setup.is_auto_placed and (may_read_any or is_multi_host_root)
    names = placement.holders if needs_all else placement.nodes[session.world.rank].files
    versions = {}
    for path in placement.group_by_path(names):
        with suppress(OSError):  # opening the file reports the error
            versions[path] = InputVersion.from_path(os.path.join(replicas.directory, path))
    return versions


class NodeFiles(NamedTuple):
    """The input files that one node has found."""

    name: str
    machine: str  # device and inode numbers are unique only within one kernel
    versions: Mapping[str, InputVersion]  # by path in the placement


def find_separate_replicas(nodes: Sequence[NodeFiles]) -> set[str]:
    """Return the paths that are different files on different nodes, and so must be compared by digest."""
    first_seen: dict[str, tuple[str, InputVersion]] = {}
    separate = set()
    for _, machine, versions in nodes:
        for path, version in versions.items():
            if not _is_same_file(machine, version, *first_seen.setdefault(path, (machine, version))):
                separate.add(path)
    return separate


def _check_no_aliases(nodes: Sequence[NodeFiles]) -> None:
    """Raise InputError if two paths of a placement lead to one directory entry, which would be mapped twice."""
    by_inode: dict[tuple[int, str], dict[str, tuple[NodeFiles, InputVersion]]] = defaultdict(dict)
    for node in nodes:
        for path, version in node.versions.items():
            others = by_inode[version.file.inode, version.hard_link]
            for other_path, (other, other_version) in others.items():
                if other_path != path and _is_same_file(node.machine, version, other.machine, other_version):
                    raise InputError(
                        f"{other_path!r} on {other.name} and {path!r} on {node.name} are the same file, which would be "
                        "read twice; give it one name on all nodes, and list it once on each"
                    )
            others[path] = node, version


def _is_same_file(machine: str, version: InputVersion, other_machine: str, other: InputVersion) -> bool:
    """Return True if the metadata shows that `version` on `machine` and `other` on `other_machine` are one file.

    A network file system has a different device number on each machine, but the same metadata. Users cannot set a
    ctime, so one with nanoseconds distinguishes separate files. Whole seconds could coincide.
    """
    if machine == other_machine:
        return (version.device, version.file.inode) == (other.device, other.file.inode)
    has_equal_metadata = version.file == other.file and version.changed_ns == other.changed_ns
    return has_equal_metadata and version.head_tail_digest == other.head_tail_digest and version.changed_ns % 10**9 != 0
