"""The sink's state machine."""

from rrnc_net.protocol.sink.machine import Sink

__all__ = ["Sink"]
