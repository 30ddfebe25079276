"""The interface or local address that a link is tied to."""

import errno
import os
import socket
from typing import NamedTuple

from rrnc_net.daemon.udp import quirks
from rrnc_net.daemon.udp.hosts import ANY_IPV4, Host, literal
from rrnc_net.errors import ConfigError
from rrnc_net.network.wording import listed, printable, quoted


class Uplink(NamedTuple):
    text: str
    address: Host | None  # if the text is one

    @classmethod
    def parse(cls, text: str) -> "Uplink":
        """An interface may be down, but must exist."""
        uplink = cls(text, literal(text.removeprefix("[").removesuffix("]")))
        if uplink.address:
            if uplink.address.is_unspecified or not quirks.is_local(uplink.address):
                raise ConfigError(f"{quoted(text)} is not an address of this host")
            return uplink
        names = [name for _, name in socket.if_nameindex()]
        if text not in names:
            known = printable(listed(names))
            raise ConfigError(f"this host has no interface {quoted(text)} (it has {known})")
        try:
            if not quirks.LINUX:
                raise OSError(errno.ENOTSUP, "only Linux can")
            with quirks.new_socket(ANY_IPV4) as probe:
                quirks.tie_to_device(probe, text)
        except OSError as error:
            raise ConfigError(
                f"cannot tie a socket to {quoted(text)}: {error.strerror}; give its address instead"
            ) from None
        return uplink

    @property
    def device(self) -> str | None:
        return None if self.address else self.text

    def incarnation(self) -> int:
        """Changes when the interface is made anew, as when a modem is plugged in again."""
        try:
            return socket.if_nametoindex(self.device) if self.device else 0
        except OSError:
            return -1

    def source_for(self, remote: Host, port: int) -> Host:
        """Raises OSError while the uplink cannot reach that host."""
        local = self.address or quirks.routed_source(remote, port, self.device)
        if local.version != remote.version or local.is_unspecified:
            raise OSError(errno.EADDRNOTAVAIL, os.strerror(errno.EADDRNOTAVAIL))
        return local
