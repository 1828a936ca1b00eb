"""Slow, plain weighted estimators that share no code with the library. They accept complex weights."""
