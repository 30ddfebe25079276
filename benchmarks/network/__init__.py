"""Goodput against the cut-set bound, with real daemons in network namespaces."""
