"""The variances that can stand in for the influence function's: Lee's and Rubin's."""

from dataclasses import dataclass

import numpy as np

from cpkit._storage import Stored
from cpkit.core import AalenJohansen, CountingProcess
from cpkit.inference import rubin
from cpkit.inputs.sample import Sample
from cpkit.missing.cause_model import CauseModel
from cpkit.numerics.arrays import Array, last_index, lookup, scale_rows, tally

VARIANCES = ("influence", "martingale")


def has_plain_subjects(sample: Sample) -> bool:
    """Whether the subjects are independent and count equally, as model-based variances assume."""
    return sample.clusters is None and (sample.frequencies or bool((sample.weights == 1).all()))


def require_plain_subjects(sample: Sample, option: str) -> None:
    """Refuse an `option` that cannot allow for clusters or sampling weights."""
    if not has_plain_subjects(sample):
        raise ValueError(
            f"{option} is not valid with {'sampling weights' if sample.clusters is None else 'clusters'}. "
            "Leave it out: the default allows for them."
        )


def require_martingale(sample: Sample) -> None:
    """Refuse a sample for which the martingale variance is not valid."""
    require_plain_subjects(sample, "variance='martingale'")
    if sample.options.has_classifier and sample.has_unknown:
        raise ValueError("variance='martingale' cannot use a classifier. Leave it out: the default allows for one.")
    if sample.records.influence is not None and sample.has_partly_known:
        raise ValueError(
            "variance='martingale' cannot allow for the sampling variation of the counts in misclassification. "
            "Leave it out: the default allows for it."
        )


def martingale_variance(
    estimator: AalenJohansen, cause: int, model: CauseModel | None = None, areas: Array | None = None
) -> Array:
    """Lee, Dignam and Han's variance of an incidence at each time, or of its sum weighted by `areas`.

    A failure with share D adds ``D·a² + (1 − D)·b² − D·(1 − D)·(a − b)² = (D·a + (1 − D)·b)²``,
    where a and b are the coefficients of the two martingales. For a failure at s and the incidence F at t, with Y at
    risk and survival S, ``b = (F(s) − F(t)) / Y(s)`` and ``a = b + S(s) / Y(s)``.
    """
    process = estimator.process
    stratum = estimator.stratum
    span = estimator.span
    estimate = estimator.estimate(estimator.events(cause))
    gap = estimator.survival / estimator.at_risk  # a − b

    def at_exit(values: Array) -> Array:
        """Each row's value at its time of failure, from values at this stratum's times."""
        padded = np.zeros(len(process.times))
        padded[span] = values
        return process.at_exit(padded)

    # Each failure's D·a + (1 − D)·b is D·(a − b) + F(s)/Y(s), which is fixed, less F(t)/Y(s).
    marks = process.share(cause) * at_exit(gap) + at_exit(estimate / estimator.at_risk)
    jumps = process.event_influence(None, marks, stratum=stratum)
    jumps -= process.event_influence(None, at_exit(1 / estimator.at_risk), stratum=stratum) * estimate
    variance = (jumps if areas is None else jumps.chain(areas)).variance()
    if model is None:
        return variance

    def slopes(modelled: CountingProcess) -> Array:
        """The derivatives, in the cause model's coefficients, of the running sum of the shares times a − b."""
        sums = sum(
            tally(process.exit_index[rows], scale_rows(process.weights[rows], jacobian[cause]), len(process.times))
            for _, rows, jacobian in modelled.share_dependences
        )
        running = scale_rows(gap, np.asarray(sums)[span]).cumsum(axis=0)
        return running if areas is None else areas[None] @ running

    # The cause model, of covariance V, adds u'Vu for its own noise and 2·u'Vk for its covariance with the known causes.
    imputed = slopes(model.shared())  # u
    known = -slopes(model.residuals())  # k
    return np.maximum(variance + ((imputed @ model.model.covariance) * (imputed + 2 * known)).sum(axis=1), 0.0)


@dataclass(frozen=True)
class StepVariance(Stored, tag="step variance"):
    """A variance at the failure times and any degrees of freedom, as a curve's `Reporting.pointwise`."""

    times: Array
    variance: Array
    degrees_of_freedom: Array | None = None

    def __call__(self, times: Array) -> tuple[Array, Array | None]:
        index = last_index(self.times, times)
        variance = lookup(self.variance, index)
        if self.degrees_of_freedom is None:
            return variance, None
        return variance, np.append(self.degrees_of_freedom, np.inf)[index]


def impute_properly(
    process: CountingProcess,
    model: CauseModel,
    n_imputations: int,
    variance: str,
    generator: np.random.Generator,
    start_time: float | None = None,
) -> tuple[CountingProcess, list[StepVariance]]:
    """The process with the mean of the imputed shares, and each cause's variance by Rubin's rules."""
    process = process.starting_at(start_time)
    causes = range(process.shares.shape[1])
    shares = np.zeros_like(process.shares)

    # By cause and time: the estimates' mean, their sum of squares about it, and the sum of their variances.
    mean, squares, within = np.zeros((3, len(causes), len(process.times)))
    for count in range(1, n_imputations + 1):
        estimator = AalenJohansen(model.properly_imputed(generator).starting_at(start_time))
        shares += estimator.process.shares
        for cause in causes:
            if variance == "influence":
                estimate, influence = estimator.incidence(cause)
                within[cause] += influence.variance()
            else:
                estimate = estimator.estimate(estimator.events(cause))
                within[cause] += martingale_variance(estimator, cause)
            change = estimate - mean[cause]  # Welford's update, so that no imputation is kept
            mean[cause] += change / count
            squares[cause] += change * (estimate - mean[cause])

    totals, degrees = rubin.pool(within / n_imputations, squares / (n_imputations - 1), n_imputations)
    pooled = [StepVariance(process.times, *pair) for pair in zip(totals, degrees)]
    return process.with_shares(shares / n_imputations, *process.share_dependences), pooled
