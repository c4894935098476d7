"""A job's hooks and context, and the code that loads them and runs them.

A job is written at one *API level*: its hooks work on records, on Arrow tables, or on blocks of byte buffers.
"""
