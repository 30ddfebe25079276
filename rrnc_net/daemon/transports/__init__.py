"""How a machine meets its sockets, in each version of the wire."""
