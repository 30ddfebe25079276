"""The asyncio shell around the state machines: sockets, files and metrics."""
