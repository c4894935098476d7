"""Shuffle planning: from cell sizes to a verified, routed `Plan`. It uses no MPI and reads no job data.

- `cells`, `codes`, `plan`, `linear_systems`: the data model, which every rank imports. `cells` defines the
  terms that all modules use: cell, holders, needers, cluster and round.
- `planner`, `refit`, `check`: the entry points that make a plan, fit it to other sizes, and verify it.
- `schemes`: the built-in schemes. They share `rounds`, `allocation`, `plan_builder`, `data_exchange`, `layers` and
  `solver`.
- `scheme_api`, `user_scheme`: the API for user-defined schemes, and the code that runs them.
- `routing`: routes, turns and packets.
- `reducers`: the assignment of reduce functions to nodes.
- `bounds`, `analysis`, `explain`, `sweep`: lower bounds, and the predictions of `cdcmr plan` and `cdcmr sweep`.
"""
