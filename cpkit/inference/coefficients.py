"""A regression's coefficients, with their table and Wald tests."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from cpkit._storage import Stored
from cpkit.core import NO_INFERENCE, InfluenceFunction
from cpkit.exceptions import listing, one_of
from cpkit.inference.results import (
    HypothesisTest,
    chi_squared_test,
    coefficient_table,
    floor_p_value,
    quadratic_form,
    untestable,
)
from cpkit.numerics import student
from cpkit.numerics.arrays import Array, ratio
from cpkit.numerics.correction import Correction
from cpkit.numerics.newton import inverse


@dataclass(frozen=True)
class Coefficients(Stored, tag="coefficients"):
    """The estimates of all the modelled causes, on the user's scale.

    Attributes
    ----------
    causes : list
        The labels of all the causes.
    terms : list of (int, str)
        The index of each coefficient's cause, and its name.
    header : mapping
        What a summary says of the method. Under "standard errors", it names any `other_covariance`.
    other_covariance, degrees_of_freedom : ndarray, optional
        A covariance to use in place of the sandwich, and Rubin's degrees of freedom for proper imputations.
    diverging : ndarray or False
        A mask of the coefficients that have no finite estimate. Nothing is inferred from them.
    small_sample : bool
        Whether intervals and tests follow the small-sample rule.
    loadings : ndarray, optional
        If the coefficients were `mapped` from others, their slopes in those, per standard error.
    is_model_based : bool
        Whether `other_covariance` is the inverse information. That has none of the sandwich's noise, for which the
        small-sample rule allows.
    are_logs : bool
        Whether the coefficients are the logarithms of ratios, on which the small-sample rule's two limits can differ.
    has_intervals : bool
        False if a penalty has shrunk the estimates. Their covariance is then NaN, and they have no tests.
    """

    causes: list[Any]
    terms: list[tuple[int, str]]
    estimates: Array
    influence: InfluenceFunction
    header: Mapping[str, Any] = field(default_factory=dict)
    other_covariance: Array | None = None
    degrees_of_freedom: Array | None = None
    diverging: Array | bool = False
    small_sample: bool = True
    loadings: Array | None = None
    is_model_based: bool = False
    are_logs: bool = True
    has_intervals: bool = True

    @cached_property
    def covariance(self) -> Array:
        if not self.has_intervals:
            return np.full((len(self.terms), len(self.terms)), np.nan)
        return self.influence.covariance() if self.other_covariance is None else self.other_covariance

    @property
    def errors(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    @cached_property
    def correction(self) -> Correction:
        """Each coefficient's degrees of freedom, with Rubin's, and any floor."""
        return self._by_rule(self.influence).with_noise(self.degrees_of_freedom)

    def joint_degrees(self, contrasts: Array, distance: Array) -> float | None:
        """The degrees of freedom of a test of the rows of `contrasts`, or None without the small-sample rule.

        `distance` holds their estimates less their null values.
        """
        if not self.small_sample:
            return None
        own = np.inf
        if not self.is_model_based:
            influence = self.influence.chain(contrasts)
            own = influence.joint_degrees_of_freedom()

            # The statistic is the squared z of one combination. The test gains as much as that one's lower limit.
            furthest = influence.chain(_most_extreme(distance, influence.covariance()))
            facing = self._by_rule(furthest).degrees[0, 0]
            if np.isfinite(facing):
                own = max(own, min(own * facing / furthest.degrees_of_freedom()[0], facing))
        rubin = None if self.degrees_of_freedom is None else self.degrees_of_freedom[contrasts.any(axis=0)].min()
        return float(student.combined(own, rubin))

    def shortfall(self, contrasts: Array) -> Array:
        """What the small-sample rule's floor adds to the covariance of the rows of `contrasts`."""
        if not self.small_sample or self.is_model_based:
            return np.zeros((len(contrasts), len(contrasts)))
        return self.influence.chain(contrasts).shortfall()

    @property
    def index(self) -> pd.MultiIndex:
        # Codes in order of appearance keep pandas' lookups quiet when the labels are not sorted.
        names = list(dict.fromkeys(name for _, name in self.terms))
        place = {name: code for code, name in enumerate(names)}
        codes = [[cause for cause, _ in self.terms], [place[name] for _, name in self.terms]]
        return pd.MultiIndex([self.causes, names], codes, names=["cause", "covariate"], verify_integrity=False)

    def mapped(self, matrix: Array | None) -> "Coefficients":
        """The coefficients ``matrix @ estimates``, under the same names."""
        if matrix is None:
            return self
        other = None if self.other_covariance is None else matrix @ self.other_covariance @ matrix.T
        return replace(
            self,
            estimates=matrix @ self.estimates,
            influence=self.influence.chain(matrix),
            other_covariance=other,
            loadings=matrix * self.errors,
            diverging=(matrix != 0) @ np.broadcast_to(self.diverging, len(self.terms)),
        )

    def require_intervals(self, what: str) -> None:
        """Refuse something that needs the covariance, if the estimates were shrunk."""
        if not self.has_intervals:
            raise ValueError(f"There is no {what} for this model. {NO_INFERENCE}")

    def diverging_among(self, chosen: Iterable[int]) -> list[tuple[Any, str]]:
        """The (cause, covariate) labels of the diverging coefficients among the positions `chosen`."""
        mask = np.broadcast_to(self.diverging, len(self.terms))
        return [(self.causes[self.terms[place][0]], self.terms[place][1]) for place in chosen if mask[place]]

    def table(self, alpha: float) -> pd.DataFrame:
        """Each coefficient with its standard error, interval and p-value."""
        return coefficient_table(
            self.index, self.estimates, self.errors, alpha, self.correction, self.diverging, self.small_sample
        )

    def combined(self, weights: Array, alpha: float) -> pd.DataFrame:
        """The table of the linear combinations ``weights @ estimates``, with the columns of `table`."""
        estimates, variance, correction = self.combination(weights)
        diverging = ((weights != 0) & self.diverging).any(axis=1)
        index = pd.RangeIndex(len(weights))
        return coefficient_table(index, estimates, np.sqrt(variance), alpha, correction, diverging, self.small_sample)

    def combination(self, weights: Array) -> tuple[Array, Array, Correction]:
        """The linear combinations ``weights @ estimates``, with their variances and their correction."""
        influence = self.influence.chain(weights)
        if not self.has_intervals:
            variance = np.full(len(weights), np.nan)
        elif self.other_covariance is None:
            variance = influence.variance()
        else:
            variance = np.maximum((weights @ self.other_covariance * weights).sum(axis=1), 0)

        # A combination has the fewest of Rubin's degrees of freedom among the coefficients that it uses.
        rubin = self.degrees_of_freedom
        if rubin is not None:
            rubin = np.where(weights != 0, rubin, np.inf).min(axis=1)
        return weights @ self.estimates, variance, self._by_rule(influence).with_noise(rubin)

    def test_of(self, chosen: list[int]) -> tuple[float, float, float]:
        """Chi squared, p and the small-sample degrees of freedom for the `chosen` being zero, or NaN for no test."""
        if self.diverging_among(chosen) or not self.has_intervals:
            return np.nan, np.nan, np.nan
        if len(chosen) == 1:
            (place,) = chosen
            estimate = self.estimates[place]
            variance = self.errors[place] ** 2
            correction = self.correction[place]
            with np.errstate(all="ignore"):
                statistic = estimate**2 / variance
            p = 2 * float(correction.tail(estimate, variance))
            return statistic, p, float(correction.degrees_towards(estimate))
        try:
            test = self.wald_test(chosen, 0, "two-sided")
        except ValueError:  # too few failures or clusters
            return np.nan, np.nan, np.nan
        return test.test_statistic, test.p_value, test.df or np.inf

    def wald_test(self, chosen: list[int], null: ArrayLike, alternative: str) -> HypothesisTest:
        """Test that the coefficients in the positions `chosen` equal `null`."""
        self.require_intervals("Wald test")
        one_of("alternative", alternative, ("two-sided", "greater", "less"))
        values = np.asarray(null.reindex(self.index[chosen]) if isinstance(null, pd.Series) else null, dtype=float)
        if values.shape not in ((), (len(chosen),)) or not np.isfinite(values).all():
            raise ValueError(f"null must be a finite number, or one for each of the {len(chosen)} coefficients.")
        distance = self.estimates[chosen] - values
        header = {"terms": listing(self.index[chosen]), "null": values.tolist(), "alternative": alternative}
        if len(chosen) > 1 and alternative != "two-sided":
            raise ValueError(f"A one-sided test takes one (cause, covariate), but these are {header['terms']}.")
        if diverging := self.diverging_among(chosen):
            return untestable("Wald test", diverging, **header)

        contrasts = np.eye(len(self.terms))[chosen]
        if len(chosen) > 1 or (alternative == "two-sided" and self.degrees_of_freedom is None):
            return self._joint_test("Wald test", contrasts, distance, **header)

        # One coefficient has a signed statistic, if its test is one-sided or has Rubin's degrees of freedom.
        covariance = self.covariance[np.ix_(chosen, chosen)]
        z = np.copysign(np.sqrt(quadratic_form(distance, covariance)), distance[0])
        correction = self.correction[chosen[0]]
        tail = float(correction.tail(distance[0], covariance[0, 0]))
        above, below = (tail, 1 - tail) if z > 0 else (1 - tail, tail)
        p = {"two-sided": 2 * tail, "greater": above, "less": below}[alternative]
        degrees = float(correction.degrees_towards(distance[0]))
        distribution = "normal" if degrees >= 1e10 else "t"
        header = {"null_distribution": distribution, **header, "small_sample": self.small_sample}
        df = degrees if self._reports_degrees else None
        return HypothesisTest(p, float(z), test_name="Wald test", df=df, **header)

    def equal_effects_test(self, chosen: list[int], covariate: Any) -> HypothesisTest:
        """Test that the `chosen` coefficients are equal wherever they share a name."""
        self.require_intervals("test of equal effects")
        by_name: dict[str, list[int]] = {}
        for position in chosen:
            by_name.setdefault(self.terms[position][1], []).append(position)

        # Each contrast sets a coefficient against the first of its name.
        identity = np.eye(len(self.terms))
        contrasts = np.array([identity[other] - identity[first] for first, *rest in by_name.values() for other in rest])
        if not len(contrasts):
            raise ValueError(f"{covariate!r} is in the model of only one cause, so there is nothing to compare.")
        test_name = "test of equal effects across causes"
        if diverging := self.diverging_among(np.flatnonzero(contrasts.any(axis=0))):
            return untestable(test_name, diverging, covariate=covariate)
        return self._joint_test(test_name, contrasts, contrasts @ self.estimates, covariate=covariate)

    @property
    def _reports_degrees(self) -> bool:
        return self.small_sample

    def _by_rule(self, influence: InfluenceFunction) -> Correction:
        """The small-sample rule's own correction, for the coefficients or some combinations of them."""
        if not self.small_sample or self.is_model_based or not self.has_intervals:
            return Correction.none(influence.size)
        return influence.correction(scale="log" if self.are_logs else "plain")

    def _joint_test(self, name: str, contrasts: Array, distance: Array, **header: Any) -> HypothesisTest:
        """Wald's test of some contrasts, whose estimates lie at a `distance` from their null values."""
        covariance = contrasts @ self.covariance @ contrasts.T
        if self.loadings is not None and self.other_covariance is None:
            # Raw powers are correlated to the last digit, so test the same hypothesis in contrasts that are not.
            factor = np.linalg.qr((contrasts @ self.loadings).T)[1].T
            contrasts = linalg.solve_triangular(factor, contrasts, lower=True)
            distance = linalg.solve_triangular(factor, distance, lower=True)
            covariance = self.influence.chain(contrasts).covariance()
        degrees = self.joint_degrees(contrasts, distance)
        least_p = floor_p_value(distance, covariance, self.shortfall(contrasts))
        return chi_squared_test(name, distance, covariance, degrees, least_p=least_p, **header)


def _most_extreme(distance: Array, covariance: Array) -> Array:
    """The weights V⁻¹·distance, of the combination of some estimates that has the greatest z."""
    scales = ratio(1.0, np.sqrt(np.diag(covariance)))
    return scales * (inverse(covariance * np.outer(scales, scales)) @ (scales * distance))
