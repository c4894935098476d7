"""Compile a node's plan into the tables of `PacketCoder`: an action for each piece, and the address of each symbol.

`planning.cells` defines cells and needers.

`compile_steps` takes four steps:

1. `_build_encoding_matrices` finds the matrix for each message that the node sends.
2. `_build_decoding_matrices` finds the matrix for each message that it receives.
3. `_compute_piece_offsets` finds the offset of each piece in its packet, as this node sees the packet.
4. `_locate_symbols` finds the memory that stores each symbol.

Example: node 0 sends A xor B to nodes 1 and 2, as in `planning.plan`. Here both cells have 4 bytes.

>>> from cdcmr.utils.arrays import to_int_array
>>> from cdcmr.planning.cells import Cell
>>> from cdcmr.planning.codes import Code, Message, Span
>>> from cdcmr.planning.routing.packets import make_node_plans, split_into_packets
>>> a, b = Cell(holders=0b011, needers=0b100), Cell(holders=0b101, needers=0b010)
>>> xor = Message(sender=0, receivers=0b110, rows=1, matrix=bytes([1, 1]))
>>> plan = Plan.from_codes([Code(4, ((Span(a, 0, 4),), (Span(b, 0, 4),)), (xor,))])
>>> node_plans = list(make_node_plans(plan, split_into_packets(plan, 3), 3))

Let each node keep A and then B in a single slab:

>>> def make_layout(memory):
...     cell, slab, offset, length = map(to_int_array, ([0, 1], [0, 0], [0, 4], [4, 4]))
...     return CellLayout(plan.cells, cell, slab, offset, length, [memoryview(memory)])

Node 0 holds both. Its one step encodes (action 1), with matrix 0, one row at offset 0 of the packet, from bytes [0, 4)
of the symbols [0, 2). `packet_coder.StepColumn` names these columns.

>>> layout = make_layout(bytearray(b"AAAAbcde"))
>>> tables = compile_steps(0, node_plans[0], layout)
>>> tables.steps.tolist()
[[1, 0, 1, 0, 0, 4, 0, 2]]
>>> packet = np.empty(4, np.uint8)
>>> tables.create_coder(layout).run_steps(tables.steps, packet)

Node 1 holds A, and has space for B. Its step sets (action 2) B to 1 x the packet + 1 x A:

>>> layout = make_layout(bytearray(b"AAAA...."))
>>> tables = compile_steps(1, node_plans[1], layout)
>>> tables.steps.tolist(), list(tables.matrices[0])
([[2, 0, 1, 0, 0, 4, 0, 2]], [1, 1])
>>> tables.create_coder(layout).run_steps(tables.steps, packet)
>>> bytes(layout.slabs[0])
b'AAAAbcde'
"""

from typing import NamedTuple

import numpy as np

from cdcmr.planning.codes import compute_decoding_matrix
from cdcmr.planning.linear_systems import LinearSystem, build_systems, find_held_symbols
from cdcmr.planning.plan import MULTICAST, Cells, NodePlan, Plan
from cdcmr.shuffle.packet_coder import Action, PacketCoder, StepColumn, SymbolColumn
from cdcmr.utils.arrays import (
    BoolArray,
    IntArray,
    compute_group_offsets,
    compute_offsets,
    concat_bitsets,
    group_rows,
    has_member,
    select_rows,
    split_ranges,
    sum_by_group,
)
from cdcmr.utils.mappings import WindowedFile


class CellLayout(NamedTuple):
    """Where a node keeps the cells that it holds or needs.

    The four columns have a row for each extent, which is a contiguous range of one slab. A cell's bytes are its
    extents, in the order of their rows.
    """

    cells: Cells
    cell: IntArray  # a row of `cells`
    slab: IntArray  # an index into `slabs`
    offset: IntArray
    length: IntArray
    slabs: list[memoryview | WindowedFile]


class CodingTables(NamedTuple):
    """A compiled plan. It refers to no memory, so it serves any layout that differs only in its slabs."""

    steps: IntArray  # a row for each piece of the node's plan
    matrices: list[bytes]
    symbols: IntArray
    segments: IntArray

    def create_coder(self, layout: CellLayout) -> PacketCoder:
        return PacketCoder(self.matrices, self.symbols, self.segments, layout.slabs)


def compile_steps(rank: int, node_plan: NodePlan, layout: CellLayout) -> CodingTables:
    plan, pieces = node_plan.plan, node_plan.pieces
    messages = plan.messages
    message_count = len(messages.code)
    action = np.full(message_count, Action.SKIP, np.int64)  # for the messages that this node only relays
    matrix = np.zeros(message_count, np.int64)

    sent = np.flatnonzero(messages.sender == rank)
    encoders, encoder_of_message = _build_encoding_matrices(plan, sent)
    action[sent] = Action.ENCODE
    matrix[sent] = encoder_of_message

    received = np.flatnonzero(has_member(messages.receivers, np.arange(message_count), rank))
    decoders, decoder_of_message, is_only_message = _build_decoding_matrices(plan, received, rank)
    action[received] = np.where(is_only_message, Action.SET, Action.ADD)
    matrix[received] = len(encoders) + decoder_of_message

    code = messages.code[pieces.message]
    steps = np.empty((len(pieces.message), len(StepColumn)), np.int64)
    steps[:, StepColumn.ACTION] = action[pieces.message]
    steps[:, StepColumn.MATRIX] = matrix[pieces.message]
    steps[:, StepColumn.ROW_COUNT] = messages.rows[pieces.message]
    steps[:, StepColumn.OFFSET] = _compute_piece_offsets(rank, node_plan)
    steps[:, StepColumn.START] = pieces.start
    steps[:, StepColumn.STOP] = pieces.stop
    steps[:, StepColumn.FIRST_SYMBOL] = plan.symbol_offsets[code]
    steps[:, StepColumn.STOP_SYMBOL] = plan.symbol_offsets[code + 1]

    return CodingTables(steps, encoders + decoders, *_locate_symbols(rank, plan, layout))


