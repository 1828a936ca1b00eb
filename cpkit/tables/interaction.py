"""A regression fitted again with the product of an exposure and some subgroups."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cpkit.constants import MANY_LEVELS
from cpkit.exceptions import listing, suggestion, warn
from cpkit.fitting import EstimatingFitter
from cpkit.fitting.regression_results import RegressionResults
from cpkit.inputs.design import Design, outcomes_of
from cpkit.inputs.encoding import Encoder, Formula, quoted
from cpkit.inputs.frames import as_names, column
from cpkit.inputs.sample import Sample
from cpkit.inputs.structure import columns_in, parts_of, reference_of
from cpkit.inputs.values import complete_labels
from cpkit.numerics.arrays import Array, standardise, tally
from cpkit.numerics.newton import independent_columns
from cpkit.tables.refitting import DataSet, formulas_of

PER_UNIT = "per unit"  # the one level of an exposure that is a number


@dataclass(frozen=True)
class Exposure:
    """The exposure's term in a fitted model.

    Attributes
    ----------
    name : hashable
        Its column, or the text of a function of that column.
    coefficients : list of str
    levels : list
        The reference level, and then that of each coefficient. A number has only `PER_UNIT`.
    """

    name: Hashable
    coefficients: list[str]
    levels: list[Any]

    @classmethod
    def of(cls, results: RegressionResults[Any], cause: int, name: Hashable) -> Self:
        """Find the exposure among a cause's terms, and refuse one that has no single effect."""
        design = results.covariates.designs[cause]
        if not isinstance(name, Hashable) or name not in design.typical:
            raise ValueError(
                f"The exposure must be a covariate of the model, not {name!r}.{suggestion(name, design.typical)} "
                f"Fit the model with it in the formula, which now has {listing(design.typical) or 'none'}."
            )
        terms = results.terms(cause)

        # A coefficient of a user's own estimator has no columns, but its name may show that it is of the exposure.
        own = [term for term in terms if str(name) in (term.columns or columns_in(term.text, [str(name)]))]
        term = next(parts_of(own), None)
        if term is None or len(own) > 1 or len(own[0].factors) > 1 or not term.columns or term.levels is None:
            raise ValueError(
                f"The exposure {name!r} has no single effect to compare among subgroups, as the model has "
                f"{listing(each.text for each in own)}. Give it one term: a number, or a category with a reference "
                "level. For a spline, a product or an interaction with time, use the model's contrast."
            )

        ((factor, levels),) = term.factors.items()
        if levels is not None:
            return cls(name, term.names, [reference_of(factor, terms), *(term.levels[n][factor] for n in term.names)])
        shown = name if term.text == str(name) else term.text
        return cls(shown, term.names, [0, 1] if term.names[0] in (design.tally or {}) else [PER_UNIT])


