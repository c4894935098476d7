"""Record a node's finished work on disk, and restore the work of earlier attempts that is still valid."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_64_hexdigest, xxh3_64_intdigest

from cdcmr.io.output import format_part_name
from cdcmr.job.loading import COMMAND_ID_VARIABLE
from cdcmr.runtime.arena import DISK_SLAB, Arena, get_views
from cdcmr.runtime.checkpoint.base import AttemptHistory, Checkpoint, Extent, RestoredPart, ValueKey
from cdcmr.runtime.checkpoint.dependencies import Lineage
from cdcmr.runtime.checkpoint.directory import (
    JOURNAL_FORMAT,
    CheckpointDirectory,
    Record,
    compute_file_digest,
    list_node_directories,
    read_blocks,
    read_journal_header,
)
from cdcmr.runtime.consistency import get_exact_versions
from cdcmr.runtime.job_setup import JobSetup
from cdcmr.runtime.layout import find_excluded_ranks, has_planned_reducers
from cdcmr.runtime.map_output import StoredBlocks, TaskOutput, ValueIndex
from cdcmr.runtime.replicas import ReplicaCatalog
from cdcmr.runtime.session import Session
from cdcmr.runtime.tasks import Assignment, InputSplit, MapTask
from cdcmr.runtime.workers.calls import ParquetBatches, ReducedPart, deserialize_type_info, serialize_type_info
from cdcmr.spec import AUTO, Spec
from cdcmr.transport.control import ControlCommunicator
from cdcmr.utils.arrays import to_int_array
from cdcmr.utils.files import ScratchFile, expand_temp_directory
from cdcmr.utils.logs import Logger
from cdcmr.utils.nodeset import get_members
from cdcmr.utils.zstd import zstd
from cdcmr.version import VERSION

logger = Logger(__name__)

# One interruption is no evidence, since the task may have started just before it. The next attempt runs it first.
_MIN_INTERRUPTIONS = 2


class _NodeHistory(NamedTuple):
    """The part of one node's journal that the other nodes need."""

    run_ids: list[str]
    records: dict[str, list[Record]]  # by kind
    finished_tasks: set[MapTask]
    last_write_time: float


def restore_node_count(spec: Spec, world: ControlCommunicator) -> Spec:
    """Collective. A run that resumes on fewer ranks with --exclude keeps the number of nodes that it had."""
    if not (spec.checkpoint and spec.exclude) or spec.nodes or spec.placement:
        return spec
    headers = [read_journal_header(directory) for directory in list_node_directories(spec.checkpoint)]
    previous_count = world.size + len(set(spec.exclude))
    has_match = any(world.allgather(any(header and header.get("nodes") == previous_count for header in headers)))
    return replace(spec, nodes=previous_count) if has_match else spec


