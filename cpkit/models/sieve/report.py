"""What a fitted sieve reports: its coefficients, and the lines of its summary."""

from dataclasses import replace
from typing import Any

import numpy as np

from cpkit.exceptions import listing, warn
from cpkit.fitting.study import Study
from cpkit.inference import rubin
from cpkit.inference.coefficients import Coefficients
from cpkit.inputs.covariates import Covariates
from cpkit.models.sieve.curves import Pooled
from cpkit.models.sieve.fit import SieveFit
from cpkit.models.sieve.predictor import Sieve


def facts_of(centre: SieveFit, sieve: Sieve) -> dict[str, Any]:
    """What the summary says of the fit. It warns if the objective is unbounded."""
    spline, rates = centre.model.spline, centre.model.rates
    facts: dict[str, Any] = {
        "odds rate": ", ".join(f"{rate:g}" for rate in rates),
        "interior knots": len(spline.interior),
        "sum limit": centre.sum_limit,
    }
    if spline.origin > 0:
        facts["conditional on no failure by"] = f"{spline.origin:g}"
    if centre.n_limited:
        facts["incidences sum to 1"] = f"at {centre.n_limited} of the covariate rows"
    facts |= {"log-likelihood": f"{sieve.log_likelihood:.2f}", "AIC": f"{sieve.aic:.2f}", "BIC": f"{sieve.bic:.2f}"}
    if centre.unbounded:
        facts["log-likelihood"] += " (unbounded)"
        warn(
            f"Negative AIPW shares outweigh the others for cause {listing(centre.unbounded)} for a while, "
            "so its curve is held flat there. The coefficients stand, but the objective is unbounded, so "
            "log_likelihood_, AIC_ and BIC_ cannot compare models. Fewer knots usually avoid this."
        )
    return facts


def coefficients_of(
    pooled: Pooled, study: Study, covariates: Covariates, names: list[str], facts: dict[str, Any]
) -> Coefficients:
    """The covariates' coefficients on the user's scale, pooled over any imputations."""
    terms = [(cause, name) for cause, design in covariates.designs.items() for name in design.names]
    size, width = pooled.centre.spline.size, pooled.centre.coefficients.shape[1]
    places = [cause * width + size + names.index(name) for cause, name in terms]
    scales = np.concatenate([design.scales for design in covariates.designs.values()])
    to_raw = np.eye(pooled.influence.size)[places] / scales[:, None]
    estimates = np.array([to_raw @ model.coefficients.ravel() for model in pooled.models])
    coefficients = Coefficients(study.causes, terms, estimates.mean(axis=0), pooled.influence.chain(to_raw), facts)
    if not pooled.covariances:
        return coefficients
    deviations, count = estimates - coefficients.estimates, len(estimates)
    within = to_raw @ np.mean(pooled.covariances, axis=0) @ to_raw.T
    covariance, freedoms = rubin.pool(within, deviations.T @ deviations / (count - 1), count)
    facts = facts | {"imputations": count, "standard errors": "Rubin's rules"}
    return replace(coefficients, facts=facts, other_covariance=covariance, degrees_of_freedom=np.diag(freedoms))
