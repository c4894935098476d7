"""Load and run a user-defined scheme, and build a plan from its messages.

`UserDefinedScheme` calls the user's function with a `scheme_api.Shuffle`, and then verifies that every needer receives
each byte exactly once. `_SiblingModules` isolates the modules that a scheme file imports from its directory.
"""

import ast
import copy
import os
import symtable
import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import reduce
from importlib.machinery import ModuleSpec, PathFinder
from itertools import chain, groupby, pairwise
from operator import itemgetter, or_
from pathlib import Path
from types import AsyncGeneratorType, CoroutineType, GeneratorType, ModuleType

from cdcmr.errors import InputError
from cdcmr.planning.cells import Cell, CellSizes
from cdcmr.planning.codes import CellCursor, Code, Span, send_remainders_uncoded
from cdcmr.planning.plan import Plan
from cdcmr.planning.routing.links import Links
from cdcmr.planning.scheme_api import Shuffle, ShufflePlacement, SourceLocation, describe_span, find_user_location
from cdcmr.serialization.snapshot.importer import run_script
from cdcmr.serialization.snapshot.sources import SourceCollector
from cdcmr.utils import file_mirror
from cdcmr.utils.nodeset import NodeSet, get_members
from cdcmr.utils.units import format_count
from cdcmr.utils.user_files import is_user_file

SchemeFunction = Callable[[Shuffle], object]


