"""Constellations and detectors for y = Hx + w. Equation numbers are those of Tanahashi and Ochiai."""
