"""The simulator, the campaign, and the reference that follows the paper."""
