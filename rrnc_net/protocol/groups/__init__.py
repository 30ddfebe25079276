"""How a node admits, holds and passes on the packets of one group."""
