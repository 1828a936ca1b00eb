"""Cumulative incidence compared among groups, crude or adjusted."""
