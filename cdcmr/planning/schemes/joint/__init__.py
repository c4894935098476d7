"""The `joint` scheme, which extends the paper's schemes in three ways.

1. It codes all rounds of a cluster together, at the minimum rates of any linear code.
2. It may send part of a cell as though fewer nodes held it, in a smaller cluster that has other cells to code it with.
3. If the network is known, it minimizes seconds instead of bytes.

`greedy` finds a first allocation. Unless a bound shows that it is optimal, the linear program of `program` improves on
it while the time budget lasts. The plan is built from the best `allocation.Allocation`.
"""

import time
from dataclasses import replace

from cdcmr.planning.allocation import Allocation
from cdcmr.planning.bounds import compute_lower_bound, compute_lower_bound_seconds, count_unicast_bytes
from cdcmr.planning.cells import CellSizes, CellTable
from cdcmr.planning.plan import Plan, to_cell_table
from cdcmr.planning.routing.links import Links
from cdcmr.planning.routing.router import route_plan
from cdcmr.planning.schemes import uncoded
from cdcmr.planning.schemes.joint.greedy import GreedySearch
from cdcmr.planning.schemes.joint.program import CodingScope, solve_allocation
from cdcmr.planning.solver import MAX_EXACT_VARIABLES, SolverError
from cdcmr.utils.logs import Logger

logger = Logger(__name__)

# The search gets this fraction of the budget, and the solver stops earlier by a reserve per cell. The rest is for
# building the codes, checking them and distributing them to the ranks.
SEARCH_BUDGET_FRACTION = 0.7
RESERVED_SECONDS_PER_CELL = 2e-5
MIN_GREEDY_SECONDS = 1.0  # lets a small shuffle be coded with any budget

# The search ends at an allocation whose cost is within a factor of the lower bound. The factor is about what the solver
# would reach, by its exact or its first-order method. It is looser where subclusters make the program very large.
EXACT_TOLERANCE = 1 + 1e-12
FIRST_ORDER_TOLERANCE = 1.001
LARGE_PROGRAM_TOLERANCE = 1.01
LARGE_CELL_COUNT = 5000
LARGE_HOLDER_COUNT = 3
# For fewer cells the solver is fast, and it also balances the senders if several allocations are optimal.
SMALL_CELL_COUNT = 200

MIN_SPEEDUP = 1.005  # coding costs CPU time, so a coded plan must beat the uncoded one by more than rounding


def find_allocation(cells: CellSizes, budget: float) -> tuple[Allocation, str | None]:
    """Return the allocation of the fewest bytes found in `budget` seconds, and a note if the search was cut short."""
    deadline = time.monotonic() + SEARCH_BUDGET_FRACTION * budget
    cells = CellTable.from_mapping(cells)
    max_holders = int(cells.holder_counts.max(initial=0))
    candidate_count = len(cells) << max_holders  # a cell with r holders has about 2^r subclusters
    tolerance = FIRST_ORDER_TOLERANCE if candidate_count > MAX_EXACT_VARIABLES else EXACT_TOLERANCE
    if len(cells) > LARGE_CELL_COUNT and max_holders > LARGE_HOLDER_COUNT:
        tolerance = LARGE_PROGRAM_TOLERANCE

    search = _search_greedily(cells, deadline, tolerance)
    best, best_cost = search.to_allocation(), search.cost
    max_cost = tolerance * (compute_lower_bound(cells) if len(cells) < SMALL_CELL_COUNT else search.lower_bound)

    # The greedy search leaves out cells with several needers. The program without subclusters codes them far sooner.
    is_xor_only = cells.needer_counts.max(initial=0) < 2
    is_staged = not is_xor_only and candidate_count > LARGE_CELL_COUNT << LARGE_HOLDER_COUNT + 1
    note = None
    for scope in [CodingScope.FULL_CLUSTERS] * is_staged + [CodingScope.ALL]:
        if best_cost <= max_cost or note:
            break
        solved, note = _solve(cells, deadline, None, scope)
        if solved and scope is CodingScope.ALL and not note and not is_xor_only:
            return solved, None  # it is optimal, and the cost of matrix codes is slow to compute
        # The solver's allocation wins a near tie, since its senders are balanced.
        if solved and (cost := solved.compute_cost()) <= best_cost * FIRST_ORDER_TOLERANCE:
            best, best_cost = solved, cost
    return best, note if best_cost > tolerance * search.lower_bound else None


def _search_greedily(cells: CellTable, deadline: float, tolerance: float) -> GreedySearch:
    search = GreedySearch(cells)
    search.run(max(deadline, time.monotonic() + MIN_GREEDY_SECONDS), tolerance)
    logger.debug("The greedy search sends %.0f bytes, and its lower bound is %.0f.", search.cost, search.lower_bound)
    return search


def _solve(
    cells: CellTable, deadline: float, links: Links | None, scope: CodingScope = CodingScope.ALL
) -> tuple[Allocation | None, str | None]:
    """Return the linear program's allocation, if there is one, and a note unless it is the optimum."""
    deadline -= RESERVED_SECONDS_PER_CELL * len(cells)
    try:
        allocation, converged = solve_allocation(*to_cell_table(cells), deadline, links, scope)
        if converged:
            return allocation, None
        reason = "ran past the time budget"
    except SolverError as error:
        allocation, reason = None, str(error)
    logger.debug("Joint ends its search, because the linear program %s.", reason)
    return allocation, f"joint's search was cut short, because its linear program {reason}"


def plan(cells: CellSizes, budget: float, links: Links | None = None) -> Plan:
    """Return the plan with the fewest bytes or, if `links` are given, the routed plan with the fewest seconds."""
    if links:
        return _make_fastest_plan(CellTable.from_mapping(cells), budget, links)
    allocation, note = find_allocation(cells, budget)
    # Refitting saves the solver's time, which a search with a note may have spent too. The greedy search is fast.
    return replace(allocation.build_plan(), note=note, is_refittable=allocation.is_from_solver or note is not None)


def _make_fastest_plan(cells: CellTable, budget: float, links: Links) -> Plan:
    """Return the fastest coded plan, or the uncoded one if that is about as fast."""
    deadline = time.monotonic() + budget
    best = route_plan(uncoded.plan(cells, budget, links), links, deadline)
    best_seconds = links.predict_time(best).seconds
    # Without multicast, the shared medium carries a copy for each needer under any code.
    medium_seconds = 0 if links.multicast else count_unicast_bytes(cells) / links.network.shared
    if best_seconds <= MIN_SPEEDUP * max(medium_seconds, compute_lower_bound_seconds(cells, links.network)):
        logger.debug("The uncoded shuffle takes %.4g s, which meets the lower bound.", best_seconds)
        return best

    search_deadline = time.monotonic() + SEARCH_BUDGET_FRACTION * (deadline - time.monotonic())
    greedy = _search_greedily(cells, search_deadline, EXACT_TOLERANCE).to_allocation()
    solved, note = _solve(cells, search_deadline, links)
    for allocation in filter(None, [solved, greedy if note else None]):
        coded = route_plan(allocation.build_plan(), links, deadline)
        seconds = links.predict_time(coded).seconds
        logger.debug("A coded shuffle is predicted to take %.4g s, and the best so far %.4g s.", seconds, best_seconds)
        if seconds * MIN_SPEEDUP < best_seconds:
            best, best_seconds = coded, seconds
    return replace(best, note=note, is_refittable=True)
