"""The generalised odds-rate link, F = 1 - (1 + rate * exp(eta)) ** (-1 / rate)."""

import numpy as np
from scipy.special import exprel


def log1p_over(x: np.ndarray, rate: float | np.ndarray) -> np.ndarray:
    """log(1 + rate * x) / rate, and its limit x at a rate of 0."""
    # At this rate the two agree to rounding error.
    rate = np.maximum(rate, 1e-100)
    return np.log1p(rate * x) / rate


def odds_of(eta: np.ndarray) -> np.ndarray:
    """exp(eta), stopped where failure has long been certain and its square is still a number."""
    return np.exp(np.minimum(eta, 300.0))


def hazard(eta: np.ndarray, rate: float | np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """H = -log(1 - F), the cumulative subdistribution hazard, and its first two derivatives in eta."""
    odds = odds_of(eta)
    damping = 1 / (1 + rate * odds)
    slope = odds * damping
    return log1p_over(odds, rate), slope, slope * damping


def linear_predictor(incidence: np.ndarray, rate: float) -> np.ndarray:
    """The eta at which F equals `incidence`."""
    cumulative = -np.log1p(-incidence)
    return np.log(cumulative * exprel(rate * cumulative))
