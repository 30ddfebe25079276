"""The failures that a user can expect. Each message names the cause and, if it can, the fix."""


class RrncError(Exception):
    """Base of every expected failure."""


class ConfigError(RrncError):
    """A wrong network file, key, address or argument. The command exits with 2."""


class TransferError(RrncError):
    """A transfer was not delivered. The command exits with 1."""
