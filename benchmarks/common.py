"""Shared by the benchmarks: run and time commands, and check the results against their targets."""

import argparse
import gzip
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
CDCMR, MPIEXEC = (Path(sysconfig.get_path("scripts"), name) for name in ("cdcmr", "mpiexec"))

TESTBED = [sys.executable, ROOT / "launch/testbed.py"]
SIX_LINES = ROOT / "examples/wordcount.py"

Command = Sequence[object]


class Bench:
    """The scratch directory and the results of one benchmark script."""

    def __init__(self, directory: Path, repeats: int, baseline: Path | None) -> None:
        self.directory, self.repeats, self.baseline = directory, repeats, baseline
        self.output = directory / "output"
        self.missed_count = 0
        self.warm_bytes = 0  # bytes of memory to touch and free before each timed run
        self._cpu_seconds = 0.0  # of the whole machine, during the last timed command
        self._checksums: dict[Path, str] = {}

    def run(self, *command: object) -> str:
        completed = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=3600)
        if completed.returncode:
            raise SystemExit(f"{' '.join(map(str, command))} failed:\n{completed.stdout}{completed.stderr}")
        return completed.stdout

    def clear(self) -> None:
        shutil.rmtree(self.output, ignore_errors=True)
        os.sync()  # so that writeback of the previous run is not timed

    def time_command(self, *command: object) -> float:
        """Return the seconds of the whole process, including start-up."""
        self.clear()
        np.ones(self.warm_bytes, np.uint8)  # a virtual machine may take seconds to fault in idle memory
        start_time, start_cpu_seconds = time.perf_counter(), _read_machine_cpu_seconds()
        self.run(*command)
        self._cpu_seconds = _read_machine_cpu_seconds() - start_cpu_seconds
        return time.perf_counter() - start_time

    def run_with_report(self, *command: object) -> dict[str, Any]:
        """Return the report of a cdcmr command, with the seconds of its whole process as `wall` and `cpu`."""
        path = self.directory / "report.json"
        wall_seconds = self.time_command(*command, "--output", self.output, "--report", path)
        return {**json.loads(path.read_text()), "wall": wall_seconds, "cpu": self._cpu_seconds}

    def run_in_turns(self, commands: Mapping[str, Command], data: Path | None = None) -> dict[str, dict[str, Any]]:
        """Return each cdcmr command's median report, of interleaved runs. Check that each has sorted any `data`."""
        reports: dict[str, list[dict[str, Any]]] = {name: [] for name in commands}
        for repetition in range(self.repeats):
            for name, command in commands.items():
                reports[name].append(self.run_with_report(*command))
                if data and repetition == 0:
                    self.validate(data)
        medians = {name: _select_median(runs) for name, runs in reports.items()}
        for name, run in medians.items():
            times = f"{format_phases(run)}, process {run['wall']:.2f} s ({run['range']}), CPU {run['cpu']:.1f} s"
            print(f"    {name}: {len(run['waves'])} waves, load {run['load']:.4f}, {times}", flush=True)
        return medians

    def use_baseline(self, command: Command) -> dict[str, Command]:
        """Return `command` for the other version's cdcmr under the name "baseline", or nothing without --baseline."""
        return {"baseline": [self.baseline if word == CDCMR else word for word in command]} if self.baseline else {}

    def compare_with_baseline(self, name: str, command: Command, data: Path | None, at_most: float) -> None:
        runs = self.run_in_turns({name: command, **self.use_baseline(command)}, data)
        if self.baseline:
            ratio = runs[name]["wall"] / runs["baseline"]["wall"]
            self.check_target(f"{name}, time over the baseline's", ratio, at_most=at_most)

    def time_interleaved(
        self, commands: Mapping[str, Command], check: Callable[[str], None] | None = None
    ) -> dict[str, float]:
        """Return each command's median seconds. The runs are interleaved, and `check` validates each first output."""
        times: dict[str, list[float]] = {name: [] for name in commands}
        for repetition in range(self.repeats):
            for name, command in commands.items():
                times[name].append(self.time_command(*command))
                if check and repetition == 0:
                    check(name)
        for name, seconds in times.items():
            print(f"    {name}: {median(seconds):.2f} s ({min(seconds):.2f} to {max(seconds):.2f})", flush=True)
        return {name: median(seconds) for name, seconds in times.items()}

    def generate_records(self, count: int, files: int = 20) -> Path:
        directory = self.directory / f"records-{count}-{files}"
        if not directory.exists():
            self.run(CDCMR, "teragen", "--records", count, "--files", files, "--output", directory)
        return directory

    def generate_english(self, copies: int) -> Path:
        """Return a text file with `copies` copies of Debian's dict-gcide, which has 40 MB."""
        path = self.directory / f"english-{copies}.txt"
        if not path.exists():
            text = gzip.decompress(Path("/usr/share/dictd/gcide.dict.dz").read_bytes()).decode("latin-1")
            with path.open("w", encoding="utf-8") as file:
                file.writelines([text] * copies)
        return path

    def run_median(self, *command: object, repeats: int | None = None) -> dict[str, Any]:
        """Return the report of the run with the median time of the whole process."""
        return _select_median([self.run_with_report(*command) for _ in range(repeats or self.repeats)])

    def validate(self, data: Path) -> None:
        """Check that the output is sorted and has the checksum of `data`."""
        from cdcmr import tera

        if data not in self._checksums:
            self._checksums[data] = f"{sum(tera.checksum(part.read_bytes()) for part in data.glob('part-*')):x}"
        self.run(CDCMR, "teravalidate", self.output, "--checksum", self._checksums[data])

    def check_target(
        self, description: str, value: float, *, at_least: float | None = None, at_most: float | None = None
    ) -> None:
        is_met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        self.missed_count += not is_met
        target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
        print(f"{'met   ' if is_met else 'MISSED'} {description}: {value:.4g} ({target})", flush=True)


