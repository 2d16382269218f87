"""Where snapshots come from: a radio, our own recordings, or other tools' captures."""
