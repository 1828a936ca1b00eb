"""Nonparametric cumulative incidence when some causes are unknown."""

from cpkit.fitters.aalen_johansen.fitter import ImputedAalenJohansenFitter

__all__ = ["ImputedAalenJohansenFitter"]
