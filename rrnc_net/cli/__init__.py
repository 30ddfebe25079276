"""The `rrnc` command."""
