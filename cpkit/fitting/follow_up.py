"""How a fit allowed for censoring, and whether its own terms say that it should have done more."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cpkit._storage import Stored, tagged
from cpkit.constants import (
    BIAS_THAT_MATTERS,
    CENSORING_TEST_LEVEL,
    ENTRY_GROUPS,
    FEWEST_CENSORED_TO_CHECK,
    LONG_TAIL,
    SUBJECTS_FOR_OWN_CENSORING,
    TERMS_CUT_FOR_ENTRY,
)
from cpkit.core import CensoringFit, CensoringModel, CountingProcess, PartialLikelihood
from cpkit.display.numbers import capitalised
from cpkit.exceptions import collected_warnings, listing, warn
from cpkit.fitting.censoring_results import CensoringCheck, CensoringSummary
from cpkit.fitting.sampled_sets import warn_if_sampled_sets
from cpkit.fitting.unfollowed import Column, columns_of, warn_if_unfollowed
from cpkit.inputs.design import Design
from cpkit.inputs.encoding import quoted
from cpkit.inputs.frames import as_names
from cpkit.inputs.sample import Sample
from cpkit.numerics.arrays import Array, compared, ratio
from cpkit.numerics.newton import independent_columns, inverse

# From a process with other censoring weights to a table of results, with the columns estimate, se and allowing.
Reweighting = Callable[[CountingProcess], pd.DataFrame]


@tagged("suspect term")
class Suspect(NamedTuple):
    """A term on which censoring might depend: its text in a formula, and its places in a standardised matrix.

    `column` names the raw column, if the term is no more than that column and so might define strata. If it is a
    number, `unit` holds its centre and scale.
    """

    text: str
    matrix: Array
    places: list[int]
    column: Hashable = None
    unit: tuple[float, float] | None = None

    @property
    def values(self) -> Array:
        return self.matrix[:, self.places]

    def without_long_tails(self) -> "Suspect":
        """The term, clipped if it is a number with outliers. A rate that is exponential in those gives wild weights."""
        values = self.values
        if self.unit is None or np.abs(values).max() <= LONG_TAIL:
            return self
        limits = np.clip([values.min(), values.max()], -LONG_TAIL / 2, LONG_TAIL / 2)
        lower, upper = self.unit[0] + self.unit[1] * limits
        digits = 2 - int(np.floor(np.log10(self.unit[1])))
        text = f"np.clip({self.text}, {round(lower, digits)}, {round(upper, digits)})"
        return Suspect(text, values.clip(*limits), [0])


def suspects_of(designs: Iterable[tuple[Design, Array]]) -> list[Suspect]:
    """The distinct terms of some designs, each of which is given with its matrix."""
    suspects: dict[str, Suspect] = {}
    for design, matrix in designs:
        columns = {str(variable.name): variable.name for variable in design.encoder.variables}
        as_categories = {f"C({quoted(name)})": name for name in columns.values()}
        place_of = {name: place for place, name in enumerate(design.names)}
        texts = design.encoder.formulas_of_terms
        for term, names in design.encoder.terms.items():
            text = texts[term]
            column = columns.get(term, as_categories.get(term))
            if not names:
                continue
            places = [place_of[name] for name in names]
            is_indicator = term in (design.tally or ())
            is_number = term in columns and names == [term] and not is_indicator
            unit = (design.centres[places[0]], design.scales[places[0]]) if is_number else None
            suspects.setdefault(text, Suspect(text, matrix, places, column, unit))
    return list(suspects.values())


def _unquoted(term: str) -> str:
    return term.replace("`", "")


class Remedy(NamedTuple):
    """The options that allow for some terms, and the process that they would give.

    `uncut` holds the terms that the user must first cut into groups.
    """

    options: dict[str, Any]
    process: CountingProcess
    uncut: list[str]

    @property
    def advice(self) -> str:
        """What to do, with the arguments to paste."""
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        steps = [f"give {arguments}"] if arguments else []
        if self.uncut:
            steps.append(f"cut {listing(map(_unquoted, self.uncut))} into a few groups for censoring_strata")
        return ", and ".join(steps)


@dataclass(frozen=True)
class FollowUp(Stored, tag="follow-up"):
    """The censoring weights of a fit, and the terms against which they can be checked.

    Attributes
    ----------
    groups : ndarray or None
        Each row's group, within which G was estimated up to any `horizon`.
    fit, design
        The model for censoring and its terms; None for the Kaplan–Meier estimate.
    strata : list or None
        The columns that define the groups, or None if ``censoring_strata`` cannot add to them.
    formula : str or None
        The covariates, if they were taken by default. A column in ``censoring_strata`` would then leave them.
    """

    process: CountingProcess
    groups: Array | None
    horizon: float | None
    fit: CensoringFit | None
    design: Design | None
    suspects: list[Suspect]
    strata: list[Hashable] | None
    formula: str | None = None

    @classmethod
    def of(cls, sample: Sample, suspects: Callable[[], list[Suspect]]) -> "FollowUp | None":
        """What an estimator asked of the sample's censoring, or None if it used no censoring weights."""
        request = sample.censoring.furthest_request if sample.censoring else None
        if request is None:
            if sample.censoring_design is not None:
                raise ValueError("This fit uses no censoring weights. Leave out censoring_formula.")
            return None
        process, groups, horizon, fit = request
        if groups is not None and not groups.any():
            groups = None

        # Fine–Gray regression takes its groups from the strata, and pools the small ones.
        strata: list[Hashable] | None = as_names(sample.options.censoring_strata)
        if groups is not None and not strata:
            strata = as_names(sample.options.strata) if np.array_equal(groups, sample.strata.codes) else None
        return cls(process, groups, horizon, fit, sample.censoring_design, suspects(), strata)

    @property
    def modelled_columns(self) -> list[Hashable]:
        """The raw columns of any model for censoring."""
        return list(self.design.typical) if self.design else []

    def summary(self, alpha: float, small_sample: bool) -> CensoringSummary | None:
        """The model for censoring as users see it, if there is one."""
        if self.fit is None or self.design is None:
            return None
        return CensoringSummary(self.fit, self.design, alpha, small_sample)

    def resampling_options(self, fit: Callable[..., Any]) -> dict[str, Any]:
        """The ``censoring_formula`` for a resample, if a `fit` takes one: with its knots, or with no check."""
        parameters = inspect.signature(fit).parameters.values()
        if not any(each.name == "censoring_formula" or each.kind is each.VAR_KEYWORD for each in parameters):
            return {}
        return {"censoring_formula": "1" if self.design is None else self.design.encoder.fitted_formula}

    def warn_if_futile(self, sample: Sample, columns: Callable[[], dict[Hashable, Column]]) -> bool:
        """Warn, and say so, if no censoring weights could be right. `columns` gives those that the model uses."""
        process = self.process
        if warn_if_sampled_sets(process, sample.options):
            return True
        is_unchecked = sample.options.censoring_formula is not None and self.design is None
        if self.horizon is None or is_unchecked:
            return False
        return warn_if_unfollowed(process, columns() | columns_of(sample.frame, [self.design]), self.horizon)

    def check(self, refit: Reweighting) -> CensoringCheck:
        """Test every term, and refit with those that matter, or else with the one that comes nearest."""
        scores = self._scores(least=1)
        tests = {(kind, self.suspects[place].text): test for kind in scores for place, test in scores[kind].tests()}
        if not tests:
            raise ValueError(
                "There is nothing to check: nobody is censored in time to matter, or the weights already allow for "
                "every term of the model."
            )
        chosen = [term for each in scores.values() for term in each.select(CENSORING_TEST_LEVEL)]
        nearest = min(tests, key=lambda key: tests[key].p)[1]
        remedy = self.remedy(chosen or [term for term in self.suspects if term.text == nearest])
        with collected_warnings():
            shifts = _with_shifts(refit(remedy.process))
        return CensoringCheck(tests, shifts, remedy.options)

    def warn_if_dependent(
        self, refit: Reweighting, describe: Callable[[Any], str], otherwise: str | None = None
    ) -> None:
        """Warn if censoring or entry plainly depends on some terms, and allowing for them would move a result.

        `describe` names a result by its label in the refit's table, and `otherwise` a method that needs no weights.
        """
        scores = self._scores(FEWEST_CENSORED_TO_CHECK)
        level = CENSORING_TEST_LEVEL / max(len(self.suspects) * len(scores), 1)  # Bonferroni's
        found = {kind: each.select(CENSORING_TEST_LEVEL) for kind, each in scores.items() if each.has_any_below(level)}
        if not found:
            return
        del scores  # their sums are as large as the design

        # In a large sample a test finds any dependence, so see whether this one matters.
        remedy = self.remedy([term for terms in found.values() for term in terms])
        try:
            with collected_warnings():
                shifts = _with_shifts(refit(remedy.process))
        except ValueError:
            effect = "A fit that allows for it fails, so the size of the bias is not known."
        else:
            sizes = np.nan_to_num(np.abs(shifts["shift"].to_numpy()))
            if sizes.max(initial=0.0) <= BIAS_THAT_MATTERS:
                return
            estimate, _, allowing, _ = shifts.iloc[sizes.argmax()]
            effect = (
                f"Allowing for it moves {describe(shifts.index[sizes.argmax()])} from {estimate:.3g} to about "
                f"{allowing:.3g}, or {sizes.max():.1f} standard errors."
            )

        parts = [f"{kind} depends on {listing(_unquoted(term.text) for term in found[kind])}" for kind in found]
        if self.process.has_late_entry:
            otherwise = "MissingCauseCoxFitter"
        warn(
            f"{capitalised(' and '.join(parts))}, but the weights take everyone to be followed alike. {effect} "
            f"{capitalised(remedy.advice)}{f'; or use {otherwise}, which needs no such weights' if otherwise else ''}. "
            "To keep these weights with no check, give censoring_formula='1'."
        )

    def remedy(self, terms: Sequence[Suspect]) -> Remedy:
        """Allow for some terms: by strata for a category whose levels are large enough, and otherwise by a model."""
        process = self.process
        groups = np.zeros(len(process.weights), dtype=np.intp) if self.groups is None else self.groups
        stratified = []
        modelled = []
        uncut: list[str] = []
        for term in {term.text: term for term in terms}.values():
            cells = None if self.strata is None else self._crossed(groups, _levels(term))
            if cells is not None:
                stratified.append(term.column)
            elif process.has_late_entry:  # no model allows for that, so the term's quantiles make groups
                if len(uncut) < TERMS_CUT_FOR_ENTRY:
                    cells = self._crossed(groups, _quantile_groups(term))
                uncut.append(term.text)
            else:
                modelled.append(term.without_long_tails())
            groups = groups if cells is None else cells

        options: dict[str, Any] = {}
        if stratified:
            names = [*(self.strata or []), *stratified]
            options["censoring_strata"] = names[0] if len(names) == 1 else names
            if self.formula is not None:
                options["formula"] = self.formula

        # New terms join those of any model that the fit has already.
        blocks = [*([self.fit.covariates] if self.fit else []), *(term.values for term in modelled)]
        if modelled:
            own = [term.text for term in suspects_of([(self.design, blocks[0])])] if self.fit and self.design else []
            options["censoring_formula"] = " + ".join([*own, *(term.text for term in modelled)])
        model = CensoringModel(np.asfortranarray(np.hstack(blocks)) if blocks else None, self.horizon)
        return Remedy(options, process.with_censoring(model, groups if groups.any() else None), uncut)

    def with_default_formula(self, columns: Iterable[Hashable]) -> "FollowUp":
        """A copy for a fit that took these columns as its covariates, because it was given no formula."""
        return replace(self, formula=" + ".join(map(quoted, columns)))

    def _crossed(self, groups: Array, codes: Array | None) -> Array | None:
        """The groups, split by some codes; None if a part would be too small, or would end before the horizon."""
        if codes is None:
            return None
        process = self.process
        cells = pd.factorize(groups * (codes.max() + 1) + codes)[0]
        if np.bincount(cells, process.counts).min() <= SUBJECTS_FOR_OWN_CENSORING:
            return None
        if self.horizon is not None:
            reaches = compared(np.array(self.horizon), process.durations) <= 0
            if not np.bincount(cells, process.counts * reaches).all():
                return None
        return cells

    def _scores(self, least: int) -> dict[str, "_Scores"]:
        """The terms' scores for censoring, and for any delayed entry, where there are at `least` so many of those."""
        process = self.process
        if not self.suspects or (not process.has_late_entry and process.counts @ ~process.failed < least):
            return {}

        # One matrix holds the columns of any fitted model, and then each distinct matrix of the terms.
        matrices = {id(term.matrix): term.matrix for term in self.suspects}
        fitted = [self.fit.covariates] if self.fit else []
        blocks = [*fitted, *matrices.values()]
        starts = dict(zip(matrices, np.cumsum([0, *(block.shape[1] for block in blocks)])[len(fitted) :]))
        places = [starts[id(term.matrix)] + np.array(term.places) for term in self.suspects]
        matrix = blocks[0] if len(blocks) == 1 else np.asfortranarray(np.hstack(blocks))

        likelihoods = CensoringModel.likelihoods(process, self.groups, self.horizon, matrix)
        coefficients = self.fit.coefficients if self.fit else np.empty(0)
        return {
            kind: _Scores(likelihood, coefficients, self.suspects, places)
            for kind, likelihood in likelihoods.items()
            if process.counts @ likelihood.risk_set.process.failed >= least
        }


