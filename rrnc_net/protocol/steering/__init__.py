"""Steering, in version 2: the source finds the liars and the rates, and signs plans."""
