"""Each user's actions in the order of their dates."""


def mapper(line):
    user, action, day, _ = line.split("\t")
    yield (user, day), action


def grouping_key(key):
    return key[0]


def reducer(user, actions):
    yield user, " ".join(actions)
