"""The main job end to end, and the simulated users that it shares with the benchmarks."""
