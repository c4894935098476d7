"""Refuse a job that defines something as if it were a hook, although nothing will ever call or read it.

A name alone is weak evidence, since `partition` or `cleanup` may be a helper. Such a function is refused only if the
job never refers to it, and if its parameters or its effects are those of a hook.
"""

import ast
import dis
import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import chain
from types import CodeType, FunctionType
from typing import Any

from cdcmr.errors import InputError
from cdcmr.serialization.snapshot.importer import read_source

MIN_SIMILARITY = 0.8  # as difflib measures it: `reduce` resembles `reducer`, but `reader` does not

_USE_SETUP, _USE_MAP_FILE = "`setup` runs before Map", "`map_file` sees where a file ends"
# Other frameworks' hooks, each with its replacement. No helper has one of these names.
_FOREIGN_HOOKS = {
    r"(mapper|combiner|reducer)_init|start_bundle": _USE_SETUP,
    r"(mapper|combiner|reducer)_final|finish_bundle|mapper_raw": _USE_MAP_FILE,
    r"(mapper|combiner|reducer)_(cmd|pre_filter)": "a string in place of a hook is a command",
    r"SORT_VALUES": "values come in the order of the input, so sort them in the reducer, or define `grouping_key`",
}
# Other frameworks' hooks whose names a helper may have too.
_AMBIGUOUS_HOOKS = {
    r"configure(_args|_options)?|set_?up_\w+": _USE_SETUP,
    r"clean_?up|tear_?down": _USE_MAP_FILE,
    r"steps": "a job is one step, so run the next on its output",
}
# Why a name of cdcmr's can be spelled correctly and still be unused.
_REQUIREMENTS = {"sample": "it runs only together with `prepare`", "FORMAT": "it is for a mapper or `map_table`"}
# For each hook, a pattern for the usual names of its parameters, joined by commas.
_PARAMETER_PATTERNS = {
    **dict.fromkeys(("combiner", "reducer"), r"(k|\w*key),\w+|\w+,(values|vals|vs|counts)"),
    **dict.fromkeys(("map_file", "map_files", "sample"), r"files?"),
    **dict.fromkeys(("map_table", "reduce_table"), r"tables?"),
    "partitioner": r"(k|\w*key|word),\w+|\w+,\w*(functions|reducers|partitions)",
    "grouping_key": r"k|\w*key",
    "prepare": r"samples",
}
# For each constant that changes how input is read or output is sorted, a predicate for its plausible values.
_VALUE_CHECKS: dict[str, Callable[[Any], object]] = {
    "FORMAT": lambda value: isinstance(value, str) and re.fullmatch(r"(?i)[ct]sv|(nd)?jsonl?|parquet|pairs", value),
    "COLUMNS": lambda value: isinstance(value, Mapping),
    "SORT_BY": lambda value: isinstance(value, str | list | tuple),
    "RECORD_BYTES": lambda value: isinstance(value, int),
    "REDUCERS": lambda value: isinstance(value, int),
    "TEXT": lambda value: value is True,
}


def check_unused_hooks(source: object, undefined: Collection[str], used: Collection[str]) -> None:
    """Raise InputError for a name in `source`, such as a module, that was meant as a hook, but has no effect.

    `used` has the hooks and constants of the job, and `undefined` all others.
    """
    attributes, functions = {}, {}
    for name in (name for name in dir(source) if not name.startswith("__")):
        value = inspect.getattr_static(source, name)  # which evaluates no property
        attributes[name] = value = value.__func__ if isinstance(value, staticmethod | classmethod) else value
        is_own = inspect.isfunction(value) and (not inspect.ismodule(source) or value.__module__ == source.__name__)
        if is_own and inspect.isfunction(function := inspect.unwrap(value)):
            functions[name] = function
    for name, value in attributes.items():
        is_alias = callable(value) and any(value is attributes.get(hook) for hook in used)  # as in `mapper = tokenize`
        if name in used or is_alias or name.startswith("_") or value is None or value is False:
            continue
        advice = _find_advice(name, _FOREIGN_HOOKS)
        if not advice and name in functions:
            advice = _diagnose_function(name, functions, attributes, undefined)
        elif not advice and not callable(value):
            advice = _diagnose_constant(name, value, undefined)
        if advice and not _is_referenced(name, source, functions):
            problem = "would never run" if callable(value) else "would never be read"
            raise InputError(
                f"`{name}` looks like a hook, but {problem}; {advice} (if it is no hook, rename it `_{name}`)"
            )


