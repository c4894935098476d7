"""Calls of `run`, `compare` and `Exchange` that two ranks must refuse. The argument is MPI's thread level."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import mpi4py
import pytest

import cdcmr

mpi4py.rc.thread_level = THREAD_LEVEL = sys.argv[1]

from mpi4py import MPI  # noqa: E402

comm, RANK = MPI.COMM_WORLD, MPI.COMM_WORLD.rank
run_job = partial(cdcmr.run, input="texts/c.txt", output="out", overwrite=True)
compare_schemes = partial(cdcmr.compare, "wordcount", input="texts/c.txt", schemes=["osct"], repeats=1)


def call_in_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def create_exchange():
    return cdcmr.Exchange(MPI.COMM_SELF, holds=[0], wants=[0])


def check_unequal_arguments():
    for name, values in [
        ("input", ["texts/a.txt", "texts/b.txt"]),
        ("output", ["out0", "out1"]),
        ("overwrite", [True, False]),
    ]:
        for function in (partial(run_job, "wordcount"), compare_schemes):
            with pytest.raises(cdcmr.InputError, match=f"ranks 0 and 1 differ in their --{name}"):
                function(**{name: values[RANK]})
    with pytest.raises(cdcmr.InputError, match="ranks 0 and 1 differ in their --uncoded-fallback"):
        run_job("wordcount", scheme="fsct", uncoded_fallback=bool(RANK))
    for options in ({"repeats": 1 + RANK}, {"schemes": ["joint"] * RANK + ["osct"]}):
        with pytest.raises(cdcmr.InputError, match="differ in their timed runs"):
            compare_schemes(**options)
    assert not list(Path().glob("out*"))


def check_equivalent_arguments():
    inputs = [["texts/b.txt", "./texts/c.txt"], [os.path.abspath("texts/c.txt"), "texts/b.txt"]][RANK]
    for _ in range(2):
        report = run_job("wordcount", input=inputs, output=["out", "out/"][RANK], trace=None if RANK else "trace.csv")
    assert sum(count for _, count in report.results(value=int)) == 340 * 8
    with pytest.raises(cdcmr.InputError, match=r"would replace p\.yaml"):
        run_job("wordcount", output="new", overwrite=False, trace="p.yaml")


def check_unequal_hash_seeds():
    job = cdcmr.Job(mapper=lambda line: [(hash(word) % 10, 1) for word in line.split()])
    with pytest.raises(cdcmr.InputError, match="PYTHONHASHSEED=0"):
        run_job(job, replicas=1)


def check_invalid_communicators():
    for invalid in (MPI.COMM_NULL, "world"):
        for function in (partial(run_job, "wordcount"), compare_schemes, cdcmr.Exchange):
            with pytest.raises(cdcmr.InputError, match="`comm` must be an mpi4py intracommunicator"):
                function(comm=invalid)


def check_calls_outside_main_thread():
    with create_exchange() as exchange:
        for function in (partial(run_job, "wordcount"), compare_schemes, create_exchange, partial(exchange, {0: b""})):
            if THREAD_LEVEL == "funneled":
                with pytest.raises(cdcmr.InputError, match="only the thread that initialized MPI"):
                    call_in_thread(function)
            else:
                call_in_thread(function)
        assert exchange({0: b"x"}) == {0: b"x"}


def check_concurrent_calls():
    def call_during_run(_line):
        for function in (partial(run_job, "wordcount"), compare_schemes, partial(exchange, {0: b""})):
            with pytest.raises(cdcmr.InputError, match="two threads of one rank"):
                call_in_thread(function)
        yield "refused", 1

    with create_exchange() as exchange:
        assert ("refused", "1") in run_job(cdcmr.Job(mapper=call_during_run)).results()


if THREAD_LEVEL == "serialized":
    check_unequal_arguments()
    check_equivalent_arguments()
    check_unequal_hash_seeds()
    check_invalid_communicators()
    check_concurrent_calls()
check_calls_outside_main_thread()
