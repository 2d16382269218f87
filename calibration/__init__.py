"""Measures a Radio, and corrects its samples."""
