"""`Plan`, the interface between the schemes and the executor, and `NodePlan`, one node's part of it.

A plan is a list of codes (see `codes`) and the routes of their messages. There may be a hundred thousand codes, so it
stores them as columnar tables whose rows refer to each other by index:

    code <- symbol <- span -> cell      a symbol is a concatenation of byte ranges of cells
    code <- message <- route            a message is linear combinations of its code's symbols

The rows that belong to one code, symbol or message are adjacent.

Example: node 2 needs the cell A, and node 1 the cell B. Node 0 holds both, and each needer holds the other's cell.
So node 0 sends A xor B to both. B is the shorter, and counts as padded with zeros.

>>> from cdcmr.utils.arrays import from_bitsets
>>> from cdcmr.planning.codes import Message, Span
>>> a, b = Cell(holders=0b011, needers=0b100), Cell(holders=0b101, needers=0b010)
>>> xor = Message(sender=0, receivers=0b110, rows=1, matrix=bytes([1, 1]))
>>> plan = Plan.from_codes([Code(width=100, symbols=((Span(a, 0, 100),), (Span(b, 0, 80),)), messages=(xor,))])

The plan has one code, 100 bytes wide. Both symbols belong to it, and each is a single span:

>>> plan.widths, plan.symbol_codes
(array([100]), array([0, 0]))
>>> plan.spans
Spans(symbol=array([0, 1]), cell=array([0, 1]), start=array([0, 0]), length=array([100,  80]))

Its only message goes to nodes 1 and 2. Until the router assigns routes, it is sent directly (`via` is the sender):

>>> [bin(nodes) for nodes in from_bitsets(plan.messages.receivers)]
['0b110']
>>> plan.routes
Routes(message=array([0]), start=array([0]), stop=array([100]), via=array([0]))

Node 1 holds only the first symbol. The shuffle sends 100 bytes, where uncoded sends would take 180:

>>> plan.is_held(to_int_array([0, 1]), 1).tolist(), plan.message_sizes.tolist()
([True, False], [100])

`routing.packets` and `shuffle.coding_tables` continue this example. The former defines streams, packets and pieces,
and `routing.schedule` defines turns and batches.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cdcmr.planning.cells import Cell, CellSizes, CellTable
from cdcmr.planning.codes import Code
from cdcmr.utils.arrays import (
    BitsetArray,
    BoolArray,
    FloatArray,
    IntArray,
    compute_offsets,
    concat_bitsets,
    concat_tables,
    count_members,
    expand_ranges,
    has_member,
    make_singletons,
    renumber_indices,
    select_rows,
    to_bitsets,
    to_int_array,
    union_by_group,
)
from cdcmr.utils.nodeset import NodeSet

MULTICAST = -1  # a sentinel for `Routes.via`


class Cells(NamedTuple):
    """A table of cells, each identified by its holders and needers."""

    holders: BitsetArray
    needers: BitsetArray


class Spans(NamedTuple):
    """A table of the byte ranges of cells that symbols are made of."""

    symbol: IntArray  # the symbol that the span is part of
    cell: IntArray  # a row of `Plan.cells`
    start: IntArray  # the offset in that cell
    length: IntArray


class Messages(NamedTuple):
    """A table of messages. Each is `rows` linear combinations of its code's symbols, each of the code's width."""

    code: IntArray
    sender: IntArray
    receivers: BitsetArray
    rows: IntArray
    matrix: IntArray  # an index into `Plan.matrices`


class Routes(NamedTuple):
    """A table of routes. Bytes [start, stop) of each row of a message go to `via`, which sends them to each receiver.

    `via` is the sender itself for a direct route, or another node for a relayed one. `MULTICAST` means that the message
    is transmitted once for all its receivers, by IP multicast or by MPI's broadcast.
    """

    message: IntArray
    start: IntArray
    stop: IntArray
    via: IntArray


@dataclass(frozen=True)
class Plan:
    """The codes of a shuffle and the routes of their messages. The module's docstring has an example."""

    cells: Cells
    widths: IntArray  # for each code, the length in bytes to which its symbols are padded
    symbol_codes: IntArray  # for each symbol, the code that it belongs to
    spans: Spans
    messages: Messages
    matrices: list[bytes]  # coefficients, row-major, with a column for each symbol of the code; messages share them
    routes: Routes
    note: str | None = None  # why the plan may be suboptimal for its scheme
    is_routed: bool = False  # whether its routes have been chosen for a network
    has_rounds: bool = False  # whether each code belongs to one of the paper's rounds
    failed_conditions: Mapping[str, int] | None = None  # for each of FSCT's conditions, the rounds in which it fails
    is_refittable: bool = False  # whether it is the result of a search for the lowest cost, which `refit` may save

    @classmethod
    def from_codes(cls, codes: Iterable[Code]) -> "Plan":
        """Return the plan that sends `codes` on direct routes."""
        cell_ids: dict[Cell, int] = {}
        matrix_ids: dict[bytes, int] = {}
        widths, receivers = [], []
        symbol_codes: list[int] = []
        # These two tables are collected as flat lists, which is much faster than a tuple per row.
        span_fields: list[int] = []
        message_fields: list[int] = []
        for code_id, code in enumerate(codes):
            widths.append(code.width)
            for symbol in code.symbols:
                for cell, start, length in symbol:
                    span_fields += len(symbol_codes), cell_ids.setdefault(cell, len(cell_ids)), start, length
                symbol_codes.append(code_id)
            for sender, nodes, rows, matrix in code.messages:
                message_fields += code_id, sender, rows, matrix_ids.setdefault(matrix, len(matrix_ids))
                receivers.append(nodes)

        # The bitsets must be wide enough for the highest rank that occurs anywhere in the plan.
        message_codes, senders, row_counts, matrices = to_int_array(message_fields).reshape(-1, 4).T
        node_count = max([1 << int(senders.max(initial=0)), *receivers, *map(max, cell_ids)]).bit_length()
        cells = Cells(*(to_bitsets((cell[field] for cell in cell_ids), node_count) for field in range(2)))
        spans = Spans(*to_int_array(span_fields).reshape(-1, 4).T)
        messages = Messages(message_codes, senders, to_bitsets(receivers, node_count), row_counts, matrices)
        routes = make_direct_routes(messages, to_int_array(widths))
        return cls(cells, to_int_array(widths), to_int_array(symbol_codes), spans, messages, list(matrix_ids), routes)

    @cached_property
    def symbol_offsets(self) -> IntArray:
        """CSR offsets: code c has the symbols `range(symbol_offsets[c], symbol_offsets[c + 1])`."""
        return compute_offsets(np.bincount(self.symbol_codes, minlength=len(self.widths)))

    @cached_property
    def span_offsets(self) -> IntArray:
        """CSR offsets: symbol s has the spans `range(span_offsets[s], span_offsets[s + 1])`."""
        return compute_offsets(np.bincount(self.spans.symbol, minlength=len(self.symbol_codes)))

    @cached_property
    def message_offsets(self) -> IntArray:
        """CSR offsets: code c has the messages `range(message_offsets[c], message_offsets[c + 1])`."""
        return compute_offsets(np.bincount(self.messages.code, minlength=len(self.widths)))

    @cached_property
    def symbol_holders(self) -> BitsetArray:
        """The holders of each symbol's first span. `check_plan` rejects a symbol that a participant holds in part."""
        return self.cells.holders.take(self.spans.cell[self.span_offsets[:-1]], axis=0)

    @property
    def message_sizes(self) -> IntArray:
        """The size of each message in bytes."""
        return self.messages.rows * self.widths[self.messages.code]

    def is_held(self, symbols: IntArray, nodes: IntArray | int) -> BoolArray:
        """Return, for each i, whether `nodes[i]` holds `symbols[i]`. `nodes` may also be a single rank."""
        return has_member(self.symbol_holders, symbols, nodes)

    def find_participants(self) -> BitsetArray:
        """Return, for each code, the nodes that send or receive any of its messages."""
        code, sender, receivers, _, _ = self.messages
        return union_by_group(code, receivers | make_singletons(sender, like=receivers), len(self.widths))

    def with_multicast_routes(self) -> "Plan":
        """Return a copy in which every route is a multicast."""
        return replace(self, routes=self.routes._replace(via=np.full_like(self.routes.via, MULTICAST)))

    def without_multicast_routes(self) -> "Plan":
        """Return a copy in which the multicast routes are direct."""
        via = np.where(self.routes.via == MULTICAST, self.messages.sender[self.routes.message], self.routes.via)
        return replace(self, routes=self.routes._replace(via=via))

    def with_direct_routes(self) -> "Plan":
        """Return a copy in which every route is direct."""
        return replace(self, routes=self.routes._replace(via=self.messages.sender[self.routes.message]))

    def with_broadcast_routes(self) -> "Plan":
        """Return a copy without relays, in which each message with several receivers is a broadcast."""
        via = np.where(count_members(self.messages.receivers) > 1, MULTICAST, self.messages.sender)
        return replace(self, routes=self.routes._replace(via=via[self.routes.message]))

    def extract_codes(self, codes: IntArray) -> tuple["Plan", IntArray]:
        """Return a plan of only `codes`, without routes, and the original index of each of its messages.

        All rows of the new plan are renumbered from 0. If `codes` is sorted, so are the message indices.
        """
        new_symbol_code, symbols = expand_ranges(self.symbol_offsets[codes], self.symbol_offsets[1:][codes])
        new_span_symbol, spans = expand_ranges(self.span_offsets[symbols], self.span_offsets[1:][symbols])
        new_message_code, messages = expand_ranges(self.message_offsets[codes], self.message_offsets[1:][codes])
        cells, new_span_cell = renumber_indices(self.spans.cell[spans], len(self.cells.holders))
        matrices, new_message_matrix = renumber_indices(self.messages.matrix[messages], len(self.matrices))
        subplan = Plan(
            cells=select_rows(self.cells, cells),
            widths=self.widths[codes],
            symbol_codes=new_symbol_code,
            spans=Spans(new_span_symbol, new_span_cell, self.spans.start[spans], self.spans.length[spans]),
            messages=select_rows(self.messages, messages)._replace(code=new_message_code, matrix=new_message_matrix),
            matrices=[self.matrices[index] for index in matrices.tolist()],
            routes=select_rows(self.routes, slice(0)),
        )
        return subplan, messages


