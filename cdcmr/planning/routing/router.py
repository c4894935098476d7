"""Choose routes for fixed messages, and senders for data that several nodes hold, to minimize the shuffle time.

Both are the same problem, which `assign_demands` solves. A *demand* is a number of bytes that any of its candidate
sends may carry, each on any route. Demands are divided so as to minimize the busy time of the busiest link.

`minimize_shuffle_time` adds that objective to a linear program, with the total traffic as a tie-breaker. With K nodes
each send has K + 1 possible routes, which would make the program K times as large. So it starts with one route per
send, and adds the routes that are cheaper at the links' dual prices (column generation).
"""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdcmr.planning.plan import MULTICAST, Plan, Routes
from cdcmr.planning.routing.links import Links, Sends, mark_relayed
from cdcmr.planning.solver import LinearProgram, Solution, SolverError
from cdcmr.utils.arrays import (
    FloatArray,
    IntArray,
    apportion,
    argsort_rows,
    compute_offsets,
    concat_tables,
    count_members,
    group_rows,
    has_member,
    make_low_discrepancy_keys,
    mark_run_starts,
    select_rows,
    split_consecutive,
    sum_by_group,
)
from cdcmr.utils.logs import Logger

logger = Logger(__name__)

# The solver's minimum time limit, even past the deadline. It lets small programs be solved exactly with any budget.
MIN_SOLVER_SECONDS = 1.0
# The greedy router updates its prices this many times. More would balance the links better, at one NumPy pass each.
GREEDY_BATCHES = 200
# A link's price is exp(steepness × (load / highest load − 1)). The steepness starts low, while the loads are
# uninformative, and increases by STEEPNESS_GROWTH over all batches, so that the last demands avoid the busiest links.
INITIAL_STEEPNESS = 5
STEEPNESS_GROWTH = 25

# Each iteration of column generation solves the whole program again, so their number is bounded.
MAX_ITERATIONS = 12
# A route is added only if it saves this fraction of the mean cost of a send. Less is not worth another iteration.
MIN_SAVING = 2e-3
# The weight of `_compute_overhead` in the objective: too small to affect the time, but above the solver's error.
OVERHEAD_WEIGHT_EXACT = 1e-4
OVERHEAD_WEIGHT_APPROXIMATE = 1e-3
# Overhead is counted in hops. These fractions of a hop break ties: for fewer messages, and then against relays.
MESSAGE_OVERHEAD = 0.5
RELAY_OVERHEAD = 0.1
# Links with spare capacity all have the price 0. Up to this fraction of the top price is added, so that fast ones win.
SLOW_LINK_SURCHARGE = 1e-6

_NO_ROW = -1


class Flows(NamedTuple):
    """A table of the amount of each send that takes each route."""

    send: IntArray
    via: IntArray
    amount: FloatArray


class PostShuffleWork(NamedTuple):
    """Work after the shuffle, whose amount is also a variable of the program."""

    variable: IntArray  # one variable, for the amount, in the unit of the sends
    seconds_per_byte: float


def route_plan(plan: Plan, links: Links, deadline: float) -> Plan:
    """Return `plan` with the routes that minimize its duration. A message may be split between routes."""
    messages = plan.messages
    # A message with one receiver is always best sent directly.
    if plan.is_routed or not (count_members(messages.receivers) > 1).any():
        return plan

    # All messages with the same sender and receivers form one demand, whose only candidate is that send.
    send, representatives = group_rows(messages.sender, messages.receivers)
    sends = Sends(messages.sender[representatives], messages.receivers[representatives])
    message_sizes = plan.message_sizes
    send_sizes = sum_by_group(send, message_sizes, len(representatives))
    flows, flow_sizes = assign_demands(links, sends, np.arange(len(representatives)), send_sizes, deadline)

    # Concatenate the messages, ordered by send, and split them at the flow boundaries.
    order = np.argsort(send, kind="stable")
    position, flow, start, stop = split_consecutive(message_sizes[order], compute_offsets(flow_sizes))

    # A route takes the same bytes from every row of its message, so offsets are rounded down to a multiple of `rows`.
    message = order[position]
    start, stop = start // messages.rows[message], stop // messages.rows[message]
    routes = Routes(message, start, stop, flows.via[flow])
    return replace(plan, is_routed=True, routes=select_rows(routes, start < stop))


