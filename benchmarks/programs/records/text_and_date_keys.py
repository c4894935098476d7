"""The total of each action on each day: a tuple with a date as the key."""

from datetime import date


def mapper(line):
    _, action, day, amount = line.split("\t")
    yield (action, date.fromisoformat(day)), int(amount)


def reducer(key, amounts):
    yield key, sum(amounts)
