"""Speed on one machine, each row beside its baseline. Needs the `bench` extra, Java, dict-gcide and libisal2."""

import ctypes
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
from common import CDCMR, HERE, ROOT, SIX_LINES, Bench, Command, build_run_command, main

import cdcmr
from cdcmr.shuffle.kernel import DEFAULT_KERNEL, multiply_rows

BASELINES = HERE / "baselines"


def build_cdcmr_command(bench: Bench, name: object, data: Path, nodes: int, replicas: int, *flags: object) -> Command:
    return build_run_command(name, data, nodes, replicas, "--output", bench.output, *flags)


def measure_terasort(bench: Bench) -> None:
    """Coded TeraSort, 600 MB"""
    data, bench.warm_bytes = bench.generate_records(6_000_000), 4 << 30
    commands = {
        "numpy": [sys.executable, BASELINES / "numpy_sort.py", data, bench.output],
        "K=6 r=3 osct": build_cdcmr_command(bench, "terasort", data, 6, 3, "--scheme", "osct"),
        "K=6 r=3 joint": build_cdcmr_command(bench, "terasort", data, 6, 3, "--scheme", "joint"),
    }
    seconds = bench.time_interleaved(commands, lambda name: bench.validate(data))
    for name in ("K=6 r=3 osct", "K=6 r=3 joint"):
        bench.check_target(f"{name}, time over NumPy's", seconds[name] / seconds["numpy"], at_most=1.7)


def make_count_checker(bench: Bench, data: Path) -> Callable[[str], None]:
    """Return a function that checks the word counts which the named command has just written."""
    expected = {f"{word}\t{count}" for word, count in Counter(data.read_text().split()).items()}

    def check(name: str) -> None:
        lines = [line for part in bench.output.glob("part-*") for line in part.read_text().split("\n")[:-1]]
        is_incorrect = len(lines) != len(expected) or (name != "mrjob" and set(lines) != expected)  # mrjob writes JSON
        if is_incorrect:
            raise SystemExit(f"the word counts of {name} are incorrect")

    return check


def build_peer_command(bench: Bench, name: str, data: Path) -> Command:
    return [sys.executable, BASELINES / f"{name}_wordcount.py", data, bench.output]


def measure_frameworks(bench: Bench) -> None:
    """Word count of 120 MB of English, against other frameworks for Python, which are so slow that they run once"""
    data = bench.generate_english(3)
    check = make_count_checker(bench, data)
    cdcmr_commands = {
        "wordcount K=4 r=2": build_cdcmr_command(bench, "wordcount", data, 4, 2),
        "six lines": build_cdcmr_command(bench, SIX_LINES, data, 2, 1),
    }
    seconds = bench.time_interleaved(cdcmr_commands, check)
    mrjob = [sys.executable, BASELINES / "mrjob_wordcount.py", "-r", "local", "--num-cores", 2, "--no-cat-output"]
    baselines = {name: build_peer_command(bench, name, data) for name in ("dask", "pyspark")}
    baselines["mrjob"] = [*mrjob, "--output-dir", bench.output, data]
    for name, command in baselines.items():
        seconds[name] = bench.time_command(*command)
        check(name)
        print(f"    {name}: {seconds[name]:.2f} s (one run)")
        bench.check_target(f"six lines, time over {name}", seconds["six lines"] / seconds[name], at_most=1)
    bench.check_target("wordcount K=4 r=2, time over dask", seconds["wordcount K=4 r=2"] / seconds["dask"], at_most=0.5)


