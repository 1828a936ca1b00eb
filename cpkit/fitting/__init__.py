"""The fitters' base classes, the path from a frame to a process, and what a fit keeps."""

from cpkit.fitting.estimating import EstimatingFitter
from cpkit.fitting.reading import read_process

__all__ = ["EstimatingFitter", "read_process"]