def make_direct_routes(messages: Messages, widths: IntArray) -> Routes:
    """Return one direct route for each of `messages`. `widths` has the width of each code."""
    message = np.arange(len(messages.code))
    return Routes(message, start=np.zeros_like(message), stop=widths[messages.code], via=messages.sender)


def to_cell_table(cells: CellSizes) -> tuple[Cells, IntArray]:
    """Return the cells as a table, and the size of each in bytes."""
    table = CellTable.from_mapping(cells)
    return Cells(table.holders, table.needers), table.sizes


def concat_plans(first: Plan, second: Plan) -> Plan:
    """Return one plan with the codes of two plans that have direct routes."""
    if not len(first.widths) or not len(second.widths):
        return first if len(first.widths) else second
    cells, first_cell = first.cells, 0
    if second.cells is not cells:
        cells, first_cell = Cells(*map(concat_bitsets, cells, second.cells)), len(cells.holders)

    # Offset the second plan's indices by the row counts of the first.
    symbol, cell, start, length = second.spans
    spans = concat_tables([first.spans, Spans(symbol + len(first.symbol_codes), cell + first_cell, start, length)])
    symbol_codes = np.append(first.symbol_codes, second.symbol_codes + len(first.widths))
    messages = Messages(
        code=np.append(first.messages.code, second.messages.code + len(first.widths)),
        sender=np.append(first.messages.sender, second.messages.sender),
        receivers=concat_bitsets(first.messages.receivers, second.messages.receivers),
        rows=np.append(first.messages.rows, second.messages.rows),
        matrix=np.append(first.messages.matrix, second.messages.matrix + len(first.matrices)),
    )
    widths, matrices = np.append(first.widths, second.widths), first.matrices + second.matrices
    return Plan(cells, widths, symbol_codes, spans, messages, matrices, make_direct_routes(messages, widths))


