"""The baseline for the sieve's speed: the same objective under SciPy's SLSQP, with autograd's gradients.

It covers Park's design (interval, left and right censoring) and gives estimates only, no standard errors.
"""

import autograd.numpy as anp
import numpy as np
import pandas as pd
from autograd import elementwise_grad, value_and_grad
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.spatial import ConvexHull
from scipy.special import expit

# The same limits as cpkit's, without which negative shares can leave the objective unbounded.
from cpkit.constants import SPLINE_LOWEST_START, SPLINE_SMALLEST_INCREMENT


def aipw_shares(df: pd.DataFrame, first_stage: list[str]) -> np.ndarray:
    """Each row's share in causes 1 and 2, from logistic models that are linear in `first_stage`."""
    shares = (df.event.to_numpy(float)[:, None] == [1, 2]).astype(float)
    failed = (df.event != 0).to_numpy()
    known = df.event[failed].notna().to_numpy()
    if known.all():
        return shares
    x = np.column_stack([np.ones(failed.sum()), df.loc[failed, first_stage]])
    weight = (known / expit(x @ _logistic(x, known)))[:, None]
    first = expit(x @ _logistic(x[known], shares[failed][known, 0]))
    shares[failed] = weight * shares[failed] + (1 - weight) * np.column_stack([first, 1 - first])
    return shares


def fit_slsqp(
    df: pd.DataFrame,
    covariates: list[str],
    shares: np.ndarray,
    knots: np.ndarray,
    odds_rate: float,
    *,
    hull: bool = False,
) -> tuple[np.ndarray, float]:
    """The coefficients (causes by covariates) and the log-likelihood, for a frame like `simulate_park`'s.

    The bases are built once, the covariates standardised, and monotonicity is a bound. The sum of the
    incidences is limited at every distinct covariate row, as in cpkit. With `hull` it is limited at the
    corners of their convex hull alone: much quicker, and the same problem for two causes with
    proportional odds, but not in general.
    """
    lower, upper, z = df.lower.to_numpy(), df.upper.to_numpy(), df[covariates].to_numpy(float)
    scale = z.std(axis=0)
    z = (z - z.mean(axis=0)) / scale
    failed = np.isfinite(upper)
    times = np.r_[lower[lower > 0], upper[failed]]
    grid = np.r_[[times.min()] * 4, knots, [times.max()] * 4]
    size, causes = len(grid) - 4, shares.shape[1]

    def design(t, rows):
        basis = BSpline.design_matrix(np.clip(t, grid[0], grid[-1]), grid, 3).toarray()
        return np.hstack([basis @ np.tri(size), z[rows]])

    def link(eta):
        if odds_rate == 0:
            return 1 - anp.exp(-anp.exp(eta))
        return 1 - (1 + odds_rate * anp.exp(eta)) ** (-1 / odds_rate)

    def incidence(x, theta):
        return link(anp.dot(x, anp.reshape(theta, (causes, -1)).T))

    at_upper, at_lower = design(upper[failed], failed), design(lower[failed], failed)
    at_censoring = design(lower[~failed], ~failed)[lower[~failed] > 0]
    started, shares = lower[failed, None] > 0, shares[failed]
    limited = ConvexHull(z).vertices if hull else np.unique(z, axis=0, return_index=True)[1]
    at_end = design(np.full(len(limited), grid[-1]), limited)

    def loss(theta):
        inside = incidence(at_upper, theta) - started * incidence(at_lower, theta)
        alive = 1 - anp.sum(incidence(at_censoring, theta), axis=1)
        # SLSQP tries points outside the constraints, where the logarithms would not exist.
        total = anp.sum(shares * anp.log(anp.maximum(inside, 1e-300))) + anp.sum(anp.log(anp.maximum(alive, 1e-300)))
        return -total / len(df)

    def room_jacobian(theta):
        slopes = elementwise_grad(link)(at_end @ theta.reshape(causes, -1).T)
        return -(slopes[:, :, None] * at_end[:, None]).reshape(len(limited), -1)

    start = np.r_[-4.0, np.full(size - 1, (3.5 - np.log(causes)) / size), np.zeros(z.shape[1])]
    bounds = (
        [(SPLINE_LOWEST_START, None)] + [(SPLINE_SMALLEST_INCREMENT, None)] * (size - 1) + [(None, None)] * z.shape[1]
    )
    result = minimize(
        value_and_grad(loss),
        np.tile(start, causes),
        jac=True,
        method="SLSQP",
        bounds=bounds * causes,
        constraints={
            "type": "ineq",
            "fun": lambda t: 1 - incidence(at_end, t).sum(axis=1),
            "jac": room_jacobian,
        },
        options={"maxiter": 5000, "ftol": 1e-10},
    )
    if not result.success:
        raise RuntimeError(f"SLSQP did not converge: {result.message}")
    return result.x.reshape(causes, -1)[:, size:] / scale, -result.fun * len(df)


def _logistic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    coefficients = np.zeros(x.shape[1])
    for _ in range(10):
        p = expit(x @ coefficients)
        coefficients += np.linalg.solve(x.T * (p * (1 - p)) @ x, x.T @ (y - p))
    return coefficients
