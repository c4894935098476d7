"""Build the command lines of matrix.py's cases."""

import sys
from collections.abc import Sequence

from common import CDCMR, HERE
from matrix_runner import Program

TWO_RANKS = ("--nodes", 2, "--replicas", 1)


def run_job(*arguments: object, layout: Sequence[object] = TWO_RANKS) -> Program:
    return Program("cdcmr", [CDCMR, "run", *arguments, *layout, "--input", "{input}", "--output", "{output}"])


def call_api(mode: str, job: object, name: str = "cdcmr") -> Program:
    return Program(name, [sys.executable, HERE / "programs/python_api.py", "{input}", "{output}", mode, job])


def run_baseline(name: str, script: str, *arguments: object) -> Program:
    return Program(name, [sys.executable, HERE / "baselines" / script, "{input}", "{output}", *arguments])


def call_hooks(job: object, input_format: str = "text", output_format: str = "pairs") -> Program:
    return run_baseline("one process", "plain_python.py", job, input_format, output_format)


def run_duckdb(query: str, input_format: str, output_format: str) -> Program:
    return run_baseline("DuckDB", "duckdb_query.py", query, input_format, output_format)


def run_program(name: str, source: str, launcher: Sequence[object]) -> Program:
    return Program(name, [*launcher, sys.executable, "-c", source])


def run_shell(name: str, script: str) -> Program:
    return Program(name, ["sh", "-ec", f"mkdir {{output}}; {script}"])
