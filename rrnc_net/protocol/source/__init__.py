"""The source's state machine."""

from rrnc_net.protocol.source.machine import Content, Source

__all__ = ["Content", "Source"]
