"""The scheme registry. Each module in this package is a scheme, so adding a scheme needs no other change.

Schemes are imported on demand, so that a command can list their names without loading NumPy. User-defined schemes are
run by `planning.user_scheme`.
"""

import importlib
import os
import pkgutil
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Protocol, cast

from cdcmr.errors import InputError
from cdcmr.utils.interpreter import track_import_time

if TYPE_CHECKING:
    from cdcmr.planning.cells import CellSizes
    from cdcmr.planning.plan import Plan
    from cdcmr.planning.routing.links import Links

DEFAULT_SCHEME = "joint"
ROUND_SCHEMES = ("osct", "fsct")  # they code each round separately, so `uncoded_fallback` applies to them
DEFAULT_BUDGET = 20.0  # seconds

_LISTED_FIRST = ("uncoded", "osct", "fsct", "joint")
SCHEMES = _LISTED_FIRST + tuple(
    module.name for module in pkgutil.iter_modules(__path__) if module.name not in _LISTED_FIRST
)

SchemeChoice = str | Callable[[Any], object]  # one of these names, or a user's file or function


class Scheme(Protocol):
    """A plan generator: a module of this package, or a `UserDefinedScheme`."""

    def plan(self, cells: "CellSizes", budget: float, links: "Links | None" = None) -> "Plan":
        """Return a plan that delivers every cell to its needers, within about `budget` seconds.

        A scheme may optimize its messages for `links`. The caller assigns the routes.
        """


def parse_scheme_choice(value: Any, names: Sequence[str] = SCHEMES) -> SchemeChoice:
    """Return a scheme's name, function or path. Raises `InputError` if `value` is none of those."""
    if callable(value) or value in names:
        return cast(SchemeChoice, value)
    path = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not (isinstance(path, str) and path.lower().endswith(".py")):
        raise InputError(f"unknown scheme {path!r}; choose from {', '.join(names)}, or give the path of a .py file")
    return path


def get_scheme_name(choice: SchemeChoice) -> str:
    """Return a scheme's display name: its built-in name, its file name, or its function name with parentheses."""
    if isinstance(choice, str):
        return os.path.basename(choice)
    function_name = getattr(choice, "__name__", type(choice).__name__)
    return f"{function_name}()"


def load_scheme(
    choice: SchemeChoice, node_count: int = 0, name: str | None = None, uncoded_fallback: bool = False
) -> Scheme:
    """Load and return the scheme `choice`. `node_count` and `name` apply only to a user-defined scheme."""
    if choice in SCHEMES:
        with track_import_time():
            module = importlib.import_module(f"{__name__}.{choice}")
        if uncoded_fallback and choice in ROUND_SCHEMES:
            return cast(Scheme, SimpleNamespace(plan=partial(module.plan, uncoded_fallback=True)))
        return cast(Scheme, module)
    from cdcmr.planning.user_scheme import UserDefinedScheme

    return UserDefinedScheme(parse_scheme_choice(choice), name or get_scheme_name(choice), node_count)


def preload_planners() -> None:
    """Import the modules that the planners import lazily, so that no timed run includes their import time."""
    for module in ("highspy", "scipy.optimize", "scipy.sparse", *(f"{__name__}.{name}" for name in SCHEMES)):
        importlib.import_module(module)


def assign_unique_names(choices: Iterable[SchemeChoice]) -> dict[str, SchemeChoice]:
    """Return `choices` keyed by unique display names, in order and without duplicates.

    Files with the same name are keyed by their paths, and functions with the same name are numbered.

    >>> list(assign_unique_names(["joint", "a/x.py", "b/x.py", "./a/x.py", "b/y.py", lambda _: 1, lambda _: 2]))
    ['joint', 'a/x.py', 'b/x.py', 'y.py', '<lambda>()', '<lambda>() #2']
    """
    unique_choices: list[SchemeChoice] = []
    for choice in choices:
        if _normalize_choice(choice) not in map(_normalize_choice, unique_choices):
            unique_choices.append(choice)

    names, choices_by_name = list(map(get_scheme_name, unique_choices)), {}
    for index, (name, choice) in enumerate(zip(names, unique_choices, strict=True)):
        if isinstance(choice, str) and names.count(name) > 1:
            name = choice
        elif earlier_count := names[:index].count(name):
            name = f"{name} #{earlier_count + 1}"
        choices_by_name[name] = choice
    return choices_by_name


def _normalize_choice(choice: SchemeChoice) -> SchemeChoice:
    """Return `choice` in a form that is equal for equivalent paths."""
    return os.path.abspath(choice) if isinstance(choice, str) else choice
