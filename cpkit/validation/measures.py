"""The measures of accuracy, discrimination and calibration, each with its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpkit.constants import TIE_TOLERANCE
from cpkit.numerics.arrays import Array, running_sum, standardise
from cpkit.validation.logistic import clipped_logit, fit_logistic
from cpkit.validation.outcome import Outcome, Statistic

NOT_ESTIMABLE = Statistic(np.nan)


def distinct(risks: Array) -> tuple[Array, Array]:
    """The distinct risks in order, and each row's place among them. Those that differ by rounding are one."""
    order = np.argsort(risks)
    ordered, places = risks[order], np.empty(len(risks), dtype=np.intp)
    is_new = np.r_[True, np.diff(ordered) > TIE_TOLERANCE * ordered[1:]]
    places[order] = is_new.cumsum() - 1
    return ordered[is_new], places


def is_constant(outcome: Outcome, risks: Array) -> bool:
    """Whether all the rows that count have one risk."""
    counted = risks[outcome.members > 0]
    return np.ptp(clipped_logit(np.array([counted.min(), counted.max()]))) < 1e-9


def brier(outcome: Outcome, risks: Array) -> Statistic:
    """The mean squared distance from the risk to the outcome."""
    total, if_case, if_control = outcome.members.sum(), (1 - risks) ** 2, risks**2
    score = (outcome.cases @ if_case + outcome.controls @ if_control) / total
    return Statistic(score, if_case / total, if_control / total, -score / total)


def scaled_brier(outcome: Outcome, risks: Array) -> Statistic:
    """1 − Brier / {O·(1 − O)}, the gain over giving everyone the observed risk O."""
    score, observed = brier(outcome, risks), outcome.risk
    null = observed * (1 - observed)
    through_null = score.estimate * (1 - 2 * observed) / (null**2 * outcome.members.sum())
    return Statistic(
        1 - score.estimate / null,
        through_null - score.by_case / null,
        -score.by_control / null,
        -observed * through_null - score.by_member / null,
    )


def auc(outcome: Outcome, risks: Array) -> Statistic:
    """The chance that a case has a higher risk than a control, with ties as a half."""
    places, n_cases, n_controls = distinct(risks)[1], outcome.cases.sum(), outcome.controls.sum()
    cases, controls = np.bincount(places, outcome.cases), np.bincount(places, outcome.controls)
    cases, controls = cases / cases.sum(), controls / controls.sum()
    controls_below, cases_above = running_sum(controls) - controls / 2, running_sum(cases, reverse=True) - cases / 2
    area = cases @ controls_below
    return Statistic(area, (controls_below[places] - area) / n_cases, (cases_above[places] - area) / n_controls)


def observed_over_expected(outcome: Outcome, risks: Array) -> Statistic:
    """The observed risk over the mean of the predicted."""
    if (expected := outcome.members @ risks) == 0:
        return NOT_ESTIMABLE
    ratio = outcome.cases.sum() / expected
    return Statistic(ratio, by_case=1 / expected, by_member=-ratio * risks / expected)


def calibration_intercept(outcome: Outcome, risks: Array) -> Statistic:
    """What must be added to every logit, for the mean risk to be the observed one."""
    start = np.diff(clipped_logit(np.array([np.average(risks, weights=outcome.members), outcome.risk])))
    fit = fit_logistic(np.ones((len(risks), 1)), outcome.cases, outcome.members, start, clipped_logit(risks))
    return NOT_ESTIMABLE if fit is None else Statistic(fit.coefficients[0], fit.by_case[0], 0.0, fit.by_total[0])


def calibration_slope(outcome: Outcome, risks: Array) -> Statistic:
    """The slope of the outcome's log odds in the logit of the risk."""
    if is_constant(outcome, risks):
        return NOT_ESTIMABLE
    x = np.array([np.ones(len(risks)), clipped_logit(risks)]).T
    (scale,) = standardise(x[:, 1:], outcome.members)[1]
    fit = fit_logistic(x, outcome.cases, outcome.members, clipped_logit(np.array([outcome.risk, 0.5])))
    if fit is None:
        return NOT_ESTIMABLE
    return Statistic(fit.coefficients[1] / scale, fit.by_case[1] / scale, 0.0, fit.by_total[1] / scale)


class Measure(NamedTuple):
    """How a measure is found, the scale of its interval, its name on a plot, and any value to compare it with."""

    compute: Callable[[Outcome, Array], Statistic]
    scale: str
    title: str
    landmark: tuple[float, str] | None


MEASURES = {
    "brier": Measure(brier, "logit", "Brier score", None),
    "scaled brier": Measure(scaled_brier, "log-complement", "Scaled Brier score", (0, "one risk for all")),
    "auc": Measure(auc, "logit", "Area under the ROC curve", (0.5, "chance")),
    "observed/expected": Measure(observed_over_expected, "log", "Observed / expected", (1, "ideal")),
    "calibration intercept": Measure(calibration_intercept, "plain", "Calibration intercept", (0, "ideal")),
    "calibration slope": Measure(calibration_slope, "plain", "Calibration slope", (1, "ideal")),
}
