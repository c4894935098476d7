"""The cleanup that the driver registers with its agents, and its criterion for success. The agents are fakes."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from cdcmr.launcher.cleanup import CleanupSpec
from cdcmr.launcher.driver import Driver
from cdcmr.launcher.state import LaunchState
from cdcmr.runtime.protocol import Succeeded


def test_skipped_host_cannot_roll_back_next_attempt():
    driver, commands = Driver.create_local(2), {"active": [], "skipped": []}
    driver.hosts = list(commands)
    driver._remote_agents = {host: SimpleNamespace(handle_command=sent.append) for host, sent in commands.items()}
    for run_ids, skipped_nodes in ((["first"], ()), (["first", "second"], [1])):
        driver._register_cleanup(CleanupSpec(".", [], run_ids, None, False, [0, 1]), skipped_nodes)
    assert commands["active"][-1].cleanup.run_ids == ["first", "second"]
    *earlier_ids, last_id = commands["skipped"][-1].cleanup.run_ids
    assert "first" in earlier_ids and "second" not in earlier_ids and last_id not in ("first", "second")


@pytest.mark.parametrize("failing_step", ["kill", "local", "alpha", "beta"])
def test_close_closes_every_agent_even_if_a_step_raises(failing_step):
    steps = {name: Mock() for name in ("kill", "local", "alpha", "beta")}
    steps[failing_step].side_effect = OSError(failing_step)
    driver = Driver.create_local(2)
    driver._kill_launch, driver._local_agent = steps["kill"], SimpleNamespace(close=steps["local"])
    driver._remote_agents = {host: SimpleNamespace(close=steps[host]) for host in ("alpha", "beta")}
    with pytest.raises(OSError, match=failing_step):
        driver.close()
    assert [step.call_count for step in steps.values()] == [1, 1, 1, 1]
    assert not driver._remote_agents


def test_run_has_not_succeeded_while_lost_host_may_roll_back():
    driver = Driver.create_local(2)
    driver.hosts[1], driver._state = "remote", LaunchState([0, 1])
    driver._remote_agents["remote"] = agent = SimpleNamespace(failure=None)
    driver._state.record_event(0, Succeeded(b""))
    assert driver.has_succeeded
    agent.failure = "is unreachable"
    assert not driver.has_succeeded
    driver._state.record_event(1, Succeeded(b""))
    assert driver.has_succeeded
