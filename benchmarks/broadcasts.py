"""MPI's broadcast against sends, and the most communicators that a run is likely to need. Needs the test bed."""

from common import CDCMR, TESTBED, Bench, build_run_command, main


def compare_with_sends(bench: Bench, *launcher: object) -> None:
    data = bench.generate_records(1_200_000)
    flags = f"--replicas 3 --schemes osct fsct --transport mpi-broadcast mpi-sends --repeats {bench.repeats}"
    runs = bench.run_with_report(
        *launcher, CDCMR, "compare", "terasort", "--input", data, "--nodes", 6, *flags.split()
    )["runs"]
    bench.validate(data)
    seconds = {(run["scheme"], run["transport"]): run["seconds"]["shuffle"] for run in runs}
    for scheme in ("osct", "fsct"):
        broadcast, sends = seconds[scheme, "mpi-broadcast"], seconds[scheme, "mpi-sends"]
        bench.check_target(f"{scheme}: {broadcast:.3f} s over {sends:.3f} s by sends", broadcast / sends, at_most=1.3)


def measure_one_host(bench: Bench) -> None:
    """TeraSort of 120 MB, K=6, r=3, on one host"""
    compare_with_sends(bench)


def measure_shared(bench: Bench) -> None:
    """The same on a shared medium of 100 Mbit/s"""
    compare_with_sends(bench, *TESTBED, "--hosts", 6, "--")


def measure_serial(bench: Bench) -> None:
    """The same with --schedule serial"""
    data = bench.generate_records(1_200_000)
    command = build_run_command("terasort", data, 6, 3, "--scheme", "osct", "--schedule", "serial")
    report = bench.run_median(*TESTBED, "--hosts", 6, "--", *command, repeats=1)
    bench.validate(data)
    rounds, shuffle = sum(entry["seconds"] for entry in report["rounds"]), report["seconds"]["shuffle"]
    bench.check_target(f"the rounds' {rounds:.2f} s over the shuffle's {shuffle:.2f} s", rounds / shuffle, at_least=0.9)


def measure_many_clusters(bench: Bench) -> None:
    """TeraSort of 120 MB, K=16, r=5, on one host, which makes 8,008 clusters"""
    data, placement = bench.generate_records(1_200_000, files=4368), bench.directory / "symmetric.yaml"
    bench.run(CDCMR, "place", "symmetric", "--nodes", 16, "--replicas", 5, "--input", data, "--output", placement)
    for scheme in ("osct", "fsct"):
        command = [CDCMR, "run", "terasort", "--input", data, "--placement", placement, "--scheme", scheme]
        bench.compare_with_baseline(scheme, command, data, at_most=0.6)


if __name__ == "__main__":
    main(__doc__, [measure_one_host, measure_shared, measure_serial, measure_many_clusters], repeats=5)
