"""Proportional subdistribution hazards."""
