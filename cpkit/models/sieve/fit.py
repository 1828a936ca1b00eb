"""One fit of the sieve, with its checks and influence, and the choice of the spline that it uses."""

from dataclasses import replace
from typing import Any

import numpy as np
from lifelines.exceptions import ConvergenceWarning
from scipy.linalg import null_space

from cpkit.constants import (
    BIAS_THAT_MATTERS,
    FLAT_CURVATURE,
    SIEVE_DIVERGING_SPREAD,
    SIEVE_DIVERGING_STEP,
    SIEVE_HIGH_LEVERAGE,
    SIEVE_LOW_SURVIVAL,
    SIEVE_VANISHING_FALL,
)
from cpkit.core import CountingProcess, InfluenceFunction
from cpkit.exceptions import listing, warn
from cpkit.inputs.intervals import IntervalSample
from cpkit.models.sieve.likelihood import Likelihood, Rows
from cpkit.models.sieve.model import Model
from cpkit.models.sieve.optimise import Optimum, maximise
from cpkit.models.sieve.problem import Problem
from cpkit.models.sieve.spline import Spline, quantile_knots
from cpkit.numerics.arrays import Array, require_room
from cpkit.numerics.newton import still_moving

MAX_COEFFICIENTS = 2_000
REFIT_STEPS = 30  # a refit from the maximum needs about ten, but without the limit there may be no maximum to reach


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
    sum_limit : {"observed", "everywhere"}

    Attributes
    ----------
    influence : InfluenceFunction
        That of the model's flattened coefficients.
    diverging : ndarray of shape (causes, covariates)
        The coefficients that have no finite estimate.
    n_limited : int
        The number of covariate rows at which the limit on the sum holds the fit back.
    unbounded : list
        The causes whose objective has no maximum but for the bounds on the spline.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        process: CountingProcess,
        causes: list[Any],
        names: list[str],
        used: Array,
        sum_limit: str,
    ) -> None:
        self._causes = causes
        self._names = names
        self.sum_limit = sum_limit

        # Find the maximum.
        problem = Problem(likelihood, process.shares, sum_limit, used)
        self._problem = problem
        optimum = maximise(problem)
        point = optimum.point
        self._parameters = optimum.point.parameters
        self.model = Model(likelihood.spline, likelihood.rates, point.coefficients)
        self.value = point.value
        self.n_parameters = len(point.parameters)
        self.n_limited = len(optimum.step.rows)
        self.unbounded = [cause for cause, chosen in zip(causes, point.unbounded()) if chosen]

        inverse, level = optimum.inverse_information()
        self.has_converged = self._check_convergence(optimum, level)

        # Find the coefficients that the limit all but fixes.
        # Without the limit, no diagonal element of an inverse is below the reciprocal of the matrix's own.
        ratios = np.abs(np.diag(inverse) * np.diag(point.objective.hessian)[problem.estimated.ravel()])
        self._pinned = self._effects(ratios < 0.1) > 0

        # The influence is that of the scores, times the inverse information.
        in_weights, in_shares = point.objective.scores()
        scores = [process.influence(in_weights[j], {j: in_shares[j]}) for j in range(len(causes))]
        inverse = problem.to_coefficients @ inverse @ problem.to_coefficients.T
        self.influence = InfluenceFunction.concatenate(scores).chain(inverse)
        self._survivors = self._unlikely_survivors(in_weights, inverse)

    def warn_if_limit_matters(self, frequencies: bool) -> None:
        """Warn if the limit on the sum sways the fit: itself, or through a censored row that is all but at it."""
        if not self.has_converged:
            return
        findings = self._effects_of_limit() or self._effects_of_survivor(frequencies)
        if findings:
            remedy = "sum_limit='observed', or " if self.sum_limit == "everywhere" else ""
            warn(
                f"The limit that incidences sum to at most 1 {findings}. So a few rows sway the fit, and its standard "
                f"errors may be too small. The model fits badly where nearly everyone fails: try {remedy}a larger "
                "odds_rate, the logarithm of a skewed covariate, or censoring the follow-up earlier."
            )

    def _effects_of_limit(self) -> str:
        """What the limit does to the coefficients, as part of a warning; empty if it does little."""
        if not self.n_limited:
            return ""
        findings = []
        shifts = self._shifts(self._problem.likelihood, sum_limit=None)
        moved = shifts > BIAS_THAT_MATTERS
        if moved.any():
            findings.append(
                f"moves the coefficient of {self._listing(moved)} by more than half a standard error "
                f"(up to {shifts.max():.2g})"
            )
        if self._pinned.any():
            findings.append(f"all but fixes the coefficient of {self._listing(self._pinned)}")
        return f"binds at {self.n_limited} of the rows. It {', and '.join(findings)}" if findings else ""

    def _effects_of_survivor(self, frequencies: bool) -> str:
        """What one censored row of low survival does to the coefficients, as part of a warning; empty if little.

        Its ``log S`` drops without limit as S nears 0, and the sandwich cannot see how much that holds the fit back.
        """
        likelihood = self._problem.likelihood
        rows, survivals, forms = self._survivors
        weights = likelihood.sample.weights.copy()
        leverages = forms / weights[rows] ** (1 + frequencies)
        if not (leverages > SIEVE_HIGH_LEVERAGE).any():
            return ""

        # Refit without the subject of highest leverage.
        row = rows[leverages.argmax()]
        survival = survivals[leverages.argmax()]
        weights[row] -= 1 if frequencies else weights[row]
        without = Likelihood(replace(likelihood.sample, weights=weights), likelihood.spline, likelihood.rates)
        shifts = self._shifts(without, self.sum_limit)
        moved = shifts > 1
        if not moved.any():
            return ""
        return (
            f"is nearly reached by a row that is censored at {likelihood.sample.lower[row]:g}, with a fitted survival "
            f"of {survival:.2g}. That row alone moves the coefficient of {self._listing(moved)} by more than a "
            f"standard error (up to {shifts.max():.2g})"
        )

    def _shifts(self, likelihood: Likelihood, sum_limit: str | None) -> Array:
        """How many standard errors each covariate's coefficient lies from that of another fit."""
        problem = self._problem
        size = self.model.spline.size
        changed = Problem(likelihood, problem.shares, sum_limit, problem.estimated[:, size:])
        other = maximise(changed, self._parameters, REFIT_STEPS)
        standard_errors = self.influence.standard_errors().reshape(problem.estimated.shape)[:, size:]
        return np.abs(other.point.coefficients[:, size:] - self.model.effects) / np.maximum(standard_errors, 1e-6)

    def _unlikely_survivors(self, scores: Array, inverse: Array) -> tuple[Array, Array, Array]:
        """The censored rows of low survival, that survival, and their scores' quadratic forms in `inverse`."""
        sample = self._problem.likelihood.sample
        rows = np.flatnonzero(np.isinf(sample.upper) & (sample.weights > 0) & (len(self._causes) > 1))
        survivals = 1 - self.model.total(sample.lower[rows], sample.covariates[rows])
        low = survivals < SIEVE_LOW_SURVIVAL
        own = np.hstack(list(scores[:, rows[low]]))
        return rows[low], survivals[low], (own @ inverse * own).sum(axis=1)

    def _check_convergence(self, optimum: Optimum, level: Array) -> bool:
        """Whether the coefficients converged; if not, say why. It also sets `diverging`, and may move those."""
        # A diverging coefficient still takes long steps for no gain, unless the spline's bounds stop it.
        moving = optimum.converged & still_moving(
            self._effects(optimum.step.change), least=SIEVE_DIVERGING_STEP, part=0.0
        )
        level_effects = self._effects(level) > 0
        diverging = (moving & ~level_effects) | _too_strong(self.model, self._problem.likelihood.sample)
        self.diverging = diverging | level_effects
        for cause in np.flatnonzero(level_effects.any(axis=1)).tolist():
            if self._lower_unseen_levels(cause, level_effects[cause]):
                diverging[cause] |= level_effects[cause]

        if diverging.any():
            warn(
                f"The coefficient of {self._listing(self.diverging)} does not converge, so it is not estimable, and "
                "has no interval or p-value. The cause may never, or always, occur at some of its values: merge "
                "levels, or leave the term out for this cause with formula={cause: ...}.",
                ConvergenceWarning,
            )
        elif level_effects.any():
            raise ValueError(
                f"The data cannot identify the effect of {self._listing(level_effects)}: among the rows that are "
                "used, it is constant, collinear or confounded with time. Leave it out."
            )
        elif not optimum.converged:
            place = np.flatnonzero(self._problem.estimated)[np.abs(optimum.step.change).argmax()]
            cause, term = divmod(place, self._problem.estimated.shape[1])
            term_names = ["baseline"] * self.model.spline.size + self._names
            warn(
                f"The fit did not converge in {optimum.iterations} steps, so its results are unreliable. The "
                f"{term_names[term]!r} term of cause {self._causes[cause]!r} was still moving. "
                "Try fewer knots or fewer covariates.",
                ConvergenceWarning,
            )
        return optimum.converged and not diverging.any()

    def _lower_unseen_levels(self, cause: int, chosen: Array) -> bool:
        """Take a cause's incidence to zero in any level that says nothing of it, and say whether there is one.

        Where all fail of other causes, the likelihood does not depend on this one's incidence, so the search stops at
        an arbitrary value. Zero fits as well, and is what the other models give. Only the `chosen` coefficients move.
        """
        likelihood = self._problem.likelihood
        counted = likelihood.sample.weights > 0
        informs = self._problem.shares[:, cause] != 0
        informs[likelihood.survivors] = True

        # Find the rows whose eta can move while that of every row that informs the cause stays as it is.
        design = np.column_stack([np.ones(len(counted)), likelihood.sample.covariates[:, chosen]])[counted]
        seen = design[informs[counted]]
        is_unseen = (np.abs(design @ null_space(seen.T @ seen, FLAT_CURVATURE)) > 1e-6).any(axis=1)

        # They make whole levels if some change in the baseline and the coefficients lowers them all alike.
        falls = -SIEVE_VANISHING_FALL * is_unseen
        change = np.linalg.lstsq(design, falls, rcond=None)[0]
        if not is_unseen.any() or not np.allclose(design @ change, falls, atol=1e-6):
            return False
        size = self.model.spline.size
        coefficients = self.model.coefficients.copy()
        coefficients[cause, :size] += change[0]
        coefficients[cause, size + np.flatnonzero(chosen)] += change[1:]
        self.model = replace(self.model, coefficients=coefficients)
        return True

    def _effects(self, values: Array) -> Array:
        """The covariates' part of a vector over the parameters, as causes by covariates."""
        table = np.zeros(self._problem.estimated.shape)
        table[self._problem.estimated] = values
        return table[:, self.model.spline.size :]

    def _listing(self, chosen: Array) -> str:
        """The names of the coefficients that are marked in a table of causes by covariates."""
        return "; ".join(
            f"{listing(np.array(self._names)[row])} for cause {cause!r}"
            for cause, row in zip(self._causes, chosen)
            if row.any()
        )


