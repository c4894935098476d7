"""Count each user's sessions in a CSV file of clicks, with the columns `user` and `time`, by a secondary sort.

The reducer sees a user's clicks in the order of their times, and never needs all of them in memory.

cdcmr run examples/sessions.py --input clicks.csv --output sessions
"""

from datetime import datetime, timedelta
from itertools import pairwise

FORMAT = "csv"
SESSION_TIMEOUT = timedelta(minutes=30)


def mapper(row):
    time = datetime.fromisoformat(row["time"])
    yield (row["user"], time), time


def grouping_key(key):
    user, _ = key
    return user


def reducer(user, times):
    yield user, 1 + sum(later - earlier > SESSION_TIMEOUT for earlier, later in pairwise(times))
