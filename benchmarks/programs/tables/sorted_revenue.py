"""Each customer's revenue, with the largest first in each part."""

COLUMNS = {"customer": "int64", "amount": "int64"}
KEY = ["customer"]
SORT_BY = [("revenue", "descending")]


def map_table(table):
    return table


def reduce_table(table):
    return table.group_by("customer").aggregate([("amount", "sum")]).rename_columns({"amount_sum": "revenue"})
