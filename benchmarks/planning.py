"""How long planning takes."""

import json
import resource
import time

from common import CDCMR, ROOT, Bench, main

from cdcmr.planning.cells import compute_cell_sizes
from cdcmr.planning.check import check_plan
from cdcmr.planning.schemes import DEFAULT_BUDGET, joint
from cdcmr.topology.generators import generate_placement
from cdcmr.utils.interpreter import tune_garbage_collector

CASES = ROOT / "tests/cases"
CASES_TIMED = ("random-k16-n128-r3", "random-k32-n512-r3")


def measure_command(bench: Bench) -> None:
    """`cdcmr plan --json`, whole process, on three random replicas"""
    reference = json.loads((CASES / "loads.json").read_text())
    rows = [(CASES / f"{case}.yaml", 1, reference[case]["joint"] * 1.005) for case in CASES_TIMED]
    for nodes, load in ((64, 0.495), (128, 0.58)):
        path = bench.directory / f"random-k{nodes}-n{16 * nodes}-r3.yaml"
        bench.run(CDCMR, "place", "random", "--nodes", nodes, "--replicas", 3, "--files", 16 * nodes, "--output", path)
        rows.append((path, 10, load))
    for path, seconds, load in rows:
        plan = [CDCMR, "plan", path, "--json"]
        bench.check_target(
            f"{path.stem}, seconds", bench.time_interleaved({path.stem: plan})[path.stem], at_most=seconds
        )
        loads = json.loads(bench.run(*plan))["loads"]
        bench.check_target(f"{path.stem}, joint's load (uncoded {loads['uncoded']:.3f})", loads["joint"], at_most=load)


def measure_scale(bench: Bench) -> None:
    """`cdcmr plan --json`, whole process, on hundreds of nodes with three random replicas"""
    for nodes, load in ((256, 0.705), (512, 0.805)):
        path = bench.directory / f"random-k{nodes}.yaml"
        bench.run(CDCMR, "place", "random", "--nodes", nodes, "--replicas", 3, "--files", 16 * nodes, "--output", path)
        start_time = time.perf_counter()
        loads = json.loads(bench.run(CDCMR, "plan", path, "--json"))["loads"]
        bench.check_target(f"{path.stem}, seconds", time.perf_counter() - start_time, at_most=20)
        bench.check_target(f"{path.stem}, joint's load", loads["joint"], at_most=load)
    peak_bytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    bench.check_target("peak memory, GB", peak_bytes / 1e9, at_most=2)


def measure_bound(bench: Bench) -> None:
    """`cdcmr plan --json` with the tight bound, whole process, on eight nodes"""
    for case in ("random-k8-n32-r3", "ring-k8-r3"):
        plan = [CDCMR, "plan", CASES / f"{case}.yaml", "--json"]
        bench.check_target(f"{case}, seconds", bench.time_interleaved({case: plan})[case], at_most=2)
        loads = json.loads(bench.run(*plan))["loads"]
        bench.check_target(f"{case}, tight_bound over joint's load", loads["tight_bound"] / loads["joint"], at_most=1)


def measure_budget(bench: Bench) -> None:
    """A whole `joint` plan, built and checked, for large programs"""
    tune_garbage_collector()  # as on a rank
    for nodes, replicas, files in ((64, 3, 2000), (12, 8, 200), (12, 8, 2000), (256, 3, 4096)):
        placement = generate_placement("random", nodes, replicas, files=files)
        sizes: dict[int, list[int]] = {}
        for holders in placement.holders.values():
            sizes[holders] = [sizes.get(holders, [0])[0] + 10**6] * nodes
        cells = compute_cell_sizes(sizes, placement.reducers)
        start_time = time.perf_counter()
        plan = joint.plan(cells, DEFAULT_BUDGET)
        check_plan(plan, cells, nodes)
        seconds, values = time.perf_counter() - start_time, files * nodes * 10**6
        load, uncoded = plan.message_sizes.sum() / values, sum(cells.values()) / values
        print(f"    load {load:.3f}, uncoded {uncoded:.3f}; {plan.note}")
        bench.check_target(
            f"K={nodes}, r={replicas}, {files} files, share of the budget", seconds / DEFAULT_BUDGET, at_most=1
        )


if __name__ == "__main__":
    main(__doc__, [measure_command, measure_scale, measure_bound, measure_budget], repeats=3)
