"""The receiver for disturbed links: interference, spurs, movement and lost samples."""
