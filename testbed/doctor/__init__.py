"""Checks of the installation, the display and a board."""
