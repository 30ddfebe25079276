"""Benchmarks. Run them from the checkout: python -m benchmarks.network, and so on."""
