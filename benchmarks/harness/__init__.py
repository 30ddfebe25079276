"""What the three benchmarks share: processes, daemons, data, options and the report."""
