"""Execute a job or scheme file, import user modules from the loaded snapshot, and unload them after the run."""

import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec, spec_from_file_location
from types import CodeType, ModuleType
from typing import TYPE_CHECKING, Any

from xxhash import xxh3_64_hexdigest

from cdcmr.errors import InputError
from cdcmr.utils.documents import read_document_bytes
from cdcmr.utils.file_mirror import get_mirrored_path, get_original_path
from cdcmr.utils.user_files import is_user_file

if TYPE_CHECKING:
    from cdcmr.serialization.snapshot.model import Snapshot
    from cdcmr.serialization.snapshot.settings import SettingsRestorer

RESERVED_MODULES = ("cdcmr", "cdcmr_scheme", "__main__", "__mp_main__")  # never imported from a snapshot


class LoadedSnapshot:
    """A snapshot, and the objects that this process has rebuilt from it so far."""

    def __init__(self, snapshot: "Snapshot") -> None:
        self.snapshot = snapshot
        self.original_main = sys.modules["__main__"]  # the caller's script replaces it
        self.objects_by_id: dict[int, Any] = {}  # by the `id` that each has in the caller
        self.initialized_ids: set[int] = set()  # of the functions and classes whose state has been set
        self.restorer: SettingsRestorer | None = None
        self.pickle_path: str | None = None  # of a copy of `snapshot` for the job's own pools


current: LoadedSnapshot | None = None
_retained_module_names: set[str] = set()  # an earlier `unload_snapshot` has already examined them


def install_snapshot(snapshot: "Snapshot") -> LoadedSnapshot:
    """From now on, compile user modules from the texts of `snapshot`, even those that are not on `sys.path`."""
    global current
    current = LoadedSnapshot(snapshot)
    if _Finder not in sys.meta_path:
        for name in list(globals()):  # resolve lazy imports, which would otherwise enter the finder recursively
            getattr(sys.modules[__name__], name)
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder)
    return current


def get_loaded_snapshot() -> LoadedSnapshot:
    assert current
    return current


def unload_snapshot() -> None:
    """Remove the user modules of the last run from a process that serves several runs."""
    global current
    if current:
        sys.modules["__main__"], current = current.original_main, None
    for name in filter(get_user_module_path, sys.modules.keys() - _retained_module_names):
        # A compiled extension cannot be loaded twice, and its package may not support it either.
        if not _has_extension_module(name.partition(".")[0]):
            del sys.modules[name]
    _retained_module_names.update(sys.modules)


def _has_extension_module(package: str) -> bool:
    return any(
        str(get_module_path(name)).endswith(".so") for name in list(sys.modules) if name.startswith(f"{package}.")
    )


def is_user_source(path: object) -> bool:
    return isinstance(path, str) and path.endswith(".py") and is_user_file(path)


def get_module_path(name: str) -> str | None:
    """Return the `__file__` of an imported module. A lazy module stays unloaded."""
    try:
        path = object.__getattribute__(sys.modules.get(name), "__dict__").get("__file__")
    except AttributeError:
        return None
    return path if isinstance(path, str) else None


def get_user_module_path(name: str) -> str | None:
    """Return the source file of an imported module, or None if it is not a user module."""
    path = get_module_path(name)
    return path if name.partition(".")[0] not in RESERVED_MODULES and is_user_source(path) else None


def read_source(path: str) -> bytes:
    """Return a file's contents from the loaded snapshot, or from disk if the snapshot lacks it."""
    text = current.snapshot.texts.get(get_original_path(os.path.abspath(path))) if current else None
    return read_document_bytes(path) if text is None else text


class _Finder:
    """It must import nothing itself, because that import would call it recursively."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path)
        if not (spec and spec.origin) and current and (module_path := current.snapshot.modules.get(name)):
            spec = spec_from_file_location(name, get_mirrored_path(module_path))
        if spec and isinstance(spec.loader, SourceFileLoader) and is_user_source(spec.origin):
            spec.loader = _Loader(name, str(spec.origin))
        return spec


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """Compile the source. The bytecode cache would miss an edit that keeps the size and the mtime's second."""
        return self.source_to_code(read_source(self.path), self.path)

    def exec_module(self, module: ModuleType) -> None:
        with current.restorer.track_import(self.name) if current and current.restorer else nullcontext():
            super().exec_module(module)


# Standard modules that cdcmr imports on demand, directly or indirectly.
_LATE_STANDARD_MODULES = """
    base64 bisect bz2 csv datetime decimal difflib fractions glob gzip heapq html logging lzma numbers pkgutil random
    shlex shutil statistics string subprocess tarfile tempfile textwrap traceback uuid zipfile
"""


def run_script(path: str, name: str, imports_neighbours: bool = True) -> tuple[ModuleType, str]:
    """Execute the file at `path` as the module `name`. Return the module and a digest of its code.

    With `imports_neighbours`, it may import the modules in its directory, and the digest covers those that it does.
    """
    absolute_path = os.path.abspath(get_mirrored_path(path))  # the script may change the working directory
    directory = os.path.dirname(absolute_path)
    if imports_neighbours and directory not in sys.path:
        _import_shadowed_modules(directory)
        sys.path.insert(0, directory)
    spec = ModuleSpec(name, SourceFileLoader(name, absolute_path), origin=absolute_path)
    module = sys.modules[name] = module_from_spec(spec)
    previous_names = set(sys.modules)
    execute_file(vars(module), get_mirrored_path(path))
    sibling_paths = [
        module_path
        for module_name in sorted(set(sys.modules) - previous_names)
        if (module_path := get_module_path(module_name))
        and module_path.startswith(os.path.join(directory, module_name.partition(".")[0]))
    ]
    return module, xxh3_64_hexdigest(b"\0".join(map(read_source, [absolute_path, *sibling_paths])))


def _import_shadowed_modules(directory: str) -> None:
    """Import the standard modules that cdcmr may still need, before files in `directory` shadow them."""
    for name in _LATE_STANDARD_MODULES.split():
        if name not in sys.modules and PathFinder.find_spec(name, [directory]):
            import_module(name)


def execute_file(namespace: dict[str, object], path: str) -> None:
    namespace["__file__"] = os.path.abspath(path)
    try:
        code = compile(read_source(path), os.path.abspath(path), "exec")
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not valid Python: {error}") from None
    exec(code, namespace)
