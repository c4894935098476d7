"""Record the dependencies of the job that runs in this process. Only a run with a checkpoint imports this module.

An audit hook reports opened files, listed directories and child processes. Python has no audit event for the
environment, for `stat` and `readlink`, for a `dir_fd`, or for the paths that Arrow, Polars and SQLite's `ATTACH` open.
So those functions are wrapped while a run is recorded.
"""

import os
import re
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, update_wrapper
from importlib.util import source_from_cache
from types import FrameType
from typing import Any
from urllib.parse import unquote, urlsplit

from cdcmr.job.context import get_settings
from cdcmr.runtime.checkpoint.dependencies import FILES_PARAMETER, Dependency, DependencyKind, compute_digest
from cdcmr.serialization.snapshot.importer import RESERVED_MODULES, get_module_path, is_user_source
from cdcmr.utils import file_mirror
from cdcmr.utils.processes import strip_launcher_variables
from cdcmr.utils.user_files import PACKAGE_DIRECTORY

_STANDARD_LIBRARY = os.path.join(sysconfig.get_path("stdlib"), "")
_PSEUDO_FILES = re.compile(r"/(proc|sys|dev(?!/shm(/|$)))/")  # /dev/shm has regular files
# The interpreter and the C library read these, which `os.environ` does not show.
_IMPLICIT_VARIABLES = "TZ LANG LC_ALL LC_COLLATE LC_CTYPE LC_NUMERIC LC_TIME PYTHONHASHSEED PYTHONOPTIMIZE PYTHONUTF8"
# cdcmr's direct and indirect requirements. They cache nothing that a job has read.
_RUNTIME_PACKAGES = """
    backports cloudpickle galois highspy llvmlite markdown_it mdurl mpi4py numba numpy psutil pygments rich scipy
    sitecustomize typing_extensions xxhash yaml
"""
# Libraries that open files in native code, without passing the path through a Python function that is wrapped.
_NATIVE_READERS = """
    cv2 duckdb faiss fasttext fiona h5py lightgbm lmdb lxml netCDF4 onnxruntime osgeo pyogrio pysam rasterio
    safetensors sentencepiece tables tensorflow tokenizers torch xgboost
"""
_PROCESS_EVENTS = {"subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "os.fork", "os.forkpty"}
_PATH_EVENTS = {"open", "os.listdir", "os.scandir", "os.mkdir", "os.remove", "sqlite3.connect", "ctypes.dlopen"}
_EVENTS = _PROCESS_EVENTS | _PATH_EVENTS | {"tempfile.mkstemp", "tempfile.mkdtemp"}
_TYPE_PREDICATES = re.compile(r"l?exists|is_?(file|dir|link|symlink)|_?(join)?realpath|resolve")
_METADATA_KINDS: tuple[DependencyKind, ...] = ("file type", "file status")
# By the first component of a path in cdcmr. A job may call "public" code to read a file, such as an earlier result.
_ORIGINS = {"jobs": "job", "report": "public", "local.py": "public", "runtime": "runtime", "launcher": "runtime"}
_CHILD_PROCESS = "a child process"


class _ThreadState(threading.local):
    is_suspended = False


class DependencyRecorder:
    """Collects dependencies. Each has the digest of the moment at which the job read it."""

    current: "DependencyRecorder | None" = None

    def __init__(self) -> None:
        self.environment = strip_launcher_variables(os.environ) | {"PWD": os.getcwd()}  # before the job can change it
        self._is_in_call = False
        self._pending: dict[Dependency, None] = {}
        self._versions: dict[tuple[DependencyKind, str], object] = {}  # as of each dependency's latest digest
        self._written_paths: set[str] = set()
        self._output_paths: set[str] = set()  # logs and directories that the job has created. Their status is ignored
        self._temporary_paths: set[str] = set()
        self._imported_names: set[str] = set()
        self._requested_names: set[str] = set()
        self._unobserved: set[str] = set()
        self._thread_state = _ThreadState()
        self._patches = ExitStack()
        self._is_arrow_patched = False
        # They may hold values that they read before the recording began.
        self.has_preloaded_libraries = any(map(_is_job_library, list(sys.modules)))
        for name in _IMPLICIT_VARIABLES.split():
            self.record("variable", name)
        if self.has_preloaded_libraries:
            self.record("environment", "")

    @classmethod
    def get_or_start(cls) -> "DependencyRecorder":
        """Call it before the job is imported."""
        if not cls.current:
            _install_audit_hook()
            cls.current = cls()
            cls.current._install_patches()
        return cls.current

    def stop(self) -> None:
        self._patches.close()
        if DependencyRecorder.current is self:
            DependencyRecorder.current = None

    @contextmanager
    def observe_call(self) -> Iterator[None]:
        """Inside the block, a process that cdcmr starts is the job's, as a Streaming command is."""
        self._is_in_call = True
        try:
            yield
        finally:
            self._is_in_call = False

    def record(self, kind: DependencyKind, name: str, version: object = None) -> None:
        """Add a dependency, unless it was already added with this `version`."""
        if self._versions.get((kind, name), self) != version:
            with self.suspend():
                self._pending[Dependency(kind, name, compute_digest(kind, name, self.environment))] = None
            self._versions[kind, name] = version

    def record_unobserved(self, description: str) -> None:
        self._unobserved.add(description)

    def take_dependencies(self) -> list[Dependency]:
        """Return the dependencies that were added since the last call of this method."""
        self._record_modules()
        declared_paths = get_settings().params.get(FILES_PARAMETER)
        if declared_paths is None:
            for description in sorted(self._unobserved):
                self.record("unobserved", description)
        elif self._unobserved:
            self.record("environment", "")
        pending, self._pending = self._pending, {}
        return list(pending)

    def record_declared_paths(self) -> None:
        """Call it before the job can read them."""
        for path in filter(None, get_settings().params.get(FILES_PARAMETER, "").split(",")):
            self.record("file", self._resolve_path(path))

    @contextmanager
    def suspend(self) -> Iterator[None]:
        """Ignore what this thread reads inside the block."""
        was_suspended, self._thread_state.is_suspended = self._thread_state.is_suspended, True
        try:
            yield
        finally:
            self._thread_state.is_suspended = was_suspended

    @property
    def _is_active(self) -> bool:
        return DependencyRecorder.current is self and not self._thread_state.is_suspended

    def _record_modules(self) -> None:
        """All loaded modules count, since nothing reports the import of one that is loaded already."""
        for name in sorted(sys.modules.copy().keys() - self._imported_names):
            self._imported_names.add(name)
            if (path := _get_module_path(name)) and not _is_standard(path):
                original_path = file_mirror.get_original_path(os.path.abspath(path))
                self.record("source" if is_user_source(path) else "file", original_path)
                self._requested_names.add(name.partition(".")[0])
            if name in _NATIVE_READERS.split() and _is_job_library(name):
                self.record_unobserved(f"the library {name}")
            elif _is_process_start_module(name):
                self.record_unobserved(_CHILD_PROCESS)
        names, self._requested_names = self._requested_names, set()
        for name in sorted(names):
            if "." not in name or name not in self._imported_names:
                self.record("module", name)

    def _resolve_path(self, path: Any, dir_fd: int | None = None) -> str:
        """Return the absolute path. If /proc lacks that of `dir_fd`, the `OSError` skips the recording."""
        name = os.fsdecode(path)
        if dir_fd is not None:
            try:
                with self.suspend():
                    name = os.path.join(os.readlink(f"/proc/self/fd/{dir_fd}"), name)
            except OSError:
                self.record_unobserved("a call with a directory's descriptor")
                raise
        if not os.path.isabs(name):
            self.record("variable", "PWD")
        return os.path.abspath(name)

    def _record_database(self, name: str) -> None:
        """`name` is the path or URI of an SQLite database."""
        name = unquote(urlsplit(name).path) if name.startswith("file:") else name
        if name not in ("", ":memory:"):
            self._record_path("file", self._resolve_path(name))
            self._record_path("file", self._resolve_path(name) + "-wal")

    def _record_path(self, kind: DependencyKind, path: str) -> None:
        if _PSEUDO_FILES.match(path) or _is_standard(path) or self._is_temporary(path):
            return
        if kind in _METADATA_KINDS and path in self._output_paths:
            return
        version = []
        with self.suspend(), suppress(OSError):
            for status in (get_status(path) for get_status in (os.lstat, os.stat)):
                version.append((status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        original = file_mirror.get_original_path(path)
        self.record(kind if original == path or kind == "file" else "file type", original, version)

    def _is_temporary(self, path: str) -> bool:
        while self._temporary_paths and path not in self._temporary_paths and path != os.path.dirname(path):
            path = os.path.dirname(path)
        return path in self._temporary_paths

    def _drop_pending(self, path: str, kinds: Sequence[DependencyKind]) -> None:
        for dependency in [item for item in self._pending.copy() if item.name == path and item.kind in kinds]:
            self._pending.pop(dependency, None)
            self._versions.pop((dependency.kind, path), None)

    def _add_output_path(self, path: str) -> None:
        if path not in self._output_paths:
            self._output_paths.add(path)
            self._drop_pending(path, _METADATA_KINDS)

    def handle_event(self, frame: FrameType, event: str, target: Any = None, *details: Any) -> None:
        """Handle an audit event, whose first argument is `target`."""
        if event in _PROCESS_EVENTS:
            # The standard library asks programs such as ldconfig about the system.
            if (self._is_in_call or _is_job_frame(frame)) and not _is_called_by(frame, "ctypes.util", "platform"):
                self.record_unobserved(_CHILD_PROCESS)
            return
        if not _is_job_frame(frame):
            return
        match event:
            case "open" if frame.f_code.co_filename != __file__:  # the wrapper of `os.open` has handled its own
                self._handle_open(frame, target, details[1])
            case "os.listdir" | "os.scandir" if isinstance(target, int):
                if not _is_called_by(frame, "shutil"):  # `rmtree` only deletes
                    self._record_path("directory", self._resolve_path(".", target))
            case "os.listdir" | "os.scandir" if not _is_called_by(frame, "importlib"):
                self._record_path("directory", self._resolve_path(target or "."))
            case "os.mkdir":
                self._add_output_path(self._resolve_path(target))
            case "os.remove" if (path := self._resolve_path(target)) in self._written_paths:  # an intermediate file
                self._drop_pending(path, ("file", *_METADATA_KINDS))
            case "tempfile.mkstemp" | "tempfile.mkdtemp":
                self._temporary_paths.add(self._resolve_path(target))
            case "sqlite3.connect":
                self._record_database(os.fsdecode(target))
            case "ctypes.dlopen" if os.sep in os.fsdecode(target):
                self._record_path("file", self._resolve_path(target))

    # These handlers get the caller's frame, and then the arguments of a wrapped function.

    def _handle_open(self, frame: FrameType, path: Any, flags: int, mode: int = 0, dir_fd: int | None = None) -> None:
        path = self._resolve_path(path, dir_fd)  # it rejects a file's descriptor, which was opened by its path before
        if flags & (os.O_TRUNC | os.O_EXCL):
            self._written_paths.add(path)
        elif flags & os.O_ACCMODE == os.O_WRONLY:
            if flags & os.O_APPEND:
                self._add_output_path(path)
        elif path.endswith(".pyc") and "__pycache__" in path:
            self._record_path("file", source_from_cache(path))
        elif not (os.path.isdir(path) or _is_called_by(frame, "tempfile")):
            self._record_path("file", path)

    def _handle_status(self, frame: FrameType, path: Any, *_: Any, dir_fd: int | None = None, **options: Any) -> None:
        if not _is_called_by(frame, "importlib", "tempfile"):
            callers = (caller.f_code.co_name for caller in _iterate_standard_frames(frame))
            kind: DependencyKind = "file type" if any(map(_TYPE_PREDICATES.fullmatch, callers)) else "file status"
            self._record_path(kind, self._resolve_path(path, dir_fd))

    def _handle_expanduser(self, frame: FrameType, path: Any) -> None:
        """Arrow and Polars pass each path through `expanduser` before their native code opens it."""
        if str(frame.f_globals.get("__name__")).startswith(("pyarrow.", "polars.")):
            self._handle_native_path(frame, path)

    def _handle_native_path(self, frame: FrameType, path: Any) -> None:
        with self.suspend():
            name = os.path.expanduser(os.fsdecode(path))
        if re.search(r"[*?[]|://", name):
            self.record_unobserved("a pattern or URL in Arrow or Polars")
        else:
            self._record_path("file", self._resolve_path(name))

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        """As the first entry of `sys.meta_path`, see each import, also one that fails."""
        if self._is_active and _is_job_frame(sys._getframe(1)):
            self._requested_names.add(name)
        self._patch_arrow()

    def _install_patches(self) -> None:
        for name in ("stat", "lstat", "access", "readlink"):
            self._wrap(os, name, self._handle_status)
        self._wrap(os, "open", self._handle_open)  # its audit event omits `dir_fd`
        self._wrap(os.path, "expanduser", self._handle_expanduser)
        self._wrap(os._Environ, "__getitem__", lambda frame, environ, key: self.record("variable", os.fsdecode(key)))
        self._wrap(os._Environ, "__iter__", lambda frame, environ: self.record("environment", ""))
        self._patch_sqlite()
        self._patch_arrow()
        sys.meta_path.insert(0, self)
        self._patches.enter_context(suppress(ValueError))  # the job may have removed it
        self._patches.callback(sys.meta_path.remove, self)

    def _patch_sqlite(self) -> None:
        """Give each connection an authorizer callback, which is the only report of an `ATTACH` statement."""
        try:
            import sqlite3
        except ImportError:
            return
        original = sqlite3.connect

        def authorize(action: int, name: str | None, *details: object) -> int:
            if action == sqlite3.SQLITE_ATTACH and self._is_active:
                if name is None:
                    self.record_unobserved("an SQLite ATTACH of a computed name")
                else:
                    self._record_database(name)
            return sqlite3.SQLITE_OK

        def connect(*arguments: Any, **keywords: Any) -> Any:
            connection = original(*arguments, **keywords)
            connection.set_authorizer(authorize)
            return connection

        for module in (sqlite3, sqlite3.dbapi2):
            self._replace_function(module, "connect", connect)

    def _patch_arrow(self) -> None:
        """`memory_map` and `OSFile` do not call `expanduser`."""
        if not self._is_arrow_patched and hasattr(library := sys.modules.get("pyarrow.lib"), "encode_file_path"):
            self._is_arrow_patched = True
            self._wrap(library, "encode_file_path", self._handle_native_path)

    def _wrap(self, owner: Any, name: str, handle_call: Callable[..., None]) -> None:
        """Pass each call that the job makes of a function to `handle_call` first."""
        original = getattr(owner, name)

        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            if self._is_active and _is_job_frame(frame := sys._getframe(1)):
                with suppress(OSError, TypeError, ValueError):  # the wrapped function reports a bad argument
                    if keywords.get("dir_fd") is None or not _is_called_by(frame, "shutil"):  # `rmtree` only deletes
                        handle_call(frame, *arguments, **keywords)
            return original(*arguments, **keywords)

        self._replace_function(owner, name, wrapper)

    def _replace_function(self, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
        original = getattr(owner, name)
        update_wrapper(wrapper, original)
        wrapper.__module__ = owner.__name__  # where pickle looks it up
        for functions in (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks, os.supports_effective_ids):
            if original in functions:
                functions.add(wrapper)
                self._patches.callback(functions.discard, wrapper)
        self._patches.callback(setattr, owner, name, original)
        setattr(owner, name, wrapper)


@cache
def _install_audit_hook() -> None:
    """A hook cannot be removed, so each process gets one at most."""

    def forward_event(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _EVENTS and (recorder := DependencyRecorder.current) and recorder._is_active:
            with suppress(OSError, TypeError, ValueError):  # the audited function reports a bad path
                recorder.handle_event(sys._getframe(1), event, *arguments)

    sys.addaudithook(forward_event)


def _get_module_path(name: str) -> str | None:
    """Return the file of a loaded module, unless it is cdcmr's or the main script."""
    return None if name.partition(".")[0] in RESERVED_MODULES else get_module_path(name)


def _is_process_start_module(module_name: str) -> bool:
    """The start methods "spawn" and "forkserver" raise no audit event, but each has a module of its own."""
    return module_name.rpartition(".")[2].startswith(("popen_spawn", "popen_forkserver", "popen_loky"))


def _is_job_library(name: str) -> bool:
    if "." in name or name.startswith("_") or name in _RUNTIME_PACKAGES.split():
        return _is_process_start_module(name)
    path = _get_module_path(name)
    return bool(path and not _is_standard(path) and not is_user_source(path))


def _is_standard(path: str) -> bool:
    return path.startswith(("<frozen ", _STANDARD_LIBRARY)) and "-packages" not in path


@cache
def _classify_code(filename: str) -> str:
    """Return "standard", "job", or the origin of cdcmr's own code."""
    if _is_standard(filename):
        return "standard"
    if not filename.startswith(PACKAGE_DIRECTORY):
        return "job"
    return _ORIGINS.get(filename.removeprefix(PACKAGE_DIRECTORY).partition(os.sep)[0], "internal")


def _is_job_frame(frame: FrameType | None) -> bool:
    """Return True if the job or one of its libraries is reading, as opposed to cdcmr."""
    entry_point = "job"  # the outermost of cdcmr's frames so far
    while frame and (origin := _classify_code(frame.f_code.co_filename)) != "job":
        if origin == "runtime" and frame.f_code.co_filename != __file__:
            return False
        if origin in ("public", "internal"):
            entry_point = origin
        frame = frame.f_back
    return entry_point != "internal"


def _iterate_standard_frames(frame: FrameType | None) -> Iterator[FrameType]:
    while frame and _classify_code(frame.f_code.co_filename) == "standard":
        yield frame
        frame = frame.f_back


def _is_called_by(frame: FrameType, *module_names: str) -> bool:
    """Return True if the innermost frames, which are the standard library's, include one of these modules."""
    return any(
        str(caller.f_globals.get("__name__")).startswith(module_names) for caller in _iterate_standard_frames(frame)
    )
