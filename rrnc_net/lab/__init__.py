"""Attacks, the simulator, the test network and the reference that follows the paper."""
