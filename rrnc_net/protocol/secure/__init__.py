"""Authentic links, in version 2: handshakes, tags, addresses and keepalives."""
