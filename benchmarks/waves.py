"""A shuffle in waves against one that follows Map. Needs what launch/testbed.py needs."""

from pathlib import Path
from typing import Any

from common import CDCMR, HERE, ROOT, TESTBED, Bench, Command, build_run_command, main

PACED = [HERE / "programs/paced_sort.py", "--param", "rate=7e6"]


def run_interleaved(bench: Bench, data: Path, command: Command) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the median reports, without waves and with them."""
    runs = bench.run_in_turns({f"--waves {waves}": [*command, "--waves", waves] for waves in ("1", "auto")}, data)
    return runs["--waves 1"], runs["--waves auto"]


def get_total_seconds(run: dict[str, Any]) -> float:
    return float(run["seconds"]["total"])


def check_speedup(bench: Bench, without_waves: dict[str, Any], with_waves: dict[str, Any]) -> None:
    bench.check_target(
        "job's time over that without waves",
        get_total_seconds(with_waves) / get_total_seconds(without_waves),
        at_most=0.62,
    )
    bench.check_target(
        "bytes over those without", with_waves["bytes"]["broadcast"] / without_waves["bytes"]["broadcast"], at_most=1.05
    )


def measure_shared(bench: Bench) -> None:
    """120 MB, K=6, r=3, Map paced at 7 MB/s, a shared 20 Mbit/s with multicast"""
    data = bench.generate_records(1_200_000)
    run = [CDCMR, "run", *PACED, "--input", data, "--replicas", 3, "--transport", "multicast"]
    check_speedup(bench, *run_interleaved(bench, data, [*TESTBED, "--hosts", 6, "--rate", "20mbit", "--", *run]))


def measure_hub(bench: Bench) -> None:
    """The same over plain MPI, with uplinks of 3.3 Mbit/s and a hub"""
    data, network = bench.generate_records(1_200_000), bench.directory / "hub.yaml"
    network.write_text("up: 3.3mbit\nnodes: {node6: {up: 1gbit}}\n")
    network_flags = ["--network", network, "--placement", ROOT / "configs/hub-k6-r3.yaml"]
    check_speedup(
        bench,
        *run_interleaved(
            bench, data, [*TESTBED, *network_flags, "--", CDCMR, "run", *PACED, "--input", data, *network_flags]
        ),
    )


def measure_random_placement(bench: Bench) -> None:
    """The load of 200 MB in 128 files, with three random replicas on 16 nodes, with an emulated 1 Gbit/s"""
    data, placement = bench.generate_records(2_000_000, files=128), bench.directory / "random.yaml"
    bench.run(CDCMR, "place", "random", "--nodes", 16, "--replicas", 3, "--input", data, "--output", placement)
    without_waves, with_waves = run_interleaved(
        bench, data, [CDCMR, "run", "terasort", "--placement", placement, "--input", data, "--link-rate", "1gbit"]
    )
    bench.check_target("load over that without waves", with_waves["load"] / without_waves["load"], at_most=1.05)


def measure_fast_network(bench: Bench) -> None:
    """TeraSort of 600 MB, K=4, r=2, where the cores are the bottleneck: on one host, and on a switch of 10 Gbit/s"""
    data, bench.warm_bytes = bench.generate_records(6_000_000), 4 << 30
    for launcher in ([], [*TESTBED, "--hosts", 4, "--link", "switch", "--rate", "10gbit", "--"]):
        single, auto = run_interleaved(bench, data, [*launcher, *build_run_command("terasort", data, 4, 2)])
        bench.check_target("time over that without waves", auto["wall"] / single["wall"], at_most=1.1)


def measure_spilling(bench: Bench) -> None:
    """TeraSort, K=4, r=2, --memory 128M, --waves auto: 600 MB and 6 GB"""
    seconds = []
    for records in (6_000_000, 60_000_000):
        data = bench.generate_records(records)
        bench.warm_bytes = 2 * 100 * records  # the page cache of the spill files and of the output
        command = build_run_command("terasort", data, 4, 2, "--memory", "128M", "--waves", "auto")
        (run,) = bench.run_in_turns({f"{records // 10_000} MB": command}, data).values()
        bench.check_target("spilled over values", run["bytes"]["spilled"] / run["bytes"]["values"], at_most=1.1)
        seconds.append(run["wall"])
    bench.check_target("time of ten times the data", seconds[1] / seconds[0], at_most=12)


if __name__ == "__main__":
    main(
        __doc__,
        [measure_shared, measure_hub, measure_random_placement, measure_fast_network, measure_spilling],
        repeats=3,
    )
