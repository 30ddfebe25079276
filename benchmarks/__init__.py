"""Benchmarks. Run them from the checkout: python -m benchmarks.network, .speed or .endurance."""