def choose_spline(sample: IntervalSample, weights: Array, knots: int | Array | None) -> Spline:
    """The spline over the times of the rows that have weight."""
    counted = weights > 0
    lower = sample.lower[counted]
    upper = sample.upper[counted]
    entry = sample.entered[counted]
    counts = weights[counted] if sample.frequencies else np.ones(len(lower))

    # The distinct finite bounds after the origin, and how often each is seen.
    origin = entry.min()
    failed = np.isfinite(upper)
    bounds = np.r_[lower, upper[failed]]
    bound_counts = np.r_[counts, counts[failed]]
    times, place = np.unique(bounds[bounds > origin], return_inverse=True)
    tallies = np.bincount(place, bound_counts[bounds > origin])

    same = np.ptp(lower[failed]) == np.ptp(upper[failed]) == 0
    if same or len(times) < 2 or lower.max() < upper.min():
        reason = "every failure has the same interval" if same else "every subject could have failed at the same moment"
        raise ValueError(
            f"Columns {sample.options.lower_bound_col!r} and {sample.options.upper_bound_col!r} cannot identify the "
            f"model: {reason}, so nothing shows how incidence grows with time. Use finer intervals, or a logistic "
            "regression."
        )

    if entry.max() > origin:
        # A spline that began while only a few had entered could put nearly all the incidence before
        # the rest, at no cost to the likelihood. Until a knot span's worth have, the ramp stands in.
        order = np.argsort(entry)
        enough = entry[order[np.searchsorted(np.cumsum(counts[order]), counts.sum() ** (2 / 3))]]
        if isinstance(knots, np.ndarray):
            enough = min(enough, (origin + knots.min(initial=np.inf)) / 2)
        start = min(np.searchsorted(times, enough), len(times) - 2)
        times = times[start:]
        tallies = tallies[start:]

    if isinstance(knots, np.ndarray):
        return _given_spline(times, origin, knots)
    n_knots = int(np.cbrt(bound_counts.sum()) + 1e-9) if knots is None else knots
    interior = quantile_knots(times, tallies, n_knots)
    if knots is not None and len(interior) < knots:
        warn(f"Only {len(interior)} of the {knots} knots are used, since the bounds have too few distinct values.")
    return Spline.over(times, origin, interior)


