"""Detectors that work on many vectors at once, one in each lane of the processor's registers.

They are written as formulas on `lanes.Lanes`, which `engine` turns into one loop from (y, H, N0) to the
output. The linear ones take one to four streams, and the others two. The plain NumPy ones are their
reference.
"""
