"""Refit a plan to cells of slightly different sizes, in time linear in the size of the plan.

Consecutive waves, and consecutive calls of an `Exchange`, usually have the same cells in nearly the same proportions.
The codes, senders and routes that a linear program found for one then suit the next, and only the lengths must change.

Scaling each cell's spans with the cell is not enough. An XOR is as long as its longest operand, so noise of a few
percent in the sizes would add as much to the load. Iterative proportional fitting avoids most of that: it alternately
scales the symbols of each code to a common width, and the spans of each cell to the cell's size. If the network
is known, it also narrows the codes that cross an overloaded link.

Here each of three nodes sends an XOR of two halves. If one cell grows, its holders send more, and its needer less:

>>> from cdcmr.planning.cells import Cell
>>> from cdcmr.planning.schemes import joint
>>> cells = {Cell(0b011, 0b100): 10_000, Cell(0b101, 0b010): 10_000, Cell(0b110, 0b001): 10_000}
>>> template = joint.plan(cells, budget=1)
>>> template.widths.tolist()
[5000, 5000, 5000]
>>> refit_plan(template, CellTable.from_mapping(cells | {Cell(0b011, 0b100): 10_400})).widths.round(-2).tolist()
[5200, 5200, 4800]
"""

from dataclasses import replace

import numpy as np

from cdcmr.planning.cells import NO_CELL, CellTable
from cdcmr.planning.plan import Plan, Routes
from cdcmr.planning.routing.links import Links, get_route_sends
from cdcmr.utils.arrays import (
    FloatArray,
    IntArray,
    apportion,
    argsort_rows,
    compute_group_offsets,
    max_by_group,
    select_rows,
    sum_by_group,
)
from cdcmr.utils.logs import Logger

logger = Logger(__name__)

# A refitted plan may cost this factor more than its template, for each byte of the cells.
MAX_COST_RATIO = 1.01
# The template's cost estimates that of a new plan only if the cells have similar proportions. This limits the fraction
# of all bytes that would have to move between cells to make the proportions equal.
MAX_SIZE_DISTANCE = 0.05
# Twice as many iterations lower the cost by less than 0.1%. Without momentum, it would take six times as many.
FITTING_ITERATIONS = 50
MOMENTUM = 0.9
MIN_SPAN_WEIGHT = 0.01  # bytes; keeps the ratios of lengths finite


def refit_plan(template: Plan, cells: CellTable, links: Links | None = None) -> Plan | None:
    """Return `template` with its lengths fitted to `cells`, or None if a new plan would probably be better.

    Each byte of the template's cells must be in exactly one span. The cost is the load and, if `links` are given, also
    the busy time of the busiest link.
    """
    span_cell = cells.find_rows(*template.cells)[template.spans.cell]
    if not len(span_cell) or (span_cell == NO_CELL).any():
        return None
    old_sizes = sum_by_group(span_cell, template.spans.length, len(cells))
    span_counts = np.bincount(span_cell, minlength=len(cells))
    distance = abs(cells.sizes / cells.sizes.sum() - old_sizes / old_sizes.sum()).sum() / 2
    if distance > MAX_SIZE_DISTANCE or not span_counts.all() or (span_counts > cells.sizes).any():
        logger.debug("The previous plan is not refitted, because its cells differ too much.")
        return None

    lengths = _fit_span_lengths(template, span_cell, cells.sizes, links)
    plan = _resize_spans(template, span_cell, lengths, cells.sizes)
    scale = cells.sizes.sum() / old_sizes.sum()
    costs = zip(_compute_costs(plan, links), _compute_costs(template, links), strict=True)
    cost_ratio = max(cost / (scale * old_cost) for cost, old_cost in costs if old_cost)
    is_accepted = cost_ratio <= MAX_COST_RATIO
    outcome = "reused" if is_accepted else "discarded"
    logger.debug("The previous plan, refitted, costs %.4f times as much per byte, and is %s.", cost_ratio, outcome)
    return plan if is_accepted else None


def _fit_span_lengths(template: Plan, span_cell: IntArray, sizes: IntArray, links: Links | None) -> FloatArray:
    """Return span lengths that sum to `sizes` by cell, and nearly keep the proportions of each code's symbols."""
    symbol, code = template.spans.symbol, template.symbol_codes
    old_symbol_lengths = np.bincount(symbol, template.spans.length)
    old_code_bytes = np.bincount(code, old_symbol_lengths)
    if links:
        # A link's usage is its busy time, relative to that of the template's busiest link for as many bytes.
        sends, via, route_bytes = get_route_sends(template)
        route, link, seconds_per_byte = links.compute_loads(sends, via)
        link_code, seconds = (
            template.messages.code[template.routes.message[route]],
            seconds_per_byte * route_bytes[route],
        )
        target_seconds = sizes.sum() / old_code_bytes.sum() * np.bincount(link, seconds).max(initial=0)
        usage_per_byte = seconds / target_seconds / template.widths[link_code]

    def scale_to_cells(lengths: FloatArray | IntArray) -> FloatArray:
        return np.maximum(lengths * (sizes / np.bincount(span_cell, lengths))[span_cell], MIN_SPAN_WEIGHT)

    previous = lengths = scale_to_cells(template.spans.length)
    is_constrained = links or len(code) > len(template.widths)  # an uncoded message has no other operand to match
    for _ in range(FITTING_ITERATIONS if is_constrained else 0):
        previous, lengths = lengths, lengths * (lengths / previous) ** MOMENTUM
        symbol_lengths = np.bincount(symbol, lengths)
        code_scale = np.bincount(code, symbol_lengths) / old_code_bytes
        if links:
            widths = max_by_group(code, symbol_lengths, len(code_scale))
            usage = np.bincount(link, usage_per_byte * widths[link_code]).astype(float)
            code_scale /= np.maximum(max_by_group(link_code, usage[link], len(widths)), 1)
        lengths = scale_to_cells(lengths * (code_scale[code] * old_symbol_lengths / symbol_lengths)[symbol])
    return lengths


def _resize_spans(template: Plan, span_cell: IntArray, weights: FloatArray, sizes: IntArray) -> Plan:
    """Return `template` with each cell divided among its spans by `weights`, and with widths and routes to match."""
    order = argsort_rows(span_cell, template.spans.start)
    cell = span_cell[order]
    start, length = np.empty_like(order), np.empty_like(order)
    # No span may be empty.
    length[order] = 1 + apportion(cell, (weights[order] - 1).clip(MIN_SPAN_WEIGHT), sizes - np.bincount(cell))
    start[order] = compute_group_offsets(cell, length[order])
    symbol_lengths = sum_by_group(template.spans.symbol, length, len(template.symbol_codes))
    widths = max_by_group(template.symbol_codes, symbol_lengths, len(template.widths))

    message, old_start, old_stop, via = template.routes
    route_lengths = apportion(message, old_stop - old_start, widths[template.messages.code])
    route_start = compute_group_offsets(message, route_lengths)
    routes = select_rows(Routes(message, route_start, route_start + route_lengths, via), route_lengths > 0)
    return replace(template, widths=widths, spans=template.spans._replace(start=start, length=length), routes=routes)


def _compute_costs(plan: Plan, links: Links | None) -> tuple[float, float]:
    """Return the bytes that `plan` sends, and the busy time of its busiest link, which is 0 without `links`."""
    seconds = links.compute_busy_seconds(*get_route_sends(plan)).max() if links else 0
    return float(plan.message_sizes.sum()), float(seconds)
