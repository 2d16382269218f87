"""The `mimo-testbed` command. Commands import what they need when they run, so `--help` is instant."""

from testbed.cli.app import main

__all__ = ["main"]
