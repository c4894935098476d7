"""Convert a run's `params` to the strings that the job gets.

The `str` of some objects omits data, as that of a large array does. Reading such a parameter raises InputError. A job
that is given one and never reads it, as with `params=vars(arguments)`, runs.
"""

import os
import sys
from collections import UserDict
from collections.abc import Mapping
from typing import Any

from cdcmr.errors import InputError, JobError

_LOSSY_PREFIX = "\0lost:"  # precedes the class name of such an object. No argument can contain a NUL


def format_parameter(value: object) -> str:
    """Return `str(value)`, or a placeholder if that omits data."""
    text = str(value)
    if isinstance(value, str | int | float | os.PathLike | None) or _is_lossless(value, text):
        return text
    return _LOSSY_PREFIX + type(value).__name__


def _is_lossless(value: object, text: str) -> bool:
    """Return True if `text` has no memory address, ellipsis or summary in place of data. NumPy may round."""
    if "numpy" not in sys.modules and not any(marker in text for marker in (" at 0x", "…", "\n", "<")):
        return True  # so that a launcher need not import NumPy
    from cdcmr.io.pairs import format_object

    try:
        return format_object(value, top=True).count("...") == text.count("...")
    except JobError:
        return False


def guard_parameters(params: Mapping[str, str]) -> Mapping[str, str]:
    """Return the dict that a job sees as `context.params`."""
    has_lossy_value = any(str(text).startswith(_LOSSY_PREFIX) for text in params.values())
    return _GuardedParameters(params) if has_lossy_value else dict(params)


class _GuardedParameters(UserDict[str, str]):
    """Raises InputError when a placeholder is read."""

    def __getitem__(self, name: str) -> str:
        text = super().__getitem__(name)
        if isinstance(text, str) and text.startswith(_LOSSY_PREFIX):
            class_name = text.removeprefix(_LOSSY_PREFIX)
            raise InputError(
                f"params[{name!r}] is of the class {class_name}, whose printed form leaves data out, and "
                "parameters reach the job as strings; pass it as JSON, as with json.dumps(x.tolist()), or in a file"
            )
        return text

    def copy(self) -> "_GuardedParameters":
        return _GuardedParameters(self.data)

    def items(self) -> Any:
        return dict(self).items()
