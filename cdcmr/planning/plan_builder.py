"""Build a `Plan` from a table of XORs or of uncoded sends.

An XOR is as long as its longest operand. Where another operand ends well before that, its needers
have no use for the rest, so the XOR is split there into *segments*, and each becomes a code:

    operand for node 1   aaaa
    operand for node 2   bbbbbbbbbbbb
    segments             |---|------|    a XOR b goes to nodes 1 and 2, and the rest of b to node 2 alone
"""

from typing import NamedTuple

import numpy as np

from cdcmr.planning.codes import MIN_SPLIT_BYTES
from cdcmr.planning.plan import Cells, Messages, Plan, Spans, make_direct_routes
from cdcmr.utils.arrays import (
    BitsetArray,
    IntArray,
    apportion,
    argsort_rows,
    compute_group_offsets,
    compute_offsets,
    count_members,
    expand_members,
    make_low_discrepancy_keys,
    mark_run_starts,
    max_by_group,
    renumber_indices,
    select_rows,
    sort_unique,
    split_ranges,
    sum_by_group,
    union_by_group,
)


class XorTerms(NamedTuple):
    """A table of byte ranges of cells. The ranges of an operand are concatenated; the operands of an XOR are added."""

    xor: IntArray
    operand: IntArray
    cell: IntArray
    start: IntArray
    length: IntArray


class UncodedSends(NamedTuple):
    """A table of the bytes of each cell that each sender sends uncoded. The rows of a cell are adjacent."""

    cell: IntArray
    sender: IntArray
    size: IntArray


def build_uncoded_plan(cells: Cells, sends: UncodedSends, already_sent: IntArray) -> Plan:
    """Return a plan of uncoded sends, which skip the first `already_sent[cell]` bytes of each cell."""
    cell, sender, size = select_rows(sends, sends.size > 0)
    row = np.arange(len(cell))
    spans = Spans(row, cell, already_sent[cell] + compute_group_offsets(cell, size), size)
    messages = Messages(
        row, sender, cells.needers.take(cell, axis=0), rows=np.ones_like(row), matrix=np.zeros_like(row)
    )
    return Plan(cells, size, row, spans, messages, [b"\1"], make_direct_routes(messages, size))


def split_among_holders(holders: BitsetArray, sizes: IntArray) -> UncodedSends:
    """Return sends that split each cell evenly among its holders. A small cell has only one sender."""
    cell, sender = expand_members(holders * (sizes > 0)[:, None])
    holder_count = count_members(holders)
    is_splittable = sizes >= MIN_SPLIT_BYTES * holder_count
    # The chosen holder varies from cell to cell, which balances the small cells.
    chosen_index = (make_low_discrepancy_keys(len(holder_count)) * holder_count).astype(int)
    index_among_holders = compute_group_offsets(cell, np.ones_like(cell))
    is_sender = is_splittable[cell] | (index_among_holders == chosen_index[cell])
    return UncodedSends(cell, sender, apportion(cell, is_sender.astype(float), sizes))


def build_xor_plan(cells: Cells, senders: IntArray, terms: XorTerms) -> Plan:
    """Return a plan in which `senders[n]` sends the XOR with index n, with a code for each of its segments."""
    order = argsort_rows(terms.xor, terms.operand)
    terms = select_rows(terms, order[terms.length[order] > 0])
    starts_operand = mark_run_starts(terms.xor, terms.operand)
    operand_of_term = np.cumsum(starts_operand) - 1
    xor_of_operand = terms.xor[starts_operand]
    operand_length = sum_by_group(operand_of_term, terms.length, len(xor_of_operand))
    xor_length = max_by_group(xor_of_operand, operand_length, len(senders))

    # Concatenate all XORs on one axis. A segment ends at the end of an XOR, or of an operand that ends early.
    xor_offset = compute_offsets(xor_length)
    operand_end = xor_offset[xor_of_operand] + operand_length
    ends_early = xor_length[xor_of_operand] - operand_length >= MIN_SPLIT_BYTES
    boundaries = sort_unique(np.append(xor_offset, operand_end[ends_early]))
    widths = np.diff(boundaries)

    # Split the terms at those boundaries into spans. The spans of one operand in one segment are a symbol.
    term_offset = xor_offset[terms.xor] + compute_group_offsets(operand_of_term, terms.length)
    term, segment, span_start, span_stop = split_ranges(term_offset, term_offset + terms.length, boundaries)
    order = argsort_rows(segment)
    term, segment, span_start, span_stop = term[order], segment[order], span_start[order], span_stop[order]
    starts_symbol = mark_run_starts(segment, operand_of_term[term])
    spans = Spans(
        symbol=np.cumsum(starts_symbol) - 1,
        cell=terms.cell[term],
        start=terms.start[term] + span_start - term_offset[term],
        length=span_stop - span_start,
    )
    segment_of_symbol = segment[starts_symbol]
    xor_of_segment = terms.xor[term[mark_run_starts(segment)]]

    # Each segment is one message, to the needers of its symbols.
    receivers = union_by_group(segment_of_symbol, cells.needers.take(spans.cell[starts_symbol], axis=0), len(widths))
    operand_counts, matrix = renumber_indices(np.bincount(segment_of_symbol), len(segment_of_symbol) + 1)
    matrices = [b"\1" * count for count in operand_counts.tolist()]
    code = np.arange(len(widths))
    messages = Messages(code, senders[xor_of_segment], receivers, rows=np.ones_like(code), matrix=matrix)
    return Plan(cells, widths, segment_of_symbol, spans, messages, matrices, make_direct_routes(messages, widths))
