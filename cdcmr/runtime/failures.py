"""Convert an exception for the user: to a `Failure` in the worker, then to an `Error` in the rank."""

import contextlib
import os
import traceback
from typing import Literal

from cdcmr.errors import Error, InputError, JobError

_PACKAGE_DIRECTORY = os.path.dirname(os.path.dirname(__file__)) + os.sep


def is_internal_file(filename: str) -> bool:
    """Return True if `filename` is part of cdcmr, as opposed to a job's."""
    # In a traceback, the frames of a compiled module have the relative path of its source.
    return filename.startswith((_PACKAGE_DIRECTORY, "cdcmr/", contextlib.__file__))


class Failure(Exception):
    """An exception as plain text, since the original may not survive pickling. A rank raises those of its workers."""

    activity: str | None = None  # of the process that has failed
    can_retry_in_process = False  # the job could not be loaded in a worker, but might load in the rank

    def __init__(self, kind: Literal["input", "job", "memory", "exit", "interrupt", "exception"], text: str) -> None:
        super().__init__(kind, text)
        self.kind, self.text = kind, text

    def __str__(self) -> str:
        return self.text

    @classmethod
    def from_exception(cls, error: BaseException) -> "Failure":
        message = "\n  ".join([str(error), *getattr(error, "__notes__", ())])
        if isinstance(error, InputError):
            return cls("input", message)
        if isinstance(error, Error):
            return cls("job", message)
        if isinstance(error, MemoryError):
            return cls("memory", message)
        summary = traceback.TracebackException.from_exception(error)
        if user_frames := [frame for frame in summary.stack if not is_internal_file(frame.filename)]:
            del summary.stack[: summary.stack.index(user_frames[0])]
        text = "".join(summary.format()).rstrip()
        if isinstance(error, SystemExit):
            return cls("exit", text)
        return cls("interrupt" if isinstance(error, KeyboardInterrupt) else "exception", text)

    def to_error(self, node: str, phase: str, activity: str | None) -> Error:
        """Return the error for the user, which names `node`, and its `activity` if known or else the `phase`."""
        context = f"while {activity}" if activity else f"in the {phase} phase"
        match self.kind:
            case "input":
                return InputError(self.text)
            case "job":
                return JobError(f"{self.text}\n  on {node}, {context}" if activity else self.text)
            case "memory":
                remedy = "set or lower --memory to spill to disk, or raise any `ulimit -v`"
                return JobError(f"{node} ran out of memory {context}; {remedy}")
            case "exit":
                return JobError(f"{node} called sys.exit {context}\n{self.text}")
        return JobError(f"{node} failed {context}\n{self.text}")
