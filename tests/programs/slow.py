"""A word count in which the ranks `--param ranks=1,2` map in the way that `--param how=...` says.

Run as a program under mpirun, it is the command line with those ranks going first, and `--param stall=...` for the
seconds that one record may take. On a busy host the other ranks could do all the work before they have begun.
"""

import ctypes
import shutil
import signal
import sys
import time
from pathlib import Path

from mpi4py import MPI

from cdcmr import context

params = dict(word.split("=") for word in sys.argv if "=" in word) if __name__ == "__main__" else context.params
RANK, CHOSEN = str(MPI.COMM_WORLD.rank), params["ranks"].split(",")
HOW = params["how"] if RANK in CHOSEN else None


def mapper(line):
    context.count("lines")
    if HOW:
        Path(f"tried.{RANK}").touch()
    if HOW == "slow":
        time.sleep(float(context.params["seconds"]))
    elif HOW == "stuck":
        while True:
            pass
    elif HOW == "stubborn":
        try:
            time.sleep(100)
        except BaseException:
            return
    elif HOW == "deaf":
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        while True:
            ctypes.PyDLL(None).sleep(100)
    for word in line.split():
        yield word, 1


def reducer(word, counts):
    yield word, sum(counts)


if __name__ == "__main__":
    from cdcmr.cli import main
    from cdcmr.runtime.auto import driver
    from cdcmr.runtime.auto.work_stealing import WorkStealingPolicy

    def record_failure(self, number, files, original=WorkStealingPolicy.on_task_failed):
        original(self, number, files)
        Path(f"tried.{RANK}").touch()

    def take_tasks(self, has_free_slot, original=WorkStealingPolicy.take_tasks):
        if HOW == "deleted":  # after the start phase, which would have dropped the replicas
            shutil.rmtree("own", ignore_errors=True)
        return original(self, has_free_slot) if HOW or all(Path(f"tried.{rank}").exists() for rank in CHOSEN) else []

    WorkStealingPolicy.on_task_failed, WorkStealingPolicy.take_tasks = record_failure, take_tasks
    driver.RECORD_STALL_SECONDS = float(params.get("stall", 30))
    sys.exit(main())
