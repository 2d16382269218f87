"""The window. Radio and signal processing run in a process of their own: see `worker`."""