def required(follow_up: FollowUp | None) -> FollowUp:
    """A fit's `FollowUp`, or an error that says why it has none."""
    if follow_up is None:
        raise ValueError(
            "This fit has no censoring weights to check: its method needs none, or an earlier release stored it, and "
            "it must be fitted again."
        )
    return follow_up


class _Test(NamedTuple):
    """One term's score test."""

    statistic: float
    degrees_of_freedom: int
    p: float


class _Scores:
    """Score tests of some terms, each at its `places` in a partial likelihood whose first `coefficients` are fitted."""

    def __init__(
        self, likelihood: PartialLikelihood, coefficients: Array, terms: list[Suspect], places: list[Array]
    ) -> None:
        self._terms = terms
        self._places = places
        self._fitted = np.arange(len(coefficients))
        self._process = likelihood.risk_set.process
        self._mass = likelihood.mass.sum()
        self._point = likelihood(np.r_[coefficients, np.zeros(likelihood.size - len(coefficients))])
        self._score, self._information = self._point.derivatives()

    @cached_property
    def _sandwich(self) -> Array:
        """The scores' covariance. Unlike the information, it holds with clusters, weights and rare levels."""
        return self._point.score.influence().covariance()

    def has_any_below(self, level: float) -> bool:
        """Whether some term's p-value is below a level. The information screens them, as the sandwich costs more."""
        weights = self._process.weights
        per_subject = weights @ ratio(weights, self._process.counts) / weights.sum()
        # Halving the variance lets through the terms for which the information is too large, as under heavy ties.
        screen = self._tests(self._fitted, self._information * per_subject / 2)
        return any(test.p < level for _, test in screen) and any(test.p < level for _, test in self.tests())

    def tests(self) -> Iterator[tuple[int, _Test]]:
        """The position and the test of each term that the weights do not yet allow for."""
        return self._tests(self._fitted, self._sandwich)

    def select(self, level: float) -> list[Suspect]:
        """The terms that are needed: the one with the smallest p-value, then the next given that one, and so on."""
        chosen: list[Suspect] = []
        given = self._fitted
        while tests := dict(self._tests(given, self._sandwich)):
            best = min(tests, key=lambda place: (tests[place].p, -tests[place].statistic))
            if not tests[best].p < level:
                break
            chosen.append(self._terms[best])
            given = np.r_[given, self._places[best]]
        return chosen

    def _tests(self, given: Array, covariance: Array) -> Iterator[tuple[int, _Test]]:
        """The terms' tests, net of the columns `given`."""
        score = self._score
        information = self._information
        if len(given):
            netting = np.eye(len(score))
            netting[:, given] -= information[:, given] @ inverse(information[np.ix_(given, given)], floor=1e-10)
            score = netting @ score
            information, covariance = (netting @ matrix @ netting.T for matrix in (information, covariance))
        for position, places in enumerate(self._places):
            kept = places[independent_columns(information[places[:, None], places], self._mass)]
            if len(kept):
                statistic = float(score[kept] @ inverse(covariance[kept[:, None], kept], floor=1e-10) @ score[kept])
                yield position, _Test(statistic, len(kept), float(chdtrc(len(kept), statistic)))


def _levels(term: Suspect) -> Array | None:
    """Each row's level, if the term is a category or a number with two values."""
    if term.column is None:
        return None
    codes = pd.factorize(term.values[:, 0])[0]
    for values in term.values.T[1:]:
        codes = pd.factorize(codes * len(codes) + pd.factorize(values)[0])[0]
    return codes if codes.max() == len(term.places) else None


def _quantile_groups(term: Suspect) -> Array:
    """A few groups of about equal size, in the order of the term's first column."""
    values = term.values[:, 0]
    return np.searchsorted(np.quantile(values, np.arange(1, ENTRY_GROUPS) / ENTRY_GROUPS), values)


def _with_shifts(table: pd.DataFrame) -> pd.DataFrame:
    """A refit's table, with how many standard errors each result moves."""
    return table.assign(shift=(table["allowing"] - table["estimate"]) / table["se"].where(table["se"] > 0))
