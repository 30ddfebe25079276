"""How goodput, the time to settle and the source's CPU time grow with the network."""
