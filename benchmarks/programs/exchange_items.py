"""Time an `Exchange` and an `Alltoallv` of many small items, interleaved. Usage: REPLICAS ITEMS CALLS [bytes]

Each item has 8 to 248 bytes, and another size in every call. Its needer does not hold it. For `Alltoallv`, one holder
sends it. Rank 0 prints the medians, as JSON.
"""

import json
import sys
import time
from itertools import accumulate, combinations, pairwise
from statistics import median

import numpy as np
from mpi4py import MPI

import cdcmr

comm, rank, size = MPI.COMM_WORLD, MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
replicas, item_count, call_count = map(int, sys.argv[1:4])
uses_bytes = sys.argv[4:] == ["bytes"]
cells = [(holders, needer) for holders in combinations(range(size), replicas) for needer in {*range(size)} - {*holders}]
items = [cells[name % len(cells)] for name in range(item_count)]
routes = [(holders[name // len(cells) % replicas], needer) for name, (holders, needer) in enumerate(items)]
holds = [name for name, (holders, _) in enumerate(items) if rank in holders]
sent = [[name for name, route in enumerate(routes) if route == (rank, peer)] for peer in range(size)]
received = [[name for name, route in enumerate(routes) if route == (peer, rank)] for peer in range(size)]
sent_names, wants = ([name for names in lists for name in names] for lists in (sent, received))
sent_counts, received_counts = ([len(names) for names in lists] for lists in (sent, received))


def make_values(names, step):
    lengths = np.random.default_rng(step).integers(1, 32, item_count).tolist()
    arrays = {name: np.full(lengths[name], name + step, np.float64) for name in names}
    return {name: array.tobytes() for name, array in arrays.items()} if uses_bytes else arrays


def run_alltoallv(values):
    """Send the lengths, and then the joined values. Unlike `Exchange`, return arrays as views of one buffer."""
    sent_values = [values[name] for name in sent_names]
    sent_lengths, lengths = np.fromiter(map(len, sent_values), np.int64), np.empty(len(wants), np.int64)
    comm.Alltoallv([sent_lengths, sent_counts], [lengths, received_counts])
    send_buffer = np.frombuffer(b"".join(sent_values), np.uint8) if uses_bytes else np.concatenate(sent_values)
    buffer = np.empty(lengths.sum(), send_buffer.dtype)
    comm.Alltoallv(
        [send_buffer, sum_by_peer(sent_lengths, sent_counts)], [buffer, sum_by_peer(lengths, received_counts)]
    )
    data, offsets = buffer.tobytes() if uses_bytes else buffer, [0, *lengths.cumsum().tolist()]
    return {name: data[start:stop] for name, start, stop in zip(wants, offsets, offsets[1:], strict=False)}


def sum_by_peer(lengths, counts):
    return [lengths[start:stop].sum() for start, stop in pairwise(accumulate(counts, initial=0))]


with cdcmr.Exchange(comm, holds=holds, wants=wants) as exchange:
    variants = {"exchange": exchange, "alltoallv": run_alltoallv}
    seconds = {variant: [] for variant in variants}
    for step in range(call_count):
        for variant, call in variants.items():
            values, expected = make_values(holds, step), make_values(wants, step)
            comm.Barrier()
            start_time = time.perf_counter()
            results = call(values)
            seconds[variant].append(comm.allreduce(time.perf_counter() - start_time, MPI.MAX))
            assert all(bytes(results[name]) == bytes(expected[name]) for name in wants)
            del results
if rank == 0:
    print(json.dumps({variant: median(samples) for variant, samples in seconds.items()}))
