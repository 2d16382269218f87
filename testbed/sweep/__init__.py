"""BER curves: at symbol level, or through a radio."""
