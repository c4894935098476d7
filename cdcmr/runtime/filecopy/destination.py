"""The destination directory of `distribute` or `collect`: what it needs, and how files and the manifest are committed.

Every file is written under a temporary name, and renamed once its digest is verified. Until all ranks have finished,
the manifest is named `_COPYING`, so no job reads an incomplete data set, and an interrupted copy can be resumed.
"""

import os
import stat
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import NamedTuple

from xxhash import xxh3_64

from cdcmr.errors import InputError, JobError, translate_os_error
from cdcmr.io.input_file import InputFile
from cdcmr.io.manifest import COPYING_FILE, SUCCESS_FILE, Manifest, Part, is_hidden, read_manifest
from cdcmr.io.output import resolve_link_chain, roll_back_stale_runs, sync_descriptor, sync_directory, write_atomically
from cdcmr.runtime.filecopy.permissions import (
    FILE_MODE,
    Modes,
    create_temporary_file,
    make_directories,
    restrict_existing_copies,
)
from cdcmr.transport.control import ControlCommunicator

CHUNK_BYTES = 1 << 18  # large enough to amortize the overhead of a read or a message


class Changes(NamedTuple):
    """The changes that make a directory hold its parts of a new data set."""

    missing: list[str]  # parts to copy into it
    obsolete: list[str]  # the replaced data set's files, and those with a new part's name but other contents


def plan_changes(
    directory: str, manifest: Manifest, expected: Collection[str], overwrite: bool, is_source: bool = False
) -> Changes:
    """Return the changes after which `directory` holds the `expected` parts of `manifest`.

    `is_source` is True if the data set is being copied from `directory` itself.

    Raises:
        InputError: A job is writing to `directory`, or a file or data set would be replaced without `overwrite`.
    """
    if not os.path.isdir(directory):
        return Changes(list(expected), [])
    with translate_write_error(directory):
        roll_back_stale_runs(directory)  # otherwise the next job would restore an older result over this one
        entries = sorted(name for name in os.listdir(directory) if not is_hidden(name))
    old_manifest = read_existing_manifest(directory, overwrite)
    old_parts = old_manifest.parts if old_manifest else {}

    missing = _find_missing_parts(directory, manifest, expected, overwrite)
    # A job identifies replicas by file name, even on a node that the manifest does not list for that part.
    unexpected = sorted(manifest.parts.keys() - set(expected))
    present = [name for name in unexpected if os.path.lexists(os.path.join(directory, name))]
    mismatched_replicas = _find_missing_parts(directory, manifest, present, overwrite)

    replaced = [name for name, part in old_parts.items() if not part.has_same_bytes(manifest.parts.get(name))]
    if not old_manifest and not is_source and os.path.exists(os.path.join(directory, SUCCESS_FILE)):
        # An empty `_SUCCESS` marks all files in the directory as one data set.
        listed = {name.split("/")[0] for name in manifest.parts}
        replaced = [name for name in entries if name not in listed]
    if replaced and not overwrite:
        raise InputError(
            f"{directory} holds another data set (with {replaced[0]}); choose another --output, "
            "or pass --overwrite to replace it"
        )
    return Changes(missing, [*mismatched_replicas, *(name for name in old_parts if name not in manifest.parts)])


def _find_missing_parts(directory: str, manifest: Manifest, names: Iterable[str], overwrite: bool) -> list[str]:
    """Return the `names` of which `directory` has no intact copy. Without `overwrite`, raise if such a file exists."""
    missing = [name for name in names if not has_part(directory, name, manifest.parts[name])]
    for name in missing:
        if os.path.lexists(path := os.path.join(directory, name)) and not overwrite:
            raise InputError(f"{path} already exists, with different contents; pass --overwrite to replace it")
    return missing


def find_replaced_input(inputs: Iterable[str], directory: str, names: Iterable[str]) -> str | None:
    """Return the first of `inputs` that replacing or removing `names` in `directory` would change, or None."""
    # Replacing a symbolic link does not modify its target, so only the first path of each chain changes.
    changed = {resolve_link_chain(os.path.join(directory, name))[0] for name in names}
    return next((path for path in inputs if not changed.isdisjoint(resolve_link_chain(path))), None)


def read_existing_manifest(directory: str, overwrite: bool) -> Manifest | None:
    """Return the current manifest of `directory`, or None. With `overwrite`, a corrupt manifest is ignored."""
    try:
        return read_manifest(directory, allow_incomplete=True)
    except InputError:
        if overwrite:
            return None
        raise


def has_part(directory: str, name: str, part: Part) -> bool:
    """Return True if the file `name` in `directory` has the size and digest of `part`."""
    path = os.path.join(directory, name)
    if not os.path.isfile(path) or os.path.getsize(path) != part.size:
        return False
    return compute_size_and_digest(read_raw_blocks(path)) == (part.size, part.digest)


