"""The effect of one profile of covariates against another."""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpkit.exceptions import each_warning_once, listing, suggestion, warn
from cpkit.fitting.regression_results import RegressionResults
from cpkit.inference.coefficients import Coefficients
from cpkit.inference.results import interval_columns, warn_not_estimable
from cpkit.inputs.frames import read_profiles
from cpkit.inputs.values import read_times
from cpkit.numerics.arrays import Array, is_after


@dataclass(frozen=True)
class Contrasts:
    """Some profiles, each beside its reference, with every column of the model filled in.

    Attributes
    ----------
    assumed : list
        The columns that neither the profiles nor the references gave, which have their typical values.
    time : float, ndarray or None
        When the effects are wanted: one time for all the profiles, or one for each.
    """

    results: RegressionResults[Any]
    profiles: pd.DataFrame
    references: pd.DataFrame
    assumed: list[Hashable]
    time: float | Array | None

    @classmethod
    def read(cls, results: RegressionResults[Any], profiles: Any, reference: Any, time: Any) -> "Contrasts":
        """Read a user's profiles and references. A column that one side leaves out is taken from the other."""
        typical = results.covariates.typical()
        strata = results.covariates.strata
        given = read_profiles(profiles)
        base = read_profiles(reference)
        if not len(given) or len(base) not in (1, len(given)):
            raise ValueError(f"There are {len(given)} profiles and {len(base)} references. Give one, or one for each.")
        assumed = [name for name in typical if name not in given and name not in base]

        # A misspelt name would quietly leave that column the same on both sides.
        for frame in (given, base):
            absent = [name for name in typical if name not in frame]
            for name in frame:
                if suggestion(name, absent) or len(absent) == len(typical):
                    require_column(name, typical)

        # A single reference serves every profile.
        base = base.iloc[np.arange(len(given)) % len(base)].set_axis(given.index)

        def filled(own: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
            values = dict(typical)
            for name in typical:
                if name in own:
                    values[name] = own[name].array
                elif name in other:
                    values[name] = other[name].array
            return pd.DataFrame(values, given.index)

        pairs = filled(given, base), filled(base, given)
        if (strata.encode(pairs[0]) != strata.encode(pairs[1])).any():
            raise ValueError(
                f"A profile and its reference differ in the strata {listing(strata.columns)}. Each stratum has a "
                "baseline of its own, so there is no ratio between them. Compare within a stratum, or compare curves."
            )
        if time is None:
            return cls(results, *pairs, assumed, None)
        times = read_effect_times(results, time)
        if not pd.api.types.is_list_like(time):
            return cls(results, *pairs, assumed, float(times[0]))

        # Each profile has a row for every time.
        rows = np.arange(len(given)).repeat(len(times))
        index = pd.MultiIndex.from_product([given.index.to_flat_index(), times], names=["row", "time"])
        profiles, references = (side.iloc[rows].set_axis(index) for side in pairs)
        return cls(results, profiles, references, assumed, np.tile(times, len(given)))

    def table(self, cause: int, alpha: float, as_ratios: bool) -> pd.DataFrame:
        """The estimate, se, lower, upper and p of each profile, and any degrees of freedom."""
        coefficients = self.results.coefficients
        weights = self._weights(cause)
        if diverging := coefficients.diverging_among(np.flatnonzero(weights.any(axis=0))):
            warn_not_estimable(diverging, "the contrasts that use it are NaN")
        return contrast_table(coefficients, weights, alpha, as_ratios).set_axis(self.profiles.index)

    def tables(self, cause: Any, alpha: float, as_ratios: bool) -> pd.DataFrame:
        """The table of contrasts for one cause, or for several under a level for the cause."""
        causes = self.results.chosen_causes(cause)
        labels = self.results.cohort.causes
        with each_warning_once():
            tables = [self.table(index, alpha, as_ratios) for index in causes]
        if assumed := {name: value for name, value in self.modifiers(causes).items() if name in self.assumed}:
            warn(f"The contrast depends on {listing(assumed)}, taken to be {listing(assumed.values())}. Give a value.")
        if len(causes) == 1 and not pd.api.types.is_list_like(cause):
            return tables[0]
        return pd.concat(tables, keys=[labels[index] for index in causes], names=["cause"])

    def modifiers(self, causes: list[int]) -> dict[Hashable, Any]:
        """The unchanged columns that share a term with a changed one, and their values in the first profile."""
        changed = {str(name) for name, values in self.profiles.items() if _differ(values, self.references[name])}
        designs = self.results.covariates.designs
        terms = [term for cause in causes for term in designs[cause].encoder.columns_of_terms.values()]
        partners = {name for columns in terms if changed.intersection(columns) for name in columns} - changed
        return {name: values.iloc[0] for name, values in self.profiles.items() if str(name) in partners}

    def _weights(self, cause: int) -> Array:
        """The contrasts, as rows of weights on all the coefficients."""
        results = self.results
        places = results.places(cause)
        design = results.covariates.designs[cause]
        with each_warning_once():
            gaps = dict(zip(design.names, (design.encode(self.profiles) - design.encode(self.references)).T))

        # A product with a function of time differs by the column's gap, times that function's value.
        for names, encoder in results.covariates.time_terms.interactions(design):
            if self.time is None and any(gaps[name].any() for name in names):
                raise ValueError(
                    f"The effect of {listing(names)} changes with time, so it has no one ratio. Give time=."
                )
            factors = np.zeros(len(encoder.names))
            if self.time is not None:
                encoder.require_row_wise()
                factors = encoder.transform(pd.DataFrame({"t": np.atleast_1d(self.time)})).T
            gaps |= {f"{name}:{own}": gaps[name] * at for name in names for own, at in zip(encoder.names, factors)}

        # Each column needs its coefficient. Any other coefficient, such as an intercept, must not name a covariate.
        words = {word for name in places.keys() - gaps.keys() for word in re.findall(r"\w+", name)}
        if gaps.keys() - places.keys() or words & set(map(str, design.typical)):
            raise ValueError(
                f"A contrast needs one coefficient for each of the formula's columns, {listing(design.names)}, but "
                f"this model has {listing(places)}. Combine params_ and variance_matrix_ yourself."
            )
        weights = np.zeros((len(self.profiles), len(results.coefficients.terms)))
        for name, gap in gaps.items():
            weights[:, places[name]] = gap
        return weights


def contrast_table(coefficients: Coefficients, weights: Array, alpha: float, as_ratios: bool) -> pd.DataFrame:
    """The estimate, se, lower, upper and p of each row of ``weights @ coefficients``, and any degrees of freedom."""
    found = coefficients.combined(weights, alpha)
    estimate, lower, upper, se = found[[*interval_columns(alpha), "se(coef)"]].to_numpy().T
    if coefficients.has_intervals:  # without limits, a contrast rests on a coefficient that is not estimable
        estimate, se = (np.where(np.isnan(lower), np.nan, values) for values in (estimate, se))
    if as_ratios:
        with np.errstate(over="ignore"):
            estimate = np.exp(estimate)
            se = se * estimate  # the delta method
            lower = np.exp(lower)
            upper = np.exp(upper)

    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    shown = [*columns, "p"]
    if coefficients.small_sample:
        shown.append("df")
    return found.assign(**columns)[shown]


def read_effect_times(results: RegressionResults[Any], time: Any) -> Array:
    """The times at which an effect is wanted, with a warning of any after follow-up."""
    if not results.covariates.time_terms:
        raise ValueError("This model's effects are the same at every time. Only one with time_interactions takes time.")
    times = read_times(time, "time")
    if not len(times) or not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(f"time must be one or more finite times, and none negative, not {time!r}.")
    last_time = results.cohort.first_stage.process.last_times.max()
    if is_after(times, last_time).any():
        warn(f"Time {times.max():g} is after the last observed time, {last_time:g}, so the effect is an extrapolation.")
    return times


def require_column(name: Any, columns: Collection[Hashable]) -> None:
    """Refuse a name that is not among the model's `columns`."""
    if name not in list(columns):
        raise ValueError(
            f"The model does not use the column {name!r}.{suggestion(name, columns)} It uses {listing(columns)}."
        )


def _differ(values: pd.Series, others: pd.Series) -> bool:
    return bool((values.to_numpy(object) != others.to_numpy(object)).any())
