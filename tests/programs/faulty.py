"""A word count in which one node suffers `--param fault=...` in `--param phase=...`."""

import ctypes
import os
import resource
import signal
import subprocess
import sys
import time
from functools import cache
from math import inf
from pathlib import Path

from mpi4py import MPI

from cdcmr import context
from cdcmr.utils.fault_points import FaultPoint, hooks

RANK, SIZE = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
CHOSEN = context.params.get("rank", "1").split(",")
Path(f"pid.{os.getpid()}").touch()


def inject_fault(phase):
    if phase != context.params["phase"] or str(RANK) not in CHOSEN or SIZE < 3:
        return
    if not Path("struck").exists():
        Path("struck").touch()
    elif "once" in context.params:
        return
    match context.params["fault"]:
        case "raise":
            raise KeyError("planted fault")
        case "exit":
            sys.exit(0)
        case "vanish":
            os._exit(0)
        case "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        case "stop":
            os.kill(os.getpid(), signal.SIGSTOP)
        case "kill-all":  # the rank dies with its supervisor
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(100)
        case "cut":  # on the test bed
            disconnect_host()
        case "busy":  # inside one C call that keeps the interpreter's lock
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGURG])
            ctypes.PyDLL(None).sleep(int(context.params["seconds"]))
        case "sleep":
            time.sleep(100)
        case "freeze":  # in C, deaf to Python's signal handlers
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
            while True:
                ctypes.PyDLL(None).sleep(100)
        case "quota":  # real failures of write(), as on a full disk
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))


@cache
def disconnect_host():
    """If several ranks are to be disconnected, they wait for each other, so that it counts as one loss."""
    Path(context.params.get("meet", "."), f"disconnecting.{RANK}").touch()
    while "meet" in context.params and len(list(Path(context.params["meet"]).glob("disconnecting.*"))) < len(CHOSEN):
        time.sleep(0.01)
    subprocess.run(["ip", "link", "set", "eth0", "down"], check=True)


def advance_clock(now):
    """Let `--timeout` expire soon after the fault. On a busy host, a short timeout could expire before it."""
    has_expired = Path("struck").exists() and time.time() > Path("struck").stat().st_mtime + 3
    return inf if has_expired else now


def flip_bit(packet):
    corrupted = packet.copy()
    corrupted[len(corrupted) // 2] ^= 1
    return corrupted


for point in (FaultPoint.PLAN, FaultPoint.CONNECT, FaultPoint.SHUFFLE, FaultPoint.RELAY, FaultPoint.COMMIT):
    hooks[point] = lambda _, point=point: inject_fault(point.name.lower())
if "expire" in context.params:
    hooks[FaultPoint.DEADLINE] = advance_clock
if "untidy" in context.params:  # as if mpirun always killed the surviving ranks before they can clean up
    hooks[FaultPoint.ROLLBACK] = lambda _: os.kill(os.getpid(), signal.SIGKILL)
if context.params["fault"] == "flip" and int(context.params.get("rank", RANK)) == RANK:
    hooks[FaultPoint.SEND] = flip_bit


def setup():
    inject_fault("start")


def mapper(line):
    inject_fault("map")
    context.count("lines")
    for word in line.split():
        yield word, "x" * int(context.params.get("ballast", 0))


def reducer(word, values):
    inject_fault("reduce")
    yield word, len(values)
