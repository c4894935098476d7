"""The experiment of "Coded TeraSort" (Li, Supittayapornpong, Maddah-Ali and Avestimehr; arXiv 1702.04850).

It runs on the test bed, with 1.2 GB. docs/benchmarks.md says what else differs.
"""

from functools import cache
from pathlib import Path

from common import CDCMR, TESTBED, Bench, Command, format_phases, main

NODES, RECORDS = 16, 12_000_000
NOISE = 1.05


def prepare_input(bench: Bench, file_count: int = 20) -> Path:
    bench.warm_bytes = 8 << 30
    return bench.generate_records(RECORDS, file_count)


def build_sort_command(data: Path, scheme: str, waves: str, *placement: object) -> Command:
    flags = ["--input", data, "--scheme", scheme, "--transport", "multicast", "--waves", waves, *placement]
    return [*TESTBED, "--hosts", NODES, "--", CDCMR, "run", "terasort", *flags]


@cache
def time_uncoded_sort(bench: Bench, replicas: int) -> float:
    """The link's rate determines this time, so one run is enough."""
    data = prepare_input(bench)
    run = bench.run_with_report(*build_sort_command(data, "uncoded", "auto", "--replicas", replicas))
    bench.validate(data)
    print(f"    uncoded, r={replicas}: load {run['load']:.4f}, {format_phases(run)}, process {run['wall']:.1f} s")
    return float(run["wall"])


def measure_five_replicas(bench: Bench) -> None:
    """K=16, r=5, 1.2 GB, a shared medium of 100 Mbit/s, multicast, no compression. The published gain is 3.39x"""
    data = prepare_input(bench)
    commands = {
        f"--waves {waves}": build_sort_command(data, "joint", waves, "--replicas", 5) for waves in ("auto", "1")
    }
    runs = bench.run_in_turns(commands | bench.use_baseline(commands["--waves 1"]), data)
    run = runs["--waves auto"]
    bench.check_target("speed-up over one uncoded replica", time_uncoded_sort(bench, 1) / run["wall"], at_least=4)
    print(f"    speed-up over five uncoded replicas: {time_uncoded_sort(bench, 5) / run['wall']:.2f}")
    bench.check_target("time over that of a single wave", run["wall"] / runs["--waves 1"]["wall"], at_most=NOISE)
    if bench.baseline:
        bench.check_target("CPU time over the baseline's", run["cpu"] / runs["baseline"]["cpu"], at_most=0.6)


def measure_resolvable(bench: Bench) -> None:
    """The same on resolvable placements, the design behind the best published gain of 4.69x"""
    data, commands = prepare_input(bench, file_count=128), {}  # a multiple of the holder sets of both designs
    for replicas in (4, 8):
        path = bench.directory / f"resolvable-{replicas}.yaml"
        flags = ["--nodes", NODES, "--replicas", replicas, "--input", data, "--output", path]
        bench.run(CDCMR, "place", "resolvable", *flags)
        commands[f"r={replicas}"] = build_sort_command(data, "joint", "auto", "--placement", path)
    for name, run in bench.run_in_turns(commands, data).items():
        print(f"    {name}, speed-up over one uncoded replica: {time_uncoded_sort(bench, 1) / run['wall']:.2f}")


if __name__ == "__main__":
    main(__doc__, [measure_five_replicas, measure_resolvable], repeats=3)
