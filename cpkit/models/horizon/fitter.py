"""Regression of the risk, or of the mean time lost, at a fixed time."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cpkit.core import CountingProcess
from cpkit.exceptions import checked_options, listing, warn
from cpkit.fitting import EstimatingFitter, RiskModel, export_linked
from cpkit.models.horizon import quasi_likelihood
from cpkit.validation import validate

# Each outcome's links, the default first, and what exp(coef) is under each.
RATIOS = {
    "incidence": {"logit": "odds ratio", "identity": None, "log": "risk ratio"},
    "time-lost": {"identity": None, "log": "ratio of mean time lost"},
}


class HorizonRegressionFitter(EstimatingFitter, tag="horizon fitter"):
    """Risk differences, risk ratios, odds ratios or mean time lost at a fixed time, when some causes are unknown.

    Failures by the horizon are weighted by the inverse chance of being uncensored, as in ``mets::binreg``.
    Hazards need not be proportional. If censoring depends on the covariates, a warning asks for ``censoring_strata``
    or a ``censoring_formula``.

    Parameters
    ----------
    alpha : float
        Intervals have the confidence level 1 − alpha.
    horizon : float
        The time, in the unit of the durations.
    outcome : {"incidence", "time-lost"}
        Whether a subject has failed of the cause by the horizon, or for how long before it.
    link : {"logit", "identity", "log"}, optional
        For odds ratios, differences or ratios. By default "logit" for an incidence, and "identity" for time lost.
    label : str, optional
        The model's name in legends.
    small_sample : bool
        Whether intervals, bands and tests allow for few events or clusters. False gives the normal and
        chi-squared references of R and the papers. Estimates and standard errors are the same under both.

    Examples
    --------
    By how much do age and sex change the ten-year risk of each cause of death?

    >>> from cpkit import HorizonRegressionFitter
    >>> from cpkit.datasets import load_flchain
    >>> model = HorizonRegressionFitter(horizon=3652).fit(load_flchain(), formula="age + sex")
    >>> model.summary.loc[1, ["coef", "se(coef)"]].round(3)
                 coef  se(coef)
    covariate
    Intercept -10.950     0.360
    age         0.120     0.005
    sex[T.M]    0.461     0.093
    >>> model.predict_intervals({"age": 70, "sex": "M"}, cause=1).round(3)
                estimate     se  lower  upper
    row time
    0   3652.0     0.108  0.007  0.095  0.122
    """

    @checked_options
    def __init__(
        self,
        alpha: float = 0.05,
        *,
        horizon: float,
        outcome: str = "incidence",
        link: str | None = None,
        label: str | None = None,
        small_sample: bool = True,
    ) -> None:
        super().__init__(alpha, label=label, small_sample=small_sample)
        if not isinstance(horizon, int | float | np.number) or not 0 < horizon < np.inf:
            raise ValueError(f"horizon must be a positive number, in days for timedeltas, not {horizon!r}.")
        if outcome not in RATIOS:
            raise ValueError(f"outcome must be one of {list(RATIOS)}, not {outcome!r}.")
        if link not in (None, *RATIOS[outcome]):
            raise ValueError(f"For outcome={outcome!r}, link must be one of {list(RATIOS[outcome])}, not {link!r}.")
        self.horizon = horizon
        self.outcome = outcome
        self.link = link or next(iter(RATIOS[outcome]))
        self.ratio_name = RATIOS[outcome][self.link]
        self.coefficient_name = "risk difference" if outcome == "incidence" else "difference in mean time lost"

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments, and discard any fit. A new outcome has its default link."""
        if params.get("outcome", self.outcome) != self.outcome:
            params = {"link": None} | params
        return super().set_params(**params)

    def fit(self, df: Any, duration_col: Any = None, event_col: Any = None, **options: Any) -> Self:
        """Fit one cause, or each, with the options of `EstimatingFitter.fit` short of strata and delayed entry."""
        if options.get("strata") is not None:
            raise ValueError("This model has no baseline to stratify. Put the strata in formula and censoring_strata.")
        return super().fit(df, duration_col, event_col, **options)

    def estimate(self, process: CountingProcess, X: pd.DataFrame, cause: int) -> tuple[Any, ...]:
        """Solve ``Σ w·x·(W·y − mean) = 0``, where W is the censoring weight and y the outcome."""
        link = quasi_likelihood.LINKS[self.link]

        # The outcome is a row's share in the cause, times its time lost or whether it ends by the horizon.
        weights = process.censoring_weights(self.horizon)
        share = process.estimated_share(cause)
        lost = np.maximum(self.horizon - process.durations, 0)
        reached = lost if self.outcome == "time-lost" else process.ends_by(self.horizon)
        outcomes = weights.values * share.values * reached
        overall = np.average(outcomes, weights=process.weights)
        if overall <= 0:
            raise ValueError(f"There is no failure before the horizon {self.horizon:g}. Choose a later one.")
        if self.link == "logit" and overall > 1 - 1e-9:
            raise ValueError(f"All have failed of it by the horizon {self.horizon:g}. Choose an earlier one.")

        # Newton's method works on standardised terms, and `to_raw` takes its root back to the user's.
        terms = X.to_numpy()
        centres = terms.mean(axis=0)
        scales = terms.std(axis=0)
        x = np.ones((len(X), X.shape[1] + 1), order="F")
        x[:, 1:] = (terms - centres) / scales
        to_raw = np.diag(np.r_[1, 1 / scales])
        to_raw[0, 1:] = -centres / scales
        start = np.r_[link.of_mean(overall), np.zeros(X.shape[1])]
        root = quasi_likelihood.solve(x, outcomes, process.weights, link, start)

        # The equations move with each row's weight, with its censoring weight, and with its share.
        eta = x @ root.coefficients
        counted = root.inside * process.weights
        residuals = outcomes - link.mean(eta)
        influence = process.influence(x * (counted * residuals)[:, None])
        influence += weights.influence(x * (counted * reached * share.values)[:, None])
        influence += share.influence(x * (counted * reached * weights.values)[:, None])
        influence = influence.chain(np.linalg.inv(root.information))

        # The floor under the limits is quasi-likelihood's: an outcome's variance is in proportion to the mean's slope.
        if root.inside.any():
            information = counted * link.slope(eta)
            dispersion = counted @ residuals**2 / information.sum()
            model_based = dispersion * (np.eye(len(to_raw)) - root.free) @ np.linalg.inv(root.information)
            sampling_weights = process.weights / np.maximum(process.counts, 1)
            influence = influence.with_floor(model_based, x, information, sampling_weights)

        result = pd.Series(to_raw @ root.coefficients, ["Intercept", *X.columns]), influence.chain(to_raw)
        return (*result, quasi_likelihood.reaches(to_raw, root.free)) if root.free.any() else result

    def predict_intervals(self, X: Any, times: ArrayLike | None = None, *, cause: Any = None) -> pd.DataFrame:
        """Each row's risk or mean time lost at the horizon, with an interval that is made under the link.

        The identity and log links can predict outside the outcome's range, and nothing is clipped.

        Parameters
        ----------
        X : DataFrame, dict or Series
        times : float, optional
            Only the horizon is allowed.
        cause : label
            May be left out if only one cause was modelled.

        Returns
        -------
        DataFrame
            Indexed by (row, time), with the columns estimate, se, lower and upper.
        """
        _require_horizon(times, self.horizon)
        causes = self.params_.index.get_level_values("cause")
        terms = self.encode(X, cause)
        if cause is None and causes.nunique() == 1:
            cause = causes[0]
        own = np.asarray(causes == cause)
        if not own.any():
            raise ValueError(f"Name one cause: the causes are {causes.unique().tolist()}.")

        # The linear predictor and its limits. The other causes' coefficients meet columns of zeros.
        x = np.zeros((len(terms), len(own)))
        x[:, own] = np.column_stack([np.ones(len(terms)), terms])
        eta = x @ self.params_.to_numpy()
        influence = self.influence_.chain(x)
        lower, upper = influence.limits(eta, self.alpha, small_sample=self.small_sample, is_log=self.link != "identity")

        # Go back to the outcome's scale, with the standard error by the delta method.
        link = quasi_likelihood.LINKS[self.link]
        spread = np.array([influence.standard_errors() * link.slope(eta), link.mean(lower), link.mean(upper)])

        # A coefficient that diverges takes some predictions to an end of the range. The others are sound.
        diverging = self.summary["p"].isna().to_numpy() & own
        log_unit = (
            np.log(self.horizon) if self.outcome == "time-lost" else 0.0
        )  # so that the unit of time cannot matter
        if diverging.any() and (at_end := quasi_likelihood.is_at_end(link, eta - log_unit)).any():
            spread[:, at_end] = np.nan
            warn(
                f"The coefficient of {listing(self.params_.index[diverging])} is not estimable, and takes "
                f"{at_end.sum()} of these predictions to an end of their range, where they have no limits."
            )
        index = pd.MultiIndex.from_product([terms.index.to_flat_index(), [float(self.horizon)]], names=["row", "time"])
        return pd.DataFrame(np.column_stack([link.mean(eta), *spread]), index, ["estimate", "se", "lower", "upper"])

    def predict_cumulative_incidence(
        self, X: Any, times: ArrayLike | None = None, *, cause: Any = None
    ) -> pd.DataFrame:
        """The risks of `predict_intervals` as the other fitters lay them out: the horizon down, rows of `X` across."""
        _require_risks(self.outcome)
        risks = self.predict_intervals(X, times, cause=cause)["estimate"].droplevel("time").rename_axis(None)
        return risks.to_frame(float(self.horizon)).T

    def export(self, times: ArrayLike | None = None) -> RiskModel:
        """A small model of the risks at the horizon, which holds no subject's data and so can be published.

        Parameters
        ----------
        times : float, optional
            Only the horizon is allowed.

        Returns
        -------
        RiskModel
            With `predict_cumulative_incidence`, and the frames `coefficients` and `baseline`.
        """
        _require_risks(self.outcome)
        _require_horizon(times, self.horizon)
        return export_linked(self, self.horizon, self.link)

    def score(self, df: Any, scoring_method: str = "auc", *, cause: Any = None, time: Any = None) -> float:
        """How well the risks predict other data, as in `cpkit.validate`, which also gives standard errors.

        Parameters
        ----------
        df : DataFrame
        scoring_method : {"auc", "brier"}
            A larger AUC is better, but a **smaller Brier score**.
        cause : label
            May be left out if only one cause was modelled.
        time : float, optional
            Only the horizon is allowed.
        """
        if scoring_method not in ("auc", "brier"):
            raise ValueError(f"This model's scoring_method must be 'auc' or 'brier', not {scoring_method!r}.")
        summary = validate(self, df, times=self.horizon if time is None else time, cause=cause).summary
        return float(summary.xs(scoring_method, level="measure")["estimate"].item())


def _require_risks(outcome: str) -> None:
    if outcome != "incidence":
        raise ValueError("This model predicts the time lost, and not a risk. Fit one with outcome='incidence'.")


def _require_horizon(times: ArrayLike | None, horizon: float) -> None:
    if times is not None and not np.allclose(times, horizon, rtol=1e-9, atol=0):
        raise ValueError(f"This model predicts only at its horizon, {horizon:g}. Fit one for each time.")
