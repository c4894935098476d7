"""Each user's largest amount in dollars: many integer keys, with floats as values."""


def mapper(line):
    user, _, _, cents = line.split("\t")
    yield int(user), int(cents) / 100


def reducer(user, amounts):
    yield user, max(amounts)
