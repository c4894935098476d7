"""Rank 0's index of an `Exchange`'s items. It validates each call, and keeps the plan up to date with the sizes.

`planning.cells` defines cells and needers.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import filterfalse
from typing import NoReturn

from cdcmr.errors import InputError
from cdcmr.planning.cells import Cell
from cdcmr.planning.plan import NodePlan
from cdcmr.planning.schemes import DEFAULT_BUDGET
from cdcmr.shuffle.exchange_items import CellHeader, CellItems, ItemName, ItemSummary
from cdcmr.shuffle.global_plan import PlanTemplate, ShuffleOptions, plan_shuffle
from cdcmr.utils.nodeset import NodeSet, has_node

# The other schemes prescribe the length of each message, so they must run again for any other sizes.
REFITTABLE_SCHEMES = ("joint", "uncoded")
MAX_SIZE_CHANGE = 0.1  # the fraction of the cells' bytes up to which a plan is kept


class ExchangePlanner:
    """Groups the items into cells, and plans each call.

    Attributes:
        held: For each rank, the cells that it holds, in the order of their headers.
        missing: The same for the cells that it needs.
        value_bytes: The size of all items, as of the latest call.
        sent_sizes: The size of each cell that has bytes and needers, as of the latest call.
        has_planned: False if the latest call has kept the plan, refitted or as it was.
    """

    def __init__(
        self,
        holds: Sequence[Sequence[ItemName]],
        wants: Sequence[Sequence[ItemName]],
        scheme_name: str,
        options: ShuffleOptions,
    ) -> None:
        """`holds` and `wants` are indexed by rank."""
        self.scheme_name, self._options = scheme_name, options
        self._template: PlanTemplate | None = None
        self._planned_sizes: dict[Cell, int] | None = None  # of the latest call with `has_planned`
        self.sent_sizes: dict[Cell, int] = {}
        self.value_bytes, self.has_planned = 0, False

        holders, wanters = _collect_ranks(holds), _collect_ranks(wants)
        for rank, names in enumerate(wants):
            for name in filterfalse(holders.__contains__, names):
                raise InputError(f"rank {rank} wants the item {name!r}, which no rank holds")
        names_by_sets = defaultdict(list)
        for name, ranks in holders.items():
            names_by_sets[ranks, wanters[name] & ~ranks].append(name)
        cells = [(Cell(*sets), names) for sets, names in names_by_sets.items()]
        self.held: list[CellItems] = []
        self.missing: list[CellItems] = []
        for rank in range(len(holds)):
            self.held.append({cell: names for cell, names in cells if has_node(cell.holders, rank)})
            self.missing.append({cell: names for cell, names in cells if has_node(cell.needers, rank)})

    def plan_call(self, offers: list[list[CellHeader]]) -> Sequence[tuple[NodePlan | None, list[CellHeader]] | None]:
        """Take the headers of each rank's held cells, and return its plan and the headers of its missing cells.

        A plan is None if it is unchanged. All replies are None if some replicas differ.
        """
        headers: dict[Cell, CellHeader] = {}
        for cells, offer in zip(self.held, offers, strict=True):
            for cell, header in zip(cells, offer, strict=True):
                if headers.setdefault(cell, header) != header:
                    return [None] * len(offers)
        self.value_bytes = sum(header.size for header in headers.values())
        sizes = {cell: headers[cell].size for cell in sorted(headers) if cell.needers and headers[cell].size}
        plans = self._update_plan(sizes)
        return [(plan, [headers[cell] for cell in cells]) for plan, cells in zip(plans, self.missing, strict=True)]

    def _update_plan(self, sizes: dict[Cell, int]) -> Sequence[NodePlan | None]:
        """Return each rank's plan for cells of `sizes`, or None for all if those are unchanged."""
        planned = self._planned_sizes or {}
        if self._planned_sizes is not None and sizes == self.sent_sizes:
            self.has_planned = False
            return [None] * len(self.held)
        changed_bytes = sum(abs(sizes.get(cell, 0) - planned.get(cell, 0)) for cell in sizes | planned)
        is_similar = changed_bytes <= MAX_SIZE_CHANGE * sum(sizes.values())
        # After a larger change, refitting is worth its risk only if it saves a solver's time.
        template = self._template if self._template and (is_similar or self._template.plan.is_refittable) else None
        global_plan = plan_shuffle(sizes, self._options, DEFAULT_BUDGET, template)
        self._template, self.sent_sizes = global_plan.template, sizes
        self.has_planned = not (is_similar and template and template is self._template)
        if self.has_planned:
            self._planned_sizes = sizes
        if self.scheme_name in REFITTABLE_SCHEMES and not self._template:
            self._template = PlanTemplate(global_plan.plan, self._options)
        return list(global_plan.split_by_node())

    def raise_replica_mismatch(self, summaries_by_rank: list[dict[ItemName, ItemSummary]]) -> NoReturn:
        """Raise InputError for the first item whose replicas differ."""
        first_replicas: dict[ItemName, tuple[int, ItemSummary]] = {}
        for rank, summaries in enumerate(summaries_by_rank):
            for name, summary in summaries.items():
                first_rank, first = first_replicas.setdefault(name, (rank, summary))
                if first != summary:
                    forms = f"form: one is {first.describe_form()}, and the other {summary.describe_form()}"
                    detail = "contents" if (first.form, first.length) == (summary.form, summary.length) else forms
                    raise InputError(
                        f"the replicas of the item {name!r} on ranks {first_rank} and {rank} differ in their {detail}; "
                        "decoding needs them to be equal in every bit"
                    )
        raise InputError("an item was changed during the call")


def _collect_ranks(names_by_rank: Sequence[Sequence[ItemName]]) -> defaultdict[ItemName, NodeSet]:
    """Return the set of ranks that list each name."""
    ranks: defaultdict[ItemName, NodeSet] = defaultdict(int)
    for rank, names in enumerate(names_by_rank):
        for name in names:
            ranks[name] |= 1 << rank
    return ranks
