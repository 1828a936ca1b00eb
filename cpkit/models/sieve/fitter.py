"""Odds-rate regression of cumulative incidence, for interval-censored failures whose causes may be unknown."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from lifelines.utils import CensoringType
from numpy.typing import ArrayLike

from cpkit._progress import progress
from cpkit.exceptions import checked_options, collected_warnings, listing, one_of, warn, whole_number
from cpkit.fitting.incidence import IncidenceFitter
from cpkit.fitting.reading import ModelData
from cpkit.fitting.refit import Refit
from cpkit.fitting.regression_results import RegressionResults
from cpkit.inference import rubin
from cpkit.inference.coefficients import Coefficients
from cpkit.inputs.covariates import Covariates
from cpkit.inputs.encoding import Formula
from cpkit.inputs.intervals import IntervalSample
from cpkit.inputs.options import Options, documenting_options
from cpkit.inputs.outcomes import cause_index
from cpkit.inputs.subjects import count_subjects
from cpkit.inputs.values import read_times
from cpkit.missing.first_stage import Method
from cpkit.models.sieve.assumptions import SieveCheck, advise, warn_if_misfit
from cpkit.models.sieve.curves import Pooled
from cpkit.models.sieve.fit import SieveFit, choose_spline, require_room_for
from cpkit.models.sieve.likelihood import Likelihood, Rows
from cpkit.models.sieve.misfit import misfits
from cpkit.models.sieve.predictor import Sieve, joined
from cpkit.models.sieve.problem import SUM_LIMITS
from cpkit.numerics.arrays import Array
from cpkit.resampling import BootstrapResult, bootstrap
from cpkit.validation import SCORES, score_at

METHODS = ("aipw", "imputation", "complete-case")
MAX_ODDS_RATE = 20


class IntervalCensoredSieveFitter(IncidenceFitter, tag="sieve fitter"):
    """Regression of every cause's cumulative incidence, when failures are seen only at visits.

    The incidence of cause j is ``1 - (1 + r * exp(phi(t) + beta @ z)) ** (-1 / r)``, with an odds
    rate r, an increasing cubic spline phi and coefficients beta of its own. The causes are fitted
    together, under a limit that keeps the sum of their incidences to at most 1.

    Parameters
    ----------
    alpha : float
        Intervals have the confidence level 1 − alpha.
    odds_rate : float, list or dict
        0 is Fine and Gray's model and 1 is proportional odds; up to 20 is allowed. A list follows the
        order of `causes_`, and a dict is by cause.
    knots : int or list of float, optional
        The number of interior knots, or their positions. By default there are as many as the cube
        root of the number of finite bounds, at their quantiles. Knots that coincide are merged.
    sum_limit : {"observed", "everywhere"}
        Where the sum is limited: for each row, for as long as it was observed; or, as in the reference, until
        the cohort's last time, which lets a few extreme rows decide the fit. A limit that moves a
        coefficient by more than half a standard error gives a warning.
    method : {"aipw", "imputation", "complete-case"}
        For unknown causes. "aipw", augmented inverse probability weighting, needs either the model for the cause or
        that for whether it is known to be right. "imputation" needs the first, and uses Rubin's rules.
        "complete-case" drops the unknown, and is usually biased.
    variance : {"sandwich", "bootstrap"}
        For the coefficients. Curves and bands use the influence function with either.
    n_bootstrap, n_imputations : int
        The numbers of replicates and of imputations, where those are chosen.
    n_jobs : int, optional
        For the bootstrap, as in joblib.
    random_state : int, Generator or None
        For the bootstrap and the imputations.
    label : str, optional
        The model's name in legends.
    small_sample : bool
        Whether intervals, bands and tests allow for few events or clusters. False gives the normal and
        chi-squared references of R and the papers. Estimates and standard errors are the same under both.

    References
    ----------
    Park, Bakoyannis, Zhang and Yiannoutsos (2021). Semiparametric regression on cumulative incidence function
    with interval-censored competing risks data and missing event types. Biostatistics,
    doi:10.1093/biostatistics/kxaa052.

    Examples
    --------
    >>> from cpkit import IntervalCensoredSieveFitter
    >>> from cpkit.datasets import simulate_park
    >>> df = simulate_park(2000)
    >>> model = IntervalCensoredSieveFitter(odds_rate=1).fit(df, "lower", "upper", auxiliary="a")
    >>> model.summary[["coef", "se(coef)"]].round(2)
                     coef  se(coef)
    cause covariate
    1     z1         0.46      0.10
          z2        -0.42      0.05
    2     z1        -0.52      0.10
          z2         0.39      0.05
    >>> ax = model.plot_cif({"z1": 1, "z2": 0})
    """

    _CENSORING = CensoringType.INTERVAL

    _results: RegressionResults[Sieve]

    @checked_options
    def __init__(
        self,
        alpha: float = 0.05,
        *,
        odds_rate: float | Sequence[float] | Mapping[Any, float] = 0.0,
        knots: int | ArrayLike | None = None,
        sum_limit: str = "observed",
        method: str = "aipw",
        variance: str = "sandwich",
        n_bootstrap: int = 200,
        n_imputations: int = 10,
        n_jobs: int | None = None,
        random_state: Any = 0,
        label: str | None = None,
        small_sample: bool = True,
    ) -> None:
        super().__init__(alpha, label=label, small_sample=small_sample)
        _read_rates(odds_rate)
        _read_knots(knots)
        if isinstance(knots, pd.Series):  # which would bring a frame's index into a pickle
            knots = knots.tolist()
        self.odds_rate = odds_rate
        self.knots = knots
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.sum_limit = one_of("sum_limit", sum_limit, SUM_LIMITS)
        self.method = one_of("method", method, METHODS)
        self.variance = one_of("variance", variance, ("sandwich", "bootstrap"))
        self.n_bootstrap = whole_number("n_bootstrap", n_bootstrap, least=2)
        self.n_imputations = whole_number("n_imputations", n_imputations, least=2)
        if method != "imputation" and n_imputations != 10:
            raise ValueError(f"method={method!r} cannot use n_imputations. Leave it out, or say method='imputation'.")
        if variance != "bootstrap" and n_bootstrap != 200:
            raise ValueError("The sandwich cannot use n_bootstrap. Leave it out, or say variance='bootstrap'.")

    @documenting_options
    def fit(  # type: ignore[override]
        self,
        df: Any,
        lower_bound_col: Hashable,
        upper_bound_col: Hashable,
        event_col: Hashable = None,
        *,
        cause_col: Hashable = None,
        censored: Any = None,
        unknown: Any = None,
        candidates: Mapping[Any, Any] | None = None,
        misclassification: pd.DataFrame | None = None,
        formula: Formula | Mapping[Any, Formula] | None = None,
        auxiliary: Any = None,
        cause_formula: Formula | None = None,
        cause_model: Any = "auto",
        missingness_formula: Formula | None = None,
        eligible_col: Hashable = None,
        cause_offset: Mapping[Any, float] | None = None,
        entry_col: Hashable = None,
        weights_col: Hashable = None,
        weight_type: str | None = None,
        cluster_col: Hashable = None,
        robust: bool = True,
        show_progress: bool = False,
    ) -> Self:
        """Fit every cause.

        Parameters
        ----------
        lower_bound_col, upper_bound_col : column
            A failure lies in (lower, upper]. The lower bound is 0 before the first visit, and equals the
            upper for an exact time. A censored row had not failed by its lower bound; its upper is
            infinite, blank or the same.
        cause_formula, missingness_formula : str, optional
            The models for a failure's cause, and for whether it is known; by default
            upper + log(upper) + covariates + auxiliaries.
        cause_offset : dict, optional
            With imputation: by cause, what to add to its log odds among unknown causes.
        entry_col : column, optional
            Delayed entry. The model then describes those who had not failed by the earliest entry.
        robust : True
            Accepted as in lifelines. There are no standard errors from the inverse information.
        show_progress : bool
            For the bootstrap and the imputations.

        Returns
        -------
        self
        """
        options = Options.among(locals())
        if not one_of("robust", robust, (True, False)):
            raise ValueError("The sieve has no standard errors from the inverse information. Leave out robust=False.")
        if lower_bound_col is None or upper_bound_col is None:
            raise ValueError("Name both lower_bound_col and upper_bound_col.")
        self._fit_regression(df, options)
        if self.variance == "bootstrap":
            self._use_bootstrap(df, options)
        return self

    fit_interval_censoring = fit

    @property
    def knots_(self) -> Array:
        """The times of the interior knots of the baseline spline."""
        return self._results.model.pooled.centre.spline.interior

    @property
    def AIC_(self) -> float:
        """Akaike's criterion, for comparing odds rates and knots on the same rows and cause model; smaller is better.

        Under AIPW the objective estimates the log-likelihood that known causes would have given, but is
        noisier, so this penalises too little: let a close call go to the simpler model.
        """
        return self._results.model.aic

    @property
    def BIC_(self) -> float:
        """The Bayesian information criterion, whose penalty grows with the number of subjects; smaller is better."""
        return self._results.model.bic

    @property
    def bootstrap_(self) -> BootstrapResult | None:
        """With ``variance="bootstrap"``: the replicates, and the reason for each that failed."""
        return self._results.model.bootstrap

    @property
    def ratio_name(self) -> str:  # type: ignore[override]
        """What ``exp(coef)`` is, at these odds rates."""
        rates = tuple(np.unique(_read_rates(self.odds_rate)))
        return {(0,): "subdistribution hazard ratio", (1,): "odds ratio"}.get(rates, "odds-rate ratio")

    def _sharing_method(self) -> Method:
        n_imputations = self.n_imputations if self.method == "imputation" else None
        return Method(
            self.method, n_imputations, is_proper=True, offered=METHODS, covariates=self._covariates_for_causes
        )

    def _solve(self, data: ModelData) -> tuple[Coefficients, Sieve]:
        sample = data.sample
        process = data.process
        covariates = data.covariates
        assert isinstance(sample, IntervalSample)

        # The likelihood has one spline for each cause, and the covariates of every cause in one matrix.
        names = list(covariates.columns(data.matrices))
        rates = _rates_by_cause(self.odds_rate, sample.causes)
        spline = choose_spline(sample, process.weights, _read_knots(self.knots))
        require_room_for(len(sample.codes), len(rates) * (spline.size + len(names)))
        rows = Rows(sample.lower, sample.upper, sample.entered, joined(covariates, data.matrices), process.weights)
        used = np.array([np.isin(names, design.names) for design in covariates.designs.values()])
        likelihood = Likelihood(rows, spline, rates)
        fit_to = partial(SieveFit, likelihood, causes=sample.causes, names=names, used=used, sum_limit=self.sum_limit)

        # Fit with the unknown causes shared.
        centre = fit_to(process)
        centre.warn_if_limit_matters(sample.frequencies)
        subjects = count_subjects(process.weights, sample.frequencies)
        if centre.has_converged:
            warn_if_misfit(misfits(centre.model, rows, process), sample.causes, names, used, centre.influence, subjects)
        models = [centre.model]
        values = [centre.value]
        covariances = []
        diverging = centre.diverging

        # Under imputation, the fits to the draws take its place.
        cause_model = data.first_stage.cause_model
        if self.method == "imputation" and cause_model is not None:
            models = []
            values = []
            generator = np.random.default_rng(self.random_state)
            for _ in progress(range(self.n_imputations), "Imputations", data.options.show_progress):
                imputed = fit_to(cause_model.properly_imputed(generator))
                models.append(imputed.model)
                values.append(imputed.value)
                covariances.append(imputed.influence.covariance())
                diverging = diverging | imputed.diverging

        # What predicts from the fits, and the criteria that compare them with other models.
        pooled = Pooled(models, covariances, centre.model, centre.influence)
        log_likelihood = float(np.mean(values))
        aic = 2 * centre.n_parameters - 2 * log_likelihood
        bic = float(np.log(subjects.sum()) * centre.n_parameters - 2 * log_likelihood)
        sieve = Sieve(pooled, process, covariates, (log_likelihood, aic, bic))
        sieve.training = data.training_rows

        coefficients = _coefficients_of(pooled, sample.causes, covariates, names, _header_of(centre, sieve))
        mask = np.array([diverging[cause, names.index(name)] for cause, name in coefficients.terms], dtype=bool)
        return replace(coefficients, diverging=mask), sieve

    def _use_bootstrap(self, df: Any, options: Options) -> None:
        """Replace the coefficients' covariance with that of refits to resamples."""
        blank = Refit.of(self, {}).fitter
        blank.variance = "sandwich"
        with collected_warnings() as caught:  # all but the count of failures were given by this fit
            result = bootstrap(
                blank,
                df,
                n_bootstrap=self.n_bootstrap,
                n_jobs=self.n_jobs,
                random_state=self.random_state,
                show_progress=options.show_progress,
                fit_options=replace(options, show_progress=False).given(),
            )
        if result.n_failed:
            warn(str(caught[-1]))

        coefficients = self._results.coefficients
        description = f"bootstrap, {self.n_bootstrap} replicates of which {result.n_failed} failed"
        coefficients = replace(
            coefficients,
            header={**coefficients.header, "standard errors": description},
            other_covariance=result.replicates.cov().to_numpy(),
            degrees_of_freedom=None,
        )
        self._results.model.bootstrap = result
        self._results = replace(self._results, coefficients=coefficients)

    def score(self, df: Any, scoring_method: str = "log_likelihood", *, cause: Any = None, time: Any = None) -> float:
        """The log-likelihood per subject of other data, with unknown causes shared by the fitted first stage.

        It is minus infinity if the model rules out what happened to some row.

        Parameters
        ----------
        df : DataFrame
        scoring_method : {"log_likelihood", "brier", "auc"}
            The last two are as in `cpkit.validate`, and need a column of exact or right-censored times. **A smaller
            Brier score is better.** Overlapping intervals have no order, so there is no concordance index.
        cause, time : optional
            For "brier" and "auc" alone, which need both.
        """
        one_of("scoring_method", scoring_method, ("log_likelihood", *SCORES))
        if scoring_method in SCORES or time is not None:
            return score_at(self, df, scoring_method, time, cause)
        if cause is not None:
            raise ValueError("The log-likelihood is of all the causes together. Leave out cause.")
        sample = self._read_again(df)
        covariates = self._results.covariates
        assert isinstance(sample, IntervalSample)
        matrices = covariates.transform(sample.frame)
        process = self._cohort.first_stage.applied_to(sample, matrices)
        rows = Rows(sample.lower, sample.upper, sample.entered, joined(covariates, matrices), process.weights)
        values = [model.log_likelihood(rows, process.shares) for model in self._results.model.pooled.models]
        return float(np.mean(values) / process.weights.sum())

    def check_assumptions(
        self,
        training_df: Any,
        advice: bool = True,
        show_plots: bool = False,
        p_value_threshold: float = 0.01,
        *,
        columns: Any = None,
        raise_on_fail: bool = False,
    ) -> SieveCheck:
        """Compare the observed failures with those that the model expects, by cause, covariate and period.

        They differ if an effect changes with time, or if the odds rate is wrong. The test allows for the fit, and
        holds with unknown causes, weights and clusters.

        Parameters
        ----------
        training_df : DataFrame
        advice : bool
            Whether to print the tests, and the counts of any coefficient that fails.
        show_plots : bool
            Whether to draw observed over expected, as the result's `plot` does.
        p_value_threshold : float
        columns : optional
            Covariates, causes or (cause, covariate) pairs; by default all.
        raise_on_fail : bool
            Whether a p-value below the threshold raises lifelines' `ProportionalHazardAssumptionError`.

        Returns
        -------
        SieveCheck
            A `StatisticalResult` with a `summary` by (cause, covariate), the tables `by_term`, `overall` and
            `counts`, and a `plot`.

        Examples
        --------
        >>> from cpkit import IntervalCensoredSieveFitter
        >>> from cpkit.datasets import simulate_park
        >>> df = simulate_park(500)
        >>> model = IntervalCensoredSieveFitter(odds_rate=1).fit(df, "lower", "upper", auxiliary="a")
        >>> check = model.check_assumptions(df, advice=False)
        >>> bool(check.summary["p"].min() > 0.01)
        True
        """
        results = self._results
        sample, places = self._training_rows(training_df)
        assert isinstance(sample, IntervalSample)

        # The rows go back into the fit's order, so that their influence lines up with the model's.
        order = np.argsort(places)
        process = self.process_
        matrices = results.covariates.transform(sample.frame.iloc[order])
        lower, upper, entry = (times[order] for times in (sample.lower, sample.upper, sample.entered))
        rows = Rows(lower, upper, entry, joined(results.covariates, matrices), process.weights)

        chosen = results.coefficients.terms
        if columns is not None:
            chosen = [chosen[position] for position in results.positions(columns)]
        by_cause = misfits(results.model.pooled.centre, rows, process)
        subjects = count_subjects(process.weights, sample.frequencies)
        check = SieveCheck(results, chosen, by_cause, results.covariates.columns(matrices), subjects)
        if show_plots:
            check.plot()
        advise(check, p_value_threshold, advice, raise_on_fail)
        return check


