"""The Python API. Import its names from `rrnc_net`; the modules here are not public."""
