"""The formats of datagrams and control messages. docs/protocol.md is the specification."""

from rrnc_net.protocol.wire.datagrams import *  # noqa: F403
