"""Add up the amounts of each shop in a table."""

ORDERED = False


def mapper(row):
    yield row["shop"], int(row["amount"])


def reducer(shop, amounts):
    yield shop, sum(amounts)


combiner = reducer
