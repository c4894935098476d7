"""Shuffle in waves during Map. With r replicas, a job then takes the longer of its Map and its shuffle, not the sum.

`config` decides how many waves a run has, `schedule` assigns values to waves, and `policy` runs them.
"""
