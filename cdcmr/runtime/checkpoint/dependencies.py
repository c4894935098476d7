"""The dependencies of a job's results besides its input: their digests, and the checkpointed work that they cover."""

import os
import re
import stat
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from io import FileIO
from itertools import islice
from typing import Literal, NamedTuple

from xxhash import xxh3_64_hexdigest

from cdcmr.errors import InputError
from cdcmr.runtime.checkpoint.directory import CheckpointDirectory, compute_file_digest
from cdcmr.runtime.workers.runner import Call, JobState, Runner
from cdcmr.serialization.snapshot.importer import read_source
from cdcmr.utils import file_mirror

FILES_PARAMETER = "checkpoint.files"  # lists what the job reads where that cannot be observed
MAX_HASHED_BYTES = 64 << 20  # a larger file is identified by its size and timestamps

# Variables that differ between two logins or two batch jobs with the same settings.
_SESSION_VARIABLES = re.compile(
    r"(_|OLDPWD|SHLVL|TERM|DISPLAY|WINDOWID|STY|GPG_TTY|HOSTNAME)$|(CDCMR|SLURMD?|PBS|LSB|SSH|XDG_SESSION|DBUS)_|TMUX"
)
_IGNORED_ENTRIES = (".cdcmr-", "_cdcmr-node", "__pycache__")
_ROOT_ID = ""
_CORRUPT = "the record of its dependencies is corrupt"

DependencyKind = Literal[
    "variable",  # the value that it had when the run began
    "environment",  # all variables but those of the login session
    "file",  # its contents; for a directory, those of all files below it
    "file type",  # whether it exists and as what, and the target of a symbolic link
    "file status",  # its size and modification time too
    "directory",  # the names in it
    "source",  # a user module's source in the snapshot
    "module",  # the path from which a name is imported
    "unobserved",  # code whose reads are unknown. Its digest identifies the command, which may be retried
]


class Dependency(NamedTuple):
    kind: DependencyKind
    name: str
    digest: str

    def describe_change(self) -> str:
        """Return a clause that fits after "because"."""
        match self.kind:
            case "unobserved":
                return (
                    f"cdcmr cannot observe what {self.name} reads; to keep such work, list those files and "
                    f"directories in --param {FILES_PARAMETER}=PATH,..."
                )
            case "source":
                return f"it was made with other job code in {self.name}"
            case "environment":
                return "the job can read the whole environment, which has changed"
            case "file type" | "file status":
                return f"the status of {self.name} has changed"
        return f"the {self.kind} {self.name} has changed"


def compute_job_digests(state: JobState, keys: Sequence[tuple[DependencyKind, str]]) -> list[str]:
    """A call for a `Runner`, because only the job's process has the job's `sys.path` and snapshot."""
    assert state.recorder
    with state.recorder.suspend():
        return [compute_digest(kind, name, state.recorder.environment) for kind, name in keys]


def compute_digest(kind: DependencyKind, name: str, environment: Mapping[str, str]) -> str:
    """Return the current digest of a dependency. A file that is missing or unreadable has one too."""
    try:
        value = _read_value(kind, name, environment)
    except (OSError, InputError) as error:
        value = type(error).__name__
    return xxh3_64_hexdigest(ascii(value).encode())


def _read_value(kind: DependencyKind, name: str, environment: Mapping[str, str]) -> object:
    match kind:
        case "variable":
            return environment.get(name)
        case "environment":
            return sorted(item for item in environment.items() if not _SESSION_VARIABLES.match(item[0]))
        case "file":
            return _hash_contents(file_mirror.get_mirrored_path(name) if not os.path.exists(name) else name)
        case "file type":
            target = os.path.islink(name) and os.readlink(name)
            return target, os.path.exists(name) and stat.S_IFMT(os.stat(name).st_mode)
        case "file status":
            status = os.stat(name) if os.path.isfile(name) else None
            return _read_value("file type", name, environment), status and (status.st_size, status.st_mtime_ns)
        case "directory":
            return _list_entries(name)
        case "source":
            return xxh3_64_hexdigest(read_source(file_mirror.get_mirrored_path(name)))
        case "module":
            spec = _find_module(name)
            return spec and file_mirror.get_original_path(str(spec.origin))
    return None


