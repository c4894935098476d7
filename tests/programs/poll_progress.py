"""Check MPI's thread level, and that one poll on rank 0 completes several transfers that have arrived from rank 1."""

import time
from pathlib import Path

import numpy as np

from cdcmr.transport.startup import init_mpi

comm = init_mpi()

from mpi4py import MPI  # noqa: E402

from cdcmr.transport.base import Transfer  # noqa: E402
from cdcmr.transport.control import ControlCommunicator  # noqa: E402
from cdcmr.transport.mpi import MpiTransport  # noqa: E402

TRANSFER_COUNT = 8


def wait_for_file(name):
    """Wait without calling MPI, which would make progress."""
    while not Path(name).exists():
        time.sleep(0.005)


world = ControlCommunicator(comm)
transport = MpiTransport(world)
transfers = [Transfer(index, index, sender=1, receivers=0b01, size=100) for index in range(TRANSFER_COUNT)]
if world.rank == 0:
    for transfer in transfers:
        transport.receive(transfer, np.empty(transfer.size, np.uint8))
    Path("posted").touch()
    wait_for_file("sent")
else:
    wait_for_file("posted")
    for transfer in transfers:
        transport.send(transfer, np.zeros(transfer.size, np.uint8))
    Path("sent").touch()
finished_ids = transport.poll()
first_poll_count = len(finished_ids)
while len(finished_ids) < TRANSFER_COUNT:
    finished_ids += transport.poll()
world.barrier()

if MPI.get_vendor()[0] == "MPICH":
    assert MPI.Query_thread() == MPI.THREAD_MULTIPLE  # below it, blocking calls never yield the core
    assert world.rank == 1 or first_poll_count > 1
