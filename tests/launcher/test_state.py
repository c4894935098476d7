"""`LaunchState` under every order of the supervisors' events."""

from itertools import permutations

import pytest

from cdcmr import JobError
from cdcmr.launcher.state import LaunchState
from cdcmr.runtime.protocol import Event, Failed, RankEnded, RanksLostError, Succeeded

CLOSED, TIMED_OUT = Event.DISCONNECTED, Event.TIMED_OUT


def build_state(events):
    state = LaunchState([0, 1, 2])
    for rank, event in events:
        state.record_event(rank, event)
    return state


def create_death(rank, timestamp, was_killed=False):
    return rank, RankEnded(RanksLostError("", {rank: "has died"}), was_killed, timestamp)


def create_heartbeat_loss(rank, lost_rank):
    return rank, Failed(RanksLostError("", {lost_rank: "sends no heartbeats"}), is_fatal=True)


LOSS_CASES = {
    "one rank killed": ([create_death(2, 2, was_killed=True), create_death(0, 1)], [2]),
    "two ranks killed": (
        [create_death(1, 1, was_killed=True), create_death(2, 2, was_killed=True), create_death(0, 3)],
        [1, 2],
    ),
    "one rank crashed": ([create_death(1, 1), create_death(0, 2), (2, CLOSED)], [1]),
    "one supervisor killed": ([(1, CLOSED), (0, Failed(JobError("interrupted")))], [1]),
    "two supervisors lost": ([(1, TIMED_OUT), (2, CLOSED)], [1, 2]),
    "one node unreachable": (
        [create_heartbeat_loss(0, lost_rank=2), create_heartbeat_loss(1, lost_rank=2), (0, RankEnded(None, True, 1))],
        [2],
    ),
}


@pytest.mark.parametrize("events, expected_nodes", LOSS_CASES.values(), ids=LOSS_CASES)
def test_lost_nodes_do_not_depend_on_event_order(events, expected_nodes):
    for permutation in permutations(events):
        assert list(build_state(permutation).lost_nodes) == expected_nodes


def test_nodes_killed_by_mpiexec_are_not_reported():
    with_signals = [(0, Event.SIGNALLED), (0, CLOSED), (2, Event.SIGNALLED), (2, CLOSED), (1, CLOSED)]
    assert list(build_state(with_signals).lost_nodes) == [1]
    assert list(build_state([(1, CLOSED), (0, CLOSED), (2, CLOSED)]).lost_nodes) == [1]


def test_success_requires_succeeded_event():
    idle = [(rank, Event.IDLE) for rank in range(3)]
    assert build_state(idle).are_all_idle and not build_state(idle).has_succeeded
    assert build_state([(1, Succeeded(b"report")), create_death(0, 1)]).has_succeeded
    assert build_state([(0, Succeeded(b"report")), (0, Failed(JobError("timed out"), is_fatal=True))]).has_succeeded
    assert not build_state([(1, Succeeded(b"report")), (0, Failed(JobError("cannot rename"))), *idle]).has_succeeded
