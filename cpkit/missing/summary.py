"""A fitted first-stage model, as users see it."""

import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from cpkit._storage import Stored
from cpkit.constants import DIVERGING_PART
from cpkit.inference.results import coefficient_table
from cpkit.missing.design import FirstStageDesign
from cpkit.missing.multinomial import Multinomial
from cpkit.missing.strata import labels_of
from cpkit.numerics.correction import Correction


class FirstStageFit(Stored, tag="first-stage fit"):
    """A fitted cause model or missingness model.

    Attributes
    ----------
    summary : DataFrame
        Log odds with sandwich standard errors, indexed by (outcome, covariate). A coefficient that diverges has no
        limits and no p-value. Where strata depart from them, the intercept and time terms are an average stratum's.
        A model that took a ridge has its estimates alone.
    reference : label
        The outcome that the odds are against: the last cause, or "unknown".
    """

    _alpha = 0.05
    _small_sample = True

    def __init__(self, model: Multinomial, design: FirstStageDesign, outcomes: list[Any], level: str) -> None:
        self._model = model
        self._design = design
        self._outcomes = outcomes
        self._level = level
        self.reference = outcomes[-1]

    def reported(self, small_sample: bool, alpha: float | None = None) -> Self:
        """A copy of this fit, whose `summary` is at the level `alpha`, with or without the small-sample rule."""
        fit = copy.copy(self)
        vars(fit).update(_small_sample=small_sample, _alpha=alpha or self._alpha)
        return fit

    @property
    def summary(self) -> pd.DataFrame:
        model = self._model
        design = self._design
        index = pd.MultiIndex.from_product([self._outcomes[:-1], design.names], names=[self._level, "covariate"])

        # Add the influence of any validation study, and move to the user's scale.
        influence = model.influence
        if response := model.response:
            influence += response.influence.chain(response.shared)
        to_raw = np.kron(np.eye(len(self._outcomes) - 1), design.to_raw)
        influence = influence.chain(to_raw)

        # The user's intercept is not the centred one, which any diverging term drags along.
        diverging = model.diverging.copy()
        diverging[:, 0] = np.abs(model.drift @ design.to_raw[0]) > DIVERGING_PART * np.abs(model.drift).max()
        has_rule = self._small_sample and not design.has_ridge
        return coefficient_table(
            index,
            estimates=to_raw @ model.coefficients.ravel(),
            errors=np.full(len(index), np.nan) if design.has_ridge else influence.standard_errors(),
            alpha=self._alpha,
            correction=influence.correction(scale="log") if has_rule else Correction.none(influence.size),
            diverging=diverging.ravel(),
            small_sample=self._small_sample,
        )

    @property
    def params_(self) -> pd.Series:
        """The log odds, indexed by (outcome, covariate)."""
        return self.summary["coef"]

    @property
    def added_terms(self) -> list[str]:
        """The bends, products and other terms that the model gained under ``cause_model="auto"`` or ``"flexible"``.

        In the `summary`, a product is of variables less their means among the failures.
        """
        return list(self._design.added.labels) if self._design.added else []

    @property
    def departures_(self) -> pd.DataFrame | None:
        """What each stratum adds to the intercept and time terms, by (outcome, stratum); None if none does."""
        strata = self._design.departing_strata
        if strata is None:
            return None
        # Undo each block's orthonormal basis. The axes are s for blocks, j for outcomes, and a and b for terms.
        departures = np.einsum("sab,sjb->jsa", strata.bases, self._model.departures)[:, strata.block_of]
        labels = pd.Index(labels_of(strata.strata), tupleize_cols=False)
        index = pd.MultiIndex.from_product([self._outcomes[:-1], labels], names=[self._level, "stratum"])
        return self._design.time_coefficients(departures.reshape(-1, 3)).set_axis(index)

    def __repr__(self) -> str:
        return f"<cpkit: log odds against {self.reference!r}, on {' + '.join(['Intercept', *self._design.described])}>"
