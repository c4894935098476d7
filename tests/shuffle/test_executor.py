"""How the executor waits."""

import pytest
from in_process import SimulatedCluster

from cdcmr.planning.cells import Cell
from cdcmr.planning.planner import make_plan
from cdcmr.transport.waiting import Wait


@pytest.mark.parametrize("is_multicast", [False, True])
def test_the_group_transport_sets_the_wait_only_without_unicast_transfers(is_multicast):
    cells = {Cell(0b001, 0b110): 10**6}
    plan = make_plan("joint", cells, 20)
    cluster = SimulatedCluster(plan.with_multicast_routes() if is_multicast else plan, cells, 3)
    cluster.transports[1][1].get_wait = lambda: Wait(0.02)
    assert (next(cluster.steps[1]) == Wait(0.02)) == is_multicast
