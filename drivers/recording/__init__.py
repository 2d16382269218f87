"""Samples in files: recordings written as SigMF, and captures read from SigMF, .npy and raw files."""
