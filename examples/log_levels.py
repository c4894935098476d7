"""Count the lines of each file by log level, with a combiner and a partitioner.

cdcmr run examples/log_levels.py --input logs --param levels=WARN,ERROR --functions 2 --output levels
"""

import re

from cdcmr import context


def setup():
    global LEVEL
    levels = context.params.get("levels", "INFO,WARN,ERROR").split(",")
    LEVEL = re.compile(rf"\b({'|'.join(map(re.escape, levels))})\b")


def mapper(line):
    if found := LEVEL.search(line):
        yield (found[1], context.file), 1
    else:
        context.count("skipped lines")


def combiner(key, counts):
    yield key, sum(counts)


def partitioner(key, functions):
    """Errors get the first part, and the other levels the last."""
    return 0 if key[0] == "ERROR" else functions - 1


def reducer(key, counts):
    level, file = key
    yield f"{level} {file}", sum(counts)
