"""Move files and streams over relays that nobody has to trust."""

__version__ = "0.1.0"
