"""The key schedule, sealed messages and encrypted generations."""