def read_raw_blocks(path: str, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
    """Yield the bytes of `path` from offset `start` to `stop`, without decompressing them."""
    with InputFile(path, path).open_raw() as stream:
        position = stream.seek(start)
        while data := stream.read(CHUNK_BYTES if stop is None else min(CHUNK_BYTES, stop - position)):
            position += len(data)
            yield data


def compute_size_and_digest(blocks: Iterable[bytes]) -> tuple[int, str]:
    """Return the total size of `blocks`, and their digest in the manifest's format."""
    digest, size = xxh3_64(), 0
    for block in blocks:
        digest.update(block)
        size += len(block)
    return size, digest.hexdigest()


@dataclass
class Destination:
    """A rank's output directory during a copy. `changes` is None on a rank that has none, and only sends."""

    directory: str
    manifest: Manifest
    modes: Modes
    changes: Changes | None
    rank: int
    bytes_written: int = 0

    @contextmanager
    def commit(self, world: ControlCommunicator) -> Iterator[None]:
        """Write the manifest as `_COPYING`, and rename it to `_SUCCESS` once all ranks have left the block."""
        if self.changes:
            with translate_write_error(self.directory):
                self._begin_copy()
        world.barrier()
        yield
        world.barrier()
        if self.changes:
            remove_obsolete_files(self.directory, self.manifest, self.changes.obsolete)
        world.barrier()
        if self.changes:  # a rank that shares the directory may have renamed the manifest already
            with translate_write_error(self.directory), suppress(FileNotFoundError):
                self._finish_copy()
        world.barrier()

    @contextmanager
    def open_part(self, name: str) -> Iterator[Callable[[bytes | memoryview], None]]:
        """Yield a function that appends to a temporary file, which is renamed to `name` if it has the part's digest."""
        hashed_name = xxh3_64(os.fsencode(name)).hexdigest()  # `name` may be long, and may contain slashes
        path, temporary_path = self._get_path(name), self._get_path(f".arriving.{self.rank}.{hashed_name}")
        digest = xxh3_64()

        def write_chunk(chunk: bytes | memoryview) -> None:
            digest.update(chunk)
            self.bytes_written += file.write(chunk)

        try:
            with translate_write_error(self.directory):
                with open(create_temporary_file(temporary_path, path, self.modes[name]), "wb") as file:
                    yield write_chunk
                    file.flush()
                    sync_descriptor(file.fileno())
                if digest.hexdigest() != self.manifest.parts[name].digest:
                    raise JobError(
                        f"{name} does not match its digest: it changed, or was corrupted in transit; run this again"
                    )
                make_directories(self.directory, name, self.modes)
                os.rename(temporary_path, path)
        finally:
            with suppress(OSError):
                os.remove(temporary_path)

    def _get_path(self, name: str) -> str:
        return os.path.join(self.directory, name)

    def _begin_copy(self) -> None:
        """Replace `_SUCCESS` with `_COPYING`. The manifest has the parts' digests, so it is as private as any part."""
        make_directories(self.directory, COPYING_FILE, self.modes)
        restrict_existing_copies(self.directory, self.manifest.parts, self.modes)
        temporary_path = self._get_path(f".{COPYING_FILE}.{self.rank}")
        mode = reduce(and_, (self.modes[name] for name in self.manifest.parts), FILE_MODE)
        descriptor = create_temporary_file(temporary_path, self._get_path(SUCCESS_FILE), mode)
        os.fchmod(descriptor, os.fstat(descriptor).st_mode | stat.S_IRUSR | stat.S_IWUSR)
        os.close(descriptor)
        write_atomically(self._get_path(COPYING_FILE), self.manifest.to_json(), temporary_path)
        with suppress(FileNotFoundError):
            os.remove(self._get_path(SUCCESS_FILE))

    def _finish_copy(self) -> None:
        """Rename `_COPYING` to `_SUCCESS`, after syncing the parts' directory entries in case of a power failure."""
        for parent in {os.path.dirname(self._get_path(name)) for name in (*self.manifest.parts, COPYING_FILE)}:
            with suppress(FileNotFoundError):  # this node has no file in `parent`
                sync_directory(parent)
        os.utime(self._get_path(COPYING_FILE))  # a part that is newer than its manifest counts as modified
        os.rename(self._get_path(COPYING_FILE), self._get_path(SUCCESS_FILE))
        sync_directory(self.directory)
        sync_directory(os.path.dirname(os.path.abspath(self.directory)))


def remove_obsolete_files(directory: str, manifest: Manifest, names: Iterable[str]) -> None:
    """Remove the files `names` after the transfer. A rank that shares `directory` may have updated or removed some."""
    for name in names:
        with translate_write_error(directory), suppress(FileNotFoundError):
            if name not in manifest.parts or not has_part(directory, name, manifest.parts[name]):
                os.remove(os.path.join(directory, name))


def translate_write_error(path: str) -> AbstractContextManager[None]:
    """Return a context manager that converts an `OSError` to a `JobError` that names `path`."""
    return translate_os_error(f"write to {path}")
