"""Estimates over time, with their intervals, bands, contrasts and tests."""
