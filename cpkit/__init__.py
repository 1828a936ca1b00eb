"""Competing-risks survival analysis when some causes of failure are unknown."""
