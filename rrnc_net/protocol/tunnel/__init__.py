"""Many connections in one pair of flows."""
