"""The link loop, its sources, its results and their findings."""
