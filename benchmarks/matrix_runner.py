"""Run matrix.py's cases in turns with their rivals, check their results, and rank them by ratio over target."""

import argparse
import random
import resource
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

from common import Bench, Command
from matrix_checks import Outputs, has_same_lines
from matrix_inputs import Request
from scale import sample_peak_memory

SIZE_DIVISORS = {"small": 100, "large": 1}
MAX_GROWTH = 12  # of the time, for ten times the input
MEMORY_MIB = 128


class Dataset(NamedTuple):
    write: Callable[[Request], None]
    size: int  # of the large input, in the unit that `write` documents
    variant: str = ""  # the file format, if `write` has several


class Program(NamedTuple):
    """A command, in whose words `{input}`, `{output}` and `{size}` are replaced.

    Its whole process is timed, unless it writes the seconds of one step to `{output}/_seconds`.
    """

    name: str
    command: Command


class Case(NamedTuple):
    name: str
    dataset: Dataset
    program: Program
    rival: Program
    target: float | None = None  # the most time over the rival's, at the large size
    check: Callable[[Outputs], bool] = has_same_lines
    has_scaling: bool = False

    def with_scaling(self) -> "Case":
        """Return this case with two more rows: its time over that on a tenth of the input, and its peak memory."""
        return self._replace(has_scaling=True)


class Timing(NamedTuple):
    seconds: float
    cpu_seconds: float

    def __str__(self) -> str:
        return f"{self.seconds:5.2f} s (CPU {self.cpu_seconds:5.2f})"


class Row(NamedTuple):
    name: str
    size: str
    ratio: float
    target: float | None
    details: str
    is_correct: bool = True

    @property
    def is_failure(self) -> bool:
        return not self.is_correct or (self.target is not None and self.ratio > self.target)

    @property
    def severity(self) -> tuple[bool, bool, float]:
        """The sort key: wrong results first, then rows with a target, and then the others."""
        return not self.is_correct, self.target is not None, self.ratio / (self.target or 1)

    def __str__(self) -> str:
        status = "WRONG" if not self.is_correct else "MISSED" if self.is_failure else "met" if self.target else ""
        target = f"of {self.target:g}" if self.target else ""
        return f"{status:6} {self.name:38} {self.size:5} {self.ratio:5.2f}x {target:6} {self.details}"


