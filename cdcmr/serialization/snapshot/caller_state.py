"""Capture what exists only in the caller's memory: the objects that it has built, and the variables of its modules."""

import os
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from enum import Enum
from functools import lru_cache
from pickle import PickleBuffer
from types import CodeType, FunctionType, ModuleType
from typing import Any

from cdcmr.serialization.snapshot.bytecode import compile_source, has_dynamic_import, has_script_lookup, walk_code
from cdcmr.serialization.snapshot.digests import compute_digest, compute_fast_digest
from cdcmr.serialization.snapshot.importer import get_user_module_path
from cdcmr.serialization.snapshot.local_runs import get_initial_digest
from cdcmr.serialization.snapshot.members import (
    ATOMIC_TYPES,
    METHOD_WRAPPERS,
    CachedFunction,
    ObjectPath,
    Variable,
    find_array_bases,
    get_members,
    index_globals,
    index_nested_objects,
    is_container,
    is_lazy_import,
    is_mutable,
    scan_contents,
)
from cdcmr.serialization.snapshot.model import SnapshotError
from cdcmr.serialization.snapshot.pickler import Pickler, create_pickler, is_script_function
from cdcmr.serialization.snapshot.provenance import Policy, Provenance
from cdcmr.serialization.snapshot.settings import VariableSnapshot, describe_value, format_setting_error
from cdcmr.serialization.snapshot.sources import SourceCollector, list_user_modules
from cdcmr.serialization.snapshot.unpickler import UnavailableGlobal

# For each module name: its spec, which every import and reload replaces, and its source when that spec was first seen.
_first_seen: dict[str, tuple[object, bytes]] = {}


class CallerState:
    """Pickles `objects`, adds the modules that they need to `sources`, and records the settings of those modules.

    Args:
        sources: The files that the run needs so far.
        objects: The job, the scheme and `shared`.

    Attributes:
        pickled: The pickle of `objects`.
        buffers: Its out-of-band buffers.
        settings: The state of each module in `sources` that the caller has imported, by name.
    """

    def __init__(self, sources: SourceCollector, objects: tuple[object, object, object]) -> None:
        self._sources, self._objects = sources, objects
        self._module_names: list[str] = []  # the keys of `settings`, and the modules that are being recorded
        self._required_names = set(sources.script_imports)
        self._variables: list[Variable] = []  # of those modules
        self._sent_values: dict[str, object] = {}  # of those variables that are pickled, by name
        self._global_paths: dict[int, ObjectPath] = {}
        self._job_code_objects = [compile_source(sources.texts[path]) for path in sources.script_paths]
        self._script: object = None  # `__main__`, if a module may read it
        self._contained_ids: dict[int, set[int] | None] = {}  # by the `id` of a variable's value; None if unknown
        self.settings: dict[str, VariableSnapshot] = {}
        self.buffers: list[PickleBuffer] = []
        self.pickled = b""

        # The first pickle shows which modules the job needs. Only then is it known which objects must not be copied.
        pickler, is_full_copy = self._pickle_first_pass()
        self._job_code_objects += pickler.codes
        self._record_modules()
        if self._module_names or find_array_bases(pickler.arrays):
            self._script = self._find_script()
            arrays: list[Any] = []
            variables = self._select_copied_variables(pickler) if is_full_copy and not self._script else self._variables
            paths = index_nested_objects(variables, arrays) | self._global_paths
            self._pickle_objects(paths, find_array_bases([*arrays, *pickler.arrays]))
            self._record_modules()

    def list_required_modules(self) -> list[str]:
        """Return the recorded modules that the job itself names, in the order in which the caller imported them."""
        return [name for name in list(sys.modules) if name in self._required_names and name in self.settings]

    def compute_digest(self) -> str:
        """Return a digest of the job, and of the variables whose values are sent."""
        digests = {name: compute_digest(value) for name, value in self._sent_values.items()}
        return compute_digest((self._objects[0], self._script, sorted(digests.items())), self._module_names)

    def _pickle_first_pass(self) -> tuple[Pickler, bool]:
        """Copy all objects if possible, so that no module is imported only for one of them. Also return if it was."""
        try:
            return self._pickle_objects({}, {}), True
        except SnapshotError:
            module_names = list_user_modules()
            variables = [variable for name in module_names for variable in _list_variables(name)]
            return self._pickle_objects(index_nested_objects(variables, []) | index_globals(module_names), {}), False

    def _select_copied_variables(self, pickler: Pickler) -> list[Variable]:
        """Return the variables of which `pickler` may have copied a part. Indexing a large one takes long."""
        if not self._variables:
            return []
        copied_ids = {key for key, (_, item) in pickler.memo.copy().items() if is_mutable(item)}
        return [
            variable
            for variable in self._variables
            if (ids := self._contained_ids.get(id(variable.value))) is None or not ids.isdisjoint(copied_ids)
        ]

    def _pickle_objects(self, paths: Mapping[int, ObjectPath], array_bases: Mapping[int, Any]) -> Pickler:
        self.buffers = []
        pickler = create_pickler(self._module_names, paths, self.buffers)
        pickler.array_bases = array_bases
        try:
            self.pickled = pickler.dumps((*self._objects, self._script))
        except Exception as error:  # an object's `__reduce__` can raise anything
            name = _find_unpicklable([("shared", self._objects[2]), *pickler.named_values], self._module_names, paths)
            cause = f", because of `{name}`" if name else ""
            raise SnapshotError(
                f"the job cannot be sent to another process{cause}: {error}; make such objects in its `setup`"
            ) from None
        self._required_names |= pickler.module_names
        self._add_dependencies(pickler)
        return pickler

    def _pickle_setting(self, name: str, value: object) -> tuple[bytes, str]:
        """Return the pickle of a variable's value, with references to the other globals in it, and its digest."""
        ids, is_plain_data, has_array = scan_contents(value)
        self._contained_ids[id(value)] = None if has_array else ids  # a view of an array has another `id`
        contained_ids = ids.intersection(self._global_paths) if is_plain_data else self._global_paths.keys()
        paths = {key: self._global_paths[key] for key in contained_ids if key != id(value)}
        pickler = create_pickler(self._module_names, paths)
        pickler.replaces_locks = True
        pickled = pickler.dumps(value)
        self._add_dependencies(pickler)
        self._sent_values[name] = value
        return pickled, compute_fast_digest(value, pickled if is_plain_data and not paths else None)

    def _add_dependencies(self, pickler: Pickler) -> None:
        self._sources.add_modules(pickler.module_names)
        if any(map(has_dynamic_import, pickler.codes)):
            self._sources.add_modules(list_user_modules())

    def _record_modules(self) -> None:
        """Record the settings of all modules that the job needs. A setting may need further modules in turn."""
        self._sources.add_dynamic_imports()
        while names := [
            name for name in self._sources.modules if name not in self._module_names and get_user_module_path(name)
        ]:
            self._module_names += names
            self._global_paths = index_globals(names) | self._global_paths
            module_sources = {name: self._sources.get_module_source(name) for name in self._sources.modules}
            provenance = Provenance(module_sources, _list_hook_names(self._objects[0]), self._job_code_objects)
            for name in names:
                recorder = _ModuleRecorder(sys.modules[name], provenance, self._pickle_setting)
                self.settings[name] = recorder.record_module(self._sources.modules[name], module_sources[name])
                self._variables += recorder.variables
            self._sources.add_dynamic_imports()

    def _find_script(self) -> object:
        codes = (compile_source(self._sources.get_module_source(name)) for name in self._module_names)
        return sys.modules["__main__"] if any(map(has_script_lookup, codes)) else None