def _hash_contents(path: str, ancestors: tuple[str, ...] = ()) -> object:
    """`ancestors` are the real paths of the directories above `path`, at which a cycle of symbolic links ends."""
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        if (real_path := os.path.realpath(path)) in ancestors:
            return None
        paths = (os.path.join(path, name) for name in _list_entries(path))
        return [(item, _hash_contents(item, (*ancestors, real_path))) for item in paths if os.path.exists(item)]
    if not stat.S_ISREG(status.st_mode):  # reading a pipe would consume the job's data, so it equals nothing
        return os.urandom(8)
    if status.st_size > MAX_HASHED_BYTES:
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return compute_file_digest(FileIO(path))


def _list_entries(directory: str) -> list[str]:
    return sorted(name for name in os.listdir(directory) if not name.startswith(_IGNORED_ENTRIES))


def _find_module(name: str) -> ModuleSpec | None:
    """Resolve a module's name without importing it or its packages, whether or not it is loaded already."""
    package, _, last_name = name.rpartition(".")
    if not package:
        finders = [finder for finder in sys.meta_path if hasattr(finder, "find_spec")]
        return next(filter(None, (finder.find_spec(name, None) for finder in finders)), None)
    locations = getattr(sys.modules.get(package), "__dict__", {}).get("__path__")
    if locations is None and (parent := _find_module(package)):
        locations = parent.submodule_search_locations
    return PathFinder.find_spec(last_name, list(locations or ()))


class Lineage:
    """Links each unit of work in a journal to the dependencies that the job had when it was finished.

    A process may cache what it has read, so work depends on all that the node's job had read by then in that attempt.
    Each `dependencies` record extends its `parent`, and work names the last record of that chain. So what only Reduce
    reads discards no map task, and a corrupt record invalidates all work that relies on it.

    Each node checks only its own work. That suffices, since a received value is used only if it matches
    the digest that a holder has now, and a part only if it was made from the same values.
    """

    def __init__(self, directory: CheckpointDirectory, runner: Runner, command_id: str) -> None:
        """Check the `dependencies` records of earlier attempts. `runner` must be idle, and have the job loaded."""
        self._directory, self._runner, self._command_id = directory, runner, command_id
        records = directory.get_records("dependencies")
        self._last_id, self._recorded_count = _ROOT_ID, 0
        self._changes: dict[str, str | None] = {_ROOT_ID: None}  # by the id of a record
        self._records = {record["id"]: record for record in records}
        keys = list(dict.fromkeys((kind, name) for record in records for kind, name, _ in record["entries"]))
        call = Call("checking the dependencies of its checkpoint", compute_job_digests, keys)
        digests = runner.run(call) if keys else []
        unchanged = {self._bind_to_command(Dependency(*key, digest)) for key, digest in zip(keys, digests, strict=True)}
        for record in records:
            entries = (Dependency(*entry) for entry in record["entries"])
            changes = (entry.describe_change() for entry in entries if entry not in unchanged)
            self._changes[record["id"]] = self.find_change(record["parent"]) or next(changes, None)

    def find_change(self, record_id: str) -> str | None:
        """Return why work that names this record is stale, or None if all its dependencies are unchanged."""
        return self._changes.get(record_id, _CORRUPT)

    def inherit_dependencies(self, record_id: str) -> None:
        """Make later work depend on this record's chain too, which must be unchanged."""
        while record_id != _ROOT_ID:
            record = self._records[record_id]
            self._runner.dependencies.update(dict.fromkeys(Dependency(*entry) for entry in record["entries"]))
            record_id = record["parent"]

    def record_dependencies(self) -> str:
        """Append the dependencies that are new, and return the id that finished work must name."""
        dependencies = self._runner.dependencies
        if len(dependencies) > self._recorded_count:
            entries = list(map(self._bind_to_command, islice(dependencies, self._recorded_count, None)))
            record_id = xxh3_64_hexdigest(ascii((self._last_id, entries)).encode())
            if self.find_change(record_id) == _CORRUPT:  # the journal lacks it
                record = {"kind": "dependencies", "id": record_id, "parent": self._last_id, "entries": entries}
                self._directory.append_record(record)
            self._last_id, self._recorded_count = record_id, len(dependencies)
        return self._last_id

    def _bind_to_command(self, dependency: Dependency) -> Dependency:
        return dependency._replace(digest=self._command_id) if dependency.kind == "unobserved" else dependency
