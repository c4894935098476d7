"""`mpi4py.MPI`, loaded at its first use.

The fork server imports the runtime before it forks the nodes, and no MPI library promises to survive a fork.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["MPI"]


class _LazyModule:
    def __getattr__(self, name: str) -> Any:
        value = getattr(import_module("mpi4py.MPI"), name)
        setattr(self, name, value)
        return value


if TYPE_CHECKING:
    from mpi4py import MPI
else:
    MPI = _LazyModule()