class DiskCheckpoint(Checkpoint):
    """The checkpoint of one node. `directory` lists the records that it writes."""

    is_persistent = True
    _lineage: Lineage  # set by `restore_tasks`, when the job's `setup` has run

    def __init__(self, session: Session, setup: JobSetup, replicas: ReplicaCatalog) -> None:
        """Collective. Open the checkpoint, clear it if it belongs to another run, and gather the history."""
        super().__init__()
        assert session.spec.checkpoint
        self._session, self._setup, self._replicas = session, setup, replicas
        self._shared_digest = ""
        self._task_list: Sequence[MapTask] = ()
        self._input_stamps: dict[MapTask, str] = {}
        self._dependency_ids: dict[MapTask, str] = {}
        self._warned_reasons: set[str] = set()
        with ExitStack() as stack, session.abort.track_activity("opening the checkpoint"):
            parent = os.path.abspath(expand_temp_directory(session.spec.checkpoint))
            self._directory = CheckpointDirectory(parent, setup.node_index, stack)
            run_ids = [record["run_id"] for record in self._directory.get_records("attempt")]
            self._discard_if_stale()
            self._restore_values_length()
            self._resources = stack.pop_all()
        self._task_records = {_decode_task(record["task"]): record for record in self._directory.get_records("mapped")}
        self.history, self._attempt = self._exchange_history(run_ids)

    def _restore_values_length(self) -> None:
        """Extend a truncated values file, so that new values do not get offsets that the journal has for old ones."""
        ends = [offset + size for offset, size in self.get_receive_extents().values()]
        for record in self._directory.get_records("mapped"):
            ends += [offset + sum(sizes) for offset, sizes in zip(record["offset"], record["sizes"], strict=True)]
        for record in self._directory.get_records("batches"):
            ends += [offset + size for _, offset, size in record["places"]]
        if max(ends, default=0) > os.fstat(self._directory.values.fileno()).st_size:
            self._directory.values.truncate(max(ends))

    def _discard_if_stale(self) -> None:
        fingerprint = _compute_fingerprint(self._session.spec, self._setup)
        header = self._directory.records[0] if self._directory.records else {}
        if header.get("format") == JOURNAL_FORMAT and header.get("fingerprint") == fingerprint:
            if self._directory.is_corrupt:
                self._warn("some lines of its journal are corrupt")
            return
        if header or self._directory.is_corrupt:
            previous = header.get("fingerprint", fingerprint)
            differing = [name for name in fingerprint if previous.get(name) != fingerprint[name]]
            self._warn(f"it was made with other {differing[0]}" if differing else "it is corrupt, or of another format")
        self._directory.clear()
        node_count = len(self._setup.declared_names)
        self._directory.append_record({"format": JOURNAL_FORMAT, "nodes": node_count, "fingerprint": fingerprint})

    def _exchange_history(self, run_ids: list[str]) -> tuple[AttemptHistory, int]:
        """Collective. Return the history from all nodes' journals, and the index of this attempt."""
        spec, world, get_records = self._session.spec, self._session.world, self._directory.get_records
        records = {kind: get_records(kind)[-1:] for kind in ("attempt", "tasks", "reducers")}
        records |= {kind: get_records(kind) for kind in ("committing", "begun", "job_error")}
        last_write_time = os.fstat(self._directory.values.fileno()).st_mtime
        nodes = world.gather(_NodeHistory(run_ids, records, set(self._task_records), last_write_time))

        def find_newest(kind: str) -> Record:
            candidates = (record for node in nodes for record in node.records[kind])
            return max(candidates, key=lambda record: record["attempt"], default={})

        attempt, tasks = find_newest("attempt"), list(map(_decode_task, find_newest("tasks").get("tasks", ())))
        history = AttemptHistory(
            run_ids=sorted({run_id for node in nodes for run_id in node.run_ids}),
            tasks=tasks,
            finished_tasks=frozenset(task for node in nodes for task in node.finished_tasks),
            output_digests=sorted({record["output"] for node in nodes for record in node.records["committing"]}),
            reducers=find_newest("reducers").get("reducers", ()),
        )
        if attempt and not spec.lost_nodes:  # the loss of a node must not change the splits, and so the output
            history = history._replace(
                stuck_tasks=frozenset(tasks) & _find_stuck_tasks(nodes, is_one_holder_enough=spec.scheme == AUTO),
                lost_nodes=self._list_newly_excluded(attempt, max(node.last_write_time for node in nodes)),
            )
        return world.broadcast((history, attempt.get("attempt", -1) + 1))

    def _list_newly_excluded(self, attempt: Record, last_write_time: float) -> list[dict[str, Any]]:
        names = self._setup.declared_names
        timestamp = datetime.fromtimestamp(last_write_time).astimezone().isoformat(timespec="seconds")
        excluded = sorted(find_excluded_ranks(self._session.spec, names) - set(attempt["exclude"]))
        details = {"how": "was excluded when the run resumed", "phase": None, "time": timestamp, "seconds": None}
        return [{"node": names[index], **details} for index in excluded]

    def begin_attempt(self, run_id: str) -> None:
        exclude = sorted(find_excluded_ranks(self._session.spec, self._setup.declared_names))
        self._append("attempt", run_id=run_id, exclude=exclude)

    def open_arena(self) -> Arena:
        file = open(os.dup(self._directory.values.fileno()), "r+b", buffering=0)  # noqa: SIM115
        return Arena.from_file(ScratchFile(self._directory.path, file), self._setup.settings.scratch)

    def restore_tasks(self, tasks: Sequence[MapTask], shared_digest: str) -> dict[MapTask, TaskOutput]:
        self._warn_of_stuck_tasks(tasks)
        self._shared_digest = shared_digest
        snapshot = self._session.spec.snapshot  # without a launcher there are no retries
        command_id = snapshot.default_variables[COMMAND_ID_VARIABLE] if snapshot else os.urandom(8).hex()
        self._lineage = Lineage(self._directory, self._setup.loader.runner, command_id)
        # The stamps must be taken before any task reads its input.
        self._input_stamps = {task: _compute_input_stamp(task, self._replicas) for task in tasks}
        restored = {}
        with closing(self.open_arena()) as arena:
            for task in filter(self._task_records.__contains__, tasks):
                output = _decode_task_output(record := self._task_records[task])
                if change := self._lineage.find_change(record["dependencies"]):
                    self._warn(change)
                elif record["input"] != self._input_stamps[task]:
                    self._warn(f"the input of {task} has changed")
                elif record["shared"] != shared_digest:
                    self._warn(f"{task} was mapped with another result of `prepare`")
                elif not _has_valid_digests(output.blocks, arena):
                    self._warn(f"the values of {task} do not match their digests")
                else:
                    restored[task], self._dependency_ids[task] = output, record["dependencies"]
        self.counters.restored_tasks = len(restored)
        logger.debug("The checkpoint has %d finished tasks.", len(restored))
        return restored

    def _warn_of_stuck_tasks(self, tasks: Sequence[MapTask]) -> None:
        stuck = [task for task in self.history.tasks if task in self.history.stuck_tasks]
        unsplit_tasks = self.history.stuck_tasks.intersection(tasks)
        if split_task := next((task for task in stuck if task not in unsplit_tasks), None):
            self._session.warn(
                f"mapping {split_task} was interrupted twice, so the rest of Map is split into smaller tasks"
            )
        if unsplit_task := next((task for task in stuck if task in unsplit_tasks), None):
            self._session.warn(
                f"mapping {unsplit_task} was interrupted twice, and cannot be split into smaller tasks; "
                "allow the run more time, or see docs/workers.md for the files that --workers can split"
            )

    def record_task_list(self, tasks: Sequence[MapTask]) -> None:
        if tasks != self._task_list:
            self._task_list = tasks
            self._input_stamps |= {
                task: _compute_input_stamp(task, self._replicas) for task in tasks if task not in self._input_stamps
            }
            self._append("tasks", tasks=[task.splits for task in tasks])

    def record_task_start(self, task: MapTask) -> None:
        if not self._session.spec.lost_nodes:  # a command counts as one attempt, even if it retries after a node's loss
            self._append("begun", task=task.splits)

    def record_job_error(self) -> None:
        self._append("job_error")

    def record_task(self, task: MapTask, output: TaskOutput, is_new: bool = True) -> None:
        if is_new:
            self.counters.mapped_tasks += 1
            self.counters.remapped_tasks += task in self._task_records
            self._dependency_ids[task] = self._lineage.record_dependencies()
        fields = _encode_task_output(output)
        self._append_work("mapped", self._input_stamps[task], self._dependency_ids[task], task=task.splits, **fields)

    def record_reducers(self, assignment: Assignment) -> None:
        names = [[assignment.node_names[rank] for rank in get_members(nodes)] for nodes in assignment.reducers]
        self._append("reducers", reducers=names)

    def get_receive_extents(self) -> Mapping[ValueKey, Extent]:
        extents: dict[ValueKey, Extent] = {}
        for record in self._directory.get_records("space"):
            task = _decode_task(record["task"])
            for block_index, function_index, offset, size in record["values"]:
                extents[task, block_index, function_index] = offset, size
        return extents

    def record_receive_extents(self, extents: Mapping[ValueKey, Extent]) -> None:
        by_task = defaultdict(list)
        for (task, block_index, function_index), extent in extents.items():
            by_task[task].append((block_index, function_index, *extent))
        for task, values in by_task.items():
            self._append("space", task=task.splits, values=values)

    def restore_part(self, function_index: int, input_digest: str, with_bytes: bool) -> RestoredPart | None:
        record, name = self._find_reduce_record("part", function_index, input_digest), format_part_name(function_index)
        if not record or (with_bytes and not record["written"]):
            return None
        if with_bytes and compute_file_digest(self._directory.open(name)) != record["digest"]:
            self._warn(f"{name} does not match its digest")
            return None
        self.counters.restored_parts += 1
        part = ReducedPart(record["size"], record["digest"], record["counters"], record["largest_key"])
        return RestoredPart(part, self._read_part(name), record["schema"])

    def record_part(
        self, function_index: int, input_digest: str, part: ReducedPart, path: str | None, schema: str | None
    ) -> None:
        if path:
            self._directory.add_file(path, format_part_name(function_index))
        details = {**part._asdict(), "schema": schema, "written": bool(path)}
        self._append_work("part", input_digest, function=function_index, **details)

    def restore_batches(self, function_index: int, input_digest: str, arena: Arena) -> ParquetBatches | None:
        if not (record := self._find_reduce_record("batches", function_index, input_digest)):
            return None
        if _compute_extent_digests(record["places"], arena) != record["digests"]:
            self._warn(f"the output of function {function_index} does not match its digests")
            return None
        self._lineage.inherit_dependencies(record["dependencies"])  # for the part that is written from the batches
        type_info = deserialize_type_info(record["profile"])
        return ParquetBatches(record["places"], type_info, record["counters"], record["largest_key"])

    def record_batches(self, function_index: int, input_digest: str, batches: ParquetBatches, arena: Arena) -> None:
        stored = {"places": batches.locations, "digests": _compute_extent_digests(batches.locations, arena)}
        profile = serialize_type_info(batches.type_info)
        details = {"profile": profile, "counters": batches.counters, "largest_key": batches.largest_key}
        self._append_work("batches", input_digest, function=function_index, **stored, **details)

    def record_commit(self, output_digest: str) -> None:
        self._append("committing", output=output_digest)

    def close(self) -> None:
        self._resources.close()

    def _append_work(self, kind: str, input_digest: str, dependency_id: str | None = None, /, **fields: Any) -> None:
        """Record finished work with what identifies its inputs. By default, it depends on all that was read so far."""
        dependency_id = self._lineage.record_dependencies() if dependency_id is None else dependency_id
        self._append(kind, input=input_digest, shared=self._shared_digest, dependencies=dependency_id, **fields)

    def _find_reduce_record(self, kind: str, function_index: int, input_digest: str) -> Record | None:
        """Return the reduce function's latest record of this kind, if its inputs and dependencies are unchanged."""
        records = reversed(self._directory.get_records(kind))
        record = next((record for record in records if record["function"] == function_index), None)
        if not record or (record["input"], record["shared"]) != (input_digest, self._shared_digest):
            return None
        if change := self._lineage.find_change(record["dependencies"]):
            self._warn(change)
        return None if change else record

    def _read_part(self, name: str) -> Iterator[bytes]:
        yield from read_blocks(self._directory.open(name))

    def _append(self, kind: str, **fields: Any) -> None:
        self._directory.append_record({"kind": kind, "attempt": self._attempt, **fields})

    def _warn(self, reason: str) -> None:
        if reason not in self._warned_reasons:
            self._warned_reasons.add(reason)
            message = f"some work in the checkpoint {self._directory.path} is done again, because {reason}"
            self._session.status.warn_on_node(message)


