"""Propagation and front-end impairments, shared by the simulated radio and the virtual board."""
