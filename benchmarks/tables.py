"""A coded join of Arrow tables. Needs the `bench` extra, and what launch/testbed.py needs."""

from statistics import median

from common import ROOT, TESTBED, Bench, build_run_command, format_phases, main
from matrix_inputs import Request, write_orders_and_customers

JOIN = ROOT / "examples/join_tables.py"
HOSTS, REPLICAS, RATE = 4, 2, "50mbit"  # of the shared medium


def measure_coded_join(bench: Bench) -> None:
    """A join of a million orders with their customers on 4 hosts of the test bed, which share 50 Mbit/s"""
    data = bench.directory / "shop"
    data.mkdir()
    write_orders_and_customers(Request(data, 1_000_000, "csv", seed=0))
    testbed = [*TESTBED, "--hosts", HOSTS, "--link", "shared", "--rate", RATE]
    variants = {
        "uncoded, 1 replica": build_run_command(JOIN, data, HOSTS, 1, "--scheme", "uncoded"),
        "uncoded": build_run_command(JOIN, data, HOSTS, REPLICAS, "--scheme", "uncoded"),
        "coded": build_run_command(JOIN, data, HOSTS, REPLICAS, "--scheme", "joint", "--transport", "multicast"),
    }
    repetitions = [
        {
            name: bench.run_with_report(*testbed, "--", *command, "--functions", HOSTS)
            for name, command in variants.items()
        }
        for _ in range(bench.repeats)
    ]
    for name, report in repetitions[-1].items():
        print(f"    {name}: {format_phases(report)}; {report['bytes']['broadcast'] / 1e6:.1f} MB")
    for stage in ("shuffle", "total"):
        *uncoded, coded = (median(reports[name]["seconds"][stage] for reports in repetitions) for name in variants)
        print(f"    coding's gain over the best uncoded run, {stage}: {min(uncoded) / coded:.2f}")
    bench.check_target(
        "distinct outputs",
        len({run["output_digest"] for reports in repetitions for run in reports.values()}),
        at_most=1,
    )


if __name__ == "__main__":
    main(__doc__, [measure_coded_join], repeats=3)
