"""Whether some fits, or curves, estimate the same things."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cpkit.exceptions import listing
from cpkit.fitting import EstimatingFitter
from cpkit.fitting.incidence import FREE_SETTINGS
from cpkit.fitting.regression_results import RegressionResults
from cpkit.inference.curve import Curve

_ONE_MODEL = "Fit one model, with the same settings and options, to each imputed data set."
_SAME_LEVELS = "Every imputed data set must have the same levels, in the same order. Merge any that are rare."
_FIXED_TRANSFORM = (
    "Its coefficients then mean different things. Give it fixed values, as in I((age - 70) / 10) or "
    "bs(age, knots=[65, 75], lower_bound=40, upper_bound=100)."
)


def require_matching_fits(fits: Sequence[EstimatingFitter]) -> None:
    """Refuse fits that do not estimate the same coefficients, and name the first difference."""
    for number, fit in enumerate(fits[1:], 1):
        for difference, remedy in _differences(fits[0], fit):
            raise ValueError(f"Fits 0 and {number} cannot be pooled, as they do not match: {difference}. {remedy}")


def require_matching_curves(curves: Sequence[Curve]) -> None:
    """Refuse curves that are not of the same quantity, or are not reported in the same way."""
    names = ("quantity", "label", "scale", "alpha", "start_time", "small_sample")
    first, *others = ({name: getattr(curve._reporting, name) for name in names} for curve in curves)
    estimands = [dict(curve._reporting.estimand) for curve in curves]
    for number, other in enumerate(others, 1):
        differences = list(_unequal(first, other))
        if estimands[0] and estimands[number]:  # a curve from an old pickle has none, and nor has the user's own
            differences += _unequal(estimands[0], estimands[number])
        for difference in differences:
            raise ValueError(
                f"Curves 0 and {number} cannot be pooled, as they do not match: {difference}. "
                "Fit one model to each imputed data set, and take the same curve from each, with any z0 written out."
            )


def _differences(first: EstimatingFitter, other: EstimatingFitter) -> Iterator[tuple[str, str]]:
    """The ways in which two fits differ, each with its remedy, the plainest first.

    Read only the first: each check presumes that those before it found nothing.
    """
    if type(first) is not type(other):
        yield f"one is a {type(first).__name__} and the other a {type(other).__name__}", _ONE_MODEL
    mine, theirs = first._results, other._results
    for difference in _unequal(_model(first), _model(other)):
        yield difference, _ONE_MODEL

    # Compare the data.
    my_times = np.sort(mine.cohort.durations)
    their_times = np.sort(theirs.cohort.durations)
    if not _same(my_times, their_times):
        if len(my_times) == len(their_times):
            difference = "their times differ"
        else:
            difference = f"they have {len(my_times)} and {len(their_times)} rows"
        yield difference, "Each data set must hold the same subjects, and differ only in what was imputed."

    # Compare what the formulas made of the data.
    for difference in _unequal(_levels(mine), _levels(theirs), shared_only=True):
        yield difference, _SAME_LEVELS
    if unshared := set(mine.coefficients.index) ^ set(theirs.coefficients.index):
        yield f"only one has the terms {listing(sorted(unshared, key=str))}", _ONE_MODEL
    for (formula, state), (_, other_state) in zip(_learnt(mine), _learnt(theirs)):
        if not _same(state, other_state):
            yield (
                f"a transform in {formula!r} learnt other knots, or another centre or scale, from each",
                _FIXED_TRANSFORM,
            )


def _model(fit: EstimatingFitter) -> dict[str, Any]:
    """The settings and options that say what is estimated."""
    cohort = fit._results.cohort
    settings = {name: value for name, value in fit.get_params().items() if name not in FREE_SETTINGS}
    return {**settings, **cohort.estimand, "the list of causes": cohort.causes}


def _levels(results: RegressionResults[Any]) -> dict[str, Any]:
    """The levels of each variable, under the name that an error message gives them."""
    variables = [variable for design in results.covariates.designs.values() for variable in design.encoder.variables]
    return {f"the list of levels of {variable.name!r}": variable.levels for variable in variables}


def _learnt(results: RegressionResults[Any]) -> list[tuple[str, Any]]:
    """Each formula, with what its transforms took from the data."""
    formulas = [design.encoder.fitted_formula for design in results.covariates.designs.values()]
    formulas += [formula for _, formula in sorted(results.covariates.time_terms.fitted_formulas.items())]
    return [(str(formula), _sorted_values(getattr(formula, "state", {}))) for formula in formulas]


def _sorted_values(state: Mapping[str, Any]) -> list[Any]:
    """A mapping's values, in the order of their keys."""
    return [learnt for _, learnt in sorted(state.items())]


def _unequal(first: Mapping[str, Any], other: Mapping[str, Any], shared_only: bool = False) -> Iterator[str]:
    """A phrase for each entry that differs. One that is absent counts as None, or with `shared_only` is ignored."""
    for name in {**first, **other}:
        is_shared = name in first and name in other
        if (is_shared or not shared_only) and not _same(first.get(name), other.get(name)):
            yield f"{name} is {first.get(name)!r} in one and {other.get(name)!r} in the other"


def _same(first: Any, other: Any) -> bool:
    """Whether two values are equal to within rounding, through any nesting of mappings and lists."""
    if hasattr(first, "items") and hasattr(other, "items"):
        first, other = dict(first.items()), dict(other.items())
        return first.keys() == other.keys() and all(_same(first[key], other[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(other, list | tuple):
        return len(first) == len(other) and all(map(_same, first, other))
    first, other = np.asarray(first), np.asarray(other)
    if first.shape == other.shape and first.dtype.kind == other.dtype.kind == "f":
        return bool(np.allclose(first, other, rtol=1e-10, atol=1e-13, equal_nan=True))
    return bool(np.array_equal(first, other))
