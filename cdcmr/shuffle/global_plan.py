"""Plan a shuffle for all nodes: choose its messages and routes, verify it, and split it into packets.

`planning.cells` defines cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from cdcmr.planning.cells import CellSizes, CellTable
from cdcmr.planning.check import check_plan
from cdcmr.planning.plan import NodePlan, Plan
from cdcmr.planning.planner import make_plan
from cdcmr.planning.routing.links import Bottleneck, Links
from cdcmr.planning.routing.packets import (
    DEFAULT_BUFFER_BYTES,
    DEFAULT_DELAY_BUFFER_BYTES,
    Emulation,
    Packets,
    make_node_plans,
    split_into_packets,
)
from cdcmr.planning.routing.schedule import ScheduleOptions
from cdcmr.planning.schemes import Scheme
from cdcmr.topology.network import Network, make_equidistant_network
from cdcmr.transport import interfaces
from cdcmr.utils.logs import Logger

logger = Logger(__name__)


class ShuffleOptions(NamedTuple):
    """The settings from which `plan_shuffle` plans."""

    names: Sequence[str]  # of the nodes, by rank
    scheme: Scheme | str
    transport: str = "mpi"
    network: Network | None = None
    serial: bool = False
    emulated: Network | None = None  # pace the shuffle as this would. MPI's sends then carry the multicast routes
    buffer_bytes: int | None = None  # the most that a node may have in flight, if its memory is limited
    on_one_host: bool = False


class PlanTemplate(NamedTuple):
    """The latest plan that a scheme made itself. Refits start from it, so that their errors cannot accumulate."""

    plan: Plan
    options: ShuffleOptions


class GlobalPlan(NamedTuple):
    """The verified plan of all nodes, with its packets."""

    plan: Plan
    packets: Packets
    node_count: int
    links: Links | None  # of the network that it was planned for
    links_with_delay: Links | None  # the same, with the measured delay if the network gives none
    template: PlanTemplate | None  # for the next shuffle, if the plan is refittable

    def split_by_node(self) -> Iterator[NodePlan]:
        return make_node_plans(self.plan, self.packets, self.node_count, self.links_with_delay)

    def predict_bottleneck(self) -> Bottleneck | None:
        """Return the busiest link and its seconds, if the network is known. MPI broadcasts by a copy to each node."""
        if not self.links:
            return None
        schedule = self.packets.schedule
        plan = self.plan.with_direct_routes() if schedule.is_broadcast.any() else self.plan
        return (
            self.links.predict_serial_time(plan, schedule.turn) if schedule.is_serial else self.links.predict_time(plan)
        )


def plan_shuffle(
    cells: CellSizes, options: ShuffleOptions, budget: float, template: PlanTemplate | None = None
) -> GlobalPlan:
    """Return a verified plan that delivers each cell to its needers, found within about `budget` seconds.

    `template` is that of the previous shuffle's plan. If it can be refitted to `cells`, the scheme does not run.
    """
    nodes = len(options.names)
    links = Links(options.network, options.transport == "multicast") if options.network else None
    cells = CellTable.from_mapping(cells)
    logger.debug("The scheme plans for %d bytes.", cells.sizes.sum())
    plan = None
    if template and template.options == options:
        from cdcmr.planning.refit import refit_plan

        plan = refit_plan(template.plan, cells, links)
    if not plan:
        plan = make_plan(options.scheme, cells, budget, links)
        template = PlanTemplate(plan, options) if plan.is_refittable else None
    is_broadcast_default = options.transport == "mpi" and plan.has_rounds and not links
    uses_broadcast = options.transport == "mpi-broadcast" or is_broadcast_default
    if uses_broadcast:
        plan = plan.with_broadcast_routes()
    elif options.transport == "multicast" and not links:
        plan = plan.with_multicast_routes()
    check_plan(plan, cells, nodes)

    buffer_bytes = min(options.buffer_bytes or DEFAULT_BUFFER_BYTES, DEFAULT_BUFFER_BYTES)
    delay_buffer_bytes, links_with_delay = options.buffer_bytes or DEFAULT_DELAY_BUFFER_BYTES, links
    if not (links and links.network.delays) and (round_trip := interfaces.read_longest_round_trip()):
        # The network omits this delay. The windows cover it at the known rates, or else use the default budget.
        uniform_network = make_equidistant_network(options.names, round_trip)
        delay_buffer_bytes = delay_buffer_bytes if links else buffer_bytes
        links_with_delay = Links(replace(links.network, delays=uniform_network.delays) if links else uniform_network)
    schedule = ScheduleOptions(uses_broadcast, options.serial)
    sent_plan, emulation = _emulate(plan, options, uses_broadcast)
    packets = split_into_packets(
        sent_plan, nodes, buffer_bytes, emulation, links_with_delay, delay_buffer_bytes, schedule, options.on_one_host
    )
    return GlobalPlan(plan, packets, nodes, links, links_with_delay, template)


def _emulate(plan: Plan, options: ShuffleOptions, uses_broadcast: bool) -> tuple[Plan, Emulation | None]:
    """Return `plan` with the routes that its bytes really take, and the emulation that paces them, if any."""
    if not options.emulated:
        return plan, None
    if not options.network:  # the planner has chosen no routes, so each message crosses the medium once
        paced_plan = plan.with_multicast_routes()
    else:
        paced_plan = plan.with_direct_routes() if uses_broadcast else plan
    sent_plan = plan if uses_broadcast else plan.without_multicast_routes()
    return sent_plan, Emulation(paced_plan, Links(options.emulated, multicast=True))