def _read_rates(odds_rate: Any) -> Array:
    """One odds rate or several, checked, in the order given."""
    rates = np.asarray(list(odds_rate.values()) if isinstance(odds_rate, Mapping) else odds_rate)
    if rates.dtype.kind not in "fiu" or rates.ndim > 1 or not ((rates >= 0) & (rates <= MAX_ODDS_RATE)).all():
        raise ValueError(
            f"odds_rate must be a number from 0 to {MAX_ODDS_RATE}, or one for each cause, not {odds_rate!r}. "
            "0 is Fine and Gray's model, and 1 is proportional odds."
        )
    return rates.astype(float)


def _rates_by_cause(odds_rate: Any, causes: list[Any]) -> Array:
    """One rate for each of the causes, in their order."""
    rates = _read_rates(odds_rate)
    if isinstance(odds_rate, Mapping | pd.Series):
        order = [cause_index(cause, causes) for cause, _ in odds_rate.items()]
        rates = rates[np.argsort(order)]
    if rates.shape not in ((), (len(causes),)):
        raise ValueError(f"odds_rate must be one number, or one for each of the causes {listing(causes)}.")
    return np.full(len(causes), rates)


def _read_knots(knots: Any) -> int | Array | None:
    """The number of interior knots, or their sorted positions."""
    if knots is None:
        return None
    return np.unique(read_times(knots, "knots")) if np.ndim(knots) else whole_number("knots", knots, least=0)