def _compute_fingerprint(spec: Spec, setup: JobSetup) -> dict[str, str]:
    """Return the digests that must be unchanged for any work to be restored. Excluding nodes does not affect them.

    Each key completes the phrase "it was made with other ...". `Lineage` checks what the job has read.
    """
    placement = setup.placement
    settings = asdict(setup.settings) | {"scratch": None, "params": sorted(spec.params.items())}
    settings["shared"] = setup.shared_digest
    components = {
        "versions": (VERSION, get_exact_versions(), zstd.zstd_version),
        "job code": setup.code_digest,
        "parameters or options": (settings, spec.compress, spec.output and os.path.abspath(spec.output)),
        "input files": [placement.get_file_range(name) for name in placement.holders],
        "placement": (
            setup.declared_names,
            setup.placement_digest,
            placement.function_count,
            spec.replicas,
            spec.reducers,
            has_planned_reducers(spec),
        ),
    }
    return {name: xxh3_64_hexdigest(ascii(value).encode()) for name, value in components.items()}


def _compute_input_stamp(task: MapTask, replicas: ReplicaCatalog) -> str:
    """Return a digest of the sizes and timestamps of the task's files. Hashing them could take as long as Map."""
    stamps: list[object] = []
    for name in dict.fromkeys(split.name for split in task.splits):
        try:
            status = os.stat(replicas.get_path(name))
            version = replicas.versions.get(replicas.placement.get_file_range(name).path)  # Map reads no more than that
            stamps.append((version.file.size if version else status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        except OSError:
            stamps.append(None)
    return xxh3_64_hexdigest(ascii(stamps).encode())


def _find_stuck_tasks(nodes: Sequence[_NodeHistory], is_one_holder_enough: bool) -> set[MapTask]:
    """Return the tasks that are still needed, and that were interrupted in several attempts."""
    job_errors = {record["attempt"] for node in nodes for record in node.records["job_error"]}
    finished_anywhere = {task for node in nodes for task in node.finished_tasks}
    attempts_by_task = defaultdict(set)
    for node in nodes:
        finished_tasks = finished_anywhere if is_one_holder_enough else node.finished_tasks
        for record in node.records["begun"]:
            if record["attempt"] not in job_errors and (task := _decode_task(record["task"])) not in finished_tasks:
                attempts_by_task[task].add(record["attempt"])
    return {task for task, attempts in attempts_by_task.items() if len(attempts) >= _MIN_INTERRUPTIONS}


def _decode_task(splits: list[list[Any]]) -> MapTask:
    return MapTask(tuple(InputSplit(*split) for split in splits))


def _encode_task_output(output: TaskOutput) -> Record:
    blocks = output.blocks
    columns = {**blocks.value_index._asdict(), "offset": blocks.offset}
    record: Record = {name: column.tolist() for name, column in columns.items()}
    record |= {"functions": len(blocks.groups), "compressed": blocks.compressed}
    return record | {"counters": list(output.counters.items()), "seconds": output.seconds}


def _decode_task_output(record: Record) -> TaskOutput:
    shape = (len(record["raw"]), record["functions"])
    sizes, digests = np.array(record["sizes"], np.int64), np.array(record["digests"], np.uint64)
    index = ValueIndex(to_int_array(record["raw"]), sizes.reshape(shape), digests.reshape(shape))
    slab = np.full(shape[0], DISK_SLAB, np.int64)
    blocks = StoredBlocks(
        index, np.zeros(shape[1], np.int64), slab, to_int_array(record["offset"]), record["compressed"]
    )
    return TaskOutput(blocks, dict(record["counters"]), record["seconds"])


def _compute_extent_digests(locations: Sequence[tuple[int, int, int]], arena: Arena) -> list[int]:
    return [xxh3_64_intdigest(view.data) for view in get_views(arena.slabs, locations)]


def _has_valid_digests(blocks: StoredBlocks, arena: Arena) -> bool:
    digests = [[xxh3_64_intdigest(value.data) for value in block] for block in blocks.read(arena.slabs)]
    return bool(digests == blocks.value_index.digests.tolist())
