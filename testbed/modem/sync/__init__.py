"""Synchronisation: from samples to the numbers, timing and carrier offset of their frames."""
