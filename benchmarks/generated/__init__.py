"""The share of the honest flow on seeded random networks, in the simulator."""
