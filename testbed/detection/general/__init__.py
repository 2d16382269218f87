"""The detectors for one to four streams in double precision, compiled.

The plain NumPy detectors are their reference.

A stage takes y (vectors, n_rx), h (blocks, n_rx, n_tx), n0 (vectors), the block of each vector and the
output, which holds any prior at first. It returns the number of vectors that it finished within its work
budget. It writes NaN for a vector that it cannot detect accurately, and the plain detector then handles that
vector.
"""
