"""Joins a tunnel's connections to sockets, or to a program's own asyncio protocols."""
