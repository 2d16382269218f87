"""Arithmetic on many numbers at once, compiled by LLVM. It knows nothing of detectors."""