class Analysis:
    """One data set: the model's fit to it, and the exposure in each of its rows.

    Attributes
    ----------
    values : ndarray of shape (rows, coefficients)
        The exposure's columns. A number is centred.
    arms : ndarray
        The place of each row's level among those of the exposure.
    """

    def __init__(self, data: DataSet, exposure: Hashable, cause: Any) -> None:
        self.column = exposure
        self.refit = data.refit
        self.frame = data.frame.reset_index(drop=True)  # so that a fit's row labels are positions
        self._given = data.frame
        self.fit: EstimatingFitter = self.refit(self.frame)
        self.sample: Sample = self.fit._read_again(self.frame)

        results = self.fit._results
        self.cause = results.single_cause(cause)
        self.exposure = Exposure.of(results, self.cause, exposure)
        self.design = results.covariates.designs[self.cause]
        self.places = [self.design.names.index(name) for name in self.exposure.coefficients]
        self.values = self.design.encoder.transform(self.frame)[:, self.places]
        if self.exposure.levels == [PER_UNIT]:
            self.values -= self.values.mean()
            self.arms = np.zeros(len(self.frame), dtype=np.intp)
        else:
            self.arms = (self.values @ np.arange(1, len(self.exposure.levels))).astype(np.intp)

    def read_subgroups(self, name: Hashable) -> tuple[Array, list[Any]]:
        """Each row's subgroup by a column, and the subgroups' labels."""
        sample = self.sample
        values = column(self._given, name, "by")
        if name == self.column or name in sample.options.outcome_columns():
            raise ValueError(f"Column {name!r} is the exposure or part of the outcome, so it cannot define subgroups.")
        codes, levels = complete_labels(values)
        if not 2 <= len(levels) <= MANY_LEVELS:
            raise ValueError(
                f"A column of subgroups must have from 2 to {MANY_LEVELS} levels, but {name!r} has {len(levels)}. "
                "Cut a number into groups, as with pandas.cut, or merge levels."
            )

        if sample.last_rows is not None and (codes != codes[sample.last_rows]).any():
            warn(
                f"Column {name!r} changes within some subjects. The ratios allow for that, but N counts each subject "
                "only in the subgroup of its last row, so it is not the number at risk there. Report the events alone."
            )

        # The variance within a subgroup comes from the differences between its clusters.
        if sample.clusters is not None:
            pairs = np.unique((sample.clusters * len(levels) + codes)[sample.weights > 0])
            if lone := [levels[code] for code in np.flatnonzero(np.bincount(pairs % len(levels)) == 1)]:
                raise ValueError(
                    f"The subgroup {listing(lone)} of column {name!r} lies within one cluster, which gives no standard "
                    "error. Merge levels; or to compare the clusters themselves, fit with them as strata instead."
                )
        return codes, levels

    def counts(self, codes: Array, n_subgroups: int) -> Array:
        """The subjects by subgroup, level of the exposure and outcome, as in `Design.tally`."""
        shape = n_subgroups, len(self.exposure.levels), len(self.sample.causes) + 2
        cells = np.ravel_multi_index((codes, self.arms, outcomes_of(self.sample, self.design.horizon)), shape)
        return np.bincount(cells, self.sample.at_risk_of(self.cause), np.prod(shape)).reshape(shape)


