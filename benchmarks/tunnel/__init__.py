"""`rrnc tunnel` beside kcptun, and beside TCP that is ended at each hop."""
