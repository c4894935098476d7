"""Each user's latest event: a dict as the value."""


def mapper(line):
    user, action, day, amount = line.split("\t")
    yield user, {"action": action, "day": day, "amount": int(amount)}


def reducer(user, events):
    yield user, max(events, key=lambda event: event["day"])
