"""The planner: arrays in, placement out, no I/O. docs/placement.md describes the strategies.

Build a `problem.Problem`, pass it to `planning.plan` with `settings.Settings`, and judge the result on
other requests with `scoring.score`. Only `planning` and the strategies import scipy.
"""