def _build_encoding_matrices(plan: Plan, sent: IntArray) -> tuple[list[bytes], IntArray]:
    """Return the distinct matrices that encode the messages `sent`, and the index of each message's matrix.

    Each is the message's matrix without the all-zero columns of the symbols that the sender does not hold.
    """
    messages = plan.messages
    held = find_held_symbols(plan, messages.code[sent], messages.sender[sent])
    matrix_of_message, examples = group_rows(messages.matrix[sent], held.pattern)
    matrices = []
    for example in examples.tolist():
        message = sent[example]
        is_held = np.frombuffer(held.patterns[held.pattern[example]], bool)
        entries = np.frombuffer(plan.matrices[messages.matrix[message]], np.uint8)
        coefficients = entries.reshape(messages.rows[message], len(is_held))
        matrices.append(coefficients[:, is_held].tobytes())
    return matrices, matrix_of_message


def _build_decoding_matrices(plan: Plan, received: IntArray, rank: int) -> tuple[list[bytes], IntArray, BoolArray]:
    """Return the distinct matrices that decode the messages `received`, and two columns about those messages.

    The first is the index of each message's matrix. The second says whether it is the only message of its code that
    this node receives, so that its result is final and need not be added to others.
    """
    systems = build_systems(plan, received, np.full_like(received, rank))
    system_kind = systems.kind[systems.delivery_system]
    matrix_of_message, examples = group_rows(system_kind, systems.position)
    matrices = [
        _compute_contribution_matrix(systems.kinds[system_kind[n]], systems.position[n]) for n in examples.tolist()
    ]
    is_only_message = np.bincount(systems.delivery_system)[systems.delivery_system] == 1
    return matrices, matrix_of_message, is_only_message


def _compute_contribution_matrix(system: LinearSystem, position: int) -> bytes:
    """Return the matrix for the contribution of the message at `position` to its receiver's unknown symbols.

    Decoding is linear, so each message is accumulated on arrival, independently of the others. The first message
    also adds the contribution of the symbols that the receiver holds.
    """
    if all(system.held):
        return b""
    # The whole decoder has a column for each row of each message, and then one for each held symbol.
    decoding_matrix = compute_decoding_matrix(b"".join(system.received), system.held)
    assert decoding_matrix is not None, "the plan was checked"
    first_column = compute_offsets(np.array([len(matrix) // len(system.held) for matrix in system.received]))
    message_columns = decoding_matrix[:, first_column[position] : first_column[position + 1]]
    if position > 0:
        return message_columns.tobytes()
    held_columns = decoding_matrix[:, first_column[-1] :]
    return np.hstack([message_columns, held_columns]).tobytes()


def _compute_piece_offsets(rank: int, node_plan: NodePlan) -> IntArray:
    """Return where each piece starts in the buffer that this node has for its packet.

    A packet is whole at its sender, at its relay, and wherever it comes by multicast. Any other receiver gets only
    the concatenation of its own pieces.
    """
    messages, pieces = node_plan.plan.messages, node_plan.pieces
    has_whole_packet = (pieces.via == MULTICAST) | (pieces.via == rank) | (messages.sender[pieces.message] == rank)
    piece_sizes = messages.rows[pieces.message] * (pieces.stop - pieces.start)
    return np.where(has_whole_packet, pieces.offset, compute_group_offsets(pieces.packet, piece_sizes))


def _locate_symbols(rank: int, plan: Plan, layout: CellLayout) -> tuple[IntArray, IntArray]:
    """Return `PacketCoder.symbols` and `PacketCoder.segments`. A cell that this node does not store has no segment."""
    # The plan and the layout number their cells differently. Give equal cells one id.
    cell_ids, _ = group_rows(
        concat_bitsets(plan.cells.holders, layout.cells.holders),
        concat_bitsets(plan.cells.needers, layout.cells.needers),
    )
    plan_cell_ids, layout_cell_ids = np.split(cell_ids, [len(plan.cells.holders)])
    extent_cell = layout_cell_ids[layout.cell]

    # Concatenate all stored cells in order of id. Both extents and spans are then ranges of one address space.
    extent_order = np.argsort(extent_cell, kind="stable")
    extent_offsets = compute_offsets(layout.length[extent_order])
    stored_bytes = sum_by_group(extent_cell, layout.length, len(cell_ids))
    spans = select_rows(plan.spans, stored_bytes[plan_cell_ids[plan.spans.cell]] > 0)
    span_offsets = compute_offsets(stored_bytes)[plan_cell_ids[spans.cell]] + spans.start

    # A segment is the overlap of one span with one extent.
    span, interval, low, high = split_ranges(span_offsets, span_offsets + spans.length, extent_offsets)
    symbol, extent, length = spans.symbol[span], extent_order[interval], high - low
    position_in_symbol = compute_group_offsets(symbol, length)
    offset_in_slab = layout.offset[extent] + low - extent_offsets[interval]
    segments = np.stack([position_in_symbol, layout.slab[extent], offset_in_slab, length], axis=1)

    symbol_count = len(plan.symbol_codes)
    symbols = np.zeros((symbol_count + 1, len(SymbolColumn)), np.int64)
    symbols[:, SymbolColumn.FIRST_SEGMENT] = compute_offsets(np.bincount(symbol, minlength=symbol_count))
    symbols[:-1, SymbolColumn.IS_HELD] = plan.is_held(np.arange(symbol_count), rank)
    return symbols, segments
