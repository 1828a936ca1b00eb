"""The least that a Cox fit with robust standard errors can do: no checks, no ties, no weights and no curves."""

import numpy as np
import pandas as pd


def bare_cox(df: pd.DataFrame, causes: tuple[int, ...] = (1, 2)) -> np.ndarray:
    """The coefficients of every cause, and then their robust standard errors."""
    order = np.argsort(-df["time"].to_numpy())  # the latest first, so that a running sum covers a risk set
    x = df.filter(regex="^x").to_numpy().T.take(order, axis=1)
    events = df["event"].to_numpy()[order]
    return np.hstack([_fit(x, events == cause) for cause in causes])


def _fit(x: np.ndarray, failed: np.ndarray) -> np.ndarray:
    coefficients = np.zeros(len(x))
    while True:
        risks = np.exp(coefficients @ x)
        at_risk = risks.cumsum()
        means = (x * risks).cumsum(axis=1) / at_risk
        jumps = failed / at_risk
        expected = risks * jumps[::-1].cumsum()[::-1]
        at_failures = means[:, failed]
        information = (x * expected) @ x.T - at_failures @ at_failures.T
        step = np.linalg.solve(information, x @ (failed - expected))
        if np.abs(step).max() < 1e-8:
            break
        coefficients += step
    residuals = (x - means) * failed - x * expected + risks * (means * jumps)[:, ::-1].cumsum(axis=1)[:, ::-1]
    influence = np.linalg.solve(information, np.eye(len(x))) @ residuals
    return np.array([coefficients, np.sqrt((influence**2).sum(axis=1))])
