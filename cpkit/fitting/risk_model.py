"""A risk model that can be given to anybody, since it holds no subject's data."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cpkit._storage import Stored
from cpkit.constants import EXPORT_TOLERANCE
from cpkit.display.report import Report, title_of
from cpkit.exceptions import checked_options, listing, warn
from cpkit.fitting.estimating import EstimatingFitter
from cpkit.fitting.provenance import Provenance
from cpkit.fitting.risk_equation import RiskEquation, RiskRule
from cpkit.inference.rubin import pool_on_scale
from cpkit.inference.scales import within_range
from cpkit.inputs.frames import as_names, read_profiles
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.values import read_times
from cpkit.numerics.arrays import Array


class RiskModel(Stored, tag="risk model"):
    """A fitted model's risks at some times, without the data. A fitter's ``export`` makes it.

    It holds the formula with any knots, the names of the levels, the `coefficients` and the `baseline`. Printing it
    shows how they give a risk. `cpkit.validate` takes it, and it can be pickled.

    Attributes
    ----------
    times : ndarray
        The times at which it predicts.
    causes_ : list
        The labels of all the causes, modelled or not.
    label : str or None

    Examples
    --------
    >>> import cpkit
    >>> fit = cpkit.FineGrayFitter().fit(cpkit.datasets.load_flchain(), formula="age + sex", event_of_interest=1)
    >>> model = fit.export([1826, 3652])
    >>> model.coefficients.round(3)
                      coef  centre
    cause covariate
    1     age        0.104   64.00
          sex[T.M]   0.353    0.45
    >>> model.predict_cumulative_incidence({"age": 70, "sex": "M"}, cause=1).round(3)
                0
    1826.0  0.054
    3652.0  0.103
    """

    def __init__(self, fitter: EstimatingFitter, equations: Sequence[RiskEquation]) -> None:
        results = fitter._results
        self.times = equations[0].times
        self.causes_ = results.cohort.causes
        self.label = fitter.label
        self._title = f"Risk model from {title_of(fitter, fitter.label)}"
        self._time_label = results.cohort.time_label
        self._equations = [list(equations)]  # by imputed data set, and then by imputation of the causes

        # What reads new rows. Each part is copied without what it knows of the training rows.
        designs = results.covariates.designs
        encoders = {design: copy.deepcopy(design.encoder) for design in designs.values()}
        for encoder in encoders.values():
            encoder.forget_data()
        self._encoders = {cause: encoders[design] for cause, design in designs.items()}
        self._strata = results.covariates.strata.without_rows()
        self._provenance = Provenance.of(results).without_data()

    @property
    def coefficients(self) -> pd.DataFrame:
        """By (cause, covariate): the ``coef`` and the ``centre``. A linear predictor is Σ coef × (term − centre).

        A model that averages several fits has a first level for the ``data set`` or the ``imputation``.
        """

        def table(equation: RiskEquation) -> pd.DataFrame:
            by_cause = [
                pd.DataFrame({"coef": equation.coefficients[cause], "centre": equation.centres[cause]}, encoder.names)
                for cause, encoder in self._encoders.items()
            ]
            return pd.concat(by_cause, keys=self._modelled, names=["cause", "covariate"])

        return self._stacked(table)

    @property
    def baseline(self) -> pd.DataFrame:
        """The baseline where every term is at its centre: times down, under any strata, and causes across.

        It is the cumulative hazard for Cox and Fine–Gray models. Printing the model says what it is for the others.
        """

        def table(equation: RiskEquation) -> pd.DataFrame:
            times = pd.Index(equation.grid, name="time")
            causes = pd.Index(self._modelled, name="cause", tupleize_cols=False)
            tables = [pd.DataFrame(values.T, times, causes, float) for values in equation.baselines.swapaxes(0, 1)]
            if not self._strata.columns:
                return tables[0]
            keys = [tuple(self._strata.values(stratum).values()) for stratum in range(len(tables))]
            return pd.concat(tables, keys=keys, names=self._strata.columns)

        return self._stacked(table)

    @checked_options
    def predict_cumulative_incidence(
        self, X: Any, times: ArrayLike | None = None, *, cause: Any = None
    ) -> pd.DataFrame:
        """Each row's probability of having failed of a cause.

        Parameters
        ----------
        X : DataFrame, dict or Series
            Values of the raw columns. The model does not know their ranges, so it cannot warn of extrapolation.
        times : number or array_like, optional
            Some of the model's `times`; by default, all.
        cause : label or list, optional

        Returns
        -------
        DataFrame
            Times down and the rows of `X` across, under a level for the cause if none is named.
        """
        wanted = self.times if times is None else read_times(times)
        places = self._places_of(wanted)
        labels = [self.causes_[cause_index(label, self.causes_)] for label in as_names(cause)] or self._modelled
        if absent := [label for label in labels if label not in self._modelled]:
            raise ValueError(f"Cause {listing(absent)} was not modelled. Use {listing(self._modelled)}.")

        # Encode the rows, once for each distinct formula.
        frame = read_profiles(X)
        if not len(frame):
            raise ValueError("There are no rows to predict for.")
        encoded = {encoder: encoder.transform(frame) for encoder in dict.fromkeys(self._encoders.values())}
        terms = {index: encoded[encoder] for index, encoder in self._encoders.items()}
        strata = self._strata.encode(frame)

        # Average as the fit does: plainly over imputed causes, and on the log(−log) scale over imputed data sets.
        means = [np.mean([each.risks(terms, strata) for each in own], axis=0) for own in self._equations]
        by_data_set = np.array(means)[:, :, places]
        if self._rule.checks_sum and by_data_set.sum(axis=1).max(initial=0.0) > 1 + EXPORT_TOLERANCE:
            warn("The predicted incidences sum above 1. Each cause has a model of its own, and they cannot all hold.")
        chosen = by_data_set[:, [self._modelled.index(label) for label in labels]]
        risks = pooled_risks(within_range(chosen, "log-log") if self._rule.is_clipped else chosen)

        tables = [pd.DataFrame(table, wanted, frame.index) for table in risks]
        if cause is not None and not pd.api.types.is_list_like(cause):
            return tables[0]
        return pd.concat(tables, axis=1, keys=labels, names=["cause"])

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    @property
    def _rule(self) -> RiskRule:
        return self._equations[0][0].rule

    @property
    def _modelled(self) -> list[Any]:
        return self._provenance.modelled

    def _places_of(self, wanted: Array) -> Array:
        """Where some times stand among the model's."""
        matches = np.isclose(wanted[:, None], self.times, rtol=1e-9, atol=0)
        lacking = ~matches.any(axis=1)
        if lacking.any():
            raise ValueError(
                f"This export lacks the time {listing(wanted[lacking])}: it predicts only at {listing(self.times)}. "
                "Use one of those times, or export the fit again."
            )
        return matches.argmax(axis=1)

    def _stacked(self, table: Callable[[RiskEquation], pd.DataFrame]) -> pd.DataFrame:
        """The table of each equation, under a level for each way in which there are several."""

        def joined(tables: list[pd.DataFrame], name: str) -> pd.DataFrame:
            return tables[0] if len(tables) == 1 else pd.concat(dict(enumerate(tables)), names=[name])

        return joined([joined(list(map(table, own)), "imputation") for own in self._equations], "data set")

    def _report(self) -> Report:
        header = {self._time_label: ", ".join(f"{time:g}" for time in self.times)}
        if self._strata.columns:
            header["strata"] = listing(self._strata.columns)
        header["lp"] = "the sum of coef * (term - centre)"
        header |= self._rule.describe()
        if len(self._equations[0]) > 1:
            header["imputations"] = "take the mean of their risks"
        if len(self._equations) > 1:
            header["data sets"] = "take the mean of log(-log(risk)), and transform it back"
        return Report(self._title, header, self.coefficients, decimals=4)


