"""The fitters' base classes, the path from a frame to a process, and what a fit keeps."""

from cpkit.fitting.estimating import EstimatingFitter
from cpkit.fitting.linked import export_linked
from cpkit.fitting.reading import read_process
from cpkit.fitting.risk_model import RiskModel

__all__ = ["EstimatingFitter", "RiskModel", "export_linked", "read_process"]