class Interaction:
    """The terms that one data set's model gains for a column of subgroups.

    Each subgroup but the `reference` has an indicator, and its product with each column of the exposure. Those that
    the model or its strata already span are left out, as where the subgroups are merged levels of a covariate.

    Attributes
    ----------
    products : dict
        The name of each product, by (subgroup, position among the exposure's coefficients).
    span : Span
        Of the model's own columns, by position, and then the new ones, by name.
    """

    def __init__(self, analysis: Analysis, name: Hashable, codes: Array, levels: list[Any], reference: int) -> None:
        self._analysis = analysis
        self._name = name
        self._columns: dict[str, Array] = {}
        terms = list(zip(analysis.exposure.coefficients, analysis.values.T))
        subgroups = {code: f"{name} = {level}" for code, level in enumerate(levels) if code != reference}

        # The model has the exposure's columns already. These copies are for a cause_formula that lacks them.
        for term, values in terms:
            self._add(f"exposure {term}", values)
        self._indicators = [self._add(subgroup, codes == code) for code, subgroup in subgroups.items()]
        self.products = {
            (code, place): self._add(f"{term} in {subgroup}", values * (codes == code))
            for code, subgroup in subgroups.items()
            for place, (term, values) in enumerate(terms)
        }
        self.span = self._span_with(analysis.design)

    def fit(self) -> EstimatingFitter:
        """Fit the model with the new terms. The other causes gain them only if all causes have one likelihood."""
        analysis = self._analysis
        model = analysis.fit
        formulas = formulas_of(model)
        is_joint = analysis.sample.options.upper_bound_col is not None
        for cause, design in model._results.covariates.designs.items():
            if cause == analysis.cause or is_joint:
                span = self.span if cause == analysis.cause else self._span_with(design)
                formulas[model.causes_[cause]] = self._extended(design.encoder.fitted_formula, span.kept)
        refit = analysis.refit.updated({"formula": formulas, **self._options_for_causes()})
        return refit(analysis.frame.assign(**self._columns))

    def _add(self, name: str, values: Array) -> str:
        """Keep a new column, under a name that the frame lacks and that a formula can quote. Returns that name."""
        name = name.replace("`", "")
        while name in self._analysis.frame or name in self._columns:
            name += "_"
        self._columns[name] = values.astype(float)
        return name

    def _span_with(self, design: Design) -> "Span":
        """The span of a design's columns and the new terms, within the strata."""
        sample = self._analysis.sample
        columns: dict[Hashable, Array] = dict(enumerate(design.unscaled(sample.frame).T))
        columns |= {name: self._columns[name] for name in [*self._indicators, *self.products.values()]}
        return Span(columns, sample.weights, sample.strata.codes)

    def _extended(self, formula: Formula, names: Iterable[Hashable]) -> str:
        """A formula with the new columns among some `names`. A whole set of indicators is written as its category."""
        added = [name for name in names if name in self._columns]
        terms = []
        if set(self._indicators) <= set(added):
            terms.append(f"C({quoted(self._name)})")
            added = [name for name in added if name not in self._indicators]
        return Encoder(formula, "formula").extended(self._analysis.frame, [*terms, *map(quoted, added)])

    def _options_for_causes(self) -> dict[str, Any]:
        """The options by which any cause model gains the exposure, the subgroups and their products."""
        cohort = self._analysis.fit._results.cohort
        options = cohort.options
        stage = cohort.first_stage
        if stage.cause_fit is None:
            return {}

        # The default terms include the formula's. They can lack only an indicator that small strata span.
        if options.cause_formula is None:
            lacking = [name for name in self._indicators if name not in self.span.kept]
            has_strata = len(self._analysis.sample.strata) > 1
            return {"auxiliary": [*as_names(options.auxiliary), *lacking]} if lacking and has_strata else {}

        # A classifier takes any input.
        model = stage.cause_model
        if model is None:
            return {"cause_formula": self._extended(options.cause_formula, self._columns)}

        # A formula gains the columns that it lacks, and that the failures of known cause can estimate.
        rows = cohort.row_index[model.terms.rows]
        columns: dict[Hashable, Array] = dict(enumerate(model.terms.shared.T))
        columns |= {name: values[rows] for name, values in self._columns.items()}
        kept = Span(columns, 1.0 * model.records.informative).kept
        if lost := [name for name in Span(columns, np.ones(len(rows))).kept if name not in kept]:
            warn(
                f"The failures of known cause cannot estimate {listing(lost)}, so the cause model borrows from others."
            )
        return {"cause_formula": self._extended(options.cause_formula, kept)}


class Span:
    """What some named columns can estimate, among the rows that have weight, if each stratum has an intercept.

    Attributes
    ----------
    kept : list
        The names of the columns that add something to those before them.
    """

    def __init__(self, columns: Mapping[Hashable, Array], weights: Array, strata: Array | None = None) -> None:
        counted = weights > 0
        matrix = np.array([values[counted] for values in columns.values()]).T
        self._names = list(columns)
        self._scales = standardise(matrix, np.ones(len(matrix)))[1]
        if strata is not None:
            codes = np.unique(strata[counted], return_inverse=True)[1]
            matrix -= (tally(codes, matrix, codes.max() + 1) / np.bincount(codes)[:, None])[codes]

        gram = matrix.T @ matrix
        self._places = independent_columns(gram, len(matrix))
        self.kept = [self._names[place] for place in self._places]
        self._in_kept = np.linalg.solve(gram[np.ix_(self._places, self._places)], gram[self._places])

    def can_estimate(self, *names: Hashable) -> bool:
        """Whether the sum of some columns' coefficients is the same in all models that fit equally well."""
        weights = np.array([name in names for name in self._names]) / self._scales
        return bool(np.allclose(weights[self._places] @ self._in_kept, weights, rtol=0, atol=1e-6 * weights.max()))
