"""The failures that a user can expect. Each message names the cause and, if it can, the fix."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rrnc_net.api.source import Receipt


class RrncError(Exception):
    """Base of every expected failure."""


class ConfigError(RrncError):
    """A wrong network file, key, address or argument. The command exits with 2."""


class TransferError(RrncError):
    """A transfer was not delivered. The command exits with 1."""


class UndeliveredError(TransferError):
    """Some sinks did not get a transfer. `failures` has the reason for each; the others got it.

    After `send_path`, `receipt` says what became of each file.
    """

    def __init__(self, failures: Mapping[str, str], receipt: "Receipt | None" = None) -> None:
        super().__init__(failures)
        self.failures, self.receipt = failures, receipt

    def __str__(self) -> str:
        return "; ".join(f"not delivered to {sink}: {why}" for sink, why in self.failures.items())
