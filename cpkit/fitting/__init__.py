"""The fitters' base classes, and the record of a fit."""

from cpkit.fitting.estimating import EstimatingFitter
from cpkit.fitting.reading import read_process

__all__ = ["EstimatingFitter", "read_process"]
