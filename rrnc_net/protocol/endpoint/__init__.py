"""What the source and the sink share."""
