"""An output directory that holds either its old result or the complete new one.

Parts are written and synced in a hidden staging directory. To commit, the old result moves into the staging directory,
the parts move out of it, and `_SUCCESS` is written last. Every intermediate state can be rolled back from what is on
disk, so a later run recovers from a killed one.
"""

import errno
import fcntl
import os
import re
import shutil
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager, suppress
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

from xxhash import xxh3_64_hexdigest

from cdcmr.errors import InputError, JobError, translate_os_error
from cdcmr.io.datasets import iter_enclosing_manifests
from cdcmr.io.manifest import (
    COMPLETE_BACKUP,
    COPYING_FILE,
    PARTIAL_BACKUP,
    STAGING_PREFIX,
    SUCCESS_FILE,
    Manifest,
    read_manifest,
)
from cdcmr.io.versions import compute_digest
from cdcmr.utils.fault_points import FaultPoint, trigger_fault_point
from cdcmr.utils.files import FileVersion

PART_NAME = re.compile(r"part-\d{5}")
_RESULT_FILE_NAME = re.compile(f"{PART_NAME.pattern}|{SUCCESS_FILE}|{COPYING_FILE}")
_ID_DIGITS, _STABLE_DIGITS = 16, 10  # of a run id, and of the prefix that survives renaming a staging directory
_STAGING_NAME = re.compile(rf"{re.escape(STAGING_PREFIX)}[0-9a-f]{{{_ID_DIGITS}}}")
# Names in the staging directory. The old result's backup is PARTIAL_BACKUP, then COMPLETE_BACKUP, then _REPLACED.
_LOCK, _LEADER, _REPLACED = "lock", "leader", "replaced"
_ALWAYS_READ_BYTES = 1 << 20  # a part up to this size is verified by its digest, even if it seems unmodified
_WRITEBACK_BYTES = 4 << 20  # written between two requests to start the write-back
_EVICTION_WINDOW_BYTES = 64 << 20  # each request also evicts this many earlier bytes from the page cache


def format_part_name(function_index: int) -> str:
    return f"part-{function_index:05d}"


