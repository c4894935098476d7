"""Swap each key with its value. The job only maps, so that reading and writing show."""


def mapper(pair):
    yield int(pair[1]), pair[0]
