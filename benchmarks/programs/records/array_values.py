"""The count, sum and sum of squares of each action's amounts: a small NumPy array as the value."""

import numpy as np


def mapper(line):
    _, action, _, text = line.split("\t")
    amount = float(text)
    yield action, np.array([1, amount, amount * amount])


def reducer(action, moments):
    yield action, np.sum(moments, axis=0).tolist()
