"""One hop: sending, reporting and repairing."""
