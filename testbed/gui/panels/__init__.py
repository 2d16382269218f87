"""What the window draws: plots, tables, controls and the status line."""