class UserDefinedScheme:
    """A `Scheme` that calls a user's function, or the function `scheme` of a user's file."""

    def __init__(self, source: str | SchemeFunction, name: str, node_count: int) -> None:
        self._name = name
        self._node_count = node_count
        self._placement: ShufflePlacement | None = None
        self._definition: SourceLocation | None = None
        self._siblings: _SiblingModules | None = None
        scheme_function: object = source
        if isinstance(source, str):
            path = os.path.abspath(file_mirror.get_mirrored_path(source))
            self._siblings = _SiblingModules(os.path.dirname(path))
            self._siblings.check_library_conflicts(path)
            with self._siblings.activate():
                module = run_script(source, "cdcmr_scheme")[0]
            scheme_function = getattr(module, "scheme", None)
        if not callable(scheme_function):
            raise InputError(f"{name} must define a function `scheme(shuffle)`")
        self._function: SchemeFunction = scheme_function
        code = getattr(scheme_function, "__code__", None)
        self._definition = SourceLocation(code.co_filename, code.co_firstlineno) if code else None

    def with_placement(
        self, holders: Iterable[tuple[str, NodeSet]], reducers: Iterable[NodeSet]
    ) -> "UserDefinedScheme":
        """Return a copy whose function finds this placement in its `Shuffle`. The last entry for a file counts."""
        scheme = copy.copy(self)
        scheme._placement = ShufflePlacement(
            {name: frozenset(get_members(nodes)) for name, nodes in holders},
            [frozenset(get_members(nodes)) for nodes in reducers],
        )
        return scheme

    def plan(self, cells: CellSizes, budget: float, links: Links | None = None) -> Plan:
        """Return the plan of the user's messages. Raises `InputError` unless each needer gets each byte once."""
        shuffle = Shuffle(cells, self._node_count, self._placement)
        self._call_function(shuffle)
        codes = [code for code, _ in shuffle._codes]
        undelivered = self._find_undelivered(cells, shuffle._codes)
        if undelivered and not shuffle._send_rest_uncoded:
            span, nodes = next(iter(undelivered.items()))
            problem = f"node {get_members(nodes)[0]} never gets {describe_span(span)}"
            if len(undelivered) > 1:
                problem += f", and {format_count(len(undelivered) - 1, 'more piece is', 'more pieces are')} unsent"
            raise self._make_error(f"{problem}; call `shuffle.send_rest()` to send what is left uncoded", None)
        for span, nodes in undelivered.items():
            codes += send_remainders_uncoded({span.cell.holders: CellCursor(span)}, to=nodes)
        return Plan.from_codes(codes)

    def _find_undelivered(
        self, cells: CellSizes, codes: Sequence[tuple[Code, SourceLocation | None]]
    ) -> dict[Span, NodeSet]:
        """Return the maximal ranges that the same needers do not get. Raises `InputError` if one gets a byte twice."""
        deliveries: dict[Cell, list[tuple[int, bool, NodeSet, int]]] = defaultdict(list)
        for index, (code, _) in enumerate(codes):
            receivers = reduce(or_, (message.receivers for message in code.messages))
            for cell, start, length in chain.from_iterable(code.symbols):
                served = receivers & cell.needers
                deliveries[cell] += (start, True, served, index), (start + length, False, served, index)

        undelivered = {}
        for cell, size in sorted(cells.items()):
            # Sweep the cell from front to back. At one offset, the deliveries that end sort before those that start.
            sweep = [(0, False, 0, 0), *sorted(deliveries[cell]), (size, False, 0, 0)]
            active: dict[int, NodeSet] = {}  # the nodes that get the bytes at the current offset, by code
            runs = []
            for (offset, is_start, nodes, index), (stop, *_) in pairwise(sweep):
                for other, other_nodes in active.items():
                    if is_start and nodes & other_nodes:
                        repeated = describe_span(Span(cell, offset, max(stop - offset, 1)))
                        problem = f"node {get_members(nodes & other_nodes)[0]} gets {repeated} twice"
                        raise self._make_error(problem, codes[max(index, other)][1])
                if served := active.pop(index, 0) ^ nodes:  # a start adds them, and an end removes them
                    active[index] = served
                if offset < stop:
                    runs.append((cell.needers & ~reduce(or_, active.values(), 0), offset, stop))
            for missing, group in groupby(runs, key=itemgetter(0)):
                if missing:
                    _, starts, stops = zip(*group, strict=True)
                    undelivered[Span(cell, starts[0], stops[-1] - starts[0])] = missing
        return undelivered

    def _call_function(self, shuffle: Shuffle) -> None:
        """Call the user's function. API misuse raises `InputError`, and other exceptions propagate."""
        try:
            with self._siblings.activate() if self._siblings else nullcontext():
                result = self._function(shuffle)
        except (InputError, TypeError, AttributeError) as error:  # the last two: a wrong argument or method name
            location = find_user_location(reversed(list(traceback.walk_tb(error.__traceback__))))
            if isinstance(error, InputError):
                raise self._make_error(str(error), location) from None
            raise self._make_error(f"{type(error).__name__}: {error}", location or self._definition) from error

        if isinstance(result, CoroutineType):
            result.close()  # or Python would warn that it was never awaited
        if isinstance(result, GeneratorType | CoroutineType | AsyncGeneratorType):
            problem = "it must call `shuffle.xor` or `shuffle.combine`, and not yield or be `async`"
            raise self._make_error(problem, self._definition)

    def _make_error(self, problem: str, location: SourceLocation | None) -> InputError:
        """Return an error for `problem` at `location`. It names the file only if that differs from the function's."""
        context = self._name
        if location:
            context += f", line {location.line}"
            if not self._definition or location.file != self._definition.file:
                context += f" of {location.file}"
        return InputError(f"in the scheme {context}: {problem}")


