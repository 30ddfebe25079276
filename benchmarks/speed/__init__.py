"""Speed, start-up and memory on loopback, beside the peers."""
