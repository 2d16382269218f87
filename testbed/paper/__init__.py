"""Regenerates the figures and Table II of Tanahashi and Ochiai, and checks their claims."""