def _read_machine_cpu_seconds() -> float:
    """Return the busy time of all cores, which includes the kernel's work for the test bed's links."""
    user, nice, system, _, _, irq, softirq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


def _select_median(reports: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the report with the median time of the whole process, with the range of times and the median CPU time."""
    ordered = sorted(reports, key=lambda run: run["wall"])
    time_range = f"{ordered[0]['wall']:.2f} to {ordered[-1]['wall']:.2f}"
    return ordered[len(ordered) // 2] | {"range": time_range, "cpu": median(run["cpu"] for run in reports)}


def build_run_command(name: object, data: Path, nodes: int, replicas: int, *flags: object) -> list[object]:
    return [CDCMR, "run", name, "--input", data, "--nodes", nodes, "--replicas", replicas, *flags]


def format_phases(report: dict[str, Any]) -> str:
    return ", ".join(f"{name} {report['seconds'][name]:.1f}" for name in ("map", "plan", "shuffle", "reduce", "total"))


def main(description: str | None, rows: Sequence[Callable[[Bench], None]], repeats: int) -> None:
    rows_by_name = {row.__name__.removeprefix("measure_"): row for row in rows}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=rows_by_name, default=list(rows_by_name))
    parser.add_argument("--repeats", type=int, default=repeats)
    parser.add_argument("--directory", help="where to keep data while running; it must be on a real disk")
    parser.add_argument("--baseline", type=Path, help="the cdcmr command of commit 845101c, for the rows that use it")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="cdcmr-bench-", dir=options.directory) as directory:
        bench = Bench(Path(directory), options.repeats, options.baseline)
        for name in options.only:
            print(f"\n{rows_by_name[name].__doc__}", flush=True)
            bench.warm_bytes = 0
            rows_by_name[name](bench)
    sys.exit(1 if bench.missed_count else 0)
