"""`cdcmr sweep`: predict the loads of many random placements, and write them as CSV and as plots."""

import argparse
import importlib.util
import os
import time
from collections.abc import Iterator
from itertools import product
from typing import Any

from cdcmr.cli.arguments import (
    Subparsers,
    add_command,
    add_option,
    add_user_scheme_option,
    check_output_file,
    choose_progress_style,
)
from cdcmr.cli.plan import translate_scheme_errors
from cdcmr.errors import InputError, check_minimum, check_range
from cdcmr.planning.schemes import DEFAULT_BUDGET, SCHEMES, SchemeChoice, assign_unique_names, parse_scheme_choice
from cdcmr.report.charts import PLOT_FORMATS
from cdcmr.report.progress import Progress
from cdcmr.topology.placement import MAX_NODES
from cdcmr.utils.documents import write_document

EXAMPLES = """
  cdcmr sweep --output sweep
  cdcmr sweep replicas --nodes 4 8 12 16 --replicas 2 3 --samples 10 --output sweep
  cdcmr sweep --scheme mine.py --placements --samples 5 --output sweep
"""

DEFAULT_SAMPLES = {"bias": 50, "replicas": 5}  # the replicas study has more nodes, so each sample takes longer
PLOT_AXES = {"bias": ("bias", "load bias d", None), "replicas": ("nodes", "nodes K", "replicas")}  # as in `Study`

Row = dict[str, Any]  # a line of the CSV file, by column
Point = dict[str, float]  # the coordinates of a point of a study, by name


def add_sweep_parser(subparsers: Subparsers) -> None:
    summary = "predict the loads of many random placements, and plot them"
    parser = add_command(subparsers, "sweep", summary, EXAMPLES, run_sweep)
    add = parser.add_flag
    studies = (
        "choose the study: bias makes four nodes more and more unequal, as in section VII of Wang and Wu, and "
        "replicas varies the numbers of nodes and replicas"
    )
    add("study {bias,replicas}", studies, nargs="?", choices=DEFAULT_SAMPLES, default="bias")
    add("--output DIR", "write a CSV file and two plots, named after the study, to this directory", default="sweep")
    add("--samples N", "draw this many placements for each point (default: 50 for bias, 5 for replicas)", type=int)
    add("--seed SEED", "seed the random placements with this number", type=int, default=0)
    add("--nodes K...", "in the replicas study, try these numbers of nodes", type=int, default=[4, 6, 8, 10, 12])
    add("--replicas R...", "in the replicas study, try these numbers of replicas", type=int, default=[2, 3, 4])
    add_user_scheme_option(parser, "predict the loads of")
    add("--placements", "also save each placement as a file that `run` and `plan` take")
    add("--panels", "also save each panel of the plots as a separate file, 3.5 inches wide")
    add("--quiet", "do not show progress")
    add("--overwrite", "replace files in the output directory even if cdcmr did not write them")
    add_option(parser, "uncoded_fallback")
    add_option(parser, "plan_budget", default=DEFAULT_BUDGET)


