"""Results for people: figures, the palette, CSV and number formats."""
