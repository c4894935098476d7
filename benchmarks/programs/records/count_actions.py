"""Count the events of each action. The mapper is light, so that reading the input shows."""


def mapper(line):
    yield line.split("\t")[1], 1


def reducer(action, ones):
    yield action, sum(ones)