def provenance_of(model: Any) -> Provenance:
    """The provenance of an export, a fit, or a pool of fits."""
    return model._provenance if isinstance(model, RiskModel) else Provenance.of(model._results)


def pooled_model(models: Sequence[RiskModel]) -> RiskModel:
    """The model whose risks are pooled over those of the models of several imputed data sets."""
    pooled = copy.copy(models[0])
    pooled._equations = [own for model in models for own in _in_order_of(models[0], model)]
    return pooled


def _in_order_of(first: RiskModel, model: RiskModel) -> list[list[RiskEquation]]:
    """A model's equations, with their terms and strata in the order in which the `first` model encodes them."""
    wanted, found = ([each._strata.values(code) for code in range(len(each._strata))] for each in (first, model))
    if unshared := [stratum for stratum in wanted + found if stratum not in wanted or stratum not in found]:
        raise ValueError(f"Only some of the data sets have the stratum {unshared[0]}. Merge it with another.")
    strata = [found.index(stratum) for stratum in wanted]
    terms = {c: list(map(model._encoders[c].names.index, encoder.names)) for c, encoder in first._encoders.items()}

    def ordered(equation: RiskEquation) -> RiskEquation:
        return replace(
            equation,
            coefficients={cause: equation.coefficients[cause][places] for cause, places in terms.items()},
            centres={cause: equation.centres[cause][places] for cause, places in terms.items()},
            baselines=equation.baselines[:, strata],
        )

    return [list(map(ordered, own)) for own in model._equations]


def pooled_risks(by_data_set: Sequence[Array] | Array) -> Array:
    """The mean of some tables of risks on the log(−log) scale, which is where their curves are pooled."""
    risks = np.array(by_data_set)
    return risks[0] if len(risks) == 1 else pool_on_scale(risks, np.zeros_like(risks), "log-log")[0]