def measure_values(bench: Bench) -> None:
    """The bytes of values of `wordcount`, 40 MB of English, K=6, r=2"""
    one, many = bench.generate_english(1), bench.directory / "many"
    many.mkdir()
    lines = one.read_bytes().splitlines(keepends=True)
    for n in range(2000):
        (many / f"{n:04d}.txt").write_bytes(b"".join(lines[len(lines) * n // 2000 : len(lines) * (n + 1) // 2000]))
    runs = [(one,), (many,), (one, "--compress", "zstd")]
    reports = [bench.run_with_report(*build_run_command("wordcount", data, 6, 2, *flags)) for data, *flags in runs]
    one_mb, many_mb, zstd_mb = (report["bytes"]["values"] / 1e6 for report in reports)
    print(f"    one file {one_mb:.1f} MB, 2,000 files {many_mb:.1f} MB, one file with zstd {zstd_mb:.1f} MB")
    bench.check_target("distinct outputs", len({report["output_digest"] for report in reports}), at_most=1)
    bench.check_target("2,000 files over one", many_mb / one_mb, at_most=1.2)


def measure_kernel(bench: Bench) -> None:
    """GF(2^8), 4 x 10 matrix, 1 MiB rows"""
    rng, size = np.random.default_rng(0), 1 << 20
    matrix = rng.integers(2, 256, 40, np.uint8).tobytes()
    inputs = [rng.integers(0, 256, size, np.uint8) for _ in range(10)]
    cdcmr_result, peer_result = ([np.zeros(size, np.uint8) for _ in range(4)] for _ in range(2))
    isal, tables = ctypes.CDLL("libisal.so.2"), ctypes.create_string_buffer(32 * 40)
    isal.ec_init_tables(10, 4, matrix, tables)
    sources, targets = (
        (ctypes.c_void_p * len(rows))(*(row.ctypes.data for row in rows)) for rows in (inputs, peer_result)
    )
    calls: dict[str, Callable[[], object]] = {
        DEFAULT_KERNEL: lambda: multiply_rows(matrix, inputs, cdcmr_result),
        "ISA-L": lambda: isal.ec_encode_data(size, 10, 4, tables, sources, targets),
    }
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(200):
        for name, call in calls.items():
            start_time = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start_time)
    if not np.array_equal(cdcmr_result, peer_result):
        raise SystemExit("the kernel and ISA-L disagree")
    for name, samples in times.items():
        print(f"    {name}: {10 * size / median(samples) / 1e6:,.0f} MB/s of input")
    bench.check_target("rate over ISA-L's", median(times["ISA-L"]) / median(times[DEFAULT_KERNEL]), at_least=0.9)


def measure_fsct(bench: Bench) -> None:
    """FSCT's encoding plus decoding on example2, summed over its four ranks"""
    for number in range(1, 8):
        (bench.directory / f"w{number}").touch()
    run = [CDCMR, "run", ROOT / "examples/synthetic.py", "--scheme", "fsct", "--input", bench.directory]
    run += ["--placement", ROOT / "configs/example2.yaml"]
    rates, bench.warm_bytes = {}, 4 << 30
    for megabytes in (60, 600):
        samples = []
        for _ in range(bench.repeats):
            report = bench.run_with_report(*run, "--param", f"size={megabytes * 10**6 // 42}")
            seconds = sum(node["seconds"]["encode"] + node["seconds"]["decode"] for node in report["nodes"])
            samples.append(report["bytes"]["values"] / seconds / 1e6)
        rates[megabytes] = median(samples)
        bench.check_target(f"MB of values a second and core, at {megabytes} MB", rates[megabytes], at_least=300)
    bench.check_target("the rate at 600 MB over that at 60 MB", rates[600] / rates[60], at_least=0.8)


def measure_steps(bench: Bench) -> None:
    """A tiny job on a Cluster"""
    data = bench.directory / "tiny.txt"
    data.write_text("".join(f"a tiny job with line {n}\n" for n in range(200)))
    for nodes in (4, 6):
        step_seconds = []
        with cdcmr.Cluster(nodes) as cluster:
            for _ in range(21):
                start_time = time.perf_counter()
                cluster.run(SIX_LINES, input=data, output=bench.output, overwrite=True)
                step_seconds.append(time.perf_counter() - start_time)
        bench.check_target(f"a further step on a Cluster of {nodes}, seconds", median(step_seconds[1:]), at_most=0.1)


if __name__ == "__main__":
    main(
        __doc__,
        [
            measure_terasort,
            measure_frameworks,
            measure_values,
            measure_kernel,
            measure_fsct,
            measure_steps,
        ],
        repeats=5,
    )
