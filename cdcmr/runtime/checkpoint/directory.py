"""The private directory for one node's checkpoint, inside the directory that --checkpoint names.

It has the node's values, its finished parts, and a journal. Each line of the journal is a digest and a JSON record.
In format 4, the first record has `format`, `nodes` and `fingerprint`, and each later one a `kind`:

- `attempt`: the `run_id` of an attempt, whose staging directory a later one may reuse, and its `exclude`.
- `tasks`: the list of all tasks, and the `attempt` that created it.
- `begun`: a task that an `attempt` has started.
- `job_error`: an `attempt` whose Map the job itself has ended.
- `dependencies`: what the job has read. See `Lineage`.
- `mapped`: a finished task, with the sizes, digests and offsets of its values.
- `reducers`: the names of the nodes that compute each reduce function.
- `space`: the extents that were allocated for the values of other nodes' tasks.
- `batches`: where a reduce function's output is in the values file, until the types of all Parquet parts are known.
- `part`: a finished part, and the digest of the values that it was reduced from. Only its writer has its bytes.
- `committing`: the digest of an `output` that may already be committed.
"""

import fcntl
import glob
import io
import json
import os
import re
import stat
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import IO, Any

from xxhash import xxh3_64, xxh3_64_hexdigest

from cdcmr.errors import InputError, translate_os_error
from cdcmr.runtime.layout import RANK_PLACEHOLDER

Record = dict[str, Any]

JOURNAL_FORMAT = 4  # the work of any other format is done again
JOURNAL_FILE, VALUES_FILE = "journal", "values"
_PARENT_MARKER_FILE = "made-by-cdcmr"  # exists if cdcmr has also created the parent directory
_PART_NAME = re.compile(r"part-\d{5}")
_FILE_NAMES = re.compile(f"{JOURNAL_FILE}|{VALUES_FILE}|{_PARENT_MARKER_FILE}|{_PART_NAME.pattern}")
_DIRECTORY_NAME = re.compile(r"_cdcmr-node\d+")  # input listings skip names that start with an underscore
TEMPORARY_CHECKPOINT_PREFIX = "cdcmr-state-"  # of the directory that the driver creates for --retries
_LOCK_TIMEOUT_SECONDS = 5.0  # for the processes of an earlier attempt to exit


class CheckpointDirectory:
    """Opens files through a descriptor, so that nobody can replace the directory after it was checked.

    Attributes:
        values: The values file. Its lock lasts until all processes, including workers, have closed it.
        records: The intact records that the journal had when it was opened.
        is_corrupt: Whether it had others. A truncated last line is normal after a kill, and is removed.
    """

    def __init__(self, parent: str, node_index: int, resources: ExitStack) -> None:
        """Create or open the node's directory in `parent`. `resources` closes its files."""
        self.path = _get_node_directory(parent, node_index)
        parent = os.path.dirname(self.path)
        is_new_parent = not os.path.lexists(parent)
        if not (is_new_parent or os.path.isdir(parent)):
            raise InputError(f"--checkpoint {parent} is not a directory")
        try:
            os.makedirs(parent, 0o700, exist_ok=True)
            with suppress(FileExistsError):
                os.mkdir(self.path, 0o700)
            self._descriptor = _open_private(self.path)
        except OSError as error:
            raise InputError(f"cannot keep a checkpoint in {self.path}: {error.strerror}") from None
        resources.callback(os.close, self._descriptor)
        if is_new_parent:
            self.open(_PARENT_MARKER_FILE).close()

        self.values = resources.enter_context(self.open(VALUES_FILE))
        deadline = time.monotonic() + _LOCK_TIMEOUT_SECONDS
        while not _try_lock(self.values, fcntl.LOCK_EX):
            if time.monotonic() > deadline:
                raise InputError(f"another run is using {self.path}; end it, or choose another --checkpoint")
            time.sleep(0.05)

        self._journal = resources.enter_context(self.open(JOURNAL_FILE))
        *lines, partial_line = self._journal.readall().split(b"\n")
        self._journal.truncate(self._journal.seek(-len(partial_line), io.SEEK_END))
        self.records = list(filter(None, map(_decode_record, lines)))
        self.is_corrupt = len(self.records) < len(lines)

    def get_records(self, kind: str) -> list[Record]:
        return [record for record in self.records if record.get("kind") == kind]

    def append_record(self, record: Record) -> None:
        text = json.dumps(record, separators=(",", ":")).encode()
        remaining = memoryview(xxh3_64_hexdigest(text).encode() + b" " + text + b"\n")
        with self._translate_write_errors():
            while remaining:
                remaining = remaining[self._journal.write(remaining) :]

    def clear(self) -> None:
        """Remove all records, values and parts."""
        for name in filter(_PART_NAME.fullmatch, os.listdir(self._descriptor)):
            os.remove(name, dir_fd=self._descriptor)
        self._journal.truncate(self._journal.seek(0))
        self.records = []
        if os.fstat(self.values.fileno()).st_size:  # only if needed: ext4 flushes a truncated file on close
            self.values.truncate(0)

    def open(self, name: str) -> io.FileIO:
        """Open a file for reading and writing, and create it if it is missing."""
        with self._translate_write_errors():
            flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
            return io.FileIO(os.open(name, flags, 0o600, dir_fd=self._descriptor), "r+")

    def add_file(self, path: str, name: str) -> None:
        """Store the file at `path` as `name`: by a hard link if possible, and otherwise by a copy."""
        with suppress(FileNotFoundError):
            os.remove(name, dir_fd=self._descriptor)
        try:
            os.link(path, name, dst_dir_fd=self._descriptor)
        except OSError:
            with self._translate_write_errors(), io.BufferedWriter(self.open(name)) as copy:
                copy.writelines(read_blocks(io.FileIO(path)))

    def _translate_write_errors(self) -> AbstractContextManager[None]:
        return translate_os_error(f"write the checkpoint {self.path}")


