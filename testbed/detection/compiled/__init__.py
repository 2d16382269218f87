"""The detectors for two streams in single precision, compiled. The plain NumPy ones are their reference.

A batch passes in tiles through three stages: `reduce` turns (y, H, N0) into a few numbers per vector, a
detector turns those into X-hat, and `finish` slices or stores it. `tile` defines those numbers.
"""
