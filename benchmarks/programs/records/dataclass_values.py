"""Each user's action with the largest amount: a dataclass as the value."""

from dataclasses import dataclass


@dataclass
class Event:
    action: str
    day: str
    amount: int


def mapper(line):
    user, action, day, amount = line.split("\t")
    yield user, Event(action, day, int(amount))


def reducer(user, events):
    yield user, max(events, key=lambda event: event.amount).action
