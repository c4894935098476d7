"""Under mpirun: 100 jobs, and a failure among them, in a program that has few communicators to spare."""

import gc
import os

from mpi4py import MPI

import cdcmr

comm = MPI.COMM_WORLD.Dup()
own_message = comm.isend("mine", (comm.rank + 1) % comm.size)


def get_free_handles():
    """MPI reuses the lowest free handles, so these change if any communicator has leaked."""
    made = [MPI.COMM_SELF.Dup() for _ in range(8)]
    found = sorted(each.py2f() for each in made)
    for each in made:
        each.Free()
    return found


def count():
    return cdcmr.run("wordcount", placement="p.yaml", output="out", overwrite=True, scheme="osct", comm=comm)


try:
    cdcmr.run(
        cdcmr.Job(mapper=lambda line: [1 / (comm.rank - 1), 0][:0], reducer=print), placement="p.yaml", output="bad"
    )
except cdcmr.JobError as error:
    assert "ZeroDivisionError" in str(error)
else:
    raise AssertionError("every rank must get the error")

digest = count().to_dict()["output_digest"]
gc.collect()  # the failed job's traceback still holds its input open
before = get_free_handles(), len(os.listdir("/dev/fd"))
for _ in range(100):
    assert count().to_dict()["output_digest"] == digest
assert (get_free_handles(), len(os.listdir("/dev/fd"))) == before
assert comm.recv() == "mine"
own_message.wait()
print("no leak\n", end="")