class Runner:
    def __init__(self, bench: Bench, seed: int) -> None:
        self._bench, self._seed = bench, seed

    def measure_case(self, case: Case, size_name: str) -> Iterator[Row]:
        is_large = size_name == "large"
        dataset = _shrink_dataset(case.dataset, SIZE_DIVISORS[size_name])
        rival_timings, timings, is_correct = [], [], True
        for repetition in range(self._bench.repeats):
            rival_timings.append(self._time_program(case.rival, dataset))
            self._keep_expected_output()
            timings.append(self._time_program(case.program, dataset))
            if repetition == 0:
                is_correct = self._check_output(case, dataset)
        timing, rival_timing = _compute_median(timings), _compute_median(rival_timings)
        details = f"{timing}, {case.rival.name} {rival_timing}"
        ratio = timing.seconds / rival_timing.seconds
        yield Row(case.name, size_name, ratio, case.target if is_large else None, details, is_correct)
        if is_large and case.has_scaling:
            yield self._measure_growth(case, timing)
            yield self._measure_memory(case)

    def _measure_growth(self, case: Case, timing: Timing) -> Row:
        dataset = _shrink_dataset(case.dataset, 10)
        tenth = _compute_median([self._time_program(case.program, dataset) for _ in range(self._bench.repeats)])
        return Row(f"{case.name}: growth", "", timing.seconds / tenth.seconds, MAX_GROWTH, f"{timing}, a tenth {tenth}")

    def _measure_memory(self, case: Case) -> Row:
        """Compare with --memory what the large input adds to the largest process, whose libraries are not data."""
        program = case.program._replace(command=[*case.program.command, "--memory", f"{MEMORY_MIB}M"])
        peaks_mib = []
        for divisor in SIZE_DIVISORS.values():
            with sample_peak_memory() as peaks:
                timing = self._time_program(program, _shrink_dataset(case.dataset, divisor))
            peaks_mib.append(max(peaks.values()) / 2**20)
        small_mib, large_mib = peaks_mib
        details = f"{timing}, {large_mib:.0f} MiB with --memory {MEMORY_MIB}M, {small_mib:.0f} MiB at the small size"
        is_correct = self._check_output(case, case.dataset)
        return Row(f"{case.name}: memory", "", (large_mib - small_mib) / MEMORY_MIB, 1, details, is_correct)

    def _prepare_input(self, dataset: Dataset) -> Path:
        directory = self._bench.directory / f"{dataset.write.__name__}-{dataset.size}-{dataset.variant}"
        if not directory.exists():
            directory.mkdir()
            dataset.write(Request(directory, dataset.size, dataset.variant, self._seed))
        return directory

    def _time_program(self, program: Program, dataset: Dataset) -> Timing:
        command = list(map(str, program.command))
        values = {"{input}": self._prepare_input(dataset), "{output}": self._bench.output, "{size}": dataset.size}
        for placeholder, value in values.items():
            command = [word.replace(placeholder, str(value)) for word in command]
        start_cpu_seconds = _read_child_cpu_seconds()
        seconds = self._bench.time_command(*command)
        if (path := self._bench.output / "_seconds").exists():
            seconds = float(path.read_text())
        return Timing(seconds, _read_child_cpu_seconds() - start_cpu_seconds)

    def _keep_expected_output(self) -> None:
        shutil.rmtree(self._bench.directory / "expected", ignore_errors=True)
        self._bench.output.mkdir(exist_ok=True)  # a floor may write nothing
        self._bench.output.rename(self._bench.directory / "expected")

    def _check_output(self, case: Case, dataset: Dataset) -> bool:
        return case.check(Outputs(self._bench.output, self._bench.directory / "expected", self._prepare_input(dataset)))


def _shrink_dataset(dataset: Dataset, divisor: int) -> Dataset:
    return dataset._replace(size=max(1, dataset.size // divisor))


def _compute_median(timings: Sequence[Timing]) -> Timing:
    return Timing(*map(median, zip(*timings, strict=True)))


def _read_child_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _compute_means(rows: Sequence[Row], targets: Mapping[str, float]) -> Iterator[Row]:
    for pattern, target in targets.items():
        if ratios := [row.ratio for row in rows if row.size == "large" and fnmatch(row.name, pattern)]:
            yield Row(f"{pattern}: geometric mean", "", geometric_mean(ratios), target, f"of {len(ratios)} cases")


def _parse_arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="PATTERN", help="run the cases whose names contain such a glob"
    )
    parser.add_argument("--sizes", nargs="+", choices=SIZE_DIVISORS, default=list(SIZE_DIVISORS))
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--seed", type=int, default=random.randrange(2**31), help="repeat an earlier run's inputs")
    parser.add_argument("--directory", help="where to keep data while running; it must be on a real disk")
    return parser.parse_args()


def main(description: str | None, cases: Sequence[Case], mean_targets: Mapping[str, float]) -> None:
    """Run the selected cases. `mean_targets` limits the geometric mean of the ratios whose names match each glob."""
    options = _parse_arguments(description)
    selected = [case for case in cases if any(fnmatch(case.name, f"*{pattern}*") for pattern in options.only)]
    if not selected:
        sys.exit(f"--only matches none of: {' '.join(case.name for case in cases)}")
    print(f"--seed {options.seed}", flush=True)
    rows = []
    with tempfile.TemporaryDirectory(prefix="cdcmr-bench-", dir=options.directory) as directory:
        runner = Runner(Bench(Path(directory).resolve(), options.repeats, None), options.seed)
        for case in selected:
            for size_name in options.sizes:
                for row in runner.measure_case(case, size_name):
                    print(row, flush=True)
                    rows.append(row)
    rows += list(_compute_means(rows, mean_targets))
    print("\nWorst first:", *sorted(rows, key=lambda row: row.severity, reverse=True), sep="\n")
    sys.exit(any(row.is_failure for row in rows))
