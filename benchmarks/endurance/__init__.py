"""Floods, many files, a long stream and a trickle, on loopback."""
