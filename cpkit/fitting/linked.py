"""The export of a regression whose risk at one time is a function of an intercept and the formula's terms."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cpkit.exceptions import one_of
from cpkit.fitting.estimating import EstimatingFitter
from cpkit.fitting.export import centres_of, require_exportable
from cpkit.fitting.risk_equation import RiskEquation, RiskRule
from cpkit.fitting.risk_model import RiskModel
from cpkit.fitting.table_rows import INTERCEPT
from cpkit.numerics.arrays import Array

# Each link's inverse, and how a reader would write it.
_INVERSES = {
    "identity": (np.positive, "baseline + lp"),
    "log": (np.exp, "exp(baseline + lp)"),
    "logit": (special.expit, "1 / (1 + exp(-baseline - lp))"),
}


@dataclass(frozen=True)
class LinkRule(RiskRule, tag="link rule"):
    """An export's risks, by the inverse of a link."""

    link: str
    is_clipped = False

    def risks(self, baselines: Array, predictors: Array) -> Array:
        inverse, _ = _INVERSES[self.link]
        return inverse(predictors[:, :, None] + baselines[:, None])

    def describe(self) -> dict[str, str]:
        _, formula = _INVERSES[self.link]
        return {"baseline": "the intercept", "risk": formula}


def export_linked(fitter: EstimatingFitter, time: float, link: str) -> RiskModel:
    """The export of a fit in which the link of the risk by one time is linear in the formula's terms.

    Parameters
    ----------
    fitter : EstimatingFitter
        Fitted, with a coefficient named "Intercept" and one for each of the formula's columns.
    time : float
    link : {"logit", "log", "identity"}

    Examples
    --------
    >>> import cpkit
    >>> fit = cpkit.HorizonRegressionFitter(horizon=120).fit(cpkit.datasets.load_mgus2(), formula="sex")
    >>> cpkit.fitting.export_linked(fit, 120, "logit").baseline.shape
    (1, 2)
    """
    rule = LinkRule(one_of("link", link, _INVERSES))
    results = fitter._results
    require_exportable(results)

    # The baseline is the intercept, moved to where every term is at its centre.
    estimates = results.coefficients.estimates
    coefficients = {}
    centres = {}
    intercepts = []
    for cause, design in results.covariates.designs.items():
        places = results.places(cause)
        coefficients[cause] = estimates[[places[name] for name in design.names]]
        centres[cause] = centres_of(design)
        intercepts.append(estimates[places[INTERCEPT]] + centres[cause] @ coefficients[cause])
    baselines = np.reshape(intercepts, (-1, 1, 1))
    return RiskModel(fitter, [RiskEquation(rule, np.array([float(time)]), 0, coefficients, centres, baselines)])
