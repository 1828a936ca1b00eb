"""Odds-rate regression of cumulative incidence, for interval-censored failures whose causes may be unknown."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from lifelines.fitters import RegressionFitter
from lifelines.utils import CensoringType
from numpy.typing import ArrayLike

from cpkit._progress import progress
from cpkit.core.arrays import Array, block_slices
from cpkit.curves.curve import Curve, central_range
from cpkit.exceptions import checked_options, collected_warnings, listing, one_of, warn, whole_number
from cpkit.fitters.base import fit_method
from cpkit.fitters.first_stage import FirstStage
from cpkit.fitters.regression import RegressionMixin
from cpkit.fitters.sieve_curves import Pooled, SievePath
from cpkit.fitters.sieve_model import SieveFit, choose_spline, require_room_for
from cpkit.inputs.covariates import Matrices, Profiles
from cpkit.inputs.encoding import Formula
from cpkit.inputs.intervals import IntervalSample
from cpkit.inputs.roles import Roles
from cpkit.inputs.values import read_times
from cpkit.missing import rubin
from cpkit.plotting.style import cause_name
from cpkit.resampling import BootstrapResult, bootstrap
from cpkit.sieve.likelihood import Likelihood, Rows

MAX_ODDS_RATE = 20

METHODS = ("aipw", "imputation", "complete-case")


class IntervalCensoredSieveFitter(RegressionMixin, RegressionFitter):
    """Regression of every cause's cumulative incidence, when failures are seen only at visits.

    The incidence of cause j is ``1 - (1 + r * exp(phi(t) + beta @ z)) ** (-1 / r)``, with an odds
    rate r, an increasing cubic spline phi and coefficients beta of its own. The causes are fitted
    together, and their incidences sum to at most 1.

    Parameters
    ----------
    alpha : float
        One less the confidence level.
    odds_rate : float, list or dict
        0 is Fine and Gray's model and 1 is proportional odds; up to 20 is allowed. A list follows the
        order of `causes_`, and a dict is by cause.
    knots : int or list of float, optional
        The number of interior knots, or their positions. By default there are as many as the cube
        root of the number of finite bounds, at their quantiles. Knots that coincide are merged.
    method : {"aipw", "imputation", "complete-case"}
        For unknown causes. "aipw" needs either the cause model or the missingness model to be right.
        "imputation" needs the cause model, and uses Rubin's rules. "complete-case" is usually biased.
    variance : {"sandwich", "bootstrap"}
        For the coefficients. Curves and bands use the influence function with either.
    n_bootstrap, n_imputations : int
    n_jobs : int, optional
        For the bootstrap, as in joblib.
    random_state : int, Generator or None
        For the bootstrap and the imputations.
    label : str, optional

    Attributes
    ----------
    causes_ : list
        The causes' labels.
    knots_ : ndarray
        The interior knots.
    log_likelihood_ : float
        The objective, summed over rows; with imputations, their mean.
    AIC_, BIC_ : float
        For comparing odds rates and knots on the same rows, with the same first-stage models; smaller
        is better. Under AIPW the objective estimates the log-likelihood that known causes would have
        given, but is noisier, so these penalise too little: let a close call go to the simpler model.
    bootstrap_ : BootstrapResult or None
        The replicates, and the reason for each that failed.
    influence_ : InfluenceFunction
        That of the coefficients, in the order of `params_`.

    References
    ----------
    Park, Bakoyannis, Zhang and Yiannoutsos. Semiparametric regression on cumulative incidence function
    with interval-censored competing risks data and missing event types. Biostatistics.

    Examples
    --------
    >>> from cpkit import IntervalCensoredSieveFitter
    >>> from cpkit.datasets import simulate_park
    >>> df = simulate_park(2000)
    >>> model = IntervalCensoredSieveFitter(odds_rate=1).fit(df, "lower", "upper", auxiliary="a")
    >>> model.summary[["coef", "se(coef)"]].round(2)
                     coef  se(coef)
    cause covariate
    1     z1         0.45      0.10
          z2        -0.42      0.05
    2     z1        -0.51      0.10
          z2         0.38      0.05
    >>> ax = model.plot_cif({"z1": 1, "z2": 0})
    """

    _CENSORING = CensoringType.INTERVAL

    @checked_options
    def __init__(
        self,
        alpha: float = 0.05,
        *,
        odds_rate: float | Sequence[float] | Mapping[Any, float] = 0.0,
        knots: int | ArrayLike | None = None,
        method: str = "aipw",
        variance: str = "sandwich",
        n_bootstrap: int = 200,
        n_imputations: int = 10,
        n_jobs: int | None = None,
        random_state: Any = 0,
        label: str | None = None,
    ) -> None:
        super().__init__(alpha, label)
        _read_rates(odds_rate)
        _read_knots(knots)
        self.odds_rate, self.knots, self.n_jobs, self.random_state = odds_rate, knots, n_jobs, random_state
        self.method = one_of("method", method, METHODS)
        self.variance = one_of("variance", variance, ("sandwich", "bootstrap"))
        self.n_bootstrap = whole_number("n_bootstrap", n_bootstrap, least=2)
        self.n_imputations = whole_number("n_imputations", n_imputations, least=2)
        if method != "imputation" and n_imputations != 10:
            raise ValueError(f"method={method!r} cannot use n_imputations. Leave it out, or say method='imputation'.")
        if variance != "bootstrap" and n_bootstrap != 200:
            raise ValueError("The sandwich cannot use n_bootstrap. Leave it out, or say variance='bootstrap'.")

    @fit_method
    def fit(
        self,
        df: Any,
        lower_bound_col: Hashable,
        upper_bound_col: Hashable,
        event_col: Hashable = None,
        *,
        cause_col: Hashable = None,
        censored: Any = None,
        unknown: Any = None,
        formula: Formula | Mapping[Any, Formula] | None = None,
        auxiliary: Any = None,
        cause_formula: Formula | None = None,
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
        df : DataFrame
            From pandas or polars, with one row a subject; see `cpkit.utils.intervals_from_visits`.
        lower_bound_col, upper_bound_col : column
            A failure lies in (lower, upper]. The lower bound is 0 before the first visit, and equals the
            upper for an exact time. A censored row had not failed by its lower bound; its upper is
            infinite, blank or the same.
        event_col : column, optional
            By default, the column named event, status, cause or E. An event is 0 if censored, missing if
            the cause is unknown, and otherwise the cause.
        cause_col : column, optional
            The causes, when `event_col` says only whether each row failed.
        censored, unknown : label or list, optional
            The labels for censoring, in place of 0, and those that also mean an unknown cause.
        formula : str, list or dict by cause, optional
            By default, every column that has no other role.
        auxiliary : column or list, optional
            For the first-stage models alone. They may be missing on rows that those never use.
        cause_formula, missingness_formula : str, optional
            The first-stage models; by default upper + log(upper) + covariates + auxiliaries.
        eligible_col : column, optional
            Marks the failures whose cause could have been unknown, as in double sampling.
        cause_offset : dict, optional
            With imputation: by cause, what to add to its log odds among unknown causes.
        entry_col : column, optional
            Delayed entry. The model then describes those who had not failed by the earliest entry.
        weights_col : column, optional
        weight_type : {"frequency", "sampling"}, optional
            By default, whole numbers are frequencies and other weights are sampling weights.
        cluster_col : column, optional
            The independent units.
        robust : True
            Accepted as in lifelines. There are no inverse-information errors.
        show_progress : bool
            For the bootstrap and the imputations.

        Returns
        -------
        self
        """
        if not one_of("robust", robust, (True, False)):
            raise ValueError("The sieve has no inverse-information errors. Leave out robust=False.")
        if lower_bound_col is None or upper_bound_col is None:
            raise ValueError("Name both lower_bound_col and upper_bound_col.")
        given = IntervalSample(df, Roles.among(self._fit_options))
        sample = given.expanded() if self.method == "imputation" else given
        assert isinstance(sample, IntervalSample)
        matrices = self._learn_covariates(sample, formula)
        self._remember(
            sample,
            FirstStage(sample, self._covariates, matrices, self.method, self._fit_options, self.alpha, offered=METHODS),
        )
        facts = self._estimate(sample, matrices, show_progress)
        self._report(sample, given.frame, facts, show_progress)
        return self

    fit_interval_censoring = fit

    def _estimate(self, sample: IntervalSample, matrices: Matrices, show_progress: bool) -> dict[str, Any]:
        """Fit the sieve, once more for each imputation, and return what the summary should say of it."""
        process, cause_model, designs = (
            self._first_stage.process,
            self._first_stage.cause_model,
            self._covariates.designs,
        )
        self._names = list(self._covariates.columns(matrices))
        spline, rates = choose_spline(sample, process.weights, _read_knots(self.knots)), self._rates()
        require_room_for(len(sample.codes), len(rates) * (spline.size + len(self._names)))
        rows = Rows(sample.lower, sample.upper, sample.entered, self._joined(matrices), process.weights)
        used = np.array([np.isin(self._names, design.names) for design in designs.values()])
        fit_to = partial(SieveFit, Likelihood(rows, spline, rates), causes=self.causes_, names=self._names, used=used)

        centre = fit_to(process)
        results, covariances = [(centre.model, centre.value)], []
        if self.method == "imputation" and cause_model is not None:
            results, generator = [], np.random.default_rng(self.random_state)
            for _ in progress(range(self.n_imputations), "Imputations", show_progress):
                imputed = fit_to(cause_model.properly_imputed(generator))
                results.append((imputed.model, imputed.value))
                covariances.append(imputed.influence.covariance())
        self._sieve = Pooled([model for model, _ in results], covariances, centre.model, centre.influence)

        self.knots_, self.timeline = spline.interior, np.union1d(0.0, spline.grid())
        self._last_times = np.array([spline.last])
        self.log_likelihood_ = float(np.mean([value for _, value in results]))
        n_subjects = process.weights.sum() if sample.frequencies else np.count_nonzero(process.weights)
        self.AIC_ = 2 * centre.n_parameters - 2 * self.log_likelihood_
        self.BIC_ = float(np.log(n_subjects)) * centre.n_parameters - 2 * self.log_likelihood_
        self._RATIO = {(0,): "subdistribution hazard ratio", (1,): "odds ratio"}.get(
            tuple(set(rates)), "odds-rate ratio"
        )

        facts: dict[str, Any] = {
            "odds rate": ", ".join(f"{rate:g}" for rate in rates),
            "interior knots": len(self.knots_),
        }
        if spline.origin > 0:
            facts["conditional on no failure by"] = f"{spline.origin:g}"
        if centre.n_limited:
            facts["incidences sum to 1"] = f"at {centre.n_limited} of the covariate rows"
        facts |= {"log-likelihood": f"{self.log_likelihood_:.2f}", "AIC": f"{self.AIC_:.2f}", "BIC": f"{self.BIC_:.2f}"}
        if centre.unbounded:
            facts["log-likelihood"] += " (unbounded)"
            warn(
                f"Negative AIPW shares outweigh the others for cause {listing(centre.unbounded)} for a while, "
                "so its curve is held flat there. The coefficients stand, but the objective is unbounded, so "
                "log_likelihood_, AIC_ and BIC_ cannot compare models. Fewer knots usually avoid this."
            )
        return facts

    def _report(self, sample: IntervalSample, frame: pd.DataFrame, facts: dict[str, Any], show_progress: bool) -> None:
        """Put the covariates' coefficients on the user's scale, with the variance that was asked for."""
        sieve, designs = self._sieve, self._covariates.designs
        terms = [(cause, name) for cause, design in designs.items() for name in design.names]
        size, width = sieve.centre.spline.size, sieve.centre.coefficients.shape[1]
        places = [cause * width + size + self._names.index(name) for cause, name in terms]
        scales = np.concatenate([design.scales for design in designs.values()])
        to_raw = np.eye(sieve.influence.size)[places] / scales[:, None]
        estimates = np.array([to_raw @ model.coefficients.ravel() for model in sieve.models])

        covariance = degrees_of_freedom = self.bootstrap_ = None
        if sieve.covariances:
            facts["imputations"] = len(estimates)
        if self.variance == "bootstrap":
            self.bootstrap_ = result = self._bootstrap(frame, show_progress)
            covariance = result.replicates.cov().to_numpy()
            facts["standard errors"] = f"bootstrap, {self.n_bootstrap} replicates of which {result.n_failed} failed"
        elif sieve.covariances:
            deviations = estimates - estimates.mean(axis=0)
            within = to_raw @ np.mean(sieve.covariances, axis=0) @ to_raw.T
            covariance, freedoms = rubin.pool(within, deviations.T @ deviations / (len(estimates) - 1), len(estimates))
            degrees_of_freedom, facts["standard errors"] = np.diag(freedoms), "Rubin's rules"
        self._remember_coefficients(
            sample, terms, estimates.mean(axis=0), sieve.influence.chain(to_raw), facts, covariance, degrees_of_freedom
        )

    def _bootstrap(self, frame: pd.DataFrame, show_progress: bool) -> BootstrapResult:
        blank = self._blank()
        blank.variance, blank.n_bootstrap = "sandwich", 200
        with collected_warnings() as caught:  # all but the count of failures were given by this fit
            result = bootstrap(
                blank,
                frame,
                n_bootstrap=self.n_bootstrap,
                n_jobs=self.n_jobs,
                random_state=self.random_state,
                show_progress=show_progress,
                fit_options=self._fit_options | {"show_progress": False},
            )
        if result.n_failed:
            warn(str(caught[-1]))
        return result

    def _rates(self) -> Array:
        rates = _read_rates(self.odds_rate)
        if isinstance(self.odds_rate, Mapping | pd.Series):
            order = [self._cause_index(cause) for cause, _ in self.odds_rate.items()]
            rates = rates[np.argsort(order)]
        if rates.shape not in ((), (len(self.causes_),)):
            raise ValueError(f"odds_rate must be one number, or one for each of the causes {listing(self.causes_)}.")
        return np.full(len(self.causes_), rates)

    def _joined(self, matrices: Matrices) -> Array:
        """Every cause's covariates in one matrix, in the order of `_names`."""
        columns = [values for values, _, _ in self._covariates.columns(matrices).values()]
        return np.reshape(columns, (len(columns), len(matrices[0]))).T

    def _hazard_curve(self, profile: Profiles, cause: int) -> Curve:
        return next(self._curves(profile, [cause], incidence=False))

    def _predict_hazard(self, profiles: Profiles, times: Array, causes: list[int]) -> Array:
        return self._predict_incidence(profiles, times, causes, incidence=False)

    def _log_partial_hazard(self, profiles: Profiles, cause: int) -> Array:
        if self._sieve.centre.rates[cause]:
            raise ValueError("Hazards are proportional only at an odds rate of 0. Use predict_cumulative_hazard.")
        return self._joined(profiles.matrices) @ np.mean([model.effects[cause] for model in self._sieve.models], axis=0)

    @checked_options
    def score(self, df: Any, scoring_method: str = "log_likelihood") -> float:
        """The log-likelihood per subject of other data, with unknown causes shared by the fitted first stage.

        It is minus infinity if the model rules out what happened to some row.

        Parameters
        ----------
        df : DataFrame
        scoring_method : {"log_likelihood"}
            Overlapping intervals have no order, so there is no concordance index.
        """
        one_of("scoring_method", scoring_method, ("log_likelihood",))
        with collected_warnings():  # they were given at the fit
            sample = IntervalSample(df, self._roles, self.causes_)
        matrices = self._covariates.transform(sample.frame)
        process = self._first_stage.applied_to(sample, matrices)
        rows = Rows(sample.lower, sample.upper, sample.entered, self._joined(matrices), process.weights)
        values = [model.log_likelihood(rows, process.shares) for model in self._sieve.models]
        return float(np.mean(values) / process.weights.sum())

    def compute_residuals(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not defined for interval-censored data."""
        raise NotImplementedError("The sieve has no residuals. See check_cause_model, AIC_ and influence_.")

    def _incidence_curves(self, profile: Profiles, causes: list[int]) -> Iterator[Curve]:
        return self._curves(profile, causes, incidence=True)

    def _curves(self, profile: Profiles, causes: list[int], incidence: bool) -> Iterator[Curve]:
        covariates, process = self._profile_matrix(profile), self._first_stage.process
        scale, quantity = (
            ("log-log", "Cumulative incidence") if incidence else ("log", "Cumulative subdistribution hazard")
        )
        for cause in causes:
            path = SievePath(self._sieve, covariates, cause, incidence)
            band_range = central_range(process.times, process.events(cause))
            setting = self._setting(scale, quantity, cause_name(self.causes_[cause]), band_range, self._last_times[0])
            yield Curve._of(path, replace(setting, pointwise=path.rubin if self._sieve.covariances else None))

    def _predict_incidence(self, profiles: Profiles, times: Array, causes: list[int], incidence: bool = True) -> Array:
        covariates = self._profile_matrix(profiles, times.max(initial=0.0))
        values = np.empty((len(causes), len(times), len(covariates)))
        for rows in block_slices(len(covariates), len(causes) * len(times)):
            values[:, :, rows] = self._sieve.predict(times, covariates[rows], causes, incidence)
        return values

    def _profile_matrix(self, profiles: Profiles, until: float = np.inf) -> Array:
        covariates = self._joined(profiles.matrices)
        if count := np.count_nonzero(self._sieve.centre.total(until, covariates) > 1 + 1e-8):
            warn(
                f"For {count} of {len(covariates)} profiles, which lie beyond the observed covariates, the model's "
                "incidences would sum to more than 1. They are held flat from the time when they reach it."
            )
        return covariates


def _read_rates(odds_rate: Any) -> Array:
    rates = np.asarray(list(odds_rate.values()) if isinstance(odds_rate, Mapping) else odds_rate)
    if rates.dtype.kind not in "fiu" or rates.ndim > 1 or not ((rates >= 0) & (rates <= MAX_ODDS_RATE)).all():
        raise ValueError(
            f"odds_rate must be a number from 0 to {MAX_ODDS_RATE}, or one for each cause, not {odds_rate!r}. "
            "0 is Fine and Gray's model, and 1 is proportional odds."
        )
    return rates.astype(float)


def _read_knots(knots: Any) -> int | Array | None:
    if knots is None:
        return None
    return np.unique(read_times(knots, "knots")) if np.ndim(knots) else whole_number("knots", knots, least=0)
