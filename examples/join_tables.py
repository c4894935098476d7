"""The join of join.py, written for whole tables: each order, with its customer's city.

cdcmr run examples/join_tables.py --input examples/customers.csv examples/orders.csv --output joined
"""

from cdcmr import context

FORMAT = "csv"
COLUMNS = {"customer": "string", "city": "string", "order": "int64", "item": "string"}
KEY = ["customer"]


def map_table(table):
    return {"customers" if "city" in table.column_names else "orders": table}


def reduce_table(tables):
    orders, customers = tables["orders"], tables["customers"]
    context.count("orders without a customer", len(orders.join(customers, "customer", join_type="left anti")))
    return orders.join(customers, "customer", join_type="inner")
