"""Odds-rate models for interval-censored cumulative incidences, fitted on a B-spline sieve."""