def read_blocks(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the contents of `file`, and close it."""
    with file:
        yield from iter(lambda: file.read(1 << 20), b"")


def compute_file_digest(file: IO[bytes]) -> str:
    digest = xxh3_64()
    for block in read_blocks(file):
        digest.update(block)
    return digest.hexdigest()


def _decode_record(line: bytes) -> Record | None:
    """Return the record on a line of the journal, or None if the line is corrupt."""
    digest, _, text = line.rstrip(b"\n").partition(b" ")
    with suppress(ValueError):
        if xxh3_64_hexdigest(text).encode() == digest and isinstance(record := json.loads(text), dict):
            return record
    return None


def _try_lock(file: IO[bytes], mode: int) -> bool:
    """Return False if another process holds the lock. Some distributed file systems have no locks."""
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def _get_node_directory(parent: str, node_index: int) -> str:
    return os.path.join(parent.replace(RANK_PLACEHOLDER, str(node_index)), f"_cdcmr-node{node_index}")


def _open_private(path: str) -> int:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    status = os.fstat(descriptor)
    if status.st_uid != os.geteuid() or stat.S_IMODE(status.st_mode) & 0o077:
        os.close(descriptor)
        raise PermissionError(
            0, "you must own it, and other users must have no permissions; remove it, or choose another --checkpoint"
        )
    return descriptor


def list_node_directories(parent: str) -> list[str]:
    paths = glob.glob(os.path.join(glob.escape(parent).replace(RANK_PLACEHOLDER, "[0-9]*"), "_cdcmr-node*"))
    return sorted(path for path in paths if _DIRECTORY_NAME.fullmatch(os.path.basename(path)))


def read_journal_header(directory: str) -> Record | None:
    """Return the first record of the journal in a node's directory, or None if it is missing or corrupt."""
    with suppress(OSError):
        os.close(_open_private(directory))
        with open(os.path.join(directory, JOURNAL_FILE), "rb") as journal:
            return _decode_record(journal.readline())
    return None


def remove_empty_checkpoints(parent: str) -> None:
    """After a refused run, remove the checkpoints in `parent`, unless one has work or another run is using it."""
    if all(map(_is_empty_and_idle, list_node_directories(parent))):
        remove_checkpoints(parent)


def _is_empty_and_idle(directory: str) -> bool:
    """Return True if no run has locked the directory, and its journal records at most the start of one attempt."""
    try:
        with open(f"{directory}/{VALUES_FILE}", "rb") as values, open(f"{directory}/{JOURNAL_FILE}", "rb") as journal:
            if not _try_lock(values, fcntl.LOCK_SH):
                return False
            kinds = [record["kind"] for record in map(_decode_record, journal) if record and "kind" in record]
    except OSError as error:
        return isinstance(error, FileNotFoundError)  # a node that shares the directory is removing it
    return kinds.count("attempt") <= 1 and set(kinds) <= {"attempt", "tasks", "begun", "job_error", "dependencies"}


def remove_checkpoints(parent: str, node_indices: Sequence[int] | None = None) -> None:
    """Remove the checkpoints of these nodes, or all in `parent`. Files that cdcmr did not create remain."""
    created_parents = {parent} if os.path.basename(parent).startswith(TEMPORARY_CHECKPOINT_PREFIX) else set()
    selected = [_get_node_directory(parent, node_index) for node_index in node_indices or ()]
    for directory in list_node_directories(parent) if node_indices is None else selected:
        with suppress(OSError):  # a node that shares the directory may be doing the same
            descriptor = _open_private(directory)
            try:
                for name in filter(_FILE_NAMES.fullmatch, os.listdir(descriptor)):
                    with suppress(FileNotFoundError):
                        os.remove(name, dir_fd=descriptor)
                        if name == _PARENT_MARKER_FILE:
                            created_parents.add(os.path.dirname(directory))
            finally:
                os.close(descriptor)
            os.rmdir(directory)
    for created_parent in created_parents:
        with suppress(OSError):
            os.rmdir(created_parent)