def assign_demands(
    links: Links, sends: Sends, demand: IntArray, sizes: IntArray, deadline: float
) -> tuple[Flows, IntArray]:
    """Divide each demand's bytes among its candidate sends and their routes.

    `sends[i]` is a candidate for `demand[i]`, which is sorted and has `sizes[demand[i]]` bytes. The greedy algorithm is
    used if the solver misses `deadline`. Returns the flows, sorted by send, and the integer size of each in bytes.
    """
    try:
        model = LinearProgram(max(deadline, time.monotonic() + MIN_SOLVER_SECONDS))
        scaled_sizes = sizes / sizes.mean()  # the solver's tolerances suit numbers near 1
        amounts = model.add_variables(len(demand))
        model.add_entries(model.add_rows(scaled_sizes)[demand], amounts)  # a demand's sends carry at least its size
        solution, flows = minimize_shuffle_time(
            model, links, sends, amounts, (scaled_sizes / np.bincount(demand))[demand]
        )
        solution.require_convergence()
    except SolverError as reason:
        logger.debug("Routes for %d sends are chosen greedily, because the linear program %s.", len(demand), reason)
        flows = _assign_greedily(links, sends, demand, sizes)
    flows = select_rows(flows, argsort_rows(flows.send))
    return flows, apportion(demand[flows.send], flows.amount, sizes)


def _assign_greedily(links: Links, sends: Sends, demand: IntArray, sizes: IntArray) -> Flows:
    """Return one flow for each demand: its cheapest send and route, at prices that rise steeply with a link's load."""
    batch_of_send = (make_low_discrepancy_keys(len(sizes)) * GREEDY_BATCHES).astype(int)[demand]
    batches = np.split(argsort_rows(batch_of_send), np.bincount(batch_of_send).cumsum()[:-1])
    busy_seconds, flows = np.zeros(len(links.rates)), []
    for batch_index, candidates in enumerate(batches):
        steepness = INITIAL_STEEPNESS + STEEPNESS_GROWTH * batch_index / GREEDY_BATCHES
        relative_load = busy_seconds / (busy_seconds.max() or 1)
        prices = np.exp(steepness * (relative_load - 1)) / links.rates
        via, cost = links.find_cheapest_routes(select_rows(sends, candidates), prices)

        # Take each demand's cheapest candidate. Ties are scattered, or they would all go to the lowest sender.
        order = np.lexsort([make_low_discrepancy_keys(len(candidates)), cost, demand[candidates]])
        best = order[mark_run_starts(demand[candidates][order])]
        send = candidates[best]
        busy_seconds += links.compute_busy_seconds(select_rows(sends, send), via[best], sizes[demand[send]])
        flows.append(Flows(send, via[best], amount=np.ones(len(send))))
    return concat_tables(flows)


