"""The boundary between a rank and the job's code that runs in it.

The event loop cannot notice an abort meanwhile, so a periodic signal interrupts that code. The job's child processes
start without the rank's signal handlers and MPI variables.
"""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import CodeType, FrameType
from typing import Any, TypeVar

from cdcmr.runtime.failures import is_internal_file
from cdcmr.utils.processes import select_launcher_variables, strip_mpi_connection_variables

T = TypeVar("T")
TICK_INTERVAL_SECONDS = 0.2
# Makes a rank inside job code poll for an abort. Jobs use SIGALRM for their own timeouts, whereas SIGURG is rarely
# used, and is ignored by default.
TICK_SIGNAL = signal.SIGURG

_DEFAULT_HANDLERS: dict[signal.Signals, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
    signal.SIGUSR1: signal.SIG_DFL,
    TICK_SIGNAL: signal.SIG_DFL,
}
_fork_state = threading.local()


@contextmanager
def send_ticks(is_enabled: Callable[[], bool]) -> Iterator[None]:
    """Send `TICK_SIGNAL` to the calling thread every `TICK_INTERVAL_SECONDS`, whenever `is_enabled` returns True."""
    target_thread_id, stop_event = threading.get_ident(), threading.Event()

    def run_timer() -> None:
        while not stop_event.wait(TICK_INTERVAL_SECONDS):
            if is_enabled():
                signal.pthread_kill(target_thread_id, TICK_SIGNAL)

    thread = threading.Thread(target=run_timer, name="cdcmr ticks", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop_event.set()
        thread.join()


def call_job_code(function: Callable[[], T]) -> T:
    """Call `function`, which calls the job's hooks. This frame marks the part of the stack that belongs to the job."""
    return function()


def block_running_hook(abort_error: BaseException) -> bool:
    """Make the next call of the running hook raise `abort_error` again, in case the hook catches it and returns.

    That replaces the thread's profiler. Return False, and change nothing, if no hook is running.
    """
    if not (hook := _find_running_hook()):
        return False

    def on_event(frame: FrameType, event: str, argument: object) -> None:
        if event == "call" and frame.f_code is hook:
            raise abort_error

    sys.setprofile(on_event)
    return True


def _find_running_hook() -> CodeType | None:
    """Return the outermost of the job's functions on the stack."""
    hook = None
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code is not call_job_code.__code__:
        if not is_internal_file(frame.f_code.co_filename):
            hook = frame.f_code
        frame = frame.f_back
    return hook if frame else None


def remove_launcher_variables() -> dict[str, str]:
    """Remove and return the variables that would make a child MPI program identify as this rank.

    A job may use the rank numbers, for example to select a GPU. So `os.environ` keeps those, but PMI's are unset for
    child programs.
    """
    removed = select_launcher_variables(os.environ)
    for name in removed.keys() - strip_mpi_connection_variables(removed).keys():
        del os.environ[name]
    for name in removed:
        if name.startswith("PMI"):
            os.unsetenv(name)
    with suppress(KeyError, ValueError, OSError):
        os.set_inheritable(int(removed["PMI_FD"]), False)
    return removed


def _list_handled_signals() -> list[signal.Signals]:
    """Return the signals whose handlers cdcmr has installed. A child keeps the handlers that the job has installed."""
    codes = {number: getattr(signal.getsignal(number), "__code__", None) for number in _DEFAULT_HANDLERS}
    return [number for number, code in codes.items() if code and is_internal_file(code.co_filename)]


def _before_fork() -> None:
    """Block the signals, since one that reached the child before its handlers are reset would be lost."""
    _fork_state.blocked = set(signals := _list_handled_signals()) - signal.pthread_sigmask(signal.SIG_BLOCK, signals)


def _after_fork() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _fork_state.blocked)


def _after_fork_in_child() -> None:
    for number in _list_handled_signals():
        signal.signal(number, _DEFAULT_HANDLERS[number])
    _after_fork()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child)
