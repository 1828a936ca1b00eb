"""The fitters, on lifelines' base classes."""
