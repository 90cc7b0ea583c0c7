"""Answers the coordinator (geolayer/cluster/control.py)."""
