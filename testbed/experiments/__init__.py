"""What users run: the live link, sweeps and the paper's figures, with their settings and statistics."""
