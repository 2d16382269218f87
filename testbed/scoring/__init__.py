"""Error counts, their intervals and signal quality. Only this package knows the payload."""
