"""The simulator against real daemons in network namespaces."""
