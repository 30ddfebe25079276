"""Steering on generated networks, in the simulator."""
