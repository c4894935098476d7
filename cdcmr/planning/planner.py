"""The planning entry point: run a scheme on the cells, and route its messages."""

import time

from cdcmr.planning.cells import CellSizes
from cdcmr.planning.plan import MULTICAST, Plan
from cdcmr.planning.routing.links import Links, get_route_sends, mark_relayed
from cdcmr.planning.routing.router import route_plan
from cdcmr.planning.schemes import Scheme, load_scheme
from cdcmr.utils.arrays import sort_unique
from cdcmr.utils.logs import Logger

logger = Logger(__name__)


def make_plan(scheme: str | Scheme, cells: CellSizes, budget: float, links: Links | None = None) -> Plan:
    """Return a plan that delivers `cells` to their needers, with routes for `links` or else direct ones.

    After `budget` seconds, planning falls back to greedy algorithms.
    """
    start_time = time.monotonic()
    links = links if cells else None  # otherwise there is nothing to route
    plan = (load_scheme(scheme) if isinstance(scheme, str) else scheme).plan(cells, budget, links)
    if links:
        plan = route_plan(plan, links, start_time + budget)
    if logger.is_enabled:
        logger.debug("Planning %d messages took %.3f s.", len(plan.messages.code), time.monotonic() - start_time)
        _log_routes(plan, links)
    return plan


def _log_routes(plan: Plan, links: Links | None) -> None:
    """Log the bytes on each type of route. A message counts once, regardless of its number of receivers."""
    sends, via, sizes = get_route_sends(plan)
    is_relayed = mark_relayed(sends, via)
    route_bytes = [sizes[is_type].sum() for is_type in (via == sends.sender, is_relayed, via == MULTICAST)]
    logger.debug("The plan sends %d bytes directly, %d through relays and %d by multicast.", *route_bytes)
    for relay in sort_unique(via[is_relayed]).tolist():
        routes, name = is_relayed & (via == relay), links.network.names[relay] if links else f"rank {relay}"
        sender_count = len(sort_unique(sends.sender[routes]))
        logger.debug("%s relays %d bytes from %d of the other nodes.", name, sizes[routes].sum(), sender_count)
