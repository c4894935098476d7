"""The table level, whose hooks take and return Arrow tables.

Replicas must give equal bytes, but libraries leave the order of rows unspecified, and Arrow the layout of values. So
if a run `needs_equal_bytes`, each table that a hook returns gets a row order (`hashing`) and a layout
(`cdcmr.io.arrow.casts`) that depend only on its values.
"""
