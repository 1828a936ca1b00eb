"""Nonparametric cumulative incidence."""
