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
from cpkit.inference.results import HypothesisTest, coefficient_table, quadratic_form
from cpkit.numerics import student
from cpkit.numerics.arrays import Array, ratio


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
            parts=parts,
        )

    @property
    def missing_information(self) -> Array:
        """The part of each coefficient's variance that is due to the imputed values."""
        return 1 - ratio(np.diag(_within_and_between(self.parts)[0]), np.diag(self.covariance))

    @cached_property
    def degrees(self) -> Array:
        """Each coefficient's degrees of freedom: Rubin's, combined with those of the separate fits."""
        within, between = map(np.diag, _within_and_between(self.parts))
        rubin_degrees = rubin.pool(within, between, len(self.parts))[1]
        return student.combined(rubin_degrees, rubin.typical_degrees([part.degrees for part in self.parts]))

    def table(self, alpha: float) -> pd.DataFrame:
        return super().table(alpha).assign(df=np.where(self.diverging, np.nan, self.degrees))

    def combined(self, weights: Array, alpha: float) -> pd.DataFrame:
        """The table of the linear combinations ``weights @ estimates``, made in each fit and then pooled."""
        tables = [part.combined(weights, alpha) for part in self.parts]
        estimates = np.array([table["coef"] for table in tables])
        errors = np.array([table["se(coef)"] for table in tables])
        estimate, variance, rubin_degrees = rubin.pool_on_scale(estimates, errors**2, "plain")
        complete_degrees = rubin.typical_degrees([table.get("df") for table in tables])
        return coefficient_table(
            tables[0].index,
            estimate,
            np.sqrt(variance),
            alpha,
            degrees_of_freedom=student.combined(rubin_degrees, complete_degrees),
            diverging=((weights != 0) & self.diverging).any(axis=1),
            small_sample=True,
        )

    def joint_degrees(self, contrasts: Array) -> float:
        return float(student.combined(self._increase(contrasts)[1], self._complete_degrees(contrasts)))

    def _joint_test(self, name: str, contrasts: Array, distance: Array, **header: Any) -> HypothesisTest:
        """Li, Raghunathan and Rubin's test, which takes every contrast to have lost the same part of its information.

        The total covariance will not do: that between a few imputations is far too noisy to be inverted.
        """
        size = len(contrasts)
        within = contrasts @ _within_and_between(self.parts)[0] @ contrasts.T
        statistic = quadratic_form(distance, within) / (1 + self._increase(contrasts)[0])

        # Hotelling's allowance for a noisy matrix is due to the complete-data variance alone.
        degrees = self.joint_degrees(contrasts)
        complete_degrees = self._complete_degrees(contrasts)
        scaled = statistic * (1 + (size - 1) / degrees) / (1 + (size - 1) / complete_degrees)
        header = {"null_distribution": "F", "degrees_of_freedom": size, **header, "imputations": len(self.parts)}
        p = float(student.hotelling_tail(scaled, size, degrees))
        return HypothesisTest(p, statistic, test_name=name, df=degrees, **header, small_sample=self.small_sample)

    def _increase(self, contrasts: Array) -> tuple[float, float]:
        """The mean relative increase in some contrasts' variance, and its degrees of freedom."""
        within, between = (contrasts @ matrix @ contrasts.T for matrix in _within_and_between(self.parts))
        return rubin.joint_increase(within, between, len(self.parts))

    def _complete_degrees(self, contrasts: Array) -> float:
        """The typical degrees of freedom of a test of some contrasts, within one imputed data set."""
        return float(rubin.typical_degrees([part.joint_degrees(contrasts) for part in self.parts]))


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