def _find_advice(name: str, advice_by_pattern: Mapping[str, str]) -> str | None:
    return next((advice for pattern, advice in advice_by_pattern.items() if re.fullmatch(pattern, name)), None)


def _diagnose_function(
    name: str, functions: Mapping[str, FunctionType], attributes: Mapping[str, object], undefined: Collection[str]
) -> str | None:
    """Return advice for a function, or None if it may be a helper."""
    function, code = functions[name], functions[name].__code__
    required = code.co_varnames[: code.co_argcount - len(function.__defaults__ or ())]
    parameters = [parameter for parameter in required if parameter not in ("self", "cls")]
    is_generator, is_table_job = inspect.isgeneratorfunction(function), "map_table" not in undefined
    advice = _find_advice(name, _AMBIGUOUS_HOOKS)
    hook = "" if advice else _find_similar_name(name.lower(), undefined)
    if advice or hook == "setup":
        job_names = {"mapper", "reducer", *_iter_mutable_state(functions, attributes)}
        is_hook = parameters in ([], ["context"]) and (is_generator or not job_names.isdisjoint(code.co_names))
    elif hook in ("reducer", "reduce_table"):  # without it, the job would silently run as a map-only job
        is_hook = "reduce_table" in undefined if is_table_job else hook == "reducer" and "mapper" not in undefined
    else:
        is_hook = hook == "combiner" and is_generator and len(parameters) == 2
    if is_hook or re.fullmatch(_PARAMETER_PATTERNS.get(hook, "(?!)"), ",".join(parameters)):
        return advice or _format_advice(name, "reduce_table" if hook == "reducer" and is_table_job else hook)
    return None


def _diagnose_constant(name: str, value: object, undefined: Collection[str]) -> str | None:
    """Return advice for a constant, or None if it resembles none of cdcmr's."""
    candidates = {constant for constant, accepts in _VALUE_CHECKS.items() if constant in undefined and accepts(value)}
    if "map_table" in undefined:  # a job of another API level may use these names for its own purposes
        candidates -= {"COLUMNS", "SORT_BY"}
    is_candidate = candidates and (name.isupper() or name.upper() in undefined)
    constant = _find_similar_name(name.upper(), candidates) if is_candidate else None
    return _format_advice(name, constant) if constant else None


def _format_advice(name: str, intended_name: str) -> str:
    return _REQUIREMENTS.get(name) or f"did you mean `{intended_name}`?"


def _find_similar_name(name: str, candidates: Collection[str]) -> str:
    from difflib import get_close_matches

    return "".join(get_close_matches(name, candidates, n=1, cutoff=MIN_SIMILARITY))


def _iter_mutable_state(functions: Mapping[str, FunctionType], attributes: Mapping[str, object]) -> Iterator[str]:
    """Yield the names of the job's containers, and of the globals and attributes that its functions assign."""
    yield from (name for name, value in attributes.items() if isinstance(value, dict | list | set))
    for instruction in chain.from_iterable(map(dis.get_instructions, functions.values())):
        if instruction.opname in ("STORE_GLOBAL", "STORE_ATTR"):
            yield instruction.argval


def _iter_names(code: CodeType, with_attributes: bool) -> Iterator[object]:
    """Yield the globals that `code` mentions, and its constants, by which it may look them up."""
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _iter_names(instruction.argval, with_attributes)
        elif re.search("GLOBAL|CONST|ATTR|METHOD" if with_attributes else "GLOBAL|CONST", instruction.opname):
            yield instruction.argval


def _is_referenced(name: str, source: object, functions: Mapping[str, FunctionType]) -> bool:
    """Return True if another function, a module's top-level code or one of its classes reads `name`.

    A decorator may register a function, so it counts too. In a module, an attribute does not: see `str.partition`.
    """
    callers = (function.__code__ for other, function in functions.items() if other != name)
    if any(name in _iter_names(code, with_attributes=not inspect.ismodule(source)) for code in callers):
        return True
    path = inspect.ismodule(source) and getattr(source, "__file__", None)
    for statement in ast.parse(read_source(path)).body if path else ():
        if isinstance(statement, ast.FunctionDef) and statement.name == name:
            if statement.decorator_list and not _find_advice(name, _FOREIGN_HOOKS):
                return True
        elif name in (n.id for n in ast.walk(statement) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Load)):
            return True
    return False
