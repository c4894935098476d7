"""`cdcmr.Exchange` beside an `Alltoallv` that has the same replicas. The first row needs the test bed."""

import json
import sys

from common import HERE, MPIEXEC, TESTBED, Bench, main

COMPARISON_COMMAND = [sys.executable, HERE / "programs/exchange_rivals.py"]


def run_comparison(bench: Bench, *command: object) -> dict[str, float]:
    result: dict[str, float] = json.loads(bench.run(*command))
    print(f"    Exchange {result['exchange'] * 1000:.1f} ms, Alltoallv {result['alltoallv'] * 1000:.1f} ms")
    return result


def measure_shared(bench: Bench) -> None:
    """120 MB, six ranks, three replicas, a shared 100 Mbit/s with multicast"""
    result = run_comparison(
        bench, *TESTBED, "--hosts", 6, "--", *COMPARISON_COMMAND, 3, 120_000_000, bench.repeats, "multicast"
    )
    bench.check_target("speed-up", result["alltoallv"] / result["exchange"], at_least=2.7)


def measure_one_host(bench: Bench) -> None:
    """The same on one host"""
    result = run_comparison(bench, MPIEXEC, "-n", 6, *COMPARISON_COMMAND, 3, 120_000_000, 5 * bench.repeats)
    bench.check_target("time over Alltoallv's", result["exchange"] / result["alltoallv"], at_most=2.5)
    bench.check_target("peak allocations beyond the arrays, over their size", result["extra"], at_most=1.2)


def measure_small(bench: Bench) -> None:
    """100 kB on two ranks, 1,000 calls"""
    result = run_comparison(bench, MPIEXEC, "-n", 2, *COMPARISON_COMMAND, 1, 100_000, 1000)
    bench.check_target("ms", result["exchange"] * 1000, at_most=10)
    bench.check_target("MB of growth after the first 100 calls", result["growth"] / 1e6, at_most=0.5)


def measure_many_items(bench: Bench) -> None:
    """20,000 small arrays on two ranks, with other sizes in each call"""
    program = HERE / "programs/exchange_items.py"
    result = run_comparison(bench, MPIEXEC, "-n", 2, sys.executable, program, 1, 20_000, 10 * bench.repeats)
    bench.check_target("time over Alltoallv's", result["exchange"] / result["alltoallv"], at_most=3)


if __name__ == "__main__":
    main(__doc__, [measure_shared, measure_one_host, measure_small, measure_many_items], repeats=3)