def _list_hook_names(job: object) -> set[str]:
    """Return the names of a `Job`'s callable fields, and of the functions in them."""
    hooks = {name: getattr(hook, "func", hook) for name, hook in get_members(job).items() if callable(hook)}
    return {*hooks, *(getattr(hook, "__name__", type(hook).__name__) for hook in hooks.values())}


def _list_variables(module_name: str) -> Iterator[Variable]:
    """Yield a module's globals, and the attributes of its classes."""
    for name, value in get_members(sys.modules[module_name]).items():
        yield Variable(module_name, (name,), value)
        if issubclass(type(value), type) and value.__module__ == module_name:
            yield from (Variable(module_name, (name, key), member) for key, member in get_members(value).items())


def _find_unpicklable(
    named_values: list[tuple[str, object]], module_names: Collection[str], paths: Mapping[int, ObjectPath]
) -> str | None:
    """Return the name of the last value that cannot be pickled, which is the most deeply nested one."""
    for name, value in reversed(named_values):
        if not isinstance(value, type | FunctionType):
            try:
                create_pickler(module_names, paths).dumps(value)
            except Exception:
                return name
    return None


class _ModuleRecorder:
    """Records the state of one user module as a tree of `VariableSnapshot`s."""

    def __init__(
        self, module: ModuleType, provenance: Provenance, pickle_value: Callable[[str, object], tuple[bytes, str]]
    ) -> None:
        self._module, self._provenance, self._pickle_value = module, provenance, pickle_value
        self._ancestor_ids: set[int] = set()
        self._functions: list[FunctionType] = []
        self.variables: list[Variable] = []

    def record_module(self, path: str, source: bytes) -> VariableSnapshot:
        """`path` and `source` are those of the file that other processes import."""
        name = self._module.__name__
        members = self._record_members(self._module, name, (), "")
        if self._is_outdated(path, source):
            error = f"{path} is not the text that the caller imported as {name}; call importlib.reload({name})"
            return VariableSnapshot(name, error=error)
        return VariableSnapshot(
            name, members=members, is_optional=getattr(self._module.__spec__, "_initializing", False)
        )

    def _record_members(
        self, owner: Any, name: str, keys: tuple[Any, ...], qualified_name: str
    ) -> dict[Any, VariableSnapshot]:
        """`keys` lead from the module to `owner`. `qualified_name` names the definition that `owner` is or wraps."""
        self._ancestor_ids.add(id(owner))
        settings = {}
        for key, value in get_members(owner).items():
            is_item = isinstance(owner, dict) or not isinstance(key, str)
            member_name = f"{name}[{key!r}]" if is_item else f"{name}.{key}"
            is_scope = owner is self._module or isinstance(owner, type)
            member_qualified_name = f"{qualified_name}.{key}".lstrip(".") if is_scope else qualified_name
            if is_lazy_import(value) or id(value) in self._ancestor_ids:
                settings[key] = VariableSnapshot(member_name)
            elif self._is_definition(value, member_qualified_name):
                settings[key] = self._record_definition(value, member_name, (*keys, key), member_qualified_name)
            else:
                settings[key] = self._record_variable(owner, value, member_name, (*keys, key))
        self._ancestor_ids.discard(id(owner))
        return settings

    def _record_definition(self, value: Any, name: str, keys: tuple[Any, ...], qualified_name: str) -> VariableSnapshot:
        """Record the members of a function or class, since its pickle has only its name."""
        if type(value) is FunctionType:
            self._functions.append(value)
        clears_cache = type(value) is CachedFunction and all(
            map(self._provenance.is_accessed, (keys[-1], "cache_clear"))
        )
        members = self._record_members(value, name, keys, qualified_name)
        return VariableSnapshot(name, describe_value(value), members=members, clears_cache=clears_cache)

    def _record_variable(self, owner: object, value: object, name: str, keys: tuple[Any, ...]) -> VariableSnapshot:
        self.variables.append(Variable(self._module.__name__, keys, value))
        policy = self._provenance.choose_policy(keys, value)
        if policy is Policy.KEEP:
            return VariableSnapshot(name)
        if policy is Policy.SPLIT:
            return self._record_by_members(value, name, keys)
        try:
            pickled, digest = self._pickle_value(name, value)
        except Exception as error:  # an object's `__reduce__` can raise anything
            return self._record_unpicklable(owner, value, name, keys, error)
        return VariableSnapshot(
            name,
            digest,
            pickled,
            identity=id(value) if type(value) not in ATOMIC_TYPES and type(value) is not tuple else None,
            initial_digest=get_initial_digest(owner, keys[-1], value, digest),
            is_ambiguous=policy is Policy.REFUSE,
        )

    def _record_by_members(self, value: object, name: str, keys: tuple[Any, ...]) -> VariableSnapshot:
        members = self._record_members(value, name, keys, "")
        is_configured = any(
            self._provenance.is_configured((*keys, key), item) for key, item in get_members(value).items()
        )
        is_optional = self._provenance.is_created_by_job(keys) and not is_configured
        return VariableSnapshot(name, describe_value(value), members=members, is_optional=is_optional)

    def _record_unpicklable(
        self, owner: object, value: object, name: str, keys: tuple[Any, ...], error: Exception
    ) -> VariableSnapshot:
        if _has_portable_keys(value) and not isinstance(error.__cause__ or error, RecursionError):
            return self._record_by_members(value, name, keys)
        if not self._provenance.is_assigned(keys):
            return VariableSnapshot(name, describe_value(value), is_optional=self._provenance.may_differ(keys, value))
        if owner is self._module and not self._provenance.is_used_by_job(keys[-1]):
            pickled, digest = self._pickle_value(name, UnavailableGlobal(name))
            return VariableSnapshot(name, digest, pickled)
        return VariableSnapshot(name, error=format_setting_error(name, str(error)))

    def _is_definition(self, value: Any, qualified_name: str) -> bool:
        """Return True for a class, function or enum member that this module defines under `qualified_name`."""
        if type(value) in METHOD_WRAPPERS:
            value = value.__func__
        if issubclass(type(value), Enum):
            actual_name = f"{type(value).__qualname__}.{value._name_}"
        elif issubclass(type(value), (type, FunctionType, CachedFunction)) and not is_script_function(value):
            actual_name = getattr(value, "__qualname__", "")
        else:
            return False
        return (value.__module__, actual_name) == (self._module.__name__, qualified_name)

    def _is_outdated(self, path: str, source: bytes) -> bool:
        """Return True if an earlier run saw another source for this import, or a function's code differs from it."""
        module = self._module
        if os.path.realpath(str(module.__file__)) != os.path.realpath(path):
            return True
        spec, first_source = _first_seen.get(module.__name__, (None, b""))
        if spec is None or spec is not module.__spec__:
            _first_seen[module.__name__] = module.__spec__, source
        elif first_source != source:
            return True
        if "@py_builtins" in vars(module):  # pytest has rewritten its assertions
            return False
        compiled = _group_code_by_name(source)
        return any(
            code.co_filename == module.__file__ and code not in compiled.get(code.co_qualname, [code])
            for code in (function.__code__ for function in self._functions)
        )


@lru_cache(256)
def _group_code_by_name(source: bytes) -> dict[str, list[CodeType]]:
    groups: dict[str, list[CodeType]] = {}
    for code in walk_code(compile_source(source)):
        groups.setdefault(code.co_qualname, []).append(code)
    return groups


def _has_portable_keys(value: object) -> bool:
    """Return True for a container whose members another process can find by the same keys."""
    return is_container(value) and all(type(key) in ATOMIC_TYPES for key in get_members(value))
