"""UDP for the daemons: a port with a queue for each neighbour, and the side socket."""

from rrnc_net.daemon.udp.drops import Drop
from rrnc_net.daemon.udp.port import Port
from rrnc_net.daemon.udp.side import SideSocket

__all__ = ["Drop", "Port", "SideSocket"]
