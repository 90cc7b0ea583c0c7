"""The default strategy: forecast the requests to come, then minimise their cost and priced latency.

`forecast` turns the log into `demand`. `objective` prices it, and finds one DC's best copies given all the
others' by a minimum cut (`closure`). `search` repeats that over the DCs, from several sets of `hubs`,
and moves prices until caps and bounds hold.
"""
