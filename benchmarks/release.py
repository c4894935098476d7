"""This version beside commit 845101c, on one host. Needs --baseline and dict-gcide."""

from common import CDCMR, SIX_LINES, Bench, build_run_command, main


def measure_tiny_job(bench: Bench) -> None:
    """A word count of one line on four ranks"""
    data = bench.directory / "tiny.txt"
    data.write_text("a b a\n")
    bench.compare_with_baseline("wordcount", [CDCMR, "run", "wordcount", "--input", data, "--nodes", 4], None, 1)


def measure_terasort(bench: Bench) -> None:
    """TeraSort of 600 MB"""
    data, bench.warm_bytes = bench.generate_records(6_000_000), 4 << 30
    for nodes, replicas, limit in ((2, 1, 1), (6, 3, 0.75)):
        command = build_run_command("terasort", data, nodes, replicas)
        bench.compare_with_baseline(f"K={nodes} r={replicas}", command, data, limit)


def measure_wordcount(bench: Bench) -> None:
    """Word count of 120 MB of English, on two ranks"""
    for name, job in (("wordcount", "wordcount"), ("six lines", SIX_LINES)):
        bench.compare_with_baseline(name, build_run_command(job, bench.generate_english(3), 2, 1), None, 1.1)


if __name__ == "__main__":
    main(__doc__, [measure_tiny_job, measure_terasort, measure_wordcount], repeats=7)
