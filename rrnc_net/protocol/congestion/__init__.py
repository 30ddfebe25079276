"""How fast one link may send."""
