"""The measures of accuracy, discrimination and calibration, each with its derivatives."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from cpkit.constants import BIAS_THAT_MATTERS, SMALLEST_RISK, TIE_TOLERANCE
from cpkit.exceptions import warn
from cpkit.numerics.arrays import Array, running_sum, standardise
from cpkit.validation.logistic import clipped_logit, fit_logistic
from cpkit.validation.outcome import Outcome, Statistic

_NOT_ESTIMABLE = Statistic(np.nan)


def distinct(risks: Array) -> tuple[Array, Array]:
    """The distinct risks in order, and each row's place among them. Those that differ by rounding are one."""
    order = np.argsort(risks)
    ordered = risks[order]
    is_new = np.r_[True, np.diff(ordered) > TIE_TOLERANCE * ordered[1:]]
    places = np.empty(len(risks), dtype=np.intp)
    places[order] = is_new.cumsum() - 1
    return ordered[is_new], places


def is_constant(outcome: Outcome, risks: Array) -> bool:
    """Whether all the rows that count have one risk."""
    counted = risks[outcome.members > 0]
    return np.ptp(clipped_logit(np.array([counted.min(), counted.max()]))) < 1e-9


def brier(outcome: Outcome, risks: Array) -> Statistic:
    """The mean squared distance from the risk to the outcome."""
    total = outcome.members.sum()
    if_case = (1 - risks) ** 2
    if_control = risks**2
    score = (outcome.cases @ if_case + outcome.controls @ if_control) / total
    return Statistic(score, by_case=if_case / total, by_control=if_control / total, by_member=-score / total)


def scaled_brier(outcome: Outcome, risks: Array) -> Statistic:
    """1 − Brier / {O·(1 − O)}, the gain over giving everyone the observed risk O."""
    score = brier(outcome, risks)
    observed = outcome.risk
    null_score = observed * (1 - observed)

    # The derivative in O is Brier·(1 − 2·O) / {O·(1 − O)}². With N members, a case moves O by 1 / N and a member
    # moves it by −O / N.
    through_null = score.estimate * (1 - 2 * observed) / (null_score**2 * outcome.members.sum())
    return Statistic(
        1 - score.estimate / null_score,
        by_case=through_null - score.by_case / null_score,
        by_control=-score.by_control / null_score,
        by_member=-observed * through_null - score.by_member / null_score,
    )


def auc(outcome: Outcome, risks: Array) -> Statistic:
    """The chance that a case has a higher risk than a control, with ties as a half."""
    _, places = distinct(risks)
    n_cases = outcome.cases.sum()
    n_controls = outcome.controls.sum()

    # The distributions of the cases and of the controls over the distinct risks.
    cases = np.bincount(places, outcome.cases)
    cases = cases / cases.sum()
    controls = np.bincount(places, outcome.controls)
    controls = controls / controls.sum()

    # The area is the cases' mean of the share of controls below, and the controls' mean of the share of cases above.
    controls_below = running_sum(controls) - controls / 2
    cases_above = running_sum(cases, reverse=True) - cases / 2
    area = cases @ controls_below
    return Statistic(
        area, by_case=(controls_below[places] - area) / n_cases, by_control=(cases_above[places] - area) / n_controls
    )


def observed_over_expected(outcome: Outcome, risks: Array) -> Statistic:
    """The observed risk over the mean predicted risk."""
    expected = outcome.members @ risks
    if expected == 0:
        return _NOT_ESTIMABLE
    ratio = outcome.cases.sum() / expected
    return Statistic(ratio, by_case=1 / expected, by_member=-ratio * risks / expected)


def calibration_intercept(outcome: Outcome, risks: Array) -> Statistic:
    """What must be added to every logit, for the mean risk to be the observed one."""
    mean_risk = np.average(risks, weights=outcome.members)
    start = np.diff(clipped_logit(np.array([mean_risk, outcome.risk])))  # exact if the risks are constant
    fit = fit_logistic(np.ones((len(risks), 1)), outcome.cases, outcome.members, start, offset=clipped_logit(risks))
    if fit is None:
        return _NOT_ESTIMABLE
    return Statistic(fit.coefficients[0], by_case=fit.by_case[0], by_member=fit.by_total[0])


def calibration_slope(outcome: Outcome, risks: Array) -> Statistic:
    """The slope of the outcome's log odds in the logit of the risk."""
    if is_constant(outcome, risks):
        return _NOT_ESTIMABLE

    # Fit on the standardised logit, and divide by its scale afterwards.
    x = np.array([np.ones(len(risks)), clipped_logit(risks)]).T
    _, (scale,) = standardise(x[:, 1:], outcome.members)
    start = clipped_logit(np.array([outcome.risk, 0.5]))  # the observed log odds, and a slope of zero
    fit = fit_logistic(x, outcome.cases, outcome.members, start)
    if fit is None:
        return _NOT_ESTIMABLE
    return Statistic(fit.coefficients[1] / scale, by_case=fit.by_case[1] / scale, by_member=fit.by_total[1] / scale)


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


def warn_if_certain_risks_matter(name: Hashable, outcome: Outcome, risks: Array, time: float) -> None:
    """Warn if the calibration rests on the logit that stands in for that of a risk of 0 or 1, which is infinite."""
    gaps = np.minimum(risks, 1 - risks)
    is_certain = gaps <= SMALLEST_RISK
    count = np.count_nonzero(outcome.members[is_certain])
    if not count:
        return

    # Halve those logits, though they must stay beyond all the others, and see what moves.
    least = gaps[~is_certain].min(initial=np.sqrt(SMALLEST_RISK))
    milder = np.clip(risks, least, 1 - least)
    moved = []
    for measure in ("calibration intercept", "calibration slope"):
        reported, other = (MEASURES[measure].compute(outcome, each) for each in (risks, milder))
        shift = abs(reported.estimate - other.estimate)
        if shift > 0 and shift > BIAS_THAT_MATTERS * outcome.influence(other).standard_errors()[0]:
            moved.append(f"{measure} would be {other.estimate:.2f} in place of {reported.estimate:.2f}")
    if moved:
        warn(
            f"At time {time:g}, {name!r} gives a risk of 0 or 1 to {count} of the rows. Its logit is infinite, so the "
            f"calibration takes the risk to be {SMALLEST_RISK:g} from that end. At {least:.2g} from it, the "
            f"{' and the '.join(moved)}. Give unrounded risks, or keep them within limits that you can defend."
        )
