"""Frames, synchronisation and channel estimation: from symbols to samples, and from samples to (y, H, N0)."""