def _header_of(centre: SieveFit, sieve: Sieve) -> dict[str, Any]:
    """What the summary says of the fit. It warns if the objective is unbounded."""
    spline = centre.model.spline
    rates = centre.model.rates
    header: dict[str, Any] = {
        "odds rate": ", ".join(f"{rate:g}" for rate in rates),
        "interior knots": len(spline.interior),
        "sum limit": centre.sum_limit,
    }
    if spline.origin > 0:
        header["conditional on no failure by"] = f"{spline.origin:g}"
    if centre.n_limited:
        header["incidences sum to 1"] = f"at {centre.n_limited} of the covariate rows"
    header |= {"log-likelihood": f"{sieve.log_likelihood:.2f}", "AIC": f"{sieve.aic:.2f}", "BIC": f"{sieve.bic:.2f}"}
    if centre.unbounded:
        header["log-likelihood"] += " (unbounded)"
        warn(
            f"Negative AIPW shares outweigh the others for cause {listing(centre.unbounded)} for a while, "
            "so its curve is held flat there. The coefficients stand, but the objective is unbounded, so "
            "log_likelihood_, AIC_ and BIC_ cannot compare models. Fewer knots usually avoid this."
        )
    return header


def _coefficients_of(
    pooled: Pooled, causes: list[Any], covariates: Covariates, names: list[str], header: dict[str, Any]
) -> Coefficients:
    """The covariates' coefficients on the user's scale, pooled over any imputations."""
    terms = [(cause, name) for cause, design in covariates.designs.items() for name in design.names]

    # `to_raw` picks the covariates' coefficients from among the splines', and undoes their scaling.
    size = pooled.centre.spline.size
    width = pooled.centre.coefficients.shape[1]
    places = [cause * width + size + names.index(name) for cause, name in terms]
    scales = np.concatenate([design.scales for design in covariates.designs.values()])
    to_raw = np.eye(pooled.influence.size)[places] / scales[:, None]
    estimates = np.array([to_raw @ model.coefficients.ravel() for model in pooled.models])
    coefficients = Coefficients(causes, terms, estimates.mean(axis=0), pooled.influence.chain(to_raw), header)
    if not pooled.covariances:
        return coefficients

    # Rubin's rules add the covariance between the imputations to the mean of that within them.
    deviations = estimates - coefficients.estimates
    count = len(estimates)
    within = to_raw @ np.mean(pooled.covariances, axis=0) @ to_raw.T
    covariance, degrees = rubin.pool(within, deviations.T @ deviations / (count - 1), count)
    header = header | {"imputations": count, "standard errors": "Rubin's rules"}
    return replace(coefficients, header=header, other_covariance=covariance, degrees_of_freedom=np.diag(degrees))
