"""The network file, its cuts and its quotas."""
