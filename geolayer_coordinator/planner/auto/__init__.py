"""The default strategy: forecast the requests to come, then minimise their cost and priced latency.

`forecast` turns the log into `demand`, and `objective` prices it. `response` finds one DC's best copies
given all the others', by a minimum cut (`closure`), and `descent` repeats that over the DCs. `search` runs
it from several `starts`, and moves prices until the caps and the bound on latency hold.
"""
