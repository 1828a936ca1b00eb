"""Cause-specific proportional hazards."""