class PacketPieces(NamedTuple):
    """A table of pieces, sorted by packet. A piece is bytes [start, stop) of each row of a message."""

    message: IntArray
    start: IntArray
    stop: IntArray
    via: IntArray  # as in `Routes`
    turn: IntArray
    stream: IntArray
    window: IntArray  # how many packets of the stream may be in flight at once
    packet: IntArray
    offset: IntArray  # where the piece starts in its packet
    packet_size: IntArray
    due_seconds: FloatArray  # the earliest send time, from the start of the turn; 0 unless a network is emulated


class Turn(NamedTuple):
    """A turn in which a node participates. Only a serial schedule has handoffs."""

    number: int
    expected_handoffs: int = 0  # one from each node of the previous turn, if this node is the turn's sender
    next_sender: int | None = None  # the node to notify when this node has finished the turn


class Batch(NamedTuple):
    """Turns whose communicators exist at the same time."""

    groups: list[NodeSet] | None  # the groups that contain this node; None if no node broadcasts
    turns: list[Turn]


class MulticastPath(NamedTuple):
    """Prior estimates for the network path of one node's multicasts. Zero means unknown."""

    round_trip: float = 0.0  # seconds
    rate: float = 0.0  # bytes per second


class NodePlan(NamedTuple):
    """The codes and the pieces that one node sends, relays or receives, and when it does so."""

    plan: Plan
    pieces: PacketPieces
    batches: list[Batch]  # all nodes have the same number
    is_serial: bool
    multicast_path: MulticastPath

    @property
    def uses_broadcast(self) -> bool:
        """Whether messages with several receivers use MPI's broadcast."""
        return any(batch.groups is not None for batch in self.batches)
