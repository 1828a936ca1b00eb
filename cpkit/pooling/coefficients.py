"""Coefficients pooled over imputations, and their joint tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from cpkit.core import InfluenceFunction
from cpkit.inference import rubin
from cpkit.inference.coefficients import Coefficients
from cpkit.inference.results import HypothesisTest, floor_p_value, quadratic_form
from cpkit.numerics import student
from cpkit.numerics.arrays import Array, ratio
from cpkit.numerics.correction import Correction


@dataclass(frozen=True)
class PooledCoefficients(Coefficients, tag="pooled coefficients"):
    """The mean of some `parts`, under Rubin's total covariance. It has no influence function."""

    parts: tuple[Coefficients, ...] = ()

    @classmethod
    def of(cls, fitted: Sequence[Coefficients]) -> Self:
        """Pool some fits' coefficients, which have the same terms in any order."""
        first = fitted[0]
        parts = tuple(_in_order(part, first.terms) for part in fitted)

        # The header keeps the entries on which all the fits agree.
        header = {
            name: value for name, value in first.header.items() if all(part.header.get(name) == value for part in parts)
        }
        header |= {"standard errors": "Rubin's rules", "imputed data sets": len(parts)}
        return cls(
            causes=first.causes,
            terms=first.terms,
            estimates=np.array([part.estimates for part in parts]).mean(axis=0),
            influence=cast(InfluenceFunction, None),
            header=header,
            other_covariance=rubin.pool(*_within_and_between(parts), len(parts))[0],
            diverging=np.any([np.broadcast_to(part.diverging, len(first.terms)) for part in parts], axis=0),
            small_sample=first.small_sample,
            has_intervals=first.has_intervals,
            parts=parts,
        )

    @property
    def missing_information(self) -> Array:
        """The part of each coefficient's variance that is due to the imputed values."""
        self.require_intervals("variance to divide")
        return 1 - ratio(np.diag(_within_and_between(self.parts)[0]), np.diag(self.covariance))

    @cached_property
    def correction(self) -> Correction:
        """The separate fits' typical correction, with Rubin's degrees of freedom."""
        within, between = map(np.diag, _within_and_between(self.parts))
        rubin_degrees = rubin.pool(within, between, len(self.parts))[1]
        return Correction.typical([part.correction for part in self.parts]).with_noise(rubin_degrees)

    def table(self, alpha: float) -> pd.DataFrame:
        degrees = self.correction.degrees_towards(self.estimates)
        return super().table(alpha).assign(df=np.where(self.diverging | np.isnan(self.errors), np.nan, degrees))

    def combination(self, weights: Array) -> tuple[Array, Array, Correction]:
        """The linear combinations ``weights @ estimates``, made in each fit and then pooled."""
        estimates, variances, corrections = zip(*(part.combination(weights) for part in self.parts))
        estimate, variance, rubin_degrees = rubin.pool_on_scale(np.array(estimates), np.array(variances), "plain")
        return estimate, variance, Correction.typical(corrections).with_noise(rubin_degrees)

    def shortfall(self, contrasts: Array) -> Array:
        return np.mean([part.shortfall(contrasts) for part in self.parts], axis=0)

    @property
    def _reports_degrees(self) -> bool:
        return True

    def _joint_test(self, name: str, contrasts: Array, distance: Array, **header: Any) -> HypothesisTest:
        """Li, Raghunathan and Rubin's test, which takes every contrast to have lost the same part of its information.

        The total covariance will not do: that between a few imputations is far too noisy to be inverted.
        """
        size = len(contrasts)
        within = contrasts @ _within_and_between(self.parts)[0] @ contrasts.T
        increase, rubin_degrees = self._increase(contrasts)
        statistic = quadratic_form(distance, within) / (1 + increase)

        # Hotelling's allowance for a noisy matrix is due to the complete-data variance alone.
        complete_degrees = float(student.typical([part.joint_degrees(contrasts, distance) for part in self.parts]))
        degrees = float(student.combined(rubin_degrees, complete_degrees))
        scaled = statistic * (1 + (size - 1) / degrees) / (1 + (size - 1) / complete_degrees)
        header = {"null_distribution": "F", "degrees_of_freedom": size, **header, "imputations": len(self.parts)}
        least_p = floor_p_value(distance, within * (1 + increase), self.shortfall(contrasts))
        p = max(float(student.hotelling_tail(scaled, size, degrees)), least_p)
        return HypothesisTest(p, statistic, test_name=name, df=degrees, **header, small_sample=self.small_sample)

    def _increase(self, contrasts: Array) -> tuple[float, float]:
        """The mean relative increase in some contrasts' variance, and its degrees of freedom."""
        within, between = (contrasts @ matrix @ contrasts.T for matrix in _within_and_between(self.parts))
        return rubin.joint_increase(within, between, len(self.parts))


def _within_and_between(parts: Sequence[Coefficients]) -> tuple[Array, Array]:
    """The mean of the fits' covariances, and the covariance of their estimates between the imputations."""
    deviations = np.array([part.estimates - parts[0].estimates for part in parts])
    deviations -= deviations.mean(axis=0)
    return np.mean([part.covariance for part in parts], axis=0), deviations.T @ deviations / (len(parts) - 1)


def _in_order(part: Coefficients, terms: list[tuple[int, str]]) -> Coefficients:
    """One fit's coefficients, in the order of `terms`."""
    if part.terms == terms:
        return part
    order = [part.terms.index(term) for term in terms]
    degrees = None if part.degrees_of_freedom is None else part.degrees_of_freedom[order]
    return replace(part.mapped(np.eye(len(terms))[order]), terms=terms, degrees_of_freedom=degrees)
