"""The sieve's spline, chosen from a sample, and one fit on it with its checks and influence."""

from typing import Any

import numpy as np
from lifelines.exceptions import ConvergenceWarning

from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.core.arrays import Array, require_room
from cpkit.exceptions import listing, warn
from cpkit.inputs.intervals import IntervalSample
from cpkit.sieve.likelihood import Likelihood, Rows
from cpkit.sieve.model import Model
from cpkit.sieve.optimise import maximise
from cpkit.sieve.problem import Problem
from cpkit.sieve.spline import Spline, quantile_knots

MAX_COEFFICIENTS = 2_000


def choose_spline(sample: IntervalSample, weights: Array, knots: int | Array | None) -> Spline:
    """The spline over the times of the rows that have weight."""
    counted = weights > 0
    lower, upper, entry = sample.lower[counted], sample.upper[counted], sample.entered[counted]
    origin, failed = entry.min(), np.isfinite(upper)
    bounds = np.r_[lower, upper[failed]]
    counts = np.r_[weights[counted], weights[counted][failed]] if sample.frequencies else np.ones(len(bounds))
    times, place = np.unique(bounds[bounds > origin], return_inverse=True)
    observed = np.union1d(times, entry[entry > origin]) if entry.max() > origin else times

    same = np.ptp(lower[failed]) == np.ptp(upper[failed]) == 0
    if same or len(times) < 2 or lower.max() < upper.min():
        raise ValueError(
            f"Columns {sample.roles.lower_bound_col!r} and {sample.roles.upper_bound_col!r} cannot identify the model: "
            + ("every failure has the same interval" if same else "every subject could have failed at the same moment")
            + ", so nothing shows how incidence grows with time. Use finer intervals, or a logistic regression."
        )
    if isinstance(knots, np.ndarray):
        return _given_spline(observed, origin, knots)
    wanted = int(np.cbrt(counts.sum()) + 1e-9) if knots is None else knots
    interior = quantile_knots(times, np.bincount(place, counts[bounds > origin]), wanted)
    if knots is not None and len(interior) < knots:
        warn(f"Only {len(interior)} of the {knots} knots are used, since the bounds have too few distinct values.")
    return Spline.over(observed, origin, interior)


def _given_spline(times: Array, origin: float, knots: Array) -> Spline:
    if (outside := (knots <= times[0]) | (knots >= times[-1])).any():
        raise ValueError(
            f"knots must lie strictly between the first and last observed times, {times[0]:g} and {times[-1]:g}. "
            f"Leave out {listing(knots[outside])}."
        )
    spline = Spline.over(times, origin, knots)
    if not spline.is_determined_by(times):
        raise ValueError(
            f"The data cannot identify a spline with these knots: too few of the {len(times)} distinct times lie "
            "between them. Give fewer, or knots=None."
        )
    return spline


class SieveFit:
    """The maximum for one set of event shares. Coefficients are on the standardised covariates.

    Parameters
    ----------
    likelihood : Likelihood
    process : CountingProcess
        The shares, with the first stage's influence on them.
    causes, names : list
        The labels of the causes and of the covariates.
    used : ndarray of shape (causes, covariates)
        Which covariates are in each cause's model.

    Attributes
    ----------
    influence : InfluenceFunction
        That of the model's flattened coefficients.
    n_limited : int
        The number of covariate rows at which the limit on the sum holds the fit back.
    """

    def __init__(
        self, likelihood: Likelihood, process: CountingProcess, causes: list[Any], names: list[str], used: Array
    ) -> None:
        problem = Problem(likelihood, process.shares, used)
        optimum = maximise(problem)
        point, size = optimum.point, likelihood.spline.size
        self.model = Model(likelihood.spline, likelihood.rates, point.coefficients)
        self.value, self.n_parameters, self.n_limited = point.value, len(point.parameters), len(optimum.step.rows)

        inverse, level = optimum.inverse_information()
        to_coefficients = problem.to_coefficients
        in_weights, in_shares = point.objective.scores()
        scores = [process.influence(in_weights[j], {j: in_shares[j]}) for j in range(len(causes))]
        self.influence = InfluenceFunction.concatenate(scores).chain(to_coefficients @ inverse @ to_coefficients.T)

        level, step = ((to_coefficients @ v).reshape(likelihood.shape)[:, size:] for v in (level, optimum.step.change))
        diverging = _too_strong(self.model, likelihood.sample) | (optimum.converged & (np.abs(step) > 1e-2))
        for cause, its_diverging, its_level in zip(causes, diverging, level > 0):
            if its_diverging.any():
                warn(
                    f"For cause {cause!r}, the coefficient of {listing(np.array(names)[its_diverging])} does not "
                    "converge, so its estimate and standard error mean nothing. The cause may never, or always, occur "
                    "at some of its values: merge levels, or leave the term out with formula={cause: ...}.",
                    ConvergenceWarning,
                )
            elif its_level.any() and not diverging.any():
                raise ValueError(
                    f"For cause {cause!r}, the data cannot identify the term {listing(np.array(names)[its_level])}: "
                    "among the rows that are used, it is constant, collinear or confounded with time. Leave it out."
                )
        if not optimum.converged and not diverging.any():
            worst = np.abs(to_coefficients @ optimum.step.change).argmax()
            warn(
                f"The fit did not converge in {optimum.iterations} steps, so its results are unreliable. The "
                f"{(['baseline'] * size + names)[worst % likelihood.shape[1]]} term of cause "
                f"{causes[worst // likelihood.shape[1]]!r} was still moving. Try fewer knots or fewer covariates.",
                ConvergenceWarning,
            )
        self.unbounded = [cause for cause, chosen in zip(causes, point.unbounded()) if chosen]


def require_room_for(n_rows: int, n_coefficients: int) -> None:
    remedy = "Use fewer knots, covariates or causes."
    if n_coefficients > MAX_COEFFICIENTS:
        raise ValueError(
            f"The model is too large: {n_coefficients:,} coefficients, of {MAX_COEFFICIENTS:,} allowed. {remedy}"
        )
    require_room(n_rows, 3 * n_coefficients, "The influence function", remedy)


def _too_strong(model: Model, rows: Rows) -> Array:
    """The main effects of a cause whose predictor is so spread that only the spline's limits have stopped it."""
    spread = np.sqrt(np.average((rows.covariates @ model.effects.T) ** 2, axis=0, weights=rows.weights))
    sizes = np.abs(model.effects)
    return (spread > 5 * np.maximum(model.rates, 1))[:, None] & (
        3 * sizes > sizes.max(axis=1, initial=0, keepdims=True)
    )
