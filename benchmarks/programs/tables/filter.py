"""Keep the rows with a large amount, which are half of all."""

import pyarrow.compute as pc


def map_table(table):
    return table.filter(pc.greater_equal(table["amount"], 5000))
