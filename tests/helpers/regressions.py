"""A Cox or Fine–Gray fit beside its plain counterpart."""

from types import SimpleNamespace

import numpy as np

from cpkit import FineGrayFitter
from tests.helpers.samples import Z0, cohort
from tests.plain import regression
from tests.plain.derivative import sandwich
from tests.plain.first_stage import shares_and_weights

TIMES = np.array([0.1, 0.2, 0.7, 1.4])
FIRST_STAGE = "time + x + a"


class Plain:
    """The plain counterpart of a fitter with its options."""

    def __init__(self, df, fitter, options):
        self.df, self.fitter, self.options = df, fitter, options
        self.data = SimpleNamespace(
            time=df.time.to_numpy(),
            event=df.event.to_numpy(),
            entry=self.column("entry_col", -1.0),
            stratum=self.column("strata", 1),
            censoring_group=self.column("censoring_strata" if "censoring_strata" in options else "strata", 0),
        )
        self.weights = self.column("weights_col", 1.0).astype(float)
        self.counts = df["count"].to_numpy() if options.get("weights_col") == "count" else None
        self.design = np.column_stack([np.ones(len(df)), df.time, df.x, df.a])
        self.missingness_design = None  # by default, the same
        self.method = getattr(fitter, "method", "mpple")

    def column(self, option, default=None):
        name = self.options.get(option)
        return self.df[name].to_numpy() if name else None if default is None else np.full(len(self.df), default)

    def covariates(self, times, x, g):
        """Times by rows by terms."""
        x, g = (np.broadcast_to(values, (len(times), np.size(values))) for values in (x, g))
        t, interactions = times[:, None], self.options.get("time_interactions", {})
        return np.stack([x, g, *[x * t] * ("x" in interactions), *[g * t, g * t**2] * ("g" in interactions)], axis=-1)

    def likelihoods(self, weights, extra=None):
        data, offsets = self.data, np.zeros(int(np.nanmax(self.data.event)))
        for cause, offset in self.options.get("cause_offset", {}).items():
            offsets[cause - 1] = offset
        shares, weights = shares_and_weights(
            data.event, self.design, weights, self.method, self.column("eligible_col"), offsets, self.missingness_design
        )
        failed = (data.event != 0) & (weights != 0)
        strata, times = np.unique(np.column_stack([data.stratum, data.time])[failed], axis=0).T
        leaving = (times[:, None] == data.time) & (strata[:, None] == data.stratum)
        covariates = self.covariates(times, self.df.x, self.df.g)
        if extra:
            covariates = np.concatenate([covariates, extra(times, covariates)], axis=-1)
        for share in shares.T:
            if isinstance(self.fitter, FineGrayFitter):
                at_risk = regression.subdistribution_risk_set(
                    times, strata, data, share, weights, self.column("censoring_time_col")
                )
            else:
                at_risk = regression.ordinary_risk_set(times, strata, data)
            tied = (leaving * ((weights * share).real != 0) * (1 if self.counts is None else self.counts)).sum(axis=1)
            tied = np.maximum(tied, 1) if self.fitter.ties == "efron" else np.ones_like(tied)
            yield (
                regression.PartialLikelihood(at_risk * weights, leaving * weights * share, covariates, tied),
                times,
                strata,
            )

    def estimates(self, weights):
        """The coefficients; then by cause at `TIMES`, the hazards, the incidences, and the first's integral."""
        coefficients, jumps = [], []
        for likelihood, times, strata in self.likelihoods(weights):
            coefficients.append(likelihood.fit())
            risks = np.exp(self.covariates(times, Z0["x"], Z0["g"])[:, 0] @ coefficients[-1])
            jumps.append((risks * likelihood.hazard_jumps(coefficients[-1]))[strata == 1])
        jumps, times = np.array(jumps), times[strata == 1]
        jumps, times = jumps[:, times <= TIMES[-1]], times[times <= TIMES[-1]]
        if isinstance(self.fitter, FineGrayFitter):
            incidence = 1 - np.exp(-jumps.cumsum(axis=1))
        else:
            incidence = regression.incidence(jumps, self.fitter.cif_method)
        steps, reached = np.diff(incidence, prepend=0), times[:, None] <= TIMES
        lost = steps[0] @ np.maximum(TIMES - times[:, None], 0)
        return np.concatenate([*coefficients, *(jumps @ reached), *(steps @ reached), lost])

    def covariance(self, derivative):
        units = self.column("cluster_col")
        return sandwich(derivative, units, self.counts if units is None else None)


def fitted(fitter, options, **data):
    df = cohort(**data)
    if df.event.isna().any():
        method = getattr(fitter, "method", "mpple")
        options = options | ({"cause_formula": FIRST_STAGE} if method in ("mpple", "aipw") else {})
        options = options | ({"missingness_formula": FIRST_STAGE} if method in ("ipw", "aipw") else {})
    return fitter.fit(df, formula="x + g", **options), Plain(df, fitter, options)


EVERYTHING = {"strata": "site", "weights_col": "w", "cluster_col": "clinic"}