def minimize_shuffle_time(
    model: LinearProgram,
    links: Links,
    sends: Sends,
    amounts: IntArray,
    estimated_amounts: FloatArray,
    post_shuffle_work: PostShuffleWork | None = None,
) -> tuple[Solution, Flows]:
    """Add the links and the objective to a linear program, and solve it.

    One variable is the duration of the shuffle, and each link has a row that says: duration − busy time ≥ 0. A send's
    whole amount is charged to its initial route. An added route's variable is the amount that is moved off that one.

    Args:
        model: A program with the caller's constraints on `amounts`.
        amounts: For each of `sends`, the variable for the amount that it carries.
        estimated_amounts: Estimates of the values of `amounts`, used only for scaling.
        post_shuffle_work: Work whose seconds are added to those of the busiest link.

    Returns:
        The last converged solution, or an unconverged one if there is none, and its flows.
    """
    all_sends = np.arange(len(amounts))
    initial_via, _ = links.find_cheapest_routes(sends, 1 / links.rates)
    # Time is scaled so that the duration is about as large as one node's share of the amounts.
    estimated_seconds = links.compute_busy_seconds(sends, initial_via, estimated_amounts).max() or 1
    time_scale = estimated_amounts.sum() / links.node_count / estimated_seconds
    overhead_weight = OVERHEAD_WEIGHT_EXACT if model.is_exact else OVERHEAD_WEIGHT_APPROXIMATE
    duration, link_rows = model.add_variables(1), model.add_rows(np.zeros(len(links.rates)))
    model.add_costs(duration, links.node_count)
    model.add_entries(link_rows, duration)
    if post_shuffle_work:
        model.add_costs(post_shuffle_work.variable, links.node_count * time_scale * post_shuffle_work.seconds_per_byte)

    def charge_routes(send: IntArray, via: IntArray, variable: IntArray, sign: int = 1) -> None:
        route_sends = select_rows(sends, send)
        route, link, seconds_per_byte = links.compute_loads(route_sends, via)
        model.add_entries(link_rows[link], variable[route], -sign * time_scale * seconds_per_byte)
        model.add_costs(variable, sign * overhead_weight * _compute_overhead(route_sends, via, links.node_count))

    charge_routes(all_sends, initial_via, amounts)
    routes = np.array([all_sends, initial_via, amounts])  # the send, via and variable of each route in the program
    limit_rows = np.full(len(amounts), _NO_ROW)  # for each send with an added route: its amount − the moved ones ≥ 0
    start_time = time.monotonic()
    solution = model.solve()
    for _ in range(MAX_ITERATIONS - 1):
        if not solution.converged or 2 * time.monotonic() - start_time > model.deadline:
            break  # the next solve would take as long as the last
        send, via = _find_cheaper_routes(links, sends, routes[0], routes[1], solution.duals[link_rows] * time_scale)
        if not len(send) or model.variable_count + len(send) > model.max_variables:
            break
        moved, unlimited = model.add_variables(len(send)), send[limit_rows[send] == _NO_ROW]
        limit_rows[unlimited] = model.add_rows(np.zeros(len(unlimited)))
        model.add_entries(limit_rows[unlimited], amounts[unlimited])
        model.add_entries(limit_rows[send], moved, -1)
        charge_routes(send, via, moved)
        charge_routes(send, initial_via[send], moved, sign=-1)
        start_time = time.monotonic()
        if not (improved := model.solve()).converged:
            break
        solution, routes = improved, np.hstack([routes, [send, via, moved]])

    flows = Flows(routes[0], routes[1], solution.values[routes[2]])
    flows.amount[all_sends] -= np.bincount(flows.send[len(amounts) :], flows.amount[len(amounts) :], len(amounts))
    flows.amount[flows.amount < model.noise] = 0
    return solution, flows


def _find_cheaper_routes(
    links: Links, sends: Sends, known_send: IntArray, known_via: IntArray, prices: FloatArray
) -> tuple[IntArray, IntArray]:
    """Return the columns (send, via) of routes that beat their send's known ones, at `prices` per second of a link."""
    route, link, seconds_per_byte = links.compute_loads(select_rows(sends, known_send), known_via)
    current_cost = np.full(len(sends.sender), np.inf)
    np.minimum.at(current_cost, known_send, np.bincount(route, seconds_per_byte * prices[link], len(known_send)))
    surcharge = SLOW_LINK_SURCHARGE * (prices / links.rates).max() / ((1 / links.rates).max() or 1)
    via, cost = links.find_cheapest_routes(sends, (prices + surcharge) / links.rates)
    send = np.flatnonzero(cost < current_cost - MIN_SAVING * current_cost.mean())
    return send, via[send]


def _compute_overhead(sends: Sends, via: IntArray, node_count: int) -> FloatArray:
    """Return the processing overhead per byte on each route, which breaks ties between equally fast routes.

    It is mainly the number of hops. A multicast counts as a hop to every node, since all must handle its datagrams.
    """
    is_relayed = mark_relayed(sends, via)
    has_extra_hop = is_relayed & ~has_member(sends.receivers, np.arange(len(via)), via.clip(0))
    hops = count_members(sends.receivers) + has_extra_hop
    return np.where(via == MULTICAST, node_count, hops + RELAY_OVERHEAD * is_relayed) + MESSAGE_OVERHEAD
