"""The assign stage: decide which nodes reduce each function, once the sizes of the values are known.

Most runs keep the reducers of the placement. They are optimized for `--assign planned` and `auto`, and after the loss
of a node.
"""

from collections.abc import Sequence
from dataclasses import replace

from cdcmr.runtime.job_setup import ShuffleStrategy
from cdcmr.runtime.layout import has_planned_reducers
from cdcmr.runtime.stages.map import MapResult, MapStage
from cdcmr.runtime.tasks import Assignment
from cdcmr.transport.waiting import Coroutine
from cdcmr.utils.arrays import IntArray
from cdcmr.utils.logs import Logger
from cdcmr.utils.nodeset import NodeSet, to_nodeset

logger = Logger(__name__)

PLAN_BUDGET_FRACTION = 0.5  # of --plan-budget, for optimizing the reducers


def assign_reducers(
    stage: MapStage, result: MapResult, strategy: ShuffleStrategy, weights: Sequence[float] = ()
) -> Coroutine[Assignment]:
    """Return the assignment for the tasks of `result`. Collective if some function may move to other reducers.

    If the tasks are only a sample, `weights` has a scale factor for the values of each.
    """
    world = stage.session.world
    reducers, movable_functions = _get_initial_reducers(stage)
    assignment = Assignment(stage.session.abort.node_names, result.tasks, result.holders, reducers)
    if movable_functions and result.tasks:
        reports = yield from world.igather((result.get_reported_sizes(world.rank), result.output.seconds_per_byte))
        choice = None
        if reports:
            choice = _optimize_reducers(stage, strategy, assignment, movable_functions, weights, reports)
        choice = yield from world.ibroadcast(choice)
        assert choice
        assignment = replace(assignment, reducers=choice[0], recommended_function_count=choice[1])
    stage.checkpoint.record_reducers(assignment)
    return assignment


def _get_initial_reducers(stage: MapStage) -> tuple[list[NodeSet], Sequence[int]]:
    """Return the current reducers of each function, and the indexes of the functions that may move.

    After a node loss, only functions without a surviving reducer may move: the others' values may have been delivered.
    """
    spec, setup, history = stage.session.spec, stage.setup, stage.checkpoint.history
    declared = setup.placement.reducers
    if history.reducers:
        ranks = {name: rank for rank, name in enumerate(stage.session.abort.node_names)}
        surviving = [
            to_nodeset(ranks[name] for name in names if name in ranks) & setup.active_nodes
            for names in history.reducers
        ]
        orphaned_functions = [index for index, nodes in enumerate(surviving) if not nodes]
        return [nodes or fallback for nodes, fallback in zip(surviving, declared, strict=True)], orphaned_functions
    if has_planned_reducers(spec):
        return declared, range(len(declared))
    if spec.lost_nodes or history.is_resuming:
        return declared, setup.orphaned_functions
    return declared, ()


def _optimize_reducers(
    stage: MapStage,
    strategy: ShuffleStrategy,
    assignment: Assignment,
    movable_functions: Sequence[int],
    weights: Sequence[float],
    reports: Sequence[tuple[dict[int, IntArray], float | None]],
) -> tuple[Sequence[NodeSet], int | None]:
    """On rank 0, return the new reducers, and a larger --functions if that would have helped.

    `reports` has, for each rank, the value sizes of the tasks that it reports and its Map seconds per input byte.
    """
    # Imported here so that only rank 0 of a run that moves reducers loads the optimizer.
    from cdcmr.planning.reducers import choose_reducers
    from cdcmr.planning.routing.links import Links
    from cdcmr.runtime.auto.profile import estimate_reduce_seconds_per_byte

    session, setup = stage.session, stage.setup
    sizes_by_task = {index: sizes for task_sizes, _ in reports for index, sizes in task_sizes.items()}
    sizes_by_holders: dict[NodeSet, IntArray] = {}
    for index, holders in enumerate(assignment.holders):
        sizes = (sizes_by_task[index] * weights[index]).astype(int) if weights else sizes_by_task[index]
        sizes_by_holders[holders] = sizes + sizes_by_holders.get(holders, 0)
    value_bytes = sum(int(sizes.sum()) for sizes in sizes_by_task.values())
    input_to_value_ratio = sum(task.size for task in assignment.tasks) / max(1, value_bytes)
    reduce_seconds_per_byte = estimate_reduce_seconds_per_byte(
        [seconds for _, seconds in reports], strategy.stragglers, setup.nodes.slot_counts, input_to_value_ratio
    )
    with session.abort.track_activity("choosing the reducers"):
        choice = choose_reducers(
            {holders: sizes.tolist() for holders, sizes in sizes_by_holders.items()},
            assignment.reducers,
            nodes=session.world.size,
            coded=strategy.scheme_name != "uncoded",
            links=Links(strategy.network, strategy.transport == "multicast") if strategy.network else None,
            budget=PLAN_BUDGET_FRACTION * session.spec.plan_budget,
            eligible=setup.active_nodes,
            movable=movable_functions,
            reduce_seconds_per_byte=reduce_seconds_per_byte,
        )
    moved_count = sum(old != new for old, new in zip(assignment.reducers, choice.reducers, strict=True))
    logger.debug("%d of the %d functions get other reducers.", moved_count, len(choice.reducers))
    return choice.reducers, choice.recommended_function_count
