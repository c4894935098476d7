"""Add up the amounts of each group. `--param key=shop,day` names the columns of the key."""

from cdcmr import context

TYPES = {"shop": "string", "item": "string", "customer": "int64", "day": "date32", "amount": "int64"}
KEY = context.params["key"].split(",")
COLUMNS = {name: TYPES[name] for name in [*KEY, "amount"]}


def map_table(table):
    return table.group_by(KEY).aggregate([("amount", "sum")]).rename_columns({"amount_sum": "amount"})


reduce_table = map_table
