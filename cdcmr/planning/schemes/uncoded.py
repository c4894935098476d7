"""The paper's baseline: every needed value is sent once.

A cell is split evenly among its holders or, if the network is known, so as to minimize the shuffle time.
"""

import time
from dataclasses import replace

import numpy as np

from cdcmr.planning.cells import CellSizes
from cdcmr.planning.plan import Plan, to_cell_table
from cdcmr.planning.plan_builder import UncodedSends, build_uncoded_plan, split_among_holders
from cdcmr.planning.routing.links import Links, Sends
from cdcmr.planning.routing.router import assign_demands
from cdcmr.utils.arrays import expand_members

SOLVER_BUDGET_FRACTION = 0.5  # for choosing the senders; the rest of the budget is for routing


def plan(cells: CellSizes, budget: float, links: Links | None = None) -> Plan:
    """Return a plan that sends every cell uncoded."""
    table, sizes = to_cell_table(cells)
    if links:
        deadline = time.monotonic() + SOLVER_BUDGET_FRACTION * budget
        cell, holder = expand_members(table.holders)
        flows, flow_sizes = assign_demands(links, Sends(holder, table.needers[cell]), cell, sizes, deadline)
        sends = UncodedSends(cell[flows.send], holder[flows.send], flow_sizes)
    else:
        sends = split_among_holders(table.holders, sizes)
    return replace(build_uncoded_plan(table, sends, already_sent=np.zeros_like(sizes)), is_refittable=bool(links))
