"""Configure a library when a job imports it, so that a job that never does pays nothing."""

import datetime as dt
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import BuiltinImporter, ModuleSpec, PathFinder
from types import ModuleType, SimpleNamespace
from typing import Any

MAX_PATCHED_PYARROW_VERSION = 27  # the internals of a later one may differ, so that is left to import pandas
_callbacks: dict[str, Callable[[ModuleType], None]] = {}
_ARROW_TYPE_NAMES = {
    bool: "bool",
    int: "int64",
    float: "float64",
    str: "string",
    bytes: "binary",
    dt.date: "date32",
    type(None): "null",
}


def call_after_import(name: str, callback: Callable[[ModuleType], None]) -> None:
    """Call `callback` with the module `name` as soon as that is imported, which may be now."""
    if module := sys.modules.get(name):
        callback(module)
        return
    _callbacks[name] = callback
    if _Finder not in sys.meta_path:
        # Follow a checkpoint's recorder, but precede the snapshot's finder, which finds installed modules too.
        sys.meta_path.insert(sys.meta_path.index(BuiltinImporter), _Finder)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in _callbacks else None
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_call(module: ModuleType) -> None:
                execute(module)
                _callbacks[name](module)

            spec.loader.exec_module = execute_and_call  # type: ignore[method-assign]
        return spec


class _PandasBlocker:
    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def defer_pandas_import(pyarrow: ModuleType) -> None:
    """Keep `pyarrow` from importing pandas, which takes 0.3 s, only to test whether an argument is a pandas object.

    No argument can be one before pandas is imported, so until then the shim that makes those tests finds no pandas.
    Conversions that return pandas objects look their shim up by name. They get a new one, which imports it on demand.
    Type inference imports pandas too, so a literal in an expression or a compute function gets an explicit type.
    """
    is_tested = int(pyarrow.__version__.partition(".")[0]) <= MAX_PATCHED_PYARROW_VERSION
    # If another finder provides pandas, its import would go unnoticed, and a Series would be converted as a sequence.
    if not is_tested or "pandas" in sys.modules or "pandas" in _callbacks or not PathFinder.find_spec("pandas"):
        return
    shim = pyarrow.lib._pandas_api
    pyarrow.lib._pandas_api = type(shim)()
    sys.meta_path.insert(0, _PandasBlocker)
    try:
        _ = shim.have_pandas  # the shim caches the failure
    finally:
        sys.meta_path.remove(_PandasBlocker)
    call_after_import("pandas", lambda _: shim.__init__())  # which clears that cache
    namespace = SimpleNamespace(**vars(pyarrow.lib) | {"scalar": _make_typed_scalar})
    call_after_import("pyarrow._compute", lambda compute: setattr(compute, "lib", namespace))
    vars(pyarrow)["scalar"] = _make_typed_scalar


def _make_typed_scalar(value: Any, type: Any = None, **options: Any) -> Any:
    """Return `pyarrow.scalar(value, type)`. A built-in value gets the type that pyarrow would infer."""
    from pyarrow import lib

    if type is None and not options and (type_name := _ARROW_TYPE_NAMES.get(value.__class__)):
        with suppress(OverflowError, ValueError):  # pyarrow chooses a wider type, or reports the error
            return lib.scalar(value, type_name)
    return lib.scalar(value, type, **options)
