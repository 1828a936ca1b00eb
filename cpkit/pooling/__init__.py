"""Rubin's rules, over fits to data sets whose missing covariates were imputed."""

from cpkit.pooling.curve import PooledCurve
from cpkit.pooling.fit import PooledFit, pool

__all__ = ["PooledCurve", "PooledFit", "pool"]
