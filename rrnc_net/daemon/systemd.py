"""Tells systemd that a service of `Type=notify` is ready, as sd_notify(3) describes."""

import os
import socket

from rrnc_net.daemon import log


def notify_ready() -> None:
    """Does nothing outside such a service."""
    if not (path := os.environ.get("NOTIFY_SOCKET")):
        return
    address = "\0" + path[1:] if path.startswith("@") else path  # @ marks an abstract socket
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.settimeout(5)  # at boot, systemd's queue may be full for a moment
            sock.sendto(b"READY=1", address)
    except OSError as error:
        log.warning("cannot tell systemd that this node is ready", socket=path, error=str(error))
