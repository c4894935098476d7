"""The contents of a snapshot, including the caller's `decimal` context, and how a process loads it."""

import os
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from cdcmr.errors import InputError
from cdcmr.serialization.snapshot.importer import install_snapshot

if TYPE_CHECKING:
    from decimal import Context

    from cdcmr.serialization.snapshot.settings import VariableSnapshot

_applied_context_repr = repr(None)


def capture_decimal_context() -> "Context | None":
    """Return the current context, or None if it is the default. Its flags only record past operations."""
    if "decimal" not in sys.modules:
        return None
    import decimal

    context = decimal.getcontext().copy()
    context.clear_flags()
    return None if repr(context) == repr(decimal.Context(flags=[])) else context


def apply_decimal_context(context: "Context | None") -> None:
    """Make `context` the current one, but only if it differs from the one that was applied last.

    Setting it for every run would undo what a library has set on import, and the library is imported only once.
    """
    global _applied_context_repr
    if repr(context) != _applied_context_repr:
        import decimal

        _applied_context_repr = repr(context)
        decimal.setcontext(context or decimal.Context(flags=[]))


class SnapshotError(InputError):
    """The job cannot be pickled, so it works only in the process that created it."""


def set_default_variables(variables: Mapping[str, str]) -> None:
    for name, value in variables.items():
        os.environ.setdefault(name, value)


class Snapshot(NamedTuple):
    """A job as it was when its run began. It is plain data, so forwarding it runs no user code.

    Attributes:
        decimal_context: The caller's, unless it is the default.
        texts: The source of each user file, by absolute path.
        modules: The path of each user module, by name.
        settings: The variables of each user module that the caller has imported, by name.
        required_modules: Those modules in `settings` that the job itself names.
        pickled: The job, the scheme and `shared`, if any of them is a Python object.
        buffers: The out-of-band buffers of `pickled`, which hold its large arrays. Loading does not copy them.
        digest: Of the pickled job and the settings, if the run has a checkpoint.
        default_variables: Environment variables that libraries read when the job imports them.
    """

    decimal_context: "Context | None" = None
    texts: Mapping[str, bytes] = {}
    modules: Mapping[str, str] = {}
    settings: Mapping[str, "VariableSnapshot"] = {}
    required_modules: Sequence[str] = ()
    pickled: bytes = b""
    buffers: Sequence[Any] = ()
    digest: str = ""
    default_variables: Mapping[str, str] = {}

    def load(self) -> tuple[Any, Any, Any]:
        """Make this process import from the snapshot. Return the job, the scheme and `shared`; None for a path."""
        set_default_variables(self.default_variables)
        loaded = install_snapshot(self)
        apply_decimal_context(self.decimal_context)
        if self.settings:
            from cdcmr.serialization.snapshot.settings import SettingsRestorer

            loaded.restorer = restorer = SettingsRestorer(self.settings, loaded.objects_by_id)
            restorer.import_modules(self.required_modules)
        if not self.pickled:
            return None, None, None
        from cdcmr.serialization.snapshot.unpickler import loads

        job, scheme, shared, _script = loads(self.pickled, self.buffers)
        return job, scheme, shared