def _given_spline(times: Array, origin: float, knots: Array) -> Spline:
    """The spline with the user's knots, if the sorted distinct `times` determine it."""
    outside = (knots <= times[0]) | (knots >= times[-1])
    if outside.any():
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


def require_room_for(n_rows: int, n_coefficients: int) -> None:
    """Refuse a model with too many coefficients, or whose influence function would not fit in memory."""
    remedy = "Use fewer knots, covariates or causes."
    if n_coefficients > MAX_COEFFICIENTS:
        raise ValueError(
            f"The model is too large: {n_coefficients:,} coefficients, of {MAX_COEFFICIENTS:,} allowed. {remedy}"
        )
    require_room(n_rows, 3 * n_coefficients, "The influence function", remedy)


def _too_strong(model: Model, rows: Rows) -> Array:
    """The largest effects of a cause whose predictor is so spread that only the spline's limits have stopped it."""
    spread = np.sqrt(np.average((rows.covariates @ model.effects.T) ** 2, axis=0, weights=rows.weights))
    sizes = np.abs(model.effects)
    too_spread = spread > SIEVE_DIVERGING_SPREAD * np.maximum(model.rates, 1)
    is_large = 3 * sizes > sizes.max(axis=1, initial=0, keepdims=True)
    return too_spread[:, None] & is_large
