"""Runs the start of a plan on plain lists while its rows are few, since numpy costs more than they do.

It knows only the commonest steps, expressions and values. At anything else, and at any fault, it declines,
and the rows so far go to that step's batch operator, which decides. Both give the same rows in the same
order, and take the same rounds.
"""