class _SiblingModules:
    """The modules that one scheme file has imported from its directory.

    Python identifies a module only by its name. If `a/scheme.py` and `b/scheme.py` each import a sibling `helper.py`,
    the second would get the first one's module. So a scheme's siblings are in `sys.modules` only while its code runs.
    During that time they also shadow other user modules with the same names, such as a job's `helper.py`.
    """

    def __init__(self, directory: str) -> None:
        self._directory = directory
        self._modules: dict[str, ModuleType] = {}

    def check_library_conflicts(self, script: str) -> None:
        """Raise `InputError` if `script` uses a sibling module with the name of an already imported library.

        A library is never shadowed, since cdcmr and other libraries need it while the scheme runs. A scheme may also
        intend the library, as when it calls `random.choice` and another scheme in its directory is named `random.py`.
        """
        for name, spec in self._find_name_conflicts().items():
            if _is_user_module(sys.modules[name]):
                continue
            module_path = _get_module_paths(spec)[0]
            files = map(Path, SourceCollector(whole_packages=True).add_script(script).texts)
            importers = [
                str(path)
                for path in files
                if path.is_relative_to(self._directory) and not path.is_relative_to(module_path)
            ]
            used = {imported_name for path in importers for imported_name in _find_imported_names(name, path)}
            if "*" in used or used & _find_defined_names(spec):
                raise InputError(
                    f"the scheme {os.path.basename(script)} cannot import {module_path}, because `{name}` is also "
                    "the name of a library that is already imported; rename yours"
                )

    @contextmanager
    def activate(self) -> Iterator[None]:
        """Make the sibling modules importable within the block, and remove them from `sys.modules` afterwards."""
        # A library is not shadowed, since cdcmr needs it meanwhile, unless the sibling was loaded before it.
        conflicts = self._find_name_conflicts()
        shadowed = {name for name in conflicts if name in self._modules or _is_user_module(sys.modules[name])}
        saved_modules = {
            name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in shadowed
        }
        preexisting = set(sys.modules)
        sys.modules.update({name: module for name, module in self._modules.items() if name not in preexisting})
        sys.path.insert(0, self._directory)
        try:
            yield
        finally:
            with suppress(ValueError):  # the scheme may have changed the path itself
                sys.path.remove(self._directory)
            # A package that was imported before, such as the job's, keeps its submodules.
            imported = [name for name in set(sys.modules) - preexisting if name.partition(".")[0] not in preexisting]
            for name in list(filter(self._is_sibling, imported)):
                self._modules[name] = sys.modules.pop(name)
            sys.modules.update(saved_modules)

    def _find_name_conflicts(self) -> dict[str, ModuleSpec]:
        """Return the modules in the directory whose names belong to modules that were imported from elsewhere."""
        entries: list[str] = []
        with suppress(OSError):  # a directory that cannot be listed has nothing to import
            entries = os.listdir(self._directory)
        names = {entry.partition(".")[0] for entry in entries} - {"__main__", "cdcmr"}
        conflicts = {}
        for name in sorted(names & sys.modules.keys()):
            spec, loaded = PathFinder.find_spec(name, [self._directory]), getattr(sys.modules[name], "__spec__", None)
            # As in any import, a directory without `__init__.py` does not take precedence over a regular module.
            if spec and loaded and (spec.origin or not loaded.origin):
                sibling_paths = set(map(os.path.realpath, _get_module_paths(spec)))
                if sibling_paths.isdisjoint(map(os.path.realpath, _get_module_paths(loaded))):
                    conflicts[name] = spec
        return conflicts

    def _is_sibling(self, name: str) -> bool:
        """Return True if the module `name`, or its top-level package, was loaded from the directory."""
        top_name = name.partition(".")[0]
        spec = getattr(sys.modules.get(top_name), "__spec__", None)
        return spec is not None and any(os.path.dirname(path) == self._directory for path in _get_module_paths(spec))


def _get_module_paths(spec: ModuleSpec) -> list[str]:
    """Return a package's directories, or else a module's file."""
    return list(spec.submodule_search_locations or [spec.origin or ""])


def _is_user_module(module: ModuleType) -> bool:
    """Return True if `module` comes from the user's files. A built-in module has no path."""
    return module.__spec__ is not None and all(
        os.path.isabs(path) and is_user_file(path) for path in _get_module_paths(module.__spec__)
    )


def _find_imported_names(module: str, path: str) -> Iterator[str]:
    """Yield each `x` for which a file has `from module import x`, or `module.x` under any alias of the module."""
    with suppress(SyntaxError, ValueError):  # importing it reports the error
        nodes = list(ast.walk(ast.parse(Path(path).read_bytes())))
        imports = [alias for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        aliases = {alias.asname or module for alias in imports if alias.name.partition(".")[0] == module}
        for node in nodes:
            if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id in aliases:
                yield node.attr
            elif isinstance(node, ast.ImportFrom) and not node.level:
                top_name, *inner = (node.module or "").split(".")
                if top_name == module:
                    yield from inner[:1] or [alias.name for alias in node.names]


def _find_defined_names(spec: ModuleSpec) -> set[str]:
    """Return the names that a module defines at its top level, and those of its submodules, without running it."""
    names = {entry.stem for directory in spec.submodule_search_locations or () for entry in Path(directory).iterdir()}
    if spec.origin:
        with suppress(SyntaxError, ValueError):  # it is compiled, or importing it reports the error
            symbols = symtable.symtable(Path(spec.origin).read_text("utf-8-sig"), spec.origin, "exec").get_symbols()
            names |= {symbol.get_name() for symbol in symbols if symbol.is_assigned()}
    return names