def generate_run_id() -> str:
    return os.urandom(_ID_DIGITS // 2).hex()


def compute_output_digest(manifest: Manifest) -> str:
    return xxh3_64_hexdigest("".join(part.digest for part in manifest.parts.values()).encode())


class OutputDirectory:
    """One rank's view of an output directory.

    Ranks that share the directory elect a leader, and only the leader checks, commits and cleans it. The commit is
    `install_parts`, `write_manifest` and `finish_commit`, with a barrier between them.
    """

    def __init__(self, path: str, run_id: str, is_temporary: bool = False) -> None:
        """If `is_temporary`, the directory is private to the user, and `finish_commit` removes it."""
        self.path, self._is_temporary = path, is_temporary
        self.stale_directories: list[OutputDirectory] = []  # of excluded nodes; committed along with this one
        # Parts are written from inside the job, which may have changed the working directory.
        self._staging_directory = os.path.join(os.getcwd(), path, STAGING_PREFIX + run_id)
        self._lock: int | None = None
        absolute_path = Path(os.path.abspath(path))
        ancestors = map(str, (absolute_path, *absolute_path.parents))
        self._created_directories = list(takewhile(lambda ancestor: not os.path.lexists(ancestor), ancestors))
        self._is_committed = False

    def check_inputs_preserved(self, inputs: "ResolvedInputs") -> None:
        """Raise InputError if the commit would replace one of `inputs` or its manifest, or write into one of them.

        Once all ranks have called `prepare`, this also covers the other ranks' output directories.
        """
        for directory, names in inputs.entries.items():
            replaced = list(filter(_RESULT_FILE_NAME.fullmatch, names)) if self._is_output_directory(directory) else []
            for root, manifest in iter_enclosing_manifests(directory):
                if self._is_output_directory(root):
                    replaced += [name for name in names if name in manifest.parts]
            if replaced:
                raise InputError(f"the output would replace the input {names[replaced[0]]}; choose another --output")
        for path in inputs.directories:
            if self._is_output_directory(os.path.realpath(path)):
                raise InputError(f"the output would be written into the input {path}; choose another --output")

    def _is_output_directory(self, real_directory: str) -> bool:
        """Return True if any rank of this run writes to `real_directory`, as its staging directory shows."""
        staging_directory = os.path.join(real_directory, os.path.basename(self._staging_directory))
        return real_directory == os.path.realpath(self.path) or os.path.isdir(staging_directory)

    def get_staged_path(self, function_index: int) -> str:
        return os.path.join(self._staging_directory, format_part_name(function_index))

    def prepare(
        self, overwrite: bool, rank: int = 0, earlier_ids: Collection[str] = (), earlier_outputs: Collection[str] = ()
    ) -> None:
        """Create the staging directory. Without `overwrite`, raise InputError if the output directory is not empty.

        `earlier_ids` are the run ids of attempts that this one replaces, even if one of their processes is still alive.
        `earlier_outputs` are the digests of outputs that those may have committed.
        """
        try:
            if self._is_temporary:
                os.makedirs(self.path, mode=0o700, exist_ok=True)
            os.makedirs(self._staging_directory, exist_ok=True)
            self._lock = os.open(os.path.join(self._staging_directory, _LOCK), os.O_CREAT | os.O_EXCL | os.O_WRONLY)
        except OSError as error:
            if isinstance(error, FileExistsError) and os.path.isdir(self._staging_directory):
                return  # another rank is this directory's leader
            raise InputError(f"cannot write to the output directory {self.path}: {error.strerror}") from None
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(self._lock, fcntl.LOCK_EX)
        with self._translate_os_errors():
            Path(self._staging_directory, _LEADER).write_text(str(rank))
            roll_back_attempts(self.path, earlier_ids)
        roll_back_stale_runs(self.path, skip=os.path.basename(self._staging_directory))
        entries = sorted(name for name in os.listdir(self.path) if not _STAGING_NAME.fullmatch(name))
        manifest = read_manifest(self.path) if earlier_outputs and not overwrite else None
        if entries and not (overwrite or (manifest and compute_output_digest(manifest) in earlier_outputs)):
            raise InputError(
                f"the output directory {self.path} is not empty (it has {entries[0]}); "
                "choose another, or pass --overwrite to replace an earlier result"
            )
        for name in entries:
            if _RESULT_FILE_NAME.fullmatch(name) and os.path.isdir(os.path.join(self.path, name)):
                raise InputError(f"{name} in {self.path} is a directory that cdcmr did not make; move it away")

    def read_leader_rank(self) -> int:
        """Return the rank of this directory's leader. All ranks must have called `prepare`."""
        with self._translate_os_errors():
            return int(Path(self._staging_directory, _LEADER).read_text())

    def write_part(self, function_index: int, blocks: Iterable[Any]) -> int:
        """Write `blocks` as the staged part of `function_index`, and return its size."""
        with self._translate_os_errors():
            # If another program truncates the file, appending leaves it short, where writing would leave a hole.
            flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
            file = os.fdopen(os.open(self.get_staged_path(function_index), flags, 0o666), "ab")
        try:
            synced_offset = 0
            for block in blocks:  # errors from here are the job's, not the disk's
                with self._translate_os_errors():
                    file.write(block)
                    if file.tell() - synced_offset >= _WRITEBACK_BYTES and hasattr(os, "posix_fadvise"):
                        # Start the write-back now, so that it overlaps with computation. Pages that are already on disk
                        # leave the cache, where they would displace spilled values.
                        eviction_offset = max(0, synced_offset - _EVICTION_WINDOW_BYTES)
                        os.posix_fadvise(file.fileno(), eviction_offset, 0, os.POSIX_FADV_DONTNEED)
                        synced_offset = file.tell()
            with self._translate_os_errors():
                file.flush()
                sync_descriptor(file.fileno())
            return file.tell()
        finally:
            with suppress(OSError):
                file.close()

    def get_staged_version(self, function_index: int) -> FileVersion:
        try:
            return FileVersion.from_file(self.get_staged_path(function_index))
        except OSError as error:
            raise self._make_lost_part_error(function_index, f"is gone ({error.strerror})") from None

    def verify_part(self, function_index: int, size: int, digest: str, written: FileVersion) -> None:
        """Raise JobError unless the staged part has `digest`. A large one is read only if it differs from `written`."""
        current = self.get_staged_version(function_index)
        if current.size == size and current == written and size > _ALWAYS_READ_BYTES:
            return
        with self._translate_os_errors():
            found_digest = compute_digest(self.get_staged_path(function_index), 0, current.size)
        if found_digest != digest:
            raise self._make_lost_part_error(function_index, "was changed")

    def _make_lost_part_error(self, function_index: int, problem: str) -> JobError:
        return JobError(
            f"the new {format_part_name(function_index)} {problem} before the commit, so {self.path} keeps what it "
            f"had; other programs must leave the {STAGING_PREFIX}* directory in it alone during a run"
        )

    def install_parts(self, function_count: int) -> None:
        """Commit step 1, once every rank has written its parts: back up the old result, and move the parts in."""
        for output in self.stale_directories:
            output.install_parts(function_count)
        if self._lock is None:
            return
        with self._translate_os_errors():
            backup = os.path.join(self._staging_directory, PARTIAL_BACKUP)
            os.mkdir(backup)
            for name in _list_result_files(self.path):
                os.rename(os.path.join(self.path, name), os.path.join(backup, name))
            os.rename(backup, os.path.join(self._staging_directory, COMPLETE_BACKUP))
            sync_directory(self._staging_directory)
            for directory in self._created_directories:  # or a power failure could lose the new directory
                sync_directory(os.path.dirname(directory))
            for name in map(format_part_name, range(function_count)):  # by name: a listing may be stale on NFS
                with suppress(FileNotFoundError):  # that part is on another host
                    os.rename(os.path.join(self._staging_directory, name), os.path.join(self.path, name))
            sync_directory(self.path)

    def write_manifest(self, manifest: str = "") -> None:
        """Commit step 2, once every directory has its parts: write `manifest` to `_SUCCESS`."""
        trigger_fault_point(FaultPoint.COMMIT)
        for output in self.stale_directories:
            output.write_manifest(manifest)
        if self._lock is not None:
            with self._translate_os_errors():
                temporary_path = os.path.join(self._staging_directory, SUCCESS_FILE)
                write_atomically(os.path.join(self.path, SUCCESS_FILE), manifest, temporary_path)
                sync_directory(self.path)

    def finish_commit(self) -> None:
        """Commit step 3, once every directory has its manifest: discard the backup. This cannot be rolled back."""
        self._is_committed = True
        for output in self.stale_directories:
            output.finish_commit()
        if self._lock is not None:
            with self._translate_os_errors():
                _discard_backup(self._staging_directory)
            self._unlock()
            shutil.rmtree(self.path if self._is_temporary else self._staging_directory, ignore_errors=True)

    def roll_back(self, even_if_not_leader: bool = False) -> None:
        """Restore the old result, and remove the staging directory. By default only the leader does that."""
        trigger_fault_point(FaultPoint.ROLLBACK)
        for output in self.stale_directories:
            with suppress(OSError):
                output.roll_back(even_if_not_leader)
        if self._lock is not None or (even_if_not_leader and not self._is_committed):
            try:
                _roll_back(self.path, self._staging_directory)
            finally:
                self._unlock()
        if self._created_directories:
            with suppress(OSError):
                os.rmdir(self.path)

    def _unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _translate_os_errors(self) -> AbstractContextManager[None]:
        return translate_os_error(f"write to the output directory {self.path}")


def has_result(directory: str) -> bool:
    """Return True if `directory` has a result, or one that a killed commit has moved into its staging directory."""
    old_results = (Path(directory).glob(f"{STAGING_PREFIX}*/{name}/*") for name in (PARTIAL_BACKUP, COMPLETE_BACKUP))
    return bool(_list_result_files(directory)) or any(map(any, old_results))


class ResolvedInputs:
    """The directory entries on which some input paths depend. Replacing any of them changes the input."""

    def __init__(self, paths: Iterable[str]) -> None:
        self.entries: dict[str, dict[str, str]] = defaultdict(dict)  # each path, by real directory and name
        self.directories = []  # the paths that are directories
        resolve_directory = cache(os.path.realpath)
        for path in paths:
            if os.path.isdir(path):
                self.directories.append(path)
            for directory, name in resolve_link_chain(path, resolve_directory):
                self.entries[directory][name] = path


def resolve_link_chain(path: str, resolve_directory: Callable[[str], str] = os.path.realpath) -> list[tuple[str, str]]:
    """Return the real directory and the name of `path`, and of each symlink target after it."""
    chain: list[tuple[str, str]] = []
    while (entry := (resolve_directory(os.path.dirname(path)), os.path.basename(path))) not in chain:
        chain.append(entry)
        if os.path.islink(path):
            path = os.path.join(entry[0], os.readlink(path))
    return chain


def _discard_backup(staging_directory: str) -> None:
    os.rename(os.path.join(staging_directory, COMPLETE_BACKUP), os.path.join(staging_directory, _REPLACED))
    with suppress(OSError):  # it is too late to fail
        sync_directory(staging_directory)  # or after a power failure the next run would restore the backup


def complete_commit(staging_directory: str) -> None:
    """Do step 3 for a leader that was lost after every directory had its manifest.

    `roll_back_attempts` then removes what remains of `staging_directory`.
    """
    with suppress(FileNotFoundError):
        _discard_backup(staging_directory)


def roll_back_attempts(directory: str, run_ids: Collection[str]) -> None:
    """Roll back the attempts `run_ids` in `directory`. If one of their nodes returns, its writes fail."""
    prefixes = tuple(STAGING_PREFIX + run_id[:_STABLE_DIGITS] for run_id in run_ids)
    for name in filter(_STAGING_NAME.fullmatch, os.listdir(directory)):
        if name.startswith(prefixes):
            _roll_back(directory, os.path.join(directory, name))


def roll_back_stale_runs(directory: str, skip: str = "") -> None:
    """Roll back killed runs in `directory`, except the staging directory `skip`. Raise InputError if one is alive."""
    for name in filter(_STAGING_NAME.fullmatch, set(os.listdir(directory)) - {skip}):
        try:
            with open(os.path.join(directory, name, _LOCK), "r+b") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing to {directory}; wait for it or choose another --output") from None
        except OSError:  # the run had no lock yet, or the file system has no locks
            pass
        _roll_back(directory, os.path.join(directory, name))


def _roll_back(directory: str, staging_directory: str) -> None:
    """Restore the backup in `staging_directory`. That is renamed first, so that any concurrent user of it fails."""
    claimed = staging_directory[: _STABLE_DIGITS - _ID_DIGITS] + generate_run_id()[_STABLE_DIGITS:]
    try:
        os.rename(staging_directory, claimed)
    except FileNotFoundError:
        return
    partial_backup, complete_backup = os.path.join(claimed, PARTIAL_BACKUP), os.path.join(claimed, COMPLETE_BACKUP)
    if os.path.isdir(complete_backup):  # any result files in the directory are new
        for name in _list_result_files(directory):
            os.rename(os.path.join(directory, name), os.path.join(claimed, name))
        os.rename(complete_backup, partial_backup)
    if os.path.isdir(partial_backup):
        for name in reversed(_list_result_files(partial_backup)):
            os.rename(os.path.join(partial_backup, name), os.path.join(directory, name))
        sync_directory(directory)
    shutil.rmtree(claimed, ignore_errors=True)


def _list_result_files(directory: str) -> list[str]:
    """Return the names of the parts and manifests in `directory`, with `_SUCCESS` first."""
    return sorted(filter(_RESULT_FILE_NAME.fullmatch, os.listdir(directory)))


def write_atomically(path: str, text: str, temporary_path: str) -> None:
    """Write `text` to the temporary path `temporary_path`, sync it, and rename it to `path`."""
    with open(temporary_path, "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        sync_descriptor(file.fileno())
    os.rename(temporary_path, path)


def sync_directory(directory: str) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        sync_descriptor(descriptor)
    finally:
        os.close(descriptor)


def sync_descriptor(descriptor: int) -> None:
    """Flush a file or directory to stable storage. On macOS, `fsync` alone leaves the data in the drive's cache."""
    if hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):  # as network file systems return
                raise
    os.fsync(descriptor)