def run_sweep(arguments: argparse.Namespace) -> None:
    """Compute the loads of a study, and write them as CSV and as plots."""
    from cdcmr.io.formats import format_csv_cell

    sample_count = DEFAULT_SAMPLES[arguments.study] if arguments.samples is None else arguments.samples
    check_minimum("--samples", sample_count, 1)
    for node_count in arguments.nodes:
        check_range("--nodes", node_count, 1, MAX_NODES)
    schemes = assign_unique_names([*SCHEMES, *map(parse_scheme_choice, arguments.user_schemes)])
    user_schemes = {name: choice for name, choice in schemes.items() if name not in SCHEMES}
    stem = os.path.join(arguments.output, arguments.study)
    _prepare_output(arguments, "sweep table", f"{stem}.csv")
    for plot, suffix in product(("lines", "boxes"), PLOT_FORMATS):  # the names of the panels are known only later
        _prepare_output(arguments, "figure", f"{stem}-{plot}.{suffix}")

    rows = list(_generate_rows(arguments, sample_count, user_schemes))
    header = [format_csv_cell(column) if column in user_schemes else column for column in rows[0]]
    lines = [header, *(map(str, row.values()) for row in rows)]
    write_document(f"{stem}.csv", "".join(",".join(cells) + "\n" for cells in lines))
    if arguments.placements:
        print(f"Wrote the placements to {stem}-placements. Their files are named as those of `cdcmr teragen` are.")
    if not importlib.util.find_spec("matplotlib"):
        print(f"Wrote {stem}.csv. The plots need matplotlib: `pip install matplotlib`.")
        return
    from cdcmr.report.charts.sweep import Study, save_plots

    study = Study(*PLOT_AXES[arguments.study], list(user_schemes))
    save_plots(rows, study, stem, arguments.panels, lambda path: _prepare_output(arguments, "figure", path))
    print(f"Wrote {stem}.csv, {stem}-lines.png and {stem}-boxes.png, and both plots as .svg and .pdf.")
    if arguments.panels:
        print("Each panel is beside its plot, with the name of the panel added.")


def _list_points(arguments: argparse.Namespace) -> list[Point]:
    """Return the biases from 0 to just below 1/2, or each possible pair of K nodes and r replicas."""
    from cdcmr.planning.sweep import BIAS_STEPS

    if arguments.study == "bias":
        return [{"bias": step / BIAS_STEPS} for step in range(BIAS_STEPS // 2)]
    if min(arguments.replicas) > max(arguments.nodes):
        raise InputError("every --replicas is above every --nodes")
    return [{"nodes": k, "replicas": r} for r in arguments.replicas for k in arguments.nodes if r <= k]


def _prepare_output(arguments: argparse.Namespace, kind: str, path: str) -> None:
    """Create the directory of `path`, and raise `InputError` if a file there must not be replaced."""
    try:
        os.makedirs(os.path.dirname(path), exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create the directory {os.path.dirname(path)}: {error.strerror}") from None
    check_output_file(path, kind, arguments.user_schemes, arguments.overwrite)


def _generate_rows(arguments: argparse.Namespace, sample_count: int, schemes: dict[str, SchemeChoice]) -> Iterator[Row]:
    """Yield for each sample its coordinates, its number, and the loads of the built-in and the user's `schemes`."""
    from cdcmr.planning.analysis import compute_sweep_loads
    from cdcmr.planning.sweep import make_study_placement
    from cdcmr.topology.placement_file import dump_placement

    points, choices = _list_points(arguments), list(schemes.values())
    progress = Progress(choose_progress_style(arguments.quiet))
    for point_number, point in enumerate(points, 1):
        location = ", ".join(f"{axis} {value:g}" for axis, value in point.items())
        progress.begin_phase(f"[{point_number}/{len(points)}] {location}")
        start_time = time.perf_counter()
        for sample in range(sample_count):
            row: Row = point | {"sample": sample}
            placement = make_study_placement(point, seed=f"{arguments.seed} {point} {sample}")
            settings: Row = {}
            if arguments.placements:  # first, so that it can be inspected if a user's scheme fails on it
                name = "-".join(f"{axis}{value:g}" for axis, value in row.items())
                settings["placement"] = f"{arguments.study}-placements/{name}.yaml"
                _prepare_output(arguments, "placement", path := os.path.join(arguments.output, settings["placement"]))
                write_document(path, dump_placement(placement))
            if arguments.uncoded_fallback:
                settings["uncoded_fallback"] = True
            with translate_scheme_errors(arguments.user_schemes, f"{location}, sample {sample}"):
                loads = compute_sweep_loads(placement, arguments.plan_budget, choices, arguments.uncoded_fallback)
            user_loads = {name: loads.pop(name) for name in schemes}  # last, so that other columns keep their indices
            yield row | loads | user_loads | settings
            progress.update(sample + 1, sample_count, show_bytes=False)
        progress.end_phase(time.perf_counter() - start_time)
